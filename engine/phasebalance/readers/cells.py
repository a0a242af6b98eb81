"""Splits text into rows of cells, and finds the columns and the numbers in them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from phasebalance.errors import InputError
from phasebalance.text import PLAIN_MINUS, some_of

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"^\s*(#|%|//|\"?sep=).*|[ \t]#([ \t].*)?$")
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) ?"')
_LONGEST_BROKEN_ROW = 10_000  # characters
_SAMPLE = 200  # lines, from which the separator is told


class Row(NamedTuple):
    number: int  # of its line
    cells: list[str]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """Without the empty cells that separators at the end of the line make."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return self.cells[:width]


def rows_of(text: str) -> list[Row]:
    """Those that are neither empty nor comments."""
    lines = list(_lines(text))
    separator = _separator([line for _, line in lines[:_SAMPLE]])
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
    """As typed; or else in any case, and with any signs between its words."""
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
    return any(places_of(title, row) for row in rows[:_SAMPLE])


def rows_from(title: str, rows: list[Row]) -> list[Row]:
    """From the header on, which is the first row with this title."""
    if not rows:
        raise InputError("it is empty; give it a header, and rows below")
    for place, row in enumerate(rows[:_SAMPLE]):
        if places_of(title, row):
            return rows[place:]
    widest = max(rows[:_SAMPLE], key=lambda row: len(row.filled))
    raise InputError(f"it has no column {title!r:.60}; name one of {some_of(widest.filled, 30)}")


def require_full_rows(titles: Row, body: list[Row]) -> None:
    """A cell too many moves the others under the wrong titles."""
    for row in body:
        if len(row.filled) > len(titles.cells):
            raise InputError(
                f"line {row.number} has more cells than the header; name every column, and put "
                "quotes around a cell that holds the separator"
            )
