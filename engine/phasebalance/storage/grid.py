"""Where members lie in a result's arrays, and the blocks in which they are written.

CF wants every axis in order, so an unsorted one is stored sorted, with each value's place in the
study. A member's *place* counts through the arrays as they are stored. It is the member's index,
unless an axis has been sorted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.model.columns import Integers

SAMPLES_AT_ONCE = 2**20  # of their numbers, which are not worth reading if there are more
_PLACE = "_place_in_study"


def sample_type(count: int) -> str:
    """Of the stored numbers of so many samples."""
    return "i4" if count < 2**31 else "i8"


@dataclass(frozen=True)
class Grid:
    sizes: dict[str, int]
    orders: dict[str, list[int]]  # for each axis that is stored in another order, what it lists
    block_shape: list[int]  # a block's members have consecutive places

    @classmethod
    def in_blocks(cls, sizes: dict[str, int], orders: dict[str, list[int]], most: int) -> "Grid":
        """With at most `most` members in a block."""
        shape: list[int] = []
        for length in reversed(sizes.values()):
            blocks = ceil(length / max(most, 1))
            shape.insert(0, ceil(length / blocks))  # even, as zarr pads the last one
            most //= length
        return cls(sizes, orders, shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return prod(self.shape)

    def indices(self, start: int, stop: int) -> Integers:
        """Of the members at the places from `start` up to `stop`."""
        places = np.arange(start, stop)
        if not self.orders:
            return places
        along = dict(zip(self.sizes, np.unravel_index(places, self.shape), strict=True))
        for dim, order in self.orders.items():
            along[dim] = np.take(order, along[dim])
        return np.asarray(np.ravel_multi_index(tuple(along.values()), self.shape))

    def block_ranges(self, place: int) -> list[range]:
        """The block that has this place, along each axis."""
        ranges: list[range] = []
        for length, step in zip(reversed(self.shape), reversed(self.block_shape), strict=True):
            place, along = divmod(place, length)
            first = along - along % step
            ranges.insert(0, range(first, min(first + step, length)))
        return ranges

    def block_at(self, place: int) -> range:
        """The places of the block that has this one."""
        ranges = self.block_ranges(place)
        start = 0
        for length, along in zip(self.shape, ranges, strict=True):
            start = start * length + along.start
        return range(start, start + prod(map(len, ranges)))

    def blocks(self, start: int, stop: int) -> Iterator[range]:
        """Those that make up a range, which begins with a block."""
        while start < stop:
            block = self.block_at(start)
            yield block
            start = block.stop

    def indexers(self, places: range) -> dict[str, slice]:
        """For `isel`. The places are a block, or the first whole samples of one."""
        first = np.unravel_index(places[0], self.shape)
        last = np.unravel_index(places[-1], self.shape)
        ends = zip(self.sizes, first, last, strict=True)
        return {dim: slice(int(low), int(high) + 1) for dim, low, high in ends}


def sorting_orders(dataset: xr.Dataset) -> dict[Any, Integers]:
    """For each numeric axis that neither rises nor falls, the order that sorts it."""
    return {
        dim: np.argsort(index.to_numpy(), kind="stable")
        for dim, index in dataset.indexes.items()
        if index.dtype.kind in "iuf"
        and not (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    }


def in_stored_order(dataset: xr.Dataset) -> xr.Dataset:
    orders = sorting_orders(dataset)
    attributes = {"long_name": "place of the value in the study's list", "units": "1"}
    places = {
        f"{dim}{_PLACE}": (dim, order.astype(np.int32), attributes) for dim, order in orders.items()
    }
    return dataset.isel(orders).assign_coords(places)


def in_study_order(dataset: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in dataset.coords if str(name).endswith(_PLACE)]
    places = [dataset.variables[name] for name in names]
    orders = {place.dims[0]: np.argsort(place.values) for place in places if place.ndim == 1}
    return dataset.drop_vars(names).isel(orders)
