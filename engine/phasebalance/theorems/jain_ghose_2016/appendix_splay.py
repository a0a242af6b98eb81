"""The appendix: the splay law spaces any number of agents evenly.

    θ̇_k = ω − K_k ∂W/∂θ_k,  W = (N/2) Σ |p_m|²  over m up to ⌊N/2⌋

W is zero only where all those harmonics vanish, which leaves the agents 2π/N apart.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.lemma_iii_2_separation import unevenness
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import order_parameter
from phasebalance.theorems.quantities import (
    imbalance_error,
)
from phasebalance.theorems.source import by_labels


@by_labels
def splay_potential(headings: ArrayLike) -> Floats:
    """W = (N/2) Σ |p_m|² over m up to ⌊N/2⌋ (appendix). The splay law descends it.

    Examples
    --------
    >>> print(pb.theory.splay_potential(np.radians([[0, 90, 180, 270], [0, 0, 180, 180]])).round(3))
    [0.  0.5]
    """
    agents = np.shape(headings)[-1]
    harmonics = range(1, agents // 2 + 1)
    squares = [np.abs(order_parameter(headings, harmonic)) ** 2 for harmonic in harmonics]
    return np.asarray(agents / 2 * np.sum(squares, axis=0))


SPLAY = Theorem(
    id="splay",
    law=needs.BUILT_IN,
    statement="The splay law spaces all agents evenly",
    citation="Appendix",
    hypotheses=(
        Hypothesis("the splay law", lambda batch: batch.settings.law == "splay"),
        needs.POSITIVE,
        needs.GENERIC,
        needs.IDEAL,
    ),
    margin=lambda batch: -unevenness(batch),
    error=lambda batch: 3 * batch.agents * imbalance_error(batch),
    has_ties=True,
    about_balancing=True,
)
