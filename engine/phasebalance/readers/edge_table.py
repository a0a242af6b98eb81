"""Reads a list of edges from a table: finds its header, and the columns of its ends and weights."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import chain, pairwise
from typing import Any

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph, Origin
from phasebalance.readers.cells import Row, find_column, is_fraction, is_number, number, plain_title
from phasebalance.readers.edges import (
    Column,
    Listing,
    Reading,
    listed_graph,
    warn_of_unused,
    weights_in,
)
from phasebalance.text import some_of

Ends = tuple[int, int]  # the places of the senders' column and the listeners'

_SENDER = "source|src|from|sender|leader|tx"
_LISTENER = "target|dst|dest|destination|to|listener|receiver|follower|rx"
_CLEAR = f"({_SENDER})(node)?(id)?", f"({_LISTENER})(node)?(id)?"
# These may also be times, or the labels of a matrix.
_USUAL = (
    f"({_SENDER}|tail|start|origin)(node)?(id)?|u|i|(node|id|v)[1a]",
    f"({_LISTENER}|head|end)(node)?(id)?|v|j|(node|id|v)[2b]",
)
_KIND = "(?!.*(time|date|year|type))"
_HINTED = f"{_KIND}({_SENDER}|f(?=bus)).+", f"{_KIND}({_LISTENER}|t(?=bus)).+"
_WEIGHT = "(edge)?(weights?|value|strength)|w"
_NO_WEIGHT = re.compile(r".*(time|stamp|date|year|id|type|label)")
_NO_TITLES = Row(0, [])
_UNTITLED = ("", "Unnamed: 0")  # as pandas and R head their column of row numbers
_MOST_COLUMNS = 100  # that are looked at for numbers or nodes


def _place(titles: Row, pattern: str) -> int | None:
    names = map(plain_title, titles.cells)
    return next((place for place, name in enumerate(names) if re.fullmatch(pattern, name)), None)


def _titled_ends(titles: Row, patterns: tuple[str, str]) -> Ends | None:
    sender, listener = (_place(titles, pattern) for pattern in patterns)
    return None if sender is None or listener is None else (sender, listener)


def clear_ends(titles: Row) -> Ends | None:
    """The columns with titles such as source and target, which are hardly the labels of nodes."""
    return _titled_ends(titles, _CLEAR)


def named_ends(titles: Row) -> Ends | None:
    return clear_ends(titles) or _titled_ends(titles, _USUAL)


def hinted_ends(titles: Row) -> Ends | None:
    """The columns with titles such as From Bus and To Bus: to suggest, but not to rely on."""
    ends = _titled_ends(titles, _HINTED)
    if ends is None:
        return None
    sender, listener = (plain_title(titles.cells[end]) for end in ends)
    return ends if sender[-2:] == listener[-2:] else None  # or Toronto would be a target


def named_weight(titles: Row) -> int | None:
    return _place(titles, _WEIGHT)


def may_be_weight(title: str) -> bool:
    return not _NO_WEIGHT.fullmatch(title.lower())


def graph_of_edges(reading: Reading, form: str, rows: list[Row], has_header: bool) -> Graph:
    """The graph that rows of edges give. `has_header` if the study names a title of the first."""
    titles, body = _NO_TITLES, rows
    if has_header or _begins_with_header(reading, rows):
        titles, *body = rows
        if clear_ends(titles):  # where files were joined, it comes again
            body = [row for row in body if row.cells != titles.cells]
        titles = _over_their_columns(reading, titles, body)
    if not body:
        raise InputError("it lists no edges; list an edge a line, such as 1 2")
    ends = _ends(reading, titles, body)
    senders, listeners = _nodes(body, ends)
    if reading.options.source is None:
        _warn_of_fractions(reading, {*senders, *listeners})
    if titles is _NO_TITLES:
        _warn_of_counts(reading, body, {*senders[1:], *listeners[1:]})
    place = _weight_place(reading, titles, body, ends)
    weight = None if place is None else _column(titles, body, place)
    others = _places(titles, body) - {*ends, place}
    warn_of_unused(reading, (_column(titles, body, other) for other in sorted(others)), "column")
    source, target = (_column(titles, [], end).as_typed for end in ends)
    listing = Listing(
        Origin(
            f"a list of edges{form}, between the columns {source} and {target}",
            f"the column {weight.as_typed}" if weight else "",
        ),
        list(dict.fromkeys(chain.from_iterable(zip(senders, listeners, strict=True)))),
        senders,
        listeners,
        weights_in(reading, weight, len(body), lambda edge: f"line {body[edge].number}"),
        has_parallel_edges=bool(reading.options.weight),
    )
    return listed_graph(reading, listing)


def _column(titles: Row, body: list[Row], place: int) -> Column:
    return Column(titles.cell(place) or place + 1, [row.cell(place) for row in body])


def _first_place(titles: Row) -> int:
    """The place of the first column after any of row numbers."""
    return int(len(titles.filled) > 2 and titles.cells[0] in _UNTITLED)


def _places(titles: Row, body: list[Row]) -> set[int]:
    width = max(len(row.cells) for row in body)
    return set(range(_first_place(titles), min(width, _MOST_COLUMNS)))


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))


def _begins_with_header(reading: Reading, rows: list[Row]) -> bool:
    """Whether the first row has known titles, words above numbers, or names seen nowhere else."""
    first, *others = rows

    def heads_numbers(place: int) -> bool:
        title = first.cell(place)
        return bool(title) and not is_number(title) and _column(first, others, place).holds_numbers

    if ends := named_ends(first):
        return _names_head_columns(reading, first, others, ends)
    if hinted_ends(first) or _first_place(first):
        return True
    if heads_numbers(0) and heads_numbers(1):
        return True
    if any(map(heads_numbers, range(2, len(first.cells[:_MOST_COLUMNS])))):
        nodes = {cell for row in others for cell in row.cells[:2]}
        # Or else it is an edge, whose weight is mistyped.
        return not (nodes.issuperset(first.cells[:2]) or all(map(is_number, first.cells[:2])))
    has_only_words = bool(others) and not any(map(_has_a_number, others))
    if first.filled in (["0", "1"], ["0", "1", "2"]) and has_only_words:
        return True  # pandas numbers the columns that have no name
    if not _stands_apart(first, others):
        return False
    reading.warn(
        f"line {first.number} was read as a header, as its names come nowhere else; "
        "to be sure, begin with the header source, target"
    )
    return True


def _names_head_columns(reading: Reading, first: Row, others: list[Row], ends: Ends) -> bool:
    """Whether names such as u and v are titles, and not the nodes of the first edge."""
    if clear_ends(first):
        return True
    if len(first.filled) == 3 and is_number(first.cells[2]):
        return False
    names = {first.cells[end] for end in ends}
    if len(first.filled) == 2 and any(names.intersection(row.cells) for row in others):
        reading.warn(
            f"line {first.number} was read as a header, though it names a node; "
            "to be sure, begin with the header source, target"
        )
    return True


def _has_a_number(row: Row) -> bool:
    return any(map(is_number, row.cells[:2]))


def _stands_apart(first: Row, others: list[Row]) -> bool:
    """Whether the first line is two words that name no node of a graph that the others form."""
    words = [unicodedata.normalize("NFC", cell) for cell in first.filled]
    if len(set(words[:2])) < 2 or any(map(is_number, words)):
        return False
    nodes = [unicodedata.normalize("NFC", cell) for row in others for cell in row.cells[:2]]
    return len(set(nodes)) < len(nodes) and set(words[:2]).isdisjoint(nodes)


def _over_their_columns(reading: Reading, titles: Row, body: list[Row]) -> Row:
    """R writes no title for its column of row numbers, so that the others stand one too early."""
    is_short = bool(body) and all(len(row.filled) == len(titles.cells) + 1 for row in body)
    if not is_short or not _counts_rows([row.cells[0] for row in body]):
        return titles
    if any(is_fraction(row.cell(2)) for row in body):
        return titles
    reading.warn(
        "the header is a title short, so the first column was read as the rows' numbers; "
        "to be sure, give every column a title"
    )
    return Row(titles.number, ["", *titles.cells])


def _named_place(titles: Row, body: list[Row], key: str | int) -> int:
    if isinstance(key, str):
        return find_column(titles, key)
    if all(len(row.cells) < key for row in body):
        raise InputError(f"it has no column {key}; count the columns from 1")
    return key - 1


def _ends(reading: Reading, titles: Row, body: list[Row]) -> Ends:
    source, target = reading.options.source, reading.options.target
    if source is not None and target is not None:
        ends = _named_place(titles, body, source), _named_place(titles, body, target)
        if ends[0] == ends[1]:
            raise InputError("columns names one column as both source and target; name two")
        return ends
    if named := named_ends(titles):
        return named
    first = _first_place(titles)
    likely = hinted_ends(titles) or _ends_after_ids(titles, body, first)
    if likely is None or likely == (first, first + 1):
        return first, first + 1
    source, target = (_column(titles, [], end).as_typed for end in likely)
    among = f" among {some_of(titles.filled, 20)}" if titles.cells else ""
    raise InputError(
        f"it is not clear which columns hold the ends of the edges; under [network], name them"
        f"{among}, as in columns = {{ source = {source}, target = {target} }}"
    )


def _ends_after_ids(titles: Row, body: list[Row], first: int) -> Ends | None:
    """Two later columns that could be the ends, if the first could be the edges' own names."""
    ids, second = (_column(titles, body, place).cells for place in (first, first + 1))
    if titles is _NO_TITLES and all(map(is_number, ids)):
        return None
    if len(set(ids)) < len(ids) or not (set(ids).isdisjoint(second) or _counts_rows(list(ids))):
        return None
    for ends in pairwise(sorted(_places(titles, body) - {first, named_weight(titles)})):
        senders, listeners = (_column(titles, body, end).cells for end in ends)
        shared = set(senders) & set(listeners)
        if (
            shared - {""}
            and senders != listeners
            and not any(map(is_fraction, {*senders, *listeners}))
        ):
            return ends
    return None


def _nodes(body: list[Row], ends: Ends) -> tuple[list[Any], list[Any]]:
    senders, listeners = ([row.cell(end) for row in body] for end in ends)
    for row, sender, listener in zip(body, senders, listeners, strict=True):
        if not (sender and listener):
            raise InputError(
                f"line {row.number}: an edge needs two nodes; complete or remove the line. "
                "A node without edges is listed as an edge to itself"
            )
    node_of = _node_of({*senders, *listeners})
    return [node_of[cell] for cell in senders], [node_of[cell] for cell in listeners]


def _node_of(cells: set[str]) -> dict[str, Any]:
    """Each cell's node. Among whole numbers 7, 07 and 7.0 are one; so are both codings of é."""
    if all(cell.isascii() and cell.isdigit() and len(cell) < 100 for cell in cells):
        return {cell: int(cell) for cell in cells}
    if all(map(is_number, cells)):
        values = {cell: number(cell) for cell in cells}
        if all(value.is_integer() and abs(value) < 2**53 for value in values.values()):
            return {cell: int(value) for cell, value in values.items()}
    return {cell: unicodedata.normalize("NFC", cell) for cell in cells}


def _warn_of_fractions(reading: Reading, nodes: set[Any]) -> None:
    if fractions := [node for node in nodes if isinstance(node, str) and is_fraction(node)]:
        reading.warn(
            f"{min(fractions):.40} was read as a node; under [network], name the ends with "
            'columns = { source = 1, target = 2 }, or write format = "matrix"'
        )


def _warn_of_counts(reading: Reading, body: list[Row], nodes: Iterable[Any]) -> None:
    """Some files begin with their numbers of nodes and of edges. `nodes` are of the other lines."""
    first, edges = body[0], len(body) - 1
    if edges < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in first.filled):
        return
    counts = [int(cell) for cell in first.filled]
    least = len(set(nodes))
    lists_nodes_first = counts[0] >= least and {edges, edges / 2} & set(counts[1:])
    if lists_nodes_first or counts[:2] == [edges, least]:
        reading.warn(
            f"line {first.number} was read as an edge, but could be the numbers of nodes and of "
            "edges; if it is, begin it with #, and if not, put the header source, target above it"
        )


def _weight_place(reading: Reading, titles: Row, body: list[Row], ends: Ends) -> int | None:
    wanted = reading.options.weight
    if wanted is not None:
        return None if wanted is False else _named_place(titles, body, wanted)
    if titles is _NO_TITLES:
        is_third = max(ends) < 2 and any(row.cell(2) for row in body)
        return 2 if is_third else None
    if (named := named_weight(titles)) not in (None, *ends):
        return named
    third = _first_place(titles) + 2
    if len(titles.filled) != third + 1 or third in ends or not may_be_weight(titles.cells[third]):
        return None
    if not all(is_number(row.cell(third)) for row in body):
        return None
    title = _column(titles, [], third).as_typed
    reading.warn(
        f"the column {title} was read as the weights; under [network], confirm it with "
        f"columns = {{ weight = {title} }}, or write weight = false there"
    )
    return third
