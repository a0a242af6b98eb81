"""The first seeds of each fuzzer."""

from collections import Counter

import pytest
from fuzzing import FUZZERS, attempt
from helpers import run


@pytest.mark.parametrize(
    ("name", "seeds"), [("studies", 1000), ("laws", 100), ("tables", 500), ("commands", 100)]
)
def test_every_input_is_used_or_refused_with_a_sentence(tmp_path, monkeypatch, name, seeds):
    monkeypatch.chdir(tmp_path)
    outcomes = Counter(attempt(FUZZERS[name], seed) for seed in range(seeds))
    assert min(outcomes["used"], outcomes["refused"]) > seeds / 10


def test_a_rate_that_is_never_a_number_diverges_under_taylor():
    law = """law.equations = "x' = asin(N + 1)"\nagents.x = 0\n"""
    assert run(law + 'integration = { duration = 1, method = "taylor" }')["status"] == 3


def test_a_measure_of_each_agent_keeps_them_though_all_have_one_value():
    law = """law.equations = "x' = 0"\nagents.x = [0, 1, 2]\nintegration.duration = 1\n"""
    assert run(law + 'measure.heard = "average(sum_j(1))"')["heard"].values.tolist() == [2] * 3
