"""Measures over time, from a path that is all known: sample it densely, and then look closer."""

from collections.abc import Callable
from functools import partial

import numpy as np

from phasebalance.language.terms import OVER_TIME, Term, in_order
from phasebalance.model.columns import (
    Floats,
    Integers,
)
from phasebalance.simulation.reference.member import as_outcomes
from phasebalance.simulation.reference.solver import Solver
from phasebalance.tolerances import (
    TIME_NUDGE,
)

Signal = Callable[[Floats], Floats]
"""From times to values, with a row for each time, and a column for the group or for each agent."""
_SAMPLES = 1024  # at least, in a window
_SAMPLES_IN_A_STEP = 6
_CLOSER, _LOOKS = np.linspace(0, 1, 33), 8  # points in each closer look, and how many looks
_MOST_PEAKS, _MOST_CELLS = 256, 2**14
_BOOLE, _FOURTH_DIFFERENCE = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 180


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
