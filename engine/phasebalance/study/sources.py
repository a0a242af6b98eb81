"""Where each of a member's numbers comes from: a constant, an axis, a file, or a draw.

A file's values go to the graph's nodes by label. Draws follow from uniform numbers that depend
only on the seed and the member's index.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasebalance.errors import InputError
from phasebalance.model.columns import SCRAMBLES, Floats, Integers
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import MOST_DIMENSIONS, MOST_MEMBERS
from phasebalance.model.labelled import counted_from, places_among
from phasebalance.model.noise import Words, split_mix
from phasebalance.readers.cells import (
    Row,
    doubt_of_commas,
    find_column,
    numbers_in,
    require_full_rows,
    rows_from,
)
from phasebalance.readers.files import read_rows, warn
from phasebalance.study.schema import AnyAgents, FromFile, Varying
from phasebalance.text import counted, some_of, user_path
from phasebalance.tolerances import CAUCHY_REACH

FileValues = dict[str, list[float]]  # in the agents' order, by the entry's name

SOBOL_BITS = 16  # a scramble has 65,536 points; further samples go to new scrambles
MOST_SOBOL_DIMENSIONS = 256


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
            return centre + half_width * np.clip(widths, -CAUCHY_REACH, CAUCHY_REACH)
        low, high = self.numbers
        if self.kind == "uniform":
            return low + (high - low) * chance
        return low * np.exp(np.log(high / low) * chance)


class Sources:
    """Makes sources from a study's entries, and collects the axes and draws that they need."""

    def __init__(self, file_values: dict[str, list[float]]) -> None:
        """Begin with the values of the entries that name a file, in the agents' order."""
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


# Values from files


def file_values(
    section: AnyAgents, stored: str | None, graphs: Iterable[Graph], folder: Path
) -> FileValues:
    """The values of every entry that names a file: as a result `stored` them, or else read."""
    entries = {
        entry.name: (f"agents.{key}", entry)
        for key, value in section
        for entry in _file_entries(value)
    }
    if stored is not None:
        return _stored_values(stored, entries)
    namings = {graph.labels for graph in graphs if graph.labels}
    found = {}
    for name, (key, entry) in entries.items():
        try:
            found[name] = _read_values(entry, namings, folder)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return found


def _file_entries(value: Any) -> Iterator[FromFile]:
    if isinstance(value, FromFile):
        yield value
    elif isinstance(value, list):
        for each in value:
            yield from _file_entries(each)


def _stored_values(text: str, names: Iterable[str]) -> FileValues:
    try:
        stored = json.loads(text)
        return {name: list(map(float, stored[name])) for name in names}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            "the attribute study_values is missing or damaged; use the result as it was written"
        ) from None


def _read_values(entry: FromFile, namings: set[tuple[str, ...]], folder: Path) -> list[float]:
    if len(namings) > 1:
        raise InputError("the graphs name their nodes differently; give each its own study")
    nodes = next(iter(namings), ())
    path = folder / user_path(entry.file.replace("\\", "/"))
    rows = read_rows(path, f"the file {path}", entry.sheet, entry.column)
    try:
        titles, *body = rows_from(entry.column, rows)
        require_full_rows(titles, body)
        if entry.by is not None:
            body = _rows_of(nodes, body, find_column(titles, entry.by), str(path))
        elif nodes:
            raise InputError(
                "the graph's nodes have labels; say which column holds them, with by = "
                f'"NAME" for one of {some_of(titles.cells, 20)}'
            )
        column = find_column(titles, entry.column)
        warn(str(path), doubt_of_commas(row.cell(column) for row in body))
        return numbers_in(body, column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rows_of(nodes: Sequence[Any], body: list[Row], by: int, name: str) -> list[Row]:
    """Each node's row. Where the nodes have no labels, the agents go by their numbers."""
    labels = [row.cell(by) for row in body]
    if twice := [label for label, count in Counter(labels).items() if label and count > 1]:
        raise InputError(f"several rows are for {some_of(twice)}; keep one for each agent")
    nodes = nodes or counted_from(labels) or ()
    if not nodes:
        raise InputError(
            f"the agents have no labels to match {some_of(labels)}; number the rows from 1, "
            "or remove by to take them in order"
        )
    places = places_among(labels, nodes)
    if missing := [node for node, place in zip(nodes, places, strict=True) if place is None]:
        raise InputError(
            f"it has no row for {counted(len(missing), 'node')} of the graph "
            f"({some_of(missing)}); add them, or check that by names the column of the labels"
        )
    used = set(places)
    if spare := [label or "a blank" for place, label in enumerate(labels) if place not in used]:
        warn(name, f"the graph has no node for {some_of(spare)}; such rows were left out")
    return [body[place] for place in places if place is not None]


# Uniform numbers


def _words(seed: int, index: Integers, count: int) -> Words:
    """Raw Philox output, which unlike NumPy's distributions is the same in every release."""
    counts = ceil(count / 4)  # the counter moves once for four words
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    words = [
        np.random.Philox(key=seed, counter=int(run[0]) * counts).random_raw(len(run) * counts * 4)
        for run in runs
    ]
    joined = words[0] if len(words) == 1 else np.concatenate(words)
    return joined.reshape(len(index), -1)[:, :count]


def _unit(words: Words) -> Floats:
    """Random words as numbers strictly between 0 and 1."""
    # Draw by draw, so that a source reads consecutive numbers.
    steps = np.right_shift(words, np.uint64(12), order="F").view(np.int64) + 0.5
    steps *= 2.0**-52
    return np.asarray(steps)


def random_uniforms(seed: int, index: Integers, count: int) -> Floats:
    """Independent uniform numbers, with the shape (members, count)."""
    return _unit(_words(seed, index, count))


@cache
def _sobol_digits(count: int) -> tuple[NDArray[np.uint16], Words]:
    """The Sobol points' digits in reverse, and the table that reverses them."""
    from scipy.stats import qmc

    places = np.arange(SOBOL_BITS)
    bits = (np.arange(2**SOBOL_BITS)[:, None] >> places) & 1
    reverse = bits @ (1 << np.flip(places))
    points = qmc.Sobol(count, scramble=False).random_base2(SOBOL_BITS) * 2**SOBOL_BITS
    return reverse.astype(np.uint16)[points.astype(np.intp)], reverse.astype(np.uint64)


def sobol_uniforms(seed: int, index: Integers, count: int, points: int) -> Floats:
    """Each grid point deals its samples in turn to SCRAMBLES independently scrambled sequences."""
    sample, point = np.divmod(index, points)
    position, scramble = np.divmod(sample, SCRAMBLES)
    lap, position = np.divmod(position, 2**SOBOL_BITS)
    sequence = ((lap * SCRAMBLES + scramble) * points + point).astype(np.uint64)
    secrets = np.random.Philox(key=seed, counter=2**255).random_raw(count)
    keys = split_mix(split_mix(sequence + np.uint64(1))[:, None] + secrets)
    digits, reverse = _sobol_digits(count)
    # With the digits reversed, x → ax + b for odd a lets each digit depend only on the coarser
    # ones. So the points stay stratified, and b makes each of them uniform.
    odd = (keys >> np.uint64(32)) | np.uint64(1)
    scrambled = digits[position] * odd + keys
    coarse = reverse[scrambled & np.uint64(2**SOBOL_BITS - 1)] << np.uint64(64 - SOBOL_BITS)
    fine = _words(seed, index, count) >> np.uint64(SOBOL_BITS)
    return _unit(coarse | fine)
