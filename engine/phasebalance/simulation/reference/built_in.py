"""What becomes of a member of a built-in law, whose terms are those of `model.law_text`.

Without a duration some outcomes speak of all time. For those the group is followed on, far beyond
its tolerance, so that nothing that the tolerance leaves is taken for a motion.
"""

from typing import Any

import numpy as np

from phasebalance.model.built_in import strongest_pull
from phasebalance.model.columns import Columns, Complexes, Floats, Status, whole_turns
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings, is_classic
from phasebalance.simulation.reference.measures import given_times, measured
from phasebalance.simulation.reference.member import Member
from phasebalance.simulation.reference.path import TooCostlyError
from phasebalance.simulation.reference.solver import Solver
from phasebalance.simulation.reference.written import settling_time

# Times are in units of the inverse of the law's fastest rate, and turn rates in units of that rate.
_HORIZON, _FARTHEST_FLIGHT = 1e6, 1e6
_LONGEST_STEP = 5  # near its goal, the test of the error alone would step to the edge of stability
_AT_REST, _STRAIGHT = 1e-12, 1e-9
_MOST_HARMONICS = 100  # each is summed pair by pair
_OF_ALL_TIME = ("order_parameter", "peak_turn_rate", "closest_approach", "common_turn_rate")


def outcomes_of(columns: Columns, settings: Settings) -> dict[str, Any]:
    """Without the axis of the member."""
    agents, is_noisy = len(columns["gain"]), bool(columns.get("noise", 0))
    if len(settings.weights(agents)) > _MOST_HARMONICS:
        return {"final_heading": np.full(agents, np.nan), "status": Status.UNSETTLED}
    member = Member(columns, settings, system_for(settings, columns, agents, is_noisy))
    try:
        found = _solved(member)
    except TooCostlyError:
        found = member.without_outcome(Status.UNSETTLED)
    for name in ("is_at_goal", "is_at_rest"):
        del found[name], found[f"{name}_margin"]
    del found["common_turn_rate"]
    return found | _order(columns["initial_heading"], found["final_heading"])


def _fastest_rate(member: Member) -> float:
    """At which the law can bring headings together."""
    members = {name: np.asarray(values)[None] for name, values in member.columns.items()}
    weights = np.abs(member.settings.weights(member.agents))
    pull = np.abs(members["gain"]).mean()
    if not is_classic(members, member.settings):
        pull = 2 * strongest_pull(members, member.settings).item()
    return float(pull * (weights @ np.arange(1, len(weights) + 1))) or 1.0


def _solved(member: Member) -> dict[str, Any]:
    settings, until, rate = member.settings, member.system.until, _fastest_rate(member)
    assert until is not None
    horizon = max([_HORIZON / rate, *(settings.times or ())])
    solver = Solver(member, settings.duration or horizon, _LONGEST_STEP / rate)
    time = settling_time(solver, until)
    if settings.duration is None and np.isnan(time):
        raise TooCostlyError
    end = settings.duration or max([time, *given_times(solver)])
    solver.advance(end)
    found: dict[str, Any] = measured(solver, end) | _final(solver, end)
    if settings.duration is None:
        found |= _at_the_limit(solver, end, rate)
        # One of the two has just come to hold, and rounding may show it on either side.
        found["is_at_goal"] |= found["is_at_goal_margin"] > found["is_at_rest_margin"]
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
    return solver.evaluator.true_values(solver.member.system.rates["heading"], np.array([time]))[0]


def _at_the_limit(solver: Solver, end: float, rate: float) -> dict[str, Any]:
    """The outcomes that have a limit. A group that creeps is followed only so far."""
    member, latest = solver.member, min(20 * end + 200 / rate, solver.duration)
    time, omega = end, float(member.columns["omega"])
    while time < latest and np.ptp(_turn_rates(solver, time)) > _AT_REST * rate:
        time = min(time + end / 8 + _LONGEST_STEP / rate, latest)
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
    if abs(turn_rate) < _STRAIGHT * rate:
        ways = np.array([0, _FARTHEST_FLIGHT / rate], complex)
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
    return {"reference_direction": ranked[0], "order_kept": way_round < 3 * np.pi}
