"""Walks the tree of a requirement. Nothing is compiled or run, and every number is a float."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.direct_measures import is_measure
from phasebalance.language.syntax import Node, mistake
from phasebalance.language.terms import FUNCTIONS, NOISES, OVER_NEIGHBOURS, OVER_TIME
from phasebalance.model.columns import wrap
from phasebalance.simulation.error_bounds import Sharpness
from phasebalance.text import suggestion
from phasebalance.verdicts import arithmetic
from phasebalance.verdicts.arithmetic import Condition, Number, applied, at_least, equal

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
    "sin": partial(arithmetic.of_gentle, np.sin, -1.0, 1.0),
    "cos": partial(arithmetic.of_gentle, np.cos, -1.0, 1.0),
    "tan": partial(arithmetic.of_periodic, np.tan, np.pi, np.inf),
    "wrap": partial(arithmetic.of_periodic, wrap, 2 * np.pi, np.pi),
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


class Evaluation:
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
            return arithmetic.for_all_agents(value)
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
                return arithmetic.both(*map(self._condition, node.args))
            case _, "or":
                return arithmetic.either(*map(self._condition, node.args))
            case "unary", sign:
                return applied(
                    np.negative if sign == "-" else np.positive, self._number(*node.args)
                )
        left, right = node.args
        if node.name == "^" and _is_wrap(left) and right.name == "2":
            return applied(np.square, arithmetic.size_of_angle(self._number(left.args[0])))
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
        return reduce(arithmetic.both, links)

    def _call(self, node: Node) -> Number:
        name, count = node.name, len(node.args)
        if name in _OF_SEVERAL and count > 1:
            return reduce(partial(applied, _OF_SEVERAL[name]), map(self._number, node.args))
        self._check_call(node)
        first, *others = node.args
        if name == "where":
            return arithmetic.chosen(self._condition(first), *map(self._number, others))
        if name == "abs" and _is_wrap(first):
            return arithmetic.size_of_angle(self._number(first.args[0]))
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*map(self._number, node.args))
        if is_single(argument := self._number(first)):
            raise self._mistake(
                first,
                f"{name} goes over a group's agents, and this has one value for the whole group; "
                f"leave {name} out",
            )
        return arithmetic.reduced(_REDUCTIONS[name], argument)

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
