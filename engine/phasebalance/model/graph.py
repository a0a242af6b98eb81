"""Who hears whom: a weighted, directed graph, from any of the forms that it takes in memory.

It is stored with a result as text, and described to its user, with what deserves a look.
"""

import hashlib
import json
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model import labelled
from phasebalance.model.columns import Floats, Integers
from phasebalance.model.inputs import numbers, require_feasible_graph
from phasebalance.model.labelled import in_order
from phasebalance.text import counted, some_of


class Origin(NamedTuple):
    """How a graph was read, to tell its user."""

    form: str = ""  # of its file, such as "a matrix with labels"
    weights: str = ""  # where they came from, such as "the column X"
    is_drawn: bool = False  # from a random family
    order_may_surprise: bool = False  # nobody chose it, and it has uav10 before uav2


@dataclass(frozen=True, eq=False)
class Graph:
    """One entry an edge, sorted by listener and then by sender, with no repeat and no self-loop.

    Two graphs are equal if their edges and weights are, whatever their nodes are called.
    """

    nodes: int
    listeners: Integers
    senders: Integers
    weights: Floats
    labels: tuple[str, ...] = ()  # one for each node, or none
    origin: Origin = Origin()  # noqa: RUF009  (a tuple)

    @cached_property
    def degrees(self) -> Floats:
        """Σ_j A_jk for each k: the weight of all that an agent hears."""
        return np.bincount(self.listeners, self.weights, self.nodes).astype(np.float64)

    @cached_property
    def is_symmetric(self) -> bool:
        reverse = np.lexsort((self.listeners, self.senders))
        return (
            np.array_equal(self.senders[reverse], self.listeners)
            and np.array_equal(self.listeners[reverse], self.senders)
            and np.array_equal(self.weights[reverse], self.weights)
        )

    @cached_property
    def components(self) -> int:
        """The number of its connected components, whichever way its edges point."""
        from scipy.sparse.csgraph import connected_components

        return int(connected_components(self.matrix(), directed=False, return_labels=False))

    @property
    def is_connected(self) -> bool:
        return self.components == 1

    @cached_property
    def is_complete(self) -> bool:
        """Whether every agent hears every other with weight 1, as without a graph."""
        return len(self.weights) == self.nodes * (self.nodes - 1) and bool(all(self.weights == 1))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(str(self.nodes).encode())
        digest.update(self.listeners.astype("<i8").tobytes())
        digest.update(self.senders.astype("<i8").tobytes())
        digest.update(self.weights.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def matrix(self) -> Any:
        """A sparse array, with [j, k] for the edge from j to k."""
        from scipy.sparse import csr_array

        places = (self.senders, self.listeners)
        return csr_array((self.weights, places), shape=(self.nodes, self.nodes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Graph({self.nodes} nodes, {len(self.weights)} directed edges, {self.digest})"


def from_edges(
    nodes: int,
    senders: ArrayLike,
    listeners: ArrayLike,
    weights: ArrayLike = 1.0,
    labels: Iterable[Hashable] = (),
) -> Graph:
    """Repeated edges add up. Self-loops are dropped, as nobody steers by their own heading."""
    sender, listener = np.asarray(senders, np.int64), np.asarray(listeners, np.int64)
    require_feasible_graph(nodes, len(sender))
    weight = np.broadcast_to(numbers("the graph's weights", weights), sender.shape)
    proper = sender != listener
    places, edge = np.unique(listener[proper] * nodes + sender[proper], return_inverse=True)
    total = np.bincount(edge, weight[proper], len(places)).astype(np.float64)
    listener, sender = np.divmod(places[total != 0], nodes)
    return Graph(int(nodes), listener, sender, total[total != 0], tuple(map(str, labels)))


def both_ways(
    nodes: int,
    ends: ArrayLike,
    other_ends: ArrayLike,
    weights: ArrayLike = 1.0,
    labels: Iterable[Hashable] = (),
) -> Graph:
    """An undirected graph."""
    first, second = np.asarray(ends, np.int64), np.asarray(other_ends, np.int64)
    # Repeats are added up before they are mirrored, so that both ways round alike.
    half = from_edges(nodes, np.minimum(first, second), np.maximum(first, second), weights)
    senders = np.concatenate([half.senders, half.listeners])
    listeners = np.concatenate([half.listeners, half.senders])
    return from_edges(nodes, senders, listeners, np.tile(half.weights, 2), labels)


def reordered(graph: Graph, order: str | None) -> Graph:
    """The graph with its nodes in the order that is named, or else in their own."""
    labels = in_order(graph.labels, order or "file")
    if tuple(labels) == graph.labels:
        return graph
    number_of = {label: number for number, label in enumerate(labels)}
    if len(number_of) < len(labels):
        raise InputError("two nodes have the same label, so they cannot be sorted; remove order")
    numbers = np.array([number_of[label] for label in graph.labels])
    ends = numbers[graph.senders], numbers[graph.listeners]
    return replace(from_edges(graph.nodes, *ends, graph.weights, labels), origin=graph.origin)


def as_graph(given: Any, order: str | None = None) -> Graph:
    """A graph from networkx, or from a matrix with [j, k] for the edge from j to k."""
    if hasattr(given, "is_directed") and hasattr(given, "adj"):
        return _from_networkx(given, order)
    return reordered(given if isinstance(given, Graph) else _from_matrix(given), order)


def _from_matrix(given: Any) -> Graph:
    if hasattr(given, "tocoo"):
        _require_square(given.shape)
        entries = given.tocoo()
        return from_edges(given.shape[0], entries.row, entries.col, entries.data)
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise InputError(
            f"graph must be a networkx graph or a matrix; got {given!r:.60}. "
            "Files and names such as ring go in a study's [network] section"
        )
    return _from_dense(given)


def _from_networkx(network: Any, order: str | None) -> Graph:
    nodes = in_order(network.nodes, order)
    number_of = {node: number for number, node in enumerate(nodes)}
    edges = list(network.edges(data="weight", default=1.0))
    senders = [number_of[sender] for sender, _, _ in edges]
    listeners = [number_of[listener] for _, listener, _ in edges]
    weights = [weight for _, _, weight in edges]
    build = from_edges if network.is_directed() else both_ways
    origin = Origin(order_may_surprise=order is None and nodes != in_order(nodes, "natural"))
    return replace(build(len(nodes), senders, listeners, weights, nodes), origin=origin)


def _from_dense(given: Any) -> Graph:
    names = labelled.index_along(given, 0)
    matrix = numbers("graph", labelled.in_order_of(names, given, 1))
    _require_square(matrix.shape)
    senders, listeners = np.nonzero(matrix)
    labels = () if names is None else names
    return from_edges(len(matrix), senders, listeners, matrix[senders, listeners], labels)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"graph has shape {shape}; give a square matrix with a row and a column for each "
            "agent, or for a list of edges, networkx.Graph(edges)"
        )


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


def descriptions(graphs: Mapping[str, Graph]) -> list[str]:
    """A line for each graph, by name. The copies of a random family share one."""
    return [f"{name}: {_description(copies)}" for name, copies in _families(graphs).items()]


def doubts(graphs: Mapping[str, Graph], normalise: str) -> list[str]:
    found = []
    for name, copies in _families(graphs).items():
        found.append(_doubt_of_components(name, copies))
        if normalise == "degree":
            found.append(_doubt_of_degrees(name, copies))
    return [doubt for doubt in found if doubt]


def in_agent_order(graph: Graph | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Each of the agents' values, by name, in the order of the graph's nodes."""
    matched, by_place = labelled.match_to_nodes(given, graph.labels if graph else None)
    if graph and (doubt := doubt_of_order(graph, by_place)):
        warnings.warn(doubt, StudyWarning, stacklevel=3)
    return matched


def doubt_of_order(graph: Graph, by_place: Sequence[str]) -> str | None:
    """A warning, if the values named in `by_place` may go to other agents than were meant."""
    if not (by_place and graph.origin.order_may_surprise):
        return None
    return (
        f"the agents are in the order {some_of(graph.labels)}, which is not the natural one, and "
        f"get their {some_of(by_place)} by place; give those by label, or choose with "
        'order = "natural", "file" or "sorted"'
    )


def _families(graphs: Mapping[str, Graph]) -> dict[str, list[Graph]]:
    families: dict[str, list[Graph]] = {}
    for name, graph in graphs.items():
        family = name if graph.origin.form else re.sub(r" #\d+$", "", name)
        families.setdefault(family, []).append(graph)
    return families


def _span(counts: Iterable[int], noun: str) -> str:
    least, *_, most = sorted(list(counts) * 2)
    return counted(most, noun) if least == most else f"{least:,} to {counted(most, noun)}"


def _description(copies: list[Graph]) -> str:
    first = copies[0]
    ways, direction = (2, "undirected") if first.is_symmetric else (1, "directed")
    facts = [
        counted(first.nodes, "node"),
        _span((len(graph.weights) // ways for graph in copies), "edge"),
        direction,
        _weights(first),
        _span((graph.components for graph in copies), "component"),
    ]
    line = ", ".join(facts)
    if len(copies) > 1:
        line = f"{len(copies):,} copies with {line}"
    return f"{line}; read as {first.origin.form}" if first.origin.form else line


def _weights(graph: Graph) -> str:
    source = graph.origin.weights
    if not len(graph.weights) or (not source and (graph.weights == 1).all()):
        return "unweighted"
    least, most = graph.weights.min(), graph.weights.max()
    span = f"all {most:g}" if least == most else f"{least:g} to {most:g}"
    return f"weights {span} from {source}" if source else f"weights {span}"


def _doubt_of_components(name: str, copies: list[Graph]) -> str | None:
    apart = [graph.components for graph in copies if not graph.is_connected]
    if not apart:
        return None
    which = f" in {len(apart):,} of its {len(copies):,} copies" if len(copies) > 1 else ""
    remedy = "check its edges"
    if copies[0].origin.is_drawn:
        remedy = "add connected = true to the family"
    return (
        f"{name} is disconnected{which}: it has {_span(apart, 'component')}, which never hear "
        f"each other; if that is not meant, {remedy}"
    )


def _doubt_of_degrees(name: str, copies: list[Graph]) -> str | None:
    for graph in copies:
        if len(places := np.flatnonzero(graph.degrees <= 0)):
            agents = [graph.labels[place] if graph.labels else place + 1 for place in places]
            return (
                f"{name} has a degree at or below zero at {counted(len(agents), 'agent')} "
                f'({some_of(agents)}). Under normalise = "degree" an agent of degree zero does not '
                'steer, and one below zero steers the other way; check the weights, or use "agents"'
            )
    return None
