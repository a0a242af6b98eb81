"""Intervals and tests."""

from typing import Any

import numpy as np
from scipy import special

from phasebalance.model.columns import Floats
from phasebalance.tolerances import CONFIDENCE, FEWEST_HITS_FOR_T

_TAIL = (1 - CONFIDENCE) / 2
_LEAST_RATE = 1e-30
_MOST_EXACT = 10**6  # members; above it SciPy's exact tails grow slow, lose digits or overflow


def binomial_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """Clopper and Pearson's exact interval, which misses on each side with chance ≤ `tail`."""
    hits, trials = np.asarray(hits), np.asarray(trials)
    low = _beta_quantile(np.where(hits > 0, hits, 1), trials - hits + 1, tail)
    high = _beta_quantile(hits + 1, np.where(hits < trials, trials - hits, 1), 1 - tail)
    return np.where(hits == 0, 0.0, low), np.where(hits == trials, 1.0, high)


def _beta_quantile(a: Any, b: Any, chance: float) -> Floats:
    """SciPy's inverse can be far off for large counts. Where it misses, bisection takes over."""
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    quantile = np.array(special.betaincinv(a, b, chance))
    missed = ~(np.abs(special.betainc(a, b, quantile) - chance) < 1e-9)
    if missed.any():
        a, b = a[missed], b[missed]
        low, high = np.full(a.shape, _LEAST_RATE), np.ones(a.shape)
        for _ in range(60):
            middle = np.sqrt(low * high)
            below = special.betainc(a, b, middle) < chance
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        quantile[missed] = high
    return quantile


def scramble_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """An interval on a rate from independent Sobol scrambles, which lie along the last axis.

    With few hits Student's t covers too rarely. Then all that is known is the chance q that a
    scramble of n points has a hit at all, and the rate lies between q/n and q. Likewise for a
    rate near 1.
    """
    hits, trials = np.asarray(hits), np.asarray(trials)
    scrambles = np.count_nonzero(trials, axis=-1)
    total = np.maximum(trials.sum(axis=-1), 1)
    rate = hits.sum(axis=-1) / total

    freedom = np.maximum(scrambles - 1, 1)
    spread = ((hits - rate[..., None] * trials) ** 2).sum(axis=-1) * scrambles / freedom
    # One member's worth is added, for scrambles that happen to agree.
    half_width = (special.stdtrit(freedom, 1 - tail) * np.sqrt(spread) + 1) / total

    hits_are_rarer = rate <= 0.5
    rare = np.where(hits_are_rarer[..., None], hits, trials - hits)
    struck = np.count_nonzero(rare, axis=-1)
    least, most = binomial_interval(struck, scrambles, tail)
    least = least / np.maximum(trials.max(axis=-1), 1)

    few = struck < FEWEST_HITS_FOR_T
    low = np.where(few, np.where(hits_are_rarer, least, 1 - most), np.maximum(rate - half_width, 0))
    high = np.where(
        few, np.where(hits_are_rarer, most, 1 - least), np.minimum(rate + half_width, 1)
    )
    return low, high


def rate_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """An interval on a rate, from counts by scramble. Random samples count as one scramble."""
    if np.shape(hits)[-1] > 1:
        return scramble_interval(hits, trials, tail)
    return binomial_interval(np.sum(hits, axis=-1), np.sum(trials, axis=-1), tail)


def undecided_interval(hits: Any, undecided: Any, trials: Any) -> tuple[Floats, Floats]:
    """`rate_interval`, whatever becomes of each undecided trial: a hit, a miss, or no trial.

    Members that were cut short are no random part of a sample, so they cannot be left out.
    """
    low, _ = rate_interval(hits, trials)
    _, high = rate_interval(hits + undecided, trials)
    return low, high


def anytime_interval(hits: Any, undecided: Any, trials: Any) -> tuple[Floats, Floats]:
    """An interval that allows for undecided trials, and covers at every number of trials at once.

    These are the rates q with (n + 1)·C(n, s)·qˢ(1 − q)ⁿ⁻ˢ > α, after Robbins (1970). So the
    trials may be watched, and ended at any moment. That also holds for whole samples of a grid.
    """
    hits, trials = np.asarray(hits, float), np.asarray(trials, float)
    low = _robbins_end(hits, trials, _LEAST_RATE)
    high = _robbins_end(hits + undecided, trials, 1.0)
    return np.where(hits == 0, 0.0, low), high


def _robbins_end(hits: Floats, trials: Floats, limit: float) -> Floats:
    """One end of Robbins' interval, by bisection between the observed rate and the limit."""
    from scipy.stats import beta

    inside = np.maximum(hits / np.maximum(trials, 1), _LEAST_RATE)
    outside = np.full(inside.shape, limit)
    for _ in range(60):
        middle = np.sqrt(inside * outside)
        # The density is that very product, for any real s. A sum of logarithms would lose digits.
        is_inside = beta.pdf(middle, hits + 1, trials - hits + 1) > 1 - CONFIDENCE
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return outside


def uniformity_test(histogram: Floats) -> tuple[Floats, Floats]:
    """Kolmogorov and Smirnov's distance from the uniform, and its p-value, for each row.

    The distance is taken at the bins' edges. That can only lower it, so the test stays valid.
    """
    count, bins = histogram.sum(axis=-1), histogram.shape[-1]
    sampled = np.cumsum(histogram, axis=-1) / count[..., None]
    distance = np.abs(sampled - np.arange(1, bins + 1) / bins).max(axis=-1)
    return distance, kolmogorov_tail(distance, count)


def kolmogorov_tail(distance: Any, count: Any) -> Floats:
    """The chance that `count` members stray this far from their own distribution."""
    from scipy.stats import kstwo

    distance, count = np.broadcast_arrays(distance, np.asarray(count, float))
    scaled = distance * np.sqrt(count)
    # The limiting distribution, with its first two corrections for a finite count.
    p = np.array(special.kolmogorov(scaled + 1 / (6 * np.sqrt(count)) + (scaled - 1) / (4 * count)))
    few = count <= _MOST_EXACT / 10  # SciPy sums a term for each member
    p[few] = kstwo.sf(distance[few], count[few].astype(int))
    return p


def dkw_band(count: Any, chance: float) -> Floats:
    """How far a sample's distribution strays from the true one, but for `chance` (DKW)."""
    return np.asarray(np.sqrt(np.log(2 / chance) / (2 * np.asarray(count))))


def variance_test(count: Floats, least: Floats, most: Floats) -> Floats:
    """The p-value for a sum of `count` squared standard scores, known to lie in [least, most]."""
    many = np.asarray(count) > _MOST_EXACT

    def score(total: Floats) -> Any:  # Wilson and Hilferty: the cube root of χ² is all but normal
        variance = 2 / (9 * count)
        return (np.cbrt(total / count) - 1 + variance) / np.sqrt(variance)

    above = np.where(many, special.ndtr(-score(least)), special.chdtrc(count, least))
    below = np.where(many, special.ndtr(score(most)), special.chdtr(count, most))
    return np.asarray(np.minimum(1, 2 * np.minimum(above, below)))


def share_test(hits: Any, trials: Any, other_hits: Any, other_trials: Any) -> Floats:
    """Fisher's p-value for two samples with the same share of hits: twice the smaller tail."""
    from scipy.stats import hypergeom

    hits, trials, other_hits, other_trials = np.broadcast_arrays(
        *(np.asarray(count, float) for count in (hits, trials, other_hits, other_trials))
    )
    total, all_hits = trials + other_trials, hits + other_hits
    with np.errstate(all="ignore"):
        tail = _binomial_like_tail(hits, trials, all_hits, total)
        few = total <= _MOST_EXACT
        drawn = hypergeom(*(count[few].astype(int) for count in (total, all_hits, trials)))
        tail[few] = np.minimum(drawn.cdf(hits[few]), drawn.sf(hits[few] - 1))
    return np.asarray(np.fmin(1, 2 * tail))


def _binomial_like_tail(hits: Floats, trials: Floats, all_hits: Floats, total: Floats) -> Floats:
    """The smaller hypergeometric tail, from the binomial with the same mean and variance."""
    # The likeness is best for the rarer outcome in the smaller sample. The tail is the same.
    common = all_hits > total / 2
    hits = np.where(common, trials - hits, hits)
    all_hits = np.minimum(all_hits, total - all_hits)
    hits = np.where(trials > total / 2, all_hits - hits, hits)
    trials = np.minimum(trials, total - trials)
    chance = 1 - (total - all_hits) / total * (total - trials) / (total - 1)
    draws = trials * all_hits / total / chance
    at_most = np.where(hits < draws, special.betaincc(hits + 1, draws - hits, chance), 1.0)
    at_least = special.betainc(hits, np.maximum(draws - hits, 0) + 1, chance)
    return np.array(np.minimum(at_most, np.where(hits > 0, at_least, 1.0)))
