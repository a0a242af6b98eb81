"""Work on all cores gives what one would, in the same order."""

import os
import subprocess
import sys

import pytest
from helpers import WIDE, run
from phasebalance import machine

# In a process of its own, as pytest's may have threads, and then it would not fork.
MAPS = """
import os, phasebalance as pb
from phasebalance import machine
from phasebalance.storage import members
machine.default_workers = lambda: 3
parent = os.getpid()

def square(item):
    if item == 7 and os.getpid() != parent:
        os._exit(1)
    return item * item, os.getpid()

squares, processes = zip(*machine.map_on_all_cores(square, range(40)))
assert list(squares) == [item * item for item in range(40)]
assert len(set(processes)) == 4
try:
    list(machine.map_on_all_cores(lambda item: 1 / (item - 20), range(40)))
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


@pytest.mark.parametrize("may_fork", [True, False])
def test_jobs_keep_their_names_and_their_errors(monkeypatch, may_fork):
    monkeypatch.setattr(machine, "default_workers", lambda: 2)
    monkeypatch.setattr(machine, "can_fork", lambda: may_fork and hasattr(os, "fork"))
    done = machine.do_on_all_cores({"where": os.getpid, "sum": lambda: 1 + 1, "nothing": list})
    assert (done["sum"], done["nothing"]) == (2, [])
    assert (done["where"] != os.getpid()) == machine.can_fork()
    with pytest.raises(ZeroDivisionError):
        machine.do_on_all_cores({"fine": list, "broken": lambda: 1 / 0})
