"""From the edges or the matrix in a file to a graph, with a warning for what had to be decided."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.graph import Graph, both_ways, from_edges
from phasebalance.model.inputs import numbers
from phasebalance.model.node_order import in_order


def warn(name: str, message: str) -> None:
    warnings.warn(f"{name}: {message}", StudyWarning, stacklevel=2)


def listed_graph(
    name: str,
    ends: tuple[Sequence[Any], Sequence[Any]],
    weights: Any,
    directed: bool,
    nodes: Iterable[Any] = (),
) -> Graph:
    """From the labels of each edge's sender and listener. `nodes` may add some that have none."""
    first, second = ends
    labels = in_order({*nodes, *first, *second}, None)
    number_of = {label: number for number, label in enumerate(labels)}
    senders, listeners = (np.array([number_of[node] for node in end], np.int64) for end in ends)
    if not directed:
        senders, listeners = np.minimum(senders, listeners), np.maximum(senders, listeners)
    build = from_edges if directed else both_ways
    return build(len(labels), *_without_copies(name, senders, listeners, weights), labels)


def matrix_graph(name: str, matrix: Any, rows: str | None, labels: Iterable[Any] = ()) -> Graph:
    """From a dense or a sparse matrix. `rows` says who they stand for, if that matters."""
    from scipy.sparse import coo_array

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"it holds a matrix of shape {matrix.shape}; give a square one, with a row and a "
            "column for each agent"
        )
    entries = coo_array(numbers("the matrix", matrix) if isinstance(matrix, np.ndarray) else matrix)
    senders, listeners = entries.coords[::-1] if rows == "listeners" else entries.coords
    edges = _without_copies(name, senders, listeners, entries.data)
    graph = from_edges(matrix.shape[0], *edges, labels)
    if rows is None and not graph.is_symmetric:
        raise InputError(
            "the matrix is not symmetric, so it matters which way it points; under [network], "
            'write rows = "senders" if row j, column k means that k hears j, '
            'or rows = "listeners" if it means that j hears k'
        )
    return graph


def _without_copies(name: str, senders: Any, listeners: Any, weights: Any) -> tuple[Any, Any, Any]:
    """An edge that is listed again with the same weight counts once. Other weights add up."""
    weights = numbers("the weights", weights)
    order = np.lexsort((weights, listeners, senders))
    order = order[senders[order] != listeners[order]]
    senders, listeners, weights = senders[order], listeners[order], weights[order]
    same_edge = (np.diff(senders, prepend=-1) == 0) & (np.diff(listeners, prepend=-1) == 0)
    copy = same_edge & (np.diff(weights, prepend=np.nan) == 0)
    if added := np.count_nonzero(same_edge & ~copy):
        warn(name, f"{added:,} edges are listed again with another weight; the weights were added")
    return senders[~copy], listeners[~copy], weights[~copy]
