"""Theorem III.3: how far relative errors up to σ in equal gains move the reference direction.

    θ̄(1 + σ)/(1 − σ) ≤ θ_f ≤ θ̄(1 − σ)/(1 + σ),  with θ̄ the mean of the θ̃_k, all ≤ 0

No weight can change by more than that factor. Like Theorem III.1 it needs slots (0, 1, 2).
Beyond the paper, the sharp bound is the exact range, for any nominal gains.

The theorem gives the worst case. For the usual one, with errors uniform in ±σ,

    var θ_f ≈ (σ²/3) Σ(θ̃_k − θ̄)²/N²

For two agents the whole distribution is known exactly. Each grid point is tested apart.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims import statistics
from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Finding, Hypothesis
from phasebalance.claims.theorem import DistributionClaim
from phasebalance.model.columns import Flags, Floats, Integers, Interval
from phasebalance.palette import GREEN
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import (
    ORDERED_START,
    PAPER_SLOTS,
    by_heading,
    ends_in_paper_slots,
    legend_with_large_dots,
    ranked_heading,
    scatter_by_slots,
    shifted_headings,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_1_reference_direction import weights
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import (
    bound_claim,
    reachable_set_of,
)
from phasebalance.theorems.quantities import (
    heading_error,
    start_error,
)
from phasebalance.theorems.source import TheoremFigure, by_labels
from phasebalance.tolerances import FALSE_ALARM, SAME_HEADING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 128
_FEWEST = 30  # members at a grid point, to test it


@by_labels
def signed_perturbation_bound(headings: ArrayLike, sigma: ArrayLike) -> Interval:
    """Theorem III.3 for θ̃ of either sign, as the remark after it suggests.

    For equal nominal gains with errors up to σ, each weight is within a factor (1 + σ)/(1 − σ)
    of 1/N. The result is cut to the reachable set.

    Examples
    --------
    >>> print(np.degrees(pb.theory.signed_perturbation_bound(np.radians([60, 90]), 0.1)).round(2))
    [-30.45  -0.15]
    """
    shifted = shifted_headings(headings)
    error = np.asarray(sigma)[..., None]
    factor = (1 + error) / (1 - error)
    low = np.minimum(shifted * factor, shifted / factor).mean(axis=-1)
    high = np.maximum(shifted * factor, shifted / factor).mean(axis=-1)
    return np.maximum(low, shifted.min(axis=-1)), np.minimum(high, shifted.max(axis=-1))


@by_labels
def perturbation_bound(headings: ArrayLike, sigma: ArrayLike) -> Interval:
    """Theorem III.3: [θ̄(1 + σ)/(1 − σ), θ̄(1 − σ)/(1 + σ)], cut to the reachable set.

    For equal nominal gains with errors up to σ. It needs all θ̃ ≤ 0, and is NaN otherwise.

    Examples
    --------
    >>> print(np.degrees(pb.theory.perturbation_bound(np.radians([0, 30, 60]), 0.1)).round(2))
    [-110.    -73.64]
    """
    valid = shifted_headings(headings).max(axis=-1) <= SAME_HEADING
    low, high = signed_perturbation_bound(headings, sigma)
    return np.where(valid, low, np.nan), np.where(valid, high, np.nan)


@by_labels
def sharp_perturbation_bound(headings: ArrayLike, gains: ArrayLike, sigma: ArrayLike) -> Interval:
    """The exact range of θ_f when each of `gains` errs by a fraction up to σ.

    It holds for the members that end in slots (0, 1, 2), or (0, 1) for two agents.

    θ_f is a ratio of linear functions of the 1/K_k, so its extremes lie where the agents above
    some θ̃ have the most weight and the rest the least, or the reverse. With a negative gain the
    errors may take Σ 1/K_k through zero, and then the range is infinite.

    Examples
    --------
    >>> start = np.radians([0, 30, 60])
    >>> print(np.degrees(pb.theory.sharp_perturbation_bound(start, 1, 0.1)).round(2))
    [-96.21 -83.79]
    """
    heading, gain = by_heading(headings, gains)
    shifted = shifted_headings(heading)
    weight = weights(gain)
    error = np.asarray(sigma, float)[..., None] * np.sign(weight)
    most = weight / (1 - error)
    least = weight / (1 + error)
    low, high = np.asarray(np.inf), np.asarray(-np.inf)
    for agent in range(heading.shape[-1]):
        above = shifted >= shifted[..., agent, None]
        below = shifted <= shifted[..., agent, None]
        splits = [above, ~above, below, ~below] if (weight < 0).any() else [above, below]
        for heavy in splits:
            corner = np.where(heavy, most, least)
            with np.errstate(divide="ignore", invalid="ignore"):
                direction = (corner * shifted).sum(axis=-1) / corner.sum(axis=-1)
            low = np.minimum(low, direction)
            high = np.maximum(high, direction)
    bounded = least.sum(axis=-1) > 0
    return np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)


def _none_shifted_above_zero(batch: Batch) -> Flags:
    _, greatest = reachable_set_of(batch)
    return greatest <= SAME_HEADING + start_error(batch)


def _sharp_bound_of(batch: Batch) -> Interval:
    return sharp_perturbation_bound(batch.initial_heading, batch.nominal_gain, batch.gain_error)


_PERTURBED = (needs.TWO_OR_THREE, needs.GAIN_ERROR, needs.WITHIN_ERROR)

PERTURBATION_BOUND = bound_claim(
    lambda batch: signed_perturbation_bound(ranked_heading(batch), batch.gain_error),
    id="perturbation-bound",
    law=needs.BUILT_IN,
    statement="Errors up to σ in equal gains move θf by at most a factor (1 + σ)/(1 − σ)",
    citation="Theorem III.3",
    hypotheses=(
        *_PERTURBED,
        needs.EQUAL_NOMINAL,
        Hypothesis("shifted headings that are all ≤ 0", _none_shifted_above_zero),
        *ORDERED_START,
        needs.IDEAL,
    ),
)

PERTURBATION_BOUND_SHARP = bound_claim(
    _sharp_bound_of,
    id="perturbation-bound-sharp",
    law=needs.BUILT_IN,
    statement="In slots (0, 1, 2), θf lies between its values at the corners of the gains' box",
    hypotheses=(*_PERTURBED, needs.POSITIVE, needs.DISTINCT, PAPER_SLOTS, needs.IDEAL),
)


def _draw(ax: "Axes", batch: Batch, violated: Flags) -> None:
    """Reference directions against Theorem III.3 and the sharp bound, as σ grows.

    Where the starts differ, each line is the widest of their bounds.
    """
    sigma = batch.gain_error
    spacing = np.diff(np.unique(sigma), prepend=0).min() or 0.01
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, batch.count) * spacing
    direction = np.degrees(batch.reference_direction)
    scatter_by_slots(ax, sigma + jitter, direction, batch, violated, "outside Theorem III.3")

    starts = np.unique(ranked_heading(batch), axis=0)[:, None]
    sigmas = np.linspace(0, min(sigma.max() * 1.05, 0.999), 60)
    printed = perturbation_bound(starts, sigmas)
    sharp = sharp_perturbation_bound(starts, 1.0, sigmas)
    for (low, high), colour, dashes, label in (
        (printed, "k", "-", "Theorem III.3"),
        (sharp, GREEN, "--", "sharp bound, in the paper's slots"),
    ):
        ax.plot(sigmas, np.degrees(low.min(axis=0)), dashes, color=colour, label=label)
        ax.plot(sigmas, np.degrees(high.max(axis=0)), dashes, color=colour)
    ax.set(xlabel="gain error σ", ylabel="reference direction (degrees)")
    legend_with_large_dots(ax, columns=3)


PERTURBATION_FIGURE = TheoremFigure(
    name="perturbation-bounds",
    caption="Directions against the bounds for gain errors.",
    claim=PERTURBATION_BOUND,
    draw=_draw,
    studies=("perturbation_bound", "small_errors"),
)


@by_labels
def perturbation_variance(headings: ArrayLike, error_variance: ArrayLike) -> Floats:
    """var θ_f ≈ s² Σ(θ̃_k − θ̄)²/N², for equal gains with independent errors of variance s².

    Errors uniform in ±σ have s² = σ²/3. For σ ≤ 0.5 the formula is then off by less than σ².

    Examples
    --------
    >>> variance = pb.theory.perturbation_variance(np.radians([0, 30, 60]), 0.1**2 / 3)
    >>> print(np.degrees(np.sqrt(variance)).round(2))
    2.45
    """
    shifted = shifted_headings(headings)
    agents = shifted.shape[-1]
    return np.asarray(np.asarray(error_variance) * shifted.var(axis=-1) / agents)


@by_labels
def perturbation_cdf(headings: ArrayLike, sigma: ArrayLike, direction: ArrayLike) -> Floats:
    """The exact chance that θ_f ≤ `direction`, for two equal gains with errors uniform in ±σ.

    θ_f = θ̃₁ + (θ̃₂ − θ̃₁) K₁/(K₁ + K₂), and a bound on K₁/K₂ cuts a triangle from the square
    of gains.

    Examples
    --------
    >>> print(pb.theory.perturbation_cdf(np.radians([0, 120]), 0.1, np.radians(-30)).round(3))
    0.5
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


class _ScoreSums(NamedTuple):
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


def _test_of_triples(sums: _ScoreSums) -> _Test:
    p_values = statistics.variance_test(sums.members, sums.least_squares, sums.most_squares)
    p_values = np.nan_to_num(p_values)
    ratios = sums.squares / sums.members
    worst_first = np.lexsort((-np.abs(ratios - 1), p_values))
    ratio = float(ratios[worst_first[0]])
    in_words = f"the variance is {ratio:.4g} times the predicted one"
    return _Test(p_values, {"variance_ratio": ratio}, in_words)


class _PerturbationClaim(DistributionClaim):
    def count(self, batch: Batch, decided: Flags, point: Integers, points: int) -> Floats:
        """For two agents a histogram of the exact CDF's values, for three the `_ScoreSums`."""
        sigma = batch.gain_error
        point = point[decided]
        if batch.agents == 2:
            chance = perturbation_cdf(ranked_heading(batch), sigma, batch.reference_direction)
            bins = np.clip(np.nan_to_num(chance[decided] * BINS), 0, BINS - 1).astype(int)
            cells = np.bincount(point * BINS + bins, minlength=points * BINS)
            return cells.reshape(points, BINS).astype(float)
        square = _score(batch) ** 2
        terms = _ScoreSums(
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
            return np.asarray(counts.sum(axis=1) + undecided >= _FEWEST)
        sums = _ScoreSums(*counts.T)
        return np.asarray((sums.members + undecided >= _FEWEST) & (sums.out_of_slots == 0))

    def conclude(self, counts: Floats) -> Finding:
        rows = counts[self.testable(counts, np.zeros(len(counts), int))]
        if not len(rows):
            return Finding({})
        level = FALSE_ALARM / len(rows)  # Bonferroni
        if _is_of_pairs(counts):
            test = _test_of_pairs(rows, level)
        else:
            test = _test_of_triples(_ScoreSums(*rows.T))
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
    if_untestable=f"needs a grid point with {_FEWEST} members or more, "
    "all of which end in slots (0, 1, 2)",
)
