"""Searches a box of parameters for the least mean, under a limit on a claim's failures.

Every trial has the same draws, so the mean is a smooth function of the parameters. Sobol points
find the valley, and SciPy's COBYQA descends it. A place is a point of the unit cube.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import ndtri
from scipy.stats import qmc

from phasebalance.inquiry.parameter import Parameter
from phasebalance.inquiry.trials import Trial, Trials, Values
from phasebalance.model.columns import Floats

Place = tuple[float, ...]

_WIDE = 10  # a range whose ends differ by this factor is searched in its logarithm
_SCANNED = 8  # places for each parameter, at first
_ALONG = 9  # places on the line along each parameter
_FIRST_RADIUS, _LAST_RADIUS = 0.1, 5e-4
_TRIALS = 40  # for each parameter, that one descent may take
_DESCENTS = 3
_CAUTION = 0.85
_WORST = 20.0  # of a scaled objective; it stands for no value


def is_logarithmic(low: float, high: float) -> bool:
    return low * high > 0 and max(low / high, high / low) >= _WIDE


def _value(parameter: Parameter, way: float) -> float:
    _, start, end = parameter
    if way in (0, 1) or not is_logarithmic(start, end):
        return (1 - way) * start + way * end
    return float(start * (end / start) ** way)


@dataclass
class Optimiser:
    trials: Trials
    parameters: list[Parameter]
    members: int  # of each trial
    seed: int
    allowed: float  # the share of the members that may fail
    least_margin: float = -np.inf  # that a trial with no failure must keep
    tried: dict[Place, Trial] = field(default_factory=dict)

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

    def along(self, place: Place, axis: int) -> list[tuple[float, Trial]]:
        """The values of one parameter with their trials, while the others stay at `place`."""
        line = _line(place, axis)
        self._try(line)
        return [(_value(self.parameters[axis], each[axis]), self.tried[each]) for each in line]

    def aim_below(self, place: Place, factor: float) -> None:
        """Ask for more than `place` gives, as its rate proved too high by 1/`factor`."""
        trial = self.tried[place]
        self.allowed = _CAUTION * factor * trial.counts.possibly
        if not self.trials.is_random:  # its margin was within the step's error
            self.least_margin = max(4 * trial.least_margin, 1e-12)

    def meets_limit(self, trial: Trial) -> bool:
        if self.trials.claim is None:
            return True
        if not trial.counts.possibly and trial.least_margin < self.least_margin:
            return False
        return trial.counts.applicable > 0 and trial.counts.possibly <= self.allowed

    def _try(self, places: list[Place]) -> None:
        if new := [place for place in dict.fromkeys(places) if place not in self.tried]:
            trials = self.trials.run(list(map(self.values, new)), self.members, [self.seed, 1])
            self.tried.update(zip(new, trials, strict=True))

    def _trial_at(self, point: Floats) -> Trial:
        place = tuple(np.clip(point, 0, 1).round(12).tolist())
        self._try([place])
        return self.tried[place]

    def _best_tried(self) -> Place:
        def rank(place: Place) -> tuple[Any, ...]:
            trial = self.tried[place]
            if self.meets_limit(trial):
                return 0, trial.missing, trial.objective.mean
            return 1, not trial.counts.applicable, trial.counts.possibly, -trial.least_margin

        return min(self.tried, key=rank)

    def _descend(self) -> None:
        means = [trial.objective.mean for trial in self.tried.values() if not trial.missing]
        least, low = np.quantile(means or [0.0], [0, 0.25])
        spread = _spread(low - least, least)
        margins = np.abs([trial.least_margin for trial in self.tried.values()])
        margin_spread = _spread(np.median(margins))

        def objective(point: Floats) -> float:
            # A model that is quadratic would be thrown by the huge values of an unstable law.
            trial = self._trial_at(point)
            if trial.missing:
                return _WORST + trial.missing / trial.members
            return float(min(np.arcsinh((trial.objective.mean - least) / spread), _WORST))

        def excess(point: Floats) -> float:
            return self._excess(self._trial_at(point), margin_spread)

        count = len(self.parameters)
        optimize.minimize(
            objective,
            self._best_tried(),
            method="COBYQA",
            bounds=[(0, 1)] * count,
            constraints=[optimize.NonlinearConstraint(excess, -np.inf, 0)]
            * bool(self.trials.claim),
            options={
                "initial_tr_radius": _FIRST_RADIUS,
                "final_tr_radius": _LAST_RADIUS,
                "maxfev": _TRIALS * (count + 1),
            },
        )

    def _excess(self, trial: Trial, margin_spread: float) -> float:
        """Positive where the limit is broken, and as smooth as the trial allows."""
        applicable, violated, undecided, *_ = trial.counts
        room = float(np.arcsinh(np.clip(trial.least_margin / margin_spread, -1e3, 1e3)))
        if not applicable or (undecided and not violated and not self.trials.is_random):
            return 1.0
        if self.allowed * applicable < 1 and not self.trials.is_random:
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
