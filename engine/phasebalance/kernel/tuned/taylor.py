"""The Taylor method: each lane expands its member's `series`, and steps as far as that is good.

A member's `next_terms` is the order of its series.
"""

from math import log2, sqrt
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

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
from phasebalance.kernel.tuned.scheduler import START, Queue, Work, agent_count, place_of, refill
from phasebalance.kernel.tuned.series import (
    HIGHEST_ORDER,
    Expansion,
    agent_terms,
    as_terms,
    expand,
    field_after,
    field_terms,
    harmonics,
    integrals_after,
    rates_after,
)
from phasebalance.kernel.tuned.tail import tail_in_reach
from phasebalance.kernel.vectors.functions import rough_exp2, rough_log2
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    Floats,
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    fma,
    in_lane,
    maximum,
    minimum,
    where,
)

_LOW_ORDER = 4
_NEARLY_BALANCED = 0.05  # in |p|
_LONGEST_STEP = 1024.0
_LONGEST_TURN = 8.0  # radians in a step: keeps every angle within the range of `sincos`
_BISECTIONS = 20


class Paths(NamedTuple):
    """Where to record. With no times, nothing is."""

    times: Floats  # in seconds
    recorded: NDArray[np.int64]  # how many of them each member has passed
    heading: Floats  # (member, time, agent), in the turning frame
    x: Floats
    y: Floats


def order_for(accuracy: float) -> int:
    """The order that needs the least work, as measured."""
    return min(round(4.0 - 0.85 * np.log10(accuracy)), HIGHEST_ORDER)


@inline
def step_length(block: TunedBlock, series: Expansion, accuracy: float) -> Lanes:
    """The longest step in which the series' last term stays within the error allowed.

    For headings that is `accuracy` × the fastest turn rate / |p|. So steps are more careful where
    errors grow: at a tight start and near a saddle, where the group is slow but not balanced. Near
    balance the error stays below √accuracy of the rate, so that the decay is followed to its end.
    """
    order = series.order
    speed = broadcast(1e-20)
    last = before = last_velocity = broadcast(0.0)
    for k in range(agent_rows(block)):
        terms = agent_terms(block, series, 0, k)
        speed = maximum(speed, absolute(terms[0].rate))
        last = maximum(last, absolute(terms[order - 1].rate))
        before = maximum(before, absolute(terms[order - 2].rate))
        velocity = absolute(terms[order - 1].cos) + absolute(terms[order - 1].sin)
        last_velocity = maximum(last_velocity, velocity)
    # From here on, all sizes are logarithms to base 2.
    speed = rough_log2(group_largest(block, speed))
    last = rough_log2(group_largest(block, last))
    before = rough_log2(group_largest(block, before))
    imbalance = block.state.imbalance * (1 / block.constants.agents**2)
    order_parameter = 0.5 * rough_log2(maximum(imbalance, accuracy))
    allowed = log2(accuracy * order)  # as integrating divides the last term by the order
    allowed_turn = allowed + minimum(speed - order_parameter, 0.0)
    length = (allowed_turn - last) * (1 / order)
    # The last term may vanish by chance. The one before it then sets a looser bound.
    length = minimum(length, fma(allowed_turn - before, 1 / (order - 1), 0.5))
    if block.variant.positions:
        last_velocity = rough_log2(group_largest(block, last_velocity))
        length = minimum(length, (allowed - last_velocity) * (1 / order))
    length = minimum(length, log2(_LONGEST_TURN) - speed)
    return rough_exp2(minimum(length, log2(_LONGEST_STEP)))


@inline
def _field_after(block: TunedBlock, series: Expansion, time: Lanes) -> Field:
    real, imaginary = field_after(field_terms(block, series, 0), series.order, time)
    imbalance = law.squared(real, imaginary)
    for m in range(1, harmonics(block)):
        cos, sin = field_after(field_terms(block, series, m), series.order, time)
        imbalance = maximum(law.squared(cos, sin), imbalance)
    return Field(real, imaginary, imbalance)


@inline
def _time_to(block: TunedBlock, series: Expansion, aim: float, step: Lanes) -> Lanes:
    """When the imbalance falls below `aim`, in a step at whose end it is."""
    late, span = step, step
    for _ in range(_BISECTIONS):
        span = 0.5 * span
        earlier = late - span
        late = where(_field_after(block, series, earlier).imbalance < aim, earlier, late)
    return late


@inline
def move(block: TunedBlock, series: Expansion, step: Lanes) -> None:
    """Take the step. Turn rates are sampled at its start and its thirds."""
    state, order = block.state, series.order
    left, right = state.highest_rate, state.lowest_rate
    for k in range(agent_rows(block)):
        agent, terms = block.agents[k], agent_terms(block, series, 0, k)
        early, late = rates_after(terms, order, step * (1 / 3), step * (2 / 3))
        left = maximum(left, maximum(terms[0].rate, maximum(early, late)))
        right = minimum(right, minimum(terms[0].rate, minimum(early, late)))
        turn, x, y = integrals_after(terms, order, step)
        agent.heading = agent.heading + turn
        if block.variant.positions:
            agent.x, agent.y = fma(state.unit, x, agent.x), fma(state.unit, y, agent.y)
    state.highest_rate = group_largest(block, left)
    state.lowest_rate = -group_largest(block, -right)


@inline
def record(
    block: TunedBlock, series: Expansion, paths: Paths, memory: Buffers, occupied: int, until: Lanes
) -> None:
    recording = occupied if len(paths.times) else 0
    while recording:
        lane = trailing_zeros(recording)
        _record_member(block, series, paths, memory.member_in_lane[lane], lane, until)
        recording &= recording - 1


@inline
def _record_member(
    block: TunedBlock, series: Expansion, paths: Paths, member: int, lane: int, until: Lanes
) -> None:
    """Record one member, from this step's series, at its times up to `until`."""
    state = block.state
    unit, now = in_lane(state.unit, lane), in_lane(state.time, lane)
    for i in range(paths.recorded[member], len(paths.times)):
        if paths.times[i] / unit > in_lane(until, lane):
            return
        since = broadcast(paths.times[i] / unit - now)
        for k in range(agent_count(block)):
            row, its_lane = place_of(block, k, lane)
            agent = block.agents[row]
            turn, x, y = integrals_after(agent_terms(block, series, 0, row), series.order, since)
            paths.heading[member, i, k] = in_lane(agent.heading + turn, its_lane)
            if block.variant.positions:
                paths.x[member, i, k] = in_lane(fma(state.unit, x, agent.x), its_lane)
                paths.y[member, i, k] = in_lane(fma(state.unit, y, agent.y), its_lane)
        paths.recorded[member] = i + 1


@inline
def _goes_on(block: TunedBlock, field: Field) -> Mask:
    """Note where each member stands, and say whether it takes another step."""
    state, constants = block.state, block.constants
    law.note_field(block, field)
    law.note_settling(block, field, state.time)
    law.note_rest(block, field, 1.0)
    if constants.watch_borders and bits(state.steps < 1.0):
        law.note_mirror(block, field)
    if constants.watch_borders and constants.agents == 3:
        law.note_border(block, field)
    going = (state.steps < state.step_limit) & (field.imbalance >= 0.0)  # so that NaN ends too
    if constants.stop_early:
        going = going & (field.imbalance >= constants.balanced) & (state.resting < 1.0)
    return going


@inline
def _note_crossing(block: TunedBlock, series: Expansion, step: Lanes, after: Field) -> Lanes:
    """Note when the tolerance is met within the step. A member that stops there ends its step."""
    state = block.state
    aim = 0.9998 * block.constants.balanced  # so that the headings themselves will meet it
    crossing = (after.imbalance < aim) & (state.imbalance >= block.constants.balanced)
    if not bits(crossing):
        return step
    time = _time_to(block, series, aim, step)
    if block.constants.stop_early:
        return where(crossing, time, step)
    state.settled_at = where(
        crossing, minimum(state.time + time, state.settled_at), state.settled_at
    )
    return step


@inline
def _next_order(
    block: TunedBlock, before: Field, after: Field, order: int, accuracy: float
) -> Lanes:
    """Where |p| only creeps down, stability limits the step, and a low order is the cheapest."""
    usual = block.state.most_terms
    if block.variant.positions or block.variant.overtones:
        return usual
    creeping = sqrt(sqrt(accuracy))  # a relative change that the low order can follow
    if order != _LOW_ORDER:
        creeping *= 0.25  # keeps a member from changing back and forth
    slow = absolute(after.imbalance - before.imbalance) < creeping * before.imbalance
    near = before.imbalance < (_NEARLY_BALANCED * block.constants.agents) ** 2
    return where(slow & near, _LOW_ORDER, usual)


@EntryPoint
def advance(
    specialised: Specialised,
    members: MemberArrays,
    constants: Constants,
    queue: Queue,
    memory: Buffers,
    accuracy: float,
    paths: Paths,
) -> Work:
    """Integrate the members of a queue until they end, or their tails can be closed."""
    state = as_state(memory.state)
    block = TunedBlock(
        constant_variant(specialised), constants, state, as_agents(specialised, memory.agents)
    )
    series = Expansion(as_terms(memory.work), queue.terms)
    progress = START
    while True:
        progress = refill(block, members, queue, memory, progress)
        if not progress.occupied:
            return progress.taken, progress.bursts
        field = law.field_at_headings(block, state.spin * state.time)
        going = _goes_on(block, field)
        closing = tail_in_reach(block, field)

        expand(block, series)
        step = where(going, step_length(block, series, accuracy), 0.0)
        arrives = going & (state.time + step >= state.end)
        step = where(arrives, state.end - state.time, step)
        after = _field_after(block, series, step)
        step = _note_crossing(block, series, step, after)
        until = where(arrives, state.end, state.time + step)
        record(block, series, paths, memory, progress.occupied, until)
        move(block, series, step)

        state.time = until
        state.steps = where(going, state.steps + 1.0, state.steps)
        state.order = where(arrives, law.squared(after.real, after.imaginary), state.order)
        state.imbalance = where(arrives, after.imbalance, state.imbalance)
        next_terms = where(
            closing, CLOSING, _next_order(block, field, after, series.order, accuracy)
        )
        state.next_terms = where(going & ~arrives, next_terms, ENDED)
