"""One run of the driver, for members of one kind and with steps that are given."""

from collections.abc import Mapping
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from phasebalance.compiler.plan import Form
from phasebalance.compiler.program import program_for
from phasebalance.compiler.tables import queued_rows, tables_for
from phasebalance.errors import InputError
from phasebalance.kernel.driver import block, history
from phasebalance.kernel.driver.loop import advance
from phasebalance.kernel.lanes import WIDTH
from phasebalance.kernel.records import memory_for
from phasebalance.language.system import System
from phasebalance.machine import free_memory
from phasebalance.model.columns import Columns, Floats, size
from phasebalance.model.graph import Graph
from phasebalance.model.settings import Settings
from phasebalance.simulation.written import chance
from phasebalance.simulation.written.kinds import edges_of, links_of

_ROWS_IN_A_CALL = 2**22  # times rounds, after which Python looks for Ctrl-C
_NO_TIMES = np.zeros(0)


class Steps(NamedTuple):
    """Each is one number, or one for each member."""

    longest: Any
    parts: Any  # into which each step is divided
    limit: Any  # on their number
    halvings: int = 0  # of the longest step, under noise


class Runner:
    """`which` picks some of the members, by their places."""

    def __init__(
        self,
        members: Columns,
        system: System,
        settings: Settings,
        graph: Graph | None,
        method: block.Method,
        cancel: Event,
    ) -> None:
        assert settings.duration is not None
        self.duration, self.method, self._cancel = settings.duration, method, cancel
        self.count, self.system = size(members), system
        starts = [members[f"initial_{state}"] for state in system.rates]
        links = links_of(members, system, settings.on_loss)
        edges, listed = edges_of(system, links, graph, starts[0].shape[1])
        is_guarded = method.kind == block.RK4 and settings.step is None
        self._form = Form(edges, links, method.order, is_guarded)
        self.program = program_for(system, self._form)
        self._listed, self.edge_count = listed, len(listed.senders)
        self._first_edges = np.searchsorted(listed.listeners, np.arange(edges.agents + 1))
        given = [members[name].reshape(self.count, -1) for name in system.parameters]
        self.inputs = np.concatenate([*starts, *given], axis=1, dtype=float)
        self._keys = members.get("noise_key", np.zeros(self.count))
        self._chance, self._chance_places = chance.given_draws(members, system)
        self._tables = tables_for(self.program, listed, self._chance_places)
        _require_memory(8 * WIDTH * self.program.rows.used, "the law's terms", "fewer agents")

    def named(self, outputs: Floats) -> Mapping[str, Floats]:
        return {name: outputs[:, place] for name, place in self.program.outputs.items()}

    def survey(self) -> Mapping[str, Floats]:
        """The outputs at time 0. They tell of delays, periods and windows."""
        everyone = np.arange(self.count)
        return self.named(self._run(everyone, Steps(1, 1, 1), 0.0, (1, 1), _NO_TIMES)[0])

    def run(self, which: Any, steps: Steps, survey: Mapping[str, Floats]) -> Floats:
        """A row of outputs for each member."""
        return self._with_enough_history(which, steps, survey, _NO_TIMES)[0]

    def paths(
        self, which: Any, steps: Steps, survey: Mapping[str, Floats], times: Floats
    ) -> Floats:
        """With the axes (member, time, row of a state)."""
        return self._with_enough_history(which, steps, survey, times)[1]

    def memory_lengths(
        self, which: Any, steps: Steps, survey: Mapping[str, Floats]
    ) -> tuple[int, int]:
        """How many steps the history is likely to need, and how many samples the queue."""
        period = survey["shortest period"][which]
        step = np.minimum(steps.longest / 2**steps.halvings, period) / steps.parts
        pieces = np.minimum(survey["longest lag"][which], self.duration) / step + 4 * steps.parts
        pieces = np.minimum(pieces, steps.limit).max() if len(self._tables.lags) else 0
        in_transit = np.minimum(survey["longest transit"][which], self.duration) / period
        return 1 << int(pieces + 4).bit_length(), int(in_transit.max()) + 3

    def memory_shapes(self, lengths: tuple[int, int]) -> list[tuple[int, int, int]]:
        in_a_piece = history.HEADER + 4 * len(self._tables.remembered)
        return [(WIDTH, lengths[0], in_a_piece), (WIDTH, lengths[1], queued_rows(self._tables))]

    def _with_enough_history(
        self, which: Any, steps: Steps, survey: Mapping[str, Floats], times: Floats
    ) -> tuple[Floats, Floats]:
        pieces, samples = self.memory_lengths(which, steps, survey)
        while True:
            outputs, paths = self._run(which, steps, self.duration, (pieces, samples), times)
            if not (self.named(outputs)["clock outcome"] == block.OUT_OF_HISTORY).any():
                return outputs, paths
            pieces *= 4

    def _run(
        self, which: Any, steps: Steps, duration: float, lengths: tuple[int, int], times: Floats
    ) -> tuple[Floats, Floats]:
        program, tables = self.program, self._tables
        if len(times):
            program = program_for(self.system, self._form._replace(has_paths=True))
            tables = tables_for(program, self._listed, self._chance_places)
        may_stop = self.system.until is not None and not (len(times) or program.must_stay)
        given = (duration, steps.longest, steps.parts, steps.limit, may_stop, self._keys[which])
        members = block.Members(
            given=np.stack(np.broadcast_arrays(*given), axis=1, dtype=float),
            inputs=self.inputs[which],
            outputs=np.empty((len(which), program.output_count)),
            chance=self._chance[which],
            times=times,
            paths=np.full((len(which), len(times), program.layout.states), np.nan),
        )
        shapes = self.memory_shapes(lengths)
        _require_memory(8 * sum(map(np.prod, shapes)), "the delays", "a shorter delay")
        past, queue = map(np.zeros, shapes)
        memory = block.Memory(memory_for(program.rows.used), past, queue, np.zeros(WIDTH, np.int64))
        graph = (self._first_edges, self._listed.senders, self._listed.weights)
        functions = (program.code.addresses.get(name, 0) for name in block.Code._fields[:-3])
        code = block.Code(*functions, *(part.ctypes.data for part in graph))
        method = self.method._replace(halvings=steps.halvings)
        arguments = (code, program.layout, method, tables, members, memory)
        taken, rounds = 0, max(_ROWS_IN_A_CALL // program.work, 1)
        while taken >= 0:
            if self._cancel.is_set():
                raise KeyboardInterrupt
            taken = advance(None, *arguments, taken, rounds)
        return members.outputs, members.paths


def _require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 2**28 and needed > (free := free_memory()):
        raise InputError(
            f"{what} need {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free; "
            f"give {remedy}"
        )
