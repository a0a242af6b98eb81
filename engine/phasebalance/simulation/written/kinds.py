"""Which members share one program, and the edges that its loops visit."""

from functools import lru_cache

import numpy as np

from phasebalance.compiler.links import Links
from phasebalance.compiler.plan import CodeOptions, LoweredSystem
from phasebalance.compiler.sums import Edges
from phasebalance.compiler.tables import EdgeList
from phasebalance.errors import InputError
from phasebalance.kernel.driver.block import HEUN, RK4, Method
from phasebalance.language.system import System
from phasebalance.language.terms import AGENT, EDGE, GROUP, OVER_NEIGHBOURS
from phasebalance.model.columns import Columns, Integers, size
from phasebalance.model.graph import Graph
from phasebalance.model.settings import Settings

_MOST_PAIRS = 2**25
_MOST_SWITCHES = 512  # rows of one term; with more, nearly every step would be cut
NO_EDGES = EdgeList(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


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
def form_of(
    system: System, links: Links, graph: Graph | None, agents: int, method: Method, is_fixed: bool
) -> tuple[CodeOptions, EdgeList]:
    """Each pair is visited once, if both of its ends hear and remember the same."""
    count = agents * (agents - 1) if graph is None else len(graph.senders)
    rows = {EDGE: max(count, agents), AGENT: agents, GROUP: 1}
    switches = next(level for level in rows if rows[level] <= _MOST_SWITCHES)
    form = CodeOptions(
        Edges(agents, agents, is_listed=True, is_halved=False, is_weighted=True),
        links,
        method.order,
        is_guarded=method.kind == RK4 and not is_fixed,
        switches=None if method.kind == HEUN else switches,
    )
    is_complete = graph is None or graph.is_complete or not system.uses(*OVER_NEIGHBOURS)
    is_symmetric = is_complete or (graph is not None and graph.is_symmetric)
    is_halved = is_symmetric and _remembers_alike(system, form)
    if is_complete and is_halved:
        edges = Edges(agents, agents * (agents - 1) // 2, False, True, False)
        return form._replace(edges=edges), NO_EDGES
    listed = _all_pairs(agents) if graph is None else EdgeList(*_parts(graph))
    if is_halved:
        listed = EdgeList._make(np.compress(listed.senders > listed.listeners, a) for a in listed)
    is_weighted = bool((listed.weights != 1).any())
    edges = Edges(agents, _room(len(listed.senders), agents), True, is_halved, is_weighted)
    return form._replace(edges=edges), listed


def _parts(graph: Graph) -> tuple[Integers, Integers, np.ndarray]:
    return graph.listeners.astype(np.int64), graph.senders.astype(np.int64), graph.weights


@lru_cache(maxsize=64)
def _remembers_alike(system: System, form: CodeOptions) -> bool:
    return not system.uses(*OVER_NEIGHBOURS) or LoweredSystem(system, form).edges_are_symmetric()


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
