"""Turns corners and jumps into switches, so that each is timed within its step.

A switch keeps its side for a whole step, and the step ends where the switch changes. Between
switches the law is smooth, and so RK4 keeps its order. What cannot be a switch stays as it is, and
then needs short steps.
"""

from phasebalance.compiler.algebra import (
    ZERO,
    rewritten,
)
from phasebalance.compiler.links import MEMORY, as_number, is_one, with_arguments
from phasebalance.language.terms import Level, Term, in_order

# An extreme over agents can hide a pair that passes within one step. And a side that is kept past
# a jump that is not timed would turn a corner, as that of abs(wrap(a)), into a jump.
_HARD_TO_TIME = ("min", "max", "least", "greatest", "nearest", "wrap", "atan2")
_JUMPS = ("less", "at_most", "sign")


def _is_partial(term: Term) -> bool:
    """Whether it is undefined for some numbers, which a side that is kept too long could reach."""
    if term.op == "pow":
        return term.moves and not (term.args[1].op == "number" and term.args[1].value.is_integer())
    return term.moves and term.op in ("sqrt", "log", "asin", "acos")


def _unsafe(terms: list[Term]) -> set[Term]:
    """What a partial function reads, and the choices that may keep it from its undefined side."""
    ordered = in_order(terms, lambda term: term.op in MEMORY)
    holds_partial: set[Term] = set()
    protecting = []
    for term in ordered:
        if _is_partial(term) or not holds_partial.isdisjoint(term.args):
            holds_partial.add(term)
        if _is_partial(term):
            protecting.append(term)
        if term.op == "where" and not holds_partial.isdisjoint(term.args[1:]):
            protecting.append(term.args[0])
    return set(in_order(protecting))


def _continuous(terms: list[Term]) -> set[Term]:
    """Those that change within a step. The others read only holds and constants."""
    found: set[Term] = set()
    for term in in_order(terms, lambda term: term.op in MEMORY):
        if term.op in ("state", "time", "lagged") or (
            term.op not in MEMORY and not found.isdisjoint(term.args)
        ):
            found.add(term)
    return found


def with_switches(terms: list[Term], highest: Level) -> list[Term]:
    """Terms of a level above `highest` have too many rows to be watched."""
    unsafe, hard = _unsafe(terms), set[Term]()
    continuous = _continuous(terms)

    def at_most(low: Term, high: Term) -> Term:
        return is_one(Term("switched", Term("sub", high, low)))

    def chosen(op: str, first: Term, second: Term) -> Term:
        condition = at_most(first, second) if op == "minimum" else at_most(second, first)
        return Term("where", condition, first, second)

    def switched(term: Term, args: list[Term]) -> Term:
        match term.op:
            case "at_most":
                return at_most(*args)
            case "less":
                return Term("not", at_most(args[1], args[0]))
            case "minimum" | "maximum":
                return chosen(term.op, *args)
            case "clip":
                return chosen("minimum", chosen("maximum", args[0], args[1]), args[2])
            case "abs":
                return Term("where", at_most(ZERO, args[0]), args[0], Term("neg", args[0]))
            case "sign":
                sides = at_most(ZERO, args[0]), at_most(args[0], ZERO)
                return Term("sub", *map(as_number, sides))
        return with_arguments(term, args)

    def rule(term: Term, args: list[Term]) -> Term:
        is_hard = term.op in _HARD_TO_TIME or not hard.isdisjoint(args)
        if term.op in MEMORY or not term.moves:
            return term
        is_kept = term in unsafe or is_hard or term.level > highest or term not in continuous
        new = with_arguments(term, args) if is_kept else switched(term, args)
        if is_hard or (is_kept and term in continuous and term.op in _JUMPS):
            hard.add(new)
        return new

    return rewritten(terms, rule, lambda term: term.op in MEMORY)


def with_switches_in_integrals(measures: list[Term], highest: Level) -> list[Term]:
    def rule(term: Term, args: list[Term]) -> Term:
        if term.op in ("integral", "average"):
            args = [*with_switches(args[:1], highest), *args[1:]]
        return with_arguments(term, args)

    return rewritten(measures, rule)
