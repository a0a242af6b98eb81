"""Whether agents end in the cyclic order that they started in."""

from math import inf, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import Floats

_MOST_COUNTED = 200


class Order(NamedTuple):
    """Of each member."""

    kept: NDArray[np.bool_]
    reference_direction: Floats  # where the agent that started lowest, in (−π, π], has ended
    narrowest_gap: Floats  # at the end, between agents that started as neighbours


@inline
def _sort_by_counting(starts: Floats, ends: Floats, ranked_ends: Floats) -> bool:
    """For a few agents, without a branch that could be mispredicted. False if two start alike."""
    rank_sum, agents = 0, len(starts)
    for k in range(agents):
        rank = 0
        for j in range(agents):
            rank += int(starts[j] < starts[k])
        ranked_ends[rank] = ends[k]
        rank_sum += rank
    return rank_sum == agents * (agents - 1) // 2


@inline
def _is_after(start: float, end: float, other_start: float, other_end: float) -> bool:
    return start > other_start or (start == other_start and end > other_end)


@inline
def _sort(starts: Floats, ends: Floats) -> None:
    """Shell's sort, by start and then by end, in place."""
    gap = 1
    while gap < len(starts) // 3:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(starts)):
            start, end = starts[i], ends[i]
            j = i
            while j >= gap and _is_after(starts[j - gap], ends[j - gap], start, end):
                starts[j], ends[j] = starts[j - gap], ends[j - gap]
                j -= gap
            starts[j], ends[j] = start, end
        gap //= 3


@EntryPoint
def _compare(_: None, initial: Floats, final: Floats, order: Order, work: Floats) -> None:
    starts, ends, ranked = work[0], work[1], work[2]
    agents = len(starts)
    for member in range(len(initial)):
        for k in range(agents):
            # As in `model.columns.whole_turns`.
            whole_turns = 2 * pi * np.ceil(initial[member, k] * (0.5 / pi) - (0.5 + 1e-10))
            starts[k] = initial[member, k] - whole_turns
            ends[k] = final[member, k] - whole_turns
        if agents > _MOST_COUNTED or not _sort_by_counting(starts, ends, ranked):
            _sort(starts, ends)
            for k in range(agents):
                ranked[k] = ends[k]
        # From each agent anticlockwise to the next, a kept order goes round once. The small
        # allowance keeps two agents that end together from counting as a whole turn apart.
        turns, narrowest, previous = 0.0, inf, ranked[agents - 1]
        for k in range(agents):
            gap = (ranked[k] - previous + 1e-12) * (0.5 / pi)
            turns -= np.floor(gap)
            narrowest = min(narrowest, abs(gap - np.rint(gap)))
            previous = ranked[k]
        order.kept[member] = turns <= 1
        order.reference_direction[member] = ranked[0]
        order.narrowest_gap[member] = 2 * pi * narrowest


def compare_order(initial: Floats, final: Floats) -> Order:
    count, agents = initial.shape
    order = Order(np.empty(count, bool), np.empty(count), np.empty(count))
    initial = np.require(initial, requirements=["C", "W"])
    _compare(None, initial, final, order, np.empty((3, agents)))
    return order
