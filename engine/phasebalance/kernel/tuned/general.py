"""Integrates the general law: by RK4, or by Heun's method where there is noise.

One form serves every mixture of its options. After each step it surveys the group, which may meet
the law's goal, or lock short of it with all its agents turning at one rate.
"""

from typing import Any, NamedTuple

import numpy as np

from phasebalance.kernel.tuned import general_law, heun, law, rk4
from phasebalance.kernel.tuned.approach import note_closest
from phasebalance.kernel.tuned.block import (
    ENDED,
    Block,
    Constants,
    Members,
    Memory,
    agent_rows,
    as_agents,
    as_state,
)
from phasebalance.kernel.tuned.form import Specialised, constant_form
from phasebalance.kernel.tuned.scheduler import START, Queue, Work, refill
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    fma,
    maximum,
    minimum,
    square_root,
    where,
)

BURST = 16
_EPSILON = float(np.finfo(np.float64).eps)


class Options(NamedTuple):
    closest_approach: bool
    halvings: int  # of the step on which the noise is drawn


@inline
def _rates(block: Block) -> tuple[Lanes, Lanes, Lanes]:
    """The lowest and the highest turn rate, and the spread of them that rounding explains."""
    highest, lowest, largest_heading = broadcast(-np.inf), broadcast(np.inf), broadcast(1.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        rate = general_law.rate(block, agent)
        highest, lowest = maximum(highest, rate), minimum(lowest, rate)
        largest_heading = maximum(largest_heading, absolute(agent.heading))
    rounding = 16 * _EPSILON * fma(largest_heading, block.state.coupling, absolute(highest))
    return lowest, highest, rounding


@inline
def survey(block: Block, which: Mask) -> None:
    """Note how far some members are from their goal, and whether they have locked short of it."""
    state, agents = block.state, block.constants.agents
    lowest, highest, rounding = _rates(block)
    middle, spread = 0.5 * (highest + lowest), highest - lowest
    shortfall = general_law.shortfall(block)
    # The goal is not met by a group that only passes through it.
    drift = maximum(spread - rounding, 0.0) * (0.25 * agents) / maximum(state.coupling, 1e-100)
    imbalance = maximum(drift * drift, shortfall)

    # Rates also come together as the goal is neared, but then in proportion to the distance.
    tolerance = block.constants.balanced**0.5 / agents
    short_of_goal = spread <= state.coupling * square_root(shortfall) * (1e-6 / agents)
    converged = (spread <= state.coupling * tolerance) & (spread <= state.spread)
    locked = short_of_goal & (converged | (spread <= rounding)) & (state.increment_size <= 0.0)

    state.highest_rate = where(which, maximum(highest, state.highest_rate), state.highest_rate)
    state.lowest_rate = where(which, minimum(lowest, state.lowest_rate), state.lowest_rate)
    state.imbalance = where(which, imbalance, state.imbalance)
    state.order = where(which, general_law.momentum(block), state.order)
    state.spread = where(which, spread, state.spread)
    state.common_rate = where(which, middle, state.common_rate)
    state.resting = where(which, where(locked, 1.0, 0.0), state.resting)
    settling = which & (imbalance < block.constants.balanced)
    state.settled_at = where(settling, minimum(state.time, state.settled_at), state.settled_at)


@inline
def goes_on(block: Block) -> Mask:
    state = block.state
    going = (state.steps < state.step_limit) & (state.imbalance >= 0.0)  # so that NaN ends too
    if block.constants.stop_early:
        return going & (state.imbalance >= block.constants.balanced) & (state.resting < 1.0)
    return going


@inline
def _move(block: Block, sums: Any) -> None:
    """Add to the agents what a step has left in the sums."""
    for k in range(agent_rows(block)):
        agent, own = block.agents[k], sums[k]
        if not block.form.noisy:
            agent.heading = agent.heading + own.burst_turn
            own.burst_turn = broadcast(0.0)
        if block.form.positions:
            stride = block.state.unit * agent.speed
            agent.x, agent.y = fma(stride, own.burst_x, agent.x), fma(stride, own.burst_y, agent.y)
            own.burst_x = own.burst_y = broadcast(0.0)


@inline
def _add_to_mean(block: Block, order_before: Lanes, moving: Mask) -> None:
    """The trapezium of N|p| over this step, as far as it lies in the duration's second half."""
    state = block.state
    part = minimum(maximum(state.steps - 0.5 * state.end, 0.0), 1.0)
    area = 0.5 * part * (square_root(order_before) + square_root(state.order))
    state.order_area = where(moving, state.order_area + area, state.order_area)


@EntryPoint
def advance(
    specialised: Specialised,
    members: Members,
    constants: Constants,
    queue: Queue,
    memory: Memory,
    options: Options,
) -> Work:
    """Integrate the members of a queue."""
    state = as_state(memory.state)
    block = Block(
        constant_form(specialised), constants, state, as_agents(specialised, memory.agents)
    )
    sums = rk4.as_sums(specialised, memory.work)
    progress = START
    while True:
        progress = refill(block, members, queue, memory, progress)
        if not progress.occupied:
            return progress.taken, progress.bursts
        field = law.field_at_headings(block, state.spin * state.steps)
        if bits(state.steps < 1.0):
            survey(block, state.steps < 1.0)
        for _ in range(BURST):
            moving, order_before = goes_on(block), state.order
            if not bits(moving):
                break
            if block.form.noisy:
                field = heun.step(block, sums, field, moving, options.halvings)
            else:
                field = rk4.step(rk4.Burst(block, sums, queue.terms), field, moving)
            if block.form.positions and options.closest_approach:
                note_closest(block, sums, moving)
            _move(block, sums)
            state.time = state.steps = where(moving, state.steps + 1.0, state.steps)
            survey(block, moving)
            _add_to_mean(block, order_before, moving)
        state.next_terms = where(goes_on(block), state.most_terms, ENDED)
