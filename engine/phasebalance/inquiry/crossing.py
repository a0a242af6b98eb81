"""Finds where a claim's failure rate crosses a level, as one parameter goes through its range.

Every value gets the same draws, noise and lost messages. The interval holds the values at which
the rate cannot be told from the level, so it covers the crossing as often as a rate's does.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry.estimation import FEWEST_MEMBERS, Estimator
from phasebalance.inquiry.parameter import Parameter, with_values
from phasebalance.inquiry.probe import Probe
from phasebalance.inquiry.sampling import count_failures
from phasebalance.inquiry.workers import Workers
from phasebalance.model.inputs import whole
from phasebalance.study.study import Study

_SCAN = 16  # steps through the range
_FINEST = 2.0**-17  # of the range
_PARTS_OF_THE_INTERVAL = (1 / 7, 1 / 2, 1 / 7)  # to which an end, the value and an end are placed
_FAILURES = 400  # that a sample has at the level, which tells the rate to a tenth
_FEWEST_FAILURES = 16
_FEWEST_SAMPLES = 8000
_LOWEST_BY_SAMPLING = 1e-3
_MEMBERS_FOR_RARE = 400_000
_FIRST_SHARE = 16  # a sample this much smaller settles the values far from the crossing
_FIRST_TAIL = 1e-5


class Crossing(NamedTuple):
    value: float | None  # None if the rate stays below the level
    interval: list[float] | None
    notes: list[str]


class _Rate(NamedTuple):
    surely: float
    possibly: float  # with the undecided members
    low: float
    high: float


def samples_for(level: float, given: int | None) -> int:
    """How many members each value takes."""
    if given is not None:
        least = FEWEST_MEMBERS if level < _LOWEST_BY_SAMPLING else ceil(_FEWEST_FAILURES / level)
        if (samples := whole("samples", given)) < least:
            raise InputError(f"samples must be at least {least:,} for this rate; got {samples:,}")
        return samples
    if level < _LOWEST_BY_SAMPLING:
        return _MEMBERS_FOR_RARE
    return max(ceil(_FAILURES / max(min(level, 1 - level), _LOWEST_BY_SAMPLING)), _FEWEST_SAMPLES)


@dataclass
class CrossingSearch:
    study: Study
    parameter: Parameter
    claim: Claim
    level: float
    samples: int
    team: Workers
    seed: int
    rates: dict[float, _Rate] = field(default_factory=dict)  # by the way from start to end, 0 to 1

    def answer(self) -> Crossing:
        for way in np.linspace(0, 1, _SCAN + 1).tolist():
            self.rates[way] = self._rate(way)
            if self._is_above(self.rates[way]):
                break
        while way_on := self._next_way():
            self.rates[way_on] = self._rate(way_on)
        return self._crossing()

    def _may_reach(self, rate: _Rate) -> bool:
        # A sample with no failure cannot show that a rate is tiny, but the search goes on past it.
        return rate.high >= self.level and rate.possibly > 0

    def _reaches(self, rate: _Rate) -> bool:
        return rate.surely >= self.level

    def _is_above(self, rate: _Rate) -> bool:
        return rate.low > self.level

    def _first(self, test: Callable[[_Rate], bool]) -> tuple[float, float]:
        """The ways between which a test first holds: (0, 0) if at once, and (1, 1) if never."""
        before = 0.0
        for way in sorted(self.rates):
            if test(self.rates[way]):
                return before, way
            before = way
        return 1.0, 1.0

    def _next_way(self) -> float | None:
        """The middle of the widest gap that holds the value or an end of its interval."""
        gaps = [self._first(test) for test in (self._may_reach, self._reaches, self._is_above)]
        enough = np.maximum(np.multiply(_PARTS_OF_THE_INTERVAL, np.ptp(gaps)), _FINEST)
        excess = np.ptp(gaps, axis=1) / enough
        return sum(gaps[excess.argmax()]) / 2 if excess.max() > 1 else None

    def _value(self, way: float) -> float:
        return (1 - way) * self.parameter.start + way * self.parameter.end

    def _rate(self, way: float) -> _Rate:
        study = with_values(self.study, {self.parameter.name: self._value(way)})
        probe = Probe.of(study, self.claim)
        if self.samples * self.level < _FAILURES and self.level < _LOWEST_BY_SAMPLING:
            found = Estimator(probe, self.team, self.samples, [self.seed]).estimate()
            return _Rate(found.surely, found.possibly, *found.interval)
        counts, _ = count_failures(probe, self.team, self.samples // _FIRST_SHARE, [self.seed, 0])
        low, high = counts.interval(_FIRST_TAIL)
        if low <= self.level <= high:
            counts, _ = count_failures(probe, self.team, self.samples, [self.seed, 1])
            low, high = counts.interval()
        if not counts.applicable:
            raise InputError(
                f"with {self.parameter.name} = {self._value(way):g}, {self.claim.id} applies to "
                f"no member, as it needs {probe.what_it_needs()}; change the range, or the claim"
            )
        return _Rate(counts.surely, counts.possibly, low, high)

    def _crossing(self) -> Crossing:
        first, _ = self._first(self._may_reach)
        _, last = self._first(self._is_above)
        while first and self.rates[first].high >= self.level:
            first = max(way for way in self.rates if way < first)
        notes = self._notes(first, last)
        if not any(map(self._reaches, self.rates.values())):
            return Crossing(None, None, notes)
        before, after = self._first(self._reaches)
        rates = [self.rates[before].surely, self.rates[after].surely]
        value = self._value(float(np.interp(self.level, rates, [before, after])))
        return Crossing(value, sorted([self._value(first), self._value(last)]), notes)

    def _notes(self, first: float, last: float) -> list[str]:
        name, notes = self.parameter.name, []
        for way in sorted({first, last}):
            _, _, low, high = self.rates[way]
            if low <= self.level <= high:
                notes.append(
                    f"At {name} = {self._value(way):.6g} the rate is between {low:.2g} and "
                    f"{high:.2g}, so the crossing may lie there or outside the range. Widen the "
                    "range, or raise samples."
                )
        between = [rate for way, rate in self.rates.items() if first <= way <= last]
        if (undecided := max(rate.possibly - rate.surely for rate in between)) > self.level / 10:
            notes.append(
                f"Up to {undecided:.2g} of the members are undecided, and may be failures. If "
                "they did not settle, raise duration."
            )
        return notes
