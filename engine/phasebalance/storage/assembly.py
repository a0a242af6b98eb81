"""Puts a run's result together: from tiles of members, or from summaries of them."""

import hashlib
import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import reduce
from operator import add

import numpy as np
import xarray as xr

from phasebalance.model.columns import Columns, size
from phasebalance.model.dataset import common_coordinates, constant_columns
from phasebalance.model.variables import variable_attributes, variables_of
from phasebalance.storage import atomic, axes, draft, earlier, parts
from phasebalance.storage.arrays import names_zarr
from phasebalance.storage.draft import Draft
from phasebalance.storage.earlier import Earlier, Piece
from phasebalance.storage.grid import Grid
from phasebalance.storage.output import Output
from phasebalance.storage.result_file import lay_out, open_file, write_dataset
from phasebalance.storage.runs import summary_dataset
from phasebalance.storage.summary import Summary
from phasebalance.storage.tree import saved_tree
from phasebalance.study.study import Study


def frame_of(study: Study) -> xr.Dataset:
    """All of a result that its members have in common."""
    labels = study.coordinates() | common_coordinates(study.agents, study.settings)
    return xr.Dataset(coords=labels)


class MemberAssembly:
    """`example` has the stored variables of one member. A tile has at most `tile` members."""

    def __init__(self, output: Output, example: Columns, tile: int) -> None:
        self._output = output
        self._digest = output.study.digest()
        header = hashlib.sha256(json.dumps(output.attributes).encode()).hexdigest()
        found = filter(None, map(Draft.open, draft.folders_in(output.folder)))
        self._drafts = [each for each in found if each.digest == self._digest]
        fitting = [each for each in self._drafts if each.header == header]
        self.draft = fitting[0] if fitting else self._new_draft(example, tile, header)

    def _new_draft(self, example: Columns, tile: int, header: str) -> Draft:
        output = self._output
        frame = frame_of(output.study).assign_attrs(output.attributes)
        orders = {dim: order.tolist() for dim, order in axes.sorting_orders(frame).items()}
        grid = Grid.tiled(output.study.sizes(), orders, tile)
        settings = output.study.settings
        known = variables_of(settings)
        variables = {
            name: (("member", *known[name].dims), values, variable_attributes(name, settings))
            for name, values in example.items()
        }
        name = "result.zarr" if names_zarr(output.path) else "result.nc"
        folder = draft.new_folder(output.folder)
        arrays = lay_out(folder / name, axes.in_stored_order(frame), grid, xr.Dataset(variables))
        made = Draft(arrays, self._digest, header)
        made.save_layout()
        return made

    def take_over(self, compute: Callable[[range], Columns]) -> tuple[list[range], int]:
        """Copy in what earlier runs left. Returns the missing places, and how many were found.

        A tile is written whole, so `compute` makes what one of them lacks.
        """
        grid = self.draft.grid
        done = self.draft.finished_tiles()
        found = sum(map(len, done))
        with ExitStack() as stack:
            others = self._earlier(stack)
            for gap in parts.gaps(range(grid.count), done) if others.pieces else ():
                for tile in grid.tiles(gap.start, gap.stop):
                    if pieces := others.within(tile):
                        self._fill(tile, pieces, compute)
                        done.append(tile)
                        found += sum(len(piece.places) for piece in pieces)
        self._discard_others()
        return parts.gaps(range(grid.count), sorted(done, key=lambda tile: tile.start)), found

    def _earlier(self, stack: ExitStack) -> Earlier:
        output = self._output
        pieces = list(earlier.in_format_1(output.folder, self._digest, self.draft.grid))
        for other in self._drafts:
            if other is not self.draft:
                pieces += earlier.in_draft(other)
        if output.kept:
            result = stack.enter_context(open_file(output.path))
            pieces += earlier.in_result(result, self.draft.grid)
        return Earlier(pieces)

    def _fill(self, tile: range, pieces: list[Piece], compute: Callable[[range], Columns]) -> None:
        loaded = {piece.places.start: piece.load() for piece in pieces}
        for gap in parts.gaps(tile, [piece.places for piece in pieces]):
            loaded[gap.start] = compute(gap)
        in_order = [self._with_constants(loaded[start]) for start in sorted(loaded)]
        joined = {
            name: np.concatenate([members[name] for members in in_order])
            for name in self.draft.arrays.columns
        }
        self.draft.write(tile, joined)

    def _with_constants(self, members: Columns) -> Columns:
        """Format 1 stored none."""
        return constant_columns(self._output.attributes, size(members)) | members

    def _discard_others(self) -> None:
        folder = self._output.folder
        loose = parts.listed_parts(folder, self._digest)
        others = [each for each in draft.folders_in(folder) if each != self.draft.folder]
        if loose or others:
            self.draft.arrays.flush()
        for part in loose:
            part.path(folder).unlink()
        for other in others:
            draft.discard(other)

    def finish(self) -> None:
        """Once every tile is written."""
        self.draft.arrays.flush()
        atomic.move(self.draft.arrays.path, self._output.path)
        self._output.discard_parts()


class SummaryAssembly:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._members = range(output.kept, output.study.count)
        self._digest = output.study.digest()

    def take_stock(self) -> list[range]:
        """Merge the parts that are saved, and return the members that none of them has."""
        folder = self._output.folder
        self._tree, done = saved_tree(folder, self._digest, self._members)
        for unused in set(parts.listed_parts(folder, self._digest)) - set(done):
            unused.path(folder).unlink(missing_ok=True)  # or a worker might merge with it
        return parts.gaps(self._members, [part.members for part in done])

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
        output.discard_parts()
