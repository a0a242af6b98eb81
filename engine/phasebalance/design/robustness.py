"""What errors in the gains do to a design."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance import theory
from phasebalance.claims.statistics import binomial_interval
from phasebalance.design.candidates import Problem
from phasebalance.errors import InputError
from phasebalance.model.built_in import ensemble
from phasebalance.model.columns import Columns, Flags, Floats, Status, select, wrap
from phasebalance.model.inputs import positive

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
    peak_turn_rate: float  # the highest in the sample
    chance_rearranged: Estimate  # of other slots, even in the same cyclic order


def corners(agents: int, most: int = 16) -> Floats:
    """Of the box of errors: all of them, or `most` at random."""
    if 2**agents <= most:
        return np.array(list(product((-1.0, 1.0), repeat=agents)))
    return np.random.default_rng(0).choice((-1.0, 1.0), (most, agents))


def _perturbed(problem: Problem, gains: Floats, nominal: Columns, tolerance: float) -> Columns:
    """Ends without positions. Taking far longer than any design counts as failing."""
    slowest = np.nanmax(nominal["settling_time"]) * np.abs(gains).max()
    bare = replace(problem, positions=None, point=None)
    patience = min(int(8 * slowest) + 100, 10**7)
    return bare.simulate(gains.reshape(-1, problem.agents), max_steps=patience, tolerance=tolerance)


def _at_corners(
    problem: Problem, gains: Floats, nominal: Columns, error: float, tolerance: float
) -> Floats:
    """The change of each final heading, as (design, corner, agent); NaN if it does not settle."""
    ends = _perturbed(
        problem, gains[:, None] * (1 + error * corners(problem.agents)), nominal, tolerance
    )
    final = np.where((ends["status"] == Status.SETTLED)[:, None], ends["final_heading"], np.nan)
    return np.asarray(
        final.reshape(len(gains), -1, problem.agents) - nominal["final_heading"][:, None]
    )


def keeps_shape(problem: Problem, gains: Floats, nominal: Columns, error: float) -> Flags:
    """For each design, whether errors this large leave the agents' arrangement as it is."""
    change = _at_corners(problem, gains, nominal, error, 1e-2)
    return np.asarray(_same_shape(change).all(axis=1))


def _same_shape(change: Floats) -> Flags:
    """Whether all final headings changed alike, to within a radian: less than half a slot."""
    return np.asarray((np.abs(change - change[..., 0, None]) < 1).all(axis=-1))


def swing(problem: Problem, gains: Floats, nominal: Columns) -> Floats:
    """For each design, the range of its direction under the problem's gain error."""
    change = _at_corners(problem, gains, nominal, problem.gain_error, 1e-6)
    return np.nan_to_num(np.ptp(change[..., problem.reference_agent], axis=1), nan=np.inf)


def clearance(problem: Problem, gains: Floats, nominal: Columns) -> Floats:
    """For each design, the largest of CLEARANCES up to which it keeps its shape."""
    found = np.zeros(len(gains))
    active = np.arange(len(gains))
    for error in CLEARANCES:
        active = active[keeps_shape(problem, gains[active], select(nominal, active), error)]
        found[active] = error
        if not len(active):
            break
    return found


def _worst_case(problem: Problem, gains: Floats, final: Floats) -> tuple[float, float] | None:
    box = gains * (1 + problem.gain_error * corners(problem.agents))
    if problem.agents > 3 or not theory.descends(box).all():
        return None
    slots = theory.final_slots(problem.headings, final)
    directions = theory.reference_direction(problem.headings, box, slots=slots)
    return float(directions.min()), float(directions.max())


def assess(problem: Problem, gains: Floats, nominal: Columns) -> Robustness:
    final = nominal["final_heading"][0]
    samples = 10_000 if problem.agents <= 3 else 4000
    errors = np.random.default_rng(0).uniform(-1, 1, (samples, problem.agents))
    ends = _perturbed(problem, gains * (1 + problem.gain_error * errors), nominal, 1e-6)
    settled = ends["status"] == Status.SETTLED
    direction = nominal["reference_direction"].item()
    off = wrap(ends["reference_direction"] - direction)

    undecided = ends["status"] == Status.UNSETTLED

    def chance(flags: Any) -> Estimate:
        """The interval allows for either outcome of each member that was cut short."""
        low, _ = binomial_interval((flags & ~undecided).sum(), samples)
        _, high = binomial_interval((flags | undecided).sum(), samples)
        return Estimate(float(flags.mean()), float(low), float(high))

    # The interval on the variance takes no shape for granted: it uses the fourth moment.
    squares = (off - off.mean()) ** 2
    half = 1.96 * squares.std() / np.sqrt(samples)
    spread = np.sqrt(np.maximum(squares.mean() + np.array([0, -half, half]), 0))
    worst = _worst_case(problem, gains, final)
    if worst and problem.direction is not None:  # on the same turn as the target
        turns = problem.direction - direction - float(wrap(problem.direction - direction))
        low, high = worst
        worst = (low + turns, high + turns)
    return Robustness(
        gain_error=problem.gain_error,
        samples=samples,
        worst_case=worst,
        spread=Estimate(*spread.tolist()),
        within=problem.within,
        chance_within=chance(settled & (np.abs(off) <= problem.within)),
        chance_order_lost=chance(~ends["order_kept"]),
        peak_turn_rate=float(ends["peak_turn_rate"].max()),
        chance_rearranged=chance(~_same_shape(ends["final_heading"] - final)),
    )


def largest_gain_error(headings: ArrayLike, gains: ArrayLike, within: float) -> float:
    """The largest relative error in `gains` that moves the direction by at most `within` radians.

    It simulates the corners of the box of errors and 500 points inside it, and bisects on the
    box's size. For two or three agents that keep their slots the extremes lie at the corners, so
    the answer is exact. For more agents it is an estimate, and can only err on the high side.

    Examples
    --------
    >>> round(pb.design.largest_gain_error(np.radians([0, 120]), [1, 1], np.radians(3)), 4)
    0.1
    """
    group = ensemble(headings, gains, 0.0, None)
    within = positive("within", within)
    if len(group["gain"]) > 1:
        raise InputError("give the headings and the gains of one group")
    group = select(group, 0)
    problem = Problem(group["initial_heading"])
    gain = group["gain"]
    nominal = problem.simulate(gain, max_steps=10**6)
    if nominal["status"].item() != Status.SETTLED:
        raise InputError("these gains do not balance the group, so it has no direction to keep")
    inside = np.random.default_rng(0).uniform(-1, 1, (500, problem.agents))
    errors = np.vstack([corners(problem.agents, 1024), inside])
    patience = min(int(100 * nominal["settling_time"].item() * np.abs(gain).max()) + 100, 10**6)
    low, high = 0.0, 1.0
    while high - low > 1e-7:
        error = (low + high) / 2
        ends = problem.simulate(gain * (1 + error * errors), max_steps=patience)
        off = np.abs(wrap(ends["reference_direction"] - nominal["reference_direction"]))
        kept = (ends["status"] == Status.SETTLED).all() and off.max() <= within
        low, high = (error, high) if kept else (low, error)
    return low
