"""Timings for pytest-benchmark, which compare_commits.py runs on two versions of the engine."""

import phasebalance as pb
import pytest
from workloads import fixed_work, population


@pytest.mark.parametrize(("agents", "law", "count"), [(3, "balance", 65_536), (10, "splay", 1024)])
def test_settling(benchmark, agents, law, count):
    result = benchmark(pb.simulate, *population(count, agents), law=law, threads=1)
    assert (result["status"] == 0).all()


@pytest.mark.parametrize("agents", [3, 10, 1000])
def test_fixed_work(benchmark, agents):
    result = benchmark(fixed_work, *population(16_000 // agents, agents))
    assert result["order_parameter"].median() < 1e-3


def test_checking(benchmark):
    result = pb.simulate(*population(200_000, 3))
    verdicts = benchmark(pb.check, result, ["balancing", "invariant", "reachable-set-corrected"])
    assert {verdict.verdict for verdict in verdicts.values()} == {"holds"}
