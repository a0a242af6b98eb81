"""Runs that stop at chosen places, in this process, and the chunks that they are cut into."""

import shutil
from itertools import count
from pathlib import Path

import numpy as np
import phasebalance as pb
import pytest
from helpers import ERRORS, SUMMARY, assert_same_bits, run
from hypothesis import given
from hypothesis import strategies as st
from phasebalance.storage import atomic, chunks
from phasebalance.storage.chunks import Draft
from phasebalance.storage.members import Reader
from phasebalance.storage.summary import MergeTree
from phasebalance.sweep import runner, task
from phasebalance.sweep.plan import Backlog, whole_branches

SMALL = ERRORS.replace("300", "50").replace("[0.1, 0.2, 0.3]", "[0.3, 0.1, 0.2]")
both_formats = pytest.mark.parametrize("out", [Path("r.nc"), Path("r.zarr")], ids=str)


@pytest.fixture(autouse=True)
def _in_this_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "_FEW_CHUNKS", 1000)


@pytest.fixture(scope="module")
def whole():
    return run(SMALL)


def stop_after(blocks, study, out, **options):
    outcomes, calls = task.outcomes, count()

    def some(*given):
        if next(calls) == blocks:
            raise KeyboardInterrupt
        return outcomes(*given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(task, "outcomes", some)
        with pytest.raises(KeyboardInterrupt):
            run(study, out, **options)


def the_draft(out):
    (folder,) = chunks.folder_for(out).glob("draft_*")
    return Draft.open(folder.absolute())


@both_formats
def test_a_half_written_chunk_is_no_data_and_is_computed_again(chunks_of, whole, out):
    computed = chunks_of(60)
    stop_after(3, SMALL, out)
    draft, second = the_draft(out), range(60, 120)
    torn = draft.read(second)
    torn["final_heading"][30:] = 0
    draft.arrays.write(second, torn)
    unfinished = pb.open_result(out).load()
    assert unfinished["index"].values.tolist() == [*range(60), *range(120, 180)]
    expected = whole["final_heading"].values.reshape(-1, 3)[unfinished["index"]]
    np.testing.assert_array_equal(unfinished["final_heading"], expected)
    computed.clear()
    assert_same_bits(run(SMALL, out), whole)
    assert computed == [(60, 120), (180, 240), (240, 300)]


@both_formats
def test_a_worker_presumed_dead_cannot_write_into_a_later_result(chunks_of, whole, out):
    chunks_of(60)
    other = SMALL.replace("seed = 1", "seed = 2")
    stop_after(1, other, out)
    stale = the_draft(out)
    members = stale.read(range(60))
    stop_after(2, SMALL, out, overwrite=True)
    with pytest.raises(FileNotFoundError):
        stale.write(range(60), members)
    own = the_draft(out)
    own.write(range(60), own.read(range(60)))  # twice is harmless
    assert_same_bits(run(SMALL, out), whole)
    with pytest.raises(FileNotFoundError):
        own.write(range(60), members)
    assert not chunks.folder_for(out).exists()


@both_formats
@pytest.mark.parametrize("samples", [25, 70])
def test_an_unfinished_run_goes_on_with_other_samples(chunks_of, out, samples):
    computed = chunks_of(60)
    stop_after(2, SMALL, out)
    computed.clear()
    resumed = run(SMALL, out, samples=samples)
    assert sum(stop - start for start, stop in computed) == 6 * samples - 120
    assert_same_bits(resumed, run(SMALL, samples=samples))


def test_a_kill_between_the_two_moves_of_a_store_loses_nothing(chunks_of, whole):
    run(SMALL, out := Path("r.zarr"))
    shutil.move(out, atomic._aside(out))
    computed = chunks_of(60)
    computed.clear()
    assert_same_bits(run(SMALL, out), whole)
    assert computed == []


def test_a_summary_has_the_same_bits_for_any_chunks_and_after_a_stop(chunks_of):
    chunks_of(512, batch=32)
    at_once = run(SUMMARY + SMALL)
    chunks_of(64, batch=32)
    stop_after(7, SUMMARY + SMALL, "r.nc")
    saved = [path.stem.split("-")[1:] for path in sorted(Path("r.nc.partial").glob("*-*.npz"))]
    assert np.array(saved, int).tolist() == [[0, 128], [128, 192]]  # merged as they came
    assert pb.open_result("r.nc")["count"].sum() == 192
    chunks_of(32)
    assert_same_bits(run(SUMMARY + SMALL, "r.nc"), at_once)


class Sum(str):
    """Shows the order in which it was added up."""

    def __add__(self, other):
        return Sum(f"({self} {other})")


def added(starts_and_sums):
    merging = MergeTree()
    for start, value in starts_and_sums:
        merging.add(start, value)
    return merging.total()


def halved(start, width, members):
    if width == 4:
        return str(start)
    left = halved(start, width // 2, members)
    middle = start + width // 2
    return f"({left} {halved(middle, width // 2, members)})" if middle < members else left


@given(st.integers(1, 2048), st.sets(st.integers(0, 511), max_size=9), st.randoms())
def test_chunks_of_any_size_are_branches_of_one_tree(members, saved, random):
    done = [range(4 * k, min(4 * k + 4, members)) for k in sorted(saved) if 4 * k < members]
    backlog = Backlog(chunks.gaps(range(members), done), "", whole_branches(4, members), 4, 256)
    while part := backlog.take(threads=random.randint(0, 6)):
        done.append(part.members)
    done.sort(key=lambda chunk: chunk.start)
    assert [index for chunk in done for index in chunk] == list(range(members))
    sums = [(chunk.start, added((k, Sum(k)) for k in chunk[::4])) for chunk in done]
    assert added(sums) == halved(0, 2048, members)


def test_chunks_grow_with_the_run_and_shrink_at_its_end():
    def lengths(members):
        backlog = Backlog([range(members)], "", whole_branches(2**16, members), 2**17, 2**25)
        return [len(part.members) for part in iter(lambda: backlog.take(threads=8), None)]

    assert set(lengths(2**22)) == {2**17}
    long = lengths(2**33)
    assert (long[0], long[-1]) == (2**25, 2**22)


def test_a_run_gives_the_verdicts_of_check_without_reading_its_members(cli, chunks_of, monkeypatch):
    Path("s.toml").write_text(SMALL.replace("gains = 1", "gains = { loguniform = [0.1, 10] }"))
    chunks_of(60)
    with monkeypatch.context() as patch:
        patch.delattr(Reader, "map")
        code, from_run, _ = cli("run", "s.toml")
    assert code == 0
    assert "refuted" in from_run
    assert from_run.endswith(cli("check", "s.nc")[1])
