"""How a written law's time and memory grow with its agents, on one core."""

import tracemalloc
from functools import partial

import networkx as nx
import numpy as np
import phasebalance as pb
from workloads import timed, use_one_core

SYNC = pb.Law("a' = mean_j(sin(a_j - a))")
FLOCK = pb.Law("a' = mean_j(sin(a_j - a))\nx' = cos(a)\ny' = sin(a)")
STEPS, MEMBERS = 40, 16


def on_a_graph(agents, graph=None):
    start = np.random.default_rng(0).uniform(-3, 3, (MEMBERS, agents))
    return MEMBERS, partial(SYNC.simulate, {"a": start}, graph=graph)


def on_a_sparse_graph(agents):
    return on_a_graph(agents, nx.to_scipy_sparse_array(nx.random_regular_graph(4, agents, seed=0)))


def in_a_swarm(agents, **links):
    """One agent to a unit of area, so that each hears about three."""
    a, x, y = np.random.default_rng(0).uniform(0, np.sqrt(agents), (3, agents))
    return 1, partial(FLOCK.simulate, {"a": a, "x": x, "y": y}, radius=1, **links)


CASES = {
    "all to all": (on_a_graph, (1_000, 10_000, 100_000)),
    "a graph of degree 4": (on_a_sparse_graph, (1_000, 10_000, 100_000)),
    "a radius, with a period": (partial(in_a_swarm, period=0.1), (1_000, 10_000)),
    "a radius": (in_a_swarm, (1_000, 10_000)),
}

if __name__ == "__main__":
    use_one_core()
    print(f"{'':24}{'agents':>8}{'ns an agent and step':>22}{'kB an agent':>13}")
    for name, (make, counts) in CASES.items():
        for agents in counts:
            members, simulate = make(agents)
            run = partial(simulate, duration=2, step=2 / STEPS, threads=1)
            tracemalloc.start()
            run()
            memory = tracemalloc.get_traced_memory()[1] / agents / 1e3
            tracemalloc.stop()
            seconds, _ = timed(run)
            cost = seconds / (members * agents * STEPS) * 1e9
            print(f"{name:24}{agents:8}{cost:22.0f}{memory:13.1f}", flush=True)
