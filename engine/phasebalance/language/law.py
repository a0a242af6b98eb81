"""A law as its user wrote it."""

import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from phasebalance.errors import InputError
from phasebalance.language.meaning import CONSTANTS, LINK_PARAMETERS, Scope
from phasebalance.language.syntax import (
    KEYWORDS,
    BuiltInText,
    Equation,
    mistake,
    parse_equations,
    parse_expression,
)

MOST_NAMES = 200
RESERVED = (*CONSTANTS, *KEYWORDS, *LINK_PARAMETERS, "nearest")
"""Names that have a meaning in every law."""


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
