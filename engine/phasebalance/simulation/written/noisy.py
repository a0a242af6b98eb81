"""Chooses each member's steps under white noise, by halving them along one Brownian path."""

import numpy as np

from phasebalance.compiler.program import MOST_HALVINGS
from phasebalance.kernel.driver.block import ENDED, NOT_FINITE
from phasebalance.simulation.written.runner import Runner
from phasebalance.simulation.written.steps import GAVE_UP, Chosen, has_diverged

_FIRST_STEPS, _MANY_STEPS = 2**8, 2**14
_MOST_PARTS = 2.0 ** (MOST_HALVINGS - 6)  # which leaves room for finer runs
# How much the rates may change within a step, as a share of their size.
_WANTED_CHANGE, _CHANGE_AT_MANY_STEPS, _TOLERABLE_CHANGE = 0.03, 0.1, 0.3


def chosen(runner: Runner) -> Chosen:
    which, base_steps = np.arange(runner.count), runner.timing.duration / runner.timing.longest_step
    parts = 2 ** np.maximum(np.ceil(np.log2(_FIRST_STEPS / base_steps) - 1e-9), 0)
    outputs, older = runner.run(which, parts), None
    while True:
        newer = runner.named(outputs[which])
        change = np.sqrt(newer["clock rate_change"] / np.maximum(newer["clock rate_size"], 1e-300))
        change = np.where((newer["clock outcome"] == ENDED) & (change >= 0), change, np.inf)
        steps = np.maximum(newer["clock steps"], 1)
        wanted = np.minimum(change / _WANTED_CHANGE, _MANY_STEPS / steps)
        wanted = np.maximum(wanted, change / _CHANGE_AT_MANY_STEPS)
        is_done = wanted <= 1
        if older is not None:
            is_done |= has_diverged(runner.named(older), newer)
        room = np.minimum(runner.limit[which] / steps, _MOST_PARTS / parts[which])
        halvings = np.minimum(np.clip(np.ceil(np.log2(wanted)), 1, 3), np.floor(np.log2(room)))
        is_stopped = ~is_done & (halvings < 1)
        fails_at_once = (newer["clock outcome"] == NOT_FINITE) & (steps <= 2)
        is_lost = is_stopped & (change > _TOLERABLE_CHANGE) & ~fails_at_once
        runner.named(outputs)["clock outcome"][which[is_lost]] = GAVE_UP
        goes_on = ~is_done & ~is_stopped
        which = which[goes_on]
        if not len(which):
            return Chosen(outputs, parts)
        parts[which] *= 2 ** halvings[goes_on]
        older, outputs[which] = outputs[which], runner.run(which, parts[which])
