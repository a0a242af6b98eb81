"""Finds the value of a parameter at which any member first fails a claim.

The range is halved about that value. At each value a search looks for a member that fails: at the
corners of the study's box, on its faces, and inside. The members that are lowest by each guide are
varied, at every scale, for some generations.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry.parameter import Parameter, with_values
from phasebalance.inquiry.probe import Judged, Probe
from phasebalance.inquiry.question import Workers
from phasebalance.model.columns import Floats
from phasebalance.study.study import Study
from phasebalance.tolerances import FIRST_FAILURE_SAFETY, TAIL_LEFT_OUT

FOUND, NOT_FOUND, AT_THE_START = "found", "not-found", "fails-at-start"
UNCONFIRMED = "unconfirmed"

SCAN_STEPS = 16  # steps through the range, before the first that fails is halved
_HALVINGS = 13  # so the value is placed to 1/131,072 of the range
_SECOND_LOOKS = 4
_SEARCHES, _MEMBERS = 4, 400  # at each value: independent searches, and the start of each
_GENERATIONS = 10
_PARENTS = 12  # for each guide
_FINEST_RUN = 128  # the search crowds members at the border, where they are costly to decide
_DECIDED_AT_LAST = 8
_FINEST_STEP = 1e-4
_INSET = 1e-7  # at random, since an exact corner can have equal headings or mirror symmetry


class FirstFailure(NamedTuple):
    """These are as in a `Threshold`."""

    outcome: str
    value: float | None
    passed: float | None
    confirmed_at: float | None
    counterexample: dict[str, Any] | None
    notes: list[str]
    interval: list[float] | None


class _Search(NamedTuple):
    best: Judged  # violators, if there are any
    applicable: int
    undecided: int
    members: int


def _search(probe: Probe, count: int, leads: Floats, seed: list[int]) -> _Search:
    """`leads` are points that were promising at a nearby value."""
    random = np.random.default_rng(seed)
    dimensions = probe.cube.dimensions
    first = _starts(random, count, dimensions) if dimensions else np.empty((1, 0))
    quick = replace(probe, finest=_FINEST_RUN)
    members = quick.at(_inside(probe, np.concatenate([leads, first]), random))
    generations = [members]
    for _ in range(_GENERATIONS if dimensions else 0):
        parents = _best(members)
        if members.violated.any() or not parents.size:
            break
        children = quick.at(_inside(probe, _varied(parents.points, count // 2, random), random))
        generations.append(children)
        members = parents.joined(children)
    tried = Judged.joined(*generations)
    best, undecided = _with_closest_decided(probe, _best(members), tried.select(tried.undecided))
    return _Search(best, int(tried.applicable.sum()), undecided, tried.size)


def _with_closest_decided(probe: Probe, best: Judged, undecided: Judged) -> tuple[Judged, int]:
    """And how many stay undecided: those whose margin is within what finer runs moved one by."""
    in_doubt = np.isfinite(undecided.guides).any(axis=1)  # the others have no value
    if best.violated.any() or not in_doubt.any():
        return best, undecided.size
    closest = undecided.select(in_doubt)
    closest = closest.select(np.argsort(closest.margin, kind="stable")[:_DECIDED_AT_LAST])
    finer = probe.at(closest.points)
    best = _best(best.joined(finer))
    if finer.may_fail.any():
        return best, undecided.size
    is_clear = in_doubt & (
        undecided.margin > FIRST_FAILURE_SAFETY * np.abs(finer.margin - closest.margin).max()
    )
    return best, int((~is_clear).sum())


def _starts(random: np.random.Generator, count: int, dimensions: int) -> Floats:
    """A quarter at corners, a quarter on edges and faces, and the rest inside."""
    points = random.random((count, dimensions))
    chance_of_an_end = np.resize([1, 0.5, 0, 0], count)[:, None]
    return np.where(random.random(points.shape) < chance_of_an_end, np.rint(points), points)


def _varied(parents: Floats, count: int, random: np.random.Generator) -> Floats:
    points = parents[random.integers(len(parents), size=count)]
    step = 0.5 * _FINEST_STEP ** random.random((count, 1))
    # Often only some of the numbers, so that a member can slide along an edge.
    changed = random.random(points.shape) < random.uniform(0.3, 1.3, (count, 1))
    return points + changed * step * random.standard_normal(points.shape)


def _inside(probe: Probe, points: Floats, random: np.random.Generator) -> Floats:
    inset = _INSET * random.random(points.shape)
    inset[:, probe.cube.unbounded()] += TAIL_LEFT_OUT
    return np.clip(points, inset, 1 - inset)


def _best(members: Judged) -> Judged:
    if members.violated.any():
        return members.some_violators(_PARENTS)
    lowest = np.argsort(members.guides[:, members.sloping_guides()], axis=0, kind="stable")
    best = members.select(np.unique(lowest[:_PARENTS]))
    return best.select(np.isfinite(best.guides).any(axis=1))


class _Look(NamedTuple):
    """What the searches found at one value."""

    value: float
    probe: Probe
    best: Judged

    @property
    def fails(self) -> bool:
        return bool(self.best.violated.any())


@dataclass
class Bisection:
    study: Study
    parameter: Parameter
    claim: Claim
    pool: Workers
    seed: int
    looks: list[_Look] = field(default_factory=list)
    applicable: int = 0
    undecided: dict[float, int] = field(default_factory=dict)  # by value

    def find(self) -> FirstFailure:
        for value in np.linspace(self.parameter.start, self.parameter.end, SCAN_STEPS + 1):
            if self._look(float(value)).fails:
                break
        if not self.applicable:
            raise InputError(
                f"{self.claim.id} applies to none of these members, as it needs "
                f"{self.looks[-1].probe.what_it_needs()}; change the study, or the claim"
            )
        if not self.looks[-1].fails:
            return self._result(NOT_FOUND, passed=self.parameter.end)
        self._narrow()
        passed, failed = self._bracket()
        at, example = self._confirmed(failed)
        if example is None:
            return self._result(UNCONFIRMED, passed=passed)
        if passed is None:
            return self._result(AT_THE_START, failed, None, at, example)
        return self._result(FOUND, (passed + failed) / 2, passed, at, example)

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
        for _ in range(_SECOND_LOOKS * SCAN_STEPS):
            passed, failed = self._bracket()
            while passed is not None and self._way(failed) - self._way(passed) > self._resolution:
                self._look((passed + failed) / 2)
                passed, failed = self._bracket()
            if passed is None or not self._look(passed, effort=_SECOND_LOOKS).fails:
                return

    @property
    def _resolution(self) -> float:
        return 1.01 / (SCAN_STEPS * 2.0**_HALVINGS)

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
        task = partial(_search, probe, _MEMBERS * effort, leads)
        seeds = [[self.seed, len(self.looks), number] for number in range(_SEARCHES)]
        searches = self.pool.map(task, seeds, 0)
        self.pool.spend(sum(search.members for search in searches))
        self.applicable += sum(search.applicable for search in searches)
        self.undecided[value] = sum(search.undecided for search in searches)
        best = reduce(Judged.joined, (search.best for search in searches))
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
                f"{TAIL_LEFT_OUT:.2%} at either side."
            )
        return notes

    def _result(
        self,
        outcome: str,
        value: float | None = None,
        passed: float | None = None,
        confirmed_at: float | None = None,
        example: dict[str, Any] | None = None,
    ) -> FirstFailure:
        notes = self._notes(outcome, passed)
        interval = self._interval() if outcome == FOUND else None
        return FirstFailure(outcome, value, passed, confirmed_at, example, notes, interval)
