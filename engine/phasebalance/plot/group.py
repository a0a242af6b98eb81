"""Figures of one group. `member` picks it from a dataset that has several."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, select
from phasebalance.model.dataset import settings_of
from phasebalance.palette import line_style
from phasebalance.plot.grid import in_words
from phasebalance.plot.style import add_note, axes, new_figure
from phasebalance.storage.members import Reader
from phasebalance.text import suggestion

TIME = "time (s)"
MOST_LABELLED = 10  # agents
MOST_DRAWN = 300
_MOST_PANELS = 6
# Longer than it is wide, and notched, so that it can point only one way.
_ARROWHEAD = Path([(1, 0), (-1, 0.55), (-0.55, 0), (-1, -0.55), (1, 0)], closed=True)


def group_of(dataset: xr.Dataset, member: int, *needs: str) -> Columns:
    """One member's values, with `time`."""
    reader = Reader(dataset)
    for name in needs:
        if name not in state_names(dataset):
            states = ", ".join(state_names(dataset))
            raise InputError(f"this figure needs the state {name}; draw the law's own: {states}")
        if name not in reader.dataset:
            needs_positions = name in "xy" and not reader.settings.is_written
            give = "times and positions" if needs_positions else "times"
            raise InputError(f"this figure needs the variable {name}; simulate with {give}")
    group = select(reader.member(reader.index_of(member)), 0)
    return group | {"time": np.array(reader.settings.times or ())}


def state_names(dataset: xr.Dataset) -> tuple[str, ...]:
    return getattr(settings_of(dataset).law, "states", ("heading", "x", "y"))


def has_paths(dataset: xr.Dataset) -> bool:
    return all(name in dataset and name in state_names(dataset) for name in "xy")


def agent_styles(ax: Axes, agents: int) -> dict[int, dict[str, Any]]:
    """For each agent that is drawn, counted from 0. Of a large group, only some are."""
    drawn = range(0, agents, -(-agents // MOST_DRAWN))
    if len(drawn) < agents:
        add_note(ax, f"It shows {len(drawn)} of the {agents:,} agents.")
    if agents <= MOST_LABELLED:
        return {agent: line_style(agent) | {"label": f"agent {agent + 1}"} for agent in drawn}
    return {agent: line_style(agent) | {"linestyle": "-", "linewidth": 0.6} for agent in drawn}


def _legend(ax: Axes) -> None:
    _, labels = ax.get_legend_handles_labels()
    if labels:
        ax.legend(fontsize="small", ncols=1 + len(labels) // 6)


def draw_path(ax: Axes, x: Floats, y: Floats, heading: float | None, **style: Any) -> None:
    """From a dot to an arrowhead, which without a heading points along the last move."""
    size = 2.5 * style.get("linewidth", 1.5) + 1
    (line,) = ax.plot(x, y, marker="o", markevery=[0], markersize=size - 1, **style)
    places = (x + 1j * y)[np.isfinite(x) & np.isfinite(y)]
    moves = np.diff(places)
    moves = moves[moves != 0]
    if len(moves) or (len(places) and heading is not None):
        angle = np.angle(moves[-1]) if heading is None else heading
        head = MarkerStyle(_ARROWHEAD, transform=Affine2D().rotate(float(angle)))
        look: Any = {
            "color": line.get_color(),
            "zorder": line.get_zorder() + 1,
            "markeredgewidth": 0,
        }
        ax.plot(places[-1].real, places[-1].imag, marker=head, markersize=2 * size + 5, **look)


def trajectories(dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw the paths in the plane, from a dot to an arrowhead, for any law with `x` and `y`."""
    group = group_of(dataset, member, "x", "y")
    ax = axes(ax)
    ax.set(xlabel="x", ylabel="y")
    is_written = settings_of(dataset).is_written
    for agent, style in agent_styles(ax, dataset.sizes["agent"]).items():
        heading = None if is_written else group["heading"][-1, agent]
        draw_path(ax, group["x"][:, agent], group["y"][:, agent], heading, **style)
    if not is_written:
        centroid = group["x"].mean(axis=1), group["y"].mean(axis=1)
        ax.plot(*centroid, "k-x", markevery=[-1], linewidth=1, label="centroid")
    ax.set_aspect("equal", adjustable="datalim")
    _legend(ax)
    return ax


def state(dataset: xr.Dataset, name: str, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw one state of any law over time, with a line for each agent. Angles are in degrees."""
    if name not in state_names(dataset):
        raise InputError(f"there is no state {name!r}; {suggestion(name, state_names(dataset))}")
    group = group_of(dataset, member, name)
    values, label = state_as_shown(dataset, group, name)
    return _over_time(axes(ax), group["time"], values, label)


def state_as_shown(dataset: xr.Dataset, group: Columns, name: str) -> tuple[Floats, str]:
    if name in getattr(settings_of(dataset).law, "angles", ("heading",)):
        return np.degrees(group[name]), f"{in_words(name)} (degrees)"
    return group[name], in_words(name)


def _over_time(ax: Axes, time: Floats, values: Floats, label: str) -> Axes:
    ax.set(xlabel=TIME, ylabel=label)
    for agent, style in agent_styles(ax, values.shape[1]).items():
        ax.plot(time, values[:, agent], **style)
    _legend(ax)
    return ax


def headings(
    dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0, turning: bool = True
) -> Axes:
    """Draw each heading over time: in the turning frame of a built-in law, or in the fixed one."""
    group = group_of(dataset, member, "heading")
    spin = group["omega"] if turning and not settings_of(dataset).is_written else 0.0
    degrees = np.degrees(group["heading"] - spin * group["time"][:, None])
    label = "heading − ωt (degrees)" if spin else "heading (degrees)"
    return _over_time(axes(ax), group["time"], degrees, label)


def order_parameter(dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw |p| over time."""
    group = group_of(dataset, member, "heading")
    ax = axes(ax)
    speeds = 1.0 if settings_of(dataset).is_written else group.get("speeds", 1.0)
    velocity, top = speeds * np.exp(1j * group["heading"]), np.mean(speeds)
    ax.plot(group["time"], np.abs(velocity.mean(axis=1)), **line_style(0))
    ax.set(xlabel=TIME, ylabel="order parameter |p|", ylim=(-0.02 * top, 1.02 * top))
    return ax


def unit_circle(dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw the headings at the start (open dots) and at the end (arrows)."""
    group = group_of(dataset, member)
    if "final_heading" not in group:
        raise InputError("this figure needs a law with the state heading")
    ax = axes(ax)
    around = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    ax.plot(around.real, around.imag, color="0.6", linewidth=0.8)
    for angle in range(-135, 181, 45):
        place = 1.22 * np.exp(1j * np.radians(angle))
        ax.text(
            place.real,
            place.imag,
            f"{angle}°".replace("-", "−"),
            ha="center",
            va="center",
            size="small",
        )
    starts = np.exp(1j * group["initial_heading"])
    ends = np.exp(1j * group["final_heading"])
    for agent, (start, end) in enumerate(zip(starts, ends, strict=True)):
        style = line_style(agent)
        ax.plot(start.real, start.imag, "o", color=style["color"], fillstyle="none")
        ax.annotate("", (end.real, end.imag), (0, 0), arrowprops={"arrowstyle": "-|>", **style})
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("headings: initial (dots) and final (arrows)")
    return ax


def _panels(dataset: xr.Dataset) -> list[Callable[..., Axes]]:
    paths: list[Callable[..., Axes]] = [trajectories] if has_paths(dataset) else []
    if not settings_of(dataset).is_written:
        return [*paths, headings, order_parameter, unit_circle]
    names = [name for name in state_names(dataset) if not (paths and name in ("x", "y"))]
    return [*paths, *(partial(state, name=name) for name in names)]


def overview(dataset: xr.Dataset, title: str = "") -> Figure:
    """All that the dataset has of one group: its paths, and its other states over time."""
    panels = _panels(dataset)
    shown = panels[:_MOST_PANELS]
    rows, columns = -(-len(shown) // 2), min(2, len(shown))
    figure = new_figure(4 * columns + 1.6, max(4, 3.6 * rows), title)
    for place, draw in enumerate(shown, 1):
        if legend := draw(dataset, ax=figure.add_subplot(rows, columns, place)).get_legend():
            legend.remove()
    if len(shown) < len(panels):
        add_note(figure.axes[-1], f"The law has {len(panels) - len(shown)} more states.")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside right center", frameon=False)
    return figure


def animate(
    dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0, frames: int = 100
) -> FuncAnimation:
    """Animate the paths, or under a law without `x` and `y` its first state over time.

    Keep the animation with `.save("paths.gif")` or `.to_jshtml()`.
    """
    names = state_names(dataset)
    in_the_plane = "x" in names and "y" in names
    group = group_of(dataset, member, *(("x", "y") if in_the_plane else names[:1]))
    ax = axes(ax)
    time = group["time"]
    if in_the_plane:
        across, up = group["x"], group["y"]
        ax.set(xlabel="x", ylabel="y", aspect="equal")
    else:
        up, label = state_as_shown(dataset, group, names[0])
        across = np.broadcast_to(time[:, None], up.shape)
        ax.set(xlabel=TIME, ylabel=label)
    styles = agent_styles(ax, dataset.sizes["agent"])
    paths = [(across[:, agent], up[:, agent], style) for agent, style in styles.items()]
    if not settings_of(dataset).is_written:
        paths.append((across.mean(axis=1), up.mean(axis=1), {"color": "k", "label": "centroid"}))
    lines = [ax.plot(x, y, marker="o", markevery=[-1], **style)[0] for x, y, style in paths]
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))

    def draw(last: int) -> list[Any]:
        so_far = time <= time[last]
        for line, (x, y, _) in zip(lines, paths, strict=True):
            line.set_data(x[so_far], y[so_far])
        return [*lines, ax.set_title(f"t = {time[last]:.2f} s")]

    shown = np.linspace(0, len(time) - 1, min(frames, len(time))).round().astype(int)
    figure: Any = ax.get_figure()
    return FuncAnimation(figure, draw, shown.tolist(), interval=50)
