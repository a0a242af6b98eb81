"""The parts of the general law, for a batch of members. Those not given are as for ideal ones."""

from collections.abc import Callable

import numpy as np

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.model.columns import Flags, Floats, Integers
from phasebalance.model.graph import Graph
from phasebalance.model.laws import inverse_divisors
from phasebalance.model.settings import strongest_pull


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
    weights = divisors / batch.gain
    total = np.abs(weights).sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where(total == 0, 1, total))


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
