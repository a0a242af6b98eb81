"""`pb.open_result`: finished and unfinished runs as lazy datasets."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Integers
from phasebalance.model.dataset import member_dataset, with_constants
from phasebalance.model.variables import is_summary
from phasebalance.storage import chunks, draft, format_1
from phasebalance.storage.arrays import names_zarr
from phasebalance.storage.directions import with_circular_mean
from phasebalance.storage.draft import Draft
from phasebalance.storage.members import block_shape
from phasebalance.storage.result_file import is_store, open_file
from phasebalance.storage.summary import Summary
from phasebalance.storage.tree import saved_tree
from phasebalance.study.study import Study
from phasebalance.text import user_path
from phasebalance.verdicts.tally import Cells


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result file as a lazy dataset, backed by dask.

    If the run is unfinished, this gives the members that are done, along one `member` dimension,
    and sets the attribute `partial`.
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
            _warn_if_stale(path, dataset.attrs)
            return with_circular_mean(dataset.load())
    return dataset


def differs_in_format_1(study: Study) -> bool:
    """Whether any of its members can have had another reference direction in format 1."""
    if study.settings.is_written:
        return False
    headings = study.population.each_agent["heading"]
    return format_1.differs_for([source.ends() for source in headings])


def pools_its_grid(study: Study) -> bool:
    """Whether its summary counts all grid points as one."""
    return Cells.for_grid(study.points, study.sampler).points < study.points


def _warn_if_stale(path: Path, attributes: dict[Any, Any]) -> None:
    """A summary has no members from which to work its directions out again."""
    if not format_1.wrote(attributes) or not {"study", "samples"} <= attributes.keys():
        return
    if differs_in_format_1(Study.from_attributes(attributes)):
        message = f"{path}: {format_1.STALE_SUMMARY}; for its directions, run it with --overwrite"
        warnings.warn(message, StudyWarning, stacklevel=4)


def summary_dataset(study: Study, summary: Summary, attributes: dict[str, Any]) -> xr.Dataset:
    by_point = len(summary.count) == study.points
    grid = {axis.name: len(axis.values) for axis in study.axes if by_point}
    dataset = summary.to_dataset(grid, study.coordinates(), attributes, study.settings)
    return with_constants(dataset)


class _Finished(NamedTuple):
    """The members that an unfinished run holds, as ranges."""

    ranges: list[range]
    names: list[str]
    indices: Callable[[range], Integers]  # in rising order
    read: Callable[[str, range], Any]  # one variable, in that order

    def count_members(self) -> int:
        return sum(map(len, self.ranges))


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
        _warn_if_stale(folder, attributes)
        return summary_dataset(study, tree.total(), attributes)
    # There are several only after a kill while one took over another's members.
    drafts = filter(None, map(Draft.open, draft.folders_in(folder)))
    places = [_in_draft(each, study) for each in drafts if each.digest == study.digest()]
    finished = max([_in_format_1(folder, study), *places], key=_Finished.count_members)
    mark(finished.count_members())
    dataset = _lazy_members(folder, study, finished).assign_attrs(attributes)
    if format_1.wrote(attributes):
        return format_1.upgraded(dataset)
    return with_constants(dataset)


def _in_draft(source: Draft, study: Study) -> _Finished:
    def indices(block: range) -> Integers:
        return source.grid.indices(block.start, block.stop)

    def read(name: str, block: range) -> Any:
        values = source.arrays.read(block, name)
        return values[np.argsort(indices(block))] if source.grid.orders else values

    blocks = [block for block in source.finished_blocks() if block.stop <= study.count]
    return _Finished(
        blocks, list(source.arrays.columns), lambda block: np.sort(indices(block)), read
    )


def _in_format_1(folder: Path, study: Study) -> _Finished:
    digest = study.digest()

    def read(name: str, members: range) -> Any:
        path = chunks.Chunk(members.start, members.stop, digest).path(folder)
        if name == "reference_direction":
            return format_1.upgraded_members(chunks.load(path))[name]
        return chunks.load(path, [name])[name]

    done = chunks.saved_chunks(folder, digest, range(study.count))
    names = list(chunks.load(done[0].path(folder))) if done else []
    ranges = [chunk.members for chunk in done]
    return _Finished(ranges, names, lambda members: np.arange(members.start, members.stop), read)


def _lazy_members(folder: Path, study: Study, finished: _Finished) -> xr.Dataset:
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
