"""Kills runs at random moments and resumes them. Each must end with the bits of an unbroken one.

Run it as `make soak`, or as `python tests/soak.py KILLS SEED [paper|written]`.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import phasebalance as pb
import psutil
import xarray as xr
from processes import Bench

PAPERS_LAW = """
samples = 400_000
[agents]
headings_deg = [0, { values = [30, 10, 20] }, 60]
gains = { loguniform = [0.2, 5] }
"""
NOISY_AND_LOSSY = """
samples = 20_000
[law]
equations = "x' = K * sum_j(x_j - x) + 0.1 * white_noise()"
[agents]
count = 4
x = { uniform = [-1, 1] }
K = { loguniform = [0.2, 1] }
[network]
graph = "ring"
period = 0.1
loss = { values = [0.3, 0.1, 0.2] }
[integration]
duration = 4
[measure]
spread = "average(max(x) - min(x))"
[[claim]]
id = "close"
require = "spread < 1.5"
"""
STUDIES = {"paper": PAPERS_LAW, "written": NOISY_AND_LOSSY}
VICTIMS = ("a worker", "the client", "everything")


class Soak:
    """Of one kind of result."""

    def __init__(self, folder, law, keep, out, random):
        folder.mkdir()
        self.bench, self.random, self.seen = Bench(folder), random, Counter()
        self.bench.write_to(out)
        (folder / "s.toml").write_text(f'keep = "{keep}"{STUDIES[law]}')
        for _ in range(2):  # the first may compile, and kills timed by it would come too late
            began = time.monotonic()
            self.require_success(self.bench.run())
            self.seconds = time.monotonic() - began
            if keep == "members":
                with pb.open_result(self.bench.out) as result:
                    self.members = result.stack(member=result["status"].dims).load()
            self.unbroken = self.take_result()

    def require_success(self, process):
        assert process.wait(300) == 0, process.said()
        assert "Traceback" not in process.said(), process.said()

    def take_result(self):
        out = self.bench.out
        result = xr.load_dataset(out, engine="zarr" if out.is_dir() else None)
        shutil.rmtree(out) if out.is_dir() else out.unlink()
        assert not self.bench.partial.exists()
        return result

    def kill(self, process, victim):
        """Whether there was anyone to kill."""
        try:
            client = psutil.Process(process.pid)
            workers = client.children()
        except psutil.NoSuchProcess:
            return False
        chosen = {"a worker": workers[:1], "the client": [client], "everything": [*workers, client]}
        for each in chosen[victim]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        return bool(chosen[victim])

    def require_sound_remains(self):
        """What an unfinished run shows must be data."""
        if self.bench.out.exists() or "sample" not in self.unbroken.dims:
            return
        try:
            unfinished = pb.open_result(self.bench.out).load()
        except pb.InputError:  # no member is done yet
            return
        expected = self.members.isel(member=unfinished["index"].values).transpose("member", ...)
        for name, values in expected.data_vars.items():
            np.testing.assert_array_equal(unfinished[name], values)
        self.seen["unfinished runs read"] += 1

    def one_result(self, most_kills):
        """Returns how many kills it took."""
        kills, began = 0, time.monotonic()
        process = self.bench.run()
        while kills < most_kills:
            with suppress(subprocess.TimeoutExpired):
                process.wait(self.random.uniform(0.2, 1) * self.seconds)
                if not kills:  # the machine may have been busier when the run was timed
                    self.seconds = time.monotonic() - began
                break
            victim = self.random.choice(VICTIMS)
            if not self.kill(process, victim):
                continue
            kills += 1
            self.seen[f"kills of {victim}"] += 1
            if victim != "a worker":  # which the run replaces by itself
                process.wait()
                self.require_sound_remains()
                process = self.bench.run()
        self.require_success(process)
        xr.testing.assert_equal(self.take_result(), self.unbroken)
        self.seen["results compared"] += 1
        return kills


def soak(folder, kills, seed, laws):
    random = np.random.default_rng(seed)
    kinds = list(product(laws or STUDIES, ("members", "summary"), ("r.nc", "r.zarr")))
    soaks = [Soak(folder / "-".join(kind), *kind, random) for kind in kinds]
    try:
        for each in soaks:
            left = kills // len(soaks)
            while left:
                left -= each.one_result(left)
    finally:
        for (law, keep, out), each in zip(kinds, soaks, strict=True):
            each.bench.close()
            print(f"{law}, {keep} in {out}: {dict(sorted(each.seen.items()))}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.StudyWarning)
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), *map(int, sys.argv[1:3]), laws=sys.argv[3:])
    print("Every result had the bits of an unbroken run.")
