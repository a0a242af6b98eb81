"""How the paper numbers agents (§III-A), and the slots in which they end.

Initial headings are taken in (−π, π], and agents are ranked by rising heading. A group that ends
evenly spaced has agent k a whole number s_k of spacings 2π/N ahead of agent 1: its slot.
"""

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.errors import InputError
from phasebalance.model.columns import Flags, Floats, whole_turns
from phasebalance.model.laws import principal
from phasebalance.theorems.arguments import by_labels
from phasebalance.theorems.quantities import (
    common_start,
    once_per_start,
)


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
    """θ̃_k = θ_k(0) − 2π(k − 1)/N (§III-A), in order of rising heading."""
    (heading,) = by_heading(headings)
    agents = heading.shape[-1]
    return np.asarray(heading - 2 * np.pi / agents * np.arange(agents))


@by_labels
def final_slots(headings: ArrayLike, final_headings: ArrayLike) -> Floats:
    """s_k = (θ_k(∞) − θ₁(∞))·N/2π, rounded, in order of rising initial heading."""
    return _slots(final_by_heading(headings, final_headings))


def _slots(final: Floats) -> Floats:
    agents = final.shape[-1]
    ahead_of_first = final - final[..., 0, None]
    return np.asarray(np.rint(ahead_of_first * (agents / (2 * np.pi))))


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
    return values.T[order].T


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
