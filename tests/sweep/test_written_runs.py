"""All that is done with the results of the paper's law, with those of a written one."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import phasebalance as pb
import pytest
import xarray as xr
from helpers import ROOT, assert_same_bits, run
from phasebalance.storage.statistics import LEVELS
from phasebalance.sweep import task

# Its names are those that the built-in laws and the settings use, with other meanings.
DECAY = """
seed = 3
samples = 40
[law]
equations = '''
x' = -gain * x
heading' = omega + step
'''
angles = ["heading"]
[agents]
count = 2
x = { uniform = [1, 2] }
heading_deg = [0, 90]
gain = { loguniform = [0.2, 2] }
[group]
omega = { values = [0.5, 2, 1] }
step = { values = [0] }
[integration]
duration = 2
[measure]
area = "integral(sum(x))"
last = "final(x)"
below = "first_time(max(x) < 0.5)"
small = "eventually(max(x) < 0.5)"
"""
SUMMARY = 'keep = "summary"' + DECAY
NOISY = """
samples = 3
[law]
equations = "x' = sum_j(x_j - x) + white_noise()"
[agents]
x = [0, 1, 2, 3]
[network]
graph = { erdos_renyi = 0.9, copies = 2 }
[integration]
duration = 1
[[claim]]
id = "bounded"
require = "always(max(x) < 30)"
"""
LATE = """
law.equations = "x' = mean_j(x_j) - x"
agents.x = [0, 1, 2]
network.delay = {delay}
integration = {{ duration = {duration}, step = 0.01 }}
"""


@pytest.fixture(scope="module")
def decay():
    return run(DECAY)


def test_a_result_holds_the_exact_solution_under_the_laws_own_names(decay):
    assert decay["final_x"].dims == ("sample", "omega", "step", "agent")
    assert decay["omega"].values.tolist() == [0.5, 2, 1]
    end = decay["initial_x"] * np.exp(-2 * decay["gain"])
    turned = decay["initial_heading"] + 2 * decay["omega"]
    area = ((decay["initial_x"] - end) / decay["gain"]).sum("agent")
    for name, exact in {"final_x": end, "last": end, "final_heading": turned, "area": area}.items():
        np.testing.assert_allclose(decay[name], exact, atol=1e-5, err_msg=name)
    assert decay["small"].dtype == bool
    assert (decay["small"] == (end.max("agent") < 0.5)).all()
    assert (decay["status"] == 0).all()
    assert (decay.attrs["format_version"], decay.attrs["angles"]) == (3, "heading")
    assert "x' = -gain * x" in decay.attrs["equations"]
    assert "step" not in decay.attrs


@pytest.mark.parametrize("out", ["r.nc", "r.zarr"])
def test_extending_gives_the_bits_of_one_run(decay, tmp_path, out):
    run(DECAY, tmp_path / out, samples=13)
    assert_same_bits(run(DECAY, tmp_path / out), decay)


@pytest.mark.parametrize("text", [DECAY, SUMMARY], ids=["members", "summary"])
def test_a_stopped_run_opens_replays_and_resumes(decay, tmp_path, chunks_of, monkeypatch, text):
    computed, run_chunk = chunks_of(32), task.run_chunk

    def only_one(*arguments):
        if computed:
            raise KeyboardInterrupt
        return run_chunk(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(task, "run_chunk", only_one)
        with pytest.raises(KeyboardInterrupt):
            run(text, tmp_path / "r.nc")
    with pb.open_result(tmp_path / "r.nc") as unfinished:
        assert "of 120 members are done" in unfinished.attrs["partial"]
        assert pb.replay(unfinished, 4)["area"].item() == decay["area"].values.flat[4]
        assert pb.check(unfinished).partial
    assert pb.compare(run(text, tmp_path / "r.nc"), decay, tolerance=1e-12)
    assert sum(stop - start for start, stop in computed) == 120


@pytest.mark.parametrize("out", ["r.nc", "r.zarr"])
def test_a_summary_has_each_measures_statistics_at_each_point(decay, tmp_path, out):
    run(SUMMARY, tmp_path / out, samples=13)
    summary = run(SUMMARY, tmp_path / out)
    assert summary["count"].sel(status=0).values.ravel().tolist() == [40] * 3
    for name, over in {"area": "sample", "last": ("sample", "agent"), "small": "sample"}.items():
        values = decay[name].astype(float)
        for row, exact in {
            **{"count": values.count(over), "min": values.min(over), "max": values.max(over)},
            **{"mean": values.mean(over), "variance": values.var(over)},
            "quantile": values.quantile(LEVELS, over).transpose(..., "quantile"),
        }.items():
            np.testing.assert_allclose(summary[f"{name}_{row}"], exact, rtol=1e-12)
    np.testing.assert_array_equal(summary["below_count"], decay["small"].sum("sample"))
    assert np.isinf(summary["below_max"]).all()


def test_a_replay_has_the_members_bits_and_its_path(decay):
    again = pb.replay(decay, 7 * 3 + 1, times=[0, 1, 2]).isel(member=0)
    member = decay.sel(sample=7, omega=2, step=0)
    np.testing.assert_array_equal(again["final_x"], member["final_x"])
    path = member["initial_x"].values * np.exp(-np.outer([0, 1, 2], member["gain"]))
    np.testing.assert_allclose(again["x"], path, atol=1e-5)


def test_compare_tells_another_law_from_another_seed(decay):
    assert pb.compare(decay, run(SUMMARY.replace("seed = 3", "seed = 4")))
    other = pb.compare(
        decay, run(DECAY.replace("seed = 3", "seed = 4").replace("-gain", "-3 * gain"))
    )
    assert "area" in repr(other)
    assert pb.compare(decay, decay.assign(final_heading=decay["final_heading"] + 2 * np.pi))
    assert not pb.compare(decay, decay.assign(final_x=decay["final_x"] + 2 * np.pi))
    assert not pb.compare(decay, pb.simulate([0, 1], 1))


def test_no_verdict_is_given_on_runs_of_two_laws_that_were_joined(decay):
    other = run(DECAY.replace("-gain", "-3 * gain"), samples=10)
    joined = xr.concat([decay.isel(sample=slice(10)), other], "sample")
    assert pb.check(decay, require="area < 100")["requirement"].verdict == "holds"
    assert pb.check(joined, require="area < 100")["requirement"].verdict == "inconclusive"


def test_an_export_serves_as_a_table_of_the_same_members(cli, decay):
    run(DECAY, "r.nc", samples=2)
    assert cli("export", "r.nc")[0] == 0
    assert pd.read_csv("r.csv")["heading_2_deg"].tolist() == [90] * 6
    law, rest = DECAY.removeprefix("\nseed = 3\nsamples = 40").split("[agents]")
    again = run(f'{law}[agents]\ntable = "r.csv"\n{rest[rest.index("[integration]") :]}')
    np.testing.assert_allclose(again["area"], decay["area"][:2].values.ravel(), rtol=1e-9)
    run(SUMMARY, "s.nc", samples=3)
    assert cli("export", "s.nc")[0] == 0
    median = decay["area"][:3].median("sample").values.ravel()
    np.testing.assert_allclose(pd.read_csv("s.csv")["area_quantile_0.5"], median)


def test_a_saved_member_runs_again_with_its_noise_and_its_graph(cli):
    result = run(NOISY, "r.nc")
    code, out, errors = cli("replay", "r.nc", 3, "--json", "--save", "one.toml")
    assert code == 0, errors
    final = result["final_x"].sel(sample=1, graph=1).values.tolist()
    assert json.loads(out)["final_x"] == final
    assert cli("run", "one.toml")[0] == 0
    assert xr.load_dataset("one.nc")["final_x"].values.tolist() == final
    assert len(np.unique(result["final_x"])) == result["final_x"].size


def test_members_that_blow_up_are_marked_and_counted(cli):
    text = """[law]\nequations = "x' = x^2"\n[agents]\nx = { values = [-1, 0.5, 2] }
[integration]\nduration = 1\n[measure]\ntop = "highest(max(x))"\n"""
    result = run(text, "r.nc")
    assert result["status"].values.tolist() == [0, 0, 3]
    np.testing.assert_allclose(result["final_x"][:, 0], [-0.5, 1, np.nan], atol=1e-5)
    assert cli("export", "r.nc")[0] == 0
    assert pd.read_csv("r.csv")["status"].tolist() == ["settled", "settled", "diverged"]
    assert "diverged" in cli("replay", "r.nc", 2)[1]
    summary = run('keep = "summary"\n' + text)
    assert (summary["count"].values.tolist(), summary["top_count"]) == ([2, 0, 0, 1], 2)


def test_a_run_stops_when_it_is_sure():
    rule = '[[claim]]\nid = "c"\nrequire = "area < 100"\n[stop]\nclaim = "c"\nbelow = 0.2'
    result = run(DECAY + rule, samples=10**6)
    assert result.sizes["sample"] < 10**4


def test_a_dry_run_tells_the_size_of_the_result(cli, decay):
    Path("s.toml").write_text(DECAY)
    code, out, errors = cli("run", "s.toml", "--dry-run")
    assert code == 0, errors
    assert f"disk     {sum(each.nbytes for each in decay.values()) / 1e6:.3g} MB" in out


def test_a_dry_run_tells_the_memory_of_the_delays_and_refuses_too_much(cli, monkeypatch):
    def dry_run(delay, duration, *words):
        Path("s.toml").write_text(LATE.format(delay=delay, duration=duration))
        return cli("run", "s.toml", "--dry-run", *words)

    def megabytes(delay, duration):
        return float(re.search(r"memory +about (\S+) MB", dry_run(delay, duration)[1])[1])

    assert "memory" not in dry_run(0, 10)[1]
    assert megabytes(1, 10) == megabytes(1, 40) == pytest.approx(megabytes(8, 10) / 8, rel=0.01)
    room_for_two = 2e6 * megabytes(1, 10)
    monkeypatch.setattr("phasebalance.sweep.plan.free_memory", lambda: room_for_two)
    code, _, errors = dry_run(1, 10, "--workers", 3)
    assert (code, "give fewer workers" in errors) == (2, True)


@pytest.mark.slow
def test_a_dry_run_hints_at_a_step_where_a_few_agents_are_very_fast(cli):
    text = (
        'samples = 1\n[integration]\nduration = 0.2\n[agents]\nlaw = "sync"\ncount = 300\n'
        "headings_deg = { uniform = [-180, 180] }\ngains = 1\ndetuning = { cauchy = [0, 0.5] }"
    )
    for study, is_hinted in ((text, True), (text.replace("cauchy", "normal"), False)):
        Path("s.toml").write_text(study)
        assert ("step = " in cli("run", "s.toml", "--dry-run")[2]) == is_hinted


def test_new_copies_a_bundled_study(cli):
    assert cli("new", "--like", "First-Failure")[0] == 0
    assert Path("study.toml").read_bytes() == (ROOT / "studies/first_failure.toml").read_bytes()
    code, _, errors = cli("new", "other.toml", "--like", "kuramato")
    assert (code, "did you mean kuramoto?" in errors) == (2, True)
