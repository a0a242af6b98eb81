"""Random numbers for the driver, as pure functions of a member's key.

`model.noise` draws the same in NumPy.
"""

from math import pi

from phasebalance.kernel.driver.block import (
    Block,
    Members,
    Memory,
    has_lane,
    rounding,
)
from phasebalance.kernel.vectors.functions import WHOLE, from_one_to_two, hashed, logarithm, sincos
from phasebalance.kernel.vectors.jit import inline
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
    square_root,
    where,
)

# Levels, each a stream of its own. Those from 0 are for the increments, and for their halvings.
SIGN_LEVEL, EXTREME_LEVEL, SPLIT_LEVEL, RECORD_LEVEL = range(60, 64)


@inline
def stream_of(block: Block, level: int, step: Lanes) -> Lanes:
    return hashed(hashed(block.clock.key + WHOLE, broadcast(level + WHOLE)), step + WHOLE)


@inline
def uniform(stream: Lanes, number: float) -> Lanes:
    """From 0 to below 1."""
    return from_one_to_two(hashed(stream, broadcast(number + WHOLE))) - 1.0


@inline
def draw_normals(block: Block, stream: Lanes, target: int, first: int, count: int) -> None:
    """Fill rows with the stream's standard normal numbers from `first` on, two at a time."""
    for pair in range(first - first % 2, first + count, 2):
        radius = square_root(absolute(2.0 * logarithm(1.0 - uniform(stream, pair))))
        cos, sin = sincos(2 * pi * (1.0 + uniform(stream, pair + 1)))
        if pair >= first:
            block.rows[target + pair - first] = radius * cos
        if pair + 1 < first + count:
            block.rows[target + pair + 1 - first] = radius * sin


@inline
def take_given(
    members: Members, memory: Memory, which: Mask, places: Lanes, target: int, count: int
) -> None:
    """Fill rows from the members' own random numbers."""
    for lane in range(WIDTH):
        if has_lane(which, lane):
            place = min(int(in_lane(places, lane)), members.chance.shape[1] - count)
            for row in range(count):
                memory.rows[target + row, lane] = members.chance[
                    memory.member_in_lane[lane], place + row
                ]


@inline
def _draw_increments(block: Block, members: Members, memory: Memory, which: Mask) -> int:
    """Draw the increments over the next step, and return their first row.

    Each halving divides its parent's increment by a Brownian bridge, so that runs of any fineness
    follow one path. A level is drawn again only once a lane has left its step.
    """
    clock, rows, layout = block.clock, block.rows, block.layout
    count, halvings = layout.noises, block.method.halvings
    size = square_root(clock.longest_step)
    first = layout.halved_noise
    for level in range(halvings + 1):
        own = floor(clock.noise_step * (1.0 / (1 << (halvings - level))))
        parent, first = first, layout.halved_noise + level * (count + 1)
        is_new = which & ((rows[first] != own) | (clock.steps < 1.0))
        if bits(is_new):
            pair = floor(0.5 * own) if level else own
            is_first_half = own - 2.0 * pair < 0.5
            scale = where(is_first_half, 0.5 * size, -0.5 * size) if level else size
            if level == 0 and members.chance.shape[1]:
                take_given(members, memory, is_new, own * count, layout.probe, count)
            else:
                draw_normals(block, stream_of(block, level, pair), layout.probe, 0, count)
            for row in range(count):
                half = 0.5 * rows[parent + 1 + row] if level else broadcast(0.0)
                increment = fma(scale, rows[layout.probe + row], half)
                rows[first + 1 + row] = where(is_new, increment, rows[first + 1 + row])
            rows[first] = where(is_new, own, rows[first])
        if level:
            size = size * 0.5**0.5
    return first + 1


@inline
def draw_white_noise(block: Block, members: Members, memory: Memory, running: Mask) -> None:
    """End the step on the noise's grid or at the next instant, and set `noise` for it."""
    clock, rows, layout = block.clock, block.rows, block.layout
    is_used_up = running & (clock.now >= clock.noise_end - rounding(clock))
    first = _draw_increments(block, members, memory, is_used_up)
    clock.noise_step = where(is_used_up, clock.noise_step + 1.0, clock.noise_step)
    clock.noise_end = clock.noise_step * clock.longest_step / (1 << block.method.halvings)
    is_last = clock.noise_end >= clock.target - rounding(clock)
    clock.later = where(is_last, clock.target, clock.noise_end)

    step, rest = clock.later - clock.now, clock.noise_end - clock.now
    is_split = running & (step < rest - rounding(clock))
    bridge = share = per_second = 1.0 / step
    if bits(is_split):
        bridge, share = square_root(maximum(step * (rest - step) / rest, 0.0)), step / rest
        stream = stream_of(block, SPLIT_LEVEL, clock.steps)
        draw_normals(block, stream, layout.probe, 0, layout.noises)
    for row in range(layout.noises):
        unused = where(is_used_up, rows[first + row], rows[layout.unused_noise + row])
        part = where(is_split, fma(bridge, rows[layout.probe + row], share * unused), unused)
        rows[layout.unused_noise + row] = unused
        rows[layout.noise + row] = part * per_second


@inline
def use_white_noise(block: Block) -> None:
    """Take from the increment what the step has used, now that its end is final."""
    rows, layout, step = block.rows, block.layout, block.clock.later - block.clock.now
    for row in range(layout.noises):
        unused = layout.unused_noise + row
        rows[unused] = fma(-step, rows[layout.noise + row], rows[unused])
