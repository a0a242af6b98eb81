"""Figures of the paper's laws: the directions that groups end in, and the theorems on them.

Those of real vehicles and of a slow controller follow. Large results are thinned to 50,000 members.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.reduction import (
    MOST_IN_MEMORY,
    bounds_on,
    empty_grid,
    some_members,
    summarised,
    values_on_grid,
)
from phasebalance.claims.batch import Batch
from phasebalance.claims.statistics import binomial_interval
from phasebalance.errors import InputError
from phasebalance.machine import cores
from phasebalance.model.built_in import ideal_twins
from phasebalance.model.columns import Columns, Floats, Integers, Status, select, wrap
from phasebalance.model.dataset import is_summary, settings_of
from phasebalance.model.settings import imperfections
from phasebalance.model.variables import CONTROL_PARAMETERS
from phasebalance.palette import BLUE, RED, SKY, legend_above
from phasebalance.plot.curves import draw_median, draw_median_map
from phasebalance.plot.grid import (
    axis_along,
    curve_dimensions,
    curves,
    draw_band,
    draw_map,
    in_words,
    is_categorical,
    mark_missing,
    note_pooling,
    swept_dimension,
    swept_dimensions,
)
from phasebalance.plot.style import add_note, axes
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.integration import integrate
from phasebalance.storage.directions import resultants
from phasebalance.storage.members import member_dims
from phasebalance.storage.standard_form import restored
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.catalogue import FIGURES
from phasebalance.theorems.general_law.sampled_and_late import growth_when_both, modes
from phasebalance.theorems.source import TheoremFigure
from phasebalance.verdicts.check import check

_MOST_ROWS = 24

_MARGIN_NEEDS = (
    needs.law_with("", *CONTROL_PARAMETERS),
    needs.BALANCE_LAW,
    needs.TWO_OR_THREE,
    needs.POSITIVE,
    needs.IDEAL,
)
_MARGIN_UNKNOWN = (
    "The margin is known only for two or three ideal vehicles, with gains and lags not drawn."
)


def directions(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the reference directions of all settled members.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (100, 3))
    >>> result = pb.simulate([0, 0.5, 1], gains)
    >>> pb.plot.directions(result).get_xlabel()
    'reference direction (degrees)'
    """
    summary = summarised(dataset)
    histogram = summary["histogram"]
    ax = axes(ax)
    counts = histogram.values.reshape(-1, histogram.sizes["bin"]).sum(axis=0)
    ax.stairs(counts, np.linspace(-180, 180, len(counts) + 1), fill=True, color=BLUE)
    ax.set(xlabel="reference direction (degrees)", ylabel="members", xticks=range(-180, 181, 60))
    if left_out := int(summary["count"].sum()) - int(counts.sum()):
        add_note(ax, f"It leaves out {left_out:,} members that did not settle.")
    return ax


def sweep(dataset: xr.Dataset, *, ax: Axes | None = None, along: str | None = None) -> Axes:
    """Draw the direction's circular mean and extremes along one swept value, over all others.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... gain_scale = { values = [1, 2, 4] }
    ... '''
    >>> result = pb.run(study, progress=False)
    >>> pb.plot.sweep(result).get_xlabel()
    'gain scale'
    """
    dataset = restored(dataset)
    if is_summary(dataset) or "sample" in dataset.dims:
        summary = summarised(dataset)
        low, mean, high = (
            summary[f"reference_direction_{moment}"] for moment in ("min", "mean", "max")
        )
        weight = summary["count"].isel(status=Status.SETTLED, drop=True)
        resultant = resultants(summary)
    else:
        weight = (dataset["status"] == Status.SETTLED).transpose(*member_dims(dataset))
        weight = weight.compute(scheduler="sync")
        low = mean = high = dataset["reference_direction"].compute(scheduler="sync").where(weight)
        resultant = (weight * np.exp(1j * mean.fillna(0))).compute(scheduler="sync")
    along = swept_dimension(along, mean.dims)
    ax = axes(ax)
    others = [dim for dim in mean.dims if dim != along]
    count = weight.sum(others)
    plain_mean = (mean * weight).sum(others) / count.where(count > 0)
    circular_mean = np.angle(resultant.sum(others).values)
    angles = {
        "low": low.fillna(np.inf).min(others),
        "middle": plain_mean + wrap(circular_mean - plain_mean.values),  # on the extremes' turn
        "high": high.fillna(-np.inf).max(others),
    }
    degrees: Any = np.degrees(xr.Dataset(angles).where(count > 0))
    ((x, curve, style),) = curves(degrees, [along], ax)
    ax.plot(x, curve["middle"].values, **style)
    draw_band(ax, x, curve["low"].values, curve["high"].values, style)
    ax.set_ylabel("reference direction (degrees)")
    add_note(ax, "The circular mean of the settled members, in a band between their extremes.")
    mark_missing(ax, x, curve["middle"].isnull(), "no member settled")
    note_pooling(ax, mean, [along])
    return ax


def first_failures(
    per_point: xr.Dataset, *, ax: Axes | None = None, along: str = "gain_error"
) -> Axes:
    """Draw the least value `along` one axis at which a member fails, from a verdict's `per_point`.

    It is a map over the two longest other axes, and further ones are pooled. A sample can miss a
    failure, so each value is at or above the true threshold.

    Examples
    --------
    >>> study = '''
    ... samples = 10
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = [{ values = [1, 2, 3] }, { values = [4, 5] }]
    ... gain_error = { values = [0.1, 0.2, 0.3] }
    ... '''
    >>> verdicts = pb.check(pb.run(study, progress=False), require="gain_2 < 5.2")
    >>> pb.plot.first_failures(verdicts["requirement"].per_point).get_ylabel()
    'gain₂ (1/s)'
    """
    if per_point is None or "violations" not in per_point:
        raise InputError("give a verdict's per_point, from a study with random samples")
    along = swept_dimension(along, per_point.dims)
    others = [str(dim) for dim in per_point.dims if dim != along]
    if len(others) < 2:
        raise InputError(f"this figure needs two swept values beside {along}")
    across, up, *rest = sorted(others, key=lambda dim: -per_point.sizes[dim])
    fails = per_point["violations"].sum(rest) > 0
    least = per_point[along].where(fails, np.inf).min(along).transpose(across, up)
    ax = axes(ax)
    draw_map(ax, least, f"first {in_words(along)} with a failure", "no member fails")
    note_pooling(ax, per_point, [along, across, up])
    return ax


def first_failures_of_the_bound(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    (verdict,) = check(dataset, ["perturbation-bound"]).values()
    if verdict.per_point is None:
        raise InputError("this figure needs equal gains, and gain_error and two more values swept")
    return first_failures(verdict.per_point, ax=ax)


def draw_theorem(figure: TheoremFigure, dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    accuracy = Accuracy.from_attributes(dataset.attrs) or Accuracy()
    batch = Batch(some_members(dataset), settings_of(dataset), accuracy)
    seen = figure.claim.assess(batch)
    if not seen.decided.any():
        needs = "; ".join(text for text, _ in figure.claim.hypotheses)
        raise InputError(f"this figure needs settled members with: {needs}")
    decided = Batch(select(batch.columns, seen.decided), batch.settings, accuracy)
    ax = axes(ax)
    figure.draw(ax, decided, seen.violated[seen.decided])
    return ax


def reachable_set(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the reference directions against the limits of Theorem III.2.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (100, 3))
    >>> result = pb.simulate([0, 0.5, 1], gains)
    >>> pb.plot.reachable_set(result).get_ylabel()
    'reference direction (degrees)'
    """
    return draw_theorem(FIGURES["reachable-set"], dataset, ax=ax)


def perturbation_bounds(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the reference directions against Theorem III.3 and the sharp bound, as σ grows.

    Where the starts differ, each line is the widest of their bounds.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = 1
    ... gain_error = { values = [0.1, 0.2, 0.3] }
    ... '''
    >>> pb.plot.perturbation_bounds(pb.run(study, progress=False)).get_xlabel()
    'gain error σ'
    """
    return draw_theorem(FIGURES["perturbation-bounds"], dataset, ax=ax)


def order_map(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw where three agents leave slots (0, 1, 2), over the ratios of their gains.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (100, 3))
    >>> result = pb.simulate([0, 0.5, 1], gains)
    >>> pb.plot.order_map(result).get_xlabel()
    '$K_2/K_1$'
    """
    return draw_theorem(FIGURES["order-map"], dataset, ax=ax)


def locus(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw where the centroid of two agents comes to rest, against the lines of Theorem V.3.

    Examples
    --------
    >>> gains = np.outer([1, 2, 4, 8], [1, 2])
    >>> result = pb.simulate([0, 1], gains, positions=[(-1, -2), (5, -2)])
    >>> pb.plot.locus(result).get_xlabel()
    'x'
    """
    return draw_theorem(FIGURES["locus"], dataset, ax=ax)


def _rows(dataset: xr.Dataset, members: Columns, ax: Axes | None) -> tuple[Axes, Integers]:
    """Axes with a labelled row for each grid point, and each member's row."""
    points = empty_grid(dataset)
    if points.size > _MOST_ROWS:
        raise InputError(f"this figure has room for {_MOST_ROWS} grid points; select some")
    row = members["index"] % points.size
    labels = []
    for number, place in enumerate(np.ndindex(points.shape)):
        batch = Batch(select(members, row == number), settings_of(dataset), Accuracy())
        words = (
            _conditions(points[place], list(map(str, points.dims)), batch) if batch.count else ()
        )
        labels.append(", ".join(words) or ("ideal" if points.dims else "all members"))
    ax = axes(ax)
    ax.set_yticks(range(points.size), labels, parse_math=False, fontsize="small")
    ax.set_ylim(points.size - 0.5, -0.5)
    return ax, row


def _conditions(point: xr.DataArray, dims: list[str], batch: Batch) -> Iterator[str]:
    """The swept values, but for those that are as for ideal vehicles."""
    ideal = {
        "graph": needs.ALL_TO_ALL,
        "max_turn_rate": needs.UNSATURATED,
        "noise": needs.NOISELESS,
    }
    for dim in dims:
        if dim in ideal and batch.meets(ideal[dim].test).all():
            continue
        if dim == "speeds_case":
            if (batch.speeds != 1).any():
                yield f"speeds {batch.speeds.min():g} to {batch.speeds.max():g}"
        elif dim == "graph" and "graph_name" in point.coords:
            yield str(point["graph_name"].item())
        else:
            shown = f"{dim}_deg" if f"{dim}_deg" in point.coords else dim
            value: Any = point[shown].item()
            name = "limit" if dim == "max_turn_rate" else in_words(shown)
            yield f"{name} {value if isinstance(value, str) else format(value, '.4g')}"


def direction_shifts(dataset: xr.Dataset, members: Columns) -> Any:
    """How far each member's reference direction is from that of its ideal twin.

    The twin has the same headings, gains and law. It hears everyone, at unit speed, with no
    detuning, limit or noise.
    """
    settings = settings_of(dataset)
    if not settings.is_general(members):
        raise InputError("this figure needs a graph, detuning, speeds, max_turn_rate or noise")
    ideal = replace(settings, graphs=(), normalise="agents", measure=(), times=None, step=None)
    direction = integrate(ideal_twins(members), ideal, cores())["reference_direction"]
    return wrap(members["reference_direction"] - direction)


def shifts(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw how far the reference direction ends from where it would among ideal vehicles.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... max_turn_rate = { values = [0.1, 0.5] }
    ... '''
    >>> ax = pb.plot.shifts(pb.run(study, progress=False))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['limit 0.1', 'limit 0.5']
    """
    members = some_members(dataset)
    shift = np.degrees(direction_shifts(dataset, members))
    ax, row = _rows(dataset, members, ax)
    known = np.isfinite(shift)
    rows = np.unique(row[known])
    if not len(rows):
        raise InputError("this figure needs members that have a reference direction")
    spreads = [np.percentile(shift[known & (row == n)], [5, 50, 95]) for n in rows]
    low, median, high = np.transpose(spreads)
    if not known.all():
        add_note(ax, f"It leaves out {np.count_nonzero(~known):,} members that have no direction.")
    ax.hlines(rows, low, high, color=SKY, linewidth=5, label="90 % of the members")
    ax.plot(median, rows, "o", color=BLUE, markersize=4, label="median")
    ax.set_xlabel("shift of the reference direction (degrees)")
    legend_above(ax)
    return ax


def near_misses(
    dataset: xr.Dataset, *, ax: Axes | None = None, distance: float | None = None
) -> Axes:
    """Draw the share of members in which two agents come closer than `distance`.

    By default that is what the study's claims ask of `closest_approach`, or else 1 m.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... positions = { uniform = [-2, 2] }
    ... [integration]
    ... measure = ["closest_approach"]
    ... '''
    >>> pb.plot.near_misses(pb.run(study, progress=False), distance=0.5).get_xlabel()
    'groups with two agents within 0.5 m (%)'
    """
    if distance is None:
        distance = min(bounds_on(dataset, "closest_approach"), default=1.0)
    members = some_members(dataset, MOST_IN_MEMORY)
    if "closest_approach" not in members:
        raise InputError('this figure needs positions, and measure = ["closest_approach"]')
    ax, row = _rows(dataset, members, ax)
    rows, trials = np.unique(row, return_counts=True)
    hits = np.bincount(row, members["closest_approach"] < distance)[rows]
    low, high = binomial_interval(hits, trials)
    if dataset.attrs.get("sampler") == "random":
        ax.hlines(rows, 100 * low, 100 * high, color=RED, label="95 % interval")
    ax.plot(100 * hits / trials, rows, "o", color=RED, markersize=4, label="share")
    ax.set_xlabel(f"groups with two agents within {distance:g} m (%)")
    ax.set_xlim(left=0)
    legend_above(ax)
    return ax


def control_margin(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the settling time under a `control_delay` or `control_period`, with the theory's margin.

    It is a curve along one swept value, or a map over two. Beyond the line, balance is unstable.

    Examples
    --------
    >>> study = '''
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = 1
    ... control_delay = { linspace = [0.2, 2, 5] }
    ... [integration]
    ... duration = 60
    ... '''
    >>> ax = pb.plot.control_margin(pb.run(study, progress=False))
    >>> ax.get_legend_handles_labels()[1]
    ['predicted margin']
    """
    settings, members = settings_of(dataset), some_members(dataset)
    if not set(CONTROL_PARAMETERS) & set(imperfections(members, settings.is_written)):
        raise InputError("this figure needs a built-in law, with control_delay or control_period")
    times = values_on_grid(dataset, "settling_time", members)
    dims = swept_dimensions(times)
    if len(dims) > 1:
        ax = draw_median_map(times, dims[:2], ax)
    else:
        ax = draw_median(times, curve_dimensions(times, None, None), ax, band=0.9)
    growth = _growth_on_grid(Batch(members, settings, Accuracy()), empty_grid(dataset))
    if growth is None:
        add_note(ax, _MARGIN_UNKNOWN)
    elif len(dims) > 2 or any(is_categorical(times, dim) for dim in dims):
        add_note(ax, "To see the predicted margin, select one or two axes of numbers.")
    elif not growth.min() < 0 < growth.max():
        add_note(ax, "The predicted margin lies outside this grid.")
    else:
        _draw_margin(ax, growth.squeeze().sortby(dims).transpose(*dims))
    return ax


def _growth_on_grid(batch: Batch, points: xr.DataArray) -> xr.DataArray | None:
    """The growth of a disturbance of balance, if theory knows it for each whole grid point."""
    if not all(batch.meets(need.test).all() for need in _MARGIN_NEEDS):
        return None
    delay, period = (
        batch.columns.get(name, np.zeros(batch.count))
        for name in ("control_delay", "control_period")
    )
    cases = np.column_stack([modes(batch.gain)[:, -1], delay, period])
    point = batch.columns["index"] % points.size
    at_points = np.full((points.size, 3), np.nan)
    at_points[point] = cases
    if not np.allclose(at_points[point], cases) or np.isnan(at_points).any():
        return None
    growth = [growth_when_both(*case) for case in at_points]
    return points.copy(data=np.reshape(growth, points.shape))


def _draw_margin(ax: Axes, growth: xr.DataArray) -> None:
    if growth.ndim == 2:
        across, up = map(axis_along, [growth] * 2, growth.dims, [ax] * 2, "xy")
        ax.contour(across, up, growth.values.T, [0], colors=RED, linewidths=2).set_gid("margin")
    else:
        for place in _zeros(axis_along(growth, growth.dims[0], ax), growth.values):
            ax.axvline(place, color=RED, linewidth=2, gid="margin")
    ax.plot([], [], color=RED, linewidth=2, label="predicted margin")
    legend_above(ax)


def _zeros(x: Floats, y: Floats) -> Floats:
    """The places where a broken line crosses 0."""
    before = np.flatnonzero(np.diff(y > 0))
    return np.asarray(x[before] - y[before] * np.diff(x)[before] / np.diff(y)[before])
