"""Theorem II.1, with its three corollaries: positive gains balance the group.

    θ̇_k = ω − K_k ∂U/∂θ_k,  U = N|p|²/2,  so  U̇ = −Σ K_k (∂U/∂θ_k)² ≤ 0

|p| never rises, and falls to 0 from all starts but a set of measure zero: the centroid comes to
rest. Beyond the paper, the same holds with one gain that is zero, or negative and outweighed.

Corollary II.1: the group balances with up to ⌊N/2⌋ of its gains zero. Those agents keep their
headings, so the other m must cancel their summed velocity F:

    |F| ≤ m  for m ≥ 2,  and  |F| = m  otherwise

That is the exact condition. The paper's count is enough for it, but is not needed.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.errors import InputError
from phasebalance.model import built_in
from phasebalance.model.columns import Complexes, Flags, Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    final_imbalance,
    path_error,
    rounding_error,
)
from phasebalance.theorems.source import by_labels
from phasebalance.tolerances import FORMULA_ROUNDING


@by_labels
def order_parameter(headings: ArrayLike, harmonic: int = 1) -> Complexes:
    """p_m = mean exp(imθ_k) / m (§II-C and the appendix). p_1 is the centroid's velocity.

    Examples
    --------
    >>> print(pb.theory.order_parameter(np.radians([0, 90])).round(3))
    (0.5+0.5j)
    """
    return built_in.order_parameter(headings, harmonic)


@by_labels
def potential(headings: ArrayLike) -> Floats:
    """U = N|p|²/2 (§II-C). The balance law is θ̇_k = ω − K_k ∂U/∂θ_k.

    Examples
    --------
    >>> print(pb.theory.potential(np.radians([0, 90])).round(3))
    0.5
    """
    agents = np.shape(headings)[-1]
    return np.asarray(agents / 2 * np.abs(order_parameter(headings)) ** 2)


@by_labels
def orbit_centres(headings: ArrayLike, positions: ArrayLike, omega: ArrayLike) -> Floats:
    """c_k = r_k + i exp(iθ_k)/ω (§III-B), with shape (..., agents, 2).

    For a balanced group with ω ≠ 0. Headings are in the fixed frame, at the positions' time.

    Examples
    --------
    >>> print(pb.theory.orbit_centres([0, np.pi], [(1, 0), (3, 0)], omega=0.5).round(3))
    [[ 1.  2.]
     [ 3. -2.]]
    """
    if not np.all(omega):
        raise InputError("omega must not be 0: agents then move on lines, which have no centres")
    normal = np.stack([-np.sin(headings), np.cos(headings)], axis=-1)
    return np.asarray(np.asarray(positions) + normal / np.asarray(omega)[..., None, None])


@by_labels
def descends(gains: ArrayLike) -> Flags:
    """Whether U falls from every start, so that all starts but a set of measure zero balance.

    The slopes ∂U/∂θ_k sum to zero, so diag(K) need be positive definite only on that plane: all
    gains positive; or one zero; or one negative with Σ 1/K_k < 0. For two agents this is the
    K₁ + K₂ > 0 of §IV-A. For more it answers that section's open question, and is sufficient.

    Examples
    --------
    >>> print(pb.theory.descends([[-0.5, 4, 7], [-5, 4, 7]]))
    [ True False]
    """
    gain = np.asarray(gains, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        outweighed = (1 / gain).sum(axis=-1) < 0
    at_most_one_exception = np.count_nonzero(gain <= 0, axis=-1) <= 1
    none_negative = (gain >= 0).all(axis=-1)
    return np.asarray(at_most_one_exception & (outweighed | none_negative))


def balancing_claim(*hypotheses: Hypothesis, **description: Any) -> Theorem:
    """The claim that a group balances, from a generic start."""
    return Theorem(
        hypotheses=(needs.BALANCE_LAW, *hypotheses, needs.GENERIC, needs.IDEAL),
        margin=lambda batch: batch.settings.tolerance - final_imbalance(batch),
        error=rounding_error,
        has_ties=True,
        law=needs.BUILT_IN,
        unit="in |p|",
        about_balancing=True,
        **description,
    )


def _smallest_fall(batch: Batch) -> Floats:
    imbalance = np.abs(order_parameter(batch.heading))
    return -np.diff(imbalance, axis=1).max(axis=1)


BALANCING = balancing_claim(
    needs.POSITIVE,
    id="balancing",
    statement="Positive gains balance the group, for any ω",
    citation="Theorem II.1, Corollary II.2",
)

MONOTONE = Theorem(
    id="monotone",
    law=needs.BUILT_IN,
    statement="With positive gains, |p| never rises",
    citation="Corollary II.3",
    hypotheses=(needs.BALANCE_LAW, needs.TRAJECTORIES, needs.POSITIVE, needs.IDEAL),
    margin=_smallest_fall,
    error=lambda batch: 2 * path_error(batch),
    has_ties=True,
    about_limit=False,
    unit="in |p|",
)

MIXED_SIGNS = balancing_claim(
    Hypothesis("a gain that is zero or negative", lambda batch: ~batch.meets(needs.POSITIVE.test)),
    Hypothesis("one zero gain, or one negative with Σ1/K < 0", lambda batch: descends(batch.gain)),
    id="mixed-signs",
    statement="The group balances with one zero gain, or one negative gain and Σ1/K < 0",
)


@by_labels
def zero_gain_slack(headings: ArrayLike, gains: ArrayLike) -> Floats:
    """How far the steering agents are from failing to cancel the others; negative if they fail.

    With F the summed velocity of the zero-gain agents and m the number of the rest, this is
    m − |F| for m ≥ 2, and −||F| − m| otherwise.

    Examples
    --------
    >>> print(pb.theory.zero_gain_slack(np.radians([0, 30, 60]), [0, 1, 1]))
    1.0
    """
    idle = np.asarray(gains) == 0
    velocity = np.exp(1j * np.asarray(headings, float))
    drift = np.abs(np.where(idle, velocity, 0).sum(axis=-1))
    steering = np.count_nonzero(~idle, axis=-1)
    return np.where(steering >= 2, steering - drift, -np.abs(drift - steering))


@by_labels
def can_balance_with_zero_gains(headings: ArrayLike, gains: ArrayLike) -> Flags:
    """The exact form of Corollary II.1, for gains that are zero or positive.

    Examples
    --------
    >>> print(pb.theory.can_balance_with_zero_gains(np.radians([0, 30, 60]), [0, 0, 1]))
    False
    """
    return np.asarray(zero_gain_slack(headings, gains) >= -FORMULA_ROUNDING)


def _at_most_half_idle(batch: Batch) -> Flags:
    return np.count_nonzero(batch.gain == 0, axis=1) <= batch.agents // 2


def _ends_as_the_slack_says(batch: Batch) -> Floats:
    slack = zero_gain_slack(batch.initial_heading, batch.gain)
    balanced = final_imbalance(batch) <= batch.settings.tolerance + rounding_error(batch)
    return np.where(balanced, slack, -slack)


ZERO_GAINS = balancing_claim(
    needs.SOME_ZERO,
    needs.NOT_NEGATIVE,
    Hypothesis("at most N/2 zero gains", _at_most_half_idle),
    id="zero-gains",
    statement="The group balances with up to N/2 of its gains zero",
    citation="Corollary II.1",
)

ZERO_GAINS_SHARP = Theorem(
    id="zero-gains-sharp",
    law=needs.BUILT_IN,
    statement="With zero gains the group balances exactly when the others can cancel them",
    hypotheses=(needs.BALANCE_LAW, needs.SOME_ZERO, needs.NOT_NEGATIVE, needs.GENERIC, needs.IDEAL),
    margin=_ends_as_the_slack_says,
    # A group that is balanced to the tolerance may be that far from able to.
    tolerance=lambda batch: batch.agents * (batch.settings.tolerance + rounding_error(batch)),
    error=lambda batch: 0.0,
    unit="in speed",
    about_balancing=True,
)
