"""Rows of cells, from text or from a sheet of an .xlsx workbook, and the numbers in them.

A sheet's cells are as a spreadsheet program would show them.
"""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.inputs import MOST_TABLE_CELLS
from phasebalance.text import PLAIN_MINUS, some_of

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"^\s*(#|%|//|\"?sep=).*|[ \t]#([ \t].*)?$")
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) ?"')
_LONGEST_BROKEN_ROW = 10_000  # characters
HEADER_WITHIN = 100  # rows, from the top
_LINES_LOOKED_AT = 200  # to find the separator

_MOST_ROWS = 2**20  # that a sheet can have
# openpyxl tells of these only if it holds the whole workbook in memory.
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_ASKS_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")

Place = tuple[int, int]  # a row and a column, from 1


class Row(NamedTuple):
    number: int  # of its line
    cells: list[str]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """The cells, without the empty ones that separators at the end of the line make."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return self.cells[:width]


def rows_of(text: str) -> list[Row]:
    """The rows of a text that are neither empty nor comments."""
    lines = list(_lines(text))
    separator = _separator([line for _, line in lines[:_LINES_LOOKED_AT]])
    rows = (Row(number, _cells(number, line, separator)) for number, line in lines)
    return [row for row in rows if any(row.cells)]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(text.split("\n"), 1)
    for number, whole in lines:
        line = _without_comment(whole)
        while '"' in line and _OPEN_QUOTE.search(_QUOTED.sub("x", line)):
            _, rest = next(lines, (0, None))  # a cell in quotes may hold a line break
            if rest is None or len(line) > _LONGEST_BROKEN_ROW:
                raise InputError(f"line {number}: a quote is never closed; close or remove it")
            line = f"{line} {rest}"
        if line.strip(" \t,;"):
            yield number, line


def _without_comment(line: str) -> str:
    comment = _COMMENT.search(line)
    is_quoted = comment and line.count('"', 0, comment.start()) % 2
    return line if not comment or is_quoted else line[: comment.start()]


def _separator(lines: list[str]) -> str:
    """The one that most lines have, as a title or a note may hold another."""
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines]
    counts = {sign: sum(sign in line.rstrip() for line in bare) for sign in ";\t|"}
    counts[","] = sum(map(_has_commas_between_cells, bare))
    best = max(counts, key=counts.__getitem__)
    if counts[best] == len(bare):
        return best
    mixes_blanks = best == "\t" and len({len(line.split()) for line in bare}) == 1
    return " " if mixes_blanks or 2 * counts[best] < len(bare) else best


def _has_commas_between_cells(line: str) -> bool:
    words = re.findall(r"[^\s;|]+", line)
    with_commas = [word for word in words if "," in word]
    are_decimal = len(words) > 1 and all(is_number(w) and w[-1] != "," for w in with_commas)
    return bool(with_commas) and not are_decimal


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


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(PLAIN_MINUS)))


def is_fraction(cell: str) -> bool:
    return is_number(cell) and not number(cell).is_integer()


def number(cell: str, where: str = "") -> float:
    if not is_number(cell):
        fault = f"{cell!r:.40} is not a number" if cell else "a cell is empty"
        raise InputError(f"{where}: {fault}; write one such as 0.5")
    return float(cell.translate(PLAIN_MINUS).replace(",", "."))


def numbers_in(rows: list[Row], column: int) -> list[float]:
    return [number(row.cell(column), f"line {row.number}") for row in rows]


def doubt_of_commas(cells: Iterable[str]) -> str | None:
    """A comma is read as a decimal mark, which some number should confirm."""
    cells = list(cells)
    with_commas = [cell for cell in cells if "," in cell]
    unclear = [cell for cell in with_commas if _MAYBE_THOUSANDS.fullmatch(cell)]
    if not unclear or (len(unclear) < len(with_commas) and not any("." in c for c in cells)):
        return None
    return f"{unclear[0]} was read as {number(unclear[0]):g}; if it is thousands, remove the comma"


def plain_title(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title)).casefold()


def places_of(title: str, titles: Row) -> list[int]:
    """Where a title stands: as typed, or else in any case and with any signs between its words."""
    exact = [place for place, cell in enumerate(titles.cells) if cell == title]
    plain = plain_title(title)
    alike = [place for place, cell in enumerate(titles.cells) if plain == plain_title(cell) != ""]
    return exact or alike


def find_column(titles: Row, title: str) -> int:
    places = places_of(title, titles)
    if len(places) != 1:
        raise InputError(
            f"line {titles.number} has {'several columns' if places else 'no column'} "
            f"{title!r:.60}; name one of {some_of(titles.filled, 30)}"
        )
    return places[0]


def has_title(title: str, rows: list[Row]) -> bool:
    return any(places_of(title, row) for row in rows[:_LINES_LOOKED_AT])


def rows_from(title: str, rows: list[Row]) -> list[Row]:
    """The rows from the header on, which is the first row with this title."""
    if not rows:
        raise InputError("it is empty; give it a header, and rows below")
    for place, row in enumerate(rows[:_LINES_LOOKED_AT]):
        if places_of(title, row):
            return rows[place:]
    widest = max(rows[:_LINES_LOOKED_AT], key=lambda row: len(row.filled))
    raise InputError(f"it has no column {title!r:.60}; name one of {some_of(widest.filled, 30)}")


def require_full_rows(titles: Row, body: list[Row]) -> None:
    """A cell too many moves the others under the wrong titles."""
    for row in body:
        if len(row.filled) > len(titles.cells):
            raise InputError(
                f"line {row.number} has more cells than the header; name every column, and put "
                "quotes around a cell that holds the separator"
            )


# Workbooks


class SheetChoice(NamedTuple):
    """The sheet with this title; without one, the only visible sheet whose first rows fit."""

    title: str | None
    key: str  # tells the user where to give the title
    fits: Callable[[list[Row]], bool]


class _TooLargeError(Exception):
    pass


def sheet_rows(data: bytes, name: str, choice: SheetChoice, largest: int) -> list[Row]:
    """A sheet's rows that are not empty. `largest` is the limit in bytes, once unpacked."""
    try:
        with warnings.catch_warnings(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl leaves out
            if sum(part.file_size for part in archive.infolist()) > largest:
                raise _TooLargeError
            return _read_sheet(data, archive, name, choice, largest)
    except _TooLargeError:
        raise InputError(
            f"{name} is over the limit of {largest // 10**6} MB unpacked, {_MOST_ROWS:,} rows "
            f"or {MOST_TABLE_CELLS:,} cells; save the table alone, as CSV"
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(
            f"{name} is damaged, or is no .xlsx workbook ({error!s:.80}); save it as .xlsx or CSV"
        ) from None


def as_csv(rows: list[Row]) -> str:
    """Rows as CSV, with each on the line of its number."""
    text = io.StringIO()
    writer = csv.writer(text)
    last = 0
    for row in rows:
        writer.writerows([[]] * (row.number - last - 1))
        writer.writerow(row.cells)
        last = row.number
    return text.getvalue()


def _read_sheet(
    data: bytes, archive: zipfile.ZipFile, name: str, choice: SheetChoice, largest: int
) -> list[Row]:
    with closing(_open_workbook(data, formulas=False)) as workbook:
        sheet = _chosen_sheet(workbook.worksheets, name, choice, largest)
        source = archive.read(sheet._worksheet_path)
        totals = set(_totals(archive, sheet._worksheet_path))
        rows = list(_sheet_cells(sheet, largest, _merged(source), totals))
        if _FORMULA.search(source):
            unsure = _maybe_uncalculated(sheet, _asks_to_calculate(archive)) - totals
            _require_no_formula_at(unsure, data, sheet.title, name)
    return [row for row in rows if any(row.cells)]


def _open_workbook(data: bytes, formulas: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False
    )


def _chosen_sheet(sheets: list[Any], name: str, choice: SheetChoice, largest: int) -> Any:
    if choice.title is not None:
        for sheet in sheets:
            if sheet.title.casefold() == choice.title.casefold():
                return sheet
        raise InputError(f"{name} has no sheet {choice.title!r:.60}; {_choose(choice, sheets)}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if choice.fits(_first_rows(sheet, largest))]
    if len(tables) > 1:
        raise InputError(f"{name} has a table on several sheets; {_choose(choice, tables)}")
    return tables[0] if tables else visible[0]


def _choose(choice: SheetChoice, sheets: list[Any]) -> str:
    titles = " or ".join(f'"{sheet.title}"' for sheet in sheets)
    return f"{choice.key} = {titles:.300}"


def _first_rows(sheet: Any, largest: int) -> list[Row]:
    rows = islice(_sheet_cells(sheet, largest, {}, set()), HEADER_WITHIN)
    return [row for row in rows if any(row.cells)]


def _merged(source: bytes) -> dict[Place, int]:
    """The last row of each merged range, by its first cell."""
    from openpyxl.utils import range_boundaries

    bounds = (range_boundaries(cells.decode()) for cells in _MERGED.findall(source))
    return {(top, left): bottom for left, top, _, bottom in bounds}


def _totals(archive: zipfile.ZipFile, sheet_path: str) -> Iterator[Place]:
    """The cells in the totals rows of the sheet's formatted tables."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import fromstring

    if (relations := get_rels_path(sheet_path)) not in archive.namelist():
        return
    table_type = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/table"
    for relation in get_dependents(archive, relations).find(table_type):
        table = fromstring(archive.read(relation.target))
        if int(table.get("totalsRowCount", 0)):
            left, _, right, bottom = range_boundaries(table.get("ref"))
            yield from ((bottom, column) for column in range(left, right + 1))


def _sheet_cells(
    sheet: Any, largest: int, merged: dict[Place, int], totals: set[Place]
) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too few rows, which would drop the rest
    above: dict[int, tuple[str, int]] = {}  # a merged cell's text and its last row
    count = length = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [
            "" if value is None or (number, column) in totals else _cell_text(value)
            for column, value in enumerate(values, 1)
        ]
        above = {column: cell for column, cell in above.items() if number <= cell[1]}
        if any(cells):
            cells += [""] * (max(above, default=0) - len(cells))
            for column, (text, _) in above.items():
                cells[column - 1] = text
        for column, text in enumerate(cells if merged else (), 1):
            if (number, column) in merged:
                above[column] = text, merged[number, column]
        count += len(cells)
        length += sum(map(len, cells))  # a workbook holds a repeated text only once
        if number > _MOST_ROWS or count > MOST_TABLE_CELLS or length > largest:
            raise _TooLargeError
        yield Row(number, cells)


def _asks_to_calculate(archive: zipfile.ZipFile) -> bool:
    books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(_ASKS_TO_CALCULATE.search(archive.read(name)) for name in books)


def _maybe_uncalculated(sheet: Any, asks_to_calculate: bool) -> set[Place]:
    """The cells that may be formulas with no value. openpyxl stores nothing, XlsxWriter 0."""
    stand_ins = (None, 0) if asks_to_calculate else (None,)
    return {
        (cell.row, cell.column)
        for row in sheet.iter_rows()
        for cell in row
        # A formula that gave empty text has the type "str", and a cell that is absent has no place.
        if cell.value in stand_ins and cell.data_type == "n" and hasattr(cell, "coordinate")
    }


def _require_no_formula_at(places: set[Place], data: bytes, title: str, name: str) -> None:
    if not places:
        return
    with closing(_open_workbook(data, formulas=True)) as workbook:
        written = workbook[title]
        written.reset_dimensions()
        for row in written.iter_rows():
            for cell in row:
                if cell.data_type == "f" and (cell.row, cell.column) in places:
                    raise InputError(
                        f"{name}, cell {cell.coordinate}: the formula has no value yet; open the "
                        "workbook in a spreadsheet program, recalculate it (in LibreOffice with "
                        "Ctrl+Shift+F9), and save it"
                    )


def _cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")  # as a label, 1e-05 would stay text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).strip()
