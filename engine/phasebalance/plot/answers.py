"""Figures of the answers that `sensitivity` and `tune` give."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from phasebalance.errors import InputError
from phasebalance.plot.style import axes

if TYPE_CHECKING:
    from phasebalance.inquiry.sensitivity import Sensitivity
    from phasebalance.inquiry.tune import Tuning

_MOST_INPUTS = 20

_COLUMNS = 3
_WIDE = 10  # values that differ by this factor get a logarithmic axis


def sobol_indices(answer: "Sensitivity", *, ax: Axes | None = None) -> Axes:
    """Draw what `sensitivity` found, with 95 % intervals, for the 20 inputs that matter most.

    Examples
    --------
    >>> study = '''
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = [{ uniform = [1, 2] }, { uniform = [1, 9] }]
    ... '''
    >>> answer = pb.sensitivity(study, of="settling_time", samples=256, progress=False)
    >>> [label.get_text() for label in pb.plot.sobol_indices(answer).get_yticklabels()]
    ['gain_2', 'gain_1']
    """
    ax = axes(ax)
    names = sorted(answer.total, key=lambda name: -answer.total[name])[:_MOST_INPUTS]
    places = np.arange(len(names))
    for shift, label, indices, intervals in (
        (-0.2, "first order", answer.first_order, answer.first_order_interval),
        (0.2, "total", answer.total, answer.total_interval),
    ):
        lengths = [indices[name] for name in names]
        errors = np.abs(np.transpose([intervals[name] for name in names]) - lengths)
        ax.barh(places + shift, lengths, 0.4, xerr=errors, label=label)
    ax.set_yticks(places, names, parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel(f"share of the variance of {answer.of}", parse_math=False)
    ax.legend()
    return ax


def panels_on(figure: Figure, count: int) -> list[Axes]:
    """Size a figure for this many parameters, and give it a panel for each."""
    columns = min(count, _COLUMNS)
    rows = -(-count // columns)
    figure.set_size_inches(1.6 + 3.4 * columns, 0.4 + 3.2 * rows)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def along_parameters(answer: "Tuning", *, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """Draw what `tune` found: the objective along each parameter, with the others at their best.

    Examples
    --------
    >>> study = '''
    ... [agents]
    ... headings_deg = [0, 60]
    ... gains = 1
    ... '''
    >>> cost = "settling_time + 10 * peak_turn_rate"
    >>> answer = pb.tune(study, vary={"gain": (0.5, 8)}, minimise=cost, progress=False)
    >>> [ax.get_xlabel() for ax in pb.plot.along_parameters(answer)]
    ['gain']
    """
    if ax is None:
        import matplotlib.pyplot as plt

        ax = panels_on(plt.figure(layout="constrained"), len(answer.along))
    panels = [ax] if isinstance(ax, Axes) else list(np.ravel(np.array(ax, object)))
    if len(panels) != len(answer.along):
        raise InputError(f"ax: give one for each of the {len(answer.along)} parameters")
    for panel, name in zip(panels, answer.along, strict=True):
        _draw_objective(axes(panel), answer, name)
    panels[0].legend()
    return panels


def _draw_objective(ax: Axes, answer: "Tuning", name: str) -> None:
    line = answer.along[name]
    values, objective = np.array(line["values"]), np.array(line["objective"])
    ax.plot(values, objective, "o-", color="C0", markersize=4, label="on the search's members")
    if answer.below is not None:
        over = np.array(line["rate"]) > answer.below
        label = f"failure rate over {answer.below:g}"
        ax.plot(values[over], objective[over], "x", color="C3", markersize=9, label=label)
    chosen = answer.best or answer.closest or {}
    label = f"{'best' if answer.best else 'closest'}, on fresh members"
    error = np.ptp(answer.interval) / 2
    ax.errorbar(chosen[name], answer.objective, error, fmt="*", color="C1", ms=13, label=label)
    scales = (ax.set_xscale, ax.xaxis, values), (ax.set_yscale, ax.yaxis, objective)
    for set_scale, axis, shown in scales:
        finite = shown[np.isfinite(shown)]
        if len(finite) and finite.max() >= _WIDE * finite.min() > 0:
            set_scale("log")
            if finite.max() <= _WIDE**2 * finite.min():
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(f"mean of {answer.minimise:.40}", parse_math=False)
