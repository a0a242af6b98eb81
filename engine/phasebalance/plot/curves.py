"""The figures for a paper: a claim's failure rate, or a measure, over the grid of a study."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.reduction import (
    failure_counts,
    pooled_rates,
    quantiles,
    some_members,
    values_on_grid,
)
from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.palette import BLUE, legend_above
from phasebalance.plot import grid
from phasebalance.plot.style import add_note, axes

_NO_MEDIAN = "most members there have no finite value, as when they do not settle"
_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "required"}
_MOST_BARS = 30
_LOG_RATIO = 100  # of the largest value to the smallest, from which they need a logarithmic scale


def failure_rate(
    dataset: xr.Dataset,
    claim: Claim | str | None = None,
    *,
    require: str | None = None,
    along: str | None = None,
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often a claim fails along one axis of a study, with 95 % intervals.

    Parameters
    ----------
    claim, require
        A claim or its id, or else a requirement as text. By default, the study's first claim.
    along, by
        The horizontal axis, and one whose values get a curve each. By default the longest, and
        the next with at most seven values. Further axes are pooled.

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
    >>> pb.plot.failure_rate(result, require="settling_time < 7").get_xlabel()
    'gain scale'
    """
    counts = failure_counts(dataset, claim, require)
    return draw_rates(counts, grid.curve_dimensions(counts, along, by), ax)


def failure_map(
    dataset: xr.Dataset,
    claim: Claim | str | None = None,
    *,
    require: str | None = None,
    along: str | None = None,
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often a claim fails as a map over two axes, `along` and `by`.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... gain_scale = { values = [1, 2, 4] }
    ... omega = { values = [0, 1] }
    ... '''
    >>> result = pb.run(study, progress=False)
    >>> pb.plot.failure_map(result, require="settling_time < 7").get_ylabel()
    'ω (rad/s)'
    """
    counts = failure_counts(dataset, claim, require)
    return draw_rate_map(counts, grid.map_dimensions(counts, along, by), ax)


def violation_rates(per_point: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a verdict's `per_point`: with intervals along one swept value, or as a map over two.

    Further swept values are pooled.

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
    >>> verdict = pb.check(result, require="settling_time < 7")["requirement"]
    >>> pb.plot.violation_rates(verdict.per_point).get_xlabel()
    'gain scale'
    """
    if per_point is None or "violations" not in per_point:
        raise InputError("give a verdict's per_point, from a study with random samples")
    if len(grid.swept_dimensions(per_point)) > 1:
        return draw_rate_map(per_point, grid.map_dimensions(per_point, None, None), ax)
    return draw_rates(per_point, grid.curve_dimensions(per_point, None, None), ax)


def _rate_label(counts: xr.Dataset) -> str:
    name = counts.attrs.get("claim")
    return f"failure rate of “{name}” (%)" if name else "failure rate (%)"


def draw_rates(counts: xr.Dataset, dims: list[str], ax: Axes | None) -> Axes:
    rates = pooled_rates(counts, dims)
    ax = axes(ax)
    for x, curve, style in grid.curves(rates, dims, ax):
        ax.plot(x, 100 * curve["rate"].values, **style)
        low, high = 100 * curve["rate_low"].values, 100 * curve["rate_high"].values
        if len(x) > _MOST_BARS:
            grid.draw_band(ax, x, low, high, style)
        else:
            ax.vlines(x, low, high, color=style["color"], linewidth=1.2)
        why = "the claim applies to no member there, or none is decided"
        grid.mark_missing(ax, x, curve["rate"].isnull(), why, style["color"])
    ax.set_ylabel(_rate_label(counts), parse_math=False)
    ax.set_yscale("log" if _spans_decades(rates["rate"].values) else "linear")
    add_note(ax, "With 95 % intervals.")
    _note_undecided(ax, counts)
    grid.note_pooling(ax, counts, dims)
    legend_above(ax)
    return ax


def draw_rate_map(counts: xr.Dataset, dims: list[str], ax: Axes | None) -> Axes:
    rate = 100 * pooled_rates(counts, dims)["rate"].transpose(*dims)
    ax = axes(ax)
    if_blank = "the claim applies to no member, or none is decided"
    grid.draw_map(ax, rate, _rate_label(counts), if_blank, vmin=0)
    _note_undecided(ax, counts)
    grid.note_pooling(ax, counts, dims)
    return ax


def _note_undecided(ax: Axes, counts: xr.Dataset) -> None:
    if undecided := int(counts["undecided"].sum()):
        add_note(ax, f"The rates leave out {undecided:,} undecided members.")


def _spans_decades(values: Any) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > _LOG_RATIO * finite.min())


def median(
    dataset: xr.Dataset,
    of: str,
    *,
    along: str | None = None,
    by: str | None = None,
    band: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median of a measure along one axis of a study, in a band that holds most members.

    Parameters
    ----------
    of
        A variable's name, or an expression as in a requirement, such as `"max(final_x)"`.
    along, by
        As for `failure_rate`.
    band
        The share of the members that lie within the band.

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
    >>> pb.plot.median(result, "settling_time").get_ylabel()
    'settling time (s)'
    """
    if not 0 < band <= 1:
        raise InputError(f"band is a share of the members, such as 0.9; got {band!r}")
    values = values_on_grid(dataset, of)
    return draw_median(values, grid.curve_dimensions(values, along, by), ax, band)


def median_map(
    dataset: xr.Dataset,
    of: str,
    *,
    along: str | None = None,
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median of a measure as a map over two axes, `along` and `by`.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... gain_scale = { values = [1, 2, 4] }
    ... omega = { values = [0, 1] }
    ... '''
    >>> result = pb.run(study, progress=False)
    >>> pb.plot.median_map(result, "settling_time", along="omega").get_ylabel()
    'gain scale'
    """
    values = values_on_grid(dataset, of)
    return draw_median_map(values, grid.map_dimensions(values, along, by), ax)


def draw_median_map(values: xr.DataArray, dims: list[str], ax: Axes | None) -> Axes:
    middle = quantiles(values, dims, 1)["median"]
    ax = axes(ax)
    norm = "log" if _spans_decades(middle.values) else "linear"
    lead = "median " if values.count() > middle.size else ""
    grid.draw_map(ax, middle, lead + _label_of(values), _NO_MEDIAN, norm=norm)
    _note_members(ax, values)
    grid.note_pooling(ax, values, dims)
    return ax


def draw_median(values: xr.DataArray, dims: list[str], ax: Axes | None, band: float) -> Axes:
    found = quantiles(values, dims, band)
    ax = axes(ax)
    drawn = list(grid.curves(found, dims, ax))
    has_bars = "median_low" in found and found.sizes[dims[0]] <= _MOST_BARS
    if (found["high"] > found["low"]).any():
        bars = ", with its 95 % interval" if has_bars else ""
        add_note(ax, f"The median{bars}. The band holds {100 * band:g} % of the members.")
    ends = found[["low", "median", "high"]].to_array().values
    ax.set_yscale("log" if _spans_decades(ends) else "linear")
    top = values.where(np.isfinite).max().item()  # up to which an infinite end is drawn
    for x, curve, style in drawn:
        ax.plot(x, curve["median"].where(np.isfinite).values, **style)
        shown = curve.where(np.isfinite(curve["low"])).clip(max=top)
        grid.draw_band(ax, x, shown["low"].values, shown["high"].values, style)
        if has_bars:
            interval = shown["median_low"].values, shown["median_high"].values
            ax.vlines(x, *interval, color=style["color"], linewidth=1.2)
        grid.mark_missing(ax, x, ~np.isfinite(curve["median"]), _NO_MEDIAN, style["color"])
    for bound in values.attrs["bounds"]:
        ax.axhline(bound, **_BOUND)
    ax.set_ylabel(_label_of(values), parse_math=False)
    _note_members(ax, values)
    grid.note_pooling(ax, values, dims)
    legend_above(ax)
    return ax


def histogram(dataset: xr.Dataset, of: str, *, ax: Axes | None = None) -> Axes:
    """Draw how a measure, or an expression as in a requirement, is spread over all members.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (100, 3))
    >>> result = pb.simulate([0, 0.5, 1], gains)
    >>> pb.plot.histogram(result, "settling_time").get_xlabel()
    'settling time (s)'
    """
    return draw_histogram(values_on_grid(dataset, of), ax)


def draw_histogram(values: xr.DataArray, ax: Axes | None) -> Axes:
    finite = values.values[np.isfinite(values.values)]
    if not len(finite):
        raise InputError(f"no member has a finite value of {values.name}, so there is none to draw")
    ax = axes(ax)
    bins = int(np.clip(np.sqrt(len(finite)), 5, 60))
    low, high = np.percentile(finite, [5, 95])
    if finite.min() > 0 and (high > 5 * _LOG_RATIO * low or finite.max() > 10 * high):
        ax.set_xscale("log")
        edges = np.geomspace(finite.min(), finite.max(), bins + 1)
    else:
        margin = 0 if np.ptp(finite) else 0.5
        edges = np.linspace(finite.min() - margin, finite.max() + margin, bins + 1)
    ax.stairs(*np.histogram(finite, edges), fill=True, color=BLUE)
    ax.set_xlabel(_label_of(values), parse_math=False)
    ax.set_ylabel("members")
    for bound in values.attrs["bounds"]:
        ax.axvline(bound, **_BOUND)
    legend_above(ax)
    _note_members(ax, values)
    return ax


def _label_of(values: xr.DataArray) -> str:
    name = str(values.name)
    return grid.with_units(grid.in_words(name) if name.isidentifier() else name, values.units)


def _note_members(ax: Axes, values: xr.DataArray) -> None:
    if values.attrs["members"] < values.attrs["members_in_all"]:
        add_note(ax, "From {members:,} of the {members_in_all:,} members.".format(**values.attrs))
    if never := int(np.isinf(values).sum()):
        add_note(ax, f"For {never:,} members it is infinite.")
    if unknown := values.attrs["members"] - int(values.count()):
        add_note(ax, f"It leaves out {unknown:,} members that have no value.")


def settling_times(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the share of members that has not settled yet, over time.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (100, 3))
    >>> result = pb.simulate([0, 0.5, 1], gains)
    >>> pb.plot.settling_times(result).get_ylabel()
    'share not yet settled'
    """
    times = np.sort(some_members(dataset)["settling_time"])
    ax = axes(ax)
    ax.step(times, 1 - np.arange(len(times)) / len(times), color=BLUE)
    if (times > 0).any():
        ax.set(xscale="log", yscale="log")
    elif np.isnan(times).all():
        ax.text(0.5, 0.5, "no member settled", ha="center", transform=ax.transAxes)
    ax.set(xlabel="time (s)", ylabel="share not yet settled")
    return ax
