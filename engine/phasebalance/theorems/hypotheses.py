"""Hypotheses that the claims of any source may need."""

from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.model.built_in import principal
from phasebalance.model.columns import wrap
from phasebalance.model.graph import Graph
from phasebalance.model.settings import is_classic
from phasebalance.theorems.quantities import (
    detuning,
    initial_order,
    initial_velocity,
    on_a_graph_that,
    once_per_start,
    speeds,
    start_error,
    strongest_steering,
    turn_rates,
)
from phasebalance.tolerances import AT_REST, FORMULA_ROUNDING, SAME_HEADING


@once_per_start
def _distinct(batch: Batch) -> Any:
    """Taking whole turns from a heading leaves a rounding error, which tells no agents apart."""
    heading = principal(batch.initial_heading)
    gaps = np.diff(heading, axis=1)
    if not (gaps >= 0).all():
        gaps = np.diff(np.sort(heading, axis=1), axis=1)
    rounding = SAME_HEADING + 1e-15 * np.abs(batch.initial_heading).max(axis=1)
    within_a_turn = np.ptp(heading, axis=1) < 2 * np.pi - rounding
    return (gaps.min(axis=1) > rounding) & within_a_turn


def _has_twins(batch: Batch) -> Any:
    """Whether two agents that steer start with one heading."""
    twins = np.zeros(batch.count, bool)
    suspect = ~batch.meets(_distinct)
    if suspect.any():
        turned = wrap(batch.initial_heading[suspect] - 1)  # off the cut at ±π, a common heading
        steering = np.where(batch.gain[suspect] == 0, np.nan, turned)
        gaps = np.diff(np.sort(steering, axis=1), axis=1)
        twins[suspect] = (gaps < SAME_HEADING).any(axis=1)
    return twins


@once_per_start
def _pulled(batch: Batch) -> Any:
    """For each agent, whether it would turn at the start if it had a gain."""
    cos, sin = initial_velocity(batch)
    order = initial_order(batch)[:, None]
    return np.abs(order.real * sin - order.imag * cos) > SAME_HEADING


@once_per_start
def _initial_imbalance(batch: Batch) -> Any:
    return np.abs(initial_order(batch))


def _generic(batch: Batch) -> Any:
    moves = (_pulled(batch) & (batch.gain != 0)).any(axis=1)
    balanced = _initial_imbalance(batch) < batch.settings.tolerance
    return ~_has_twins(batch) & (moves | balanced)


def _within_error(batch: Batch) -> Any:
    allowed = np.abs(batch.nominal_gain) * (
        batch.gain_error[:, None] + FORMULA_ROUNDING + batch.coarseness
    )
    return (np.abs(batch.gain - batch.nominal_gain) <= allowed).all(axis=1)


def _is_balance_law(batch: Batch) -> bool:
    return batch.settings.weights(batch.agents).tolist() == [1]


def _is_sync_law(batch: Batch) -> bool:
    first, *overtones = batch.settings.weights(batch.agents)
    return first < 0 and not overtones


def _is_mutual(graph: Graph) -> bool:
    return graph.is_symmetric and bool((graph.weights > 0).all())


def _unsaturated(batch: Batch) -> Any:
    if "max_turn_rate" not in batch.columns:
        return True
    own_rate = np.abs(batch.omega[:, None] + detuning(batch)).max(axis=1)
    return batch.max_turn_rate >= own_rate + strongest_steering(batch)


def _not_at_rest(batch: Batch) -> Any:
    rates = turn_rates(batch, batch.initial_heading)
    return np.ptp(rates, axis=1) > (AT_REST + start_error(batch)) * strongest_steering(batch)


def _ideal(batch: Batch) -> Any:
    if is_classic(batch.columns, batch.settings):
        return True
    ideal = (speeds(batch) == 1).all(axis=1)
    for hypothesis in (ALL_TO_ALL, NOT_DETUNED, UNSATURATED, NOISELESS):
        ideal = ideal & batch.meets(hypothesis.test)
    is_the_papers = batch.settings.law in ("balance", "splay")
    return ideal & (is_the_papers and batch.settings.normalise == "agents")


def law_with(text: str, *further: str) -> Hypothesis:
    """The built-in law with no parameter but its own and these. A new term silences a theorem."""

    def is_this_law(batch: Batch) -> bool:
        given = batch.columns.keys() & set(batch.settings.input_names)
        return not batch.settings.is_written and given <= {*_OF_THE_BUILT_IN_LAW, *further}

    return Hypothesis(text, is_this_law)


_OF_THE_BUILT_IN_LAW = (
    *("initial_heading", "initial_x", "initial_y", "gain", "nominal_gain", "gain_error", "omega"),
    *("graph_index", "detuning", "speeds", "max_turn_rate", "noise", "noise_key"),
)
BUILT_IN = law_with("a built-in law, with perfect links and steering that is never late")

TWO = Hypothesis("two agents", lambda batch: batch.agents == 2)
TWO_OR_THREE = Hypothesis("two or three agents", lambda batch: batch.agents <= 3)
# For two or three agents the splay law is the balance law.
BALANCE_LAW = Hypothesis("the balance law", _is_balance_law)
SYNC_LAW = Hypothesis("the sync law", _is_sync_law)
NOT_TURNING = Hypothesis("omega = 0", lambda batch: batch.omega == 0)

# Last among a claim's hypotheses, as stored summaries count them by their place.
IDEAL = Hypothesis(
    "the paper's model (its two laws, all-to-all and divided by N, at unit speed, "
    "with no detuning, saturation or noise)",
    _ideal,
)
ALL_TO_ALL = Hypothesis(
    "that all hear each other",
    lambda batch: on_a_graph_that(batch, lambda graph: graph.is_complete, all_to_all=True),
)
SYMMETRIC = Hypothesis(
    "a symmetric graph, with no negative weight",
    lambda batch: on_a_graph_that(batch, _is_mutual, all_to_all=True),
)
CONNECTED = Hypothesis(
    "a connected graph",
    lambda batch: on_a_graph_that(batch, lambda graph: graph.is_connected, all_to_all=True),
)
NOT_DETUNED = Hypothesis("no detuning", lambda batch: (detuning(batch) == 0).all(axis=1))
UNSATURATED = Hypothesis("no limit on the turn rate that can be reached", _unsaturated)
NOISELESS = Hypothesis("no noise", lambda batch: batch.columns.get("noise", 0) == 0)
NOT_AT_REST = Hypothesis("a start that is not at rest", _not_at_rest)

POSITIVE = Hypothesis("positive gains", lambda batch: (batch.gain > 0).all(axis=1))
NOT_NEGATIVE = Hypothesis("no negative gain", lambda batch: (batch.gain >= 0).all(axis=1))
NOT_ZERO = Hypothesis("no zero gain", lambda batch: (batch.gain != 0).all(axis=1))
SOME_ZERO = Hypothesis("a zero gain", lambda batch: (batch.gain == 0).any(axis=1))
POSITIVE_SUM = Hypothesis("K1 + K2 > 0", lambda batch: batch.gain.sum(axis=1) > 0)

DISTINCT = Hypothesis("distinct initial headings", _distinct)
UNBALANCED = Hypothesis(
    "a start that is not balanced",
    lambda batch: _initial_imbalance(batch) > AT_REST + start_error(batch),
)
GENERIC = Hypothesis("a start off the set of measure zero (equal headings, or at rest)", _generic)

POSITIONS = Hypothesis(
    "the variables centroid_x and centroid_y (give positions)",
    lambda batch: {"centroid_x", "centroid_y", "initial_x", "initial_y"} <= batch.columns.keys(),
)
TRAJECTORIES = Hypothesis(
    "the variable heading (give two or more times)",
    lambda batch: "heading" in batch.columns and batch.heading.shape[1] > 1,
)
GAIN_ERROR = Hypothesis(
    "the variables gain_error and nominal_gain (give gain_error)",
    lambda batch: {"gain_error", "nominal_gain"} <= batch.columns.keys(),
)
WITHIN_ERROR = Hypothesis("gains within gain_error of the nominal ones", _within_error)
EQUAL_NOMINAL = Hypothesis(
    "equal nominal gains", lambda batch: np.ptp(batch.nominal_gain, axis=1) == 0
)
