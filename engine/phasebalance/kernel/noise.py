"""Gaussian noise on lanes, as a pure function of a member's key, the step and the agent.

SplitMix64 hashes those three, and Box and Muller's transform makes two agents' numbers at a time.
Where the step has been halved, Brownian bridges divide the whole step's increment. So a finer run
follows the same Brownian path. `model.noise` does the same in NumPy.
"""

from math import pi
from typing import Any

from numba.extending import intrinsic

from phasebalance.kernel.block import Block, agent_rows
from phasebalance.kernel.compiler import inline
from phasebalance.kernel.lanes import (
    DOUBLES,
    WIDTH,
    WORDS,
    Lanes,
    absolute,
    bits,
    everywhere,
    fma,
    lanes,
    square_root,
)
from phasebalance.kernel.powers import logarithm
from phasebalance.kernel.trig import nearest_whole, sincos

WHOLE = 2.0**52  # added to a whole number, it leaves that number in the low bits
_PART_OF_A_STEP = 63  # the level whose numbers bridge to a time within a step


def _word(value: int) -> Any:
    return WORDS([value] * WIDTH)


@intrinsic
def hashed(_: Any, seed: Any, counter: Any) -> Any:
    """SplitMix64's output for a state and a count. Lanes only carry the bits of all three."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state, count = (builder.bitcast(value, WORDS) for value in values)
        word = builder.add(state, builder.mul(count, _word(0x9E3779B97F4A7C15)))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            word = builder.mul(builder.xor(word, builder.lshr(word, _word(shift))), _word(factor))
        return builder.bitcast(builder.xor(word, builder.lshr(word, _word(31))), DOUBLES)

    return lanes(seed, counter), lower


@intrinsic
def from_one_to_two(_: Any, word: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fraction = builder.lshr(builder.bitcast(values[0], WORDS), _word(12))
        return builder.bitcast(builder.or_(fraction, _word(0x3FF << 52)), DOUBLES)

    return lanes(word), lower


@inline
def _add_normals(block: Block, sums: Any, level: int, step: Lanes, keep: Lanes, add: Lanes) -> None:
    """Set each agent's kick to `keep` times itself, plus `add` times a standard normal number."""
    of_level = hashed(block.state.noise_key + WHOLE, everywhere(level + WHOLE))
    stream = hashed(of_level, step + WHOLE)
    for k in range(0, agent_rows(block), 2):
        first = from_one_to_two(hashed(stream, everywhere(k + WHOLE)))
        second = from_one_to_two(hashed(stream, everywhere(k + 1 + WHOLE)))
        radius = add * square_root(absolute(2.0 * logarithm(2.0 - first)))
        cos, sin = sincos(2 * pi * second)
        sums[k].kick = fma(radius, cos, keep * sums[k].kick)
        if k + 1 < agent_rows(block):
            sums[k + 1].kick = fma(radius, sin, keep * sums[k + 1].kick)


@inline
def _floor(value: Lanes) -> Lanes:
    """For multiples of 2⁻²⁰."""
    return nearest_whole(value - (0.5 - 2.0**-21))


@inline
def draw_kicks(block: Block, sums: Any, halvings: int) -> None:
    """Set each agent's `kick` to its √(2D) ΔW over the member's next step."""
    state = block.state
    step, size = state.first_step + state.steps, state.kick_size
    _add_normals(block, sums, 0, _floor(step * 0.5**halvings), everywhere(0.0), size)
    for level in range(1, halvings + 1):
        own = _floor(step * 0.5 ** (halvings - level))
        parent = _floor(0.5 * own)
        side = 1.0 - 2.0 * (own - 2.0 * parent)  # +1 for the first half, and −1 for the second
        _add_normals(block, sums, level, parent, everywhere(0.5), 0.5 * side * size)
        size = size * 0.5**0.5
    if bits(state.step_part < 1.0):
        part = state.step_part
        bridge = size * square_root(part * (1.0 - part))
        _add_normals(block, sums, _PART_OF_A_STEP, step, part, bridge)
