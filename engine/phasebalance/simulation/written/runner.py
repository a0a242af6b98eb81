"""One run of the driver, for members of one kind and with steps that are given.

Random numbers may be given with the members, in place of those that follow from a key.
Each column has the axes (member, draw, number):

    chance_white_noise    standard normal: for each base step, each place's number for each agent
    chance_held_noise_0   standard normal: for each period, one for each agent; 0 is the place
    chance_loss           from 0 to 1: for each message, one for each edge; a low one loses it
"""

from collections.abc import Mapping
from functools import lru_cache
from math import prod
from threading import Event
from typing import NamedTuple

import numpy as np

from phasebalance.compiler.links import Links
from phasebalance.compiler.lowering import Edges
from phasebalance.compiler.plan import CodeOptions, LoweredSystem
from phasebalance.compiler.program import EdgeList, program_for, queued_rows, tables_for
from phasebalance.errors import InputError
from phasebalance.kernel.driver import block, history
from phasebalance.kernel.driver.block import HEUN, RK4, TAYLOR, Method
from phasebalance.kernel.driver.loop import advance
from phasebalance.kernel.vectors.lanes import WIDTH
from phasebalance.kernel.vectors.records import memory_for
from phasebalance.language.law import System
from phasebalance.language.terms import AGENT, EDGE, GROUP, OVER_NEIGHBOURS
from phasebalance.machine import free_memory
from phasebalance.model.columns import Columns, Floats, Integers, size
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import MOST_STEPS
from phasebalance.model.noise import HELD_NOISE_LEVEL, LOSS_LEVEL, chance_names
from phasebalance.model.settings import Settings
from phasebalance.tolerances import TYPED_ROUNDING

WHITE_NOISE, LOSS = "chance_white_noise", "chance_loss"

_MOST_PAIRS = 2**25
_LEAST_BANDS = 8  # in a graph, for its passes to follow one another closely
_MOST_SWITCHES = 512  # rows of one term; with more, nearly every step would be cut
NO_EDGES = EdgeList(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

_ROWS_IN_A_CALL = 2**22  # times rounds, after which Python looks for Ctrl-C
_DEFAULT_LIMIT = 2**20 + 2**10  # on the number of steps
_NO_TIMES = np.zeros(0)


def levels_of(system: System) -> dict[str, int]:
    """The columns that would replace a member's key, each with its stream's level."""
    levels = {WHITE_NOISE: 0} if system.uses("white_noise") else {}
    for place in range(system.places("held_noise")):
        levels[f"chance_held_noise_{place}"] = HELD_NOISE_LEVEL + place
    return levels | ({LOSS: LOSS_LEVEL} if "link_loss" in system.parameters else {})


def given_draws(members: Columns, system: System) -> tuple[Floats, dict[int, int]]:
    """All of each member's in a row, and the place at which each level's begin."""
    names, levels = chance_names(members), levels_of(system)
    if not names:
        return np.zeros((size(members), 0)), {}
    if set(names) != set(levels):
        wanted = ", ".join(name.removeprefix("chance_") for name in levels) or "nothing"
        raise InputError(f"chance: this law draws {wanted}; give just that, or leave chance out")
    draws = [members[name].reshape(size(members), -1) for name in levels]
    places = np.cumsum([0, *(rows.shape[1] for rows in draws)]).tolist()
    return np.concatenate(draws, axis=1, dtype=float), dict(
        zip(levels.values(), places, strict=False)
    )


def base_steps(members: Columns, settings: Settings) -> int:
    """The steps on which white noise is drawn. Finer ones divide these by Brownian bridges."""
    if WHITE_NOISE in members:
        return int(members[WHITE_NOISE].shape[-2])
    assert settings.duration is not None
    return int(
        np.ceil(settings.duration / (settings.step or settings.duration) * (1 - TYPED_ROUNDING))
    )


def kinds_of(members: Columns, settings: Settings) -> list[Integers]:
    """Members of one kind have the same graph, and all or none of them have a delay, or noise."""
    optional = ["link_delay"] if settings.is_written else ["link_delay", "noise"]
    kind = 4 * members.get("graph_index", np.zeros(size(members))).astype(np.int64)
    for place, name in enumerate(optional):
        kind += (members[name] > 0) << place if name in members else 0
    order = np.argsort(kind, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)


def links_of(members: Columns, system: System, on_loss: str) -> Links:
    """For members of one kind."""
    given = system.parameters
    return Links(
        delay="link_delay" in given and bool(members["link_delay"][0] > 0),
        period="link_period" in given,
        loss="link_loss" in given,
        radius="link_radius" in given,
        skips_lost=on_loss == "skip",
    )


@lru_cache(maxsize=256)
def _code_options(
    system: System, links: Links, graph: Graph | None, agents: int, method: Method, is_fixed: bool
) -> tuple[CodeOptions, EdgeList]:
    """Each pair is visited once, if both of its ends hear and remember the same."""
    count = agents * (agents - 1) if graph is None else len(graph.senders)
    rows = {EDGE: max(count, agents), AGENT: agents, GROUP: 1}
    switches = next(level for level in rows if rows[level] <= _MOST_SWITCHES)
    options = CodeOptions(
        Edges(agents, agents, is_listed=True, is_halved=False, is_weighted=True),
        links,
        method.order,
        is_guarded=method.kind == RK4 and not is_fixed,
        switches=None if method.kind == HEUN else switches,
    )
    is_complete = graph is None or graph.is_complete or not system.uses(*OVER_NEIGHBOURS)
    is_symmetric = is_complete or (graph is not None and graph.is_symmetric)
    is_halved = is_symmetric and _remembers_alike(system, options)
    if is_complete and is_halved:
        edges = Edges(agents, agents * (agents - 1) // 2, False, True, False)
        return options._replace(edges=edges), NO_EDGES
    listed = _all_pairs(agents) if graph is None else EdgeList(*_parts(graph))
    may_reorder = method.kind == TAYLOR and not system.uses("nearest")  # which goes by numbers
    order, bandwidth = _narrow_order(listed, agents) if may_reorder else (None, 0)
    rank = np.arange(agents) if order is None else np.argsort(order)
    listeners, senders, weights, _ = listed
    visited = np.argsort(rank[listeners], kind="stable")
    if is_halved:
        visited = visited[rank[senders[visited]] > rank[listeners[visited]]]
    listed = EdgeList(listeners[visited], senders[visited], weights[visited], order)
    is_weighted = bool((listed.weights != 1).any())
    edges = Edges(
        agents, _room(len(listed.senders), agents), True, is_halved, is_weighted, bandwidth
    )
    return options._replace(edges=edges), listed


def _narrow_order(edges: EdgeList, agents: int) -> tuple[Integers | None, int]:
    """Cuthill and McKee's order, and how far apart it puts neighbours; or none, if that is far."""
    from scipy.sparse import csgraph, csr_array

    matrix = csr_array((edges.weights != 0, (edges.listeners, edges.senders)), (agents, agents))
    order = csgraph.reverse_cuthill_mckee(matrix).astype(np.int64)
    rank = np.argsort(order)
    bandwidth = int(np.abs(rank[edges.listeners] - rank[edges.senders]).max(initial=0))
    return (order, bandwidth) if 0 < _LEAST_BANDS * bandwidth <= agents else (None, 0)


def _parts(graph: Graph) -> tuple[Integers, Integers, np.ndarray]:
    return graph.listeners.astype(np.int64), graph.senders.astype(np.int64), graph.weights


@lru_cache(maxsize=64)
def _remembers_alike(system: System, options: CodeOptions) -> bool:
    return not system.uses(*OVER_NEIGHBOURS) or LoweredSystem(system, options).edges_are_symmetric()


def _all_pairs(agents: int) -> EdgeList:
    if agents**2 > _MOST_PAIRS:
        raise InputError(
            f"{agents:,} agents would each remember something of every other; "
            "give a graph, or fewer agents"
        )
    listeners, senders = np.nonzero(~np.eye(agents, dtype=bool))
    return EdgeList(listeners.copy(), senders.copy(), np.ones(len(senders)))


def _room(edges: int, agents: int) -> int:
    """Rounded up, so that graphs of about one size share their code."""
    unit = agents * 2 ** max((edges // agents).bit_length() - 3, 0)
    return max(-(-edges // unit), 1) * unit


class Timing(NamedTuple):
    """Each array has a number for each member."""

    duration: Floats
    longest_step: Floats
    is_fixed: bool  # or else the step is divided until the error is small
    may_stop: bool  # once a member has met `until`


class Runner:
    """In the methods, `which` picks members by their places, in ascending order.

    `parts` says for each into how many its longest step is divided. Under noise it is a power of 2.
    """

    def __init__(
        self,
        members: Columns,
        system: System,
        settings: Settings,
        graph: Graph | None,
        method: block.Method,
        timing: Timing,
        cancel: Event,
    ) -> None:
        self.count, self.system, self.method = size(members), system, method
        self.timing, self._cancel = timing, cancel
        starts = [members[f"initial_{state}"] for state in system.rates]
        links = links_of(members, system, settings.on_loss)
        agents = starts[0].shape[1]
        self._options, self.edge_list = _code_options(
            system, links, graph, agents, method, timing.is_fixed
        )
        self.program = program_for(system, self._options)
        self._first_edges = self.edge_list.first_edges(agents)
        given = [members[name].reshape(self.count, -1) for name in system.parameters]
        self.inputs = np.concatenate([*starts, *given], axis=1, dtype=float)
        self._keys = members.get("noise_key", np.zeros(self.count))
        self._chance, self._chance_places = given_draws(members, system)
        self._tables = tables_for(self.program, self.edge_list, self._chance_places)
        require_free_memory(8 * WIDTH * self.program.rows.used, "the law's terms", "fewer agents")

        ones = self.limit = np.ones(self.count)
        self.survey = self._surveyed()
        _require_fitting(self.survey, timing.duration)
        self.first_step = np.minimum(timing.longest_step, self.survey["shortest period"])
        usual = np.maximum(16 * timing.duration / self.first_step, _DEFAULT_LIMIT)
        self.limit = (
            ones * settings.max_steps if settings.max_steps and settings.duration else usual
        )

    def _surveyed(self) -> Mapping[str, Floats]:
        """The outputs at time 0. They tell of delays, periods and windows."""
        which = np.arange(1 if self.program.has_one_survey else self.count)
        ones = np.ones(len(which))
        outputs, _ = self._drive(which, ones, 0 * ones, (1, 1))
        return self.named(np.broadcast_to(outputs, (self.count, outputs.shape[1])))

    def named(self, outputs: Floats) -> Mapping[str, Floats]:
        return {name: outputs[:, place] for name, place in self.program.outputs.items()}

    def run(self, which: Integers, parts: Floats, times: Floats = _NO_TIMES) -> Floats:
        """A row of outputs for each member; or with times, the axes (member, time, state's row)."""
        if self.method.kind == block.HEUN and parts.min() < parts.max():
            # The driver halves all members' steps equally often.
            groups = [np.flatnonzero(parts == count) for count in np.unique(parts)]
            found = np.concatenate([self.run(which[own], parts[own], times) for own in groups])
            return np.asarray(found[np.argsort(np.concatenate(groups))])
        pieces, samples = self._memory_lengths(which, parts)
        duration = self.timing.duration[which]
        outputs, paths = self._drive(which, parts, duration, (pieces, samples), times)
        while (again := self.named(outputs)["clock outcome"] == block.OUT_OF_HISTORY).any():
            pieces *= 4
            outputs[again], paths[again] = self._drive(
                which[again], parts[again], duration[again], (pieces, samples), times
            )
        return paths if len(times) else outputs

    def paths(self, parts: Floats, times: Floats) -> Columns:
        """Each state of all members, with the axes (member, time, agent)."""
        paths = self.run(np.arange(self.count), parts, times)
        own = np.split(paths, len(self.system.rates), axis=2)
        return dict(zip(self.system.rates, own, strict=True))

    def history_bytes(self, parts: float) -> int:
        lengths = self._memory_lengths(np.arange(self.count), np.full(self.count, parts))
        return 8 * sum(map(prod, self._memory_shapes(lengths)))

    def _memory_lengths(self, which: Integers, parts: Floats) -> tuple[int, int]:
        """How many steps the history is likely to need, and how many samples the queue."""
        duration, survey = self.timing.duration[which], self.survey
        lag = np.minimum(survey["longest lag"][which], duration)
        pieces = np.minimum((lag / self.first_step[which] + 2) * parts, self.limit[which])
        transit = np.minimum(survey["longest transit"][which], duration)
        samples = int((transit / survey["shortest period"][which]).max()) + 3
        return 1 << int(pieces.max() + 4).bit_length() if len(self._tables.lags) else 1, samples

    def _memory_shapes(self, lengths: tuple[int, int]) -> list[tuple[int, int, int]]:
        in_a_piece = history.HEADER + 4 * len(self._tables.remembered)
        return [(lengths[0], in_a_piece, WIDTH), (WIDTH, lengths[1], queued_rows(self._tables))]

    def _drive(
        self,
        which: Integers,
        parts: Floats,
        duration: Floats,
        lengths: tuple[int, int],
        times: Floats = _NO_TIMES,
    ) -> tuple[Floats, Floats]:
        program, tables = self.program, self._tables
        if len(times):
            program = program_for(self.system, self._options._replace(has_paths=True))
            tables = tables_for(program, self.edge_list, self._chance_places)
        may_stop = self.timing.may_stop and not (len(times) or program.must_stay)
        longest, limit, key = self.timing.longest_step[which], self.limit[which], self._keys[which]
        given = np.broadcast_arrays(duration, longest, parts, limit, may_stop, key)
        members = block.Members(
            given=np.stack(given, axis=1, dtype=float),
            inputs=self.inputs[which] if len(which) < self.count else self.inputs,
            outputs=np.empty((len(which), program.output_count)),
            chance=self._chance[which],
            times=times,
            paths=np.full((len(which), len(times), program.layout.states), np.nan),
        )
        shapes = self._memory_shapes(lengths)
        require_free_memory(8 * sum(map(prod, shapes)), "the delays", "a shorter delay")
        past, queue = memory_for(*shapes[0][:2]).reshape(shapes[0]), np.zeros(shapes[1])
        memory = block.Memory(memory_for(program.rows.used), past, queue, np.zeros(WIDTH, np.int64))
        graph = (self._first_edges, self.edge_list.senders, self.edge_list.weights)
        functions = (program.code.addresses.get(name, 0) for name in block.Code._fields[:-3])
        code = block.Code(*functions, *(part.ctypes.data for part in graph))
        method = self.method._replace(
            halvings=round(np.log2(parts[0])),
            notes_errors=not self.timing.is_fixed,
            follows_decay=self.system.until is not None,
        )
        arguments = (code, program.layout, method, tables, members, memory)
        taken, rounds = 0, max(_ROWS_IN_A_CALL // program.work, 1)
        while taken >= 0:
            if self._cancel.is_set():
                raise KeyboardInterrupt
            taken = advance(None, *arguments, taken, rounds)
        return members.outputs, members.paths


def require_free_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 2**28 and needed > (free := free_memory()):
        raise InputError(
            f"{what} need {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free; "
            f"give {remedy}"
        )


def _require_fitting(survey: Mapping[str, Floats], duration: Floats) -> None:
    """Delays, periods and windows may be any terms of the parameters."""
    delay, period = survey["shortest delay"].min(), survey["shortest period"].min()
    if not delay >= 0:
        raise InputError(f"a delay cannot be negative; got {delay:g}. Give 0 or more")
    if not period > 0:
        raise InputError(f"the period of a hold must be positive; got {period:g}")
    with np.errstate(over="ignore"):
        steps = (duration / survey["shortest period"]).max()
    if steps > MOST_STEPS:
        raise InputError(
            f"a period of {period:g} would take {steps:.3g} steps, and the limit is 1e8; "
            "lengthen the period, or shorten the duration"
        )
    if not (survey["first window"].min() >= 0 and survey["shortest window"].min() >= 0):
        raise InputError("a measure's window must begin at 0 or later, and end after it begins")
    if (survey["last window"] > duration * (1 + TYPED_ROUNDING)).any():
        raise InputError(
            f"a measure's window goes on to {survey['last window'].max():g}, past duration = "
            f"{duration.min():g}; shorten the window or lengthen duration"
        )
