"""Members of a built-in law on generated code: all but the paper's own law."""

from dataclasses import replace
from threading import Event

import numpy as np

from phasebalance.kernel.driver.block import ENDED, HEUN, OUT_OF_STEPS, RK4, Method
from phasebalance.kernel.tuned.order import compare_order
from phasebalance.language.law import System
from phasebalance.model.built_in import strongest_pull
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Floats,
    Status,
    agent_count,
    size,
    whole_turns,
)
from phasebalance.model.law_text import is_in_turning_frame, system_for
from phasebalance.model.settings import Settings, graph_of
from phasebalance.simulation.written.outcomes import named_outcomes, taylor_method
from phasebalance.simulation.written.runner import Runner, Timing
from phasebalance.tolerances import LEFT_OVER_TURN, SLOWEST_PARTING

_READINGS = 2  # of each Taylor step, for the settling time and the peak turn rate


def is_noisy(members: Columns) -> bool:
    return "noise" in members and bool(members["noise"].any())


class GeneralRun:
    """One run with given steps, which reads as the tuned kernel's `Integrator` does.

    `step_limit` counts the longest steps. Under noise each is divided into `halves`, along one
    Brownian path. An `accuracy` asks for the Taylor method.
    """

    def __init__(
        self,
        members: Columns,
        settings: Settings,
        timing: Timing,
        step_limit: Floats,
        accuracy: float | None,
        halves: int,
        cancel: Event,
    ) -> None:
        self._members, self._settings, self.unit = members, settings, timing.longest_step
        noisy = is_noisy(members)
        if accuracy is not None:
            settings = replace(settings, method="taylor")
        self._system = system_for(settings, members, agent_count(members), noisy, at_steps=True)
        method = Method(HEUN if noisy else RK4, 0, 0.0, 0)
        self._origins: Columns = {}
        if accuracy is not None:
            method, halves = taylor_method(accuracy), _READINGS
            # The error that it allows grows with the states' size, so they start from near 0.
            self._origins = {state: members[f"initial_{state}"] for state in self._system.rates}
            self._origins["heading"] = whole_turns(members["initial_heading"])
        near_zero = members | {
            f"initial_{state}": members[f"initial_{state}"] - origin
            for state, origin in self._origins.items()
        }
        graph = graph_of(members, settings)
        self._runner = Runner(near_zero, self._system, settings, graph, method, timing, cancel)
        self._runner.limit = step_limit * halves
        self._parts = np.full(size(members), float(halves))

    def run(self) -> None:
        everyone = np.arange(self._runner.count)
        self._ended = self._runner.named(self._runner.run(everyone, self._parts))
        for state, origin in self._origins.items():
            self._ended[f"final {state}"][:] += origin

    def outcomes(self) -> Columns:
        is_cut_short = self._ended["clock outcome"] == OUT_OF_STEPS
        outcome = np.where(is_cut_short, ENDED, self._ended["clock outcome"])
        found = named_outcomes(self._ended, outcome, self._system)
        if "mean_order_parameter" in found:
            found["mean_order_parameter"][is_cut_short] = np.nan
        members, end_time = self._members, self.stopping_time()
        return built_in_outcomes(found, members, self._settings, self._system, end_time)

    def paths(self, times: Floats) -> Columns:
        paths = self._runner.paths(self._parts, times)
        for state, origin in self._origins.items():
            paths[state] += origin[:, None]
        if is_in_turning_frame(self._system):
            paths["heading"] += np.outer(self._members["omega"], times)[..., None]
        return paths

    def lasting_heading(self) -> Floats:
        """The headings, less what depends on the moment at which the member was stopped."""
        omega = self._members["omega"]
        rate = omega if self._settings.duration else self._ended["measure common_turn_rate"]
        if is_in_turning_frame(self._system):
            rate = rate - omega
        return self._ended["final heading"] - (rate * self.stopping_time())[:, None]

    def stopping_time(self) -> Floats:
        return self._ended["clock now"]

    def settling_time(self) -> Floats:
        """Or when it came to rest."""
        return self._ended["settling time"]

    def border_distance(self) -> Floats:
        """No border of these laws is known."""
        return np.full(size(self._members), np.inf)


def built_in_outcomes(
    found: Columns, members: Columns, settings: Settings, system: System, end_time: Floats
) -> Columns:
    """Turn what the law's text gives into the variables of a built-in law."""
    at_goal, at_rest = found.pop("is_at_goal"), found.pop("is_at_rest")
    del found["is_at_goal_margin"], found["is_at_rest_margin"]
    if settings.duration is None:  # one of the two has just come to hold, but for rounding
        at_goal, at_rest = at_goal | ~at_rest, found["status"] == Status.SETTLED
    has_settled = at_goal & (found["status"] == Status.SETTLED)
    rests = at_rest & (not is_noisy(members))
    status = np.select([has_settled, rests], [Status.SETTLED, Status.STUCK], Status.UNSETTLED)
    found["status"] = status.astype(np.int8)
    found["settling_time"][~has_settled] = np.nan
    turn_rate = found.pop("common_turn_rate")
    if "initial_x" in members:
        found |= {f"centroid_{axis}": found[f"final_{axis}"].mean(axis=1) for axis in "xy"}
    if "closest_approach" in found and settings.duration is None:
        place = found["final_x"] + 1j * found["final_y"]
        velocity = np.asarray(members.get("speeds", 1.0) * np.exp(1j * found["final_heading"]))
        turn_rate = _lasting_turn_rate(members, settings, turn_rate)
        later = np.where(
            has_settled | rests, _closest_from_now_on(place, velocity, turn_rate), np.inf
        )
        found["closest_approach"] = np.minimum(found["closest_approach"], later)
    if not is_in_turning_frame(system):
        found["final_heading"] -= (members["omega"] * end_time)[:, None]
    order = compare_order(members["initial_heading"], found["final_heading"])
    return found | {"reference_direction": order.reference_direction, "order_kept": order.kept}


def _lasting_turn_rate(members: Columns, settings: Settings, turn_rate: Floats) -> Floats:
    """What the tolerance leaves of the steering is an error. Followed for ever, it is a circle."""
    left_over = LEFT_OVER_TURN * settings.tolerance * strongest_pull(members, settings)
    turn_rate = np.where(np.abs(turn_rate) <= left_over, 0.0, turn_rate)
    return np.where(np.abs(turn_rate - members["omega"]) <= left_over, members["omega"], turn_rate)


def _closest_from_now_on(place: Complexes, velocity: Complexes, turn_rate: Floats) -> Floats:
    """Once all turn at one rate, each agent moves on a line or a circle as seen from another."""
    turn_rate = turn_rate[:, None]
    closest = np.full(len(place), np.inf)
    for k in range(1, place.shape[1]):
        apart, parting = place[:, :k] - place[:, [k]], velocity[:, :k] - velocity[:, [k]]
        distance, speed = np.abs(apart), np.abs(parting)
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead = apart * parting.conj() / speed
            on_line = np.where(ahead.real < 0, np.abs(ahead.imag), distance)
            radius = speed / np.abs(turn_rate)
            on_circle = np.abs(np.abs(apart + 1j * parting / turn_rate) - radius)
        least = np.where(radius < 1e6 * distance, on_circle, on_line)
        in_formation = speed <= SLOWEST_PARTING * np.abs(velocity[:, [k]])
        closest = np.minimum(closest, np.where(in_formation, distance, least).min(axis=1))
    return closest
