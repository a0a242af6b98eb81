"""All that is to be computed for a system, as lowered terms: rates, watches, renewals, outputs."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from phasebalance.compiler.algebra import (
    INFINITY,
    ONE,
    ZERO,
    add,
    make,
    mirror,
    neg,
    reduction,
    row,
)
from phasebalance.compiler.links import Hearing, Links
from phasebalance.compiler.lowering import TIME, Edges, Lowering, over_edges, row_of
from phasebalance.compiler.measures import Watches, is_rough, margin
from phasebalance.compiler.schedule import counts_of
from phasebalance.compiler.series import slopes
from phasebalance.compiler.switches import with_switches, with_switches_in_integrals
from phasebalance.kernel.driver.block import GUARD, INTEGRAL, SWITCH, UNTIL
from phasebalance.language.law import System
from phasebalance.language.terms import AGENT, EDGE, GROUP, Level, Term, in_order

FROM_THE_CLOCK = (
    *("outcome", "now", "steps", "local_error"),
    *("wild_steps", "unseen", "rate_change", "rate_size"),
)


class CodeOptions(NamedTuple):
    """What the code depends on, beside the system."""

    edges: Edges
    links: Links
    order: int = 0  # of the Taylor series, or 0 for the other methods
    is_guarded: bool = False  # terms that could come and go within a step are watched
    has_paths: bool = False
    switches: Level | None = None  # the highest level at which corners and jumps are timed


class LoweredSystem:
    """The outputs' names hold a space, so that none is a user's."""

    def __init__(self, system: System, options: CodeOptions) -> None:
        self.edges = options.edges
        hearing = Hearing(system, options.links)
        heard = hearing.as_heard(list(system.rates.values()))
        asked = hearing.as_they_are([*system.measures.values(), *filter(None, [system.until])])
        if options.switches is not None:
            heard = with_switches(heard, options.switches) if options.is_guarded else heard
            asked = with_switches_in_integrals(asked, options.switches)
        of_law = Lowering(options.edges, for_series=options.order > 0)
        states = [Term("state", value=name) for name in system.rates]
        self.rates = dict(zip(states, of_law.lowered(heard), strict=True))

        of_measures = Lowering(options.edges, for_series=False, holds_move=True)
        asked = of_measures.lowered(asked)
        self.memories = of_law.memories | of_measures.memories
        renewing = Lowering(options.edges, for_series=False, at_instant=True)
        renewing.lowered(list(self.memories))
        self.renewals = renewing.renewals

        self._watches = watches = Watches(counts_of(options.edges))
        self.outputs = {f"clock {name}": row(name) for name in FROM_THE_CLOCK}
        self.outputs |= {f"final {state.value}": state for state in states}
        for name, term in zip(system.measures, asked, strict=False):
            if name in system.read_at_steps:
                self.outputs[f"measure {name}"] = watches.read_at_steps(term)
            else:
                [self.outputs[f"measure {name}"]] = watches.read([_as_number(term)])
        if "settling_time" in system.read_at_steps:
            self.outputs["settling time"] = watches.read_at_steps(asked[-1])
        elif system.until is not None:
            self.outputs["settling time"] = watches.settling_time(asked[-1], self._stay(of_law))
        for memory in self.memories_of("switched"):
            watches.watch_switch(row_of("sent", memory), self.memories[memory][0])
        if options.is_guarded:
            watches.guard(list(self.rates.values()))
        self.watched = list(watches.watched)
        self.spreads = self._spreads()
        between = [watched for watched in self.watched if not watched.is_at_steps]
        self.has_events = any(watched.kind in (UNTIL, SWITCH) for watched in between)
        sought = [watched.term for watched in between if watched.kind not in (INTEGRAL, GUARD)]
        is_noisy = any(spread is not ZERO for spread in self.spreads)
        self.looks_within_steps = self.has_events or is_noisy or is_rough(sought)
        survey = self._survey(options.is_guarded) | self._survey_of_windows()
        self.outputs |= survey
        self.has_one_survey = all(term.op == "number" for term in survey.values())

    def memories_of(self, *operators: str) -> list[Term]:
        return [memory for memory in self.memories if memory.op in operators]

    def slope_of_leaf(self, leaf: Term) -> Term:
        if leaf.op == "state":
            return row(f"rate of {leaf.value}", AGENT)
        if leaf.op == "row" and leaf.value.startswith("value "):
            return row(leaf.value.replace("value", "slope"), leaf.level)
        return ONE if leaf is TIME else ZERO

    def _spreads(self) -> list[Term]:
        """How fast the noise in the probe's rows would move each watch, where that matters."""

        def probe(leaf: Term) -> Term:
            return row(f"probe {leaf.value}", AGENT) if leaf.op == "white_noise" else ZERO

        of_states = dict(zip(self.rates, slopes(list(self.rates.values()), probe), strict=True))
        terms = [
            ZERO if w.is_at_steps or w.kind in (INTEGRAL, SWITCH, GUARD) else w.term
            for w in self.watched
        ]
        return slopes(terms, lambda leaf: of_states.get(leaf, ZERO))

    def edges_are_symmetric(self) -> bool:
        """Whether both ends of each edge would remember the same."""
        return all(
            memory.op in ("switched", "sampled") and all(mirror(a, "neighbour") is a for a in args)
            for memory, args in self.memories.items()
            if memory.level == EDGE
        )

    def _extreme(self, op: str, terms: Iterable[Term], otherwise: Term) -> Term:
        """The "min" or the "max" over these terms, and over their agents and edges."""
        of_group = []
        for term in dict.fromkeys(terms):
            if term.level == EDGE:
                term = over_edges("least" if op == "min" else "greatest", term, self.edges)
            of_group.append(term if term.level == GROUP else reduction(op, term))
        return reduce(lambda *both: make(f"{op}imum", both), of_group, otherwise)

    def _delays(self, memories: Iterable[Term], *operators: str) -> list[Term]:
        return [self.memories[memory][-1] for memory in memories if memory.op in operators]

    def _periods(self, memories: Iterable[Term]) -> list[Term]:
        holds = [memory for memory in memories if memory.op in ("drawn", "sampled")]
        return [self.memories[hold][0 if hold.op == "drawn" else 2] for hold in holds]

    def _stay(self, of_law: Lowering) -> Term | None:
        """How long the past can still act on the law. A delay of time alone leaves no memory."""
        delays = self._delays(of_law.memories, "lagged", "sampled")
        periods = self._periods(of_law.memories)
        if not delays and not periods:
            return None
        return add(self._extreme("max", delays, ZERO), self._extreme("max", periods, ZERO))

    def _survey(self, is_guarded: bool) -> dict[str, Term]:
        """What the caller must know to choose steps and to provide memory."""
        delays = self._delays(self.memories, "lagged", "sampled")
        waves = [term for term in in_order(self.rates.values()) if term.op in ("sin", "cos")]
        turns = slopes([wave.args[0] for wave in waves if is_guarded], self.slope_of_leaf)
        speeds = [make("abs", [turn]) for turn in turns if turn is not ZERO]
        return {
            "shortest delay": self._extreme("min", delays, ZERO),
            "longest lag": self._extreme("max", self._delays(self.memories, "lagged"), ZERO),
            "longest transit": self._extreme("max", self._delays(self.memories, "sampled"), ZERO),
            "shortest period": self._extreme("min", self._periods(self.memories), INFINITY),
            "fastest turn": self._extreme("max", speeds, ZERO),
        }

    def _survey_of_windows(self) -> dict[str, Term]:
        windows = [watched.window for watched in self.watched if not watched.is_at_steps]
        ends = [end for window in windows for end in window if end is not INFINITY]
        spans = [add(closes, neg(opens)) for opens, closes in windows]
        return {
            "first window": self._extreme("min", ends, ZERO),
            "last window": self._extreme("max", ends, ZERO),
            "shortest window": self._extreme("min", spans, INFINITY),
        }


def _as_number(term: Term) -> Term:
    return margin(term) if term.is_condition else term
