"""What a summary keeps of one number of each member, at each grid point."""

from typing import Any, NamedTuple

import numpy as np

from phasebalance.model.columns import Floats, Integers
from phasebalance.storage.quantiles import Bins


class Moments(NamedTuple):
    """Of some variables at each grid point. Each has shape (variables, points)."""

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
    """One variable, over all members that have a value, settled or not.

    An infinite value, such as the time of what never happened, counts in the extremes and the
    quantiles, and not in the rest.
    """

    members: Integers  # (points,)
    moments: Moments
    bins: Bins | None  # format 2 has none

    @classmethod
    def of(cls, values: Any, point: Integers, points: int) -> "Measure":
        """Where each agent has a value, they are pooled."""
        if values.ndim == 2:
            point = np.repeat(point, values.shape[1])
        values = np.asarray(values, float).ravel()
        finite = np.isfinite(values)
        members = np.bincount(point[finite], minlength=points)
        with np.errstate(over="ignore"):
            moments = Moments.of([values[finite]], point[finite], points)
        np.fmin.at(moments.min[0], point[~finite], values[~finite])
        np.fmax.at(moments.max[0], point[~finite], values[~finite])
        return cls(members, moments, Bins.of(values, point, points))

    @classmethod
    def from_rows(cls, rows: Any, bins: Bins | None) -> "Measure":
        members, *moments = np.asarray(rows)
        return cls(members.astype(np.int64), Moments(*np.array(moments)[:, None]), bins)

    def rows(self) -> dict[str, Any]:
        moments = {name: values.ravel() for name, values in self.moments._asdict().items()}
        return {"count": self.members} | moments

    def merged(self, other: "Measure") -> "Measure":
        with np.errstate(over="ignore", invalid="ignore"):
            moments = self.moments.merged(self.members, other.moments, other.members)
        bins = self.bins and other.bins and self.bins.merged(other.bins, len(self.members))
        return Measure(self.members + other.members, moments, bins)


def counts_by_point(point: Integers, points: int, kind: Integers, kinds: int) -> Integers:
    return np.bincount(point * kinds + kind, minlength=points * kinds).reshape(points, kinds)
