"""Tries values of a study's parameters: the mean of an expression, and a claim's failures."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.inquiry.cube import Cube
from phasebalance.inquiry.parameter import with_values
from phasebalance.inquiry.probe import Probe, measures_of
from phasebalance.inquiry.question import values_of
from phasebalance.inquiry.sampling import TAIL, Counts, task_sizes
from phasebalance.inquiry.workers import Workers
from phasebalance.model.columns import Floats
from phasebalance.study.study import Study

Values = dict[str, float]  # of the parameters, by name

_REPEATED_SHARE = 16  # one member in this many runs again, to measure the step's bias
_FINER = 2


class Moments(NamedTuple):
    """Of the members that have a value."""

    members: int
    mean: float
    squares: float  # of their distances from the mean, summed

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        values = values[~np.isnan(values)]
        mean = float(values.mean()) if len(values) else 0.0
        with np.errstate(over="ignore"):
            return cls(len(values), mean, float(((values - mean) ** 2).sum()))

    @classmethod
    def total(cls, each: list["Moments"]) -> "Moments":
        members, means, squares = np.transpose(each)
        mean = members @ means / max(members.sum(), 1)
        with np.errstate(over="ignore", invalid="ignore"):
            between = members @ (means - mean) ** 2
        return cls(int(members.sum()), float(mean), float(squares.sum() + between))

    @property
    def half_width(self) -> float:
        """Of the mean's interval."""
        freedom = max(self.members - 1, 1)
        return float(stdtrit(freedom, 1 - TAIL) * np.sqrt(self.squares / freedom / (freedom + 1)))


class Trial(NamedTuple):
    members: int
    objective: Moments
    change_when_finer: Moments  # of the objective; only a careful trial measures it
    counts: Counts
    least_margin: float

    @classmethod
    def total(cls, each: list["Trial"]) -> "Trial":
        return cls(
            sum(trial.members for trial in each),
            Moments.total([trial.objective for trial in each]),
            Moments.total([trial.change_when_finer for trial in each]),
            Counts.total([trial.counts for trial in each]),
            min(trial.least_margin for trial in each),
        )

    @property
    def missing(self) -> int:
        """How many members have no value."""
        return self.members - self.objective.members


class _Task(NamedTuple):
    cube: Cube
    members: int
    seed: list[int] | None  # None for the whole grid of a study in which nothing is random


@dataclass(frozen=True)
class Trials:
    study: Study
    objective: Expression
    claim: Claim | None
    team: Workers
    is_random: bool

    def run(
        self, candidates: list[Values], members: int, seed: list[int], careful: bool = False
    ) -> list[Trial]:
        """One trial of each, all on the same draws. A careful one measures the step's error."""
        measures = (*self.objective.measures, *measures_of(self.claim))
        cubes = [Cube.of(with_values(self.study, each), measures, careful) for each in candidates]
        count, size = task_sizes(members, self.study.agents)
        seeds: list[list[int] | None] = [[*seed, number] for number in range(count)]
        if not self.is_random:
            seeds, size = [None], cubes[0].study.points
        tasks = [_Task(cube, size, each) for cube in cubes for each in seeds]
        parts = self.team.map(partial(_try, self.objective, self.claim, careful), tasks, size)
        starts = range(0, len(parts), len(seeds))
        return [Trial.total(parts[start : start + len(seeds)]) for start in starts]


def _try(objective: Expression, claim: Claim | None, careful: bool, task: _Task) -> Trial:
    cube, members, seed = task
    points = cube.whole_grid() if seed is None else cube.draw(np.random.default_rng(seed), members)
    batch = cube.batch(points)
    values = values_of(objective, batch)
    changes = np.empty(0)
    if careful:
        repeated = slice(None if seed is None else members // _REPEATED_SHARE + 1)
        finer = values_of(objective, cube.batch(points[repeated], _FINER))
        changes = finer - values[repeated]
    counts, least_margin = Counts(), np.inf
    if claim:
        sample = Probe(cube, claim).judge(points, batch)
        counts = Counts.of(sample)
        least_margin = float(np.fmin.reduce(sample.margin[sample.applicable], initial=np.inf))
    return Trial(members, Moments.of(values), Moments.of(changes), counts, least_margin)
