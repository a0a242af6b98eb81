"""The methods for written laws: their orders, their choice of steps, and members side by side."""

import threading

import networkx as nx
import numpy as np
import phasebalance as pb
import pytest
from phasebalance.simulation.written.runner import Runner
from scipy.integrate import solve_ivp


def orders(errors):
    """For steps that are halved from one error to the next."""
    return -np.diff(np.log2(np.abs(errors)))


@pytest.mark.parametrize(
    ("equations", "links"),
    [
        ("a' = sum_j(sin(a_j - a)) + cos(t)", {}),
        ("a' = sum_j(sin(a_j - a)) + cos(t)", {"delay": 0.7}),
        ("a' = sum_j(sin(a_j - a)) + cos(t)", {"delay": 0.3, "period": 0.5, "loss": 0.3}),
        ("a' = sin(delayed(a, 0.7)) - a * held(a, 1.5) / 4", {}),
    ],
)
def test_rk4_is_of_order_four(equations, links):
    def final(step):
        return pb.Law(equations).simulate({"a": [0.3, 2]}, duration=3, step=step, **links).final_a

    errors = [abs(final(0.1 / 2**n) - final(1e-3)).max() for n in range(3)]
    np.testing.assert_allclose(orders(errors), 4, atol=0.35)


def test_a_delay_shorter_than_the_step():
    """After the start has died away, x falls at the rate r = exp(r · delay)."""
    law, rate = pb.Law("x' = -delayed(x, 0.001)"), 1.0010015026718857
    measure = {"fall": "log(highest(x, 1, 1) / final(x))"}
    result = law.simulate({"x": 1}, duration=3, step=0.05, measure=measure)
    assert result.fall.item() == pytest.approx(2 * rate, abs=1e-6)


def test_heuns_method_is_of_order_one_along_a_path():
    """In Stratonovich's sense, x is exp(w)."""
    law = pb.Law("dw = white_noise()\nw' = dw\nx' = x * dw")
    errors = []
    for step in (2.0**-5, 2.0**-7, 2.0**-9):
        result = law.simulate({"w": np.zeros((4000, 1)), "x": 1}, duration=1, step=step)
        errors.append(abs(np.log(result.final_x) - result.final_w).mean())
    np.testing.assert_allclose(orders(errors) / 2, 1, atol=0.1)
    assert result.final_w.var() == pytest.approx(1, abs=0.08)


def test_taylors_error_follows_its_accuracy():
    law = pb.Law("x' = v\nv' = -x")
    for accuracy in (1e-4, 1e-7, 1e-10, 1e-13):
        result = law.simulate({"x": 0, "v": 1}, duration=20, method="taylor", accuracy=accuracy)
        assert accuracy / 1000 < abs(result.final_x.item() - np.sin(20)) < 10 * accuracy


def test_a_stiff_member_among_mild_ones():
    rate = np.array([0.1, 1, 3e4, 2])
    result = pb.Law("x' = k * (cos(t) - x)").simulate({"x": [0]}, {"k": rate}, duration=5)
    exact = rate * (rate * np.cos(5) + np.sin(5) - rate * np.exp(-5 * rate)) / (1 + rate**2)
    np.testing.assert_allclose(result.final_x[:, 0], exact, atol=1e-6)


@pytest.mark.parametrize("method", ["rk4", "taylor"])
def test_a_member_that_blows_up_leaves_the_others_alone(method):
    start = np.array([0.2, 1, -3, 0.49, 1e6])
    result = pb.Law("x' = x^2").simulate({"x": start[:, None]}, duration=2, method=method)
    assert result.status.values.tolist() == [0, 3, 0, 0, 3]
    exact = np.where(start < 0.5, start / (1 - 2 * start), np.nan)
    np.testing.assert_allclose(result.final_x[:, 0], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("where(abs(t - 3.3) < 0.004, 1, 0)", lambda t, x: abs(t - 3.3) < 0.004),
        ("exp(-1e4 * (t - 3.3)^2)", lambda t, x: np.exp(-1e4 * (t - 3.3) ** 2)),
        ("clip(cos(3 * t) - x, -0.3, 0.5)", lambda t, x: np.clip(np.cos(3 * t) - x, -0.3, 0.5)),
        ("abs(wrap(3 * x)) - 1 + t / 4", lambda t, x: np.arccos(np.cos(3 * x)) - 1 + t / 4),
    ],
)
def test_pulses_and_corners_are_not_missed(text, rate):
    exact = solve_ivp(rate, (0, 5), [0.5], rtol=1e-10, atol=1e-12, max_step=0.004).y[0, -1]
    found = pb.Law(f"x' = {text}").simulate({"x": 0.5}, duration=5).final_x.item()
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "taylor"}, {"delay": np.linspace(0, 1, 40)}, {"period": 0.3, "loss": 0.2}],
)
def test_a_member_has_the_same_bits_alone_and_in_a_batch(options):
    law = pb.Law("a' = k * sum_j(sin(a_j - a))")
    a, k = np.random.default_rng(0).uniform(0, [[[6]], [[9]]], (2, 40, 5))
    common = {"duration": 3, "graph": nx.cycle_graph(5), "measure": {"top": "highest(a)"}}

    def first(count, **more):
        own = {key: value[:count] if np.ndim(value) else value for key, value in options.items()}
        return law.simulate({"a": a[:count], "k": k[:count]}, **common, **own, **more)

    batch = first(40)
    for fewer in (first(1), first(19), first(19, times=[0.5, 3])):
        for name in ("final_a", "top"):
            np.testing.assert_array_equal(fewer[name], batch[name][: fewer.sizes["member"]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"law": "sync", "graph": nx.cycle_graph(4), "detuning": [0, 0.1, -0.2, 0.3]},
        {"law": "splay", "speeds": [1, 2, 0.5, 1], "omega": 0.3, "max_turn_rate": 0.6},
    ],
)
def test_the_generated_and_the_tuned_kernels_agree(options):
    headings, gains = np.random.default_rng(0).uniform(0.3, 2, (2, 20, 4))
    common = {"positions": np.eye(4, 2), "duration": 5, "step": 0.002, **options}
    tuned = pb.simulate(headings, gains, **common)
    generated = pb.simulate(headings, gains, measure={"m": "final(x)"}, **common)
    for name in ("final_heading", "final_x", "order_parameter", "peak_turn_rate", "status"):
        np.testing.assert_allclose(generated[name], tuned[name], atol=1e-5, err_msg=name)


def test_a_sliding_mode_with_a_delay_ends():
    """x slides along 0 from time 1. Each of its switches is a kink, which the delay brings back."""
    law = pb.Law("x' = -sign(x) + sin(delayed(y, 0.1)) / 2 * (t > 1)\ny' = 1 + delayed(x, 0.3)")
    result = law.simulate({"x": 1, "y": 0}, duration=5)
    assert result.status.item() == 0
    assert result.final_y.item() == pytest.approx(5 + 0.3 + 0.5, abs=2e-3)  # of first order


def test_two_threads_integrate_at_once(monkeypatch):
    meeting, run = threading.Barrier(2, timeout=60), Runner.run

    def once_both_are_here(runner, *arguments):
        meeting.wait()
        return run(runner, *arguments)

    monkeypatch.setattr(Runner, "run", once_both_are_here)
    result = pb.Law("x' = -x").simulate({"x": np.ones((64, 1))}, duration=1, step=0.01, threads=2)
    np.testing.assert_allclose(result.final_x, np.exp(-1), rtol=1e-9)
