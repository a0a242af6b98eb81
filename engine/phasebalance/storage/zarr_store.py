"""Reads and writes zarr. The rest of the package goes through `storage.result_file`.

Stores are in zarr's format 2: unlike 3, it specifies text and joint metadata. A dataset from here
only ever gives the values of the store that it opened. Plain zarr reads whatever has the store's
name by then, and makes up values for a missing chunk.
"""

import json
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numcodecs import Delta, Zstd
from zarr.storage import LocalStore

from phasebalance.errors import InputError
from phasebalance.model.variables import SAMPLE_ATTRIBUTES
from phasebalance.storage.grid import SAMPLES_AT_ONCE, Grid, sample_type

JOINT_METADATA = ".zmetadata"
OWN_KEY = "phasebalance_variables"


def _dump(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.compute(scheduler="sync").drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":
            dataset[name] = (variable.dims, variable.values.astype(str), variable.attrs)
    dataset.to_zarr(
        path,
        mode="w-",
        zarr_format=2,
        consolidated=False,
        write_empty_chunks=True,
        encoding={name: {"_FillValue": None} for name in dataset.variables},
    )


def _seal(path: Path, names: list[Any]) -> None:
    """Join the metadata, and list the variables beside it, where no copy by xarray inherits them.

    The list keeps their order, which zarr does not, and says that no chunk has been left out.
    """
    zarr.consolidate_metadata(path, zarr_format=2)
    joint = json.loads((path / JOINT_METADATA).read_bytes())
    (path / JOINT_METADATA).write_text(json.dumps(joint | {OWN_KEY: names}), "ascii")


def write_dataset(dataset: xr.Dataset, path: Path, compress: bool = False) -> None:
    """Always compressed, which costs a store nothing."""
    _dump(dataset, path)
    _seal(path, list(dataset.variables))


def lay_out(path: Path, frame: xr.Dataset, grid: Grid, example: xr.Dataset) -> dict[str, int]:
    """Write `frame`, and declare the members' arrays. Each begins where its own files do."""
    _dump(frame, path)
    group: Any = zarr.open_group(path, mode="r+", zarr_format=2)
    if "sample" in grid.sizes and "sample" not in frame.variables:
        _write_sample_numbers(group, grid.sizes["sample"])
    for name, variable in example.variables.items():
        _member, *own_dims = variable.dims
        _count, *own_shape = variable.shape
        attributes = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
        group.create_array(
            str(name),
            shape=(*grid.shape, *own_shape),
            chunks=(*grid.block_shape, *own_shape),
            dtype=variable.dtype,
            order="C",
            compressors=None,
            filters=None,
            fill_value=None,
            attributes=attributes | {"_ARRAY_DIMENSIONS": [*grid.sizes, *own_dims]},
        )
    _seal(path, [*frame.variables, "sample", *example.variables])
    return dict.fromkeys(map(str, example.variables), 0)


def _write_sample_numbers(group: Any, count: int) -> None:
    dtype = sample_type(count)
    sample = group.create_array(
        "sample",
        shape=(count,),
        chunks=(min(count, SAMPLES_AT_ONCE),),
        dtype=dtype,
        filters=[Delta(dtype)],
        compressors=Zstd(level=1),
        fill_value=None,
        attributes=SAMPLE_ATTRIBUTES | {"_ARRAY_DIMENSIONS": ["sample"]},
        config={"write_empty_chunks": True},
    )
    for start in range(0, count, SAMPLES_AT_ONCE):
        stop = min(start + SAMPLES_AT_ONCE, count)
        sample[start:stop] = np.arange(start, stop, dtype=dtype)


def _stamp(path: Path) -> list[tuple[int, int]]:
    """Tells a store from a later one of the same name."""
    found = []
    for name in (".zgroup", "zarr.json"):
        with suppress(OSError):
            status = (path / name).stat()
            found.append((status.st_ino, status.st_mtime_ns))
    return found


def _least_chunk_bytes(path: Path) -> dict[str, int]:
    """For each array of a store of ours, in order. Another writer may leave out chunks of zeros."""
    if not (path / JOINT_METADATA).is_file():
        return {}
    joint = json.loads((path / JOINT_METADATA).read_bytes())
    least = {}
    for name in joint.get(OWN_KEY, []):
        if array := joint["metadata"].get(f"{name}/.zarray"):
            is_plain = not (array["compressor"] or array["filters"])
            plain_bytes = prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
            least[name] = plain_bytes if is_plain else 1
    return least


class _Store(LocalStore):
    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)
        self._stamp = _stamp(root)
        self.least_chunk_bytes = _least_chunk_bytes(root)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if _stamp(self.root) != self._stamp:
            raise InputError(
                f"{self.root} has been replaced or removed since this dataset was opened; "
                "open it again, or call load() on a result that must outlast its store"
            )
        array, _, chunk = key.rpartition("/")
        least = self.least_chunk_bytes.get(array, 0) if chunk[0].isdigit() else 0
        if least and (value is None or len(value) < least):
            raise InputError(
                f"{self.root} is damaged: it lacks {key}, or some of it; copy it again, or run "
                "the study again"
            )
        return value


def _long_sample_range(store: _Store) -> int:
    """The number of samples, if they count from 0 and are too many to be worth reading."""
    sample: Any = zarr.open_group(store, mode="r").get("sample")
    if sample is None or sample.ndim != 1 or sample.size < SAMPLES_AT_ONCE:
        return 0
    places = np.linspace(0, sample.size - 1, 8).astype(int)
    return int(sample.size) if np.array_equal(sample[places], places) else 0


def read(path: Path) -> xr.Dataset:
    store = _Store(path.resolve())
    samples = _long_sample_range(store)
    dataset = xr.open_dataset(
        store,  # type: ignore[arg-type]
        engine="zarr",
        consolidated=(path / JOINT_METADATA).is_file(),
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        drop_variables=["sample"] if samples else None,
    )
    if samples:
        dataset.coords["sample"] = ("sample", pd.RangeIndex(samples), SAMPLE_ATTRIBUTES)
    listed = [*store.least_chunk_bytes, *dataset.variables]
    dataset = dataset[[name for name in dict.fromkeys(listed) if name in dataset.variables]]
    for variable in dataset.variables.values():
        # As characters, if the user saves a copy as netCDF.
        variable.encoding = {"dtype": "S1"} if variable.dtype.kind in "OU" else {}
        if "flag_values" in variable.attrs:  # JSON has forgotten their type
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], np.int8)
    dataset.encoding["source"] = str(store.root)
    return dataset
