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
from phasebalance.compiler.fusion import fused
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
    """λ_k = (1/K_k) / Σ(1/K_j) (Corollary III.1). A single zero gain takes all the weight.

    Examples
    --------
    >>> print(pb.theory.weights([2, 3, 6]).round(3))
    [0.5   0.333 0.167]
    """
    return built_in.inverse_gain_weights(gains)


@by_labels
def reference_direction(
    headings: ArrayLike, gains: ArrayLike, *, slots: ArrayLike | None = None
) -> Floats:
    """θ_f = Σ λ_k (θ_k(0) − 2π s_k/N), for a group that ends evenly spaced.

    Without `slots` this is Theorem III.1, which takes s = (0, 1, ..., N − 1) and needs the agents
    to end there; keeping their cyclic order is not enough. With their real slots it always holds.

    Examples
    --------
    >>> start = np.radians([0, 30, 60])
    >>> print(np.degrees(pb.theory.reference_direction(start, [6, 3, 1])).round(2))
    -140.0
    >>> passed = pb.theory.reference_direction(start, [1, 7, 3], slots=[0, -1, 1])
    >>> print(np.degrees(passed).round(2))
    0.97
    """
    heading, gain = by_heading(headings, gains)
    return np.asarray(_weighted_mean(heading, weights(gain), slots))


def _weighted_mean(heading: Floats, weight: Floats, slots: ArrayLike | None) -> Floats:
    agents = heading.shape[-1]
    slot = np.arange(agents) if slots is None else np.asanyarray(slots)
    shifted = heading - 2 * np.pi / agents * slot
    return (weight * shifted).sum(axis=-1)


@once_per_batch
def _ranked_weights(batch: Batch) -> Floats:
    return weights(ranked_gain(batch))


@fused
def _miss(stored: Floats, first: Floats, heading: Floats, weight: Floats, slots: Floats) -> Floats:
    """How far the formula is from either variable that holds agent 1's final heading."""
    predicted = _weighted_mean(heading, weight, slots)
    return np.maximum(np.abs(wrap(stored - predicted)), np.abs(wrap(first - predicted)))


def _margin(batch: Batch, slots: Floats) -> Floats:
    ends = batch.reference_direction, ranked_final(batch)[:, 0]
    return -_miss(*ends, ranked_heading(batch), _ranked_weights(batch), slots)


REFERENCE_DIRECTION = Theorem(
    id="reference-direction",
    law=needs.BUILT_IN,
    statement="θf is the mean of the shifted headings, weighted by 1/K",
    citation="Theorem III.1, Corollary III.1",
    hypotheses=(*SECTION_III, needs.IDEAL),
    margin=lambda batch: _margin(batch, np.arange(batch.agents, dtype=float)[None]),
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
            "at most one zero gain", lambda batch: (batch.gain == 0).sum(axis=1, dtype=np.int8) <= 1
        ),
        needs.IDEAL,
    ),
    margin=lambda batch: _margin(batch, ranked_slots(batch)),
    error=heading_error,
    has_ties=True,
)
