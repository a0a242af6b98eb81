"""Opens and writes netCDF results."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.dataset.variables import VARIABLES, require_known_format, variable_attributes
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, size

_SAMPLE = {"long_name": "sample", "units": "1"}


def _long_sample_range(path: Path) -> int:
    """The number of samples, if they count from 0 and are too many to be worth reading."""
    with netCDF4.Dataset(path) as file:
        sample = file.variables.get("sample")
        if sample is None or sample.dimensions != ("sample",) or len(sample) < 2**20:
            return 0
        return len(sample) if (sample[0], sample[-1]) == (0, len(sample) - 1) else 0


def open_file(path: Path) -> xr.Dataset:
    """A result file, read only as far as it is used."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; check the path")
    try:
        samples = _long_sample_range(path)
        dataset = xr.open_dataset(
            path,
            engine="netcdf4",
            cache=False,
            decode_times=False,
            decode_timedelta=False,
            drop_variables=["sample"] if samples else None,
        )
        if samples:
            dataset.coords["sample"] = ("sample", pd.RangeIndex(samples), _SAMPLE)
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
    sample.setncatts(_SAMPLE)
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
