"""Verdicts under a written law, against closed forms."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import SUMMARY, run
from scipy import stats


def study(equations, start, integration, top="", group=""):
    return (
        f'samples = 200\n{top}\n[law]\nequations = "{equations}"\n'
        f"[agents]\ncount = 1\nx = {start}\n[group]\n{group}\n[integration]\n{integration}\n"
    )


def verdict(result, require, **options):
    return pb.check(result, require=require, **options)["requirement"]


SPREAD = "{ uniform = [0, 2] }"
DECAY = study("x' = -x", SPREAD, "duration = 3")


def test_a_member_that_diverges_fails_only_the_claims_on_its_outcome():
    result = run(study("x' = x^2 - x", SPREAD, "duration = 10"))
    blows_up = int((result.initial_x > 1 / (1 - np.exp(-10))).sum())
    found = verdict(result, "final_x_1 < 1e6")
    assert (found.verdict, found.violations, found.undecided) == ("refuted", blows_up, 0)
    assert found.counterexample["diverges"]
    assert verdict(result, "initial_x_1 < 3").verdict == "holds"
    assert verdict(result, "always(x < 1)", when="initial_x_1 < 1").verdict == "holds"


def test_a_step_that_blows_up_refutes_nothing_and_warns():
    result = run(study("x' = -x^2 - x", SPREAD, "duration = 10\nstep = 1.5"))
    assert (result.status == 3).sum() > 50
    verdicts = pb.check(result, require="final_x_1 < 0.001")
    found = verdicts["requirement"]
    assert (found.verdict, found.undecided, found.remark) == ("holds", 0, "")
    assert "The final states err by up to" in str(verdicts.notes)


@pytest.mark.parametrize("bound", [0.6, 0.8, 0.9, 0.95])
def test_a_rare_member_may_err_by_more_than_any_in_the_sample(bound):
    gain = "K = { normal = [1, 0.1] }"
    text = study(
        "x' = K * x * (1 - x)", "{ uniform = [0, 1] }", "duration = 12\nstep = 1", "", gain
    )
    result = run(text, samples=200_000)
    truth = 1 / (1 + (1 / result.initial_x - 1) * np.exp(-12 * result.K))
    assert verdict(result, f"final_x_1 > {bound}").violations == (truth <= bound).sum()


@pytest.mark.parametrize("top", ["", SUMMARY])
def test_a_measure_that_was_not_stored_is_taken_by_running_again(top):
    start = run(DECAY).initial_x
    verdicts = pb.check(run(f"{top}\n{DECAY}"), require="eventually(x < 0.5, 0, 1)")
    assert verdicts["requirement"].violations == (start * np.exp(-1) >= 0.5).sum()
    assert "run again" in str(verdicts.notes)


def test_a_counterexample_is_a_study_that_shows_it(tmp_path):
    example = verdict(run(DECAY), "always(x < 1.5, 0.1, 1)").counterexample
    (tmp_path / "example.toml").write_text(example["study"], "utf-8")
    again = run(tmp_path / "example.toml")
    assert again.initial_x.item() * np.exp(-0.1) > 1.5
    assert pb.check(again)["requirement"].verdict == "refuted"


def test_no_theorem_speaks_of_a_written_law():
    text = study("x' = sum_j(gain * sin(x - x_j))", SPREAD, "duration = 3", group="gain = 1")
    assert not pb.check(run(text.replace("x", "heading").replace("= 1\nh", "= 3\nh"))).applicable()


def test_paired_points_that_fail_together_count_once():
    points = "K = { values = [1, 1.0001, 1.0002, 1.0003] }"
    result = run(study("x' = -K * x", SPREAD, "duration = 1", "paired = true", points))
    found = verdict(result, "final_x_1 < 0.5")
    alone = stats.binomtest(round(found.violations / 4), 200).proportion_ci()
    assert found.interval == pytest.approx(list(alone), abs=0.005)


def test_a_claim_in_python_on_recorded_paths_is_decided_though_none_settled():
    cut = pb.simulate([0, 1, 2], [[1, 1, 1], [1, 1, 3]], duration=1, times=[0, 0.5, 1])
    claim = pb.Claim(id="c", margin=lambda members: 5 - members.heading.max(axis=(1, 2)))
    assert pb.check(cut, [claim])["c"].verdict == "holds"


def test_a_small_swing_within_a_loose_tolerance_refutes_no_margin():
    agents = "headings_deg = [0, 160]\ngains = 1\ncontrol_period = 2.08"
    result = run(f"[agents]\n{agents}\n[integration]\nduration = 4000\ntolerance = 0.5")
    assert result.status == 0
    assert pb.check(result)["sampling-margin"].verdict == "not-applicable"
