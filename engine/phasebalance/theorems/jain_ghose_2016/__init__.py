"""Jain and Ghose, arXiv:1605.08958: phase balancing of agents with heterogeneous gains.

A file that is named for a place in the paper holds that statement's formula, claim and figure,
and whatever corrects it. `invariant` and `rates` go beyond the paper.
"""

from phasebalance.theorems.jain_ghose_2016.appendix_splay import SPLAY
from phasebalance.theorems.jain_ghose_2016.invariant import INVARIANT
from phasebalance.theorems.jain_ghose_2016.lemma_iii_1_cyclic_order import (
    ORDER_KEPT,
    ORDER_MAP_FIGURE,
)
from phasebalance.theorems.jain_ghose_2016.lemma_iii_2_separation import SEPARATION
from phasebalance.theorems.jain_ghose_2016.lemma_v_1_convergence_point import CONVERGENCE_POINT
from phasebalance.theorems.jain_ghose_2016.rates import DECAY_RATE, TURN_RATE
from phasebalance.theorems.jain_ghose_2016.section_v_a_two_agents import CLOSED_FORM
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import (
    BALANCING,
    MIXED_SIGNS,
    MONOTONE,
    ZERO_GAINS,
    ZERO_GAINS_SHARP,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_1_reference_direction import (
    REFERENCE_DIRECTION,
    REFERENCE_DIRECTION_CORRECTED,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import (
    REACHABLE_SET,
    REACHABLE_SET_CORRECTED,
    REACHABLE_SET_COVERED,
    REACHABLE_SET_FIGURE,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_3_perturbation_bound import (
    PERTURBATION_BOUND,
    PERTURBATION_BOUND_SHARP,
    PERTURBATION_DISTRIBUTION,
    PERTURBATION_FIGURE,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iv_1_any_direction import ANY_DIRECTION
from phasebalance.theorems.jain_ghose_2016.theorem_v_3_locus import ANY_POINT, LOCUS, LOCUS_FIGURE
from phasebalance.theorems.source import Example, Overlay, Source

# The paper's worked examples.
_TWO = [0, 120]
_THREE = [0, 30, 60]
_SEVEN = [-90, -60, -30, 0, 30, 60, 90]
_TEN = [-150, -100, -80, -20, 0, 10, 45, 70, 125, 140]  # the paper does not give its own
_POSITIONS = [(-1, -2), (5, -2)]
_STRAIGHT_AND_CIRCLING = (0.0, 0.2)

_EQUAL_GAINS = Example("Example V.1", _TWO, [1, 1], positions=_POSITIONS)

_EXAMPLES = (
    Example("Example III.1", _SEVEN, [2, 1, 0, 0, 0, 1, 2], _STRAIGHT_AND_CIRCLING),
    Example("Example III.2a", _THREE, [2, 3, 6], _STRAIGHT_AND_CIRCLING),
    Example("Example III.2b", _THREE, [6, 3, 1], _STRAIGHT_AND_CIRCLING),
    Example("Negative gain", _THREE, [-0.5, 4, 7]),
    Example("Example IV.1a", _TWO, [3, -1], positions=_POSITIONS),
    Example("Example IV.1b", _TWO, [-3, 5], positions=_POSITIONS),
    _EQUAL_GAINS,
    Example("Splay", _TEN, list(range(1, 11)), law="splay"),
)

# Equal gains end normal to their locus.
_LOCUS_WITH_PATHS = Overlay(
    name="example_v_1_locus",
    example=_EQUAL_GAINS,
    duration=4.0,
    figure=LOCUS_FIGURE,
    study="locus",
    grid_point={"gain_case": 0, "omega": 0},
)


SOURCE = Source(
    name="arXiv:1605.08958",
    claims=(
        # As printed.
        BALANCING,
        ZERO_GAINS,
        MONOTONE,
        SPLAY,
        ORDER_KEPT,
        SEPARATION,
        REFERENCE_DIRECTION,
        REACHABLE_SET,
        REACHABLE_SET_COVERED,
        PERTURBATION_BOUND,
        ANY_DIRECTION,
        CLOSED_FORM,
        CONVERGENCE_POINT,
        LOCUS,
        ANY_POINT,
        # Corrected and further statements.
        INVARIANT,
        MIXED_SIGNS,
        ZERO_GAINS_SHARP,
        DECAY_RATE,
        TURN_RATE,
        REFERENCE_DIRECTION_CORRECTED,
        REACHABLE_SET_CORRECTED,
        PERTURBATION_BOUND_SHARP,
        PERTURBATION_DISTRIBUTION,
    ),
    figures=(REACHABLE_SET_FIGURE, PERTURBATION_FIGURE, LOCUS_FIGURE, ORDER_MAP_FIGURE),
    examples=_EXAMPLES,
    overlays=(_LOCUS_WITH_PATHS,),
)
