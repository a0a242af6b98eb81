"""The tables that tell the driver what a law watches, holds and remembers, on one graph."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from phasebalance.compiler.algebra import ZERO
from phasebalance.compiler.lowering import row_of, timing_of
from phasebalance.compiler.program import Program
from phasebalance.kernel.driver.block import Floats, Hold, Integers, Lag, Tables, Watch
from phasebalance.language.terms import EDGE, GROUP, Level, Term
from phasebalance.model.noise import LOSS_LEVEL


class EdgeList(NamedTuple):
    """The edges as the loops visit them, by listener."""

    listeners: Integers
    senders: Integers
    weights: Floats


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
