"""What to tell a user of their graphs: what each is, and what about it deserves a look."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from phasebalance.model.graph import Graph
from phasebalance.text import counted, some_of


def descriptions(graphs: Mapping[str, Graph]) -> list[str]:
    """A line for each graph, by name. The copies of a random family share one."""
    return [f"{name}: {_description(copies)}" for name, copies in _families(graphs).items()]


def doubts(graphs: Mapping[str, Graph], normalise: str) -> list[str]:
    found = []
    for name, copies in _families(graphs).items():
        found.append(_doubt_of_components(name, copies))
        if normalise == "degree":
            found.append(_doubt_of_degrees(name, copies))
    return [doubt for doubt in found if doubt]


def doubt_of_order(graph: Graph, by_place: Sequence[str]) -> str | None:
    """`by_place` names the values that are listed with no labels."""
    if not (by_place and graph.origin.order_may_surprise):
        return None
    return (
        f"the agents are in the order {some_of(graph.labels)}, which is not the natural one, and "
        f"get their {some_of(by_place)} by place; give those by label, or choose with "
        'order = "natural", "file" or "sorted"'
    )


def _families(graphs: Mapping[str, Graph]) -> dict[str, list[Graph]]:
    families: dict[str, list[Graph]] = {}
    for name, graph in graphs.items():
        family = name if graph.origin.form else re.sub(r" #\d+$", "", name)
        families.setdefault(family, []).append(graph)
    return families


def _span(counts: Iterable[int], noun: str) -> str:
    least, *_, most = sorted(list(counts) * 2)
    return counted(most, noun) if least == most else f"{least:,} to {counted(most, noun)}"


def _description(copies: list[Graph]) -> str:
    first = copies[0]
    ways, direction = (2, "undirected") if first.is_symmetric else (1, "directed")
    facts = [
        counted(first.nodes, "node"),
        _span((len(graph.weights) // ways for graph in copies), "edge"),
        direction,
        _weights(first),
        _span((graph.components for graph in copies), "component"),
    ]
    line = ", ".join(facts)
    if len(copies) > 1:
        line = f"{len(copies):,} copies with {line}"
    return f"{line}; read as {first.origin.form}" if first.origin.form else line


def _weights(graph: Graph) -> str:
    source = graph.origin.weights
    if not len(graph.weights) or (not source and (graph.weights == 1).all()):
        return "unweighted"
    least, most = graph.weights.min(), graph.weights.max()
    span = f"all {most:g}" if least == most else f"{least:g} to {most:g}"
    return f"weights {span} from {source}" if source else f"weights {span}"


def _doubt_of_components(name: str, copies: list[Graph]) -> str | None:
    apart = [graph.components for graph in copies if not graph.is_connected]
    if not apart:
        return None
    which = f" in {len(apart):,} of its {len(copies):,} copies" if len(copies) > 1 else ""
    remedy = "check its edges"
    if copies[0].origin.is_drawn:
        remedy = "add connected = true to the family"
    return (
        f"{name} is disconnected{which}: it has {_span(apart, 'component')}, which never hear "
        f"each other; if that is not meant, {remedy}"
    )


def _doubt_of_degrees(name: str, copies: list[Graph]) -> str | None:
    for graph in copies:
        if len(places := np.flatnonzero(graph.degrees <= 0)):
            agents = [graph.labels[place] if graph.labels else place + 1 for place in places]
            return (
                f"{name} has a degree at or below zero at {counted(len(agents), 'agent')} "
                f'({some_of(agents)}). Under normalise = "degree" an agent of degree zero does not '
                'steer, and one below zero steers the other way; check the weights, or use "agents"'
            )
    return None
