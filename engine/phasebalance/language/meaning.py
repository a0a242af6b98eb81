"""Gives nodes their meaning: finds what each name stands for, and refuses what makes no sense."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from phasebalance.errors import InputError
from phasebalance.language.syntax import Equation, Node, mistake
from phasebalance.language.terms import (
    EDGE,
    FUNCTIONS,
    GROUP,
    NOISES,
    OF_CONDITIONS,
    OVER_AGENTS,
    OVER_NEIGHBOURS,
    OVER_TIME,
    Level,
    Term,
    in_order,
    number,
)

LINK_PARAMETERS = ("link_delay", "link_period", "link_loss", "link_radius")
_OF_A_PERFECT_LINK = {"link_delay": 0.0, "link_loss": 0.0, "link_radius": math.inf}
_TRUE = Term("at_most", number(0), number(0))
CONSTANTS = {
    "t": Term("time"),
    "N": Term("count"),
    "agent": Term("agent"),
    "pi": number(math.pi),
    "link_weight": Term("link_weight"),
    "true": _TRUE,
    "false": Term("not", _TRUE),
}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_ARGUMENTS = {
    **{name: (count,) for name, count in FUNCTIONS.items()},
    **dict.fromkeys((*OVER_NEIGHBOURS, *OVER_AGENTS), (1,)),
    **dict.fromkeys(OVER_TIME, (1, 2, 3)),
    **{"final": (1,), "where": (3,), "hypot": (2, 3), "delayed": (2,), "held": (2,)},
    **{"white_noise": (0,), "held_noise": (1,)},
}
_LINEAR = ("add", "sub", "neg", "deg", "rad", "sum", "mean", "sum_j", "mean_j", "neighbour")
_LINEAR_IN_ONE = {"mul": (0, 1), "div": (0,), "of_agent": (0,), "rate": (0,)}


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was most likely meant."""
    by_lower_case = {name.lower(): name for name in known if name != word}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return by_lower_case[close[0]] if close else None


class Scope:
    """The names of a law. With `given` as None, every unknown name is a parameter."""

    def __init__(
        self, text: str, equations: list[Equation], given: Mapping[str, Level] | None
    ) -> None:
        self._text, self._given = text, given
        self._states = [left.name for left, _ in equations if left.kind == "rate"]
        self._equations = {(left.kind, left.name): right for left, right in equations}
        self._defined: dict[tuple[str, str], Term] = {}
        self._noisy: set[Term] = set()
        self._in_law = True
        self.parameters: dict[str, None] = {}  # those that were read, in order
        self.measures: dict[str, Term] = {}
        calls = [n for _, right in equations for n in right.walk() if n.kind == "call"]
        self._places = {
            node: place
            for noise in NOISES
            for place, node in enumerate(call for call in calls if call.name == noise)
        }
        for key in self._in_order_of_need():
            self._defined[key] = self._definition(key)
        self.rates = {state: self._defined["rate", state] for state in self._states}
        self._in_law = False

    def _in_order_of_need(self) -> list[tuple[str, str]]:
        needs = {
            key: [need for node in right.walk() for need in self._needs(node)]
            for key, right in self._equations.items()
        }
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            names = [name + ("'" if kind == "rate" else "") for kind, name in circle]
            place = next(
                n for n in self._equations[circle[0]].walk() if circle[1] in self._needs(n)
            )
            raise self._mistake(
                place,
                f"this is a circle: {' needs '.join(names):.200}; make one of them a state, or "
                "solve for it",
            ) from None

    def _needs(self, node: Node) -> list[tuple[str, str]]:
        if node.kind not in ("name", "rate"):
            return []
        name = self._split(node.name)[0]
        names = "xyz" if name == "nearest" else [name]
        return [(node.kind, name) for name in names if (node.kind, name) in self._equations]

    def _definition(self, key: tuple[str, str]) -> Term:
        node = self._equations[key]
        if key[0] == "name":
            return self._term(node)
        return self._outside_a_sum(node, self._number(node))

    def _mistake(self, node: Node, message: str) -> InputError:
        return mistake(self._text, node, message)

    def expression(self, text: str, node: Node, is_measure: bool) -> Term:
        """The meaning of a measure, or else of the condition of `until`."""
        self._text = text
        term = self._term(node) if is_measure else self._condition(node)
        self._outside_a_sum(node, term)
        parts = in_order([term], stop=lambda part: part.op == "rate")
        if any(part.op == "white_noise" for part in parts):
            raise self._mistake(node, "white noise has no value at a moment; read a state")
        if is_measure and term.moves:
            remedy = "put it in final(...), lowest(...), highest(...), average(...) or the like"
            raise self._mistake(node, f"this changes with time; {remedy}")
        if not is_measure and any(part.op in OVER_TIME for part in parts):
            raise self._mistake(node, "this is asked at each moment; leave the measure out")
        return term

    def positions(self) -> tuple[Term, ...]:
        """x, y and any z; or nothing, where the law lacks x or y."""
        if self._given is not None and not (self._is_declared("x") and self._is_declared("y")):
            return ()
        names = [name for name in "xyz" if self._is_declared(name)]
        return tuple(self._declared(name) for name in names)

    def _is_declared(self, name: str) -> bool:
        is_given = self._given is not None and name in self._given
        return is_given or name in self._states or ("name", name) in self._equations

    def _split(self, name: str) -> tuple[str, str]:
        """A name's stem, and whose value it means: "j", an agent's number, or "" for one's own."""
        found = re.fullmatch(r"(.+)_(j|[0-9]{1,9})", name)
        if not found or self._is_declared(name):
            return name, ""
        is_known = self._is_declared(found[1]) or found[1] in ("nearest", *self.measures)
        return (found[1], found[2]) if found[2] == "j" or is_known else (name, "")

    def _declared(self, name: str) -> Term:
        if name in self._states:
            return Term("state", value=name)
        if ("name", name) in self._defined:
            return self._defined["name", name]
        self.parameters[name] = None
        return Term("parameter", value=name, level=(self._given or {}).get(name, GROUP))

    def _name(self, node: Node) -> Term:
        name, whose = self._split(node.name)
        term = self._rate(node, name) if node.kind == "rate" else self._own_value(node, name)
        if whose and term.level == EDGE:
            raise self._mistake(node, f"{name} holds a neighbour's value already; write {name}")
        if not whose or term.level == GROUP:
            return term
        if whose == "j":
            return self._made(node, "neighbour", term)
        if int(whose) < 1:
            raise self._mistake(node, f"there is no {node.name}; number the agents from 1")
        return self._made(node, "of_agent", term, value=int(whose))

    def _rate(self, node: Node, name: str) -> Term:
        if name not in self._states:
            raise self._mistake(node, f"{name:.60} is not a state; add a line {name:.60}' = ...")
        return Term("rate", self._defined["rate", name], value=name)

    def _own_value(self, node: Node, name: str) -> Term:
        if self._is_declared(name):
            return self._declared(name)
        if name in CONSTANTS or name in self.measures:
            return CONSTANTS.get(name) or self.measures[name]
        if name == "nearest":
            if self._given is not None and not self.positions():
                raise self._mistake(node, "nearest needs positions; give the law an x and a y")
            return Term("nearest", *self.positions())
        when, _, state = name.partition("_")
        if state in self._states and when == "initial":
            return Term("initial", value=state)
        if state in self._states and when == "final" and not self._in_law:
            return Term("final", self._declared(state))
        if name in _OF_A_PERFECT_LINK:
            return number(_OF_A_PERFECT_LINK[name])
        if self._given is None:
            return self._declared(name)
        raise self._mistake(node, self._unknown(name))

    def _unknown(self, name: str) -> str:
        if name == "link_period":
            return "the links have no period; give one, or leave this out"
        known = [*(self._given or ()), *(name for _, name in self._equations), *CONSTANTS]
        guess = closest(name, [*known, "nearest", *self.measures])
        remedy = "give it a value under [agents] or [group], or define it"
        return (
            f"{name:.60} is unknown; "
            + (f"did you mean {guess}? If not, " if guess else "")
            + remedy
        )

    def _outside_a_sum(self, node: Node, term: Term) -> Term:
        if term.level != EDGE:
            return term
        while inner := [part for part in node.args if self._term(part).level == EDGE]:
            node = inner[0]
        raise self._mistake(
            node,
            f"{node.name:.60} is a neighbour's value; put it inside sum_j(...), mean_j(...), "
            "min_j(...) or max_j(...)",
        )

    def _made(self, node: Node, op: str, *args: Term, value: object = None) -> Term:
        """A term, once it is seen to be linear in any white noise."""
        term = Term(op, *args, value=value)
        noisy = [place for place, argument in enumerate(args) if self._is_noisy(argument)]
        if noisy and self._in_law:
            in_one = len(noisy) == 1 and noisy[0] in _LINEAR_IN_ONE.get(op, ())
            if not (in_one or op in (*_LINEAR, "where")):
                raise self._mistake(
                    node,
                    "this is not linear in white_noise(), and so has no meaning; add the noise "
                    "to the rate, or for a sensor's error use held_noise(period)",
                )
            self._noisy.add(term)
        return term

    def _is_noisy(self, term: Term) -> bool:
        term = term.args[0] if term.op == "rate" else term
        return term.op == "white_noise" or term in self._noisy

    def _number(self, node: Node) -> Term:
        term = self._term(node)
        return Term("where", term, number(1), number(0)) if term.is_condition else term

    def _condition(self, node: Node) -> Term:
        term = self._term(node)
        if not term.is_condition:
            message = "this is a number, and neither true nor false; compare it with something"
            raise self._mistake(node, message)
        return term

    def _term(self, node: Node) -> Term:
        match node.kind, node.name:
            case "number", digits:
                return number(float(digits))
            case (("name" | "rate"), _):
                return self._name(node)
            case "call", _:
                return self._call(node)
            case "compare", signs:
                sides = pairwise(map(self._number, node.args))
                links = zip(signs.split(), sides, strict=True)
                conditions = [self._comparison(node, sign, *pair) for sign, pair in links]
                return reduce(lambda *both: Term("and", *both), conditions)
            case _, ("and" | "or" | "not"):
                return Term(node.name, *map(self._condition, node.args))
            case "unary", sign:
                operand = self._number(node.args[0])
                return self._made(node, "neg", operand) if sign == "-" else operand
        return self._made(node, _ARITHMETIC[node.name], *map(self._number, node.args))

    def _comparison(self, node: Node, sign: str, left: Term, right: Term) -> Term:
        if sign in ("==", "!="):
            equal = self._made(node, "equal", left, right)
            return equal if sign == "==" else Term("not", equal)
        sides = (left, right) if sign.startswith("<") else (right, left)
        return self._made(node, "at_most" if sign.endswith("=") else "less", *sides)

    def _call(self, node: Node) -> Term:
        name = node.name
        if name in ("min", "max") and len(node.args) > 1:
            op = "minimum" if name == "min" else "maximum"
            return reduce(lambda *two: self._made(node, op, *two), map(self._number, node.args))
        self._check_call(node)
        if name in OVER_TIME:
            return self._measure(node)
        if name == "where":
            condition, *choices = node.args
            return self._made(node, name, self._condition(condition), *map(self._number, choices))
        if name in NOISES:
            if not self._in_law:
                raise self._mistake(node, "noise belongs in the equations; make it a helper there")
            periods = [self._outside_a_sum(arg, self._span(arg)) for arg in node.args]
            return Term(name, *periods, value=self._places[node])
        if name in ("delayed", "held"):
            return self._made(node, name, self._term(node.args[0]), self._span(node.args[1]))
        args = list(map(self._number, node.args))
        if name in OVER_AGENTS:
            self._outside_a_sum(node.args[0], args[0])
        if name == "hypot":
            return reduce(lambda *two: self._made(node, name, *two), args)
        return self._made(node, name, *args)

    def _check_call(self, node: Node) -> None:
        name = node.name
        if name not in _ARGUMENTS:
            guess = closest(name, _ARGUMENTS)
            remedy = f"did you mean {guess}?" if guess else f"use one of: {', '.join(_ARGUMENTS)}"
            if self._is_declared(name):
                remedy = (
                    f"write {name} * (...) for a product, and delayed({name}, tau) for its past"
                )
            raise self._mistake(node, f"there is no function {name:.60}; {remedy}")
        if len(node.args) not in _ARGUMENTS[name]:
            counts = " or ".join(map(str, _ARGUMENTS[name]))
            raise self._mistake(
                node,
                f"{name} takes {counts} argument{'' if counts == '1' else 's'}, and has "
                f"{len(node.args)}; give it {counts}",
            )

    def _span(self, node: Node) -> Term:
        term = self._number(node)
        if term.moves or any(part.op in OVER_TIME for part in in_order([term])):
            raise self._mistake(node, "this must not change with time; use numbers and parameters")
        return term

    def _measure(self, node: Node) -> Term:
        if self._in_law:
            raise self._mistake(node, f"{node.name} is a measure; put it under [measure]")
        subject, *ends = node.args
        read = self._condition if node.name in OF_CONDITIONS else self._number
        inner = self._term(subject) if node.name == "final" else read(subject)
        self._outside_a_sum(subject, inner)
        if any(part.op in OVER_TIME for part in in_order([inner])):
            raise self._mistake(subject, "a measure cannot hold another; take them one by one")
        window = list(map(self._span, ends))
        for end, term in zip(ends, window, strict=True):
            if self._given is not None and term.level != GROUP:
                raise self._mistake(end, "a window is the same for all agents; use [group]")
        return Term(node.name, inner, *window)
