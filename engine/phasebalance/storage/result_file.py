"""Opens, writes and converts results, finished or not. The suffix chooses the format.

`pb.open_result` is here, and so is every other way to a result's file.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Columns, Integers
from phasebalance.model.dataset import (
    is_summary,
    member_dataset,
    require_known_format,
    with_constants,
)
from phasebalance.progress import progress_bar
from phasebalance.storage import atomic, chunks, netcdf, old_formats
from phasebalance.storage.arrays import (
    Arrays,
    Grid,
    NetcdfArrays,
    StoredVariable,
    ZarrArrays,
    in_stored_order,
    in_study_order,
    names_zarr,
)
from phasebalance.storage.atomic import flush, locked, make_folder_of, replacing, require_writable
from phasebalance.storage.chunks import Draft, Finished
from phasebalance.storage.members import batch_shape
from phasebalance.storage.summary import saved_tree, summary_dataset
from phasebalance.study.study import Study
from phasebalance.text import user_path

_ZARR_GROUP_FILES = (".zgroup", "zarr.json")  # in zarr's formats 2 and 3

_CHUNK_BYTES = 2**24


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


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result file as a lazy dataset, backed by dask.

    If the run is unfinished, this gives the members that are done, along one `member` dimension,
    and sets the attribute `partial`.

    Examples
    --------
    >>> pb.simulate([0, 0.5, 1], gains=[1, 2, 3]).to_netcdf("group.nc")
    >>> with pb.open_result("group.nc") as result:
    ...     result["gain"].values.tolist()
    [[1.0, 2.0, 3.0]]
    """
    dataset = open_unchunked(path)
    if "partial" in dataset.attrs or is_summary(dataset) or "status" not in dataset:
        return dataset
    chunked = dataset.chunk(batch_shape(dataset), token=os.urandom(8).hex())
    chunked.set_close(dataset.close)
    return chunked


def open_unchunked(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result as `open_result` does, but read a finished file without dask."""
    path = user_path(path)
    is_result = path.is_file() or (path.is_dir() and (names_zarr(path) or is_store(path)))
    folder = path if path.is_dir() and not is_result else chunks.folder_for(path)
    if folder.is_dir() and not is_result:
        return _open_unfinished(folder)
    if folder.is_dir():
        message = f"{path} is as it was last completed; newer work lies unfinished in {folder}"
        warnings.warn(message, StudyWarning, stacklevel=3)
    dataset = open_file(path)
    if is_summary(dataset):
        with dataset:
            old_formats.warn_if_stale(path, dataset.attrs)
            return dataset.load()
    return dataset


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
        columns[str(name)] = StoredVariable(variable.dtype.str, own_shape, offsets[name])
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


def _open_unfinished(folder: Path) -> xr.Dataset:
    folder = folder.absolute()  # it is read later, perhaps from another working folder
    attributes = chunks.read_manifest(folder)
    if attributes is None:
        raise InputError(f"{folder} is a folder that holds no readable run; give a result file")
    study = Study.from_attributes(attributes)

    def mark(count: int) -> None:
        if not count:
            raise InputError(
                f"the run in {folder} has finished no members yet; run it again to go on"
            )
        attributes["partial"] = f"{count:,} of {study.count:,} members are done"

    if study.keeps_summary:
        tree, done = saved_tree(folder, study.digest(), range(study.count))
        mark(sum(len(chunk.members) for chunk in done))
        old_formats.warn_if_stale(folder, attributes)
        return summary_dataset(study, tree.total(), attributes)
    # There are several only after a kill while one took over another's members.
    drafts = filter(None, map(Draft.open, chunks.draft_folders(folder)))
    places = [_in_draft(each, study) for each in drafts if each.digest == study.digest()]
    finished = max(
        [old_formats.members_by_index(folder, study), *places], key=Finished.count_members
    )
    mark(finished.count_members())
    dataset = _lazy_members(folder, study, finished).assign_attrs(attributes)
    if old_formats.is_format_1(attributes):
        return old_formats.upgraded(dataset)
    return with_constants(dataset)


def _in_draft(source: Draft, study: Study) -> Finished:
    def indices(chunk: range) -> Integers:
        return source.grid.indices(chunk.start, chunk.stop)

    def read(name: str, chunk: range) -> Any:
        values = source.arrays.read(chunk, name)
        return values[np.argsort(indices(chunk))] if source.grid.orders else values

    ranges = [chunk for chunk in source.finished_chunks() if chunk.stop <= study.count]
    return Finished(
        ranges, list(source.arrays.columns), lambda chunk: np.sort(indices(chunk)), read
    )


def _lazy_members(folder: Path, study: Study, finished: Finished) -> xr.Dataset:
    import dask.array

    def lazy(read: Callable[[range], Any]) -> Any:
        first = read(finished.ranges[0])
        _, *own_shape = first.shape
        return dask.array.map_blocks(
            lambda block_id: read(finished.ranges[block_id[0]]),
            chunks=(tuple(map(len, finished.ranges)), *((length,) for length in own_shape)),
            meta=np.empty((0, *own_shape), first.dtype),
            name=f"chunk-{os.urandom(8).hex()}",
        )

    def saved(name: str, members: range) -> Any:
        try:
            return finished.read(name, members)
        except OSError:
            raise InputError(
                f"the run in {folder} has ended since it was opened; open it again"
            ) from None

    def along(axis: int, values: Any, members: range) -> Any:
        point = finished.indices(members) % study.points
        return values[np.unravel_index(point, study.grid)[axis]]

    columns = {name: lazy(partial(saved, name)) for name in finished.names}
    columns["index"] = lazy(finished.indices)
    dims = [axis.name for axis in study.axes]
    labels = {
        name: ("member", lazy(partial(along, dims.index(dim), values)), attributes)
        for name, (dim, values, attributes) in study.coordinates().items()
    }
    if study.random:
        labels["sample"] = ("member", columns["index"] // study.points, {"long_name": "sample"})
    return member_dataset(columns, study.settings).assign_coords(labels)


def convert(source: Path, out: Path, overwrite: bool = False, progress: bool = False) -> None:
    if out.resolve() == source.resolve():
        raise InputError(f"{out} is the result itself; name another output")
    if source.suffix == chunks.SUFFIX or (
        not source.exists() and chunks.folder_for(source).is_dir()
    ):
        raise InputError(f"the run of {source} is unfinished; run it again to go on, then convert")
    with open_as_stored(source) as dataset:
        require_place_for_result(out)
        with locked(out):
            atomic.recover(out)
            if out.exists() and not overwrite:
                raise InputError(f"{out} exists; name another output, or use --overwrite")
            if is_summary(dataset) or "status" not in dataset.data_vars:
                write_dataset(dataset, out, compress=True)
            else:
                _copy_members(dataset, out, progress)


def _copy_members(dataset: xr.Dataset, out: Path, progress: bool) -> None:
    sizes = {str(dim): length for dim, length in dataset["status"].sizes.items()}
    example = _example(dataset, tuple(sizes))
    members = dataset[list(example)]
    frame = dataset.drop_vars(example).drop_encoding()
    if "sample" in sizes and isinstance(frame.indexes.get("sample"), pd.RangeIndex):
        frame = frame.drop_vars("sample")  # numbered a stretch at a time
    grid = Grid.in_chunks(sizes, {}, _CHUNK_BYTES // max(example.nbytes, 1))
    folder = out.with_name(f".{out.name}.converting")  # the next try removes what a kill leaves
    atomic.remove(folder)
    folder.mkdir()
    try:
        arrays = lay_out(folder / out.name, frame, grid, example)
        with progress_bar(grid.count, 0, progress) as bar:
            for chunk in grid.chunks(0, grid.count):
                arrays.write(chunk, arrays.as_stored(read_members(members, grid.indexers(chunk))))
                bar.update(len(chunk))
        arrays.flush()
        atomic.move(arrays.path, out)
    finally:
        atomic.remove(folder)


def _example(dataset: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """The numeric variables whose dimensions begin with the members', for one member."""
    variables = {}
    for name, array in dataset.data_vars.items():
        own = {dim: length for dim, length in array.sizes.items() if dim not in dims}
        if array.dims == (*dims, *own) and array.dtype.kind in "biuf" and array.size:
            values = np.zeros((1, *own.values()), array.dtype.name)  # in our byte order
            variables[name] = (("member", *own), values, array.attrs)
    return xr.Dataset(variables)
