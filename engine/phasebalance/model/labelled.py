"""Labels: on the axes of xarray's and pandas' arrays, and on a graph's nodes.

Neither library is imported here.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from phasebalance.errors import InputError

_MEMBER_NAMES = ("member", "sample", "row")

ORDERS = ("sorted", "natural", "file")
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,100})(\.0*)?", re.ASCII)


def _is_xarray(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "transpose")


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "axes") and hasattr(values, "iloc")


def _agent_dimension(dims: Any) -> Any:
    """By its name, or else the last that is not named for members."""
    if "agent" in dims:
        return "agent"
    others = [dim for dim in dims if dim not in _MEMBER_NAMES]
    return others[-1] if others else None


def agents_last(name: str, values: Any, like: Any = None) -> Any:
    """Headings or gains, with the agent as the last axis. `like` is the headings, so arranged."""
    if _is_pandas(values) and values.ndim == 2 and values.index.name == "agent":
        return values.T
    if not _is_xarray(values) or not values.dims:
        return values
    if _is_xarray(like) and like.dims and like.dims[-1] in values.dims:
        return values.transpose(..., like.dims[-1])
    agent = _agent_dimension(values.dims)
    if agent is None:
        raise InputError(
            f"{name} has the dimensions {values.dims}, and none for the agents; add one, "
            "as with expand_dims(agent=3)"
        )
    return values.transpose(..., agent)


def points_last(values: Any) -> Any:
    """Positions, as (member, agent, x or y)."""
    if _is_pandas(values) and values.ndim == 2:
        if values.columns.name == "agent":
            values = values.T
        return values[["x", "y"]] if set(values.columns) == {"x", "y"} else values
    if not _is_xarray(values):
        return values
    others = [dim for dim in values.dims if dim not in (*_MEMBER_NAMES, "agent")]
    if not others:
        return values
    coordinate = others.pop()
    if "agent" in values.dims:
        others.append("agent")
    values = values.transpose(..., *others, coordinate)
    if list(getattr(values, "indexes", {}).get(coordinate, ())) == ["y", "x"]:
        return values.sel({coordinate: ["x", "y"]})
    return values


def require_no_agents(name: str, values: Any) -> None:
    if _is_xarray(values) and "agent" in values.dims:
        raise InputError(f"{name} is common to a group; give it without the dimension agent")


def labels(values: Any, axis: int) -> Any:
    """The pandas index along an axis, if there is one."""
    if _is_pandas(values):
        return values.axes[axis] if -values.ndim <= axis < values.ndim else None
    if hasattr(values, "indexes") and -values.ndim <= axis < values.ndim:
        return values.indexes.get(values.dims[axis])
    return None


def in_order_of(wanted: Any, values: Any, axis: int) -> Any:
    """If an axis has the `wanted` labels in another order, pair by label and not by place."""
    own = labels(values, axis)
    if wanted is None or own is None or len(own) != len(wanted) or own.equals(wanted):
        return values
    if not (own.is_unique and wanted.is_unique) or set(own) != set(wanted):
        return values
    return taken(values, own.get_indexer(wanted), axis)


def taken(values: Any, places: Any, axis: int) -> Any:
    if _is_pandas(values):
        return values.take(places, axis=axis % values.ndim)
    return values.isel({values.dims[axis]: places})


def paired(headings: Any, gains: Any, omega: Any, positions: Any) -> tuple[Any, Any, Any, Any]:
    """The same, with axes in the order (member, agent), and labels in the headings' order."""
    require_no_agents("omega", omega)
    headings = agents_last("headings", headings)
    gains = agents_last("gains", gains, headings)
    positions = points_last(positions)
    agents = labels(headings, -1)
    gains = in_order_of(agents, gains, -1)
    positions = in_order_of(agents, positions, -2)
    members = labels(headings, -2)
    if members is None:
        members = labels(gains, -2)
    gains = in_order_of(members, gains, -2)
    positions = in_order_of(members, positions, -3)
    return headings, gains, in_order_of(members, omega, -1), positions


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
