"""Reads and writes netCDF. The rest of the package goes through `storage.result_file`.

The library allows one thread at a time, even for different files. A dataset from here only ever
gives the values of the file that it opened. xarray's own reader opens a file again by its name,
and so may read a newer one. It also opens a file once for each dataset, which crashes HDF5 if the
file has strings of variable length.
"""

import os
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import (
    AbstractDataStore,
    BackendArray,
    NetCDF4DataStore,
    StoreBackendEntrypoint,
)
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

from phasebalance.errors import InputError
from phasebalance.model.dataset import SAMPLE_ATTRIBUTES
from phasebalance.storage.arrays import SAMPLES_AT_ONCE, Grid, sample_type
from phasebalance.storage.atomic import lock_failure

_FITS_IN_MEMORY = 2**28  # bytes
_WORTH_COMPRESSING = 512  # values

# xarray's own, so that we also take turns with the user's reads. It is not reentrant.
_LOCK: Any = NETCDF4_PYTHON_LOCK
_to_close: deque[netCDF4.Dataset] = deque()

if hasattr(os, "register_at_fork"):
    # Otherwise a child could inherit a lock that nobody will release.
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


@contextmanager
def library_lock() -> Iterator[None]:
    """Hold the lock under which every call to the library is made."""
    with _LOCK:
        _close_waiting()
        try:
            yield
        finally:
            _close_waiting()


def close_soon(file: netCDF4.Dataset) -> None:
    """Close a file without waiting, since the garbage collector may call this under the lock."""
    _to_close.append(file)
    if _LOCK.acquire(blocking=False):
        try:
            _close_waiting()
        finally:
            _LOCK.release()


def _close_waiting() -> None:
    while _to_close:
        with suppress(RuntimeError):  # it was only read, so nothing is lost
            _to_close.popleft().close()


def open_netcdf(path: Path, mode: Literal["r", "w"]) -> netCDF4.Dataset:
    """The library reports a lock that it cannot get as damage, or as a lack of permission."""
    try:
        return netCDF4.Dataset(path, mode)
    except OSError:
        failure = lock_failure(path)
        if isinstance(failure, BlockingIOError):
            raise InputError(f"another program is writing {path}; close it there first") from None
        if failure and os.environ.get("HDF5_USE_FILE_LOCKING") not in ("FALSE", "0"):
            raise InputError(
                f"the file system of {path.parent} has no locks ({failure.strerror}), and netCDF "
                "asks for one; set HDF5_USE_FILE_LOCKING=FALSE in the environment and start again"
            ) from None
        raise


class _Stamp(NamedTuple):
    """Tells a file from a later one of the same name."""

    inode: int
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> "_Stamp":
        status = path.stat()
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class _Handle:
    """An open file. All its datasets share it, and it closes when the last lets go."""

    def __init__(self, path: Path, stamp: _Stamp) -> None:
        self.file, self.stamp = open_netcdf(path, "r"), stamp
        self.file.set_auto_maskandscale(False)
        self.file.set_auto_chartostring(False)
        self.finalizer = weakref.finalize(self, close_soon, self.file)


_handles: weakref.WeakValueDictionary[tuple[int, int], _Handle] = weakref.WeakValueDictionary()


def _shared_handle(path: Path, stamp: _Stamp) -> _Handle:
    key = path.stat().st_dev, stamp.inode
    handle = _handles.get(key)
    if handle and handle.stamp == stamp:
        return handle
    if handle and handle.finalizer.detach():
        handle.file.close()  # overwritten in place: HDF5 would reuse what it knows of it
    handle = _handles[key] = _Handle(path, stamp)
    return handle


class _NetcdfStore(AbstractDataStore):
    """A file for xarray. After `close`, or in another process, it opens again if unchanged."""

    def __init__(self, path: Path, stamp: _Stamp) -> None:
        self.path, self.stamp = path, stamp
        self._handle: _Handle | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _NetcdfStore, (self.path, self.stamp)

    def __deepcopy__(self, memo: Any) -> "_NetcdfStore":
        return self

    def file(self) -> Any:
        """The open file, for use only under `library_lock`."""
        now = None
        with suppress(OSError):
            now = _Stamp.of(self.path)
        if self._handle is None and now == self.stamp:
            self._handle = _shared_handle(self.path, self.stamp)
        # An open file outlives its name, but not a write into it.
        overwritten = now is not None and now.inode == self.stamp.inode and now != self.stamp
        if self._handle is None or overwritten or not self._handle.file.isopen():
            raise InputError(
                f"{self.path} has been replaced or removed since this dataset was opened; "
                "open it again, or call load() on a result that must outlast its file"
            )
        return self._handle.file

    def load(self) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
        with library_lock():
            file = self.file()
            variables = {name: self._variable(stored) for name, stored in file.variables.items()}
            return variables, file.__dict__

    def _variable(self, stored: Any) -> xr.Variable:
        if stored.dtype is str:
            return xr.Variable(stored.dimensions, np.array(stored[...], str), stored.__dict__)
        values = indexing.LazilyIndexedArray(_Array(self, stored))
        return xr.Variable(stored.dimensions, values, stored.__dict__)

    def long_sample_range(self) -> int:
        """The number of samples, if they count from 0 and are too many to be worth reading."""
        with library_lock():
            sample = self.file().variables.get("sample")
            if sample is None or sample.dimensions != ("sample",) or len(sample) < SAMPLES_AT_ONCE:
                return 0
            places = np.linspace(0, len(sample) - 1, 64).astype(int)
            return len(sample) if all(sample[place] == place for place in places) else 0

    def has_variable_strings(self) -> bool:
        with library_lock():
            return any(stored.dtype is str for stored in self.file().variables.values())

    def close(self) -> None:
        with library_lock():
            self._handle = None


class _Array(BackendArray):
    def __init__(self, store: _NetcdfStore, stored: Any) -> None:
        self.store, self.name = store, stored.name
        self.shape, self.dtype = stored.shape, stored.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: Any) -> Any:
        with library_lock():
            return np.asarray(self.store.file().variables[self.name][key])


def read(path: Path) -> xr.Dataset:
    store = _NetcdfStore(path.resolve(), _Stamp.of(path))
    try:
        return _decoded(store)
    except BaseException:
        store.close()
        raise


def _decoded(store: _NetcdfStore) -> xr.Dataset:
    samples = store.long_sample_range()
    dataset = xr.open_dataset(
        store,
        engine=StoreBackendEntrypoint,
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        drop_variables=["sample"] if samples else None,
    )
    if samples:
        dataset.coords["sample"] = ("sample", pd.RangeIndex(samples), SAMPLE_ATTRIBUTES)
    for name, labels in list(dataset.variables.items()):
        if labels.dtype.kind in "OU":
            # As characters again, if the user saves a copy.
            dataset[name] = (labels.dims, labels.values.astype(str), labels.attrs, {"dtype": "S1"})
    dataset.encoding["source"] = str(store.path)
    if store.has_variable_strings() and dataset.nbytes < _FITS_IN_MEMORY:
        # While we held it open, opening it with plain xarray as well could crash.
        dataset.load()
        store.close()
    dataset.set_close(store.close)
    return dataset


@contextmanager
def _created(path: Path) -> Iterator[Any]:
    with library_lock():
        file = open_netcdf(path, "w")
    try:
        try:
            yield file
        finally:
            with library_lock():
                file.close()
    except RuntimeError as error:
        if "NetCDF" not in str(error):
            raise
        raise OSError(f"cannot write in {path.parent} ({error}); the disk may be full") from None


def _dump(dataset: xr.Dataset, file: Any, compress: bool = False) -> None:
    dataset = dataset.compute(scheduler="sync")  # reading takes the lock itself
    encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in dataset.coords}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "OUT":
            # HDF5 can crash on opening a file twice, if it has strings of variable length.
            encoding[name] = {"dtype": "S1"}
        elif compress and name in dataset.data_vars and variable.size > _WORTH_COMPRESSING:
            encoding[name] = {"zlib": True}
    with library_lock():
        dataset.dump_to_store(NetCDF4DataStore(file, mode="w", lock=False), encoding=encoding)


def write_dataset(dataset: xr.Dataset, path: Path, compress: bool = False) -> None:
    with _created(path) as file:
        _dump(dataset, file, compress)


def lay_out(path: Path, frame: xr.Dataset, grid: Grid, example: xr.Dataset) -> dict[str, int]:
    """Write `frame`, and make room for the members. Returns where each variable begins."""
    own_sizes = {str(dim): length for dim, length in example.sizes.items() if dim != "member"}
    with _created(path) as file:
        _dump(frame, file)
        with library_lock():
            file.set_fill_off()
            for dim, length in (own_sizes | grid.sizes).items():
                if dim not in file.dimensions:
                    file.createDimension(dim, length)
            if "sample" in grid.sizes and "sample" not in frame.variables:
                _write_sample_numbers(file, grid.sizes["sample"])
            unattached = set(file.__dict__.get("coordinates", "").split())
            for name, variable in example.variables.items():
                _member, *own_dims = variable.dims
                dims = (*grid.sizes, *own_dims)
                labels = _labels(frame, dims)
                _define(file, str(name), variable, dims, labels)
                unattached -= set(labels)
            if "coordinates" in file.ncattrs() and not unattached:
                file.delncattr("coordinates")
    return _offsets(path, [str(name) for name in example.variables])


def _labels(frame: xr.Dataset, dims: tuple[Any, ...]) -> list[str]:
    return [
        str(name)
        for name, coordinate in frame.coords.items()
        if name not in frame.dims and set(coordinate.dims) <= set(dims)
    ]


def _write_sample_numbers(file: Any, count: int) -> None:
    sample = file.createVariable("sample", sample_type(count), ("sample",))
    sample.setncatts(SAMPLE_ATTRIBUTES)
    for start in range(0, count, SAMPLES_AT_ONCE):
        stop = min(start + SAMPLES_AT_ONCE, count)
        sample[start:stop] = np.arange(start, stop, dtype=sample.dtype)


def _define(
    file: Any, name: str, example: xr.Variable, dims: tuple[Any, ...], labels: list[str]
) -> None:
    is_flag = example.dtype == np.dtype(bool)
    variable = file.createVariable(name, "i1" if is_flag else example.dtype, dims, contiguous=True)
    variable.set_auto_maskandscale(False)
    variable.setncatts(example.attrs)
    if is_flag:
        variable.setncattr("dtype", "bool")  # xarray's convention
    if labels:
        variable.setncattr("coordinates", " ".join(labels))
    variable[tuple(-1 for _ in dims)] = 0  # the first write reserves all its room


def _offsets(path: Path, names: list[str]) -> dict[str, int]:
    """A netCDF file is an HDF5 file, and only HDF5's own interface tells these."""
    import h5py

    with library_lock(), h5py.File(path, "r", locking=False) as file:
        return {name: int(file[name].id.get_offset()) for name in names}
