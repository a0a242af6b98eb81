"""Orders terms into passes over the agents, and gives a row to each that outlives its pass.

A pass computes, in this order: terms of the group; then for each agent its own terms, a loop over
its edges, and the terms that need those. What reads a neighbour's term, or a sum over the group,
must wait for the next pass.
"""

from collections import defaultdict
from collections.abc import Iterable

from phasebalance.compiler.algebra import ACROSS, OVER_EDGES, OVER_GROUP, factored
from phasebalance.compiler.lowering import Edges
from phasebalance.language.terms import AGENT, EDGE, GROUP, PAIR, Level, Term, in_order

OF_GROUP, BEFORE_EDGES, ON_EDGES, AFTER_EDGES, AFTER_AGENTS = range(5)
_SLOTS = {
    GROUP: (OF_GROUP,),
    AGENT: (BEFORE_EDGES, AFTER_EDGES),
    EDGE: (ON_EDGES,),
    PAIR: (ON_EDGES,),
}

_MOST_KEPT_WAVES = 32  # sines and cosines of an agent; more are quicker to compute again

Stage = tuple[int, int]  # a pass, and a slot in it


def counts_of(edges: Edges) -> dict[Level, int]:
    """How many rows a term of each level has."""
    pairs = edges.agents * (edges.agents - 1) // 2
    return {GROUP: 1, AGENT: edges.agents, EDGE: edges.room, PAIR: pairs}


class Rows:
    """Hands out the rows of a block."""

    def __init__(self, edges: Edges) -> None:
        self.edges, self.counts, self.used = edges, counts_of(edges), 0
        self.first: dict[Term, int] = {}  # of the leaves, and of what `prepare` computes
        self._accumulators: list[int] = []

    def take(self, count: int) -> int:
        self.used += count
        return self.used - count

    def for_level(self, level: Level) -> int:
        return self.take(self.counts[level] | 1)  # odd, which spreads them over the cache's sets

    def of(self, term: Term) -> int:
        if term.op == "row" and term.moves is False:  # the same row, whoever reads it
            term = Term("row", value=term.value, level=term.level, moves=True)
        if term not in self.first:
            self.first[term] = self.for_level(term.level)
        return self.first[term]

    def place(self, terms: Iterable[Term]) -> int:
        """Give some leaves rows that follow one another, and return the first."""
        first = self.used
        for term in terms:
            self.first[term] = self.take(self.counts[term.level])
        return first

    def accumulator(self, number: int) -> int:
        """Rows in which the far ends of pairs add up. All passes share them, and leave them 0."""
        while len(self._accumulators) <= number:
            self._accumulators.append(self.for_level(AGENT))
        return self._accumulators[number]


def store(term: Term, first_row: int, level: Level) -> Term:
    """An output of a function."""
    return Term("store", term, value=first_row, level=level)


def constant_parts(outputs: list[Term], rows: Rows) -> list[Term]:
    """The largest terms that do not move, which `prepare` can compute once."""

    def is_constant(term: Term) -> bool:
        is_cheap = term.op in ("neg", "store", *ACROSS) or not term.args
        has_rows = term.level <= AGENT or (term.level == EDGE and rows.edges.is_listed)
        return not term.moves and not is_cheap and has_rows

    return [term for term in in_order(outputs, is_constant) if is_constant(term)]


def _is_a_difference(term: Term) -> bool:
    """Of two agents' terms. Their rows are fewer than the edges', and so nearer in the cache."""
    return term.op == "sub" and all(arg.level <= AGENT or arg.op in ACROSS for arg in term.args)


class Schedule:
    """`prepared` holds the terms that have their value already."""

    def __init__(
        self, outputs: list[Term], rows: Rows, prepared: set[Term], keeps_edges: bool
    ) -> None:
        self._rows, self._prepared, self._keeps_edges = rows, prepared, keeps_edges
        self.stages: dict[Term, Stage] = {}
        self.kept: dict[Term, int] = {}  # the first row of each term that a later pass reads
        for term in in_order(outputs, self.is_given):
            self.stages[term] = (-1, AFTER_AGENTS) if self.is_given(term) else self._stage(term)
        waves = [term for term in self.stages if term.op in ("sin", "cos")]
        self.angles = {factored(wave.args[0]) for wave in waves}  # each as a multiple of a term
        is_long = sum(wave.level == AGENT for wave in waves) > _MOST_KEPT_WAVES
        self._repeats_agents = is_long and not keeps_edges
        self._heard = {term.args[0] for term in self.stages if term.op in ACROSS}
        self._stored = {
            output.args[0]: output.value
            for output in outputs
            if output.level == output.args[0].level
        }
        self._wanted: dict[int, list[Term]] = defaultdict(list)
        for output in outputs:
            self._wanted[self.stages[output][0]].append(output)
        last = max(self._wanted, default=-1)
        self.passes = [self._terms_of(number) for number in range(last, -1, -1)][::-1]

    def is_given(self, term: Term) -> bool:
        return term in self._prepared or (not term.args and term.op != "agent")

    def is_computed_at_each_use(self, term: Term) -> bool:
        if self.is_given(term) or term.op == "store":
            return False
        if term.level >= EDGE and (not self._keeps_edges or _is_a_difference(term)):
            return True
        if term.level == AGENT and self._repeats_agents and term.op not in OVER_EDGES:
            return term not in self._heard
        return term.op in ("neg", *ACROSS)

    def has_local_passes(self) -> bool:
        """Whether no pass waits for all agents of an earlier one."""
        terms = [term for own in self.passes for term in own]
        is_local = all(term.op not in ("least", "greatest") for term in terms)
        of_group = (term for term in terms if term.level == GROUP)
        later = [term for term in of_group if self.stages[term] > (0, OF_GROUP)]
        read = {arg for term in self.stages if term.op != "store" for arg in term.args}
        stored_for_agents = {t.args[0] for t in terms if t.op == "store" and t.level > GROUP}
        return is_local and (read | stored_for_agents).isdisjoint(later)

    def is_stored_as_output(self, term: Term) -> bool:
        return self.kept[term] == self._stored.get(term)

    def _stage(self, term: Term) -> Stage:
        number, slot = max((self.stages[arg] for arg in term.args), default=(0, OF_GROUP))
        if term.op in ACROSS:
            return number + 1, ON_EDGES
        if term.op in OVER_EDGES:
            return number + (slot > ON_EDGES), AFTER_EDGES
        if term.op in OVER_GROUP:
            return number + (slot > AFTER_EDGES), AFTER_AGENTS
        later = [own for own in _SLOTS[term.level] if own >= slot]
        return (number, later[0]) if later else (number + 1, _SLOTS[term.level][0])

    def _terms_of(self, number: int) -> list[Term]:
        """What a pass computes, in order. What it reads from earlier ones is wanted of those."""

        def is_here(term: Term) -> bool:
            return self.is_computed_at_each_use(term) or self.stages[term][0] == number

        terms = in_order(self._wanted[number], lambda term: not is_here(term) or term.op in ACROSS)
        for term in terms:
            if term.op in ACROSS or not is_here(term):
                self._keep(term.args[0] if term.op in ACROSS else term)
        return [term for term in terms if is_here(term) and not self.is_computed_at_each_use(term)]

    def _keep(self, term: Term) -> None:
        if self.is_given(term) or term in self.kept:
            return
        self._wanted[self.stages[term][0]].append(term)
        if term.level > GROUP:
            stored = self._stored.get(term)
            self.kept[term] = self._rows.for_level(term.level) if stored is None else stored
