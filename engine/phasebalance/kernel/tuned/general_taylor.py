"""The Taylor method for the general law, where that is smooth: without limits or noise."""

from math import sqrt

import numpy as np

from phasebalance.kernel.tuned import general, law, taylor
from phasebalance.kernel.tuned.block import (
    ENDED,
    Block,
    Constants,
    Members,
    Memory,
    as_agents,
    as_state,
)
from phasebalance.kernel.tuned.form import Specialised, constant_form
from phasebalance.kernel.tuned.scheduler import START, Queue, Work, refill
from phasebalance.kernel.tuned.series import Series, as_terms, expand, field_after, field_terms
from phasebalance.kernel.vectors.functions import logarithm
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import Lanes, bits, fma, maximum, minimum, square_root, where

# Gauss and Legendre's rule on [0, 1].
_NODES = np.array([0.5 - sqrt(0.15), 0.5, 0.5 + sqrt(0.15)])
_NODE_WEIGHTS = np.array([5, 8, 5]) / 18


@inline
def _time_to_goal(block: Block, imbalance_before: Lanes) -> Lanes:
    """A little more than the last step's decay needs to meet the tolerance; or infinite."""
    state, balanced = block.state, block.constants.balanced
    fall = logarithm(imbalance_before / state.imbalance)
    left = logarithm(state.imbalance * (1.01 / balanced))
    decaying = (state.imbalance >= balanced) & (state.imbalance < 0.9 * imbalance_before)
    return where(decaying, state.last_step * left / fall, np.inf)


@inline
def _add_to_mean(block: Block, series: Series, step: Lanes) -> None:
    """∫ N|p| dt over this step, as far as it lies in the duration's second half."""
    state = block.state
    first = minimum(maximum(0.5 * state.end - state.time, 0.0), step)
    span = step - first
    if not bits(span > 0.0):
        return
    for node in range(len(_NODES)):
        time = fma(_NODES[node], span, first)
        real, imaginary = field_after(field_terms(block, series, 0), series.order, time)
        order = square_root(law.squared(real, imaginary))
        state.order_area = fma(_NODE_WEIGHTS[node] * span, order, state.order_area)


@EntryPoint
def advance(
    specialised: Specialised,
    members: Members,
    constants: Constants,
    queue: Queue,
    memory: Memory,
    accuracy: float,
    paths: taylor.Paths,
) -> Work:
    """Integrate the members of a queue."""
    state = as_state(memory.state)
    block = Block(
        constant_form(specialised), constants, state, as_agents(specialised, memory.agents)
    )
    series = Series(as_terms(memory.work), queue.terms)
    progress = START
    while True:
        progress = refill(block, members, queue, memory, progress)
        if not progress.occupied:
            return progress.taken, progress.bursts
        law.field_at_headings(block, state.spin * state.time)
        imbalance_before = state.imbalance
        general.survey(block, state.step_limit > 0.0)
        going = general.goes_on(block) & ((state.time < state.end) | (state.steps < 1.0))
        state.next_terms = where(going, state.most_terms, ENDED)
        if not bits(going):
            continue

        expand(block, series)
        step = taylor.step_length(block, series, accuracy)
        step = where(going, minimum(step, _time_to_goal(block, imbalance_before)), 0.0)
        arrives = going & (state.time + step >= state.end)
        step = where(arrives, state.end - state.time, step)
        until = where(arrives, state.end, state.time + step)
        taylor.record(block, series, paths, memory, progress.occupied, until)
        _add_to_mean(block, series, step)
        taylor.move(block, series, step)
        state.time, state.last_step = until, step
        state.steps = where(going, state.steps + 1.0, state.steps)
