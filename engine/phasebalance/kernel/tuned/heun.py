"""The stochastic Heun method. For additive noise it has strong order 1 and weak order 2.

The noise is a pure function of a member's key, the step and the agent. SplitMix64 hashes those
three, and Box and Muller's transform makes two agents' numbers at a time. Where the step has been
halved, Brownian bridges divide the whole step's increment. So a finer run follows the same Brownian
path. `model.noise` does the same in NumPy.
"""

from math import pi
from typing import Any

from phasebalance.kernel.tuned import law
from phasebalance.kernel.tuned.block import Block, agent_rows
from phasebalance.kernel.tuned.law import Field
from phasebalance.kernel.vectors.functions import (
    WHOLE,
    from_one_to_two,
    hashed,
    logarithm,
    nearest_whole,
    sincos,
)
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    fma,
    square_root,
    where,
)

_PART_OF_A_STEP = 63  # the level whose numbers bridge to a time within a step


@inline
def _add_normals(block: Block, sums: Any, level: int, step: Lanes, keep: Lanes, add: Lanes) -> None:
    """Each increment becomes `keep` times itself, plus `add` times a standard normal number."""
    of_level = hashed(block.state.noise_key + WHOLE, broadcast(level + WHOLE))
    stream = hashed(of_level, step + WHOLE)
    for k in range(0, agent_rows(block), 2):
        first = from_one_to_two(hashed(stream, broadcast(k + WHOLE)))
        second = from_one_to_two(hashed(stream, broadcast(k + 1 + WHOLE)))
        radius = add * square_root(absolute(2.0 * logarithm(2.0 - first)))
        cos, sin = sincos(2 * pi * second)
        sums[k].increment = fma(radius, cos, keep * sums[k].increment)
        if k + 1 < agent_rows(block):
            sums[k + 1].increment = fma(radius, sin, keep * sums[k + 1].increment)


@inline
def _floor(value: Lanes) -> Lanes:
    """For multiples of 2⁻²⁰."""
    return nearest_whole(value - (0.5 - 2.0**-21))


@inline
def draw_increments(block: Block, sums: Any, halvings: int) -> None:
    """Set each agent's `increment` to its √(2D) ΔW over the member's next step."""
    state = block.state
    step, size = state.first_step + state.steps, state.increment_size
    _add_normals(block, sums, 0, _floor(step * 0.5**halvings), broadcast(0.0), size)
    for level in range(1, halvings + 1):
        own = _floor(step * 0.5 ** (halvings - level))
        parent = _floor(0.5 * own)
        side = 1.0 - 2.0 * (own - 2.0 * parent)  # +1 for the first half, and −1 for the second
        _add_normals(block, sums, level, parent, broadcast(0.5), 0.5 * side * size)
        size = size * 0.5**0.5
    if bits(state.step_part < 1.0):
        part = state.step_part
        bridge = size * square_root(part * (1.0 - part))
        _add_normals(block, sums, _PART_OF_A_STEP, step, part, bridge)


@inline
def step(block: Block, sums: Any, field: Field, moving: Mask, halvings: int) -> Field:
    """θ* = θ + h f(θ) + ΔW, and then θ += h (f(θ) + f(θ*))/2 + ΔW. Positions take the trapezium.

    It moves the headings, and leaves the way travelled in `sums`.
    """
    state, share = block.state, where(moving, 1.0, 0.0)
    frame = state.spin * (state.steps + share)
    draw_increments(block, sums, halvings)
    for k in range(agent_rows(block)):
        agent, own = block.agents[k], sums[k]
        own.start_cos, own.start_sin = agent.cos, agent.sin
        own.step_turn = law.rate(block, agent, field)
        agent.heading = fma(share, own.step_turn + own.increment, agent.heading)

    field = law.field_at_headings(block, frame)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        correction = law.rate(block, agent, field) - sums[k].step_turn
        agent.heading = fma(0.5 * share, correction, agent.heading)

    field = law.field_at_headings(block, frame)
    if block.form.positions:
        for k in range(agent_rows(block)):
            agent, own = block.agents[k], sums[k]
            own.burst_x = 0.5 * share * (own.start_cos + agent.cos)
            own.burst_y = 0.5 * share * (own.start_sin + agent.sin)
    return field
