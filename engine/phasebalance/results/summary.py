"""Members reduced to a few numbers for each grid point."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.claims.stored import stored_tallies, tally_variables
from phasebalance.claims.tally import Tallies, Tally, merge
from phasebalance.dataset.variables import VARIABLES, variable_attributes
from phasebalance.model.columns import Columns, Floats, Integers, Status, wrap

MEASURED = ("reference_direction", "settling_time")


class Moments(NamedTuple):
    """Of the settled members at each grid point. Each has shape (MEASURED, points)."""

    min: Floats
    max: Floats
    mean: Floats
    variance: Floats


def bins_for(points: int) -> int:
    return 360 if points <= 2000 else 36


@dataclass(frozen=True)
class Summary:
    count: Integers  # (points, status)
    order_lost: Integers  # (points,), of the settled members
    histogram: Integers  # (points, bins): their reference directions, from −π to π
    moments: Moments
    tallies: Tallies = field(default_factory=dict)

    @classmethod
    def of(cls, members: Columns, points: int, tallies: Tallies) -> "Summary":
        """`members` must have an `index`."""
        point, settled = members["index"] % points, members["status"] == Status.SETTLED
        count = np.bincount(point * len(Status) + members["status"], minlength=points * len(Status))
        point, bins = point[settled], bins_for(points)
        lost = np.bincount(point[members["order_kept"][settled] == 0], minlength=points)
        place = np.nan_to_num(wrap(members["reference_direction"][settled]) / (2 * np.pi) + 0.5)
        cell = point * bins + np.minimum((place * bins).astype(int), bins - 1)
        moments = np.full((4, len(MEASURED), points), np.nan)
        with np.errstate(invalid="ignore"):
            number = np.bincount(point, minlength=points)
            for i, name in enumerate(MEASURED):
                values = members[name][settled]
                np.fmin.at(moments[0, i], point, values)
                np.fmax.at(moments[1, i], point, values)
                moments[2, i] = mean = np.bincount(point, values, points) / number
                moments[3, i] = np.bincount(point, (values - mean[point]) ** 2, points) / number
        histogram = np.bincount(cell, minlength=points * bins).reshape(points, bins)
        return cls(count.reshape(points, -1), lost, histogram, Moments(*moments), tallies)

    def __add__(self, other: "Summary") -> "Summary":
        a, b = self.moments, other.moments
        mine, theirs = self.count[:, Status.SETTLED], other.count[:, Status.SETTLED]
        share = theirs / np.maximum(mine + theirs, 1)
        mean = a.mean + share * (b.mean - a.mean)
        variance = (1 - share) * (a.variance + share * (b.mean - a.mean) ** 2) + share * b.variance

        def either(both: Floats, first: Floats, second: Floats) -> Floats:
            return np.where(theirs == 0, first, np.where(mine == 0, second, both))

        moments = Moments(
            np.fmin(a.min, b.min),
            np.fmax(a.max, b.max),
            either(mean, a.mean, b.mean),
            either(variance, a.variance, b.variance),
        )
        return Summary(
            self.count + other.count,
            self.order_lost + other.order_lost,
            self.histogram + other.histogram,
            moments,
            merge(self.tallies, other.tallies),
        )

    def to_arrays(self) -> Columns:
        arrays: Columns = {
            name: getattr(self, name) for name in ("count", "order_lost", "histogram")
        }
        arrays["moments"] = np.array(self.moments)
        for claim, tally in self.tallies.items():
            arrays |= {f"{claim}.{f.name}": getattr(tally, f.name) for f in fields(Tally)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Columns) -> "Summary":
        claims = dict.fromkeys(name.split(".")[0] for name in arrays if "." in name)
        tallies = {c: Tally(*(arrays[f"{c}.{f.name}"] for f in fields(Tally))) for c in claims}
        moments = Moments(*arrays["moments"])
        return cls(arrays["count"], arrays["order_lost"], arrays["histogram"], moments, tallies)

    def to_dataset(self, grid: dict[str, int], coordinates: Any, attributes: Any) -> xr.Dataset:
        def on_grid(values: Any, long_name: str, units: str = "1", *dims: str) -> Any:
            values = values.reshape((*grid.values(), *values.shape[1:]))
            return (*grid, *dims), values, {"long_name": long_name, "units": units}

        bins = self.histogram.shape[1]
        centres = (np.arange(bins) + 0.5) * (2 * np.pi / bins) - np.pi
        variables = {
            "status": ("status", np.array(list(Status), np.int8), variable_attributes("status")),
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
        if self.tallies:
            variables |= tally_variables(self.tallies, grid)
        dataset = xr.Dataset(variables, coordinates if grid else None, attributes)
        return dataset.set_coords("claim_id") if self.tallies else dataset

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Summary":
        tallies, points = stored_tallies(dataset), dataset["order_lost"].size
        moments = [[dataset[f"{n}_{m}"].values.ravel() for n in MEASURED] for m in Moments._fields]
        return cls(
            dataset["count"].values.reshape(points, -1),
            dataset["order_lost"].values.ravel(),
            dataset["histogram"].values.reshape(points, -1),
            Moments(*np.array(moments)),
            tallies,
        )
