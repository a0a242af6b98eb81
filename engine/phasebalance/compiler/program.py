"""Gives a plan its rows, and compiles the functions that the driver calls."""

from functools import lru_cache

from phasebalance.compiler import emitter, taylor
from phasebalance.compiler.algebra import ACROSS, INFINITY, OVER_GROUP, ZERO, remade, rewritten, row
from phasebalance.compiler.lowering import TIME, timing_of
from phasebalance.compiler.machine_code import MachineCode
from phasebalance.compiler.measures import is_rough, moving_operators
from phasebalance.compiler.plan import CodeOptions, LoweredSystem
from phasebalance.compiler.schedule import Rows, Schedule, constant_parts, store
from phasebalance.compiler.series import slopes
from phasebalance.kernel.driver.block import (
    CLOCK_FIELDS,
    GUARD,
    INTEGRAL,
    SWITCH,
    UNTIL,
    Layout,
    Watch,
)
from phasebalance.language.system import System
from phasebalance.language.terms import AGENT, GROUP, Level, Term, in_order

MOST_HALVINGS = 30
_MOST_PROBES = 16
_COUNTERS = ("is_due", "departed", "delivered", "piece")
_WATCH_RUNS = Layout._fields[Layout._fields.index("value") : Layout._fields.index("noises")]


@lru_cache(maxsize=128)
def program_for(system: System, form: CodeOptions) -> "Program":
    return Program(system, form)


class Program:
    """A system as machine code, with the places of its inputs and its outputs."""

    def __init__(self, system: System, form: CodeOptions) -> None:
        self._plan = plan = LoweredSystem(system, form)
        self.memories, self.memories_of = plan.memories, plan.memories_of
        self.rows = rows = Rows(form.edges)
        self.is_rough = is_rough(list(plan.rates.values())) or bool(plan.memories_of("switched"))
        self.must_stay = plan.outputs.get("settling time", ZERO).op == "where"
        self.has_one_survey = plan.has_one_survey
        self._prepared: dict[Term, Term] = {}
        self._first = {"agents": form.edges.agents}
        self._place_states(system, form)
        self._place_noise(system)
        functions = self._watching(form)
        self._place_outputs()
        self.layout = Layout(**self._first)

        rates = list(plan.rates.values())
        if form.order:
            taylor.require_smooth(rates, form.order)
            functions |= taylor.series_functions(plan.rates, form.order, rows, self.layout)
        firsts = range(self.layout.rate, self.layout.rate + self.layout.states, form.edges.agents)
        if not form.order or self.layout.watched:
            functions["rates"] = [store(*both, AGENT) for both in zip(rates, firsts, strict=True)]
        self.code = MachineCode(self._as_text(functions))
        on_edges = (
            term for term in in_order(rates) if term.level > AGENT and term.op not in ACROSS
        )
        self.work = rows.used + max((rows.counts[term.level] for term in on_edges), default=0)

    def _place_states(self, system: System, form: CodeOptions) -> None:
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
        first["states"] = count = len(plan.rates) * form.edges.agents
        first["point"] = rows.place(plan.rates)
        first["rate"] = rows.place(map(plan.slope_of_leaf, plan.rates))
        for name in ("state", "early", "end", "late", "mean_rate", "cubic"):
            first[name] = rows.take(count | 1)
        if not (plan.watched or form.has_paths or plan.memories_of("lagged")):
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

    def _spreads(self, terms: list[Term]) -> list[Term]:
        """How fast the noise in the probe's rows would move each term."""

        def probe(leaf: Term) -> Term:
            return row(f"probe {leaf.value}", AGENT) if leaf.op == "white_noise" else ZERO

        rates = self._plan.rates
        of_states = dict(zip(rates, slopes(list(rates.values()), probe), strict=True))
        return slopes(terms, lambda leaf: of_states.get(leaf, ZERO))

    def _watching(self, form: CodeOptions) -> dict[str, list[Term]]:
        plan, rows, first = self._plan, self.rows, self._first
        terms = [watched.term for watched in plan.watched]
        first["watched"] = sum(rows.counts[term.level] for term in terms)
        first |= {name: rows.take(first["watched"]) for name in _WATCH_RUNS}
        self.watches: list[tuple[Watch, Level]] = []
        observe, spread, shift = [], [], 0
        found = slopes(terms, plan.slope_of_leaf), self._spreads(terms)
        for watched, slope, of_noise in zip(plan.watched, *found, strict=True):
            level = watched.term.level
            rows.first[watched.record] = first["record"] + shift
            observe.append(store(watched.term, first["value"] + shift, level))
            observe.append(store(slope, first["slope"] + shift, level))
            of_noise = ZERO if watched.kind in (INTEGRAL, SWITCH, GUARD) else of_noise
            spread.append(store(of_noise, first["slope"] + shift, level))
            kinds = is_rough([watched.term]), of_noise is not ZERO
            window = map(self._prepared_row, watched.window)
            self.watches.append((Watch(watched.kind, shift, 0, *kinds, *window), level))
            shift += rows.counts[level]
        ends = {end: None for watched in plan.watched for end in watched.window}
        self.marks = [self._prepared_row(end) for end in ends if end not in (ZERO, INFINITY)]
        is_shared = moving_operators(spread) & {*ACROSS, *OVER_GROUP}
        first["probe_groups"] = min(first["agents"], _MOST_PROBES) if is_shared else 1
        is_noisy = any(watch.is_noisy for watch, _ in self.watches)
        looks_within = any(w.is_rough or w.kind in (UNTIL, SWITCH) for w, _ in self.watches)
        if not (looks_within or first["noises"]):
            first["end_value"], first["end_slope"] = first["value"], first["slope"]
            observe = observe if form.order else self._with_known_rates(observe)
        return {"observe": observe, "spread": spread if is_noisy else []}

    def _with_known_rates(self, stores: list[Term]) -> list[Term]:
        """At the ends of its steps, RK4 has the rates at hand."""
        plan = self._plan
        known = {
            rate: plan.slope_of_leaf(state)
            for state, rate in plan.rates.items()
            if rate.moves and rate.level == AGENT
        }
        terms = rewritten((own.args[0] for own in stores), remade, known=known)
        return [store(term, own.value, own.level) for term, own in zip(terms, stores, strict=True)]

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
        from_scratch = {
            "prepare": prepare + self._timings(),
            "sample": [store(value, rows.of(held), held.level) for held, value in renewals],
            "finish": self._finish,
        }
        texts = {}
        for name, outputs in (functions | from_scratch).items():
            if outputs or (name == "sample" and self.memories_of("drawn")):
                prepared = set() if name in from_scratch else set(constants)
                schedule = Schedule(outputs, rows, prepared, keeps_edges=name == "expand")
                texts[name] = emitter.function(name, schedule, rows)
        return texts
