"""Large swarms with a sensing radius, in which only pairs that come near each other get an edge.

A member runs on a guess of those pairs. Its paths then show whether any other pair came within
range, and if one did it runs again with more. So the result is that of all pairs, while a step
costs O(N) in a sparse swarm.
"""

from collections.abc import Callable, Iterator

import numpy as np

from phasebalance.language.law import System
from phasebalance.model.columns import Columns, Floats, Integers, agent_count
from phasebalance.model.graph import Graph, from_edges
from phasebalance.model.noise import chance_names
from phasebalance.model.settings import Settings
from phasebalance.simulation.written.outcomes import Integration

_LEAST_AGENTS = 600  # with fewer, all pairs of members side by side cost less
_FIRST_MARGIN = 0.5  # of the radius; it doubles with each guess that fails
_SHORT_MOVE = 0.2  # of the radius; the pairs are looked up again after each such move
_FEW = 0.1  # of the agents
_FAR_OUT = 1e100  # a member that gets so far is blowing up
_LONGEST_WAY = 1.25  # within one step, as a multiple of the straight way
_NUMBERS_AT_ONCE = 2**24  # of a path


def is_swarm(members: Columns, system: System, settings: Settings) -> bool:
    has_places = system.positions and all(place.op == "state" for place in system.positions)
    is_large = agent_count(members) >= _LEAST_AGENTS
    return bool(has_places and is_large and not settings.graphs and not chance_names(members))


def first_guess(members: Columns, system: System) -> Graph:
    """For the first of these members."""
    starts = [members[f"initial_{place.value}"][0] for place in system.positions]
    reach = members["link_radius"][0] * (1 + _FIRST_MARGIN)
    return _graph(np.unique(_pairs_within(np.stack(starts, axis=1), reach)), agent_count(members))


def integration_of(
    member: Columns, system: System, on_graph: Callable[[Graph], Integration]
) -> Integration:
    """One member's integration, on a graph that holds every pair that comes within range."""
    radius, agents = float(member["link_radius"][0]), agent_count(member)
    graph, margin = first_guess(member, system), _FIRST_MARGIN * radius
    while True:
        integration = on_graph(graph)
        moves = list(_moves(_places(integration, system, agents), _SHORT_MOVE * radius))
        listed = (graph.listeners * agents + graph.senders)[graph.listeners < graph.senders]
        if np.isin(_pairs_met(moves, radius), listed).all():
            return integration
        graph = _graph(np.union1d(listed, _pairs_met(moves, radius + margin)), agents)
        margin *= 2


def _places(integration: Integration, system: System, agents: int) -> Iterator[Floats]:
    """Where the agents are, as often as the member steps, and for as long as it has a path."""
    times = integration.step_times(0)
    batches = 1 + len(times) * agents * len(system.rates) // _NUMBERS_AT_ONCE
    for some in np.array_split(times, batches):
        paths = integration.paths(some)
        places = np.stack([paths[place.value][0] for place in system.positions], axis=-1)
        yield from places[(np.abs(places) < _FAR_OUT).all(axis=(1, 2))]


def _moves(places: Iterator[Floats], short_move: float) -> Iterator[tuple[Floats, Floats]]:
    """Cuts the paths into moves: where each begins, and how far each agent strays from there.

    A few agents that run away must not make the moves short for all.
    """
    if (start := next(places, None)) is None:
        return
    strayed = np.zeros(len(start))
    for place in places:
        way = place - start
        way -= np.median(way, axis=0)  # a move of the whole swarm brings no pair closer
        strayed = np.maximum(strayed, np.linalg.norm(way, axis=1))
        if np.mean(strayed > short_move) > _FEW:
            yield start, strayed
            start, strayed = place, np.zeros(len(start))
    yield start, strayed


def _pairs_met(moves: list[tuple[Floats, Floats]], reach: float) -> Integers:
    """Of each pair, the agent that strays more looks far enough for both."""
    pairs: set[int] = set()
    for start, strayed in moves:
        pairs.update(_pairs_within(start, reach + 2 * _LONGEST_WAY * strayed).tolist())
    return np.array(sorted(pairs), np.int64)


def _pairs_within(places: Floats, reach: Floats | float) -> Integers:
    """Each as j · N + k, with j < k. Most come twice."""
    from scipy.spatial import KDTree

    found = KDTree(places).query_ball_point(places, reach)
    one, other = np.repeat(np.arange(len(places)), list(map(len, found))), np.concatenate(found)
    pairs = np.minimum(one, other) * len(places) + np.maximum(one, other)
    return np.asarray(pairs[one != other])


def _graph(pairs: Integers, agents: int) -> Graph:
    ends = np.divmod(pairs, agents)
    return from_edges(agents, np.concatenate(ends), np.concatenate(ends[::-1]))
