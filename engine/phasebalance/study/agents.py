"""Turns the [agents] section and its table into sources, and checks that they fit together."""

import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.inputs import LARGEST_HEADING, numbers, relative_error
from phasebalance.model.variables import NODE_LABEL, VARIABLES
from phasebalance.study.schema import Agents, Varying
from phasebalance.study.sources import Axis, Source, Sources
from phasebalance.study.table import Table, optional_parameter

SCALARS = ("gain_scale", "gain_error", "omega", "max_turn_rate", "noise")
_UNITS = {"heading": "rad", "gain": "s-1", "x": "m", "y": "m"}
_UNITS |= {name: VARIABLES[name].units for name in ("detuning", "speeds")}
_LARGEST = {"heading": LARGEST_HEADING, "speeds": 1e6}
_IDEAL = {"detuning": 0, "speeds": 1, "noise": 0}  # as if they were not given
_TAILS = {"normal": " (at six standard deviations)", "cauchy": " (in its tails)"}


class _Entry(NamedTuple):
    key: str  # as typed
    value: Any


class Population(Sources):
    """The sources of every parameter: those of `each_agent`, and `scalars`.

    `nodes` are the sizes of the graphs that are known already, by name.
    """

    def __init__(
        self,
        section: Agents,
        table: Table | None,
        require_group: Callable[[int], None] | None,
        graph_names: list[str],
        nodes: dict[str, int],
        file_values: dict[str, list[float]],
    ) -> None:
        super().__init__(file_values)
        self.notes: list[str] = []
        entries = _entries(section)
        listed = self._from_table(table) if table else {}
        if twice := listed.keys() & entries.keys():
            raise InputError(
                f"{entries[min(twice)].key} is given in the table too; keep one of them"
            )
        for name, fix in (("heading", "headings_deg = [0, 30, 60]"), ("gain", "gains = 1")):
            if name not in entries | listed:
                raise InputError(f"agents: the {name}s are missing; add a line such as {fix}")
        if ("x" in listed) != ("y" in listed):
            raise InputError("table: positions need both x_1, x_2, ... and y_1, y_2, ...")
        lengths = _lengths(entries, listed)
        self.by_place = list(lengths)  # what is listed for each agent, with no labels
        lengths |= nodes | {name: len(values) for name, values in file_values.items()}
        self.agents = _agent_count(section, entries, lengths)
        if require_group:  # before each agent gets its sources, which takes a while for very many
            require_group(self.agents)
        self.each_agent = {name: listed[name] for name in _UNITS if name in listed}
        self.scalars = {name: listed[name][0] for name in SCALARS if name in listed}
        for name, (key, entry) in entries.items():
            if name in SCALARS:
                self.scalars[name] = self.one(key, entry, name, VARIABLES[name].units)
            else:
                units = "degree" if key.endswith("_deg") else _UNITS[name]
                self.each_agent[name] = self.each(key, entry, name, units, self.agents)
        self._check_ranges({name: entry.key for name, entry in entries.items()})
        self.first_error_draw = self.draws
        if "gain_error" in self.scalars and self.scalars["gain_error"].ends().any():
            self.draws += self.agents
        self.graph_axis = self._add_graph_axis(graph_names) if len(graph_names) > 1 else None
        if table:
            self._carry_labels(table)
            self._check_optional_columns(section, table)

    def _add_graph_axis(self, names: list[str]) -> int:
        labels = {"graph_name": (np.array(names, dtype=object), {"long_name": "name of the graph"})}
        numbers = np.arange(len(names), dtype=np.int32)
        return self.add_axis(Axis("graph", numbers, "graph", labels=labels))

    def _check_optional_columns(self, section: Agents, table: Table) -> None:
        for name in section.table_columns:
            if name not in map(optional_parameter, table.parameters):
                example = name if name in SCALARS else f"{name}_1, {name}_2, ..."
                raise InputError(f"agents.table_columns: the table has no {name}; add {example}")
        unused = {optional_parameter(column) for column in table.labels} - {None, *self._sources()}
        if unused and "table_columns" not in section.model_fields_set:
            names = ", ".join(f'"{name}"' for name in sorted(map(str, unused)))
            self.notes.append(
                f"the table's {names} is kept as a label, and not simulated; under [agents], write "
                f"table_columns = [{names}] to use it, or table_columns = [] to leave it so"
            )

    def _from_table(self, table: Table) -> dict[str, list[Source]]:
        rows = np.arange(table.rows, dtype=np.int32)
        place = self.add_axis(Axis("row", rows, "row of the table"))
        found: dict[str, list[tuple[int, Source]]] = {}
        for column, values in table.parameters.items():
            name, agent = _parameter_and_agent(column)
            factor = np.pi / 180 if column.endswith("_deg") else 1.0
            found.setdefault(name, []).append((agent, Source("axis", values, place, factor)))
        sources = {}
        for name, columns in found.items():
            agents = sorted(agent for agent, _ in columns)
            if agents != list(range(1, len(columns) + 1)):
                raise InputError(
                    f"table: the {name} columns are for agents {agents!s:.80}; "
                    "number them 1, 2, 3, ... with none missing or doubled"
                )
            by_agent = dict(columns)
            sources[name] = [by_agent[agent] for agent in agents]
        return sources

    def _carry_labels(self, table: Table) -> None:
        free = {"detuning", "speeds", "max_turn_rate", "noise"} - self._sources().keys()
        taken = {*VARIABLES, "agent", "sample", "time", "member", "claim", "bin", "rank"} - free
        taken.add(NODE_LABEL)
        taken |= {name for axis in self.axes for name in (axis.name, *axis.labels)}
        for column, values in table.labels.items():
            name = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()[:100]
            while name in taken or not name[:1].isalpha():
                name = f"table_{name}"
            taken.add(name)
            self.axes[0].labels[name] = (values, {"long_name": column})

    def _sources(self) -> dict[str, list[Source]]:
        return self.each_agent | {name: [source] for name, source in self.scalars.items()}

    def _check_ranges(self, keys: dict[str, str]) -> None:
        for name, sources in self._sources().items():
            key = keys.get(name, f"table: {name}")
            ends = np.array([source.ends() for source in sources])
            numbers(key, ends, _LARGEST.get(name, 1e50))
            key += _TAILS.get(sources[ends.min(axis=1).argmin()].kind, "")
            if name == "gain_error":
                for end in ends.flat:
                    relative_error(key, end)
            if name in ("speeds", "max_turn_rate") and ends.min() <= 0:
                raise InputError(f"{key} must be positive; got {ends.min():g}")
            if name == "noise" and ends.min() < 0:
                raise InputError(f"{key} cannot be negative; got {ends.min():g}")
        in_radians = [source for source in self.each_agent["heading"] if source.factor == 1.0]
        most = max((np.abs(source.numbers).max() for source in in_radians), default=0)
        if most > 2 * np.pi + 0.1:
            self.notes.append(
                f"headings_rad goes up to {most:g}, which looks like degrees; "
                "if so, write headings_deg (in a table, heading_1_deg)"
            )

    def largest(self, name: str, default: float) -> float:
        """The largest size that a parameter can take."""
        sources = self._sources().get(name, [])
        return max((float(np.abs(source.ends()).max()) for source in sources), default=default)


def _parameter_and_agent(column: str) -> tuple[str, int]:
    """Such as ("heading", 2) for heading_2_deg. What all agents share counts as the first's."""
    if column in SCALARS:
        return column, 1
    name, agent, *_unit = column.split("_")
    return optional_parameter(column) or name, int(agent)


def _entries(section: Agents) -> dict[str, _Entry]:
    """What the section gives, by parameter."""
    if section.headings_deg is not None and section.headings_rad is not None:
        raise InputError("agents: give headings_deg or headings_rad, not both")
    keys = {"headings_deg": "heading", "headings_rad": "heading", "gains": "gain"}
    keys |= {name: name for name in (*SCALARS, "detuning", "speeds")}
    entries = {
        name: _Entry(f"agents.{key}", getattr(section, key))
        for key, name in keys.items()
        if getattr(section, key) not in (None, _IDEAL.get(name))
    }
    if (points := section.positions) is not None:
        if isinstance(points, Varying) and points.kind == "cases":
            raise InputError("agents.positions: cases cannot sweep positions; use a table")
        for axis, name in enumerate("xy"):
            entry = [point[axis] for point in points] if isinstance(points, list) else points
            entries[name] = _Entry("agents.positions", entry)
    return entries


def _lengths(entries: dict[str, _Entry], listed: dict[str, list[Source]]) -> dict[str, int]:
    """Of each list that has a number for each agent."""
    counts = {
        f"the table's {name}": len(sources)
        for name, sources in listed.items()
        if name not in SCALARS
    }
    for key, entry in entries.values():
        single = entry[0] if isinstance(entry, list) and len(entry) == 1 else entry
        if isinstance(single, Varying) and single.kind == "cases":
            counts[key] = len(single.numbers[0])
        elif isinstance(single, list):
            counts[key] = len(single)
    return counts


def _agent_count(section: Agents, entries: dict[str, _Entry], lengths: dict[str, int]) -> int:
    counts = ({"agents.count": section.count} if section.count else {}) | lengths
    told = ", ".join(f"{key} gives {count}" for key, count in counts.items())
    if len(set(counts.values())) > 1:
        raise InputError(f"the numbers of agents differ: {told}; make them the same")
    count = max(counts.values(), default=1)
    if count < 2:
        told = told or f"{entries['heading'].key} gives one"
        raise InputError(
            f"a group needs at least two agents, and {told}; list more, or set agents.count"
        )
    return count
