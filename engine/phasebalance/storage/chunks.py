"""The folder of an unfinished run: its manifest, its finished chunks, and its draft.

Every small file is an .npz archive, which checks its own contents as they are read, and is written
under a temporary name. So after any crash a file is whole, absent, or known to be damaged.

A run that keeps its members writes them into a *draft* of the result, with a receipt for each
chunk. A chunk counts only if its receipt has the checksum of the bytes that are there, so one that
was half written never shows as data. The name of a draft's folder is never used again, so a worker
presumed dead cannot write into a later draft.
"""

import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from phasebalance.model.columns import Columns, Integers
from phasebalance.model.dataset import require_known_format
from phasebalance.storage.arrays import (
    Arrays,
    Grid,
    NetcdfArrays,
    StoredVariable,
    ZarrArrays,
    names_zarr,
)
from phasebalance.storage.atomic import remove, replacing

SUFFIX = ".partial"
_MANIFEST = "manifest.npz"

_DRAFT_PREFIX = "draft_"
_LAYOUT = "layout.npz"


class DamagedError(OSError):
    """A saved file is missing, or fails its checksum."""


class Chunk(NamedTuple):
    """The members from `start` up to `stop`, of the study with this digest."""

    start: int
    stop: int
    digest: str

    @property
    def members(self) -> range:
        return range(self.start, self.stop)

    def path(self, folder: Path) -> Path:
        return folder / f"{self.digest}-{self.start:013}-{self.stop:013}.npz"


def folder_for(out: Path) -> Path:
    return out.with_name(out.name + SUFFIX)


def save(path: Path, arrays: Columns, durable: bool = False) -> None:
    """Save arrays as one entry, since a summary has hundreds and each entry takes time.

    What a power cut spoils fails its checksum, and is computed again. So only what is costly to
    lose need be `durable`.
    """
    contents = [(name, values.dtype.str, values.shape) for name, values in arrays.items()]
    packed = b"".join(values.tobytes() for values in arrays.values())
    with replacing(path, durable=durable) as temporary, temporary.open("wb") as file:
        np.savez_compressed(
            file, _contents=_encoded(contents), _packed=np.frombuffer(packed, np.uint8)
        )


def load(path: Path, names: Iterable[str] | None = None) -> Columns:
    """Read the saved arrays: all, or at least those with these names."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if "_packed" in archive:
                return _unpacked(archive)
            # Format 1 has an entry for each array. The archive's own list has no checksum.
            names = names or _read(archive, "_names").tolist()
            return {name: _read(archive, name) for name in names}
    except Exception as error:  # a flipped byte can surface as almost anything
        raise DamagedError(f"{path} is damaged ({error})") from None


def is_sound(path: Path) -> bool:
    try:
        load(path)
    except DamagedError:
        return False
    return True


def _unpacked(archive: Any) -> Columns:
    packed = _read(archive, "_packed")
    arrays = {}
    offset = 0
    for name, dtype, shape in json.loads(_read(archive, "_contents").tobytes()):
        arrays[name] = np.frombuffer(packed, dtype, prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


def _read(archive: Any, name: str) -> Any:
    with archive.zip.open(f"{name}.npy") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # the checksum is tested only at the end
            raise ValueError("an array is shorter than its data")
        return array


def _encoded(value: Any) -> Any:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def save_record(path: Path, record: dict[str, Any], durable: bool = False) -> None:
    save(path, {"json": _encoded(record)}, durable)


def load_record(path: Path) -> dict[str, Any] | None:
    """A saved record, or None if it is missing or damaged."""
    try:
        return dict(json.loads(load(path)["json"].tobytes()))
    except (DamagedError, ValueError, KeyError):
        return None


def listed_chunks(folder: Path, digest: str) -> list[Chunk]:
    """A folder's chunks in order, with the longest first among those that start together."""
    found = []
    for path in folder.glob("*.npz"):
        if name := re.fullmatch(rf"{digest}-(?P<start>\d+)-(?P<stop>\d+)\.npz", path.name):
            found.append(Chunk(int(name["start"]), int(name["stop"]), digest))
    return sorted(found, key=lambda chunk: (chunk.start, -chunk.stop))


def saved_chunks(
    folder: Path, digest: str, members: range, use: Callable[[Chunk, Columns], Any] | None = None
) -> list[Chunk]:
    """The sound chunks within a range of members, in order and without overlap.

    `use` is given each with its arrays, as a chunk of a live run may soon be merged away.
    """
    sound = []
    start = members.start
    for chunk in listed_chunks(folder, digest):
        if start <= chunk.start and chunk.stop <= members.stop:
            try:
                arrays = load(chunk.path(folder))
            except DamagedError:
                continue
            if use:
                use(chunk, arrays)
            sound.append(chunk)
            start = chunk.stop
    return sound


def gaps(members: range, done: Iterable[range]) -> list[range]:
    """What `done`, which is in order and within `members`, leaves of them."""
    found = []
    start = members.start
    for some in done:
        found.append(range(start, some.start))
        start = some.stop
    found.append(range(start, members.stop))
    return [gap for gap in found if gap]


def write_manifest(folder: Path, attributes: dict[str, Any]) -> None:
    save_record(folder / _MANIFEST, attributes)


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The attributes that the result will have; None if they are missing or damaged."""
    attributes = load_record(folder / _MANIFEST)
    if attributes is not None:
        require_known_format(folder, attributes)
    return attributes


def _checksum(members: Columns) -> str:
    checksum = xxhash.xxh3_128()
    for values in members.values():
        checksum.update(values.data)
    return checksum.hexdigest()


def new_draft_folder(run_folder: Path) -> Path:
    folder = run_folder.absolute() / f"{_DRAFT_PREFIX}{os.urandom(8).hex()}"
    folder.mkdir()
    return folder


def draft_folders(run_folder: Path) -> list[Path]:
    return sorted(run_folder.absolute().glob(f"{_DRAFT_PREFIX}*"))


def discard_draft(folder: Path) -> None:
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
        layout = load_record(folder / _LAYOUT)
        if layout is None:
            return None
        path = folder / layout["name"]
        if not path.exists():  # it has become the result
            return None
        columns = {name: StoredVariable(*column) for name, column in layout["columns"].items()}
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
        save_record(self.folder / _LAYOUT, layout, durable=True)

    def write(self, chunk: range, members: Columns) -> None:
        """The members of one chunk, by their places."""
        stored = self.arrays.as_stored(members)
        self.arrays.write(chunk, stored)
        save_record(self._receipt(chunk), {"checksum": _checksum(stored)})

    def read(self, chunk: range) -> Columns:
        return self.arrays.as_stored(
            {name: self.arrays.read(chunk, name) for name in self.arrays.columns}
        )

    def finished_chunks(self) -> list[range]:
        """The chunks that are whole, in order. It reads them all."""
        listed = [chunk.members for chunk in listed_chunks(self.folder, self.digest)]
        return [chunk for chunk in listed if self._is_sound(chunk)]

    def _is_sound(self, chunk: range) -> bool:
        with suppress(OSError, ValueError):
            found = {"checksum": _checksum(self.read(chunk))}
            return load_record(self._receipt(chunk)) == found
        return False

    def _receipt(self, chunk: range) -> Path:
        return Chunk(chunk.start, chunk.stop, self.digest).path(self.folder)


class Finished(NamedTuple):
    """The members that an unfinished run holds, as ranges."""

    ranges: list[range]
    names: list[str]
    indices: Callable[[range], Integers]  # in rising order
    read: Callable[[str, range], Any]  # one variable, in that order

    def count_members(self) -> int:
        return sum(map(len, self.ranges))
