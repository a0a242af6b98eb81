"""Runs on this machine's workers that are killed, stopped, starved or raced."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import phasebalance as pb
import psutil
import pytest
import xarray as xr
from helpers import assert_same_bits, run
from phasebalance.kernel.vectors.jit import cache_folder
from processes import LONG, alive, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")]


def kill(process):
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    wait_until(lambda: not any(map(alive, workers)), 10)


def members_in(paths):
    return sum(np.diff([int(n) for n in path.stem.split("-")[1:]])[0] for path in paths)


@pytest.mark.parametrize("parts", [0, 4])
def test_killed_early_or_midway(bench, ends_unbroken, parts):
    process = bench.run()
    wait_until(bench.partial.exists)
    bench.wait_for_parts(parts)
    kill(process)
    assert not bench.out.exists()
    saved = {path: path.stat().st_ino for path in bench.parts()}
    again = bench.run()
    bench.wait_for_parts(len(saved) + 2)
    assert saved == {path: path.stat().st_ino for path in saved}  # none was written again
    ends_unbroken(again)
    assert not saved or f"with {members_in(saved):,} of" in again.said()


def test_killed_just_before_the_result_takes_its_name(bench, run_here, ends_unbroken):
    die = """
import os
from phasebalance.storage import atomic
from phasebalance.sweep import runner
runner._FEW_CHUNKS = 100
move = atomic.move
atomic.move = lambda *paths: os.kill(os.getpid(), 9) if paths[1].name == 'r.nc' else move(*paths)
import phasebalance.__main__
"""
    assert bench.start(sys.executable, "-c", die, "run", "s.toml", "-o", "r.nc").wait(200) == -9
    assert not bench.out.exists()
    ends_unbroken(again := run_here())
    assert "with 300,000 of 300,000" in again.said()


def test_a_worker_is_killed_and_nothing_listens_beyond_loopback(bench, ends_unbroken):
    process = bench.run()
    bench.wait_for_parts(2)
    family = [main := psutil.Process(process.pid), *main.children()]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}
    for worker in family[1:]:
        worker.kill()
    ends_unbroken(process)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly(bench, run_here, ends_unbroken, number):
    process = bench.run()
    bench.wait_for_parts(2)
    workers = psutil.Process(process.pid).children()
    process.send_signal(number)
    assert process.wait(3) == 128 + number
    assert len(workers) == 2
    assert not any(map(alive, workers))
    assert "run the same command again" in process.said()
    assert "Traceback" not in process.said()
    ends_unbroken(run_here())


def test_damaged_chunks_are_computed_again(bench, run_here, ends_unbroken):
    process = bench.run("--workers", "1")
    bench.wait_for_parts(4)
    kill(process)
    short, *flipped = bench.parts()[:3]
    short.write_bytes(short.read_bytes()[:-99])
    (draft,) = bench.partial.glob("*/result.nc")
    in_the_members = 3 * 10**5
    for path, place in zip(
        [*flipped, draft, bench.partial / "manifest.npz"],
        (80, -30, in_the_members, 700),
        strict=True,
    ):
        data = bytearray(path.read_bytes())
        data[place] ^= 1
        path.write_bytes(data)
    ends_unbroken(run_here())


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_the_disk_fills(bench, run_here, ends_unbroken, name):
    """A limit on a file's size makes writes fail as on a full disk, and needs no mount."""
    import resource

    bench.write_to(name)
    limit = 10**5
    process = bench.run(
        "--workers",
        "1",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert process.wait(200) == 2, process.said()
    assert "run the same command again" in process.said()
    assert "Traceback" not in process.said()
    assert not bench.out.exists()
    ends_unbroken(run_here())


def test_a_second_run_is_refused(bench, run_here, ends_unbroken):
    first = bench.run("--workers", "1")
    bench.wait_for_parts(1)
    first.send_signal(signal.SIGSTOP)
    second = run_here()
    assert second.wait(60) == 2
    assert "another run" in second.said()
    first.send_signal(signal.SIGCONT)
    ends_unbroken(first)


def test_an_unfinished_run_opens_as_partial_and_refuses_another_study(
    bench, run_here, cli, unbroken, ends_unbroken
):
    process = bench.run()
    bench.wait_for_parts(2)
    kill(process)
    partial = pb.open_result(bench.out).load()
    assert partial.attrs["partial"].startswith(f"{members_in(bench.parts()):,} of 300,000")
    np.testing.assert_array_equal(
        partial.gain, unbroken.gain.values.reshape(-1, 3)[partial["index"]]
    )
    verdicts = json.loads(cli("check", "r.nc", "--json")[1])
    assert verdicts["partial"]
    assert verdicts["claims"][0]["applicable"] == partial.sizes["member"]
    done = f"sample={partial['sample'].values[0] + 3}"  # chunks end in any order
    assert cli("report", "r.nc")[0] == cli("export", "r.nc", "--select", done)[0] == 0
    assert "PARTIAL" in (bench.folder / "r.html").read_text("utf-8")
    (bench.folder / "s.toml").write_text(LONG.replace("60]", "61]"))
    code, _, errors = cli("run", "s.toml", "-o", "r.nc")
    assert code == 2
    assert re.search(r"agents.headings_deg was .*60.* is now .*61", errors)
    (bench.folder / "s.toml").write_text("# a comment" + LONG.replace('"errors"', '"new"'))
    ends_unbroken(again := run_here())
    assert "resuming" in again.said()


def test_a_killed_summary_resumes_to_the_same_bits(bench, cli):
    (bench.folder / "s.toml").write_text(study := 'keep = "summary"' + LONG)
    process = bench.run()
    bench.wait_for_parts(1)
    kill(process)
    assert "PARTIAL" in cli("check", "r.nc")[1]
    assert bench.run("--workers", "3").wait(200) == 0
    assert_same_bits(xr.load_dataset(bench.out), run(study, workers=1))


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_interrupts_simulate(threads):
    program = f"""
import phasebalance as pb
pb.simulate([0, 1], 1)
print(flush=True)
pb.simulate([[0, 1]] * 10**5, [1, -1], threads={threads})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen([sys.executable, "-c", program], preexec_fn=restore, **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=5)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("options", ["", "method='taylor'", "speeds=2, duration=1e4"])
def test_ctrl_c_inside_the_kernel_never_crashes(options):
    program = f"""
import signal
import phasebalance as pb
signal.signal(signal.SIGALRM, signal.default_int_handler)
pb.simulate([0, 1], 1, {options})
for moment in range(20):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.02 + moment / 1000)
        pb.simulate([[0, 1]] * 5000, [1, -1], threads=1, {options})
    except KeyboardInterrupt:
        print("heard")
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout.count("heard")) == (0, 20), ended.stderr


def test_a_script_needs_no_main_guard_no_home_and_no_plain_sys_path(bench):
    """As in a container, whose user has neither a HOME nor an entry among the system's users."""
    (site := bench.folder / "site").mkdir()
    (site / "sitecustomize.py").write_text(  # so that it holds for the workers too
        "import os, pwd\nos.environ.pop('HOME', None)\npwd.getpwuid = lambda uid: {}[uid]"
    )
    (bench.folder / "script.py").write_text("""
import os, pathlib, sys
import phasebalance as pb
assert os.path.expanduser("~") == "~"
sys.path.append(pathlib.Path("helpers"))
result = pb.run("s.toml", samples=9000, workers=2)
pb.plot.directions(result).figure.savefig("r.png")
print("the script ran")
""")
    path = os.pathsep.join([str(site), *sys.path])
    cache = {"NUMBA_CACHE_DIR": str(cache_folder().parent)}  # or each process would compile
    process = bench.start(sys.executable, "script.py", env={"PYTHONPATH": path} | cache)
    assert (process.wait(200), process.said().count("the script ran")) == (0, 1), process.said()
    assert not (bench.folder / "~").exists()
