"""Where a group that starts within a half circle comes together.

    θ_f = Σ (d_k θ_k(0)/K_k) / Σ (d_k/K_k)

No agent leaves the arc that holds them all, which shrinks to a point; the invariant says which.
"""

import numpy as np

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Flags, Floats, wrap
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.coupling import inertia
from phasebalance.theorems.quantities import (
    heading_error,
    start_error,
)

_RIM = 1e-6  # two agents that nearly face each other can part either way


@once_per_batch
def _on_one_turn(batch: Batch) -> Floats:
    """The initial headings, each on the turn that is nearest to the first agent's."""
    first = batch.initial_heading[:, :1]
    return np.asarray(first + wrap(batch.initial_heading - first))


def _within_half_circle(batch: Batch) -> Flags:
    return np.asarray(np.ptp(_on_one_turn(batch), axis=1) < np.pi - _RIM - start_error(batch))


def _miss(batch: Batch) -> Floats:
    direction = (inertia(batch) * _on_one_turn(batch)).sum(axis=1, keepdims=True)
    return np.asarray(np.abs(wrap(batch.final_heading - direction)).max(axis=1))


SYNC_DIRECTION = Theorem(
    id="sync-direction",
    law=needs.BUILT_IN,
    statement="From within a half circle, all end at the mean heading, weighted by dk/Kk",
    hypotheses=(
        needs.SYNC_LAW,
        needs.POSITIVE,
        needs.SYMMETRIC,
        needs.CONNECTED,
        needs.NOT_DETUNED,
        needs.UNSATURATED,
        needs.NOISELESS,
        Hypothesis("headings within an open half circle", _within_half_circle),
    ),
    margin=lambda batch: -_miss(batch),
    error=heading_error,
    has_ties=True,
    about_balancing=True,
)
