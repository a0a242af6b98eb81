"""What becomes of members, by the confirming integrator.

Without a duration some outcomes of a built-in law speak of all time. For those the group is
followed far beyond its tolerance, so that nothing that the tolerance leaves is taken for a motion.
"""

from functools import partial
from typing import Any

import numpy as np

from phasebalance.language.terms import Term
from phasebalance.model.built_in import DIRECTION
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Flags,
    Floats,
    Status,
    concatenate,
    select,
    size,
    whole_turns,
)
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.reference.measures import given_times, measured, window_for
from phasebalance.simulation.reference.member import Member, TooCostlyError
from phasebalance.simulation.reference.solver import Solver
from phasebalance.tolerances import (
    CONFIRMING_STRIDE,
    FARTHEST_FLIGHT,
    HORIZON,
    SAME_TURN_RATE,
    STRAIGHT,
)

_STEPS_BETWEEN_LOOKS = 64

_MOST_HARMONICS_CONFIRMED = 100  # each is summed pair by pair
_OF_ALL_TIME = ("order_parameter", "peak_turn_rate", "closest_approach", "common_turn_rate")


def integrate(members: Columns, settings: Settings) -> Columns:
    """The members with their outcomes, one at a time.

    The work on each is limited. A member that needs more is unsettled, and has NaN for outcomes.
    """
    each = (_outcomes(select(members, i), settings) for i in range(size(members)))
    return members | concatenate(each)


def gave_up(solved: Columns) -> Flags:
    """The members of which `integrate` can say nothing."""
    states = (name.removeprefix("initial_") for name in solved if name.startswith("initial_"))
    final = next(solved[name] for state in states if (name := f"final_{state}") in solved)
    return (solved["status"] == Status.UNSETTLED) & np.isnan(final[:, 0])


def _outcomes(columns: Columns, settings: Settings) -> Columns:
    outcomes_of = _of_written_law if settings.is_written else _of_built_in_law
    with np.errstate(all="ignore"):
        outcomes = outcomes_of(columns, settings)
    outcomes["status"] = np.int8(outcomes["status"])
    return {name: np.asarray(value)[None] for name, value in outcomes.items()}


def _settling_time(solver: Solver, until: Term) -> float:
    """Solve until the condition is met; NaN if it never is."""
    margin, path = partial(solver.interpreter.true_values, until), solver.path
    if solver.lag:
        solver.advance(solver.duration)
        return window_for(solver, until, 0.0, path.time).time_from_which(margin, solver.lag)
    while True:
        start = path.time
        reach = start + _STEPS_BETWEEN_LOOKS * solver.longest_step
        solver.advance(min(reach, solver.duration), _STEPS_BETWEEN_LOOKS)
        time = window_for(solver, until, start, path.time).first_time(margin).item()
        if time < np.inf:
            return time
        if solver.has_diverged or path.time >= solver.duration:
            return np.nan


def _of_written_law(columns: Columns, settings: Settings) -> dict[str, Any]:
    """Without the axis of the member."""
    member = Member(columns, settings, settings.written_system(columns))
    try:
        return _solve_written(member)
    except TooCostlyError:
        return member.without_outcome(Status.UNSETTLED)


def _solve_written(member: Member) -> dict[str, Any]:
    duration, until, times = member.settings.duration, member.system.until, member.settings.times
    assert duration is not None
    solver, time = Solver(member, duration), np.nan
    if until is not None:
        time = _settling_time(solver, Term("min", until) if until.level else until)
    has_settled = not np.isnan(time)
    end = max([time, *given_times(solver)]) if has_settled and not solver.lag else duration
    solver.advance(min(end, duration))
    if solver.has_diverged and solver.path.time < end:
        outcomes = member.without_outcome(Status.DIVERGED)
    else:
        finals = solver.path.at(np.array([end])).reshape(member.start.shape)
        outcomes = {f"final_{name}": finals[place] for place, name in enumerate(member.states)}
        outcomes["status"] = Status.SETTLED if has_settled or until is None else Status.UNSETTLED
        outcomes |= measured(solver, end)
        if until is not None:
            outcomes["settling_time"] = time
    return outcomes | (solver.recorded(np.array(times)) if times else {})


def _of_built_in_law(columns: Columns, settings: Settings) -> dict[str, Any]:
    """Without the axis of the member."""
    agents, is_noisy = len(columns["initial_heading"]), bool(columns.get("noise", 0))
    if len(settings.weights(agents)) > _MOST_HARMONICS_CONFIRMED:
        return {"final_heading": np.full(agents, np.nan), "status": Status.UNSETTLED}
    member = Member(columns, settings, system_for(settings, columns, agents, is_noisy))
    try:
        found = _solve_built_in(member)
    except TooCostlyError:
        found = member.without_outcome(Status.UNSETTLED)
    for name in ("is_at_goal", "is_at_rest"):
        del found[name], found[f"{name}_margin"]
    del found["common_turn_rate"]
    return found | _order(columns["initial_heading"], found["final_heading"])


def _solve_built_in(member: Member) -> dict[str, Any]:
    settings, until = member.settings, member.system.until
    alone = {name: np.asarray(values)[None] for name, values in member.columns.items()}
    rate = step_rule.fastest_rate(alone, settings).item() or 1.0
    assert until is not None
    horizon = max([HORIZON / rate, *(settings.times or ())])
    solver = Solver(member, settings.duration or horizon, CONFIRMING_STRIDE / rate)
    time = _settling_time(solver, until)
    if settings.duration is None and np.isnan(time):
        raise TooCostlyError
    end = settings.duration or max([time, *given_times(solver)])
    solver.advance(end)
    found: dict[str, Any] = measured(solver, end) | _final(solver, end)
    if settings.duration is None:
        found |= _at_the_limit(solver, end, rate)
        # One of the two has just come to hold, and rounding may hide that the goal is met.
        found["is_at_goal"] |= not found["is_at_rest"]
        found["is_at_rest"] = True
    found["status"] = Status.UNSETTLED
    if found["is_at_goal"] and not np.isnan(time):
        found["status"] = Status.SETTLED
    elif found["is_at_rest"] and not solver.is_noisy:
        found["status"] = Status.STUCK
    found["settling_time"] = time if found["status"] == Status.SETTLED else np.nan
    return found | (solver.recorded(np.array(settings.times)) if settings.times else {})


def _states(solver: Solver, time: float) -> Floats:
    return solver.path.at(np.array([time])).reshape(solver.member.start.shape)


def _final(solver: Solver, time: float) -> dict[str, Any]:
    """With the headings in the turning frame."""
    heading, *places = _states(solver, time)
    found = {"final_heading": heading - solver.member.columns["omega"] * time}
    for axis, place in zip("xy", places, strict=False):
        found |= {f"final_{axis}": place, f"centroid_{axis}": place.mean()}
    return found


def _turn_rates(solver: Solver, time: float) -> Floats:
    turn_rate = solver.member.system.rates["heading"]
    return solver.interpreter.true_values(turn_rate, np.array([time]))[0]


def _at_the_limit(solver: Solver, end: float, rate: float) -> dict[str, Any]:
    """The outcomes that have a limit. A group that creeps is followed only so far."""
    member, latest = solver.member, min(20 * end + 200 / rate, solver.duration)
    time, omega = end, float(member.columns["omega"])
    while time < latest and np.ptp(_turn_rates(solver, time)) > SAME_TURN_RATE * rate:
        time = min(time + end / 8 + CONFIRMING_STRIDE / rate, latest)
        solver.advance(time)
    names = [name for name in _OF_ALL_TIME if name in member.system.measures]
    found: dict[str, Any] = measured(solver, time, names)
    turn_rate, further = float(found["common_turn_rate"]), _final(solver, time)
    found["final_heading"] = further["final_heading"] - (turn_rate - omega) * (time - end)
    if "centroid_x" in further and found["order_parameter"] < member.settings.tolerance:
        found |= {name: further[name] for name in ("centroid_x", "centroid_y")}
    if "closest_approach" in found:
        places = _flown_on(member, _states(solver, time), turn_rate, rate)
        found["closest_approach"] = min(found["closest_approach"], _closest_along(places))
    return found


def _flown_on(member: Member, states: Floats, turn_rate: float, rate: float) -> Complexes:
    """Each agent's places over one more circle, or far along a straight line."""
    heading, x, y = states
    velocity = member.columns.get("speeds", 1.0) * np.exp(1j * heading)
    if abs(turn_rate) < STRAIGHT * rate:
        ways = np.array([0, FARTHEST_FLIGHT / rate], complex)
    else:
        ways = (np.exp(1j * np.linspace(0, 2 * np.pi, 4096)) - 1) / (1j * turn_rate)
    return np.asarray((x + 1j * y)[:, None] + velocity[:, None] * ways)


def _closest_along(places: Complexes) -> float:
    """On the chords between them."""
    closest = np.inf
    for k in range(1, len(places)):
        apart = places[:k] - places[k]
        start, chord = apart[:, :-1], np.diff(apart)
        along = -(start * chord.conj()).real / np.maximum(np.abs(chord) ** 2, 1e-300)
        closest = min(closest, np.abs(start + np.clip(along, 0, 1) * chord).min())
    return float(closest)


def _order(initial: Floats, final: Floats) -> dict[str, Any]:
    """Agents that have kept their cyclic order go once round the circle, from each to the next."""
    turns = whole_turns(initial)
    ranked = (final - turns)[np.lexsort((final - turns, initial - turns))]
    way_round = ((np.roll(ranked, -1) - ranked + 1e-12) % (2 * np.pi)).sum()
    return {DIRECTION: ranked[0], "order_kept": way_round < 3 * np.pi}
