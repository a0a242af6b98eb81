"""Zarr stores hold what netCDF files do, and `convert` goes between them."""

import shutil
from pathlib import Path

import numpy as np
import phasebalance as pb
import pytest
import xarray as xr
import zarr
from helpers import ERRORS, RICH, ROOT, SUMMARY, WIDE, assert_same_bits, run
from phasebalance.storage import atomic

UNSORTED = RICH.replace("[0.1, 0.2, 0.3]", "[0.3, 0.1, 0.2]")
ONE_GROUP = "[agents]\nheadings_deg = [0, 30, 60]\ngains = 1\n"
GRID = ONE_GROUP.replace("30", "{ values = [50, 10, 40, 20, 30] }") + "omega = { values = [1, 0] }"
STUDIES = {
    "unsorted": UNSORTED,
    "one group": ONE_GROUP,
    "grid": GRID,
    "summary": SUMMARY + ERRORS,
    "labels": "table.toml",
}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/format_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("phasebalance.sweep.runner._FEW_CHUNKS", 1000)


def plain(path):
    opened = xr.open_zarr if path.endswith(".zarr") else xr.open_dataset
    with opened(path, decode_timedelta=False) as dataset:
        return dataset.load()


def assert_same_bytes(first, second):
    assert_same_bits(first, second)
    for name, variable in first.variables.items():
        np.testing.assert_equal(dict(second[name].attrs), dict(variable.attrs))
        if variable.dtype.kind not in "OU":
            assert second[name].dtype == variable.dtype, name
            assert second[name].values.tobytes() == variable.values.tobytes(), name


@pytest.mark.parametrize("name", STUDIES)
def test_plain_xarray_reads_the_same_bits_from_both(chunks_of, name):
    from_file = run(STUDIES[name], "r.nc")
    if name != "summary":
        chunks_of(4 if name == "grid" else 45)  # the last block is short
    from_store = run(STUDIES[name], "r.zarr")
    assert_same_bytes(plain("r.nc"), plain("r.zarr"))
    xr.testing.assert_identical(from_store, from_file)
    assert list(from_store.data_vars) == list(from_file.data_vars)


@pytest.mark.parametrize("out", ["r.nc", "r.zarr"])
def test_members_of_unsorted_axes_lie_under_their_own_labels(chunks_of, out):
    chunks_of(4)
    run(GRID, out)
    stored = plain(out)
    (dim,) = set(stored["status"].dims) - {"omega"}
    assert stored.indexes[dim].is_monotonic_increasing
    second = stored["initial_heading"].sel(agent=2)
    np.testing.assert_allclose(second, stored[dim].broadcast_like(second))


@pytest.mark.parametrize("name", ["paths", "summary", "table", "new", "group"])
@pytest.mark.slow
def test_converting_there_and_back_loses_nothing(cli, name):
    if name == "new":
        run(UNSORTED, "new.nc")
    if name == "group":
        assert cli("simulate", "--headings", "0,30", "--gains", "1", "-o", "group.nc")[0] == 0
    assert cli("convert", f"{name}.nc")[0] == 0
    assert cli("convert", f"{name}.zarr", "-o", "back.nc")[0] == 0
    assert_same_bytes(plain(f"{name}.nc"), plain(f"{name}.zarr"))
    assert_same_bytes(plain(f"{name}.nc"), plain("back.nc"))
    xr.testing.assert_identical(plain(f"{name}.nc"), plain("back.nc"))


def test_convert_refuses_what_would_lose_something(cli):
    for words, cause in (
        (["full.nc", "-o", "paths.nc"], "--overwrite"),
        (["full.nc", "-o", "full.toml", "--overwrite"], ".nc or .zarr"),
        (["full.nc", "-o", "full.nc", "--overwrite"], "the result itself"),
        (["unfinished.nc"], "unfinished"),
    ):
        code, _, errors = cli("convert", *words)
        assert (code, cause in errors) == (2, True), errors


@pytest.mark.slow
def test_every_command_takes_a_store(cli):
    Path("s.toml").write_text(WIDE.replace("3000", "200"))
    said = {}
    for out in ("r.nc", "r.zarr"):
        assert cli("run", "s.toml", "-o", out, "--no-check")[0] == 0
        assert cli("export", out, "-o", f"{out}.csv")[0] == 0
        said[out] = cli("check", out, "--json"), Path(f"{out}.csv").read_bytes()
    assert said["r.nc"] == said["r.zarr"]
    assert cli("compare", "r.nc", "r.zarr", "--tolerance", "1e-300")[0] == 0
    for _ in range(2):
        assert cli("replay", "r.zarr", "7", "-o", "one.zarr")[0] == 0
    assert plain("one.zarr")["gain"].values.tolist() == [plain("r.nc")["gain"][7].values.tolist()]
    assert cli("replay", "r.nc", "7", "-o", "r.zarr")[0] == 2


@pytest.mark.parametrize("keep", ["", SUMMARY])
@pytest.mark.slow
def test_a_store_is_extended_and_is_kept_from_another_study(chunks_of, keep):
    run(keep + UNSORTED, "r.zarr")
    with pytest.raises(pb.InputError, match="seed was 1"):
        run(keep + UNSORTED.replace("seed = 1", "seed = 2"), "r.zarr")
    computed = chunks_of(64)
    computed.clear()
    more = run(keep + UNSORTED, "r.zarr", samples=31)
    assert (min(computed)[0], sum(stop - start for start, stop in computed)) == (120, 66)
    fresh = run(keep + UNSORTED, samples=31)
    xr.testing.assert_allclose(more, fresh, rtol=1e-12 * bool(keep), atol=0)
    assert not list(Path().glob("*r.zarr?*"))


def test_a_folder_of_other_files_is_never_replaced():
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.txt").write_text("mine")
    with pytest.raises(pb.InputError, match="no zarr store"):
        run(ONE_GROUP, "mine.zarr", overwrite=True)
    assert Path("mine.zarr/notes.txt").exists()


def test_an_open_store_never_reads_a_newer_one_or_makes_up_a_chunk():
    run(RICH, "r.zarr")
    held = pb.open_result("r.zarr")
    run(RICH.replace("seed = 1", "seed = 2"), "r.zarr", overwrite=True)
    with pytest.raises(pb.InputError, match="replaced or removed"):
        held.load()
    Path("r.zarr/status/0.0.0").unlink()
    with pytest.raises(pb.InputError, match=r"damaged: it lacks status/0\.0\.0"):
        pb.check(pb.open_result("r.zarr"))


@pytest.mark.parametrize("metadata", ["kept", "lost", "joined again"])
@pytest.mark.parametrize("missing", ["status/0.0.0", "settling_time/0.0.0", "settling_time"])
def test_a_copy_that_broke_off_is_damaged(metadata, missing):
    run(RICH, "r.zarr")
    atomic.remove(Path("r.zarr", missing))
    if metadata == "lost":
        Path("r.zarr/.zmetadata").unlink()
    if metadata == "joined again":
        zarr.consolidate_metadata("r.zarr")
    with pytest.raises(pb.InputError, match=f"damaged: it lacks {missing}"):
        pb.open_result("r.zarr").load()


def test_a_store_of_format_2_that_broke_off_is_damaged():
    run(RICH, "r.zarr")
    del zarr.open_group("r.zarr", mode="r+").attrs["_nc_phasebalance_variables"]
    zarr.consolidate_metadata("r.zarr")
    Path("r.zarr/status/0.0.0").unlink()
    with pytest.raises(pb.InputError, match="damaged: it lacks status"):
        pb.open_result("r.zarr").load()


@pytest.mark.parametrize("keep", ["", SUMMARY])
def test_a_path_is_never_read_as_a_url(tmp_path, keep):
    before = set(tmp_path.iterdir())
    assert_same_bits(run(keep + RICH, "run#2 %41;x.zarr"), run(keep + RICH))
    with pytest.raises(pb.InputError, match="is a URL"):
        run(keep + RICH, "memory://bucket/a.zarr")
    assert set(tmp_path.iterdir()) - before == {tmp_path / "run#2 %41;x.zarr"}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("zarr_format", "encoded"), [(2, True), (2, False), (3, False)])
def test_a_copy_that_xarray_saved_opens(zarr_format, encoded):
    """It may leave out the chunks that are all zero, as those of `status` are."""
    expected = run(RICH, "r.zarr")
    copy = plain("r.zarr") if encoded else plain("r.zarr").drop_encoding()
    copy.drop_vars("settling_time").to_zarr("copy.zarr", zarr_format=zarr_format)
    assert_same_bits(pb.open_result("copy.zarr").load(), expected.drop_vars("settling_time"))
