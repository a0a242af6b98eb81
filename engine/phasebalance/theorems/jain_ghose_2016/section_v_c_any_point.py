"""The remark in section V-C: two agents can bring their centroid to rest at any point.

    |arg(displacement) − Ψ(0)| < π/2 + |δ₀|/2

is what really holds. So the remark is false: a wedge behind the pair is out of reach.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import coverage_claim
from phasebalance.model.columns import Floats, Interval
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.pairs import (
    PARTING,
    axis_and_separation,
    position_error,
)
from phasebalance.theorems.quantities import (
    displacement,
    initial_order,
)


@by_labels
def reachable_sector(headings: ArrayLike) -> tuple[Floats, Floats]:
    """The axis Ψ(0) and the half-angle π/2 + |δ₀|/2 of the directions in which the centroid ends.

    For ω = 0 and K₁ + K₂ > 0. The edges are approached as K₁/K₂ → −1. This corrects the remark in
    §V-C that any point can be reached.
    """
    axis, separation = axis_and_separation(headings)
    return axis, np.asarray((np.pi + np.abs(separation)) / 2)


def _whole_circle(batch: Batch) -> Interval:
    """Centred on Ψ(0), so that members with different starts can be counted together."""
    axis = np.angle(initial_order(batch))
    return axis - np.pi, axis + np.pi


def _sector(batch: Batch) -> Interval:
    axis, half_angle = reachable_sector(batch.initial_heading)
    return axis - half_angle, axis + half_angle


ANY_POINT = coverage_claim(
    claimed=_whole_circle,
    exact=_sector,
    direction=lambda batch: np.angle(displacement(batch)),
    direction_error=lambda batch: position_error(batch) / np.abs(displacement(batch)),
    id="any-point",
    law=needs.BUILT_IN,
    statement="Two agents can bring their centroid to rest at any point",
    citation="Remark in section V-C",
    hypotheses=(needs.TWO, needs.POSITIONS, needs.NOT_TURNING, *PARTING, needs.IDEAL),
)
