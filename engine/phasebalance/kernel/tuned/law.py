"""The steering law, in O(N) for each harmonic.

With P_m = Σ_j exp(imθ_j), and the law's weights w_m (of which w_1 = 1),

    θ̇_k − ω = −(K_k/N) Σ_m w_m Σ_j sin m(θ_j − θ_k)
            =  (K_k/N) Σ_m w_m (Re P_m sin mθ_k − Im P_m cos mθ_k).

A method sets each agent's `cos` and `sin`, and gives their sums to `field_of`. Then `rate` gives
an agent's θ̇ − ω. That is all that a method need know.
"""

from typing import NamedTuple

from phasebalance.kernel.tuned.block import Agent, Block, agent_rows, group_sum
from phasebalance.kernel.vectors.functions import rotated, sincos
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import Lanes, broadcast, fma, maximum


class Field(NamedTuple):
    """What the agents steer by."""

    real: Lanes  # of P_1
    imaginary: Lanes
    imbalance: Lanes  # the largest |P_m|², which the law takes to zero


@inline
def rate(block: Block, agent: Agent, field: Field) -> Lanes:
    """θ̇_k − ω."""
    return agent.gain * steering(block, agent, field)


@inline
def steering(block: Block, agent: Agent, field: Field) -> Lanes:
    """N(θ̇_k − ω)/K_k."""
    first = _harmonic(field.real, field.imaginary, agent.cos, agent.sin)
    return first + agent.steering if block.form.overtones else first


@inline
def _harmonic(real: Lanes, imaginary: Lanes, cos: Lanes, sin: Lanes) -> Lanes:
    return fma(real, sin, -(imaginary * cos))


@inline
def squared(real: Lanes, imaginary: Lanes) -> Lanes:
    return fma(real, real, imaginary * imaginary)


@inline
def field_of(block: Block, sum_of_cos: Lanes, sum_of_sin: Lanes) -> Field:
    real, imaginary = group_sum(block, sum_of_cos), group_sum(block, sum_of_sin)
    imbalance = squared(real, imaginary)
    if block.form.overtones:
        imbalance = maximum(_add_overtones(block), imbalance)
    return Field(real, imaginary, imbalance)


@inline
def field_at_headings(block: Block, frame: Lanes) -> Field:
    """Set each agent's `cos` and `sin` from its heading, in a frame that has turned by `frame`."""
    sum_of_cos = sum_of_sin = zero = broadcast(0.0)
    frame_turn = sincos(frame) if block.form.turning else (zero, zero)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        cos, sin = sincos(agent.heading)
        if block.form.turning:
            cos, sin = rotated(cos, sin, frame_turn)
        if block.form.wide:
            cos, sin = cos * agent.present, sin * agent.present
        agent.cos, agent.sin = cos, sin
        sum_of_cos, sum_of_sin = sum_of_cos + cos, sum_of_sin + sin
    return field_of(block, sum_of_cos, sum_of_sin)


@inline
def _add_overtones(block: Block) -> Lanes:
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
