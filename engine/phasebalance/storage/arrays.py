"""Where members lie in a result's arrays, and how any process can write a chunk of them.

CF wants every axis in order, so an unsorted one is stored sorted, with each value's place in the
study. A member's *place* counts through the arrays as they are stored. It is the member's index,
unless an axis has been sorted.

Both formats store the arrays uncompressed. So once a library has laid the result out, a worker
needs neither that library nor a lock.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.model.columns import Columns, Integers
from phasebalance.storage.atomic import flush, replacing

SAMPLES_AT_ONCE = 2**20  # of their numbers, which are not worth reading if there are more
_PLACE = "_place_in_study"


def sample_type(count: int) -> str:
    """The type in which the numbers of so many samples are stored."""
    return "i4" if count < 2**31 else "i8"


@dataclass(frozen=True)
class Grid:
    sizes: dict[str, int]
    orders: dict[str, list[int]]  # for each axis that is stored in another order, what it lists
    chunk_shape: list[int]  # a chunk's members have consecutive places

    @classmethod
    def in_chunks(cls, sizes: dict[str, int], orders: dict[str, list[int]], most: int) -> "Grid":
        """A grid with at most `most` members in a chunk."""
        shape: list[int] = []
        for length in reversed(sizes.values()):
            count = ceil(length / max(most, 1))
            shape.insert(0, ceil(length / count))  # even, as zarr pads the last one
            most //= length
        return cls(sizes, orders, shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return prod(self.shape)

    def indices(self, start: int, stop: int) -> Integers:
        """The indices of the members at the places from `start` up to `stop`."""
        places = np.arange(start, stop)
        if not self.orders:
            return places
        along = dict(zip(self.sizes, np.unravel_index(places, self.shape), strict=True))
        for dim, order in self.orders.items():
            along[dim] = np.take(order, along[dim])
        return np.asarray(np.ravel_multi_index(tuple(along.values()), self.shape))

    def chunk_ranges(self, place: int) -> list[range]:
        """The chunk that has this place, along each axis."""
        ranges: list[range] = []
        for length, step in zip(reversed(self.shape), reversed(self.chunk_shape), strict=True):
            place, along = divmod(place, length)
            first = along - along % step
            ranges.insert(0, range(first, min(first + step, length)))
        return ranges

    def chunk_at(self, place: int) -> range:
        """The places of the chunk that has this one."""
        ranges = self.chunk_ranges(place)
        start = 0
        for length, along in zip(self.shape, ranges, strict=True):
            start = start * length + along.start
        return range(start, start + prod(map(len, ranges)))

    def chunks(self, start: int, stop: int) -> Iterator[range]:
        """The chunks that make up a range of places, which begins with one."""
        while start < stop:
            chunk = self.chunk_at(start)
            yield chunk
            start = chunk.stop

    def indexers(self, places: range) -> dict[str, slice]:
        """The slices for `isel` of a chunk, or of the first whole samples of one."""
        first = np.unravel_index(places[0], self.shape)
        last = np.unravel_index(places[-1], self.shape)
        ends = zip(self.sizes, first, last, strict=True)
        return {dim: slice(int(low), int(high) + 1) for dim, low, high in ends}


def sorting_orders(dataset: xr.Dataset) -> dict[Any, Integers]:
    """The order that sorts each numeric axis that neither rises nor falls."""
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


def names_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


class StoredVariable(NamedTuple):
    """How one variable lies on the disk."""

    dtype: str
    own_shape: list[int]  # of one member's values
    offset: int = 0  # where it begins in a netCDF file

    @property
    def member_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * prod(self.own_shape)


@dataclass(frozen=True)
class Arrays(ABC):
    path: Path
    grid: Grid
    columns: dict[str, StoredVariable]

    def as_stored(self, members: Columns) -> Columns:
        return {
            name: np.ascontiguousarray(members[name], column.dtype)
            for name, column in self.columns.items()
        }

    @abstractmethod
    def write(self, chunk: range, members: Columns) -> None:
        """Write a chunk of members, which must be `as_stored`."""

    @abstractmethod
    def read(self, chunk: range, name: str) -> Any:
        """Raises an OSError or a ValueError if the bytes are not there."""

    @abstractmethod
    def flush(self) -> None:
        """Wait until all that was written is on the disk."""


class NetcdfArrays(Arrays):
    """Each variable is one stretch of the file."""

    def write(self, chunk: range, members: Columns) -> None:
        with self.path.open("rb+") as file:
            for name, column in self.columns.items():
                start = file.seek(column.offset + chunk.start * column.member_bytes)
                length = file.write(members[name].data)
                if hasattr(os, "posix_fadvise"):  # the disk starts now, and not at the end
                    os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_DONTNEED)

    def read(self, chunk: range, name: str) -> Any:
        column = self.columns[name]
        shape = (len(chunk), *column.own_shape)
        start = column.offset + chunk.start * column.member_bytes
        return np.fromfile(self.path, column.dtype, prod(shape), offset=start).reshape(shape)

    def flush(self) -> None:
        flush(self.path)


class ZarrArrays(Arrays):
    """Each chunk of each variable is a file, which takes its name only when it is whole."""

    def write(self, chunk: range, members: Columns) -> None:
        lengths = [len(along) for along in self.grid.chunk_ranges(chunk.start)]
        for name, column in self.columns.items():
            values = members[name].reshape((*lengths, *column.own_shape))
            if lengths != self.grid.chunk_shape:
                padded = np.zeros((*self.grid.chunk_shape, *column.own_shape), column.dtype)
                padded[tuple(map(slice, lengths))] = values
                values = padded
            # What a killed writer leaves behind lies outside the store.
            with replacing(self._file(chunk, name), self.path.parent) as temporary:
                temporary.write_bytes(values.data)

    def read(self, chunk: range, name: str) -> Any:
        column = self.columns[name]
        padded = np.fromfile(self._file(chunk, name), column.dtype)
        padded = padded.reshape((*self.grid.chunk_shape, *column.own_shape))
        used = tuple(slice(len(along)) for along in self.grid.chunk_ranges(chunk.start))
        return padded[used].reshape((len(chunk), *column.own_shape))

    def flush(self) -> None:
        """Each chunk's writer has, on its own machine."""

    def _file(self, chunk: range, name: str) -> Path:
        ranges = zip(self.grid.chunk_ranges(chunk.start), self.grid.chunk_shape, strict=True)
        numbers = [along.start // step for along, step in ranges]
        numbers += [0 for _ in self.columns[name].own_shape]
        return self.path / name / ".".join(map(str, numbers or [0]))
