"""Five laws from the literature: each as text, with its members, and as the peers want it.

`rates` takes a module with the functions, the states and the parameters as lists over the agents,
and the pairs. It computes each pair once, which is heyoka's best form.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np


class Problem(NamedTuple):
    equations: str
    starts: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]
    duration: float
    rates: Callable
    graph: nx.Graph | None = None


def _uniform(count, agents):
    random = np.random.default_rng(agents)
    return lambda low, high: random.uniform(low, high, (count, agents))


def _pulls(f, agents, pairs, term):
    """For each agent, the sum of a term that is odd in the pair."""
    parts = [[] for _ in range(agents)]
    for k, j in pairs:
        value = term(k, j)
        parts[k].append(value)
        parts[j].append(-value)
    return [f.sum(own) for own in parts]


def circular_formation(count):
    equations = """
        heading' = 0.5 * (1 + K * (dx * cos(heading) + dy * sin(heading)))
        x' = cos(heading)
        y' = sin(heading)
        dx = x - mean(x)
        dy = y - mean(y)
    """

    def rates(f, heading, x, y, gain):
        centre_x, centre_y = f.sum(x) * (1 / 6), f.sum(y) * (1 / 6)
        cos, sin = [f.cos(a) for a in heading], [f.sin(a) for a in heading]
        radial = [(x[k] - centre_x) * cos[k] + (y[k] - centre_y) * sin[k] for k in range(6)]
        return [0.5 * (1 + gain[k] * radial[k]) for k in range(6)] + cos + sin

    draw = _uniform(count, 6)
    starts = {name: draw(-3, 3) for name in ("heading", "x", "y")}
    return Problem(equations, starts, {"K": draw(0.2, 1)}, 30, rates)


def cyclic_pursuit(count):
    equations = """
        heading' = K * sum_j((cos(heading) * dy - sin(heading) * dx) / hypot(dx, dy))
        x' = cos(heading)
        y' = sin(heading)
        dx = x_j - x
        dy = y_j - y
    """

    def rates(f, heading, x, y, gain):
        cos, sin, turns = [f.cos(a) for a in heading], [f.sin(a) for a in heading], []
        for k in range(5):
            dx, dy = x[(k + 1) % 5] - x[k], y[(k + 1) % 5] - y[k]
            turns.append(gain[k] * (cos[k] * dy - sin[k] * dx) * (dx**2 + dy**2) ** -0.5)
        return turns + cos + sin

    draw, around = _uniform(count, 5), 2 * np.pi * np.arange(5) / 5
    pentagon = {"heading": around + np.pi / 2, "x": np.cos(around), "y": np.sin(around)}
    starts = {name: values + draw(-0.2, 0.2) for name, values in pentagon.items()}
    hears_the_next = np.roll(np.eye(5), 1, axis=0)
    return Problem(equations, starts, {"K": draw(1.5, 2.5)}, 20, rates, hears_the_next)


def cucker_smale(count):
    equations = """
        x' = u
        y' = v
        u' = K / N * sum_j((u_j - u) * strength)
        v' = K / N * sum_j((v_j - v) * strength)
        strength = (1 + (x_j - x)^2 + (y_j - y)^2)^-0.5
    """

    def rates(f, x, y, u, v, gain):
        pairs = list(combinations(range(10), 2))
        strength = {
            (k, j): (1 + ((x[j] - x[k]) ** 2 + (y[j] - y[k]) ** 2)) ** -0.5 for k, j in pairs
        }
        found = [*u, *v]
        for w in (u, v):
            pulls = _pulls(f, 10, pairs, lambda k, j, w=w: (w[j] - w[k]) * strength[k, j])
            found += [0.1 * gain[k] * pulls[k] for k in range(10)]
        return found

    draw = _uniform(count, 10)
    starts = {name: draw(-2, 2) for name in "xyuv"}
    return Problem(equations, starts, {"K": draw(0.5, 2)}, 10, rates)


def ring(count):
    graph = nx.cycle_graph(80)

    def rates(f, a, gain):
        pulls = _pulls(f, 80, graph.edges, lambda k, j: f.sin(a[j] - a[k]))
        return [gain[k] * pulls[k] for k in range(80)]

    draw = _uniform(count, 80)
    equations = "a' = K * sum_j(sin(a_j - a))"
    return Problem(equations, {"a": draw(-3, 3)}, {"K": draw(0.5, 1.5)}, 10, rates, graph)


def swing(count):
    random, graph = np.random.default_rng(0), nx.path_graph(1)
    graph.add_edges_from((k, int(random.integers(k))) for k in range(1, 40))
    graph.add_edges_from(random.permutation(sorted(nx.non_edges(graph)))[:7].tolist())

    def rates(f, a, w, mass, power):
        pulls = _pulls(f, 40, graph.edges, lambda k, j: f.sin(a[j] - a[k]))
        return [*w, *((power[k] + 2 * pulls[k] - 0.5 * w[k]) * (1 / mass[k]) for k in range(40))]

    draw = _uniform(count, 40)
    equations = "a' = w\nw' = (P + 2 * sum_j(sin(a_j - a)) - 0.5 * w) / m"
    starts = {"a": draw(-0.3, 0.3), "w": draw(-0.3, 0.3)}
    return Problem(equations, starts, {"m": draw(0.5, 2), "P": draw(-0.3, 0.3)}, 20, rates, graph)


LAWS = {
    "circular formation": circular_formation,
    "cyclic pursuit": cyclic_pursuit,
    "Cucker-Smale": cucker_smale,
    "ring of 80": ring,
    "swing equation": swing,
}
