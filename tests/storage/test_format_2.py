"""Results of format 2 still open, check, replay, extend and resume.

The files in released/format_2 were written by commit 974b7c8, and are never made again.
"""

import shutil

import numpy as np
import phasebalance as pb
import pytest
import xarray as xr
from helpers import ROOT, run

# The members that each result holds, and the samples of its study.
STORED = {
    "full.nc": (80, 40),
    "store.zarr": (80, 40),
    "noisy.nc": (20, 10),
    "summary.nc": (200, 100),
    "unfinished.nc": (64, 48),
    "unfinished_summary.nc": (64, 100),
}


@pytest.fixture(autouse=True)
def _released_files(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/format_2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", STORED)
def test_it_opens_checks_and_exports(cli, name):
    members, _ = STORED[name]
    with pb.open_result(name) as result:
        assert result.attrs["format_version"] == 2
        verdict = pb.check(result)["apart" if "summary" in name else "invariant"]
    if name != "noisy.nc":
        assert verdict.applicable == members
        assert verdict.verdict == ("refuted" if "summary" in name else "holds")
    assert cli("export", name)[0] == 0


def test_a_member_is_replayed_with_the_noise_and_the_graph_that_it_had():
    with pb.open_result("noisy.nc") as result:
        for sample, graph in ((0, 0), (7, 1)):
            again, stored = (
                pb.replay(result, 2 * sample + graph),
                result.sel(sample=sample, graph=graph),
            )
            np.testing.assert_allclose(again["heading"][0], stored["heading"], atol=1e-9)
        assert pb.compare(result, run("noisy.toml"))


@pytest.mark.parametrize("name", STORED)
def test_it_resumes_and_extends_to_what_a_fresh_run_gives(name):
    study, samples = name.split(".")[0] + ".toml", STORED[name][1] + 5
    resumed, fresh = run(study, name, samples=samples), run(study, samples=samples)
    assert resumed.attrs["format_version"] == 3
    if "summary" not in name:
        xr.testing.assert_allclose(resumed["final_heading"], fresh["final_heading"], atol=1e-7)
        return
    xr.testing.assert_equal(resumed["count"], fresh["count"])
    xr.testing.assert_allclose(
        resumed["closest_approach_mean"], fresh["closest_approach_mean"], rtol=1e-2
    )
    assert "closest_approach_quantile" in fresh
    assert "closest_approach_quantile" not in resumed  # the earlier members have none
