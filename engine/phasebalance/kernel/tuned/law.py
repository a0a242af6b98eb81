"""The steering law, in O(N) for each harmonic.

With P_m = Σ_j exp(imθ_j), and the law's weights w_m (of which w_1 = 1),

    θ̇_k − ω = −(K_k/N) Σ_m w_m Σ_j sin m(θ_j − θ_k)
            =  (K_k/N) Σ_m w_m (Re P_m sin mθ_k − Im P_m cos mθ_k).

A method sets each agent's `cos` and `sin`, and gives their sums to `field_of`. Then `rate` gives
an agent's θ̇ − ω. The `note_` functions watch for balance, rest and borders.
"""

from typing import NamedTuple

import numpy as np

from phasebalance.kernel.tuned.block import Agent, TunedBlock, agent_rows, group_largest, group_sum
from phasebalance.kernel.vectors.functions import rotated, sincos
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


class Field(NamedTuple):
    """What the agents steer by."""

    real: Lanes  # of P_1
    imaginary: Lanes
    imbalance: Lanes  # the largest |P_m|², which the law takes to zero


@inline
def rate(block: TunedBlock, agent: Agent, field: Field) -> Lanes:
    """θ̇_k − ω."""
    return agent.gain * steering(block, agent, field)


@inline
def steering(block: TunedBlock, agent: Agent, field: Field) -> Lanes:
    """N(θ̇_k − ω)/K_k."""
    first = _harmonic(field.real, field.imaginary, agent.cos, agent.sin)
    return first + agent.steering if block.variant.overtones else first


@inline
def _harmonic(real: Lanes, imaginary: Lanes, cos: Lanes, sin: Lanes) -> Lanes:
    return fma(real, sin, -(imaginary * cos))


@inline
def squared(real: Lanes, imaginary: Lanes) -> Lanes:
    return fma(real, real, imaginary * imaginary)


@inline
def field_of(block: TunedBlock, sum_of_cos: Lanes, sum_of_sin: Lanes) -> Field:
    real, imaginary = group_sum(block, sum_of_cos), group_sum(block, sum_of_sin)
    imbalance = squared(real, imaginary)
    if block.variant.overtones:
        imbalance = maximum(_add_overtones(block), imbalance)
    return Field(real, imaginary, imbalance)


@inline
def field_at_headings(block: TunedBlock, frame: Lanes) -> Field:
    """Set each agent's `cos` and `sin` from its heading, in a frame that has turned by `frame`."""
    sum_of_cos = sum_of_sin = zero = broadcast(0.0)
    frame_turn = sincos(frame) if block.variant.turning else (zero, zero)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        cos, sin = sincos(agent.heading)
        if block.variant.turning:
            cos, sin = rotated(cos, sin, frame_turn)
        if block.variant.wide:
            cos, sin = cos * agent.present, sin * agent.present
        agent.cos, agent.sin = cos, sin
        sum_of_cos, sum_of_sin = sum_of_cos + cos, sum_of_sin + sin
    return field_of(block, sum_of_cos, sum_of_sin)


@inline
def _add_overtones(block: TunedBlock) -> Lanes:
    """Sum each agent's harmonics above the first, and return the largest of their |P_m|²."""
    weights, imbalance = block.constants.weights, broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        agent.harmonic_cos, agent.harmonic_sin = agent.cos, agent.sin
        agent.steering = broadcast(0.0)
    for m in range(1, len(weights)):
        real = imaginary = broadcast(0.0)
        for k in range(agent_rows(block)):
            agent = block.agents[k]
            cos, sin = rotated(agent.harmonic_cos, agent.harmonic_sin, (agent.cos, agent.sin))
            agent.harmonic_cos, agent.harmonic_sin = cos, sin
            real, imaginary = real + cos, imaginary + sin
        real, imaginary = group_sum(block, real), group_sum(block, imaginary)
        for k in range(agent_rows(block)):
            agent = block.agents[k]
            term = _harmonic(real, imaginary, agent.harmonic_cos, agent.harmonic_sin)
            agent.steering = fma(weights[m], term, agent.steering)
        imbalance = maximum(imbalance, squared(real, imaginary))
    return imbalance


@inline
def note_settling(block: TunedBlock, field: Field, time: Lanes) -> None:
    state = block.state
    balanced = field.imbalance < block.constants.balanced
    state.settled_at = where(balanced, minimum(time, state.settled_at), state.settled_at)


@inline
def note_field(block: TunedBlock, field: Field) -> None:
    block.state.order = squared(field.real, field.imaginary)
    block.state.imbalance = field.imbalance


@inline
def _is_slow(block: TunedBlock, field: Field) -> Mask:
    """A quick test that every member at rest passes."""
    fastest = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        fastest = maximum(fastest, absolute(agent.gain * steering(block, agent, field)))
    fastest = group_largest(block, fastest)
    return (fastest * fastest <= 1e-11 * field.imbalance) & (block.state.step_limit > 0.0)


@inline
def note_rest(block: TunedBlock, field: Field, span: float) -> None:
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
def note_border(block: TunedBlock, field: Field) -> None:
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
def note_mirror(block: TunedBlock, field: Field) -> None:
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
