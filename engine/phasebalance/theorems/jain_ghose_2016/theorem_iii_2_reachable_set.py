"""Theorem III.2 and Corollary III.2: the directions that positive gains can reach.

    θ_f is reachable  ⇔  min θ̃_k < θ_f < max θ̃_k

θ_f is a weighted mean of the shifted headings θ̃, so it lies between them. As printed, "only if"
fails where agents leave slots (0, 1, 2), and "if" fails where Assumption III.1 forbids the weights.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import place_in, room_in_bound
from phasebalance.claims.theorem import Theorem, coverage_claim
from phasebalance.model.columns import Flags, Floats, Interval
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import (
    PAPER_SLOTS,
    SECTION_III,
    by_heading,
    legend_with_large_dots,
    offsets,
    ranked_gain,
    ranked_heading,
    ranked_offsets,
    scatter_by_slots,
    shifted_headings,
)
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import order_parameter
from phasebalance.theorems.quantities import (
    heading_error,
    once_per_start,
)
from phasebalance.theorems.source import TheoremFigure, by_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@by_labels
def reachable_set(headings: ArrayLike) -> Interval:
    """The open interval (min θ̃, max θ̃) of Theorem III.2, as printed.

    It holds θ_f for two or three agents with positive gains that end in slots (0, 1, 2).

    Examples
    --------
    >>> print(np.degrees(pb.theory.reachable_set(np.radians([0, 30, 60]))).round())
    [-180.    0.]
    """
    shifted = shifted_headings(headings)
    return shifted.min(axis=-1), shifted.max(axis=-1)


@by_labels
def reachable_set_under_assumption(headings: ArrayLike) -> Interval:
    """What Assumption III.1 leaves of `reachable_set`, in slots (0, 1) or (0, 1, 2).

    Of two agents on one side, the outer may not outweigh the inner. So θ_f cannot approach the
    outer's θ̃, only the mean of the two.

    Examples
    --------
    >>> start = np.radians([0, 10, 60])
    >>> print(np.degrees(pb.theory.reachable_set_under_assumption(start)).round())
    [-180.  -55.]
    """
    (heading,) = by_heading(headings)
    return _narrowed(shifted_headings(heading), offsets(heading, order_parameter(heading)))


def _narrowed(shifted: Floats, offset: Floats) -> Interval:
    corners = shifted
    for agent in range(shifted.shape[-1]):
        own_offset = offset[..., agent, None]
        same_side = offset * own_offset > 0
        further_out = same_side & (np.abs(offset) > np.abs(own_offset))
        corners = np.where(further_out, (shifted + shifted[..., agent, None]) / 2, corners)
    return corners.min(axis=-1), corners.max(axis=-1)


@once_per_start
def reachable_set_of(batch: Batch) -> Interval:
    return reachable_set(ranked_heading(batch))


@once_per_start
def _narrowed_set_of(batch: Batch) -> Interval:
    return _narrowed(shifted_headings(ranked_heading(batch)), ranked_offsets(batch))


def bound_claim(bound: Callable[[Batch], Interval], **others: Any) -> Theorem:
    """The claim that the reference direction lies in an interval."""

    def room(batch: Batch) -> Floats:
        return room_in_bound(batch, bound)

    return Theorem(bound=bound, margin=room, error=heading_error, **others)


REACHABLE_SET = bound_claim(
    reachable_set_of,
    id="reachable-set",
    law=needs.BUILT_IN,
    statement="θf lies between the least and the greatest shifted heading",
    citation='Theorem III.2 "only if", Corollary III.2',
    hypotheses=(*SECTION_III, needs.IDEAL),
)

REACHABLE_SET_COVERED = coverage_claim(
    claimed=reachable_set_of,
    exact=_narrowed_set_of,
    direction=lambda batch: batch.reference_direction,
    direction_error=heading_error,
    id="reachable-set-covered",
    law=needs.BUILT_IN,
    statement="Gains that obey the assumption fill the reachable set, in slots (0, 1, 2)",
    citation='Theorem III.2 "if"',
    hypotheses=(*SECTION_III, PAPER_SLOTS, needs.IDEAL),
)

REACHABLE_SET_CORRECTED = bound_claim(
    reachable_set_of,
    id="reachable-set-corrected",
    law=needs.BUILT_IN,
    statement="θf is in the reachable set if gains are positive and the slots are (0, 1, 2)",
    hypotheses=(needs.TWO_OR_THREE, needs.POSITIVE, needs.DISTINCT, PAPER_SLOTS, needs.IDEAL),
)


def _draw(ax: "Axes", batch: Batch, violated: Flags) -> None:
    """Reference directions against the limits of Theorem III.2."""
    low, high = reachable_set_of(batch)
    all_share_the_limits = np.ptp(low) + np.ptp(high) < 1e-9
    if all_share_the_limits:
        bottom, top = np.degrees([low[0], high[0]])
        unit = "degrees"
    else:
        bottom, top = 0.0, 1.0
        unit = "0 and 1 are the limits"
    height = bottom + place_in((low, high), batch.reference_direction) * (top - bottom)
    first, second, *_ = ranked_gain(batch).T
    scatter_by_slots(ax, second / first, height, batch, violated, "outside the limits")
    ax.axhline(bottom, color="k", linewidth=1, label="Theorem III.2")
    ax.axhline(top, color="k", linewidth=1)
    ax.set(xscale="log", xlabel="$K_2/K_1$", ylabel=f"reference direction ({unit})")
    legend_with_large_dots(ax)


REACHABLE_SET_FIGURE = TheoremFigure(
    name="reachable-set",
    caption="Directions against the reachable set.",
    claim=REACHABLE_SET,
    draw=_draw,
    studies=("reachable_set",),
)
