"""Measures that stand directly in a claim, as in `always(min(nearest) > 1)`.

The kernel takes only measures that have a name. So each of these gets one, which follows from
what it says: any claim with the same measure then finds it in a result.
"""

import re
import zlib
from collections.abc import Iterable, Iterator

from phasebalance.language.syntax import Node, parse_expression
from phasebalance.language.terms import OVER_TIME


def is_measure(node: Node) -> bool:
    return node.kind == "call" and node.name in OVER_TIME


def name_of(measure: Node) -> str:
    """The variable that holds a measure. Spaces and spare brackets do not change it."""
    parts = [(node.kind, node.name, len(node.args)) for node in measure.walk()]
    return f"{measure.name}_x{zlib.crc32(repr(parts).encode()):08x}"


def is_direct(name: str) -> bool:
    """Whether `name_of` made this name, which no reader should be shown."""
    return bool(re.fullmatch(r"[a-z_]+_x[0-9a-f]{8}", name))


def on_one_line(text: str) -> str:
    """Without its comments."""
    return " ".join(re.sub(r"#[^\r\n]*|\\\r?\n|;", " ", text).split())


def measures_in(texts: Iterable[str | None]) -> tuple[tuple[str, str], ...]:
    """The name and the text of each measure in some expressions, for `Settings.measures`."""
    found: dict[str, str] = {}
    for text in filter(None, texts):
        for measure in _outermost_measures(parse_expression(text)):
            found.setdefault(name_of(measure), on_one_line(text[measure.start : measure.end]))
    return tuple(sorted(found.items()))


def _outermost_measures(node: Node) -> Iterator[Node]:
    if is_measure(node):
        yield node
        return
    for argument in node.args:
        yield from _outermost_measures(argument)
