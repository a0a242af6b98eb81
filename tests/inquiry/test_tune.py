import json

import numpy as np
import phasebalance as pb
import pytest
from known_rates import written

# The long-run mean of x² + (Kx)² is (1 + K²)/2K.
REGULATOR = written(
    "x' = -K * x + white_noise()",
    12,
    'count = 1\nK = 1\n[measure]\ncost = "average(mean(x^2 + (K * x)^2), 6, 12)"\n',
)
# x ends at a + b·u, for a uniform u.
RAMP = written("x' = a + b * u", 1, "count = 1\nu = { uniform = [0, 1] }\n[group]\na = 0\nb = 1\n")


def tune(study, vary, minimise, **options):
    return pb.tune(study, vary, minimise, progress=False, **options)


def test_the_best_gain_against_noise(cli, tmp_path):
    (tmp_path / "s.toml").write_text(REGULATOR)
    words = ["--vary", "K=0.1:10", "--minimise", "cost", "--samples", "500", "--plot", "k.png"]
    code, out, _ = cli("tune", "s.toml", *words, "--json")
    found = json.loads(out)
    assert code == 0
    assert found["best"]["K"] == pytest.approx(1, abs=0.1)
    low, high = found["interval"]
    assert abs(found["objective"] - 1) < high - low < 0.06
    assert found["at_edge"] == []
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")


def test_the_limit_holds_and_costs_little():
    """The rate is a − 1, so a limit of 0.05 allows a = 1.05."""
    found = tune(RAMP, "a=0:2", "-a", require="final_x_1 < 2", below=0.05)
    assert 1.03 < found.best["a"] < 1.05
    assert found.rate_interval[1] < 0.05
    assert abs(found.rate - (found.best["a"] - 1)) < np.ptp(found.rate_interval)


def test_the_figures_come_from_fresh_members():
    found = tune(RAMP, "a=-2:2", "final_x_1^2", samples=50)
    exact = (found.best["a"] + 0.5) ** 2 + 1 / 12
    assert abs(found.objective - exact) < np.ptp(found.interval)
    assert found.objective != min(found.along["a"]["objective"])


def test_ten_parameters():
    study = written("x' = a", 1, "count = 10\na = 0\n")
    vary = {f"a_{agent}": (-1, 2) for agent in range(1, 11)}
    found = tune(study, vary, "final(sum((x - agent / 10)^2))")
    assert list(found.best.values()) == pytest.approx(np.arange(1, 11) / 10, abs=0.01)


def test_a_best_at_the_edge_and_a_parameter_that_changes_nothing():
    found = tune(RAMP, {"a": (1, 2), "b": (0, 1)}, "a", samples=50)
    assert found.best["a"] == 1
    assert "a lies at the edge" in found.notes[0]
    assert "b changes nothing" in found.notes[1]
    first, _ = pb.plot.along_parameters(found)
    assert first.lines[0].get_ydata() == pytest.approx(first.lines[0].get_xdata())


def test_a_limit_that_nothing_meets(cli, tmp_path):
    (tmp_path / "s.toml").write_text(RAMP)
    words = ["--vary", "a=1.5:1.9", "--minimise", "a", "--require", "final_x_1 < 2"]
    code, out, _ = cli("tune", "s.toml", *words, "--below", "0.1")
    assert code == 1
    assert "Nothing was found" in out
    assert "a = 1.5" in out


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"vary": "c=0:1"}, "no parameter c"),
        ({"vary": ["a=0:1", "a=0:2"]}, "given twice"),
        ({"minimise": "cots"}, "no variable cots"),
        ({"minimise": "log(-1 - a)"}, "no finite"),
        ({"require": "a < 1"}, "give below too"),
        ({"require": "a < 1", "below": 5}, "write 0.05"),
        ({"below": 0.1}, "give either a claim"),
    ],
)
def test_what_cannot_be_tuned(options, says):
    with pytest.raises(pb.InputError, match=says):
        tune(RAMP, **{"vary": "a=0:1", "minimise": "a", "samples": 200} | options)
