"""A list of near pairs must give what all pairs give."""

import numpy as np
import phasebalance as pb
import pytest
from phasebalance.simulation.written import swarms

FLOCK = "a' = mean_j(sin(a_j - a))\nx' = cos(a)\ny' = sin(a)\nmet' = sum_j(1)"


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        (FLOCK, {}),
        (FLOCK, {"delay": 0.4}),
        (FLOCK, {"period": 0.25, "delay": 0.1, "loss": 0.3}),
        (FLOCK.replace("cos(a)", "cos(a) + white_noise() / 2"), {}),
    ],
)
def test_near_pairs_give_the_result_of_all_pairs(monkeypatch, equations, options):
    a, x, y = np.random.default_rng(0).uniform(0, 12, (3, 2, 40))

    def run():
        agents = {"a": a, "x": x, "y": y, "met": 0}
        return pb.Law(equations).simulate(agents, duration=4, step=0.05, radius=1, **options)

    of_all = run()
    monkeypatch.setattr(swarms, "_LEAST_AGENTS", 10)
    of_near = run()
    assert of_all.final_met.sum() > 100
    for name in ("final_a", "final_x", "final_met"):
        np.testing.assert_allclose(of_near[name], of_all[name], atol=1e-9)


def test_ten_thousand_agents_meet_in_pairs():
    """Rows of agents pass one another, each within range of just one other, for one second."""
    heading, lane = np.tile([1.0, -1.0], 5000), np.repeat(np.arange(5000.0), 2)
    law = pb.Law("x' = u\ny' = 0\nmet' = sum_j(1)")
    agents = {"x": -3.3 * heading, "y": 3 * lane, "u": heading, "met": 0}
    result = law.simulate(agents, duration=5, step=0.25, radius=1)
    np.testing.assert_allclose(result.final_met, 1, atol=1e-6)


def test_links_that_switch_do_not_hold_back_a_blow_up():
    """Cutting each wild step short at a switch would keep x near 1 / step for ever."""
    x, y = np.random.default_rng(0).uniform(0, 6, (2, 12))
    result = pb.Law("x' = x^2\ny' = sum_j(1)").simulate({"x": x, "y": y}, radius=1, duration=2)
    assert result.status.item() == 3
