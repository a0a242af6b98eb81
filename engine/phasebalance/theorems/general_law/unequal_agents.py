"""Where a group ends whose agents differ in speed, or in their own rate of turn.

The balance law descends |p|². That has no minimum above 0, unless one agent outruns all the others:

    |p| → max(0, 2 max v − Σv)/N

On a symmetric graph the pulls cancel in a weighted sum, whatever the harmonics. So a detuned group
that has locked turns at

    θ̇_k = ω + Σ (d_k δ_k/K_k) / Σ (d_k/K_k)
"""

from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Floats, Status
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    detuning,
    heading_error,
    imbalance_error,
    inertia,
    rounding_error,
    speeds,
    strongest_steering,
    turn_rates,
)
from phasebalance.tolerances import FORMULA_ROUNDING


def _miss_of_speed(batch: Batch) -> Floats:
    speed = batch.speeds
    least = np.maximum(0, 2 * speed.max(axis=1) - speed.sum(axis=1)) / batch.agents
    from_headings = np.abs((speed * np.exp(1j * batch.final_heading)).mean(axis=1))
    return np.maximum(np.abs(from_headings - least), np.abs(batch.order_parameter - least))


def _speed_error(batch: Batch) -> Floats:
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
    margin=lambda batch: -_miss_of_speed(batch),
    error=_speed_error,
    has_ties=True,
    unit="in |p|",
    about_balancing=True,
)


def _has_locked(batch: Batch) -> Any:
    """A group that drifts may do so for ever. So it is outside the claim, and not undecided."""
    return batch.columns.get("status", Status.UNSETTLED) != Status.UNSETTLED


def _miss_of_frequency(batch: Batch) -> Floats:
    """Of the agent whose rate, at the final headings, is furthest from the formula."""
    common = (inertia(batch) * detuning(batch)).sum(axis=1, keepdims=True)
    return np.asarray(np.abs(turn_rates(batch, batch.final_heading) - common).max(axis=1))


def _frequency_error(batch: Batch) -> Floats:
    steering = strongest_steering(batch) * rounding_error(batch)
    # The rates read the group's shape only. Their spread is what stopping has left of them.
    spread = np.ptp(turn_rates(batch, batch.final_heading), axis=1)
    steering += np.minimum(2 * spread, strongest_steering(batch) * heading_error(batch))
    return np.asarray(
        steering + (FORMULA_ROUNDING + batch.coarseness) * np.abs(detuning(batch)).max(axis=1)
    )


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
    margin=lambda batch: -_miss_of_frequency(batch),
    error=_frequency_error,
    has_ties=True,
    unit="rad/s",
    about_balancing=True,
)
