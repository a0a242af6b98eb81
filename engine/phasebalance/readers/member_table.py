"""Reads a table of members, as a spreadsheet or a person saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.limits import MOST_TABLE_CELLS, MOST_TABLE_COLUMNS
from phasebalance.readers.cells import Row, is_number
from phasebalance.readers.member_titles import BuiltInTitles, Meaning, Titles
from phasebalance.text import PLAIN_MINUS

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LOST_AS_NUMBER = re.compile(r"^[+-]?0\d|\d{16}|^\+|[eE]")  # 007, long ids, +49, 1e5
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|average:?|mean:?", re.IGNORECASE)
_DELIMITERS = ",;\t|"
HEADER_WITHIN = 100  # lines


@dataclass(frozen=True)
class Table:
    parameters: dict[str, Floats]  # by column name
    labels: dict[str, NDArray[Any]]  # the other columns
    rows: int
    meanings: dict[str, Meaning]  # of the parameters' columns


def _rows(text: str, delimiter: str, most: int | None = None) -> Iterator[Row]:
    """The rows that are not empty, numbered as in a spreadsheet."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for number, row in enumerate(islice(reader, most), 1):
        if len(row) > MOST_TABLE_COLUMNS:
            raise InputError(
                f"table, row {number}: it has {len(row):,} columns, and the limit is "
                f"{MOST_TABLE_COLUMNS:,}; list one member a row"
            )
        cells = [cell.strip().strip("\u200b") for cell in row]
        if any(cells):
            yield Row(number, cells)


class _Header(NamedTuple):
    known: int  # columns that name a parameter
    number: int
    width: int
    delimiter: str


def _possible_headers(text: str, titles: Titles) -> Iterator[_Header]:
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):  # with the wrong delimiter, a wide row is one overlong cell
            for number, row in _rows(text, delimiter, HEADER_WITHIN):
                if known := sum(map(titles.is_known, row)):
                    yield _Header(known, number, len(row), delimiter)


def has_header(text: str) -> bool:
    return any(_possible_headers(text, BuiltInTitles()))


def _find_header(text: str, titles: Titles) -> _Header:
    """The row and the delimiter that give the most known columns."""
    headers = list(_possible_headers(text, titles))
    if not headers:
        raise InputError(
            f"table: found no header; name the columns {titles.example}, "
            "and separate them by commas, semicolons or tabs"
        )
    return max(headers, key=lambda header: (header.known, -header.number, header.width))


def _rows_from(header: _Header, text: str) -> list[Row]:
    rows: list[Row] = []
    try:
        for row in _rows(text, header.delimiter):
            if row.number >= header.number:
                rows.append(row)
    except csv.Error as error:
        raise InputError(f"table, after row {rows[-1].number}: {error}; check its quotes") from None
    return rows


def _require_few_cells(cells: int) -> None:
    if cells > MOST_TABLE_CELLS:
        raise InputError(
            f"table: it has about {cells:,} cells, and the limit is {MOST_TABLE_CELLS:,}; "
            "split it among several studies"
        )


def _plain(cell: str) -> str:
    return re.sub(r"^([+-])\s+", r"\1", cell.translate(PLAIN_MINUS))


def _check_numbers(cells: dict[str, list[str]], rows: list[int], delimiter: str) -> None:
    """Every cell must be a number, and its point or comma must have one meaning."""
    marked: dict[str, list[tuple[str, str]]] = {".": [], ",": []}
    for name, column in cells.items():
        for row, cell in zip(rows, column, strict=True):
            where = f"table, row {row}, column {name}"
            if not is_number(cell):
                fault = f"{cell!r:.40} is not a plain number" if cell else "the cell is empty"
                raise InputError(
                    f"{where}: {fault}; write a number such as -1.5, or remove the row"
                )
            for mark in marked.keys() & set(cell):
                # Keep the first, and the first that cannot be a separator of thousands.
                if not marked[mark] or (
                    len(marked[mark]) < 2 and not _MAYBE_THOUSANDS.fullmatch(cell)
                ):
                    marked[mark].append((where, cell))
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and all(marked.values()):
        where, cell = unusual[0]
        raise InputError(
            f"{where}: {cell!r:.40} has another decimal mark than other cells; use one"
        )
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        where, cell = unusual[0]
        raise InputError(
            f"{where}: {cell!r} could be a decimal or thousands; write {cell}0 for the one, "
            "or leave out the separator for the other"
        )


def _floats(column: list[str]) -> Floats:
    return np.array([float(cell.replace(",", ".")) for cell in column])


def _label(column: list[str]) -> NDArray[Any]:
    """Numbers where that loses nothing, and otherwise the text itself."""
    plain = [_plain(cell) for cell in column]
    with_commas = [cell for cell in plain if "," in cell]
    unclear = with_commas and all(map(_MAYBE_THOUSANDS.fullmatch, with_commas))
    numeric = all(is_number(cell) and not _LOST_AS_NUMBER.search(cell) for cell in plain)
    if numeric and not unclear:
        return _floats(plain)
    return np.array([unicodedata.normalize("NFC", cell) for cell in column], dtype=object)


def _require_no_totals(last: Row) -> None:
    for cell in last.cells:
        if _TOTAL.fullmatch(cell):
            raise InputError(
                f"table, row {last.number}: {cell!r} looks like a row of totals, not a member; "
                "remove the row, or give it another label"
            )


def _columns(names: list[str], body: list[Row]) -> dict[str, list[str]]:
    width = max(place for place, name in enumerate(names, 1) if name)
    _require_few_cells(width * len(body))  # short rows are filled up
    for row in body:
        if any(row.cells[width:]):
            raise InputError(
                f"table, row {row.number}, column {width + 1}: a cell lies beyond the header; "
                "name its column or, with decimal commas, separate cells by semicolons"
            )
        row.cells.extend([""] * (width - len(row.cells)))
    columns = {}
    for place, name in enumerate(names[:width]):
        column = [row.cells[place] for row in body]
        if name or any(column):  # values with no name are usually a saved row index
            columns[name or f"column_{place + 1}"] = column
    return columns


def parse_table(text: str, titles: Titles) -> Table:
    _require_few_cells(text.count("\n") + max(map(text.count, _DELIMITERS)))
    header = _find_header(text, titles)
    first, *body = _rows_from(header, text)
    if not body:
        raise InputError(
            f"table: no rows follow the header in row {first.number}; list one member a row"
        )
    names = titles.names(first)
    _require_no_totals(body[-1])
    columns = _columns(names, body)
    meanings = {name: meaning for name in columns if (meaning := titles.meaning(name))}
    cells = {
        name: [_plain(cell.rstrip("°") if meaning.in_degrees else cell) for cell in columns[name]]
        for name, meaning in meanings.items()
    }
    _check_numbers(cells, [row.number for row in body], header.delimiter)
    labels = {name: _label(column) for name, column in columns.items() if name not in cells}
    parameters = {name: _floats(column) for name, column in cells.items()}
    return Table(parameters, labels, len(body), meanings)
