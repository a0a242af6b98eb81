"""A study's grid in a figure: its axes' labels and scales, curves along one, and maps over two."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.palette import line_style
from phasebalance.plot.style import add_note
from phasebalance.text import GREEK, some_of, suggestion

MOST_CURVES = 7  # as many as there are colours
_MOST_TICKS = 24
_LEAST_LOG_RATIO = 8  # of the largest value to the smallest; below it a linear scale reads better
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_UNITS = {"degree": "degrees", "s-1": "1/s", "rad s-1": "rad/s", "m s-1": "m/s"}
_UNITS |= {"rad2 s-1": "rad²/s", "1": ""}
_MARKERS = "osD^vP*"


def in_words(name: Any) -> str:
    """A variable's name for a reader: `gain_all` is "gain", and `omega_2` is "ω₂"."""
    name = str(name).removesuffix("_all")
    stem, number = re.split(r"_(?=[0-9]+$)|$", name, maxsplit=1)
    words = " ".join(GREEK.get(word, word) for word in stem.split("_"))
    return words + number.translate(_SUBSCRIPTS)


def with_units(label: str, units: str) -> str:
    units = _UNITS.get(units, units)
    return f"{label} ({units})" if units else label


def _shown(data: Any, dim: Any) -> xr.DataArray:
    """The coordinate that a reader wants: degrees for radians, and names for graphs."""
    if dim == "graph" and "graph_name" in data.coords:
        return data["graph_name"]
    return data[f"{dim}_deg"] if f"{dim}_deg" in data.coords else data[dim]


def axis_label(data: Any, dim: Any) -> str:
    return with_units(in_words(dim), _shown(data, dim).attrs.get("units", ""))


def is_categorical(data: Any, dim: Any) -> bool:
    """Whether nothing lies between its values, as for graphs, cases and a table's rows."""
    is_numbered = dim in ("graph", "row") or str(dim).endswith("_case")
    return is_numbered or data[dim].dtype.kind not in "iuf"


def value_label(data: Any, dim: Any, place: int) -> str:
    """One value of an axis, as in "gain error = 0.1"."""
    shown = _shown(data, dim)
    value = shown.values[place]
    if dim == "graph" and shown.name != dim:
        return str(value)
    if is_categorical(data, dim):
        return f"{in_words(dim)} {value}"
    return f"{in_words(dim)} = {value:.4g}{'°' if shown.name != dim else ''}"


def axis_along(data: Any, dim: Any, ax: Axes, side: str = "x") -> Any:
    """A dimension's places on the figure's axis, which is labelled and scaled to suit them."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(axis_label(data, dim), parse_math=False)
    values = _shown(data, dim).values
    if is_categorical(data, dim):
        places = np.arange(len(values))
        every = -(-len(values) // _MOST_TICKS)
        labels = [str(value) for value in values[::every]]
        axis.set_ticks(places[::every], labels, parse_math=False)
        if side == "x" and sum(map(len, labels)) > 50:
            axis.set_tick_params(rotation=90)
        return places
    if _suits_a_log_scale(values):
        set_scale: Any = ax.set_xscale if side == "x" else ax.set_yscale
        if values.min() > 0:
            set_scale("log")
            if values.max() < 500 * values.min():
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        else:
            set_scale("symlog", linthresh=values[values > 0].min())
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter("")
        if len(values) <= MOST_CURVES:
            axis.set_ticks(values, [f"{value:.3g}" for value in values])
            axis.set_ticks([], minor=True)
    return values


def _suits_a_log_scale(values: Floats) -> bool:
    """Whether the values are spaced more evenly there. A zero among them gets a place apart."""
    positive = np.sort(values[values > 0])
    if values.min() < 0 or len(positive) < 3 or positive[-1] < _LEAST_LOG_RATIO * positive[0]:
        return False
    linear, logarithmic = np.diff(positive), np.diff(np.log(positive))
    return bool(logarithmic.std() / logarithmic.mean() < linear.std() / linear.mean())


def swept_dimensions(data: Any) -> list[str]:
    """The axes with several values: first those that can bear a curve, and the longest first."""
    dims = [str(dim) for dim in data.dims if dim not in ("sample", "member")]
    varied = [dim for dim in dims if data.sizes[dim] > 1]
    bears_none = {dim: is_categorical(data, dim) or data.sizes[dim] < 3 for dim in varied}
    return sorted(varied, key=lambda dim: (bears_none[dim], -data.sizes[dim]))


def swept_dimension(dim: str | None, known: Any) -> str:
    """The axis that is named, or else the first. One that all agents share needs no `_all`."""
    known = [str(name) for name in known if name != "sample"]
    if not known:
        raise InputError("this figure needs a study with a swept value")
    if dim is None:
        return known[0]
    for name in (dim, f"{dim}_all", dim.removesuffix("_deg")):
        if name in known:
            return name
    raise InputError(f"there is no swept value {dim!r}; {suggestion(dim, known)}")


def curve_dimensions(data: Any, along: str | None, by: str | None) -> list[str]:
    """The axis to draw along, and then any whose values get a curve each."""
    swept = swept_dimensions(data)
    if by is not None:
        by = swept_dimension(by, swept)
        if len(swept) < 2 or (along is not None and swept_dimension(along, swept) == by):
            raise InputError(f"the curves of {by} need another swept value to run along")
        if data.sizes[by] > 4 * MOST_CURVES:
            raise InputError(
                f"{by} has {data.sizes[by]:,} values, too many for curves; select some"
            )
    along = swept_dimension(along, [dim for dim in swept if dim != by])
    few = [dim for dim in swept if dim != along and data.sizes[dim] <= MOST_CURVES]
    return [along, by] if by else [along, *few[:1]]


def map_dimensions(data: Any, along: str | None, by: str | None) -> list[str]:
    """The horizontal axis and the vertical one."""
    swept = swept_dimensions(data)
    if len(swept) < 2:
        raise InputError("this figure needs a study with two swept values")
    by = by and swept_dimension(by, swept)
    along = swept_dimension(along, [dim for dim in swept if dim != by])
    return [along, by or next(dim for dim in swept if dim != along)]


def curves(data: xr.Dataset, dims: list[str], ax: Axes) -> Iterator[tuple[Any, xr.Dataset, Any]]:
    """Each curve's places, values and style. No line joins categories."""
    along, *by = dims
    data = data.sortby([dim for dim in dims if not is_categorical(data, dim)])
    x = axis_along(data, along, ax)
    count = data.sizes[by[0]] if by else 1
    for number in range(count):
        style = line_style(number) | {"markersize": 4, "linewidth": 1.2}
        style["marker"] = _MARKERS[number % len(_MARKERS)] if len(x) <= 60 else ""
        style["label"] = value_label(data, by[0], number) if by else None
        places = x
        if is_categorical(data, along):
            style |= {"linestyle": "", "marker": style["marker"] or "."}
            places = x + 0.5 * (number - (count - 1) / 2) / count  # side by side
            ax.set_xlim(-0.5, len(x) - 0.5)
        yield places, data.isel(dict.fromkeys(by, number)), style


def draw_band(ax: Axes, x: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
    """Shade a band along a curve, or draw a broad bar at each category."""
    shading = {"color": style["color"], "alpha": 0.2}
    if style["linestyle"]:
        ax.fill_between(x, low, high, linewidth=0, **shading)
    else:
        ax.vlines(x, low, high, linewidth=8, **shading)


def mark_missing(ax: Axes, x: Any, missing: Any, why: str, colour: str = "black") -> None:
    """A cross on the top edge for each grid point that has no value, so that none is overlooked."""
    places = np.asarray(x)[np.asarray(missing)]
    if len(places):
        on_edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(places, np.ones(len(places)), "x", color=colour, **on_edge)
        add_note(ax, f"×: {why}.")


def note_pooling(ax: Axes, data: Any, drawn: list[str]) -> None:
    if pooled := [in_words(dim) for dim in swept_dimensions(data) if dim not in drawn]:
        add_note(ax, f"Pooled over {some_of(pooled)}.")


def draw_map(ax: Axes, values: xr.DataArray, label: str, if_blank: str, **scale: Any) -> None:
    """A cell for each grid point. `values` has the horizontal dimension first."""
    across, up = values.dims
    values = values.sortby([dim for dim in values.dims if not is_categorical(values, dim)])
    x = _cell_edges(axis_along(values, across, ax), ax.xaxis)
    y = _cell_edges(axis_along(values, up, ax, "y"), ax.yaxis)
    shown = np.ma.masked_invalid(values.values.T)
    mesh = ax.pcolormesh(x, y, shown, cmap="cividis", rasterized=True, **scale)
    ax.grid(False)
    for dim, axis in ((across, ax.xaxis), (up, ax.yaxis)):
        if values.sizes[dim] <= MOST_CURVES and not is_categorical(values, dim):
            centres = _shown(values, dim).values
            axis.set_ticks(centres, [f"{centre:.3g}" for centre in centres])
            axis.set_ticks([], minor=True)
    ax.figure.colorbar(mesh, ax=ax).set_label(label, parse_math=False)
    if np.ma.is_masked(shown):
        add_note(ax, f"Blank: {if_blank}.")


def _cell_edges(centres: Floats, axis: Axis) -> Floats:
    """The edges halfway between the centres as they are drawn, whatever the scale."""
    scale = axis.get_transform()
    drawn = scale.transform(np.asarray(centres, float))
    if len(drawn) == 1:
        return scale.inverted().transform(drawn + np.array([-0.5, 0.5]))
    middles = (drawn[1:] + drawn[:-1]) / 2
    edges = [2 * drawn[0] - middles[0], *middles, 2 * drawn[-1] - middles[-1]]
    return scale.inverted().transform(np.array(edges))
