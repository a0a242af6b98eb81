"""The cache of machine code, tried on a function that compiles in no time."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from phasebalance.kernel.vectors import jit


def triple(_, number):
    return 3 * number


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Calls the function as a new process would, and tells whether it had to be compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def call(number=7):
        entry = jit.EntryPoint(triple)
        assert entry(None, number) == 3 * number
        return bool(entry._compiled[None].stats.cache_misses)

    return call


def test_code_is_kept_for_each_signature_and_serves_any_host(compiles, monkeypatch):
    assert [compiles(7), compiles(0.5), compiles(7), compiles(0.5)] == [True, True, False, False]
    monkeypatch.setattr("platform.node", lambda: "another-container")
    assert not compiles()


@pytest.mark.parametrize("damage", ["a bit of the code", "cut short", "empty", "another's"])
def test_a_damaged_file_is_never_loaded_and_is_replaced(compiles, tmp_path, damage):
    compiles(0.5)
    (other,) = tmp_path.rglob("*.code")
    compiles()
    (path,) = set(tmp_path.rglob("*.code")) - {other}
    data = bytearray(path.read_bytes())
    data[len(data) // 8] ^= 1
    damaged = {"cut short": path.read_bytes()[:-1], "empty": b"", "another's": other.read_bytes()}
    path.write_bytes(damaged.get(damage, data))
    assert [compiles(), compiles()] == [True, False]


def test_a_held_lock_is_told_and_does_not_cost_the_cache(compiles, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(jit, "_LONGEST_WAIT", 0.1)
    compiles()
    (path,) = tmp_path.rglob("*.code")
    with FileLock(path.with_suffix(".lock")):
        assert not compiles()
        assert "waiting" not in capsys.readouterr().err
        path.unlink()
        assert [compiles(), compiles()] == [True, False]
        assert capsys.readouterr().err.count("waiting up to 0.1 s for another process") == 1


def test_a_cache_that_cannot_be_written_is_done_without(compiles, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # permissions would not stop root
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file/cache"))
    assert [compiles(), compiles()] == [True, True]


def test_without_a_home_directory_there_is_no_cache(compiles, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr(jit, "user_cache_path", lambda name: Path("~/.cache", name))
    assert [compiles(), compiles()] == [True, True]
    assert not Path("~").exists()


@pytest.mark.slow
def test_a_switched_off_compiler_is_refused_in_words():
    words = ["simulate", "--headings", "0,30", "--gains", "1"]
    done = subprocess.run(
        [sys.executable, "-m", "phasebalance", *words],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT is set" in done.stderr
    assert "Traceback" not in done.stderr
