"""Lemma III.1: under Assumption III.1, agents keep their cyclic order.

    θ₁ < θ₂ < ... < θ_N < θ₁ + 2π  at the start  ⇒  the same at the end

No agent passes another. The theorems of section III rest on this, and it is false: Ψ moves, so
the assumption need not last. The figure shows for which gains three agents leave their slots.
"""

from typing import TYPE_CHECKING

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import place_in
from phasebalance.claims.decision import Observation
from phasebalance.claims.theorem import Theorem
from phasebalance.compiler.fusion import fused
from phasebalance.errors import InputError
from phasebalance.model.columns import Flags, Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import (
    ORDERED_START,
    legend_with_large_dots,
    ranked_final,
    ranked_gain,
    scatter_by_slots,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_1_reference_direction import (
    REFERENCE_DIRECTION_CORRECTED,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import reachable_set_of
from phasebalance.theorems.quantities import (
    heading_error,
)
from phasebalance.theorems.source import TheoremFigure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@fused
def _order_margin(final: Floats, order_kept: Flags) -> Floats:
    """The narrowest gap between agents that began as neighbours, or minus the widest pass."""
    gaps = wrap(np.roll(final, -1, axis=1) - final)
    # Going forward from each agent to the next takes one turn in all, if they are in order.
    turns = gaps.sum(axis=1) / (2 * np.pi) + (gaps < 0).sum(axis=1, dtype=float)
    kept = (turns < 1.5) & (order_kept != 0)
    narrowest = np.abs(gaps).min(axis=1)
    return np.where(kept, narrowest, np.minimum(gaps.min(axis=1), -narrowest))


class _OrderClaim(Theorem):
    """Two agents that end together, to within the error, may be in either order."""

    def observe(self, batch: Batch, is_closer: bool = False) -> Observation:
        seen = super().observe(batch, is_closer)
        return seen._replace(known=seen.known & ~(seen.tolerance > 0))


ORDER_KEPT = _OrderClaim(
    id="order-kept",
    law=needs.BUILT_IN,
    statement="Under the gain-order assumption, agents keep their cyclic order",
    citation="Lemma III.1",
    hypotheses=(needs.BALANCE_LAW, *ORDERED_START, needs.IDEAL),
    margin=lambda batch: _order_margin(ranked_final(batch), batch.order_kept),
    error=heading_error,
)


def _draw(ax: "Axes", batch: Batch, _violated: Flags) -> None:
    """Where three agents leave slots (0, 1, 2), over the ratios of their gains."""
    if batch.agents != 3 or not (batch.gain > 0).all():
        raise InputError("this figure needs three agents with positive gains")
    first, second, third = ranked_gain(batch).T
    place = place_in(reachable_set_of(batch), batch.reference_direction)
    outside = np.abs(place - 0.5) > 0.5
    size = float(np.clip(8e4 / batch.count, 2, 60))
    label = "outside the reachable set"
    scatter_by_slots(ax, second / first, third / first, batch, outside, label, marker="s", s=size)
    ax.set(xscale="log", yscale="log", aspect="equal", xlabel="$K_2/K_1$", ylabel="$K_3/K_1$")
    legend_with_large_dots(ax)


ORDER_MAP_FIGURE = TheoremFigure(
    name="order-map",
    caption="Where agents pass one another.",
    claim=REFERENCE_DIRECTION_CORRECTED,  # which applies whatever the order of the gains
    draw=_draw,
    studies=("order_map",),
    if_refuted=ORDER_KEPT,
)
