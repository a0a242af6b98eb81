"""Corollary II.1: the group balances with up to ⌊N/2⌋ of its gains zero.

Agents with zero gain keep their headings, so the other m must cancel their summed velocity F:

    |F| ≤ m  for m ≥ 2,  and  |F| = m  otherwise

That is the exact condition. The paper's count is enough for it, but is not needed.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Flags, Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import balancing_claim
from phasebalance.theorems.quantities import (
    final_imbalance,
    rounding_error,
)


@by_labels
def zero_gain_slack(headings: ArrayLike, gains: ArrayLike) -> Floats:
    """How far the steering agents are from failing to cancel the others; negative if they fail.

    With F the summed velocity of the zero-gain agents and m the number of the rest, this is
    m − |F| for m ≥ 2, and −||F| − m| otherwise.
    """
    idle = np.asarray(gains) == 0
    velocity = np.exp(1j * np.asarray(headings, float))
    drift = np.abs(np.where(idle, velocity, 0).sum(axis=-1))
    steering = np.count_nonzero(~idle, axis=-1)
    return np.where(steering >= 2, steering - drift, -np.abs(drift - steering))


@by_labels
def can_balance_with_zero_gains(headings: ArrayLike, gains: ArrayLike) -> Flags:
    """The exact form of Corollary II.1, for gains that are zero or positive."""
    return np.asarray(zero_gain_slack(headings, gains) >= -1e-12)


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
