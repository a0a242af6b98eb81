"""Quantiles that merge in any order."""

from functools import reduce

import numpy as np
import pytest
from phasebalance.storage.statistics import LEVELS, Bins, Measure, most_bins

DRAWS = {
    "about zero": lambda random, n: random.normal(0, 1, n),
    "narrow and far off": lambda random, n: random.normal(1e6, 1e-3, n),
    "over many decades": lambda random, n: random.lognormal(0, 8, n),
    "negative": lambda random, n: -random.exponential(3, n),
    "clipped": lambda random, n: np.clip(random.normal(0, 1, n), -0.3, 0.7),
}


def bins_of(values, points=1):
    return Bins.of(values, np.arange(len(values)) % points, points)


@pytest.mark.parametrize("kind", DRAWS)
def test_each_quantile_has_nearly_its_share_below_it(kind):
    values = DRAWS[kind](np.random.default_rng(1), 100_000)
    bins = bins_of(values)
    assert len(bins.point) <= most_bins(1) + 2
    for level, found in zip(LEVELS, bins.quantiles(1)[0], strict=True):
        assert np.mean(values < found) - 1e-3 <= level <= np.mean(values <= found) + 1e-3


@pytest.mark.parametrize("kind", DRAWS)
def test_any_sharing_out_and_any_order_give_the_same_bits(kind):
    random = np.random.default_rng(2)
    values, point = DRAWS[kind](random, 30_000), random.integers(3, size=30_000)
    pieces = np.split(random.permutation(30_000), [1, 40, 41, 9000, 9700])
    each = [Bins.of(values[piece], point[piece], 3) for piece in pieces]
    for order in (each, each[::-1]):
        merged = reduce(lambda first, second: first.merged(second, 3), order)
        np.testing.assert_equal(tuple(merged), tuple(Bins.of(values, point, 3)))


def test_few_values_give_numpys_quantiles():
    values = np.random.default_rng(3).standard_cauchy(900).round(1)
    expected = np.quantile(values.reshape(-1, 3), LEVELS, axis=0).T
    np.testing.assert_allclose(bins_of(values, 3).quantiles(3), expected, rtol=1e-13, atol=1e-15)


def test_what_never_happened_counts_in_the_quantiles_and_not_in_the_mean():
    values = np.array([1, 3, np.inf, np.inf, np.inf, np.nan, np.nan])
    measure = Measure.of(values, np.array([0] * 6 + [1]), 2)
    rows = measure.rows()
    assert [rows[name][0] for name in rows] == [2, 1, np.inf, 2, 1]
    quantiles = measure.bins.quantiles(2, [0, 0.125, 0.25, 0.3, 0.5, 1])
    np.testing.assert_equal(quantiles, [[1, 2, 3, np.inf, np.inf, np.inf], [np.nan] * 6])
