"""From the edges or the matrix in a file to a graph, with a warning for what had to be decided."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.graph import Graph, Origin, both_ways, from_edges, reordered
from phasebalance.model.inputs import numbers, require_feasible_graph
from phasebalance.model.labelled import in_order
from phasebalance.readers.cells import doubt_of_commas, is_number, number, plain_title
from phasebalance.readers.files import warn
from phasebalance.text import counted, some_of

_NAMES_AN_EDGE = ("id", "edgeid", "key", "index", "label")  # and so is no weight that went unused


class GraphOptions(NamedTuple):
    """What a study says about its graph files, under [network] and its `columns`."""

    directed: bool | None = None
    rows: str | None = None  # of a matrix: senders or listeners
    format: str | None = None  # edges or matrix
    source: str | int | None = None  # a column's title, or its place from 1
    target: str | int | None = None
    weight: str | int | bool | None = None  # False for none
    order: str | None = None
    parallel: str | None = None
    part: str | None = None

    @property
    def columns(self) -> list[str | int]:
        """The columns that are named."""
        return [key for key in (self.source, self.target, self.weight) if key is not None]


class Reading(NamedTuple):
    """A file that is being read, and what the study says of it."""

    name: str
    options: GraphOptions

    def warn(self, doubt: str | None) -> None:
        warn(self.name, doubt)

    def chosen_part(self, parts: Sequence[str], kind: str) -> str:
        """The one that the study names, of the several graphs that a file may hold."""
        wanted = self.options.part
        if wanted in parts or (wanted is None and len(parts) == 1):
            return wanted or parts[0]
        if not parts:
            raise InputError(f"it holds no {kind}; check that it is the right file")
        fault = f"no {kind} {wanted!r:.60}" if wanted else f"more than one {kind}"
        choices = " or ".join(f'"{part}"' for part in parts)
        raise InputError(f"it holds {fault}; under [network], write part = {choices:.400}")


class Column(NamedTuple):
    """A column of a table, or an attribute, with a text for each edge."""

    key: str | int  # by which `columns` names it
    cells: Sequence[str]

    @property
    def as_typed(self) -> str:
        return f'"{self.key:.60}"' if isinstance(self.key, str) else str(self.key)

    @property
    def holds_numbers(self) -> bool:
        return any(self.cells) and all(is_number(cell) for cell in self.cells if cell)


@dataclass(frozen=True)
class Listing:
    """A graph as a file lists it."""

    origin: Origin
    nodes: Sequence[Any]  # in the file's order
    senders: Sequence[Any]
    listeners: Sequence[Any]
    weights: Sequence[float]
    one_way: Sequence[bool] | None = None  # for each edge, if the file says so
    has_parallel_edges: bool = False  # or else an edge that is listed again is a copy
    names: Mapping[Any, str] = field(default_factory=dict)  # labels, for nodes that go by ids


def weights_in(
    reading: Reading, column: Column | None, count: int, where: Callable[[int], str]
) -> list[float]:
    """The edges' weights as numbers. `where` says where in the file an edge is."""
    if column is None:
        return [1.0] * count
    blank = [edge for edge, cell in enumerate(column.cells) if not cell]
    if blank:
        have = "1 edge has" if len(blank) == 1 else f"{len(blank):,} edges have"
        reading.warn(f"{have} no weight, first on {where(blank[0])}; such edges were given 1")
    values = {"": 1.0}
    for edge, cell in enumerate(column.cells):
        if cell not in values:
            values[cell] = number(cell, where(edge))
    reading.warn(doubt_of_commas(values))
    return [values[cell] for cell in column.cells]


def warn_of_unused(reading: Reading, others: Iterable[Column], kind: str) -> None:
    """Warn of `others`, which hold neither ends nor weights, unless the weights are named."""
    if reading.options.weight is not None:
        return
    unused = [
        column.as_typed
        for column in others
        if plain_title(str(column.key)) not in _NAMES_AN_EDGE and column.holds_numbers
    ]
    if unused:
        reading.warn(
            f"{counted(len(unused), kind)} of numbers went unused ({some_of(unused, 12)}); "
            f"under [network], name the weights, as in columns = {{ weight = {unused[0]} }}, "
            "or write weight = false there for none"
        )


def listed_graph(reading: Reading, listing: Listing) -> Graph:
    if reading.options.rows:
        reading.warn("rows is for a matrix, and was ignored; each edge points to its target")
    nodes, labels = _ordered(listing, reading.options.order)
    require_feasible_graph(len(nodes), 0)
    number_of = {node: number for number, node in enumerate(nodes)}
    senders = np.array([number_of[node] for node in listing.senders], np.int64)
    listeners = np.array([number_of[node] for node in listing.listeners], np.int64)
    edges = _frame(senders, listeners, listing.weights)
    one_way = _one_way(reading, listing)
    is_directed = bool(one_way.any())
    if is_directed:
        mutual = edges[~one_way]
        edges = pd.concat([edges, _frame(mutual.listener, mutual.sender, mutual.weight)])
    edges = _counted_edges(reading, edges, is_directed, listing)
    build = from_edges if is_directed else both_ways
    graph = build(len(nodes), edges.sender, edges.listener, edges.weight.to_numpy(), labels)
    _warn_of_like_labels(reading, graph.labels)
    surprises = reading.options.order is None and labels != in_order(labels, "natural")
    return replace(graph, origin=listing.origin._replace(order_may_surprise=surprises))


def _ordered(listing: Listing, order: str | None) -> tuple[list[Any], list[Any]]:
    """The nodes and their labels. By default they go by their ids, which studies rely on."""
    if order is None or not listing.names:
        nodes = in_order(listing.nodes, order)
        return nodes, [listing.names.get(node, node) for node in nodes]
    node_of = {listing.names[node]: node for node in listing.nodes}
    labels = in_order(node_of, order)
    return [node_of[label] for label in labels], labels


def _frame(senders: Any, listeners: Any, weights: Any) -> pd.DataFrame:
    weights = numbers("the weights", np.asarray(weights))
    return pd.DataFrame(
        {"sender": np.asarray(senders), "listener": np.asarray(listeners), "weight": weights}
    )


def _one_way(reading: Reading, listing: Listing) -> Any:
    """Whether each edge is directed. The study's word comes before the file's."""
    directed = reading.options.directed
    if listing.one_way is not None and directed is not False:
        if not directed or any(listing.one_way):
            return np.array(listing.one_way, bool)
        reading.warn(
            "its edges have no direction, but directed = true points each from its source to its "
            "target; if that is not meant, remove it"
        )
    return np.full(len(listing.senders), bool(directed))


def _counted_edges(
    reading: Reading, edges: pd.DataFrame, is_directed: bool, listing: Listing
) -> pd.DataFrame:
    """The edges without self-loops and copies. Those between the same nodes will add up."""
    edges = edges[edges.sender != edges.listener].sort_values("weight", kind="stable")
    parallel = reading.options.parallel
    adds = parallel == "add" if parallel else listing.has_parallel_edges
    # Equal edges that count must differ in something.
    edges = edges.assign(repeat=edges.groupby(list(edges)).cumcount().to_numpy() if adds else 0)
    copies = edges.duplicated()
    edges = edges[~copies]
    if not is_directed:
        ends = np.sort(edges[["sender", "listener"]].to_numpy())
        edges = edges.assign(sender=ends[:, 0], listener=ends[:, 1])
        says_undirected = listing.one_way is not None and not any(listing.one_way)
        if not (adds and (parallel or says_undirected)):
            edges = _without_ways_back(reading, edges)
    if not parallel:
        _warn_of_repeats(reading, copies.sum(), edges.duplicated(["sender", "listener"]).sum())
    return edges


def _without_ways_back(reading: Reading, edges: pd.DataFrame) -> pd.DataFrame:
    """An undirected edge may be listed from both its ends."""
    once = edges.drop_duplicates()
    twice = len(edges) - len(once)
    if 0 < twice < len(once) and reading.options.directed is None:
        reading.warn(
            f"it lists {twice:,} of its {len(once):,} edges both ways, as a directed graph would, "
            "but was read as undirected; under [network], write directed = true or directed = false"
        )
    return once


def _warn_of_repeats(reading: Reading, copies: int, added: int) -> None:
    if copies:
        reading.warn(
            f"{counted(copies, 'edge')} listed again with the same weight counted only once; under "
            '[network], write parallel = "add" to add such weights, or parallel = "once"'
        )
    if added:
        reading.warn(
            f"the weights of {counted(added, 'parallel edge')} were added to another's; under "
            '[network], write parallel = "add" if that is meant, or parallel = "once" to drop '
            "those of the same weight"
        )


def _warn_of_like_labels(reading: Reading, labels: Iterable[str]) -> None:
    first_of: dict[str, str] = {}
    for label in labels:
        first = first_of.setdefault("".join(label.split()).casefold(), label)
        if first != label:
            reading.warn(
                f"{first!r:.40} and {label!r:.40} are two agents; if they are one, spell them alike"
            )
            return


def matrix_graph(reading: Reading, form: str, matrix: Any, labels: Sequence[str] = ()) -> Graph:
    """The graph of a dense or a sparse matrix."""
    entries = _entries(matrix)
    is_own = entries.row == entries.col
    _warn_of_laplacian(reading, entries.data[is_own], entries.data[~is_own])
    if reading.options.columns:
        reading.warn("columns is for a list of edges, and was ignored for this matrix")
    senders, listeners = entries.coords[:: -1 if reading.options.rows == "listeners" else 1]
    edges = _frame(senders[~is_own], listeners[~is_own], entries.data[~is_own])
    origin = Origin(form, "its entries")
    edges = _counted_edges(reading, edges, True, Listing(origin, (), (), (), ()))
    graph = from_edges(matrix.shape[0], edges.sender, edges.listener, edges.weight.values, labels)
    _warn_of_like_labels(reading, graph.labels)
    return reordered(replace(_pointed(reading, graph), origin=origin), reading.options.order)


def _entries(matrix: Any) -> Any:
    """The diagonal is no edge, and so may hold NaN."""
    from scipy.sparse import coo_array

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"it holds a matrix of shape {matrix.shape}; give a square one, with a row and a "
            "column for each agent"
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"its matrix holds {matrix.dtype.name} values; give real numbers")
    is_dense = isinstance(matrix, np.ndarray)
    entries = int(np.count_nonzero(matrix)) if is_dense else matrix.nnz
    require_feasible_graph(matrix.shape[0], entries - matrix.shape[0])
    return coo_array(matrix.astype(np.float64) if is_dense else matrix)


def _warn_of_laplacian(reading: Reading, diagonal: Floats, others: Floats) -> None:
    if len(diagonal) and len(others) and (diagonal >= 0).all() and (others <= 0).all():
        reading.warn(
            "it looks like a Laplacian, whose entries became negative weights; if it is one, "
            "give the adjacency matrix, which is its negative off the diagonal"
        )


def _pointed(reading: Reading, graph: Graph) -> Graph:
    """A matrix that is not symmetric needs the study's word on what it means."""
    rows, directed = reading.options.rows, reading.options.directed
    if graph.is_symmetric:
        return graph
    if rows is not None:
        if directed is False:
            reading.warn("directed = false was ignored, as the matrix is not symmetric")
        return graph
    is_triangle = len(set(graph.senders < graph.listeners)) == 1
    if is_triangle and directed is False:
        return both_ways(graph.nodes, graph.senders, graph.listeners, graph.weights, graph.labels)
    raise InputError(
        "the matrix is not symmetric, so it matters which way it points; under [network], "
        'write rows = "senders" if row j, column k means that k hears j, '
        'or rows = "listeners" if it means that j hears k'
        + (", or directed = false if it is half of a symmetric one" if is_triangle else "")
    )
