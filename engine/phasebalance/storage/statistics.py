"""What a summary keeps of one number of each member: its moments and its quantiles.

Quantiles come from bins that merge exactly, in any order. A value's bin is given by the leading
bits of its float. Each grid point keeps as many bits as leave it no more occupied bins than are
allowed. So the bins follow from the values alone, and not from how they were shared out, and they
are as fine as the values' spread permits. Each holds its count, its least value and its greatest.
With no more distinct values than bins, nothing is lost.

A point's two extremes have bins of their own, since many members may share one: a time that is
the duration, or a distance that was least at the start.
"""

from typing import Any, NamedTuple

import numpy as np

from phasebalance.model.columns import Floats, Integers

LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
ROWS, BINS = "rows of ", "bins of "  # before a measure's name, in a chunk
_BITS = 64
_POWERS = np.uint64(1) << np.arange(_BITS, dtype=np.uint64)
_FEW_KINDS = 8  # that are quicker to count one by one


def most_bins(points: int) -> int:
    """How many bins a point of a grid may have, beside those of the extremes."""
    return int(np.clip(2**17 // points, 64, 1024))


def _differing_bits(first: Floats, second: Floats) -> Integers:
    """How many of the last bits must go before two floats are in one bin."""
    return np.searchsorted(_POWERS, first.view(np.uint64) ^ second.view(np.uint64), side="right")


class Bins(NamedTuple):
    """The occupied ones, by grid point and then by value."""

    point: Integers
    least: Floats
    greatest: Floats
    members: Integers

    @classmethod
    def of(cls, values: Floats, point: Integers, points: int) -> "Bins":
        known = ~np.isnan(values)
        values = values[known] + 0.0  # which turns −0 into 0
        return cls(point[known], values, values, np.ones(len(values), np.int64))._joined(points)

    def merged(self, other: "Bins", points: int) -> "Bins":
        both: list[Any] = [np.concatenate(pair) for pair in zip(self, other, strict=True)]
        return Bins(*both)._joined(points)

    def _joined(self, points: int) -> "Bins":
        """The bins in order, with as few bits dropped at each point as will do."""
        if not len(self.point):
            return self
        order = np.lexsort((self.least, self.point))
        point, members = self.point[order], self.members[order]
        least, greatest = self.least[order], self.greatest[order]
        is_first = np.diff(point, prepend=-1) != 0
        apart = np.where(is_first, _BITS + 1, _differing_bits(least, np.roll(least, 1)))
        row = np.cumsum(is_first) - 1
        width = _BITS + 2
        begin = np.bincount(row * width + apart, minlength=(row[-1] + 1) * width).reshape(-1, width)
        bins_without = begin.sum(axis=1, keepdims=True) - begin.cumsum(axis=1)  # so many bits
        dropped = np.argmax(bins_without <= most_bins(points), axis=1)
        np.maximum.at(dropped, row, _differing_bits(least, greatest))  # no bin can be split again
        lowest = least[is_first][row]
        highest = np.maximum.reduceat(greatest, np.flatnonzero(is_first))[row]
        parts_an_extreme = (apart > 0) & ((np.roll(least, 1) == lowest) | (least == highest))
        starts = np.flatnonzero((apart > dropped[row]) | parts_an_extreme)
        return Bins(
            point[starts],
            least[starts],
            np.maximum.reduceat(greatest, starts),
            np.add.reduceat(members, starts),
        )

    def quantiles(self, points: int, levels: Any = LEVELS) -> Floats:
        """NumPy's quantiles, as (points, levels). Within a bin, values are spread evenly."""
        quantiles = np.full((points, len(levels)), np.nan)
        present, first = np.unique(self.point, return_index=True)
        if not len(present):
            return quantiles
        ends = np.cumsum(self.members)
        before = (ends - self.members)[first, None]
        rank = (np.add.reduceat(self.members, first)[:, None] - 1) * np.asarray(levels)

        def value_at(rank: Floats) -> Floats:
            place = before + rank.astype(np.int64)
            found = np.searchsorted(ends, place, side="right")
            share = 1 - (ends[found] - 1 - place) / np.maximum(self.members[found] - 1, 1)
            return _between(self.least[found], self.greatest[found], share)

        quantiles[present] = _between(value_at(np.floor(rank)), value_at(np.ceil(rank)), rank % 1)
        return quantiles

    def as_table(self, points: int, width: int) -> Floats:
        """The bins' least, greatest and members, as (3, points, width). NaN fills up."""
        place = np.arange(len(self.point)) - np.searchsorted(self.point, self.point)
        table = np.full((3, points, width), np.nan)
        table[:, self.point, place] = self.least, self.greatest, self.members
        return table

    @classmethod
    def from_table(cls, least: Floats, greatest: Floats, members: Floats) -> "Bins":
        used = members > 0
        return cls(np.nonzero(used)[0], least[used], greatest[used], members[used].astype(np.int64))


def _between(low: Floats, high: Floats, share: Floats) -> Floats:
    """A share of the way from low to high. Anywhere short of an infinite end is infinite too."""
    with np.errstate(invalid="ignore", over="ignore"):
        inside = np.where(np.isinf(low), low, low + share * (high - low))
    return np.select([share == 0, share == 1], [low, high], inside)


class Moments(NamedTuple):
    """The extremes, means and variances of some variables, with the shape (variables, points)."""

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
        """Summarise some values. Where each agent has one, they are pooled."""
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
    if points == 1 and kinds <= _FEW_KINDS:
        return np.array([[np.count_nonzero(kind == each) for each in range(kinds)]], np.int64)
    cell = point * kinds + kind if points > 1 else kind
    return np.bincount(cell, minlength=points * kinds).reshape(points, kinds)
