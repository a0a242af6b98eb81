"""The margins of a late or sampled controller, against known values and simulation."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import run
from phasebalance.theorems.general_law import sampled_and_late as theory

MARGINS = {"delay-margin": "control_delay", "sampling-margin": "control_period"}


def groups(parameter, agents, seed, **options):
    """On both sides of the margin: half of them close to balance, and half anywhere."""
    random = np.random.default_rng(seed)
    count, scale = 40, 10 ** random.uniform(-1, 1)
    gains = scale * random.uniform(1, 4, (count, agents))
    spread = np.where(np.arange(count) % 2, 0.005, np.pi)[:, None]
    balanced = 2 * np.pi * np.arange(agents) / agents
    headings = balanced + spread * random.uniform(-1, 1, gains.shape)
    q = (gains * np.exp(2j * balanced)).mean(axis=1)
    limit = (np.pi if parameter == "control_delay" else 4) / (gains.mean(axis=1) + np.abs(q))
    lag = {parameter: limit * random.uniform(0.3, 1.6, count)}
    return pb.simulate(headings, gains, duration=200 / scale, step=0.1 / scale, **lag, **options)


def test_the_known_margins():
    mode = theory.modes(np.array([1.0, 2, 4]))[-1]
    assert theory.growth_when_late(mode, 0.977091) == pytest.approx(0, abs=1e-6)
    assert theory.growth_when_held(mode, 1.244071) == pytest.approx(0, abs=2e-6)
    assert theory.growth_when_both(mode, 0, 1.244071) == pytest.approx(0, abs=2e-6)
    assert theory.growth_when_both(mode, 0.977091 - 0.01, 0.02) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("agents", [2, 3])
@pytest.mark.parametrize("claim", MARGINS)
def test_a_margin_holds_on_both_sides(claim, agents):
    result = groups(MARGINS[claim], agents, seed=agents, omega=0.3)
    verdicts = pb.check(result)
    assert {verdict.id for verdict in verdicts.applicable()} == {claim, "invariant"}
    assert {verdict.verdict for verdict in verdicts.applicable()} == {"holds"}
    for side in (result.status == 0, result.status != 0):
        assert pb.check(result.isel(member=side), [claim])[claim].applicable > 3


@pytest.mark.parametrize("factor", [0.7, 1.4])
@pytest.mark.parametrize("claim", MARGINS)
def test_a_wrong_margin_is_found_out(claim, factor, monkeypatch):
    right = theory.modes
    monkeypatch.setattr(theory, "modes", lambda gains: factor * right(gains))
    assert pb.check(groups(MARGINS[claim], 3, seed=3), [claim])[claim].violations


def test_a_mirrored_start_may_settle_beyond_the_margin():
    """It moves only in the slower mode."""
    mirrored = pb.simulate([-2, 2, 0], [1, 1, 4], control_delay=1.1, duration=40, tolerance=1e-3)
    assert mirrored.status == 0
    assert pb.check(mirrored)["delay-margin"].verdict == "not-applicable"


@pytest.mark.parametrize(
    ("links", "applies"),
    [
        ("radius = 3", True),
        ("radius = 3\nnormalise = 'degree'", False),
        ("delay = 0.2", False),
        ("period = 0.2", False),
    ],
)
def test_the_invariant_is_kept_only_where_it_holds(links, applies):
    result = run(
        "samples = 20\n[agents]\nheadings_deg = [0, 30, 60]\ngains = { uniform = [1, 3] }\n"
        f"positions = [[0, 0], [1, 0], [2, 0]]\n[integration]\nduration = 9\n[network]\n{links}"
    )
    drift = abs(((result.final_heading - result.initial_heading) / result.gain).sum("agent")).max()
    assert (drift < 1e-9) == applies
    assert pb.check(result)["invariant"].verdict == ("holds" if applies else "not-applicable")


def test_the_predicted_margin_is_drawn_where_settling_ends():
    result = run(
        "[agents]\nheadings_deg = [0, 119, 240]\ngains = [1, 2, 4]\n"
        "control_delay = { linspace = [0.5, 1.3, 9] }\n[integration]\nduration = 600\nstep = 0.05"
    )
    (line,) = (line for line in pb.plot.control_margin(result).lines if line.get_gid() == "margin")
    assert line.get_xdata()[0] == pytest.approx(0.977091, abs=0.005)
    assert ((result.status == 0) == (result.control_delay < 0.977091)).all()
