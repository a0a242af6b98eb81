"""The formulas of arXiv:1605.08958, and the statements that correct or extend them.

Every function is vectorised over leading axes, with agents on the last. Angles are radians.
Agents may come in any order, and headings on any turn. As in the paper, the theorems bring
headings into (−π, π], and then number the agents by rising heading.
"""

from phasebalance.theorems.jain_ghose_2016.appendix_splay import splay_potential
from phasebalance.theorems.jain_ghose_2016.lemma_v_1_convergence_point import (
    convergence_bound,
    convergence_point,
)
from phasebalance.theorems.jain_ghose_2016.rates import decay_matrix, decay_rate, turn_rate_bound
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import (
    final_slots,
    gain_order_assumption,
    shifted_headings,
)
from phasebalance.theorems.jain_ghose_2016.section_v_a_two_agents import two_agent_headings
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import (
    can_balance_with_zero_gains,
    descends,
    orbit_centres,
    order_parameter,
    potential,
    zero_gain_slack,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_1_reference_direction import (
    reference_direction,
    weights,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import (
    reachable_set,
    reachable_set_under_assumption,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_3_perturbation_bound import (
    perturbation_bound,
    perturbation_cdf,
    perturbation_variance,
    sharp_perturbation_bound,
    signed_perturbation_bound,
)
from phasebalance.theorems.jain_ghose_2016.theorem_v_3_locus import locus, reachable_sector

__all__ = [
    "can_balance_with_zero_gains",
    "convergence_bound",
    "convergence_point",
    "decay_matrix",
    "decay_rate",
    "descends",
    "final_slots",
    "gain_order_assumption",
    "locus",
    "orbit_centres",
    "order_parameter",
    "perturbation_bound",
    "perturbation_cdf",
    "perturbation_variance",
    "potential",
    "reachable_sector",
    "reachable_set",
    "reachable_set_under_assumption",
    "reference_direction",
    "sharp_perturbation_bound",
    "shifted_headings",
    "signed_perturbation_bound",
    "splay_potential",
    "turn_rate_bound",
    "two_agent_headings",
    "weights",
    "zero_gain_slack",
]
