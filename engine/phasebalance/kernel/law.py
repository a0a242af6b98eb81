"""The steering law, in O(N) for each harmonic.

With P_m = Σ_j exp(imθ_j), and the law's weights w_m (of which w_1 = 1),

    θ̇_k − ω = −(K_k/N) Σ_m w_m Σ_j sin m(θ_j − θ_k)
            =  (K_k/N) Σ_m w_m (Re P_m sin mθ_k − Im P_m cos mθ_k).
"""

from phasebalance.kernel.block import (
    OVERTONES,
    POWER_COS,
    POWER_SIN,
    STAGE_COS,
    STAGE_SIN,
    Block,
    agent_rows,
)
from phasebalance.kernel.compiling import inline
from phasebalance.kernel.lanes import Lanes, everywhere, fma, maximum, negative
from phasebalance.kernel.trig import rotated

Momentum = tuple[Lanes, Lanes]
"""Re P_m and Im P_m."""


@inline
def _harmonic(momentum: Momentum, cos: Lanes, sin: Lanes) -> Lanes:
    return fma(momentum[0], sin, negative(momentum[1] * cos))


@inline
def steering(block: Block, k: int, momentum: Momentum) -> Lanes:
    """N(θ̇_k − ω)/K_k at the current stage. `add_overtones` must have run for this stage."""
    work = block.work
    first = _harmonic(momentum, work[k + STAGE_COS], work[k + STAGE_SIN])
    return first + work[k + OVERTONES] if block.form.overtones else first


@inline
def squared(momentum: Momentum) -> Lanes:
    return fma(momentum[0], momentum[0], momentum[1] * momentum[1])


@inline
def add_overtones(block: Block, momentum: Momentum) -> Lanes:
    """Sum each agent's harmonics above the first. Return the largest |P_m|², the first included."""
    imbalance = squared(momentum)
    if block.form.overtones:
        imbalance = maximum(imbalance, _overtones(block))
    return imbalance


@inline
def _overtones(block: Block) -> Lanes:
    work = block.work
    imbalance = everywhere(0.0)
    for k in agent_rows(block):
        work[k + POWER_COS], work[k + POWER_SIN] = work[k + STAGE_COS], work[k + STAGE_SIN]
        work[k + OVERTONES] = everywhere(0.0)
    for m in range(1, len(block.weights)):
        real = imaginary = everywhere(0.0)
        for k in agent_rows(block):
            velocity = work[k + STAGE_COS], work[k + STAGE_SIN]
            cos, sin = rotated(work[k + POWER_COS], work[k + POWER_SIN], velocity)
            work[k + POWER_COS], work[k + POWER_SIN] = cos, sin
            real, imaginary = real + cos, imaginary + sin
        for k in agent_rows(block):
            term = _harmonic((real, imaginary), work[k + POWER_COS], work[k + POWER_SIN])
            work[k + OVERTONES] = fma(block.weights[m], term, work[k + OVERTONES])
        imbalance = maximum(imbalance, squared((real, imaginary)))
    return imbalance
