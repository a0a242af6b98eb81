"""A member's random numbers: those that follow from the seed and its index, or given ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, Integers

Words = NDArray[np.uint64]

# Each level is a stream of its own. The lowest are for white noise, and its halved steps.
LOSS_LEVEL = 99
HELD_NOISE_LEVEL = 100  # and one more for each further place

CHANCE_PREFIX = "chance_"
"""It begins the names of the columns that hold draws, in place of those from a `noise_key`."""

SEEDS = 2**128  # the keys of Philox


def _bits(whole_number: int | Integers) -> Words:
    return (np.atleast_1d(whole_number) + 2.0**52).view(np.uint64)


def split_mix(words: Words) -> Words:
    """A hash of each word: the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _hashed(state: Words, count: Words) -> Words:
    return split_mix(state + count * np.uint64(0x9E3779B97F4A7C15))


def noise_keys(seed: int, index: Integers) -> Integers:
    """A key for each member, below 2⁵². Two members of one seed never have the same."""
    if seed >= SEEDS:
        raise InputError(f"seed must be a whole number, from 0 to below 2**128; got {seed!r:.60}")
    offset = np.random.Philox(key=seed, counter=2**254).random_raw(1) >> np.uint64(12)
    return ((offset + np.asarray(index, np.uint64)) % np.uint64(2**52)).astype(np.int64)


def normals(key: int, step: int, agents: int, level: int = 0) -> Floats:
    """The standard normal numbers that the kernel draws for one step of a member."""
    stream = _hashed(_hashed(_bits(key), _bits(level)), _bits(step))
    words = _hashed(stream, _bits(np.arange(agents + agents % 2)))
    first, second = ((words >> np.uint64(12)) * 2.0**-52).reshape(-1, 2).T
    pairs = np.sqrt(-2 * np.log(1 - first)) * np.exp(2j * np.pi * second)
    return np.asarray(pairs.view(np.float64)[:agents])


def uniforms(key: int, message: int, links: Integers) -> Floats:
    """The numbers from 0 to 1 that say whether one message is lost, on each link.

    The link from j to k is numbered k·N + j.
    """
    stream = _hashed(_hashed(_bits(key), _bits(LOSS_LEVEL)), _bits(message))
    return (_hashed(stream, _bits(links)) >> np.uint64(12)) * 2.0**-52


def chance_names(columns: Columns) -> list[str]:
    """The names of the columns that hold draws. A parameter's name may begin as theirs do."""
    return [name for name in columns if name.startswith(CHANCE_PREFIX) and columns[name].ndim == 3]


def chance_columns(draws: Mapping[str, Any], count: int) -> Columns:
    """The columns of members that all have these draws, which are named without the prefix."""
    try:
        tables = {name: np.array(rows, float, ndmin=2) for name, rows in draws.items()}
    except (TypeError, ValueError):
        raise InputError("chance: give each kind of draws as rows of equal length") from None
    return {CHANCE_PREFIX + name: np.repeat(rows[None], count, 0) for name, rows in tables.items()}
