"""Tests of whether two results could be samples of one population."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from phasebalance.analysis.reduction import some_members
from phasebalance.claims.statistics import share_test
from phasebalance.errors import InputError
from phasebalance.model.built_in import order_parameter
from phasebalance.model.columns import Columns, Floats, Status
from phasebalance.model.dataset import (
    grid_of,
    is_summary,
    is_written,
    settings_of,
    summarised_names,
    variables_of,
)
from phasebalance.model.settings import Settings
from phasebalance.storage.directions import OUT_OF_ORDER, resultants
from phasebalance.storage.old_formats import is_outdated
from phasebalance.storage.summary import measures_in
from phasebalance.tolerances import FALSE_ALARM
from phasebalance.verdicts.provenance import whole_summary

_MOST_TIMES_COMPARED = 64  # of the recorded ones, that are compared


class Test(NamedTuple):
    """A test of one quantity, with a value for each grid point or one for all."""

    p_value: Any
    ours: Any
    theirs: Any


class _Totals(NamedTuple):
    """The sums of one quantity over some members."""

    count: Any
    total: Any
    squares: Any

    @classmethod
    def of(cls, values: Floats) -> "_Totals":
        row = np.asarray(values, float)[None]
        return cls(len(values), row.sum(axis=1), (row**2).sum(axis=1))

    def mean(self) -> Any:
        return self.total / self.count

    def variance_of_mean(self) -> Any:
        return np.maximum(self.squares / self.count - self.mean() ** 2, 0) / (self.count - 1)


class _Sample(NamedTuple):
    """The sums over a built-in law's settled members, for each grid point or for all."""

    settled: Any
    out_of_order: Any
    histogram: Any
    time_total: Any
    time_squares: Any
    resultant: Any

    def settling_times(self) -> _Totals:
        return _Totals(self.settled, self.time_total, self.time_squares)


def place_name(array: xr.DataArray, dims: Any, place: Any) -> str:
    labels = []
    for dim, along in zip(dims, place, strict=True):
        name = f"{dim}_deg" if f"{dim}_deg" in array.coords else dim
        label = array[name][along].compute(scheduler="sync").item()
        labels.append(f"{name} = {label:.6g}" if isinstance(label, float) else f"{name} = {label}")
    return f" at {', '.join(labels)}" if labels else ""


def differences(
    first: xr.Dataset, second: xr.Dataset, by_point: bool, pooled: dict[str, Test]
) -> list[str]:
    """Bonferroni's correction, over every test at every grid point."""
    tests = _status_tests(first, second, by_point)
    if not (is_written(first) or is_written(second)):
        outdated = [summary for summary in (first, second) if is_outdated(summary)]
        slack = 1e-6 + sum(np.pi / summary.sizes["bin"] for summary in outdated)
        tests |= _direction_tests(_sample(first, by_point), _sample(second, by_point), slack)
    if by_point:
        tests |= _measures_by_point(first, second)
    tests |= pooled
    level = FALSE_ALARM / sum(test.p_value.size for test in tests.values())
    grid = grid_of(first)
    found = []
    for name, test in tests.items():
        for point in np.flatnonzero(test.p_value < level):
            where = ""
            if by_point and name not in pooled:
                where = place_name(grid, grid.dims, np.unravel_index(point, grid.shape))
            p_value = test.p_value[point]
            values = f"{test.ours[point]:.4g} and {test.theirs[point]:.4g} (p = {p_value:.1g})"
            found.append((p_value, f"{name}{where}: {values}"))
    return [text for _, text in sorted(found)]


def _measures_by_point(first: xr.Dataset, second: xr.Dataset) -> dict[str, Test]:
    def sums(summary: xr.Dataset, name: str) -> _Totals:
        count, mean, variance = (
            np.nan_to_num(summary[f"{name}_{moment}"].values.ravel())
            for moment in ("count", "mean", "variance")
        )
        return _Totals(count, mean * count, (variance + mean**2) * count)

    tests = {}
    variables = variables_of(settings_of(first))
    our_members, their_members = (_counts(each, True).sum(axis=1) for each in (first, second))
    for name in measures_in(first):
        # The agents of one member are no independent sample; `member_tests` has their mean.
        if name not in measures_in(second) or variables[name].dims:
            continue
        ours, theirs = sums(first, name), sums(second, name)
        if variables[name].is_condition:
            hits = np.rint([ours.total, theirs.total]).astype(int)
            tests[name] = _shares(hits[0], our_members, hits[1], their_members)
        else:
            tests[name] = _welch(ours, theirs, 1e-3)
            finite = _shares(ours.count, our_members, theirs.count, their_members)
            tests[f"share with a finite {name}"] = finite
    return tests


def _counts(summary: xr.Dataset, by_point: bool) -> Any:
    """The members by status, with a row for each grid point or one for all."""
    count = summary["count"].values.reshape(grid_of(summary).size, -1)
    count = np.pad(count, [(0, 0), (0, len(Status) - count.shape[1])])
    return count if by_point else count.sum(axis=0, keepdims=True)


def _status_tests(first: xr.Dataset, second: xr.Dataset, by_point: bool) -> dict[str, Test]:
    ours, theirs = _counts(first, by_point), _counts(second, by_point)
    short_of_goal = Status.DIVERGED if is_written(first) else Status.STUCK
    return {
        f"share {status.name.lower()}": _shares(
            ours[:, status], ours.sum(axis=1), theirs[:, status], theirs.sum(axis=1)
        )
        for status in (Status.SETTLED, short_of_goal)
    }


def member_tests(first: xr.Dataset, second: xr.Dataset) -> dict[str, Test]:
    """Tests of what summaries do not hold, by some members from the whole grid."""
    if _is_cut_summary(first) or _is_cut_summary(second):
        return {}
    ours, theirs = _measures(first), _measures(second)
    tests = {}
    for name, (our_values, slack) in ours.items():
        if name in theirs:
            their_values, _ = theirs[name]
            tests[f"mean {name}"] = _welch(_Totals.of(our_values), _Totals.of(their_values), slack)
    return tests


def _is_cut_summary(result: xr.Dataset) -> bool:
    """A summary's members are made again from its whole study, which a slice is not."""
    if not is_summary(result):
        return False
    try:
        whole_summary(result)
    except InputError:
        return True
    return False


def _measures(result: xr.Dataset) -> dict[str, tuple[Floats, float]]:
    """Values of some members, each with the slack that another step may need."""
    members, settings = some_members(result), settings_of(result)
    values = dict(_values_of_members(members, settings))
    measures = {name: (each[np.isfinite(each)], 1e-3) for name, each in values.items()}
    return measures if settings.is_written else measures | _of_a_built_in_law(members, settings)


def _values_of_members(members: Columns, settings: Settings) -> Iterator[tuple[str, Floats]]:
    """One number of each member, by name: of its measures, and of a written law's final states."""
    names = summarised_names(settings)
    if settings.is_written:
        names = [*names, *(f"final_{state}" for state in settings.states)]
    for name in filter(members.__contains__, names):
        parts = {name: np.asarray(members[name], float)}
        if variables_of(settings)[name].units == "rad":
            parts = {f"cos({name})": np.cos(parts[name]), f"sin({name})": np.sin(parts[name])}
        for title, values in parts.items():
            if values.ndim == 1:
                yield title, values
                continue
            with np.errstate(invalid="ignore", over="ignore"):
                mean, spread = values.mean(axis=1), values.std(axis=1)
            yield from ((title, mean), (f"spread of {title} among the agents", spread))


def _of_a_built_in_law(members: Columns, settings: Settings) -> dict[str, tuple[Floats, float]]:
    slacks = {"omega": 1e-9, "peak_turn_rate": 0.02, "centroid_x": 1e-4, "centroid_y": 1e-4}
    measures = {name: (members[name], slack) for name, slack in slacks.items() if name in members}
    if settings.is_general(members):
        measures["order_parameter"] = (members["order_parameter"], 1e-3)
    if "heading" in members:
        times = settings.times or ()
        for moment in range(0, len(times), 1 + len(times) // _MOST_TIMES_COMPARED):
            order = order_parameter(members["heading"][:, moment])
            measures[f"x velocity of the centroid at time {times[moment]:.12g}"] = (
                order.real,
                1e-4,
            )
            measures[f"y velocity of the centroid at time {times[moment]:.12g}"] = (
                order.imag,
                1e-4,
            )
    return measures


def _welch(ours: _Totals, theirs: _Totals, slack: float) -> Test:
    """Whether the means differ by more than a relative `slack`."""
    with np.errstate(all="ignore"):
        our_mean, their_mean = ours.mean(), theirs.mean()
        error = np.sqrt(ours.variance_of_mean() + theirs.variance_of_mean())
        excess = np.maximum(np.abs(our_mean - their_mean) - slack * (1 + np.abs(our_mean)), 0)
        score = excess / error
    freedom = np.minimum(ours.count, theirs.count) - 1
    return Test(2 * special.stdtr(freedom, -score), our_mean, their_mean)


def _sample(summary: xr.Dataset, by_point: bool) -> _Sample:
    settled = grid_of(summary).values.ravel()
    points = len(settled)
    mean_time = np.nan_to_num(summary["settling_time_mean"].values.ravel())
    time_variance = np.nan_to_num(summary["settling_time_variance"].values.ravel())
    sample = _Sample(
        settled=settled,
        out_of_order=summary[OUT_OF_ORDER].values.ravel(),
        histogram=summary["histogram"].values.reshape(points, -1),
        time_total=mean_time * settled,
        time_squares=(time_variance + mean_time**2) * settled,
        resultant=resultants(summary).values.ravel(),
    )
    return sample if by_point else _Sample(*(rows.sum(axis=0, keepdims=True) for rows in sample))


def _mean_directions(ours: _Sample, theirs: _Sample, slack: float) -> Test:
    """Test whether the mean of sin(θ − the common direction) differs, by the sums of exp(iθ)."""
    common = np.angle(ours.resultant + theirs.resultant)

    def sines(sample: _Sample) -> _Totals:
        turned = sample.resultant * np.exp(-1j * common)
        count = sample.settled
        squares = np.minimum(count, 2 * (count - turned.real))  # as sin² ≤ 2(1 − cos)
        return _Totals(count, turned.imag, squares)

    return Test(
        _welch(sines(ours), sines(theirs), slack).p_value,
        np.degrees(np.angle(ours.resultant)),
        np.degrees(np.angle(theirs.resultant)),
    )


def _distributions(ours: _Sample, theirs: _Sample) -> Test:
    """Smirnov's test of the directions, in the coarser of the two histograms."""
    points = len(ours.settled)
    bins = min(ours.histogram.shape[1], theirs.histogram.shape[1])

    def cumulative(sample: _Sample) -> Any:
        coarse = sample.histogram.reshape(points, bins, -1).sum(axis=2)
        return coarse.cumsum(axis=1) / sample.settled[:, None]

    our_shares, their_shares = cumulative(ours), cumulative(theirs)
    gaps = np.abs(our_shares - their_shares)
    widest = np.arange(points), gaps.argmax(axis=1)
    both = ours.settled + theirs.settled
    p_value = special.kolmogorov(gaps[widest] * np.sqrt(ours.settled * (theirs.settled / both)))
    # Where all end in one direction, rounding alone may choose between two bins.
    p_value[np.abs(ours.resultant + theirs.resultant) > both * (1 - 1e-12)] = 1
    return Test(p_value, our_shares[widest], their_shares[widest])


def _shares(hits: Any, trials: Any, other_hits: Any, other_trials: Any) -> Test:
    with np.errstate(all="ignore"):
        p_value = share_test(hits, trials, other_hits, other_trials)
        return Test(p_value, hits / trials, other_hits / other_trials)


def _direction_tests(ours: _Sample, theirs: _Sample, slack: float) -> dict[str, Test]:
    """Mean directions may differ by `slack`."""
    with np.errstate(all="ignore"):
        return {
            "share that lost order": _shares(
                ours.out_of_order, ours.settled, theirs.out_of_order, theirs.settled
            ),
            "distribution function of the direction": _distributions(ours, theirs),
            "mean direction (deg)": _mean_directions(ours, theirs, slack),
            # Times come in whole steps.
            "mean settling time": _welch(ours.settling_times(), theirs.settling_times(), 0.02),
        }
