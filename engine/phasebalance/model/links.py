"""The numbers of imperfect links and of sampled control, and which values they may take."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model import labelled
from phasebalance.model.columns import Columns
from phasebalance.model.inputs import numbers, seconds

LINK_KEYS = {key: f"link_{key}" for key in ("delay", "period", "loss", "radius")}
"""The column for each key of [network], which is also an argument of `simulate`."""

CONTROL_PARAMETERS = ("control_period", "control_delay")
IMPERFECTIONS = (*LINK_KEYS.values(), *CONTROL_PARAMETERS)
IDEAL = {"link_delay": 0, "link_loss": 0, "control_delay": 0}
"""Values that are as if they were not given."""


def require_in_range(key: str, name: str, values: Any) -> None:
    """Refuse values that the column `name` cannot take. `key` is what the user typed."""
    if name not in IMPERFECTIONS:
        return
    least, greatest = np.min(values), np.max(values)
    if name.endswith("period") and least <= 0:
        raise InputError(
            f"{key} must be positive; got {least:g}. Leave it out where nothing is sampled"
        )
    if name == "link_loss" and not 0 <= least <= greatest <= 1:
        wrong = least if least < 0 else greatest
        hint = f" For {wrong:g} %, write {wrong / 100:g}." if 1 < wrong <= 100 else ""
        raise InputError(f"{key} is a chance, from 0 to 1; got {wrong:g}.{hint}")
    if least < 0:
        raise InputError(f"{key} cannot be negative; got {least:g}. Give 0 or more")


def require_fitting(columns: Collection[str], method: str, is_written: bool) -> None:
    """Refuse links that lack what they need. A written law's `System` finds its own positions."""
    if "link_loss" in columns and "link_period" not in columns:
        raise InputError("only messages can be lost; give a period along with the loss")
    if "link_radius" in columns and not is_written and "initial_x" not in columns:
        raise InputError("a radius needs the agents' places; give positions, or leave it out")
    given = imperfections(columns, is_written)
    if given and method == "taylor":
        raise InputError(
            f"the taylor method needs a smooth law, and {given[0].removeprefix('link_')} makes "
            'corners or jumps in it; use method = "rk4"'
        )


def imperfections(columns: Collection[str], is_written: bool) -> list[str]:
    """Those among the columns. A written law may call a parameter of its own `control_delay`."""
    names = LINK_KEYS.values() if is_written else IMPERFECTIONS
    return [name for name in names if name in columns]


def checked(**given: Any) -> Columns:
    """The columns for the arguments of `simulate`, each with one number or one for each member."""
    keys = {LINK_KEYS.get(key, key): key for key in given}
    columns = {}
    for name, values in without_ideal({name: given[key] for name, key in keys.items()}).items():
        labelled.require_no_agents(keys[name], values)
        is_a_time = name.endswith(("delay", "period"))
        columns[name] = (seconds if is_a_time else numbers)(keys[name], values)
        if columns[name].size:
            require_in_range(keys[name], name, columns[name])
    return columns


def without_ideal(given: Mapping[str, Any]) -> dict[str, Any]:
    """Without what is as for perfect links, which then costs no time and no variable."""
    return {
        name: value
        for name, value in given.items()
        if value is not None and not (isinstance(value, int | float) and value == IDEAL.get(name))
    }
