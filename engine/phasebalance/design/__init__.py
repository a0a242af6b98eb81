"""Gains for a wanted outcome. Every design is simulated, then confirmed by DOP853."""

from phasebalance.design.api import for_direction, for_point
from phasebalance.design.plan import Plan
from phasebalance.design.robustness import largest_gain_error

__all__ = ["Plan", "for_direction", "for_point", "largest_gain_error"]
