"""A container's limits on processors and memory."""

import pytest
from phasebalance import machine


@pytest.mark.parametrize(
    ("own", "files", "cores", "workers"),
    [
        ("0::/\n", {"cpu.max": "max 100000", "memory.max": "max"}, 16, 16),
        ("0::/\n", {"cpu.max": "250000 100000"}, 3, 3),
        ("0::/job/step\n", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 1"}, 1, 1),
        ("0::/job\n", {"job/memory.max": "1000000000"}, 16, 2),
        ("0::/\n", {"memory.max": "200000000"}, 16, 1),
        ("3:cpu,cpuacct:/a\n", {"cpu/cpu.cfs_quota_us": "4", "cpu/cpu.cfs_period_us": "1"}, 4, 4),
        ("3:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16, 16),
        ("4:memory:/a\n", {"memory/a/memory.limit_in_bytes": "1500000000"}, 16, 4),
        ("", {}, 16, 16),
    ],
)
def test_workers_fit_the_container(tmp_path, monkeypatch, own, files, cores, workers):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_ALL_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 10**11}))
    assert (machine.cores(), machine.default_workers()) == (cores, workers)
