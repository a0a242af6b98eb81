"""Section III-A: how the paper numbers agents, the slots in which they end, and Assumption III.1.

Initial headings are taken in (−π, π], and agents are ranked by rising heading. A group that ends
evenly spaced has agent k a whole number s_k of spacings 2π/N ahead of agent 1: its slot.

The assumption is that on each side of Ψ(0) = arg p(0), gains do not fall with distance from it:

    0 < θ_j − Ψ < θ_k − Ψ  ⇒  0 ≤ K_j ≤ K_k,  and likewise on the other side

It is meant to keep an inner agent from overtaking an outer one. All of section III assumes it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.compiler.fusion import fused
from phasebalance.errors import InputError
from phasebalance.model.built_in import principal
from phasebalance.model.columns import Flags, Floats, whole_turns, wrap
from phasebalance.palette import BLUE, RED, SKY, legend_above
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.theorem_ii_1_balancing import order_parameter
from phasebalance.theorems.quantities import (
    common_start,
    initial_order,
    once_per_start,
    start_error,
)
from phasebalance.theorems.source import by_labels
from phasebalance.tolerances import ON_AXIS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sorted_by(keys: ArrayLike, *others: ArrayLike) -> list[Floats]:
    """The keys in rising order along the last axis, and other values in the same order."""
    try:
        arrays = np.broadcast_arrays(*(np.asarray(values, float) for values in (keys, *others)))
    except ValueError:
        raise InputError("headings and gains must give the same number of agents") from None
    key = arrays[0]
    if (key[..., 1:] >= key[..., :-1]).all():
        return list(arrays)
    order = np.argsort(key, axis=-1, kind="stable")
    # Agent-major, because NumPy reduces a short last axis slowly.
    return [np.asfortranarray(np.take_along_axis(values, order, axis=-1)) for values in arrays]


def by_heading(headings: ArrayLike, *others: ArrayLike) -> list[Floats]:
    """The headings in (−π, π] and in rising order, and other values for the same agents."""
    return sorted_by(principal(headings), *others)


def final_by_heading(headings: ArrayLike, final_headings: ArrayLike) -> Floats:
    """Final headings in the order of `by_heading`, less the turns that it takes from the start."""
    turns = whole_turns(np.asarray(headings, float))
    _, final, turns = by_heading(headings, final_headings, turns)
    return final - turns


@by_labels
def shifted_headings(headings: ArrayLike) -> Floats:
    """θ̃_k = θ_k(0) − 2π(k − 1)/N (§III-A), in order of rising heading.

    Examples
    --------
    >>> print(np.degrees(pb.theory.shifted_headings(np.radians([0, 30, 60]))).round())
    [   0.  -90. -180.]
    """
    (heading,) = by_heading(headings)
    agents = heading.shape[-1]
    return np.asarray(heading - 2 * np.pi / agents * np.arange(agents))


@by_labels
def final_slots(headings: ArrayLike, final_headings: ArrayLike) -> Floats:
    """s_k = (θ_k(∞) − θ₁(∞))·N/2π, rounded, in order of rising initial heading.

    Examples
    --------
    >>> print(pb.theory.final_slots(np.radians([0, 30, 60]), np.radians([1, -119, 121])))
    [ 0. -1.  1.]
    """
    final = final_by_heading(headings, final_headings)
    return _slots(final.reshape(-1, final.shape[-1])).reshape(final.shape)


@fused
def _slots(final: Floats) -> Floats:
    agents = final.shape[-1]
    ahead_of_first = final - final[..., 0, None]
    return np.rint(ahead_of_first * (agents / (2 * np.pi)))


def in_paper_slots(headings: ArrayLike, final_headings: ArrayLike) -> Flags:
    """Whether the slots are (0, 1, ..., N − 1), as the paper takes them to be.

    This asks more than the cyclic order, which two passes restore: slots (0, −2, −1) keep it too.
    """
    slots = final_slots(headings, final_headings)
    return np.asarray((slots == np.arange(slots.shape[-1])).all(axis=-1))


@once_per_start
def ranked_heading(batch: Batch) -> Floats:
    (heading,) = by_heading(batch.initial_heading)
    return heading


def _ranked(batch: Batch, values: Floats) -> Floats:
    if common_start(batch) is None:
        _, values = by_heading(batch.initial_heading, values)
        return values
    order = np.argsort(principal(batch.initial_heading[0]), kind="stable")
    return values if (np.diff(order) > 0).all() else values.T[order].T


@once_per_batch
def ranked_gain(batch: Batch) -> Floats:
    return _ranked(batch, batch.gain)


@once_per_start
def _initial_turns(batch: Batch) -> Floats:
    return whole_turns(batch.initial_heading)


@once_per_batch
def ranked_final(batch: Batch) -> Floats:
    return _ranked(batch, batch.final_heading - _initial_turns(batch))


@once_per_batch
def ranked_slots(batch: Batch) -> Floats:
    return _slots(ranked_final(batch))


def ends_in_paper_slots(batch: Batch) -> Flags:
    return np.asarray((ranked_slots(batch) == np.arange(batch.agents)).all(axis=1))


PAPER_SLOTS = Hypothesis("agents that end in slots (0, 1, 2)", ends_in_paper_slots)


def offsets(heading: Floats, order: Any, on_axis: Any = ON_AXIS) -> Floats:
    """Each heading from Ψ = arg p, or 0 for an agent on that axis, ahead or astern."""
    offset = wrap(heading - np.angle(order)[..., None])
    from_the_beam = np.abs(np.abs(offset) - np.pi / 2)
    return np.where(from_the_beam >= np.pi / 2 - on_axis, 0.0, offset)


def _rises_outward(offset: Floats, gains: ArrayLike) -> Flags:
    offset, gain = sorted_by(offset, gains)
    # For each pair of neighbours:
    rise = np.diff(gain, axis=-1)
    both_below = offset[..., 1:] < 0
    both_above = offset[..., :-1] > 0
    falls_outward = (both_below & (rise > 0)) | (both_above & (rise < 0))
    return np.asarray(~falls_outward.any(axis=-1) & (gain >= 0).all(axis=-1))


@by_labels
def gain_order_assumption(headings: ArrayLike, gains: ArrayLike) -> Flags:
    """Assumption III.1: on each side of Ψ(0), gains do not fall with distance from it.

    No gain may be negative. An agent on the axis may have any other. Ψ(0) must exist: p(0) ≠ 0.

    Examples
    --------
    >>> print(pb.theory.gain_order_assumption(np.radians([0, 10, 60]), [[2, 1, 1], [1, 2, 1]]))
    [ True False]
    """
    heading = np.asarray(headings, float)
    return _rises_outward(offsets(heading, order_parameter(heading)), gains)


@once_per_start
def ranked_offsets(batch: Batch) -> Floats:
    blur = start_error(batch) / np.maximum(np.abs(initial_order(batch)), 1e-3)
    return offsets(ranked_heading(batch), initial_order(batch), ON_AXIS + blur[:, None])


GAIN_ORDER = Hypothesis(
    "the gain-order assumption (III.1)",
    lambda batch: _rises_outward(ranked_offsets(batch), ranked_gain(batch)),
)

ORDERED_START = (needs.POSITIVE, needs.DISTINCT, needs.UNBALANCED, GAIN_ORDER)
"""What section III assumes of the headings and the gains."""

SECTION_III = (needs.TWO_OR_THREE, *ORDERED_START)
"""What Lemma III.2 and the theorems of section III assume."""


def scatter_by_slots(
    ax: "Axes", x: Floats, y: Floats, batch: Batch, outside: Flags, outside_label: str, **style: Any
) -> None:
    """A dot for each member, coloured by its slots unless it is `outside`."""
    in_slots = ends_in_paper_slots(batch)
    slots_label = "slots (0, 1, 2)" if batch.agents == 3 else "slots (0, 1)"
    size = max(2, min(30, 4e4 / batch.count))
    style = {"s": size, "linewidths": 0, "rasterized": True} | style
    for chosen, colour, label in (
        (in_slots & ~outside, SKY, slots_label),
        (~in_slots & ~outside, BLUE, "other slots"),
        (outside, RED, outside_label),
    ):
        if chosen.any():
            ax.scatter(x[chosen], y[chosen], color=colour, label=label, **style)


def legend_with_large_dots(ax: "Axes", columns: int = 4) -> None:
    legend_above(ax, columns)
    for handle in getattr(ax.get_legend(), "legend_handles", ()):
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([24])
