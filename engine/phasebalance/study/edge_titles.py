"""What the titles of a table say of its columns: which hold the edges' ends, and their weights."""

import re

from phasebalance.study.cells import Row, plain_title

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


def _place(titles: Row, pattern: str) -> int | None:
    names = map(plain_title, titles.cells)
    return next((place for place, name in enumerate(names) if re.fullmatch(pattern, name)), None)


def _ends(titles: Row, patterns: tuple[str, str]) -> Ends | None:
    sender, listener = (_place(titles, pattern) for pattern in patterns)
    return None if sender is None or listener is None else (sender, listener)


def clear_ends(titles: Row) -> Ends | None:
    """Such as source and target, which are hardly the labels of nodes."""
    return _ends(titles, _CLEAR)


def named_ends(titles: Row) -> Ends | None:
    return clear_ends(titles) or _ends(titles, _USUAL)


def hinted_ends(titles: Row) -> Ends | None:
    """Such as From Bus and To Bus: enough to suggest them, but not to rely on."""
    ends = _ends(titles, _HINTED)
    if ends is None:
        return None
    sender, listener = (plain_title(titles.cells[end]) for end in ends)
    return ends if sender[-2:] == listener[-2:] else None  # or Toronto would be a target


def named_weight(titles: Row) -> int | None:
    return _place(titles, _WEIGHT)


def may_be_weight(title: str) -> bool:
    return not _NO_WEIGHT.fullmatch(title.lower())
