"""Puts a run's result together: from blocks of members or summaries of them, and earlier work."""

import hashlib
import json
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
import xarray as xr

from phasebalance.model.columns import Columns, select, size
from phasebalance.model.dataset import (
    common_coordinates,
    constant_columns,
    variable_attributes,
    variables_of,
)
from phasebalance.storage import atomic, chunks, draft, old_formats
from phasebalance.storage.arrays import names_zarr
from phasebalance.storage.draft import Draft
from phasebalance.storage.grid import Grid, in_stored_order, sorting_orders
from phasebalance.storage.output import Output
from phasebalance.storage.result_file import lay_out, open_file, read_members, write_dataset
from phasebalance.storage.summary import Summary, summary_dataset
from phasebalance.storage.tree import saved_tree
from phasebalance.study.study import Study


class Saved(NamedTuple):
    """A stretch of members that an earlier run computed."""

    places: range
    load: Callable[[], Columns]

    def cut(self, start: int, stop: int) -> "Saved":
        kept = range(max(start, self.places.start), min(stop, self.places.stop))
        rows = slice(kept.start - self.places.start, kept.stop - self.places.start)
        return Saved(kept, lambda: select(self.load(), rows))


class Earlier:
    """Of stretches that overlap, the one that starts first counts."""

    def __init__(self, saved: Iterable[Saved]) -> None:
        self.saved: list[Saved] = []
        reached = 0
        for some in sorted(saved, key=lambda some: some.places.start):
            if some.places.stop > reached:
                self.saved.append(some.cut(reached, some.places.stop))
                reached = some.places.stop

    def within(self, block: range) -> list[Saved]:
        first = bisect_right(self.saved, block.start, key=lambda some: some.places.stop)
        after = bisect_right(self.saved, block.stop - 1, key=lambda some: some.places.start)
        return [some.cut(block.start, block.stop) for some in self.saved[first:after]]


def _in_result(result: xr.Dataset, grid: Grid) -> Iterator[Saved]:
    """Those of a finished result, which has the grid's first samples."""
    stored = in_stored_order(result)
    count = result["status"].size
    for block in grid.blocks(0, count):
        places = range(block.start, min(block.stop, count))
        yield Saved(places, partial(read_members, stored, grid.indexers(places)))


def _in_draft(draft: Draft) -> Iterator[Saved]:
    for block in draft.finished_blocks():
        yield Saved(block, partial(draft.read, block))


def frame_of(study: Study) -> xr.Dataset:
    """All of a result that its members have in common."""
    labels = study.coordinates() | common_coordinates(study.agents, study.settings)
    return xr.Dataset(coords=labels)


class MemberAssembly:
    """`example` has the stored variables of one member. A block has at most `block` members."""

    def __init__(self, output: Output, example: Columns, block: int) -> None:
        self._output = output
        self._digest = output.study.digest()
        header = hashlib.sha256(json.dumps(output.attributes).encode()).hexdigest()
        found = filter(None, map(Draft.open, draft.folders_in(output.folder)))
        self._drafts = [each for each in found if each.digest == self._digest]
        fitting = [each for each in self._drafts if each.header == header]
        self.draft = fitting[0] if fitting else self._new_draft(example, block, header)

    def _new_draft(self, example: Columns, block: int, header: str) -> Draft:
        output = self._output
        frame = frame_of(output.study).assign_attrs(output.attributes)
        orders = {dim: order.tolist() for dim, order in sorting_orders(frame).items()}
        grid = Grid.in_blocks(output.study.sizes(), orders, block)
        settings = output.study.settings
        known = variables_of(settings)
        variables = {
            name: (("member", *known[name].dims), values, variable_attributes(name, settings))
            for name, values in example.items()
        }
        name = "result.zarr" if names_zarr(output.path) else "result.nc"
        folder = draft.new_folder(output.folder)
        arrays = lay_out(folder / name, in_stored_order(frame), grid, xr.Dataset(variables))
        made = Draft(arrays, self._digest, header)
        made.save_layout()
        return made

    def take_over(self, compute: Callable[[range], Columns]) -> tuple[list[range], int]:
        """Copy in what earlier runs left. Returns the missing places, and how many were found.

        A block is written whole, so `compute` makes what one of them lacks.
        """
        grid = self.draft.grid
        done = self.draft.finished_blocks()
        found = sum(map(len, done))
        with ExitStack() as stack:
            others = self._earlier(stack)
            for gap in chunks.gaps(range(grid.count), done) if others.saved else ():
                for block in grid.blocks(gap.start, gap.stop):
                    if saved := others.within(block):
                        self._fill(block, saved, compute)
                        done.append(block)
                        found += sum(len(some.places) for some in saved)
        self._discard_others()
        return chunks.gaps(range(grid.count), sorted(done, key=lambda block: block.start)), found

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

    def _fill(self, block: range, saved: list[Saved], compute: Callable[[range], Columns]) -> None:
        loaded = {some.places.start: some.load() for some in saved}
        for gap in chunks.gaps(block, [some.places for some in saved]):
            loaded[gap.start] = compute(gap)
        in_order = [self._with_constants(loaded[start]) for start in sorted(loaded)]
        joined = {
            name: np.concatenate([members[name] for members in in_order])
            for name in self.draft.arrays.columns
        }
        self.draft.write(block, joined)

    def _with_constants(self, members: Columns) -> Columns:
        """An earlier format may lack some."""
        return constant_columns(self._output.attributes, size(members)) | members

    def _discard_others(self) -> None:
        folder = self._output.folder
        loose = chunks.listed_chunks(folder, self._digest)
        others = [each for each in draft.folders_in(folder) if each != self.draft.folder]
        if loose or others:
            self.draft.arrays.flush()
        for chunk in loose:
            chunk.path(folder).unlink()
        for other in others:
            draft.discard(other)

    def finish(self) -> None:
        """Once every block is written."""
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
        """Once `take_stock` has found nothing missing."""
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
