"""Figures. Each takes a dataset and optional axes, and returns the axes that it drew on."""

from phasebalance.plot.ensembles import directions, settling_times, sweep, violation_rates
from phasebalance.plot.group import animate, headings, order_parameter, trajectories, unit_circle
from phasebalance.plot.theorems import locus, order_map, perturbation_bounds, reachable_set

__all__ = [
    "animate",
    "directions",
    "headings",
    "locus",
    "order_map",
    "order_parameter",
    "perturbation_bounds",
    "reachable_set",
    "settling_times",
    "sweep",
    "trajectories",
    "unit_circle",
    "violation_rates",
]
