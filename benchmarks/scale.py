"""Times whole runs on two cores, and watches their memory. Name sections to run only those.

`reading` needs 12 GB of disk. `billion` runs only if it is named.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import phasebalance as pb
import psutil
from compare_commits import engine_of
from phasebalance.simulation.integration import integrate
from phasebalance.study.study import Study

STUDY = """
[agents]
headings_deg = [0, 30, 60]
gains = { loguniform = [0.5, 5] }
"""
SUMMARY = 'keep = "summary"' + STUDY
BY_TAYLOR = SUMMARY + '[integration]\nmethod = "taylor"\n'
WRITTEN = """
[law]
equations = '''
heading' = 0.5 * (1 + K * (dx * cos(heading) + dy * sin(heading)))
x' = cos(heading)
y' = sin(heading)
dx = x - mean(x)
dy = y - mean(y)
'''
[agents]
count = 6
heading = { uniform = [-3, 3] }
x = { uniform = [-3, 3] }
y = { uniform = [-3, 3] }
K = { uniform = [0.2, 1] }
[integration]
duration = 30
[measure]
off_circle = "final(max(abs(hypot(dx, dy) - 2)))"
effort = "average(mean(heading'^2))"
[[claim]]
id = "on-the-circle"
require = "off_circle < 0.1"
"""
FIRST_RELEASE = "baf9948"


class Times(NamedTuple):
    """In seconds. On a busy machine only the second means much."""

    clock: float
    processor: float


def watch(folder, words, engine=None):
    """The time that a command takes. Prints it, its busy cores and its processes' memory."""
    began, before, peak = time.perf_counter(), os.times(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "phasebalance", *words.split()],
        cwd=folder,
        env=os.environ | ({"PYTHONPATH": str(engine)} if engine else {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.returncode is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    seconds, after = time.perf_counter() - began, os.times()
    if process.returncode:
        sys.exit(f"{words}: exit {process.returncode}")
    busy = after.children_user + after.children_system
    busy -= before.children_user + before.children_system
    print(f"{words:58}{seconds:7.1f} s{busy / seconds:5.1f} cores{peak / 1e6:6.0f} MB", flush=True)
    return Times(seconds, busy)


def run(folder, study, samples, engine=None):
    (folder / "s.toml").write_text(study)
    (folder / "s.nc").unlink(missing_ok=True)
    return watch(folder, f"run s.toml --samples {samples:.0e} --workers 2", engine)


def simulation_of(study, count):
    """It has its members ready, and neither judges nor stores them."""
    members = study.members(np.arange(count))
    if study.settings.is_written:
        return partial(integrate, members, study.settings, threads=2)
    return partial(pb.simulate, members["initial_heading"], members["gain"], threads=2)


def timed(function):
    clock, processor = time.perf_counter(), time.process_time()
    function()
    return Times(time.perf_counter() - clock, time.process_time() - processor)


def beside_the_kernel(folder, text, samples):
    """A run of a tenth of the size tells what starting and the verdicts take."""
    count = int(samples) // 25
    kernel = simulation_of(Study(text), count)
    trials = [timed(kernel) for _ in range(3)]
    tenth, whole = run(folder, text, samples / 10), run(folder, text, samples)
    trials += [timed(kernel) for _ in range(3)]
    alone = np.min(trials, axis=0) * samples / count
    further = np.subtract(whole, tenth) / 0.9
    for kind, own, of_all, of_further in zip(Times._fields, alone, whole, further, strict=True):
        print(
            f"  {kind} time: simulating alone takes {own:.1f} s, which is {own / of_all:.0%} "
            f"of the whole run, and {own / of_further:.0%} of each further member"
        )


def summary(folder):
    """A summary with all verdicts"""
    beside_the_kernel(folder, SUMMARY, 5e7)


def kept(folder):
    """All members to netCDF, with all verdicts"""
    beside_the_kernel(folder, STUDY, 2e7)


def written(folder):
    """A summary of a written law, with two measures and a claim"""
    beside_the_kernel(folder, 'keep = "summary"' + WRITTEN, 3e6)


def release(folder):
    """A summary by the Taylor method, and then by the first release"""
    earlier = engine_of(FIRST_RELEASE, folder)
    for study, engine in ((BY_TAYLOR, None), (SUMMARY, earlier)):
        run(folder, study, 1e5, engine)  # so that both have compiled
    now, then = run(folder, BY_TAYLOR, 1e8), run(folder, SUMMARY, 1e8, earlier)
    print(f"  {then.clock / now.clock:.2f} times as fast")


def reading(folder):
    """Checking and reporting kept members"""
    for samples in (1e7, 1e8):
        run(folder, STUDY, samples)
        watch(folder, "check s.nc")
        watch(folder, "report s.nc")


def billion(folder):
    """A summary by the Taylor method"""
    run(folder, BY_TAYLOR, 1e9)


SECTIONS = {
    section.__name__: section for section in (summary, kept, written, release, reading, billion)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in SECTIONS if name != "billion"]
    parser.add_argument("sections", nargs="*", default=usual, help=", ".join(SECTIONS))
    for section in map(SECTIONS.get, parser.parse_args().sections):
        print(f"\n{section.__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            section(Path(scratch))
