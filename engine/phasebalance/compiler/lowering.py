"""Brings terms into the algebra's normal form, with a row in the place of each memory."""

from phasebalance.compiler import sums
from phasebalance.compiler.algebra import (
    ONE,
    ZERO,
    across,
    div,
    make,
    mul,
    reduction,
    remade,
    rewritten,
    root,
    row,
    sub,
    sum_of_squares,
    where,
)
from phasebalance.compiler.links import IS_FRESH
from phasebalance.compiler.sums import Edges
from phasebalance.errors import InputError
from phasebalance.language.terms import AGENT, GROUP, OVER_TIME, Term, number

TIME = Term("time")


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
                return sums.total(args[0], self._edges, self._for_series)
            case "least" | "greatest":
                return sums.over_edges(term.op, args[0], self._edges)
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
