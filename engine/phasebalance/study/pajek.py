"""Reads a Pajek network.

networkx takes all that follows the first list of edges as more of it, and merges nodes of one name.
"""

import re
from collections.abc import Iterator

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph
from phasebalance.model.limits import require_feasible_graph
from phasebalance.study.cells import Row, is_number, number
from phasebalance.study.edges import Reading
from phasebalance.study.graph_records import Edge, graph_of_records

PAJEK = re.compile(r"^[ \t]*\*vertices\b", re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_OF_NODES_ONLY = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def graph_in_pajek(reading: Reading, text: str) -> Graph:
    nodes: dict[int, str] = {}
    edges: list[Edge] = []
    relations = set()
    last = ""
    for head, rows in _sections(text):
        kind = head.cells[0].lower()
        if kind == "*vertices" and last not in _OF_NODES_ONLY:
            if nodes:
                raise InputError("it holds several networks; save the one that you mean alone")
            nodes = _vertices(head, rows)
        elif kind not in ("*network", "*vertices", *_OF_NODES_ONLY):
            edges += _edges(head, rows, len(nodes))
            relations.add(head.cell(1))
        last = kind
    if len(relations - {""}) > 1:
        reading.warn("its several relations were read as one graph")
    return graph_of_records(reading, "Pajek", nodes, edges)


def _sections(text: str) -> list[tuple[Row, list[Row]]]:
    sections: list[tuple[Row, list[Row]]] = []
    for line_number, line in enumerate(text.split("\n"), 1):
        row = Row(line_number, [quoted or bare for quoted, bare in _WORD.findall(line)])
        if row.cell(0).startswith("*"):
            sections.append((row, []))
        elif sections and row.cells and not row.cells[0].startswith(("%", "#")):
            sections[-1][1].append(row)
    return sections


def _whole(row: Row, place: int) -> int:
    word = row.cell(place)
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise InputError(f"line {row.number}: {word!r:.40} is no number of a vertex; correct it")
    return int(word)


def _vertices(head: Row, rows: list[Row]) -> dict[int, str]:
    count = _whole(head, 1)
    require_feasible_graph(count, 0)
    named = {_whole(row, 0): row.cell(1) for row in rows}
    if len(named) == count:  # some programs count from 0
        return named
    if len(named) < len(rows) or not all(1 <= node <= count for node in named):
        raise InputError(f"it should list {count:,} vertices, each once; correct *Vertices")
    return {node: named.get(node, "") for node in range(1, count + 1)}


def _edges(head: Row, rows: list[Row], nodes: int) -> Iterator[Edge]:
    kind = head.cells[0].lower()
    one_way = not kind.startswith("*edges")
    if kind in ("*arcs", "*edges"):
        for row in rows:
            # What follows the ends is a weight, or else says how to draw the edge.
            has_weight = is_number(row.cell(2)) or not row.cell(2)[:1].isalpha()
            weight = {"weight": row.cells[2]} if row.cell(2) and has_weight else {}
            yield Edge(_whole(row, 0), _whole(row, 1), one_way, weight)
    elif kind in ("*arcslist", "*edgeslist"):
        for row in rows:
            for place in range(1, len(row.cells)):
                yield Edge(_whole(row, 0), _whole(row, place), one_way, {})
    elif kind == "*matrix":
        cells = [(cell, row.number) for row in rows for cell in row.cells]
        if len(cells) != nodes**2:
            raise InputError(f"line {head.number}: give the matrix {nodes:,} by {nodes:,} numbers")
        for place, (cell, line) in enumerate(cells):
            if number(cell, f"line {line}"):
                yield Edge(place // nodes + 1, place % nodes + 1, one_way, {"weight": cell})
    else:
        raise InputError(f"line {head.number}: {kind!r:.40} is no known part of Pajek; remove it")
