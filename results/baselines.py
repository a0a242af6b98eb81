"""Makes the regression baselines of the bundled studies, or compares fresh runs with them.

A baseline holds a study's first few samples. They are the same members as in the full study.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import phasebalance as pb
from phasebalance.report.paper import try_paper
from phasebalance.storage.result_file import write_dataset
from phasebalance.study.files import bundled_studies
from phasebalance.study.study import Study
from phasebalance.sweep.plan import bytes_per_member

HERE = Path(__file__).parent
BYTES_EACH = 120_000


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


def compare():
    failures = 0
    for path in bundled_studies():
        with pb.open_result(HERE / f"{path.stem}.nc") as baseline:
            comparison = pb.compare(baseline, fresh(path))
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
