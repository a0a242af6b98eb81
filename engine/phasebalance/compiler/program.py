"""Gives a plan its rows, compiles the functions that the driver calls, and fills its tables."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from phasebalance.compiler import emitter
from phasebalance.compiler.algebra import ACROSS, INFINITY, ONE, OVER_GROUP, ZERO, make, row
from phasebalance.compiler.emitter import MachineCode
from phasebalance.compiler.lowering import TIME, row_of, timing_of
from phasebalance.compiler.measures import is_rough, moving_operators
from phasebalance.compiler.plan import CodeOptions, LoweredSystem
from phasebalance.compiler.schedule import Rows, Schedule, constant_parts, store
from phasebalance.compiler.series import require_smooth, series_functions, slopes
from phasebalance.kernel.driver.block import (
    CLOCK_FIELDS,
    HIGHEST,
    Hold,
    Integers,
    Lag,
    Layout,
    Tables,
    Watch,
)
from phasebalance.kernel.vectors.lanes import Floats
from phasebalance.language.law import System
from phasebalance.language.terms import AGENT, EDGE, GROUP, Level, Term, in_order
from phasebalance.model.noise import LOSS_LEVEL

MOST_HALVINGS = 30
_MOST_PROBES = 16
_COUNTERS = ("is_due", "departed", "delivered", "piece")
_WATCH_RUNS = Layout._fields[Layout._fields.index("value") : Layout._fields.index("noises")]


def program_for(system: System, options: CodeOptions) -> "Program":
    with global_compiler_lock:  # or each thread would compile it
        return _cached_program(system, options)


@lru_cache(maxsize=128)
def _cached_program(system: System, options: CodeOptions) -> "Program":
    return Program(system, options)


class Program:
    """A system as machine code, with the places of its inputs and its outputs."""

    def __init__(self, system: System, options: CodeOptions) -> None:
        self._plan = plan = LoweredSystem(system, options)
        self.memories, self.memories_of = plan.memories, plan.memories_of
        self.rows = rows = Rows(options.edges)
        self.is_rough = is_rough(list(plan.rates.values())) or bool(plan.memories_of("switched"))
        self.must_stay = plan.outputs.get("settling time", ZERO).op == "where"
        self.has_one_survey = plan.has_one_survey
        self._prepared: dict[Term, Term] = {}
        self._first = {"agents": options.edges.agents}
        self._place_states(system, options)
        self._place_noise(system)
        # A built-in law may have any time scale, whose high powers would overflow.
        self._series_unit = row("longest_step", moves=False) if system.is_built_in else ONE
        self._first["series_unit"] = self._prepared_row(self._series_unit)
        self._place_watches()
        self._place_outputs()
        self.layout = Layout(**self._first)
        self.code = MachineCode(self._as_text(self._functions(system, options)))
        rates = list(plan.rates.values())
        on_edges = (
            term for term in in_order(rates) if term.level > AGENT and term.op not in ACROSS
        )
        self.work = rows.used + max((rows.counts[term.level] for term in on_edges), default=0)

    def _place_states(self, system: System, options: CodeOptions) -> None:
        """The driver zeroes the rows before the inputs, for each member."""
        plan, rows, first = self._plan, self.rows, self._first
        rows.place(map(row, CLOCK_FIELDS))
        rows.first[TIME] = rows.of(row("time"))
        for memory in plan.memories:
            for name in _COUNTERS:
                rows.of(timing_of(name, memory))
        first["input"] = rows.place(Term("initial", value=name) for name in system.rates)
        rows.place(
            Term("parameter", value=name, level=at) for name, at in system.parameters.items()
        )
        first["states"] = count = len(plan.rates) * options.edges.agents
        first["point"] = rows.place(plan.rates)
        first["rate"] = rows.place(map(plan.slope_of_leaf, plan.rates))
        for name in ("state", "early", "end", "late", "mean_rate", "cubic"):
            first[name] = rows.take(count | 1)
        if not (plan.looks_within_steps or options.has_paths or plan.memories_of("lagged")):
            first["end"], first["late"] = first["point"], first["rate"]
        first["norms"] = rows.take(3)

    def _place_noise(self, system: System) -> None:
        rows, first, places = self.rows, self._first, range(system.places("white_noise"))
        first["noises"] = count = len(places) * first["agents"]
        first["noise"] = rows.place(Term("white_noise", value=place) for place in places)
        first["probe"] = rows.place(row(f"probe {place}", AGENT) for place in places)
        first["unused_noise"] = rows.take(count)
        first["halved_noise"] = rows.take((MOST_HALVINGS + 1) * (count + 1) if count else 0)

    def _prepared_row(self, term: Term) -> int:
        """A row in which `prepare` leaves a number of the group."""
        return self.rows.of(self._prepared.setdefault(term, row(f"prepared {term.digest}")))

    def _place_watches(self) -> None:
        plan, rows, first = self._plan, self.rows, self._first
        first["watched"] = sum(rows.counts[watched.term.level] for watched in plan.watched)
        first |= {name: rows.take(first["watched"]) for name in _WATCH_RUNS}
        self.watches: list[tuple[Watch, Level]] = []
        shift = 0
        for watched, spread in zip(plan.watched, plan.spreads, strict=True):
            level = watched.term.level
            rows.first[watched.record] = first["record"] + shift
            kinds = is_rough([watched.term]), spread is not ZERO, watched.is_at_steps
            window = map(self._prepared_row, watched.window)
            self.watches.append((Watch(watched.kind, shift, 0, *kinds, *window), level))
            shift += rows.counts[level]
        ends = {end: None for w in plan.watched if not w.is_at_steps for end in w.window}
        self.marks = [self._prepared_row(end) for end in ends if end not in (ZERO, INFINITY)]
        is_shared = moving_operators(plan.spreads) & {*ACROSS, *OVER_GROUP}
        first["probe_groups"] = min(first["agents"], _MOST_PROBES) if is_shared else 1
        first["has_events"] = int(plan.has_events)
        if not plan.looks_within_steps:
            first["end_value"], first["end_slope"] = first["value"], first["slope"]

    def _into_watched(self, run: str, terms: list[Term]) -> list[Term]:
        """Stores of a term for each watch, in one of the watches' runs of rows."""
        return [
            store(term, self._first[run] + watch.first, level)
            for term, (watch, level) in zip(terms, self.watches, strict=True)
            if run == "value" or not watch.is_at_steps
        ]

    def _functions(self, system: System, options: CodeOptions) -> dict[str, list[Term]]:
        """The outputs of those that the method calls at each step."""
        plan, layout = self._plan, self.layout
        firsts = range(layout.rate, layout.rate + layout.states, layout.agents)
        rates = [store(*both, AGENT) for both in zip(plan.rates.values(), firsts, strict=True)]
        terms = [watched.term for watched in plan.watched]
        values = self._into_watched("value", terms)
        by_the_law = slopes(terms, lambda leaf: plan.rates.get(leaf) or plan.slope_of_leaf(leaf))
        observed = values + self._into_watched("slope", by_the_law)
        along_the_path = values + self._into_watched("slope", slopes(terms, plan.slope_of_leaf))
        has_slopes = any(not watched.is_at_steps for watched in plan.watched)
        if options.order:
            require_smooth(list(plan.rates.values()), options.order)
            series = series_functions(
                plan.rates, options.order, self.rows, layout, has_slopes, self._series_unit
            )
            return series | {"rates_and_observe": observed, "observe": along_the_path}
        if system.uses("white_noise"):
            is_noisy = any(watch.is_noisy for watch, _ in self.watches)
            spread = self._into_watched("slope", plan.spreads) if is_noisy else []
            return {
                "rates": rates,
                "rates_and_observe": rates + values if terms and not has_slopes else [],
                "observe": along_the_path,
                "spread": spread,
            }
        peaks = [
            store(make("maximum", [w.record, w.term]), self.rows.of(w.record), GROUP)
            for w in plan.watched
            if w.is_at_steps and w.kind == HIGHEST
        ]
        return {
            "rates": rates,
            "rates_and_peaks": rates + peaks if peaks else [],
            "rates_and_observe": rates + observed if terms else [],
            "observe": along_the_path if plan.looks_within_steps else [],
        }

    def _place_outputs(self) -> None:
        rows, first, outputs = self.rows, self._first, self._plan.outputs
        first["last_window"] = self._prepared_row(outputs["last window"])
        first["longest_delay"] = self._prepared_row(outputs["longest lag"])
        first["output"] = rows.used
        self.outputs: dict[str, int | slice] = {}
        self._finish = []
        for name, term in outputs.items():
            start = rows.used - first["output"]
            self.outputs[name] = (
                start if term.level == GROUP else slice(start, start + first["agents"])
            )
            self._finish.append(store(term, rows.take(rows.counts[term.level]), term.level))
        self.output_count = rows.used - first["output"]

    def _timings(self) -> list[Term]:
        stores = []
        for memory in self.memories_of("lagged", "drawn", "sampled"):
            args = self.memories[memory]
            names = {"lagged": ["delay"], "drawn": ["period"], "sampled": ["period", "delay"]}
            for name, span in zip(names[memory.op][::-1], args[::-1], strict=False):
                target = timing_of(name, memory)
                stores.append(store(span, self.rows.of(target), target.level))
        return stores

    def _as_text(self, functions: dict[str, list[Term]]) -> dict[str, str]:
        """What stays the same between instants moves from these functions to `prepare`."""
        rows = self.rows
        constants = constant_parts([term for own in functions.values() for term in own], rows)
        prepare = [store(term, rows.of(term), term.level) for term in constants]
        prepare += [store(term, rows.of(target), GROUP) for term, target in self._prepared.items()]
        renewals = self._plan.renewals.items()
        at_instants = {
            "prepare": prepare + self._timings(),
            "sample": [store(value, rows.of(held), held.level) for held, value in renewals],
            "finish": self._finish,
        }
        texts = {}
        for name, outputs in (functions | at_instants).items():
            if outputs or (name == "sample" and self.memories_of("drawn")):
                prepared = set() if name in ("prepare", "sample") else set(constants)
                schedule = Schedule(outputs, rows, prepared, keeps_edges=name == "expand")
                texts[name] = emitter.function(name, schedule, rows)
        return texts


class EdgeList(NamedTuple):
    """The edges as the loops visit them, by listener."""

    listeners: Integers
    senders: Integers
    weights: Floats
    order: Integers | None = None  # in which the listeners come, if not by their numbers

    def first_edges(self, agents: int) -> Integers:
        """Each listener's, then the number of edges, and then any order."""
        counts = np.bincount(self.listeners, minlength=agents)
        if self.order is None:
            return np.append(0, np.cumsum(counts))
        return np.concatenate([[0], np.cumsum(counts[self.order]), self.order])


def tables_for(program: Program, edges: EdgeList, chance_places: Mapping[int, int]) -> Tables:
    """`chance_places` says where each level's draws begin among a member's own."""
    counts, agents = dict(program.rows.counts), program.layout.agents
    if program.rows.edges.is_listed:
        counts[EDGE] = len(edges.senders)
    watches = [watch._replace(n_rows=counts[level]) for watch, level in program.watches]
    delayed = list(dict.fromkeys(map(_state_of, program.memories_of("lagged"))))
    first_rows = [program.rows.first[state] - program.layout.point for state in delayed]
    return Tables(
        watches=_table(watches, Watch),
        holds=_table(list(_holds(program, counts, chance_places)), Hold),
        lags=_table(list(_lags(program, counts, delayed, edges)), Lag),
        marks=np.array(program.marks, np.int64),
        remembered=np.add.outer(np.array(first_rows, np.int64), np.arange(agents)).ravel(),
        links=(edges.listeners * agents + edges.senders).astype(float),
    )


def queued_rows(tables: Tables) -> int:
    """How many numbers one sample of all delayed holds has."""
    return sum(hold.n_rows for hold in map(Hold._make, tables.holds) if hold.arrived >= 0)


def _table(entries: list[Watch] | list[Hold] | list[Lag], kind: type) -> Integers:
    return np.array(entries, np.int64).reshape(len(entries), len(kind.__annotations__))


def _runs(memory: Term, counts: Mapping[Level, int]) -> list[tuple[int, int]]:
    """The first element and the length of each run of rows that share a clock."""
    if timing_of("delay", memory).level == GROUP:
        return [(0, counts[memory.level])]
    return [(element, 1) for element in range(counts[memory.level])]


def _holds(
    program: Program, counts: Mapping[Level, int], chance_places: Mapping[int, int]
) -> Iterator[Hold]:
    queued, row = 0, program.rows.of
    for memory in program.memories_of("drawn", "sampled"):
        is_drawn = memory.op == "drawn"
        is_delayed = not is_drawn and program.memories[memory][3] is not ZERO
        timing = {name: row(timing_of(name, memory)) for name in Hold._fields[:5]}
        for first, count in _runs(memory, counts):
            yield Hold(
                **{name: shared + first for name, shared in timing.items()},
                sent=row(row_of("sent", memory)) + first,
                arrived=row(row_of("arrived", memory)) + first if is_delayed else -1,
                n_rows=count,
                place=chance_places.get(memory.value, 0) if is_drawn else queued,
                level=memory.value if is_drawn else -1,
                is_uniform=memory.value == LOSS_LEVEL,
                first=first,
                drawn=counts[EDGE] if memory.value == LOSS_LEVEL else program.layout.agents,
            )
            queued += count if is_delayed else 0


def _state_of(lag: Term) -> Term:
    return lag.args[0].args[0] if lag.args[0].op == "neighbour" else lag.args[0]


def _lags(
    program: Program, counts: Mapping[Level, int], delayed: list[Term], edges: EdgeList
) -> Iterator[Lag]:
    row = program.rows.of
    for lag in program.memories_of("lagged"):
        slope = program.rows.first.get(row_of("slope", lag, moves=True))
        whose = edges.senders if lag.args[0].op == "neighbour" else edges.listeners
        for first, count in _runs(lag, counts):
            agent = int(whose[first]) if lag.level == EDGE else first
            yield Lag(
                delay=row(timing_of("delay", lag)) + first,
                piece=row(timing_of("piece", lag)) + first,
                value=row(row_of("value", lag)) + first,
                slope=-1 if slope is None else slope + first,
                n_rows=count,
                place=delayed.index(_state_of(lag)) * program.layout.agents + agent,
            )
