"""Picks one design among candidates, sizes it, and has the independent integrator confirm it."""

from dataclasses import replace

import numpy as np

from phasebalance import theory
from phasebalance.design import robustness
from phasebalance.design.plan import DIGITS, Plan
from phasebalance.design.problem import ACCURACY, Problem
from phasebalance.errors import NotFoundError, UnreachableError
from phasebalance.model.columns import Columns, Floats, Integers, select
from phasebalance.model.settings import Settings
from phasebalance.simulation import reference
from phasebalance.theorems.jain_ghose_2016.numbering import in_paper_slots

CLEAR = 0.05  # a design is well clear of a border if errors this large do not take it across
_SLOWEST = 4  # times the quickest candidate, for one that errors move less
_TRIED = 4
_STEERING = {
    "lowest_steering": "lowest(min(heading' - omega))",
    "highest_steering": "highest(max(heading' - omega))",
}


def _room(problem: Problem, lowest: Floats, highest: Floats) -> Floats:
    """The factor on the gains at which the fastest turn, ω included, meets the limit."""
    limit = problem.max_turn_rate or np.inf
    with np.errstate(divide="ignore"):
        left = (limit - problem.omega) / np.abs(highest)
        right = (limit + problem.omega) / np.abs(lowest)
    return np.asarray(np.minimum(left, right))


def _steering_extremes(problem: Problem, gains: Floats) -> tuple[Floats, Floats]:
    """The size of θ̇ − ω at its lowest and at its highest.

    Under a large ω, the peak rate less |ω| is the extreme on that side.
    """
    spin = 1000 * np.abs(gains).max()

    def extreme(omega: float) -> Floats:
        spinning = replace(problem, omega=omega, positions=None)
        return spinning.simulate(gains, refine=4)["peak_turn_rate"] - spin

    return extreme(-spin), extreme(spin)


def _ranking(problem: Problem, gains: Floats, ends: Columns) -> Integers:
    """Candidates from best to worst: clear of borders, with no passing, then steady or quick."""
    enough = max(CLEAR, problem.gain_error)
    clearance = np.where(robustness.keeps_shape(problem, gains, ends, enough), enough, 0.0)
    if not clearance.any():
        clearance = robustness.clearance(problem, gains, ends)
    time = ends["settling_time"]
    allowed = np.ones(len(gains), bool)
    if problem.max_turn_rate is not None:
        room = _room(problem, *_steering_extremes(problem, gains))
        if problem.point is None:  # the gains will be scaled to use it up
            time = time / room
        else:
            allowed = room >= 1
    if problem.settling_time and (problem.max_turn_rate or problem.point is not None):
        allowed &= time <= problem.settling_time
    cost = time
    if problem.gain_error and (allowed.any() or not problem.settling_time):
        swing = robustness.swing(problem, gains, ends)
        cost = np.where(time <= _SLOWEST * time.min(), swing, np.inf)
    passed = ~in_paper_slots(problem.headings, ends["final_heading"]) & (problem.agents <= 3)
    weightiest_first = [~allowed, -np.minimum(clearance, 0.01), passed, -clearance, cost, time]
    return np.lexsort(list(reversed(weightiest_first)))


def _solved(problem: Problem, gains: Floats, *measures: tuple[str, str]) -> Columns:
    return reference.integrate(problem.members(gains), Settings(measures=measures))


def _sized(problem: Problem, gains: Floats) -> Floats:
    """Scaling all gains changes the pace and not the direction. A point fixes the scale."""
    if problem.point is None and (problem.max_turn_rate or problem.settling_time):
        solved = _solved(problem, gains, *_STEERING.items())
        # The spare parts cover rounding, and a simulation that stops on a whole step.
        fastest = _room(problem, solved["lowest_steering"], solved["highest_steering"]).item() * (
            1 - 1e-7
        )
        time = solved["settling_time"].item() + 1
        in_time = time / problem.settling_time if problem.settling_time else np.inf
        gains = gains * min(fastest, in_time)
    return np.array([float(f"{gain:.{DIGITS}g}") for gain in gains])


def _require_limits(problem: Problem, time: float, peak: float) -> None:
    too_slow = problem.settling_time is not None and time > problem.settling_time
    if not too_slow and peak <= (problem.max_turn_rate or np.inf):
        return
    best = f"the best design settles in {time:.4g} s and turns at up to {peak:.4g} rad/s"
    if problem.point is None and problem.settling_time:
        needed = abs(problem.omega) + (peak - abs(problem.omega)) * time / problem.settling_time
        best += f"; to settle in {problem.settling_time:g} s it needs about {needed:.4g} rad/s"
    limits = " and ".join(
        name for name in ("max_turn_rate", "settling_time") if getattr(problem, name)
    )
    point_by_search = problem.point is not None and (problem.agents > 2 or problem.omega)
    if problem.agents > 3 or point_by_search:
        raise NotFoundError(f"gains not found within {limits}: {best}")
    raise UnreachableError(f"{limits} cannot be met: {best}")


def choose(problem: Problem, gains: Floats, patience: int) -> Plan | None:
    """The best candidate that reaches the target within `patience` steps, as DOP853 confirms."""
    if not len(gains):
        return None
    ends = problem.simulate(gains, problem.refine, patience)
    hit = problem.miss(ends) < ACCURACY / 2
    if not hit.any():
        return None
    gains, ends = gains[hit], select(ends, hit)
    for candidate in _ranking(problem, gains, ends)[:_TRIED]:
        if plan := _confirmed(problem, _sized(problem, gains[candidate])):
            return plan
    return None


def _confirmed(problem: Problem, gains: Floats) -> Plan | None:
    nominal = _solved(problem, gains)
    error = problem.miss(nominal).item()
    if not error < ACCURACY:
        return None
    end = select(nominal, 0)
    time = float(end["settling_time"])
    peak = float(end["peak_turn_rate"])
    _require_limits(problem, time, peak)
    point = None
    if "centroid_x" in end:
        point = float(end["centroid_x"]), float(end["centroid_y"])
    slots = theory.final_slots(problem.headings, end["final_heading"])
    return Plan(
        problem,
        gains=gains,
        direction=float(end["reference_direction"]),
        point=point,
        error=error,
        settling_time=time,
        peak_turn_rate=peak,
        order_kept=bool(end["order_kept"]),
        meets_assumption=bool(theory.gain_order_assumption(problem.headings, gains)),
        clearance=robustness.clearance(problem, gains[None], nominal).item(),
        robustness=robustness.assess(problem, gains, nominal) if problem.gain_error else None,
        slots=tuple(map(int, slots)) if problem.agents <= 3 else None,
    )
