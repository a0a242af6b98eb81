"""Figures. Each takes a dataset and optional axes, and returns the axes that it drew on."""

from phasebalance.plot.answers import along_parameters, sobol_indices
from phasebalance.plot.balance import (
    control_margin,
    directions,
    first_failures,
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
from phasebalance.plot.synchrony import phase_diagram, transition, twists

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
