"""What a claim has seen of some members. Tallies of disjoint members merge in any order."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Claim, place_in_bound
from phasebalance.claims.decision import Assessment, decide_from
from phasebalance.compiler.fusion import fused
from phasebalance.machine import map_on_all_cores
from phasebalance.model.columns import (
    SCRAMBLES,
    Columns,
    Flags,
    Floats,
    Integers,
    Status,
    concatenate,
    select,
    size,
)
from phasebalance.model.settings import Settings
from phasebalance.progress import reading_bar
from phasebalance.simulation.accuracy import Accuracy, estimate, sample_size
from phasebalance.simulation.integration import integrate
from phasebalance.study.study import Study

MOST_CELLS = 250_000  # grid points × scrambles that are counted apart
WORST = 4  # members with the lowest margins that are remembered
SUSPECTS = 12  # and the first that violate
NOBODY = np.iinfo(np.int64).max
REVISION = 3  # of the claims' rules; format 2 stored tallies of revision 2, with no finer runs
OLDEST_VALID = 2  # format 1 stored tallies of revision 1
_VALUES_AT_ONCE = 2**17  # of one variable, among members that are made again
_FIRST_FEW = 4096  # members
_RARE = 1 / 256  # the share of a batch, up to which members in doubt are put aside
_BATCH = 2**17  # members; with fewer Python's share grows, and more leave the cache


class Cells(NamedTuple):
    """How finely members are counted."""

    points: int
    scrambles: int

    @classmethod
    def for_grid(cls, points: int, sampler: str) -> "Cells":
        """Cells by grid point, where each has samples of its own and there are not too many."""
        scrambles = SCRAMBLES if sampler == "sobol" else 1
        apart = sampler != "none" and points * scrambles <= MOST_CELLS
        return cls(points if apart else 1, scrambles)


class Doubts(NamedTuple):
    """What finer runs have left open, at each grid point."""

    on_the_border: Any  # undecided, though they went far enough
    unconverged: Any  # counted as in their finest run, and not among the undecided
    failing: Any  # of those
    drift: Any  # how many more noisy or chaotic members failed in that run than as stored


@dataclass(frozen=True)
class Tally:
    excluded: Integers  # by each hypothesis
    applicable: Integers  # (points, scrambles), as are the next two
    violations: Integers
    undecided: Integers
    worst_index: Integers  # the members with the lowest margins; NOBODY fills up
    worst_margin: Floats
    suspect_index: Integers  # the first violators, more typical than the worst
    tolerance: Floats  # the precision of the coarsest tie
    point_index: Integers  # (points,): the worst member of each
    point_margin: Floats
    lowest_place: Floats  # (points,): the extremes within a bound, from 0 to 1
    highest_place: Floats
    counts: Floats  # a claim about the sample has its own; any other has `Doubts`, or none
    revision: Integers = field(default_factory=lambda: np.array(REVISION))  # the oldest in it

    @classmethod
    @lru_cache(maxsize=1)  # most claims apply to nobody, batch after batch
    def of_nobody(cls, cells: Cells) -> "Tally":
        return cls(
            excluded=np.zeros(0, np.int64),
            applicable=np.zeros(cells, np.int64),
            violations=np.zeros(cells, np.int64),
            undecided=np.zeros(cells, np.int64),
            worst_index=np.full(WORST, NOBODY),
            worst_margin=np.full(WORST, np.inf),
            suspect_index=np.full(SUSPECTS, NOBODY),
            tolerance=np.array(0.0),
            point_index=np.full(cells.points, NOBODY),
            point_margin=np.full(cells.points, np.inf),
            lowest_place=np.full(cells.points, np.inf),
            highest_place=np.full(cells.points, -np.inf),
            counts=np.zeros((0, 0)),
        )

    def __add__(self, other: "Tally") -> "Tally":
        excluded = _sum_by_place(self.excluded, other.excluded)
        revision = np.minimum(self.revision, other.revision)
        if not (other.applicable.any() or other.counts.size):  # as for most claims
            return replace(self, excluded=excluded, revision=revision)
        worst_index, worst_margin = _lowest(
            np.concatenate([self.worst_index, other.worst_index]),
            np.concatenate([self.worst_margin, other.worst_margin]),
        )
        tied = self.point_margin == other.point_margin
        mine_is_worse = np.where(
            tied, self.point_index < other.point_index, self.point_margin < other.point_margin
        )
        if self.counts.size and other.counts.size:
            counts = self.counts + other.counts
        else:
            counts = max(self.counts, other.counts, key=np.size)
        return Tally(
            excluded=excluded,
            applicable=self.applicable + other.applicable,
            violations=self.violations + other.violations,
            undecided=self.undecided + other.undecided,
            worst_index=worst_index,
            worst_margin=worst_margin,
            suspect_index=np.sort(np.concatenate([self.suspect_index, other.suspect_index]))[
                :SUSPECTS
            ],
            tolerance=np.maximum(self.tolerance, other.tolerance),
            point_index=np.where(mine_is_worse, self.point_index, other.point_index),
            point_margin=np.where(mine_is_worse, self.point_margin, other.point_margin),
            lowest_place=np.fmin(self.lowest_place, other.lowest_place),
            highest_place=np.fmax(self.highest_place, other.highest_place),
            counts=counts,
            revision=revision,
        )

    def doubts(self) -> Doubts:
        """What finer runs have left open, for a claim that is not about the sample."""
        none = np.zeros((len(self.applicable), len(Doubts._fields)))
        return Doubts(*(self.counts if self.counts.size else none).T.astype(np.int64))

    def without_unconverged(self) -> "Tally":
        """The tally with unconverged members as undecided, for where a rate is of no use."""
        doubts = self.doubts()
        violations, undecided = self.violations.copy(), self.undecided.copy()
        violations[:, 0] -= doubts.failing
        undecided[:, 0] += doubts.unconverged
        counts = np.zeros((len(violations), len(doubts)))
        counts[:, 0] = doubts.on_the_border + doubts.unconverged
        return replace(self, violations=violations, undecided=undecided, counts=counts)

    def of_whole_points(self, applicable: Flags) -> "Tally":
        """The tally for tests of whole grid points, which one undecided member leaves open."""
        decided = applicable & ~self.undecided.any(axis=1)
        members = np.where(applicable[:, None], self.applicable, 0)
        index, margin = _lowest(self.point_index[decided], self.point_margin[decided])
        return replace(
            self,
            applicable=members,
            violations=np.where(decided[:, None], self.violations, 0),
            undecided=np.where(decided[:, None], 0, members),
            worst_index=index,
            worst_margin=margin,
            counts=self.counts[decided],
        )


def _sum_by_place(first: Integers, second: Integers) -> Integers:
    """A tally of format 1 lacks the last hypotheses, which all of its members met."""
    if len(first) == len(second):
        return first + second
    return np.array([sum(pair) for pair in zip_longest(first, second, fillvalue=0)], np.int64)


def _lowest(index: Integers, margin: Floats) -> tuple[Integers, Floats]:
    """Ties go to the lower index, so that the order of merging does not matter."""
    if len(index) < WORST:
        index = np.concatenate([index, np.full(WORST, NOBODY)])
        margin = np.concatenate([margin, np.full(WORST, np.inf)])
    order = np.lexsort((index, margin))[:WORST]
    return index[order], margin[order]


@fused
def _finite_and_counted(values: Floats, counted: Flags) -> Floats:
    """The finite values of the members that count, with NaN for the others."""
    return np.where(counted & np.isfinite(values), values, np.nan)


@fused
def _margins_of_the_counted(
    margin: Floats, tolerance: Floats, counted: Flags
) -> tuple[Floats, Floats]:
    """Margins and tolerances, with NaN for members that do not count. A NaN margin is the worst."""
    margin = np.where(margin == margin, margin, -np.inf)
    return np.where(counted, margin, np.nan), np.where(counted, tolerance, np.nan)


def _lowest_of_many(index: Integers, margin: Floats, counted: Flags) -> tuple[Integers, Floats]:
    """The worst members, whose indices rise. The first few set a bar that later ones must beat."""
    start = int(counted.argmax())
    first_few = slice(start, start + _FIRST_FEW)
    is_low = counted
    if np.count_nonzero(counted[first_few]) > WORST:
        bar = np.partition(margin[first_few], WORST)[WORST]
        is_low = margin < bar
        is_low[start + np.flatnonzero(margin[first_few] == bar)[:WORST]] = True
    low = np.flatnonzero(is_low)
    return _lowest(index[low], margin[low])


def _lowest_by_point(
    index: Integers, margin: Floats, point: Integers, points: int
) -> tuple[Integers, Floats]:
    worst, lowest = np.full(points, NOBODY), np.full(points, np.inf)
    np.fmin.at(lowest, point, margin)
    attains = np.flatnonzero(margin == lowest[point])
    np.minimum.at(worst, point[attains], index[attains])
    return worst, lowest


def _counted(flags: Flags, cell: Integers, cells: Cells) -> Integers:
    if cells == (1, 1):
        return np.array([[np.count_nonzero(flags)]], np.int64)
    return np.bincount(cell[flags], minlength=cells.points * cells.scrambles).reshape(cells)


def _extreme_places(
    claim: Claim, batch: Batch, counted: Flags, point: Integers, points: int
) -> tuple[Floats, Floats]:
    """The lowest and the highest place of a direction in the claim's bound, at each grid point."""
    lowest = np.full(points, np.inf)
    highest = np.full(points, -np.inf)
    if claim.bound and counted.any():
        place = place_in_bound(batch, claim.bound)
        known = _finite_and_counted(place, counted)
        if points == 1:
            return np.fmin(lowest, np.fmin.reduce(known)), np.fmax(highest, np.fmax.reduce(known))
        np.fmin.at(lowest, point, known)
        np.fmax.at(highest, point, known)
    return lowest, highest


def _doubts(seen: Assessment, point: Integers, points: int) -> Floats:
    """The columns of `Doubts`, or nothing if there are none."""
    if not (seen.in_doubt.any() or seen.drift.any()):
        return np.zeros((0, 0))
    each = Doubts(
        seen.in_doubt & ~seen.unconverged,
        seen.unconverged,
        seen.unconverged & seen.failures(),
        seen.drift,
    )
    return np.stack([np.bincount(point, values, points) for values in each], axis=1)


@once_per_batch
def _places(batch: Batch, cells: Cells) -> tuple[Integers, Integers]:
    """Each member's grid point, and its cell."""
    point = batch.index % cells.points if cells.points > 1 else np.zeros(batch.count, np.int64)
    if cells.scrambles == 1:
        return point, point
    return point, point * cells.scrambles + batch.sample % cells.scrambles


def _tally(claim: Claim, batch: Batch, seen: Assessment, cells: Cells) -> Tally:
    point, cell = _places(batch, cells)
    counted, violated = seen.decided, seen.violated
    if seen.unconverged.any():
        counted, violated = counted | seen.unconverged, seen.failures()
    index, margin, tolerance = batch.index, seen.margin, seen.tolerance
    if not counted.all() or np.isnan(margin.min()):
        margin, tolerance = _margins_of_the_counted(margin, tolerance, counted)
    worst_index, worst_margin = _lowest_of_many(index, margin, counted)
    if cells.points == 1:
        point_index, point_margin = worst_index[:1], worst_margin[:1]
    else:
        point_index, point_margin = _lowest_by_point(index, margin, point, cells.points)
    suspects = np.full(SUSPECTS, NOBODY)
    first_violators = np.flatnonzero(violated)[:SUSPECTS]
    suspects[: len(first_violators)] = index[first_violators]
    counts = np.zeros((0, 0))
    with np.errstate(all="ignore"):
        if not claim.is_about_the_sample:
            counts = _doubts(seen, point, cells.points)
        elif counted.any():
            counts = claim.count(batch, seen.decided, point, cells.points)
        lowest_place, highest_place = _extreme_places(claim, batch, counted, point, cells.points)
    return Tally(
        excluded=np.array(seen.excluded, np.int64),
        applicable=_counted(seen.applicable, cell, cells),
        violations=_counted(violated, cell, cells),
        undecided=_counted(seen.applicable & ~counted, cell, cells),
        worst_index=worst_index,
        worst_margin=worst_margin,
        suspect_index=suspects,
        tolerance=np.asarray(np.fmax.reduce(tolerance, initial=0.0)),
        point_index=point_index,
        point_margin=point_margin,
        lowest_place=lowest_place,
        highest_place=highest_place,
        counts=counts,
    )


Tallies = dict[str, Tally]


def merge(first: Tallies, second: Tallies) -> Tallies:
    """An empty side is no members at all. A claim that only one side tallied is dropped."""
    if not first or not second:
        return first or second
    return {name: first[name] + second[name] for name in first if name in second}


class Tallier:
    """Tallies batch after batch of a run's members.

    Finer runs take about as long for one member as for a hundred. So where few are in doubt they
    are put aside, and decided together at the end. No count depends on that.
    """

    def __init__(
        self, claims: Iterable[Claim], settings: Settings, accuracy: Accuracy, cells: Cells
    ) -> None:
        self._claims = {claim.id: claim for claim in claims}
        self._settings, self._accuracy, self._cells = settings, accuracy, cells
        self._put_aside: dict[str, list[Columns]] = {}

    def count(self, members: Columns) -> Tallies:
        """Tally all but those put aside. They need an `index` and, for Sobol points, a `sample`."""
        total: Tallies = {}
        length = max(_BATCH, self._cells.points * self._cells.scrambles)
        for start in range(0, size(members), length):
            some = select(members, slice(start, start + length))
            batch = Batch(some, self._settings, self._accuracy)
            tallies = {name: self._count(claim, batch) for name, claim in self._claims.items()}
            total = merge(total, tallies)
        return total

    def _count(self, claim: Claim, batch: Batch) -> Tally:
        first = claim.observe(batch)
        in_doubt = np.count_nonzero(first.in_doubt)
        if not (in_doubt or first.applicable.any()):
            excluded = np.array(first.excluded, np.int64)
            return replace(Tally.of_nobody(self._cells), excluded=excluded)
        if 0 < in_doubt <= _RARE * batch.count and self._may_wait(claim):
            doubtful = select(batch.columns, np.flatnonzero(first.in_doubt))
            self._put_aside.setdefault(claim.id, []).append(doubtful)
            applicable = first.applicable & ~first.in_doubt
            first = first._replace(applicable=applicable, in_doubt=np.zeros(batch.count, bool))
        return _tally(claim, batch, decide_from(first, claim, batch), self._cells)

    def _may_wait(self, claim: Claim) -> bool:
        """Whether it makes no difference with which others a member is decided.

        A claim about the sample adds up floats, in a fixed order. And where a run has a set
        length, one member with too many steps ends the finer runs of all.
        """
        has_set_length = self._settings.duration or self._settings.times
        return not (claim.is_about_the_sample or has_set_length)

    def complete(self, counted: Tallies) -> Tallies:
        """The sum of all that `count` has returned, with the members put aside added to it."""
        total = dict(counted)
        while self._put_aside:
            name, doubtful = self._put_aside.popitem()
            members, claim = concatenate(doubtful), self._claims[name]
            members = select(members, np.argsort(members["index"]))
            batch = Batch(members, self._settings, self._accuracy)
            # Their own batches have counted those that the hypotheses leave out.
            seen = claim.assess(batch)._replace(excluded=[0] * len(claim.hypotheses))
            total[name] += _tally(claim, batch, seen, self._cells)
        return total


def tally(
    claims: Iterable[Claim], members: Columns, settings: Settings, accuracy: Accuracy, cells: Cells
) -> Tallies:
    """Tally some members, all at once."""
    tallier = Tallier(claims, settings, accuracy, cells)
    return tallier.complete(tallier.count(members))


@dataclass(frozen=True)
class Census:
    """How many members ended with each status, and the claims' tallies of them."""

    statuses: Integers = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    tallies: Tallies = field(default_factory=dict)

    @classmethod
    def of(cls, members: Columns, tallies: Tallies) -> "Census":
        counts = [np.count_nonzero(members["status"] == status.value) for status in Status]
        return cls(np.array(counts, np.int64), tallies)

    def __add__(self, other: "Census") -> "Census":
        return Census(self.statuses + other.statuses, merge(self.tallies, other.tallies))


def accuracy_of(study: Study, settings: Settings) -> Accuracy:
    """The errors of a study's members, from a sample of them."""
    index = study.spread_sample(sample_size(study.agents, settings))
    return estimate(study.members(index), settings)


def recount(claims: list[Claim], study: Study, settings: Settings | None = None) -> Tallies:
    """Make a study's members again and tally them. `settings` may add measures to its own."""
    settings = settings or study.settings
    accuracy = accuracy_of(study, settings)
    cells = Cells.for_grid(study.points, study.sampler)
    length = 1 + _VALUES_AT_ONCE // (study.agents * (1 + len(settings.times or ())))

    def count_from(start: int) -> Tallies:
        index = np.arange(start, min(start + length, study.count))
        members = integrate(study.members(index), settings)
        members |= {"index": index, "sample": index // study.points}
        return tally(claims, members, settings, accuracy, cells)

    total: Tallies = {}
    with reading_bar(study.count, "making the summary's members again") as bar:
        for tallies in map_on_all_cores(count_from, range(0, study.count, length)):
            total = merge(total, tallies)
            bar.update(min(length, study.count - bar.n))
    return total
