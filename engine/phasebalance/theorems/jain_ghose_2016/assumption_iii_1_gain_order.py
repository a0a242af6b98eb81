"""Assumption III.1: on each side of Ψ(0) = arg p(0), gains do not fall with distance from it.

    0 < θ_j − Ψ < θ_k − Ψ  ⇒  0 ≤ K_j ≤ K_k,  and likewise on the other side

It is meant to keep an inner agent from overtaking an outer one. All of section III assumes it.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.model.columns import Flags, Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.numbering import ranked_gain, ranked_heading, sorted_by
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import order_parameter
from phasebalance.theorems.quantities import (
    initial_order,
    once_per_start,
    start_error,
)

ON_AXIS = 1e-9
"""An agent this close to the line of p(0) counts as on it."""


def offsets(heading: Floats, order: Any, on_axis: Any = ON_AXIS) -> Floats:
    """Each heading from Ψ = arg p, or 0 for an agent on that axis, ahead or astern."""
    offset = wrap(heading - np.angle(order)[..., None])
    from_the_beam = np.abs(np.abs(offset) - np.pi / 2)
    return np.where(from_the_beam >= np.pi / 2 - on_axis, 0.0, offset)


def _rises_outward(offset: Floats, gains: ArrayLike) -> Flags:
    offset, gain = sorted_by(offset, gains)
    # For each pair of neighbours:
    rise = np.diff(gain, axis=-1)
    both_below = offset[..., 1:] < 0
    both_above = offset[..., :-1] > 0
    falls_outward = (both_below & (rise > 0)) | (both_above & (rise < 0))
    return np.asarray(~falls_outward.any(axis=-1) & (gain >= 0).all(axis=-1))


@by_labels
def gain_order_assumption(headings: ArrayLike, gains: ArrayLike) -> Flags:
    """Assumption III.1: on each side of Ψ(0), gains do not fall with distance from it.

    No gain may be negative. An agent on the axis may have any other. Ψ(0) must exist: p(0) ≠ 0.
    """
    heading = np.asarray(headings, float)
    return _rises_outward(offsets(heading, order_parameter(heading)), gains)


@once_per_start
def ranked_offsets(batch: Batch) -> Floats:
    blur = start_error(batch) / np.maximum(np.abs(initial_order(batch)), 1e-3)
    return offsets(ranked_heading(batch), initial_order(batch), ON_AXIS + blur[:, None])


GAIN_ORDER = Hypothesis(
    "the gain-order assumption (III.1)",
    lambda batch: _rises_outward(ranked_offsets(batch), ranked_gain(batch)),
)

ORDERED_START = (needs.POSITIVE, needs.DISTINCT, needs.UNBALANCED, GAIN_ORDER)
"""What section III assumes of the headings and the gains."""

SECTION_III = (needs.TWO_OR_THREE, *ORDERED_START)
"""What Lemma III.2 and the theorems of section III assume."""
