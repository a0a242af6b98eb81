"""Reads a graph from text or CSV: a list of edges, or a matrix."""

import csv
import re
import unicodedata
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.graph import Graph
from phasebalance.study.cells import Row
from phasebalance.study.edges import listed_graph, matrix_graph, warn
from phasebalance.study.schema import Network
from phasebalance.text import PLAIN_MINUS

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_COMMENT = re.compile(r"^\s*(#|%|//|\"?sep=).*|[ \t]#([ \t].*)?$")
_EDGE_DATA = re.compile(r"\{.*\}\s*$")  # as networkx writes it: {'weight': 4}
_WEIGHT_IN_DATA = re.compile(r"['\"]weight['\"]: (?:np\.\w+\()?([^,})]+)")
_SAYS_DIRECTED = re.compile(r"(?<![a-z])(directed|asym)\b", re.IGNORECASE)

_SENDER = re.compile(
    r"(source|src|from|sender|leader|tx|tail|start|origin)(node)?(id)?|u|i|(node|id|v)[1a]"
)
_LISTENER = re.compile(
    r"(target|dst|dest|destination|to|listener|receiver|follower|rx|head|end)(node)?(id)?"
    r"|v|j|(node|id|v)[2b]"
)
_WEIGHT = re.compile(r"(edge)?(weights?|value|strength)|w")
_NO_WEIGHT = re.compile(r".*(time|stamp|date|year|id|type|label)")
_SAMPLE = 200  # lines, from which the separator is told
_WIDEST_EDGE = 4  # cells without a header: two nodes, a weight and a time


def parse_graph(text: str, name: str, network: Network) -> Graph:
    rows = _rows(text)
    if not rows:
        raise InputError("it is empty; list an edge a line, such as 1 2")
    if network.format != "edges" and (found := _as_matrix(rows, network.format == "matrix")):
        body, labels = found
        return matrix_graph(name, _matrix(body), network.rows, labels)
    if network.directed is None and _SAYS_DIRECTED.search(text, 0, 2000):
        warn(
            name,
            "it calls itself directed, but was read as undirected; "
            "under [network], write directed = true or directed = false",
        )
    return _edge_list(rows, name, bool(network.directed))


def _rows(text: str) -> list[Row]:
    numbered = [
        (number, _EDGE_DATA.sub(_weight_in_data, line) if "{" in line else line)
        for number, whole in enumerate(text.split("\n"), 1)
        if (line := _COMMENT.sub("", whole)).strip(" \t,;")
    ]
    separator = _separator([line for _, line in numbered[:_SAMPLE]])
    return [Row(number, _cells(number, line, separator)) for number, line in numbered]


def _weight_in_data(data: re.Match[str]) -> str:
    weight = _WEIGHT_IN_DATA.search(data[0])
    return weight[1] if weight else "1"


def _separator(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    for separator in ";\t|":
        if all(separator in line.rstrip() for line in bare):
            return separator
    words = [line.split() for line in bare]
    has_decimal_commas = all(
        len(line) > 1 and all(_is_number(word) and word[-1] != "," for word in line if "," in word)
        for line in words
    )
    for separator in ";,":
        if any(separator in line for line in bare) and (separator == ";" or not has_decimal_commas):
            return separator
    return " "


def _cells(number: int, line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.replace("\t", " ").strip() if separator == " " else line
        try:
            (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"line {number}: {error}; check its quotes") from None
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(PLAIN_MINUS)))


def _number(cell: str, line: int) -> float:
    if not _is_number(cell):
        raise InputError(f"line {line}: {cell!r:.40} is not a number; write one such as 0.5")
    return float(cell.translate(PLAIN_MINUS).replace(",", "."))


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that a separator at the end of the line makes."""
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _as_matrix(rows: list[Row], insist: bool) -> tuple[list[Row], list[str]] | None:
    """The rows of numbers and the nodes' labels, if the cells form a matrix."""
    titles, *below = rows
    if _named_ends(titles) and not insist:
        return None
    width = max(len(_trimmed(row.cells)) for row in rows)
    names = _trimmed(titles.cells)[-len(below) :]
    row_names = [row.cells[0] for row in below]
    is_labelled = len(below) > 1 and len(set(names)) == len(below) and set(names) == set(row_names)
    corner = titles.cells[0] if len(_trimmed(titles.cells)) > len(below) else ""
    if is_labelled and width == len(below) + 1 and _are_labels(names, corner, below):
        by_name = {row.cells[0]: Row(row.number, row.cells[1:]) for row in below}
        return [by_name[name] for name in names], names
    if len(rows) == width and _is_square_matrix(rows, insist):
        return rows, []
    if len(below) == width == len(set(names)) and _is_square_matrix(below, insist, surely=True):
        return below, names
    if len(rows) == width - 1 > 2 and not any(_is_number(row.cells[0]) for row in rows):
        beside = [Row(row.number, row.cells[1:]) for row in rows]
        if _is_square_matrix(beside, insist, surely=True):
            return beside, [row.cells[0] for row in rows]
    if insist or _is_misshapen_matrix(rows, width):
        raise InputError(
            f"it has {len(rows):,} rows of up to {width:,} cells, and a matrix must be square; "
            'correct it or, for a list of edges, write format = "edges" under [network]'
        )
    return None


def _is_fraction(cell: str) -> bool:
    return _is_number(cell) and not _number(cell, 0).is_integer()


def _are_labels(names: list[str], corner: str, below: list[Row]) -> bool:
    """A symmetric matrix with a blank diagonal also has its first row as its first column."""
    if _is_number(corner):
        return False
    if not all(map(_is_number, names)):
        return True
    if any(map(_is_fraction, names)):
        return False
    is_count = names in ([str(start + place) for place in range(len(names))] for start in (0, 1))
    diagonal = {"".join(row.cells[place : place + 1]) for place, row in enumerate(below, 1)}
    if diagonal == {corner} and not is_count:
        raise InputError(
            "its first row could be weights or the nodes' labels; in its first cell, "
            "write 0 if they are weights, or a word such as node if they are labels"
        )
    return True


def _is_misshapen_matrix(rows: list[Row], width: int) -> bool:
    """Too wide for edges, or with fractions, or nothing but 0 and 1, where their nodes would be."""
    if not all(map(_is_number, _trimmed(rows[0].cells))):
        return False
    nodes = {cell for row in rows for cell in row.cells[:2]}
    are_no_nodes = nodes <= {"0", "1"} or any(map(_is_fraction, nodes))
    return width > _WIDEST_EDGE or (min(width, len(rows)) > 2 and are_no_nodes)


def _is_square_matrix(rows: list[Row], insist: bool, surely: bool = False) -> bool:
    """A few edges can fill a square too. Only a zero diagonal tells a small matrix `surely`."""
    if insist or len(rows) > _WIDEST_EDGE:
        return True
    cells = [cell for row in rows for cell in row.cells if cell]
    if not all(map(_is_number, cells)) or any(len(row.cells) < len(rows) for row in rows):
        return False
    matrix = _matrix(rows)
    if not matrix.diagonal().any():
        return True
    if surely:
        return False
    if (matrix[:, :2] % 1).any() or np.isin(matrix, (0, 1)).all():
        return True  # as no nodes are numbered so
    if len(rows) == _WIDEST_EDGE or (len(rows) == 3 and np.array_equal(matrix, matrix.T)):
        raise InputError(
            "it could be a matrix or a list of edges; "
            'under [network], write format = "matrix" or format = "edges"'
        )
    return False


def _matrix(rows: list[Row]) -> Floats:
    """An empty cell is no edge."""
    for row in rows:
        if len(row.cells) < len(rows) or any(row.cells[len(rows) :]):
            raise InputError(
                f"line {row.number} has {len(row.cells):,} cells, and the matrix has "
                f"{len(rows):,} rows; give each row a number for each agent"
            )
    return np.array(
        [[_number(cell or "0", row.number) for cell in row.cells[: len(rows)]] for row in rows]
    )


def _column(titles: Row, pattern: re.Pattern[str]) -> int | None:
    names = (re.sub(r"[\W_]", "", title).lower() for title in titles.cells)
    return next((place for place, name in enumerate(names) if pattern.fullmatch(name)), None)


def _named_ends(titles: Row) -> tuple[int, int] | None:
    sender, listener = _column(titles, _SENDER), _column(titles, _LISTENER)
    return None if sender is None or listener is None else (sender, listener)


def _is_header(first: Row, others: list[Row]) -> bool:
    """By its names, or by words above a column of numbers."""

    def heads_numbers(place: int) -> bool:
        title = "".join(first.cells[place : place + 1])
        column = [row.cells[place] for row in others if len(row.cells) > place]
        return bool(title and column and not _is_number(title) and all(map(_is_number, column)))

    return bool(_named_ends(first)) or (heads_numbers(0) and heads_numbers(1)) or heads_numbers(2)


def _stands_apart(first: Row, others: list[Row]) -> bool:
    """Whether the first line is two words that name no node of a graph that the others form."""
    words = [unicodedata.normalize("NFC", cell) for cell in _trimmed(first.cells)]
    nodes = [unicodedata.normalize("NFC", cell) for row in others for cell in row.cells[:2]]
    are_linked = len(set(nodes)) < len(nodes)
    are_words = len(set(words[:2])) == 2 and not any(map(_is_number, words))
    return are_linked and are_words and set(words[:2]).isdisjoint(nodes)


def _weight_column(titles: Row, body: list[Row], name: str) -> int | None:
    if (named := _column(titles, _WEIGHT)) is not None:
        return named
    if len(_trimmed(titles.cells)) != 3 or _named_ends(titles) not in (None, (0, 1), (1, 0)):
        return None
    _, _, title, *_ = titles.cells
    numeric = all(len(row.cells) > 2 and _is_number(row.cells[2]) for row in body)
    if not numeric or _NO_WEIGHT.fullmatch(title.lower()):
        return None
    warn(name, f"the column {title!r:.40} was read as the weights; to be sure, name it weight")
    return 2


def _edge_list(rows: list[Row], name: str, directed: bool) -> Graph:
    first, *others = rows
    ends = (0, 1)
    weight: int | None = 2
    has_header = _is_header(first, others)
    if not has_header and _stands_apart(first, others):
        has_header = True
        warn(
            name,
            f"line {first.number} was read as a header, as its names come nowhere else; "
            "to be sure, begin with the header source, target",
        )
    if has_header:
        rows, ends = others, _named_ends(first) or ends
        weight = _weight_column(first, others, name)
    for row in rows:
        if len(row.cells) <= max(ends) or not all(row.cells[end] for end in ends):
            raise InputError(
                f"line {row.number}: an edge needs two nodes; complete or remove the line. "
                "A node without edges is listed as an edge to itself"
            )
    senders, listeners = ([row.cells[end] for row in rows] for end in ends)
    node_of = _nodes({*senders, *listeners})
    nodes = [node_of[cell] for cell in senders], [node_of[cell] for cell in listeners]
    return listed_graph(name, nodes, _weights(rows, weight, name), directed)


def _weights(rows: list[Row], column: int | None, name: str) -> list[float]:
    if column is None:
        return [1.0] * len(rows)
    cells = {row.number: "".join(row.cells[column : column + 1]) for row in rows}
    blank = [line for line, cell in cells.items() if not cell]
    if 0 < len(blank) < len(rows):
        warn(
            name,
            f"{len(blank):,} edges have no weight, first on line {blank[0]}; they were given 1",
        )
    return [_number(cell or "1", line) for line, cell in cells.items()]


def _nodes(cells: set[str]) -> dict[str, Any]:
    """Where all are whole numbers, 7, 07 and 7.0 are one node. So are both codings of é."""
    if all(cell.isascii() and cell.isdigit() and len(cell) < 100 for cell in cells):
        return {cell: int(cell) for cell in cells}
    if all(map(_is_number, cells)):
        values = {cell: _number(cell, 0) for cell in cells}
        if all(value.is_integer() and abs(value) < 2**53 for value in values.values()):
            return {cell: int(value) for cell, value in values.items()}
    return {cell: unicodedata.normalize("NFC", cell) for cell in cells}
