"""Chooses the figures that say something about a result: no flat line, no map of one colour."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import chi2_contingency

from phasebalance import plot
from phasebalance.analysis.over_grid import counts_of, pooled_rates, quantiles
from phasebalance.analysis.reduction import summarised
from phasebalance.errors import InputError
from phasebalance.model.built_in import DIRECTION
from phasebalance.model.columns import Columns, Status
from phasebalance.model.dataset import grid_of, is_summary, member_dataset, settings_of
from phasebalance.model.variables import CONTROL_PARAMETERS
from phasebalance.plot import curves, grid
from phasebalance.plot.catalogue import RESULT_FIGURES
from phasebalance.plot.style import draw_figure
from phasebalance.theorems.catalogue import FIGURES
from phasebalance.verdicts.verdict import REFUTED, Verdict, Verdicts

_MOST_OF_A_KIND = 3
_LARGEST_GRID = 2_000_000
_FLAT = 1e-6  # of a value's size: a spread below it may be numerical error
_CHANCE = 0.001
_BAND = 0.9


class Captioned(NamedTuple):
    caption: str
    figure: Figure


def _if_possible(caption: str, draw: Callable[..., Any], data: Any) -> Iterator[Captioned]:
    with suppress(InputError):  # which says that the result lacks what this figure needs
        yield Captioned(caption, draw_figure(draw, data))


def _over(dims: list[str]) -> str:
    return " and ".join(map(grid.in_words, dims))


def _needs_a_map(data: Any, dims: list[str]) -> bool:
    return len(dims) > 1 and data.sizes[dims[1]] > grid.MOST_CURVES


def _rate_differs(counts: xr.Dataset, dim: str) -> bool:
    rates = pooled_rates(counts, [dim])
    return bool(rates["rate_low"].fillna(0).max() > rates["rate_high"].fillna(1).min())


def rate_figures(dataset: xr.Dataset, verdict: Verdict) -> Iterator[Captioned]:
    """Figures along the axes on which a claim's failure rate differs by more than chance."""
    if verdict.per_point is None or not verdict.violations:
        return
    counts = counts_of(dataset, verdict)
    dims = [dim for dim in grid.swept_dimensions(counts) if _rate_differs(counts, dim)][:2]
    if dims:
        draw = curves.draw_rate_map if _needs_a_map(counts, dims) else curves.draw_rates
        caption = f"The failure rate of “{verdict.id}” against {_over(dims)}."
        yield Captioned(caption, draw_figure(partial(draw, dims=dims), counts))


def _is_spread(values: Any) -> bool:
    finite = np.asarray(values)[np.isfinite(values)]
    return len(finite) > 1 and np.ptp(finite) > _FLAT * max(np.abs(finite).max(), 0.01)


def _value_differs(values: xr.DataArray, dim: str) -> bool:
    """Whether its median or its band moves along an axis, by more than chance would move it."""
    found = quantiles(values, [dim], _BAND)
    is_finite = np.isfinite(found["median"].values)
    if not is_finite.all():
        return bool(is_finite.any())
    ends = found[["low", "median", "high"]].to_array().values
    ends = np.minimum(ends, ends[np.isfinite(ends)].max())
    least = np.mean(ends[2] - ends[0]) * np.array([0.3, 0.1, 0.3])  # a band's edges waver more
    moves = any(_is_spread(row) and np.ptp(row) > by for row, by in zip(ends, least, strict=True))
    return moves and (values.attrs["sampler"] == "none" or _is_beyond_chance(values, dim))


def _is_beyond_chance(values: xr.DataArray, dim: str) -> bool:
    """Pearson's test, of how each value of the axis shares its members among five quantiles."""
    rows = values.transpose(dim, ...).values.reshape(values.sizes[dim], -1)
    edges = np.nanquantile(rows, [0.2, 0.4, 0.6, 0.8], method="lower")
    bins = [np.searchsorted(edges, row[~np.isnan(row)]) for row in rows]
    table = np.array([np.bincount(each, minlength=5) for each in bins])
    return bool(chi2_contingency(table[:, table.any(axis=0)]).pvalue < _CHANCE)


def value_figures(values: xr.DataArray) -> Iterator[Captioned]:
    """A measure along the axes that move it, or else its histogram, unless it is constant."""
    dims = [dim for dim in grid.swept_dimensions(values) if _value_differs(values, dim)][:2]
    if dims:
        draw: Any = partial(curves.draw_median, band=_BAND)
        draw = curves.draw_median_map if _needs_a_map(values, dims) else draw
        caption = f"{values.name} against {_over(dims)}."
        yield Captioned(caption, draw_figure(partial(draw, dims=dims), values))
    elif _is_spread(values.values):
        caption = f"How {values.name} is spread over the members."
        yield Captioned(caption, draw_figure(curves.draw_histogram, values))


def built_in_figures(
    dataset: xr.Dataset, members: Columns, verdicts: Verdicts
) -> Iterator[Captioned]:
    """The figures of a study of a built-in law that asks nothing of its own."""
    settings = settings_of(dataset)
    sample = member_dataset(members, settings)
    sample.attrs |= {
        name: value for name, value in dataset.attrs.items() if name.startswith("half_step")
    }
    shown = f"Drawn from {sample.sizes['member']:,} members."
    for name, figure in FIGURES.items():
        if figure.if_refuted is None or verdicts[figure.if_refuted.id].verdict == REFUTED:
            yield from _if_possible(f"{figure.caption} {shown}", RESULT_FIGURES[name], sample)
    refuted = [verdict for verdict in verdicts.values() if verdict.verdict == REFUTED]
    for verdict in refuted[:_MOST_OF_A_KIND]:
        yield from rate_figures(dataset, verdict)
    if members.keys() & set(CONTROL_PARAMETERS) and np.ptp(members["status"]):
        yield from _if_possible("Where the group still settles.", plot.control_margin, dataset)
    if settings.is_general(members):
        yield from _general_figures(dataset, members)
    directions = members[DIRECTION][members["status"] == Status.SETTLED]
    if _is_spread(directions) and len(directions) > len(members["status"]) / 2:
        yield from _direction_figures(dataset)


def _general_figures(dataset: xr.Dataset, members: Columns) -> Iterator[Captioned]:
    yield from _if_possible("The twists that the ring ends in.", plot.twists, dataset)
    if settings_of(dataset).law in ("balance", "splay"):
        caption = "Against the same groups of ideal vehicles."
        yield from _if_possible(caption, plot.shifts, dataset)
    elif np.ptp(members.get("mean_order_parameter", members["order_parameter"])) > 0.01:
        yield from _if_possible("The order that groups reach.", plot.transition, dataset)


def _direction_figures(dataset: xr.Dataset) -> Iterator[Captioned]:
    summary = summarised(dataset)
    is_plain_grid = not is_summary(dataset) and "sample" not in dataset.dims
    swept = dataset if is_plain_grid and dataset["status"].size < _LARGEST_GRID else summary
    dims = grid.swept_dimensions(swept["status"] if swept is dataset else grid_of(swept))
    for dim in dims[:_MOST_OF_A_KIND]:
        figure = draw_figure(plot.sweep, swept, along=dim)
        if _moves(figure):
            yield Captioned(f"The reference direction against {grid.in_words(dim)}.", figure)
    yield Captioned("The directions of all settled members.", draw_figure(plot.directions, summary))


def _moves(sweep: Figure) -> bool:
    """Whether its line moves by a twentieth of the figure's height."""
    (ax,) = sweep.axes
    means = np.asarray(ax.lines[0].get_ydata(), float)
    finite = means[np.isfinite(means)]
    return len(finite) > 1 and np.ptp(finite) > np.ptp(ax.get_ylim()) / 20
