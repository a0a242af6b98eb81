import json

import numpy as np
import phasebalance as pb
import pytest
from known_rates import BROWNIAN, PAIR, RADIO, TIGHT, written
from scipy.stats import norm


def threshold(study, require, vary):
    return pb.threshold(study, require=require, vary=vary, progress=False)


def test_the_gain_error_at_which_order_is_first_lost(cli, tmp_path):
    (tmp_path / "s.toml").write_text(TIGHT)
    words = ["--claim", "in-order", "--vary", "gain_error=0:0.9", "--json"]
    found = json.loads(cli("threshold", "s.toml", *words)[1])
    assert found["value"] == pytest.approx(0.28313, abs=2e-5)
    assert found["passed"] < found["value"] < found["counterexample"]["gain_error"] < 0.2832


def test_a_failure_that_begins_inside_the_box():
    """A disc about (1.3, 1.6), whose radius² is ω − 0.4."""
    found = threshold(PAIR, "(gain_1 - 1.3)**2 + (gain_2 - 1.6)**2 > omega - 0.4", ("omega", 0, 1))
    assert found.value == pytest.approx(0.4, abs=5e-5)
    assert found.counterexample["gains"] == pytest.approx([1.3, 1.6], abs=0.01)
    said = " ".join(str(found).split())
    assert "A failure was shown above" in said
    assert "None was found below" in said


def test_a_search_downward_with_nothing_random():
    """Agent 1 turns by 120° · K₁/(K₁ + K₂), which is 90° where K₂ = K₁/3."""
    study = "[agents]\nheadings_deg = [0, 60]\ngains = 1\n"
    found = threshold(study, "deg(reference_direction) > -90", {"gain_2": (2, 0.1)})
    assert found.value == pytest.approx(1 / 3, abs=5e-5)
    assert found.confirmed_at < found.value < found.passed


def test_a_heading_in_the_studys_own_unit():
    """At the gains (2, 1), agent 1 turns by two thirds of what the pair lacks of 180°."""
    found = threshold(PAIR, "deg(reference_direction) > -100", "heading_2_deg=90:10")
    assert found.value == pytest.approx(30, abs=2e-3)


def test_a_claim_that_fails_nowhere_or_at_once():
    never = threshold(PAIR, "omega < 2", "omega=0:1")
    assert (never.outcome, never.value, never.counterexample) == ("not-found", None, None)
    at_once = threshold(PAIR, "omega > 0.5", "omega=0:1")
    assert (at_once.outcome, at_once.value) == ("fails-at-start", 0)
    assert "omega=1:0" in str(at_once)


def test_members_that_do_not_settle_are_no_evidence():
    found = threshold(PAIR + "[integration]\nmax_steps = 3\n", "settling_time < 1", "omega=0:1")
    assert found.outcome == "not-found"
    assert "did not settle" in found.notes[0]


@pytest.mark.parametrize(
    ("vary", "says"),
    [
        ("gain_eror=0:1", "did you mean gain_error?"),
        ("gain_error=0:1.5", "with gain_error = 1.5"),
        ("gain_error", "NAME=LOW:HIGH"),
        ("omega=1:1", "give a range"),
        ("omega=0:inf", "finite"),
        ("gain_3=1:2", "from 1 to 2"),
        ("heading_2=1:2", "heading_2_deg"),
    ],
)
def test_a_range_that_cannot_be_used(vary, says):
    with pytest.raises(pb.InputError, match=says):
        threshold(PAIR, "order_kept", vary)


@pytest.mark.slow
def test_a_time_that_is_read_at_the_steps_is_placed_by_finer_runs():
    """The pair's gap obeys δ' = −K sin δ, with K the mean gain, which is 1 − σ at the least."""
    study = '[agents]\nlaw = "sync"\nheadings_deg = [0, 60]\ngains = 1\ngain_error = 0.01\n'
    at_unit_gain = np.log(np.tan(np.pi / 6) / 1e-9)
    found = threshold(study, "settling_time < 21.1", "gain_error=0:0.2")
    exact = 1 - at_unit_gain / 21.1
    assert found.value == pytest.approx(exact, rel=1e-3)
    assert found.interval[0] <= exact <= found.interval[1]


def test_the_loss_at_which_a_rate_is_reached(cli, tmp_path):
    """Three messages leave, and an agent that hears none of them drifts too far."""
    (tmp_path / "s.toml").write_text(written("x' = 1 - sum_j(1)", 0.3, RADIO))
    words = ["--require", "final_x_2 < 0.25", "--vary", "link_loss=0:0.9", "--json"]
    found = json.loads(cli("threshold", "s.toml", *words, "--rate", "0.027")[1])
    low, high = found["interval"]
    assert abs(found["value"] - 0.3) < high - low < 0.03
    code, _, errors = cli("threshold", "s.toml", *words)
    assert code == 2
    assert "--rate 0.01" in errors


def test_the_start_from_which_noise_reaches_a_wall():
    found = pb.threshold(
        BROWNIAN, require="always(x < 3)", vary="x=0:2.5", rate=0.1, progress=False
    )
    low, high = found.interval
    assert abs(found.value - (3 - norm.isf(0.05))) < high - low < 0.15


@pytest.mark.parametrize(("ends", "outcome"), [("0:0.1", "not-found"), ("0.5:1", "fails-at-start")])
def test_a_rate_that_is_not_crossed_in_the_range(ends, outcome):
    asked = {"require": "gain_1 + omega < 2", "vary": f"omega={ends}", "rate": 0.3}
    assert pb.threshold(PAIR, **asked, progress=False).outcome == outcome
