"""Beyond the paper: how hard the balance law can steer.

    |θ̇_k − ω| ≤ |K_k| (N − 1)/N

The steering is K_k/N times a sum of N − 1 sines. So a vehicle's limit is a limit on its gain.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.quantities import (
    path_rounding,
    top_gain,
)


@by_labels
def turn_rate_bound(gains: ArrayLike) -> Floats:
    """|θ̇_k − ω| ≤ |K_k| (N − 1)/N under the balance law, for each agent: a sum of N − 1 sines."""
    agents = np.shape(gains)[-1]
    return np.asarray(np.abs(gains) * (agents - 1) / agents)


def _room(batch: Batch) -> Floats:
    bound = turn_rate_bound(batch.gain)
    room = np.abs(batch.omega) + bound.max(axis=1) - batch.peak_turn_rate
    if batch.meets(needs.TRAJECTORIES.test).all():  # each agent's mean rate between recorded times
        span = np.diff(np.array(batch.settings.times))[:, None]
        turn = np.abs(np.diff(batch.heading, axis=1) - batch.omega[:, None, None] * span)
        rate = (turn - path_rounding(batch)[:, None, None]) / span
        room = np.minimum(room, (bound[:, None] - rate).min(axis=(1, 2)))
    return np.asarray(room / np.maximum(top_gain(batch), 1e-300))


def _rounding(batch: Batch) -> Floats:
    spin = np.abs(batch.omega) / np.maximum(top_gain(batch), 1e-100)
    return np.asarray((1e-10 + batch.coarseness) * (1 + spin))


TURN_RATE = Theorem(
    id="turn-rate",
    law=needs.BUILT_IN,
    statement="No agent steers faster than |Kk|(N − 1)/N",
    hypotheses=(needs.BALANCE_LAW, needs.IDEAL),
    margin=_room,
    tolerance=_rounding,
    error=lambda batch: batch.error("peak_turn_rate") / np.maximum(top_gain(batch), 1e-100),
    has_ties=True,
    about_limit=False,
    unit="of max|K|",
)
