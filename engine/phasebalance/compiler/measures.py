"""Turns measures into watches for the driver, and into terms that read the watches' records.

An extreme over agents has corners, and can hide a pair that passes within one step. So it is taken
last: the lowest of min(e) is the least of the agents' lowest e, and each of those is smooth.
"""

from typing import NamedTuple

from phasebalance.compiler.algebra import (
    ACROSS,
    INFINITY,
    ONE,
    ZERO,
    add,
    div,
    is_never_negative,
    make,
    mul,
    neg,
    reduction,
    remade,
    rewritten,
    root,
    row,
    scaled,
    sub,
    where,
)
from phasebalance.kernel.driver.block import (
    FIRST_TIME,
    GUARD,
    HIGHEST,
    INTEGRAL,
    LAST_TIME,
    SWITCH,
    UNTIL,
)
from phasebalance.language.terms import AGENT, GROUP, OVER_TIME, Level, Term, in_order, number

NOW = row("now")
CORNERS = ("abs", "minimum", "maximum", "min", "max", "least", "greatest")
JUMPS = ("less", "at_most", "equal", "sign", "round", "atan2")
_HIGHER = {"maximum": "minimum", "max": "min", "greatest": "least"}
_OPPOSITE = _HIGHER | {lower: higher for higher, lower in _HIGHER.items()}
_AT_MOST_ONE = ("sin", "cos", "tanh")
_HAIR = 1e-300  # the margin of a tie, whose sign says whether it holds
_MOST_ROWS = 20_000  # beyond which the edges or pairs are not watched one by one
_DEEPEST = 40  # levels, down to which a term is taken apart
_NEGLIGIBLE_EXPONENT = -10.0

Window = tuple[Term, Term]
ALWAYS: Window = (ZERO, INFINITY)


class Watched(NamedTuple):
    kind: int
    term: Term
    window: Window
    is_at_steps: bool = False

    @property
    def record(self) -> Term:
        name = " ".join(str(part.digest) for part in (self.term, *self.window))
        return row(f"record {self.kind} {self.is_at_steps} {name}", self.term.level)


def moving_operators(terms: list[Term]) -> set[str]:
    return {term.op for term in in_order(terms, lambda term: not term.moves) if term.moves}


def is_rough(terms: list[Term]) -> bool:
    """A root counts too, as the distance of two that meet has a corner."""
    return bool(moving_operators(terms) & {*CORNERS, *JUMPS, "power"})


def margin(condition: Term) -> Term:
    """Positive where the condition holds."""

    def rule(term: Term, args: list[Term]) -> Term:
        match term.op:
            case "less" | "at_most":
                hair = number(_HAIR if term.op == "at_most" else -_HAIR)
                return add(sub(args[1], args[0]), hair)
            case "equal":
                return sub(number(_HAIR), make("abs", [sub(*args)]))
            case "and" | "or":
                return make("minimum" if term.op == "and" else "maximum", args)
            case "not":
                return neg(args[0])
            case "always" | "eventually":
                inner = margin(args[0])
                extreme = "lowest" if term.op == "always" else "highest"
                return Term(extreme, inner, *args[1:], level=term.level)
            case "final":
                return Term("final", *args, level=term.level)
        return remade(term, args)

    def holds_numbers(term: Term) -> bool:
        return term.op in ("less", "at_most", "equal", "always", "eventually")

    return rewritten([condition], rule, holds_numbers)[0]


def _monotone(term: Term) -> tuple[Term, int] | None:
    """The one argument that moves, if the term rises (1) or falls (−1) with it."""
    moving = [arg for arg in term.args if arg.moves]
    if len(moving) != 1:
        return None
    is_scaled = term.op == "mul" and term.args[0].op == "number"
    is_root = term.op == "power" and term.value == 0.5 and is_never_negative(moving[0])
    if is_scaled or is_root or term.op in ("add", "minimum", "maximum", *ACROSS):
        return moving[0], 1
    if term.op in ("neg", "sub"):
        return moving[0], -1 if moving[0] is term.args[-1] else 1
    return None


def _around(term: Term, inner: Term, new: Term) -> Term:
    if term.op == "power":  # a cubic may dip below 0, where the square that it stands for cannot
        return root(make("maximum", [new, ZERO]))
    return remade(term, [new if arg is inner else arg for arg in term.args])


class Watches:
    """Collects what is to be watched. `rows` says how many a term of each level has."""

    def __init__(self, rows: dict[Level, int]) -> None:
        self._rows, self._known = rows, dict[Term, Term]()
        self._extremes: dict[tuple[Term, int, Window], Term] = {}
        self.watched: dict[Watched, None] = {}

    def _record(
        self, kind: int, term: Term, window: Window = ALWAYS, is_at_steps: bool = False
    ) -> Term:
        watched = Watched(kind, term, window, is_at_steps)
        self.watched[watched] = None
        return watched.record

    def _parts(self, term: Term, sign: int) -> tuple[str, tuple[Term, ...]] | None:
        """If sign · term is the largest of several, the operator and those several."""
        if term.op == "abs" and sign > 0:
            return "maximum", (term.args[0], neg(term.args[0]))
        if term.op not in _OPPOSITE or (term.op in _HIGHER) != (sign > 0):
            return None
        is_few = all(arg.level <= AGENT or self._rows[arg.level] <= _MOST_ROWS for arg in term.args)
        return (term.op, term.args) if is_few else None

    def _extreme(self, term: Term, sign: int, window: Window, depth: int = 0) -> Term:
        """The highest over time, or with a sign of −1 the lowest."""
        key = (term, sign, window)
        if not term.moves or key in self._extremes:
            return self._extremes.get(key, term)
        if depth < _DEEPEST and (monotone := _monotone(term)):
            inner, direction = monotone
            found = _around(term, inner, self._extreme(inner, sign * direction, window, depth + 1))
        elif depth < _DEEPEST and (parts := self._parts(term, sign)):
            found = make(parts[0], [self._extreme(p, sign, window, depth + 1) for p in parts[1]])
        else:
            highest = self._record(HIGHEST, scaled(sign, term), window)
            if term.op in _AT_MOST_ONE:  # which a cubic or a Brownian bridge would overshoot
                highest = make("minimum", [highest, ONE])
            found = scaled(sign, highest)
        self._extremes[key] = found
        return found

    def _largest_of(self, term: Term) -> tuple[str, list[Term]] | None:
        """As `_parts`, but from beneath any shifts, signs and roots."""
        around: list[tuple[Term, Term]] = []
        sign = 1
        while (monotone := _monotone(term)) and term.op not in ACROSS and len(around) < _DEEPEST:
            around.append((term, monotone[0]))
            term, sign = monotone[0], sign * monotone[1]
        is_shared = all(arg is inner or arg.level == GROUP for t, inner in around for arg in t.args)
        parts = self._parts(term, sign)
        if not parts or not (is_shared or parts[0] in ("maximum", "minimum")):
            return None
        terms = list(parts[1])
        for outer, inner in reversed(around):
            terms = [
                remade(outer, [t if arg is inner else arg for arg in outer.args]) for t in terms
            ]
        return (parts[0] if sign > 0 else _OPPOSITE[parts[0]]), terms

    def _time(self, kind: int, term: Term, window: Window, depth: int = 8) -> Term:
        """When a term is first, or last, positive."""
        parts = self._largest_of(term) if depth else None
        if not parts:
            return self._record(kind, term, window)
        times = [self._time(kind, part, window, depth - 1) for part in parts[1]]
        if kind == LAST_TIME:  # an agent with no neighbour has no time at all
            return make("maximum", [make(parts[0], times), window[0]])
        return make(_OPPOSITE[parts[0]], times)

    def _measure(self, op: str, term: Term, window: Window) -> Term:
        match op:
            case "lowest" | "highest":
                return self._extreme(term, 1 if op == "highest" else -1, window)
            case "always" | "eventually":
                extreme = self._extreme(margin(term), 1 if op == "eventually" else -1, window)
                return make("less", [ZERO, extreme])
            case "first_time" | "last_time":
                kind = FIRST_TIME if op == "first_time" else LAST_TIME
                return self._time(kind, margin(term), window)
            case "integral":
                return self._record(INTEGRAL, term, window)
            case "average":
                span = sub(make("minimum", [window[1], NOW]), window[0])
                mean = div(self._record(INTEGRAL, term, window), span)
                at_once = self._extreme(term, 1, (window[0], window[0]))
                return where(make("less", [ZERO, span]), mean, at_once)
        return term  # the last values are those at hand when the member ends

    def read(self, terms: list[Term]) -> list[Term]:
        """The terms, with records in the place of their measures."""

        def rule(term: Term, args: list[Term]) -> Term:
            if term.op not in OVER_TIME:
                return remade(term, args)
            subject, *ends = args
            return self._measure(term.op, subject, (*ends, *ALWAYS[len(ends) :]))  # type: ignore[arg-type]

        return rewritten(terms, rule, known=self._known)

    def read_at_steps(self, term: Term) -> Term:
        """A condition's first time, a `highest` or an `average` up to the end, of the group.

        It costs far less than what is sought between the steps too.
        """
        if term.is_condition:
            for way in term.args if term.op == "or" else [term]:
                self._record(UNTIL, margin(way), ALWAYS, is_at_steps=True)
            return row("settled_at")
        subject, opens = (*term.args, ZERO)[:2]
        if term.op == "highest":
            return self._record(HIGHEST, subject, ALWAYS, is_at_steps=True)
        area = self._record(INTEGRAL, subject, (opens, INFINITY), is_at_steps=True)
        return div(area, sub(NOW, opens))

    def settling_time(self, until: Term, stay: Term | None) -> Term:
        """∞ for a member that has not settled. With `stay`, it must hold that long, to the end."""
        holds = reduction("min", margin(until))
        if stay is None:
            self._time(UNTIL, holds, ALWAYS)
            return row("settled_at")
        since = self._time(LAST_TIME, neg(holds), ALWAYS)
        has_stayed = make("at_most", [stay, sub(NOW, since)])
        return where(make("and", [make("less", [ZERO, holds]), has_stayed]), since, INFINITY)

    def watch_switch(self, is_on: Term, within: Term) -> None:
        self._record(SWITCH, mul(sub(ONE, scaled(2, is_on)), within))

    def guard(self, rates: list[Term]) -> None:
        """Watch what can switch a term of the law on and off again within one step."""
        for term in in_order(rates, lambda term: not term.moves):
            if not term.moves or (term.level > AGENT and self._rows[term.level] > _MOST_ROWS):
                continue
            if term.op in ("less", "at_most", "minimum", "maximum"):
                self._guard(sub(*term.args))
            elif term.op == "exp":
                self._guard(sub(term.args[0], number(_NEGLIGIBLE_EXPONENT)))

    def _guard(self, term: Term) -> None:
        parts = self._largest_of(term) or self._largest_of(neg(term))
        is_over_agents = parts and parts[0] != "maximum"
        for part in parts[1] if parts and is_over_agents else [term]:
            self._record(GUARD, part.args[0] if part.op == "neg" else part)
