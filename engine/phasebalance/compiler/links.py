"""States what agents hear, and what they remember, in the few kinds of memory that the driver has.

    lagged(state, delay)                  a state's past
    sampled(e, keep, period, delay)       e at the last multiple of the period at which keep held
    drawn(period)                         a random number for each period; its level is `value`
    switched(margin)                      1 while the margin is not negative; set between steps

A delay is pushed down to the states and the samples, so that only they need a past.
"""

from functools import reduce
from typing import NamedTuple

from phasebalance.compiler.algebra import INFINITY, ONE, TRUE, ZERO, rewritten
from phasebalance.errors import InputError
from phasebalance.language.law import System
from phasebalance.language.terms import (
    AGENT,
    EDGE,
    GROUP,
    OVER_AGENTS,
    OVER_NEIGHBOURS,
    Term,
    in_order,
    number,
    operators,
)
from phasebalance.model.noise import HELD_NOISE_LEVEL, LOSS_LEVEL

MEMORY = ("lagged", "sampled", "drawn", "switched")
IS_FRESH = Term("less", ZERO, Term("row", value="is_fresh", moves=True))
_MOST_LINK_TERMS = 100_000
_NOT_POINTWISE = {*OVER_AGENTS, *MEMORY, "of_agent", "nearest", "total", "least", "greatest"}


class Links(NamedTuple):
    """What is imperfect about some members' links. The numbers are parameters of the group."""

    delay: bool = False
    period: bool = False
    loss: bool = False
    radius: bool = False
    skips_lost: bool = False


def _parameter(name: str) -> Term:
    return Term("parameter", value=f"link_{name}", level=GROUP)


def with_arguments(term: Term, args: list[Term]) -> Term:
    if tuple(args) == term.args:
        return term
    level = term.level if term.op in ("total", "least", "greatest") else None
    return Term(term.op, *args, value=term.value, level=level)


def _plus(first: Term, second: Term) -> Term:
    return second if first is ZERO else Term("add", first, second)


def as_number(condition: Term) -> Term:
    return Term("where", condition, ONE, ZERO)


def is_one(term: Term) -> Term:
    return Term("less", number(0.5), term)


def _sampled(term: Term, period: Term, delay: Term = ZERO, keep: Term = TRUE) -> Term:
    if term.is_condition:
        return is_one(_sampled(as_number(term), period, delay, keep))
    return Term("sampled", term, keep, period, delay) if term.moves else term


def _at_the_sender(term: Term) -> Term:
    """A neighbour's term, written in the neighbour's states."""

    def rule(part: Term, args: list[Term]) -> Term:
        is_leaf = part.op == "state" or not part.moves
        return (
            Term("neighbour", part)
            if is_leaf and part.level == AGENT
            else with_arguments(part, args)
        )

    return rewritten([term], rule, stop=lambda part: not part.moves)[0]


def delayed(term: Term, delay: Term, earliest: Term | None = None) -> Term:
    """The term as it was. Time itself goes back no further than `earliest`."""
    is_common = delay.level == GROUP

    def is_leaf(part: Term) -> bool:
        is_senders = part.op == "neighbour" and not is_common
        return is_senders or not part.moves or part.op in ("lagged", "sampled", "drawn")

    def rule(part: Term, args: list[Term]) -> Term:
        if not part.moves:
            return part
        is_senders = part.op == "neighbour" and not is_common
        reaches_others = part.op in (*OVER_AGENTS, "of_agent", "nearest") and not is_common
        if reaches_others or (is_senders and operators(args) & _NOT_POINTWISE):
            raise InputError(
                "each agent has a delay of its own here, and what it delays holds a mean, a sum "
                "or a memory of other agents; give the delay under [group]"
            )
        match part.op:
            case "neighbour" if is_senders and args[0].op != "state":
                return delayed(_at_the_sender(args[0]), delay, earliest)
            case "neighbour" if is_senders:
                return Term("lagged", part, delay)
            case "state":
                return Term("lagged", part, delay)
            case "lagged" | "sampled":
                return Term(part.op, *args[:-1], _plus(args[-1], delay))
            case "drawn":
                return _sampled(part, args[0], delay)
            case "time":
                past = Term("sub", part, delay)
                return past if earliest is None else Term("maximum", past, earliest)
        return with_arguments(part, args)

    past = rewritten([term], rule, is_leaf)[0]
    if len(in_order([past])) > _MOST_LINK_TERMS:
        raise InputError("the law has too many delays within delays; use fewer")
    return past


class Hearing:
    """Rewrites a system's terms: the law as the agents hear it, and the measures as things are."""

    def __init__(self, system: System, links: Links) -> None:
        self._links, self._heard = links, dict[Term, Term]()
        self._delay = _parameter("delay") if links.delay else ZERO
        self._counts = self._is_near = self._keep = TRUE
        if operators(system.positions) & {*OVER_NEIGHBOURS, "white_noise"}:
            raise InputError("with a radius, x and y must not depend on what is heard; use states")
        self.positions = self.as_heard(list(system.positions))
        self._plan_links()

    def _plan_links(self) -> None:
        links, period = self._links, _parameter("period")
        conditions = []
        if links.radius:
            gaps = [Term("sub", Term("neighbour", place), place) for place in self.positions]
            square = reduce(_plus, (Term("mul", gap, gap) for gap in gaps))
            margin = Term("sub", Term("mul", _parameter("radius"), _parameter("radius")), square)
            self._is_near = Term("at_most", ZERO, margin)
            conditions.append(self._is_near)
            self._counts = self._is_near
            if margin.moves and not links.period:
                past = delayed(margin, self._delay, ZERO) if links.delay else margin
                self._counts = is_one(Term("switched", past))
        if links.loss:
            chance = Term("drawn", period, value=LOSS_LEVEL, level=EDGE, moves=True)
            arrives = Term("or", Term("at_most", _parameter("loss"), chance), IS_FRESH)
            if links.skips_lost:
                conditions.append(arrives)
            else:
                self._keep = Term("or", Term("and", arrives, self._is_near), IS_FRESH)
        if links.period and conditions:
            all_hold = reduce(lambda *both: Term("and", *both), conditions)
            self._counts = _sampled(all_hold, period, self._delay)

    def _message(self, term: Term) -> Term:
        """What an agent has of its neighbour's term."""
        links, period, present = self._links, _parameter("period"), Term("neighbour", term)
        if not term.moves or not (links.delay or links.period):
            return present
        if "white_noise" in operators([term]):
            raise InputError("a message cannot carry white noise; use held_noise(period)")
        if not links.period:
            return Term("neighbour", delayed(term, self._delay, ZERO))
        if self._keep is TRUE:
            return Term("neighbour", _sampled(term, period, self._delay))
        return _sampled(present, period, self._delay, self._keep)

    def as_heard(self, terms: list[Term]) -> list[Term]:
        def rule(term: Term, args: list[Term]) -> Term:
            match term.op:
                case "neighbour":
                    return self._message(args[0])
                case "parameter" if term.value == "link_delay":
                    return self._delay
                case "rate":
                    return args[0]
                case "delayed":
                    return delayed(*args)
                case "held":
                    return _sampled(*args)
                case "held_noise":
                    level = HELD_NOISE_LEVEL + term.value
                    return Term("drawn", args[0], value=level, level=AGENT, moves=True)
            return _over_neighbours(term, args, self._counts)

        return rewritten(terms, rule, known=self._heard)

    def as_they_are(self, terms: list[Term]) -> list[Term]:
        def is_the_laws(term: Term) -> bool:
            return term.op in ("rate", "delayed", "held", "held_noise")

        def without_noise(term: Term, args: list[Term]) -> Term:
            return ZERO if term.op == "white_noise" else with_arguments(term, args)

        def rule(term: Term, args: list[Term]) -> Term:
            if is_the_laws(term):
                return self.as_heard(rewritten([term], without_noise))[0]
            return _over_neighbours(term, args, self._is_near)

        return rewritten(terms, rule, is_the_laws)


def _over_neighbours(term: Term, args: list[Term], counts: Term) -> Term:
    """With the weights written out, and with only the links that count."""

    def over(op: str, part: Term, otherwise: Term) -> Term:
        return Term(op, Term("where", counts, part, otherwise), level=AGENT)

    if term.op not in OVER_NEIGHBOURS:
        return with_arguments(term, args)
    if term.op == "min_j":
        return over("least", args[0], INFINITY)
    if term.op == "max_j":
        return over("greatest", args[0], Term("neg", INFINITY))
    weighted = over("total", Term("mul", Term("link_weight"), args[0]), ZERO)
    if term.op == "sum_j":
        return weighted
    degree = over("total", Term("link_weight"), ZERO)
    share = Term("where", Term("equal", degree, ZERO), ZERO, Term("div", ONE, degree))
    return Term("mul", weighted, share)
