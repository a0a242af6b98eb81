"""Figures. Each takes a dataset and optional axes, and returns the axes that it drew on."""

from phasebalance.plot.curves import (
    failure_map,
    failure_rate,
    histogram,
    median,
    median_map,
    violation_rates,
)
from phasebalance.plot.ensembles import (
    directions,
    first_failures,
    settling_times,
    sweep,
)
from phasebalance.plot.failure import counterexample
from phasebalance.plot.group import (
    animate,
    headings,
    order_parameter,
    state,
    trajectories,
    unit_circle,
)
from phasebalance.plot.indices import sobol_indices
from phasebalance.plot.slow_control import control_margin
from phasebalance.plot.synchrony import phase_diagram, transition, twists
from phasebalance.plot.theorems import locus, order_map, perturbation_bounds, reachable_set
from phasebalance.plot.tuning import along_parameters
from phasebalance.plot.vehicles import near_misses, shifts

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
