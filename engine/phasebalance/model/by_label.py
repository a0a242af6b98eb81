"""Gives each agent its own of the values in a dict, a Series, a DataFrame or a DataArray."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model import labelled
from phasebalance.model.graph import Graph
from phasebalance.model.graph_facts import doubt_of_order
from phasebalance.model.inputs import numbers
from phasebalance.model.labelled import counted_from, places_among
from phasebalance.model.variables import NODE_LABEL
from phasebalance.text import some_of


def in_agent_order(graph: Graph | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Each of the agents' values, by name, in the order of the graph's nodes.

    Without a graph, the labels of the first value say who is who.
    """
    arranged = {}
    like = None
    for name, values in given.items():
        values = _arranged(name, values, like)
        like = values if like is None else like
        arranged[name] = values
    nodes = graph.labels if graph else _own_order(*next(iter(arranged.items())))
    paired = {name: _paired(name, values, nodes, graph) for name, values in arranged.items()}
    by_place = [
        name for name, values in arranged.items() if paired[name] is values and _is_list(values)
    ]
    if graph and (doubt := doubt_of_order(graph, by_place)):
        warnings.warn(doubt, StudyWarning, stacklevel=3)
    return paired


def _agent_axis(name: str) -> int:
    return -2 if name == "positions" else -1


def _arranged(name: str, values: Any, like: Any) -> Any:
    if name == "positions":
        return labelled.points_last(values)
    return labelled.agents_last(name, values, like)


def _is_list(values: Any) -> bool:
    return isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0


def _labels(name: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping):
        return list(values)
    if NODE_LABEL in getattr(values, "coords", ()) and values[NODE_LABEL].ndim == 1:
        return list(values[NODE_LABEL].values)  # of a result, whose index only counts the agents
    index = labelled.labels(values, _agent_axis(name))
    return [] if index is None else list(index)


def _own_order(name: str, values: Any) -> Sequence[Any]:
    labels = _labels(name, values)
    return (counted_from(labels) or labels) if isinstance(values, Mapping) else labels


def _paired(name: str, values: Any, nodes: Sequence[Any], graph: Graph | None) -> Any:
    """The very same object, if it goes by place."""
    labels = _labels(name, values)
    if isinstance(values, Mapping):
        return _from_mapping(name, values, nodes or counted_from(labels) or ())
    if not (labels and nodes):
        return values
    places = places_among(labels, nodes)
    if None not in places and len(labels) == len(nodes):
        return labelled.taken(values, places, _agent_axis(name))
    # An index that only counts says nothing of who is who.
    if graph is None or counted_from(labels):
        return values
    if any(place is not None and isinstance(labels[place], str) for place in places):
        raise _mismatch(name, labels, nodes)
    warnings.warn(
        f"{name} goes to the agents by place, as its labels ({some_of(labels)}) are not the "
        f"graph's ({some_of(nodes)}); give it those, or give a plain array",
        StudyWarning,
        stacklevel=4,
    )
    return values


def _from_mapping(name: str, values: Mapping[Any, Any], nodes: Sequence[Any]) -> Any:
    labels = list(values)
    if not nodes:
        raise InputError(
            f"{name} is a dict, but the agents have no labels; give a graph that names its nodes, "
            "number the keys from 1, or give a list"
        )
    places = [place for place in places_among(labels, nodes) if place is not None]
    if not len(places) == len(labels) == len(nodes):
        raise _mismatch(name, labels, nodes)
    each = [numbers(name, values[labels[place]]) for place in places]
    try:
        return np.stack(np.broadcast_arrays(*each), _agent_axis(name))
    except ValueError:
        raise InputError(f"{name}: give every agent values of the same, fitting shape") from None


def _mismatch(name: str, labels: list[Any], nodes: Sequence[Any]) -> InputError:
    places = places_among(labels, nodes)
    missing = [node for node, place in zip(nodes, places, strict=True) if place is None]
    used = set(places)
    spare = [label for place, label in enumerate(labels) if place not in used]
    faults = [f"it lacks {some_of(missing)}"] if missing else []
    faults += [f"it has {some_of(spare)} too many"] if spare else []
    return InputError(
        f"the labels of {name} are not the agents': {', and '.join(faults)}; "
        "give one value for each"
    )
