"""What the variables of the built-in laws mean to a verdict. A written law's need no such notes."""

import numpy as np

from phasebalance.model.columns import Columns
from phasebalance.model.settings import Settings
from phasebalance.tolerances import TYPED_ROUNDING

DIRECTION = "reference_direction"
"""What a claim's `bound` is a bound on."""

REQUIRED = (
    *("initial_heading", "gain", "final_heading", "reference_direction", "order_kept", "status"),
    *("order_parameter", "peak_turn_rate"),
)
"""What every result with members holds."""

NEED_PRECISION = ("final_heading", "reference_direction", "order_parameter")
"""No verdict can rest on these in less than float32."""

LIMITS = (
    "final_heading",
    "reference_direction",
    "order_kept",
    "order_parameter",
    "peak_turn_rate",
    "closest_approach",
    "centroid_x",
    "centroid_y",
)
"""Without a duration these speak of all time, so that stopping at the tolerance is an error."""

OF_A_SETTLED_GROUP = {"reference_direction", "order_kept", "centroid_x", "centroid_y"}
YES_OR_NO = ("order_kept",)
PATHS = ("heading", "x", "y")

SCALED_BY = {"gain_scale": ("gain", "nominal_gain", "gain_error")}
"""Variables that are known at the start, each with the parameters that must agree with it."""

BEFORE_ERRORS = {"gain_scale", "nominal_gain", "gain_error"}
"""What says how a member's gains came about, and not what they are."""


def lack_of_meaning(name: str, settings: Settings) -> str:
    """What a variable needs of a law under which it means nothing; it completes "needs ..."."""
    if name != "order_kept" or settings.is_written or settings.weights(2)[0] >= 0:
        return ""
    return "a law that parts the agents: those that end on one heading have no order to keep"


def how_to_get(name: str) -> str:
    """For a variable that some members lack."""
    if name.endswith(("_x", "_y")):
        return "give the agents positions"
    return {
        "nominal_gain": "give a gain_error, or use gain",
        "closest_approach": 'give positions, and measure = ["closest_approach"]',
        "mean_order_parameter": "it needs noise or detuning, and a duration",
    }.get(name, "give it in the study, or leave it out")


def within_gain_error(member: Columns) -> bool:
    if "nominal_gain" not in member or "gain_error" not in member:
        return True
    allowed = np.abs(member["nominal_gain"]) * member["gain_error"] * (1 + TYPED_ROUNDING)
    return bool((np.abs(member["gain"] - member["nominal_gain"]) <= allowed).all())
