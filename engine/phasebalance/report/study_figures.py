"""The figures of the bundled studies, some with what theory predicts drawn over what was found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasebalance import plot
from phasebalance.model.columns import Floats
from phasebalance.palette import legend_above, line_style
from phasebalance.plot.catalogue import result_figure
from phasebalance.plot.style import axes, drawn, new_figure

Draw = Callable[[xr.Dataset], Figure]


def _predicted(label: str | None = "predicted") -> dict[str, Any]:
    return {"color": "black", "linewidth": 1, "label": label}


def _many_between(values: xr.DataArray) -> Floats:
    return np.linspace(values.min().item(), values.max().item(), 200)


def _polygons(result: xr.Dataset, ax: Axes) -> None:
    is_on_a_circle = result["wobble"] < 1e-3
    for label, marker, which in (("on one circle", "o", True), ("not on one", "x", False)):
        radius = result["radius"].where(is_on_a_circle == which)
        gain = result["K"].broadcast_like(radius)
        axes(ax).plot(gain.values.ravel(), radius.values.ravel(), marker, label=label)
    gains = _many_between(result["K"])
    for turns, name, dashes in ((1, "pentagon", "-"), (2, "pentagram", "--")):
        predicted = result.sizes["agent"] / (np.pi * gains * turns)
        ax.plot(gains, predicted, dashes, **_predicted(name))
    ax.set(xlabel="K", ylabel="final mean distance from the centroid")
    legend_above(ax, 4)


def _flock_gaps(result: xr.Dataset, ax: Axes) -> None:
    for number, gain in enumerate(result["K"].values):
        members, colour = result.sel(K=gain), line_style(number)["color"]
        speed = members["initial_v"].sel(agent=2)
        axes(ax).plot(speed, members["gap"], ".", color=colour, label=f"K = {gain:g}")
    for number, gain in enumerate(result["K"].values):
        speeds = np.linspace(0, 0.998 * gain * np.pi / 4, 400)
        label = None if number else "predicted, for all time"
        ax.plot(speeds, np.tan(np.pi / 4 + speeds / gain), **_predicted(label))
    ax.set(xlabel="speed at which they part", ylabel="gap after 400 s", yscale="log")
    legend_above(ax, 4)


def _grid_locking(result: xr.Dataset, ax: Axes) -> None:
    plot.failure_rate(result, "locks", ax=ax)
    ax.axvline(1.3, **_predicted("the largest flow"))
    legend_above(ax, 4)


def _swarm_size(result: xr.Dataset, ax: Axes) -> None:
    plot.median(result, "spread", ax=ax).lines[0].set(linestyle="", label="simulated")
    attraction, count = _many_between(result["J"]), result.sizes["agent"]
    ax.plot(attraction, (count - 1) / (2 * count * (1 + attraction)), **_predicted())
    ax.set_ylabel("mean squared distance from the centroid")
    legend_above(ax)


def _avoidance(result: xr.Dataset) -> Figure:
    figure = new_figure(9.6, 4.2, result.attrs["title"])
    left, right = figure.subplots(1, 2)
    plot.median(result, "closest", ax=left).set_ylabel("closest approach")
    plot.median(result, "shift", ax=right).set_yscale("linear")
    right.set_ylabel("shift of the final direction (degrees)")
    return figure


def _named(name: str, **options: Any) -> Draw:
    return lambda result: result_figure(name, result, result.attrs["title"], **options)


def _on_axes(draw: Callable[..., None], result: xr.Dataset) -> Figure:
    return drawn(draw, result, result.attrs["title"])


STUDY_FIGURES: dict[str, dict[str, Draw]] = {
    "first_failure": {"": _named("first-failures")},
    "real_vehicles": {"": _named("shifts"), "_near-misses": _named("near-misses")},
    "kuramoto": {"": _named("transition")},
    "noisy_transition": {"": _named("transition")},
    "twisted_ring": {"": _named("twists")},
    "circular_formation": {"": _named("counterexample", claim="apart")},
    "cyclic_pursuit": {"": partial(_on_axes, _polygons)},
    "cucker_smale": {"": partial(_on_axes, _flock_gaps)},
    "swing_equation": {"": partial(_on_axes, _grid_locking)},
    "swarmalators": {"": partial(_on_axes, _swarm_size)},
    "collision_avoidance": {"": _avoidance},
    "delay_margin": {"": _named("control-margin")},
    "slow_controller": {"": _named("control-margin")},
    "splitting_flock": {"": _named("failure-rate")},
    "lossy_formation": {"": _named("failure-rate")},
}
"""For each study, its figures by what follows the study's name in their files' names."""
