"""The balance law under a slow controller, with the predicted margin over the measured one."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.over_grid import empty_grid, values_on_grid
from phasebalance.analysis.reduction import some_members
from phasebalance.claims.batch import Batch
from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.dataset import settings_of
from phasebalance.model.links import imperfections
from phasebalance.model.variables import CONTROL_PARAMETERS
from phasebalance.palette import RED, legend_above
from phasebalance.plot import grid
from phasebalance.plot.curves import draw_median, draw_median_map
from phasebalance.plot.style import add_note
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.general_law.sampled_and_late import growth_when_both, modes

_NEEDS = (
    needs.law_with("", *CONTROL_PARAMETERS),
    needs.BALANCE_LAW,
    needs.TWO_OR_THREE,
    needs.POSITIVE,
    needs.IDEAL,
)
_UNKNOWN = (
    "The margin is known only for two or three ideal vehicles, with gains and lags not drawn."
)


def control_margin(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the settling time under a `control_delay` or `control_period`, with the theory's margin.

    It is a curve along one swept value, or a map over two. Beyond the line, balance is unstable.
    """
    settings, members = settings_of(dataset), some_members(dataset)
    if not set(CONTROL_PARAMETERS) & set(imperfections(members, settings.is_written)):
        raise InputError("this figure needs a built-in law, with control_delay or control_period")
    times = values_on_grid(dataset, "settling_time", members)
    dims = grid.swept_dimensions(times)
    if len(dims) > 1:
        ax = draw_median_map(times, dims[:2], ax)
    else:
        ax = draw_median(times, grid.curve_dimensions(times, None, None), ax, band=0.9)
    growth = _growth_on_grid(Batch(members, settings, Accuracy()), empty_grid(dataset))
    if growth is None:
        add_note(ax, _UNKNOWN)
    elif len(dims) > 2 or any(grid.is_categorical(times, dim) for dim in dims):
        add_note(ax, "To see the predicted margin, select one or two axes of numbers.")
    elif not growth.min() < 0 < growth.max():
        add_note(ax, "The predicted margin lies outside this grid.")
    else:
        _draw_margin(ax, growth.squeeze().sortby(dims).transpose(*dims))
    return ax


def _growth_on_grid(batch: Batch, points: xr.DataArray) -> xr.DataArray | None:
    """Of a disturbance of balance, if theory knows it and a grid point's members share it."""
    if not all(batch.meets(need.test).all() for need in _NEEDS):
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
        across, up = map(grid.axis_along, [growth] * 2, growth.dims, [ax] * 2, "xy")
        ax.contour(across, up, growth.values.T, [0], colors=RED, linewidths=2).set_gid("margin")
    else:
        for place in _zeros(grid.axis_along(growth, growth.dims[0], ax), growth.values):
            ax.axvline(place, color=RED, linewidth=2, gid="margin")
    ax.plot([], [], color=RED, linewidth=2, label="predicted margin")
    legend_above(ax)


def _zeros(x: Floats, y: Floats) -> Floats:
    """Where a broken line crosses 0."""
    before = np.flatnonzero(np.diff(y > 0))
    return np.asarray(x[before] - y[before] * np.diff(x)[before] / np.diff(y)[before])
