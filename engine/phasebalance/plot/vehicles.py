"""Figures of what real vehicles do otherwise than ideal ones, with a row for each grid point."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.over_grid import MOST_MEMBERS, bounds_on, empty_grid
from phasebalance.analysis.reduction import some_members
from phasebalance.claims.batch import Batch
from phasebalance.claims.statistics import binomial_interval
from phasebalance.errors import InputError
from phasebalance.machine import cores
from phasebalance.model.columns import Columns, Integers, select, wrap
from phasebalance.model.dataset import settings_of
from phasebalance.palette import BLUE, RED, SKY, legend_above
from phasebalance.plot.grid import in_words
from phasebalance.plot.style import add_note, axes
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.integration import integrate
from phasebalance.theorems import hypotheses as needs

_MOST_ROWS = 24


def _rows(dataset: xr.Dataset, members: Columns, ax: Axes | None) -> tuple[Axes, Integers]:
    """Axes with a labelled row for each grid point, and each member's row."""
    grid = empty_grid(dataset)
    if grid.size > _MOST_ROWS:
        raise InputError(f"this figure has room for {_MOST_ROWS} grid points; select some")
    row = members["index"] % grid.size
    labels = []
    for number, place in enumerate(np.ndindex(grid.shape)):
        batch = Batch(select(members, row == number), settings_of(dataset), Accuracy())
        words = _conditions(grid[place], list(map(str, grid.dims)), batch) if batch.count else ()
        labels.append(", ".join(words) or ("ideal" if grid.dims else "all members"))
    ax = axes(ax)
    ax.set_yticks(range(grid.size), labels, parse_math=False, fontsize="small")
    ax.set_ylim(grid.size - 0.5, -0.5)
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
    twins = {name: members[name] for name in ("initial_heading", "gain", "omega")}
    direction = integrate(twins, ideal, cores())["reference_direction"]
    return wrap(members["reference_direction"] - direction)


def shifts(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How far the reference direction ends from where it would among ideal vehicles."""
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
    """
    if distance is None:
        distance = min(bounds_on(dataset, "closest_approach"), default=1.0)
    members = some_members(dataset, MOST_MEMBERS)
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
