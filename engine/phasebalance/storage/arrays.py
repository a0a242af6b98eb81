"""A result's per-member variables as plain bytes, which any process can write a block of.

Both formats store them uncompressed. So once a library has laid the result out, a worker needs
neither that library nor a lock.
"""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phasebalance.model.columns import Columns
from phasebalance.storage.atomic import flush, replacing
from phasebalance.storage.grid import Grid


def names_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


class Column(NamedTuple):
    """One variable."""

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
    columns: dict[str, Column]

    def as_stored(self, members: Columns) -> Columns:
        return {
            name: np.ascontiguousarray(members[name], column.dtype)
            for name, column in self.columns.items()
        }

    @abstractmethod
    def write(self, block: range, members: Columns) -> None:
        """`members` must be `as_stored`."""

    @abstractmethod
    def read(self, block: range, name: str) -> Any:
        """Raises an OSError or a ValueError if the bytes are not there."""

    @abstractmethod
    def flush(self) -> None:
        """Wait until all that was written is on the disk."""


class NetcdfArrays(Arrays):
    """Each variable is one stretch of the file."""

    def write(self, block: range, members: Columns) -> None:
        with self.path.open("rb+") as file:
            for name, column in self.columns.items():
                start = file.seek(column.offset + block.start * column.member_bytes)
                length = file.write(members[name].data)
                if hasattr(os, "posix_fadvise"):  # the disk starts now, and not at the end
                    os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_DONTNEED)

    def read(self, block: range, name: str) -> Any:
        column = self.columns[name]
        shape = (len(block), *column.own_shape)
        start = column.offset + block.start * column.member_bytes
        return np.fromfile(self.path, column.dtype, prod(shape), offset=start).reshape(shape)

    def flush(self) -> None:
        flush(self.path)


class ZarrArrays(Arrays):
    """Each block of each variable is a file, which takes its name only when it is whole."""

    def write(self, block: range, members: Columns) -> None:
        lengths = [len(along) for along in self.grid.block_ranges(block.start)]
        for name, column in self.columns.items():
            values = members[name].reshape((*lengths, *column.own_shape))
            if lengths != self.grid.block_shape:
                padded = np.zeros((*self.grid.block_shape, *column.own_shape), column.dtype)
                padded[tuple(map(slice, lengths))] = values
                values = padded
            # What a killed writer leaves behind lies outside the store.
            with replacing(self._file(block, name), self.path.parent) as temporary:
                temporary.write_bytes(values.data)

    def read(self, block: range, name: str) -> Any:
        column = self.columns[name]
        padded = np.fromfile(self._file(block, name), column.dtype)
        padded = padded.reshape((*self.grid.block_shape, *column.own_shape))
        used = tuple(slice(len(along)) for along in self.grid.block_ranges(block.start))
        return padded[used].reshape((len(block), *column.own_shape))

    def flush(self) -> None:
        """Each block's writer has, on its own machine."""

    def _file(self, block: range, name: str) -> Path:
        ranges = zip(self.grid.block_ranges(block.start), self.grid.block_shape, strict=True)
        numbers = [along.start // step for along, step in ranges]
        numbers += [0 for _ in self.columns[name].own_shape]
        return self.path / name / ".".join(map(str, numbers or [0]))
