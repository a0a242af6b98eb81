"""Chooses each member's steps, and gives what became of it by the dataset's names.

A member is run with finer steps until two runs agree.
Under white noise they are halved along one Brownian path, until the rates change little in one.
A member's steps follow from its own runs alone, so its bits do not depend on the others.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import ceil, log
from threading import Event
from typing import NamedTuple

import numpy as np

from phasebalance.compiler.program import MOST_HALVINGS
from phasebalance.kernel.driver.block import (
    ENDED,
    HEUN,
    NOT_FINITE,
    RK4,
    SAME_INSTANT,
    TAYLOR,
    Method,
)
from phasebalance.kernel.driver.methods import LARGE_STATE
from phasebalance.language.law import System
from phasebalance.language.terms import AGENT
from phasebalance.model.columns import (
    Columns,
    Flags,
    Floats,
    Integers,
    Status,
    agent_count,
    over_agents,
    select,
    size,
)
from phasebalance.model.graph import Graph
from phasebalance.model.settings import Settings
from phasebalance.simulation.written.runner import (
    LOSS,
    WHITE_NOISE,
    Runner,
    Timing,
    base_steps,
    levels_of,
    require_reachable_end,
)
from phasebalance.tolerances import (
    CHANGE_AT_MANY_STEPS,
    DEFAULT_ACCURACY,
    FINEST_ACCURACY,
    FINEST_MEASURE,
    FIRST_NOISY_STEPS,
    FIRST_STEPS,
    LEAST_LOCAL_ERROR,
    LEAST_RATIO,
    MANY_NOISY_STEPS,
    MOST_RATIO,
    MOST_WILD_STEPS,
    PATH_ACCURACY,
    STEPS_AT_JUMPS,
    STEPS_TO_DIVERGE,
    TOLERABLE_CHANGE,
    TOLERABLE_ERROR,
    WANTED_CHANGE,
    WIDEST_TURN,
)

GAVE_UP = -1.0
"""The outcome of a member that no affordable step follows."""

_MOST_PARTS = 2.0 ** (MOST_HALVINGS - 6)  # which leaves room for finer runs

_TYPICAL_PARTS = 32


class Chosen(NamedTuple):
    outputs: Floats
    parts: Floats


def has_diverged(older: Mapping[str, Floats], newer: Mapping[str, Floats]) -> Flags:
    """An unstable step also ends in overflow, but after few steps, and sooner as they shrink."""
    both_failed = (older["clock outcome"] == NOT_FINITE) & (newer["clock outcome"] == NOT_FINITE)
    same_time = np.isclose(older["clock now"], newer["clock now"], rtol=0.05, atol=0)
    was_followed = newer["clock steps"] >= STEPS_TO_DIVERGE
    return both_failed & same_time & was_followed & (newer["clock wild_steps"] <= MOST_WILD_STEPS)


class Refinement:
    def __init__(self, runner: Runner, accuracy: float) -> None:
        self._runner, self._accuracy = runner, accuracy
        self._is_taylor = runner.method.kind == TAYLOR
        places = np.arange(runner.program.output_count)
        compared = ("final ", "measure ", "settling ")
        self._compared = np.hstack(
            [places[at] for name, at in runner.program.outputs.items() if name.startswith(compared)]
        )
        self._finals = self._compared[: runner.program.layout.states]

    def _parts_for_turns(self, which: Integers, run: Mapping[str, Floats]) -> Floats:
        turn = np.nan_to_num(run["fastest turn"]) * self._runner.first_step[which]
        return np.asarray(turn / WIDEST_TURN * (not self._is_taylor))

    def chosen(self) -> Chosen:
        runner, which = self._runner, np.arange(self._runner.count)
        parts = np.clip(np.ceil(self._parts_for_turns(which, runner.survey)), 1, 256)
        outputs = runner.run(which, parts)
        outcome, steps, local_error, unseen = (
            runner.named(outputs)[f"clock {name}"]
            for name in ("outcome", "steps", "local_error", "unseen")
        )
        error, hoped = np.full(len(which), np.inf), np.zeros(len(which))
        ratio = np.full(len(which), 2.0)
        if self._is_taylor:
            which = which[(outcome == ENDED) & bool(runner.program.watches)]
        else:  # but for those whose rates are undefined at the start
            which = which[(outcome != NOT_FINITE) | (steps > 0)]
        while len(which):
            finer = np.ceil(parts[which] * ratio[which])
            older, newer = outputs[which], runner.run(which, finer)
            run, ratio_taken = runner.named(newer), finer / parts[which]
            gap, unit = self._gap(which, older, newer)
            # Only a gap that fell as the fourth order would have it is trusted to go on so.
            is_of_order_four = gap <= 2 * hoped[which] * (1 - ratio_taken**-4)
            found = gap / np.where(is_of_order_four, ratio_taken**4 - 1, ratio_taken - 1)
            hoped[which] = np.where(np.isfinite(gap), gap / (ratio_taken**4 - 1), 0)
            is_kept = np.isin(run["clock outcome"], (ENDED, NOT_FINITE))
            kept = which[is_kept]
            outputs[kept], parts[kept], error[kept] = newer[is_kept], finer[is_kept], found[is_kept]
            wanted, is_done = self._next_ratio(which, run, finer, found, hoped[which], unit)
            is_done |= has_diverged(runner.named(older), run)
            is_done |= (
                runner.first_step[which] / finer < SAME_INSTANT * runner.timing.duration[which]
            )
            ratio[which] = np.minimum(wanted, runner.limit[which] / run["clock steps"])
            is_stopped = ~is_kept | (~is_done & (ratio[which] < LEAST_RATIO))
            is_followed = (outcome[which] == ENDED) & (local_error[which] <= self._accuracy * unit)
            is_followed &= (unseen[which] == 0) & (not self._is_taylor)
            outcome[which[is_stopped & ~is_followed & ~(error[which] <= TOLERABLE_ERROR)]] = GAVE_UP
            which = which[~is_done & ~is_stopped]
        return Chosen(outputs, parts)

    def _gap(self, which: Integers, older: Floats, newer: Floats) -> tuple[Floats, Floats]:
        """The largest difference between two runs, and the size that counts as 1."""
        starts = self._runner.inputs[which, : len(self._finals)]
        largest = over_agents(np.maximum, np.maximum(abs(starts), abs(newer[:, self._finals])))
        unit = np.where(largest > 0, np.minimum(largest, 1), 1)
        old, new = older[:, self._compared], newer[:, self._compared]
        gaps = abs(new - old) / np.maximum(unit[:, None], abs(new) / LARGE_STATE)
        gaps[(old == new) | (np.isnan(old) & np.isnan(new))] = 0
        gap = over_agents(np.maximum, gaps)
        outcomes = (self._runner.named(run)["clock outcome"] for run in (older, newer))
        have_ended = np.logical_and(*(outcome == ENDED for outcome in outcomes))
        return np.where(have_ended & ~np.isnan(gap), gap, np.inf), unit

    def _next_ratio(
        self,
        which: Integers,
        run: Mapping[str, Floats],
        parts: Floats,
        error: Floats,
        hoped: Floats,
        unit: Floats,
    ) -> tuple[Floats, Flags]:
        """How much finer the next run should be, and where none is needed."""
        accuracy, local_error = self._accuracy, run["clock local_error"] / unit
        is_resolved = (run["clock unseen"] == 0) & (parts >= self._parts_for_turns(which, run))
        is_done = (error <= accuracy) & (local_error <= 10 * accuracy) & is_resolved
        # Under chaos, or at a border, the ends differ however small each step's error is.
        needed = local_error * accuracy / np.clip(error, accuracy, 1)
        is_futile = parts >= 256 if self._is_taylor else needed <= LEAST_LOCAL_ERROR
        is_futile &= is_resolved & (run["clock steps"] >= STEPS_TO_DIVERGE)
        if self._runner.program.is_rough:
            is_long = run["clock steps"] >= STEPS_AT_JUMPS * (1e-6 / accuracy) ** 0.25
            is_futile = (is_futile & (local_error > 0)) | is_long & (
                local_error <= TOLERABLE_ERROR
            ) & (parts >= 4)
        excess = (
            np.where(np.isfinite(error), np.maximum(hoped, local_error / 10), np.inf) / accuracy
        )
        ratio = np.clip(1.15 * np.nan_to_num(excess, nan=np.inf) ** 0.25, LEAST_RATIO, MOST_RATIO)
        ratio = np.where(is_resolved, ratio, MOST_RATIO)
        return ratio, (is_done | is_futile) & (run["clock outcome"] == ENDED)


def chosen_under_noise(runner: Runner) -> Chosen:
    which, base_steps = np.arange(runner.count), runner.timing.duration / runner.timing.longest_step
    parts = 2 ** np.maximum(np.ceil(np.log2(FIRST_NOISY_STEPS / base_steps) - 1e-9), 0)
    outputs, older = runner.run(which, parts), None
    while True:
        newer = runner.named(outputs[which])
        change = np.sqrt(newer["clock rate_change"] / np.maximum(newer["clock rate_size"], 1e-300))
        change = np.where((newer["clock outcome"] == ENDED) & (change >= 0), change, np.inf)
        steps = np.maximum(newer["clock steps"], 1)
        wanted = np.minimum(change / WANTED_CHANGE, MANY_NOISY_STEPS / steps)
        wanted = np.maximum(wanted, change / CHANGE_AT_MANY_STEPS)
        is_done = wanted <= 1
        if older is not None:
            is_done |= has_diverged(runner.named(older), newer)
        room = np.minimum(runner.limit[which] / steps, _MOST_PARTS / parts[which])
        halvings = np.minimum(np.clip(np.ceil(np.log2(wanted)), 1, 3), np.floor(np.log2(room)))
        is_stopped = ~is_done & (halvings < 1)
        fails_at_once = (newer["clock outcome"] == NOT_FINITE) & (steps <= 2)
        is_lost = is_stopped & (change > TOLERABLE_CHANGE) & ~fails_at_once
        runner.named(outputs)["clock outcome"][which[is_lost]] = GAVE_UP
        goes_on = ~is_done & ~is_stopped
        which = which[goes_on]
        if not len(which):
            return Chosen(outputs, parts)
        parts[which] *= 2 ** halvings[goes_on]
        older, outputs[which] = outputs[which], runner.run(which, parts[which])


class Integration:
    """`refine` divides the steps that were chosen. A built-in law brings its own `timing`."""

    def __init__(
        self,
        members: Columns,
        system: System,
        settings: Settings,
        refine: int,
        cancel: Event,
        timing: Timing | None,
        graph: Graph | None,
    ) -> None:
        self._members, self._system, self._settings = members, system, settings
        self._graph = graph
        self._refine, self._cancel, self._given_timing = refine, cancel, timing
        self._method = _method(system, settings, refine)
        timing = timing or self._timing()
        self._runner = Runner(members, system, settings, graph, self._method, timing, cancel)
        self._everyone = np.arange(self._runner.count)
        self.end_time = np.full(self._runner.count, np.nan)  # which `outcomes` finds

    def _timing(self) -> Timing:
        settings, duration = self._settings, self._settings.duration
        assert duration is not None
        longest = settings.step or duration / FIRST_STEPS
        if self._method.kind == HEUN:
            longest = duration / base_steps(self._members, settings)
        elif self._method.kind == TAYLOR and not self._system.uses("exp", "tanh"):
            longest = duration  # those two can hide a pulse, of which a series gives no warning
        require_reachable_end(longest, settings)
        ones, may_stop = np.ones(size(self._members)), self._system.until is not None
        return Timing(duration * ones, longest * ones, settings.step is not None, may_stop)

    def history_bytes(self) -> int:
        """What the delays take on one thread, at a typical step."""
        return self._runner.history_bytes(1 if self._runner.timing.is_fixed else _TYPICAL_PARTS)

    def chance_shapes(self, noise_steps: int) -> dict[str, tuple[int, int]]:
        """Of the columns that could replace the members' keys, without the member's axis."""
        runner, system = self._runner, self._system
        agents, timing = runner.program.layout.agents, runner.timing
        periods = int((timing.duration / runner.survey["shortest period"]).max() + 1e-9) + 1
        if timing.is_fixed:
            noise_steps = round((timing.duration / timing.longest_step).max())
        shapes = {
            WHITE_NOISE: (noise_steps, agents * system.places("white_noise")),
            LOSS: (periods, len(runner.edge_list.senders)),
        }
        return {name: shapes.get(name, (periods, agents)) for name in levels_of(system)}

    @cached_property
    @np.errstate(all="ignore")
    def _chosen(self) -> Chosen:
        runner, kind = self._runner, self._method.kind
        factor = 2 ** (self._refine - 1).bit_length() if kind == HEUN else self._refine
        if runner.timing.is_fixed:
            runner.limit *= factor
            parts = np.full(runner.count, float(factor))
            return Chosen(runner.run(self._everyone, parts), parts)
        if kind == HEUN:
            outputs, parts = chosen_under_noise(runner)
        else:
            accuracy = self._settings.accuracy or DEFAULT_ACCURACY
            if kind == TAYLOR:
                accuracy = max(self._method.accuracy, FINEST_MEASURE)
            outputs, parts = Refinement(runner, accuracy).chosen()
        again = np.flatnonzero(runner.named(outputs)["clock outcome"] == ENDED)
        if factor > 1 and len(again) and (kind != TAYLOR or runner.program.watches):
            runner.limit *= factor
            parts[again] *= factor
            outputs[again] = runner.run(again, parts[again])
        return Chosen(outputs, parts)

    def step_times(self, member: int) -> Floats:
        """As many times as a member takes steps, evenly spread over its run."""
        ended = self._runner.named(self._chosen.outputs)
        return np.linspace(0, ended["clock now"][member], int(ended["clock steps"][member]) + 2)

    def paths(self, times: Floats) -> Columns:
        return self._runner.paths(self._chosen.parts, times)

    def outcomes(self, times: Floats) -> Columns:
        outputs = self._chosen.outputs
        named = self._runner.named(outputs)
        outcome = named["clock outcome"].copy()
        for state in self._system.rates:  # a series misses a rate that is NaN and constant
            if not (is_finite := np.isfinite(named[f"final {state}"])).all():
                outcome[~is_finite.all(axis=1) & (outcome == ENDED)] = NOT_FINITE
        if (outcome != ENDED).any():
            named = self._runner.named(np.where((outcome == ENDED)[:, None], outputs, np.nan))
        self.end_time = named["clock now"]
        found = named_outcomes(named, outcome, self._system)
        for state, path in self.paths(times).items() if len(times) else ():
            path[(outcome != ENDED) & (outcome != NOT_FINITE)] = np.nan
            found[state] = path
        lost = np.flatnonzero(outcome != ENDED)
        if self._method.kind == TAYLOR and len(lost) and not self._given_timing:
            by_rk4 = replace(self._settings, method="rk4", accuracy=None)
            some = select(self._members, lost)  # a series also fails at a root of zero
            again = Integration(
                some, self._system, by_rk4, self._refine, self._cancel, None, self._graph
            )
            for name, values in again.outcomes(times).items():
                found[name][lost] = values
        return found


def _method(system: System, settings: Settings, refine: int) -> Method:
    if settings.method != "taylor":
        return Method(HEUN if system.uses("white_noise") else RK4, 0, 0.0, 0)
    return taylor_method(max((settings.accuracy or PATH_ACCURACY) / refine**8, FINEST_ACCURACY))


def taylor_method(accuracy: float) -> Method:
    return Method(TAYLOR, max(ceil(-log(accuracy) / 2), 4), accuracy, 0)


def named_outcomes(outputs: Mapping[str, Floats], outcome: Floats, system: System) -> Columns:
    found: Columns = {f"final_{state}": outputs[f"final {state}"] for state in system.rates}
    agents, has_settled = agent_count(found), outcome == ENDED
    if system.until is not None:
        has_settled &= np.isfinite(outputs["settling time"])
        found["settling_time"] = np.where(has_settled, outputs["settling time"], np.nan)
    for name, term in system.measures.items():
        found[name] = outputs[f"measure {name}"]
        if term.level == AGENT and found[name].ndim == 1:  # it turned out alike for all of them
            found[name] = np.repeat(found[name][:, None], agents, axis=1)
        if term.is_condition:
            found[name], found[f"{name}_margin"] = found[name] > 0, found[name]
    status = np.where(outcome == NOT_FINITE, Status.DIVERGED, Status.UNSETTLED)
    found["status"] = np.where(has_settled, Status.SETTLED, status).astype(np.int8)
    return {name: np.array(values, order="C") for name, values in found.items()}
