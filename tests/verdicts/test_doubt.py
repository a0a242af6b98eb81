"""No verdict rests on an error that was not measured. Each truth is found without the engine."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import SUMMARY, law, run
from scipy.integrate import solve_ivp

FAN = 'law = "sync"\nheadings_deg = [0, 30, 60]\ngains = 1\n'


def study(agents, integration="", require=None, samples=2000, top=""):
    claim = f'[[claim]]\nid = "it"\nrequire = "{require}"\n' if require else ""
    return f"samples = {samples}\n{top}\n[agents]\n{agents}\n[integration]\n{integration}\n{claim}"


def verdict(result, require):
    return pb.check(result, require=require)["requirement"]


def sync_settling_time(headings, gains):
    """When the headings' scatter about their mean falls to the default tolerance."""

    def scatter(_, state):
        velocity = np.exp(1j * state[:3])
        return np.sqrt(np.mean(np.abs(velocity - velocity.mean()) ** 2)) - 1e-9

    start = np.concatenate([headings - headings.mean(), np.zeros(6)])
    options = {"events": scatter, "rtol": 1e-13, "atol": 1e-15, "max_step": 0.5}
    return solve_ivp(law(-gains), (0, 30), start, "DOP853", **options).t_events[0][0]


@pytest.mark.parametrize("integration", ["tolerance = 0.01", "tolerance = 0.01\nduration = 30"])
def test_a_loose_tolerance_hides_no_failure(integration):
    agents = 'law = "sync"\ncount = 20\nheadings_deg = { uniform = [60, 120] }\ngains = 1'
    result = run(study(agents, integration))
    ends_at = np.degrees(result.initial_heading.mean("agent"))
    found = verdict(result, "abs(wrap(reference_direction - rad(90))) < rad(5)")
    assert (found.verdict, found.undecided) == ("refuted", 0)
    assert found.violations == (abs(ends_at - 90) >= 5).sum() == 405


def test_members_that_miss_the_deadline_fail():
    agents = "headings_deg = [0, 30, 60]\ngains = { uniform = [0.7, 5] }"
    found = verdict(run(study(agents, "duration = 50")), "settling_time < 50")
    assert (found.verdict, found.violations, found.undecided) == ("refuted", 16, 0)


@pytest.mark.parametrize("tolerance", [1e-9, 1e-6, 1e-3])
def test_vehicles_that_part_do_not_come_back(tolerance):
    agents = (
        "headings_deg = [-39, -38, 45]\ngains = [7.5, 0.15, 0.1]\nspeeds = [3, 1, 1]\n"
        "positions = [[0, 0], [0, 10], [0, 20]]"
    )
    integration = f'measure = ["closest_approach"]\ntolerance = {tolerance}'
    assert run(study(agents, integration, samples=1)).closest_approach.item() == pytest.approx(10)


def test_a_counterexample_s_command_keeps_the_tolerance():
    agents = "headings_deg = [0, 30, 60]\ngains = { uniform = [0.7, 5] }"
    found = verdict(run(study(agents, "tolerance = 1e-6", samples=50)), "settling_time < 12")
    assert "--tolerance 1e-06" in found.counterexample["command"]


@pytest.mark.parametrize("slowest", [0.1, 0.003])
def test_a_slow_vehicle_refutes_no_true_theorem(slowest):
    result = run(study(f"{FAN}speeds = [{slowest}, 1, 1]", samples=1))
    assert pb.check(result)["sync-direction"].verdict == "holds"


@pytest.mark.parametrize("method", ["rk4", "taylor"])
def test_the_mean_order_of_agents_that_do_not_steer(method):
    agents = (
        'law = "sync"\ncount = 10\nheadings_deg = { uniform = [-180, 180] }\ngains = 0\n'
        "detuning = { normal = [0, 1] }"
    )
    result = run(study(agents, f'duration = 100\nmethod = "{method}"', samples=50))
    times = np.linspace(50, 100, 5001)[:, None, None]
    heading = result.initial_heading.values + result.detuning.values * times
    truth = np.trapezoid(np.abs(np.exp(1j * heading).mean(axis=-1)), dx=1 / 5000, axis=0)
    assert result.mean_order_parameter.values == pytest.approx(truth, abs=2e-3)
    bound = float(np.sort(truth)[20]) + 1e-5
    assert verdict(result, f"mean_order_parameter < {bound}").violations == 29


def test_a_run_stops_by_the_decided_outcomes():
    text = study(f"{FAN}gain_error = 0.05", "", "settling_time < 21.1", 10**5, SUMMARY)
    verdicts = pb.check(run(text + '[stop]\nclaim = "it"\nbelow = 1e-3'), "it")
    assert (verdicts["it"].verdict, verdicts["it"].violations) == ("holds", 0)
    assert "fails is below 0.001" in str(verdicts.notes)


def test_a_time_that_is_read_at_the_steps_is_counted_rightly():
    result = run(study(f"{FAN}gain_error = 0.05", samples=20_000))
    slowest = result.sortby("settling_time").isel(sample=slice(-87, None))
    pairs = zip(slowest.initial_heading.values, slowest.gain.values, strict=True)
    truth = sum(sync_settling_time(*pair) >= 20.95 for pair in pairs)
    found = verdict(result, "settling_time < 20.95")
    assert truth == 20
    assert found.violations <= truth <= found.violations + found.undecided <= found.violations + 1


def test_a_noisy_peak_between_the_steps_is_counted():
    """The gap is an Ornstein–Uhlenbeck process, and leaves ±0.018 with a chance of 4.32 %."""
    agents = 'law = "sync"\nheadings_deg = [0, 0]\ngains = 1\nnoise = 1e-5'
    found = verdict(run(study(agents, "duration = 50", samples=10_000)), "peak_turn_rate < 0.009")
    low, high = found.interval
    assert 0.03 < low < 0.0432 < high < 0.06
    assert found.verdict == "refuted"


def test_rounding_breaks_no_tie():
    agents = (
        "headings_deg = [0, 30, 60]\ngains = 1\nomega = { uniform = [-1, 1] }\n"
        "max_turn_rate = { uniform = [0.01, 0.3] }"
    )
    result = run(study(agents, "duration = 10", samples=300))
    found = verdict(result, "peak_turn_rate <= max_turn_rate")
    assert (found.verdict, found.undecided) == ("holds", 0)
    assert 0 < found.tolerance < 1e-10
    assert "to within" in found.evidence()
    assert verdict(result, "peak_turn_rate <= max_turn_rate - 1e-9").verdict == "refuted"


@pytest.mark.parametrize("duration", [5, 30, 200])
def test_agents_that_end_on_one_heading_have_no_order(duration):
    agents = 'law = "sync"\nheadings_deg = [0, 30, 60]\ngains = { uniform = [0.5, 5] }'
    found = verdict(run(study(agents, f"duration = {duration}", samples=50)), "order_kept")
    assert found.verdict == "not-applicable"
    assert "no order to keep" in found.reason


@pytest.mark.parametrize("term", ["sin(2 * x)", "exp(x - 1) + exp(1 - x) - 3"])
def test_a_noisy_extreme_that_overshoots_its_bound_decides_nothing(term):
    """Neither term is ever below −1, though a Brownian bridge between two steps can be."""
    noisy = pb.Law("x' = 1 + 0.3 * white_noise()")
    measure = {"m": f"lowest(min({term}))"}
    result = noisy.simulate({"x": np.zeros((40, 1))}, duration=5, step=0.15, measure=measure)
    assert verdict(result, "m < -1.000000001").verdict != "holds"
    true = verdict(result, "m > -1.000000001")
    assert (true.verdict != "refuted", true.violations) == (True, 0)
