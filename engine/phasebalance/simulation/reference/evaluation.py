"""The values of terms, found by walking them as they were typed, pair by pair.

A value has two axes: time, and then the group, the agents or the edges. The first has length one
where the value is constant. A condition is its margin, which is positive exactly where it holds.
What is delayed, held or heard is evaluated again at its own time, on the path so far.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from phasebalance.language.terms import (
    AGENT,
    EDGE,
    NOISES,
    OVER_NEIGHBOURS,
    OVER_TIME,
    Term,
    in_order,
)
from phasebalance.model.columns import Floats, wrap
from phasebalance.simulation.reference.member import Member, Path, TooCostlyError, all_pairs
from phasebalance.tolerances import TIE, TIME_NUDGE

_OVERHEAD = 200  # NumPy could work through so many numbers in the time of one call
_MOST_WORK = 1e10  # numbers
_MOST_AT_ONCE = 2**16  # numbers in one value

Values = dict[Term, Floats]
Rule = Callable[..., Floats]
Plan = list[tuple[Term, Rule, bool, tuple[Term, ...]]]

_ARITHMETIC: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sign", "hypot")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "minimum", "maximum")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power},
    **{"neg": np.negative, "deg": np.degrees, "rad": np.radians, "wrap": wrap},
    **{"and": np.minimum, "or": np.maximum, "not": np.negative},
    "clip": lambda value, low, high: np.minimum(np.maximum(value, low), high),
    "where": lambda condition, yes, no: np.where(condition > 0, yes, no),
    "less": lambda left, right: np.where(left == right, -TIE, right - left),
    "at_most": lambda left, right: np.where(left == right, TIE, right - left),
    "equal": lambda left, right: np.where(left == right, TIE, -np.abs(right - left)),
}


class LawInterpreter:
    """Knows one member and its path, and keeps what need not be found twice."""

    def __init__(self, member: Member, path: Path) -> None:
        self.member, self.path = member, path
        member.link_up()
        self.constants: Values = {}
        self.held: dict[tuple[Term, int, float], Floats] = {}
        self.messages: dict[Term, list[Floats]] = {}  # what is known at first, and after each
        self.message_weights: dict[int, Floats] = {}
        self.hearers, self.first_edges = np.unique(member.listeners, return_index=True)
        self._plans: dict[tuple[tuple[Term, ...], bool], Plan] = {}
        self._work, self._width = 0.0, max(member.agents, len(member.senders))
        if member.system.uses("nearest"):
            self._width = max(self._width, member.agents**2)

    def snapshots(self, times: Floats, as_heard: bool) -> "Snapshots":
        return Snapshots(self, times, self.path.at(times), as_heard)

    def true_values(self, term: Term, times: Floats) -> Floats:
        """What a measure reads, at any number of times."""
        length = max(1, _MOST_AT_ONCE // self._width)
        pieces = np.split(times, range(length, len(times), length))
        return np.concatenate([self.snapshots(piece, False).each(term) for piece in pieces])

    def constant(self, term: Term) -> Floats:
        return self.true_values(term, np.zeros(1))[0]

    def forget_measures(self, measures: Iterable[Term]) -> None:
        """Drop all that was worked out from values over time, as they change with the run's end."""
        stale: set[Term] = set()
        for term in in_order(measures):
            if term.op in OVER_TIME or stale.intersection(term.args):
                stale.add(term)
                self.constants.pop(term, None)
                self._plans.pop(((term,), False), None)

    def plan(self, terms: tuple[Term, ...], as_heard: bool, times: int) -> Plan:
        """The operations that give some terms, in order. They are counted as work."""
        if (terms, as_heard) not in self._plans:
            self._plans[terms, as_heard] = self._planned(terms, as_heard)
        plan = self._plans[terms, as_heard]
        self._work += (len(plan) + 10) * (_OVERHEAD + times * self._width)
        if self._work > _MOST_WORK:
            raise TooCostlyError
        return plan

    def _planned(self, terms: tuple[Term, ...], as_heard: bool) -> Plan:
        member = self.member
        # These read their arguments at another time, or in another way.
        apart = {"delayed", "held", "held_noise"}
        if not as_heard:
            apart.add("rate")
        elif member.delay or member.period:
            apart.add("neighbour")
        moving = {"state", "time", *NOISES, *OVER_TIME, *apart}
        if member.loss or member.radius < np.inf:
            moving.update(OVER_NEIGHBOURS)
        plan: Plan = []
        for term in in_order(terms, lambda part: part.op in apart or part.op in OVER_TIME):
            if term in self.constants:
                continue
            rule, reads_states = self._rule(term, term.op in apart)
            arguments = () if term.op in apart else term.args
            if term.op in moving or any(part not in self.constants for part in arguments):
                plan.append((term, rule, reads_states, arguments))
                continue
            at_start = Snapshots(self, np.zeros(1), member.start, False)
            values = [self.constants[part] for part in arguments]
            self.constants[term] = rule(at_start, term, *values) if reads_states else rule(*values)
        return plan

    def _rule(self, term: Term, is_apart: bool) -> tuple[Rule, bool]:
        """And whether it takes the moments and the term before the arguments' values."""
        if term.op not in _ARITHMETIC:
            return (_READ_APART if is_apart else _READ_HERE)[term.op], True
        function, listeners = _ARITHMETIC[term.op], self.member.listeners
        are_own = [term.level == EDGE and part.level == AGENT for part in term.args]
        if not any(are_own):
            return function, False

        def on_edges(*values: Floats) -> Floats:
            pairs = zip(values, are_own, strict=True)
            return function(*[each.take(listeners, 1) if own else each for each, own in pairs])

        return on_edges, False


class Snapshots:
    """Some times with their states. The law reads them `as_heard`, and a measure as they are."""

    def __init__(
        self, owner: LawInterpreter, times: Floats, states: Floats, as_heard: bool
    ) -> None:
        self.owner, self.member, self.times, self.as_heard = owner, owner.member, times, as_heard
        self.states = states.reshape(len(times), *self.member.start.shape)
        self.white_noise: Floats | None = None  # by place and agent
        self._weights: Floats | None = None

    def values(self, terms: tuple[Term, ...]) -> list[Floats]:
        plan = self.owner.plan(terms, self.as_heard, len(self.times))
        known = dict(self.owner.constants)
        for term, rule, reads_states, arguments in plan:
            values = [known[part] for part in arguments]
            known[term] = rule(self, term, *values) if reads_states else rule(*values)
        return [known[term] for term in terms]

    def each(self, term: Term) -> Floats:
        """A term's value, with a row for each time."""
        (value,) = self.values((term,))
        return value if len(value) == len(self.times) else value.repeat(len(self.times), axis=0)

    def earlier(self, delay: float) -> "Snapshots":
        if not delay:
            return Snapshots(self.owner, self.times, self.states, True)
        return self.owner.snapshots(self.times - delay, True)

    def as_sent(self) -> "Snapshots":
        """When what is heard now left, over a link with no period. Nothing leaves before time 0."""
        return self.owner.snapshots(np.maximum(self.times - self.member.delay, -TIE), True)

    def for_agents(self, term: Term, value: Floats) -> Floats:
        return value if term.level == AGENT else value.repeat(self.member.agents, axis=1)

    def for_level_of(self, whole: Term, part: Term, value: Floats) -> Floats:
        is_own = whole.level == EDGE and part.level == AGENT
        return value.take(self.member.listeners, 1) if is_own else value

    def weights_in_range(self) -> Floats:
        member = self.member
        if member.radius == np.inf:
            return member.weights[None]
        positions = member.system.positions
        # A position that is a helper may itself sum over neighbours, and so ask for the weights.
        before, self._weights = self._weights, member.weights[None]
        places = list(map(self.for_agents, positions, self.values(positions)))
        self._weights = before
        gaps = [each.take(member.senders, 1) - each.take(member.listeners, 1) for each in places]
        return member.weights * (reduce(np.hypot, gaps) <= member.radius)

    def weights(self) -> Floats:
        """Of the links, with 0 for those that do not count now."""
        if self._weights is None:
            member = self.member
            if not self.as_heard or not (member.loss or member.radius < np.inf):
                self._weights = self.weights_in_range()
            elif member.period:
                self._weights = np.array([_weights_after(self.owner, n) for n in self.messages()])
            else:
                self._weights = (self.as_sent() if member.delay else self).weights_in_range()
        return self._weights

    def messages(self) -> list[int]:
        """The number of the last one that is due at each time, or −1."""
        return _periods(self.times - self.member.delay, self.member.period, -1)


def _periods(times: Floats, period: float, least: int) -> list[int]:
    return np.maximum(np.floor(times / period), least).astype(int).tolist()


def _at_multiple(owner: LawInterpreter, number: int, period: float) -> Snapshots:
    """Number −1 is the start, before any message."""
    time = number * period * (1 + TIME_NUDGE) if number >= 0 else -TIE
    return owner.snapshots(np.array([time]), True)


def _weights_after(owner: LawInterpreter, message: int) -> Floats:
    member = owner.member
    if message not in owner.message_weights:
        weights = _at_multiple(owner, message, member.period).weights_in_range()[0]
        if message >= 0 and member.settings.on_loss == "skip":
            weights = weights * member.arrivals(message)
        owner.message_weights[message] = weights
    return owner.message_weights[message]


def _heard(now: Snapshots, term: Term) -> Floats:
    owner, member, (subject,) = now.owner, now.member, term.args
    if not member.period:
        return now.as_sent().each(subject).take(member.senders, 1)
    known, messages = owner.messages.setdefault(subject, []), now.messages()
    for message in range(len(known) - 1, max(messages) + 1):
        sent = _at_multiple(owner, message, member.period).each(subject)[0, member.senders]
        if message >= 0:
            arrives = member.arrivals(message) & (_weights_after(owner, message) != 0)
            sent = np.where(arrives, sent, known[-1])
        known.append(sent)
    return np.array([known[message + 1] for message in messages])


def _by_span(now: Snapshots, term: Term, value_for: Callable[[float], Floats]) -> Floats:
    """For a delay or a period, which may be each agent's own."""
    spans = now.owner.constants.get(term.args[-1])
    if spans is None:
        spans = now.owner.constant(term.args[-1])[None]
    if spans.size == 1:
        return value_for(spans.item())
    spans = now.for_level_of(term, term.args[-1], spans)
    value: Any = 0.0
    for span in np.unique(spans).tolist():
        value = np.where(spans == span, value_for(span), value)
    return value


def _delayed(now: Snapshots, term: Term) -> Floats:
    def value_for(delay: float) -> Floats:
        return now.for_level_of(term, term.args[0], now.earlier(delay).each(term.args[0]))

    return _by_span(now, term, value_for)


def _held(now: Snapshots, term: Term) -> Floats:
    owner, subject = now.owner, term.args[0]

    def sample(number: int, period: float) -> Floats:
        if (subject, number, period) not in owner.held:
            if term.op == "held_noise":
                return now.member.held_noise(term.value, number)
            value = _at_multiple(owner, number, period).each(subject)
            owner.held[subject, number, period] = value[0]
        return owner.held[subject, number, period]

    def value_for(period: float) -> Floats:
        if not period and term.op == "held":
            return now.for_level_of(term, subject, now.earlier(0).each(subject))
        numbers = _periods(now.times, period, -1 if term.op == "held" else 0)
        samples = {number: sample(number, period) for number in sorted(set(numbers))}
        return now.for_level_of(term, subject, np.array([samples[number] for number in numbers]))

    return _by_span(now, term, value_for)


def _over_neighbours(now: Snapshots, term: Term, value: Floats) -> Floats:
    owner, weights, (subject,) = now.owner, now.weights(), term.args
    if subject.level == AGENT:
        value = value.take(now.member.listeners, 1)

    def reduced(operation: np.ufunc, of_edges: Floats, of_nobody: float) -> Floats:
        of_edges = np.where(weights, of_edges, of_nobody)  # a link that does not count may be NaN
        if len(owner.hearers) == now.member.agents:
            return operation.reduceat(of_edges, owner.first_edges, axis=1)
        result = np.full((len(of_edges), now.member.agents), of_nobody)
        result[:, owner.hearers] = operation.reduceat(of_edges, owner.first_edges, axis=1)
        return result

    if term.op == "min_j":
        return reduced(np.minimum, value, np.inf)
    if term.op == "max_j":
        return reduced(np.maximum, value, -np.inf)
    total = reduced(np.add, weights * value, 0.0)
    if term.op == "sum_j":
        return total
    degrees = reduced(np.add, weights, 0.0)
    return np.where(degrees, total / degrees, 0.0)


def _over_agents(now: Snapshots, term: Term, value: Floats) -> Floats:
    operation = {"min": np.minimum, "max": np.maximum}.get(term.op, np.add)
    result = operation.reduce(now.for_agents(term.args[0], value), axis=1, keepdims=True)
    return result / now.member.agents if term.op == "mean" else result


def _nearest(now: Snapshots, term: Term, *positions: Floats) -> Floats:
    others = all_pairs(now.member.agents)
    places = map(now.for_agents, term.args, positions)
    distances = reduce(np.hypot, [place[:, None] - place[:, :, None] for place in places])
    return np.where(others, distances, np.inf).min(axis=2)


def _white_noise(now: Snapshots, term: Term) -> Floats:
    if now.white_noise is None:
        return np.zeros((1, now.member.agents))
    return now.white_noise[None, term.value]


def _column(now: Snapshots, name: str) -> Floats:
    return np.asarray(now.member.columns[name], float).reshape(1, -1)


_READ_HERE: dict[str, Rule] = {
    "number": lambda now, term: np.full((1, 1), term.value),
    "time": lambda now, term: now.times[:, None],
    "count": lambda now, term: np.full((1, 1), float(now.member.agents)),
    "agent": lambda now, term: np.arange(1.0, now.member.agents + 1)[None],
    "link_weight": lambda now, term: now.member.weights[None],
    "state": lambda now, term: now.states[:, now.member.states.index(term.value)],
    "initial": lambda now, term: _column(now, f"initial_{term.value}"),
    "parameter": lambda now, term: _column(now, term.value),
    "rate": lambda now, term, value: value,
    "neighbour": lambda now, term, value: value.take(now.member.senders, 1),
    "of_agent": lambda now, term, value: value[:, [term.value - 1]],
    "nearest": _nearest,
    "white_noise": _white_noise,
    **dict.fromkeys(OVER_NEIGHBOURS, _over_neighbours),
    **dict.fromkeys(("sum", "mean", "min", "max"), _over_agents),
}
_READ_APART: dict[str, Rule] = {
    "rate": lambda now, term: now.earlier(0).each(term.args[0]),
    "neighbour": _heard,
    "delayed": _delayed,
    "held": _held,
    "held_noise": _held,
}
