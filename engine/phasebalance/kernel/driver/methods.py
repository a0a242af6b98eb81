"""One step of each method, from `now` to `later`, and the state at any time within it."""

from phasebalance.kernel.driver.block import (
    HEUN,
    NOT_FINITE,
    RK4,
    TAYLOR,
    Block,
    Memory,
    Tables,
    call,
    copy_rows,
    rounding,
)
from phasebalance.kernel.driver.history import reads_own_step, recall, remember_step
from phasebalance.kernel.vectors.functions import rough_exp2, rough_log2
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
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

LARGE_STATE = 100.0
"""Errors are absolute for states from 1 up to this size, and relative for others."""

_PASSES = 3  # over a step that reads its own past; each gains an order, from a straight line


@inline
def set_time(block: Block, tables: Tables, memory: Memory, running: Mask, time: Lanes) -> None:
    """Go to a time within the step, with the delayed states that belong to it."""
    clock = block.clock
    clock.time = time
    if len(tables.lags):
        newest = where(reads_own_step(block, tables), clock.pieces, clock.pieces - 1.0)
        recall(block, tables, memory, running, newest)


@inline
def _rk4_step(block: Block, tables: Tables, memory: Memory, running: Mask) -> None:
    """The classical method. The rates at the step's end serve the next step as its first."""
    clock, rows, at = block.clock, block.rows, block.layout
    step = clock.later - clock.now
    half = 0.5 * step
    for row in range(at.states):
        rows[at.point + row] = fma(half, rows[at.early + row], rows[at.state + row])
    set_time(block, tables, memory, running, clock.now + half)
    call(block, block.code.rates)
    for row in range(at.states):
        rows[at.mean_rate + row] = fma(2.0, rows[at.rate + row], rows[at.early + row])
        rows[at.point + row] = fma(half, rows[at.rate + row], rows[at.state + row])
    call(block, block.code.rates_and_peaks or block.code.rates)
    for row in range(at.states):
        rows[at.mean_rate + row] = fma(2.0, rows[at.rate + row], rows[at.mean_rate + row])
        rows[at.point + row] = fma(step, rows[at.rate + row], rows[at.state + row])
    set_time(block, tables, memory, running, clock.later)
    call(block, block.code.rates)
    for row in range(at.states):
        mean_rate = (rows[at.mean_rate + row] + rows[at.rate + row]) * (1 / 6)
        rows[at.mean_rate + row] = mean_rate
        rows[at.point + row] = fma(step, mean_rate, rows[at.state + row])
    call(block, block.code.rates_and_observe or block.code.rates)


@inline
def _heun_step(block: Block, tables: Tables, memory: Memory, running: Mask, counts: Mask) -> None:
    """Heun's method, which takes noise in Stratonovich's sense. The path is then a chord."""
    clock, rows, at = block.clock, block.rows, block.layout
    step = clock.later - clock.now
    copy_rows(rows, at.state, at.point, at.states)
    set_time(block, tables, memory, running, clock.now)
    call(block, block.code.rates_and_observe or block.code.rates)
    for row in range(at.states):
        rows[at.mean_rate + row] = rows[at.rate + row]
        rows[at.point + row] = fma(step, rows[at.rate + row], rows[at.state + row])
    set_time(block, tables, memory, running, clock.later)
    call(block, block.code.rates)
    change = size = broadcast(0.0)
    for row in range(at.states):
        early, late = rows[at.mean_rate + row], rows[at.rate + row]
        change, size = fma(late - early, late - early, change), fma(early, early, size)
        rows[at.early + row] = rows[at.rate + row] = 0.5 * (early + late)
        rows[at.point + row] = fma(step, rows[at.rate + row], rows[at.state + row])
    clock.rate_change = fma(where(counts, change, 0.0), step * step, clock.rate_change)
    clock.rate_size = fma(where(counts, size, 0.0), step * step, clock.rate_size)


@inline
def _guess_a_straight_line(block: Block) -> None:
    rows, at, step = block.rows, block.layout, block.clock.later - block.clock.now
    for row in range(at.states):
        rows[at.end + row] = fma(step, rows[at.early + row], rows[at.state + row])
        rows[at.late + row] = rows[at.early + row]


@inline
def take_step(block: Block, tables: Tables, memory: Memory, running: Mask) -> None:
    """Set `end` and `late`. Where a delay is shorter than the step, the step is repeated."""
    at, passes = block.layout, 1
    if len(tables.lags) and bits(running & reads_own_step(block, tables)):
        passes = _PASSES
        _guess_a_straight_line(block)
    for done in range(passes):
        if passes > 1:
            remember_step(block, tables, memory)
        if block.method.kind == TAYLOR:
            block.clock.time = block.clock.later
            call(block, block.code.move)
        elif block.method.kind == HEUN:
            _heun_step(block, tables, memory, running, broadcast(done + 1.0) >= passes)
        else:
            _rk4_step(block, tables, memory, running)
        copy_rows(block.rows, at.point, at.end, at.states)
        copy_rows(block.rows, at.rate, at.late, at.states)


@inline
def locate(block: Block, tables: Tables, memory: Memory, running: Mask, share: Lanes) -> None:
    """Set `point` and `rate` at a share of the step: by the series, or else by Hermite's cubic."""
    clock, rows, at = block.clock, block.rows, block.layout
    step = clock.later - clock.now
    set_time(block, tables, memory, running, fma(share, step, clock.now))
    if block.method.kind == TAYLOR:
        call(block, block.code.move)
        return
    per_second = 1.0 / step
    for row in range(at.states):
        early, late = rows[at.early + row], rows[at.late + row]
        chord = (rows[at.end + row] - rows[at.state + row]) * per_second
        square, cube = 3.0 * chord - 2.0 * early - late, early + late - 2.0 * chord
        mean_rate = fma(fma(cube, share, square), share, early)
        rows[at.point + row] = fma(share * step, mean_rate, rows[at.state + row])
        rows[at.rate + row] = fma(fma(3.0 * cube, share, 2.0 * square), share, early)


@inline
def is_too_wild_to_cut(block: Block) -> Mask:
    """Where RK4's cubic bends by more than the state's size, as it does when that blows up."""
    rows, at, step = block.rows, block.layout, block.clock.later - block.clock.now
    bend = size = broadcast(0.0)
    for row in range(at.states if block.method.kind == RK4 else 0):
        early, late = rows[at.early + row], rows[at.late + row]
        bend = maximum(absolute(fma(-2.0, rows[at.mean_rate + row], early + late)), bend)
        size = maximum(fma(step, absolute(early), absolute(rows[at.state + row])), size)
    return (step * bend > size) & (size > 0.0)


@inline
def plan_series(block: Block, running: Mask) -> None:
    """Expand anew where the last series has been used up, and set `later`.

    A series goes as far as its last two terms allow. Measures read it in `parts` pieces.
    """
    clock, rows, order = block.clock, block.rows, block.method.order
    is_new = running & (clock.steps_left < 1.0)
    if bits(is_new):
        clock.origin = where(is_new, clock.now, clock.origin)
        call(block, block.code.expand)
        norms, unit = block.layout.norms, rows[block.layout.series_unit]
        size, before_last, last = rows[norms], rows[norms + 1], rows[norms + 2]
        scale = where(size > 1e-100, maximum(minimum(size, 1.0), size * (1 / LARGE_STATE)), 1.0)
        radius = minimum(
            rough_log2(minimum(scale / before_last, 1e300)) * (1 / (order - 1)),
            rough_log2(minimum(scale / last, 1e300)) * (1 / order),
        )
        length = rough_exp2(fma(rough_log2(broadcast(block.method.accuracy)), 1 / order, radius))
        # A series that ends early may hide a higher power, as that of t^20 does at t = 0.
        cautious = maximum(clock.now, clock.duration * 2.0**-10)
        length = minimum(
            where(before_last + last > 0.0, length * unit, cautious), clock.longest_step
        )
        if block.method.follows_decay:
            # Or else the step grows to the edge of stability, where a fast mode never dies away.
            gentle = where(last > 0.0, 0.25 * unit * before_last / last, length)
            shortest = minimum(0.25 * length, clock.longest_step * 2.0**-11)
            length = minimum(maximum(gentle, shortest), length)
        is_lost = ~(before_last + last < 1e300) | (clock.now + length <= clock.now)
        clock.outcome = where(is_new & is_lost, NOT_FINITE, clock.outcome)
        end = clock.now + length
        end = where(end >= clock.target - rounding(clock), clock.target, end)
        clock.series_end = where(is_new, end, clock.series_end)
        clock.step = where(is_new, (end - clock.now) / clock.parts, clock.step)
        clock.steps_left = where(is_new, clock.parts, clock.steps_left)
    clock.later = fma(1.0 - clock.steps_left, clock.step, clock.series_end)


@inline
def accept_step(block: Block, running: Mask) -> None:
    """Make the step's end the next one's start, and note a state that is no longer finite."""
    clock, rows, at = block.clock, block.rows, block.layout
    total = broadcast(0.0)
    if block.method.kind == TAYLOR:
        is_used_up = clock.steps_left < 1.0
        for row in range(at.states):
            rows[at.state + row] = where(is_used_up, rows[at.end + row], rows[at.state + row])
        return
    if block.method.notes_errors:
        _note_error(block)
    for row in range(at.states):
        total = total + rows[at.end + row]
        rows[at.state + row], rows[at.early + row] = rows[at.end + row], rows[at.late + row]
    clock.outcome = where(running & ~(absolute(total) <= 1.7e308), NOT_FINITE, clock.outcome)


@inline
def _note_error(block: Block) -> None:
    """From one step to the next, the cubic's last term changes by h³ y⁗ / 6."""
    clock, rows, at = block.clock, block.rows, block.layout
    step = clock.later - clock.now
    change = size = broadcast(0.0)
    for row in range(at.states):
        cubic = fma(-2.0, rows[at.mean_rate + row], rows[at.early + row] + rows[at.late + row])
        change = maximum(absolute(cubic - rows[at.cubic + row]), change)
        size = maximum(absolute(rows[at.end + row]), size)
        rows[at.cubic + row] = cubic
    error = where(absolute(step - clock.last_step) < 1e-6 * step, change * step * (1 / 64), 0.0)
    clock.wild_steps = where(error > 0.01 * size, clock.wild_steps + 1.0, clock.wild_steps)
    error = error / maximum(size * (1 / LARGE_STATE), 1.0)
    clock.local_error = maximum(error, clock.local_error)
    clock.last_step = step
