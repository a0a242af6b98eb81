"""Reads a graph from text, CSV or a sheet: finds where its table begins, and what kind it is.

A matrix is read here, with its labels. A list of edges goes on to `edge_table`.
"""

import re
from typing import NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import LARGEST_GRAPH_FILE, MOST_TABLE_CELLS
from phasebalance.model.labelled import counted_from
from phasebalance.readers.cells import (
    Row,
    SheetChoice,
    doubt_of_commas,
    has_title,
    is_fraction,
    is_number,
    number,
    plain_title,
    rows_from,
    rows_of,
    sheet_rows,
)
from phasebalance.readers.edge_table import clear_ends, graph_of_edges, hinted_ends, named_ends
from phasebalance.readers.edges import Reading, matrix_graph
from phasebalance.text import some_of

_EDGE_DATA = re.compile(r"\{[^{\n]*\}[ \t]*$", re.MULTILINE)  # as networkx writes: {'weight': 4}
_NUMBER_IN_DATA = re.compile(r"['\"]([^'\"]+)['\"]: (?:np\.\w+\()?([-+.\deE]+|nan|inf)[,})]")
_SAYS_DIRECTED = re.compile(r"(?<![a-z])(directed|asym)\b", re.IGNORECASE)
_MOST_TITLES = 20  # lines above the table
_ROWS_LOOKED_AT = 200  # rows, which show the table's shape

_WIDEST_EDGE = 4  # cells without a header: two nodes, a weight and a time
_MOST_LABELS = 4  # rows above the numbers, or columns beside them
_NO_VALUE = re.compile(r"n/?a|nan|null|none|[+-]?inf|[-–—x*.]|#[\w/]+[!?]?", re.IGNORECASE)


def graph_in_text(reading: Reading, text: str) -> Graph:
    graph = _graph(reading, "", rows_of(_with_plain_weights(reading, text)))
    is_read_undirected = graph.origin.form.startswith("a list") and reading.options.directed is None
    if is_read_undirected and _SAYS_DIRECTED.search(text, 0, 2000):
        reading.warn(
            "it calls itself directed, but was read as undirected; "
            "under [network], write directed = true or directed = false"
        )
    return graph


def graph_in_workbook(reading: Reading, data: bytes) -> Graph:
    title = _named_title(reading)

    def fits(rows: list[Row]) -> bool:
        return has_title(title, rows) if title else any(len(row.filled) > 1 for row in rows)

    choice = SheetChoice(reading.options.part, "under [network], write part", fits)
    rows = sheet_rows(data, "it", choice, LARGEST_GRAPH_FILE)
    return _graph(reading, " in a workbook", _of_one_width(rows))


def _of_one_width(rows: list[Row]) -> list[Row]:
    """A sheet leaves out the empty cells at the end of a row."""
    width = max((len(row.filled) for row in rows), default=0)
    if width * len(rows) > MOST_TABLE_CELLS:
        raise InputError(f"it has over {MOST_TABLE_CELLS:,} cells; save the graph alone, as CSV")
    return [Row(row.number, [row.cell(place) for place in range(width)]) for row in rows]


def _with_plain_weights(reading: Reading, text: str) -> str:
    """The text with a weight in place of the dict that networkx writes after each edge."""
    if not _EDGE_DATA.search(text):
        return text
    wanted = reading.options.weight
    unused = sorted({name for name, _ in _NUMBER_IN_DATA.findall(text)} - {"weight"})
    if unused and wanted is None:
        reading.warn(
            f"the edges' attribute {unused[0]!r:.40} went unused; to have it as the weights, save "
            "the graph as GraphML, and name it in columns"
        )
    return _EDGE_DATA.sub(
        lambda data: dict(_NUMBER_IN_DATA.findall(data[0])).get("weight", ""), text
    )


def _named_title(reading: Reading) -> str | None:
    return next((key for key in reading.options.columns if isinstance(key, str)), None)


def _graph(reading: Reading, form: str, rows: list[Row]) -> Graph:
    if not rows:
        raise InputError("it is empty; list an edge a line, such as 1 2")
    title = _named_title(reading)
    if title and reading.options.format != "matrix":
        return graph_of_edges(reading, form, rows_from(title, rows), has_header=True)
    rows = _without_margin(_without_titles(reading, rows))
    has_ends = reading.options.source is not None
    may_be_matrix = reading.options.format == "matrix" or not (reading.options.format or has_ends)
    if may_be_matrix and (graph := _graph_of_matrix(reading, form, rows)):
        return graph
    return graph_of_edges(reading, form, rows, has_header=False)


def _without_margin(rows: list[Row]) -> list[Row]:
    """Empty columns to the left of a table. In a square of numbers they are nodes."""
    margin = min(next(place for place, cell in enumerate(row.cells) if cell) for row in rows)
    are_numbers = all(is_number(cell) for cell in rows[0].cells if cell)
    if not margin or (are_numbers and len(rows) == len(rows[0].cells)):
        return rows
    return [Row(row.number, row.cells[margin:]) for row in rows]


def _without_titles(reading: Reading, rows: list[Row]) -> list[Row]:
    start = _place_of_header(rows[:_ROWS_LOOKED_AT])
    while start < min(_MOST_TITLES, len(rows) - 1):
        if not _is_title(rows[start], rows[start + 1 : _ROWS_LOOKED_AT]):
            break
        start += 1
    if start:
        reading.warn(
            f"what comes before line {rows[start].number} was left out as a title; "
            "to be sure, begin such lines with #"
        )
    return rows[start:]


def _place_of_header(rows: list[Row]) -> int:
    """The first row that clearly names the ends, unless those names are nodes; otherwise 0."""
    for place, row in enumerate(rows[:_MOST_TITLES]):
        if ends := clear_ends(row) or hinted_ends(row):
            others = {cell for other in rows if other.cells != row.cells for cell in other.cells}
            return place if others.isdisjoint(row.cells[end] for end in ends) else 0
    return 0


def _is_title(row: Row, below: list[Row]) -> bool:
    """One cell; or words that fit neither the table's shape nor its nodes."""
    words = [cell for cell in row.cells if cell]
    widths = {len(other.cells) for other in below[len(below) // 2 :]}
    if len(words) == 1 and is_number(words[0]):  # a count
        return len(row.cells) == 1 and len({len(other.cells) for other in below}) == 1
    if len(words) == 1:
        return True
    if len(row.cells) in widths or named_ends(row) or all(map(is_number, words[2:] or words)):
        return False
    firsts = [other.cells[0] for other in below]
    heads_row_names = len(row.cells) + 1 in widths and len(set(firsts)) == len(firsts)
    nodes = {cell for other in below for cell in other.cells[:2]}
    return not heads_row_names and nodes.isdisjoint(words[:2])


# Matrices


class _Matrix(NamedTuple):
    rows: list[Row]  # of its numbers
    labels: list[str]


def _graph_of_matrix(reading: Reading, form: str, rows: list[Row]) -> Graph | None:
    """The graph of rows that form a matrix; None if they do not, and so may be edges."""
    found = _find_matrix(reading, rows, insist=reading.options.format == "matrix")
    if found is None:
        return None
    values = _values(found.rows)
    reading.warn(doubt_of_commas({cell for row in found.rows for cell in row.cells}))
    kind = "a matrix with labels" if found.labels else "a matrix"
    return matrix_graph(reading, kind + form, values, found.labels)


def _find_matrix(reading: Reading, rows: list[Row], insist: bool) -> _Matrix | None:
    width = max(len(row.filled) for row in rows)
    if found := _labelled_both_ways(rows, width):
        return found
    if _heads_edges(rows[0]) and not insist:
        return None
    is_bare = len(rows) == width and not _is_header(rows[0])
    if is_bare and _is_matrix(rows, insist, is_labelled=False):
        return _Matrix(rows, [])
    found = (
        _labelled_above(rows, width, insist)
        or _labelled_beside(rows, width, insist)
        or _labelled_differently(reading, rows, width, insist)
    )
    if found is None and (insist or _is_misshapen(rows, width)):
        raise InputError(
            f"it has {len(rows):,} rows of up to {width:,} cells, and a matrix must be square; "
            'correct it or, for a list of edges, write format = "edges" under [network]'
        )
    return found


def _is_header(row: Row) -> bool:
    return any(not (is_number(cell) or _NO_VALUE.fullmatch(cell)) for cell in row.cells if cell)


def _heads_edges(titles: Row) -> bool:
    """V1 and V2, or I and J, may be two of a row of labels."""
    names = [title for title in titles.cells[1:] if title]
    is_series = len({re.sub(r"\d+|^[^\W\d]$", "", name) for name in names}) == 1
    may_be_labels = is_series or len(titles.filled) > 2 * _WIDEST_EDGE
    return bool(
        clear_ends(titles) or hinted_ends(titles) or (named_ends(titles) and not may_be_labels)
    )


def _beyond(rows: list[Row], columns: int) -> list[Row]:
    return [Row(row.number, row.cells[columns:]) for row in rows]


def _labelled_both_ways(rows: list[Row], width: int) -> _Matrix | None:
    """A row above the numbers has the same labels as a column beside them, in any order."""
    for margin in range(1, _MOST_LABELS + 1):
        size = width - margin
        heads, body = rows[:-size], rows[-size:]
        if size < 2 or not 1 <= len(heads) <= _MOST_LABELS:
            continue
        for head in heads:
            if any(_is_row_of_numbers(other, margin) for other in heads if other is not head):
                continue
            labels = head.filled[-size:]
            could_be_a_row = head.cells[0] or all(heads[0].cells[:width])
            if max(margin, len(heads)) > 1 and could_be_a_row and all(map(is_number, labels)):
                continue
            for column in range(margin):
                by_label = {row.cell(column): Row(row.number, row.cells[margin:]) for row in body}
                is_match = len(by_label) == size and by_label.keys() == set(labels)
                if is_match and _are_labels(head, size, _beyond(body, margin)):
                    return _Matrix([by_label[label] for label in labels], labels)
    return None


def _is_row_of_numbers(row: Row, margin: int) -> bool:
    cells = row.filled[margin:]
    return bool(row.cells[0] and cells) and not _is_header(Row(row.number, cells))


def _are_labels(head: Row, size: int, body: list[Row]) -> bool:
    """A symmetric matrix with a blank diagonal also has its first row as its first column."""
    labels = head.filled[-size:]
    corner = head.cells[0] if len(head.filled) > size else ""
    if is_number(corner) or any(map(_is_header, body[:1])):
        return False
    if not all(map(is_number, labels)):
        return True
    if any(map(is_fraction, labels)) or _NO_VALUE.fullmatch(corner):
        return False
    is_count = labels in ([str(start + place) for place in range(size)] for start in (0, 1))
    if {row.cell(place) for place, row in enumerate(body)} == {corner} and not is_count:
        raise InputError(
            "its first row could be weights or the nodes' labels; in its first cell, "
            "write 0 if they are weights, or a word such as node if they are labels"
        )
    return True


def _labelled_above(rows: list[Row], width: int, insist: bool) -> _Matrix | None:
    heads, body = rows[:-width], rows[-width:]
    if not (len(heads) == 1 or (len(heads) <= _MOST_LABELS and all(map(_is_header, heads)))):
        return None
    for head in reversed(heads):
        if len(set(head.filled) - {""}) == width:
            are_words = _is_header(head)
            is_matrix = _is_matrix(body, insist, is_labelled=True, needs_zeros=not are_words)
            return _Matrix(body, head.filled) if is_matrix else None
    return None


def _labelled_beside(rows: list[Row], width: int, insist: bool) -> _Matrix | None:
    labels = [row.cells[0] for row in rows]
    if len(rows) != width - 1 or len(rows) < 3 or any(map(is_number, labels)):
        return None
    body = _beyond(rows, 1)
    return _Matrix(body, labels) if _is_matrix(body, insist, is_labelled=True) else None


def _labelled_differently(
    reading: Reading, rows: list[Row], width: int, insist: bool
) -> _Matrix | None:
    """Rows and columns go by place, if nothing says that they are in another order."""
    head, *below = rows
    body = _beyond(below, 1)
    above, beside = head.filled[-len(below) :], [row.cells[0] for row in below]
    has_labels = _is_header(head) or not head.cells[0]
    if not (has_labels and len(below) == width - 1 == len(set(above)) == len(set(beside)) > 1):
        return None
    could_be_edges = bool(head.cells[0]) and all(map(is_number, beside))
    if not _is_matrix(body, insist, is_labelled=True, needs_zeros=could_be_edges):
        return None
    # R writes the column of 7 as X7, and that of "area 7" as area.7.
    keys = [[re.sub(r"^x(?=\d)", "", plain_title(name)) for name in way] for way in (above, beside)]
    moved = [name for name, key, own in zip(above, *keys, strict=True) if own != key in keys[1]]
    differ = f"its columns ({some_of(above)}) and its rows ({some_of(beside)}) have other labels"
    if moved:
        raise InputError(f"{differ}, and {moved[0]!r:.40} has another place; label them alike")
    if keys[0] != keys[1]:
        if _values(body).diagonal().any() and not insist:
            raise InputError(
                f"{differ}; label them alike or, if they are the same agents in the same order, "
                'write format = "matrix" under [network]'
            )
        reading.warn(f"{differ}; they were paired by place")
    return _Matrix(body, above if counted_from(beside) and keys[0] != keys[1] else beside)


def _is_misshapen(rows: list[Row], width: int) -> bool:
    """Too wide for edges, or with fractions, or nothing but 0 and 1, where their nodes would be."""
    first, *below = rows
    if not first.cells[0] and not all(is_number(row.cells[0]) for row in below):
        return width > 3 and not any(map(_is_header, _beyond(below, 1)))  # labels on both sides
    if _is_header(first) or not first.cells[0]:
        rows = below
    elif width > _WIDEST_EDGE:
        return True
    nodes = {cell for row in rows for cell in row.cells[:2]}
    are_no_nodes = nodes <= {"0", "1"} or any(map(is_fraction, nodes))
    return min(width, len(rows)) > 2 and are_no_nodes and not any(map(_is_header, rows))


def _is_matrix(rows: list[Row], insist: bool, is_labelled: bool, needs_zeros: bool = False) -> bool:
    """A few edges can fill a square too, but hardly with zeros along its diagonal."""
    if insist or (len(rows) > _WIDEST_EDGE and not all(map(_is_header, rows))):
        return True
    if any(len(row.cells) < len(rows) or _is_header(row) for row in rows):
        return False
    if any(_NO_VALUE.fullmatch(cell) for cell in _off_diagonal(rows)):
        return False
    matrix = _values(rows)
    if not matrix.diagonal().any():
        return True
    if needs_zeros:
        return False
    if (matrix[:, :2] % 1).any() or (matrix[:, :2] < 0).any() or np.isin(matrix, (0, 1)).all():
        return True  # as no nodes are numbered so
    is_symmetric = len(rows) > 2 and np.array_equal(matrix, matrix.T)
    if is_symmetric or (len(rows) == _WIDEST_EDGE and not is_labelled):
        raise InputError(
            "it could be a matrix or a list of edges; "
            'under [network], write format = "matrix" or format = "edges"'
        )
    return False


def _off_diagonal(rows: list[Row]) -> list[str]:
    return [cell for j, row in enumerate(rows) for k, cell in enumerate(row.cells) if j != k]


def _values(rows: list[Row]) -> Floats:
    """An empty cell is no edge. The diagonal is none either, and so may say NA."""
    size = len(rows)
    known = {"": 0.0}
    values = []
    for place, row in enumerate(rows):
        if len(row.cells) < size or any(row.cells[size:]):
            raise InputError(
                f"line {row.number} has {len(row.cells):,} cells, and the matrix has "
                f"{size:,} rows; give each row a number for each agent"
            )
        cells = row.cells[:size]
        if _NO_VALUE.fullmatch(cells[place]):
            cells[place] = ""
        known |= {cell: number(cell, f"line {row.number}") for cell in cells if cell not in known}
        values.append([known[cell] for cell in cells])
    return np.array(values)
