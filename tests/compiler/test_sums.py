"""Sums over neighbours, in each form that the compiler gives them, against a matrix in NumPy."""

import networkx as nx
import numpy as np
import phasebalance as pb
import pytest
from scipy.integrate import solve_ivp

AGENTS = 7
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.uniform(0.2, 1, (AGENTS, AGENTS)) * (1 - np.eye(AGENTS))
GRAPHS = {
    "all": None,
    "sparse": nx.to_numpy_array(nx.star_graph(AGENTS - 1)),
    "dense": WEIGHTS + WEIGHTS.T,
    "directed": WEIGHTS * (RANDOM.random((AGENTS, AGENTS)) < 0.5),
}
TERMS = [
    "sin(a_j - a)",
    "cos(2 * a_j - a + 0.3) * b_j",
    "(b_j - b) / sqrt(1 + (a_j - a)**2)",
    "k_j * a_j * b - k * b_j + exp(-(a + a_j)**2)",
]


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("term", TERMS)
def test_a_sum_over_neighbours(term, graph):
    a, b, k = np.random.default_rng(1).uniform(-1, 1, (3, AGENTS))
    matrix = 1 - np.eye(AGENTS) if GRAPHS[graph] is None else GRAPHS[graph]

    def rates(_, state):
        own = {"a": state[:AGENTS], "b": state[AGENTS:], "k": k}
        theirs = {f"{name}_j": values[:, None] for name, values in own.items()}
        total = (matrix * eval(term, vars(np) | own | theirs)).sum(axis=0)
        return np.concatenate([own["b"] - own["a"].mean(), k * total / AGENTS])

    expected = solve_ivp(rates, (0, 2), [*a, *b], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    law = pb.Law(f"a' = b - mean(a)\nb' = k * sum_j({term}) / N")
    for method in ("rk4", "taylor"):
        result = law.simulate(
            {"a": a, "b": b, "k": k}, duration=2, graph=GRAPHS[graph], method=method, accuracy=1e-9
        )
        np.testing.assert_allclose([*result.final_a[0], *result.final_b[0]], expected, atol=2e-8)


def narrow(name):
    """With the nodes numbered at random, so that the compiler must find their order."""
    graph = {
        "ring": nx.cycle_graph(41),
        "ladder and two lone agents": nx.disjoint_union(nx.ladder_graph(19), nx.empty_graph(2)),
        "directed path": nx.path_graph(30, nx.DiGraph),
    }[name]
    random = np.random.default_rng(2)
    matrix = nx.to_numpy_array(graph, nodelist=random.permutation(len(graph)))
    weights = random.uniform(0.5, 1, matrix.shape)
    return matrix * (weights + weights.T)


@pytest.mark.filterwarnings("ignore:the graph is disconnected")
@pytest.mark.parametrize("name", ["ring", "ladder and two lone agents", "directed path"])
@pytest.mark.parametrize("drift", ["0.01 * agent", "mean(a)"])
def test_the_taylor_method_on_a_narrow_graph(name, drift):
    matrix = narrow(name)
    numbers = np.arange(1, len(matrix) + 1)
    start = np.random.default_rng(3).uniform(-2, 2, len(matrix))

    def pulls(a):
        return (matrix * np.sin(a[:, None] - a)).sum(axis=0)

    def rates(_, a):
        return pulls(a) + eval(drift, {"agent": numbers, "mean": np.mean, "a": a})

    end = solve_ivp(rates, (0, 2), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    pull = "sum_j(sin(a_j - a))"
    result = pb.Law(f"a' = {pull} + {drift}").simulate(
        {"a": start},
        duration=2,
        graph=matrix,
        method="taylor",
        measure={"pull": f"final({pull})", "way": f"integral({pull} + {drift})"},
    )
    np.testing.assert_allclose(result.final_a[0], end, atol=2e-8)
    np.testing.assert_allclose(result.pull[0], pulls(end), atol=1e-7)
    np.testing.assert_allclose(result.way[0], end - start, atol=1e-6)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("harmonics", [[1, 2, 3], [1, 3, 4, 5, 9], range(1, 21)])
def test_harmonics_are_turned_on_from_one_another(harmonics, graph):
    a, b = np.random.default_rng(4).uniform(-3, 3, (2, AGENTS))
    matrix = 1 - np.eye(AGENTS) if GRAPHS[graph] is None else GRAPHS[graph]
    waves = " + ".join(f"sin({m} * (a_j - a)) / {m}" for m in harmonics)
    measure = {"pull": f"final(sum_j(b_j * ({waves})))"}
    result = pb.Law("a' = 0").simulate(
        {"a": a, "b": b}, duration=1, graph=GRAPHS[graph], measure=measure
    )
    expected = sum(np.sin(m * (a[:, None] - a)) / m for m in harmonics) * b[:, None] * matrix
    np.testing.assert_allclose(result.pull[0], expected.sum(axis=0), atol=1e-13)


def test_a_hundred_thousand_agents_hear_all_others():
    """Pair by pair, this would take 4e11 sines."""
    start = np.repeat([-1.0, 1.0], 50_000)
    result = pb.Law("a' = sum_j(sin(a_j - a)) / N").simulate({"a": start}, duration=1, step=0.1)
    np.testing.assert_allclose(np.tan(result.final_a[0]), np.tan(start) / np.e, atol=1e-5)
