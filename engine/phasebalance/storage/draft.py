"""The result of a run that keeps its members, while they are being written into it.

It lies in a folder of its own, with a receipt for each block. A block counts only if its receipt
has the checksum of the bytes that are there, so one that was half written never shows as data. The
folder's name is never used again, so a worker presumed dead cannot write into a later draft.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from phasebalance.model.columns import Columns, Integers
from phasebalance.storage import chunks
from phasebalance.storage.arrays import Arrays, Column, NetcdfArrays, ZarrArrays, names_zarr
from phasebalance.storage.atomic import remove
from phasebalance.storage.grid import Grid

_PREFIX = "draft_"
_LAYOUT = "layout.npz"


def _checksum(members: Columns) -> str:
    checksum = xxhash.xxh3_128()
    for values in members.values():
        checksum.update(values.data)
    return checksum.hexdigest()


def new_folder(run_folder: Path) -> Path:
    folder = run_folder.absolute() / f"{_PREFIX}{os.urandom(8).hex()}"
    folder.mkdir()
    return folder


def folders_in(run_folder: Path) -> list[Path]:
    return sorted(run_folder.absolute().glob(f"{_PREFIX}*"))


def discard(folder: Path) -> None:
    """The layout goes first, so that what a kill leaves of the rest is no draft."""
    (folder / _LAYOUT).unlink(missing_ok=True)
    remove(folder)


@dataclass(frozen=True)
class Draft:
    arrays: Arrays
    digest: str  # of the study
    header: str  # a digest of the result's attributes, which cannot be changed once written

    @classmethod
    def open(cls, folder: Path) -> "Draft | None":
        layout = chunks.load_record(folder / _LAYOUT)
        if layout is None:
            return None
        path = folder / layout["name"]
        if not path.exists():  # it has become the result
            return None
        columns = {name: Column(*column) for name, column in layout["columns"].items()}
        kind = ZarrArrays if names_zarr(path) else NetcdfArrays
        grid = Grid(*layout["grid"].values())  # in the order of its fields
        return cls(kind(path, grid, columns), layout["digest"], layout["header"])

    @property
    def folder(self) -> Path:
        return self.arrays.path.parent

    @property
    def grid(self) -> Grid:
        return self.arrays.grid

    def save_layout(self) -> None:
        layout = {
            "name": self.arrays.path.name,
            "grid": asdict(self.grid),
            "columns": self.arrays.columns,
            "digest": self.digest,
            "header": self.header,
        }
        chunks.save_record(self.folder / _LAYOUT, layout, durable=True)

    def write(self, block: range, members: Columns) -> None:
        """The members of one block, by their places."""
        stored = self.arrays.as_stored(members)
        self.arrays.write(block, stored)
        chunks.save_record(self._receipt(block), {"checksum": _checksum(stored)})

    def read(self, block: range) -> Columns:
        return self.arrays.as_stored(
            {name: self.arrays.read(block, name) for name in self.arrays.columns}
        )

    def finished_blocks(self) -> list[range]:
        """In order. It reads them all."""
        listed = [chunk.members for chunk in chunks.listed_chunks(self.folder, self.digest)]
        return [block for block in listed if self._is_sound(block)]

    def _is_sound(self, block: range) -> bool:
        with suppress(OSError, ValueError):
            found = {"checksum": _checksum(self.read(block))}
            return chunks.load_record(self._receipt(block)) == found
        return False

    def _receipt(self, block: range) -> Path:
        return chunks.Chunk(block.start, block.stop, self.digest).path(self.folder)


class Finished(NamedTuple):
    """The members that an unfinished run holds, as ranges."""

    ranges: list[range]
    names: list[str]
    indices: Callable[[range], Integers]  # in rising order
    read: Callable[[str, range], Any]  # one variable, in that order

    def count_members(self) -> int:
        return sum(map(len, self.ranges))
