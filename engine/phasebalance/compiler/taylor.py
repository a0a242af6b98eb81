"""The Taylor method for a law: its series, their value within a step, and what it must refuse."""

from collections.abc import Mapping
from functools import reduce

from phasebalance.compiler.algebra import (
    ONE,
    ZERO,
    add,
    factored,
    make,
    mul,
    reduction,
    row,
    scaled,
    sub,
    substituted,
)
from phasebalance.compiler.lowering import TIME
from phasebalance.compiler.schedule import Rows, store
from phasebalance.compiler.series import Series
from phasebalance.errors import InputError
from phasebalance.kernel.driver.block import Layout
from phasebalance.language.terms import AGENT, GROUP, Term, in_order

_MOST_PRODUCTS = 400_000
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
    if len(moving) * order**2 / 2 > _MOST_PRODUCTS:
        raise InputError('this law is too long for the taylor method; use method = "rk4"')


def _polynomial(coefficients: list[tuple[float, Term]], at: Term) -> Term:
    """Horner's rule. The coefficients' factors go to `at`, which all agents share."""
    factor, value = coefficients[-1]
    for lower_factor, rest in reversed(coefficients[:-1]):
        value = add(mul(value, scaled(factor / lower_factor, at)), rest)
        factor = lower_factor
    return scaled(factor, value)


def series_functions(
    rates: Mapping[Term, Term], order: int, rows: Rows, layout: Layout, with_rates: bool
) -> dict[str, list[Term]]:
    """The outputs of `expand` and of `move`, given each state's rate."""
    origin = row("origin")
    starts = {state: row(f"start of {state.value}", AGENT) for state in rates}
    at_start = starts | {TIME: origin}
    slopes = substituted(rates.values(), lambda leaf: at_start.get(leaf, leaf))
    series = Series(slopes)
    found = {start: [start] for start in starts.values()}
    for n in range(1, order + 1):
        for coefficients, slope in zip(found.values(), slopes, strict=True):
            coefficients.append(scaled(1 / n, series.of(slope, n - 1)))
        if n < order:
            of_leaves = {start: own[n] for start, own in found.items()}
            series.extend((of_leaves | {origin: ONE if n == 1 else ZERO}).__getitem__)

    kept: dict[Term, Term] = {}  # the row of each term that a coefficient is a multiple of

    def from_its_row(coefficient: Term) -> tuple[float, Term]:
        factor, rest = factored(coefficient)
        if rest.moves and rest.args:
            rest = kept.setdefault(rest, row(f"term {len(kept)}", rest.level))
        return factor, rest

    move, elapsed = [], sub(TIME, origin)
    for place, (start, coefficients) in enumerate(found.items()):
        shift = place * layout.agents
        rows.first[start] = layout.state + shift
        terms = list(map(from_its_row, coefficients))
        move.append(store(_polynomial(terms, elapsed), layout.point + shift, AGENT))
        if with_rates:
            derived = [(n * factor, rest) for n, (factor, rest) in enumerate(terms)][1:]
            move.append(store(_polynomial(derived, elapsed), layout.rate + shift, AGENT))
    expand = [store(term, rows.of(own), term.level) for term, own in kept.items()]
    for place, n in enumerate((0, order - 1, order)):
        sizes = [make("abs", [coefficients[n]]) for coefficients in found.values()]
        largest = reduce(lambda *both: make("maximum", both), sizes)
        expand.append(store(reduction("max", largest), layout.norms + place, GROUP))
    return {"expand": expand, "move": move}
