"""From what a user passes to checked numbers, or to an error that says why not."""

from datetime import timedelta
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.model.columns import Floats
from phasebalance.model.variables import Variable
from phasebalance.tolerances import LARGEST_NUMBER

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
    """A count, of 1 or more."""
    if number(name, value) < 1 or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, at least 1; got {value}")
    return int(value)


def relative_error(name: str, value: Any) -> float:
    """A relative error σ, from 0 to below 1."""
    sigma = number(name, value)
    if not 0 <= sigma < 1:
        hint = f" For {sigma:g} %, write {sigma / 100:g}." if 1 <= sigma < 100 else ""
        raise InputError(f"{name} is a fraction, at least 0 and below 1; got {sigma:g}.{hint}")
    return sigma


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up; got {seed!r:.60}")
    return int(seed)


def require_allowed(key: str, variable: Variable, values: Floats) -> None:
    """Refuse values that a parameter cannot take. `key` is what the user typed."""
    if variable.allowed == "any" or not values.size:
        return
    least, greatest = values.min(), values.max()
    if variable.allowed == "fraction":
        relative_error(key, least)
        relative_error(key, greatest)
    if variable.allowed == "positive" and least <= 0:
        raise InputError(f"{key} must be positive; got {least:g}. Give more, or leave it out")
    if variable.allowed == "chance" and not 0 <= least <= greatest <= 1:
        wrong = least if least < 0 else greatest
        hint = f" For {wrong:g} %, write {wrong / 100:g}." if 1 < wrong <= 100 else ""
        raise InputError(f"{key} is a chance, from 0 to 1; got {wrong:g}.{hint}")
    if least < 0:
        raise InputError(f"{key} cannot be negative; got {least:g}. Give 0 or more")


def parameter_values(key: str, variable: Variable, given: Any) -> Floats:
    """The checked numbers that an argument gives for a parameter."""
    if variable.units == "s":
        given = seconds(key, given)
    values = numbers(key, given, variable.largest or LARGEST_NUMBER)
    require_allowed(key, variable, values)
    return values


def without_unit(key: str, law: WrittenLaw) -> tuple[str, str]:
    """A key's name and its unit, such as ("heading", "_deg"), if the law has that angle."""
    stem, unit = key[:-4], key[-4:]
    is_angle = unit in ("_deg", "_rad") and stem in law.angles
    return (stem, unit) if is_angle and key not in (*law.states, *law.parameters) else (key, "")
