"""Writes files so that they appear whole or not at all, and opens netCDF results."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.dataset.variables import FORMAT_VERSION, VARIABLES, variable_attributes
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, size


@contextmanager
def replacing(path: Path, folder: Path | None = None, durable: bool = True) -> Iterator[Path]:
    """A temporary name, in `folder` or beside `path`, that takes `path`'s place on success."""
    temporary = (folder or path.parent) / f".{os.urandom(6).hex()}.tmp"
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Make the folder of an output, or say why the output cannot go there."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder of {path}: {error.strerror}") from None


def require_known_format(path: Path, attributes: dict[Any, Any]) -> None:
    version = attributes.get("format_version")
    if "phasebalance_version" not in attributes or not isinstance(version, int | np.integer):
        raise InputError(f"{path} is not a result of phasebalance; give a file that `run` wrote")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade phasebalance"
        )


def open_file(path: Path) -> xr.Dataset:
    """A result file, read only as far as it is used."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; check the path")
    try:
        dataset = xr.open_dataset(
            path, engine="netcdf4", cache=False, decode_times=False, decode_timedelta=False
        )
    except (OSError, ValueError, RuntimeError, AttributeError, KeyError) as error:
        raise InputError(
            f"{path} is damaged or is not netCDF ({getattr(error, 'strerror', error)}); "
            "give a file that `run` wrote, or run the study again"
        ) from None
    try:
        require_known_format(path, dataset.attrs)
    except InputError:
        dataset.close()
        raise
    return dataset


def write_dataset(dataset: xr.Dataset, path: Path, compress: bool = False) -> None:
    encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in dataset.coords}
    if compress:
        encoding |= {name: {"zlib": True} for name, v in dataset.data_vars.items() if v.size > 512}
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def _slabs(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """The rectangular pieces that make up a range of an array's elements, in order."""
    if not shape:
        yield ()
        return
    stride = prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, stride)
        if offset == 0 and (rows := (stop - start) // stride):
            yield (slice(row, row + rows), *(slice(0, n) for n in shape[1:]))
            start += rows * stride
        else:
            end = min(stride, offset + stop - start)
            for rest in _slabs(offset, end, shape[1:]):
                yield (slice(row, row + 1), *rest)
            start += end - offset


def write_members(
    path: Path, frame: xr.Dataset, sizes: dict[str, int], pieces: Iterator[Columns]
) -> None:
    """Stream consecutive members into a file, whose coordinates and attributes are `frame`'s."""
    import netCDF4

    write_dataset(frame, path)
    labels = " ".join(str(name) for name in frame.coords if name not in frame.dims)
    with netCDF4.Dataset(path, "a") as file:
        file.set_fill_off()
        if labels:
            file.delncattr("coordinates")
        if "sample" in sizes:
            _write_sample_numbers(file, sizes["sample"])
        start = 0
        for piece in pieces:
            for name, values in piece.items():
                if name not in file.variables:
                    _define(file, name, values.dtype, tuple(sizes), labels)
                done = 0
                for slab in _slabs(start, start + size(piece), tuple(sizes.values())):
                    shape = [part.stop - part.start for part in slab]
                    some = values[done : done + prod(shape)].reshape(
                        *shape, *values.shape[1:] or ([] if shape else [1])
                    )
                    file[name][(*slab, ...)] = some.view(np.int8) if some.dtype == bool else some
                    done += prod(shape)
            start += size(piece)


def _write_sample_numbers(file: Any, count: int) -> None:
    file.createDimension("sample", count)
    sample = file.createVariable("sample", "i4" if count < 2**31 else "i8", ("sample",))
    sample.setncatts({"long_name": "sample", "units": "1"})
    for start in range(0, count, 2**20):
        sample[start : start + 2**20] = np.arange(start, min(start + 2**20, count))


def _define(file: Any, name: str, dtype: Any, dims: tuple[str, ...], labels: str) -> None:
    flag = dtype == np.dtype(bool)
    variable = file.createVariable(name, "i1" if flag else dtype, dims + VARIABLES[name].dims)
    variable.set_auto_maskandscale(False)
    variable.setncatts(variable_attributes(name))
    if flag:
        variable.setncattr("dtype", "bool")  # xarray's convention
    if labels:
        variable.setncattr("coordinates", labels)
