"""Reads GraphML and GEXF from their XML.

networkx would drop nested and further graphs, some defaults, and edges that share an id, all
without a word. It also refuses mixed directions, and a namespace that it does not know.
"""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph
from phasebalance.study.edges import Reading
from phasebalance.study.graph_records import Edge, graph_of_records
from phasebalance.text import some_of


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
    """Those that a file declares for its nodes, or for its edges."""

    def __init__(self, declarations: Iterable[Element], naming: str) -> None:
        self.names: dict[str | None, str] = {}
        self.defaults: dict[str, str] = {}
        for declared in declarations:
            name = self.names[declared.get("id")] = declared.get(naming) or declared.get("id", "")
            if default := declared.findtext("default", "").strip():
                self.defaults[name] = default

    def of(self, values: Iterable[tuple[str | None, str | None]]) -> dict[str, str]:
        """From an element's values, each with the id of its attribute."""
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
