"""Lemma III.2: two or three agents end evenly spaced.

    θ_{k+1}(∞) − θ_k(∞) = 2π/N

Two or three unit vectors can sum to zero in no other way. Four or more can.
"""

from functools import reduce
from itertools import combinations

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import Theorem
from phasebalance.compiler.fusion import fused
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import SECTION_III
from phasebalance.theorems.quantities import (
    heading_error,
)

_MOST_SWAPPED = 7  # agents, that are sorted pair by pair


def _in_rising_order(values: Floats) -> list[Floats]:
    """Each member's lowest value, its next, and so on. NumPy sorts a short last axis slowly."""
    if values.shape[1] > _MOST_SWAPPED:
        return list(np.sort(values, axis=1).T)
    ranks = list(values.T)
    for low, high in combinations(range(len(ranks)), 2):
        pair = ranks[low], ranks[high]
        ranks[low], ranks[high] = np.minimum(*pair), np.maximum(*pair)
    return ranks


@fused
def _unevenness(heading: Floats) -> Floats:
    agents = heading.shape[1]
    slot = (heading - heading[:, :1]) * (agents / (2 * np.pi))
    within_a_turn = slot - agents * np.floor((slot + 0.5) / agents)
    misses = [np.abs(each - rank) for rank, each in enumerate(_in_rising_order(within_a_turn))]
    return reduce(np.maximum, misses) * (2 * np.pi / agents)


def unevenness(batch: Batch) -> Floats:
    """How far the gaps between final headings are from 2π/N."""
    return _unevenness(batch.final_heading)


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
