"""Writes a schedule as one LLVM function, and compiles it for this processor.

Loops over agents and edges stay loops. The function takes the block's rows and a graph: each
agent's first edge, and each edge's sender and weight. Where the graph has a `bandwidth`, the order
in which to visit the agents follows the first edges.
"""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from functools import reduce
from statistics import mode
from typing import Any, cast

from llvmlite import binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from phasebalance.compiler.algebra import ACROSS, OVER_EDGES, factored
from phasebalance.compiler.functions import (
    DECLARATIONS,
    DOUBLES,
    OPERATORS,
    FunctionBody,
    Vector,
    added_angles,
    power,
    sine_and_cosine,
)
from phasebalance.compiler.schedule import (
    AFTER_AGENTS,
    AFTER_EDGES,
    BEFORE_EDGES,
    OF_GROUP,
    ON_EDGES,
    Rows,
    Schedule,
)
from phasebalance.kernel.vectors.lanes import WIDTH
from phasebalance.language.terms import AGENT, EDGE, GROUP, PAIR, Level, Term, in_order

_COMBINED_BY = {
    **dict.fromkeys(("sum", "total"), "add"),
    **dict.fromkeys(("min", "least"), "minimum"),
    **dict.fromkeys(("max", "greatest"), "maximum"),
}
_EMPTY = {"add": 0.0, "minimum": math.inf, "maximum": -math.inf}
_FAR_END = "far end"
_CHAINS = 4  # of harmonics
_AGENTS_IN_A_FRONT = 8

Slots = list[list[Term]]  # the terms of a pass

# Without the alignment, LLVM spills vectors across cache lines.
_ATTRIBUTES = (
    f'attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="{64 * WIDTH}" }}'
)
_MOST_OPTIMISED = 120_000  # lines, which take about ten seconds


def function(name: str, schedule: Schedule, rows: Rows) -> str:
    emitter = _Emitter(schedule, rows)
    emitter.write_passes()
    arguments = f"{DOUBLES}* %rows, i64* %first_edges, i64* %senders, double* %weights"
    body = "\n".join(emitter.code.lines)
    return f"define void @{name}({arguments}) #0 {{\n{body}\nret void\n}}"


class _Emitter:
    def __init__(self, schedule: Schedule, rows: Rows) -> None:
        self.code, self._schedule, self._rows = FunctionBody(), schedule, rows
        self._values: ChainMap[object, Any] = ChainMap()
        self._pointers: dict[Level | str, str] = {GROUP: "%rows"}
        self._visit = self._agent = self._edge = ""

    def _address(self, first_row: int, whose: Level | str) -> str:
        pointer = self._pointers[whose]
        return self.code.emit(f"getelementptr {DOUBLES}, {DOUBLES}* {pointer}, i64 {first_row}")

    def _point(self, whose: Level | str, index: str) -> None:
        row = f"getelementptr {DOUBLES}, {DOUBLES}* %rows, i64 {index}"
        self._pointers[whose] = self.code.emit(row)

    def _load(self, first_row: int, whose: Level | str) -> Vector:
        return self.code.vector(f"load {DOUBLES}, {DOUBLES}* {self._address(first_row, whose)}")

    def _store(self, value: Vector, first_row: int, whose: Level | str) -> None:
        address = self._address(first_row, whose)
        self.code.lines.append(f"store {DOUBLES} {value.name}, {DOUBLES}* {address}")

    def _element(self, kind: str, array: str, index: str) -> str:
        address = self.code.emit(f"getelementptr {kind}, {kind}* {array}, i64 {index}")
        return self.code.emit(f"load {kind}, {kind}* {address}")

    @contextmanager
    def _loop(self, start: str, end: str, carried: MutableMapping[Term, Vector]) -> Iterator[str]:
        """A loop over an index. The body updates `carried`, which then holds the results."""
        code, lines = self.code, self.code.lines
        before, head, body, latch, after, index, following = (code.name() for _ in range(7))
        lines += [f"br label {before}", f"{before[1:]}:", f"br label {head}", f"{head[1:]}:"]
        lines.append(f"{index} = phi i64 [{start}, {before}], [{following}, {latch}]")
        updates = {term: code.name() for term in carried}
        for term, update in updates.items():
            first = carried[term].name
            carried[term] = code.vector(f"phi {DOUBLES} [{first}, {before}], [{update}, {latch}]")
        results = dict(carried)
        goes_on = code.emit(f"icmp slt i64 {index}, {end}")
        lines += [f"br i1 {goes_on}, label {body}, label {after}", f"{body[1:]}:"]
        self._values = self._values.new_child()
        yield index
        self._values = self._values.parents
        lines += [f"br label {latch}", f"{latch[1:]}:", f"{following} = add nsw i64 {index}, 1"]
        for term, update in updates.items():
            lines.append(f"{update} = bitcast {DOUBLES} {carried[term].name} to {DOUBLES}")
        lines += [f"br label {head}", f"{after[1:]}:"]
        carried.update(results)

    def _read(self, term: Term, whose: Level | str) -> Vector:
        """A term that has a row. A condition is kept as 1 or 0."""
        kept = self._schedule.kept
        value = self._load(kept[term] if term in kept else self._rows.of(term), whose)
        return value > 0 if term.is_condition else value

    def _write(self, term: Term, first_row: int, level: Level) -> None:
        value = self._value(term)
        self._store(value.choose(1, 0) if term.is_condition else value, first_row, level)

    def _value(self, term: Term) -> Vector:
        def is_at_hand(part: Term) -> bool:
            return part in self._values or not self._schedule.is_computed_at_each_use(part)

        for part in in_order([term], lambda part: is_at_hand(part) or part.op in ACROSS):
            if not is_at_hand(part) and part.op not in ACROSS:
                self._values[part] = self._computed(part)
        return self._operand(term)

    def _operand(self, term: Term) -> Vector:
        """Loads are repeated, and not held in registers, which long sums of products lack."""
        if term in self._values:
            return self._values[term]
        if term.op == "number":
            return self.code.constant(term.value)
        if term.op == "link_weight":
            return self.code.splat(self._element("double", "%weights", self._edge))
        if term.op in ACROSS:
            return self._read(term.args[0], _FAR_END)
        return self._read(term, term.level)

    def _computed(self, term: Term) -> Vector:
        if term.op == "agent":
            number = self.code.emit(f"add i64 {self._agent}, 1")
            return self.code.splat(self.code.emit(f"sitofp i64 {number} to double"))
        if term.op == "dot":
            return self._dot(term)
        if term.op in ("sin", "cos"):
            return self._sine_and_cosine(term.args[0])[term.op == "cos"]
        args = [self._value(arg) for arg in term.args]
        if term.op == "power":
            return power(args[0], term.value)
        if term.op == "div" and term.level >= EDGE and term.moves:  # which often share a divisor
            if ("inverse", term.args[1]) not in self._values:
                self._values["inverse", term.args[1]] = args[1].like(1) / args[1]
            return args[0] * self._values["inverse", term.args[1]]
        return OPERATORS[term.op](*args)

    def _sine_and_cosine(self, angle: Term) -> tuple[Vector, Vector]:
        """A harmonic is turned on from the one below it, where the law has that too."""
        highest, base = factored(angle)
        lowest, known = highest, self._values
        has_base = angle in known and (1, base) in self._schedule.angles
        if has_base and highest % 1 == 0:
            while (lowest, base) not in known and (lowest - 1, base) in self._schedule.angles:
                lowest -= 1
        if (lowest, base) not in known:
            start = self._value(angle) if lowest == highest else _times(self._value(base), lowest)
            known[lowest, base] = sine_and_cosine(start)
        for multiple in (lowest + more for more in range(1, round(highest - lowest) + 1)):
            # Steps of several harmonics make chains that do not wait for each other.
            has_chains = (multiple - _CHAINS, base) in known and (_CHAINS, base) in known
            turn = known[_CHAINS, base] if has_chains else self._sine_and_cosine(base)
            below = known[multiple - (_CHAINS if has_chains else 1), base]
            known[multiple, base] = added_angles(below, turn)
        return cast(tuple[Vector, Vector], known[highest, base])

    def _dot(self, term: Term) -> Vector:
        """The factors that were computed last come last, so that the rest need not wait."""
        products = list(zip(term.value, term.args[::2], term.args[1::2], strict=True))
        products.sort(key=lambda product: max(self._schedule.stages[part] for part in product[1:]))
        common = mode(map(abs, term.value))
        total = None
        for weight, first, second in products:
            factor, other = _times(self._value(first), weight / common), self._value(second)
            total = factor * other if total is None else factor.fma(other, total)
        assert total is not None
        return _times(total, common)

    def _define(self, term: Term, value: Vector) -> None:
        self._values[term] = value
        if term in self._schedule.kept and not self._schedule.is_stored_as_output(term):
            self._write(term, self._schedule.kept[term], term.level)

    def _compute(self, terms: list[Term]) -> None:
        for term in terms:
            if term.op == "store":
                self._write(term.args[0], term.value, term.level)
            elif term.op not in OVER_EDGES:
                self._define(term, self._computed(term))

    def _empty(self, reductions: list[Term]) -> dict[Term, Vector]:
        return {term: self.code.constant(_EMPTY[_COMBINED_BY[term.op]]) for term in reductions}

    def _slots(self, terms: list[Term]) -> Slots:
        slots: Slots = [[] for _ in range(AFTER_AGENTS + 1)]
        for term in terms:
            slots[self._schedule.stages[term][1]].append(term)
        return slots

    def write_passes(self) -> None:
        passes = list(map(self._slots, self._schedule.passes))
        if self._rows.edges.bandwidth and self._schedule.has_local_passes():
            self._write_wavefront(passes)
            return
        for slots in passes:
            self._compute(slots[OF_GROUP])
            of_group = self._empty(slots[AFTER_AGENTS])
            self._write_agents(slots, "0", str(self._rows.edges.agents), of_group)
            self._values.update(of_group.items())

    def _write_wavefront(self, passes: list[Slots]) -> None:
        """Each pass follows a few agents behind the last, and so finds their terms in the cache."""
        emit, agents, lag = self.code.emit, self._rows.edges.agents, self._rows.edges.bandwidth
        self._compute(passes[0][OF_GROUP])
        of_group = self._empty([term for slots in passes for term in slots[AFTER_AGENTS]])
        fronts = -(-(agents + lag * len(passes)) // _AGENTS_IN_A_FRONT)

        def within(place: str) -> str:
            positive = emit(f"call i64 @llvm.smax.i64(i64 {place}, i64 0)")
            return emit(f"call i64 @llvm.smin.i64(i64 {positive}, i64 {agents})")

        with self._loop("0", str(fronts), of_group) as front:
            first = emit(f"mul i64 {front}, {_AGENTS_IN_A_FRONT}")
            for number, slots in enumerate(passes):
                start = emit(f"sub i64 {first}, {number * lag}")
                end = emit(f"add i64 {start}, {_AGENTS_IN_A_FRONT}")
                own = {term: of_group[term] for term in slots[AFTER_AGENTS]}
                self._write_agents(slots, within(start), within(end), own)
                of_group.update(own)
        self._values.update(of_group.items())
        for slots in passes[1:]:
            self._compute(slots[OF_GROUP])

    def _write_agents(
        self, slots: Slots, start: str, end: str, of_group: dict[Term, Vector]
    ) -> None:
        """A pass over some agents, by their places in the order of visits."""
        if not any(slots[BEFORE_EDGES:]):
            return
        over_edges = [term for term in slots[AFTER_EDGES] if term.op in OVER_EDGES]
        far_ends = self._accumulators([term for term in over_edges if len(term.args) == 2])
        with self._loop(start, end, of_group) as self._visit:
            self._agent = self._visit
            if self._rows.edges.bandwidth:
                place = self.code.emit(f"add i64 {self._visit}, {self._rows.edges.agents + 1}")
                self._agent = self._element("i64", "%first_edges", place)
            self._point(AGENT, self._agent)
            self._compute(slots[BEFORE_EDGES])
            for level in (EDGE, PAIR):
                own = [term for term in slots[ON_EDGES] if term.level == level]
                reductions = [term for term in over_edges if _level_of_edges(term) == level]
                if own or reductions:
                    self._write_edges(level, own, reductions, far_ends)
            self._compute(slots[AFTER_EDGES])
            for term, so_far in of_group.items():
                of_group[term] = OPERATORS[_COMBINED_BY[term.op]](so_far, self._value(term.args[0]))

    def _accumulators(self, reductions: list[Term]) -> dict[Term, int]:
        """Those for sums are 0 already. Those for extremes are set here."""
        first_rows = {term: self._rows.accumulator(place) for place, term in enumerate(reductions)}
        if extremes := self._empty([term for term in reductions if term.op != "total"]):
            with self._loop("0", str(self._rows.edges.agents), {}) as agent:
                self._point(AGENT, agent)
                for term, empty in extremes.items():
                    self._store(empty, first_rows[term], AGENT)
        return first_rows

    def _write_edges(
        self, level: Level, terms: list[Term], reductions: list[Term], far_ends: dict[Term, int]
    ) -> None:
        """Where each pair is visited once, the far end comes later, and finds its part waiting."""
        results = self._empty(reductions)
        for term in filter(far_ends.__contains__, reductions):
            results[term] = self._load(far_ends[term], AGENT)
            self._store(self.code.constant(0), far_ends[term], AGENT)
        is_listed = level == EDGE and self._rows.edges.is_listed
        start, end, shift = self._listed_edges() if is_listed else self._later_agents()
        with self._loop(start, end, results) as index:
            self._edge = index if is_listed else self.code.emit(f"add i64 {index}, {shift}")
            self._point(level, self._edge)
            self._point(_FAR_END, self._element("i64", "%senders", index) if is_listed else index)
            self._compute(terms)
            for term, so_far in results.items():
                combine = OPERATORS[_COMBINED_BY[term.op]]
                results[term] = combine(so_far, self._value(term.args[0]))
            theirs = {term: self._value(term.args[1]) for term in results if term in far_ends}
            for term, part in theirs.items():
                combine = OPERATORS[_COMBINED_BY[term.op]]
                combined = combine(self._load(far_ends[term], _FAR_END), part)
                self._store(combined, far_ends[term], _FAR_END)
        for term, result in results.items():
            self._define(term, result)

    def _listed_edges(self) -> tuple[str, str, str]:
        following = self.code.emit(f"add i64 {self._visit}, 1")
        start, end = (self._element("i64", "%first_edges", k) for k in (self._visit, following))
        return start, end, "0"

    def _later_agents(self) -> tuple[str, str, str]:
        """Agent k's pair with j > k has the number j + k (2N − k − 3) / 2 − 1."""
        agent, agents = self._agent, self._rows.edges.agents
        steps = (f"mul i64 {{}}, {agent}", "ashr i64 {}, 1", "sub i64 {}, 1")
        first = self.code.emit(f"sub i64 {2 * agents - 3}, {agent}")
        shift = reduce(lambda value, step: self.code.emit(step.format(value)), steps, first)
        return self.code.emit(f"add i64 {agent}, 1"), str(agents), shift


def _times(value: Vector, factor: float) -> Vector:
    """A factor such as k · (1 / k) is 1 but for rounding."""
    if math.isclose(abs(factor), 1, rel_tol=1e-15):
        return value if factor > 0 else -value
    return value * factor


def _level_of_edges(reduction: Term) -> Level:
    return PAIR if reduction.args[0].level == PAIR else EDGE


class MachineCode:
    """The `addresses` of the functions hold for as long as this object lives."""

    def __init__(self, functions: Mapping[str, str]) -> None:
        text = "\n".join([DECLARATIONS, *functions.values(), _ATTRIBUTES])
        with global_compiler_lock:  # LLVM is not safe for threads, and numba uses it too
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=llvm.get_host_cpu_features().flatten(),
                opt=1 if text.count("\n") < _MOST_OPTIMISED else 0,
                jit=True,
            )
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            self._engine.finalize_object()
            self.addresses = {name: self._engine.get_function_address(name) for name in functions}
