"""Members reduced to a few numbers for each grid point: how that is stored, and how it merges."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.claims.tally import Cells, Tallies, Tally, merge
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Integers
from phasebalance.model.dataset import (
    grid_of,
    is_written,
    settings_of,
    summarised_names,
    variable_attributes,
    variables_of,
    with_constants,
)
from phasebalance.model.settings import Settings
from phasebalance.model.variables import Variable
from phasebalance.storage import chunks
from phasebalance.storage.chunks import Chunk
from phasebalance.storage.directions import Directions
from phasebalance.storage.old_formats import upgraded_chunk, with_revisions
from phasebalance.storage.statistics import (
    BINS,
    LEVELS,
    ROWS,
    Bins,
    Measure,
    Moments,
    counts_by_point,
)
from phasebalance.study.study import Study

_BIN_ROWS = {"bin_min": "least", "bin_max": "greatest", "bin_count": "number"}


@dataclass(frozen=True)
class Summary:
    count: Integers  # (points, status)
    measures: dict[str, Measure]
    directions: Directions | None  # under a built-in law
    tallies: Tallies

    @classmethod
    def of(cls, members: Columns, settings: Settings, points: int, tallies: Tallies) -> "Summary":
        """Summarise some members, which must have an `index`."""
        point = members["index"] % points if points > 1 else np.zeros_like(members["index"])
        names = [name for name in summarised_names(settings) if name in members]
        return cls(
            count=counts_by_point(point, points, members["status"], len(settings.statuses)),
            measures={name: Measure.of(members[name], point, points) for name in names},
            directions=None if settings.is_written else Directions.of(members, point, points),
            tallies=tallies,
        )

    def __add__(self, other: "Summary") -> "Summary":
        ours, theirs = self.directions, other.directions
        return Summary(
            count=self.count + other.count,
            measures={
                name: own.merged(other.measures[name]) for name, own in self.measures.items()
            },
            directions=ours and theirs and ours.merged(theirs),
            tallies=merge(self.tallies, other.tallies),
        )

    def to_arrays(self) -> Columns:
        arrays: Columns = {"count": self.count}
        if self.directions:
            arrays |= self.directions.to_arrays()
        for name, measure in self.measures.items():
            arrays[ROWS + name] = np.array(list(measure.rows().values()))
            if measure.bins:
                arrays[BINS + name] = np.array(measure.bins)
        for claim, tally in self.tallies.items():
            arrays |= {f"{claim}.{each.name}": getattr(tally, each.name) for each in fields(Tally)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Columns) -> "Summary":
        by_claim: dict[str, Columns] = {}
        measures = {}
        for key, values in arrays.items():
            if "." in key:
                claim, field = key.rsplit(".", 1)
                by_claim.setdefault(claim, {})[field] = values
            elif key.startswith(ROWS):
                name = key.removeprefix(ROWS)
                measures[name] = Measure.from_rows(values, _bins_in(arrays.get(BINS + name)))
        directions = Directions.from_arrays(arrays) if "histogram" in arrays else None
        tallies = {claim: Tally(**own) for claim, own in by_claim.items()}
        return cls(arrays["count"], measures, directions, tallies)

    def to_dataset(
        self, grid: dict[str, int], coordinates: Any, attributes: Any, settings: Settings
    ) -> xr.Dataset:
        statuses = np.array(settings.statuses, np.int8)
        variables: dict[str, Any] = {
            "status": ("status", statuses, variable_attributes("status", settings))
        }
        if self.directions:
            variables["bin"] = self.directions.bin_coordinate()
        if any(measure.bins for measure in self.measures.values()):
            described = {"long_name": "share of the values that lie below", "units": "1"}
            variables["quantile"] = ("quantile", np.array(LEVELS), described)
        for name, values, long_name, units, *dims in self._on_grid(variables_of(settings)):
            _points, *own_shape = values.shape
            values = values.reshape((*grid.values(), *own_shape))
            variables[name] = (*grid, *dims), values, {"long_name": long_name, "units": units}
        if self.tallies:
            variables |= tally_variables(self.tallies, grid)
        dataset = xr.Dataset(variables, coordinates if grid else None, attributes)
        return dataset.set_coords("claim_id") if self.tallies else dataset

    def _on_grid(self, known: dict[str, Variable]) -> Iterator[tuple[Any, ...]]:
        """Each variable's name, values, long name and units, and any dimension of its own."""
        yield "count", self.count, "members by status", "1", "status"
        if self.directions:
            yield from self.directions.variables()
        points = len(self.count)
        binned = [measure.bins for measure in self.measures.values() if measure.bins]
        width = max((np.bincount(bins.point).max(initial=1) for bins in binned), default=0)
        for name, measure in self.measures.items():
            own = known[name].units
            over = f"{name.replace('_', ' ')}, over all members"
            over += " and their agents" if known[name].dims else ""
            special = {"count": "1", "variance": own if own == "1" else f"{own}2"}
            for moment, row in measure.rows().items():
                yield f"{name}_{moment}", row, f"{moment} of {over}", special.get(moment, own)
            if not measure.bins:
                continue
            quantiles = measure.bins.quantiles(points)
            yield f"{name}_quantile", quantiles, f"quantile of {over}", own, "quantile"
            table = measure.bins.as_table(points, width)
            for (suffix, word), rows in zip(_BIN_ROWS.items(), table, strict=True):
                long_name = f"{word} of the values of {name} in a bin"
                units = "1" if suffix == "bin_count" else own
                yield f"{name}_{suffix}", rows, long_name, units, "measure_bin"

    @classmethod
    def from_dataset(cls, summary: xr.Dataset) -> "Summary":
        points = grid_of(summary).size
        measures = {}
        for name in measures_in(summary):
            rows = [summary[f"{name}_{row}"].values.ravel() for row in ("count", *Moments._fields)]
            bins = None
            if f"{name}_bin_count" in summary:
                table = (summary[f"{name}_{row}"].values.reshape(points, -1) for row in _BIN_ROWS)
                bins = Bins.from_table(*table)
            measures[name] = Measure.from_rows(rows, bins)
        return cls(
            count=summary["count"].values.reshape(points, -1),
            measures=measures,
            directions=None if is_written(summary) else Directions.from_dataset(summary),
            tallies=tallies_as_stored(summary) if "claim_id" in summary.variables else {},
        )


def measures_in(summary: xr.Dataset) -> list[str]:
    """The variables whose count, extremes and moments it has."""
    return [name for name in summarised_names(settings_of(summary)) if f"{name}_count" in summary]


def _bins_in(array: Any) -> Bins | None:
    if array is None:
        return None
    point, least, greatest, members = array
    return Bins(point.astype(np.int64), least, greatest, members.astype(np.int64))


def pools_its_grid(study: Study) -> bool:
    """Whether its summary counts all grid points as one."""
    return Cells.for_grid(study.points, study.sampler).points < study.points


def summary_dataset(study: Study, summary: Summary, attributes: dict[str, Any]) -> xr.Dataset:
    by_point = len(summary.count) == study.points
    grid = {axis.name: len(axis.values) for axis in study.axes if by_point}
    dataset = summary.to_dataset(grid, study.coordinates(), attributes, study.settings)
    return with_constants(dataset)


class _Field(NamedTuple):
    """How a field of the tallies is stored. Its dimensions are `claim`, any grid, and its own."""

    long_name: str
    own_dims: tuple[str, ...] = ()
    by_point: bool = False


_FIELDS = {
    "excluded": _Field("members left out by each hypothesis in turn; -1 fills up", ("hypothesis",)),
    "applicable": _Field("members that meet the hypotheses", ("scramble",), by_point=True),
    "violations": _Field("members that violate the claim", ("scramble",), by_point=True),
    "undecided": _Field("applicable members that did not end", ("scramble",), by_point=True),
    "worst_index": _Field("members with the lowest margins", ("rank",)),
    "worst_margin": _Field("lowest margins", ("rank",)),
    "suspect_index": _Field("first members that violate the claim", ("suspect",)),
    "tolerance": _Field("largest numerical tolerance allowed"),
    "point_index": _Field("member with the lowest margin at the grid point", by_point=True),
    "point_margin": _Field("lowest margin at the grid point", by_point=True),
    "lowest_place": _Field(
        "lowest direction, as a fraction of the way through the bound", by_point=True
    ),
    "highest_place": _Field(
        "highest direction, as a fraction of the way through the bound", by_point=True
    ),
    "revision": _Field("oldest revision of the claim's rules that members were tallied by"),
}


def _counts_name(claim: str) -> str:
    return f"counts_{claim.replace('-', '_')}"


def _filled_up(rows: list[Any]) -> list[Any]:
    longest = max(map(len, rows))
    return [np.pad(row, (0, longest - len(row)), constant_values=-1) for row in rows]


def tally_variables(tallies: Tallies, grid: dict[str, int]) -> dict[str, Any]:
    """Tallies in xarray's form. Those named `claim_...` have `claim` as their first dimension."""
    variables: dict[str, Any] = {
        "claim_id": ("claim", np.array(list(tallies), dtype=object), {"long_name": "claim"})
    }
    for name, field in _FIELDS.items():
        rows = [getattr(tally, name) for tally in tallies.values()]
        values = np.stack(_filled_up(rows) if name == "excluded" else rows)
        dims = field.own_dims
        if field.by_point:
            claims, _points, *own_shape = values.shape
            values = values.reshape(claims, *grid.values(), *own_shape)
            dims = (*grid, *dims)
        attributes = {"long_name": field.long_name, "units": "1"}
        variables[f"claim_{name}"] = (("claim", *dims), values, attributes)
    for claim, tally in tallies.items():
        if tally.counts.size:
            name = _counts_name(claim)
            attributes = {"long_name": f"counts for {claim}", "units": "1"}
            variables[name] = ((f"{name}_row", f"{name}_column"), tally.counts, attributes)
    return variables


def tallies_as_stored(summary: xr.Dataset) -> Tallies:
    try:
        return _read_tallies(summary)
    except (KeyError, OSError, RuntimeError) as error:
        raise InputError(f"the summary is damaged ({error}); run the study again") from None


def _read_tallies(summary: xr.Dataset) -> Tallies:
    claims = [str(claim) for claim in summary["claim_id"].values]
    summary = with_revisions(summary)
    stored = {}
    for name, field in _FIELDS.items():
        stored[name] = summary[f"claim_{name}"].values
        if field.by_point:
            own_shape = [summary.sizes[dim] for dim in field.own_dims]
            stored[name] = stored[name].reshape(len(claims), -1, *own_shape)
    tallies = {}
    for row, claim in enumerate(claims):
        own = {name: np.asarray(values[row]) for name, values in stored.items()}
        own["excluded"] = own["excluded"][own["excluded"] >= 0]
        counts = summary.get(_counts_name(claim))
        tallies[claim] = Tally(**own, counts=np.zeros((0, 0)) if counts is None else counts.values)
    return tallies


def _height(boundary: int) -> float:
    """The largest power of two that divides it. The lowest boundaries are merged first."""
    return boundary & -boundary or inf


class MergeTree:
    """Merges summaries of ranges of members, given in rising order, and holds only a few.

    Floating-point sums depend on their order. In this binary tree the order depends on nothing but
    the indices, so a summary has the same bits however its members were shared out.
    """

    def __init__(self) -> None:
        self._branches: list[tuple[int, Summary]] = []  # each with the index that it starts at

    def add(self, start: int, summary: Summary) -> None:
        self._merge_up_to(_height(start))
        self._branches.append((start, summary))

    def total(self) -> Summary:
        self._merge_up_to(inf)
        ((_, summary),) = self._branches
        return summary

    def _merge_up_to(self, height: float) -> None:
        while len(self._branches) > 1:
            boundary, right = self._branches[-1]
            if _height(boundary) > height:
                return
            self._branches.pop()
            start, left = self._branches.pop()
            self._branches.append((start, left + right))


def saved_tree(folder: Path, digest: str, members: range) -> tuple[MergeTree, list[Chunk]]:
    """The sound chunks in a run's folder, and the tree that merges them."""
    tree = MergeTree()
    done = chunks.saved_chunks(
        folder,
        digest,
        members,
        lambda chunk, arrays: tree.add(chunk.start, Summary.from_arrays(upgraded_chunk(arrays))),
    )
    return tree, done


def deposit(folder: Path, chunk: Chunk, summary: Summary, count: int) -> None:
    """Save the summary of a chunk, merged with each sibling on its way up that is there already.

    So whoever ends last merges, and the run's own process is left with next to nothing. Two who
    end together may both merge, and then save the same bits under the same name.
    """
    chunks.save(chunk.path(folder), summary.to_arrays())
    while sibling := _sibling(chunk, count):
        try:
            other = Summary.from_arrays(upgraded_chunk(chunks.load(sibling.path(folder))))
        except chunks.DamagedError:
            return
        merged = [chunk, sibling]
        left, right = sorted(merged)
        summary = summary + other if chunk == left else other + summary
        chunk = Chunk(left.start, right.stop, chunk.digest)
        # Saved at each level, or a sibling that ends meanwhile would not find it.
        chunks.save(chunk.path(folder), summary.to_arrays(), durable=True)
        for child in merged:
            with suppress(OSError):
                child.path(folder).unlink()


def _sibling(chunk: Chunk, count: int) -> Chunk | None:
    """The chunk that this one merges with. The root has none, nor has what is no branch."""
    width = 1 << (len(chunk.members) - 1).bit_length()
    if chunk.start % width or chunk.stop != min(chunk.start + width, count):
        return None
    while width < count:
        start = chunk.start ^ width
        if start < count:
            return Chunk(start, min(start + width, count), chunk.digest)
        width *= 2  # the last branch has no sibling at this level
    return None
