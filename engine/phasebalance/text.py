"""Text as people save and type it, and numbers as people read them."""

import difflib
import os
import re
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from phasebalance.errors import InputError

PLAIN_MINUS = str.maketrans(dict.fromkeys("−–‒‐‑—﹣－", "-"))
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_LONGEST_NAME = 255  # on the common file systems
_URL_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")  # C: is a drive

WIDTH = 100  # columns of a terminal
_NARROWEST = 24  # columns for the last cell; with fewer it goes below its row
_GAP = "  "
_INDENT = "    "
_GLUE = "\N{NO-BREAK SPACE}"


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as typed, with `~` for the home directory. A name such as `~draft.csv` stays."""
    if "\0" in os.fspath(path):
        raise InputError(f"the path {os.fspath(path)!r:.80} has a null character; remove it")
    typed = Path(path)
    # A Path has already lost one of the two slashes.
    if len(typed.parts) > 1 and _URL_SCHEME.fullmatch(typed.parts[0]):
        is_folder = "://" not in os.fspath(path) and Path(typed.parts[0]).is_dir()
        if not is_folder:
            raise InputError(
                f"{os.fspath(path):.200} is a URL, and only local files can be read or written; "
                "give a path on this machine, and copy the file from or to there"
            )
    if any(len(name) > _LONGEST_NAME for name in typed.parts):
        raise InputError(
            f"the path {typed!s:.60}... has a name of over {_LONGEST_NAME} characters; shorten it"
        )
    try:
        return typed.expanduser()
    except (RuntimeError, UnicodeError):
        if typed.parts[0] == "~":
            raise InputError(
                f"there is no home directory for the ~ in {typed}; give the path in full"
            ) from None
        return typed


def suggestion(word: str, known: Iterable[str]) -> str:
    """The likely fix for a word that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of: {', '.join(known)}"


def listed(values: Iterable[float], digits: int = 6, separator: str = ", ") -> str:
    return separator.join(f"{value + 0.0:.{digits}g}" for value in values)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: Sequence[object], most: int = 5) -> str:
    """The first few, for a message."""
    shown = ", ".join(f"{name!s:.40}" for name in names[:most])
    return f"{shown}, ..." if len(names) > most else shown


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


def _lines(text: str, width: int, indent: str = "") -> list[str]:
    """Broken neither inside a claim's id nor between a number and its unit."""
    glued = re.sub(r"(?<=\d) (%|deg\b)", rf"{_GLUE}\1", text)
    lines = textwrap.wrap(glued, width, subsequent_indent=indent, break_on_hyphens=False)
    return [line.replace(_GLUE, " ") for line in lines]


def paragraph(text: str, indent: str = "") -> str:
    """Text wrapped for the terminal, with `indent` before each line but the first."""
    return "\n".join(_lines(text, WIDTH, indent))


def wrapped_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns, of which the last is prose and wraps."""
    *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    taken = sum(width + len(_GAP) for width in widths)
    lines = []
    for *cells, prose in rows:
        start = _GAP.join(map(str.ljust, cells, widths)) + _GAP
        if WIDTH - taken < _NARROWEST:
            lines += [start, *(_INDENT + line for line in _lines(prose, WIDTH - len(_INDENT)))]
        else:
            first, *others = _lines(prose, WIDTH - taken) or [""]
            lines += [start + first, *(" " * taken + line for line in others)]
    return "\n".join(line.rstrip() for line in lines)


def wrapped_command(words: str) -> str:
    """Indented, and continued before an option if it is too long, so that it can be pasted."""
    program, *options = re.split(r" (?=--\w)", words)
    lines = [_GAP + program]
    for option in options:
        if len(f"{lines[-1]} {option} \\") <= WIDTH:
            lines[-1] += f" {option}"
        else:
            lines.append(_INDENT + option)
    return " \\\n".join(lines)
