"""Theorem IV.1: two agents with K₁ + K₂ > 0 reach every direction.

    θ_f = (K₂θ̃₁ + K₁θ̃₂)/(K₁ + K₂)

With one gain negative the weights leave [0, 1], so θ_f leaves the reachable set, by any amount.
"""

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import coverage_claim
from phasebalance.model.columns import Interval
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_v_a_two_agents import PARTING
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import reachable_set_of
from phasebalance.theorems.quantities import (
    heading_error,
)


def _circle_about_reachable_set(batch: Batch) -> Interval:
    """So that positive gains fill the same half of it from every start."""
    middle = np.mean(reachable_set_of(batch), axis=0)
    return middle - np.pi, middle + np.pi


ANY_DIRECTION = coverage_claim(
    claimed=_circle_about_reachable_set,
    exact=_circle_about_reachable_set,
    direction=lambda batch: batch.reference_direction,
    direction_error=heading_error,
    id="any-direction",
    law=needs.BUILT_IN,
    statement="Two agents with K1 + K2 > 0 reach every direction",
    citation="Theorem IV.1",
    hypotheses=(needs.TWO, *PARTING, needs.IDEAL),
)
