"""Every statistic against mpmath, up to 1e12 members."""

import mpmath as mp
import numpy as np
import pytest
from phasebalance.claims import statistics

COUNTS = [10**4, 10**6, 10**6 + 1, 10**9, 2**31, 10**12]


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(30):
        yield


def area(log_density, start, end, width):
    """Of a density's tail, which dies away within 40 widths of its start."""
    start = mp.mpf(start)
    end = max(end, start - 40 * width) if end < start else min(end, start + 40 * width)
    edges = mp.linspace(start, end, 6)
    return float(abs(mp.quad(lambda x: mp.exp(log_density(x)), edges, method="gauss-legendre")))


def beta_tail(a, b, start, end):
    scale = mp.loggamma(a + b) - mp.loggamma(a) - mp.loggamma(b)
    width = mp.sqrt(mp.mpf(a) * b / (a + b) ** 3)
    return area(lambda x: scale + (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x), start, end, width)


@pytest.mark.parametrize("trials", COUNTS)
def test_the_binomial_interval(trials):
    for hits in (1, 30, 999, 1000, trials // 3):
        low, high = map(float, statistics.binomial_interval(hits, trials))
        assert beta_tail(hits, trials - hits + 1, low, 0) == pytest.approx(0.025, rel=1e-5)
        assert beta_tail(hits + 1, trials - hits, high, 1) == pytest.approx(0.025, rel=1e-5)
        mirrored = statistics.binomial_interval(trials - hits, trials)
        assert mirrored == pytest.approx((1 - high, 1 - low), rel=0, abs=1e-12)
    _, excluded = statistics.binomial_interval(0, trials, tail=0.05)
    assert excluded == pytest.approx(float(1 - mp.root(mp.mpf("0.05"), trials)), rel=1e-7, abs=0)


def test_no_count_of_hits_gives_an_interval_beside_its_rate():
    hits, trials = np.arange(3000), np.array(COUNTS)[:, None]
    low, high = statistics.binomial_interval(hits, trials)
    assert ((low <= hits / trials) & (hits / trials < high)).all()
    assert (np.diff(low) > 0).all()
    assert (np.diff(high) > 0).all()


def test_the_interval_from_scrambles():
    each = 10**12 // 32
    hits = each // 3 + 1000 * np.arange(32) ** 2
    rates = [mp.mpf(int(h)) / each for h in hits]
    mean = mp.fsum(rates) / 32
    error = mp.sqrt(mp.fsum((rate - mean) ** 2 for rate in rates) / (31 * 32))
    t = mp.findroot(
        lambda t: mp.betainc(15.5, 0.5, 0, 31 / (31 + t * t), regularized=True) - 0.05, 2
    )
    expected = float(mean - t * error), float(mean + t * error)
    found = statistics.scramble_interval(hits, np.full(32, each))
    assert found == pytest.approx(expected, rel=0, abs=2e-12)


@pytest.mark.parametrize("count", [10**5 + 2, *COUNTS[3:]])
def test_the_kolmogorov_smirnov_test_and_the_dkw_band(count):
    for scaled in (0.8, 2, 3.5):
        excess = round(scaled * count**0.5)
        half = count // 2
        distance, p = statistics.uniformity_test(np.array([[half + excess, half - excess]], float))
        assert distance[0] == pytest.approx(excess / (2 * half))
        x = mp.mpf(excess) / mp.sqrt(2 * half)
        # Kolmogorov's series, and its term in 1/√n.
        terms = [
            (-1) ** (k - 1) * mp.exp(-2 * (k * x) ** 2) * (1 - 2 * k * k * x / (3 * mp.sqrt(count)))
            for k in range(1, 20)
        ]
        assert p[0] == pytest.approx(float(2 * mp.fsum(terms)), rel=2e-3, abs=0)
    band = mp.mpf(float(statistics.dkw_band(count, 0.001)))
    assert float(2 * mp.exp(-2 * count * band**2)) == pytest.approx(0.001)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("score", [-6, -2, 3, 6])
def test_the_variance_test(count, score):
    width, half = (2 * count) ** 0.5, mp.mpf(count) / 2
    total, scale = count + score * width, half * mp.log(2) + mp.loggamma(half)
    end = mp.inf if score > 0 else 0
    tail = area(lambda x: (half - 1) * mp.log(x) - x / 2 - scale, total, end, width)
    found = statistics.variance_test(float(count), total, total)
    assert found == pytest.approx(2 * tail, rel=1e-3, abs=0)


def fisher(hits, trials, other_hits, other_trials):
    """For a first sample with the lower share. A wide tail is summed as an integral."""
    all_hits = hits + other_hits

    def log_choose(n, k):
        return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)

    scale = log_choose(trials + other_trials, all_hits)

    def log_chance(k):
        return log_choose(trials, k) + log_choose(other_trials, all_hits - k) - scale

    if hits < 1000:
        return 2 * float(mp.fsum(mp.exp(log_chance(k)) for k in range(hits + 1)))
    return 2 * area(log_chance, hits + 0.5, 0, hits**0.5 / 4)


@pytest.mark.parametrize("trials", COUNTS)
def test_the_test_of_two_shares(trials):
    third = trials // 3
    for hits, other_hits in ((0, 25), (40, 160), (third, 2 * third + 5 * int(trials**0.5))):
        expected = pytest.approx(fisher(hits, trials, other_hits, 2 * trials), rel=0.01, abs=0)
        assert statistics.share_test([hits], trials, other_hits, 2 * trials)[0] == expected
        assert statistics.share_test([other_hits], 2 * trials, hits, trials)[0] == expected
        misses, other_misses = trials - hits, 2 * trials - other_hits
        assert statistics.share_test([misses], trials, other_misses, 2 * trials)[0] == expected
    assert statistics.share_test([0, trials], trials, [0, trials], trials).tolist() == [1, 1]
