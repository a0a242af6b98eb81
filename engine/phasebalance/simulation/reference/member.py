"""One member's inputs: its start, its links, and the chance that befalls it."""

from typing import Any

import numpy as np

from phasebalance.language.system import System
from phasebalance.language.terms import OVER_NEIGHBOURS, Term
from phasebalance.model import noise
from phasebalance.model.columns import Columns, Flags, Floats, Status
from phasebalance.model.settings import Settings, graph_of
from phasebalance.simulation import step_rule
from phasebalance.simulation.reference.path import TooCostlyError
from phasebalance.simulation.written import chance

MOST_PAIRS = 2**24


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
        if chance.LOSS in self.columns:
            return np.asarray(self._given(chance.LOSS, message) >= self.loss)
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
            return chance.base_steps(members, self.settings)
        step, _ = step_rule.steps(members, self.settings)
        return round(self.settings.duration / step[0])

    def white_noise(self, step: int, length: float, halvings: int) -> Floats:
        """ΔW/Δt over each part of one base step, with the axes (part, place, agent)."""
        count = self.system.places("white_noise") * self.agents
        whole = noise.normals(self.key, step, count)
        if chance.WHITE_NOISE in self.columns:
            whole = self._given(chance.WHITE_NOISE, step)
        slopes = whole[None] / np.sqrt(length)
        for level in range(1, halvings + 1):
            parents = step * len(slopes) + np.arange(len(slopes))
            drawn = np.array([noise.normals(self.key, int(n), count, level) for n in parents])
            bridge = drawn * np.sqrt(len(slopes) / length)
            slopes = np.stack([slopes + bridge, slopes - bridge], axis=1).reshape(-1, count)
        return slopes.reshape(len(slopes), -1, self.agents)
