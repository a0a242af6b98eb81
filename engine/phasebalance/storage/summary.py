"""Members reduced to a few numbers for each grid point."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.kernel.unit_vectors import unit_vectors
from phasebalance.model.columns import (
    BUILT_IN_STATUSES,
    Columns,
    Complexes,
    Floats,
    Integers,
    Status,
    wrap,
)
from phasebalance.model.settings import Settings
from phasebalance.model.variables import VARIABLES, variable_attributes
from phasebalance.storage.tallies import tallies_as_stored, tally_variables
from phasebalance.verdicts.tally import Tallies, Tally, merge

MEASURED = ("reference_direction", "settling_time")
MEASURED_OF_ALL = ("mean_order_parameter", "closest_approach")  # where the members have them
CIRCULAR_MEAN = "reference_direction_circular_mean"
RESULTANT_LENGTH = "reference_direction_resultant_length"


class Moments(NamedTuple):
    """Of the settled members at each grid point. Each has shape (MEASURED, points)."""

    min: Floats
    max: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, measured: list[Floats], point: Integers, points: int) -> "Moments":
        least, greatest, mean, variance = np.full((4, len(measured), points), np.nan)
        if points == 1 and len(point):  # five times as quick
            moments = (np.fmin.reduce, np.fmax.reduce, np.mean, np.var)
            return cls(*(np.array([[each(values)] for values in measured]) for each in moments))
        count = np.bincount(point, minlength=points)
        with np.errstate(invalid="ignore"):
            for row, values in enumerate(measured):
                np.fmin.at(least[row], point, values)
                np.fmax.at(greatest[row], point, values)
                mean[row] = np.bincount(point, values, points) / count
                squares = (values - mean[row][point]) ** 2
                variance[row] = np.bincount(point, squares, points) / count
        return cls(least, greatest, mean, variance)

    def merged(self, count: Integers, other: "Moments", other_count: Integers) -> "Moments":
        share = other_count / np.maximum(count + other_count, 1)
        apart = other.mean - self.mean
        mean = self.mean + share * apart
        variance = (1 - share) * (self.variance + share * apart**2) + share * other.variance
        one_is_empty = [other_count == 0, count == 0]
        return Moments(
            min=np.fmin(self.min, other.min),
            max=np.fmax(self.max, other.max),
            mean=np.select(one_is_empty, [self.mean, other.mean], mean),
            variance=np.select(one_is_empty, [self.variance, other.variance], variance),
        )


class Measure(NamedTuple):
    """The moments of one variable, over all members that have a value, settled or not."""

    members: Integers  # (points,)
    moments: Moments

    @classmethod
    def of(cls, values: Floats, point: Integers, points: int) -> "Measure":
        known = np.isfinite(values)
        members = np.bincount(point[known], minlength=points)
        return cls(members, Moments.of([values[known]], point[known], points))

    @classmethod
    def from_rows(cls, rows: Any) -> "Measure":
        members, *moments = np.asarray(rows)
        return cls(members.astype(np.int64), Moments(*np.array(moments)[:, None]))

    def rows(self) -> dict[str, Any]:
        moments = {name: values.ravel() for name, values in self.moments._asdict().items()}
        return {"count": self.members} | moments

    def merged(self, other: "Measure") -> "Measure":
        moments = self.moments.merged(self.members, other.moments, other.members)
        return Measure(self.members + other.members, moments)


def bins_for(points: int) -> int:
    return 360 if points <= 2000 else 36


def _counts_by_point(point: Integers, points: int, kind: Integers, kinds: int) -> Integers:
    return np.bincount(point * kinds + kind, minlength=points * kinds).reshape(points, kinds)


def _sums_by_point(values: Floats, point: Integers, points: int) -> Floats:
    sums = values.sum(keepdims=True) if points == 1 else np.bincount(point, values, points)
    return np.asarray(sums, float)


def _histogram(direction: Floats, point: Integers, points: int) -> Integers:
    bins = bins_for(points)
    share_of_turn = np.nan_to_num(wrap(direction) / (2 * np.pi) + 0.5)
    bin_of = np.minimum((share_of_turn * bins).astype(int), bins - 1)
    return _counts_by_point(point, points, bin_of, bins)


@dataclass(frozen=True)
class Summary:
    count: Integers  # (points, status)
    order_lost: Integers  # (points,), of the settled members
    histogram: Integers  # (points, bins): their reference directions, from −π to π
    moments: Moments
    resultant: Complexes  # (points,): the sum of exp(iθf) over the settled members
    tallies: Tallies = field(default_factory=dict)
    measures: dict[str, Measure] = field(default_factory=dict)

    @classmethod
    def of(cls, members: Columns, points: int, tallies: Tallies) -> "Summary":
        """`members` must have an `index`."""
        point = members["index"] % points if points > 1 else np.zeros_like(members["index"])
        count = _counts_by_point(point, points, members["status"], len(BUILT_IN_STATUSES))
        names = [name for name in MEASURED_OF_ALL if name in members]
        measures = {name: Measure.of(members[name], point, points) for name in names}
        settled = members["status"] == Status.SETTLED
        point = point[settled]
        lost_order = members["order_kept"][settled] == 0
        direction = np.asarray(members["reference_direction"][settled], float)
        east, north = (_sums_by_point(part, point, points) for part in unit_vectors(direction))
        return cls(
            count=count,
            order_lost=np.bincount(point[lost_order], minlength=points),
            histogram=_histogram(direction, point, points),
            moments=Moments.of([members[name][settled] for name in MEASURED], point, points),
            resultant=np.asarray(east + 1j * north, complex),
            tallies=tallies,
            measures=measures,
        )

    @property
    def settled(self) -> Integers:
        return self.count[:, Status.SETTLED]

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            count=self.count + other.count,
            order_lost=self.order_lost + other.order_lost,
            histogram=self.histogram + other.histogram,
            moments=self.moments.merged(self.settled, other.moments, other.settled),
            resultant=self.resultant + other.resultant,
            tallies=merge(self.tallies, other.tallies),
            measures={
                name: own.merged(other.measures[name]) for name, own in self.measures.items()
            },
        )

    def to_arrays(self) -> Columns:
        arrays: Columns = {
            name: getattr(self, name) for name in ("count", "order_lost", "histogram", "resultant")
        }
        arrays["moments"] = np.array(self.moments)
        for name, measure in self.measures.items():
            arrays[name] = np.array(list(measure.rows().values()))
        for claim, tally in self.tallies.items():
            arrays |= {f"{claim}.{part.name}": getattr(tally, part.name) for part in fields(Tally)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Columns) -> "Summary":
        by_claim: dict[str, Columns] = {}
        for name, values in arrays.items():
            if "." in name:
                claim, part = name.rsplit(".", 1)
                by_claim.setdefault(claim, {"revision": np.array(1)})[part] = values
        moments = Moments(*arrays["moments"])
        histogram = arrays["histogram"]
        resultant = arrays.get("resultant")
        if resultant is None:  # a chunk of format 1, which has no revision either
            row = MEASURED.index("reference_direction")
            resultant = _estimated_resultant(histogram, moments.mean[row], moments.variance[row])
        tallies = {claim: Tally(**parts) for claim, parts in by_claim.items()}
        measures = {
            name: Measure.from_rows(arrays[name]) for name in MEASURED_OF_ALL if name in arrays
        }
        count, order_lost = arrays["count"], arrays["order_lost"]
        return cls(count, order_lost, histogram, moments, resultant, tallies, measures)

    def to_dataset(self, grid: dict[str, int], coordinates: Any, attributes: Any) -> xr.Dataset:
        def on_grid(values: Any, long_name: str, units: str = "1", *dims: str) -> Any:
            _points, *own_shape = values.shape
            values = values.reshape((*grid.values(), *own_shape))
            return (*grid, *dims), values, {"long_name": long_name, "units": units}

        centres = _bin_centres(self.histogram.shape[1])
        variables = {
            "status": (
                "status",
                np.array(BUILT_IN_STATUSES, np.int8),
                variable_attributes("status", Settings()),
            ),
            "bin": ("bin", centres, {"long_name": "centre of the bin", "units": "rad"}),
            "count": on_grid(self.count, "members by status", "1", "status"),
            "order_lost": on_grid(self.order_lost, "settled members that lost their order"),
            "histogram": on_grid(
                self.histogram, "settled members by reference direction", "1", "bin"
            ),
        }
        for moment, values in self.moments._asdict().items():
            for name, row in zip(MEASURED, values, strict=True):
                units = VARIABLES[name].units + ("2" if moment == "variance" else "")
                long_name = f"{moment} of {name.replace('_', ' ')}, over settled members"
                variables[f"{name}_{moment}"] = on_grid(row, long_name, units)
        for name, measure in self.measures.items():
            own = VARIABLES[name].units
            special = {"count": "1", "variance": own if own == "1" else f"{own}2"}
            for moment, row in measure.rows().items():
                long_name = f"{moment} of {name.replace('_', ' ')}, over all members"
                variables[f"{name}_{moment}"] = on_grid(row, long_name, special.get(moment, own))
        for name, described in _circular_moments(self.resultant, self.settled).items():
            variables[name] = on_grid(*described)
        if self.tallies:
            variables |= tally_variables(self.tallies, grid)
        dataset = xr.Dataset(variables, coordinates if grid else None, attributes)
        return dataset.set_coords("claim_id") if self.tallies else dataset

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Summary":
        tallies, points = tallies_as_stored(dataset), dataset["order_lost"].size
        moments = [
            [dataset[f"{name}_{moment}"].values.ravel() for name in MEASURED]
            for moment in Moments._fields
        ]
        measures = {
            name: Measure.from_rows(
                [dataset[f"{name}_{row}"].values.ravel() for row in ("count", *Moments._fields)]
            )
            for name in MEASURED_OF_ALL
            if f"{name}_count" in dataset
        }
        return cls(
            dataset["count"].values.reshape(points, -1),
            dataset["order_lost"].values.ravel(),
            dataset["histogram"].values.reshape(points, -1),
            Moments(*np.array(moments)),
            resultants(dataset).values.ravel(),
            tallies,
            measures,
        )


def resultants(summary: xr.Dataset) -> xr.DataArray:
    """The sum of exp(iθf) at each grid point. Unlike mean directions, these can be added up."""
    summary = with_circular_mean(summary)
    mean = summary[RESULTANT_LENGTH].fillna(0) * np.exp(1j * summary[CIRCULAR_MEAN].fillna(0))
    return xr.DataArray(mean * summary["count"].isel(status=Status.SETTLED, drop=True))


def with_circular_mean(summary: xr.Dataset) -> xr.Dataset:
    """Format 1 has none. It is estimated from what that stored, to within about half a bin."""
    needed = ("histogram", "reference_direction_mean", "reference_direction_variance")
    if CIRCULAR_MEAN in summary or not all(name in summary for name in needed):
        return summary
    mean, variance = summary["reference_direction_mean"], summary["reference_direction_variance"]
    histogram = summary["histogram"].transpose(*mean.dims, "bin").values
    resultant = _estimated_resultant(histogram, mean.values, variance.values)
    moments = _circular_moments(resultant, histogram.sum(axis=-1))
    return summary.assign(
        {
            name: (mean.dims, values, {"long_name": long_name, "units": units})
            for name, (values, long_name, units) in moments.items()
        }
    )


def _bin_centres(bins: int) -> Floats:
    return np.asarray((np.arange(bins) + 0.5) * (2 * np.pi / bins) - np.pi)


def _estimated_resultant(histogram: Integers, mean: Floats, variance: Floats) -> Complexes:
    """Directions that lie close together are told better by their moments than by their bins."""
    from_bins = histogram @ np.exp(1j * _bin_centres(histogram.shape[-1]))
    from_moments = histogram.sum(axis=-1) * np.exp(1j * mean - variance / 2)
    return np.where(variance < 0.01, from_moments, from_bins)


def _circular_moments(resultant: Complexes, settled: Integers) -> dict[str, tuple[Any, str, str]]:
    """Each variable's values, long name and units."""
    mean = resultant * (1 / np.where(settled > 0, settled, np.nan))
    return {
        CIRCULAR_MEAN: (np.angle(mean), "mean direction of the settled members", "rad"),
        RESULTANT_LENGTH: (np.abs(mean), "length of the mean of their unit vectors", "1"),
    }
