"""What a summary keeps of a built-in law's settled members: where they head, and since when."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.compiler.fusion import fused
from phasebalance.kernel.vectors.functions import unit_vectors
from phasebalance.model.columns import Columns, Complexes, Floats, Integers, Status, wrap
from phasebalance.model.dataset import grid_of
from phasebalance.model.variables import VARIABLES
from phasebalance.storage.statistics import Moments, counts_by_point

MEASURED = ("reference_direction", "settling_time")
CIRCULAR_MEAN = "reference_direction_circular_mean"
RESULTANT_LENGTH = "reference_direction_resultant_length"
OUT_OF_ORDER = "order_lost"
COUNTS = (OUT_OF_ORDER, "histogram")
_FINE, _COARSE = 360, 36  # bins


def bins_for(points: int) -> int:
    return _FINE if points <= 2000 else _COARSE


def has_all_bins(summary: xr.Dataset) -> bool:
    """Whether a selection has left them as they were, and spread nothing else along them."""
    is_spread = {"status", "bin"} & set(summary["order_lost"].dims)
    return summary.sizes.get("bin") in (_FINE, _COARSE) and not is_spread


def _sums_by_point(values: Floats, point: Integers, points: int) -> Floats:
    sums = values.sum(keepdims=True) if points == 1 else np.bincount(point, values, points)
    return np.asarray(sums, float)


def _histogram(direction: Floats, point: Integers, points: int) -> Integers:
    bins = bins_for(points)
    return counts_by_point(point, points, _bin_of(direction, float(bins)).astype(int), bins)


@fused
def _bin_of(direction: Floats, bins: float) -> Floats:
    share_of_turn = wrap(direction) / (2 * np.pi) + 0.5
    return np.minimum(np.where(share_of_turn > 0, share_of_turn, 0.0) * bins, bins - 1)


class Directions(NamedTuple):
    settled: Integers  # (points,)
    order_lost: Integers  # (points,)
    histogram: Integers  # (points, bins): their reference directions, from −π to π
    moments: Moments  # of MEASURED
    resultant: Complexes  # (points,): the sum of exp(iθf)

    @classmethod
    def of(cls, members: Columns, point: Integers, points: int) -> "Directions":
        is_settled = members["status"] == Status.SETTLED.value
        settled = slice(None) if is_settled.all() else is_settled  # which copies nothing
        point = point[settled]
        lost_order = members["order_kept"][settled] == 0
        direction = np.asarray(members["reference_direction"][settled], float)
        east, north = (_sums_by_point(each, point, points) for each in unit_vectors(direction))
        histogram = _histogram(direction, point, points)
        return cls(
            settled=histogram.sum(axis=1),
            order_lost=np.bincount(point[lost_order], minlength=points),
            histogram=histogram,
            moments=Moments.of([members[name][settled] for name in MEASURED], point, points),
            resultant=np.asarray(east + 1j * north, complex),
        )

    def merged(self, other: "Directions") -> "Directions":
        return Directions(
            settled=self.settled + other.settled,
            order_lost=self.order_lost + other.order_lost,
            histogram=self.histogram + other.histogram,
            moments=self.moments.merged(self.settled, other.moments, other.settled),
            resultant=self.resultant + other.resultant,
        )

    def to_arrays(self) -> Columns:
        names = ("order_lost", "histogram", "resultant", "moments")
        return {name: np.asarray(getattr(self, name)) for name in names}

    @classmethod
    def from_arrays(cls, arrays: Columns) -> "Directions":
        settled, moments = arrays["count"][:, Status.SETTLED], Moments(*arrays["moments"])
        return cls(settled, arrays["order_lost"], arrays["histogram"], moments, arrays["resultant"])

    def bin_coordinate(self) -> tuple[Any, ...]:
        centres = bin_centres(self.histogram.shape[1])
        return "bin", centres, {"long_name": "centre of the bin", "units": "rad"}

    def variables(self) -> Iterator[tuple[Any, ...]]:
        """Each one's name, values, long name and units, and any dimension of its own."""
        yield "order_lost", self.order_lost, "settled members that lost their order", "1"
        yield "histogram", self.histogram, "settled members by reference direction", "1", "bin"
        for moment, values in self.moments._asdict().items():
            for name, row in zip(MEASURED, values, strict=True):
                units = VARIABLES[name].units + ("2" if moment == "variance" else "")
                long_name = f"{moment} of {name.replace('_', ' ')}, over settled members"
                yield f"{name}_{moment}", row, long_name, units
        for name, described in circular_moments(self.resultant, self.settled).items():
            yield name, *described

    @classmethod
    def from_dataset(cls, summary: xr.Dataset) -> "Directions":
        settled = grid_of(summary).values.ravel()
        moments = [
            [summary[f"{name}_{moment}"].values.ravel() for name in MEASURED]
            for moment in Moments._fields
        ]
        return cls(
            settled,
            summary["order_lost"].values.ravel(),
            summary["histogram"].values.reshape(len(settled), -1),
            Moments(*np.array(moments)),
            resultants(summary).values.ravel(),
        )


def resultants(summary: xr.Dataset) -> xr.DataArray:
    """The sum of exp(iθf) at each grid point. Unlike mean directions, these can be added up."""
    mean = summary[RESULTANT_LENGTH].fillna(0) * np.exp(1j * summary[CIRCULAR_MEAN].fillna(0))
    return xr.DataArray(mean * grid_of(summary))


def bin_centres(bins: int) -> Floats:
    return np.asarray((np.arange(bins) + 0.5) * (2 * np.pi / bins) - np.pi)


def circular_moments(resultant: Complexes, settled: Integers) -> dict[str, tuple[Any, str, str]]:
    """Each variable's values, long name and units."""
    mean = resultant * (1 / np.where(settled > 0, settled, np.nan))
    return {
        CIRCULAR_MEAN: (np.angle(mean), "mean direction of the settled members", "rad"),
        RESULTANT_LENGTH: (np.abs(mean), "length of the mean of their unit vectors", "1"),
    }
