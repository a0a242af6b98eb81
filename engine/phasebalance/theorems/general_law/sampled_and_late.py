"""Whether balance survives a controller that is late, sampled, or both.

Near balance each mode obeys ẋ = −λx, where λ is an eigenvalue of the decay matrix. The larger is

    λ = (mean K + |q|)/2,  q = mean K_k exp(2iθ_k)

Two or three agents balance only when evenly spaced, so there the gains alone give λ.

    late by τ       x grows as exp(st), with sτ = W(−λτ)    stable exactly if λτ < π/2
    held for h      x[n + 1] = (1 − λh) x[n]                stable exactly if λh < 2

With both, and τ = (m + f)h for a whole m, x[n + 1] = x[n] − λh ((1 − f) x[n − m] + f x[n − m − 1]).
"""

from typing import Any

import numpy as np
from scipy.special import lambertw

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Flags, Floats
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.rates import decay_matrix
from phasebalance.theorems.quantities import initial_order, initial_velocity, rounding_error
from phasebalance.tolerances import LEAST_DISTURBANCE, NEAR_BALANCE

_MOST_PERIODS_LATE = 50  # a shorter period moves the margin by under 1 %, and costs more roots


def modes(gains: Floats) -> Floats:
    """The rates λ of two or three agents, the largest last. Two agents have only one."""
    agents = gains.shape[-1]
    balanced = 2 * np.pi * np.arange(agents) / agents
    rates = np.asarray(np.linalg.eigvalsh(decay_matrix(balanced, gains)), float)
    return rates[..., 1 - agents :]


def growth_when_late(mode: Floats, delay: Floats) -> Floats:
    """Of a small disturbance, each second. It is negative where balance is stable."""
    return np.asarray(-mode * np.exp(-lambertw(-mode * delay))).real


def growth_when_held(mode: Floats, period: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(np.abs(1 - mode * period), LEAST_DISTURBANCE)) / period)


def growth_when_both(mode: float, delay: float, period: float) -> float:
    if delay >= _MOST_PERIODS_LATE * period:  # a hold is late by half its period, on average
        return float(growth_when_late(np.asarray(mode), np.asarray(delay + period / 2)))
    whole, fraction = divmod(delay / period, 1)
    coefficients = np.zeros(int(whole) + 3)
    coefficients[:2] = 1, -1
    coefficients[-2:] += mode * period * np.array([1 - fraction, fraction])
    return float(np.log(max(np.abs(np.roots(coefficients)).max(), LEAST_DISTURBANCE)) / period)


def _lag(batch: Batch) -> Floats:
    """The hypotheses leave either a period or a delay."""
    return batch.control_period if _is_sampled(batch) else batch.control_delay


def _is_sampled(batch: Batch) -> bool:
    return "control_period" in batch.columns


@once_per_batch
def _modes(batch: Batch) -> Floats:
    return modes(batch.gain)


def _room(batch: Batch) -> Floats:
    """The share of the margin that is left. It is negative beyond it."""
    limit = 2 if _is_sampled(batch) else np.pi / 2
    return np.asarray(1 - _modes(batch)[:, -1] * _lag(batch) / limit)


@once_per_batch
def _growth(batch: Batch) -> Floats:
    growth = growth_when_held if _is_sampled(batch) else growth_when_late
    return np.asarray(growth(_modes(batch), _lag(batch)[:, None]).max(axis=1))


def _must_settle(batch: Batch) -> Flags:
    """Twice the linear time leaves room for a double root, and for the terms left out."""
    start, tolerance = np.abs(initial_order(batch)), batch.settings.tolerance
    decades = np.maximum(np.log(start / tolerance), 0) + 3
    needed = 2 * decades / -_growth(batch) + 10 * _lag(batch)
    duration = batch.settings.duration or 0.0
    largest_heading = np.abs(batch.initial_heading).max(axis=1) + np.abs(batch.omega) * duration
    is_reachable = tolerance > 10 * LEAST_DISTURBANCE * (1 + largest_heading)
    return np.asarray((start < NEAR_BALANCE * _room(batch)) & (needed < duration) & is_reachable)


def _is_mirrored(batch: Batch) -> Any:
    """Two of three agents are each other's images, so that only one of the two modes moves."""
    if batch.agents == 2:
        return False
    cos, sin = initial_velocity(batch)
    velocity = cos + 1j * sin
    left, right = (np.roll(velocity, turn, axis=1) / velocity for turn in (1, -1))
    left_gain, right_gain = (np.roll(batch.gain, turn, axis=1) for turn in (1, -1))
    alike = (np.abs(left - right.conj()) < 1e-9) & np.isclose(left_gain, right_gain, atol=0)
    return (alike & (batch.gain != left_gain)).any(axis=1)


def _cannot_settle(batch: Batch) -> Flags:
    """Just beyond the margin the swing is small, and a loose tolerance takes it for rest."""
    is_generic = batch.meets(needs.GENERIC.test) & batch.meets(needs.UNBALANCED.test)
    swings_widely = -NEAR_BALANCE * _room(batch) > batch.settings.tolerance
    return np.asarray(swings_widely & is_generic & ~np.asarray(_is_mirrored(batch)))


class _Margin(Theorem):
    def _ended(self, batch: Batch) -> Flags:
        """A group may pass close to an unstable balance, and linger until its disturbance grows."""
        longest_pass = max(np.log(batch.settings.tolerance / LEAST_DISTURBANCE), 5) / _growth(batch)
        stay = batch.settings.duration - batch.settling_time
        may_be_a_pass = (_room(batch) < 0) & (stay < longest_pass + 2 * _lag(batch))
        return np.asarray(~(batch.settled & may_be_a_pass))


def _error(batch: Batch) -> Floats:
    """Beyond the margin a group may swing chaotically, and is then unsettled at any step."""
    swings = (_room(batch) < 0) & (batch.order_parameter > 100 * batch.settings.tolerance)
    return np.where(swings & ~batch.settled, 0.0, batch.error("status")) + rounding_error(batch)


def _margin_claim(parameter: str, *hypotheses: Hypothesis, **description: Any) -> Theorem:
    return _Margin(
        hypotheses=(
            Hypothesis(f"a {parameter}", lambda batch: batch.columns.get(parameter, 0) > 0),
            *hypotheses,
            needs.BALANCE_LAW,
            needs.TWO_OR_THREE,
            needs.POSITIVE,
            needs.IDEAL,
            Hypothesis(
                "a duration and no max_steps",
                lambda batch: bool(batch.settings.duration and not batch.settings.max_steps),
            ),
            Hypothesis(
                "within the margin, a start close to balance and time to settle; "
                "beyond it, a tight tolerance and a start off the set of measure zero",
                lambda batch: _must_settle(batch) | _cannot_settle(batch),
            ),
        ),
        margin=lambda batch: np.where(batch.settled, 1, -1) * _room(batch),
        error=_error,
        unit="of the margin",
        about_limit=False,
        **description,
    )


DELAY_MARGIN = _margin_claim(
    "control_delay",
    id="delay-margin",
    law=needs.law_with("a built-in law that is late, but not sampled", "control_delay"),
    statement="Balance is stable exactly for delays below π/2, over the law's fastest rate",
)

SAMPLING_MARGIN = _margin_claim(
    "control_period",
    Hypothesis("no control_delay", lambda batch: batch.columns.get("control_delay", 0) == 0),
    id="sampling-margin",
    law=needs.law_with("a built-in law, with perfect links", "control_period", "control_delay"),
    statement="Balance is stable exactly for periods below 2, over the law's fastest rate",
)
