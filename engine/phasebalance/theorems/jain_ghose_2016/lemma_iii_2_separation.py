"""Lemma III.2: two or three agents end evenly spaced.

    θ_{k+1}(∞) − θ_k(∞) = 2π/N

Two or three unit vectors can sum to zero in no other way. Four or more can.
"""

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import SECTION_III
from phasebalance.theorems.quantities import (
    heading_error,
)


def _in_rising_order(values: Floats) -> Floats:
    """Along the agents. NumPy sorts a short last axis slowly."""
    if values.shape[1] != 3:
        return np.sort(values, axis=1)
    first, second, third = values.T
    lower, higher = np.minimum(first, second), np.maximum(first, second)
    middle = np.minimum(higher, np.maximum(lower, third))
    return np.array([np.minimum(lower, third), middle, np.maximum(higher, third)]).T


def unevenness(batch: Batch) -> Floats:
    """How far the gaps between final headings are from 2π/N."""
    agents = batch.agents
    ahead_of_first = batch.final_heading - batch.final_heading[:, 0, None]
    slot = ahead_of_first * (agents / (2 * np.pi))
    within_a_turn = slot - agents * np.floor((slot + 0.5) / agents)
    miss = np.abs(_in_rising_order(within_a_turn) - np.arange(agents))
    return np.asarray(miss.max(axis=1) * (2 * np.pi / agents))


SEPARATION = Theorem(
    id="separation",
    law=needs.BUILT_IN,
    statement="Two or three agents end 2π/N apart",
    citation="Lemma III.2",
    hypotheses=(*SECTION_III, needs.IDEAL),
    margin=lambda batch: -unevenness(batch),
    error=heading_error,
    has_ties=True,
)
