"""Reads a table of members as a spreadsheet or a person saved it, and what its titles mean."""

import csv
import difflib
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, starmap
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.model.built_in import APPLIED_IN_AN_EXPORT
from phasebalance.model.columns import Floats
from phasebalance.model.inputs import MOST_TABLE_CELLS, MOST_TABLE_COLUMNS
from phasebalance.model.variables import (
    LINK_PARAMETERS,
    PAPER_PARAMETERS,
    VEHICLE_PARAMETERS,
    Variable,
)
from phasebalance.readers.cells import HEADER_WITHIN, Row, is_number
from phasebalance.text import PLAIN_MINUS

_OF_THE_PAPER = {
    name.removeprefix("initial_"): each for name, each in PAPER_PARAMETERS.items() if each.key
}
_REQUIRED = {stem: each for stem, each in _OF_THE_PAPER.items() if each.is_required}

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LOST_AS_NUMBER = re.compile(r"^[+-]?0\d|\d{16}|^\+|[eE]")  # 007, long ids, +49, 1e5
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|average:?|mean:?", re.IGNORECASE)
_DELIMITERS = ",;\t|"


class Meaning(NamedTuple):
    """The start or the parameter that a column gives."""

    name: str
    agent: int | None  # from 1; None for all agents
    in_degrees: bool


class Titles(Protocol):
    """Reads the header of a table."""

    example: str

    def is_known(self, title: str) -> bool:
        """Whether a cell shows that its row is the header."""

    def names(self, header: Row) -> list[str]:
        """The columns' names, which are empty where there is no title."""

    def meaning(self, name: str) -> Meaning | None:
        """What a column gives, or None for a label."""


def _plain_name(title: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", title).lower())
    return "_".join(words)


def _require_distinct(names: list[str], row: int) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(
                f"table, row {row}, column {name:.60}: two columns have this name; "
                "rename or remove one"
            )


def _title_pattern(name: str, parameter: Variable) -> str:
    stem = name.removeprefix("initial_")
    if not parameter.dims:
        return stem
    return rf"{stem}_\d+_(deg|rad)" if parameter.is_angle else rf"{stem}_\d+"


def _example(stem: str, is_angle: bool) -> str:
    unit = "_deg" if is_angle else ""
    return f"{stem}_1{unit}, {stem}_2{unit}, ..."


_PARAMETER = re.compile("|".join(starmap(_title_pattern, _OF_THE_PAPER.items())))


def optional_parameter(column: str) -> str | None:
    """The key of [agents] that a column stands in for, if the study's `table_columns` lists it."""
    for name, parameter in VEHICLE_PARAMETERS.items():
        singular = name.removesuffix("s")
        if re.fullmatch(rf"({name}|{singular})_\d{{1,9}}" if parameter.dims else name, column):
            return name
    return None


class BuiltInTitles:
    """The paper's parameters, and those of real vehicles that the study asks for."""

    example = ", ".join(_example(stem, each.is_angle) for stem, each in _REQUIRED.items())

    def __init__(self, asked_for: Collection[str] = ()) -> None:
        self._asked_for = asked_for

    def is_known(self, title: str) -> bool:
        return self._is_parameter(_plain_name(title))

    def _is_parameter(self, name: str) -> bool:
        return bool(_PARAMETER.fullmatch(name)) or optional_parameter(name) in self._asked_for

    def names(self, header: Row) -> list[str]:
        names = [_plain_name(title) for title in header.cells]
        if "final_heading_1_deg" in names:  # an export, whose gains have their scale and errors
            names = [f"applied_{name}" if name in APPLIED_IN_AN_EXPORT else name for name in names]
        _require_distinct(names, header.number)
        present = set(names)
        for name in filter(None, names):
            _check_name(name, present, header.number)
        return names

    def meaning(self, name: str) -> Meaning | None:
        if not self._is_parameter(name):
            return None
        if not (agent := re.search(r"(?<=_)\d+", name)):
            return Meaning(name, None, False)
        stem = optional_parameter(name) or name.partition("_")[0]
        return Meaning(stem, int(agent[0]), name.endswith("_deg"))


def _check_name(name: str, names: set[str], row: int) -> None:
    where = f"table, row {row}, column {name:.60}"
    stem, _, number = name.partition("_")
    known = _OF_THE_PAPER.get(stem, Variable(stem))
    if known.dims and re.match(r"\d{20}", number):
        raise InputError(f"{where}: no agent has such a number; number them 1, 2, 3, ...")
    if known.is_angle and number.isdecimal():
        raise InputError(f"{where}: give the unit, as {name}_deg or {name}_rad")
    if _PARAMETER.fullmatch(name) or name.startswith(("applied_", "swept_")):
        return
    if (start := _PARAMETER.match(name)) and start[0] not in names and name[start.end()] == "_":
        raise InputError(f"{where}: name it just {start[0]}, or if it is a label, something else")
    agent = re.search(r"\d+", name)
    titles = [stem for stem, each in _OF_THE_PAPER.items() if not each.dims]
    if agent:
        titles += [f"{stem}_{agent[0]}{'_deg' * each.is_angle}" for stem, each in _REQUIRED.items()]
    close = difflib.get_close_matches(name, titles, n=1, cutoff=0.8)
    if close and close[0] not in names:
        raise InputError(
            f"{where}: did you mean {close[0]:.60}? If it is a label, give it another name"
        )


class WrittenTitles:
    """A name of the law, then any agent's number, then any unit of an angle: heading_2_deg.

    Case counts only where two of the law's names differ in nothing else.
    """

    def __init__(self, law: WrittenLaw, others: Collection[str] = ()) -> None:
        """Know a law's names, and the `others` that only measures and claims read."""
        self._angles = law.angles
        own = (*law.states, *law.parameters, *LINK_PARAMETERS)
        folded = Counter(name.lower() for name in own)
        self._known = {name.lower(): name for name in own if folded[name.lower()] == 1}
        self._known |= {name: name for name in (*own, *others)}
        self.example = _example(law.states[0], law.states[0] in law.angles)

    def _find(self, stem: str) -> str | None:
        return self._known.get(stem) or self._known.get(stem.lower())

    def is_known(self, title: str) -> bool:
        return self.meaning(_joined(title)) is not None

    def names(self, header: Row) -> list[str]:
        names = [
            _joined(cell) if self.is_known(cell) else _plain_name(cell) for cell in header.cells
        ]
        _require_distinct(names, header.number)
        return names

    def meaning(self, name: str) -> Meaning | None:
        if whole := self._find(name):
            return Meaning(whole, None, False)
        unit = name[-4:].lower() if name[-4:].lower() in ("_deg", "_rad") else ""
        stem = name[: len(name) - len(unit)]
        found, agent = self._find(stem), None
        if not found and (numbered := re.fullmatch(r"(.*?)_?([0-9]{1,9})", stem)):
            found, agent = self._find(numbered[1]), int(numbered[2])
        if not found or (unit and found not in self._angles):
            return None
        return Meaning(found, agent, unit == "_deg")


def _joined(title: str) -> str:
    """A title's words as they are, with one _ between them."""
    return "_".join(re.findall(r"\w+", unicodedata.normalize("NFC", title[:300])))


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


def has_header(text: str, titles: Titles) -> bool:
    return any(_possible_headers(text, titles))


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
