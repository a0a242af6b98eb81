"""Figures of a whole result."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.reduction import some_members, summarised
from phasebalance.errors import InputError
from phasebalance.model.columns import Status, wrap
from phasebalance.model.dataset import is_summary
from phasebalance.palette import BLUE
from phasebalance.plot.grid import (
    curves,
    draw_band,
    draw_map,
    in_words,
    mark_missing,
    note_pooling,
    swept_dimension,
)
from phasebalance.plot.style import add_note, axes
from phasebalance.storage.directions import resultants
from phasebalance.storage.members import member_dims
from phasebalance.storage.standard_form import restored


def directions(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A histogram of the reference directions of all settled members."""
    summary = summarised(dataset)
    histogram = summary["histogram"]
    ax = axes(ax)
    counts = histogram.values.reshape(-1, histogram.sizes["bin"]).sum(axis=0)
    ax.stairs(counts, np.linspace(-180, 180, len(counts) + 1), fill=True, color=BLUE)
    ax.set(xlabel="reference direction (degrees)", ylabel="members", xticks=range(-180, 181, 60))
    if left_out := int(summary["count"].sum()) - int(counts.sum()):
        add_note(ax, f"It leaves out {left_out:,} members that did not settle.")
    return ax


def settling_times(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The share of members that has not settled yet, over time."""
    times = np.sort(some_members(dataset)["settling_time"])
    ax = axes(ax)
    ax.step(times, 1 - np.arange(len(times)) / len(times), color=BLUE)
    if (times > 0).any():
        ax.set(xscale="log", yscale="log")
    elif np.isnan(times).all():
        ax.text(0.5, 0.5, "no member settled", ha="center", transform=ax.transAxes)
    ax.set(xlabel="time (s)", ylabel="share not yet settled")
    return ax


def sweep(dataset: xr.Dataset, *, ax: Axes | None = None, along: str | None = None) -> Axes:
    """The direction's circular mean and extremes along one swept value, over all others."""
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
    """A verdict's `per_point`: the least value `along` one axis at which a member fails.

    It is a map over the two longest other axes, and further ones are pooled. A sample can miss a
    failure, so each value is at or above the true threshold.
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
