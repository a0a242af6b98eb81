"""Result files: their form, summaries, and files that are no results."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import phasebalance as pb
import pytest
import xarray as xr
from helpers import ERRORS, RICH, SUMMARY, assert_same_bits, run
from phasebalance.study.study import Study

UNSORTED = ERRORS.replace("0.1, 0.2, 0.3", "0.2, 0.3, 0.1").replace("20, 30", "30, 10, 40, 20")


def test_plain_xarray_reads_a_result(tmp_path):
    lazy = pb.run(ERRORS, tmp_path / "r.nc", progress=False)
    assert lazy.final_heading.chunks
    lazy.close()
    for engine in ("netcdf4", "h5netcdf"):
        with xr.open_dataset(tmp_path / "r.nc", engine=engine) as dataset:
            assert (
                dataset.attrs.items() >= {"study": ERRORS, "seed": "1", "format_version": 3}.items()
            )
            assert "numba" in dataset.versions
            assert dataset.gain_error.values.tolist() == [0.1, 0.2, 0.3]
            assert dataset.order_kept.dtype == bool
            assert dataset.final_heading.units == "rad"
            assert dataset.status.flag_meanings == "settled stuck unsettled"
    assert [path.name for path in tmp_path.iterdir()] == ["r.nc"]


@pytest.mark.slow
@pytest.mark.parametrize("study", [RICH, SUMMARY + UNSORTED, UNSORTED])
def test_files_follow_the_cf_conventions(tmp_path, study):
    run(study, tmp_path / "r.nc")
    checker = [Path(sys.executable).with_name("compliance-checker"), "--test=cf:1.11"]
    if "times" in study:  # the checker takes any dimension called "time" for calendar dates
        checker += ["--skip-checks", "check_spatiotemporal_dims_have_coordinate_vars"]
    done = subprocess.run([*checker, tmp_path / "r.nc"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("random", [True, False])
def test_unsorted_axes_are_stored_sorted_and_opened_as_listed(tmp_path, chunks_of, random):
    text = UNSORTED if random else UNSORTED.replace("gain_error", "gain_scale")
    axis = "gain_error" if random else "gain_scale"
    chunks_of(31 if random else 5)
    if random:
        run(text, tmp_path / "r.nc", samples=3)
    opened = run(text, tmp_path / "r.nc", samples=7)
    assert opened[axis].values.tolist() == [0.2, 0.3, 0.1]
    study = Study(text, samples=7)
    drawn = study.members(np.arange(study.count))
    for name in ("gain", "initial_heading"):
        np.testing.assert_array_equal(opened[name].values.reshape(-1, 3), drawn[name])
    stored = xr.load_dataset(tmp_path / "r.nc")
    assert_same_bits(
        stored.final_heading.variable, opened.sortby([axis, "heading_2"]).final_heading.variable
    )
    assert stored[axis].values.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
@pytest.mark.slow
def test_ncdump_reads_a_result(tmp_path):
    run(RICH, tmp_path / "r.nc")
    assert b"centroid_x =" in subprocess.check_output(["ncdump", tmp_path / "r.nc"])


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.slow
def test_a_summary_has_the_counts_and_verdicts_of_the_full_result(chunks_of, sampler):
    study = f'sampler = "{sampler}"' + ERRORS.replace("gains = 1", "gains = [1, 6, 3]")
    full = run(study)
    chunks_of(500)
    summary, direction = run(SUMMARY + "\n" + study), full.reference_direction
    for name, moment in (("min", "min"), ("max", "max"), ("mean", "mean"), ("variance", "var")):
        xr.testing.assert_allclose(
            summary[f"reference_direction_{name}"], getattr(direction, moment)("sample")
        )
    xr.testing.assert_equal(summary.order_lost, (~full.order_kept).sum("sample"))
    assert (summary["count"].sel(status=0) == 300).all()
    np.testing.assert_array_equal(
        summary.histogram[1, 2], np.histogram(direction[:, 1, 2], 360, (-np.pi, np.pi))[0]
    )
    verdicts = pb.check(summary).to_dict()
    assert verdicts == pb.check(full).to_dict()
    assert "refuted" in json.dumps(verdicts)


def test_damaged_foreign_and_newer_files_get_a_clear_error(cli, tmp_path):
    dataset = run(ERRORS, "good.nc")
    (tmp_path / "short.nc").write_bytes((tmp_path / "good.nc").read_bytes()[:40_000])
    (tmp_path / "text.nc").write_text("hello")
    xr.Dataset({"a": ("b", [1])}).to_netcdf("foreign.nc")
    dataset.assign_attrs(format_version=99).to_netcdf("newer.nc")
    dataset.drop_vars("gain").to_netcdf("lacking.nc")
    faults = {"short": "damaged", "text": "damaged", "foreign": "not a result", "newer": "upgrade"}
    (tmp_path / "s.toml").write_text(ERRORS)
    for name, words in (faults | {"lacking": "lacks gain", "absent": "no file"}).items():
        code, _, errors = cli("check", f"{name}.nc")
        assert (code, words in errors) == (2, True), errors
    assert cli("run", "s.toml", "-o", "text.nc")[0] == 2
    assert (tmp_path / "text.nc").read_text() == "hello"
