"""What sections IV and V, on two agents, have in common.

Throughout, δ = θ₂ − θ₁ and κ = (K₁ + K₂)/2, and δ₀ is taken from −π to π. The formulas are right
for any pair of headings, and with a zero gain.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.errors import InputError
from phasebalance.model.columns import Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    rounding_error,
    start_error,
)

PARTING = (needs.POSITIVE_SUM, needs.GENERIC, needs.UNBALANCED)
"""What these sections assume of the two: that they turn away from each other."""


def of_each_agent(name: str, values: ArrayLike) -> tuple[Floats, Floats]:
    array = np.asarray(values, float)
    if not array.ndim or array.shape[-1] != 2:
        raise InputError(f"{name} must be for two agents; got shape {array.shape}")
    return array[..., 0], array[..., 1]


def axis_and_separation(headings: ArrayLike) -> tuple[Floats, Floats]:
    """Ψ(0), and δ₀."""
    first, second = of_each_agent("headings", headings)
    separation = wrap(second - first)
    return first + separation / 2, separation


@once_per_batch
def storage_error(batch: Batch) -> Floats:
    """What coarse storage leaves in the path of two agents, which magnifies it as they part."""
    _, separation = axis_and_separation(batch.initial_heading)
    leverage = np.abs(batch.gain).sum(axis=1) / np.abs(batch.gain.sum(axis=1))
    relative = start_error(batch) / np.abs(separation) + batch.coarseness * leverage
    return np.asarray(4 * relative * leverage)


@once_per_batch
def position_error(batch: Batch) -> Floats:
    """Of the convergence point: as measured, and what coarse storage of the start leaves in it."""
    measured = np.hypot(
        *(batch.error(name, at_limit=True) for name in ("centroid_x", "centroid_y"))
    )
    angles = rounding_error(batch) + storage_error(batch)
    size = np.hypot(batch.initial_x, batch.initial_y).max(axis=1)
    rounding = angles / np.abs(batch.gain.mean(axis=1)) + (1e-12 + batch.coarseness) * size
    return np.asarray(measured + rounding)
