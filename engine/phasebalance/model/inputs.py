"""From what a user passes to checked numbers, or to an error that says why not.

The limits of size lie well above real use, and are checked before the work that they bound.
"""

from datetime import timedelta
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.model.columns import Floats
from phasebalance.model.variables import Variable
from phasebalance.tolerances import LARGEST_NUMBER

MOST_MEMBERS = 10**13
MOST_COUNTED_AGENTS = 100_000  # for a study's `count`
MOST_TERMS = 5 * 10**7  # agents × harmonics: the splay law for 10,000 agents
MOST_TIMES = 10**6
MOST_RECORDED = 10**8  # times × agents, in one member

MOST_NODES = 10**6
MOST_EDGES = 10**7  # directed ones, in all of a study's graphs together
MOST_GRAPHS = 10_000
LARGEST_GRAPH_FILE = 64 * 10**6  # bytes; also once unpacked

LONGEST_AXIS = 10**7
MOST_DIMENSIONS = 32  # of a netCDF variable

LARGEST_STUDY_FILE = 64 * 10**6  # bytes
DEEPEST_NESTING = 32
LONGEST_WORD = 1000  # characters of a number or a key

LARGEST_TABLE = 256 * 10**6  # bytes; for a workbook, also once unpacked
MOST_TABLE_CELLS = 3 * 10**7
MOST_TABLE_COLUMNS = 500_000

DEFAULT_STEPS = 10**6
MOST_STEPS = 10**8  # keeps every angle inside the range of the kernel's sine and cosine

# How pint and astropy spell the units in which the model counts.
_OWN_UNITS = {"", "dimensionless", "rad", "radian", "s", "second", "m", "meter"}


def require_few_times(times: int) -> None:
    if times > MOST_TIMES:
        raise InputError(
            f"times lists {times:,} times, and the limit is {MOST_TIMES:,}; record fewer"
        )


def require_feasible_group(agents: int, harmonics: int, times: int) -> None:
    """Refuse a group of which even one member is too much to integrate or to record."""
    if agents * harmonics > MOST_TERMS:
        raise InputError(
            f"the law has {agents * harmonics:,} terms ({agents:,} agents x {harmonics:,} "
            f"harmonics), and the limit is {MOST_TERMS:,}; use fewer agents"
        )
    require_few_times(times)
    if agents * times > MOST_RECORDED:
        raise InputError(
            f"{times:,} times for {agents:,} agents are {agents * times:,} headings a member, and "
            f"the limit is {MOST_RECORDED:,}; record fewer times"
        )


def require_feasible_graph(nodes: int, edges: float) -> None:
    if not 2 <= nodes <= MOST_NODES:
        raise InputError(f"the graph has {nodes:,} nodes; give it from 2 to {MOST_NODES:,}")
    if edges > MOST_EDGES:
        raise InputError(
            f"there are {edges:,.0f} edges, counted each way, and the limit is {MOST_EDGES:,}; "
            "use fewer or sparser graphs, or no graph where every agent hears every other"
        )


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
