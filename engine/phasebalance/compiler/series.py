"""Taylor coefficients of terms, which are terms themselves. There is one rule for each operator.

The first coefficient is the slope, which the measures need. Operators with a corner have a rule
for that one alone: it follows the side that counts at this moment.
"""

from collections.abc import Callable, Iterable

from phasebalance.compiler.algebra import (
    ACROSS,
    INFINITY,
    ONE,
    ZERO,
    across,
    add,
    div,
    dot,
    factored,
    make,
    mul,
    neg,
    power,
    reduction,
    remade,
    scaled,
    sub,
    sum_of_squares,
    where,
)
from phasebalance.language.terms import PAIR, Term, in_order, number

_LINEAR = ("add", "sub", "neg", "sum", "total", *ACROSS)
_STEPS = ("round", "sign")


def _slope_of_arcsine(argument: Term) -> Term:
    return power(sub(ONE, mul(argument, argument)), number(-0.5))


_DERIVATIVES: dict[str, Callable[[Term, Term], Term]] = {
    "sin": lambda _, argument: make("cos", [argument]),
    "cos": lambda _, argument: neg(make("sin", [argument])),
    "exp": lambda value, _: value,
    "log": lambda _, argument: div(ONE, argument),
    "tan": lambda value, _: add(ONE, mul(value, value)),
    "tanh": lambda value, _: sub(ONE, mul(value, value)),
    "asin": lambda _, argument: _slope_of_arcsine(argument),
    "acos": lambda _, argument: neg(_slope_of_arcsine(argument)),
    "atan": lambda _, argument: div(ONE, add(ONE, mul(argument, argument))),
}
"""Of each function of one argument, given its value and its argument."""


def _partials(term: Term) -> list[tuple[Term, Term]]:
    """For the chain rule: each argument, with the term's derivative by it."""
    if term.op in _DERIVATIVES:
        return [(term.args[0], _DERIVATIVES[term.op](term, term.args[0]))]
    if term.op == "atan2":
        y, x = term.args
        square = sum_of_squares(term.args)
        return [(y, div(x, square)), (x, neg(div(y, square)))]
    if term.op == "pow" and term.args[1].moves:
        base, exponent = term.args
        by_base = div(mul(exponent, term), base)
        return [(base, by_base), (exponent, mul(term, make("log", [base])))]
    return []


def _linear(term: Term, coefficients: list[Term]) -> Term:
    """A factor that all arguments share stays outside, where a later one often cancels it."""
    sizes = {abs(factored(own)[0]) for own in coefficients if own is not ZERO}
    if len(sizes) != 1:
        return remade(term, coefficients)
    size = sizes.pop()
    parts = [rest if factor > 0 else neg(rest) for factor, rest in map(factored, coefficients)]
    return scaled(size, remade(term, parts))


class Series:
    """The coefficients of some terms, order by order."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self._terms = in_order(terms, stop=lambda term: not term.moves)
        self._known: dict[Term, list[Term]] = {term: [term] for term in self._terms}
        self._order = 0

    def of(self, term: Term, order: int) -> Term:
        if order == 0:
            return term
        return self._known[term][order] if term.moves else ZERO

    def extend(self, of_leaf: Callable[[Term], Term]) -> None:
        """Find the next coefficients, from those of the leaves."""
        self._order += 1
        if self._order == 2:  # from here on, the chain rule reads the derivatives' series too
            self._include_derivatives()
        self._append(self._terms, self._order, of_leaf)

    def _append(self, terms: list[Term], n: int, of_leaf: Callable[[Term], Term]) -> None:
        for term in terms:
            if term.moves and not term.is_condition:
                self._known[term].append(self._rule(term, n) if term.args else of_leaf(term))

    def _include_derivatives(self) -> None:
        for term in self._terms:  # which grows
            derivatives = [derivative for _, derivative in _partials(term)] if term.moves else []
            parts = in_order(derivatives, lambda part: part in self._known or not part.moves)
            new = [part for part in parts if part not in self._known]
            self._known |= {part: [part] for part in new}
            self._append(new, 1, lambda _: ZERO)  # no leaf is new
            self._terms += new

    def _rule(self, term: Term, n: int) -> Term:
        of, args = self.of, term.args
        if term.op in _LINEAR:
            return _linear(term, [of(arg, n) for arg in args])
        if term.op in _STEPS:
            return ZERO
        if partials := _partials(term):  # n f_n = Σ k a_k (∂f/∂a)_{n−k}
            return dot(
                (k / n, of(arg, k), of(derivative, n - k))
                for arg, derivative in partials
                for k in range(1, n + 1)
            )
        match term.op:
            case "mul" if args[0] is args[1]:
                return self._square(args[0], n, first=0)
            case "mul":
                return dot((1, of(args[0], k), of(args[1], n - k)) for k in range(n + 1))
            case "div":
                rest = dot((1, of(term, k), of(args[1], n - k)) for k in range(n))
                return mul(sub(of(args[0], n), rest), div(ONE, args[1]))
            case "power" if term.value == 0.5:
                rest = self._square(term, n, first=1)
                return mul(sub(of(args[0], n), rest), scaled(0.5, div(ONE, term)))
            case "power" | "pow":
                return self._power(term, n)
            case "where":
                return where(args[0], of(args[1], n), of(args[2], n))
        return self._slope_at_corners(term)

    def _square(self, term: Term, n: int, first: int) -> Term:
        """Σ a_k a_{n−k}, for k from `first` to n − `first`, with each product taken once."""
        return dot(
            (1 if 2 * k == n else 2, self.of(term, k), self.of(term, n - k))
            for k in range(first, n // 2 + 1)
        )

    def _power(self, term: Term, n: int) -> Term:
        """From a f′ = p f a′, which gives n a₀ f_n = Σ (p k − (n − k)) a_k f_{n−k}."""
        base = term.args[0]

        def weighted(weight: Callable[[int], float]) -> Term:
            orders = range(1, n + 1)
            return dot((weight(k) / n, self.of(base, k), self.of(term, n - k)) for k in orders)

        if term.op == "power":
            total = weighted(lambda k: term.value * k - (n - k))
        else:
            total = sub(mul(term.args[1], weighted(lambda k: k)), weighted(lambda k: n - k))
        return mul(total, div(ONE, base))

    def _slope_at_corners(self, term: Term) -> Term:
        args, slopes = term.args, [self.of(arg, 1) for arg in term.args]
        if all(slope is ZERO for slope in slopes):
            return ZERO
        if term.op == "abs":
            return where(make("less", [args[0], ZERO]), neg(slopes[0]), slopes[0])
        if term.op in ("minimum", "maximum"):
            sides = args if term.op == "minimum" else args[::-1]
            return where(make("at_most", sides), *slopes)
        # An extreme over agents or edges: the slope of whichever attains it, but for rounding.
        way = "other" if args[0].level == PAIR else "neighbour"
        unless = INFINITY if term.op in ("min", "least") else neg(INFINITY)
        chosen = []
        for arg, slope, extreme in zip(args, slopes, (term, across(way, term)), strict=False):
            gap, size = make("abs", [sub(arg, extreme)]), make("abs", [extreme])
            chosen.append(where(make("at_most", [gap, scaled(1e-13, size)]), slope, unless))
        return reduction(term.op, *chosen)


def slopes(terms: list[Term], of_leaf: Callable[[Term], Term]) -> list[Term]:
    series = Series(terms)
    series.extend(of_leaf)
    return [series.of(term, 1) for term in terms]
