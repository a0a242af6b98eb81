"""Figures. Each takes a dataset and optional axes, and returns the axes that it drew on."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from phasebalance.errors import InputError
from phasebalance.model.dataset import settings_of
from phasebalance.plot.answers import along_parameters, sobol_indices
from phasebalance.plot.balance import (
    control_margin,
    directions,
    draw_theorem,
    first_failures,
    first_failures_of_the_bound,
    locus,
    near_misses,
    order_map,
    perturbation_bounds,
    reachable_set,
    shifts,
    sweep,
)
from phasebalance.plot.curves import (
    failure_map,
    failure_rate,
    histogram,
    median,
    median_map,
    settling_times,
    violation_rates,
)
from phasebalance.plot.group import (
    animate,
    counterexample,
    headings,
    order_parameter,
    state,
    trajectories,
    unit_circle,
)
from phasebalance.plot.style import draw_figure, set_title
from phasebalance.plot.synchrony import phase_diagram, transition, twists
from phasebalance.theorems.catalogue import FIGURES

__all__ = [
    "along_parameters",
    "animate",
    "control_margin",
    "counterexample",
    "directions",
    "failure_map",
    "failure_rate",
    "first_failures",
    "headings",
    "histogram",
    "locus",
    "median",
    "median_map",
    "near_misses",
    "order_map",
    "order_parameter",
    "perturbation_bounds",
    "phase_diagram",
    "reachable_set",
    "settling_times",
    "shifts",
    "sobol_indices",
    "state",
    "sweep",
    "trajectories",
    "transition",
    "twists",
    "unit_circle",
    "violation_rates",
]

RESULT_FIGURES: dict[str, Callable[..., Any]] = {
    "failure-rate": failure_rate,
    "failure-map": failure_map,
    "median": median,
    "median-map": median_map,
    "histogram": histogram,
    "counterexample": counterexample,
    "settling-times": settling_times,
    **{name: partial(draw_theorem, figure) for name, figure in FIGURES.items()},
    "directions": directions,
    "sweep": sweep,
    "first-failures": first_failures_of_the_bound,
    "transition": transition,
    "phase-diagram": phase_diagram,
    "twists": twists,
    "shifts": shifts,
    "near-misses": near_misses,
    "control-margin": control_margin,
}
"""The figures of a whole result, by the names that `plot --figure` takes."""


def result_figure(name: str, dataset: xr.Dataset, title: str = "", **options: Any) -> Figure:
    """Draw a figure by its name. `options` are named as the flags of `plot` are."""
    draw = RESULT_FIGURES[name]
    taken = signature(draw).parameters
    if spare := options.keys() - taken.keys():
        raise InputError(f"the figure {name} has no use for --{min(spare)}; leave it out")
    if "of" in taken and "of" not in options:
        measure, _ = next(iter(settings_of(dataset).measures), ("settling_time", ""))
        raise InputError(f"the figure {name} is of a measure; give one, as in --of {measure}")
    if "ax" in taken:
        return draw_figure(draw, dataset, title, **options)
    figure = draw(dataset, **options)
    set_title(figure, title)
    return figure
