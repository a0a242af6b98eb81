"""Members reduced to a few numbers for each grid point."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.claims.tally import Cells, Tallies, Tally, merge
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
from phasebalance.storage.directions import Directions
from phasebalance.storage.statistics import (
    BINS,
    LEVELS,
    ROWS,
    Bins,
    Measure,
    Moments,
    counts_by_point,
)
from phasebalance.storage.tallies import tallies_as_stored, tally_variables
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
        """`members` must have an `index`."""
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
            arrays |= {f"{claim}.{part.name}": getattr(tally, part.name) for part in fields(Tally)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Columns) -> "Summary":
        by_claim: dict[str, Columns] = {}
        measures = {}
        for key, values in arrays.items():
            if "." in key:
                claim, part = key.rsplit(".", 1)
                by_claim.setdefault(claim, {})[part] = values
            elif key.startswith(ROWS):
                name = key.removeprefix(ROWS)
                measures[name] = Measure.from_rows(values, _bins_in(arrays.get(BINS + name)))
        directions = Directions.from_arrays(arrays) if "histogram" in arrays else None
        tallies = {claim: Tally(**parts) for claim, parts in by_claim.items()}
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
