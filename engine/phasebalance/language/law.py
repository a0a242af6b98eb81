"""A law as its user wrote it, and the system that it makes with its parameters and measures."""

import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from phasebalance.errors import InputError
from phasebalance.language.meaning import CONSTANTS, LINK_PARAMETERS, Scope, closest
from phasebalance.language.syntax import (
    KEYWORDS,
    BuiltInText,
    Equation,
    Node,
    mistake,
    parse_equations,
    parse_expression,
)
from phasebalance.language.terms import AGENT, GROUP, NOISES, OVER_TIME, Level, Term, in_order

MOST_NAMES = 200
RESERVED = (*CONSTANTS, *KEYWORDS, *LINK_PARAMETERS, "nearest")
"""Names that have a meaning in every law."""

IN_EVERY_RESULT = (
    *("member", "sample", "time", "status", "settling_time", "count", "index", "precision"),
    *("noise_key", "graph_index", "agent_label", "settings_hash"),
)
"""Names of a dataset's own dimensions and variables."""


@contextmanager
def errors_in(key: str) -> Iterator[None]:
    """Say in which text a mistake lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def as_text(key: str, given: object) -> str:
    if not isinstance(given, str):
        raise InputError(f"{key} must be text; got {given!r:.60}")
    return given if isinstance(given, BuiltInText) else unicodedata.normalize("NFC", given)


@dataclass(frozen=True, init=False, eq=False)
class WrittenLaw:
    """Equations that have been checked, as far as can be without their parameters' values."""

    equations: str
    angles: tuple[str, ...]
    until: str | None
    states: tuple[str, ...] = field(repr=False)
    helpers: tuple[str, ...] = field(repr=False)
    parameters: tuple[str, ...] = field(repr=False)

    def __init__(
        self, equations: str, angles: Iterable[str] = (), until: str | None = None
    ) -> None:
        text = as_text("equations", equations)
        until = None if until is None else as_text("until", until)
        with errors_in("equations"):
            parsed = parse_equations(text)
            _check_names(text, parsed)
            scope = Scope(text, parsed, None)
        if until is not None:
            with errors_in("until"):
                scope.expression(until, parse_expression(until), is_measure=False)
        states = tuple(scope.rates)
        parameters = tuple(name for name in scope.parameters if name not in LINK_PARAMETERS)
        vars(self).update(
            equations=text,
            angles=_checked_angles(angles, (*states, *parameters)),
            until=until,
            states=states,
            helpers=tuple(left.name for left, _ in parsed if left.kind == "name"),
            parameters=parameters,
        )

    def _as_given(self) -> tuple[str, tuple[str, ...], str | None]:
        return self.equations, self.angles, self.until

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WrittenLaw) and self._as_given() == other._as_given()

    def __hash__(self) -> int:
        return hash(self._as_given())


def _check_names(text: str, equations: list[Equation]) -> None:
    if not any(left.kind == "rate" for left, _ in equations):
        raise InputError("there is no state; write a line such as x' = -x")
    nodes = [node for left, right in equations for node in (left, *right.walk())]
    names = {node.name.removesuffix("_j") for node in nodes if node.kind in ("name", "rate")}
    if len(names) > MOST_NAMES:
        raise InputError(
            f"there are {len(names):,} names, and the limit is {MOST_NAMES}; use fewer"
        )
    defined = set()
    for left, _ in equations:
        if left.name in RESERVED or left.name.endswith("_j"):
            message = f"{left.name:.60} has a meaning already; choose another name"
            raise mistake(text, left, message)
        if left.name in defined:
            raise mistake(text, left, f"{left.name:.60} is defined twice; keep one line")
        defined.add(left.name)


def _checked_angles(given: Iterable[str], known: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, Iterable):
        raise InputError(f'angles must be a list of names, such as ["heading"]; got {given!r:.60}')
    angles = tuple(dict.fromkeys(as_text("each of angles", name) for name in given))
    for name in angles:
        if name not in known:
            raise InputError(
                f"angles lists {name:.60}, which is no state or parameter of the law; "
                f"use any of: {', '.join(known)}"
            )
    return angles


@dataclass(frozen=True, eq=False)
class System:
    """The terms of a law. `system_of` makes one."""

    law: WrittenLaw
    parameters: Mapping[str, Level]
    rates: Mapping[str, Term]
    until: Term | None
    measures: Mapping[str, Term]
    positions: tuple[Term, ...]  # x, y and any z, where the links have a radius
    read_at_steps: tuple[str, ...] = ()  # outcomes of a built-in law, not sought between steps

    @cached_property
    def terms(self) -> list[Term]:
        """All of them, each after its arguments."""
        until = [self.until] if self.until else []
        return in_order([*self.rates.values(), *until, *self.measures.values(), *self.positions])

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.law.equations, BuiltInText)

    def uses(self, *operators: str) -> bool:
        return any(term.op in operators for term in self.terms)

    def places(self, noise: str) -> int:
        """How many places of "white_noise", or of "held_noise", are numbered."""
        return 1 + max((term.value for term in self.terms if term.op == noise), default=-1)

    @property
    def is_random(self) -> bool:
        """Whether a member needs a `noise_key`."""
        return self.uses(*NOISES) or "link_loss" in self.parameters


@lru_cache(maxsize=64)
def system_of(
    law: WrittenLaw,
    agent_parameters: tuple[str, ...] = (),
    group_parameters: tuple[str, ...] = (),
    measures: tuple[tuple[str, str], ...] = (),
    may_be_unused: tuple[str, ...] = (),
) -> System:
    """Check a law against the parameters that are given, and the measures as (name, text).

    A parameter that nothing reads is refused, unless it is in `may_be_unused`.
    """
    given = dict.fromkeys(agent_parameters, AGENT) | dict.fromkeys(group_parameters, GROUP)
    if twice := set(agent_parameters) & set(group_parameters):
        raise InputError(f"{min(twice)} is given for the agents and for the group; keep one")
    _check_collisions(law, given, [name for name, _ in measures])
    with errors_in("equations"):
        scope = Scope(law.equations, parse_equations(law.equations), given)
    until = None
    if law.until is not None:
        with errors_in("until"):
            until = scope.expression(law.until, parse_expression(law.until), is_measure=False)
    for name, typed in measures:
        text = as_text(f"measure {name}", typed)
        with errors_in(f"measure {name}"):
            scope.measures[name] = scope.expression(text, parse_expression(text), is_measure=True)
    positions = scope.positions() if "link_radius" in given else ()
    _check_links(given, positions)
    for name in given:
        if name not in (*scope.parameters, *LINK_PARAMETERS, *may_be_unused):
            guess = closest(name, [*law.parameters, *law.states])
            remedy = f"did you mean {guess}?" if guess else "use it in the equations, or remove it"
            raise InputError(f"{name:.60} is given, and nothing uses it; {remedy}")
    return System(law, given, scope.rates, until, scope.measures, positions)


def _check_links(given: Mapping[str, Level], positions: tuple[Term, ...]) -> None:
    if "link_radius" in given and (not positions or max(p.level for p in positions) > AGENT):
        raise InputError("a radius needs positions; give each agent an x and a y, or leave it out")
    if "link_loss" in given and "link_period" not in given:
        raise InputError("only messages can be lost; give a period along with the loss")


def _check_collisions(law: WrittenLaw, given: Mapping[str, Level], measures: list[str]) -> None:
    """States, parameters and measures all become variables of one dataset."""
    if len(given) + len(measures) > 2 * MOST_NAMES:
        raise InputError(f"there are over {2 * MOST_NAMES} parameters and measures; use fewer")
    taken = dict.fromkeys(IN_EVERY_RESULT, "a name that every result has")
    taken |= {name: "a name of the language" for name in RESERVED if name not in LINK_PARAMETERS}
    taken |= {f"initial_{state}": f"the start of {state}" for state in law.states}
    taken |= {f"final_{state}": f"the end of {state}" for state in law.states}
    taken |= {f"{angle}_deg": f"{angle} in degrees" for angle in law.angles}
    taken |= {f"{name}_margin": f"the margin of {name}" for name in measures}
    for kind, names in (("state", law.states), ("parameter", given), ("measure", measures)):
        for name in names:
            if kind == "parameter" and name in law.helpers:
                message = f"{name} is a helper, and is given a value too; keep one of them"
                raise _at_first_use(law, name, message)
            if name in taken:
                message = f"the {kind} {name} collides with {taken[name]}; choose another name"
                raise _at_first_use(law, name, message)
            if kind == "measure" and not name.isidentifier():
                raise InputError(f"a measure cannot be called {name!r:.60}; use letters, digits, _")
            taken[name] = f"the {kind} {name}"


def _at_first_use(law: WrittenLaw, name: str, message: str) -> InputError:
    for left, right in parse_equations(law.equations):
        for node in (left, *right.walk()):
            if node.kind in ("name", "rate") and node.name == name:
                return InputError(f"equations: {mistake(law.equations, node, message)}")
    return InputError(message)


def missing_start(law: WrittenLaw, state: str) -> InputError:
    """The error for a state that was given no initial value."""
    message = f"the state {state} has no start; give {state} a value among the agents' own"
    return _at_first_use(law, state, message)


# Measures that stand directly in a claim, as in `always(min(nearest) > 1)`. The kernel takes only
# measures that have a name. So each of these gets one, which follows from what it says: any claim
# with the same measure then finds it in a result.


def is_measure(node: Node) -> bool:
    return node.kind == "call" and node.name in OVER_TIME


def name_of(measure: Node) -> str:
    """The variable that holds a measure. Spaces and spare brackets do not change it."""
    parts = [(node.kind, node.name, len(node.args)) for node in measure.walk()]
    return f"{measure.name}_x{zlib.crc32(repr(parts).encode()):08x}"


def is_direct(name: str) -> bool:
    """Whether `name_of` made this name, which no reader should be shown."""
    return bool(re.fullmatch(r"[a-z_]+_x[0-9a-f]{8}", name))


def on_one_line(text: str) -> str:
    """Without its comments."""
    return " ".join(re.sub(r"#[^\r\n]*|\\\r?\n|;", " ", text).split())


def measures_in(texts: Iterable[str | None]) -> tuple[tuple[str, str], ...]:
    """The name and the text of each measure in some expressions, for `Settings.measures`."""
    found: dict[str, str] = {}
    for text in filter(None, texts):
        for measure in _outermost_measures(parse_expression(text)):
            found.setdefault(name_of(measure), on_one_line(text[measure.start : measure.end]))
    return tuple(sorted(found.items()))


def _outermost_measures(node: Node) -> Iterator[Node]:
    if is_measure(node):
        yield node
        return
    for argument in node.args:
        yield from _outermost_measures(argument)
