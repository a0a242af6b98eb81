"""One member: its start, its links, the chance that befalls it, and its path so far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phasebalance.language.law import System
from phasebalance.language.terms import OVER_NEIGHBOURS, Term
from phasebalance.model import noise
from phasebalance.model.columns import Columns, Flags, Floats, Status
from phasebalance.model.settings import Settings, graph_of
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.written.runner import LOSS, WHITE_NOISE, base_steps

DEGREE = 7  # that of DOP853's own polynomials
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_MOST_NUMBERS = 2**26

MOST_PAIRS = 2**24


class TooCostlyError(Exception):
    """The member would take more time or memory than a confirmation is worth."""


class Path:
    """A step is first proposed and then accepted, so that a short delay can read from within it."""

    def __init__(self, start: Floats, degree: int) -> None:
        self.start = self.state = self.proposed_state = start
        self.time, self.steps, self._known = 0.0, 0, 0
        self._knots = np.zeros(3)
        self._powers = np.arange(degree + 1)
        self._polynomials = np.zeros((2, degree + 1, len(start)))

    @property
    def knots(self) -> Floats:
        """The times at which the accepted steps start and end."""
        return self._knots[: self.steps + 1]

    def at(self, times: Floats) -> Floats:
        """The states, with time as the first axis. Before time 0 they are the initial ones."""
        if not self._known:
            return np.tile(self.start, (len(times), 1))
        times = np.maximum(times, 0.0)
        step = self._knots[1 : self._known].searchsorted(times, "right")
        early, late = self._knots[step], self._knots[step + 1]
        within = 2 * (times - early) / (late - early) - 1
        states = (within[:, None, None] ** self._powers @ self._polynomials[step])[:, 0]
        states[times == 0] = self.start
        return states

    def propose_line(self, end: float, state: Floats) -> None:
        polynomial = self._next_polynomial(end, state)
        polynomial[0], polynomial[1] = self.state / 2 + state / 2, state / 2 - self.state / 2
        polynomial[2:] = 0

    def propose_curve(self, end: float, state: Floats, curve: Callable[[Floats], Floats]) -> None:
        polynomial = self._next_polynomial(end, state)
        changes = curve(self.time + (end - self.time) * (_NODES + 1) / 2).T - self.state
        polynomial[:] = _FIT @ changes
        polynomial[0] += self.state

    def _next_polynomial(self, end: float, state: Floats) -> Floats:
        if self.steps == len(self._polynomials):
            if 2 * self._polynomials.size > _MOST_NUMBERS:
                raise TooCostlyError
            self._polynomials = np.concatenate([self._polynomials] * 2)
            self._knots = np.concatenate([self._knots] * 2)
        self._known = self.steps + 1
        self._knots[self._known], self.proposed_state = end, state
        return self._polynomials[self.steps]

    def accept(self) -> None:
        self.steps += 1
        self.time, self.state = float(self._knots[self.steps]), self.proposed_state

    def withdraw(self) -> None:
        self._known = self.steps


def all_pairs(agents: int) -> Flags:
    if agents**2 > MOST_PAIRS:
        raise TooCostlyError
    return ~np.eye(agents, dtype=bool)


def as_outcomes(name: str, measure: Term, values: Floats) -> dict[str, Any]:
    """A condition comes with its margin."""
    value = values if measure.level else values[0]
    return {name: value > 0, f"{name}_margin": value} if measure.is_condition else {name: value}


class Member:
    """Its columns have no axis for the member."""

    def __init__(self, columns: Columns, settings: Settings, system: System) -> None:
        self.columns, self.settings, self.system = columns, settings, system
        self.states = tuple(system.rates)
        self.start = np.array([columns[f"initial_{state}"] for state in self.states], float)
        self.agents = self.start.shape[1]
        self.delay = float(columns.get("link_delay", 0))
        self.period = float(columns.get("link_period", 0))
        self.loss = float(columns.get("link_loss", 0))
        self.radius = float(columns.get("link_radius", np.inf))
        self.key = int(columns.get("noise_key", 0))

    def link_up(self) -> None:
        """List the edges, of which there may be too many."""
        if graph := graph_of(self.columns, self.settings):
            self.listeners, self.senders = graph.listeners, graph.senders
            self.weights = graph.weights
        else:
            hears = self.system.uses(*OVER_NEIGHBOURS)
            self.listeners, self.senders = np.nonzero(all_pairs(self.agents if hears else 1))
            self.weights = np.ones(len(self.senders))

    def without_outcome(self, status: Status) -> dict[str, Any]:
        """The outcomes that any law has, for a member that has none."""
        blank = np.full(self.agents, np.nan)
        outcomes: dict[str, Any] = {f"final_{state}": blank for state in self.states}
        if self.system.until is not None:
            outcomes["settling_time"] = np.nan
        for name, term in self.system.measures.items():
            outcomes |= as_outcomes(name, term, blank)
        if times := self.settings.times:
            outcomes |= dict.fromkeys(self.states, np.tile(blank, (len(times), 1)))
        return outcomes | {"status": status}

    def arrivals(self, message: int) -> Flags:
        """The links on which a message is not lost."""
        if not self.loss:
            return np.ones(len(self.senders), bool)
        if LOSS in self.columns:
            return np.asarray(self._given(LOSS, message) >= self.loss)
        links = self.listeners * self.agents + self.senders
        return noise.uniforms(self.key, message, links) >= self.loss

    def held_noise(self, place: int, period: int) -> Floats:
        if (name := f"chance_held_noise_{place}") in self.columns:
            return self._given(name, period)
        return noise.normals(self.key, period, self.agents, noise.HELD_NOISE_LEVEL + place)

    def _given(self, name: str, draw: int) -> Floats:
        """Draws that come with the member. The last serves any later time."""
        return np.asarray(self.columns[name][min(draw, len(self.columns[name]) - 1)], float)

    def base_steps(self) -> int:
        """The number of steps on which the white noise is drawn, and so part of what it is."""
        members = {name: np.asarray(values)[None] for name, values in self.columns.items()}
        assert self.settings.duration
        if self.settings.is_written:
            return base_steps(members, self.settings)
        step, _ = step_rule.steps(members, self.settings)
        return round(self.settings.duration / step[0])

    def white_noise(self, step: int, length: float, halvings: int) -> Floats:
        """ΔW/Δt over each part of one base step, with the axes (part, place, agent)."""
        count = self.system.places("white_noise") * self.agents
        whole = noise.normals(self.key, step, count)
        if WHITE_NOISE in self.columns:
            whole = self._given(WHITE_NOISE, step)
        slopes = whole[None] / np.sqrt(length)
        for level in range(1, halvings + 1):
            parents = step * len(slopes) + np.arange(len(slopes))
            drawn = np.array([noise.normals(self.key, int(n), count, level) for n in parents])
            bridge = drawn * np.sqrt(len(slopes) / length)
            slopes = np.stack([slopes + bridge, slopes - bridge], axis=1).reshape(-1, count)
        return slopes.reshape(len(slopes), -1, self.agents)
