"""Makes terms in a normal form, so that what is equal, or equal but for its sign, is computed once.

Signs move outward, the sides of a sum or a product are ordered, and what depends on the neighbour
alone is computed once for that agent. So a term that is even or odd in the pair shares its work
with its mirror image, with no rule for any one law.

Beside the language's operators there are: `row`, a leaf that the driver fills; `power`, with a
number as exponent; `dot`, a weighted sum of products; `other`, as `neighbour` but over all pairs;
and `total`, `least` and `greatest`, over the edges or the pairs. On each pair once, these have two
arguments: the term for one end, and its mirror image for the other.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np

from phasebalance.language.terms import AGENT, EDGE, GROUP, PAIR, Level, Term, in_order, number

ZERO, ONE, INFINITY = number(0), number(1), number(math.inf)
TRUE = Term("at_most", ZERO, ZERO)
OVER_EDGES = ("total", "least", "greatest")
OVER_GROUP = ("sum", "min", "max")
ACROSS = {"neighbour": EDGE, "other": PAIR}
_ODD = ("sin", "tan", "tanh", "asin", "atan", "sign")
_EVEN = ("cos", "abs")
_LARGEST_WHOLE_POWER = 64


def row(name: str, level: Level = GROUP, moves: bool = True) -> Term:
    return Term("row", value=name, level=level, moves=moves)


def rewritten(
    terms: Iterable[Term],
    rule: Callable[[Term, list[Term]], Term],
    stop: Callable[[Term], bool] | None = None,
    known: dict[Term, Term] | None = None,
) -> list[Term]:
    """Apply a rule to each term and its rewritten arguments; or its own, where `stop` holds."""
    terms, done = list(terms), {} if known is None else known
    for term in in_order(terms, lambda term: term in done or bool(stop and stop(term))):
        if term not in done:
            args = term.args if stop and stop(term) else (done[arg] for arg in term.args)
            done[term] = rule(term, list(args))
    return [done[term] for term in terms]


def _signed(term: Term) -> tuple[int, Term]:
    if term.op == "neg":
        return -1, term.args[0]
    if term.op == "number" and term.value < 0:
        return -1, number(-term.value)
    return 1, term


def _with_sign(sign: int, term: Term) -> Term:
    return term if sign > 0 else neg(term)


def _sorted(*terms: Term) -> list[Term]:
    return sorted(terms, key=lambda term: term.digest)


def _pointwise(op: str, *args: Term, value: object = None) -> Term:
    ways = {arg.op for arg in args if arg.level > GROUP}
    if len(ways) == 1 and (way := ways.pop()) in ACROSS:
        own = [arg.args[0] if arg.level > GROUP else arg for arg in args]
        return across(way, make(op, own, value))
    return Term(op, *args, value=value)


def across(way: str, term: Term) -> Term:
    """An agent's term, as the other end of an edge or a pair has it."""
    sign, term = _signed(term)
    return _with_sign(sign, term if term.level == GROUP else Term(way, term, level=ACROSS[way]))


def neg(term: Term) -> Term:
    if term.op == "number":
        return number(-term.value)
    return term.args[0] if term.op == "neg" else Term("neg", term)


def add(first: Term, second: Term) -> Term:
    if first.op == second.op == "number" and not math.isnan(first.value + second.value):
        return number(first.value + second.value)
    if ZERO in (first, second):
        return second if first is ZERO else first
    (sign, first), (other_sign, second) = sorted(
        (_signed(first), _signed(second)), key=lambda signed: signed[1].digest
    )
    return _with_sign(sign, _pointwise("add" if sign == other_sign else "sub", first, second))


def sub(first: Term, second: Term) -> Term:
    return add(first, neg(second))


def mul(first: Term, second: Term) -> Term:
    if ZERO in (first, second):
        return ZERO
    (sign, first), (other_sign, second) = _signed(first), _signed(second)
    if second.op == "number":
        first, second = second, first
    if first.op == second.op == "number":
        product = number(first.value * second.value)
    elif first is ONE:
        product = second
    elif first.op == "number" and second.op == "mul" and second.args[0].op == "number":
        product = mul(number(first.value * second.args[0].value), second.args[1])
    else:
        sides = (first, second) if first.op == "number" else _sorted(first, second)
        product = _pointwise("mul", *sides)
    return _with_sign(sign * other_sign, product)


def scaled(factor: float, term: Term) -> Term:
    return mul(number(factor), term)


def div(top: Term, bottom: Term) -> Term:
    (sign, top), (other_sign, bottom) = _signed(top), _signed(bottom)
    if top.op == bottom.op == "number" and 0 < bottom.value < math.inf:
        quotient = number(top.value / bottom.value)
    elif top is ZERO or bottom is ONE:
        quotient = top
    elif top.moves and not bottom.moves:
        quotient = mul(top, div(ONE, bottom))
    else:
        quotient = _pointwise("div", top, bottom)
    return _with_sign(sign * other_sign, quotient)


def factored(term: Term) -> tuple[float, Term]:
    """A number, and the term that it multiplies."""
    sign, term = _signed(term)
    if term.op in ACROSS:
        factor, rest = factored(term.args[0])
        return sign * factor, across(term.op, rest)
    if term.op == "mul" and term.args[0].op == "number":
        return sign * term.args[0].value, term.args[1]
    return sign, term


def dot(products: Iterable[tuple[float, Term, Term]]) -> Term:
    """A weighted sum of products, which is computed in one place.

    Numbers join the weights, so that no multiple of a series is stored beside it.
    """
    weights, sides = list[float](), list[Term]()
    for weight, first, second in products:
        if weight and ZERO not in (first, second):
            (factor, first), (other_factor, second) = factored(first), factored(second)
            weights.append(weight * factor * other_factor)
            sides += [first, second]
    if len(weights) < 2:
        return scaled(weights[0], mul(*sides)) if weights else ZERO
    if weights[0] < 0:
        return neg(Term("dot", *sides, value=tuple(-weight for weight in weights)))
    return Term("dot", *sides, value=tuple(weights))


def power(base: Term, exponent: Term) -> Term:
    if exponent.op != "number":
        return _pointwise("pow", base, exponent)
    n = exponent.value
    if base.op == "number" and base.value > 0:
        with np.errstate(all="ignore"):
            return number(np.power(base.value, n))
    if n.is_integer() and abs(n) <= _LARGEST_WHOLE_POWER:
        return _whole_power(base, int(n))
    return _pointwise("power", base, value=n)


def _whole_power(base: Term, n: int) -> Term:
    if n < 2:
        return base if n == 1 else div(ONE, _whole_power(base, -n)) if n else ONE
    if n % 2:
        return mul(_whole_power(base, n - 1), base)
    if base.op == "power" and base.value == 0.5 and is_never_negative(base.args[0]):
        return _whole_power(base.args[0], n // 2)
    half = _whole_power(base, n // 2)
    return mul(half, half)


def is_never_negative(term: Term) -> bool:
    """Whether it is plainly a sum of squares."""
    parts = in_order([term], stop=lambda part: part.op not in ("add", "least"))
    return all(
        part.op in ("add", "least", "abs")
        or (part.op == "mul" and part.args[0] is part.args[1])
        or (part.op == "number" and part.value >= 0)
        for part in parts
    )


def root(term: Term) -> Term:
    return power(term, number(0.5))


def sum_of_squares(terms: Iterable[Term]) -> Term:
    return reduce(add, (mul(term, term) for term in terms))


def where(condition: Term, chosen: Term, otherwise: Term) -> Term:
    if chosen is otherwise or condition is TRUE:
        return chosen
    return _pointwise("where", condition, chosen, otherwise)


def reduction(op: str, *args: Term) -> Term:
    """Over the group, or over edges or pairs."""
    if op in OVER_GROUP and args[0].level == GROUP and op != "sum":
        return args[0]
    if op in ("sum", "total") and all(arg is ZERO for arg in args):
        return ZERO
    if op in ("sum", "total") and args[0].op == "neg":
        return neg(reduction(op, *map(neg, args)))
    return Term(op, *args, level=GROUP if op in OVER_GROUP else AGENT)


def mirror(term: Term, way: str) -> Term:
    """The same term, as seen from the other end of the edge or the pair."""

    def rule(part: Term, args: list[Term]) -> Term:
        if part.op == way:
            return args[0]
        return across(way, part) if part.level <= AGENT else remade(part, args)

    return rewritten([term], rule, lambda part: part.op == way or part.level <= AGENT)[0]


def _wrap(angle: Term) -> Term:
    turns = _pointwise("round", scaled(0.5 / math.pi, angle))
    return sub(angle, scaled(2 * math.pi, turns))


_MAKERS: dict[str, Callable[..., Term]] = {
    "neg": neg,
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": div,
    "pow": power,
    "where": where,
    "sqrt": root,
    "wrap": _wrap,
    "deg": lambda angle: scaled(180 / math.pi, angle),
    "rad": lambda angle: scaled(math.pi / 180, angle),
    "hypot": lambda *sides: root(sum_of_squares(sides)),
    "clip": lambda term, low, high: make("minimum", [make("maximum", [term, low]), high]),
}


def make(op: str, args: Sequence[Term], value: object = None) -> Term:
    """The term of any operator but a leaf."""
    if op in _MAKERS:
        return _MAKERS[op](*args)
    if op in ACROSS:
        return across(op, args[0])
    if op == "dot":
        return Term(op, *args, value=value)
    if op in (*OVER_GROUP, *OVER_EDGES):
        return reduction(op, *args)
    if op in (*_ODD, *_EVEN):
        sign, size = _signed(args[0])
        return _with_sign(sign if op in _ODD else 1, _pointwise(op, size))
    if op in ("minimum", "maximum", "and", "or", "equal"):
        args = _sorted(*args)
    return _pointwise(op, *args, value=value)


def remade(term: Term, args: Sequence[Term]) -> Term:
    """A term's operator on other arguments."""
    return make(term.op, args, term.value) if args else term


def substituted(terms: Iterable[Term], leaves: Callable[[Term], Term]) -> list[Term]:
    return rewritten(terms, lambda term, args: remade(term, args) if args else leaves(term))
