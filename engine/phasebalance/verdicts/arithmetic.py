"""The values of an expression: numbers and margins, each between bounds that its errors give.

The member is the last axis. Before it come the agents and the recorded times, if there are any.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from phasebalance.model.columns import wrap

_ROUNDING = 8 * np.finfo(float).eps  # so that deg(rad(30)) is 30
_HAIR = np.finfo(float).tiny  # the margin of a tie, whose sign says whether it holds


class Number(NamedTuple):
    value: Any
    low: Any
    high: Any

    @classmethod
    def exactly(cls, value: Any) -> "Number":
        return cls(value, value, value)

    @property
    def is_exact(self) -> bool:
        return self.low is self.high


class Condition(NamedTuple):
    """Margins are positive where it holds, negative where it fails, and NaN where undefined."""

    margin: Any
    low: Any
    high: Any
    precision: Any = 0.0  # of the ties that it rests on

    @classmethod
    def exactly(cls, holds: Any) -> "Condition":
        margin = np.where(holds, 1.0, -1.0)
        return cls(margin, margin, margin)

    @property
    def is_open(self) -> Any:
        """Whether errors could make it go either way."""
        return (self.high > 0) & ~(self.low > 0)

    def negated(self) -> "Condition":
        return Condition(-self.margin, -self.high, -self.low, self.precision)

    def as_number(self) -> Number:
        return Number(*(np.heaviside(margin, 1.0) for margin in self[:3]))


def applied(function: Callable[..., Any], *arguments: Number) -> Number:
    """For a function that is monotone in each argument on either side of 0, or has a pole there."""
    value = function(*(argument.value for argument in arguments))
    if all(argument.is_exact for argument in arguments):
        return Number.exactly(value)
    corners = [function(*corner) for corner in product(*map(_extremes, arguments))]
    is_unbounded = reduce(
        np.logical_or, (np.isnan(corner) != np.isnan(value) for corner in corners)
    )
    if function in (np.divide, np.power):
        pole = arguments[1] if function is np.divide else arguments[0]
        has_pole = function is np.divide or arguments[1].low < 0
        is_unbounded = is_unbounded | (
            has_pole & (pole.low < pole.high) & (pole.low * pole.high <= 0)
        )
    low, high = reduce(np.fmin, corners, value), reduce(np.fmax, corners, value)
    return Number(value, np.where(is_unbounded, -np.inf, low), np.where(is_unbounded, np.inf, high))


def _extremes(number: Number) -> tuple[Any, ...]:
    if number.is_exact:
        return (number.value,)
    return number.low, number.high, np.clip(0.0, number.low, number.high)


def of_gentle(function: Callable[[Any], Any], least: float, most: float, angle: Number) -> Number:
    """For a function with values from `least` to `most`, and slopes from −1 to 1."""
    value = function(angle.value)
    if angle.is_exact:
        return Number.exactly(value)
    reach = np.maximum(angle.high - angle.value, angle.value - angle.low)
    return Number(value, np.maximum(value - reach, least), np.minimum(value + reach, most))


def of_periodic(
    function: Callable[[Any], Any], period: float, most: float, angle: Number
) -> Number:
    """For a function that rises from −`most` to `most` in each period, and then jumps back."""
    if angle.is_exact:
        return Number.exactly(function(angle.value))
    value, low, high = map(function, angle)
    jumps = (angle.high - angle.low >= period) | (low > high)
    return Number(value, np.where(jumps, -most, low), np.where(jumps, most, high))


def size_of_angle(angle: Number) -> Number:
    """abs(wrap(angle)), which does not jump at a half turn as wrap does."""
    return of_gentle(lambda value: np.abs(wrap(value)), 0.0, np.pi, angle)


def reduced(function: Callable[..., Any], argument: Number) -> Number:
    """Over the agents, and over the times."""
    axes = tuple(range(np.ndim(argument.value) - 1))
    if argument.is_exact:
        return Number.exactly(function(argument.value, axis=axes))
    return Number(*(function(values, axis=axes) for values in argument))


def chosen(condition: Condition, first: Number, second: Number) -> Number:
    value, low, high = (
        np.where(condition.margin > 0, *two) for two in zip(first, second, strict=True)
    )
    low = np.where(condition.is_open, np.minimum(first.low, second.low), low)
    high = np.where(condition.is_open, np.maximum(first.high, second.high), high)
    return Number(np.where(np.isnan(condition.margin), np.nan, value), low, high)


def _excess(left: Any, right: Any) -> Any:
    """left − right, or a hair if they differ by rounding alone."""
    excess = left - right
    tied = np.abs(excess) <= _ROUNDING * np.minimum(np.abs(left), np.abs(right))
    return np.where((tied & np.isfinite(excess)) | (left == right), _HAIR, excess)


def at_least(left: Number, right: Number, ties: Any) -> Condition:
    """`ties` says for which members a difference within the errors is none."""
    margin = _excess(left.value, right.value)
    if left.is_exact and right.is_exact:
        return Condition(margin, margin, margin)
    condition = Condition(margin, _excess(left.low, right.high), _excess(left.high, right.low))
    width = condition.high - condition.low
    is_tie = ties & condition.is_open & np.isfinite(width)
    margin, low, high = (np.where(is_tie, _HAIR, part) for part in condition[:3])
    return Condition(margin, low, high, np.where(is_tie, width / 2, 0.0))


def equal(left: Number, right: Number, ties: Any) -> Condition:
    return both(at_least(left, right, ties), at_least(right, left, ties))


def _lesser(first: Any, second: Any) -> Any:
    """One that fails outweighs one that is undefined."""
    least = np.fmin(first, second)
    return np.where(least < 0, least, np.minimum(first, second))


def both(first: Condition, second: Condition) -> Condition:
    margin, low, high = (_lesser(*two) for two in zip(first[:3], second[:3], strict=True))
    return Condition(margin, low, high, np.maximum(first.precision, second.precision))


def either(first: Condition, second: Condition) -> Condition:
    joined = both(first.negated(), second.negated()).negated()
    return joined._replace(precision=np.where(joined.margin > _HAIR, 0.0, joined.precision))


def for_all_agents(condition: Condition) -> Condition:
    *margins, precision = np.broadcast_arrays(*condition)
    axes = tuple(range(precision.ndim - 1))
    margin, low, high = (margin.min(axis=axes) for margin in margins)
    return Condition(margin, low, high, precision.max(axis=axes))
