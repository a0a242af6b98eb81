"""Reads the formats that list nodes and edges with attributes: GML, GraphML, GEXF and Pajek.

networkx parses GML. Of GraphML and GEXF it would silently drop nested and further graphs, some
defaults, and edges that share an id, so their XML is walked here. In Pajek it would take all that
follows the first list of edges as more of it, and merge nodes of one name.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph, Origin
from phasebalance.model.inputs import require_feasible_graph
from phasebalance.readers.cells import Row, is_number, number, places_of
from phasebalance.readers.edges import (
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
    """A graph from edges and each node's name by its id, or "". Names serve if all differ."""
    nodes = nodes or {end: "" for edge in edges for end in (edge.source, edge.target)}
    _require_declared_ends(nodes, edges)
    if reading.options.source is not None:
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
    wanted = reading.options.weight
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


GML = re.compile(r'^[ \t]*(?:Creator "[^"\n]*" +)?graph\s*\[', re.MULTILINE)
_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[^\s\[\]"]+')
_WITH_EXPONENT = re.compile(r"([+-]?(?=\.?\d)\d*)\.?(\d*)[eEdD]([+-]?\d+)")
_GML_FLAGS = ("directed", "multigraph")  # the file's own get the prefix said_


def _respell(token: re.Match[str]) -> str:
    word = token[0]
    if number := _WITH_EXPONENT.fullmatch(word):  # networkx would read 5e-05 as 5
        return f"{number[1]}.{number[2]}0e{number[3]}"
    if word in ("NaN", "Inf", "-Inf"):  # as igraph writes them
        return word.upper()
    if word.startswith("#"):
        return ""
    return f"said_{word}" if word in (*_GML_FLAGS, "key") else word.replace("\n", " ")


def parse_gml(text: str) -> Any:
    """Parse GML as a directed multigraph, which keeps every edge, and which end came first."""
    import networkx as nx

    text = _GML_TOKEN.sub(_respell, text.encode("ascii", "xmlcharrefreplace").decode())
    return nx.parse_gml(GML.sub(r"\g<0> directed 1 multigraph 1 ", text, count=1), label=None)


def graph_in_gml(reading: Reading, network: Any) -> Graph:
    directed, multigraph = (network.graph.get(f"said_{key}") in (1, "1") for key in _GML_FLAGS)
    edges = [
        Edge(source, target, directed, _as_text(data))
        for source, target, data in network.edges(data=True)
    ]
    has_labels = any("label" in data for _, data in network.nodes(data=True))
    names = network.nodes(data="label" if has_labels else "name", default="")
    return graph_of_records(
        reading,
        "GML",
        {node: str(name) for node, name in names},
        edges,
        sort_by_name=has_labels,
        has_parallel_edges=multigraph,
    )


def _as_text(data: dict[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in data.items() if not name.startswith("said_")}


def graph_in_xml(reading: Reading, root: Element) -> Graph:
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without its namespace
    if root.tag not in ("graphml", "gexf"):
        raise InputError(f"it is XML of the kind {root.tag!r:.40}; save it as GraphML or GEXF")
    graphs = root.findall("graph")
    ids = [graph.get("id", "") for graph in graphs]
    if not all(ids) or len(set(ids)) < len(ids):
        ids = [str(number) for number in range(1, len(graphs) + 1)]
    graph = graphs[0 if len(graphs) == 1 else ids.index(reading.chosen_part(ids, "graph"))]
    return _graphml(reading, root, graph) if root.tag == "graphml" else _gexf(reading, graph)


class _Attributes:
    """The attributes that a file declares for its nodes, or for its edges."""

    def __init__(self, declarations: Iterable[Element], naming: str) -> None:
        self.names: dict[str | None, str] = {}
        self.defaults: dict[str, str] = {}
        for declared in declarations:
            name = self.names[declared.get("id")] = declared.get(naming) or declared.get("id", "")
            if default := declared.findtext("default", "").strip():
                self.defaults[name] = default

    def of(self, values: Iterable[tuple[str | None, str | None]]) -> dict[str, str]:
        """An element's attributes, from its values, each with the id of its attribute."""
        texts = ((key, (text or "").strip()) for key, text in values)
        return self.defaults | {self.names.get(key, str(key)): text for key, text in texts if text}


def _graphml(reading: Reading, root: Element, graph: Element) -> Graph:
    if graph.find(".//hyperedge") is not None:
        raise InputError("it has hyperedges; replace each by edges between two nodes")

    def attributes(kind: str) -> _Attributes:
        keys = (key for key in root.findall("key") if key.get("for", "all") in (kind, "all"))
        return _Attributes(keys, "attr.name")

    def data(element: Element) -> list[tuple[str | None, str | None]]:
        return [(each.get("key"), each.text) for each in element.findall("data")]

    of_nodes, of_edges = attributes("node"), attributes("edge")
    edges = []
    for inner in graph.iter("graph"):
        is_directed = inner.get("edgedefault", graph.get("edgedefault")) == "directed"
        for edge in inner.findall("edge"):
            one_way = edge.get("directed", str(is_directed)).lower() in ("true", "1")
            edges.append(Edge(*_ends(edge), one_way, of_edges.of(data(edge))))
    nodes = {
        node.get("id"): of_nodes.of(data(node)).get("name", "")
        for node in _agents(reading, graph, edges)
    }
    return graph_of_records(reading, "GraphML", nodes, edges, sort_by_name=False)


def _gexf(reading: Reading, graph: Element) -> Graph:
    if graph.get("mode") == "dynamic":
        reading.warn("it changes over time, and was read with every edge that it ever has")
    of_edges = _Attributes(graph.iterfind("attributes[@class='edge']/attribute"), "title")
    edges = []
    for edge in graph.iter("edge"):
        values = [(each.get("for"), each.get("value")) for each in edge.iter("attvalue")]
        own = {"weight": edge.attrib["weight"]} if "weight" in edge.attrib else {}
        one_way = edge.get("type", graph.get("defaultedgetype")) == "directed"
        edges.append(Edge(*_ends(edge), one_way, of_edges.of(values) | own))
    if any("weight" in edge.attributes for edge in edges):  # Gephi leaves out the default of 1
        edges = [edge._replace(attributes={"weight": "1", **edge.attributes}) for edge in edges]
    nodes = {node.get("id"): node.get("label", "") for node in _agents(reading, graph, edges)}
    return graph_of_records(reading, "GEXF", nodes, edges)


def _ends(edge: Element) -> tuple[str | None, str | None]:
    return edge.get("source"), edge.get("target")


def _agents(reading: Reading, graph: Element, edges: list[Edge]) -> list[Element]:
    """The nodes at every depth, but for those that only hold others."""
    nodes = list(graph.iter("node"))
    ids = {node.get("id") for node in nodes} - {None}
    if len(ids) < len(nodes):
        raise InputError("two of its nodes have the same id, or one has none; give each its own")
    groups = {node.attrib["id"] for node in nodes if node.find(".//node") is not None}
    frames = groups - {end for edge in edges for end in (edge.source, edge.target)}
    if groups:
        left_out = f", without the nodes that only hold them ({some_of(sorted(frames))})"
        reading.warn(f"its nested graphs were read as one{left_out if frames else ''}")
    return [node for node in nodes if node.get("id") not in frames]


PAJEK = re.compile(r"^[ \t]*\*vertices\b", re.IGNORECASE | re.MULTILINE)
_PAJEK_WORD = re.compile(r'"([^"]*)"|(\S+)')
_OF_NODES_ONLY = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def graph_in_pajek(reading: Reading, text: str) -> Graph:
    nodes: dict[int, str] = {}
    edges: list[Edge] = []
    relations = set()
    last = ""
    for head, rows in _pajek_sections(text):
        kind = head.cells[0].lower()
        if kind == "*vertices" and last not in _OF_NODES_ONLY:
            if nodes:
                raise InputError("it holds several networks; save the one that you mean alone")
            nodes = _vertices(head, rows)
        elif kind not in ("*network", "*vertices", *_OF_NODES_ONLY):
            edges += _pajek_edges(head, rows, len(nodes))
            relations.add(head.cell(1))
        last = kind
    if len(relations - {""}) > 1:
        reading.warn("its several relations were read as one graph")
    return graph_of_records(reading, "Pajek", nodes, edges)


def _pajek_sections(text: str) -> list[tuple[Row, list[Row]]]:
    sections: list[tuple[Row, list[Row]]] = []
    for line_number, line in enumerate(text.split("\n"), 1):
        row = Row(line_number, [quoted or bare for quoted, bare in _PAJEK_WORD.findall(line)])
        if row.cell(0).startswith("*"):
            sections.append((row, []))
        elif sections and row.cells and not row.cells[0].startswith(("%", "#")):
            sections[-1][1].append(row)
    return sections


def _vertex_number(row: Row, place: int) -> int:
    word = row.cell(place)
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise InputError(f"line {row.number}: {word!r:.40} is no number of a vertex; correct it")
    return int(word)


def _vertices(head: Row, rows: list[Row]) -> dict[int, str]:
    count = _vertex_number(head, 1)
    require_feasible_graph(count, 0)
    named = {_vertex_number(row, 0): row.cell(1) for row in rows}
    if len(named) == count:  # some programs count from 0
        return named
    if len(named) < len(rows) or not all(1 <= node <= count for node in named):
        raise InputError(f"it should list {count:,} vertices, each once; correct *Vertices")
    return {node: named.get(node, "") for node in range(1, count + 1)}


def _pajek_edges(head: Row, rows: list[Row], nodes: int) -> Iterator[Edge]:
    kind = head.cells[0].lower()
    one_way = not kind.startswith("*edges")
    if kind in ("*arcs", "*edges"):
        for row in rows:
            # What follows the ends is a weight, or else says how to draw the edge.
            has_weight = is_number(row.cell(2)) or not row.cell(2)[:1].isalpha()
            weight = {"weight": row.cells[2]} if row.cell(2) and has_weight else {}
            yield Edge(_vertex_number(row, 0), _vertex_number(row, 1), one_way, weight)
    elif kind in ("*arcslist", "*edgeslist"):
        for row in rows:
            for place in range(1, len(row.cells)):
                yield Edge(_vertex_number(row, 0), _vertex_number(row, place), one_way, {})
    elif kind == "*matrix":
        cells = [(cell, row.number) for row in rows for cell in row.cells]
        if len(cells) != nodes**2:
            raise InputError(f"line {head.number}: give the matrix {nodes:,} by {nodes:,} numbers")
        for place, (cell, line) in enumerate(cells):
            if number(cell, f"line {line}"):
                yield Edge(place // nodes + 1, place % nodes + 1, one_way, {"weight": cell})
    else:
        raise InputError(f"line {head.number}: {kind!r:.40} is no known part of Pajek; remove it")
