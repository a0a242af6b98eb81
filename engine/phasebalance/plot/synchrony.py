"""Figures of how much order a group reaches, and of the twists that a ring ends in."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import stdtrit

from phasebalance.claims.statistics import binomial_interval
from phasebalance.errors import InputError
from phasebalance.model.columns import Integers
from phasebalance.model.dataset import is_summary, settings_of
from phasebalance.model.variables import VEHICLE_PARAMETERS
from phasebalance.palette import BLUE, GREEN, RED, legend_above
from phasebalance.plot import grid
from phasebalance.plot.style import add_note, axes
from phasebalance.storage.members import Reader
from phasebalance.storage.standard_form import restored
from phasebalance.study.study import Study
from phasebalance.theorems.general_law import synchrony
from phasebalance.theorems.general_law.synchrony import exact_order

_NO_CURVE = (
    "No exact curve is known here. One is for equal, all-to-all agents under sync, "
    "with noise or Cauchy detuning, and only the gains or the noise swept."
)


def _order(dataset: xr.Dataset) -> xr.Dataset:
    """The mean of |p| over the samples at each grid point, its variance, and their count."""
    dataset = restored(dataset)
    moments = ("mean", "variance", "count")
    if is_summary(dataset):
        if "mean_order_parameter_mean" not in dataset:
            raise InputError('this figure needs noise or detuning, or else keep = "members"')
        return xr.Dataset({name: dataset[f"mean_order_parameter_{name}"] for name in moments})
    order = dataset.get("mean_order_parameter", dataset["order_parameter"])
    order = order.compute(scheduler="sync")
    if "sample" not in order.dims:
        order = order.drop_vars("sample", errors="ignore").expand_dims("sample")
    count = order.count("sample")
    mean = order.sum("sample") / count.where(count > 0)
    variance = ((order - mean) ** 2).sum("sample") / count.where(count > 0)
    return xr.Dataset({"mean": mean, "variance": variance, "count": count})


def _pooled(order: xr.Dataset, kept: list[str]) -> xr.Dataset:
    others = [dim for dim in order["mean"].dims if dim not in kept]
    count = order["count"].sum(others)
    share = order["count"] / count.where(count > 0)
    mean = (order["mean"] * share).sum(others).where(count > 0)
    variance = ((order["variance"] + (order["mean"] - mean) ** 2) * share).sum(others)
    return xr.Dataset({"mean": mean, "variance": variance, "count": count})


def transition(dataset: xr.Dataset, *, ax: Axes | None = None, along: str | None = None) -> Axes:
    """Draw |p| along one swept value, with 95 % intervals and the exact curve if one is known.

    A second swept value with few values gets a line for each. Others are pooled.

    Examples
    --------
    >>> study = '''
    ... samples = 4
    ... [agents]
    ... law = "sync"
    ... count = 20
    ... headings_deg = { uniform = [-180, 180] }
    ... gains = { values = [0.5, 1, 2, 4] }
    ... noise = 0.5
    ... [integration]
    ... duration = 20
    ... '''
    >>> pb.plot.transition(pb.run(study, progress=False)).get_legend_handles_labels()[1]
    ['exact, for N → ∞', 'simulated']
    """
    order = _order(dataset)
    dims = grid.curve_dimensions(order["mean"], along, None)
    ax = axes(ax)
    for x, line, style in grid.curves(_pooled(order, dims), dims, ax):
        freedom = line["count"].where(line["count"] > 1).values - 1
        error = stdtrit(freedom, 0.975) * np.sqrt(line["variance"].values / freedom)
        ax.errorbar(x, line["mean"], error, **style | {"label": style["label"] or "simulated"})
        grid.mark_missing(ax, x, line["mean"].isnull(), "no member has a value", style["color"])
    has_study = "study" in dataset.attrs
    if has_study and (curve := exact_order(Study.from_attributes(dataset.attrs), dims[0])):
        ax.plot(*curve, color="black", linewidth=1, label="exact, for N → ∞")
    elif settings_of(dataset).law == "sync":
        add_note(ax, _NO_CURVE)
    ax.set(ylabel="order parameter |p|, with 95 % interval")
    ax.set_ylim(bottom=-0.02)
    grid.note_pooling(ax, order["mean"], dims)
    legend_above(ax)
    return ax


def phase_diagram(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the mean of |p| over the two longest swept values. Others are pooled.

    Examples
    --------
    >>> study = '''
    ... samples = 4
    ... [agents]
    ... law = "sync"
    ... count = 20
    ... headings_deg = { uniform = [-180, 180] }
    ... gains = { values = [0.5, 1, 2, 4] }
    ... noise = { values = [0.1, 0.5] }
    ... [integration]
    ... duration = 20
    ... '''
    >>> pb.plot.phase_diagram(pb.run(study, progress=False)).get_ylabel()
    'noise (rad²/s)'
    """
    order = _order(dataset)
    dims = grid.map_dimensions(order["mean"], None, None)
    ax = axes(ax)
    mean = _pooled(order, dims)["mean"].transpose(*dims)
    grid.draw_map(ax, mean, "order parameter |p|", "no member has a value", vmin=0)
    grid.note_pooling(ax, order["mean"], dims)
    return ax


def twist_counts(dataset: xr.Dataset) -> tuple[Integers, int]:
    """The members that end with each |q| from 0 to N/2, and those whose q may still change."""
    reader = Reader(dataset)
    graphs = reader.settings.graphs
    if reader.settings.law != "sync" or len(graphs) != 1 or not synchrony.is_ring(*graphs):
        raise InputError('this figure needs the sync law, and graph = "ring"')
    counts, undecided = np.zeros(reader.agents // 2 + 1, np.int64), 0
    for batch in reader.batches():
        if batch.keys() & VEHICLE_PARAMETERS.keys():
            raise InputError("this figure needs agents that differ in their gains at most")
        is_final = synchrony.keeps_its_twist(batch["final_heading"])
        twist = synchrony.winding_number(batch["final_heading"][is_final])
        counts += np.bincount(np.abs(twist), minlength=len(counts))
        undecided += int(np.count_nonzero(~is_final))
    return counts, undecided


def twists(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the share of a ring's starts that end in each twist q, against two laws of decay.

    They are exp(−kq²) and exp(−k|q|).

    Examples
    --------
    >>> study = '''
    ... samples = 200
    ... [agents]
    ... law = "sync"
    ... count = 20
    ... headings_deg = { uniform = [-180, 180] }
    ... gains = 20
    ... [network]
    ... graph = "ring"
    ... '''
    >>> pb.plot.twists(pb.run(study, progress=False)).get_xlabel()
    'twist |q|'
    """
    counts, undecided = twist_counts(dataset)
    if np.count_nonzero(counts) < 2:
        raise InputError("this figure needs members that end in different twists")
    total = counts.sum() + undecided
    twist = np.arange(min(np.flatnonzero(counts).max() + 2, len(counts)))
    signs = np.where(twist == 0, 1, 2)
    low, _ = binomial_interval(counts[twist], total)
    _, high = binomial_interval(counts[twist] + undecided, total)
    ax = axes(ax)
    floor = 0.05 / total
    ax.vlines(twist, np.maximum(low / signs, floor), high / signs, color=BLUE)
    seen: Any = np.where(counts[twist] > 0, counts[twist] / total / signs, np.nan)
    ax.plot(twist, seen, "o", color=BLUE, markersize=4, zorder=3, label=f"{total:,} starts")
    for exponent, form, colour, dashes in ((2, "q²", GREEN, "-"), (1, "|q|", RED, "--")):
        law = synchrony.fit_basins(counts, exponent)
        shares = law.shares(dataset.sizes["agent"])[twist]
        ax.plot(twist, shares, dashes, color=colour, label=f"exp(−{law.rate:.3f} {form})")
    best, least, most = synchrony.basin_exponent(counts)
    note = f"exp(−k |q|^α) fits best at α = {best:.3f} ({least:.3f} to {most:.3f})"
    if undecided:
        note += f"\n{undecided:,} undecided members widen the intervals"
    ax.text(0.03, 0.04, note, transform=ax.transAxes, size="small")
    ax.set(yscale="log", ylim=(floor, 1), xlabel="twist |q|")
    ax.set_ylabel("share for each of ±q, with 95 % interval")
    legend_above(ax)
    return ax
