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
from phasebalance.model.dataset import SAMPLE_ATTRIBUTES
from phasebalance.storage.arrays import SAMPLES_AT_ONCE, Grid, sample_type

JOINT_METADATA = ".zmetadata"
# xarray hides an attribute whose name begins with _nc, so no copy that it makes inherits this one.
_VARIABLES = "_nc_phasebalance_variables"
_VARIABLES_IN_FORMAT_2 = "phasebalance_variables"  # a key of the joint metadata


def _dump(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.compute(scheduler="sync").drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OT":
            dataset[name] = (variable.dims, variable.values.astype(str), variable.attrs)
    dataset.to_zarr(
        LocalStore(path),  # zarr would read a plain path as a URL, and cut it at # or ?
        mode="w-",
        zarr_format=2,
        consolidated=False,
        write_empty_chunks=True,
        encoding={name: {"_FillValue": None} for name in dataset.variables},
    )


def _seal(path: Path, names: list[Any]) -> None:
    """List the variables, so that a missing one shows and their order is kept."""
    zarr.open_group(LocalStore(path), mode="r+", zarr_format=2).attrs[_VARIABLES] = names
    zarr.consolidate_metadata(LocalStore(path), zarr_format=2)


def write_dataset(dataset: xr.Dataset, path: Path, compress: bool = False) -> None:
    """Write a whole dataset. It is always compressed, which costs a store nothing."""
    _dump(dataset, path)
    _seal(path, list(dataset.variables))


def lay_out(path: Path, frame: xr.Dataset, grid: Grid, example: xr.Dataset) -> dict[str, int]:
    """Write `frame`, and declare the members' arrays. Each begins where its own files do."""
    _dump(frame, path)
    group: Any = zarr.open_group(LocalStore(path), mode="r+", zarr_format=2)
    if "sample" in grid.sizes and "sample" not in frame.variables:
        _write_sample_numbers(group, grid.sizes["sample"])
    for name, variable in example.variables.items():
        _member, *own_dims = variable.dims
        _count, *own_shape = variable.shape
        attributes = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
        group.create_array(
            str(name),
            shape=(*grid.shape, *own_shape),
            chunks=(*grid.chunk_shape, *own_shape),
            dtype=variable.dtype,
            order="C",
            compressors=None,
            filters=None,
            fill_value=None,
            attributes=attributes | {"_ARRAY_DIMENSIONS": [*grid.sizes, *own_dims]},
        )
    samples = ["sample"] if "sample" in grid.sizes else []
    _seal(path, list(dict.fromkeys([*frame.variables, *samples, *example.variables])))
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


def _damage(path: Path, missing: str) -> InputError:
    return InputError(
        f"{path} is damaged: it lacks {missing}, or some of it; copy it again, or run the study "
        "again"
    )


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _own_arrays(path: Path) -> dict[str, Any]:
    """The metadata of each array, in order, if this package wrote the store."""
    found = {file.parent.name: _json(file) for file in sorted(path.glob("*/.zarray"))}
    if listed := _json(path / ".zattrs").get(_VARIABLES):
        if missing := [name for name in listed if name not in found]:
            raise _damage(path, missing[0])
        return {name: found[name] for name in listed}
    joint = _json(path / JOINT_METADATA)
    for key, array in joint.get("metadata", {}).items():
        if key.endswith("/.zarray"):
            found[key.removesuffix("/.zarray")] = array
    if listed := joint.get(_VARIABLES_IN_FORMAT_2):
        return {name: found[name] for name in listed if name in found}
    # Format 2's list is easily lost. But xarray would have given the floats a fill value.
    fills = [array["fill_value"] for array in found.values()]
    return found if all(fill is None for fill in fills) else {}


def _least_chunk_bytes(array: dict[str, Any]) -> int:
    is_plain = not (array["compressor"] or array["filters"])
    return prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize if is_plain else 1


class _ZarrStore(LocalStore):
    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)
        self._stamp = _stamp(root)
        # Another writer leaves out the chunks that hold nothing but the fill value.
        arrays = _own_arrays(root)
        self.least_chunk_bytes = {name: _least_chunk_bytes(each) for name, each in arrays.items()}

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
            raise _damage(self.root, key)
        return value


def _long_sample_range(store: _ZarrStore) -> int:
    """The number of samples, if they count from 0 and are too many to be worth reading."""
    sample: Any = zarr.open_group(store, mode="r").get("sample")
    if sample is None or sample.ndim != 1 or sample.size < SAMPLES_AT_ONCE:
        return 0
    places = np.linspace(0, sample.size - 1, 8).astype(int)
    return int(sample.size) if np.array_equal(sample[places], places) else 0


def read(path: Path) -> xr.Dataset:
    store = _ZarrStore(path.resolve())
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
