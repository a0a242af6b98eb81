"""`pb.threshold`, and its search for the value at which a claim's failure rate crosses a level.

Every value gets the same draws, noise and lost messages. The interval holds the values at which
the rate cannot be told from the level, so it covers the crossing as often as a rate's does.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import ceil, copysign
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry.first_failure import AT_THE_START, FOUND, NOT_FOUND, SCAN_STEPS, Bisection
from phasebalance.inquiry.parameter import Parameter, Ranges, parameters_of, with_values
from phasebalance.inquiry.probe import Probe, count_failures
from phasebalance.inquiry.question import (
    Answer,
    StudySource,
    Workers,
    chosen_claim,
    chosen_rate,
    chosen_seed,
    describe_example,
    start_workers,
)
from phasebalance.inquiry.rare import FEWEST_MEMBERS, Estimator
from phasebalance.model.inputs import whole
from phasebalance.study.study import Study
from phasebalance.sweep.runner import load_study
from phasebalance.text import paragraph

_EXPECTED_MEMBERS = 250_000
_EXPECTED_VALUES = 8  # that take a whole sample, in the search for a rate

_FINEST = 2.0**-17  # of the range
_WIDEST_INTERPOLATION = 0.7  # of the interval, across which the value is interpolated
_SLACK = 1 / 7  # of the interval, by which an end may lie further out than it must
_LEAST_SHARE = 0.15  # of a gap, that a guess cuts off
_FAILURES = 400  # that a sample has at the level, which tells the rate to a tenth
_FEWEST_FAILURES = 16
_FEWEST_SAMPLES = 8000
_LOWEST_BY_SAMPLING = 1e-3
_MEMBERS_FOR_RARE = 400_000
_FIRST_SHARE = 16  # a sample this much smaller settles the values far from the crossing
_FIRST_TAIL = 1e-5


@dataclass(frozen=True, repr=False)
class Threshold(Answer):
    """Where a claim first fails, or its failure rate crosses a level, as a parameter varies."""

    claim: str
    parameter: str
    range: list[float]
    outcome: str  # "found", "not-found", "fails-at-start" or "unconfirmed"
    value: float | None  # between `passed` and the first value at which a member fails
    passed: float | None  # the last value at which none was found to
    confirmed_at: float | None  # the value in the counterexample
    counterexample: dict[str, Any] | None
    members: int  # spent
    unit: str
    notes: list[str]
    rate: float | None = None  # the level, if one was given
    interval: list[float] | None = None  # of the value; it allows for undecided members

    def __repr__(self) -> str:
        summary = self._first_failure() if self.rate is None else self._crossing()
        parts = [paragraph(text) for text in (summary, *self.notes)]
        if self.counterexample:
            parts.append(describe_example(self.counterexample, self.unit))
        return "\n\n".join(parts)

    def _crossing(self) -> str:
        start, end = self.range
        rate, name = f"The failure rate of {self.claim}", self.parameter
        spent = f"{self.members:,} members were spent in all."
        if self.outcome == AT_THE_START:
            return (
                f"{rate} is already above {self.rate:g} at {name} = {start:g}. Widen the range, or "
                f"search from its other end with {name}={end:g}:{start:g}."
            )
        if self.interval is None:
            return (
                f"{rate} was not found to reach {self.rate:g} for {name} from {start:g} to "
                f"{end:g}. {spent}"
            )
        low, high = self.interval
        digits = int(np.clip(2.5 + np.log10(max(abs(low), abs(high)) / (high - low)), 3, 9))
        return (
            f"{rate} reaches {self.rate:g} at {name} = {self.value:.{digits}g}: between "
            f"{low:.{digits}g} and {high:.{digits}g}, with 95 % confidence. {spent}"
        )

    def _first_failure(self) -> str:
        start, end = self.range
        past, before = ("above", "below") if start < end else ("below", "above")
        no_proof = f"in a search of {self.members:,} members, which is evidence and no proof."
        if self.outcome == AT_THE_START:
            return (
                f"{self.claim} already fails at {self.parameter} = {self.confirmed_at:.7g}. Widen "
                f"the range, or search from its other end with {self.parameter}={end:g}:{start:g}."
            )
        if self.outcome == FOUND:
            return (
                f"{self.claim} first fails at {self.parameter} = {self.value:.6g}. A failure was "
                f"shown {past} that value, at {self.confirmed_at:.7g}. None was found {before} "
                f"it, from {start:g} to {self.passed:.7g}, {no_proof}"
            )
        found = "found" if self.outcome == NOT_FOUND else "confirmed"
        return (
            f"No failure of {self.claim} was {found} for {self.parameter} from {start:g} to "
            f"{end:g}, {no_proof}"
        )


def threshold(
    study: StudySource,
    claim: Claim | str | None = None,
    *,
    vary: Ranges,
    rate: float | None = None,
    samples: int | None = None,
    require: str | None = None,
    when: str | None = None,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Threshold:
    """Find the value of a parameter at which a claim first fails, or fails at a given rate.

    Parameters
    ----------
    study, claim, require, when, seed, client, workers, progress
        As for `rare`.
    vary
        The parameter and its range: `"gain_error=0:0.9"`, `("gain_error", 0, 0.9)` or
        `{"gain_error": (0, 0.9)}`. The search goes from the first end to the second.
    rate
        Find where the failure rate reaches this level. It is needed with noise or lost messages.
    samples
        With `rate`, the members for each value. By default they tell the rate to about a tenth.

    Examples
    --------
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = { uniform = [1, 2] }"
    >>> found = pb.threshold(study, require="gain_1 > omega", vary="omega=0:3", progress=False)
    >>> round(found.value, 3)
    1.0
    """
    loaded = load_study(study)
    chosen = chosen_claim(loaded, claim, require, when)
    seed = chosen_seed(loaded, seed)
    parameters = parameters_of(loaded, vary)
    if len(parameters) != 1:
        raise InputError(f"vary: give one parameter; got {len(parameters)}")
    (parameter,) = parameters
    name, start, end = parameter
    middle = with_values(loaded, {name: (start + end) / 2})
    answer = partial(Threshold, chosen.id, name, [start, end], unit=chosen.unit)
    if rate is None:
        _require_a_first_failure(middle, samples)
        with start_workers(client, workers, progress, _EXPECTED_MEMBERS) as pool:
            first = Bisection(loaded, parameter, chosen, pool, seed).find()
        return answer(members=pool.members, **first._asdict())
    rate = chosen_rate("rate", rate)
    if not middle.random:
        raise InputError("nothing in this study is random, so nothing has a rate; leave rate out")
    samples = _samples_for(rate, samples)
    with start_workers(client, workers, progress, _EXPECTED_VALUES * samples) as pool:
        search = _CrossingSearch(loaded, parameter, chosen, rate, samples, pool, seed)
        value, interval, notes = search.find()
    return answer(
        outcome=NOT_FOUND if value is None else AT_THE_START if value == start else FOUND,
        value=value,
        passed=None,
        confirmed_at=None,
        counterexample=None,
        members=pool.members,
        notes=notes,
        rate=rate,
        interval=interval,
    )


def _require_a_first_failure(study: Study, samples: int | None) -> None:
    if study.has_chance:
        raise InputError(
            "with noise or lost messages some member may fail at any value; give the failure "
            "rate to look for, as --rate 0.01"
        )
    if samples is not None:
        raise InputError("samples is for finding a failure rate; give rate too, or leave it out")


class _Crossing(NamedTuple):
    value: float | None  # None if the rate stays below the level
    interval: list[float] | None
    notes: list[str]


class _Rate(NamedTuple):
    surely: float
    possibly: float  # with the undecided members
    low: float
    high: float


def _samples_for(level: float, given: int | None) -> int:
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
class _CrossingSearch:
    study: Study
    parameter: Parameter
    claim: Claim
    level: float
    samples: int
    pool: Workers
    seed: int
    rates: dict[float, _Rate] = field(default_factory=dict)  # by the way from start to end, 0 to 1

    def find(self) -> _Crossing:
        for way in np.linspace(0, 1, SCAN_STEPS + 1).tolist():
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
        """Where to look next: at the value, and then just outside each end of its interval."""
        gaps = [self._first(test) for test in (self._may_reach, self._reaches, self._is_above)]
        (before, _), (left, right), (_, after) = gaps
        if right - left > max(_WIDEST_INTERPOLATION * (after - before), _FINEST):
            return self._guess(left, right, "surely") or (left + right) / 2
        slack = max(_SLACK * (after - before), _FINEST)
        for (outer, inner), bound in ((gaps[0], "high"), (gaps[2][::-1], "low")):
            guess = self._guess(outer, inner, bound)
            if guess is None and abs(inner - outer) > slack:
                return (outer + inner) / 2
            if guess is not None and abs(guess - outer) > slack:
                return guess + copysign(slack / 3, outer - inner)
        return None

    def _guess(self, one: float, other: float, bound: str) -> float | None:
        """The way between two at which a bound of the rate meets the level, if that can be told.

        As a normal score, the rate of a tail is about linear in what shifts it. The bound is as
        far from the rate as it is at the way that is nearest to the level.
        """
        nearest = min(self.rates.values(), key=lambda rate: abs(rate.surely - self.level))
        rates = [self.rates[one].surely, self.rates[other].surely]
        if rates[0] == rates[1] or not all(0 < rate < 1 for rate in rates):
            return None
        wanted = self.level + nearest.surely - getattr(nearest, bound)
        wanted = min(max(wanted, min(rates)), max(rates))
        start, end, aim = ndtri([*rates, wanted])
        share = np.clip((aim - start) / (end - start), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return float(one + share * (other - one))

    def _value(self, way: float) -> float:
        return (1 - way) * self.parameter.start + way * self.parameter.end

    def _rate(self, way: float) -> _Rate:
        study = with_values(self.study, {self.parameter.name: self._value(way)})
        probe = Probe.of(study, self.claim)
        if self.samples * self.level < _FAILURES and self.level < _LOWEST_BY_SAMPLING:
            found = Estimator(probe, self.pool, self.samples, [self.seed]).estimate()
            return _Rate(found.surely, found.possibly, *found.interval)
        counts, _ = count_failures(probe, self.pool, self.samples // _FIRST_SHARE, [self.seed, 0])
        low, high = counts.interval(_FIRST_TAIL)
        if low <= self.level <= high:
            counts, _ = count_failures(probe, self.pool, self.samples, [self.seed, 1])
            low, high = counts.interval()
        if not counts.applicable:
            raise InputError(
                f"with {self.parameter.name} = {self._value(way):g}, {self.claim.id} applies to "
                f"no member, as it needs {probe.what_it_needs()}; change the range, or the claim"
            )
        return _Rate(counts.surely, counts.possibly, low, high)

    def _crossing(self) -> _Crossing:
        first, _ = self._first(self._may_reach)
        _, last = self._first(self._is_above)
        while first and self.rates[first].high >= self.level:
            first = max(way for way in self.rates if way < first)
        notes = self._notes(first, last)
        if not any(map(self._reaches, self.rates.values())):
            return _Crossing(None, None, notes)
        before, after = self._first(self._reaches)
        rates = [self.rates[before].surely, self.rates[after].surely]
        value = self._value(float(np.interp(self.level, rates, [before, after])))
        return _Crossing(value, sorted([self._value(first), self._value(last)]), notes)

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
