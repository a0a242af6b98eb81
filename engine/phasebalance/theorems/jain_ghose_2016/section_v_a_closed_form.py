"""Section V-A: the headings of two agents at any time.

    δ̇ = κ sin δ,  so  δ = 2 atan(tan(δ₀/2) exp(κt))

The two part until they are opposed, at a pace that only the sum of their gains sets.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.pairs import (
    PARTING,
    axis_and_separation,
    of_each_agent,
    storage_error,
)
from phasebalance.theorems.quantities import (
    path_error,
)

_LARGEST_EXPONENT = 600  # short of overflow


@by_labels
def two_agent_headings(
    headings: ArrayLike, gains: ArrayLike, times: ArrayLike, *, omega: ArrayLike = 0.0
) -> Floats:
    """θ₁(t) and θ₂(t) in the fixed frame, with shape (..., times, 2), for K₁ + K₂ ≠ 0.

    δ = 2 atan(tan(δ₀/2) exp(κt)) (§V-A), and the agents share its change as K₁ : K₂.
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
