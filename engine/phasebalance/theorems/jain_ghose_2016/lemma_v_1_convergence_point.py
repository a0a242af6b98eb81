"""Section V-B and Lemma V.1: the centroid of two agents comes to rest, within a known distance.

    |displacement| ≤ −ln tan(|δ₀|/4) / κ

That is the length of its path, which is straight for equal gains. The point itself is the
integral of Theorem V.3, over κ.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_v_a_two_agents import (
    PARTING,
    axis_and_separation,
    position_error,
)
from phasebalance.theorems.jain_ghose_2016.theorem_v_3_locus import (
    distance_from_predicted_end,
    locus,
)
from phasebalance.theorems.quantities import (
    displacement,
)
from phasebalance.theorems.source import by_labels


@by_labels
def convergence_point(headings: ArrayLike, gains: ArrayLike, positions: ArrayLike = 0.0) -> Floats:
    """Where the centroid comes to rest (§V-B), with shape (..., 2). Without positions, how far.

    It needs ω = 0, and is NaN unless K₁ + K₂ > 0 and the headings differ.

    Examples
    --------
    >>> positions = [(-1, -2), (5, -2)]
    >>> print(pb.theory.convergence_point(np.radians([0, 120]), [1, 1], positions).round(4))
    [ 2.2747 -1.5243]
    """
    kappa = np.asarray(gains).mean(axis=-1)
    with np.errstate(invalid="ignore"):
        shift = locus(headings, gains) / np.where(kappa > 0, kappa, np.nan)
    centroid = np.asarray(positions).mean(axis=-2) if np.ndim(positions) else 0.0
    return np.asarray(centroid + np.stack([shift.real, shift.imag], axis=-1))


@by_labels
def convergence_bound(headings: ArrayLike, gains: ArrayLike) -> Floats:
    """The length of the centroid's path, −ln tan(|δ₀|/4) / κ, for κ > 0 (Lemma V.1).

    It bounds the displacement, and equal gains attain it.

    Examples
    --------
    >>> print(pb.theory.convergence_bound(np.radians([0, 120]), [1, 1]).round(4))
    0.5493
    """
    _, separation = axis_and_separation(headings)
    kappa = np.asarray(gains).mean(axis=-1)
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log(np.tan(np.abs(separation) / 4)) / kappa)


def _margin(batch: Batch) -> Floats:
    room = convergence_bound(batch.initial_heading, batch.gain) - np.abs(displacement(batch))
    return np.asarray(np.minimum(-distance_from_predicted_end(batch), room))


CONVERGENCE_POINT = Theorem(
    id="convergence-point",
    law=needs.BUILT_IN,
    statement="The centroid's limit is the paper's integral, within its logarithmic bound",
    citation="Section V-B, Lemma V.1",
    hypotheses=(needs.TWO, needs.POSITIONS, needs.NOT_TURNING, *PARTING, needs.IDEAL),
    margin=_margin,
    error=position_error,
    has_ties=True,
    unit="in length",
)
