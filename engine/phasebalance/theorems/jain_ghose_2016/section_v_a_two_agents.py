"""Section V-A: the headings of two agents at any time.

    δ̇ = κ sin δ,  so  δ = 2 atan(tan(δ₀/2) exp(κt))

The two part until they are opposed, at a pace that only the sum of their gains sets.

In all of sections IV and V, δ = θ₂ − θ₁ and κ = (K₁ + K₂)/2, and δ₀ is taken from −π to π. The
formulas are right for any pair of headings, and with a zero gain.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.theorem import Theorem
from phasebalance.errors import InputError
from phasebalance.model.columns import Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    path_error,
    rounding_error,
    start_error,
)
from phasebalance.theorems.source import by_labels
from phasebalance.tolerances import FORMULA_ROUNDING

PARTING = (needs.POSITIVE_SUM, needs.GENERIC, needs.UNBALANCED)
"""What these sections assume of the two: that they turn away from each other."""

_LARGEST_EXPONENT = 600  # short of overflow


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
    rounding = (
        angles / np.abs(batch.gain.mean(axis=1)) + (FORMULA_ROUNDING + batch.coarseness) * size
    )
    return np.asarray(measured + rounding)


@by_labels
def two_agent_headings(
    headings: ArrayLike, gains: ArrayLike, times: ArrayLike, *, omega: ArrayLike = 0.0
) -> Floats:
    """θ₁(t) and θ₂(t) in the fixed frame, with shape (..., times, 2), for K₁ + K₂ ≠ 0.

    δ = 2 atan(tan(δ₀/2) exp(κt)) (§V-A), and the agents share its change as K₁ : K₂.

    Examples
    --------
    >>> path = pb.theory.two_agent_headings(np.radians([0, 120]), [1, 2], times=[0, 100])
    >>> print(np.degrees(path).round())
    [[  0. 120.]
     [-20. 160.]]
    """
    time = np.atleast_1d(times)
    _, separation = axis_and_separation(headings)
    start = separation[..., None]
    first, second = (gain[..., None] for gain in of_each_agent("gains", gains))
    growth = np.exp(np.minimum((first + second) / 2 * time, _LARGEST_EXPONENT))
    change = 2 * np.arctan(np.tan(start / 2) * growth) - start
    change_per_gain = change / (first + second)
    turns = np.stack([-first * change_per_gain, second * change_per_gain], axis=-1)
    spin = (np.asarray(omega)[..., None] * time)[..., None]
    return np.asarray(np.asarray(headings)[..., None, :] + turns + spin)


def _miss(batch: Batch) -> Floats:
    times = batch.settings.times or ()
    predicted = two_agent_headings(batch.initial_heading, batch.gain, times, omega=batch.omega)
    return np.asarray(np.abs(wrap(batch.heading - predicted)).max(axis=(1, 2)))


def _error(batch: Batch) -> Floats:
    storage = storage_error(batch) + batch.coarseness * np.abs(batch.heading).max(axis=(1, 2))
    return np.asarray(path_error(batch) + storage)


CLOSED_FORM = Theorem(
    id="closed-form",
    law=needs.BUILT_IN,
    statement="θ2 − θ1 = 2 atan(tan(δ0/2) exp(κt)), as an angle",
    citation="Section V-A",
    hypotheses=(needs.TWO, needs.TRAJECTORIES, *PARTING, needs.IDEAL),
    margin=lambda batch: -_miss(batch),
    error=_error,
    has_ties=True,
    about_limit=False,
)
