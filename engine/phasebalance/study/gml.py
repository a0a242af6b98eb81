"""Reads GML through networkx, once it is spelled so that networkx loses nothing."""

import re
from typing import Any

from phasebalance.model.graph import Graph
from phasebalance.study.edges import Reading
from phasebalance.study.graph_records import Edge, graph_of_records

GML = re.compile(r'^[ \t]*(?:Creator "[^"\n]*" +)?graph\s*\[', re.MULTILINE)
_TOKEN = re.compile(r'"[^"]*"|#.*|[^\s\[\]"]+')
_WITH_EXPONENT = re.compile(r"([+-]?(?=\.?\d)\d*)\.?(\d*)[eEdD]([+-]?\d+)")
_OUR_KEYS = ("directed", "multigraph")  # the file's own get the prefix said_


def _respelled(token: re.Match[str]) -> str:
    word = token[0]
    if number := _WITH_EXPONENT.fullmatch(word):  # networkx would read 5e-05 as 5
        return f"{number[1]}.{number[2]}0e{number[3]}"
    if word in ("NaN", "Inf", "-Inf"):  # as igraph writes them
        return word.upper()
    if word.startswith("#"):
        return ""
    return f"said_{word}" if word in (*_OUR_KEYS, "key") else word.replace("\n", " ")


def parse_gml(text: str) -> Any:
    """As a directed multigraph, which keeps every edge, and which end of it came first."""
    import networkx as nx

    text = _TOKEN.sub(_respelled, text.encode("ascii", "xmlcharrefreplace").decode())
    return nx.parse_gml(GML.sub(r"\g<0> directed 1 multigraph 1 ", text, count=1), label=None)


def graph_in_gml(reading: Reading, network: Any) -> Graph:
    directed, multigraph = (network.graph.get(f"said_{key}") in (1, "1") for key in _OUR_KEYS)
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
