"""The figure of a counterexample: what the agents do, and the requirement's margin beneath."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasebalance.analysis.over_grid import verdict_of
from phasebalance.analysis.replay import Margins, margins_over_time, with_trajectory
from phasebalance.claims.claim import Claim
from phasebalance.claims.requirement import Requirement
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Status, agent_count
from phasebalance.model.dataset import member_dataset, settings_of
from phasebalance.model.settings import Settings, parameters
from phasebalance.palette import GREY, RED, legend_above, line_style
from phasebalance.plot import group as one
from phasebalance.plot.style import add_note, axes, new_figure
from phasebalance.simulation.integration import integrate
from phasebalance.text import counted, some_of
from phasebalance.verdicts.check import claims_of_result
from phasebalance.verdicts.verdict import REFUTED, Verdict

_TIMES = 600
_MOST_GROWTH = 100  # of the states of a member that diverges, as far as it is drawn
_VISIBLE = 1e-3  # the order parameter from which a built-in law looks settled
_CROSS: dict[str, Any] = {"marker": "X", "markersize": 8, "markeredgecolor": "white", "zorder": 5}
_PASSING = {"color": "0.7", "linewidth": 0.7, "zorder": 1}


def counterexample(
    dataset: xr.Dataset, claim: Claim | str | None = None, *, require: str | None = None
) -> Figure:
    """Draw a member that refutes a claim: its paths, who fails and when, and the margin over time.

    The claim is given as for `failure_rate`. A law without `x` and `y` has its states drawn.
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
    group = followed(member, settings, whole_run=requirement is not None)
    end = float(group["time"][-1])
    if group["status"].item() == Status.DIVERGED:
        figure = one.overview(group)
        add_note(figure.axes[0], f"It diverges after t = {end:.3g}.")
        return figure
    margins = margins_over_time(member, settings, requirement, end) if requirement else None
    if margins is None:
        return one.overview(group)
    figure = new_figure(7.5, 7.5)
    above, below = figure.subplots(2, height_ratios=(2, 1))
    styles = _styles(above, margins, group.sizes["agent"])
    last_failure = margins.time[(margins.margin < 0).any(axis=1)].max(initial=0)
    if one.has_paths(group) and margins.demand.measure == "always" and 0 < 4 * last_failure < end:
        group = _recorded(member, settings, 2 * last_failure)  # or the failure would be a speck
        add_note(above, f"The paths up to t = {2 * last_failure:.3g}.")
    _draw_motion(axes(above), group, margins, styles)
    _draw_margins(axes(below), margins, styles)
    return figure


def followed(member: Columns, settings: Settings, whole_run: bool = True) -> xr.Dataset:
    """One member with its states recorded, for its whole run or while it visibly moves."""
    end = settings.duration
    if not settings.is_written and not (whole_run and end):
        brief = integrate(member, replace(settings, tolerance=max(_VISIBLE, settings.tolerance)))
        if brief["status"].item() == Status.SETTLED and brief["settling_time"].item() > 0:
            end = min(1.2 * brief["settling_time"].item(), end or np.inf)
    if not settings.is_written and "initial_x" not in member and "noise" not in member:
        row = np.arange(agent_count(member), dtype=float)[None]  # any start shows the headings
        member = member | {"initial_x": row, "initial_y": np.zeros_like(row)}
    group = _recorded(member, settings, end)
    if group["status"].item() != Status.DIVERGED:
        return group
    for back in (0, 0, 1):  # closer and closer to the blow-up, and at last just short of it
        moment = np.clip(_moments_in_range(group) - back, 1, _TIMES - 1)
        group = _recorded(member, settings, float(group["time"][moment]))
    return group


def _recorded(member: Columns, settings: Settings, end: float | None) -> xr.Dataset:
    times = np.linspace(0, end, _TIMES) if end else None
    return member_dataset(*with_trajectory(member, replace(settings, times=None), times))


def _moments_in_range(group: xr.Dataset) -> int:
    """How many of the recorded moments come before a state outgrows what a figure can show."""
    states = np.stack([group[name].values[0] for name in one.state_names(group) if name in group])
    sizes = np.abs(states).max(axis=(0, 2))
    in_range = sizes <= _MOST_GROWTH * (1 + sizes[0])
    return int(np.cumprod(in_range).sum())


def _styles(ax: Axes, margins: Margins, agents: int) -> dict[int, dict[str, Any]]:
    """Where only some agents fail, the others are grey."""
    styles = one.agent_styles(ax, agents)
    if len(margins.fails) != agents or margins.fails.all() or not margins.fails.any():
        return styles
    failing = np.flatnonzero(margins.fails)[: one.MOST_DRAWN].tolist()
    styles = dict.fromkeys(styles, _PASSING)
    for number, agent in enumerate(failing):
        label = f"agent {agent + 1}" if len(failing) <= one.MOST_LABELLED else None
        styles[agent] = line_style(number) | {"label": label, "linewidth": 1.5 if label else 0.8}
    return styles


def _draw_motion(ax: Axes, group: xr.Dataset, margins: Margins, styles: dict[int, Any]) -> None:
    values = one.group_of(group, 0)
    time = values["time"]
    if one.has_paths(group):
        across, up = values["x"], values["y"]
        ax.set(xlabel="x", ylabel="y")
        ax.set_aspect("equal", adjustable="datalim")
    else:
        names = one.state_names(group)
        read = [name for name in names if name in margins.demand.names]
        up, label = one.state_as_shown(group, values, (read or names)[0])
        across = np.broadcast_to(time[:, None], up.shape)
        ax.set(xlabel=one.TIME, ylabel=label, xlim=(0, time[-1]))
    # An average or an integral fails at no one moment, and of a whole group by no one agent.
    is_diffuse = margins.demand.measure in ("average", "integral") and len(margins.fails) == 1
    fails = np.broadcast_to(margins.fails & (not is_diffuse), up.shape[1])
    moments = np.broadcast_to(margins.first_failure, up.shape[1])
    for agent, style in styles.items():
        x, y = across[:, agent], up[:, agent]
        if one.has_paths(group):
            one.draw_path(ax, x, y, None, **style)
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
    ax.set(xlabel=one.TIME, ylabel="margin", xlim=(0, max(end, margins.time[-1])))
    add_note(ax, _in_words(margins))


def _in_words(margins: Margins) -> str:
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
