"""Studies that share their draws. Under ẋ = −Kx + noise, x(1) is normal with a known variance."""

import json

import numpy as np
import phasebalance as pb
import pytest
from helpers import SUMMARY, run
from phasebalance.analysis import pairing
from scipy.stats import norm

LAWS = """
samples = 2000
paired = true
[law]
equations = "x' = -where(variant == 1, 1.2, 1) * x + white_noise()"
[agents]
count = 1
x = 0
[group]
variant = { values = [0, 1] }
[integration]
duration = 1
[measure]
square = "final(mean(x^2))"
[[claim]]
id = "near"
require = "abs(final_x_1) < 1"
"""
VARIANCES = np.array([(1 - np.exp(-2 * gain)) / (2 * gain) for gain in (1, 1.2)])
(OF_SQUARES,), (OF_RATES,) = np.diff(VARIANCES), np.diff(2 * norm.sf(1 / np.sqrt(VARIANCES)))
GAINS = """
samples = 400
paired = true
[agents]
headings_deg = [0, 60]
gains = { uniform = [1, 2] }
omega = { values = [0, 0.1] }
[[claim]]
id = "low"
require = "gain_1 + omega < 1.8"
"""


def between(result, axis):
    return pb.compare(result.isel({axis: 0}), result.isel({axis: 1}))


def test_two_laws_are_told_apart_on_the_same_noise():
    result = run(LAWS)
    comparison = between(result, "variant")
    assert not comparison
    for name, exact in (("square", OF_SQUARES), ("near", OF_RATES)):
        low, high = comparison.paired[name].interval
        assert abs(comparison.paired[name].difference - exact) < high - low < abs(exact)
    unpaired = 2 * 1.96 * np.sqrt(result["square"].var("sample").sum().item() / 2000)
    assert np.ptp(comparison.paired["square"].interval) < unpaired / 4


def test_two_results_compare_as_two_points_of_one_grid_do():
    first, second = (run(GAINS.replace("{ values = [0, 0.1] }", omega)) for omega in ("0", "0.1"))
    assert pb.compare(first, second).paired == between(run(GAINS), "omega").paired != {}


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_the_interval_of_a_difference_covers(sampler):
    """A tenth of the gains lie between 1.7 and 1.8."""
    result = run(f"sampler = '{sampler}'\n{GAINS}", samples=40 * 256)
    covered = 0
    for start in range(0, 40 * 256, 256):
        some = result.isel(sample=slice(start, start + 256))
        pair = some.isel(omega=0), some.isel(omega=1)
        low, high = pairing.paired_differences(*pair, 0)["low"].interval
        assert high - low < 0.11
        covered += low < 0.1 < high
    assert covered >= 35


def test_a_result_is_paired_a_part_at_a_time(monkeypatch):
    result = run(GAINS)
    whole = between(result, "omega").paired["low"]
    monkeypatch.setattr(pairing, "_SAMPLES_AT_ONCE", 150)
    assert between(result, "omega").paired["low"] == whole


def test_results_with_other_draws_are_not_paired():
    assert not between(run(GAINS.replace("paired = true", "")), "omega").paired
    assert not pb.compare(run(GAINS), run("seed = 5" + GAINS)).paired


def test_a_pooled_rate_counts_a_shared_draw_once():
    """Twenty grid points that repeat each other know no more than one does."""
    study = GAINS.replace("gain_1 + omega", "gain_1")
    one, many = (
        pb.check(run(study.replace("{ values = [0, 0.1] }", omega)), ["low"])["low"].interval
        for omega in ("0", "{ linspace = [0, 1, 20] }")
    )
    assert many == pytest.approx(one)


def test_the_commands_print_the_difference(cli, tmp_path):
    (tmp_path / "s.toml").write_text(GAINS)
    _, after_the_run, _ = cli("run", "s.toml", "--workers", "1")
    code, out, _ = cli("check", "s.nc", "--along", "omega")
    assert code == 0
    assert out in after_the_run
    gain = pb.open_result("s.nc")["gain"].isel(omega=0, agent=0)
    share = float(((gain > 1.7) & (gain < 1.8)).mean())
    assert f"{share:+.4g} (" in out
    (contrast,) = json.loads(cli("check", "s.nc", "--json")[1])["paired"]
    assert contrast["differences"]["low"]["difference"] == pytest.approx(share)


@pytest.mark.parametrize(
    ("study", "axis", "says"),
    [
        (GAINS, "omga", "did you mean omega?"),
        (GAINS.replace("paired = true", ""), "omega", "paired = true"),
        (SUMMARY + GAINS, "omega", "holds no members"),
        (GAINS.replace("400", "5"), "omega", "30 samples"),
    ],
    ids=["misspelt", "unpaired", "summary", "few"],
)
def test_what_cannot_be_paired(cli, study, axis, says):
    run(study, "s.nc")
    code, _, errors = cli("check", "s.nc", "--along", axis)
    assert code == 2
    assert says in errors
