"""Taylor coefficients of terms, which are terms themselves. There is one rule for each operator.

The first coefficient is the slope, which the measures need. Operators with a corner have a rule
for that one alone: it follows the side that counts at this moment.
At the end stand the Taylor method's functions for a law, and what that method must refuse.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce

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
    row,
    scaled,
    sub,
    substituted,
    sum_of_squares,
    where,
)
from phasebalance.compiler.lowering import TIME
from phasebalance.compiler.schedule import Rows, store
from phasebalance.errors import InputError
from phasebalance.kernel.driver.block import Layout
from phasebalance.language.terms import AGENT, GROUP, PAIR, Term, in_order, number

_LINEAR = ("add", "sub", "neg", "sum", "total", *ACROSS)
_STEPS = ("round", "sign")

_LONGEST_SERIES = 400_000
_NOT_SMOOTH = {
    **{op: op for op in ("abs", "sign", "min", "max", "atan2", "white_noise")},
    **dict.fromkeys(("less", "at_most", "equal"), "a comparison"),
    "minimum": "min or clip",
    "maximum": "max or clip",
    "least": "min_j or nearest",
    "greatest": "max_j",
    "round": "wrap",
    "row": "a delay",
}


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


def require_smooth(rates: list[Term], order: int) -> None:
    """The jump of atan2 does no harm where only a sine or a cosine reads it."""
    moving = [term for term in in_order(rates, lambda term: not term.moves) if term.moves]
    jumps: set[Term] = set()
    for term in moving:
        passes_on = term.op in ("add", "sub", "neg", "neighbour")
        reads_jump = not jumps.isdisjoint(term.args)
        if term.op == "atan2" or (passes_on and reads_jump):
            jumps.add(term)
        if term in jumps and term not in rates:
            continue
        is_harmed = term in jumps or (reads_jump and term.op not in ("sin", "cos", "tan"))
        if cause := "atan2" if is_harmed else _NOT_SMOOTH.get(term.op):
            raise InputError(
                f"the taylor method needs a smooth law, and this one has {cause}; "
                'use method = "rk4"'
            )
    if len(moving) * order**2 / 2 > _LONGEST_SERIES:
        raise InputError('this law is too long for the taylor method; use method = "rk4"')


def _polynomial(coefficients: list[tuple[float, Term]], at: Term) -> Term:
    """Horner's rule. The coefficients' factors go to `at`, which all agents share."""
    factor, value = coefficients[-1]
    for lower_factor, rest in reversed(coefficients[:-1]):
        value = add(mul(value, scaled(factor / lower_factor, at)), rest)
        factor = lower_factor
    return scaled(factor, value)


def series_functions(
    rates: Mapping[Term, Term], order: int, rows: Rows, layout: Layout, with_rates: bool, unit: Term
) -> dict[str, list[Term]]:
    """The outputs of `expand` and of `move`, given each state's rate. Time counts in `unit`."""
    origin = row("origin")
    starts = {state: row(f"start of {state.value}", AGENT) for state in rates}
    at_start = starts | {TIME: origin}
    slopes = substituted(
        (mul(unit, rate) for rate in rates.values()), lambda leaf: at_start.get(leaf, leaf)
    )
    series = Series(slopes)
    found = {start: [start] for start in starts.values()}
    for n in range(1, order + 1):
        for coefficients, slope in zip(found.values(), slopes, strict=True):
            coefficients.append(scaled(1 / n, series.of(slope, n - 1)))
        if n < order:
            of_leaves = {start: own[n] for start, own in found.items()}
            series.extend((of_leaves | {origin: unit if n == 1 else ZERO}).__getitem__)

    kept: dict[Term, Term] = {}  # the row of each term that a coefficient is a multiple of

    def from_its_row(coefficient: Term) -> tuple[float, Term]:
        factor, rest = factored(coefficient)
        if rest.moves and rest.args:
            rest = kept.setdefault(rest, row(f"term {len(kept)}", rest.level))
        return factor, rest

    move, elapsed = [], div(sub(TIME, origin), unit)
    for place, (start, coefficients) in enumerate(found.items()):
        shift = place * layout.agents
        rows.first[start] = layout.state + shift
        terms = list(map(from_its_row, coefficients))
        move.append(store(_polynomial(terms, elapsed), layout.point + shift, AGENT))
        if with_rates:
            derived = [(n * factor, rest) for n, (factor, rest) in enumerate(terms)][1:]
            move.append(store(div(_polynomial(derived, elapsed), unit), layout.rate + shift, AGENT))
    expand = [store(term, rows.of(own), term.level) for term, own in kept.items()]
    for place, n in enumerate((0, order - 1, order)):
        sizes = [make("abs", [coefficients[n]]) for coefficients in found.values()]
        largest = reduce(lambda *both: make("maximum", both), sizes)
        expand.append(store(reduction("max", largest), layout.norms + place, GROUP))
    return {"expand": expand, "move": move}
