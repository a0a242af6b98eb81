"""From what a user passes to the parameters of members, or to an error that says why not."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats

LARGEST_HEADING = 1e6
LARGEST_NUMBER = 1e100


def numbers(name: str, values: Any, largest: float = LARGEST_NUMBER) -> Floats:
    """An array of finite real numbers."""
    try:
        if np.iscomplexobj(values) or values is None:
            raise TypeError
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be real numbers, in rows of equal length; got {values!r:.60}"
        ) from None
    if array.size and not -largest <= array.min() <= array.max() <= largest:
        bad = array[~(np.abs(array) <= largest)].flat[0]
        raise InputError(f"{name} holds {bad}; give finite numbers of size at most {largest:g}")
    return array


def number(name: str, value: Any) -> float:
    array = numbers(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number; got {value!r:.60}")
    return float(array)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive; got {value}")
    return float(value)


def whole(name: str, value: Any) -> int:
    """A count."""
    if number(name, value) < 1 or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, at least 1; got {value}")
    return int(value)


def relative_error(name: str, value: Any) -> float:
    """A gain error σ."""
    sigma = number(name, value)
    if not 0 <= sigma < 1:
        hint = f" For {sigma:g} %, write {sigma / 100:g}." if 1 <= sigma < 100 else ""
        raise InputError(f"{name} is a fraction, at least 0 and below 1; got {sigma:g}.{hint}")
    return sigma


def ensemble(
    headings: ArrayLike, gains: ArrayLike, omega: ArrayLike, positions: ArrayLike | None
) -> Columns:
    """The members' parameters, broadcast against each other."""
    heading = numbers("headings", headings, LARGEST_HEADING)
    if heading.ndim not in (1, 2) or heading.shape[-1] < 2:
        raise InputError(
            "headings must give at least two agents, with shape (agents,) or (members, agents); "
            f"got shape {heading.shape}"
        )
    agents = heading.shape[-1]
    gain = numbers("gains", gains)
    given = {
        "headings": (heading, (agents,)),
        "gains": (np.full(agents, gain) if gain.ndim == 0 else gain, (agents,)),
        "omega": (numbers("omega", omega), ()),
    }
    if positions is not None:
        given["positions"] = (numbers("positions", positions), (agents, 2))
    counts = {}
    for name, (array, shape) in given.items():
        if shape not in (array.shape, array.shape[1:]):
            raise InputError(
                f"{name} has shape {array.shape}, but headings gives {agents} agents; "
                f"give {name} the shape {shape}, or one such for each member"
            )
        counts[name] = 1 if array.shape == shape else len(array)
    count = max(counts.values())
    if any(n not in (1, count) or n == 0 for n in counts.values()):
        told = ", ".join(f"{name} has {n}" for name, n in counts.items() if n != 1)
        raise InputError(f"give one member, or the same number of members for each: {told}")
    full = {name: np.broadcast_to(a, (count, *shape)) for name, (a, shape) in given.items()}
    columns = {"initial_heading": full["headings"], "gain": full["gains"], "omega": full["omega"]}
    if positions is not None:
        columns["initial_x"], columns["initial_y"] = np.moveaxis(full["positions"], -1, 0)
    return columns
