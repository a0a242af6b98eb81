"""Beyond the paper: how fast the balance law turns an agent, and how fast a group comes to balance.

    |θ̇_k − ω| ≤ |K_k| (N − 1)/N

The steering is K_k/N times a sum of N − 1 sines. So a vehicle's limit is a limit on its gain.

    ṗ = −Mp,  M = mean K_k n_k n_kᵀ,  with n_k normal to agent k's heading

Near balance the motion is linear, so |p| dies away at M's smaller eigenvalue.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Complexes, Flags, Floats
from phasebalance.simulation.built_in import step_rule
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import order_parameter
from phasebalance.theorems.quantities import (
    path_rounding,
    top_gain,
)
from phasebalance.theorems.source import by_labels
from phasebalance.tolerances import ACCUMULATED_ROUNDING, LINEAR_RANGE


@by_labels
def turn_rate_bound(gains: ArrayLike) -> Floats:
    """|θ̇_k − ω| ≤ |K_k| (N − 1)/N under the balance law, for each agent: a sum of N − 1 sines.

    Examples
    --------
    >>> print(pb.theory.turn_rate_bound([3, 6, 9]))
    [2. 4. 6.]
    """
    agents = np.shape(gains)[-1]
    return np.asarray(np.abs(gains) * (agents - 1) / agents)


def _room_to_turn(batch: Batch) -> Floats:
    highest = top_gain(batch) * (batch.agents - 1) / batch.agents
    room = np.abs(batch.omega) + highest - batch.peak_turn_rate
    if batch.all_meet(needs.TRAJECTORIES.test):  # each agent's mean rate between recorded times
        bound = turn_rate_bound(batch.gain)
        span = np.diff(np.array(batch.settings.times))[:, None]
        turn = np.abs(np.diff(batch.heading, axis=1) - batch.omega[:, None, None] * span)
        rate = (turn - path_rounding(batch)[:, None, None]) / span
        room = np.minimum(room, (bound[:, None] - rate).min(axis=(1, 2)))
    return np.asarray(room / np.maximum(top_gain(batch), 1e-300))


def _rounding(batch: Batch) -> Floats:
    spin = np.abs(batch.omega) / np.maximum(top_gain(batch), 1e-100)
    return np.asarray((ACCUMULATED_ROUNDING + batch.coarseness) * (1 + spin))


TURN_RATE = Theorem(
    id="turn-rate",
    law=needs.BUILT_IN,
    statement="No agent steers faster than |Kk|(N − 1)/N",
    hypotheses=(needs.BALANCE_LAW, needs.IDEAL),
    margin=_room_to_turn,
    tolerance=_rounding,
    error=lambda batch: batch.error("peak_turn_rate") / np.maximum(top_gain(batch), 1e-100),
    has_ties=True,
    about_limit=False,
    unit="of max|K|",
)


@by_labels
def decay_matrix(final_headings: ArrayLike, gains: ArrayLike) -> Floats:
    """M = mean K_k n_k n_kᵀ, with n_k normal to agent k's heading. Near balance, ṗ = −Mp.

    Examples
    --------
    >>> print(pb.theory.decay_matrix(np.radians([0, 120, 240]), [1, 2, 4]).round(3))
    [[ 1.5   -0.289]
     [-0.289  0.833]]
    """
    normal = np.stack([-np.sin(final_headings), np.cos(final_headings)], axis=-1)
    outer = normal[..., :, None] * normal[..., None, :]
    return np.asarray((np.asarray(gains)[..., None, None] * outer).mean(axis=-3))


@by_labels
def decay_rate(final_headings: ArrayLike, gains: ArrayLike) -> Floats:
    """The rate at which |p| dies away under the balance law: M's smaller eigenvalue.

    Two agents end in line, where that eigenvalue is 0 but p has no part along it. Their rate is
    the other one, (K₁ + K₂)/2.

    Examples
    --------
    >>> print(pb.theory.decay_rate(np.radians([0, 120, 240]), [1, 1, 1]).round(3))
    0.5
    """
    eigenvalues = np.linalg.eigvalsh(decay_matrix(final_headings, gains))
    smaller, larger = np.moveaxis(eigenvalues, -1, 0)
    agents = np.shape(final_headings)[-1]
    return np.asarray(smaller + larger if agents == 2 else smaller)


class _Stretch(NamedTuple):
    """Each member's last stretch between two recorded times on which the motion is linear."""

    exists: Flags
    span: Floats
    before: Complexes  # p at its ends, in the turning frame
    after: Complexes
    heading: Floats  # at its end, as recorded
    turning_heading: Floats  # the same in the turning frame


@once_per_batch
def _last_linear_stretch(batch: Batch) -> _Stretch:
    times = np.array(batch.settings.times)
    order = order_parameter(batch.heading) * np.exp(-1j * np.outer(batch.omega, times))
    at_starts, at_ends = order[:, :-1], order[:, 1:]
    least, greatest = LINEAR_RANGE
    linear = (np.abs(at_starts) < greatest) & (np.abs(at_ends) > least)
    start = linear.shape[1] - 1 - np.flip(linear, axis=1).argmax(axis=1)
    end = start + 1
    member = np.arange(batch.count)
    heading = batch.heading[member, end]
    return _Stretch(
        exists=np.asarray(linear.any(axis=1)),
        span=times[end] - times[start],
        before=order[member, start],
        after=order[member, end],
        heading=heading,
        turning_heading=heading - (batch.omega * times[end])[:, None],
    )


@once_per_batch
def _modes(batch: Batch) -> tuple[Floats, Complexes]:
    """M's eigenvalues, the smaller first, and its eigenvectors as x + iy."""
    matrix = decay_matrix(_last_linear_stretch(batch).turning_heading, batch.gain)
    rates, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    if batch.agents == 2:  # p turns with the pair, so it never has a part along their line
        rates[:, 0] = rates[:, 1]
    east, north = np.moveaxis(vectors, 1, 0)
    return rates, east + 1j * north


def _miss_of_decay(batch: Batch) -> Floats:
    """How far p(t₂) is from exp(−M(t₂ − t₁)) p(t₁), relative to it."""
    stretch = _last_linear_stretch(batch)
    rates, axes = _modes(batch)
    parts = (stretch.before[:, None] * axes.conj()).real * np.exp(-rates * stretch.span[:, None])
    predicted = (parts * axes).sum(axis=1)
    return np.abs(predicted / stretch.after - 1)


@once_per_batch
def _decay_tolerance(batch: Batch) -> Floats:
    stretch = _last_linear_stretch(batch)
    span = stretch.span
    rates, _ = _modes(batch)
    slowest = np.maximum(rates.min(axis=1), 0)
    speed = top_gain(batch)
    # M itself still moves with p. What that spills into the slow mode outlasts the fast one.
    moving = 10 * np.abs(stretch.before) * speed * np.minimum(span, 1 / slowest)
    outlasting = np.maximum(1, np.abs(stretch.before / stretch.after) * np.exp(-slowest * span))
    stepping = step_rule.decay_error(batch.columns, batch.settings)
    # Each step rounds the headings, and so does adding ωt to them.
    step, _ = step_rule.steps(batch.columns, batch.settings)
    rounding = 2e-16 * span / step * (1 + np.abs(stretch.turning_heading).max(axis=1))
    rounding += path_rounding(batch) / 1000
    rounding += (1e-15 + batch.coarseness) * np.abs(stretch.heading).max(axis=1)
    growth = 1 + speed * span
    return growth * (moving * outlasting + stepping) + rounding / np.abs(stretch.after)


def _decay_is_seen(batch: Batch) -> Flags:
    """A prediction that allows any value would pass, and show nothing."""
    return _last_linear_stretch(batch).exists & ~(_decay_tolerance(batch) > 0.1)


DECAY_RATE = Theorem(
    id="decay-rate",
    law=needs.BUILT_IN,
    statement="Near balance dp/dt = −Mp, so |p| decays at M's smaller eigenvalue",
    hypotheses=(
        needs.BALANCE_LAW,
        needs.TRAJECTORIES,
        needs.POSITIVE,
        Hypothesis(
            "two recorded times in a row with |p| between 1e-8 and 1e-5, "
            "close enough to predict the second to 10 %",
            _decay_is_seen,
        ),
        needs.IDEAL,
    ),
    margin=lambda batch: -_miss_of_decay(batch),
    tolerance=_decay_tolerance,
    error=lambda batch: 0.0,
    about_limit=False,
    unit="of |p|",
)
