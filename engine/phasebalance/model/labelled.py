"""Labels: on the axes of xarray's and pandas' arrays, as a dict's keys, and on a graph's nodes.

Values that have labels go to their agents by label, and not by place. Neither library is imported.
"""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.inputs import numbers
from phasebalance.model.variables import NODE_LABEL
from phasebalance.text import some_of

_MEMBER_NAMES = ("member", "sample", "row")

ORDERS = ("sorted", "natural", "file")
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,100})(\.0*)?", re.ASCII)


def _is_xarray(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "transpose")


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "axes") and hasattr(values, "iloc")


def _agent_dimension(dims: Any) -> Any:
    """The dimension called agent, or else the last that is not named for members."""
    if "agent" in dims:
        return "agent"
    others = [dim for dim in dims if dim not in _MEMBER_NAMES]
    return others[-1] if others else None


def agents_last(name: str, values: Any, like: Any = None) -> Any:
    """The values with the agent as the last axis. `like` is another array, already so arranged."""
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


def index_along(values: Any, axis: int) -> Any:
    """The pandas index along an axis, if there is one."""
    if _is_pandas(values):
        return values.axes[axis] if -values.ndim <= axis < values.ndim else None
    if hasattr(values, "indexes") and -values.ndim <= axis < values.ndim:
        return values.indexes.get(values.dims[axis])
    return None


def in_order_of(wanted: Any, values: Any, axis: int) -> Any:
    """The values with an axis in the order of the `wanted` labels, if it has just those."""
    own = index_along(values, axis)
    if wanted is None or own is None or len(own) != len(wanted) or own.equals(wanted):
        return values
    if not (own.is_unique and wanted.is_unique) or set(own) != set(wanted):
        return values
    return taken(values, own.get_indexer(wanted), axis)


def taken(values: Any, places: Any, axis: int) -> Any:
    if _is_pandas(values):
        return values.take(places, axis=axis % values.ndim)
    return values.isel({values.dims[axis]: places})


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
    """The place of each node among the labels."""
    exact = {str(label): place for place, label in enumerate(labels)}
    taken = {exact.get(str(node)) for node in nodes}
    alike = {_plain(label): place for place, label in enumerate(labels) if place not in taken}
    return [exact.get(str(node), alike.get(_plain(node))) for node in nodes]


def counted_from(labels: Sequence[Any]) -> range | None:
    """The numbers from 1, or from 0, if the labels are just those, in any order."""
    for counting in (range(1, len(labels) + 1), range(len(labels))):
        if set(map(_plain, labels)) == set(map(str, counting)):
            return counting
    return None


def match_to_nodes(
    given: Mapping[str, Any], nodes: Sequence[Any] | None
) -> tuple[dict[str, Any], list[str]]:
    """The agents' values in the order of the nodes, and the names of those that went by place.

    With no graph, and so no `nodes`, the labels of the first value say who is who.
    """
    arranged = {}
    like = None
    for name, values in given.items():
        values = _arranged(name, values, like)
        like = values if like is None else like
        arranged[name] = values
    of_graph = nodes is not None
    if nodes is None:
        nodes = _own_order(*next(iter(arranged.items())))
    matched = {
        name: _in_node_order(name, values, nodes, of_graph) for name, values in arranged.items()
    }
    by_place = [
        name for name, values in arranged.items() if matched[name] is values and _is_list(values)
    ]
    return matched, by_place


def _agent_axis(name: str) -> int:
    return -2 if name == "positions" else -1


def _arranged(name: str, values: Any, like: Any) -> Any:
    if name == "positions":
        return points_last(values)
    return agents_last(name, values, like)


def _is_list(values: Any) -> bool:
    return isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0


def _agent_labels(name: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping):
        return list(values)
    if NODE_LABEL in getattr(values, "coords", ()) and values[NODE_LABEL].ndim == 1:
        return list(values[NODE_LABEL].values)  # of a result, whose index only counts the agents
    index = index_along(values, _agent_axis(name))
    return [] if index is None else list(index)


def _own_order(name: str, values: Any) -> Sequence[Any]:
    labels = _agent_labels(name, values)
    return (counted_from(labels) or labels) if isinstance(values, Mapping) else labels


def _in_node_order(name: str, values: Any, nodes: Sequence[Any], of_graph: bool) -> Any:
    """The very same object, if it goes by place."""
    labels = _agent_labels(name, values)
    if isinstance(values, Mapping):
        return _from_mapping(name, values, nodes or counted_from(labels) or ())
    if not (labels and nodes):
        return values
    places = places_among(labels, nodes)
    if None not in places and len(labels) == len(nodes):
        return taken(values, places, _agent_axis(name))
    # An index that only counts says nothing of who is who.
    if not of_graph or counted_from(labels):
        return values
    if any(place is not None and isinstance(labels[place], str) for place in places):
        raise _mismatch(name, labels, nodes)
    warnings.warn(
        f"{name} goes to the agents by place, as its labels ({some_of(labels)}) are not the "
        f"graph's ({some_of(nodes)}); give it those, or give a plain array",
        StudyWarning,
        stacklevel=5,
    )
    return values


def _from_mapping(name: str, values: Mapping[Any, Any], nodes: Sequence[Any]) -> Any:
    labels = list(values)
    if not nodes:
        raise InputError(
            f"{name} is a dict, but the agents have no labels; give a graph that names its nodes, "
            "number the keys from 1, or give a list"
        )
    places = [place for place in places_among(labels, nodes) if place is not None]
    if not len(places) == len(labels) == len(nodes):
        raise _mismatch(name, labels, nodes)
    each = [numbers(name, values[labels[place]]) for place in places]
    try:
        return np.stack(np.broadcast_arrays(*each), _agent_axis(name))
    except ValueError:
        raise InputError(f"{name}: give every agent values of the same, fitting shape") from None


def _mismatch(name: str, labels: list[Any], nodes: Sequence[Any]) -> InputError:
    places = places_among(labels, nodes)
    missing = [node for node, place in zip(nodes, places, strict=True) if place is None]
    used = set(places)
    spare = [label for place, label in enumerate(labels) if place not in used]
    faults = [f"it lacks {some_of(missing)}"] if missing else []
    faults += [f"it has {some_of(spare)} too many"] if spare else []
    return InputError(
        f"the labels of {name} are not the agents': {', and '.join(faults)}; "
        "give one value for each"
    )
