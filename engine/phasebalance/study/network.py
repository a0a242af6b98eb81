"""Turns the [network] section into graphs: named ones, random families and files."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph, Origin, as_graph, both_ways, doubt_of_order, from_edges
from phasebalance.model.inputs import MOST_GRAPHS, require_feasible_graph
from phasebalance.readers.edges import GraphOptions
from phasebalance.readers.graph_files import read_graph
from phasebalance.study.schema import Family, Network
from phasebalance.text import listed, suggestion, user_path

SHAPES = ("ring", "directed_ring", "path", "star", "complete")
_MOST_TRIES = 1000  # for a connected graph
_MOST_TRIED_EDGES = 10**7
_FOR_FILES = ("columns", "order", "parallel", "part")


class GraphCase(NamedTuple):
    """One graph of a study."""

    entry: str | Family
    copy: int = 0

    @property
    def name(self) -> str:
        if isinstance(self.entry, str):
            return self.entry
        family = self.entry
        if family.edges is not None:
            return f"{len(family.edges):,} listed edges {_hash(family.edges).hex()[:6]}"
        name = f"{family.kind} {listed(np.ravel(family.parameters), 12)}"
        if family.connected:
            name = f"connected {name}"
        return f"{name} #{self.copy + 1}" if family.copies else name


def _entries(network: Network) -> list[str | Family]:
    cases = network.graph.cases if isinstance(network.graph, Family) else None
    return cases or [network.graph]


def wanted_graphs(network: Network) -> list[GraphCase]:
    """The graphs that a study asks for. All-to-all has none, and is far quicker without."""
    if network.graph == "complete":
        return []
    wanted = []
    for entry in _entries(network):
        copies = entry.copies if isinstance(entry, Family) else None
        wanted += [GraphCase(entry, copy) for copy in range(copies or 1)]
        if len(wanted) > MOST_GRAPHS:
            raise InputError(f"network.graph: the limit is {MOST_GRAPHS:,} graphs; use fewer")
    if len({each.name for each in wanted}) < len(wanted):
        raise InputError("network.graph: the cases repeat a graph; list each once, or use copies")
    return wanted


def graph_options(network: Network) -> GraphOptions:
    keys = dict(network) | dict(network.columns)
    return GraphOptions(*(keys[name] for name in GraphOptions._fields))


def graphs_in_files(network: Network, folder: Path) -> dict[str, Graph]:
    graphs: dict[str, Graph] = {}
    for entry, _ in wanted_graphs(network):
        if isinstance(entry, str) and entry not in SHAPES:
            path = folder / user_path(entry.replace("\\", "/"))
            if not path.suffix and not path.exists():
                raise InputError(
                    f"network.graph: {entry!r:.60} is neither a file nor a known graph; "
                    f"{suggestion(entry, SHAPES)}"
                )
            graphs[entry] = read_graph(path, graph_options(network))
    return graphs


def notes_on_network(network: Network, files: dict[str, Graph], by_place: list[str]) -> list[str]:
    """Warnings of keys that do nothing, and of lists that may go to the wrong agents."""
    notes = [doubt_of_order(graph, by_place) for graph in files.values()]
    undirected = [entry for entry in _entries(network) if entry not in (*files, "directed_ring")]
    undirected = [entry for entry in undirected if getattr(entry, "edges", None) is None]
    if network.directed and undirected:
        notes.append(
            f"network.directed is for files, and {GraphCase(undirected[0]).name} stays undirected; "
            'for a ring in which each agent hears only the next, write graph = "directed_ring"'
        )
    if not files:
        for key in _FOR_FILES:
            if key in network.model_fields_set:
                notes.append(f"network.{key} is ignored, because no graph is read from a file")
    return [note for note in dict.fromkeys(notes) if note]


def build_graphs(
    wanted: list[GraphCase], files: dict[str, Graph], agents: int, seed: int
) -> tuple[Graph, ...]:
    expected = sum(_expected_edges(entry, files, agents) for entry, _ in wanted)
    if wanted:
        require_feasible_graph(agents, max(expected, agents * len(wanted)))
    graphs = []
    for each in wanted:
        if isinstance(each.entry, str):
            graphs.append(files.get(each.entry) or _shape(each.entry, agents))
        elif each.entry.edges is not None:
            graphs.append(graph_from_list("network.graph.edges", each.entry.edges, agents))
        elif each.entry.ring:
            graphs.append(_ring(agents, each.entry.ring))
        elif each.entry.connected:
            graphs.append(_connected(each.entry, agents, _own_seed(seed, each)))
        else:
            graphs.append(_drawn(each.entry, agents, _own_seed(seed, each)))
    return tuple(graphs)


def _expected_edges(entry: str | Family, files: dict[str, Graph], agents: int) -> float:
    """How many edges a graph will have, counted each way, before any is made."""
    if isinstance(entry, str):
        degree: float = {"complete": agents - 1, "directed_ring": 1}.get(entry, 2)
        return len(files[entry].weights) if entry in files else agents * degree
    if entry.edges is not None:
        return len(entry.edges)
    if entry.watts_strogatz:
        reach, _ = entry.watts_strogatz
        degree = 2 * reach
    else:
        factor = {"erdos_renyi": agents - 1, "random_regular": 1}.get(entry.kind, 2)
        degree = factor * entry.parameters
    return agents * min(degree, agents - 1)


def _shape(name: str, agents: int) -> Graph:
    others = np.arange(1, agents)
    if name == "directed_ring":
        listeners = np.arange(agents)
        return from_edges(agents, (listeners + 1) % agents, listeners)
    if name == "path":
        return both_ways(agents, others - 1, others)
    if name == "star":
        return both_ways(agents, np.zeros_like(others), others)
    return _ring(agents, 1 if name == "ring" else agents)


def graph_from_list(key: str, edges: list[list[float]], agents: int) -> Graph:
    """A graph from edges that are each a sender, a listener and any weight."""
    senders, listeners, weights = np.reshape([[*edge, 1][:3] for edge in edges], (-1, 3)).T
    if not np.isin([senders, listeners], np.arange(1, agents + 1)).all():
        raise InputError(f"{key}: number senders and listeners from 1 to {agents:,}")
    return from_edges(agents, senders - 1, listeners - 1, weights)


def _hash(value: object) -> bytes:
    return hashlib.sha256(str(value).encode()).digest()


def _ring(agents: int, reach: int) -> Graph:
    """Each agent hears the next `reach` on either side."""
    if 2 * reach >= agents:
        return both_ways(agents, *np.triu_indices(agents, 1))
    agent, ahead = np.divmod(np.arange(agents * reach), reach)
    return both_ways(agents, agent, (agent + ahead + 1) % agents)


def _own_seed(seed: int, wanted: GraphCase) -> int:
    """A random graph stays the same when others are added to the study."""
    assert isinstance(wanted.entry, Family)
    text = f"{seed} {wanted.entry.kind} {wanted.entry.parameters} {wanted.copy}"
    return int.from_bytes(_hash(text))


def _connected(family: Family, agents: int, seed: int) -> Graph:
    """The first connected one of a row of draws. So each is as likely as in the family itself."""
    size = agents + _expected_edges(family, {}, agents)
    tries = int(np.clip(_MOST_TRIED_EDGES / size, 3, _MOST_TRIES))
    for attempt in range(tries):
        if (graph := _drawn(family, agents, seed + attempt)).is_connected:
            return graph
    raise InputError(
        f"network.graph: none of {tries:,} {family.kind} graphs for {agents:,} agents was "
        "connected; give it more edges, or remove connected"
    )


def _drawn(family: Family, agents: int, seed: int) -> Graph:
    import networkx as nx

    try:
        if family.watts_strogatz:
            reach, chance = family.watts_strogatz
            network = nx.watts_strogatz_graph(agents, 2 * int(reach), chance, seed)
        elif family.barabasi_albert:
            network = nx.barabasi_albert_graph(agents, family.barabasi_albert, seed)
        elif family.random_regular:
            network = _regular(agents, family.random_regular, seed)
        else:
            network = nx.fast_gnp_random_graph(agents, family.erdos_renyi, seed)
    except nx.NetworkXError as error:
        raise InputError(
            f"network.graph: there is no such {family.kind} graph for {agents:,} agents ({error}); "
            "change its number, or that of the agents"
        ) from None
    graph = as_graph(network)
    return replace(graph, labels=(), origin=Origin(is_drawn=True))


def _regular(agents: int, degree: int, seed: int) -> object:
    """networkx tries until it succeeds, which for a dense one may be never."""
    import networkx as nx

    if agents / 2 < degree < agents and agents * degree % 2 == 0:
        return nx.complement(nx.random_regular_graph(agents - 1 - degree, agents, seed))
    return nx.random_regular_graph(degree, agents, seed)
