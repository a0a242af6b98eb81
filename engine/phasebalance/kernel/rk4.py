"""Classical RK4 on a block of members, a burst of steps at a time.

Each stage needs exp(iθ) at the step's start plus a small turn. So it turns the start's value
through a short series, and the step's end does the same for the next step. Every burst starts
again from the headings themselves, so exp(iθ) is never off by more than BURST × TURN_ERROR.
"""

import numpy as np

from phasebalance.kernel import block as at
from phasebalance.kernel.block import Block, agent_rows
from phasebalance.kernel.compiling import inline
from phasebalance.kernel.lanes import (
    Lanes,
    Mask,
    absolute,
    everywhere,
    fma,
    maximum,
    minimum,
    where,
)
from phasebalance.kernel.law import Momentum, add_overtones, squared, steering
from phasebalance.kernel.trig import rotated, sincos, turned

BURST = 16
_EPSILON = float(np.finfo(np.float64).eps)


@inline
def _step(block: Block, momentum: Momentum, moving: Mask) -> Momentum:
    """θ += h (k₁ + 2k₂ + 2k₃ + k₄)/6, and the same for the positions."""
    momentum = _stage(block, momentum, moving, 1, 1.0, 1.0)  # k₁ at θ; on to θ + h k₁/2
    momentum = _stage(block, momentum, moving, 2, 2.0, 1.0)  # k₂ there; on to θ + h k₂/2
    momentum = _stage(block, momentum, moving, 3, 2.0, 2.0)  # k₃ there; on to θ + h k₃
    return _stage(block, momentum, moving, 4, 1.0, 2.0)  # k₄ there; on to the step's end


@inline
def _stage(
    block: Block, momentum: Momentum, moving: Mask, number: int, weight: float, ahead: float
) -> Momentum:
    """Evaluate the law, add it to RK4's sum with `weight`, and look `ahead` half steps."""
    rows, work = block.rows, block.work
    spin = where(moving, rows[at.SPIN], 0.0) * (0.5 * ahead)
    real = imaginary = everywhere(-0.0)  # unlike 0.0, adding it compiles to nothing
    left, right = rows[at.MOST_LEFT], rows[at.MOST_RIGHT]
    watched = number == 1 or (
        number == 3 and block.terms > 2
    )  # mid-step too, while turns are large
    # At the default step, half the turn needs a term less: TURN_RANGE[5] > TURN_RANGE[6] / 2.
    terms = block.terms - 1 if ahead == 1 and block.terms == 6 else block.terms
    if number > 1:
        add_overtones(block, momentum)
    for k in agent_rows(block):
        if number == 1:
            work[k + at.PULL] = where(moving, rows[k + at.LIVE_GAIN], 0.0)
            work[k + at.COS], work[k + at.SIN] = work[k + at.STAGE_COS], work[k + at.STAGE_SIN]
        turn = work[k + at.PULL] * steering(block, k, momentum)  # h k/2, without ω
        total = turn if number == 1 else work[k + at.SUM] + weight * turn
        if block.form.positions:
            _add_velocity(block, k, moving, weight)
        if watched:
            left, right = maximum(left, turn), minimum(right, turn)
        if number < 4:
            work[k + at.SUM], turn = total, ahead * turn
        else:
            turn = total * (1 / 3)
            work[k + at.TURNED] = work[k + at.TURNED] + turn
        if block.form.turning:
            turn = turn + spin
        cos, sin = turned(work[k + at.COS], work[k + at.SIN], turn, terms)
        work[k + at.STAGE_COS], work[k + at.STAGE_SIN] = cos, sin
        real, imaginary = real + cos, imaginary + sin
    if watched:
        rows[at.MOST_LEFT], rows[at.MOST_RIGHT] = left, right
    return real, imaginary


@inline
def _add_velocity(block: Block, k: int, moving: Mask, weight: float) -> None:
    work = block.work
    cos, sin = work[k + at.SUM_COS], work[k + at.SUM_SIN]
    work[k + at.SUM_COS] = where(moving, cos + weight * work[k + at.STAGE_COS], cos)
    work[k + at.SUM_SIN] = where(moving, sin + weight * work[k + at.STAGE_SIN], sin)


@inline
def _refresh(block: Block) -> Momentum:
    """Take every agent's velocity from its heading."""
    rows, work = block.rows, block.work
    real = imaginary = zero = everywhere(0.0)
    frame = sincos(rows[at.SPIN] * rows[at.STEPS]) if block.form.turning else (zero, zero)
    for k in agent_rows(block):
        cos, sin = sincos(rows[k + at.HEADING])
        if block.form.turning:
            cos, sin = rotated(cos, sin, frame)
        work[k + at.STAGE_COS], work[k + at.STAGE_SIN] = cos, sin
        work[k + at.TURNED] = work[k + at.SUM_COS] = work[k + at.SUM_SIN] = zero
        real, imaginary = real + cos, imaginary + sin
    return real, imaginary


@inline
def _at_rest(block: Block, momentum: Momentum, imbalance: Lanes) -> Mask:
    """Whether no agent steers by more than rounding, in a way that a small |p| does not explain."""
    rows = block.rows
    resting = imbalance >= 0.0
    for k in agent_rows(block):
        slope, gain = absolute(steering(block, k, momentum)), absolute(rows[k + at.GAIN])
        rounding = fma(absolute(rows[k + at.HEADING]), _EPSILON, _EPSILON)
        lost = (slope <= rounding * block.agents**2) | (slope * gain <= rounding * (1 / BURST))
        resting = resting & ((gain <= 0.0) | (lost & (slope * slope <= 1e-12 * imbalance)))
    return resting


@inline
def _note_settling(block: Block, balanced: Mask) -> None:
    steps, settled_at = block.rows[at.STEPS], block.rows[at.SETTLED_AT]
    block.rows[at.SETTLED_AT] = where(balanced, minimum(steps, settled_at), settled_at)


@inline
def burst(block: Block, tolerance: float, stop_early: bool) -> None:
    """Take up to BURST steps. A member that ends, or outgrows the series, waits out the rest."""
    rows, work = block.rows, block.work
    balanced = (tolerance * block.agents) ** 2
    floor = balanced if stop_early else 0.0
    momentum = _refresh(block)
    imbalance = add_overtones(block, momentum)
    resting = _at_rest(block, momentum, imbalance)
    rows[at.RESTING] = where(resting, 1.0, 0.0)
    for k in agent_rows(block):  # or rounding errors would grow, and leave an equilibrium
        rows[k + at.LIVE_GAIN] = where(resting, 0.0, rows[k + at.GAIN])
    limit = where(resting, 0.0, rows[at.LIMIT]) if stop_early else rows[at.LIMIT]
    for _ in range(BURST):
        _note_settling(block, imbalance < balanced)
        moving = (rows[at.STEPS] < limit) & (floor <= imbalance) & (imbalance <= rows[at.CEILING])
        momentum = _step(block, momentum, moving)
        imbalance = add_overtones(block, momentum)
        rows[at.STEPS] = where(moving, rows[at.STEPS] + 1.0, rows[at.STEPS])
    _note_settling(block, imbalance < balanced)
    rows[at.ORDER], rows[at.IMBALANCE] = squared(momentum), imbalance
    sixth = rows[at.STEP] * (1 / 6)
    for k in agent_rows(block):
        rows[k + at.HEADING] = rows[k + at.HEADING] + work[k + at.TURNED]
        if block.form.positions:
            rows[k + at.X] = fma(sixth, work[k + at.SUM_COS], rows[k + at.X])
            rows[k + at.Y] = fma(sixth, work[k + at.SUM_SIN], rows[k + at.Y])
