"""The past of the states, for delays: a ring of cubic pieces, one for each step.

A piece holds its start, its end and the generation of the kink at its start. Then come the cubic's
four coefficients, each for all remembered states. All lanes write to the same place in the ring,
and read from the same place too if their delays are alike.
"""

from typing import NamedTuple

from phasebalance.kernel.driver.block import (
    OUT_OF_HISTORY,
    Block,
    Lag,
    Memory,
    Tables,
    rounding,
)
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
    Lanes,
    Mask,
    Rows,
    absolute,
    bits,
    broadcast,
    floor,
    fma,
    gathered,
    in_lane,
    largest_of_lanes,
    maximum,
    minimum,
    rows_of,
    where,
)

START, END, GENERATION, HEADER = range(4)
SMOOTH = 3.0
"""Each delay that passes moves a jump one derivative up. After this many, RK4 cannot tell."""

_DELAY, _PIECE, _VALUE, _SLOPE, _COUNT, _PLACE = range(len(Lag._fields))


class _Pieces(NamedTuple):
    """One piece for each lane."""

    history: Rows
    first_rows: Lanes
    common_row: int  # -1 unless they are the same


@inline
def _pieces(block: Block, memory: Memory, numbers: Lanes, which: Mask) -> _Pieces:
    length, in_a_piece, _ = memory.history.shape
    places = block.clock.earlier_pieces + numbers
    first_rows = where(which, in_a_piece * (places - length * floor(places * (1 / length))), 0.0)
    last = largest_of_lanes(first_rows)
    common_row = -1 if bits(which & (first_rows < last)) else int(in_lane(last, 0))
    return _Pieces(rows_of(memory.history), first_rows, common_row)


@inline
def _read(pieces: _Pieces, number: int) -> Lanes:
    if pieces.common_row >= 0:
        return pieces.history[pieces.common_row + number]
    return gathered(pieces.history, pieces.first_rows, number)


@inline
def _newest_row(block: Block, memory: Memory) -> int:
    length, in_a_piece, _ = memory.history.shape
    written = int(in_lane(block.clock.earlier_pieces + block.clock.pieces, 0))
    return int((written & (length - 1)) * in_a_piece)


@inline
def remember_step(block: Block, tables: Tables, memory: Memory) -> None:
    """Write the step from `now` to `later` as the newest piece."""
    clock, at, rows, history = block.clock, block.layout, block.rows, rows_of(memory.history)
    piece, count, step = _newest_row(block, memory), len(tables.remembered), clock.later - clock.now
    history[piece + START], history[piece + END] = clock.now, clock.later
    history[piece + GENERATION] = clock.generation
    for place in range(count):
        row, first = tables.remembered[place], piece + HEADER + place
        way = rows[at.end + row] - rows[at.state + row]
        early, late = rows[at.early + row] * step, rows[at.late + row] * step
        history[first] = rows[at.state + row]
        history[first + count] = early
        history[first + 2 * count] = 3.0 * way - 2.0 * early - late
        history[first + 3 * count] = early + late - 2.0 * way


@inline
def complete_piece(block: Block, memory: Memory, running: Mask) -> None:
    """A member whose next piece would overwrite one that it needs must begin again with more."""
    clock = block.clock
    clock.pieces = clock.pieces + 1.0
    clock.generation = broadcast(SMOOTH)
    needed_from = clock.later - block.rows[block.layout.longest_delay] - rounding(clock)
    is_needed = rows_of(memory.history)[_newest_row(block, memory) + END] >= needed_from
    is_full = running & (clock.pieces >= len(memory.history))
    clock.outcome = where(is_full & is_needed, OUT_OF_HISTORY, clock.outcome)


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
def _piece_at(
    block: Block, memory: Memory, guess: Lanes, newest: Lanes, time: Lanes, which: Mask
) -> tuple[Lanes, _Pieces]:
    """The number of the piece that holds a time, and that piece."""
    number, oldest = minimum(guess, newest), maximum(newest - (len(memory.history) - 1), 0.0)
    while True:
        pieces = _pieces(block, memory, number, which)
        is_early = which & (number < newest) & (_read(pieces, END) < time)
        is_late = which & (number > oldest) & (_read(pieces, START) >= time)
        if not bits(is_early | is_late):
            return number, pieces
        number = number + where(is_early, 1.0, where(is_late, -1.0, 0.0))


@inline
def recall(block: Block, tables: Tables, memory: Memory, running: Mask, newest: Lanes) -> None:
    """Set the delayed states for `time`, from the pieces up to `newest`."""
    clock, rows, lags, count = block.clock, block.rows, tables.lags, len(tables.remembered)
    # At a kink, a slope is that of the side on which the step lies.
    inward = where(clock.time > clock.now, -rounding(clock), rounding(clock))
    for lag in range(len(lags)):
        value, slope, place = lags[lag, _VALUE], lags[lag, _SLOPE], lags[lag, _PLACE]
        past, guess = clock.time - rows[lags[lag, _DELAY]], rows[lags[lag, _PIECE]]
        has_begun = running & (past + inward > 0.0) & (newest >= 0.0)
        number, pieces = _piece_at(block, memory, guess, newest, past + inward, has_begun)
        rows[lags[lag, _PIECE]] = where(has_begun, number, guess)
        per_second = 1.0 / (_read(pieces, END) - _read(pieces, START))
        at = minimum((past - _read(pieces, START)) * per_second, 1.0)
        for row in range(lags[lag, _COUNT]):
            first = HEADER + place + row
            start, early = _read(pieces, first), _read(pieces, first + count)
            square, cube = _read(pieces, first + 2 * count), _read(pieces, first + 3 * count)
            found = fma(fma(fma(cube, at, square), at, early), at, start)
            initial = rows[block.layout.input + tables.remembered[place + row]]
            rows[value + row] = where(has_begun, found, initial)
            if slope >= 0:
                rate = fma(fma(3.0 * cube, at, 2.0 * square), at, early) * per_second
                rows[slope + row] = where(has_begun, rate, 0.0)


@inline
def next_kink(block: Block, tables: Tables, memory: Memory, which: Mask) -> Lanes:
    """When a delay next brings back a kink. One that it brings back now gets its generation."""
    clock, rows, lags, slack = block.clock, block.rows, tables.lags, rounding(block.clock)
    kink = shortest = clock.duration
    for lag in range(len(lags)):
        delay, guess = rows[lags[lag, _DELAY]], rows[lags[lag, _PIECE]]
        is_open = which & (delay > 2.0 * slack)
        shortest = where(is_open, minimum(delay, shortest), shortest)
        newest, past = maximum(clock.pieces - 1.0, 0.0), clock.now - delay - slack
        number, _ = _piece_at(block, memory, guess, newest, past, is_open)
        while bits(is_open := is_open & (number < clock.pieces)):
            pieces = _pieces(block, memory, number, is_open)
            older, back = _read(pieces, GENERATION), _read(pieces, START) + delay
            is_back = is_open & (absolute(back - clock.now) <= slack)
            younger = minimum(older + 1.0, clock.generation)
            clock.generation = where(is_back, younger, clock.generation)
            is_next = is_open & (older < SMOOTH) & (back > clock.now + slack)
            kink = where(is_next, minimum(back, kink), kink)
            is_open, number = is_open & ~is_next, number + 1.0
    return where(clock.generation < SMOOTH, minimum(clock.now + shortest, kink), kink)
