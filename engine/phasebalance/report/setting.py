"""What was simulated, as the report states it: the law's equations, and the study's values."""

import tomllib
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.language.law import WrittenLaw
from phasebalance.model.columns import Columns
from phasebalance.model.settings import Settings

_SECTIONS = ("agents", "group", "network", "integration")
_MOST_LISTED = 12
_FORMS = {
    "uniform": "uniform from {} to {}",
    "loguniform": "log-uniform from {} to {}",
    "normal": "normal, with mean {} and standard deviation {}",
    "cauchy": "Cauchy, with centre {} and half-width {}",
    "linspace": "swept from {} to {}, at {} evenly spaced values",
    "geomspace": "swept from {} to {}, at {} values in even ratios",
}


def equations_of(settings: Settings, members: Columns) -> str:
    """A written law's own text, or a built-in law as a reader would write it, for display."""
    if isinstance(settings.law, WrittenLaw):
        return settings.law.equations
    has_speeds = "speeds" in members
    pull = {
        "balance": "sin(heading_j - heading)",
        "sync": "sin(heading_j - heading)",
        "splay": "sum_m(sin(m * (heading_j - heading)) / m)",
    }.get(str(settings.law), "sum_m(w_m * sin(m * (heading_j - heading)))")
    pull = f"speed * speed_j * {pull}" if has_speeds else pull
    divisor = {"agents": " / N", "degree": " / degree", "none": ""}[settings.normalise]
    steering = f"gain{divisor} * sum_j({pull})"
    if "control_period" in members:
        steering = f"held({steering}, control_period)"
    if "control_delay" in members:
        steering = f"delayed({steering}, control_delay)"
    own_rate = " + ".join(name for name in ("omega", "detuning") if np.any(members.get(name, 0)))
    rate = f"{own_rate} {'+' if settings.law == 'sync' else '-'} {steering}".lstrip(" +")
    if "max_turn_rate" in members:
        rate = f"clip({rate}, -max_turn_rate, max_turn_rate)"
    if "noise" in members:
        rate += " + sqrt(2 * noise) * white_noise()"
    speed = "speed * " if has_speeds else ""
    return f"heading' = {rate}\nx' = {speed}cos(heading)\ny' = {speed}sin(heading)"


def given_values(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """Each key of the study that sets a value, with that value in words."""
    study = tomllib.loads(str(dataset.attrs.get("study", "")))
    sections = (study.get(name, {}) for name in _SECTIONS)
    return [(key, _in_words(value)) for section in sections for key, value in section.items()]


def _in_words(value: Any, is_inner: bool = False) -> str:
    if isinstance(value, list):
        shown = [_in_words(each, is_inner=True) for each in value[:_MOST_LISTED]]
        text = ", ".join(shown) + (f", … ({len(value):,} in all)" * (len(value) > _MOST_LISTED))
    elif isinstance(value, dict):
        text = ", ".join(_entry_in_words(*entry) for entry in value.items())
    else:
        return f"{value:g}" if isinstance(value, float) else f"{value!s:.200}"
    return f"({text})" if is_inner else text


def _entry_in_words(key: str, value: Any) -> str:
    if key in _FORMS and isinstance(value, list) and len(value) == _FORMS[key].count("{}"):
        return _FORMS[key].format(*map(_in_words, value))
    lead = "swept over" if key in ("values", "cases") else key
    return f"{lead} {_in_words(value)}"
