"""The value of an expression, with bounds from the errors of what it reads.

This is interval arithmetic over the parser's tree. Nothing is compiled or run as Python, and every
number is a float. The member is the last axis, after any agents and recorded times.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any, NamedTuple, Protocol

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import is_measure
from phasebalance.language.syntax import Node, mistake
from phasebalance.language.terms import FUNCTIONS, NOISES, OVER_NEIGHBOURS, OVER_TIME
from phasebalance.model.columns import wrap
from phasebalance.simulation.error_bounds import Sharpness
from phasebalance.text import suggestion
from phasebalance.tolerances import ROUNDING, TIE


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
    """The value of a function that is monotone on either side of 0, or has a pole there."""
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
    """The value of a function with values from `least` to `most`, and slopes from −1 to 1."""
    value = function(angle.value)
    if angle.is_exact:
        return Number.exactly(value)
    reach = np.maximum(angle.high - angle.value, angle.value - angle.low)
    return Number(value, np.maximum(value - reach, least), np.minimum(value + reach, most))


def of_periodic(
    function: Callable[[Any], Any], period: float, most: float, angle: Number
) -> Number:
    """The value of a function that rises from −`most` to `most` in each period, and jumps back."""
    if angle.is_exact:
        return Number.exactly(function(angle.value))
    value, low, high = map(function, angle)
    jumps = (angle.high - angle.low >= period) | (low > high)
    return Number(value, np.where(jumps, -most, low), np.where(jumps, most, high))


def size_of_angle(angle: Number) -> Number:
    """abs(wrap(angle)), which does not jump at a half turn as wrap does."""
    return of_gentle(lambda value: np.abs(wrap(value)), 0.0, np.pi, angle)


def reduced(function: Callable[..., Any], argument: Number) -> Number:
    """A number, reduced over the agents and the times."""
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
    tied = np.abs(excess) <= ROUNDING * np.minimum(np.abs(left), np.abs(right))
    return np.where((tied & np.isfinite(excess)) | (left == right), TIE, excess)


def at_least(left: Number, right: Number, ties: Any) -> Condition:
    """`ties` says for which members a difference within the errors is none."""
    margin = _excess(left.value, right.value)
    if left.is_exact and right.is_exact:
        return Condition(margin, margin, margin)
    condition = Condition(margin, _excess(left.low, right.high), _excess(left.high, right.low))
    width = condition.high - condition.low
    is_tie = ties & condition.is_open & np.isfinite(width)
    margin, low, high = (np.where(is_tie, TIE, part) for part in condition[:3])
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
    return joined._replace(precision=np.where(joined.margin > TIE, 0.0, joined.precision))


def for_all_agents(condition: Condition) -> Condition:
    *margins, precision = np.broadcast_arrays(*condition)
    axes = tuple(range(precision.ndim - 1))
    margin, low, high = (margin.min(axis=axes) for margin in margins)
    return Condition(margin, low, high, precision.max(axis=axes))


Value = Number | Condition

_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_MONOTONE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "sign": np.sign,
    "clip": np.clip,
    "deg": np.degrees,
    "rad": np.radians,
}
_FUNCTIONS: dict[str, Callable[..., Number]] = {
    **{name: partial(applied, function) for name, function in _MONOTONE.items()},
    "sin": partial(of_gentle, np.sin, -1.0, 1.0),
    "cos": partial(of_gentle, np.cos, -1.0, 1.0),
    "tan": partial(of_periodic, np.tan, np.pi, np.inf),
    "wrap": partial(of_periodic, wrap, 2 * np.pi, np.pi),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "min": np.min,
    "max": np.max,
    "mean": np.mean,
    "sum": np.sum,
}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum, "hypot": np.hypot}
_OF_A_MOMENT = (*OVER_NEIGHBOURS, *NOISES, "delayed", "held")
_TRUTHS = {"true": True, "True": True, "false": False, "False": False}
IN_A_MEASURE = "put it in a measure, such as final(...), lowest(...) or always(...)"


class Variables(Protocol):
    """Where a walk finds the values of names and of measures."""

    def read(self, node: Node) -> Value: ...

    def sharpness(self, node: Node) -> Any:
        """The least of any variable below a node, for each member."""


def is_name(node: Node) -> bool:
    """Whether it stands for a variable."""
    return is_measure(node) or (node.kind == "name" and node.name not in (*_TRUTHS, "pi"))


def is_single(value: Value) -> bool:
    """Whether each member has one value, and not one for each agent or time."""
    return np.ndim(value[0]) <= 1


def as_number(value: Value) -> Number:
    return value.as_number() if isinstance(value, Condition) else value


class Interpreter:
    def __init__(self, text: str, variables: Variables) -> None:
        self._text, self._variables = text, variables

    def _mistake(self, node: Node, message: str) -> InputError:
        return mistake(self._text, node, message)

    def single(self, node: Node) -> Value:
        """A measure that is a condition on each agent must hold for all of them."""
        with np.errstate(all="ignore"):
            value = self._value(node)
        if is_single(value):
            return value
        if isinstance(value, Condition) and not self._compares_agents(node):
            return for_all_agents(value)
        raise self._mistake(
            node,
            "this has a value for each agent or time; take their min(...), max(...), mean(...) "
            "or sum(...), or name one agent by adding _2, say, to a variable",
        )

    def _compares_agents(self, node: Node) -> bool:
        if node.kind == "compare":
            return not is_single(self._value(node))
        return node.name in ("and", "or", "not") and any(map(self._compares_agents, node.args))

    def _condition(self, node: Node) -> Condition:
        if isinstance(value := self._value(node), Number):
            raise self._mistake(
                node, "this is a number, and neither true nor false; compare it with something"
            )
        return value

    def _number(self, node: Node) -> Number:
        return as_number(self._value(node))

    def _value(self, node: Node) -> Value:
        if is_name(node):
            return self._variables.read(node)
        match node.kind, node.name:
            case "number", digits:
                return Number.exactly(np.float64(digits))
            case "name", "pi":
                return Number.exactly(np.float64(np.pi))
            case "name", truth:
                return Condition.exactly(_TRUTHS[truth])
            case "rate", _:
                raise self._mistake(node, f"a rate changes with time; {IN_A_MEASURE}")
            case "call", _:
                return self._call(node)
            case "compare", _:
                return self._comparisons(node)
            case _, "not":
                return self._condition(node.args[0]).negated()
            case _, "and":
                return both(*map(self._condition, node.args))
            case _, "or":
                return either(*map(self._condition, node.args))
            case "unary", sign:
                return applied(
                    np.negative if sign == "-" else np.positive, self._number(*node.args)
                )
        left, right = node.args
        if node.name == "^" and _is_wrap(left) and right.name == "2":
            return applied(np.square, size_of_angle(self._number(left.args[0])))
        return applied(_OPERATORS[node.name], self._number(left), self._number(right))

    def _comparisons(self, node: Node) -> Condition:
        sides = [(self._number(side), self._variables.sharpness(side)) for side in node.args]
        links = []
        for sign, ((left, one), (right, other)) in zip(
            node.name.split(), pairwise(sides), strict=True
        ):
            is_strict = sign in ("<", ">", "!=")
            ties = np.minimum(one, other) >= (Sharpness.EXACT if is_strict else Sharpness.SHARP)
            if sign in ("==", "!="):
                link = equal(left, right, ties)
            else:
                link = at_least(*((left, right) if sign in (">=", "<") else (right, left)), ties)
            links.append(link.negated() if is_strict else link)
        return reduce(both, links)

    def _call(self, node: Node) -> Number:
        name, count = node.name, len(node.args)
        if name in _OF_SEVERAL and count > 1:
            return reduce(partial(applied, _OF_SEVERAL[name]), map(self._number, node.args))
        self._check_call(node)
        first, *others = node.args
        if name == "where":
            return chosen(self._condition(first), *map(self._number, others))
        if name == "abs" and _is_wrap(first):
            return size_of_angle(self._number(first.args[0]))
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*map(self._number, node.args))
        if is_single(argument := self._number(first)):
            raise self._mistake(
                first,
                f"{name} goes over a group's agents, and this has one value for the whole group; "
                f"leave {name} out",
            )
        return reduced(_REDUCTIONS[name], argument)

    def _check_call(self, node: Node) -> None:
        name, count = node.name, len(node.args)
        if name in _OF_A_MOMENT:
            raise self._mistake(node, f"{name} speaks of one moment; {IN_A_MEASURE}")
        wanted = {**FUNCTIONS, **dict.fromkeys(_REDUCTIONS, 1), "where": 3}
        if name not in wanted:
            remedy = suggestion(name, [*wanted, *OVER_TIME])
            raise self._mistake(node, f"there is no function {name:.60}; {remedy}")
        if count != wanted[name]:
            arguments = "one argument" if wanted[name] == 1 else f"{wanted[name]} arguments"
            raise self._mistake(
                node, f"{name} takes {arguments}, and has {count}; give it that many"
            )


def _is_wrap(node: Node) -> bool:
    return node.kind == "call" and node.name == "wrap" and len(node.args) == 1
