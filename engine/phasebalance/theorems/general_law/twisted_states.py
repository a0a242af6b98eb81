"""Twisted states of the sync law on a ring: the headings go round q times, from agent to agent.

Such a state is stable only while neighbours are less than a right angle apart, so |q| < N/4.
Once all of them are, they stay so, and q is final.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.model.columns import Flags, Floats, Integers, wrap
from phasebalance.model.graph import Graph
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.coupling import on_a_graph_that, speeds

_LEAST_EXPONENT, _GREATEST_EXPONENT = 0.25, 4.0
_HALF_CHI_SQUARED = 1.92  # one degree of freedom, at 95 %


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


def _room(batch: Batch) -> Floats:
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
    margin=_room,
    error=lambda batch: 0.0,
    unit="turns",
    about_balancing=True,
    also_decided=lambda batch: keeps_its_twist(batch.final_heading),
)
