"""Makes the regression baselines of the bundled studies, or compares fresh runs with them.

A baseline holds a study's first few samples. They are the same members as in the full study.
Chaotic members may differ, since any change of rounding moves them.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import phasebalance as pb
from phasebalance.paper import try_paper
from phasebalance.simulation.integration import integrate
from phasebalance.storage.result_file import write_dataset
from phasebalance.study.files import bundled_studies
from phasebalance.study.study import Study
from phasebalance.sweep.plan import bytes_per_member

HERE = Path(__file__).parent
BYTES_EACH = 120_000
NUDGE, MOST_MOVE = 1e-15, 1e-9


def fresh(path):
    study = Study.load(path)
    samples = max(1, BYTES_EACH // bytes_per_member(study) // study.points)
    return pb.run(path, samples=min(samples, study.samples), progress=False)


def make(names):
    for path in bundled_studies():
        if names and path.stem not in names:
            continue
        write_dataset(fresh(path).drop_encoding(), HERE / f"{path.stem}.nc", compress=True)
    if names:
        return
    with tempfile.TemporaryDirectory() as folder:
        try_paper(Path(folder), ".png", None, False)
        shutil.copy(Path(folder, "verdicts.md"), HERE)


def is_regular(path, result):
    """Which members end alike from starts that differ only by rounding. Others are chaotic."""
    study, status = Study.load(path), result["status"]
    members = study.members(np.arange(status.size))
    random = np.random.default_rng(0)
    nudged = {
        name: values * (1 + random.uniform(-NUDGE, NUDGE, values.shape))
        for name, values in members.items()
        if name.startswith("initial_")
    }
    one, other = (integrate(each, study.settings) for each in (members, members | nudged))
    moves = [abs(one[name] - other[name]).max(axis=1) for name in one if name.startswith("final_")]
    return status.copy(data=(np.max(moves, axis=0) < MOST_MOVE).reshape(status.shape))


def compare():
    failures = 0
    for path in bundled_studies():
        with pb.open_result(HERE / f"{path.stem}.nc") as baseline:
            result = fresh(path)
            comparison = pb.compare(baseline, result)
            if not comparison and baseline.attrs["study"] == result.attrs["study"]:
                regular = is_regular(path, result)
                comparison = pb.compare(baseline.where(regular), result.where(regular))
        print(f"{path.stem}: {comparison}")
        # A changed study would be compared only statistically, and so needs a new baseline.
        failures += not comparison or "member by member" not in comparison.method
    return min(failures, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("make", "compare"))
    parser.add_argument("names", nargs="*", help="the studies to make; by default all")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pb.StudyWarning)
    sys.exit(make(options.names) if options.action == "make" else compare())
