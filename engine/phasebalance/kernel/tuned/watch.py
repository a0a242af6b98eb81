"""What every method notes of a member on its way: balance, rest, and borders."""

import numpy as np

from phasebalance.kernel.tuned.block import Block, agent_rows, group_largest, group_sum
from phasebalance.kernel.tuned.law import Field, squared, steering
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

_EPSILON = float(np.finfo(np.float64).eps)
_BELOW_SYNCHRONY = 0.6  # in |p|. Three agents have their saddles at 1/3.


@inline
def note_settling(block: Block, field: Field, time: Lanes) -> None:
    state = block.state
    balanced = field.imbalance < block.constants.balanced
    state.settled_at = where(balanced, minimum(time, state.settled_at), state.settled_at)


@inline
def note_field(block: Block, field: Field) -> None:
    block.state.order = squared(field.real, field.imaginary)
    block.state.imbalance = field.imbalance


@inline
def _is_slow(block: Block, field: Field) -> Mask:
    """A quick test that every member at rest passes."""
    fastest = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        fastest = maximum(fastest, absolute(agent.gain * steering(block, agent, field)))
    fastest = group_largest(block, fastest)
    return (fastest * fastest <= 1e-11 * field.imbalance) & (block.state.step_limit > 0.0)


@inline
def note_rest(block: Block, field: Field, span: float) -> None:
    """Note whether no agent steers by more than rounding, which a small |p| does not explain.

    `span` is the time over which turns are summed before they are added to a heading. A member
    at rest loses its gains, or rounding errors would grow and take it off its equilibrium.
    """
    state, agents = block.state, block.constants.agents
    if not bits(_is_slow(block, field)):
        return
    steers = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        slope, gain = absolute(steering(block, agent, field)), absolute(agent.gain)
        rounding = fma(absolute(agent.heading), _EPSILON, _EPSILON)
        lost = (slope <= rounding * (agents * agents)) | (slope * gain <= rounding * (1 / span))
        still = (gain <= 0.0) | (lost & (slope * slope <= 1e-12 * field.imbalance))
        steers = where(still, steers, 1.0)
    resting = (group_largest(block, steers) < 1.0) | (state.resting > 0.0)
    if bits(resting):
        state.resting = where(resting, 1.0, 0.0)
        for k in range(agent_rows(block)):
            block.agents[k].gain = where(resting, 0.0, block.agents[k].gain)


@inline
def note_border(block: Block, field: Field) -> None:
    """Keep the least (‖∇U‖/|p|)², which is small where the group passes near a saddle.

    There its outcome is decided, and there the errors of earlier steps can change it.
    """
    slopes = broadcast(0.0)
    for k in range(agent_rows(block)):
        slope = steering(block, block.agents[k], field)
        slopes = fma(slope, slope, slopes)
    distance = group_sum(block, slopes) / field.imbalance
    parted = field.imbalance < (_BELOW_SYNCHRONY * block.constants.agents) ** 2
    state = block.state
    state.border = where(parted, minimum(distance, state.border), state.border)


@inline
def note_mirror(block: Block, field: Field) -> None:
    """A start that is its own mirror image may lie right on a border. Its p does not turn."""
    state = block.state
    turn = size = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        along_p = fma(agent.cos, field.real, agent.sin * field.imaginary)
        share = agent.gain * steering(block, agent, field) * along_p
        turn, size = turn + share, size + absolute(share)
    mirrored = absolute(group_sum(block, turn)) < 1e-10 * group_sum(block, size)
    state.border = where(mirrored & (state.steps < 1.0), 0.0, state.border)
