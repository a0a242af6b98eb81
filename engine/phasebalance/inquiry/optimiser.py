"""Searches a box of parameters for the least mean, under a limit on a claim's failures.

Every evaluation has the same draws, so the mean is a smooth function of the parameters. Sobol
points find the valley, and SciPy's COBYQA descends it. A place is a point of the unit cube.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import ndtri, stdtrit
from scipy.stats import qmc

from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.inquiry.parameter import Parameter, with_values
from phasebalance.inquiry.probe import TAIL, Counts, Cube, Probe, measures_of, task_sizes
from phasebalance.inquiry.question import Workers, values_of
from phasebalance.model.columns import Floats
from phasebalance.study.study import Study

Values = dict[str, float]  # of the parameters, by name

_REPEATED_SHARE = 16  # one member in this many runs again, to measure the step's bias
_FINER = 2

Place = tuple[float, ...]
_WIDE = 10  # a range whose ends differ by this factor is searched in its logarithm
_SCANNED = 8  # places for each parameter, at first
_ALONG = 9  # places on the line along each parameter
_FIRST_RADIUS, _LAST_RADIUS = 0.1, 5e-4
_EVALUATIONS = 40  # for each parameter, that one descent may take
_DESCENTS = 3
_CAUTION = 0.85
_WORST = 20.0  # of a scaled objective; it stands for no value


class Mean(NamedTuple):
    """Of the members that have a value."""

    members: int
    mean: float
    squares: float  # of their distances from the mean, summed

    @classmethod
    def of(cls, values: Floats) -> "Mean":
        values = values[~np.isnan(values)]
        mean = float(values.mean()) if len(values) else 0.0
        with np.errstate(over="ignore"):
            return cls(len(values), mean, float(((values - mean) ** 2).sum()))

    @classmethod
    def total(cls, each: list["Mean"]) -> "Mean":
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


class Evaluation(NamedTuple):
    members: int
    objective: Mean
    change_when_finer: Mean  # of the objective; only a careful evaluation measures it
    counts: Counts
    least_margin: float

    @classmethod
    def total(cls, each: list["Evaluation"]) -> "Evaluation":
        return cls(
            sum(evaluation.members for evaluation in each),
            Mean.total([evaluation.objective for evaluation in each]),
            Mean.total([evaluation.change_when_finer for evaluation in each]),
            Counts.total([evaluation.counts for evaluation in each]),
            min(evaluation.least_margin for evaluation in each),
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
class Evaluator:
    study: Study
    objective: Expression
    claim: Claim | None
    pool: Workers
    is_random: bool

    def run(
        self, candidates: list[Values], members: int, seed: list[int], careful: bool = False
    ) -> list[Evaluation]:
        """Evaluate all candidates on the same draws. `careful` measures the step's error too."""
        measures = (*self.objective.measures, *measures_of(self.claim))
        cubes = [Cube.of(with_values(self.study, each), measures, careful) for each in candidates]
        count, size = task_sizes(members, self.study.agents)
        seeds: list[list[int] | None] = [[*seed, number] for number in range(count)]
        if not self.is_random:
            seeds, size = [None], cubes[0].study.points
        tasks = [_Task(cube, size, each) for cube in cubes for each in seeds]
        chunks = self.pool.map(partial(_try, self.objective, self.claim, careful), tasks, size)
        starts = range(0, len(chunks), len(seeds))
        return [Evaluation.total(chunks[start : start + len(seeds)]) for start in starts]


def _try(objective: Expression, claim: Claim | None, careful: bool, task: _Task) -> Evaluation:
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
        judged = Probe(cube, claim).judge(points, batch)
        counts = Counts.of(judged)
        least_margin = float(np.fmin.reduce(judged.margin[judged.applicable], initial=np.inf))
    return Evaluation(members, Mean.of(values), Mean.of(changes), counts, least_margin)


def is_logarithmic(low: float, high: float) -> bool:
    return low * high > 0 and max(low / high, high / low) >= _WIDE


def _value(parameter: Parameter, way: float) -> float:
    _, start, end = parameter
    if way in (0, 1) or not is_logarithmic(start, end):
        return (1 - way) * start + way * end
    return float(start * (end / start) ** way)


@dataclass
class Optimiser:
    evaluator: Evaluator
    parameters: list[Parameter]
    members: int  # of each evaluation
    seed: int
    allowed: float  # the share of the members that may fail
    least_margin: float = -np.inf  # that an evaluation with no failure must keep
    tried: dict[Place, Evaluation] = field(default_factory=dict)

    def values(self, place: Place) -> Values:
        pairs = zip(self.parameters, place, strict=True)
        return {parameter.name: _value(parameter, way) for parameter, way in pairs}

    def scan(self) -> None:
        """Try the middle of the box, and places spread over it."""
        count = len(self.parameters)
        sobol = qmc.Sobol(count, seed=np.random.default_rng([self.seed, 0]))
        places = sobol.random_base2(int(np.ceil(np.log2(_SCANNED * count))))
        self._try([(0.5,) * count, *map(tuple, places.tolist())])

    def best(self) -> Place:
        """Descend from the best place so far, and again if a line through the end has a better."""
        for _ in range(_DESCENTS):
            self._descend()
            bottom = self._best_tried()
            self._try([place for axis in range(len(bottom)) for place in _line(bottom, axis)])
            if np.abs(np.subtract(self._best_tried(), bottom)).max() < _FIRST_RADIUS / 2:
                break
        return self._best_tried()

    def along(self, place: Place, axis: int) -> list[tuple[float, Evaluation]]:
        """The values of one parameter with their evaluations, while the others stay at `place`."""
        line = _line(place, axis)
        self._try(line)
        return [(_value(self.parameters[axis], each[axis]), self.tried[each]) for each in line]

    def aim_below(self, place: Place, factor: float) -> None:
        """Ask for more than `place` gives, as its rate proved too high by 1/`factor`."""
        evaluation = self.tried[place]
        self.allowed = _CAUTION * factor * evaluation.counts.possibly
        if not self.evaluator.is_random:  # its margin was within the step's error
            self.least_margin = max(4 * evaluation.least_margin, 1e-12)

    def meets_limit(self, evaluation: Evaluation) -> bool:
        if self.evaluator.claim is None:
            return True
        if not evaluation.counts.possibly and evaluation.least_margin < self.least_margin:
            return False
        return evaluation.counts.applicable > 0 and evaluation.counts.possibly <= self.allowed

    def _try(self, places: list[Place]) -> None:
        if new := [place for place in dict.fromkeys(places) if place not in self.tried]:
            found = self.evaluator.run(list(map(self.values, new)), self.members, [self.seed, 1])
            self.tried.update(zip(new, found, strict=True))

    def _evaluate_at(self, point: Floats) -> Evaluation:
        place = tuple(np.clip(point, 0, 1).round(12).tolist())
        self._try([place])
        return self.tried[place]

    def _best_tried(self) -> Place:
        def rank(place: Place) -> tuple[Any, ...]:
            evaluation = self.tried[place]
            if self.meets_limit(evaluation):
                return 0, evaluation.missing, evaluation.objective.mean
            return (
                1,
                not evaluation.counts.applicable,
                evaluation.counts.possibly,
                -evaluation.least_margin,
            )

        return min(self.tried, key=rank)

    def _descend(self) -> None:
        means = [
            evaluation.objective.mean
            for evaluation in self.tried.values()
            if not evaluation.missing
        ]
        least, low = np.quantile(means or [0.0], [0, 0.25])
        spread = _spread(low - least, least)
        margins = np.abs([evaluation.least_margin for evaluation in self.tried.values()])
        margin_spread = _spread(np.median(margins))

        def objective(point: Floats) -> float:
            # A model that is quadratic would be thrown by the huge values of an unstable law.
            evaluation = self._evaluate_at(point)
            if evaluation.missing:
                return _WORST + evaluation.missing / evaluation.members
            return float(min(np.arcsinh((evaluation.objective.mean - least) / spread), _WORST))

        def excess(point: Floats) -> float:
            return self._excess(self._evaluate_at(point), margin_spread)

        count = len(self.parameters)
        optimize.minimize(
            objective,
            self._best_tried(),
            method="COBYQA",
            bounds=[(0, 1)] * count,
            constraints=[optimize.NonlinearConstraint(excess, -np.inf, 0)]
            * bool(self.evaluator.claim),
            options={
                "initial_tr_radius": _FIRST_RADIUS,
                "final_tr_radius": _LAST_RADIUS,
                "maxfev": _EVALUATIONS * (count + 1),
            },
        )

    def _excess(self, evaluation: Evaluation, margin_spread: float) -> float:
        """Positive where the limit is broken, and as smooth as the evaluation allows."""
        applicable, violated, undecided, *_ = evaluation.counts
        room = float(np.arcsinh(np.clip(evaluation.least_margin / margin_spread, -1e3, 1e3)))
        if not applicable or (undecided and not violated and not self.evaluator.is_random):
            return 1.0
        if self.allowed * applicable < 1 and not self.evaluator.is_random:
            return _LAST_RADIUS / 10 - room  # the search ends on either side of its limit
        # As a normal score, the rate of a tail is about linear in what shifts it.
        failing, allowed = violated + undecided, np.floor(self.allowed * applicable)
        score, limit = ndtri((np.array([failing, allowed]) + 0.5) / (applicable + 1))
        return float(score - limit - (room if failing in (0, applicable) else 0.0))


def _spread(*sizes: float) -> float:
    """The first that can serve as a divisor."""
    return next(abs(size) for size in (*sizes, 1.0) if 0 < abs(size) < np.inf)


def _line(place: Place, axis: int) -> list[Place]:
    ways = sorted({*np.linspace(0, 1, _ALONG).tolist(), place[axis]})
    return [(*place[:axis], way, *place[axis + 1 :]) for way in ways]
