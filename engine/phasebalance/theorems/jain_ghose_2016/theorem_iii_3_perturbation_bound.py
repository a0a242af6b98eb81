"""Theorem III.3: how far relative errors up to σ in equal gains move the reference direction.

    θ̄(1 + σ)/(1 − σ) ≤ θ_f ≤ θ̄(1 − σ)/(1 + σ),  with θ̄ the mean of the θ̃_k, all ≤ 0

No weight can change by more than that factor. Like Theorem III.1 it needs slots (0, 1, 2).
Beyond the paper, the sharp bound is the exact range, for any nominal gains.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.model.columns import Flags, Interval
from phasebalance.palette import GREEN
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.jain_ghose_2016.assumption_iii_1_gain_order import ORDERED_START
from phasebalance.theorems.jain_ghose_2016.markers import legend_with_large_dots, scatter_by_slots
from phasebalance.theorems.jain_ghose_2016.numbering import (
    PAPER_SLOTS,
    by_heading,
    ranked_heading,
    shifted_headings,
)
from phasebalance.theorems.jain_ghose_2016.theorem_iii_1_reference_direction import weights
from phasebalance.theorems.jain_ghose_2016.theorem_iii_2_reachable_set import (
    bound_claim,
    reachable_set_of,
)
from phasebalance.theorems.quantities import (
    start_error,
)
from phasebalance.theorems.source import TheoremFigure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@by_labels
def signed_perturbation_bound(headings: ArrayLike, sigma: ArrayLike) -> Interval:
    """Theorem III.3 for θ̃ of either sign, as the remark after it suggests.

    For equal nominal gains with errors up to σ, each weight is within a factor (1 + σ)/(1 − σ)
    of 1/N. The result is cut to the reachable set.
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
    """
    valid = shifted_headings(headings).max(axis=-1) <= 1e-12
    low, high = signed_perturbation_bound(headings, sigma)
    return np.where(valid, low, np.nan), np.where(valid, high, np.nan)


@by_labels
def sharp_perturbation_bound(headings: ArrayLike, gains: ArrayLike, sigma: ArrayLike) -> Interval:
    """The exact range of θ_f when each of `gains` errs by a fraction up to σ.

    It holds for the members that end in slots (0, 1, 2), or (0, 1) for two agents.

    θ_f is a ratio of linear functions of the 1/K_k, so its extremes lie where the agents above
    some θ̃ have the most weight and the rest the least, or the reverse. With a negative gain the
    errors may take Σ 1/K_k through zero, and then the range is infinite.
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
    return greatest <= 1e-12 + start_error(batch)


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
