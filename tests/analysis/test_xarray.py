"""Results that have been through xarray give the right answer, or an error that says why not."""

import copy
import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import phasebalance as pb
import pytest
import xarray as xr
from helpers import ERRORS, run
from matplotlib.figure import Figure
from phasebalance.analysis.export import write_csv

GRID = ERRORS.replace("300", "40").replace("gains = 1", "gains = [1, 6, 3]")
CLAIMS = ["invariant", "balancing", "separation", "perturbation-bound-sharp"]
PAIR = "samples = 200\n[agents]\nheadings_deg = [0, 100]\ngains = 1\n"
PATHS = """
samples = 40
[agents]
headings_deg = [0, 100]
gains = { uniform = [0.5, 2] }
gain_error = 0.2
positions = { uniform = [-50, 50] }
[integration]
times = { linspace = [0, 30.1, 31] }
"""
FIVE = "samples = 40\n[agents]\nheadings_deg = [0, 50, 100, 170, 260]\n"
FIVE += "gains = { uniform = [1, 2] }\n"

pytestmark = pytest.mark.filterwarnings("ignore:Behaviour of argmin:FutureWarning")

result = cache(run)


def counts(dataset, claims=CLAIMS):
    verdicts = pb.check(dataset, claims).values()
    return {v.id: (v.verdict, v.applicable, v.violations) for v in verdicts}


@cache
def counts_of(study):
    return counts(result(study))


def exported(dataset):
    write_csv(dataset, file := io.StringIO(), [])
    return pd.read_csv(io.StringIO(file.getvalue()))


def draw(figure, dataset):
    return figure(dataset, ax=Figure().add_subplot())


ON_THE_GRID = {
    "transpose": lambda d: d.transpose(),
    "sortby": lambda d: d.sortby("gain_error", ascending=False),
    "expand_dims": lambda d: d.expand_dims(run=["a"]),
    "squeeze": lambda d: d.expand_dims(run=["a"]).squeeze(),
    "chunk": lambda d: d.chunk(gain_error=2),
    "pickle": lambda d: pickle.loads(pickle.dumps(d)),
    "assign": lambda d: d.assign(mine=2 * d.gain_error),
}
SAME_MEMBERS = ON_THE_GRID | {
    "shuffle": lambda d: d.sortby(d.settling_time.isel(heading_2=0, gain_error=0, drop=True)),
    "agents reordered": lambda d: d.sel(agent=[3, 1, 2]),
    "agents named": lambda d: d.assign_coords(agent=["c", "a", "b"]),
    "stack": lambda d: d.stack(m=["sample", "heading_2", "gain_error"]),
    "stack grid": lambda d: d.stack(point=["gain_error", "heading_2"]),
    "unstack": lambda d: d.stack(m=["gain_error", "sample"]).unstack(),
    "rename": lambda d: d.rename(sample="trial"),
    "swap_dims": lambda d: d.swap_dims(heading_2="heading_2_deg"),
    "astype": lambda d: d.astype("float32"),
    "concat": lambda d: xr.concat([d.isel(sample=[0]), d.isel(sample=slice(1, None))], "sample"),
    "merge": lambda d: xr.merge([d[["gain"]], d.drop_vars("gain")], compat="equals"),
    "where": lambda d: d.where(d.status == 0),
    "reindex": lambda d: d.reindex(sample=range(50)),
}


@pytest.mark.parametrize("verb", SAME_MEMBERS)
def test_the_same_members_give_the_same_answers(verb):
    whole = result(GRID)
    changed = SAME_MEMBERS[verb](whole)
    assert counts(changed) == counts_of(GRID)
    directions = np.sort(exported(changed)["reference_direction_deg"])
    expected = np.degrees(np.sort(whole.reference_direction, axis=None))
    np.testing.assert_allclose(directions, expected, rtol=1e-6)
    slowest = pb.replay(changed, changed.settling_time.argmax(), times=[0])
    assert slowest.settling_time.item() == pytest.approx(whole.settling_time.max().item(), 1e-2)
    assert draw(pb.plot.directions, changed).patches[0].get_data().values.sum() == 240


@pytest.mark.parametrize("verb", ON_THE_GRID)
def test_a_rearranged_summary_gives_the_same_answers(verb):
    summary = result('keep = "summary"' + GRID)
    changed = ON_THE_GRID[verb](summary)
    assert counts(changed) == counts_of(GRID)
    found, expected = (pb.check(d, CLAIMS[-1])[CLAIMS[-1]].per_point for d in (changed, summary))
    np.testing.assert_array_equal(found.applicable, expected.applicable)
    assert exported(changed)["order_lost"].sum() == summary.order_lost.sum()
    assert draw(pb.plot.directions, changed).patches[0].get_data().values.sum() == 240


@pytest.mark.parametrize("keep", ["", 'keep = "summary"'], ids=["members", "summary"])
def test_a_sweep_is_drawn_alike_however_it_is_arranged(keep):
    def mean_line(dataset):
        ax = pb.plot.sweep(dataset, ax=Figure().add_subplot(), along="gain_error")
        return ax.lines[0].get_xydata()

    whole = result(keep + GRID)
    rearranged = whole.sortby("gain_error", ascending=False).transpose()
    np.testing.assert_allclose(mean_line(rearranged), mean_line(whole))


@pytest.mark.parametrize("keep", ["", 'keep = "summary"'])
@pytest.mark.parametrize("verb", ["transpose", "sortby", "chunk"])
def test_a_rearranged_result_agrees_with_itself(keep, verb):
    whole = result(keep + GRID)
    assert pb.compare(whole, ON_THE_GRID[verb](whole))


SELECTIONS = {
    "where": lambda d: d.where(d.settling_time > d.settling_time.median()),
    "where, dropping": lambda d: d.where(~d.order_kept, drop=True),
    "sel": lambda d: d.sel(gain_error=0.3),
    "isel": lambda d: d.isel(sample=[3, 17, 4], heading_2=0, drop=True),
    "groupby": lambda d: d.groupby("order_kept")[False],
    "pointwise": lambda d: d.isel(d.settling_time.argmax(["sample"])),
}


@pytest.mark.parametrize("verb", SELECTIONS)
def test_a_selection_counts_its_own_members(cli, verb):
    part = SELECTIONS[verb](result(GRID))
    members, lost = int(part.status.count()), int((part.order_kept == 0).sum())
    assert counts(part, ["invariant"])["invariant"] == ("holds", members, 0)
    assert len(exported(part)) == members
    part.reset_index([d for d in part.dims if "stacked" in d]).to_netcdf("part.nc")
    assert cli("export", "part.nc")[0] == 0
    table = pd.read_csv("part.csv")
    assert (len(table), (~table["order_kept"]).sum()) == (members, lost)
    assert set(table["status"]) == {"settled"}


def test_members_picked_by_their_values_are_no_random_sample():
    pair = result(PAIR + "gain_error = 0.2")
    claim = "perturbation-distribution"
    low = pair.reference_direction < pair.reference_direction.median()
    picks = pair.where(low), pair.where(low, drop=True), pair.isel(sample=low)
    repeated = xr.concat([pair] * 30, "sample")
    for picked in (*picks, repeated, pair.sortby("reference_direction").head(sample=99)):
        assert pb.check(picked, claim)[claim].verdict == "inconclusive"
    assert pb.check(pair.sortby("reference_direction"), claim)[claim].verdict == "holds"


REFUSED = {
    "agents": (lambda d: d.isel(agent=[0, 1]), "keep them all"),
    "agent twice": (lambda d: d.isel(agent=[0, 1, 1]), "keep them all"),
    "one agent": (lambda d: d.isel(agent=0), "keep them all"),
    "mean": (lambda d: d.mean("sample", keep_attrs=True), "after a mean"),
    "sum": (lambda d: d.sum("sample", keep_attrs=True), "after a mean or a sum"),
    "where on agents": (lambda d: d.where(d.gain > 1), r'\.all\("agent"\)'),
    "nothing": (lambda d: d.where(d.status == 2), "masked"),
    "empty": (lambda d: d.isel(sample=[]), "no members"),
    "renamed": (lambda d: d.rename(gain="K"), "lacks gain"),
    "integers": (lambda d: d.astype(int), "float64 or float32"),
    "one variable": (lambda d: d.gain, "whole result"),
}


@pytest.mark.parametrize("verb", REFUSED)
def test_what_holds_no_whole_members_is_refused(verb):
    change, words = REFUSED[verb]
    with pytest.raises(pb.InputError, match=words):
        pb.check(change(result(GRID)))


def test_averages_of_members_get_no_verdict():
    five = result(FIVE).drop_vars("order_kept").assign(order_kept=lambda d: d.status == 0)
    for reduced in (five.max("sample", keep_attrs=True), five.coarsen(sample=8).mean()):
        assert {v.verdict for v in pb.check(reduced).applicable()} == {"inconclusive"}


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.isel(gain_error=[0, 1]),
        lambda d: d.isel(gain_error=[0, 1, 1]),
        lambda d: d.where(d.gain_error > 0.1),
        lambda d: d.mean("gain_error", keep_attrs=True),
        lambda d: xr.concat([d, d], "run", data_vars="all"),
    ],
)
def test_a_summary_is_checked_only_whole(change):
    with pytest.raises(pb.InputError, match="check each summary whole"):
        pb.check(change(result('keep = "summary"' + GRID)))


def joined(parts, dim):
    return xr.concat(parts, dim, coords="different", compat="equals", data_vars="all")


@pytest.mark.parametrize("sigmas", [(0.05, 0.2), (0.2, 0.05)])
def test_joined_runs_keep_their_own_gain_errors(sigmas):
    parts = [result(PAIR + f"gain_error = {sigma}") for sigma in sigmas]
    claim = "perturbation-distribution"
    for dim in ("run", "gain_error"):
        assert counts(joined(parts, dim), [claim])[claim] == ("holds", 400, 0)
    assert counts(joined(parts, "run").isel(run=1), [claim])[claim] == ("holds", 200, 0)
    as_format_1 = [part.drop_vars(["constant_gain_error", "settings_hash"]) for part in parts]
    renumbered = joined(as_format_1, "sample").assign_coords(sample=range(400))
    for stale in (joined(as_format_1, "run"), joined(as_format_1, "run").isel(run=1), renumbered):
        verdicts = pb.check(stale)
        assert {v.verdict for v in verdicts.applicable()} == {"inconclusive"}
        assert "do not fit gain_error" in verdicts.notes[0]


def test_a_constant_omega_is_still_an_attribute():
    dataset = pb.simulate([0, 1], [1, 2], omega=0.5)
    assert dataset.omega is dataset.attrs["omega"] == 0.5
    other = pb.simulate([0, 1], [1, 2], omega=0.7)
    assert list(xr.Dataset({"a": dataset.status, "b": other.status}).variables) == ["a", "b"]
    mixed = xr.concat([dataset, pb.simulate([0, 1], [1, 2], omega=[1, 2])], "member", "all")
    assert exported(mixed)["omega"].tolist() == [0.5, 1, 2]


def test_joined_runs_keep_their_own_omega():
    parts = [pb.simulate([0, 1], [1, 2], omega=w, positions=[[0, 0], [1, 0]]) for w in (0, 1)]
    both = joined(parts, "member")
    assert pb.replay(both, 1).centroid_x.item() == parts[1].centroid_x.item()
    assert exported(both)["omega"].tolist() == [0, 1]
    with pytest.raises(pb.InputError, match="omega"):
        pb.replay(
            both.drop_vars("constant_omega")
            .drop_attrs()
            .assign_attrs(law="balance", tolerance=1e-9),
            1,
        )


@pytest.mark.parametrize("other", ['law = "splay"', "[integration]\ntolerance = 1e-4"])
def test_runs_of_other_settings_are_not_judged_by_the_first(other):
    parts = [result(FIVE), result(FIVE + other)]
    for both in (joined(parts, "run"), joined(parts[::-1], "run")):
        for stale in (both, both.isel(run=1)):
            assert {v.verdict for v in pb.check(stale).applicable()} == {"inconclusive"}
        assert counts(both.isel(run=0), ["invariant"])["invariant"] == ("holds", 40, 0)
        with pytest.raises(pb.InputError, match="use each run as it was written"):
            pb.replay(both, 1)


@pytest.mark.parametrize("other", ["tolerance = 2e-9", "step = 0.1"])
def test_one_member_of_slightly_other_settings_is_noticed(other):
    own, foreign = result(GRID), result(f"{GRID}[integration]\n{other}")
    assert foreign["settings_hash"].dims == foreign["status"].dims
    rows = [each.stack(m=each["status"].dims).reset_index("m") for each in (own, foreign)]
    both = joined([rows[0], rows[1].isel(m=[0])], "m")
    assert {v.verdict for v in pb.check(both).applicable()} == {"inconclusive"}
    assert pb.replay(both, 0)["status"] == 0
    with pytest.raises(pb.InputError, match="use each run as it was written"):
        pb.replay(both, 240)


FIXED = "[agents]\nheadings_deg = [0, 50, 100, 170, 260]\ngains = 1\n"


@pytest.mark.parametrize(
    "other", ['sampler = "sobol"' + "\n" + FIVE, FIXED], ids=["sobol", "fixed"]
)
def test_a_join_of_runs_that_were_drawn_otherwise_is_no_random_sample(other):
    def interval(second):
        verdict = pb.check(joined([result(FIVE), result(second)], "run"), "invariant")["invariant"]
        assert (verdict.verdict, verdict.applicable) == ("holds", 80)
        return verdict.interval

    assert interval("seed = 5\n" + FIVE)
    assert interval(other) is None


def test_a_join_with_a_result_that_has_no_hash_is_examined():
    for other, word in (("", "holds"), ("[integration]\ntolerance = 1e-4", "inconclusive")):
        both = joined([result(FIVE), result(FIVE + other).drop_vars("settings_hash")], "run")
        assert counts(both, ["invariant"])["invariant"][0] == word


@pytest.mark.parametrize(
    "option",
    [
        "max_turn_rate = 0.2",
        "speeds = [1, 1, 1, 1, 1.1]",
        "detuning = [0, 0, 0, 0, 0.01]\n[integration]\nduration = 5",
        "noise = 0.1\n[integration]\nduration = 5",
    ],
    ids=lambda option: option.split()[0],
)
def test_a_member_is_not_given_the_law_of_the_run_it_was_joined_to(option):
    parts = [result(FIVE + option), result(FIVE)]
    both = joined(parts, "run")
    lacking = f"some members have no {option.split()[0]}"
    with pytest.raises(pb.InputError, match=lacking):
        pb.check(both)
    with pytest.raises(pb.InputError, match=lacking):
        pb.replay(both, 1)
    assert counts(both.isel(run=0), None) == counts(parts[0], None)
    assert len(exported(both)) == 80


def test_what_a_joined_run_did_not_record_violates_nothing():
    both = joined([result(FIVE + "positions = { uniform = [-5, 5] }"), result(FIVE)], "run")
    for require in ("abs(centroid_x) < 100", "max(abs(final_y)) < 1000"):
        (verdict,) = pb.check(both, [], require=require).values()
        assert (verdict.violations, verdict.undecided) == (0, 40)
    assert not [v.id for v in pb.check(both).values() if v.violations and "reach" not in v.id]
    plain = result(FIVE).isel(sample=0)
    np.testing.assert_array_equal(pb.replay(both, 1).final_heading[0], plain.final_heading)


@pytest.mark.parametrize("study", [PATHS, FIVE, ERRORS], ids=["paths", "five", "errors"])
def test_tolerances_follow_the_precision_of_a_saved_copy(tmp_path, study):
    whole = result(study)
    floats = [name for name, values in whole.variables.items() if values.dtype == float]
    whole.to_netcdf(tmp_path / "r.nc", encoding={name: {"dtype": "float32"} for name in floats})
    with pb.open_result(tmp_path / "r.nc") as single:
        # Headings in float32 cannot show the small |p| by which the decay rate is measured.
        expected = counts(whole, None) | {"decay-rate": ("not-applicable", 0, 0)}
        assert counts(single, None) == expected
        assert pb.compare(single, whole)


def test_times_may_be_picked_and_reordered():
    whole = result(PATHS)
    expected = counts(whole, ["monotone"])
    assert expected["monotone"][0] == "holds"
    assert counts(whole.sortby("time", ascending=False), ["monotone"]) == expected
    assert counts(whole.isel(time=[9, 0, 4]), ["monotone"]) == expected
    assert counts(whole.isel(time=3, drop=True), ["monotone"])["monotone"][0] == "not-applicable"


def test_replay_takes_what_xarray_finds():
    whole = result(GRID)
    part = whole.isel(gain_error=1)
    again = pb.replay(whole, part.settling_time.argmin(), times=[0])
    assert again.settling_time.item() == part.settling_time.min()
    for found in (whole.gain.argmax(), whole.gain.argmax(...)):
        assert pb.replay(whole, found, times=[0]).gain.max() == whole.gain.max()
    line = part.isel(heading_2=0, sample=slice(20, None))
    again = pb.replay(line, line.settling_time.idxmax(), times=[0])
    assert again.settling_time.item() == line.settling_time.max()
    assert pb.check(again, "invariant")["invariant"].verdict == "holds"
    assert pb.replay(again, again["index"][0]).gain.equals(again.gain)
    for bad in (1.5, -1, 240, "3", [1, 2], None):
        with pytest.raises(pb.InputError, match="whole number from 0 to 239"):
            pb.replay(whole, bad)


@pytest.mark.filterwarnings("ignore::phasebalance.StudyWarning")
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_what_we_return_can_be_copied_and_pickled(tmp_path, duplicate):
    with pb.run(GRID, tmp_path / "r.nc", progress=False) as lazy:
        verdicts, comparison = pb.check(lazy, CLAIMS), pb.compare(lazy, lazy)
        xr.testing.assert_identical(duplicate(lazy), lazy)
        expected = verdicts["invariant"].per_point.compute()
    (tmp_path / "r.nc").unlink()
    xr.testing.assert_identical(duplicate(verdicts)["invariant"].per_point.compute(), expected)
    assert duplicate(verdicts) == verdicts
    assert duplicate(comparison) == comparison
    plan = pb.design.for_direction([0, 1], -0.5)
    assert repr(duplicate(plan)) == repr(plan)
