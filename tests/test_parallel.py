"""Work on all cores gives what one would, in the same order."""

import subprocess
import sys

import pytest
from helpers import WIDE, run

# In a process of its own, as pytest's may have threads, and then it would not fork.
MAPS = """
import os, phasebalance as pb
from phasebalance import parallel
from phasebalance.storage import members
parallel.default_workers = lambda: 3
parent = os.getpid()

def square(item):
    if item == 7 and os.getpid() != parent:
        os._exit(1)
    return item * item, os.getpid()

squares, processes = zip(*parallel.map_on_all_cores(square, range(40)))
assert list(squares) == [item * item for item in range(40)]
assert len(set(processes)) == 4
try:
    list(parallel.map_on_all_cores(lambda item: 1 / (item - 20), range(40)))
except ZeroDivisionError:
    print("raised")

with pb.open_result("r.nc") as result:
    whole = pb.check(result).to_dict()
    members._BATCH_BYTES = 128 * 100
    forks = []
    os.register_at_fork(before=lambda: forks.append(1))
    print(pb.check(result).to_dict() == whole, len(forks))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forks_give_the_same_results_and_errors_even_if_one_dies(tmp_path):
    run(WIDE, tmp_path / "r.nc")
    words = [sys.executable, "-c", MAPS]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["raised", "True", "3"], done.stderr
