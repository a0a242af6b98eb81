"""The numbers of imperfect links and of sampled control, and what they need."""

from collections.abc import Collection
from typing import Any

from phasebalance.errors import InputError
from phasebalance.model import labelled
from phasebalance.model.columns import Columns
from phasebalance.model.inputs import parameter_values
from phasebalance.model.variables import CONTROL_PARAMETERS, LINK_PARAMETERS

LINK_KEYS = {link.key_in_section: name for name, link in LINK_PARAMETERS.items()}
"""The column for each key of [network], which is also an argument of `simulate`."""
IMPERFECTIONS = (*LINK_PARAMETERS, *CONTROL_PARAMETERS)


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
    """The numbers of links and of sampled control that are among the columns.

    A written law may call a parameter of its own `control_delay`.
    """
    names = LINK_PARAMETERS if is_written else IMPERFECTIONS
    return [name for name in names if name in columns]


def checked(**given: Any) -> Columns:
    """The columns for the arguments of `simulate`, each with one number or one for each member."""
    columns = {}
    for key, values in given.items():
        name = LINK_KEYS[key]
        if not LINK_PARAMETERS[name].is_neutral(values):
            labelled.require_no_agents(key, values)
            columns[name] = parameter_values(key, LINK_PARAMETERS[name], values)
    return columns
