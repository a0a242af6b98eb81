"""Beyond Theorem III.3: how θ_f is distributed when equal gains have errors uniform in ±σ.

    var θ_f ≈ (σ²/3) Σ(θ̃_k − θ̄)²/N²

The theorem gives the worst case, and this the usual one. For two agents the whole distribution is
known exactly. Each grid point is tested apart.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims import statistics
from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Finding, Hypothesis
from phasebalance.claims.theorem import DistributionClaim
from phasebalance.model.columns import Flags, Floats, Integers
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.numbering import (
    ends_in_paper_slots,
    ranked_heading,
    shifted_headings,
)
from phasebalance.theorems.quantities import (
    heading_error,
)

BINS = 128
FEWEST = 30  # members at a grid point, to test it


@by_labels
def perturbation_variance(headings: ArrayLike, error_variance: ArrayLike) -> Floats:
    """var θ_f ≈ s² Σ(θ̃_k − θ̄)²/N², for equal gains with independent errors of variance s².

    Errors uniform in ±σ have s² = σ²/3. For σ ≤ 0.5 the formula is then off by less than σ².
    """
    shifted = shifted_headings(headings)
    agents = shifted.shape[-1]
    return np.asarray(np.asarray(error_variance) * shifted.var(axis=-1) / agents)


@by_labels
def perturbation_cdf(headings: ArrayLike, sigma: ArrayLike, direction: ArrayLike) -> Floats:
    """The exact chance that θ_f ≤ `direction`, for two equal gains with errors uniform in ±σ.

    θ_f = θ̃₁ + (θ̃₂ − θ̃₁) K₁/(K₁ + K₂), and a bound on K₁/K₂ cuts a triangle from the square
    of gains.
    """
    first, second = np.moveaxis(shifted_headings(headings), -1, 0)
    sigma = np.asarray(sigma)
    direction = np.asarray(direction)
    share = np.clip((direction - first) / (second - first), (1 - sigma) / 2, (1 + sigma) / 2)
    ratio = np.minimum(share, 1 - share) / np.maximum(share, 1 - share)
    tail = (ratio * (1 + sigma) - (1 - sigma)) ** 2 / (8 * ratio * sigma**2)
    return np.where(direction < (first + second) / 2, tail, 1 - tail)


@once_per_batch
def _predicted_variance(batch: Batch) -> Floats:
    return perturbation_variance(ranked_heading(batch), batch.gain_error**2 / 3)


def _score(batch: Batch) -> Floats:
    """The deviation from θ̄, in predicted standard deviations."""
    mean = shifted_headings(ranked_heading(batch)).mean(axis=1)
    return np.asarray((batch.reference_direction - mean) / np.sqrt(_predicted_variance(batch)))


class _Sums(NamedTuple):
    """The columns of the counts for three agents, with a row for each grid point."""

    members: Any
    out_of_slots: Any
    squares: Any  # of the scores
    least_squares: Any  # the predicted variance may be off by σ², either way
    most_squares: Any


class _Test(NamedTuple):
    p_values: Floats  # of each grid point
    details: dict[str, float]  # of the worst one
    in_words: str


def _is_of_pairs(counts: Floats) -> bool:
    return bool(counts.shape[1] == BINS)


def _test_of_pairs(histograms: Floats, level: float) -> _Test:
    distances, p_values = statistics.uniformity_test(histograms)
    worst = p_values.argmin()
    distance = float(distances[worst])
    band = float(statistics.dkw_band(histograms[worst].sum(), level))
    in_words = f"Kolmogorov-Smirnov distance {distance:.3g}, DKW band {band:.3g}"
    return _Test(p_values, {"ks_distance": distance, "dkw_band": band}, in_words)


def _test_of_triples(sums: _Sums) -> _Test:
    p_values = statistics.variance_test(sums.members, sums.least_squares, sums.most_squares)
    p_values = np.nan_to_num(p_values)
    ratios = sums.squares / sums.members
    worst_first = np.lexsort((-np.abs(ratios - 1), p_values))
    ratio = float(ratios[worst_first[0]])
    in_words = f"the variance is {ratio:.4g} times the predicted one"
    return _Test(p_values, {"variance_ratio": ratio}, in_words)


class _PerturbationClaim(DistributionClaim):
    def count(self, batch: Batch, decided: Flags, point: Integers, points: int) -> Floats:
        """For two agents a histogram of the exact CDF's values, for three the `_Sums`."""
        sigma = batch.gain_error
        point = point[decided]
        if batch.agents == 2:
            chance = perturbation_cdf(ranked_heading(batch), sigma, batch.reference_direction)
            bins = np.clip(np.nan_to_num(chance[decided] * BINS), 0, BINS - 1).astype(int)
            cells = np.bincount(point * BINS + bins, minlength=points * BINS)
            return cells.reshape(points, BINS).astype(float)
        square = _score(batch) ** 2
        terms = _Sums(
            members=np.ones(batch.count),
            out_of_slots=~ends_in_paper_slots(batch),
            squares=square,
            least_squares=square / (1 + sigma**2),
            most_squares=square / (1 - sigma**2),
        )
        sums = [np.bincount(point, term[decided], points) for term in terms]
        return np.stack(sums, axis=1, dtype=float)

    def testable(self, counts: Floats, undecided: Integers) -> Flags:
        """Dropping just the members that leave their slots would bias the rest; the point goes."""
        if _is_of_pairs(counts):
            return np.asarray(counts.sum(axis=1) + undecided >= FEWEST)
        sums = _Sums(*counts.T)
        return np.asarray((sums.members + undecided >= FEWEST) & (sums.out_of_slots == 0))

    def conclude(self, counts: Floats) -> Finding:
        rows = counts[self.testable(counts, np.zeros(len(counts), int))]
        if not len(rows):
            return Finding({})
        level = statistics.FALSE_ALARM / len(rows)  # Bonferroni
        if _is_of_pairs(counts):
            test = _test_of_pairs(rows, level)
        else:
            test = _test_of_triples(_Sums(*rows.T))
        least = test.p_values.min()
        corrected = float(min(1.0, least * len(rows)))
        details = test.details | {"points_tested": len(rows), "p_value": corrected}
        remark = (
            f"At the worst of {len(rows):,} grid points tested: {test.in_words}; "
            f"corrected p = {corrected:.2g}."
        )
        return Finding(details, remark, rejected=bool(least < level))


PERTURBATION_DISTRIBUTION = _PerturbationClaim(
    id="perturbation-distribution",
    law=needs.BUILT_IN,
    statement="Under uniform gain errors θf has the exact distribution (two agents), "
    "or the predicted variance (three)",
    hypotheses=(
        needs.TWO_OR_THREE,
        needs.GAIN_ERROR,
        Hypothesis("gain_error above 1e-6", lambda batch: batch.gain_error > 1e-6),
        Hypothesis(
            "for three agents, gain_error up to 0.5",
            lambda batch: (batch.gain_error <= 0.5) | (batch.agents == 2),
        ),
        needs.POSITIVE,
        needs.EQUAL_NOMINAL,
        needs.DISTINCT,
        Hypothesis(
            "a spread of directions well above numerical error",
            lambda batch: _predicted_variance(batch) > (100 * heading_error(batch)) ** 2,
        ),
        needs.IDEAL,
    ),
    margin=lambda batch: -np.abs(_score(batch)),
    tolerance=lambda batch: np.inf,
    error=lambda batch: 0.0,
    unit="standard deviations",
    if_untestable=f"needs a grid point with {FEWEST} members or more, "
    "all of which end in slots (0, 1, 2)",
)
