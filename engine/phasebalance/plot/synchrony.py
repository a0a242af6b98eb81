"""Figures of how much order a group reaches, and of the twists that a ring ends in."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import stdtrit

from phasebalance.claims.statistics import binomial_interval
from phasebalance.errors import InputError
from phasebalance.model.columns import Floats, Integers
from phasebalance.model.dataset import is_summary, settings_of
from phasebalance.palette import BLUE, GREEN, RED, legend_above
from phasebalance.plot import grid
from phasebalance.plot.style import add_note, axes
from phasebalance.storage.members import Reader
from phasebalance.storage.standard_form import restored
from phasebalance.study.study import Study
from phasebalance.theorems.general_law import synchrony

_NO_CURVE = (
    "No exact curve is known here. One is for equal, all-to-all agents under sync, "
    "with noise or Cauchy detuning, and only the gain or the noise swept."
)
_CURVE_POINTS = 400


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
    """|p| along one swept value, with 95 % intervals, and the exact curve where one is known.

    A second swept value with few values gets a line for each. Others are pooled.
    """
    order = _order(dataset)
    dims = grid.curve_dimensions(order["mean"], along, None)
    ax = axes(ax)
    for x, line, style in grid.curves(_pooled(order, dims), dims, ax):
        freedom = line["count"].where(line["count"] > 1).values - 1
        error = stdtrit(freedom, 0.975) * np.sqrt(line["variance"].values / freedom)
        ax.errorbar(x, line["mean"], error, **style | {"label": style["label"] or "simulated"})
        grid.mark_missing(ax, x, line["mean"].isnull(), "no member has a value", style["color"])
    if curve := _exact_curve(dataset, dims[0]):
        ax.plot(*curve, color="black", linewidth=1, label="exact, for N → ∞")
    elif settings_of(dataset).law == "sync":
        add_note(ax, _NO_CURVE)
    ax.set(ylabel="order parameter |p|, with 95 % interval")
    ax.set_ylim(bottom=-0.02)
    grid.note_pooling(ax, order["mean"], dims)
    legend_above(ax)
    return ax


def _exact_curve(dataset: xr.Dataset, along: str) -> tuple[Floats, Floats] | None:
    """For equal agents that all hear each other, with Cauchy detuning or with noise."""
    if "study" not in dataset.attrs or along not in ("gain_all", "gain_scale", "noise"):
        return None
    study = Study.from_attributes(dataset.attrs)
    settings, population = study.settings, study.population
    given = population.each_agent.keys() | population.scalars.keys()
    is_mean_field = not settings.graphs and settings.normalise == "agents"
    is_plain = not given & {"speeds", "max_turn_rate", "gain_error"}
    if settings.law != "sync" or not is_mean_field or not is_plain:
        return None
    sources = [*population.each_agent["gain"], *population.scalars.values()]
    if [axis.name for axis in study.axes] != [along] or any(each.drawn for each in sources):
        return None
    (axis,) = study.axes
    members = study.members(np.argsort(axis.values))
    if np.ptp(members["gain"], axis=1).any():
        return None
    x = np.linspace(axis.values.min(), axis.values.max(), _CURVE_POINTS)
    gain = np.interp(x, np.sort(axis.values), members["gain"][:, 0])
    if "detuning" not in given:
        noise = np.interp(x, np.sort(axis.values), members.get("noise", np.zeros(study.points)))
        return (x, synchrony.noisy_order(gain, noise)) if "noise" in given else None
    spreads = {(each.kind, *each.numbers) for each in population.each_agent["detuning"]}
    (kind, *numbers), *others = spreads
    if kind != "cauchy" or others or "noise" in given or not numbers[-1]:
        return None
    return x, synchrony.kuramoto_order(gain, half_width=numbers[-1])


def phase_diagram(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The mean of |p| over the two longest swept values. Others are pooled."""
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
    for block in reader.batches():
        if block.keys() & {"detuning", "speeds", "max_turn_rate", "noise"}:
            raise InputError("this figure needs agents that differ in their gains at most")
        is_final = synchrony.keeps_its_twist(block["final_heading"])
        twist = synchrony.winding_number(block["final_heading"][is_final])
        counts += np.bincount(np.abs(twist), minlength=len(counts))
        undecided += int(np.count_nonzero(~is_final))
    return counts, undecided


def twists(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The share of a ring's starts that end in each twist q, against exp(−kq²) and exp(−k|q|)."""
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
    told = f"exp(−k |q|^α) fits best at α = {best:.3f} ({least:.3f} to {most:.3f})"
    if undecided:
        told += f"\n{undecided:,} undecided members widen the intervals"
    ax.text(0.03, 0.04, told, transform=ax.transAxes, size="small")
    ax.set(yscale="log", ylim=(floor, 1), xlabel="twist |q|")
    ax.set_ylabel("share for each of ±q, with 95 % interval")
    legend_above(ax)
    return ax
