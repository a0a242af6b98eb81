"""`pb.Law`, and the arguments of `pb.simulate` for measures and links."""

import networkx as nx
import numpy as np
import pandas as pd
import phasebalance as pb
import pytest

CONSENSUS = pb.Law("x' = K * sum_j(x_j - x)")


def test_values_broadcast_to_members_and_agents():
    rate, start = np.array([0.1, 0.2, 0.5]), np.array([0.0, 3.0])
    exact = 1.5 + (start - 1.5) * np.exp(-2 * rate)[:, None]
    common = CONSENSUS.simulate({"x": start}, {"K": rate}, duration=1)
    own = CONSENSUS.simulate({"x": start, "K": rate[:, None]}, duration=1)
    assert (common["K"].dims, own["K"].dims) == (("member",), ("member", "agent"))
    for result in (common, own):
        np.testing.assert_allclose(result["final_x"], exact, atol=1e-5)


def test_one_agent_with_an_angle_in_degrees():
    law = pb.Law("a' = omega", angles=["a"], until="a > pi")
    result = law.simulate({"a_deg": 90}, {"omega": [1, 0.1]}, duration=5)
    assert result["status"].values.tolist() == [0, 2]
    np.testing.assert_allclose(result["settling_time"], [np.pi / 2, np.nan], atol=1e-5)
    assert "omega" not in result.attrs


def test_values_go_to_a_graphs_nodes_by_label():
    graph = nx.Graph([("b", "a"), ("a", "c")])
    agents = {"x": {"c": 2, "a": 0, "b": 1}, "K": pd.Series({"b": 1.0, "c": 0, "a": 0})}
    result = CONSENSUS.simulate(agents, graph=graph, duration=1).swap_dims(agent="agent_label")
    final = result["final_x"].sel(agent_label=["a", "b", "c"], member=0)
    np.testing.assert_allclose(final, [0, np.exp(-1), 2], atol=1e-5)


def test_each_member_has_its_own_delay():
    law = pb.Law("x' = -sum_j(x_j)")
    result = law.simulate({"x": [1, 1]}, delay=[0, 1, 5], duration=3)
    np.testing.assert_allclose(result["final_x"][:, 0], [np.exp(-3), -1 / 6, -2], atol=1e-5)
    assert result["link_delay"].values.tolist() == [0, 1, 5]


def test_a_built_in_law_takes_measures_and_links():
    """Each of two agents turns at half the sine of its lead over the other's first heading."""
    result = pb.simulate([0, 1], 1, duration=2, delay=5, measure={"lead": "final(heading_2)"})
    assert result["lead"].item() == pytest.approx(2 * np.arctan(np.tan(0.5) * np.e), abs=1e-5)
    held = pb.simulate([0, 1], 1, duration=2, control_period=5)
    np.testing.assert_allclose(held["final_heading"][0], [-np.sin(1), 1 + np.sin(1)], atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": [0, 1]}, "agents gives values by name"),
        ({"agents": {}}, "state x has no start"),
        ({"agents": {"x": [0, np.nan]}}, "finite"),
        ({"agents": {"x": np.zeros((2, 2, 2))}}, r"\(members, agents\)"),
        ({"agents": {"x": np.zeros((3, 2))}, "group": {"K": [1, 2]}}, "do not broadcast"),
        ({"agents": {"x": [0, 1], 3: 1}}, "must be text"),
        ({"group": {}}, "K is unknown"),
        ({"group": {"K": 1, "k": 1}}, "nothing uses it"),
        ({"group": {"K": 1, "x": 1}}, "x is a state"),
        ({"group": {"K": 1, "link_delay": 1}}, "give it as delay="),
        ({"duration": None}, "needs a duration"),
        ({"graph": nx.path_graph(3)}, "do not broadcast"),
        ({"measure": "final(x)"}, "gives each name its text"),
        ({"measure": {"m": 1}}, "must be text"),
        ({"delay": -1}, "delay cannot be negative"),
        ({"loss": 0.5}, "give a period"),
        ({"period": 1, "loss": 0.5, "on_loss": "drop"}, '"hold" or "skip"'),
        ({"radius": 1}, "needs positions"),
        ({"period": 1, "method": "taylor"}, "period makes corners"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(changes, message):
    given = {"agents": {"x": [0, 1]}, "group": {"K": 1}, "duration": 1}
    with pytest.raises(pb.InputError, match=message):
        CONSENSUS.simulate(**given | changes)


def test_skipped_messages_shrink_the_disagreement_by_the_known_factor():
    agents, period, arrives, periods = 5, 0.1, 0.6, 3
    start = np.tile(np.arange(agents, dtype=float), (20_000, 1))
    law = pb.Law("x' = sum_j(x_j - held(x, link_period))")
    links = {"period": period, "loss": 1 - arrives, "on_loss": "skip"}
    result = law.simulate({"x": start}, duration=periods * period, **links)
    left = result["final_x"].var("agent").values / start[0].var()
    by_chance = 2 * period**2 * arrives * (1 - arrives) * (agents - 1)
    factor = (1 - period * arrives * agents) ** 2 + by_chance
    assert left.mean() == pytest.approx(factor**periods, abs=4 * left.std() / np.sqrt(len(left)))
