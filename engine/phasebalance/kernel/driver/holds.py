"""Holds: values that are sampled once a period, and take effect after a delay.

Messages, sampled control and a sensor's error are all holds. The generated code takes the samples;
here they are timed, and queued while they are on their way.
"""

from phasebalance.kernel.driver.block import (
    Block,
    Hold,
    Members,
    Memory,
    Tables,
    call,
    has_lane,
    rounding,
)
from phasebalance.kernel.driver.noise import (
    draw_normals,
    stream_of,
    take_given,
    uniform,
)
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import WIDTH, Lanes, Mask, bits, in_lane, minimum, where

_PERIOD, _DELAY, _IS_DUE, _DEPARTED, _DELIVERED, _SENT, _ARRIVED, _COUNT = range(8)
_PLACE, _LEVEL, _IS_UNIFORM, _FIRST, _DRAWN = range(8, len(Hold._fields))


@inline
def _departure(block: Block, tables: Tables, hold: int) -> Lanes:
    return block.rows[tables.holds[hold, _DEPARTED]] * block.rows[tables.holds[hold, _PERIOD]]


@inline
def _arrival(block: Block, tables: Tables, hold: int) -> Lanes:
    rows, holds = block.rows, tables.holds
    return rows[holds[hold, _DELIVERED]] * rows[holds[hold, _PERIOD]] + rows[holds[hold, _DELAY]]


@inline
def next_change(block: Block, tables: Tables) -> Lanes:
    """When a sample next leaves or arrives."""
    soonest = block.clock.duration
    for hold in range(len(tables.holds)):
        soonest = minimum(_departure(block, tables, hold), soonest)
        if tables.holds[hold, _ARRIVED] >= 0:
            soonest = minimum(_arrival(block, tables, hold), soonest)
    return soonest


@inline
def _deliver(block: Block, tables: Tables, memory: Memory, which: Mask) -> None:
    clock, rows, holds = block.clock, block.rows, tables.holds
    for hold in range(len(holds)):
        if holds[hold, _ARRIVED] < 0:
            continue
        delivered = rows[holds[hold, _DELIVERED]]
        is_due = _arrival(block, tables, hold) <= clock.now + rounding(clock)
        arrives = which & is_due & (delivered < rows[holds[hold, _DEPARTED]])
        for lane in range(WIDTH):
            if has_lane(arrives, lane):
                sample = int(in_lane(delivered, lane)) % memory.queue.shape[1]
                for row in range(holds[hold, _COUNT]):
                    value = memory.queue[lane, sample, holds[hold, _PLACE] + row]
                    memory.rows[holds[hold, _ARRIVED] + row, lane] = value
        rows[holds[hold, _DELIVERED]] = where(arrives, delivered + 1.0, delivered)
        clock.generation = where(arrives, 0.0, clock.generation)


@inline
def _draw(block: Block, tables: Tables, members: Members, memory: Memory, hold: int) -> None:
    """The random numbers of the period that has begun. A lane within its period gets the same."""
    rows, holds = block.rows, tables.holds
    period = rows[holds[hold, _DEPARTED]] + rows[holds[hold, _IS_DUE]] - 1.0
    target, first, count = holds[hold, _SENT], holds[hold, _FIRST], holds[hold, _COUNT]
    stream = stream_of(block, holds[hold, _LEVEL], period)
    if members.chance.shape[1]:
        places = period * holds[hold, _DRAWN] + (holds[hold, _PLACE] + first)
        take_given(members, memory, rows[holds[hold, _IS_DUE]] > 0.0, places, target, count)
    elif holds[hold, _IS_UNIFORM]:
        for row in range(min(count, len(tables.links))):
            rows[target + row] = uniform(stream, tables.links[row])
    else:
        draw_normals(block, stream, target, first, count)


@inline
def _send(block: Block, tables: Tables, memory: Memory, hold: int, which: Mask) -> None:
    clock, rows, holds = block.clock, block.rows, tables.holds
    leaves, departed = which & (rows[holds[hold, _IS_DUE]] > 0.0), rows[holds[hold, _DEPARTED]]
    rows[holds[hold, _DEPARTED]] = where(leaves, departed + 1.0, departed)
    if holds[hold, _ARRIVED] < 0:
        clock.generation = where(leaves, 0.0, clock.generation)
        return
    for lane in range(WIDTH):
        if has_lane(leaves, lane):
            sample = int(in_lane(departed, lane)) % memory.queue.shape[1]
            for row in range(holds[hold, _COUNT]):
                value = memory.rows[holds[hold, _SENT] + row, lane]
                memory.queue[lane, sample, holds[hold, _PLACE] + row] = value


@inline
def renew_holds(
    block: Block, tables: Tables, members: Members, memory: Memory, which: Mask
) -> None:
    """Deliver and sample what is due now. A fresh member first gets its values from before 0."""
    clock, rows, holds = block.clock, block.rows, tables.holds
    for is_real in range(0 if bits(clock.is_fresh > 0.0) else 1, 2):
        now = which if is_real else clock.is_fresh > 0.0
        _deliver(block, tables, memory, now)
        for hold in range(len(holds)):
            is_due = now & (_departure(block, tables, hold) <= clock.now + rounding(clock))
            rows[holds[hold, _IS_DUE]] = where(is_due, 1.0, 0.0)
            if holds[hold, _LEVEL] >= 0 and bits(is_due):
                _draw(block, tables, members, memory, hold)
        call(block, block.code.sample)
        clock.is_fresh = 0.0 * clock.is_fresh
    for hold in range(len(holds)):
        _send(block, tables, memory, hold, which)
    _deliver(block, tables, memory, which)  # with no delay
