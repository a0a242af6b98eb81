"""What is wanted of a design, and candidate gains for it. Simulation has the last word on each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from phasebalance import theory
from phasebalance.errors import InputError, NotFoundError, UnreachableError
from phasebalance.model.built_in import ensemble, principal
from phasebalance.model.columns import Columns, Floats, Integers, Status, select, wrap
from phasebalance.model.inputs import number, numbers, positive, relative_error, seconds
from phasebalance.model.settings import Settings
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import AT_REST, DESIGN_ACCURACY, ON_AXIS

_LEAST_LIMIT = 1e-30  # gains are scaled by a limit or its inverse, and must stay in range

KEPT = (0, 1, 2)
# The slots that three agents take when they pass one another. Two passes restore the cyclic order.
PASSED = ((0, 2, 1), (0, -1, 1), (0, 2, 4), (0, -2, -1), (0, 1, -1))

# Strictly between 0 and 1: evenly spaced, and more of them close to each end.
_EVEN_SHARES = np.linspace(0, 1, 121)[1:-1]
_SHARES_NEAR_ENDS = 1 / (1 + np.exp(np.linspace(-9, 9, 60)))
_SHARES = np.sort([*_EVEN_SHARES, *_SHARES_NEAR_ENDS])
_MOST_PAIRS = 8

_ROUNDS = 3
_STARTS = 2048
_BEST_STARTS = 24  # of the starts, to descend from
_STEP_FRACTIONS = np.array([1, 0.4, 0.1, 0.02])
_DIFFERENCE_STEP = 1e-6
_WIDEST_RATIO = 1e4


def _limit(name: str, value: Any) -> float:
    if positive(name, value) < _LEAST_LIMIT:
        raise InputError(f"{name} must be at least {_LEAST_LIMIT:g}; got {value}")
    return float(value)


@dataclass(frozen=True)
class Problem:
    headings: Floats
    omega: float = 0.0
    positions: Floats | None = None
    direction: float | None = None
    point: complex | None = None
    allow_negative: bool = False
    max_turn_rate: float | None = None
    settling_time: float | None = None
    gain_error: float = 0.0
    within: float = 0.0

    @classmethod
    def checked(cls, headings: Any, positions: Any, point: Any, **given: Any) -> "Problem":
        start = ensemble(headings, 1.0, number("omega", given.pop("omega")), positions)
        if len(start["gain"]) > 1:
            raise InputError("a design is for one group; give headings the shape (agents,)")
        group = select(start, 0)
        if positions is not None:
            positions = np.column_stack([group["initial_x"], group["initial_y"]])
            point = numbers("target", point)
            if point.shape != (2,):
                raise InputError(f"target must be one point (x, y); got shape {point.shape}")
            point = complex(*point)
        if given["settling_time"] is not None:
            given["settling_time"] = seconds("settling_time", given["settling_time"])
        checks = dict.fromkeys(("max_turn_rate", "settling_time", "within"), _limit)
        for name, check in (checks | {"direction": number, "gain_error": relative_error}).items():
            given[name] = None if given[name] is None else check(name, given[name])
        heading = group["initial_heading"].copy()
        problem = cls(heading, float(group["omega"]), positions, point=point, **given)
        problem._require_steerable()
        return problem

    def _require_steerable(self) -> None:
        order = theory.order_parameter(self.headings)
        if abs(order) < AT_REST:
            raise UnreachableError(
                "the group is already balanced, so no agent turns and no gains can steer it"
            )
        if np.abs(np.sin(self.headings - np.angle(order))).max() < ON_AXIS:
            how = "equal" if abs(order) > 1 - AT_REST else "equal or opposite"
            raise UnreachableError(
                f"all headings are {how}, so no agent ever turns and no gains can steer the group"
            )
        if self.max_turn_rate is not None and self.max_turn_rate <= abs(self.omega):
            raise UnreachableError(
                f"omega = {self.omega:g} alone uses up max_turn_rate = {self.max_turn_rate:g}; "
                "allow a higher rate, or lower omega"
            )
        if self.point is not None and abs(self.point - self.centroid) < DESIGN_ACCURACY:
            raise UnreachableError(
                "the target is the initial centroid, which is approached only as the gains grow "
                "without bound; choose a point a little ahead of it"
            )

    @property
    def agents(self) -> int:
        return len(self.headings)

    @property
    def reference_agent(self) -> int:
        """The one whose final heading is the reference direction."""
        return int(principal(self.headings).argmin())

    @property
    def centroid(self) -> complex:
        return 0j if self.positions is None else complex(*self.positions.mean(axis=0))

    @property
    def refine(self) -> int:
        """What divides the default step to meet the accuracy: down to about 0.03/max|K|."""
        if self.point is not None:
            return 4
        return 1 if self.agents <= 3 else 16

    def members(self, gains: Floats) -> Columns:
        return ensemble(self.headings, gains, self.omega, self.positions)

    def simulate(
        self, gains: Floats, refine: int = 1, max_steps: int = 40_000, tolerance: float = 1e-11
    ) -> Columns:
        settings = Settings(tolerance=tolerance, max_steps=max_steps)
        return integrate(self.members(gains), settings, refine=refine)

    def miss(self, members: Columns) -> Floats:
        """How far each member ends from the target; infinite unless it settled."""
        miss = np.zeros(len(members["gain"]))
        if self.direction is not None:
            miss = np.abs(wrap(members["reference_direction"] - self.direction))
        if self.point is not None:
            end = members["centroid_x"] + 1j * members["centroid_y"]
            miss = np.maximum(miss, np.abs(end - self.point))
        return np.where(members["status"] == Status.SETTLED, miss, np.inf)


def _ranked(problem: Problem) -> tuple[Floats, Integers]:
    """Headings in (−π, π], in rising order; and each agent's rank."""
    heading = principal(problem.headings)
    return np.sort(heading), np.argsort(np.argsort(heading, kind="stable"))


def _degrees(low: float, high: float) -> str:
    return f"{np.degrees(low):.6g} and {np.degrees(high):.6g} degrees"


def within_reach(problem: Problem) -> bool:
    """Whether positive gains reach it in the paper's slots. Refuses if no others may."""
    low, high = map(float, theory.reachable_set(problem.headings))
    inside = abs(wrap((problem.direction or 0) - (low + high) / 2)) < (high - low) / 2 - 1e-12
    if not inside and not problem.allow_negative:
        proviso = "unless agents pass one another, " if problem.agents == 3 else ""
        raise UnreachableError(
            f"{proviso}positive gains reach only the directions strictly between "
            f"{_degrees(low, high)}, and the target is {np.degrees(problem.direction or 0):.6g}. "
            "A negative gain would reach it: allow one with allow_negative=True (--allow-negative)"
        )
    return bool(inside)


def for_direction(problem: Problem, slots: tuple[int, ...], negative: bool) -> Floats:
    """Gains with max|K| = 1 that reach the direction if the agents take these slots."""
    heading, rank = _ranked(problem)
    shifted = heading - 2 * np.pi / problem.agents * np.array(slots[: problem.agents])
    middle = (shifted.min() + shifted.max()) / 2
    target = middle + wrap((problem.direction or 0) - middle)
    if problem.agents == 2:
        first, second = shifted
        share = (target - first) / (second - first)
        gains = np.array([[share, 1 - share]])
    else:
        gains = _for_three(shifted, target, negative)
    return np.asarray((gains / np.abs(gains).max(axis=1, keepdims=True))[:, rank])


def _for_three(shifted: Floats, target: float, negative: bool) -> Floats:
    """K = c/λ. One negative gain with Σ1/K < 0 is one positive weight, and c < 0."""
    weights = np.concatenate(list(_weights(shifted, target)))
    weights = weights[weights.all(axis=1)]
    positive_weights = np.count_nonzero(weights > 0, axis=1)
    if not negative:
        return 1 / weights[positive_weights == 3]
    # Only a zero gain reaches the very ends of the interval.
    return np.concatenate([-1 / weights[positive_weights == 1], _one_zero(shifted, target)])


def _weights(shifted: Floats, target: float) -> Iterator[Floats]:
    """Points along the line of weights with Σλ = 1 and Σλθ̃ = target, between its sign changes."""
    base, *_ = np.linalg.lstsq([np.ones(3), shifted], [1, target], rcond=None)
    along = np.cross(np.ones(3), shifted)
    along /= np.linalg.norm(along)
    moving = np.abs(along) > 1e-12
    zeros = np.sort(-base[moving] / along[moving])
    for low, high in pairwise([zeros[0] - 4, *zeros, zeros[-1] + 4]):
        yield base + (low + (high - low) * _SHARES)[:, None] * along


def _one_zero(shifted: Floats, target: float) -> Floats:
    """A zero gain takes all the weight, which reaches that agent's own θ̃ exactly."""
    idle = np.flatnonzero(np.abs(shifted - target) < 1e-9)
    pairs = np.stack([_SHARES, 1 - _SHARES], axis=1)
    return np.concatenate(
        [np.empty((0, 3)), *(np.insert(pairs, agent, 0, axis=1) for agent in idle)]
    )


def for_point(problem: Problem) -> Floats:
    """Pairs of gains that stop the centroid at the point, the least unequal first."""
    shift = (problem.point or 0) - problem.centroid
    axis, half = map(float, theory.reachable_sector(problem.headings))

    def gains(skew: Floats) -> Floats:
        return np.stack([1 - np.asarray(skew), 1 + np.asarray(skew)], axis=-1)  # κ = 1

    def bearing(skew: Floats) -> Floats:
        return np.asarray(
            np.angle(theory.locus(problem.headings, gains(skew)) * np.exp(-1j * axis))
        )

    wanted = float(wrap(np.angle(shift) - axis))
    remedy = ""
    if not problem.allow_negative:
        remedy = f". A negative gain widens that to {_degrees(axis - half, axis + half)}"
        half = abs(float(bearing(np.array(1.0))))
    if abs(wanted) >= half:
        raise UnreachableError(
            "the centroid can come to rest only in the sector between "
            f"{_degrees(axis - half, axis + half)}, "
            f"seen from its start ({problem.centroid.real:g}, {problem.centroid.imag:g}); "
            f"the target lies at {np.degrees(axis + wanted):.6g} degrees{remedy}"
        )
    first, second = problem.headings
    length = np.pi / 2 - abs(float(wrap(second - first))) / 2
    widths = (8 / length, 64 / length, 512 / length) if problem.allow_negative else (1.0,)
    for most in widths:
        skews = np.linspace(-most, most, 2 * int(2 * most * length + 32))
        crossings = np.flatnonzero(np.diff(bearing(skews) > wanted))
        if len(crossings):
            nearest = crossings[np.argsort(np.abs(skews[crossings]))[:_MOST_PAIRS]]
            roots = [
                brentq(
                    lambda skew: bearing(skew) - wanted, skews[left], skews[left + 1], xtol=1e-14
                )
                for left in nearest
            ]
            found = gains(np.array(roots))
            return np.asarray(
                found * np.abs(theory.locus(problem.headings, found))[:, None] / abs(shift)
            )
    raise NotFoundError(
        "gains not found: the target is so near the edge of the reachable sector, "
        f"between {_degrees(axis - half, axis + half)}, that K1 and K2 would all but cancel"
    )


def _residual(problem: Problem, gains: Floats, refine: int = 1) -> Floats:
    """Angles, and the logarithm of a distance; NaN where the group does not settle."""
    members = problem.simulate(gains.reshape(-1, problem.agents), refine, max_steps=4000)
    parts = []
    if problem.direction is not None:
        parts.append(wrap(members["reference_direction"] - problem.direction))
    if problem.point is not None:
        end = members["centroid_x"] + 1j * members["centroid_y"]
        ratio = np.log((end - problem.centroid) / (problem.point - problem.centroid))
        parts += [ratio.imag, ratio.real]
    residual = np.where((members["status"] == Status.SETTLED)[:, None], np.stack(parts, 1), np.nan)
    return residual.reshape(*gains.shape[:-1], -1)


def _size(residual: Floats) -> Floats:
    return np.nan_to_num(np.linalg.norm(residual, axis=-1), nan=np.inf)


def _newton_step(problem: Problem, gains: Floats, refine: int) -> tuple[Floats, Floats]:
    """Each start's residual, and the shortest step in log |K| that would zero it, at most 1."""
    nudges = np.exp(
        np.vstack([np.zeros(problem.agents), _DIFFERENCE_STEP * np.eye(problem.agents)])
    )
    residuals = _residual(problem, gains[:, None] * nudges, refine)
    here, *nudged = residuals.swapaxes(0, 1)
    slopes = np.nan_to_num(
        np.stack([(there - here) / _DIFFERENCE_STEP for there in nudged], axis=-1)
    )
    step = -(np.linalg.pinv(slopes) @ np.nan_to_num(here)[..., None]).squeeze(-1)
    return here, step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))


def _descend(problem: Problem, gains: Floats, refine: int, iterations: int) -> Floats:
    """Each start takes the best of some fractions of its step, for as long as that helps."""
    gains = gains.copy()
    active = np.arange(len(gains))
    for _ in range(iterations):
        residual, step = _newton_step(problem, gains[active], refine)
        tries = gains[active, None] * np.exp(_STEP_FRACTIONS[:, None] * step[:, None])
        sizes = _size(_residual(problem, tries, refine))
        too_unequal = np.abs(tries).max(axis=2) > _WIDEST_RATIO * np.abs(tries).min(axis=2)
        sizes[too_unequal] = np.inf
        best = sizes.argmin(axis=1)
        better = sizes.min(axis=1) < 0.995 * _size(residual)
        gains[active[better]] = tries[better, best[better]]
        active = active[better & (sizes.min(axis=1) > 1e-10)]
        if not len(active):
            break
    return gains


def _starts(problem: Problem, random: np.random.Generator, negative: bool) -> Floats:
    count = min(_STARTS, 100_000 // problem.agents + _BEST_STARTS)
    gains = np.exp(
        random.uniform(0.1, 1.5, (count, 1)) * random.normal(size=(count, problem.agents))
    )
    if negative:  # of a size that keeps Σ1/K < 0
        which = np.arange(count), random.integers(problem.agents, size=count)
        gains[which] = np.inf
        gains[which] = -random.uniform(0.05, 1, count) / (1 / gains).sum(axis=1)
    gains /= np.abs(gains).max(axis=1, keepdims=True)
    if problem.point is not None:  # distance goes as 1/gain, exactly so where ω = 0
        *_, log_distance = _residual(problem, gains).T
        gains *= np.exp(np.nan_to_num(log_distance[:, None]))
    return np.asarray(gains[np.argsort(_size(_residual(problem, gains)))[:_BEST_STARTS]])


def search(problem: Problem) -> Iterator[Floats]:
    """Sets of gains that reach the target: first positive ones, then any with a negative gain."""
    random = np.random.default_rng(0)
    yield from _rounds(problem, random, negative=False)
    if problem.allow_negative:
        yield from _rounds(problem, random, negative=True)


def _rounds(problem: Problem, random: np.random.Generator, negative: bool) -> Iterator[Floats]:
    for _ in range(_ROUNDS):
        gains = _descend(problem, _starts(problem, random, negative), refine=1, iterations=40)
        gains = gains[_size(_residual(problem, gains)) < 1e-4]
        if len(gains):
            gains = _descend(problem, gains, problem.refine, iterations=5)
            gains = gains[
                problem.miss(problem.simulate(gains, problem.refine)) < DESIGN_ACCURACY / 4
            ]
            scale = np.abs(gains).max(axis=1, keepdims=True) if problem.point is None else 1
            yield gains / scale
