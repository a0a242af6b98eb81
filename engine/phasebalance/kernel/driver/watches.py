"""Watches: what the measures, `until` and the links' range need to know of each step.

A watched row has a value and a slope at both ends of the step. Where it is smooth, Hermite's cubic
through those stands for it, to the order of RK4. Where it is rough, it is evaluated between the
ends. Where noise moves it, its peak is drawn from the Brownian bridge.
"""

from typing import NamedTuple

import numpy as np

from phasebalance.kernel.driver.block import (
    ENDED,
    FIRST_TIME,
    GUARD,
    HEUN,
    HIGHEST,
    INTEGRAL,
    LAST_TIME,
    SWITCH,
    TAYLOR,
    UNTIL,
    Block,
    Memory,
    Tables,
    Watch,
    call,
    copy_lanes,
    copy_rows,
    rounding,
)
from phasebalance.kernel.driver.methods import locate
from phasebalance.kernel.driver.noise import EXTREME_LEVEL, SIGN_LEVEL, stream_of, uniform
from phasebalance.kernel.vectors.functions import logarithm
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
    square_root,
    where,
)

_KIND, _FIRST, _COUNT, _IS_ROUGH, _IS_NOISY, _IS_AT_STEPS = range(6)
_OPENS, _CLOSES = range(6, len(Watch._fields))
_BISECTIONS = 36


class _Ends(NamedTuple):
    """Of a watched row. Slopes are for a whole step, not for a second."""

    start: Lanes
    early: Lanes
    end: Lanes
    late: Lanes


@inline
def _ends(block: Block, row: int) -> _Ends:
    rows, at, step = block.rows, block.layout, block.clock.later - block.clock.now
    start, end = rows[at.start_value + row], rows[at.end_value + row]
    early, late = step * rows[at.start_slope + row], step * rows[at.end_slope + row]
    if block.method.kind == HEUN:  # the slope at the start was that of the last chord
        early = 2.0 * (end - start) - late
    return _Ends(start, early, end, late)


@inline
def _powers(ends: _Ends) -> tuple[Lanes, Lanes]:
    way = ends.end - ends.start
    return 3.0 * way - 2.0 * ends.early - ends.late, ends.early + ends.late - 2.0 * way


@inline
def _cubic(ends: _Ends, at: Lanes) -> Lanes:
    square, cube = _powers(ends)
    return fma(fma(fma(cube, at, square), at, ends.early), at, ends.start)


@inline
def _has_peak(ends: _Ends) -> Mask:
    """Whether a value between the ends is sure to be higher than both."""
    rises, falls = ends.early > 0.0, ends.late < 0.0
    return (rises & (falls | (ends.end < ends.start))) | (falls & (ends.end > ends.start))


@inline
def _bound(ends: _Ends, reach: float) -> Lanes:
    """The tangents, followed for a share of the step. At a third they bound the cubic."""
    return maximum(fma(reach, ends.early, ends.start), fma(-reach, ends.late, ends.end))


@inline
def _peak_of_cubic(ends: _Ends) -> tuple[Lanes, Lanes]:
    square, cube = _powers(ends)
    root = square_root(fma(square, square, -3.0 * ends.early * cube))
    bends_down = square <= 0.0  # the two forms of the root avoid cancellation
    at = where(bends_down, ends.early, square + root) / where(bends_down, root - square, -3 * cube)
    at = minimum(maximum(at, 0.0), 1.0)
    return at, _cubic(ends, at)


@inline
def _peak_of_bridge(block: Block, ends: _Ends, row: int, number: int) -> Lanes:
    clock, way = block.clock, ends.end - ends.start
    variance = block.rows[block.layout.variance + row] * (clock.later - clock.now)
    chance = 1.0 - uniform(stream_of(block, EXTREME_LEVEL, clock.steps), number)
    excess = square_root(fma(way, way, 2.0 * variance * absolute(logarithm(chance))))
    return 0.5 * (ends.start + ends.end + excess)


@inline
def _search_peak(
    block: Block, tables: Tables, memory: Memory, running: Mask, row: int, ends: _Ends, which: Mask
) -> tuple[Lanes, Lanes]:
    """Halve the step, and keep a half that has a peak. Only values that were met count."""
    rows, step = block.rows, block.clock.later - block.clock.now
    low, width = broadcast(0.0), 1.0
    best_at, best = low, broadcast(-np.inf)
    for _ in range(_BISECTIONS):
        width *= 0.5
        locate(block, tables, memory, running, low + width)
        call(block, block.code.observe)
        value, slope = rows[block.layout.value + row], step * rows[block.layout.slope + row]
        is_better = which & (value > best)
        best_at, best = where(is_better, low + width, best_at), where(is_better, value, best)
        in_first = _has_peak(_Ends(ends.start, ends.early, value, slope))
        in_second = _has_peak(_Ends(value, slope, ends.end, ends.late))
        which = which & (in_first | in_second)
        if not bits(which):
            break
        first = in_first & (~in_second | (ends.start > ends.end))
        low = where(first, low, low + width)
        ends = _Ends(
            where(first, ends.start, value),
            where(first, ends.early, slope),
            where(first, value, ends.end),
            where(first, slope, ends.late),
        )
    return best_at, best


@inline
def _peak(
    block: Block,
    tables: Tables,
    memory: Memory,
    running: Mask,
    watch: int,
    row: int,
    level: Lanes,
    which: Mask,
) -> tuple[Lanes, Lanes]:
    """Where within the step a row peaks, and how high. It is −∞ where that is below `level`."""
    watches, ends = tables.watches, _ends(block, row)
    at, peak = broadcast(0.5), broadcast(-np.inf)
    if watches[watch, _IS_NOISY]:
        is_noisy = which & (block.rows[block.layout.variance + row] > 0.0)
        drawn = _peak_of_bridge(block, ends, row, row - watches[watch, _FIRST])
        peak, which = where(is_noisy, drawn, peak), which & ~is_noisy
    if watches[watch, _IS_ROUGH]:
        which = which & _has_peak(ends) & (_bound(ends, 2.0) > level)
        if bits(which):
            found_at, found = _search_peak(block, tables, memory, running, row, ends, which)
            return where(which, found_at, at), where(which, found, peak)
        return at, peak
    which = which & (_bound(ends, 1 / 3) > level)
    if bits(which):
        found_at, found = _peak_of_cubic(ends)
        return where(which, found_at, at), where(which, found, peak)
    return at, peak


@inline
def _crossing(
    block: Block,
    tables: Tables,
    memory: Memory,
    running: Mask,
    watch: int,
    row: int,
    inside: Lanes,
    outside: Lanes,
) -> Lanes:
    """The share of the step at which a row is just positive, between one where it is and not."""
    ends = _ends(block, row)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inside + outside)
        value = _cubic(ends, middle)
        if tables.watches[watch, _IS_ROUGH]:
            locate(block, tables, memory, running, middle)
            call(block, block.code.observe)
            value = block.rows[block.layout.value + row]
        inside, outside = where(value > 0.0, middle, inside), where(value > 0.0, outside, middle)
    return inside


@inline
def _in_window(block: Block, tables: Tables, watch: int, later: Lanes) -> Mask:
    clock, rows, watches = block.clock, block.rows, tables.watches
    has_opened = rows[watches[watch, _OPENS]] <= clock.now + rounding(clock)
    return has_opened & (later <= rows[watches[watch, _CLOSES]] + rounding(clock))


@inline
def _higher(value: Lanes, record: Lanes) -> Lanes:
    """An undefined value leaves the record undefined for good."""
    return where(value >= value, maximum(value, record), value)


@inline
def begin_watches(block: Block, tables: Tables, which: Mask) -> None:
    """Take the observed rows as a step's start, at an instant. Their records begin at time 0."""
    clock, rows, at, watches = block.clock, block.rows, block.layout, tables.watches
    copy_lanes(rows, at.value, at.start_value, 2 * at.watched, which)
    for watch in range(len(watches)):
        kind, first = watches[watch, _KIND], watches[watch, _FIRST]
        counts = which & _in_window(block, tables, watch, clock.now)
        empty = broadcast(-np.inf if kind == HIGHEST else 0.0 if kind == INTEGRAL else np.inf)
        empty = rows[watches[watch, _OPENS]] if kind == LAST_TIME else empty
        for row in range(first, first + watches[watch, _COUNT]):
            value = rows[at.value + row]
            record = where(which & (clock.steps < 1.0), empty, rows[at.record + row])
            holds = counts & (value > 0.0)
            if kind == HIGHEST:
                record = where(counts, _higher(value, record), record)
            elif kind == LAST_TIME:
                record = where(holds, clock.now, record)
            elif kind == FIRST_TIME:
                record = where(holds, minimum(clock.now, record), record)
            elif kind == UNTIL:
                first_met = minimum(clock.now, clock.settled_at)
                clock.settled_at = where(holds, first_met, clock.settled_at)
            rows[at.record + row] = record


@inline
def _find_variances(block: Block, which: Mask) -> None:
    """Add up the squares of what each noise does to each row, a group of agents at a time."""
    rows, at = block.rows, block.layout
    for row in range(at.watched):
        rows[at.variance + row] = where(which, 0.0, rows[at.variance + row])
    stream = stream_of(block, SIGN_LEVEL, block.clock.steps)
    for first in range(0, at.noises, at.agents):
        for group in range(at.probe_groups):
            for row in range(at.noises):
                rows[at.probe + row] = broadcast(0.0)
            for row in range(first + group, first + at.agents, at.probe_groups):
                # With random signs, the products of two agents' parts cancel on average.
                rows[at.probe + row] = where(uniform(stream, row) < 0.5, -1.0, 1.0)
            call(block, block.code.spread)
            for row in range(at.watched):
                slope = where(which, rows[at.slope + row], 0.0)
                rows[at.variance + row] = fma(slope, slope, rows[at.variance + row])


@inline
def end_watches(block: Block, which: Mask) -> None:
    """Take the observed rows as those of the step's end."""
    at = block.layout
    if at.end_value != at.value:
        copy_lanes(block.rows, at.value, at.end_value, 2 * at.watched, which)
    if block.code.spread:
        _find_variances(block, which)


@inline
def _area(block: Block, ends: _Ends) -> Lanes:
    """Under the cubic; or under the chord, where the slopes say nothing."""
    bend = (ends.early - ends.late) * (1 / 12)
    is_known = absolute(bend) < (0.0 if block.method.kind == HEUN else np.inf)
    mean = fma(0.5, ends.start + ends.end, where(is_known, bend, 0.0))
    return mean * (block.clock.later - block.clock.now)


@inline
def _may_hide_a_crossing(ends: _Ends) -> Mask:
    """Whether both ends are on one side of 0, while the tangents meet on the other."""
    meeting = (ends.end - ends.start - ends.late) / (ends.early - ends.late)
    height = fma(meeting, ends.early, ends.start)
    turns_back = (ends.start * ends.early < 0.0) & (ends.end * ends.late > 0.0)
    return turns_back & (ends.start * ends.end > 0.0) & (height * ends.start < 0.0)


@inline
def _carry_over(block: Block, first: int, count: int) -> None:
    """The step's end is the next one's start. A window that opens takes its start anew."""
    at = block.layout
    copy_rows(block.rows, at.end_value + first, at.start_value + first, count)
    copy_rows(block.rows, at.end_slope + first, at.start_slope + first, count)


@inline
def _raise_records(block: Block, first: int, count: int, counts: Mask) -> None:
    """The commonest watch has a loop of its own: the highest value of rows that are smooth."""
    rows, at = block.rows, block.layout
    for row in range(first, first + count):
        ends, old = _ends(block, row), rows[at.record + row]
        record = _higher(ends.end, old)
        may_peak = counts & (_bound(ends, 1 / 3) > record)
        if bits(may_peak):
            record = where(may_peak, maximum(_peak_of_cubic(ends)[1], record), record)
        rows[at.record + row] = where(counts, record, old)
        rows[at.start_value + row] = ends.end
        rows[at.start_slope + row] = rows[at.end_slope + row]


@inline
def read_at_step(block: Block, tables: Tables, time: Lanes, which: Mask) -> None:
    """Update the watches that are read at the steps, from what was observed at `time`.

    Each has one row. Its window may open within a step, and never closes.
    """
    clock, rows, at, watches = block.clock, block.rows, block.layout, tables.watches
    for watch in range(len(watches)):
        if not watches[watch, _IS_AT_STEPS]:
            continue
        kind, row = watches[watch, _KIND], watches[watch, _FIRST]
        value, record = rows[at.value + row], rows[at.record + row]
        before = rows[at.start_value + row]
        rows[at.start_value + row] = where(which, value, before)
        if kind == HIGHEST:
            rows[at.record + row] = where(which, _higher(value, record), record)
        elif kind == INTEGRAL:
            span = maximum(time - maximum(rows[watches[watch, _OPENS]], clock.last_read), 0.0)
            rows[at.record + row] = where(which, fma(0.5 * span, before + value, record), record)
        else:
            holds, met = which & (value > 0.0), time
            if block.method.kind == TAYLOR:  # whose steps are long
                met = fma(clock.last_read - time, minimum(value / (value - before), 1.0), time)
            clock.settled_at = where(holds, minimum(met, clock.settled_at), clock.settled_at)
            clock.outcome = where(holds & (clock.may_stop > 0.0), ENDED, clock.outcome)
    clock.last_read = where(which, time, clock.last_read)


@inline
def _rows_that_may_cross(block: Block, first: int, count: int, counts: Mask) -> tuple[int, int]:
    """Trims the rows at either end that stay below 0, which as a rule are all."""
    lowest, highest = first + count, first - 1
    for row in range(first, first + count):
        ends = _ends(block, row)
        if bits(counts & ((ends.end > 0.0) | (_bound(ends, 1 / 3) > 0.0))):
            lowest, highest = min(row, lowest), row
    return lowest, max(highest + 1 - lowest, 0)


@inline
def update_watches(
    block: Block, tables: Tables, memory: Memory, running: Mask, for_events: bool
) -> tuple[Lanes, Lanes]:
    """Bring the measures' records up to the step's end, or else look for events that end it.

    Returns the shares of the step at which the member settles, and at which a link switches.
    """
    clock, rows, at, watches = block.clock, block.rows, block.layout, tables.watches
    settles = switches = broadcast(np.inf)
    for watch in range(len(watches)):
        if watches[watch, _IS_AT_STEPS]:
            continue
        kind, first = watches[watch, _KIND], watches[watch, _FIRST]
        counts = running & _in_window(block, tables, watch, clock.later)
        count = watches[watch, _COUNT]
        if for_events != (kind in (UNTIL, SWITCH)) or not bits(counts):
            if not for_events and bits(counts):
                _carry_over(block, first, count)
            continue
        is_smooth = not (watches[watch, _IS_ROUGH] or watches[watch, _IS_NOISY])
        if kind == HIGHEST and is_smooth:
            _raise_records(block, first, count, counts)
            continue
        if for_events and is_smooth:
            first, count = _rows_that_may_cross(block, first, count, counts)
        for row in range(first, first + count):
            ends, record = _ends(block, row), rows[at.record + row]
            if kind == INTEGRAL:
                rows[at.record + row] = where(counts, record + _area(block, ends), record)
                continue
            if kind == GUARD:
                clock.unseen = where(counts & _may_hide_a_crossing(ends), 1.0, clock.unseen)
                continue
            at_end, is_open, level = ends.end > 0.0, counts, broadcast(0.0)
            if kind == HIGHEST:
                level = record = where(counts, _higher(ends.end, record), record)
            elif kind == LAST_TIME:
                record, is_open = where(counts & at_end, clock.later, record), counts & ~at_end
            elif kind != SWITCH:
                is_open = counts & ((clock.settled_at if kind == UNTIL else record) >= np.inf)
            peak_at, peak = _peak(block, tables, memory, running, watch, row, level, is_open)
            if kind == HIGHEST:
                rows[at.record + row] = maximum(peak, record)
                continue
            from_end = ends.start > 0.0 if kind == LAST_TIME else at_end
            crosses = is_open & (from_end | (peak > 0.0))
            if bits(crosses):
                outside = broadcast(1.0 if kind == LAST_TIME else 0.0)
                is_drawn = from_end & (rows[at.variance + row] > 0.0)
                inside = where((peak > 0.0) & ~is_drawn, peak_at, 1.0 - outside)
                share = _crossing(block, tables, memory, running, watch, row, inside, outside)
                record = where(crosses, fma(share, clock.later - clock.now, clock.now), record)
                share = where(crosses, share, np.inf)
                settles = minimum(share, settles) if kind == UNTIL else settles
                switches = minimum(share, switches) if kind == SWITCH else switches
            rows[at.record + row] = record
        if not for_events:
            _carry_over(block, first, count)
    return settles, switches
