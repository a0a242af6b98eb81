"""The confirming integrator against closed forms, and on members that could hang it."""

import numpy as np
import pytest
from known_results import CASES, Case
from phasebalance.model.columns import Status
from phasebalance.simulation import reference
from phasebalance.simulation.reference import evaluation


@pytest.mark.parametrize("name", CASES)
def test_a_known_result(name):
    CASES[name].check(reference.integrate, within=1e-8)


HARD = {
    "stiff": Case("x' = -1e7 * (x - sin(t))", {"x": 1}, 5, {"final_x": np.sin(5)}, precision=1e-6),
    "sliding": Case(
        "x' = 0.5 - sign(x)", {"x": 1}, 3, {"final_x": 0, "average(x)": 1 / 3}, precision=3e-4
    ),
    "a large jump": Case("x' = where(t > 700, 1e6, 0)", {"x": 0}, 701, {"final(x / 1e6)": 1}),
    "an exponential blow-up": Case("x' = exp(x)", {"x": 0}, 2, {"status": Status.DIVERGED}),
    "undefined at once": Case("x' = log(x)", {"x": -1}, 2, {"status": Status.DIVERGED}),
    "a blow-up after settling": Case(
        "x' = x^2", {"x": 1}, 2, {"status": 0, "settling_time": 0.999}, until="x > 1000"
    ),
    "a brief peak": Case(
        "x' = cos(t)", {"x": 0}, 90, {"settling_time": np.arcsin(1 - 1e-6)}, until="x > 1 - 1e-6"
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_member(name):
    HARD[name].check(reference.integrate, within=1e-7)


@pytest.mark.parametrize(
    "equations", ["x' = -1 / x", "x' = 1e6 * cos(1e6 * t)", "x' = held(x, 1e-9)"]
)
def test_a_hopeless_member_is_given_up(equations, monkeypatch):
    monkeypatch.setattr(evaluation, "_MOST_WORK", 5e7)
    outcomes = Case(equations, {"x": 1}, 2, {"always(x < 9)": None}).outcomes(reference.integrate)
    assert reference.gave_up(outcomes).all()
    assert np.isnan(outcomes["m0_margin"]).all()


def test_white_noise_has_the_sense_of_stratonovich():
    equations = "noise = white_noise()\nw' = noise\nx' = 0.5 * x * noise"
    expected = {"final(log(x) - 0.5 * w)": 0, "final(abs(w) > 0)": True}
    Case(equations, {"w": [0, 0], "x": 1}, 1, expected).check(reference.integrate, 1e-4, step=0.1)
