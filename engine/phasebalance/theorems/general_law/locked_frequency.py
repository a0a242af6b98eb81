"""How fast a detuned group turns once it has locked.

    θ̇_k = ω + Σ (d_k δ_k/K_k) / Σ (d_k/K_k)

On a symmetric graph the pulls cancel in that weighted sum, whatever the harmonics.
"""

from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats, Status
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.coupling import detuning, inertia, strongest_steering, turn_rates
from phasebalance.theorems.quantities import (
    heading_error,
    rounding_error,
)


def _has_locked(batch: Batch) -> Any:
    """A group that drifts may do so for ever. So it is outside the claim, and not undecided."""
    return batch.columns.get("status", Status.UNSETTLED) != Status.UNSETTLED


def _miss(batch: Batch) -> Floats:
    """Of the agent whose rate, at the final headings, is furthest from the formula."""
    common = (inertia(batch) * detuning(batch)).sum(axis=1, keepdims=True)
    return np.asarray(np.abs(turn_rates(batch, batch.final_heading) - common).max(axis=1))


def _error(batch: Batch) -> Floats:
    steering = strongest_steering(batch) * rounding_error(batch)
    # The rates read the group's shape only. Their spread is what stopping has left of them.
    spread = np.ptp(turn_rates(batch, batch.final_heading), axis=1)
    steering += np.minimum(2 * spread, strongest_steering(batch) * heading_error(batch))
    return np.asarray(steering + (1e-12 + batch.coarseness) * np.abs(detuning(batch)).max(axis=1))


LOCKED_FREQUENCY = Theorem(
    id="locked-frequency",
    law=needs.BUILT_IN,
    statement="A locked group turns at ω plus the mean detuning, weighted by dk/Kk",
    hypotheses=(
        Hypothesis("detuning", lambda batch: ~batch.meets(needs.NOT_DETUNED.test)),
        needs.POSITIVE,
        needs.SYMMETRIC,
        needs.CONNECTED,
        needs.UNSATURATED,
        needs.NOISELESS,
        Hypothesis("a group that has locked", _has_locked),
    ),
    margin=lambda batch: -_miss(batch),
    error=_error,
    has_ties=True,
    unit="rad/s",
    about_balancing=True,
)
