"""Times whole runs and watches their memory. It takes some ten minutes and 5 GB of disk."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import phasebalance as pb
import psutil
from workloads import race

STUDY = """
[agents]
count = 3
headings_deg = { uniform = [-180, 180] }
gains = { loguniform = [0.5, 5] }
"""


def watch(folder, words):
    """The seconds that a command takes. Prints them with the peak memory of all its processes."""
    began, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen(
        [sys.executable, "-m", "phasebalance", *words.split()], cwd=folder, **quiet
    )
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
        time.sleep(0.1)
    seconds = time.perf_counter() - began
    if process.returncode:
        sys.exit(f"{words}: exit {process.returncode}")
    print(f"{words:72}{seconds:7.1f} s {peak / 1e6:6.0f} MB", flush=True)
    return seconds


def main(folder):
    Path(folder, "s.toml").write_text(STUDY)
    Path(folder, "summary.toml").write_text('keep = "summary"' + STUDY)
    Path(folder, "slow.toml").write_text(STUDY.replace("0.5, 5", "0.1, 10"))
    command = partial(watch, folder)
    command("run s.toml -o 1e6.nc --samples 1e6 --workers 2")
    for study in ("slow.toml", "s.toml"):
        some, alone, whole = pb.run(Path(folder, study), samples=10**6, progress=False), [], []
        kernel = partial(pb.simulate, some["initial_heading"], some["gain"], threads=2)
        for _ in range(2):
            Path(folder, "1e7.nc").unlink(missing_ok=True)
            alone.append(10 * race({0: kernel}, 2)[0][0])
            whole.append(command(f"run {study} -o 1e7.nc --samples 1e7 --workers 2 --no-check"))
        print(
            f"  pb.simulate on two cores: {min(alone):.1f} s, {min(alone) / min(whole):.0%} of that"
        )
    command("run s.toml -o 1e7.nc --samples 1e7 --workers 2 --overwrite")
    for words in ("check 1e6.nc", "check 1e7.nc", "report 1e7.nc"):
        command(words)
    one, two = (
        command(f"run summary.toml -o {n}.nc --samples 2.5e7 --workers {n} --no-check")
        for n in (1, 2)
    )
    print(f"  two workers give {one / two:.2f} times the throughput of one")
    command("run summary.toml -o 1e8.nc --samples 1e8 --workers 2")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
