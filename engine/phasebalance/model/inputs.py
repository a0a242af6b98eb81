"""From what a user passes to the parameters of members, or to an error that says why not."""

from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.model import labelled
from phasebalance.model.columns import Columns, Floats
from phasebalance.tolerances import LARGEST_FACTOR, LARGEST_HEADING, LARGEST_NUMBER

# How pint and astropy spell the units in which the model counts.
_OWN_UNITS = {"", "dimensionless", "rad", "radian", "s", "second", "m", "meter"}
_OWN_UNITS |= {"1 / s", "1 / second", "rad / s", "radian / second"}


def _require_bare(name: str, values: Any) -> None:
    """Refuse what would lose its meaning as a plain array: masks, and other units."""
    if isinstance(values, list | tuple):
        for value in values:
            if not isinstance(value, float | int):
                _require_bare(name, value)
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; leave those members out, or fill them in")
    elif hasattr(values, "dims") and hasattr(values, "data"):
        _require_bare(name, values.data)
    elif hasattr(values, "magnitude") or hasattr(values, "to_value"):
        unit = str(getattr(values, "units", getattr(values, "unit", "")))
        if unit not in _OWN_UNITS:
            raise InputError(f"{name} is in {unit}; convert it to radians, seconds and metres")


def numbers(name: str, values: Any, largest: float = LARGEST_NUMBER) -> Floats:
    """An array of finite real numbers."""
    _require_bare(name, values)
    try:
        array = np.asarray(values)
        # NumPy would turn complex numbers, dates, spans of time and records into floats.
        if array.dtype.kind in "cmMV" or values is None:
            raise TypeError
        if array.dtype == object and any(isinstance(value, np.timedelta64) for value in array.flat):
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be real numbers, in rows of equal length; got {values!r:.60}"
        ) from None
    if array.size and not -largest <= array.min() <= array.max() <= largest:
        bad = array[~(np.abs(array) <= largest)].flat[0]
        raise InputError(f"{name} holds {bad}; give finite numbers of size at most {largest:g}")
    return array


def seconds(name: str, values: Any) -> Floats:
    """Spans of time: numbers of seconds, or the timedeltas of Python, NumPy or pandas."""
    _require_bare(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "m":
            values = array / np.timedelta64(1, "s")
        elif array.dtype == object:
            values = np.reshape([_in_seconds(value) for value in array.flat], array.shape)
    except (TypeError, ValueError):
        pass  # `numbers` says what is wrong
    return numbers(name, values)


def _in_seconds(value: Any) -> Any:
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value / np.timedelta64(1, "s") if isinstance(value, np.timedelta64) else value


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


def without_unit(key: str, law: WrittenLaw) -> tuple[str, str]:
    """Such as ("heading", "_deg") for heading_deg, if the law has that angle."""
    stem, unit = key[:-4], key[-4:]
    is_angle = unit in ("_deg", "_rad") and stem in law.angles
    return (stem, unit) if is_angle and key not in (*law.states, *law.parameters) else (key, "")


def ensemble(
    headings: ArrayLike,
    gains: ArrayLike,
    omega: ArrayLike,
    positions: ArrayLike | None,
    **vehicles: ArrayLike,
) -> Columns:
    """The members' parameters, broadcast against each other.

    `vehicles` may give `detuning` and `speeds` like the gains, and `max_turn_rate` and `noise`
    like ω.
    """
    headings, gains, omega, positions = labelled.paired(headings, gains, omega, positions)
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
    for name, values in vehicles.items():
        given[name] = _vehicle_numbers(name, values, headings, agents)
    counts = {}
    for name, (array, shape) in given.items():
        if shape not in (array.shape, array.shape[1:]):
            raise InputError(
                f"{name} has shape {array.shape}, but headings gives {agents} agents; "
                f"give {name} the shape {shape}, or one such for each member"
            )
        counts[name] = 1 if array.shape == shape else len(array)
    count = max(counts.values())
    if any(own not in (1, count) or own == 0 for own in counts.values()):
        listing = ", ".join(f"{name} has {own}" for name, own in counts.items() if own != 1)
        raise InputError(f"give one member, or the same number of members for each: {listing}")
    full = {name: np.broadcast_to(array, (count, *shape)) for name, (array, shape) in given.items()}
    columns = {"initial_heading": full["headings"], "gain": full["gains"], "omega": full["omega"]}
    if positions is not None:
        columns["initial_x"], columns["initial_y"] = np.moveaxis(full["positions"], -1, 0)
    return columns | {name: full[name] for name in vehicles}


def _vehicle_numbers(
    name: str, values: Any, headings: Any, agents: int
) -> tuple[Floats, tuple[int, ...]]:
    """The numbers, and the shape that they have for one member."""
    if name in ("detuning", "speeds"):
        _, values, _, _ = labelled.paired(headings, values, 0, None)
        array = numbers(name, values, LARGEST_FACTOR if name == "speeds" else LARGEST_NUMBER)
        array = np.full(agents, array) if array.ndim == 0 else array
        shape: tuple[int, ...] = (agents,)
    else:
        labelled.require_no_agents(name, values)
        _, _, values, _ = labelled.paired(headings, None, values, None)
        array, shape = numbers(name, values), ()
    if name in ("speeds", "max_turn_rate") and (array <= 0).any():
        raise InputError(f"{name} must be positive; got {array.min():g}")
    if name == "noise" and (array < 0).any():
        raise InputError(f"noise cannot be negative; got {array.min():g}")
    return array, shape
