"""Members inside the package: plain arrays by name, with the member as the first axis."""

from collections.abc import Iterable
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasebalance.tolerances import HALF_TURN_ALLOWANCE

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Interval = tuple[Floats, Floats]  # the low ends, and the high ones

Columns = dict[str, NDArray[Any]]
"""Keyed by the dataset's variable names."""

SCRAMBLES = 32
"""Sobol samples are dealt in turn to this many independent sequences."""


class Status(IntEnum):
    """How a member ended."""

    SETTLED = 0
    STUCK = 1  # at rest, but not balanced
    UNSETTLED = 2  # out of time or steps
    DIVERGED = 3  # a state stopped being finite


BUILT_IN_STATUSES = (Status.SETTLED, Status.STUCK, Status.UNSETTLED)
"""A built-in law's rates are bounded, so its members cannot diverge."""


def size(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def agent_count(columns: Columns) -> int:
    return int(next(values.shape[1] for values in columns.values() if values.ndim == 2))


def select(columns: Columns, which: Any) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def concatenate(batches: Iterable[Columns]) -> Columns:
    first, *others = batches
    if not others:
        return first
    return {name: np.concatenate([batch[name] for batch in (first, *others)]) for name in first}


def over_agents(operation: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
    """Reduce along the agents. NumPy's own `reduce` is slow for a short last axis."""
    if values.shape[1] < 16:
        return np.asarray(reduce(operation, values.T))
    return np.asarray(operation.reduce(values, axis=1))


def wrap(angle: Any) -> Floats:
    """An angle brought into the range from −π to π."""
    return np.asanyarray(angle - 2 * np.pi * np.rint(np.multiply(angle, 0.5 / np.pi)))


def whole_turns(heading: Any) -> Floats:
    """The angle to take from a heading to bring it into (−π, π], where the paper takes it."""
    return np.asarray(
        2 * np.pi * np.ceil(np.multiply(heading, 0.5 / np.pi) - (0.5 + HALF_TURN_ALLOWANCE))
    )
