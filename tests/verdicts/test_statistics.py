"""Intervals cover at their stated rate, and tests have power, by simulation."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import run
from phasebalance.claims import statistics
from phasebalance.study.sources import sobol_uniforms
from phasebalance.theorems.jain_ghose_2016.theorem_iii_3_perturbation_bound import (
    BINS,
    PERTURBATION_DISTRIBUTION,
)
from scipy import stats

REPEATS = 1000
ENOUGH = 0.95 - 3 * np.sqrt(0.95 * 0.05 / REPEATS)


@pytest.mark.parametrize(("hits", "trials"), [(0, 50), (3, 1000), (50, 50)])
def test_the_binomial_interval_is_the_exact_one(hits, trials):
    exact = stats.binomtest(hits, trials).proportion_ci(method="exact")
    np.testing.assert_allclose(statistics.binomial_interval(hits, trials), exact, atol=1e-9)


@pytest.mark.parametrize("rates", [[0.001], [0.03], [0.5], [0.0, 0.01, 0.4]])
def test_binomial_intervals_cover_also_over_unlike_grid_points(rates):
    hits = np.random.default_rng(0).binomial(500, rates, (REPEATS, len(rates))).sum(axis=1)
    low, high = statistics.binomial_interval(hits, 500 * len(rates))
    assert np.mean((low <= np.mean(rates)) & (np.mean(rates) <= high)) > ENOUGH


@pytest.mark.parametrize("rate", [0.0005, 0.01, 0.03, 0.1, 0.4, 0.995])
def test_intervals_from_scrambles_cover(rate):
    """Each grid point is one repeat. The event is a corner of the square, cut at a slant."""
    points = sobol_uniforms(0, np.arange(REPEATS * 32 * 64), 2, REPEATS).reshape(64, 32, REPEATS, 2)
    edge = np.sqrt(2 * rate) if rate < 0.5 else 2 - np.sqrt(2 * (1 - rate))
    hits = (points.sum(axis=-1) < edge).sum(axis=0).T
    low, high = statistics.scramble_interval(hits, np.full_like(hits, 64))
    assert np.mean((low <= rate) & (rate <= high)) > ENOUGH
    if rate == 0.4:  # and they gain from the even spread
        assert np.mean(high - low) < 0.6 * np.ptp(statistics.binomial_interval(819, 2048))


def histograms(values):
    return np.stack([np.histogram(row, BINS, (0, 1))[0] for row in values]).astype(float)


def test_the_ks_test_and_the_dkw_band_keep_their_level_and_have_power():
    uniform = np.random.default_rng(1).uniform(size=(REPEATS, 2000))
    distance, p = statistics.uniformity_test(histograms(uniform))
    assert np.mean(p > 0.05) > ENOUGH
    assert np.mean(distance < statistics.dkw_band(2000, 0.05)) > ENOUGH
    assert np.mean(statistics.uniformity_test(histograms(uniform**1.2))[1] < 0.001) > 0.95
    assert p.min() < 0.005  # so that only the correction for many points can save this:
    assert not PERTURBATION_DISTRIBUTION.conclude(histograms(uniform)).rejected


@pytest.mark.parametrize(
    ("factor", "rejected"), [(1, (0, 0.05)), (1.15, (0.95, 1)), (0.85, (0.95, 1))]
)
def test_the_variance_test_keeps_its_level_and_has_power(factor, rejected):
    start, sigma = np.radians([0, 30, 60]), 0.1
    gains = 1 + factor * sigma * np.random.default_rng(2).uniform(-1, 1, (REPEATS, 1000, 3))
    squares = (pb.theory.reference_direction(start, gains) + np.pi / 2) ** 2
    total = squares.sum(axis=1) / pb.theory.perturbation_variance(start, sigma**2 / 3)
    p = statistics.variance_test(1000, total / (1 + sigma**2), total / (1 - sigma**2))
    assert rejected[0] <= np.mean(p < 0.05) <= rejected[1]


@pytest.mark.parametrize("headings", ["[0, 120]", "[0, 30, 60]"])
def test_errors_that_are_not_as_declared_are_refuted(headings):
    result = run(
        f"samples = 5000\n[agents]\nheadings_deg = {headings}\ngains = 1\ngain_error = 0.1"
    )
    assert pb.check(result)["perturbation-distribution"].verdict == "holds"
    result = result.assign(gain_error=0.03 + result.constant_gain_error)
    assert pb.check(result)["perturbation-distribution"].verdict == "refuted"
