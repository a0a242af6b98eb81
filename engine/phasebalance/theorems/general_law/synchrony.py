"""Where the sync law ends: from within a half circle, on a ring, and among very many agents.

From within a half circle no agent leaves the arc that holds them all. That shrinks to a point,
and the invariant says which:

    θ_f = Σ (d_k θ_k(0)/K_k) / Σ (d_k/K_k)

On a ring the headings may go round q times, from agent to agent. Such a twisted state is stable
only while neighbours are less than a right angle apart, so |q| < N/4. Once all of them are, they
stay so, and q is final.

The orders under detuning and noise hold as N → ∞, where all hear each other. So they are curves to
compare with, and no claims on a member.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Flags, Floats, Integers, wrap
from phasebalance.model.graph import Graph
from phasebalance.model.variables import VEHICLE_PARAMETERS
from phasebalance.study.study import Study
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    heading_error,
    inertia,
    on_a_graph_that,
    speeds,
    start_error,
)
from phasebalance.tolerances import HALF_CIRCLE_ALLOWANCE

_CURVE_POINTS = 400

_LEAST_EXPONENT, _GREATEST_EXPONENT = 0.25, 4.0
_HALF_CHI_SQUARED = 1.92  # one degree of freedom, at 95 %
_HALVINGS = 50


@once_per_batch
def _on_one_turn(batch: Batch) -> Floats:
    """The initial headings, each on the turn that is nearest to the first agent's."""
    first = batch.initial_heading[:, :1]
    return np.asarray(first + wrap(batch.initial_heading - first))


def _within_half_circle(batch: Batch) -> Flags:
    return np.asarray(
        np.ptp(_on_one_turn(batch), axis=1) < np.pi - HALF_CIRCLE_ALLOWANCE - start_error(batch)
    )


def _miss_of_direction(batch: Batch) -> Floats:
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
    margin=lambda batch: -_miss_of_direction(batch),
    error=heading_error,
    has_ties=True,
    about_balancing=True,
)


def _gaps(headings: ArrayLike) -> Floats:
    heading = np.asarray(headings, float)
    return wrap(np.roll(heading, -1, axis=-1) - heading)


def winding_number(headings: ArrayLike) -> Integers:
    """q: how often the headings go round, from each agent to the next and back to the first."""
    return np.rint(_gaps(headings).sum(axis=-1) / (2 * np.pi)).astype(np.int64)


def keeps_its_twist(headings: ArrayLike) -> Flags:
    return np.asarray(np.abs(_gaps(headings)).max(axis=-1) < np.pi / 2)


def is_ring(graph: Graph) -> bool:
    """Whether each agent hears just the one before it and the one after it, all alike."""
    ahead = (graph.senders - graph.listeners) % graph.nodes
    neighbours = len(ahead) == 2 * graph.nodes and np.isin(ahead, (1, graph.nodes - 1)).all()
    return bool(neighbours and 0 < graph.weights.min() == graph.weights.max())


class BasinLaw(NamedTuple):
    """The share of starts that end in each twist q, in proportion to exp(−rate·|q|^exponent)."""

    exponent: float
    rate: float
    log_likelihood: float

    def shares(self, agents: int) -> Floats:
        """For q = 0, 1, ..., N/2. Each −q has the same share as q."""
        weights = np.exp(-self.rate * np.arange(agents // 2 + 1) ** self.exponent)
        return np.asarray(weights / (2 * weights.sum() - 1))


def fit_basins(counts: Integers, exponent: float) -> BasinLaw:
    """The likeliest rate, from the members with each |q| from 0 to N/2."""
    from scipy.optimize import minimize_scalar

    powers = np.arange(len(counts)) ** float(exponent)

    def surprise(rate: float) -> float:
        total = 2 * np.exp(-rate * powers).sum() - 1
        return float(rate * (counts @ powers) + counts.sum() * np.log(total))

    best = minimize_scalar(surprise, bounds=(0, 50), options={"xatol": 1e-9})
    return BasinLaw(exponent, float(best.x), -float(best.fun))


def basin_exponent(counts: Integers) -> tuple[float, float, float]:
    """The likeliest exponent from 0.25 to 4, and the ends of its 95 % interval."""
    from scipy.optimize import brentq, minimize_scalar

    def surprise(exponent: float) -> float:
        return -fit_basins(counts, exponent).log_likelihood

    bounds = _LEAST_EXPONENT, _GREATEST_EXPONENT
    best = minimize_scalar(surprise, bounds=bounds, options={"xatol": 1e-7})

    def excess(exponent: float) -> float:
        return float(surprise(exponent) - best.fun - _HALF_CHI_SQUARED)

    low, high = (brentq(excess, end, best.x) if excess(end) > 0 else end for end in bounds)
    return float(best.x), float(low), float(high)


def _room_to_twist(batch: Batch) -> Floats:
    """N/4 comes in quarters, so an eighth sets apart a twist that is just too many."""
    return np.asarray(batch.agents / 4 - np.abs(winding_number(batch.final_heading)) - 0.125)


STABLE_TWIST = Theorem(
    id="stable-twist",
    law=needs.BUILT_IN,
    statement="On a ring, the sync law ends in a twist of fewer than N/4 turns",
    hypotheses=(
        needs.SYNC_LAW,
        Hypothesis(
            "a ring of nearest neighbours, with equal weights",
            lambda batch: on_a_graph_that(batch, is_ring, all_to_all=False),
        ),
        needs.POSITIVE,
        Hypothesis("equal speeds", lambda batch: np.ptp(speeds(batch), axis=1) == 0),
        needs.NOT_DETUNED,
        needs.UNSATURATED,
        needs.NOISELESS,
        needs.DISTINCT,
        needs.NOT_AT_REST,
    ),
    margin=_room_to_twist,
    error=lambda batch: 0.0,
    unit="turns",
    about_balancing=True,
    also_decided=lambda batch: keeps_its_twist(batch.final_heading),
)


def kuramoto_order(gain: ArrayLike, half_width: ArrayLike) -> Floats:
    """|p| = √(1 − 2γ/K) above K = 2γ, and 0 below, for Cauchy detuning of half-width γ."""
    threshold = 2 * np.asarray(half_width, float)
    return np.asarray(np.sqrt(1 - threshold / np.maximum(gain, threshold)))


def noisy_order(gain: ArrayLike, noise: ArrayLike) -> Floats:
    """The largest root of |p| = I₁(K|p|/D) / I₀(K|p|/D), which is 0 up to K = 2D."""
    from scipy.special import i0e, i1e

    ratio = np.asarray(gain, float) / np.maximum(noise, 1e-200)
    low, high = np.zeros(ratio.shape), np.ones(ratio.shape)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        grows = i1e(ratio * middle) > middle * i0e(ratio * middle)
        low, high = np.where(grows, middle, low), np.where(grows, high, middle)
    return low


def exact_order(study: Study, along: str) -> tuple[Floats, Floats] | None:
    """|p| along an axis, for equal agents that all hear all, with Cauchy detuning or noise."""
    if along not in ("gain_all", "gain_scale", "noise"):
        return None
    settings, population = study.settings, study.population
    given = population.each_agent.keys() | population.scalars.keys()
    is_mean_field = not settings.graphs and settings.normalise == "agents"
    is_plain = not given & ({*VEHICLE_PARAMETERS, "gain_error"} - {"detuning", "noise"})
    if settings.law != "sync" or not is_mean_field or not is_plain:
        return None
    sources = [*population.each_agent["gain"], *population.scalars.values()]
    if [axis.name for axis in study.axes] != [along] or any(each.drawn for each in sources):
        return None
    (axis,) = study.axes
    members = study.members(np.argsort(axis.values))
    if np.ptp(members["gain"], axis=1).any():
        return None
    x = np.linspace(axis.values.min(), axis.values.max(), _CURVE_POINTS)
    gain = np.interp(x, np.sort(axis.values), members["gain"][:, 0])
    if "detuning" not in given:
        noise = np.interp(x, np.sort(axis.values), members.get("noise", np.zeros(study.points)))
        return (x, noisy_order(gain, noise)) if "noise" in given else None
    spreads = {(each.kind, *each.numbers) for each in population.each_agent["detuning"]}
    (kind, *numbers), *others = spreads
    if kind != "cauchy" or others or "noise" in given or not numbers[-1]:
        return None
    return x, kuramoto_order(gain, half_width=numbers[-1])
