"""What errors in the gains do to a design."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance import theory
from phasebalance.claims.statistics import binomial_interval
from phasebalance.design.problem import Problem
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, Status, wrap
from phasebalance.model.inputs import ensemble, positive

CLEARANCES = (1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


class Estimate(NamedTuple):
    """With its 95 % confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Robustness:
    """Under independent relative errors, uniform up to `gain_error`. Angles are radians."""

    gain_error: float
    samples: int
    worst_case: tuple[float, float] | None  # sharp, for up to three agents that keep their slots
    spread: Estimate  # the standard deviation of the direction
    within: float
    chance_within: Estimate  # of settling within that angle of the design's direction
    chance_order_lost: Estimate


def corners(agents: int, most: int = 16) -> Floats:
    """Of the box of errors: all of them, or `most` at random."""
    if 2**agents <= most:
        return np.array(list(product((-1.0, 1.0), repeat=agents)))
    return np.random.default_rng(0).choice((-1.0, 1.0), (most, agents))


def _headings_only(problem: Problem, gains: Floats, max_steps: int = 30_000) -> Columns:
    bare = replace(problem, positions=None, point=None)
    return bare.simulate(gains.reshape(-1, problem.agents), max_steps=max_steps)


def moved(problem: Problem, gains: Floats, nominal: Columns, error: float) -> tuple[Any, Floats]:
    """For each design, with errors at the corners: if it keeps its shape; how far it turns."""
    signs = corners(problem.agents)
    # A corner that takes over twenty times as long has as good as failed.
    slowest = np.nanmax(nominal["settling_time"] * np.abs(gains).max(axis=1))
    ends = _headings_only(problem, gains[:, None] * (1 + error * signs), int(40 * slowest) + 100)
    change = (
        ends["final_heading"].reshape(len(gains), len(signs), -1)
        - nominal["final_heading"][:, None]
    )
    turn = change[..., problem.headings.argmin()]
    settled = (ends["status"] == Status.SETTLED).reshape(turn.shape)
    alike = settled & (np.abs(change - turn[..., None]).max(axis=2) < 1)
    return alike.all(axis=1), np.ptp(turn, axis=1)


def clearance(problem: Problem, gains: Floats, nominal: Columns, enough: float = 1.0) -> Floats:
    """For each design, the largest of CLEARANCES at which errors leave its slots as they are."""
    found, active = np.zeros(len(gains)), np.arange(len(gains))
    for error in CLEARANCES:
        some = {name: nominal[name][active] for name in ("settling_time", "final_heading")}
        active = active[moved(problem, gains[active], some, error)[0]]
        found[active] = error
        if error >= enough or not len(active):
            break
    return found


def _worst_case(problem: Problem, gains: Floats, final: Floats) -> tuple[float, float] | None:
    box = gains * (1 + problem.gain_error * corners(problem.agents))
    if problem.agents > 3 or not theory.descends(box).all():
        return None
    slots = theory.final_slots(problem.headings, final)
    directions = theory.reference_direction(problem.headings, box, slots=slots)
    return float(directions.min()), float(directions.max())


def assess(problem: Problem, gains: Floats, final: Floats) -> Robustness:
    samples = 20_000 if problem.agents <= 3 else 4000
    errors = np.random.default_rng(0).uniform(-1, 1, (samples, problem.agents))
    ends = _headings_only(problem, gains * (1 + problem.gain_error * errors), 10_000)
    settled, direction = ends["status"] == Status.SETTLED, final[problem.headings.argmin()]
    off = wrap(ends["reference_direction"] - direction)

    def chance(flags: Any) -> Estimate:
        return Estimate(float(flags.mean()), *map(float, binomial_interval(flags.sum(), samples)))

    # The interval on the variance takes no shape for granted: it uses the fourth moment.
    squares = (off - off.mean()) ** 2
    half = 1.96 * squares.std() / np.sqrt(samples)
    spread = np.sqrt(np.maximum(squares.mean() + np.array([0, -half, half]), 0))
    worst = _worst_case(problem, gains, final)
    if worst and problem.direction is not None:  # on the same turn as the target
        turns = problem.direction - direction - float(wrap(problem.direction - direction))
        worst = (worst[0] + turns, worst[1] + turns)
    return Robustness(
        problem.gain_error,
        samples,
        worst,
        Estimate(*spread.tolist()),
        problem.within,
        chance(settled & (np.abs(off) <= problem.within)),
        chance(~ends["order_kept"]),
    )


def largest_gain_error(headings: ArrayLike, gains: ArrayLike, within: float) -> float:
    """The largest relative error in `gains` that moves the direction by at most `within` radians.

    It simulates the corners of the box of errors and 500 points inside it, and bisects on the
    box's size. For two or three agents that keep their slots the extremes lie at the corners, so
    the answer is exact. For more agents it is an estimate, and can only err on the high side.
    """
    group, within = ensemble(headings, gains, 0.0, None), positive("within", within)
    if len(group["gain"]) > 1:
        raise InputError("give the headings and the gains of one group")
    problem, gain = Problem(group["initial_heading"][0]), group["gain"][0]
    nominal = problem.simulate(gain, max_steps=10**6)
    if nominal["status"][0] != Status.SETTLED:
        raise InputError("these gains do not balance the group, so it has no direction to keep")
    inside = np.random.default_rng(0).uniform(-1, 1, (500, problem.agents))
    errors = np.vstack([corners(problem.agents, 1024), inside])
    patience = min(int(100 * nominal["settling_time"][0] * np.abs(gain).max()) + 100, 10**6)
    low, high = 0.0, 1.0
    while high - low > 1e-7:
        error = (low + high) / 2
        ends = problem.simulate(gain * (1 + error * errors), max_steps=patience)
        off = np.abs(wrap(ends["reference_direction"] - nominal["reference_direction"]))
        kept = (ends["status"] == Status.SETTLED).all() and off.max() <= within
        low, high = (error, high) if kept else (low, error)
    return low
