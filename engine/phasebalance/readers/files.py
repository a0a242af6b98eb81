"""Reads a text or a table from the disk, in the encoding that it was saved in."""

import codecs
import re
import warnings
from pathlib import Path

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.inputs import LARGEST_TABLE
from phasebalance.readers.cells import Row, SheetChoice, as_csv, has_title, rows_of, sheet_rows
from phasebalance.readers.member_table import Titles, has_header

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CODE_PAGES = ("cp1252", "mac-roman", "cp850", "cp1250", "cp1251", "shift-jis", "gbk")
# Python has these codecs too, but no file is saved in them.
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7")


def warn(name: str, doubt: str | None) -> None:
    """Warn of what had to be decided in reading a file, if anything."""
    if doubt:
        warnings.warn(f"{name}: {doubt}", StudyWarning, stacklevel=2)


def as_text(data: bytes, name: str) -> str:
    return _plain_lines(_detected(data, name, can_be_named=False), name)


def read_table(path: Path, encoding: str | None, sheet: str | None, titles: Titles) -> str:
    """The table as text. A workbook's sheet becomes CSV."""
    name = f"the table {path}"
    data = read_bytes(path, name, LARGEST_TABLE)
    if data.startswith(ZIP):
        key = "under [agents], write table_sheet"
        choice = SheetChoice(sheet, key, lambda rows: has_header(as_csv(rows), titles))
        text = as_csv(sheet_rows(data, name, choice, LARGEST_TABLE))
    elif sheet is not None:
        raise InputError(f"{name} is no workbook, and has no sheets; remove table_sheet")
    elif encoding is None:
        text = _detected(data, name, can_be_named=True)
    else:
        text = _as_named(data, name, encoding)
    return _plain_lines(text, name)


def read_rows(path: Path, name: str, sheet: str | None, title: str) -> list[Row]:
    """The cells of a text file, or of the workbook's sheet that has a column of this title."""
    data = read_bytes(path, name, LARGEST_TABLE)
    if data.startswith(ZIP):
        choice = SheetChoice(sheet, "beside file, write sheet", lambda rows: has_title(title, rows))
        return sheet_rows(data, name, choice, LARGEST_TABLE)
    if sheet is not None:
        raise InputError(f"{name} is no workbook, and has no sheets; remove sheet")
    return rows_of(as_text(data, name))


def read_bytes(path: Path, name: str, largest: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot read {name:.300}: {cause}; check the path") from None
    if len(data) > largest:
        raise InputError(
            f"{name} is over the limit of {largest // 10**6} MB; check that it is the right file, "
            "or split it"
        )
    if data.startswith(_OLD_OFFICE):
        raise InputError(f"{name} is an .xls file, or has a password; save it as .xlsx or CSV")
    return data


def _not_text(name: str) -> InputError:
    return InputError(f"{name} is not a text file; save it as plain text, in UTF-8")


def _plain_lines(text: str, name: str) -> str:
    if "\0" in text:
        raise _not_text(name)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _evident_encoding(data: bytes) -> str | None:
    """UTF-16 and UTF-32 show themselves, by a byte-order mark or by their zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) <= len(data) // 4:
        return None
    odd_zeros, even_zeros = data[1::2].count(0), data[::2].count(0)
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _detected(data: bytes, name: str, can_be_named: bool) -> str:
    """The text of a file whose encoding nobody has named. Windows-1252 is only ever a guess."""
    evident = _evident_encoding(data)
    if (text := _decoded(data, evident or "utf-8")) is not None:
        return text
    if evident or b"\0" in data:
        raise _not_text(name)
    line, word = _first_foreign_word(data)
    remedy = "save the file as UTF-8"
    if can_be_named:
        remedy += f", or name its encoding under [agents], as {_readings(word)}"
    if (text := _decoded(data, "cp1252")) is None:
        raise InputError(f"{name} is neither UTF-8 nor Windows-1252 (see line {line}); {remedy}")
    warnings.warn(
        f"{name} is not UTF-8, and Windows-1252 is a guess: it gives {word.decode('cp1252')!r} "
        f"in line {line}. To be sure, {remedy}",
        StudyWarning,
        stacklevel=2,
    )
    return text


def _first_foreign_word(data: bytes) -> tuple[int, bytes]:
    """The first word that is not ASCII, and the number of its line."""
    ascii_start = re.match(rb"[\x00-\x7f]*", data)
    place = ascii_start.end() if ascii_start else 0
    separators = rb'[\s,;"]'
    before = re.split(separators, data[max(0, place - 20) : place])[-1]
    after = re.split(separators, data[place : place + 20])[0]
    line = max(data.count(end, 0, place) for end in (b"\n", b"\r")) + 1
    return line, before + after


def _readings(word: bytes) -> str:
    """What a word is in the common code pages, so that its author can pick the right one."""
    encodings: dict[str, str] = {}
    for encoding in _CODE_PAGES:
        if reading := _decoded(word, encoding):
            encodings.setdefault(reading, encoding)
    choices = (f'"{encoding}" for {reading!r}' for reading, encoding in encodings.items())
    return f"table_encoding = {', '.join(choices)}"


def _codec(encoding: str) -> str:
    try:
        codec = codecs.lookup(encoding).name
        "a".encode(codec)  # fails for those that are not for text, such as zlib
    except (LookupError, ValueError):
        codec = None
    if codec is None or codec in _NOT_FOR_FILES:
        raise InputError(
            f"agents.table_encoding: {encoding!r:.60} is no known encoding; "
            f"use one such as utf-8, {', '.join(_CODE_PAGES)}"
        )
    return codec


def _as_named(data: bytes, name: str, encoding: str) -> str:
    codec = _codec(encoding)
    # A table that is saved again may no longer be what its study says.
    if data.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS))):
        return _detected(data, name, can_be_named=False)
    if (text := _decoded(data, codec)) is None:
        raise InputError(
            f"{name} is not in {encoding}; correct table_encoding, or remove it and save the "
            "file as UTF-8"
        )
    if not data.isascii() and _decoded(data, "utf-8") not in (None, text):
        warnings.warn(
            f"{name} was read as {encoding}, but looks like UTF-8; if so, remove table_encoding",
            StudyWarning,
            stacklevel=2,
        )
    return text
