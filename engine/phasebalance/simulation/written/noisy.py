"""Chooses each member's steps under white noise, by halving them along one Brownian path."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from phasebalance.compiler.program import MOST_HALVINGS
from phasebalance.kernel.driver.block import ENDED, NOT_FINITE
from phasebalance.model.columns import Floats, Integers
from phasebalance.simulation.written.runner import Runner, Steps
from phasebalance.simulation.written.steps import GAVE_UP, Chosen, has_diverged

_FIRST_STEPS, _MANY_STEPS = 2**8, 2**14
# How much the rates may change within a step, as a share of their size.
_WANTED_CHANGE, _CHANGE_AT_MANY_STEPS, _TOLERABLE_CHANGE = 0.03, 0.1, 0.3


def by_halvings(
    run: Callable[[Integers, Steps], Floats], which: Integers, first: Steps, halvings: Floats
) -> Floats:
    """The driver takes one number of halvings at a time."""
    found: Any = None
    for count in np.unique(halvings):
        own = halvings == count
        part = run(which[own], first._replace(limit=first.limit[which[own]], halvings=int(count)))
        found = np.empty((len(which), *part.shape[1:])) if found is None else found
        found[own] = part
    return np.asarray(found)


def chosen(runner: Runner, survey: Mapping[str, Floats], first: Steps) -> Chosen:
    def run(which: Integers, steps: Steps) -> Floats:
        return runner.run(which, steps, survey)

    base = runner.duration / first.longest
    which = np.arange(runner.count)
    halvings = np.full(len(which), max(np.ceil(np.log2(_FIRST_STEPS / base) - 1e-9), 0))
    outputs, older = by_halvings(run, which, first, halvings), None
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
        more = np.clip(np.ceil(np.log2(wanted)), 1, 3)
        room = np.floor(np.log2(first.limit[which] / steps))
        more = np.minimum(more, np.minimum(room, MOST_HALVINGS - 4 - halvings[which]))
        is_stopped = ~is_done & (more < 1)
        fails_at_once = (newer["clock outcome"] == NOT_FINITE) & (steps <= 2)
        is_lost = is_stopped & (change > _TOLERABLE_CHANGE) & ~fails_at_once
        runner.named(outputs)["clock outcome"][which[is_lost]] = GAVE_UP
        goes_on = ~is_done & ~is_stopped
        which = which[goes_on]
        if not len(which):
            return Chosen(outputs, halvings)
        halvings[which] += more[goes_on]
        older, outputs[which] = outputs[which], by_halvings(run, which, first, halvings[which])
