"""The order in which a graph's nodes become agents, and how other labels find their node."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from phasebalance.errors import InputError

ORDERS = ("sorted", "natural", "file")
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,100})(\.0*)?", re.ASCII)


def in_order(nodes: Iterable[Any], order: str | None) -> list[Any]:
    """Numbers count as numbers, also if they are text. "natural" puts uav2 before uav10."""
    if order not in (None, *ORDERS):
        raise InputError(f'order must be "sorted", "natural" or "file"; got {order!r:.60}')
    nodes = list(nodes)
    if order == "file":
        return nodes
    if _are_numbers(nodes):
        return sorted(nodes, key=lambda node: (float(node), str(node)))
    if order == "natural" and any(isinstance(node, str) for node in nodes):
        return sorted(nodes, key=_natural_key)
    try:
        return sorted(nodes)
    except TypeError:
        return sorted(nodes, key=str)


def _are_numbers(nodes: list[Any]) -> bool:
    try:
        return all(math.isfinite(float(node)) for node in nodes)
    except (TypeError, ValueError, OverflowError):
        return False


def _natural_key(node: Any) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]{1,100})", str(node))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(node)


def _plain(label: Any) -> str:
    """7, 07 and 7.0 are one label. So are both codings of é."""
    text = unicodedata.normalize("NFC", str(label))
    whole = _WHOLE_NUMBER.fullmatch(text)
    return str(int(whole[1])) if whole else text


def places_among(labels: Sequence[Any], nodes: Sequence[Any]) -> list[int | None]:
    """For each node, where the labels have it."""
    exact = {str(label): place for place, label in enumerate(labels)}
    taken = {exact.get(str(node)) for node in nodes}
    alike = {_plain(label): place for place, label in enumerate(labels) if place not in taken}
    return [exact.get(str(node), alike.get(_plain(node))) for node in nodes]


def counted_from(labels: Sequence[Any]) -> range | None:
    """The numbers from 1, or from 0, if the labels are just those, in any order."""
    for numbers in (range(1, len(labels) + 1), range(len(labels))):
        if set(map(_plain, labels)) == set(map(str, numbers)):
            return numbers
    return None
