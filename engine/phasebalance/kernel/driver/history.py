"""The past of the states, for delays: a ring of cubic pieces for each lane, one for each step.

A piece holds its start, its end and the generation of the kink at its start. Then come the cubic's
four coefficients, each for all remembered states.
"""

from phasebalance.kernel.compiler import inline
from phasebalance.kernel.driver.block import (
    OUT_OF_HISTORY,
    Block,
    Floats,
    Lag,
    Memory,
    Tables,
    has_lane,
    only,
    rounding,
)
from phasebalance.kernel.lanes import (
    WIDTH,
    Lanes,
    Mask,
    everywhere,
    in_lane,
    minimum,
    where,
)

START, END, GENERATION, HEADER = range(4)
SMOOTH = 3.0
"""Each delay that passes moves a jump one derivative up. After this many, RK4 cannot tell."""

_DELAY, _PIECE, _VALUE, _SLOPE, _COUNT, _PLACE = range(len(Lag._fields))


@inline
def remember_step(block: Block, tables: Tables, memory: Memory, running: Mask) -> None:
    """Write the step from `now` to `later` as the newest piece."""
    clock, layout, rows, history = block.clock, block.layout, memory.rows, memory.history
    count = len(tables.remembered)
    for lane in range(WIDTH):
        if not has_lane(running, lane):
            continue
        piece = int(in_lane(clock.pieces, lane)) & (history.shape[1] - 1)
        start, end = in_lane(clock.now, lane), in_lane(clock.later, lane)
        history[lane, piece, START], history[lane, piece, END] = start, end
        history[lane, piece, GENERATION] = in_lane(clock.generation, lane)
        for place in range(count):
            row = tables.remembered[place]
            value = rows[layout.state + row, lane]
            way = rows[layout.end + row, lane] - value
            early = rows[layout.early + row, lane] * (end - start)
            late = rows[layout.late + row, lane] * (end - start)
            history[lane, piece, HEADER + place] = value
            history[lane, piece, HEADER + count + place] = early
            history[lane, piece, HEADER + 2 * count + place] = 3.0 * way - 2.0 * early - late
            history[lane, piece, HEADER + 3 * count + place] = early + late - 2.0 * way


@inline
def complete_piece(block: Block, memory: Memory, running: Mask) -> None:
    """A member whose next piece would overwrite one that it needs must begin again with more."""
    clock, history = block.clock, memory.history
    clock.pieces = clock.pieces + 1.0
    clock.generation = everywhere(SMOOTH)
    needed_from = clock.later - block.rows[block.layout.longest_delay] - rounding(clock)
    for lane in range(WIDTH):
        pieces = int(in_lane(clock.pieces, lane))
        if has_lane(running, lane) and pieces >= history.shape[1]:
            oldest_end = history[lane, pieces & (history.shape[1] - 1), END]
            if oldest_end >= in_lane(needed_from, lane):
                clock.outcome = where(only(lane), OUT_OF_HISTORY, clock.outcome)


@inline
def reads_own_step(block: Block, tables: Tables) -> Mask:
    """Where a delay is shorter than the step."""
    step = block.clock.later - block.clock.now
    shortest = step
    for lag in range(len(tables.lags)):
        delay = block.rows[tables.lags[lag, _DELAY]]
        shortest = minimum(where(delay > 0.0, delay, step), shortest)
    return shortest < step - rounding(block.clock)


@inline
def _piece_at(history: Floats, lane: int, guess: int, newest: int, time: float) -> int:
    mask, piece = history.shape[1] - 1, min(guess, newest)
    while piece < newest and history[lane, piece & mask, END] < time:
        piece += 1
    while piece > max(newest - mask, 0) and history[lane, piece & mask, START] >= time:
        piece -= 1
    return piece


@inline
def recall(block: Block, tables: Tables, memory: Memory, running: Mask, newest: Lanes) -> None:
    """Set the delayed states for `time`, from the pieces up to `newest`."""
    clock, rows, history, lags = block.clock, memory.rows, memory.history, tables.lags
    count = len(tables.remembered)
    # At a kink, a slope is that of the side on which the step lies.
    inward = where(clock.time > clock.now, -rounding(clock), rounding(clock))
    for lag in range(len(lags)):
        value, slope, place = lags[lag, _VALUE], lags[lag, _SLOPE], lags[lag, _PLACE]
        past = clock.time - block.rows[lags[lag, _DELAY]]
        for lane in range(WIDTH):
            if not has_lane(running, lane):
                continue
            time, last = in_lane(past + inward, lane), int(in_lane(newest, lane))
            if time <= 0.0 or last < 0:
                for row in range(lags[lag, _COUNT]):
                    initial = block.layout.input + tables.remembered[place + row]
                    rows[value + row, lane] = rows[initial, lane]
                    if slope >= 0:
                        rows[slope + row, lane] = 0.0
                continue
            piece = _piece_at(history, lane, int(rows[lags[lag, _PIECE], lane]), last, time)
            rows[lags[lag, _PIECE], lane] = piece
            piece &= history.shape[1] - 1
            length = history[lane, piece, END] - history[lane, piece, START]
            at = min((in_lane(past, lane) - history[lane, piece, START]) / length, 1.0)
            for row in range(lags[lag, _COUNT]):
                first = HEADER + place + row
                start, early = history[lane, piece, first], history[lane, piece, first + count]
                square = history[lane, piece, first + 2 * count]
                cube = history[lane, piece, first + 3 * count]
                rows[value + row, lane] = ((cube * at + square) * at + early) * at + start
                if slope >= 0:
                    rows[slope + row, lane] = ((3 * cube * at + 2 * square) * at + early) / length


@inline
def next_kink(block: Block, tables: Tables, memory: Memory, which: Mask) -> Lanes:
    """When a delay next brings back a kink. One that it brings back now gets its generation."""
    clock, history, lags = block.clock, memory.history, tables.lags
    soonest = clock.duration
    for lane in range(WIDTH):
        if not has_lane(which, lane):
            continue
        now, slack = in_lane(clock.now, lane), in_lane(rounding(clock), lane)
        pieces, generation = int(in_lane(clock.pieces, lane)), in_lane(clock.generation, lane)
        kink, shortest = in_lane(soonest, lane), in_lane(soonest, lane)
        for lag in range(len(lags)):
            delay = memory.rows[lags[lag, _DELAY], lane]
            if delay <= 2 * slack:
                continue
            shortest = min(shortest, delay)
            guess = int(memory.rows[lags[lag, _PIECE], lane])
            first = _piece_at(history, lane, guess, max(pieces - 1, 0), now - delay - slack)
            for piece in range(first, pieces):
                older = history[lane, piece & (history.shape[1] - 1), GENERATION]
                back = history[lane, piece & (history.shape[1] - 1), START] + delay
                if older < SMOOTH and back > now + slack:
                    kink = min(kink, back)
                    break
                if back >= now - slack and back <= now + slack:
                    generation = min(generation, older + 1.0)
        if generation < SMOOTH:
            kink = min(kink, now + shortest)
        clock.generation = where(only(lane), generation, clock.generation)
        soonest = where(only(lane), kink, soonest)
    return soonest
