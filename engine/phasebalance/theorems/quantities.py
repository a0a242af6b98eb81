"""What several theorems need of a batch of a built-in law's members, errors included.

A term of the general law that the members lack has the value that it has for ideal vehicles.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.compiler.fusion import fused
from phasebalance.model import built_in
from phasebalance.model.built_in import inverse_divisors, strongest_pull
from phasebalance.model.columns import Complexes, Flags, Floats, Integers, over_agents
from phasebalance.model.graph import Graph
from phasebalance.model.settings import Settings
from phasebalance.tolerances import ACCUMULATED_ROUNDING

Value = TypeVar("Value")


@once_per_batch
def common_start(batch: Batch) -> Batch | None:
    """The initial headings as a batch of one, if there are more members and all share them."""
    first = batch.initial_heading[0].astype(float)
    if batch.count == 1 or not (batch.initial_heading == first).all():
        return None
    precision = float(np.max(batch.columns.get("precision", 0.0)))
    return _start(first.tobytes(), precision, batch.settings)


@lru_cache(maxsize=4)
def _start(headings: bytes, precision: float, settings: Settings) -> Batch:
    """The same object for batch after batch, so that it remembers its quantities."""
    from phasebalance.simulation.accuracy import Accuracy  # which imports numba

    columns = {"initial_heading": np.frombuffer(headings)[None], "precision": np.array([precision])}
    return Batch(columns, settings, Accuracy())


def once_per_start(quantity: Callable[[Batch], Value]) -> Callable[[Batch], Value]:
    """As `once_per_batch`, for what the initial headings alone decide. Often all share those."""

    @wraps(quantity)
    def shared(batch: Batch) -> Any:
        first = common_start(batch)
        return quantity(batch) if first is None else _repeated(remembered(first), batch.count)

    remembered = once_per_batch(shared)
    return remembered


def _repeated(one: Any, count: int) -> Any:
    if isinstance(one, tuple):
        return tuple(_repeated(part, count) for part in one)
    return np.array(np.broadcast_to(one, (count, *one.shape[1:])), order="F")


@once_per_start
def initial_velocity(batch: Batch) -> tuple[Floats, Floats]:
    return built_in.unit_vector(batch.initial_heading)


@once_per_start
def initial_order(batch: Batch) -> Complexes:
    cos, sin = initial_velocity(batch)
    return np.asarray(cos.mean(axis=1) + 1j * sin.mean(axis=1))


@once_per_batch
def final_imbalance(batch: Batch) -> Floats:
    """|p| at the end: the larger of what was stored and what the headings give."""
    from phasebalance.kernel.vectors.functions import unit_vectors

    cos, sin = unit_vectors(batch.final_heading.T)
    return np.maximum(_length_of_mean(cos.T, sin.T), batch.order_parameter)


@fused
def _length_of_mean(east: Floats, north: Floats) -> Floats:
    x, y = east.sum(axis=1), north.sum(axis=1)
    return np.sqrt(x * x + y * y) / east.shape[1]


@fused
def _largest_size(values: Floats) -> Floats:
    return np.abs(values).max(axis=1)


@once_per_batch
def top_gain(batch: Batch) -> Floats:
    return _largest_size(batch.gain)


@once_per_batch
def displacement(batch: Batch) -> Complexes:
    """Of the centroid, as x + iy."""
    east = batch.centroid_x - batch.initial_x.mean(axis=1)
    north = batch.centroid_y - batch.initial_y.mean(axis=1)
    return np.asarray(east + 1j * north)


@once_per_batch
def start_error(batch: Batch) -> Floats:
    """What coarse storage leaves in an initial heading."""
    if not batch.coarseness:
        return np.zeros(batch.count)
    return np.asarray(batch.coarseness * np.abs(batch.initial_heading).max(axis=1))


@once_per_batch
def rounding_error(batch: Batch) -> Floats:
    """What a million steps can add up to, in a heading."""
    largest = _largest_size(batch.final_heading)
    return np.asarray((ACCUMULATED_ROUNDING + batch.coarseness) * (1 + largest))


@once_per_batch
def path_rounding(batch: Batch) -> Floats:
    """The same in a recorded heading, which grows with ωt."""
    at_the_end = rounding_error(batch) + start_error(batch)
    if "heading" not in batch.columns:
        return at_the_end
    largest = np.abs(batch.heading).max(axis=(1, 2))
    return np.asarray(at_the_end + (1e-14 + batch.coarseness) * largest)


@once_per_batch
def path_error(batch: Batch) -> Floats:
    """The largest in any recorded heading, as measured."""
    return np.asarray(batch.error("heading").max(axis=(1, 2)) + path_rounding(batch))


@once_per_batch
def heading_error(batch: Batch) -> Floats:
    """Of the limit of any heading, or of the difference of two, as measured."""
    largest = over_agents(np.maximum, batch.error("final_heading", at_limit=True))
    error = 2 * largest + rounding_error(batch)
    if not batch.coarseness:
        return np.asarray(error)
    # Weights of mixed sign magnify what coarse storage leaves in the parameters.
    weights = built_in.inverse_gain_weights(batch.gain)
    leverage = np.nan_to_num(np.abs(weights).sum(axis=1), posinf=1, nan=1)
    storage = (start_error(batch) + 2 * np.pi * batch.coarseness * leverage) * leverage
    return np.asarray(error + storage)


def imbalance_error(batch: Batch) -> Floats:
    """Of the limit of |p|, as measured."""
    return np.asarray(batch.error("order_parameter", at_limit=True) + rounding_error(batch))


def graph_index(batch: Batch) -> Integers:
    return np.asarray(batch.columns.get("graph_index", np.zeros(batch.count)), np.int64)


def on_a_graph_that(batch: Batch, test: Callable[[Graph], bool], all_to_all: bool) -> Flags | bool:
    """`all_to_all` is the answer where there is no graph."""
    if not batch.settings.graphs:
        return all_to_all
    return np.array([test(graph) for graph in batch.settings.graphs])[graph_index(batch)]


def detuning(batch: Batch) -> Floats:
    return np.asarray(batch.columns.get("detuning", np.zeros((batch.count, 1))))


def speeds(batch: Batch) -> Floats:
    return np.asarray(batch.columns.get("speeds", np.ones((batch.count, 1))))


@once_per_batch
def _inverse_divisors(batch: Batch) -> Floats:
    graphs = batch.settings.graphs or (None,)
    each = [inverse_divisors(graph, batch.agents, batch.settings.normalise) for graph in graphs]
    return np.array(each)[graph_index(batch)] if len(each) > 1 else np.array(each)


@once_per_batch
def inertia(batch: Batch) -> Floats:
    """d_k/K_k, scaled so that their sizes add up to 1. It is 0 for an agent with no neighbour."""
    inverse = _inverse_divisors(batch)
    divisors = np.divide(1, inverse, out=np.zeros(inverse.shape), where=inverse != 0)
    return _shares_of_inertia(batch.gain, divisors)


@fused
def _shares_of_inertia(gain: Floats, divisors: Floats) -> Floats:
    weights = divisors / gain
    total = np.abs(weights).sum(axis=1, keepdims=True)
    return weights / np.where(total == 0, 1, total)


@once_per_batch
def strongest_steering(batch: Batch) -> Floats:
    """A bound on the law's sum, and on how fast that changes with a heading."""
    weights = np.abs(batch.settings.weights(batch.agents))
    harmonics = np.arange(1, len(weights) + 1)
    return np.asarray(strongest_pull(batch.columns, batch.settings) * (weights @ harmonics))


def turn_rates(batch: Batch, heading: Floats) -> Floats:
    """θ̇_k − ω at these headings, without a limit or noise."""
    pull = np.zeros(heading.shape)
    which = graph_index(batch)
    for harmonic, weight in enumerate(batch.settings.weights(batch.agents), 1):
        sent = speeds(batch) * np.exp(1j * harmonic * heading)
        heard = np.broadcast_to(sent.sum(axis=1, keepdims=True), sent.shape).copy()
        for number in np.unique(which) if batch.settings.graphs else ():
            heard[which == number] = sent[which == number] @ batch.settings.graphs[number].matrix()
        pull += weight * (heard * sent.conj()).imag
    return np.asarray(detuning(batch) - batch.gain * _inverse_divisors(batch) * pull)
