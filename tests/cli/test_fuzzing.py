"""The first seeds of each fuzzer."""

from collections import Counter

import pytest
from fuzzing import FUZZERS, attempt


@pytest.mark.parametrize(
    ("name", "seeds"), [("studies", 1000), ("laws", 100), ("tables", 500), ("commands", 100)]
)
def test_every_input_is_used_or_refused_with_a_sentence(tmp_path, monkeypatch, name, seeds):
    monkeypatch.chdir(tmp_path)
    outcomes = Counter(attempt(FUZZERS[name], seed) for seed in range(seeds))
    assert min(outcomes["used"], outcomes["refused"]) > seeds / 10
