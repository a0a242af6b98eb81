"""Open files, threads, forks, other people's file systems, and the migration of format 1."""

import errno
import multiprocessing
import pickle
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import phasebalance as pb
import psutil
import pytest
import xarray as xr
from helpers import ROOT, WIDE, assert_same_bits, run
from phasebalance.storage import chunks, output
from phasebalance.study.study import Study

SMALL = WIDE.replace("3000", "50")
TURNED = SMALL.replace("[0, 30, 60]", "[350, 20, 50]")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and forks")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/format_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", pb.StudyWarning)


def lazy(study, out="r.nc", **options):
    return pb.run(study, out, progress=False, **options)


def is_open(name):
    return any(file.path == str(Path(name).resolve()) for file in psutil.Process().open_files())


@pytest.mark.parametrize("out", ["table.nc", "new.nc"])
def test_a_result_with_labels_can_be_open_many_times(out):
    kept = []
    for _ in range(4):
        kept.append(lazy("table.toml", out))
        assert xr.load_dataset(out).site.values.tolist() == ["München", "東京", "=calm"]
    for result in kept:
        assert_same_bits(result, kept[0])
        result.close()


@posix
def test_an_open_result_never_reads_a_newer_file():
    expected, held, closed = run(SMALL), lazy(SMALL), pb.open_result("r.nc")
    sent = pickle.dumps(held)
    closed.close()
    assert_same_bits(closed, expected)  # by opening it again
    closed = pb.open_result("r.nc")
    closed.close()
    newer = lazy(TURNED, overwrite=True)
    assert_same_bits(held, expected)
    assert not held.final_heading.equals(newer.final_heading)
    for stale in (closed, pickle.loads(sent)):
        with pytest.raises(pb.InputError, match="replaced or removed"):
            stale.load()
    shutil.copyfile("full.nc", "r.nc")  # into the very same file
    with pytest.raises(pb.InputError, match="replaced or removed"):
        newer.load()
    assert_same_bits(pb.open_result("r.nc"), pb.open_result("full.nc"))


def test_close_closes_the_file_once_nobody_else_has_it():
    first, second = lazy(SMALL), pb.open_result("r.nc")
    first.close()
    assert is_open("r.nc")
    assert second.status.sum() == 0
    second.close()
    assert not is_open("r.nc")


def directions(out):
    with lazy(SMALL, out) as result:
        assert pb.check(result, "invariant")["invariant"].applicable == 50
        return result.reference_direction.values.tolist()


def test_threads_run_side_by_side():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(directions, [f"{k}.nc" for k in range(8)]))
    assert found == [run(SMALL).reference_direction.values.tolist()] * 8


@posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_forked_pool_runs_after_its_parent_has():
    expected = directions("parent.nc")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(directions, ["a.nc", "b.nc"]).get(60) == [expected] * 2


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    written = run(SMALL, "~/r.nc")
    assert (tmp_path / "home/r.nc").exists()
    assert_same_bits(pb.open_result("~/r.nc"), written)


@posix
def test_a_file_system_without_locks(monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with pytest.warns(pb.StudyWarning, match="has no locks"):
        lazy(SMALL).close()
    monkeypatch.setattr(netCDF4, "Dataset", no_locks)
    for action in (lambda: pb.open_result("r.nc"), lambda: lazy(SMALL, samples=60)):
        with pytest.raises(pb.InputError, match="HDF5_USE_FILE_LOCKING=FALSE"):
            action()


@pytest.mark.parametrize("name", ["full", "unfinished"])
def test_resuming_keeps_the_record_of_earlier_versions(monkeypatch, name):
    with pb.open_result(f"{name}.nc") as earlier:
        versions = earlier.versions
    monkeypatch.setattr(output, "version", lambda _: "99")
    for samples in (151, 152):
        record = run(f"{name}.toml", f"{name}.nc", samples=samples).versions.split("; then ")
        assert (len(record), record[0], record[1][:8]) == (2, versions, "numba 99")


def test_an_altered_copy_is_not_extended():
    whole = run(SMALL)
    for altered in (whole.sortby("settling_time"), whole.where(whole.order_kept)):
        altered.to_netcdf("r.nc")
        with pytest.raises(pb.InputError, match="has been altered"):
            run(SMALL, "r.nc", samples=60)


def stored_in_format_1(finished):
    """TURNED as format 1 had it, whose reference agent was the one at 20° and not at 350°."""
    right = run(TURNED)
    old = right.assign(reference_direction=right.final_heading.sel(agent=2, drop=True))
    old = old.assign_attrs(format_version=1)
    del old.attrs["agent_count"]
    if finished:
        old.to_netcdf("r.nc")
        return
    study, folder = Study(TURNED), Path("r.nc.partial")
    folder.mkdir()
    chunks.write_manifest(folder, {k: np.asarray(v).item() for k, v in old.attrs.items()})
    columns = {name: values.values for name, values in old.data_vars.items()}
    chunks.save(chunks.Chunk(0, 50, study.digest()).path(folder), columns)


@pytest.mark.parametrize("finished", [True, False])
def test_format_1_gets_its_reference_direction_again(finished):
    expected = run(SMALL.replace("[0, 30, 60]", "[-10, 20, 50]"), samples=60).reference_direction
    stored_in_format_1(finished)
    with pb.open_result("r.nc") as opened:
        np.testing.assert_allclose(opened.reference_direction, expected[:50], atol=1e-7)
        assert opened.omega == 0
    if finished:
        plain, fresh = (pb.check(d).to_dict() for d in (xr.load_dataset("r.nc"), run(TURNED)))
        assert plain == fresh
    extended = run(TURNED, "r.nc", samples=60)
    assert extended.format_version == 3
    np.testing.assert_allclose(extended.reference_direction, expected, atol=1e-7)


def test_a_format_1_summary_of_other_directions_is_not_built_upon():
    study = 'keep = "summary"' + TURNED
    old = run(study).assign_attrs(format_version=1)
    old.assign(reference_direction_max=old.reference_direction_max + 9).to_netcdf("r.nc")
    with pytest.warns(pb.StudyWarning, match="some lie outside"):
        pb.open_result("r.nc")
    assert_same_bits(run(study, "r.nc", samples=60), run(study, samples=60))
