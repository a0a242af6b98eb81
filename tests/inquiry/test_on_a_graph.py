"""The three questions, asked of a pair on a graph from a file.

Agent 2 hears agent 1, and is detuned by δ. It locks at an angle of asin(δ/K), if δ < K.
"""

import numpy as np
import phasebalance as pb
import pytest

STUDY = """
[agents]
law = "sync"
headings_deg = [0, 0]
gains = [1, { uniform = [1, 2] }]
detuning = [0, { uniform = [0, 0.5] }]
[network]
graph = "pair.txt"
directed = true
normalise = "none"
"""
LAG = "sin(final_heading_2 - final_heading_1)"


@pytest.fixture
def study(tmp_path):
    (tmp_path / "pair.txt").write_text("1 2\n")
    (tmp_path / "s.toml").write_text(STUDY)
    return tmp_path / "s.toml"


def test_how_rare_a_large_lag_is(study):
    found = pb.rare(study, require=f"{LAG} < 0.499", members=100_000, progress=False)
    triangle = (0.5 / 0.499 - 1) * 0.001 / 2
    assert found.method == "subset simulation"
    assert abs(found.rate - triangle / 0.5) < np.ptp(found.interval) < 3 * found.rate


def test_from_which_detuning_on_the_lag_is_too_large(study):
    found = pb.threshold(study, require=f"{LAG} < 0.3", vary="detuning_2=0:0.9", progress=False)
    assert found.value == pytest.approx(0.3, abs=1e-4)


def test_what_the_lag_depends_on(study):
    found = pb.sensitivity(study, LAG, samples=2048, progress=False)
    variance = 1 / 24 - (np.log(2) / 4) ** 2
    exact = {"detuning_2": np.log(2) ** 2 / 48, "gain_2": (1 / 2 - np.log(2) ** 2) / 16}
    shares = {name: part / variance for name, part in exact.items()}
    assert found.first_order == pytest.approx(shares, abs=0.01)
