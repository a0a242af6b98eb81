"""What each release stored still opens, checks, exports and resumes.

The files in released/format_1 were written by commit baf9948, and are never made again.
"""

import json
import shutil

import numpy as np
import pandas as pd
import phasebalance as pb
import pytest
import xarray as xr
from helpers import ROOT, run

# The members that each file holds, the rows of its export, and the samples of its study.
STORED = {
    "full": (300, 300, 150),
    "paths": (24, 24, 12),
    "summary": (1000, 2, 500),
    "table": (60, 60, 20),
    "unfinished": (200, 200, 150),
    "unfinished_summary": (600, 2, 500),
}


@pytest.fixture(autouse=True)
def _released_files(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/format_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def members_in(result):
    return int(result["count"].sum()) if "count" in result else result["status"].size


@pytest.mark.parametrize("name", STORED)
def test_it_opens_checks_and_exports(cli, name):
    members, rows, _ = STORED[name]
    with pb.open_result(f"{name}.nc") as result:
        assert members_in(result) == members
    code, out, errors = cli("check", f"{name}.nc", "--json")
    assert code == 0, errors
    verdicts = {claim["id"]: claim for claim in json.loads(out)["claims"]}
    assert verdicts["invariant"]["verdict"] == "holds"
    assert verdicts["invariant"]["applicable"] == members
    for claim in verdicts.values():
        assert claim["citation"] or claim["verdict"] != "refuted", claim["id"]
    assert cli("export", f"{name}.nc", "-o", "export.csv")[0] == 0
    assert len(pd.read_csv("export.csv")) == rows


@pytest.mark.parametrize("name", ["full", "paths", "summary"])
def test_no_stored_value_is_lost_on_opening(name):
    stored = xr.load_dataset(f"{name}.nc", decode_timedelta=False)
    with pb.open_result(f"{name}.nc") as result:
        for variable in stored.variables:
            np.testing.assert_array_equal(result[variable], stored[variable], err_msg=variable)


def test_labels_are_kept():
    with pb.open_result("table.nc") as result:
        assert result["site"].values.tolist() == ["München", "東京", "=calm"]
        assert result["wind"].values.tolist() == [2.5, 0, 11]


@pytest.mark.parametrize("name", STORED)
def test_it_resumes_and_extends_to_what_a_fresh_run_gives(name):
    samples = STORED[name][2] + 5
    resumed = run(f"{name}.toml", f"{name}.nc", samples=samples)
    fresh = run(f"{name}.toml", samples=samples)
    assert members_in(resumed) == members_in(fresh)
    if "count" in fresh:
        xr.testing.assert_equal(resumed["count"], fresh["count"])
        return
    xr.testing.assert_allclose(resumed["gain"], fresh["gain"], rtol=1e-14)
    for variable in ("final_heading", "reference_direction"):
        xr.testing.assert_allclose(resumed[variable], fresh[variable], rtol=0, atol=1e-7)


def counts(result):
    return {v.id: (v.verdict, v.applicable, v.violations) for v in pb.check(result).values()}


@pytest.mark.parametrize("name", ["summary", "unfinished_summary"])
def test_a_small_summary_is_counted_again_by_todays_rules(name):
    """Also where new members were added to the old tallies."""
    resumed = run(f"{name}.toml", f"{name}.nc", samples=600)
    fresh = run(f"{name}.toml", samples=600)
    for claim in ("reachable-set-corrected", "perturbation-bound-sharp"):
        assert counts(resumed)[claim] == counts(fresh)[claim]
    from_bins = np.angle(resumed["histogram"].values @ np.exp(1j * resumed["bin"].values))
    mean = resumed["reference_direction_circular_mean"]
    np.testing.assert_allclose(mean, from_bins, atol=np.radians(0.5))


@pytest.mark.parametrize("name", ["summary", "unfinished_summary"])
def test_an_outdated_tally_that_is_not_counted_again_gives_no_verdict(name, monkeypatch):
    monkeypatch.setattr("phasebalance.storage.old_formats._MOST_RECOUNTED", 0)
    with pb.open_result(f"{name}.nc") as result:
        verdicts = pb.check(result)
    sharp = verdicts["perturbation-bound-sharp"]
    assert (sharp.verdict, sharp.violations, sharp.rate) == ("inconclusive", 0, None)
    assert "--overwrite" in sharp.reason
    assert verdicts["decay-rate"].verdict == "not-applicable"
    assert verdicts["reference-direction-corrected"].verdict == "holds"


def test_an_old_summary_agrees_with_a_new_sample(tmp_path):
    other_seed = (tmp_path / "summary.toml").read_text("utf-8").replace("seed = 1", "seed = 2")
    with pb.open_result("summary.nc") as old:
        assert pb.compare(old, run(other_seed))
