"""Theorem III.1 and Corollary III.1: the direction in which agent 1 ends.

    θ_f = Σ λ_k θ̃_k,  λ_k = (1/K_k) / Σ(1/K_j)

It is a mean of the shifted headings, in which the agents that steer least count most. As printed
it needs the agents to end in slots (0, 1, 2). With the slots that they really take it is exact.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model import built_in
from phasebalance.model.columns import Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import (
    SECTION_III,
    by_heading,
    ranked_final,
    ranked_gain,
    ranked_heading,
    ranked_slots,
)
from phasebalance.theorems.quantities import (
    heading_error,
)
from phasebalance.theorems.source import by_labels


@by_labels
def weights(gains: ArrayLike) -> Floats:
    """λ_k = (1/K_k) / Σ(1/K_j) (Corollary III.1). A single zero gain takes all the weight."""
    return built_in.inverse_gain_weights(gains)


@by_labels
def reference_direction(
    headings: ArrayLike, gains: ArrayLike, *, slots: ArrayLike | None = None
) -> Floats:
    """θ_f = Σ λ_k (θ_k(0) − 2π s_k/N), for a group that ends evenly spaced.

    Without `slots` this is Theorem III.1, which takes s = (0, 1, ..., N − 1) and needs the agents
    to end there; keeping their cyclic order is not enough. With their real slots it always holds.
    """
    heading, gain = by_heading(headings, gains)
    return _weighted_mean(heading, weights(gain), slots)


def _weighted_mean(heading: Floats, weight: Floats, slots: ArrayLike | None) -> Floats:
    agents = heading.shape[-1]
    slot = np.arange(agents) if slots is None else np.asarray(slots)
    shifted = heading - 2 * np.pi / agents * slot
    return np.asarray((weight * shifted).sum(axis=-1))


@once_per_batch
def _ranked_weights(batch: Batch) -> Floats:
    return weights(ranked_gain(batch))


def _miss(batch: Batch, slots: Floats | None = None) -> Floats:
    """As angles, and for both of the variables that hold agent 1's final heading."""
    predicted = _weighted_mean(ranked_heading(batch), _ranked_weights(batch), slots)
    first_agent = ranked_final(batch)[:, 0]
    return np.maximum(
        np.abs(wrap(batch.reference_direction - predicted)),
        np.abs(wrap(first_agent - predicted)),
    )


def _miss_with_real_slots(batch: Batch) -> Floats:
    return _miss(batch, ranked_slots(batch))


REFERENCE_DIRECTION = Theorem(
    id="reference-direction",
    law=needs.BUILT_IN,
    statement="θf is the mean of the shifted headings, weighted by 1/K",
    citation="Theorem III.1, Corollary III.1",
    hypotheses=(*SECTION_III, needs.IDEAL),
    margin=lambda batch: -_miss(batch),
    error=heading_error,
    has_ties=True,
)

REFERENCE_DIRECTION_CORRECTED = Theorem(
    id="reference-direction-corrected",
    law=needs.BUILT_IN,
    statement="The formula for θf is exact with the slots that the agents really take",
    hypotheses=(
        needs.TWO_OR_THREE,
        Hypothesis(
            "finite weights 1/K", lambda batch: np.isfinite(_ranked_weights(batch)).all(axis=1)
        ),
        Hypothesis(
            "at most one zero gain", lambda batch: np.count_nonzero(batch.gain == 0, axis=1) <= 1
        ),
        needs.IDEAL,
    ),
    margin=lambda batch: -_miss_with_real_slots(batch),
    error=heading_error,
    has_ties=True,
)
