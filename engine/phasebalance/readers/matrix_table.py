"""Tells whether the rows of a table form a matrix, and finds its numbers and its labels."""

import re
from typing import NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.graph import Graph
from phasebalance.model.labelled import counted_from
from phasebalance.readers.cells import (
    Row,
    doubt_of_commas,
    is_fraction,
    is_number,
    number,
    plain_title,
)
from phasebalance.readers.edge_table import clear_ends, hinted_ends, named_ends
from phasebalance.readers.edges import Reading, matrix_graph
from phasebalance.text import some_of

_WIDEST_EDGE = 4  # cells without a header: two nodes, a weight and a time
_MOST_LABELS = 4  # rows above the numbers, or columns beside them
_NO_VALUE = re.compile(r"n/?a|nan|null|none|[+-]?inf|[-–—x*.]|#[\w/]+[!?]?", re.IGNORECASE)


class _Matrix(NamedTuple):
    rows: list[Row]  # of its numbers
    labels: list[str]


def graph_of_matrix(reading: Reading, form: str, rows: list[Row]) -> Graph | None:
    """None if the rows are no matrix, and so may be edges."""
    found = _find(reading, rows, insist=reading.options.format == "matrix")
    if found is None:
        return None
    values = _values(found.rows)
    reading.warn(doubt_of_commas({cell for row in found.rows for cell in row.cells}))
    kind = "a matrix with labels" if found.labels else "a matrix"
    return matrix_graph(reading, kind + form, values, found.labels)


def _find(reading: Reading, rows: list[Row], insist: bool) -> _Matrix | None:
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
