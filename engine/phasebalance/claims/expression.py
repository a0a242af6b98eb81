"""Expressions over a result's variables, such as `max(final_x) < 1 and settling_time < 60`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.evaluation import (
    IN_A_MEASURE,
    Condition,
    Interpreter,
    Number,
    Value,
    as_number,
    is_name,
)
from phasebalance.errors import InputError
from phasebalance.language.law import (
    as_text,
    errors_in,
    is_measure,
    measures_in,
    name_of,
    on_one_line,
)
from phasebalance.language.syntax import Node, mistake, parse_expression
from phasebalance.model import built_in
from phasebalance.model.columns import Floats, Status
from phasebalance.model.dataset import variables_of
from phasebalance.model.settings import Settings
from phasebalance.model.variables import CONSTANTS
from phasebalance.simulation.error_bounds import Sharpness
from phasebalance.simulation.finer_runs import values_of
from phasebalance.text import suggestion
from phasebalance.tolerances import TIE

LONGEST = 1000  # characters

_STATUS_CODES = {status.name.lower(): int(status) for status in Status}
_BOOKKEEPING = ("index", "precision", "noise_key", *(f"constant_{name}" for name in CONSTANTS))
_COUNT = "N"


class MissingVariableError(InputError, AttributeError):
    """The members lack a variable. A batch says so with an AttributeError too."""


class _Reference(NamedTuple):
    """What a name or a measure in the text stands for."""

    variable: str
    agent: int | None = None


def with_measures(settings: Settings, measures: tuple[tuple[str, str], ...]) -> Settings:
    missing = [pair for pair in measures if pair[0] not in dict(settings.measures)]
    return replace(settings, measures=(*settings.measures, *missing)) if missing else settings


class Expression:
    """Checked as it is made. `key` says where the text came from, for messages.

    `measures` are those that stand directly in it. Members must have been run with them.
    """

    def __init__(self, key: str, text: str, settings: Settings) -> None:
        self.key, self.text = key, on_one_line(as_text(key, text))
        with errors_in(key):
            if len(self.text) > LONGEST:
                raise InputError(
                    f"it has {len(self.text):,} characters, and the limit is {LONGEST}; shorten it"
                )
            self._tree = parse_expression(self.text)
            self.measures = measures_in([self.text])
            self.settings = with_measures(settings, self.measures)
            self._known = variables_of(self.settings)
            self._names = {node: self._name(node) for node in _names_in(self._tree)}
            self._example = Interpreter(self.text, _Reading(self, None)).single(self._tree)

    def _name(self, node: Node) -> _Reference:
        name = name_of(node) if is_measure(node) else node.name
        names = [known for known in self._known if known not in _BOOKKEEPING]
        if name in (*names, _COUNT):
            return _Reference(name)
        numbered = re.fullmatch(r"(.+)_([0-9]{1,9})", name)
        variable = numbered[1] if numbered else name
        if not numbered or variable not in names:
            message = f"there is no variable {variable:.60}; {self._instead_of(variable, names)}"
            raise mistake(self.text, node, message)
        if "agent" not in self._known[variable].dims:
            message = f"{variable} belongs to the whole group; write it without _{numbered[2]}"
            raise mistake(self.text, node, message)
        return _Reference(variable, int(numbered[2]))

    def _instead_of(self, name: str, names: list[str]) -> str:
        if name in _STATUS_CODES:
            return f"write status == {_STATUS_CODES[name]}"
        helpers = self.settings.law.helpers if self.settings.is_written else ()
        if name in (*helpers, "nearest", "t", "agent"):
            return IN_A_MEASURE
        if name == "settling_time":
            return "give the law an until, or use last_time(...)"
        return suggestion(name, names)

    @property
    def variables(self) -> set[str]:
        names = {name.variable for name in self._names.values()} - {_COUNT}
        return {self._margin_of(name) or name for name in names}

    def _margin_of(self, variable: str) -> str | None:
        """The variable that holds the margin, if this is a measure that is a condition."""
        is_measure = variable in dict(self.settings.measures)
        return f"{variable}_margin" if is_measure and f"{variable}_margin" in self._known else None

    @property
    def is_angle(self) -> bool:
        """Whether it is just the name of an angle."""
        name = self._names.get(self._tree)
        return bool(name and name.variable != _COUNT and self._known[name.variable].units == "rad")

    def require_condition(self) -> None:
        if not isinstance(self._example, Condition):
            raise InputError(
                f"{self.key}: {self.text!r:.80} is a number, and neither true nor false; "
                "compare it with something, as in settling_time < 60"
            )

    def _evaluated(self, node: Node, batch: Batch) -> Value:
        return Interpreter(self.text, _Reading(self, batch)).single(node)

    def condition(self, batch: Batch) -> Condition:
        value = self._evaluated(self._tree, batch)
        assert isinstance(value, Condition)
        return Condition._make(np.broadcast_to(part, batch.count) for part in value)

    def number(self, batch: Batch) -> Number:
        """A condition counts as 1 where it holds, and as 0 where it fails."""
        return as_number(self._evaluated(self._tree, batch))

    def margins(self, batch: Batch) -> dict[str, Floats]:
        """One for each way to fail, by its text."""
        exact = batch.without_errors()
        return {
            self._text_of(way): self._evaluated(way, exact)[0] for way in _ways_to_fail(self._tree)
        }

    def _text_of(self, node: Node) -> str:
        if node.kind == "compare" and len(node.args) == 2:
            return f" {node.name} ".join(self.text[side.start : side.end] for side in node.args)
        return self.text[node.start : node.end]

    def readings(self, member: Batch) -> dict[str, Any]:
        """The values of the names and of the measures, for a batch of one."""
        reading = _Reading(self, member.without_errors())
        found: dict[str, Any] = {}
        for node, name in self._names.items():
            value = reading.read(node)
            if name.variable == "settling_time" and member.cut_short.item():
                found[node.name] = f"over {np.ravel(value[0])[0]:.6g}"
            elif np.size(value[0]) == 1:
                number = float(np.ravel(value[0])[0])
                found[self._text_of(node)] = number > 0 if isinstance(value, Condition) else number
        return found


class _Reading:
    """The variables of a batch. With no batch they are stand-ins, which have the right shapes."""

    def __init__(self, expression: Expression, batch: Batch | None) -> None:
        self._expression, self._batch = expression, batch
        self._settings = expression.settings

    def read(self, node: Node) -> Value:
        variable, agent = self._expression._names[node]
        if variable == _COUNT:
            return Number.exactly(np.float64(self._batch.agents if self._batch else 1))
        if margin := self._expression._margin_of(variable):
            return self._condition(self._number(margin, agent), self._number(variable, agent), node)
        number = self._number(variable, agent)
        if variable in built_in.YES_OR_NO and not self._settings.is_written:
            return Condition(*(np.where(values > 0.5, 1.0, -1.0) for values in number))
        return number

    def _condition(self, margin: Number, holds: Number, node: Node) -> Condition:
        """The kernel says which way a tie goes, since only it knows whether the sign was strict."""
        sign = np.where(holds.value > 0.5, 1.0, -1.0)
        value = sign * np.fmax(np.abs(margin.value), TIE)
        is_open = (margin.low <= 0) & (margin.high >= 0)
        needed = np.where(sign > 0, Sharpness.SHARP, Sharpness.EXACT)
        is_tie = is_open & (self.sharpness(node) >= needed)
        is_sure = is_tie | np.isnan(margin.value)
        low, high = (np.where(is_sure, value, bound) for bound in (margin.low, margin.high))
        precision = np.where(is_tie, (margin.high - margin.low) / 2, 0.0)
        return Condition(
            value, low, np.where(is_open & ~is_tie, np.fmax(high, TIE), high), precision
        )

    def _number(self, variable: str, agent: int | None) -> Number:
        dims = self._expression._known[variable].dims
        if self._batch is None:
            is_single = not dims or (agent is not None and dims == ("agent",))
            return Number.exactly(np.ones(1 if is_single else (1, 1)))
        self._require(self._batch, variable, agent)
        values, error = (
            self._batch.read(variable).astype(float, copy=False),
            self._batch.generous_error(variable),
        )
        if variable == "settling_time":
            values = values_of(self._batch.columns, variable, self._settings)
            highest = np.where(self._batch.cut_short, np.inf, values + error)
            return Number(values, np.where(np.isinf(error), 0.0, values - error), highest)
        if not error.any():
            return Number.exactly(_member_last(values, agent))
        low = np.where(np.isinf(error), -np.inf, values - error)
        high = np.where(np.isinf(error), np.inf, values + error)
        return Number(*(_member_last(part, agent) for part in (values, low, high)))

    def _require(self, batch: Batch, variable: str, agent: int | None) -> None:
        key = self._expression.key
        if variable not in batch.columns:
            remedy = built_in.how_to_get(variable)
            if "time" in self._expression._known[variable].dims:
                remedy = f"record it with times, use initial_{variable} or final_{variable}, or "
                remedy += IN_A_MEASURE
            raise MissingVariableError(f"{key}: these members have no {variable}; {remedy}")
        if agent is not None and not 1 <= agent <= batch.agents:
            raise InputError(
                f"{key}: there is no {variable}_{agent}; number the agents from 1 to {batch.agents}"
            )

    def sharpness(self, node: Node) -> Any:
        least: Any = Sharpness.EXACT
        for below in _names_in(node) if self._batch else ():
            variable = self._expression._names[below].variable
            if self._batch and variable != _COUNT:
                variable = self._expression._margin_of(variable) or variable
                least = np.minimum(least, self._batch.sharpness(variable))
        return least


def _member_last(values: Floats, agent: int | None) -> Floats:
    values = np.moveaxis(values, 0, -1)
    if agent is None:
        return values
    return values[agent - 1] if values.ndim == 2 else values[:, [agent - 1]]


def _names_in(node: Node) -> Iterator[Node]:
    """What is inside a measure is the kernel's to read."""
    if is_name(node):
        yield node
        return
    for argument in node.args:
        yield from _names_in(argument)


def _ways_to_fail(node: Node) -> list[Node]:
    """The sides of an `and`, and the links of a < b < c. max(a, b) < c is two, too."""
    if node.kind == "binary" and node.name == "and":
        return [way for side in node.args for way in _ways_to_fail(side)]
    if node.kind != "compare":
        return [node]
    ways = []
    for sign, (left, right) in zip(node.name.split(), pairwise(node.args), strict=True):
        of_left, of_right = {"<": ("max", "min"), ">": ("min", "max")}.get(sign[0], ("", ""))
        lefts = _arguments_of(of_left, left)
        rights = _arguments_of(of_right, right) if len(lefts) == 1 else [right]
        ways += [node._replace(name=sign, args=sides) for sides in product(lefts, rights)]
    return ways


def _arguments_of(function: str, node: Node) -> list[Node]:
    if node.kind == "call" and node.name == function and len(node.args) > 1:
        return [inner for outer in node.args for inner in _arguments_of(function, outer)]
    return [node]
