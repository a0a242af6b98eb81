"""How nearly the balance law can stop the centroid of agents with unequal speeds.

    |p| → max(0, 2 max v − Σv)/N

The law descends |p|². That has no minimum above 0, unless one agent outruns all the others.
"""

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.coupling import speeds
from phasebalance.theorems.quantities import (
    imbalance_error,
)


def _miss(batch: Batch) -> Floats:
    speed = batch.speeds
    least = np.maximum(0, 2 * speed.max(axis=1) - speed.sum(axis=1)) / batch.agents
    from_headings = np.abs((speed * np.exp(1j * batch.final_heading)).mean(axis=1))
    return np.maximum(np.abs(from_headings - least), np.abs(batch.order_parameter - least))


def _error(batch: Batch) -> Floats:
    fastest = np.maximum(batch.speeds.max(axis=1), 1)
    return np.asarray(fastest * imbalance_error(batch))


CENTROID_SPEED = Theorem(
    id="centroid-speed",
    law=needs.BUILT_IN,
    statement="With unequal speeds, the centroid slows to max(0, 2 max v − Σv)/N",
    hypotheses=(
        Hypothesis("speeds other than 1", lambda batch: (speeds(batch) != 1).any(axis=1)),
        needs.BALANCE_LAW,
        needs.POSITIVE,
        needs.ALL_TO_ALL,
        needs.NOT_DETUNED,
        needs.UNSATURATED,
        needs.NOISELESS,
        needs.DISTINCT,
        needs.NOT_AT_REST,
    ),
    margin=lambda batch: -_miss(batch),
    error=_error,
    has_ties=True,
    unit="in |p|",
    about_balancing=True,
)
