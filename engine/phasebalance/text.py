"""Text as people save and type it, and numbers as people read them."""

import codecs
import difflib
import re
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from phasebalance.errors import InputError, StudyWarning

PLAIN_MINUS = str.maketrans(dict.fromkeys("−–‒‐‑—﹣－", "-"))

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, what: str) -> str:
    """A text file in UTF-8, UTF-16 or Windows-1252, with plain line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the {what} {path}: {error.strerror}; check the path"
        ) from None
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) // 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                _doubt_code_page(text, f"the {what} {path}")
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"the {what} {path} is not a text file; save it as plain text, in UTF-8")


def _doubt_code_page(text: str, name: str) -> None:
    """Other code pages, and UTF-8 with a stray byte, decode as Windows-1252 too."""
    if garbled := re.search(r"[^\x00-\x7f]{3,}|[ÂÃ][^\x00-\x7f]", text):
        line = text.count("\n", 0, garbled.start()) + 1
        warnings.warn(
            f"{name} was read as Windows-1252, which gives {garbled[0]!r:.30} in line {line}; "
            "if that is garbled, save the file as UTF-8",
            StudyWarning,
            stacklevel=2,
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    """The likely fix for a word that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of: {', '.join(known)}"


def listed(values: Iterable[float], digits: int = 6, separator: str = ", ") -> str:
    return separator.join(f"{value + 0.0:.{digits}g}" for value in values)


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"
