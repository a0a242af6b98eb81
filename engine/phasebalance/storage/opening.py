"""`pb.open_result`: finished and unfinished runs as lazy datasets."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Integers
from phasebalance.model.dataset import is_summary, member_dataset, with_constants
from phasebalance.storage import chunks, draft, old_formats
from phasebalance.storage.arrays import names_zarr
from phasebalance.storage.draft import Draft, Finished
from phasebalance.storage.members import block_shape
from phasebalance.storage.result_file import is_store, open_file
from phasebalance.storage.summary import summary_dataset
from phasebalance.storage.tree import saved_tree
from phasebalance.study.study import Study
from phasebalance.text import user_path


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
    chunked = dataset.chunk(block_shape(dataset), token=os.urandom(8).hex())
    chunked.set_close(dataset.close)
    return chunked


def open_unchunked(path: str | os.PathLike[str]) -> xr.Dataset:
    """The same, with a finished file read on demand by this process and not by dask."""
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
    drafts = filter(None, map(Draft.open, draft.folders_in(folder)))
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
    def indices(block: range) -> Integers:
        return source.grid.indices(block.start, block.stop)

    def read(name: str, block: range) -> Any:
        values = source.arrays.read(block, name)
        return values[np.argsort(indices(block))] if source.grid.orders else values

    blocks = [block for block in source.finished_blocks() if block.stop <= study.count]
    return Finished(
        blocks, list(source.arrays.columns), lambda block: np.sort(indices(block)), read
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
