"""`for_direction` and `for_point`.

Each picks one design among the candidates, sizes it, and has the independent integrator confirm it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import tee
from typing import NamedTuple, Never

import numpy as np
from numpy.typing import ArrayLike

from phasebalance import theory
from phasebalance.design import candidates, robustness
from phasebalance.design.candidates import Problem
from phasebalance.design.plan import DIGITS, Plan
from phasebalance.errors import InputError, NotFoundError, UnreachableError
from phasebalance.model.columns import Columns, Floats, Integers, select
from phasebalance.model.inputs import number
from phasebalance.model.settings import Settings
from phasebalance.simulation import reference
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import in_paper_slots
from phasebalance.tolerances import DESIGN_ACCURACY, DESIGN_CLEARANCE

_FIVE_DEGREES = float(np.radians(5))

_SLOWEST = 4  # times the quickest candidate, for one that errors move less
_TRIED = 4
_STEERING = {
    "lowest_steering": "lowest(min(heading' - omega))",
    "highest_steering": "highest(max(heading' - omega))",
}


class _Effort(NamedTuple):
    patience: int  # steps allowed
    enough: float  # the clearance that ends the hunt


_USUAL_EFFORTS = (_Effort(2500, DESIGN_CLEARANCE), _Effort(30_000, 0.01))
_LAST_RESORT = (_Effort(1_000_000, 0.0),)


def for_direction(
    headings: ArrayLike,
    target: float,
    *,
    allow_negative: bool = False,
    max_turn_rate: float | None = None,
    settling_time: float | None = None,
    gain_error: float = 0.0,
    within: float = _FIVE_DEGREES,
    omega: float = 0.0,
    **general_law: Never,
) -> Plan:
    """Gains that bring the reference direction to `target`, within 1e-6 rad.

    Parameters
    ----------
    allow_negative
        Let one gain be negative, where positive gains will not do.
    max_turn_rate
        Settle as soon as possible without turning faster than this, ω included.
    settling_time
        Settle in this time. With neither limit, the largest gain is 1.
    gain_error
        Prefer the design that relative errors this large move least, and report on them.
    within
        The angle for the reported chance of ending near the target.
    general_law
        Refused: a design is for the balance law, with no graph, detuning, speeds or noise.

    Raises
    ------
    UnreachableError
        With what can be reached. From a search, it is a `NotFoundError`.

    Examples
    --------
    >>> plan = pb.design.for_direction(np.radians([0, 30, 60]), np.radians(-60))
    >>> group = pb.simulate(np.radians([0, 30, 60]), plan.gains)
    >>> print(np.degrees(group.reference_direction.item()).round(3))
    -60.0
    """
    _require_ideal_vehicles(general_law)
    problem = Problem.checked(
        headings,
        None,
        None,
        direction=number("target", target),
        omega=omega,
        allow_negative=allow_negative,
        max_turn_rate=max_turn_rate,
        settling_time=settling_time,
        gain_error=gain_error,
        within=within,
    )
    return _best(
        problem, _from_formulas(problem) if problem.agents <= 3 else candidates.search(problem)
    )


def for_point(
    headings: ArrayLike,
    positions: ArrayLike,
    target: ArrayLike,
    *,
    direction: float | None = None,
    allow_negative: bool = True,
    max_turn_rate: float | None = None,
    settling_time: float | None = None,
    gain_error: float = 0.0,
    within: float = _FIVE_DEGREES,
    omega: float = 0.0,
    **general_law: Never,
) -> Plan:
    """Gains that bring the centroid to rest at `target`, within 1e-6.

    Three or more agents can be given a `direction` as well. Positive gains are tried first. The
    point fixes the size of the gains, so the limits can only choose among designs. The other
    arguments are as in `for_direction`.

    Examples
    --------
    >>> plan = pb.design.for_point(np.radians([0, 120]), [(-1, -2), (5, -2)], (3, -1))
    >>> print(np.round(plan.point, 5))
    [ 3. -1.]
    """
    _require_ideal_vehicles(general_law)
    if positions is None:
        raise InputError("positions are needed to design for a point; give one (x, y) an agent")
    problem = Problem.checked(
        headings,
        positions,
        target,
        direction=direction,
        omega=omega,
        allow_negative=allow_negative,
        max_turn_rate=max_turn_rate,
        settling_time=settling_time,
        gain_error=gain_error,
        within=within,
    )
    if problem.agents == 2 and direction is not None:
        raise InputError("two gains cannot set a point and a direction; leave out direction")
    closed_form = problem.agents == 2 and problem.omega == 0
    return _best(
        problem, [candidates.for_point(problem)] if closed_form else candidates.search(problem)
    )


def _require_ideal_vehicles(others: Iterable[str]) -> None:
    for name in others:
        if name not in ("law", "graph", "normalise", "detuning", "speeds", "noise", "measure"):
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        raise InputError(
            f"design is for the balance law among ideal vehicles, and does not handle {name}; "
            "design without it, then give it to pb.simulate with those gains to see what it changes"
        )


def _from_formulas(problem: Problem) -> Iterator[Floats]:
    """The paper's slots first. Tight groups must give them up for some of its interval."""
    if candidates.within_reach(problem):
        yield from _in_any_slots(problem, negative=False)
    if problem.allow_negative:
        yield from _in_any_slots(problem, negative=True)


def _in_any_slots(problem: Problem, negative: bool) -> Iterator[Floats]:
    yield candidates.for_direction(problem, candidates.KEPT, negative)
    if problem.agents == 3:
        yield np.concatenate(
            [candidates.for_direction(problem, slots, negative) for slots in candidates.PASSED]
        )


def _best(problem: Problem, sets_of_gains: Iterable[Floats]) -> Plan:
    """From the first set of candidates that has a fairly clear design, or else the clearest.

    Slow candidates are costly to try, so they wait until the quicker ones have disappointed.
    """
    plans: list[Plan] = []
    refusals: list[UnreachableError] = []
    for efforts, sets in zip((_USUAL_EFFORTS, _LAST_RESORT), tee(sets_of_gains), strict=True):
        for gains in sets:
            for patience, enough in efforts:
                try:
                    plan = _choose(problem, gains, patience)
                except UnreachableError as refusal:
                    refusals.append(refusal)
                    continue
                if plan is None:
                    continue
                if plan.clearance >= enough:
                    return plan
                plans.append(plan)
        if plans:
            return max(plans, key=lambda plan: plan.clearance)
        if refusals:
            raise refusals[-1]
    remedy = "" if problem.allow_negative else "; allow_negative=True (--allow-negative) may help"
    if len(set(problem.headings)) < problem.agents:
        remedy += ". Two headings are equal, which narrows the choice of gains"
    raise NotFoundError(f"gains not found for this target, though some may exist{remedy}")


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
    enough = max(DESIGN_CLEARANCE, problem.gain_error)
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


def _choose(problem: Problem, gains: Floats, patience: int) -> Plan | None:
    """The best candidate that reaches the target within `patience` steps, as DOP853 confirms."""
    if not len(gains):
        return None
    ends = problem.simulate(gains, problem.refine, patience)
    hit = problem.miss(ends) < DESIGN_ACCURACY / 2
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
    if not error < DESIGN_ACCURACY:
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
