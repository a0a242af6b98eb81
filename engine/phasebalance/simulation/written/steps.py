"""Chooses each member's steps, by running it with finer ones until two runs agree.

Under white noise they are halved along one Brownian path, until the rates change little in one.
A member's steps follow from its own runs alone, so its bits do not depend on the others.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phasebalance.compiler.program import MOST_HALVINGS
from phasebalance.kernel.driver.block import (
    ENDED,
    NOT_FINITE,
    SAME_INSTANT,
    TAYLOR,
)
from phasebalance.kernel.driver.methods import LARGE_STATE
from phasebalance.model.columns import (
    Flags,
    Floats,
    Integers,
    over_agents,
)
from phasebalance.simulation.written.runner import (
    Runner,
)
from phasebalance.tolerances import (
    CHANGE_AT_MANY_STEPS,
    FIRST_NOISY_STEPS,
    LEAST_LOCAL_ERROR,
    LEAST_RATIO,
    MANY_NOISY_STEPS,
    MOST_RATIO,
    MOST_WILD_STEPS,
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


class ChosenSteps(NamedTuple):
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

    def choose_steps(self) -> ChosenSteps:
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
        return ChosenSteps(outputs, parts)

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


def choose_steps_under_noise(runner: Runner) -> ChosenSteps:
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
            return ChosenSteps(outputs, parts)
        parts[which] *= 2 ** halvings[goes_on]
        older, outputs[which] = outputs[which], runner.run(which, parts[which])
