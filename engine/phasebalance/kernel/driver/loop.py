"""The driver's loop: it keeps the lanes full, and takes each member from instant to instant.

An instant is a time at which something may jump: a sample leaves or arrives, a delay brings back a
kink, a window opens or closes. Between two instants a member takes equal steps. Every choice is
made lane by lane, so a member's bits do not depend on the others.
"""

import numpy as np

from phasebalance.kernel.driver.block import (
    EMPTY,
    ENDED,
    HEUN,
    NOT_FINITE,
    OUT_OF_STEPS,
    RK4,
    RUNNING,
    TAYLOR,
    Block,
    Code,
    Layout,
    Members,
    Memory,
    Method,
    Tables,
    as_clock,
    call,
    copy_lanes,
    copy_rows,
    has_lane,
    is_equal,
    rounding,
)
from phasebalance.kernel.driver.history import complete_piece, next_kink, remember_step
from phasebalance.kernel.driver.holds import next_change, renew_holds
from phasebalance.kernel.driver.methods import (
    accept_step,
    is_too_wild_to_cut,
    locate,
    plan_series,
    set_time,
    take_step,
)
from phasebalance.kernel.driver.noise import (
    RECORD_LEVEL,
    draw_normals,
    draw_white_noise,
    stream_of,
    use_white_noise,
)
from phasebalance.kernel.driver.watches import (
    begin_watches,
    end_watches,
    read_at_step,
    update_watches,
)
from phasebalance.kernel.vectors.functions import only
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    WIDTH,
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    floor,
    fma,
    in_lane,
    maximum,
    minimum,
    rows_of,
    square_root,
    where,
)

_ROUNDS_BETWEEN_LOADS = 8

# A sliding mode, or the links of a large swarm, would cut steps without end. So cuts are rationed.
_MOST_CUTS = 16  # at once
_MOST_KINKS = 4  # of those, that a delay brings back as the end of a step
_CUTS_IN_A_STEP = 3  # in the long run
_SHORTEST_CUT = 0.25  # of a step, beyond the ration


@inline
def _unload(block: Block, members: Members, memory: Memory) -> None:
    clock = block.clock
    call(block, block.code.finish)
    for lane in range(WIDTH):
        if in_lane(clock.outcome, lane) > RUNNING:
            for row in range(members.outputs.shape[1]):
                value = memory.rows[block.layout.output + row, lane]
                members.outputs[memory.member_in_lane[lane], row] = value
    clock.outcome = where(clock.outcome > RUNNING, EMPTY, clock.outcome)


@inline
def _may_load(block: Block, round_number: int) -> bool:
    """Loading costs all lanes a step, so members wait for each other; or for the next expansion."""
    running = block.clock.outcome > EMPTY
    if not bits(running):
        return True
    if block.method.kind == TAYLOR:
        return bool(bits(running & (block.clock.steps_left < 1.0)))
    return round_number % _ROUNDS_BETWEEN_LOADS == 0


@inline
def _load(block: Block, members: Members, memory: Memory, taken: int) -> int:
    """Put waiting members into the empty lanes. Rows before the inputs start from 0."""
    clock, rows, at = block.clock, memory.rows, block.layout
    all_pieces = clock.earlier_pieces + clock.pieces
    for lane in range(WIDTH):
        if in_lane(clock.outcome, lane) > EMPTY or taken == len(members.inputs):
            continue
        for row in range(at.input):
            rows[row, lane] = members.given[taken, row] if row < members.given.shape[1] else 0.0
        for row in range(members.inputs.shape[1]):
            rows[at.input + row, lane] = members.inputs[taken, row]
        clock.is_fresh = where(only(lane), 1.0, clock.is_fresh)
        memory.member_in_lane[lane] = taken
        taken += 1
    is_fresh = clock.is_fresh > 0.0
    clock.earlier_pieces = all_pieces - clock.pieces
    clock.outcome = where(is_fresh, RUNNING, clock.outcome)
    clock.at_instant = where(is_fresh, 1.0, clock.at_instant)
    clock.settled_at = where(is_fresh, np.inf, clock.settled_at)
    copy_lanes(block.rows, at.input, at.state, at.states, is_fresh)
    if block.method.kind == HEUN:
        for row in range(at.states):
            block.rows[at.early + row] = where(is_fresh, 0.0, block.rows[at.early + row])
    return taken


@inline
def _next_instant(block: Block, tables: Tables, memory: Memory, which: Mask) -> Lanes:
    clock = block.clock
    soonest = minimum(next_change(block, tables), clock.end)
    if len(tables.lags):
        soonest = minimum(next_kink(block, tables, memory, which), soonest)
    for row in tables.marks:
        mark = block.rows[row]
        clock.generation = where(
            which & (absolute(mark - clock.now) <= rounding(clock)), 0.0, clock.generation
        )
        soonest = where(mark > clock.now + rounding(clock), minimum(mark, soonest), soonest)
    return where(soonest >= clock.end - rounding(clock), clock.end, soonest)


@inline
def _begin_segment(block: Block, tables: Tables, members: Members, memory: Memory) -> None:
    """Let happen what is due at this instant, and plan the steps to the next."""
    clock, rows, at = block.clock, block.rows, block.layout
    running = is_equal(clock.outcome, RUNNING)
    which = running & (clock.at_instant > 0.0)
    clock.later = clock.now
    copy_rows(rows, at.state, at.point, at.states)
    if bits(clock.is_fresh > 0.0) or len(tables.marks):
        call(block, block.code.prepare)
    set_time(block, tables, memory, running, clock.now)
    if block.code.sample:
        renew_holds(block, tables, members, memory, which)
        call(block, block.code.prepare)
    if block.method.kind == HEUN:
        call(block, block.code.observe)
    else:
        call(block, block.code.rates_and_observe or block.code.rates)
    if at.watched:
        read_at_step(block, tables, clock.now, which & (clock.steps > 0.0))
        begin_watches(block, tables, which)
    if block.method.kind == RK4:
        copy_lanes(rows, at.rate, at.early, at.states, which)
        total = broadcast(0.0)
        for row in range(at.states):
            total = total + rows[at.early + row]
        is_undefined = (clock.steps < 1.0) & ~(absolute(total) < np.inf)
        clock.outcome = where(which & is_undefined, NOT_FINITE, clock.outcome)

    may_end = minimum(maximum(clock.settled_at, rows[at.last_window]), clock.duration)
    clock.end = where(clock.may_stop > 0.0, may_end, clock.duration)
    clock.outcome = where(which & (clock.now >= clock.end - rounding(clock)), ENDED, clock.outcome)
    was_cut = clock.now < clock.target - rounding(clock)
    clock.target = where(which, _next_instant(block, tables, memory, which), clock.target)
    if block.method.kind != TAYLOR:
        gap = clock.target - clock.now
        steps = -floor(gap / clock.longest_step * (1e-9 - 1.0)) * clock.parts
        # Dividing what each cut leaves of a segment anew would make its steps ever shorter.
        clock.uncut_step = where(which & ~was_cut, gap / steps, clock.uncut_step)
        steps = where(was_cut, -floor(gap / clock.uncut_step * (1e-9 - 1.0)), steps)
        clock.step = where(which, gap / steps, clock.step)
        clock.steps_left = where(which, steps, clock.steps_left)
    clock.last_step = where(which, 0.0, clock.last_step)
    clock.at_instant = clock.is_fresh = broadcast(0.0)


@inline
def _rationed(block: Block, switches: Lanes) -> Lanes:
    """The share of the step at which to cut it, given that at which something first switches."""
    clock, step = block.clock, block.clock.later - block.clock.now
    usual = clock.step if block.method.kind == TAYLOR else clock.longest_step / clock.parts
    is_cut, shortest = switches <= 1.0, minimum(_SHORTEST_CUT * usual / step, 1.0)
    switches = where(clock.cuts > _MOST_CUTS, maximum(switches, shortest), switches)
    earned = _CUTS_IN_A_STEP * minimum(switches, 1.0) * step / usual
    cuts = clock.cuts + where(is_cut, 1.0, 0.0) - earned
    clock.cuts = minimum(maximum(cuts, 0.0), 2 * _MOST_CUTS)
    return switches


@inline
def _watch_step(block: Block, tables: Tables, memory: Memory, running: Mask) -> None:
    """End the step where the member settles or a link switches, and then take the measures."""
    clock, rows, at = block.clock, block.rows, block.layout
    if block.method.kind == HEUN and block.code.rates_and_observe:
        # Heun's method has no rates at the step's end, so these are observed at its start.
        read_at_step(block, tables, clock.now, running)
        return
    if block.method.kind != RK4:
        call(block, block.code.observe)
    read_at_step(block, tables, clock.later, running)
    end_watches(block, running)
    for phase in range(1 - at.has_events, 2):
        settles, switches = update_watches(block, tables, memory, running, phase == 0)
        if phase == 1:
            return
        switches = _rationed(block, switches)
        if bits(switches < 1.0):
            switches = where(is_too_wild_to_cut(block), maximum(switches, 1.0), switches)
        share = minimum(settles, switches)
        is_cut = share <= 1.0
        if bits(is_cut):
            soonest = minimum(4.0 * rounding(clock) / (clock.later - clock.now), 1.0)
            locate(block, tables, memory, running, where(is_cut, maximum(share, soonest), 1.0))
            copy_lanes(rows, at.point, at.end, at.states, is_cut)
            copy_lanes(rows, at.rate, at.late, at.states, is_cut)
            call(block, block.code.observe)
            end_watches(block, is_cut)
            clock.later = where(is_cut, clock.time, clock.later)
            clock.settled_at = where(is_cut & (settles <= share), clock.later, clock.settled_at)
            clock.at_instant = where(is_cut, 1.0, clock.at_instant)


@inline
def _add_bridge(block: Block, share: Lanes) -> None:
    """Add to `point` what the noise does beside the chord."""
    clock, rows, at = block.clock, block.rows, block.layout
    step = clock.later - clock.now
    size, per_root = square_root(maximum(share * (1.0 - share), 0.0)) * step, 1 / square_root(step)
    call(block, block.code.rates)
    copy_rows(rows, at.rate, at.cubic, at.states)
    draw_normals(block, stream_of(block, RECORD_LEVEL, clock.steps), at.probe, 0, at.noises)
    for row in range(at.noises):
        noise = rows[at.noise + row]
        rows[at.noise + row] = fma(per_root, rows[at.probe + row], noise)
        rows[at.probe + row] = noise
    call(block, block.code.rates)
    copy_rows(rows, at.probe, at.noise, at.noises)
    for row in range(at.states):
        effect = rows[at.rate + row] - rows[at.cubic + row]
        rows[at.point + row] = fma(size, effect, rows[at.point + row])


@inline
def _record(block: Block, tables: Tables, members: Members, memory: Memory, running: Mask) -> None:
    """Keep the states at the times that this step has passed."""
    clock = block.clock
    while True:
        wanted = broadcast(np.inf)
        for lane in range(WIDTH):
            index = int(in_lane(clock.recorded, lane))
            if has_lane(running, lane) and index < len(members.times):
                wanted = where(only(lane), members.times[index], wanted)
        is_due = wanted <= clock.later + 2.0 * rounding(clock)
        if not bits(is_due):
            return
        share = minimum((wanted - clock.now) / (clock.later - clock.now), 1.0)
        locate(block, tables, memory, running, share)
        if block.method.kind == HEUN:
            _add_bridge(block, where(share * (1.0 - share) < 1e-9, 0.0, share))
        for lane in range(WIDTH):
            if has_lane(is_due, lane):
                member, index = memory.member_in_lane[lane], int(in_lane(clock.recorded, lane))
                for row in range(block.layout.states):
                    members.paths[member, index, row] = memory.rows[block.layout.point + row, lane]
        clock.recorded = where(is_due, clock.recorded + 1.0, clock.recorded)


@inline
def _step(block: Block, tables: Tables, members: Members, memory: Memory) -> None:
    clock, kind = block.clock, block.method.kind
    running = is_equal(clock.outcome, RUNNING)
    if kind == TAYLOR:
        plan_series(block, running)
        running = is_equal(clock.outcome, RUNNING)
    elif kind == HEUN:
        draw_white_noise(block, members, memory, running)
    else:
        clock.later = fma(1.0 - clock.steps_left, clock.step, clock.target)
    take_step(block, tables, memory, running)
    if block.layout.watched:
        _watch_step(block, tables, memory, running)
    if len(members.times):
        _record(block, tables, members, memory, running)
    if kind == HEUN:
        use_white_noise(block)
    is_cut = clock.at_instant > 0.0
    if len(tables.lags):
        remember_step(block, tables, memory)
        complete_piece(block, memory, running)
        is_kink = is_cut & (clock.cuts <= _MOST_KINKS)
        clock.generation = where(is_kink, 0.0, clock.generation)
    clock.steps_left = where(is_cut, 0.0, clock.steps_left - 1.0)
    clock.last_step = where(is_cut, 0.0, clock.last_step)
    accept_step(block, running)
    clock.now, clock.steps = clock.later, clock.steps + 1.0
    has_arrived = clock.now >= clock.target
    clock.at_instant = where(running & (is_cut | has_arrived), 1.0, 0.0)
    is_late = (clock.steps >= clock.step_limit) & (clock.now < clock.end)
    clock.outcome = where(is_equal(clock.outcome, RUNNING) & is_late, OUT_OF_STEPS, clock.outcome)
    if len(members.times):
        clock.outcome = where(
            running & (clock.recorded >= len(members.times)), ENDED, clock.outcome
        )
    if bits(clock.outcome > RUNNING):  # the outputs read `point`
        copy_rows(block.rows, block.layout.end, block.layout.point, block.layout.states)


@EntryPoint
def advance(
    _: None,
    code: Code,
    layout: Layout,
    method: Method,
    tables: Tables,
    members: Members,
    memory: Memory,
    taken: int,
    rounds: int,
) -> int:
    """Go on for some rounds, and return how many members have been taken; or −1 once all ended.

    The lanes keep their members from one call to the next, and in between Python hears Ctrl-C.
    """
    clock = as_clock(memory.rows)
    block = Block(code, layout, method, clock, rows_of(memory.rows))
    for number in range(rounds):
        if bits(clock.outcome > RUNNING):
            _unload(block, members, memory)
        has_room = taken < len(members.inputs) and bits(clock.outcome < RUNNING) != 0
        if has_room and _may_load(block, number):
            taken = _load(block, members, memory, taken)
        if not bits(clock.outcome > EMPTY):
            return -1
        if bits(clock.at_instant > 0.0):
            _begin_segment(block, tables, members, memory)
        if not bits(clock.outcome > RUNNING):
            _step(block, tables, members, memory)
    return taken
