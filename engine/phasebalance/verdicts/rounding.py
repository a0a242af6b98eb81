"""Rounds a counterexample's numbers, but keeps it a member that its study could have drawn.

A theorem speaks of all groups, so any simple group may refute it. A user's requirement speaks of
the user's study.
"""

import numpy as np

from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Floats
from phasebalance.model.settings import parameters
from phasebalance.model.variables import variables_of
from phasebalance.study.study import Study
from phasebalance.verdicts.counterexample import Referee

_TYPED_DIGITS = 7  # a number with no more than these was given, and not drawn
_VALUES_SEEN = 2**16  # to find the study's ranges


def simplified(referee: Referee, member: Columns, study: Study | None) -> Columns:
    """A confirmed violator, with the fewest digits that leave it one."""
    settings = referee.settings
    names = [
        name
        for name, values in parameters(member, settings).items()
        if values.dtype.kind == "f" and values.ndim < 3
    ]
    if not settings.is_written:
        read = referee.claim.names_read(referee.solved(member))
        fixed = {
            name for scale in read & built_in.SCALED_BY.keys() for name in built_in.SCALED_BY[scale]
        }
        names = [name for name in names if name not in fixed]
    others = study.members(study.spread_sample(8 + _VALUES_SEEN // study.agents)) if study else {}
    variables = variables_of(settings)
    for digits in range(1, _TYPED_DIGITS):
        candidate = member | {
            name: _rounded(member[name], others.get(name), digits, variables[name].units == "rad")
            for name in names
            if name not in ("noise_key", "graph_index")
        }
        is_possible = settings.is_written or built_in.within_gain_error(candidate)
        if (
            is_possible
            and _distinct(candidate) == _distinct(member)
            and not referee.objection(candidate)
        ):
            return candidate
    return member


def _rounded(values: Floats, others: Floats | None, digits: int, is_angle: bool) -> Floats:
    shown = np.degrees if is_angle else np.asarray
    stored = np.radians if is_angle else np.asarray
    exact = shown(values)
    rounded = _to_digits(exact, digits)
    keep = np.isclose(_to_digits(exact, _TYPED_DIGITS), exact, rtol=1e-14, atol=0)
    if others is not None:
        seen = np.concatenate([exact, shown(others)])
        low, high = seen.min(axis=0), seen.max(axis=0)
        last_digit = 10.0 ** (np.floor(np.log10(np.where(keep, 1, np.abs(exact)))) + 1 - digits)
        rounded = np.where(rounded < low, _to_digits(rounded + last_digit, digits), rounded)
        rounded = np.where(rounded > high, _to_digits(rounded - last_digit, digits), rounded)
        outside = (rounded < low) | (rounded > high)
        if outside[~keep].any() and digits < _TYPED_DIGITS:
            rounded = np.where(
                outside, shown(_rounded(values, others, digits + 1, is_angle)), rounded
            )
        else:
            keep |= outside
    return np.where(keep, values, stored(rounded))


def _to_digits(values: Floats, digits: int) -> Floats:
    return np.reshape([float(f"{value:.{digits}g}") for value in values.flat], values.shape)


def _distinct(member: Columns) -> list[int]:
    """How many different places the agents start at, and how many values of each other state."""
    starts = {name: values for name, values in member.items() if name.startswith("initial_")}
    places = starts.pop("initial_x", 0) + 1j * starts.pop("initial_y", 0)
    return [len(np.unique(values)) for values in (places, *starts.values())]
