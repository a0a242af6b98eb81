"""Classical RK4 on a block of members, a burst of steps at a time.

Each stage needs exp(iθ) at the step's start plus a small turn. So it turns the start's value
through a short series, and the step's end does the same for the next step. Every burst starts
again from the headings themselves, so exp(iθ) is never off by more than a burst's TURN_ERRORs.

A member's `next_terms` is the length of that series. It drops as the member's turns shrink.
"""

from typing import Any, NamedTuple

import numpy as np

from phasebalance.kernel.tuned import law
from phasebalance.kernel.tuned.block import (
    CLOSING,
    ENDED,
    Buffers,
    Constants,
    MemberArrays,
    Specialised,
    TunedBlock,
    agent_rows,
    as_agents,
    as_state,
    constant_variant,
    group_largest,
)
from phasebalance.kernel.tuned.law import Field
from phasebalance.kernel.tuned.scheduler import START, Queue, Work, refill
from phasebalance.kernel.tuned.tail import tail_in_reach
from phasebalance.kernel.vectors.functions import TURN_RANGE, turned
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    Floats,
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    fma,
    maximum,
    minimum,
    where,
)
from phasebalance.kernel.vectors.records import one_for_each_agent


class Sums:
    """A method's own rows for an agent. As in `Agent`, their number is odd."""

    start_cos: Lanes  # at the step's start
    start_sin: Lanes
    step_turn: Lanes  # h (k₁ + 2k₂ + 2k₃ + k₄)/6, so far
    burst_turn: Lanes
    burst_x: Lanes  # the way travelled in the burst, in steps
    burst_y: Lanes
    padding: Lanes


as_sums = one_for_each_agent(Sums)


class Burst(NamedTuple):
    block: TunedBlock
    sums: Any  # `Sums` records
    terms: int


@inline
def step(burst: Burst, field: Field, moving: Mask) -> Field:
    """θ += h (k₁ + 2k₂ + 2k₃ + k₄)/6, and the same for the positions."""
    field = _stage(burst, field, moving, 1, 1 / 6, 1 / 2)  # k₁ at θ; on to θ + h k₁/2
    field = _stage(burst, field, moving, 2, 1 / 3, 1 / 2)  # k₂ there; on to θ + h k₂/2
    field = _stage(burst, field, moving, 3, 1 / 3, 1.0)  # k₃ there; on to θ + h k₃
    return _stage(burst, field, moving, 4, 1 / 6, 1.0)  # k₄ there; on to the step's end


@inline
def _stage(
    burst: Burst, field: Field, moving: Mask, number: int, weight: float, ahead: float
) -> Field:
    """Add the law's rate to RK4's sum with `weight`, and move to `ahead` steps from the start."""
    block, state, terms = burst.block, burst.block.state, burst.terms
    if terms == 6 and ahead < 1:
        terms = 5  # enough for half the turn: TURN_RANGE[5] > TURN_RANGE[6] / 2
    share, reach = where(moving, weight, 0.0), where(moving, ahead, 0.0)
    next_share = where(moving, 1 / 2 - weight, 0.0)  # after stages 1 and 3
    frame_turn = state.spin * reach
    samples_rate = number == 1 or (number == 3 and terms > 2)  # mid-step, while turns are large
    left, right = state.highest_rate, state.lowest_rate
    sum_of_cos = sum_of_sin = broadcast(-0.0)  # unlike 0.0, adding it compiles to nothing
    for k in range(agent_rows(block)):
        agent, sums = block.agents[k], burst.sums[k]
        rate = law.rate(block, agent, field)
        if samples_rate:
            left, right = maximum(left, rate), minimum(right, rate)
        if number == 1:
            sums.start_cos, sums.start_sin = agent.cos, agent.sin
        step_turn = share * rate if number == 1 else fma(share, rate, sums.step_turn)
        if number < 4:
            sums.step_turn, turn = step_turn, reach * rate
        else:
            sums.burst_turn, turn = sums.burst_turn + step_turn, step_turn
        if block.variant.turning:
            turn = turn + frame_turn
        cos, sin = turned(sums.start_cos, sums.start_sin, turn, terms)
        if block.variant.positions and (number == 1 or number == 3):
            # This stage's velocity and the next one's together, which halves the stores.
            sums.burst_x = fma(next_share, cos, fma(share, agent.cos, sums.burst_x))
            sums.burst_y = fma(next_share, sin, fma(share, agent.sin, sums.burst_y))
        agent.cos, agent.sin = cos, sin
        sum_of_cos, sum_of_sin = sum_of_cos + cos, sum_of_sin + sin
    if samples_rate:
        state.highest_rate, state.lowest_rate = left, right
    return law.field_of(block, sum_of_cos, sum_of_sin)


@inline
def _steps(burst: Burst, field: Field, count: int) -> Field:
    """Take up to `count` steps. A member that ends, or outgrows the series, waits out the rest."""
    block, state, constants = burst.block, burst.block.state, burst.block.constants
    limit, floor = state.step_limit, 0.0
    if constants.stop_early:
        limit, floor = where(state.resting > 0.0, 0.0, limit), constants.balanced
    ceiling = _ceiling(block, burst.terms)
    for _ in range(count):
        law.note_settling(block, field, state.steps)
        if block.variant.agents == 3 and constants.watch_borders:
            law.note_border(block, field)
        moving = (state.steps < limit) & (floor <= field.imbalance) & (field.imbalance <= ceiling)
        field = step(burst, field, moving)
        state.steps = where(moving, state.steps + 1.0, state.steps)
    return field


@inline
def _ceiling(block: TunedBlock, terms: int) -> Lanes:
    """The largest imbalance for which `terms` terms are enough; negative if there is none."""
    state = block.state
    room = (TURN_RANGE[terms] - absolute(state.spin)) * state.series_reach
    return where(state.most_terms <= terms, np.inf, room * absolute(room))


@inline
def _begin_burst(block: TunedBlock, sums: Any, steps: int) -> Field:
    state = block.state
    field = law.field_at_headings(block, state.spin * state.steps)
    law.note_rest(block, field, steps)
    if block.constants.watch_borders and bits(state.steps < 1.0):
        law.note_mirror(block, field)
    for k in range(agent_rows(block)):
        sums[k].burst_turn = sums[k].burst_x = sums[k].burst_y = broadcast(0.0)
    return field


@inline
def _end_burst(block: TunedBlock, sums: Any, field: Field) -> None:
    state = block.state
    state.time = state.steps
    law.note_settling(block, field, state.time)
    law.note_field(block, field)
    state.highest_rate = group_largest(block, state.highest_rate)
    state.lowest_rate = -group_largest(block, -state.lowest_rate)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        agent.heading = agent.heading + sums[k].burst_turn
        if block.variant.positions:
            agent.x = fma(state.unit, sums[k].burst_x, agent.x)
            agent.y = fma(state.unit, sums[k].burst_y, agent.y)


@inline
def _choose_terms(block: TunedBlock, field: Field, terms: int) -> None:
    state, next_terms = block.state, broadcast(terms)
    for fewer in (2, 1):  # the factor keeps a member from changing back and forth
        enough = field.imbalance < 0.9 * _ceiling(block, fewer)
        next_terms = where(enough, min(fewer, terms), next_terms)
    next_terms = where(field.imbalance <= _ceiling(block, terms), next_terms, state.most_terms)
    if block.constants.stop_early:
        next_terms = where(tail_in_reach(block, field), CLOSING, next_terms)
        next_terms = where(
            (state.settled_at <= state.time) | (state.resting > 0.0), ENDED, next_terms
        )
    going = (state.steps < state.step_limit) & (field.imbalance >= 0.0)  # so that NaN ends too
    state.next_terms = where(going, next_terms, ENDED)


@EntryPoint
def advance(
    specialised: Specialised,
    members: MemberArrays,
    constants: Constants,
    queue: Queue,
    memory: Buffers,
    burst_steps: int,
) -> Work:
    """Integrate the members of a queue until they need another number of terms."""
    block = TunedBlock(
        constant_variant(specialised),
        constants,
        as_state(memory.state),
        as_agents(specialised, memory.agents),
    )
    sums = as_sums(specialised, memory.work)
    progress = START
    while True:
        progress = refill(block, members, queue, memory, progress)
        if not progress.occupied:
            return progress.taken, progress.bursts
        field = _begin_burst(block, sums, burst_steps)
        # The common lengths get copies of their own, with the series unrolled.
        if queue.terms == 1:
            field = _steps(Burst(block, sums, 1), field, burst_steps)
        elif queue.terms == 2:
            field = _steps(Burst(block, sums, 2), field, burst_steps)
        elif queue.terms == 6:
            field = _steps(Burst(block, sums, 6), field, burst_steps)
        else:
            field = _steps(Burst(block, sums, queue.terms), field, burst_steps)
        _end_burst(block, sums, field)
        _choose_terms(block, field, queue.terms)


def series_needed(stride: Floats, spin: Floats, weights: Floats, agents: int) -> tuple[Any, Floats]:
    """Members' `most_terms` and `series_reach`. `stride` is h·max|K|, and `spin` is h·ω."""
    total_weight = np.abs(weights).sum()
    # Each of the other agents pulls by at most the peak of Σ w_m sin mx.
    sines = np.fft.rfft([0, *weights], 64 * len(weights)).imag
    pull = min(total_weight, 1.01 * np.abs(sines).max())
    largest_turn = stride * (pull * (agents - 1) / agents) + np.abs(spin)
    terms = 1 + np.searchsorted(TURN_RANGE[1:], largest_turn)
    if terms.max() >= len(TURN_RANGE):
        raise ValueError("the step turns agents further than the series reach")
    # A turn of x moves the m-th harmonic by at most m·x, which bounds each stage by the last.
    spread = stride * (np.abs(weights) @ np.arange(1, len(weights) + 1))
    growth = 1 + spread * (1 + spread * (0.5 + 0.25 * spread))
    return terms, agents / np.maximum(stride * total_weight * growth, 1e-100)
