"""Brings terms into the algebra's normal form, with a row in the place of each memory.

Sums over neighbours get the form that costs least.

Where a term is a sum of products own(k) · theirs(j), the sum over j needs only Σ theirs(j). Among
all agents that is one sum for the whole group, and so the cost is O(N). Sines and cosines of a
difference get that form by the addition theorem.
"""

from functools import reduce
from typing import NamedTuple

from phasebalance.compiler.algebra import (
    ONE,
    ZERO,
    across,
    add,
    div,
    factored,
    make,
    mirror,
    mul,
    neg,
    reduction,
    remade,
    rewritten,
    root,
    row,
    scaled,
    sub,
    sum_of_squares,
    where,
)
from phasebalance.compiler.links import IS_FRESH
from phasebalance.errors import InputError
from phasebalance.language.terms import AGENT, GROUP, OVER_TIME, Term, in_order, number

_MOST_PRODUCTS = 512  # or as many as the term has parts, since helpers can double them
_LONGEST_CHAIN = 8
_MOST_ON_A_GRAPH = 16  # products; with more, their rows leave the cache

Products = dict[Term, Term]  # for each of the neighbour's factors, the agent's own

TIME = Term("time")


class Edges(NamedTuple):
    """What the compiler knows of a graph. Its edges are data."""

    agents: int
    room: int  # for this many, as the loops visit them
    is_listed: bool  # or else all hear all, and the loops need no list
    is_halved: bool  # each pair is visited once, for both of its ends
    is_weighted: bool
    bandwidth: int = 0  # if not 0, the agents are visited in an order that keeps neighbours so near


def over_edges(op: str, term: Term, edges: Edges) -> Term:
    if edges.is_halved:
        return reduction(op, term, mirror(term, "neighbour"))
    return reduction(op, term)


def total(term: Term, edges: Edges, for_series: bool) -> Term:
    """Σ_j of a term, which holds any weight."""
    # A sine on an edge costs about as much as an agent's sine and cosine; in a series, half of it.
    is_dense = edges.room > (2 if for_series else 1.1) * edges.agents
    added = _with_angles_added(term) if is_dense or not edges.is_listed else term
    products = _products(added)
    if products and len(products) > _MOST_ON_A_GRAPH and edges.is_listed and not for_series:
        return over_edges("total", term, edges)
    if products is None or (edges.is_listed and added is term):
        return over_edges("total", term if for_series else added, edges)
    is_separable = all(theirs is ONE or theirs.op == "neighbour" for theirs in products)
    hears_itself = is_separable and _vanishes_between_equals(term)  # which then does no harm
    parts = []
    for theirs, own in products.items():
        factor, rest = factored(own)
        parts.append(mul(rest, scaled(factor, _total_of(theirs, edges, hears_itself))))
    return _added_in_halves(parts)


def _added_in_halves(terms: list[Term]) -> Term:
    """So that a long sum does not wait on each of its additions."""
    if len(terms) <= _LONGEST_CHAIN:
        return reduce(add, terms, ZERO)
    half = len(terms) // 2
    return add(_added_in_halves(terms[:half]), _added_in_halves(terms[half:]))


def _total_of(theirs: Term, edges: Edges, hears_itself: bool) -> Term:
    if not edges.is_listed and theirs is ONE:
        return number(edges.agents if hears_itself else edges.agents - 1)
    if not edges.is_listed and theirs.op == "neighbour":
        of_all = reduction("sum", theirs.args[0])
        return of_all if hears_itself else sub(of_all, theirs.args[0])
    return over_edges("total", theirs, edges)


def _vanishes_between_equals(term: Term) -> bool:
    """Whether it is plainly 0 where the neighbour's values are the agent's own."""

    def rule(part: Term, args: list[Term]) -> Term:
        if _is_a_factor(part):
            return args[0] if part.op == "neighbour" else part
        is_zero = (part.op == "sub" and args[0] is args[1]) or (part.op == "sin" and ZERO in args)
        return ZERO if is_zero else remade(part, args)

    return rewritten([term], rule, _is_a_factor)[0] is ZERO


def _is_a_factor(term: Term) -> bool:
    return term.level <= AGENT or term.op == "neighbour" or not term.moves


def _products(term: Term) -> Products | None:
    found: dict[Term, Products] = {}
    parts = in_order([term], _is_a_factor)
    for part in parts:
        if _is_a_factor(part):
            products = {ONE: part} if part.level <= AGENT else {part: ONE}
        elif (combined := _combined(part, [found[arg] for arg in part.args])) is not None:
            products = combined
        else:
            return None
        if len(products) > max(_MOST_PRODUCTS, len(parts)):
            return None
        found[part] = products
    return found[term]


def _combined(term: Term, args: list[Products]) -> Products | None:
    match term.op:
        case "neg":
            return {theirs: neg(own) for theirs, own in args[0].items()}
        case "add" | "sub":
            combine = add if term.op == "add" else sub
            return {
                theirs: combine(args[0].get(theirs, ZERO), args[1].get(theirs, ZERO))
                for theirs in args[0] | args[1]
            }
        case "mul" if min(map(len, args)) == 1:  # multiplying out (x_j − x)² would lose digits
            single, several = sorted(args, key=len)
            ((their_factor, own_factor),) = single.items()
            return {mul(their_factor, t): mul(own_factor, own) for t, own in several.items()}
        case "div" if len(args[1]) == 1:
            ((their_factor, own_factor),) = args[1].items()
            return {div(t, their_factor): div(own, own_factor) for t, own in args[0].items()}
        case "where" if not term.args[0].moves and term.args[2] is ZERO:
            return {where(term.args[0], theirs, ZERO): own for theirs, own in args[1].items()}
    return None


def _with_angles_added(term: Term) -> Term:
    def rule(part: Term, args: list[Term]) -> Term:
        if _is_a_factor(part):
            return part
        products = _products(args[0]) if part.op in ("sin", "cos") else None
        if not products or any(t is not ONE and own.level > GROUP for t, own in products.items()):
            return remade(part, args)
        own = products.pop(ONE, ZERO)
        theirs = reduce(add, (mul(*pair) for pair in products.items()), ZERO)
        if own is ZERO or not _is_a_factor(theirs.args[0] if theirs.op == "neg" else theirs):
            return remade(part, args)
        own_sin, own_cos = make("sin", [own]), make("cos", [own])
        their_sin, their_cos = make("sin", [theirs]), make("cos", [theirs])
        if part.op == "sin":
            return add(mul(own_sin, their_cos), mul(own_cos, their_sin))
        return sub(mul(own_cos, their_cos), mul(own_sin, their_sin))

    return rewritten([term], rule, _is_a_factor)[0]


def row_of(name: str, memory: Term, moves: bool = False) -> Term:
    """One of the rows that belong to a memory."""
    return row(f"{name} {memory.digest}", memory.level, moves)


def timing_of(name: str, memory: Term) -> Term:
    """A row of a memory's clock: one for the group, unless its agents or edges differ."""
    spans = memory.args[-2:] if memory.op == "sampled" else memory.args[-1:]
    level = GROUP if all(span.level == GROUP for span in spans) else memory.level
    return row(f"{name} {memory.digest}", level, moves=name == "is_due")


def _unless_zero(delay: Term, present: Term, past: Term) -> Term:
    """A member whose links have no delay gets code without `link_delay`."""
    is_positive = delay.value == "link_delay" or (delay.op == "number" and delay.value > 0)
    if is_positive or delay is ZERO:
        return past if is_positive else present
    return where(make("equal", [delay, ZERO]), present, past)


class Lowering:
    """With `at_instant`, holds stand for the values that they are about to take.

    To the law a hold is constant within a step. To a measure, which sees all steps, it moves.
    """

    def __init__(
        self, edges: Edges, for_series: bool, at_instant: bool = False, holds_move: bool = False
    ) -> None:
        self._edges, self._for_series, self._at_instant = edges, for_series, at_instant
        self._holds_move = holds_move or at_instant
        self._known: dict[Term, Term] = {}
        self.memories: dict[Term, list[Term]] = {}  # each with its lowered arguments
        self.renewals: dict[Term, Term] = {}  # the new value of each row that holds one

    def lowered(self, terms: list[Term]) -> list[Term]:
        return rewritten(terms, self._rule, known=self._known)

    def _rule(self, term: Term, args: list[Term]) -> Term:
        agents = self._edges.agents
        match term.op:
            case "count":
                return number(agents)
            case "link_weight" if not self._edges.is_weighted:
                return ONE
            case "sum" if args[0].level == GROUP:
                return mul(args[0], number(agents))
            case "mean":
                is_common = args[0].level == GROUP
                return args[0] if is_common else div(reduction("sum", args[0]), number(agents))
            case "of_agent":
                return self._of_agent(args[0], term.value)
            case "nearest":
                square = sum_of_squares(sub(across("other", place), place) for place in args)
                return root(reduction("least", square, square))
            case "total":
                return total(args[0], self._edges, self._for_series)
            case "least" | "greatest":
                return over_edges(term.op, args[0], self._edges)
            case "lagged" | "sampled" | "drawn" | "switched":
                self.memories[term] = args
                return self._memory(term, args)
            case op if op in OVER_TIME:
                return Term(op, *args, level=term.level)
        return remade(term, args)

    def _of_agent(self, term: Term, agent: int) -> Term:
        if agent > self._edges.agents:
            raise InputError(
                f"there is no agent {agent}; number the agents from 1 to {self._edges.agents}"
            )
        is_it = make("equal", [Term("agent"), number(agent)])
        if term.is_condition:
            return make("less", [ZERO, self._of_agent(where(term, ONE, ZERO), agent)])
        return reduction("sum", where(is_it, term, ZERO)) if term.level == AGENT else term

    def _memory(self, term: Term, args: list[Term]) -> Term:
        if term.op == "lagged":
            return _unless_zero(args[1], args[0], row_of("value", term, moves=True))
        sent = row_of("sent", term, self._holds_move)
        if term.op == "drawn":
            return sent
        if self._at_instant:
            if term.op == "switched":
                renews = make("less", [ZERO, row("at_instant")])
                value = where(make("at_most", [ZERO, args[0]]), ONE, ZERO)
            else:
                renews = make("and", [make("less", [ZERO, timing_of("is_due", term)]), args[1]])
                value = args[0]
            sent = self.renewals.setdefault(sent, where(renews, value, sent))
        if term.op == "switched" or args[3] is ZERO:
            return sent
        arrived = row_of("arrived", term, self._holds_move)
        if self._at_instant:
            arrived = self.renewals.setdefault(arrived, where(IS_FRESH, sent, arrived))
        return _unless_zero(args[3], sent, arrived)
