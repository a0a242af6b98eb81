"""Where each of a member's numbers comes from: a constant, a file, an axis, or a draw."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasebalance.errors import InputError
from phasebalance.model.columns import Floats, Integers
from phasebalance.model.limits import MOST_DIMENSIONS, MOST_MEMBERS
from phasebalance.study.schema import FromFile, Varying

# A member's step follows its fastest agent, so Cauchy's tails must end somewhere.
_CAUCHY_REACH = 1e4  # half-widths; 6 draws in 100,000 lie beyond, and are put there


@dataclass(frozen=True)
class Axis:
    """A dimension of the result."""

    name: str
    values: NDArray[Any]
    long_name: str
    units: str = "1"
    labels: dict[str, tuple[NDArray[Any], dict[str, str]]] = field(default_factory=dict)
    is_parameter: bool = False  # of the group, so that the axis is the variable of its name


@dataclass(frozen=True)
class ValueSource:
    """One number of each member."""

    kind: str  # "constant", "axis", or a distribution's name
    numbers: Floats  # the constant, the values along the axis, or the distribution's two
    place: int = 0  # which axis, or which of the member's uniform numbers
    factor: float = 1.0  # to radians

    @property
    def drawn(self) -> bool:
        return self.kind not in ("constant", "axis")

    def ends(self) -> Floats:
        """The least and the greatest value; for a normal distribution, at six sigma."""
        values = self.numbers
        if self.kind == "normal":
            mean, deviation = self.numbers
            values = mean + np.array([-6, 6]) * deviation
        elif self.kind == "cauchy":
            values = self._quantile(np.array([0.0, 1.0]))
        return np.array([values.min(), values.max()]) * self.factor

    def values(self, place_on_axes: tuple[Integers, ...], uniforms: Floats) -> Floats:
        if self.kind == "constant":
            values = self.numbers
        elif self.kind == "axis":
            values = self.numbers[place_on_axes[self.place]]
        else:
            values = self._quantile(uniforms[:, self.place])
        return np.asarray(values * self.factor)

    def _quantile(self, chance: Floats) -> Floats:
        if self.kind == "normal":
            from scipy.special import ndtri

            mean, deviation = self.numbers
            return mean + deviation * ndtri(chance)
        if self.kind == "cauchy":
            centre, half_width = self.numbers
            widths = np.tan(np.pi * (chance - 0.5))
            return centre + half_width * np.clip(widths, -_CAUCHY_REACH, _CAUCHY_REACH)
        low, high = self.numbers
        if self.kind == "uniform":
            return low + (high - low) * chance
        return low * np.exp(np.log(high / low) * chance)


class Sources:
    """Makes sources from a study's entries, and collects the axes and draws that they need."""

    def __init__(self, file_values: dict[str, list[float]]) -> None:
        """`file_values` are those of the entries that name a file, in the agents' order."""
        self.file_values = file_values
        self.axes: list[Axis] = []
        self.draws = 0

    def _require_room_for_axis(self, name: str, length: int) -> None:
        if len(self.axes) >= MOST_DIMENSIONS:
            raise InputError(
                f"the study has more axes than the limit of {MOST_DIMENSIONS}; "
                "draw some from distributions, or list the members in a table"
            )
        points = length * prod(len(axis.values) for axis in self.axes)
        if points > MOST_MEMBERS:
            raise InputError(
                f"with the axis {name}, the grid has {points:.3g} points, and the limit is 1e13; "
                "shorten an axis, or draw from a distribution in its place"
            )

    def add_axis(self, axis: Axis) -> int:
        self._require_room_for_axis(axis.name, len(axis.values))
        self.axes.append(axis)
        return len(self.axes) - 1

    def one(
        self, key: str, entry: float | Varying, name: str, units: str, is_common: bool = False
    ) -> ValueSource:
        """The source of a single number. As an axis it is called `name`."""
        factor = np.pi / 180 if units == "degree" else 1.0
        if not isinstance(entry, Varying):
            return ValueSource("constant", np.array([entry]), factor=factor)
        if entry.kind == "cases":
            raise InputError(
                f"{key}: cases sweeps the numbers of all agents at once; use values here"
            )
        if (length := entry.axis_length()) is None:
            self.draws += 1
            return ValueSource(entry.kind, np.array(entry.numbers), self.draws - 1, factor)
        self._require_room_for_axis(name, length)
        values = entry.axis()
        if (np.diff(np.sort(values)) == 0).any():
            raise InputError(f"{key}: the axis repeats a value; list each once")
        long_name, labels = name.replace("_", " "), {}
        if units in ("degree", "rad"):
            degrees = values if units == "degree" else np.degrees(values)
            labels[f"{name}_deg"] = (degrees, {"long_name": long_name, "units": "degree"})
            units = "rad"
        axis = Axis(name, values * factor, long_name, units, labels, is_common)
        return ValueSource("axis", values, self.add_axis(axis), factor)

    def _of_agent(self, entry: float | Varying | FromFile, agent: int) -> float | Varying:
        return self.file_values[entry.name][agent - 1] if isinstance(entry, FromFile) else entry

    def each(self, key: str, entry: Any, name: str, units: str, agents: int) -> list[ValueSource]:
        """The sources of a number that every agent has."""
        entry = entry[0] if isinstance(entry, list) and len(entry) == 1 else entry
        if isinstance(entry, FromFile):
            entry = [entry] * agents
        if isinstance(entry, list):
            return [
                self.one(key, self._of_agent(own, agent), f"{name}_{agent}", units)
                for agent, own in enumerate(entry, 1)
            ]
        if isinstance(entry, Varying) and entry.kind == "cases":
            cases = np.array(entry.numbers)
            numbers = np.arange(len(cases), dtype=np.int32)
            place = self.add_axis(
                Axis(f"{name}_case", numbers, f"case of the {name.removesuffix('s')}s")
            )
            factor = np.pi / 180 if units == "degree" else 1.0
            return [ValueSource("axis", column, place, factor) for column in cases.T]
        if isinstance(entry, Varying) and entry.axis_length() is None:
            return [self.one(key, entry, name, units) for _ in range(agents)]
        return [self.one(key, entry, f"{name}_all", units)] * agents
