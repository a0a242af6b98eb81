"""`pb.threshold`."""

from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry import falsifier
from phasebalance.inquiry.crossing import CrossingSearch, samples_for
from phasebalance.inquiry.parameter import Parameter, Ranges, parameters_of, with_values
from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.inquiry.question import (
    Answer,
    StudySource,
    chosen_claim,
    chosen_rate,
    chosen_seed,
    shown,
)
from phasebalance.inquiry.workers import Workers, started
from phasebalance.model.columns import Floats
from phasebalance.study.study import Study
from phasebalance.sweep.runner import load_study
from phasebalance.text import paragraph

FOUND, NOT_FOUND, AT_THE_START = "found", "not-found", "fails-at-start"
UNCONFIRMED = "unconfirmed"

_SCAN = 16  # steps through the range, before the first that fails is halved
_HALVINGS = 13  # so the value is placed to 1/131,072 of the range
_SECOND_LOOKS = 4
_SEARCHES, _MEMBERS = 4, 400  # at each value: independent searches, and the start of each
_EXPECTED_MEMBERS = 250_000
_EXPECTED_VALUES = 8  # that take a whole sample, in the search for a rate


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
            parts.append(shown(self.counterexample, self.unit))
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
    if rate is None:
        _require_a_first_failure(middle, samples)
        with started(client, workers, progress, _EXPECTED_MEMBERS) as team:
            return _Bisection(loaded, parameter, chosen, team, seed).answer()
    rate = chosen_rate("rate", rate)
    if not middle.random:
        raise InputError("nothing in this study is random, so nothing has a rate; leave rate out")
    samples = samples_for(rate, samples)
    with started(client, workers, progress, _EXPECTED_VALUES * samples) as team:
        search = CrossingSearch(loaded, parameter, chosen, rate, samples, team, seed)
        value, interval, notes = search.answer()
    return Threshold(
        claim=chosen.id,
        parameter=name,
        range=[start, end],
        outcome=NOT_FOUND if value is None else AT_THE_START if value == start else FOUND,
        value=value,
        passed=None,
        confirmed_at=None,
        counterexample=None,
        members=team.members,
        unit=chosen.unit,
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


class _Look(NamedTuple):
    """What the searches found at one value."""

    value: float
    probe: Probe
    best: Sample

    @property
    def fails(self) -> bool:
        return bool(self.best.violated.any())


@dataclass
class _Bisection:
    study: Study
    parameter: Parameter
    claim: Claim
    team: Workers
    seed: int
    looks: list[_Look] = field(default_factory=list)
    applicable: int = 0
    undecided: dict[float, int] = field(default_factory=dict)  # by value

    def answer(self) -> Threshold:
        for value in np.linspace(self.parameter.start, self.parameter.end, _SCAN + 1):
            if self._look(float(value)).fails:
                break
        if not self.applicable:
            raise InputError(
                f"{self.claim.id} applies to none of these members, as it needs "
                f"{self.looks[-1].probe.what_it_needs()}; change the study, or the claim"
            )
        if not self.looks[-1].fails:
            return self._threshold(NOT_FOUND, passed=self.parameter.end)
        self._narrow()
        passed, failed = self._bracket()
        at, example = self._confirmed(failed)
        if example is None:
            return self._threshold(UNCONFIRMED, passed=passed)
        if passed is None:
            return self._threshold(AT_THE_START, failed, None, at, example)
        return self._threshold(FOUND, (passed + failed) / 2, passed, at, example)

    def _way(self, value: float) -> float:
        """From 0 at the range's start to 1 at its end."""
        return (value - self.parameter.start) / (self.parameter.end - self.parameter.start)

    def _bracket(self) -> tuple[float | None, float]:
        """The first value that fails, and the last before it."""
        failed = min((look.value for look in self.looks if look.fails), key=self._way)
        before = [look.value for look in self.looks if self._way(look.value) < self._way(failed)]
        return max(before, key=self._way, default=None), failed

    def _narrow(self) -> None:
        """A search can miss. So the last value that passed is tried again, with what has been
        learnt since, and if it now fails the halving goes on before it."""
        for _ in range(_SECOND_LOOKS * _SCAN):
            passed, failed = self._bracket()
            while passed is not None and self._way(failed) - self._way(passed) > self._resolution:
                self._look((passed + failed) / 2)
                passed, failed = self._bracket()
            if passed is None or not self._look(passed, effort=_SECOND_LOOKS).fails:
                return

    @property
    def _resolution(self) -> float:
        return 1.01 / (_SCAN * 2.0**_HALVINGS)

    def _confirmed(self, failed: float) -> tuple[float | None, dict[str, Any] | None]:
        """A counterexample must survive a nudge, so it may lie a little further on."""
        span = self.parameter.end - self.parameter.start
        look = next(look for look in self.looks if look.fails and look.value == failed)
        further = self._resolution
        while not (example := look.probe.counterexample(look.best, simplify=False)):
            if look.value == self.parameter.end:
                return None, None
            further *= 3
            beyond = self._way(failed) + further >= 1
            look = self._look(self.parameter.end if beyond else failed + further * span)
        return look.value, example

    def _leads(self, value: float, dimensions: int) -> Floats:
        """The best points at the nearest values that passed and failed."""
        leads = [np.empty((0, dimensions))]
        for fails in (True, False):
            alike = [
                look
                for look in self.looks
                if look.fails == fails and look.probe.cube.dimensions == dimensions
            ]
            if alike:
                leads.append(min(alike, key=lambda look: abs(look.value - value)).best.points)
        return np.concatenate(leads)

    def _look(self, value: float, effort: int = 1) -> _Look:
        probe = Probe.of(with_values(self.study, {self.parameter.name: value}), self.claim)
        leads = self._leads(value, probe.cube.dimensions)
        search = partial(falsifier.search, probe, _MEMBERS * effort, leads)
        seeds = [[self.seed, len(self.looks), number] for number in range(_SEARCHES)]
        searches = self.team.map(search, seeds, 0)
        self.team.spend(sum(search.members for search in searches))
        self.applicable += sum(search.applicable for search in searches)
        self.undecided[value] = sum(search.undecided for search in searches)
        best = reduce(Sample.joined, (search.best for search in searches))
        self.looks.append(_Look(value, probe, best))
        return self.looks[-1]

    def _undecided_up_to(self, passed: float | None) -> list[float]:
        """The values at which some member was, in their order."""
        reached = -1.0 if passed is None else self._way(passed)
        values = [value for value, count in self.undecided.items() if count]
        return sorted((value for value in values if self._way(value) <= reached), key=self._way)

    def _interval(self) -> list[float]:
        """From the last value up to which every member was seen to pass, to the first failure."""
        passed, failed = self._bracket()
        first_doubt = self._way([*self._undecided_up_to(passed), failed][0])
        clear = [look.value for look in self.looks if self._way(look.value) < first_doubt]
        return sorted([max(clear, key=self._way, default=self.parameter.start), failed])

    def _notes(self, outcome: str, passed: float | None) -> list[str]:
        notes = []
        if outcome == UNCONFIRMED:
            _, failed = self._bracket()
            notes.append(
                f"Violations were seen from {failed:.6g} on, but the independent integrator "
                "confirms none of them."
            )
        if open_at := self._undecided_up_to(passed):
            count = sum(self.undecided[value] for value in open_at)
            notes.append(
                f"From {self.parameter.name} = {open_at[0]:.6g} on, {count:,} members are "
                "undecided, so failures may begin there. They lie within their numerical error of "
                "failing, or did not settle; if so, raise duration or max_steps."
            )
        if self.looks[-1].probe.cube.unbounded():
            notes.append(
                "A distribution that has no ends was searched without the outer "
                f"{falsifier.TAIL:.2%} at either side."
            )
        return notes

    def _threshold(
        self,
        outcome: str,
        value: float | None = None,
        passed: float | None = None,
        confirmed_at: float | None = None,
        example: dict[str, Any] | None = None,
    ) -> Threshold:
        return Threshold(
            claim=self.claim.id,
            parameter=self.parameter.name,
            range=[self.parameter.start, self.parameter.end],
            outcome=outcome,
            value=value,
            passed=passed,
            confirmed_at=confirmed_at,
            counterexample=example,
            members=self.team.members,
            unit=self.claim.unit,
            notes=self._notes(outcome, passed),
            interval=self._interval() if outcome == FOUND else None,
        )
