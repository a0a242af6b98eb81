"""What becomes of members, by the confirming integrator.

Without a duration some outcomes of a built-in law speak of all time. For those the group is
followed far beyond its tolerance, so that nothing that the tolerance leaves is taken for a motion.

Measures over time come from a path that is all known: sample it densely, and then look closer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phasebalance.language.terms import OVER_TIME, Term, in_order
from phasebalance.model.built_in import DIRECTION
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Flags,
    Floats,
    Integers,
    Status,
    concatenate,
    select,
    size,
    whole_turns,
)
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.reference.member import Member, TooCostlyError, as_outcomes
from phasebalance.simulation.reference.solver import Solver
from phasebalance.tolerances import (
    CONFIRMING_STRIDE,
    FARTHEST_FLIGHT,
    HORIZON,
    SAME_TURN_RATE,
    STRAIGHT,
    TIME_NUDGE,
)

_STEPS_BETWEEN_LOOKS = 64

_MOST_HARMONICS_CONFIRMED = 100  # each is summed pair by pair
_OF_ALL_TIME = ("order_parameter", "peak_turn_rate", "closest_approach", "common_turn_rate")

Signal = Callable[[Floats], Floats]
"""From times to values, with a row for each time, and a column for the group or for each agent."""

_SAMPLES = 1024  # at least, in a window
_SAMPLES_IN_A_STEP = 6
_CLOSER, _LOOKS = np.linspace(0, 1, 33), 8  # points in each closer look, and how many looks
_MOST_PEAKS, _MOST_CELLS = 256, 2**14
_BOOLE, _FOURTH_DIFFERENCE = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 180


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


class Window:
    """A span of time, with samples in every step and on both sides of each step's end."""

    def __init__(self, solver: Solver, start: float, end: float, samples: int = _SAMPLES) -> None:
        self.start, self.end = start, end
        knots = solver.path.knots
        inner = knots[(knots > start * (1 + 4 * TIME_NUDGE)) & (knots < end * (1 - 4 * TIME_NUDGE))]
        early = np.append(start, inner) * (1 + TIME_NUDGE)
        late = np.maximum(np.append(inner, end) * (1 - TIME_NUDGE), early)
        parts = np.ceil(samples * (late - early) / (end - start or 1.0)).astype(int)
        parts = np.maximum(parts, 1 if solver.is_noisy else _SAMPLES_IN_A_STEP)
        step = np.repeat(np.arange(len(parts)), parts + 1)
        part = np.arange(len(step)) - (np.cumsum(parts + 1) - parts - 1)[step]
        self.times = early[step] + (late - early)[step] * part / parts[step]

    def add_passes(self, positions: list[Signal]) -> None:
        """Sample where each pair passes too, for a nearer pair can hide a quick pass."""
        places = np.array(np.broadcast_arrays(*(signal(self.times) for signal in positions)))
        passes = [self.times]
        for k in range(1, places.shape[2]):
            apart = places[..., :k] - places[..., [k]]
            chords = np.diff(apart, axis=1)
            along = -(apart[:, :-1] * chords).sum(axis=0) / (chords**2).sum(axis=0)
            cell, other = np.nonzero((along > 0) & (along < 1))
            passes.append(self.times[cell] + along[cell, other] * np.diff(self.times)[cell])
        self.times = np.sort(np.concatenate(passes))

    def _peaks(
        self, signal: Signal, values: Floats, level: Floats | float
    ) -> tuple[Floats, Floats, Integers]:
        """The times, heights and columns of the peaks between samples that may reach a level."""
        padded = np.pad(values, ((2, 2), (0, 0)), mode="edge")
        around = np.array([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
        reach = 2 * values - around.min(axis=0)
        row, column = np.nonzero((values >= around.max(axis=0)) & (reach >= level))
        likeliest = np.argsort(-(reach - level)[row, column])[: _MOST_PEAKS + 4 * values.shape[1]]
        row, column, peak = row[likeliest], column[likeliest], np.arange(len(likeliest))
        if not len(peak):
            return np.zeros(0), np.zeros(0), column
        low = self.times[np.maximum(row - 2, 0)]
        high = self.times[np.minimum(row + 2, len(values) - 1)]
        for _ in range(_LOOKS):
            times, heights = _closer(signal, low, high, column)
            best = heights.argmax(axis=1)
            low = times[peak, np.maximum(best - 1, 0)]
            high = times[peak, np.minimum(best + 1, len(_CLOSER) - 1)]
        return times[peak, best], heights[peak, best], column

    def highest(self, signal: Signal) -> Floats:
        values = signal(self.times)
        highest = values.max(axis=0)
        _, heights, columns = self._peaks(signal, values, np.nextafter(highest, np.inf))
        np.maximum.at(highest, columns, heights)
        return highest

    def lowest(self, signal: Signal) -> Floats:
        return -self.highest(lambda times: -signal(times))

    def integral(self, signal: Signal) -> Floats:
        """By Boole's rule. Cells with a corner or a jump in them are halved."""
        low, high, total = self.times[:-1], self.times[1:], np.zeros(1)
        is_wide = high - low > 4 * TIME_NUDGE * high
        if not is_wide.any():
            return 0 * signal(self.times)[0]
        low, high, allowed = low[is_wide], high[is_wide], None
        for halvings_left in range(32, -1, -1):
            values = signal(np.linspace(low, high, 5).ravel()).reshape(5, len(low), -1)
            areas = np.tensordot(_BOOLE, values, 1) * (high - low)[:, None]
            errors = np.tensordot(_FOURTH_DIFFERENCE, values, 1) * (high - low)[:, None]
            allowed = 1e-13 * np.abs(areas).sum(axis=0) if allowed is None else allowed
            is_rough = (np.abs(errors) > allowed).any(axis=1)
            if not halvings_left or not 0 < is_rough.sum() <= _MOST_CELLS:
                break
            total = total + areas[~is_rough].sum(axis=0)
            low, high = low[is_rough], high[is_rough]
            low, high = np.append(low, (low + high) / 2), np.append((low + high) / 2, high)
        return total + areas.sum(axis=0)

    def average(self, signal: Signal) -> Floats:
        if self.end - self.start <= 1e-9 * self.end:
            return signal(self.times)[0]
        return self.integral(signal) / (self.end - self.start)

    def first_time(self, margin: Signal) -> Floats:
        return self._first_met(margin, 1, self.start, np.inf)

    def last_time(self, margin: Signal) -> Floats:
        return self._first_met(margin, -1, self.end, self.start)

    def time_from_which(self, margin: Signal, least_stay: float) -> float:
        """When a condition began to hold for good; NaN if it has not held for long enough."""
        time = self.last_time(lambda times: np.nan_to_num(-margin(times), nan=1.0)).item()
        return time if self.end - time >= least_stay else np.nan

    def _first_met(self, margin: Signal, order: int, at_once: float, never: float) -> Floats:
        """Going forward or backward in time. A condition may hold only between two samples."""
        times, values = self.times, margin(self.times)
        peaks, heights, _ = self._peaks(margin, np.where(values > 0, np.nan, values), 0.0)
        if (heights > 0).any():
            times = np.sort(np.append(times, peaks[heights > 0]))
            values = margin(times)
        times, holds = times[::order], values[::order] > 0
        found, first = np.where(holds[0], at_once, never), holds.argmax(axis=0)
        (column,) = np.nonzero(first)
        low, high, each = times[first[column] - 1], times[first[column]], np.arange(len(column))
        for _ in range(_LOOKS if len(column) else 0):
            times, values = _closer(margin, low, high, column)
            values[:, 0], values[:, -1] = -1, 1
            first = (values > 0).argmax(axis=1)
            low, high = times[each, first - 1], times[each, first]
        found[column] = high
        return found

    always, eventually = lowest, highest


def _closer(signal: Signal, low: Floats, high: Floats, column: Integers) -> tuple[Floats, Floats]:
    """Times across each of some spans, and the values there in that span's own column."""
    times = low[:, None] + (high - low)[:, None] * _CLOSER
    values = signal(times.ravel()).reshape(*times.shape, -1)
    return times, values[np.arange(len(column)), :, column]


def window_for(solver: Solver, term: Term, start: float, end: float) -> Window:
    """With the samples that a term needs."""
    window = Window(solver, start, end)
    for part in in_order([term]):
        if part.op == "nearest" and not solver.is_noisy:
            window.add_passes([partial(solver.interpreter.true_values, axis) for axis in part.args])
    return window


def given_times(solver: Solver) -> list[float]:
    """The starts and the ends of all windows that were given."""
    measures = [term for term in solver.member.system.terms if term.op in OVER_TIME]
    return [solver.interpreter.constant(end).item() for term in measures for end in term.args[1:]]


def measured(solver: Solver, end: float, names: list[str] | None = None) -> dict[str, Floats]:
    """The system's measures, or those that are named, for a run that ends at a time."""
    interpreter, known = solver.interpreter, solver.member.system.measures
    measures = {name: known[name] for name in names or known}
    for term in (term for term in in_order(measures.values()) if term.op in OVER_TIME):
        subject, *given = term.args
        signal = partial(interpreter.true_values, subject)
        if term.op == "final":
            interpreter.constants[term] = signal(np.array([end * (1 + TIME_NUDGE)]))
            continue
        ends = [interpreter.constant(time).item() for time in given] + [0.0, end][len(given) :]
        window = window_for(solver, subject, *ends)
        interpreter.constants[term] = getattr(window, term.op)(signal)[None]
    outcomes: dict[str, Floats] = {}
    for name, term in measures.items():
        outcomes |= as_outcomes(name, term, interpreter.constant(term))
    interpreter.forget_measures(measures.values())
    return outcomes
