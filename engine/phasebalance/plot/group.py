"""Figures of one group: its paths and its states, and for a counterexample its margin too.

`member` picks the group from a dataset that has several.
"""

import textwrap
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

from phasebalance.analysis.reduction import verdict_of
from phasebalance.analysis.replay import Margins, margins_over_time, record_member, record_until
from phasebalance.claims.claim import Claim
from phasebalance.claims.requirement import Requirement
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, Status, select
from phasebalance.model.dataset import settings_of
from phasebalance.model.settings import Settings, parameters
from phasebalance.palette import GREY, RED, legend_above, line_style
from phasebalance.plot.grid import in_words
from phasebalance.plot.style import add_note, axes, new_figure
from phasebalance.storage.members import Reader
from phasebalance.text import counted, some_of, suggestion
from phasebalance.verdicts.check import claims_of_result
from phasebalance.verdicts.verdict import REFUTED, Verdict

_TIME = "time (s)"
_MOST_LABELLED = 10  # agents
_MOST_DRAWN = 300
_MOST_PANELS = 6
# Longer than it is wide, and notched, so that it can point only one way.
_ARROWHEAD = Path([(1, 0), (-1, 0.55), (-0.55, 0), (-1, -0.55), (1, 0)], closed=True)

_CROSS: dict[str, Any] = {"marker": "X", "markersize": 8, "markeredgecolor": "white", "zorder": 5}
_PASSING = {"color": "0.7", "linewidth": 0.7, "zorder": 1}


def _group_of(dataset: xr.Dataset, member: int, *needs: str) -> Columns:
    """One member's values, with `time`."""
    reader = Reader(dataset)
    for name in needs:
        if name not in _state_names(dataset):
            states = ", ".join(_state_names(dataset))
            raise InputError(f"this figure needs the state {name}; draw the law's own: {states}")
        if name not in reader.dataset:
            needs_positions = name in "xy" and not reader.settings.is_written
            give = "times and positions" if needs_positions else "times"
            raise InputError(f"this figure needs the variable {name}; simulate with {give}")
    group = select(reader.member(reader.index_of(member)), 0)
    return group | {"time": np.array(reader.settings.times or ())}


def _state_names(dataset: xr.Dataset) -> tuple[str, ...]:
    return settings_of(dataset).states


def _has_paths(dataset: xr.Dataset) -> bool:
    return all(name in dataset and name in _state_names(dataset) for name in "xy")


def _agent_styles(ax: Axes, agents: int) -> dict[int, dict[str, Any]]:
    """The style of each agent that is drawn, counted from 0. Of a large group, only some are."""
    drawn = range(0, agents, -(-agents // _MOST_DRAWN))
    if len(drawn) < agents:
        add_note(ax, f"It shows {len(drawn)} of the {agents:,} agents.")
    if agents <= _MOST_LABELLED:
        return {agent: line_style(agent) | {"label": f"agent {agent + 1}"} for agent in drawn}
    return {agent: line_style(agent) | {"linestyle": "-", "linewidth": 0.6} for agent in drawn}


def _legend(ax: Axes) -> None:
    _, labels = ax.get_legend_handles_labels()
    if labels:
        ax.legend(fontsize="small", ncols=1 + len(labels) // 6)


def _draw_path(ax: Axes, x: Floats, y: Floats, heading: float | None, **style: Any) -> None:
    """Draw a path from a dot to an arrowhead, which with no heading points along the last move."""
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
    """Draw the paths in the plane, from a dot to an arrowhead, for any law with `x` and `y`.

    Examples
    --------
    >>> group = pb.simulate([0, 1], [1, 2], positions=np.eye(2), times=np.linspace(0, 9, 30))
    >>> pb.plot.trajectories(group).get_legend_handles_labels()[1]
    ['agent 1', 'agent 2', 'centroid']
    """
    group = _group_of(dataset, member, "x", "y")
    ax = axes(ax)
    ax.set(xlabel="x", ylabel="y")
    is_written = settings_of(dataset).is_written
    for agent, style in _agent_styles(ax, dataset.sizes["agent"]).items():
        heading = None if is_written else group["heading"][-1, agent]
        _draw_path(ax, group["x"][:, agent], group["y"][:, agent], heading, **style)
    if not is_written:
        centroid = group["x"].mean(axis=1), group["y"].mean(axis=1)
        ax.plot(*centroid, "k-x", markevery=[-1], linewidth=1, label="centroid")
    ax.set_aspect("equal", adjustable="datalim")
    _legend(ax)
    return ax


def state(dataset: xr.Dataset, name: str, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw one state of any law over time, with a line for each agent. Angles are in degrees.

    Examples
    --------
    >>> law = pb.Law("v' = mean(v) - v")
    >>> group = law.simulate({"v": [0, 1, 5]}, duration=3, times=np.linspace(0, 3, 30))
    >>> len(pb.plot.state(group, "v").lines)
    3
    """
    if name not in _state_names(dataset):
        raise InputError(f"there is no state {name!r}; {suggestion(name, _state_names(dataset))}")
    group = _group_of(dataset, member, name)
    values, label = _state_as_shown(dataset, group, name)
    return _over_time(axes(ax), group["time"], values, label)


def _state_as_shown(dataset: xr.Dataset, group: Columns, name: str) -> tuple[Floats, str]:
    if name in getattr(settings_of(dataset).law, "angles", ("heading",)):
        return np.degrees(group[name]), f"{in_words(name)} (degrees)"
    return group[name], in_words(name)


def _over_time(ax: Axes, time: Floats, values: Floats, label: str) -> Axes:
    ax.set(xlabel=_TIME, ylabel=label)
    for agent, style in _agent_styles(ax, values.shape[1]).items():
        ax.plot(time, values[:, agent], **style)
    _legend(ax)
    return ax


def headings(
    dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0, turning: bool = True
) -> Axes:
    """Draw each heading over time: in the turning frame of a built-in law, or in the fixed one.

    Examples
    --------
    >>> group = pb.simulate([0, 1], [1, 2], positions=np.eye(2), times=np.linspace(0, 9, 30))
    >>> pb.plot.headings(group).get_ylabel()
    'heading (degrees)'
    """
    group = _group_of(dataset, member, "heading")
    spin = group["omega"] if turning and not settings_of(dataset).is_written else 0.0
    degrees = np.degrees(group["heading"] - spin * group["time"][:, None])
    label = "heading − ωt (degrees)" if spin else "heading (degrees)"
    return _over_time(axes(ax), group["time"], degrees, label)


def order_parameter(dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw |p| over time.

    Examples
    --------
    >>> group = pb.simulate([0, 1], [1, 2], positions=np.eye(2), times=np.linspace(0, 9, 30))
    >>> pb.plot.order_parameter(group).get_ylabel()
    'order parameter |p|'
    """
    group = _group_of(dataset, member, "heading")
    ax = axes(ax)
    speeds = 1.0 if settings_of(dataset).is_written else group.get("speeds", 1.0)
    velocity, top = speeds * np.exp(1j * group["heading"]), np.mean(speeds)
    ax.plot(group["time"], np.abs(velocity.mean(axis=1)), **line_style(0))
    ax.set(xlabel=_TIME, ylabel="order parameter |p|", ylim=(-0.02 * top, 1.02 * top))
    return ax


def unit_circle(dataset: xr.Dataset, *, ax: Axes | None = None, member: int = 0) -> Axes:
    """Draw the headings at the start (open dots) and at the end (arrows).

    Examples
    --------
    >>> pb.plot.unit_circle(pb.simulate([0, 0.5, 1], gains=[1, 2, 3])).get_xlabel()
    'headings: initial (dots) and final (arrows)'
    """
    group = _group_of(dataset, member)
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
    paths: list[Callable[..., Axes]] = [trajectories] if _has_paths(dataset) else []
    if not settings_of(dataset).is_written:
        return [*paths, headings, order_parameter, unit_circle]
    names = [name for name in _state_names(dataset) if not (paths and name in ("x", "y"))]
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

    Examples
    --------
    >>> group = pb.simulate([0, 1], [1, 2], positions=np.eye(2), times=np.linspace(0, 9, 30))
    >>> pb.plot.animate(group, frames=3).save("paths.gif", "pillow")
    """
    names = _state_names(dataset)
    in_the_plane = "x" in names and "y" in names
    group = _group_of(dataset, member, *(("x", "y") if in_the_plane else names[:1]))
    ax = axes(ax)
    time = group["time"]
    if in_the_plane:
        across, up = group["x"], group["y"]
        ax.set(xlabel="x", ylabel="y", aspect="equal")
    else:
        up, label = _state_as_shown(dataset, group, names[0])
        across = np.broadcast_to(time[:, None], up.shape)
        ax.set(xlabel=_TIME, ylabel=label)
    styles = _agent_styles(ax, dataset.sizes["agent"])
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


def counterexample(
    dataset: xr.Dataset, claim: Claim | str | None = None, *, require: str | None = None
) -> Figure:
    """Draw a member that refutes a claim: its paths, who fails and when, and the margin over time.

    The claim is given as for `failure_rate`. A law without `x` and `y` has its states drawn.

    Examples
    --------
    >>> study = '''
    ... samples = 50
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = { uniform = [1, 2] }
    ... '''
    >>> result = pb.run(study, progress=False)
    >>> pb.plot.counterexample(result, require="settling_time < 15").savefig("slow.png")
    """
    verdict = verdict_of(dataset, claim, require)
    own = claims_of_result(dataset.attrs).get(verdict.id)
    if isinstance(own, Requirement):
        require = require or own.require.text
    return draw_counterexample(verdict, settings_of(dataset), require)


def draw_counterexample(verdict: Verdict, settings: Settings, requirement: str | None) -> Figure:
    if verdict.verdict != REFUTED or verdict.counterexample_member is None:
        raise InputError(f"{verdict.id} has no counterexample; its verdict is {verdict.verdict}")
    member = parameters(verdict.counterexample_member, settings)
    group = record_member(member, settings, whole_run=requirement is not None)
    end = float(group["time"][-1])
    if group["status"].item() == Status.DIVERGED:
        figure = overview(group)
        add_note(figure.axes[0], f"It diverges after t = {end:.3g}.")
        return figure
    margins = margins_over_time(member, settings, requirement, end) if requirement else None
    if margins is None:
        return overview(group)
    figure = new_figure(7.5, 7.5)
    above, below = figure.subplots(2, height_ratios=(2, 1))
    styles = _failure_styles(above, margins, group.sizes["agent"])
    last_failure = margins.time[(margins.margin < 0).any(axis=1)].max(initial=0)
    if _has_paths(group) and margins.demand.measure == "always" and 0 < 4 * last_failure < end:
        group = record_until(member, settings, 2 * last_failure)  # or the failure would be a speck
        add_note(above, f"The paths up to t = {2 * last_failure:.3g}.")
    _draw_motion(axes(above), group, margins, styles)
    _draw_margins(axes(below), margins, styles)
    return figure


def _failure_styles(ax: Axes, margins: Margins, agents: int) -> dict[int, dict[str, Any]]:
    """The agents' styles. Where only some fail, the others are grey."""
    styles = _agent_styles(ax, agents)
    if len(margins.fails) != agents or margins.fails.all() or not margins.fails.any():
        return styles
    failing = np.flatnonzero(margins.fails)[:_MOST_DRAWN].tolist()
    styles = dict.fromkeys(styles, _PASSING)
    for number, agent in enumerate(failing):
        label = f"agent {agent + 1}" if len(failing) <= _MOST_LABELLED else None
        styles[agent] = line_style(number) | {"label": label, "linewidth": 1.5 if label else 0.8}
    return styles


def _draw_motion(ax: Axes, group: xr.Dataset, margins: Margins, styles: dict[int, Any]) -> None:
    values = _group_of(group, 0)
    time = values["time"]
    if _has_paths(group):
        across, up = values["x"], values["y"]
        ax.set(xlabel="x", ylabel="y")
        ax.set_aspect("equal", adjustable="datalim")
    else:
        names = _state_names(group)
        read = [name for name in names if name in margins.demand.names]
        up, label = _state_as_shown(group, values, (read or names)[0])
        across = np.broadcast_to(time[:, None], up.shape)
        ax.set(xlabel=_TIME, ylabel=label, xlim=(0, time[-1]))
    # An average or an integral fails at no one moment, and of a whole group by no one agent.
    is_diffuse = margins.demand.measure in ("average", "integral") and len(margins.fails) == 1
    fails = np.broadcast_to(margins.fails & (not is_diffuse), up.shape[1])
    moments = np.broadcast_to(margins.first_failure, up.shape[1])
    for agent, style in styles.items():
        x, y = across[:, agent], up[:, agent]
        if _has_paths(group):
            _draw_path(ax, x, y, None, **style)
        else:
            ax.plot(x, y, **style)
        if fails[agent]:
            place = (np.interp(moments[agent], time, each) for each in (x, y))
            ax.plot(*place, color=style["color"], gid="failure", **_CROSS)
    legend_above(ax, 6 if len(styles) <= 6 else 5)


def _draw_margins(ax: Axes, margins: Margins, styles: dict[int, Any]) -> None:
    columns = margins.margin.shape[1]
    for column, style in styles.items() if columns > 1 else [(0, {"color": "black"})]:
        ax.plot(margins.time, margins.margin[:, column], **style | {"label": None})
    ax.axhline(0, color="black", linestyle="--", linewidth=1)
    start, end = margins.window
    ax.axvspan(start, end, color=GREY, alpha=0.1, linewidth=0)
    if margins.demand.measure == "always":
        moment = margins.first_failure[margins.fails].min()
        ax.plot(moment, 0, color=RED, **_CROSS)
    finite = np.abs(margins.margin[np.isfinite(margins.margin)])
    shortfall = -margins.overall.min()
    if 0 < 50 * shortfall < finite.max(initial=0):  # or else the failure could not be seen
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(shortfall)))
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=_TIME, ylabel="margin", xlim=(0, max(end, margins.time[-1])))
    add_note(ax, _failure_in_words(margins))


def _failure_in_words(margins: Margins) -> str:
    demand, (start, end) = margins.demand, margins.window
    failing = np.flatnonzero(margins.fails) + 1
    who = "The group fails"
    if len(margins.fails) > 1 and len(failing) == 1:
        who = f"Agent {failing[0]} fails"
    elif len(margins.fails) > 1 and len(failing) > 5:
        who = f"{counted(len(failing), 'agent')} of {len(margins.fails):,} fail"
    elif len(failing) > 1:
        who = f"Agents {some_of(failing[:-1].tolist())} and {failing[-1]} fail"
    window = f"from t = {start:.4g} to {end:.4g} (shaded)"
    asked = {
        "always": f"It must hold {window}.",
        "eventually": f"It must hold at some time {window}.",
        "final": "It must hold at the end.",
        "average": f"It must hold on average {window}.",
        "integral": f"It must hold for the integral {window}, which is drawn as it gathers.",
    }[demand.measure]
    when = ""
    if demand.measure == "always":
        when = f", first at t = {margins.first_failure[margins.fails].min():.4g} (×)"
    condition = textwrap.shorten(demand.condition, 120, placeholder="…")
    sentences = f"The margin of {condition}. {asked} {who}{when}."
    return sentences.replace("t = ", "t\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
