"""The one place where a result file is opened or written. The suffix chooses the format."""

import os
import sys
from math import prod
from pathlib import Path
from threading import Lock
from typing import Any

import xarray as xr

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns
from phasebalance.model.dataset import require_known_format
from phasebalance.storage import netcdf, old_formats
from phasebalance.storage.arrays import Arrays, Column, NetcdfArrays, ZarrArrays, names_zarr
from phasebalance.storage.atomic import flush, make_folder_of, replacing, require_writable
from phasebalance.storage.grid import Grid, in_stored_order, in_study_order

_ZARR_GROUP_FILES = (".zgroup", "zarr.json")  # in zarr's formats 2 and 3


def _forget_dask_threads() -> None:
    """Results are read by dask's pool, and a fork has none of its threads: it would hang."""
    threaded: Any = sys.modules.get("dask.threaded")
    if threaded:
        threaded.default_pool = None
        threaded.pools.clear()
        threaded.pools_lock = Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_dask_threads)


class NotAResultError(InputError):
    """A file is damaged or foreign, as against out of reach for now."""


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _ZARR_GROUP_FILES)


def require_place_for_result(path: Path) -> None:
    """A folder is only ever replaced if it is a store, or empty."""
    if not names_zarr(path):
        require_writable(path)
        return
    if path.is_dir() and not is_store(path) and any(path.iterdir()):
        raise InputError(f"{path} is a folder that is no zarr store; name another output")
    make_folder_of(path)


def open_file(path: Path) -> xr.Dataset:
    """A result file or store, read only as far as it is used."""
    dataset = open_as_stored(path)
    result = in_study_order(dataset)
    if old_formats.is_format_1(result.attrs):
        result = old_formats.upgraded(result)
    result.set_close(dataset.close)
    return result


def open_as_stored(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"there is no file {path}; check the path")
    try:
        dataset = _format(is_zarr=path.is_dir()).read(path)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read; check its permissions") from None
    except (OSError, ValueError, RuntimeError, AttributeError, KeyError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise NotAResultError(
            f"{path} is damaged or is not {'zarr' if path.is_dir() else 'netCDF'} ({cause}); "
            "give a file that `run` wrote, or run the study again"
        ) from None
    try:
        require_known_format(path, dataset.attrs)
    except InputError as error:
        dataset.close()
        raise NotAResultError(str(error)) from None
    return dataset


def _format(is_zarr: bool) -> Any:
    if not is_zarr:
        return netcdf
    from phasebalance.storage import zarr_store  # netCDF is spared its import

    return zarr_store


def write_dataset(
    dataset: xr.Dataset, path: Path, compress: bool = False, folder: Path | None = None
) -> None:
    """A dataset that fits in memory. It is made in `folder`, and appears only when whole."""
    with replacing(path, folder) as temporary:
        _format(names_zarr(path)).write_dataset(in_stored_order(dataset), temporary, compress)


def lay_out(path: Path, frame: xr.Dataset, grid: Grid, example: xr.Dataset) -> Arrays:
    """A result that has all of `frame`, which is in stored order, and room for the members.

    `example` has their variables, along `member`. Samples are numbered, unless `frame` has them.
    """
    offsets = _format(names_zarr(path)).lay_out(path, frame, grid, example)
    flush(path)
    columns = {}
    for name, variable in example.variables.items():
        _member, *own_shape = variable.shape
        columns[str(name)] = Column(variable.dtype.str, own_shape, offsets[name])
    kind = ZarrArrays if names_zarr(path) else NetcdfArrays
    return kind(path, grid, columns)


def read_members(dataset: xr.Dataset, indexers: dict[str, slice]) -> Columns:
    """The variables that have all the indexers's dimensions, with one axis in their place."""
    count = prod(along.stop - along.start for along in indexers.values())
    members = {}
    for name, array in dataset.data_vars.items():
        if set(indexers) <= set(array.dims):
            variable = (
                array.variable.isel(indexers).compute(scheduler="sync").transpose(*indexers, ...)
            )
            own_shape = [length for dim, length in variable.sizes.items() if dim not in indexers]
            members[str(name)] = variable.values.reshape(count, *own_shape)
    return members
