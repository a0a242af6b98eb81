"""Graphs as JSON, the form in which a result holds them: its attribute `graphs`."""

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph, Origin, both_ways, from_edges


def graphs_as_text(graphs: Iterable[Graph]) -> str:
    return json.dumps([_plain(graph) for graph in graphs], separators=(",", ":"))


def _plain(graph: Graph) -> dict[str, Any]:
    """An undirected edge is listed once, and weights only if some are not 1."""
    directed = not graph.is_symmetric
    listed = directed | (graph.senders < graph.listeners)
    plain = {
        "nodes": graph.nodes,
        "directed": directed,
        "senders": graph.senders[listed].tolist(),
        "listeners": graph.listeners[listed].tolist(),
    }
    if (graph.weights != 1).any():
        plain["weights"] = graph.weights[listed].tolist()
    if graph.labels:
        plain["labels"] = graph.labels
    if graph.origin.form:
        plain["read_as"], plain["weights_from"] = graph.origin.form, graph.origin.weights
    return plain


@lru_cache(maxsize=2)  # every reader of a result asks for them
def graphs_from_text(text: str) -> tuple[Graph, ...]:
    try:
        return tuple(_graph(plain) for plain in json.loads(text))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            "the attribute graphs is damaged; use the result as it was written, or run it again"
        ) from None


def _graph(plain: dict[str, Any]) -> Graph:
    ends = np.array([plain["senders"], plain["listeners"]], np.int64)
    if ends.size and not 0 <= ends.min() <= ends.max() < plain["nodes"]:
        raise ValueError("an edge ends outside the graph")
    build = from_edges if plain["directed"] else both_ways
    senders, listeners = ends
    weights, labels = plain.get("weights", 1.0), plain.get("labels", ())
    origin = Origin(str(plain.get("read_as", "")), str(plain.get("weights_from", "")))
    return replace(build(plain["nodes"], senders, listeners, weights, labels), origin=origin)
