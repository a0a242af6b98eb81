"""Verdicts and counts hold on studies far from the bundled ones."""

import matplotlib.pyplot as plt
import numpy as np
import phasebalance as pb
import pytest
from helpers import angle_between, dop853, run
from phasebalance.verdicts import check as checking
from scipy import stats

WIDE_GAINS = "gains = { loguniform = [0.1, 10] }\n"
TIGHT_ERRORS = "gains = [3, 8, 1]\ngain_error = 0.3\n"
SUMMARY = 'keep = "summary"\n'


@pytest.fixture(autouse=True)
def _no_shrinking(monkeypatch):
    """Rounding a counterexample changes no verdict, and would take most of the time."""
    monkeypatch.setattr(checking, "shrink", lambda _, members: members[0])


def study(headings, rest=WIDE_GAINS, samples=20_000, seed=1):
    return f"seed = {seed}\nsamples = {samples}\n[agents]\nheadings_deg = {headings}\n{rest}"


def verdict(dataset, claim):
    (found,) = pb.check(dataset, [claim]).values()
    return found


def in_slots_0_1_2(result):
    gaps = np.diff(result.final_heading.values, axis=-1)
    return np.isclose(gaps, 2 * np.pi / 3).all(axis=-1)


def test_two_passes_keep_the_cyclic_order_and_not_the_slots():
    start = np.radians([0, 1, 5])
    final = dop853(start, [3, 8, 1], 100)[0]
    assert pb.theory.final_slots(start, final).tolist() == [0, -2, -1]
    group = pb.simulate(start, [3, 8, 1])
    assert group.order_kept.item()
    for claim in ("reachable-set-corrected", "reachable-set-covered"):
        assert verdict(group, claim).verdict == "not-applicable"


@pytest.mark.parametrize(
    ("claim", "gains"),
    [("reachable-set-corrected", WIDE_GAINS), ("perturbation-bound-sharp", TIGHT_ERRORS)],
)
def test_the_corrected_bounds_apply_to_the_papers_slots_only(claim, gains):
    result = run(study([0, 1, 5], gains))
    found = verdict(result, claim)
    assert found.verdict != "refuted"
    assert found.violations == 0
    decided = found.applicable - found.undecided
    assert 0 < decided == (in_slots_0_1_2(result) & (result.status == 0)).sum()
    assert decided < result.order_kept.sum() - 500


def test_a_summary_has_the_circular_mean_and_plots_it(tmp_path):
    text = study([0, 1, 5], TIGHT_ERRORS + "omega = { values = [0, 1] }", 1500)
    run(SUMMARY + text, tmp_path / "r.nc", samples=500)
    summary, members = run(SUMMARY + text, tmp_path / "r.nc"), run(text)
    settled = members.reference_direction.where(members.status == 0)
    expected = stats.circmean(settled, np.pi, -np.pi, axis=0, nan_policy="omit")
    np.testing.assert_allclose(summary.reference_direction_circular_mean, expected, atol=1e-12)
    assert (angle_between(summary.reference_direction_mean, expected) > np.radians(30)).all()
    for result in (summary, members):
        drawn = pb.plot.sweep(result, ax=plt.figure().add_subplot()).lines[0].get_ydata()
        assert angle_between(np.radians(drawn), expected).max() < 1e-9
    plt.close("all")


@pytest.mark.parametrize("headings", [[0, 120], [0, 30, 60], [-20, 0, 20], [0, 10, 50, 60, 90]])
def test_the_decay_rate_holds_between_times_far_apart(headings):
    rest = "gains = { loguniform = [0.5, 5] }\n[integration]\ntimes = { linspace = [0, 100, 51] }"
    found = verdict(run(study(headings, rest, 500)), "decay-rate")
    assert (found.violations, found.applicable > 100) == (0, True)


def test_a_pair_that_decays_too_slowly_violates_the_decay_rate():
    pair = pb.simulate([0, 2], [1, 2], times=np.arange(20))
    assert verdict(pair, "decay-rate").verdict == "holds"
    assert verdict(pair.assign(gain=pair.gain * 1.01), "decay-rate").violations == 1


@pytest.mark.parametrize("limit", ["duration = 100", "max_steps = 300"])
def test_intervals_cover_whatever_becomes_of_members_cut_short(limit):
    text = study("[0, { values = [20, 30] }, 60]", samples=2000)
    whole, cut = run(text), run(f"{text}[integration]\n{limit}")
    of_outcome = pb.Claim(
        id="own",
        hypotheses=(("a slow member", lambda m: m.settling_time > 60),),
        margin=lambda m: m.order_kept - 0.5,
    )
    for claim in ("reachable-set", "order-kept", of_outcome):
        truth, found = verdict(whole, claim), verdict(cut, claim)
        assert found.undecided > 100
        assert found.interval[0] <= truth.interval[0] < truth.interval[1] <= found.interval[1]
        assert (found.per_point.rate_low <= truth.per_point.rate_low).all()
        assert (found.per_point.rate_high >= truth.per_point.rate_high).all()
    text = " ".join(repr(pb.check(cut, ["reachable-set"])).split())
    assert f"To narrow them, raise {limit.split()[0]}," in text


def test_a_member_cut_short_still_fails_a_hypothesis_on_its_start():
    cut = pb.simulate([0, 1, 2], [[1, 1, 1], [1, 1, 3]], max_steps=2)
    strong = ("", lambda m: m.gain[:, 2] > 2)
    claim = pb.Claim(id="c", hypotheses=(strong,), margin=lambda m: m.order_parameter)
    assert (verdict(cut, claim).applicable, verdict(cut, claim).undecided) == (1, 1)


def test_members_cut_short_do_not_bias_the_test_of_a_distribution():
    text = study([0, 120], "gains = 1\ngain_error = 0.9\n[integration]\nduration = 30", 5000)
    found = verdict(run(text), "perturbation-distribution")
    assert (found.verdict, found.undecided) == ("inconclusive", 5000)
    assert "p_value" not in found.details


def test_the_variance_test_counts_only_the_members_that_it_tests():
    result = run(study([0, 6, 11], "gains = 1\ngain_error = { values = [0.05, 0.5] }", 2000))
    assert in_slots_0_1_2(result).all(axis=0).tolist() == [True, False]
    found = verdict(result, "perturbation-distribution")
    assert (found.verdict, found.applicable) == ("holds", 2000)
    assert found.per_point.applicable.values.tolist() == [2000, 0]
    untested = verdict(result.isel(gain_error=1), "perturbation-distribution")
    assert (untested.verdict, untested.applicable) == ("not-applicable", 0)


def test_a_whole_turn_changes_no_count():
    found = [
        verdict(run(study(headings, samples=3000)), "reachable-set")
        for headings in ([-10, 20, 50], [350, 20, 50], [-10, -700, 410])
    ]
    fine = run(study([-10, 20, 50], WIDE_GAINS + "[integration]\nstep = 0.01", 3000))
    outside = np.sin(fine.reference_direction + np.radians(10)) > 0  # of (−190°, −10°)
    assert [each.violations for each in found] == [outside.sum()] * 3


def test_the_formulas_take_headings_on_any_turn():
    start, turns, gains = np.radians([-10, 20, 50]), 2 * np.pi * np.array([1, 0, -2]), [2, 3, 6]
    final = dop853(start, gains, 100)[0]
    assert pb.theory.reference_direction(start + turns, gains) == pytest.approx(final[0])
    assert pb.theory.final_slots(start + turns, final + turns).tolist() == [0, 1, 2]
    assert np.degrees(pb.theory.reachable_set(start + turns)) == pytest.approx([-190, -10])


def test_a_design_takes_headings_on_any_turn():
    plain, turned = (
        pb.design.for_direction(np.radians(start), np.radians(-70), gain_error=0.1)
        for start in ([-10, 20, 50], [350, 20, 50])
    )
    np.testing.assert_allclose(turned.gains, plain.gains, rtol=1e-6)
    assert turned.slots == (0, 1, 2)
    assert turned.robustness.worst_case == pytest.approx(plain.robustness.worst_case)
    assert turned.robustness.chance_within == pytest.approx(plain.robustness.chance_within)
    assert turned.robustness.chance_within.value > 0.9


@pytest.mark.parametrize("keep", ["", SUMMARY])
def test_compare_sees_omega_and_not_whole_turns(keep):
    def result(headings, seed, more=""):
        return run(keep + study(headings, WIDE_GAINS + more, 2000, seed))

    first = result([0, 30, 60], 1)
    assert pb.compare(first, result([360, 390, 420], 2))
    assert pb.compare(first, result([360, 30, -300], 3))
    assert "peak_turn_rate" in repr(pb.compare(first, result([0, 30, 60], 2, "omega = 1")))
    assert not pb.compare(*(result([0, 30, 60], 4 + w, f"omega = {w}") for w in (-1, 1)))


def test_compare_takes_directions_as_angles():
    def result(turn, seed):
        headings = [turn, turn + 30, turn + 60]
        return run(study(headings, "gains = 1\ngain_error = 0.02", 2000, seed))

    assert pb.compare(result(-90, 1), result(270, 2))  # either side of ±180°
    assert "mean direction" in repr(pb.compare(result(-90, 1), result(-89.8, 2)))
    start = np.radians([0, 30, 60])
    assert pb.compare(pb.simulate(start, [1, 2, 3]), pb.simulate(start + 2 * np.pi, [1, 2, 3]))


def test_selections_of_one_study_are_compared_as_the_samples_that_they_are():
    whole = run(study([0, 30, 60], "gains = 1\ngain_error = { values = [0.1, 0.3] }", 2000))
    halves = pb.compare(whole.isel(sample=slice(1000)), whole.isel(sample=slice(1000, None)))
    points = pb.compare(whole.isel(gain_error=0), whole.isel(gain_error=1))
    assert (bool(halves), bool(points)) == (True, False)
    assert all("statistically" in comparison.method for comparison in (halves, points))
