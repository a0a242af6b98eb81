"""A graph from a format that lists nodes and edges with attributes, such as GraphML or GML."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph, Origin
from phasebalance.study.cells import Row, places_of
from phasebalance.study.edges import (
    Column,
    Listing,
    Reading,
    listed_graph,
    warn_of_unused,
    weights_in,
)
from phasebalance.text import some_of

_WEIGHTS = ("weight", "value")


class Edge(NamedTuple):
    source: Any
    target: Any
    one_way: bool
    attributes: Mapping[str, str]


def graph_of_records(
    reading: Reading,
    form: str,
    nodes: Mapping[Any, str],
    edges: Sequence[Edge],
    *,
    sort_by_name: bool = True,
    has_parallel_edges: bool = True,
) -> Graph:
    """`nodes` has each node's name by its id, or "". Names serve if each node has its own."""
    nodes = nodes or {end: "" for edge in edges for end in (edge.source, edge.target)}
    _require_declared_ends(nodes, edges)
    if reading.keys.columns.source is not None:
        reading.warn(f"source and target in columns were ignored, as {form} names an edge's ends")
    names = _names(reading, nodes)
    node_of = names if names and sort_by_name else {node: node for node in nodes}
    weight = _weight_column(reading, edges)

    def where(place: int) -> str:
        source, target, *_ = edges[place]
        return (
            f"the edge from {names.get(source, source)!s:.40} to {names.get(target, target)!s:.40}"
        )

    listing = Listing(
        Origin(form, f"the attribute {weight.as_typed}" if weight else ""),
        list(node_of.values()),
        [node_of[edge.source] for edge in edges],
        [node_of[edge.target] for edge in edges],
        weights_in(reading, weight, len(edges), where),
        [edge.one_way for edge in edges],
        has_parallel_edges,
        {} if sort_by_name else names,
    )
    return listed_graph(reading, listing)


def _require_declared_ends(nodes: Mapping[Any, str], edges: Sequence[Edge]) -> None:
    for edge in edges:
        for end in (edge.source, edge.target):
            if end is None or end not in nodes:
                raise InputError(
                    f"an edge ends at {end!r:.40}, which is none of its nodes; "
                    "declare that node, or correct the edge"
                )


def _names(reading: Reading, nodes: Mapping[Any, str]) -> Mapping[Any, str]:
    names = set(nodes.values()) - {""}
    if 0 < len(names) < len(nodes):
        reading.warn("not every node has a name of its own, so all go by their ids")
    return nodes if len(names) == len(nodes) else {}


def _weight_column(reading: Reading, edges: Sequence[Edge]) -> Column | None:
    names = list(dict.fromkeys(name for edge in edges for name in edge.attributes))
    wanted = reading.keys.columns.weight
    if wanted is False:
        return None

    def column(name: str) -> Column:
        return Column(name, [edge.attributes.get(name, "") for edge in edges])

    titles = _WEIGHTS if wanted is None else [str(wanted)]
    found = [names[place] for title in titles for place in places_of(title, Row(0, names))]
    if wanted is not None and not found:
        remedy = f"name one of {some_of(names, 20)}" if names else "remove weight from columns"
        raise InputError(f"its edges have no attribute {wanted!r:.60}; {remedy}")
    warn_of_unused(reading, (column(name) for name in names if name not in found[:1]), "attribute")
    return column(found[0]) if found else None
