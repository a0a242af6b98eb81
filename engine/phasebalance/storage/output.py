"""A run's output: what is there already, and how the result is put together.

It is made from chunks of members or summaries of them, and from the work of earlier runs.
"""

import hashlib
import json
import os
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial, reduce
from importlib.metadata import version
from itertools import chain
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import phasebalance
from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Columns, select, size
from phasebalance.model.dataset import (
    common_coordinates,
    constant_columns,
    grid_of,
    variable_attributes,
    variables_of,
)
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage import atomic, chunks, old_formats
from phasebalance.storage.arrays import Grid, in_stored_order, names_zarr, sorting_orders
from phasebalance.storage.chunks import Draft
from phasebalance.storage.result_file import (
    NotAResultError,
    lay_out,
    open_file,
    read_members,
    write_dataset,
)
from phasebalance.storage.summary import Summary, pools_its_grid, saved_tree, summary_dataset
from phasebalance.study.study import Study

_LIBRARIES = ("numba", "numpy", "scipy", "xarray", "dask", "netCDF4")
_THEN = "; then "
_REMEDY = "choose another output, or replace it with --overwrite (overwrite=True)"


def _of_the_source() -> str:
    digest = hashlib.sha256()
    package = Path(phasebalance.__file__).parent
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{phasebalance.__version__}+{digest.hexdigest()[:12]}"


FINGERPRINT = _of_the_source()
"""Names this code, as it was when imported. A result stores it as the attribute `engine`."""


def _is_as_written(dataset: xr.Dataset, study: Study) -> bool:
    """A copy that has been cut, sorted, joined or converted cannot be extended."""
    labels: dict[str, Any] = {axis.name: axis.values for axis in study.axes}
    if study.keeps_summary:
        integers = grid_of(dataset)
        if pools_its_grid(study):
            labels = {}
    else:
        integers = dataset["status"]
        if study.random:
            labels = {"sample": pd.RangeIndex(study.samples)} | labels
    return (
        "partial" not in dataset.attrs
        and integers.dims == tuple(labels)
        and integers.dtype.kind == "i"
        and all(each.dtype == np.float64 for each in dataset.values() if each.dtype.kind == "f")
        and dataset.sizes.get("agent", study.agents) == study.agents
        and all(pd.Index(values).equals(dataset.get_index(dim)) for dim, values in labels.items())
    )


class Output:
    """The members below `kept` are in the earlier result at `path`; later ones go to `folder`."""

    def __init__(self, path: Path, study: Study, overwrite: bool) -> None:
        self.path = path
        self.folder = chunks.folder_for(path)
        self.study = study
        self.kept = 0
        self.unchanged = False  # whether the earlier result is all that is asked for
        self._fingerprints = {FINGERPRINT}
        self._versions: list[str] = []  # of the libraries, for each stretch of the run in turn
        self.attributes: dict[str, Any] = {}  # of the result, once prepared
        atomic.recover(path)
        has_members = any(self.folder.rglob("*-*.npz"))
        unfinished = chunks.read_manifest(self.folder) if has_members else None
        self.resumes = unfinished is not None
        if unfinished:
            self._adopt_unfinished(unfinished, overwrite)
        is_empty_folder = path.is_dir() and not any(path.iterdir())
        if path.exists() and not is_empty_folder and not overwrite:
            self._adopt_result()
        self._manifest = unfinished
        if self.unchanged and (not unfinished or unfinished["samples"] <= study.samples):
            self.discard_chunks()  # left by a run that was killed at its very end

    def _adopt_unfinished(self, attributes: dict[str, Any], overwrite: bool) -> None:
        changes = self.study.differences(Study.from_attributes(attributes))
        if changes and not overwrite:
            raise InputError(
                f"{self.folder} holds an unfinished run of another study: "
                f"{'; '.join(changes)}. Undo that change, {_REMEDY}"
            )
        if overwrite and (changes or attributes["engine"] != FINGERPRINT):
            self.discard_chunks()
        else:
            self._note_origin(attributes)

    def _note_origin(self, attributes: dict[Any, Any]) -> None:
        """Note the engine and libraries of the unfinished run, and then of the result before it."""
        self._fingerprints |= set(attributes["engine"].split())
        self._versions = attributes["versions"].split(_THEN) + self._versions

    def _adopt_result(self) -> None:
        try:
            with open_file(self.path) as dataset:
                attributes = dataset.attrs
                earlier = Study.from_attributes(attributes)
                as_written = _is_as_written(dataset, earlier)
        except (NotAResultError, KeyError):
            raise InputError(
                f"{self.path} exists and is no readable result of a study; {_REMEDY}"
            ) from None
        changes = self.study.differences(earlier)
        if earlier.samples > self.study.samples:
            changes.append(f"samples was {earlier.samples:,} and is now {self.study.samples:,}")
        if not as_written:
            changes.append("it holds only some of the study's members, or has been altered")
        if changes:
            raise InputError(
                f"{self.path} holds the result of another study: {'; '.join(changes)}. "
                f"To go on, {_REMEDY}"
            )
        self.kept = earlier.count
        self.unchanged = (
            earlier.text == self.study.text
            and earlier.table_text == self.study.table_text
            and earlier.count == self.study.count
        )
        if old_formats.is_stale_summary(earlier, attributes):
            message = f"{self.path}: {old_formats.STALE_SUMMARY}; its members are computed again"
            warnings.warn(message, StudyWarning, stacklevel=6)
            self.kept, self.unchanged = 0, False
        else:
            self._note_origin(attributes)

    def saved_bytes(self) -> int:
        """A netCDF draft has its full length from the start, but takes room as it is written."""
        each = [path.stat() for path in self.folder.rglob("*")]
        return sum(512 * getattr(status, "st_blocks", status.st_size // 512) for status in each)

    def prepare(self, accuracy: Accuracy) -> None:
        """Make the folder ready for chunks."""
        if len(self._fingerprints) > 1:
            message = "earlier members came from another engine; --overwrite computes them again"
            warnings.warn(message, StudyWarning, stacklevel=5)
        self.folder.mkdir(exist_ok=True)
        for leftover in chain(self.folder.glob(".*.tmp"), self.folder.glob("*/.*.tmp")):
            atomic.remove(leftover)
        old_formats.discard_stale_chunks(self.folder, self.study, self._manifest)
        versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        self.attributes = self.study.attributes() | accuracy.attributes()
        self.attributes["agent_count"] = self.study.agents
        self.attributes["engine"] = " ".join(sorted(self._fingerprints))
        self.attributes["versions"] = _THEN.join(dict.fromkeys([*self._versions, versions]))
        chunks.write_manifest(self.folder, self.attributes)

    def new_marker(self) -> Path:
        """A file that only this run's workers know of. One who sees it shares our disk."""
        for old in self.folder.glob("*.marker"):
            old.unlink(missing_ok=True)
        marker = self.folder.absolute() / f"{os.urandom(8).hex()}.marker"
        marker.touch()
        return marker

    def discard_chunks(self) -> None:
        """The manifest goes last, since what a kill leaves may be another engine's."""
        for path in chain(self.folder.glob("*.marker"), self.folder.glob("*-*.npz")):
            path.unlink(missing_ok=True)
        for folder in chunks.draft_folders(self.folder):
            chunks.discard_draft(folder)
        atomic.remove(self.folder)


class Saved(NamedTuple):
    """A stretch of members that an earlier run computed."""

    places: range
    load: Callable[[], Columns]

    def cut(self, start: int, stop: int) -> "Saved":
        kept = range(max(start, self.places.start), min(stop, self.places.stop))
        rows = slice(kept.start - self.places.start, kept.stop - self.places.start)
        return Saved(kept, lambda: select(self.load(), rows))


class Earlier:
    """The members that earlier runs computed. Where two overlap, the first to start counts."""

    def __init__(self, saved: Iterable[Saved]) -> None:
        self.saved: list[Saved] = []
        reached = 0
        for some in sorted(saved, key=lambda some: some.places.start):
            if some.places.stop > reached:
                self.saved.append(some.cut(reached, some.places.stop))
                reached = some.places.stop

    def within(self, chunk: range) -> list[Saved]:
        first = bisect_right(self.saved, chunk.start, key=lambda some: some.places.stop)
        after = bisect_right(self.saved, chunk.stop - 1, key=lambda some: some.places.start)
        return [some.cut(chunk.start, chunk.stop) for some in self.saved[first:after]]


def _in_result(result: xr.Dataset, grid: Grid) -> Iterator[Saved]:
    """The members of a finished result, which has the grid's first samples."""
    stored = in_stored_order(result)
    count = result["status"].size
    for chunk in grid.chunks(0, count):
        places = range(chunk.start, min(chunk.stop, count))
        yield Saved(places, partial(read_members, stored, grid.indexers(places)))


def _in_draft(draft: Draft) -> Iterator[Saved]:
    for chunk in draft.finished_chunks():
        yield Saved(chunk, partial(draft.read, chunk))


def frame_of(study: Study) -> xr.Dataset:
    """All of a result that its members have in common."""
    labels = study.coordinates() | common_coordinates(study.agents, study.settings)
    return xr.Dataset(coords=labels)


class MemberAssembly:
    """Puts together a result with members. `example` has the stored variables of one."""

    def __init__(self, output: Output, example: Columns, most: int) -> None:
        self._output = output
        self._digest = output.study.digest()
        header = hashlib.sha256(json.dumps(output.attributes).encode()).hexdigest()
        found = filter(None, map(Draft.open, chunks.draft_folders(output.folder)))
        self._drafts = [each for each in found if each.digest == self._digest]
        fitting = [each for each in self._drafts if each.header == header]
        self.draft = fitting[0] if fitting else self._new_draft(example, most, header)

    def _new_draft(self, example: Columns, most: int, header: str) -> Draft:
        output = self._output
        frame = frame_of(output.study).assign_attrs(output.attributes)
        orders = {dim: order.tolist() for dim, order in sorting_orders(frame).items()}
        grid = Grid.in_chunks(output.study.sizes(), orders, most)
        settings = output.study.settings
        known = variables_of(settings)
        variables = {
            name: (("member", *known[name].dims), values, variable_attributes(name, settings))
            for name, values in example.items()
        }
        name = "result.zarr" if names_zarr(output.path) else "result.nc"
        folder = chunks.new_draft_folder(output.folder)
        arrays = lay_out(folder / name, in_stored_order(frame), grid, xr.Dataset(variables))
        made = Draft(arrays, self._digest, header)
        made.save_layout()
        return made

    def take_over(self, compute: Callable[[range], Columns]) -> tuple[list[range], int]:
        """Copy in what earlier runs left. Returns the missing places, and how many were found.

        A chunk is written whole, so `compute` makes what one of them lacks.
        """
        grid = self.draft.grid
        done = self.draft.finished_chunks()
        found = sum(map(len, done))
        with ExitStack() as stack:
            others = self._earlier(stack)
            for gap in chunks.gaps(range(grid.count), done) if others.saved else ():
                for chunk in grid.chunks(gap.start, gap.stop):
                    if saved := others.within(chunk):
                        self._fill(chunk, saved, compute)
                        done.append(chunk)
                        found += sum(len(some.places) for some in saved)
        self._discard_others()
        return chunks.gaps(range(grid.count), sorted(done, key=lambda chunk: chunk.start)), found

    def _earlier(self, stack: ExitStack) -> Earlier:
        output = self._output
        in_chunks = old_formats.members_by_place(output.folder, self._digest, self.draft.grid)
        saved = [Saved(places, load) for places, load in in_chunks]
        for other in self._drafts:
            if other is not self.draft:
                saved += _in_draft(other)
        if output.kept:
            result = stack.enter_context(open_file(output.path))
            saved += _in_result(result, self.draft.grid)
        return Earlier(saved)

    def _fill(self, chunk: range, saved: list[Saved], compute: Callable[[range], Columns]) -> None:
        loaded = {some.places.start: some.load() for some in saved}
        for gap in chunks.gaps(chunk, [some.places for some in saved]):
            loaded[gap.start] = compute(gap)
        in_order = [self._with_constants(loaded[start]) for start in sorted(loaded)]
        joined = {
            name: np.concatenate([members[name] for members in in_order])
            for name in self.draft.arrays.columns
        }
        self.draft.write(chunk, joined)

    def _with_constants(self, members: Columns) -> Columns:
        """An earlier format may lack some."""
        return constant_columns(self._output.attributes, size(members)) | members

    def _discard_others(self) -> None:
        folder = self._output.folder
        loose = chunks.listed_chunks(folder, self._digest)
        others = [each for each in chunks.draft_folders(folder) if each != self.draft.folder]
        if loose or others:
            self.draft.arrays.flush()
        for chunk in loose:
            chunk.path(folder).unlink()
        for other in others:
            chunks.discard_draft(other)

    def finish(self) -> None:
        """Move the draft into place, once every chunk is written."""
        self.draft.arrays.flush()
        atomic.move(self.draft.arrays.path, self._output.path)
        self._output.discard_chunks()


class SummaryAssembly:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._members = range(output.kept, output.study.count)
        self._digest = output.study.digest()

    def take_stock(self) -> list[range]:
        """Merge the chunks that are saved, and return the members that none of them has."""
        folder = self._output.folder
        self._tree, done = saved_tree(folder, self._digest, self._members)
        for unused in set(chunks.listed_chunks(folder, self._digest)) - set(done):
            unused.path(folder).unlink(missing_ok=True)  # or a worker might merge with it
        return chunks.gaps(self._members, [chunk.members for chunk in done])

    def finish(self) -> None:
        """Write the summary, once `take_stock` has found nothing missing."""
        output = self._output
        summaries = []
        if output.kept:
            with open_file(output.path) as dataset:
                summaries.append(Summary.from_dataset(dataset))
        if self._members:
            summaries.append(self._tree.total())
        dataset = summary_dataset(output.study, reduce(add, summaries), output.attributes)
        write_dataset(dataset, output.path, compress=True, folder=output.folder)
        output.discard_chunks()
