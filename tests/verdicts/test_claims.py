"""Verdicts follow from a result's values, and numerical error never refutes."""

import json
import shlex
import tomllib
from functools import cache, reduce

import numpy as np
import phasebalance as pb
import pytest
from helpers import ERRORS, ROOT, WIDE, dop853, run
from phasebalance.claims.tally import Cells, merge, tally
from phasebalance.model.columns import select
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.members import Reader
from phasebalance.theorems.catalogue import CLAIMS

STUDIES = {
    path.stem: tomllib.loads(path.read_text("utf-8")) for path in (ROOT / "studies").glob("*.toml")
}


@cache
def result(name):
    """A bundled study, cut down."""
    samples = STUDIES[name].get("samples")
    most = 10 if "network" in STUDIES[name] else 3000
    return run(ROOT / f"studies/{name}.toml", samples=samples and min(samples, most))


def verdict(dataset, claim):
    return pb.check(dataset, [claim])[claim]


def test_every_claim_has_a_study_that_expects_something_of_it():
    expected = {claim for study in STUDIES.values() for claim in study.get("expect", ())}
    own = {claim["id"] for study in STUDIES.values() for claim in study.get("claim", ())}
    assert expected == set(CLAIMS) | own


def shifted(name, by, **where):
    def alter(dataset):
        dataset[name][where] = dataset[name][where] + by

    return alter


def replaced(name, value):
    def alter(dataset):
        dataset[name][...] = value

    return alter


def settled_at_once(**where):
    def alter(dataset):
        dataset["status"][where] = dataset["settling_time"][where] = 0

    return alter


ONE, FIRST = {"sample": 7}, {"sample": 7, "agent": 0}
ALTERATIONS = {
    "balancing": ("balancing", shifted("final_heading", 1e-4, **FIRST)),
    "zero-gains": ("zero_gains", shifted("order_parameter", 1e-4, **ONE)),
    "monotone": ("transient", shifted("heading", 1e-2, time=-1, **FIRST)),
    "splay": ("splay", shifted("final_heading", 1e-4, **FIRST)),
    "order-kept": ("two_agent_errors", replaced("order_kept", False)),
    "separation": ("paper_example_gains", shifted("final_heading", 1e-4, **FIRST)),
    "reference-direction": ("two_agent_errors", shifted("reference_direction", 1e-4, **ONE)),
    "reachable-set": ("two_agent_errors", shifted("reference_direction", 3, **ONE)),
    "reachable-set-covered": ("coverage", replaced("reference_direction", -0.5)),
    "perturbation-bound": ("small_errors", shifted("reference_direction", 1, **ONE)),
    "any-direction": ("any_direction", replaced("reference_direction", 0)),
    "closed-form": ("closed_form", shifted("heading", 1e-4, time=3, **FIRST)),
    "convergence-point": ("convergence_point", shifted("centroid_x", 1e-4, **ONE)),
    "locus": ("convergence_point", shifted("centroid_y", 1e-4, **ONE)),
    "any-point": ("locus", replaced("centroid_y", -1000)),
    "invariant": ("balancing", shifted("final_heading", 1e-4, **FIRST)),
    "mixed-signs": ("mixed_signs", shifted("final_heading", 1e-4, **FIRST)),
    "zero-gains-sharp": ("zero_gains", shifted("final_heading", 1e-4, **FIRST)),
    "decay-rate": ("transient", shifted("heading", 1e-7, agent=0)),
    "turn-rate": ("balancing", shifted("peak_turn_rate", 5, **ONE)),
    "reference-direction-corrected": ("mixed_signs", shifted("reference_direction", 1e-4, **ONE)),
    "reachable-set-corrected": ("two_agent_errors", shifted("reference_direction", 3, **ONE)),
    "perturbation-bound-sharp": ("small_errors", shifted("reference_direction", 0.2, **ONE)),
    "perturbation-distribution": ("two_agent_errors", shifted("reference_direction", 0.02)),
    "sync-direction": ("sync_direction", shifted("final_heading", 0.2, **FIRST)),
    "locked-frequency": ("sync_direction", shifted("final_heading", 0.2, **FIRST)),
    "centroid-speed": ("real_vehicles", shifted("final_heading", 1e-2, **FIRST)),
    "stable-twist": ("twisted_ring", shifted("final_heading", 2.0 * np.arange(80), **ONE)),
    "delay-margin": ("delay_margin", settled_at_once(control_delay=-1, gain_scale=-1)),
    "sampling-margin": ("slow_controller", settled_at_once(control_period=-1)),
}


@pytest.mark.parametrize("claim", CLAIMS)
def test_altering_a_good_result_makes_the_verdict_inconclusive(claim):
    study, alter = ALTERATIONS[claim]
    dataset = result(study).copy(deep=True)
    if claim == "any-point":
        dataset["centroid_x"][...] = -500
    good = "refuted" if claim in ("reachable-set-covered", "any-point") else "holds"
    assert verdict(result(study), claim).verdict == good
    alter(dataset)
    assert verdict(dataset, claim).verdict == "inconclusive"


def test_nan_is_no_pass():
    dataset = run(ERRORS)
    dataset["reference_direction"][3, 1, 0] = np.nan
    found = verdict(dataset, "reachable-set")
    assert (found.verdict, found.violations, found.worst_member["index"]) == ("inconclusive", 1, 21)
    assert json.dumps(found.to_dict(), allow_nan=False)


def test_the_reachable_set_fails_as_often_as_a_direct_count_says():
    dataset = run(WIDE, samples=40_000)
    outside = int((np.sin(dataset.reference_direction) > 0).sum())
    found = verdict(dataset, "reachable-set")
    assert (found.verdict, found.applicable, found.violations) == ("refuted", 40_000, outside)
    assert found.interval[0] < 0.031 < found.interval[1]
    worst = dataset.reference_direction[found.worst_member["index"]]
    assert worst == pytest.approx(-found.worst_margin)


@pytest.mark.parametrize("claim", ["reachable-set", "order-kept", "perturbation-bound"])
def test_a_counterexample_is_round_and_its_command_shows_it(cli, claim):
    study = (
        "samples = 2000\n[agents]\nheadings_deg = [0, 6.3, 11.2]\ngains = 1.3\ngain_error = 0.62"
    )
    example = verdict(run(study), claim).counterexample
    numbers = np.array(example["headings_deg"] + example["gains"])
    assert (numbers == numbers.round()).all()
    assert max(example["gains"]) <= 20
    start = np.radians(example["headings_deg"])
    assert pb.theory.gain_order_assumption(start, example["gains"])
    final = dop853(start, example["gains"], 100)[0]
    assert np.degrees(final[start.argmin()]) == pytest.approx(example["reference_direction_deg"])
    code, out, _ = cli(*shlex.split(example["command"])[1:], "--json")
    assert code == 0
    assert claim in json.loads(out)["violates"]


def test_holds_comes_with_the_rate_that_the_sample_excludes():
    found = verdict(run(ERRORS), "perturbation-bound")
    assert found.verdict == "holds"
    assert found.excluded_rate == pytest.approx(1 - 0.05 ** (1 / found.applicable))
    assert found.per_point["applicable"].sum() == found.applicable < 1800
    assert (found.per_point["applicable"].sel(heading_2=np.radians(30)) == 300).all()
    assert 0.1 < found.fill < 0.4


def test_a_grid_has_counts_and_no_interval():
    found = verdict(result("order_map"), "order-kept")
    assert found.violations > 0
    assert found.interval is found.excluded_rate is None


def test_a_study_stopped_far_too_early_is_inconclusive():
    verdicts = pb.check(run(WIDE + "[integration]\nmax_steps = 10"))
    assert {v.verdict for v in verdicts.applicable()} == {"inconclusive"}
    assert verdicts["reachable-set"].undecided == 3000
    assert "Raise max_steps" in repr(verdicts)


def test_wrong_slots_from_a_coarse_step_warn_and_are_put_right():
    """These members lose their order, but at a coarse step they seem to keep it."""
    study = "[agents]\nheadings_deg = [0, 30, 60]\ngains = [1, { uniform = [6.46, 6.5] }, 3]\n"
    fine, coarse = (run(study + f"[integration]\nstep = {step}") for step in (0.01, 0.345))
    lost = pb.Claim(id="lost", margin=lambda m: 0.5 - m.order_kept)
    assert pb.check(fine, [lost])["lost"].verdict == "holds"
    verdicts = pb.check(coarse, [lost])
    assert (verdicts["lost"].verdict, verdicts["lost"].violations) == ("holds", 0)
    assert coarse.order_kept.all()
    assert "100.00% of them end elsewhere" in repr(verdicts)


def test_starts_of_measure_zero_refute_nothing():
    dataset = pb.simulate([[0, 0, 1], [1, 1, 1], [0, 0, np.pi], [0, 1, 2]], [1, 1, 2])
    found = verdict(dataset, "balancing")
    assert (found.verdict, found.applicable) == ("holds", 1)


def test_an_outcome_that_a_nudge_changes_refutes_nothing():
    never_stuck = pb.Claim(id="c", margin=lambda m: 0.1 - m.order_parameter, about_balancing=True)
    found = pb.check(pb.simulate([0, 0, 1], [1, 1, 2]), [never_stuck])["c"]
    assert found.verdict == "inconclusive"
    assert "nudge" in found.reason


def test_the_half_step_estimate_is_near_the_true_error():
    study = (
        "[agents]\nheadings_deg = [0, 20, 50, 90, 100]\ngains = [1, 2, 3, 2, 1]\npositions = 0\n"
    )
    dataset = run(study + "[integration]\nstep = 0.1")
    final, x, y = dop853(np.radians([0, 20, 50, 90, 100]), [1, 2, 3, 2, 1], 200)
    position = max(abs(dataset.centroid_x - x.mean()), abs(dataset.centroid_y - y.mean()))
    assert dataset.half_step_heading_error == pytest.approx(
        np.abs(dataset.final_heading.values - final).max(), rel=0.1
    )
    assert dataset.half_step_position_error == pytest.approx(float(position), rel=0.1)


def test_a_claim_that_does_not_apply_says_why():
    verdicts = pb.check(run(ERRORS))
    assert verdicts["monotone"].verdict == "not-applicable"
    assert "the variable heading" in verdicts["monotone"].reason
    assert verdicts["locus"].reason == "needs two agents"
    assert "monotone" not in repr(verdicts)


def test_a_users_own_claim_is_refuted_and_shrunk():
    claim = pb.Claim(
        id="leftward", margin=lambda m: m.final_heading[:, 1] - m.initial_heading[:, 1]
    )
    example = pb.check(run(WIDE), [claim])["leftward"].counterexample
    start = np.radians(example["headings_deg"])
    assert dop853(start, example["gains"], 100)[0][1] < start[1]


def test_selections_and_transposes_can_be_checked():
    dataset = run(ERRORS)
    whole = verdict(dataset, "perturbation-bound")
    assert verdict(dataset.transpose(), "perturbation-bound").applicable == whole.applicable
    one = dataset.sel(gain_error=0.2).isel(heading_2=1)
    assert verdict(one, "perturbation-bound").applicable == 300
    assert verdict(one.isel(sample=5), "perturbation-bound").applicable == 1


def test_tallies_merge_in_any_order():
    reader = Reader(run(WIDE.replace("3000", "1000") + "omega = { values = [0, 1, 2] }"))
    (members,) = reader.batches()

    def of(which):
        return tally(
            CLAIMS.values(), select(members, which), reader.settings, Accuracy(), Cells(3, 1)
        )

    pieces = [of(slice(*ends)) for ends in ((2000, 3000), (0, 7), (7, 2000))]
    whole = of(slice(None))
    for claim, merged in reduce(merge, pieces).items():
        np.testing.assert_equal(vars(merged), vars(whole[claim]))


def test_a_loose_tolerance_does_not_hide_violations():
    verdicts = pb.check(run(WIDE + "[integration]\ntolerance = 0.02"))
    outside = int((np.sin(run(WIDE).reference_direction) > 0).sum())
    found = verdicts["reachable-set"]
    assert (found.verdict, found.violations, found.undecided) == ("refuted", outside, 0)
    assert verdicts["separation"].verdict == "holds"
    assert verdicts["separation"].tolerance < 1e-4


def test_members_picked_by_their_values_get_counts_and_no_statistics():
    dataset = result("two_agent_errors").isel(heading_2=0, gain_error=1)
    high = dataset.gain[:, 0].drop_vars("agent") > 1
    for picked in (dataset.where(high), dataset.isel(sample=np.flatnonzero(high))):
        assert verdict(picked, "perturbation-distribution").verdict == "inconclusive"
        found = verdict(picked, "reachable-set")
        assert (found.applicable, found.undecided, found.interval) == (high.sum(), 0, None)
    with pytest.raises(pb.InputError, match="masked"):
        pb.replay(dataset.where(high), int(high.argmin("sample")))


def test_positive_gains_from_many_starts_do_not_show_any_direction():
    pair = "samples = 3000\n[agents]\ncount = 2\nheadings_deg = { uniform = [0, 360] }\n"
    found = verdict(run(pair + "gains = { loguniform = [0.01, 10] }"), "any-direction")
    assert (found.verdict, found.details["reached"] <= 0.5) == ("inconclusive", True)
