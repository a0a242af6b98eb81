"""Intervals and tests."""

from typing import Any

import numpy as np
from scipy import special

from phasebalance.model.columns import Floats

CONFIDENCE = 0.95
FALSE_ALARM = 0.001
"""The chance that a family of tests rejects although nothing is wrong."""

_TAIL = (1 - CONFIDENCE) / 2
_HITS_FOR_T = 24  # scrambles with a violation, before Student's t describes their mean


def binomial_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """Clopper and Pearson's exact interval, which misses on each side with chance ≤ `tail`."""
    hits, trials = np.asarray(hits), np.asarray(trials)
    low = special.betaincinv(np.maximum(hits, 1), trials - hits + 1, tail)
    high = special.betaincinv(hits + 1, np.maximum(trials - hits, 1), 1 - tail)
    return np.where(hits == 0, 0.0, low), np.where(hits == trials, 1.0, high)


def scramble_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """An interval on a rate from independent Sobol scrambles, which lie along the last axis.

    With few hits Student's t covers too rarely. Then all that is known is the chance q that a
    scramble of n points has a hit at all, and the rate lies between q/n and q. Likewise for a
    rate near 1.
    """
    hits, trials = np.asarray(hits), np.asarray(trials)
    used, total = (trials > 0).sum(axis=-1), np.maximum(trials.sum(axis=-1), 1)
    rate = hits.sum(axis=-1) / total
    spread = ((hits - rate[..., None] * trials) ** 2).sum(axis=-1) * used / np.maximum(used - 1, 1)
    # One member's worth is added, for scrambles that happen to agree.
    half = (special.stdtrit(np.maximum(used - 1, 1), 1 - tail) * np.sqrt(spread) + 1) / total
    low, high = np.maximum(rate - half, 0), np.minimum(rate + half, 1)
    struck = (np.where(rate[..., None] <= 0.5, hits, trials - hits) > 0).sum(axis=-1)
    least, most = binomial_interval(struck, used, tail)
    least = least / np.maximum(trials.max(axis=-1), 1)
    few = struck < _HITS_FOR_T
    low = np.where(few, np.where(rate <= 0.5, least, 1 - most), low)
    return low, np.where(few, np.where(rate <= 0.5, most, 1 - least), high)


def rate_interval(hits: Any, trials: Any, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """From counts by scramble along the last axis, which for random samples has length 1."""
    if np.shape(hits)[-1] > 1:
        return scramble_interval(hits, trials, tail)
    return binomial_interval(np.sum(hits, axis=-1), np.sum(trials, axis=-1), tail)


def uniformity_test(histogram: Floats) -> tuple[Floats, Floats]:
    """Kolmogorov and Smirnov's distance from the uniform, and its p-value, for each row.

    The distance is taken at the bins' edges. That can only lower it, so the test stays valid.
    """
    from scipy.stats import kstwo

    count, bins = histogram.sum(axis=-1), histogram.shape[-1]
    sampled = np.cumsum(histogram, axis=-1) / count[..., None]
    distance = np.abs(sampled - np.arange(1, bins + 1) / bins).max(axis=-1)
    return distance, kstwo.sf(distance, count.astype(int))


def dkw_band(count: Any, chance: float) -> Floats:
    """How far a sample's distribution strays from the true one, but for `chance` (DKW)."""
    return np.asarray(np.sqrt(np.log(2 / chance) / (2 * np.asarray(count))))


def variance_test(count: Floats, least: Floats, most: Floats) -> Floats:
    """The p-value for a sum of `count` squared standard scores, known to lie in [least, most]."""
    return np.asarray(
        np.minimum(1, 2 * np.minimum(special.chdtrc(count, least), special.chdtr(count, most)))
    )
