"""The sources of all of a study's starts and parameters, from its sections and its table.

A written law's are here in full. The built-in laws add their own rules in `built_in`.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw, missing_start
from phasebalance.model.columns import Columns, Floats, Integers
from phasebalance.model.inputs import numbers, require_allowed, without_unit
from phasebalance.model.variables import LINK_PARAMETERS, NODE_LABEL, Variable
from phasebalance.readers.member_table import Table
from phasebalance.study.schema import BuiltInAgents, Network, Section, Varying, WrittenStudyFile
from phasebalance.study.sources import Axis, Sources, ValueSource
from phasebalance.tolerances import LARGEST_IN_A_STUDY

DIMENSIONS = (
    *("agent", "sample", "time", "member", "status", "bin", "measure_bin", "quantile"),
    *("claim", "rank", "scramble", "hypothesis", "suspect"),
)
"""Those that a result may have beside its axes."""

_TAILS = {"normal": " (at six standard deviations)", "cauchy": " (in its tails)"}

_READS_OTHERS = re.compile(r"\b(sum|mean|min|max)_j\b|\b(sum|mean|nearest)\b")


class Entry(NamedTuple):
    """What a study file gives for one start or parameter."""

    key: str  # as typed
    value: Any
    units: str
    is_common: bool = False  # to the agents of a member


class StudyContext(NamedTuple):
    """What a population needs to know of the rest of its study."""

    table: Table | None
    graph_names: list[str]
    nodes: dict[str, int]  # the sizes of the graphs that are known already, by name
    file_values: dict[str, list[float]]
    require_group: Callable[[int], None] | None  # refuses too many agents


class Population(Sources):
    """The sources of every start and parameter: those of `each_agent`, and `scalars`.

    A start goes by the name of its state.
    """

    states: tuple[str, ...]
    parameters: Mapping[str, Variable]  # those that cannot take every number, and any others

    def __init__(self, count: int | None, entries: dict[str, Entry], given: StudyContext) -> None:
        super().__init__(given.file_values)
        self.notes: list[str] = []
        self.each_agent: dict[str, list[ValueSource]] = {}
        self.scalars: dict[str, ValueSource] = {}
        if given.table:
            self._take_from_table(given.table)
        if twice := self.sources().keys() & entries.keys():
            raise InputError(
                f"{entries[min(twice)].key} is given in the table too; keep one of them"
            )
        self._require_names({*entries, *self.sources()})
        lengths = self._lengths(entries)
        self.by_place = list(lengths)  # what is listed for each agent, with no labels
        lengths |= given.nodes | {name: len(values) for name, values in given.file_values.items()}
        counts = ({"agents.count": count} if count else {}) | lengths
        self.agents = self._agent_count(counts, entries)
        if given.require_group:  # before each agent gets its sources, which may take a while
            given.require_group(self.agents)
        for name, (key, value, units, is_common) in entries.items():
            if is_common:
                self.scalars[name] = self.one(key, value, name, units, is_common)
            else:
                self.each_agent[name] = self.each(key, value, name, units, self.agents)
        self._check_ranges({name: entry.key for name, entry in entries.items()})
        names = given.graph_names
        self.graph_axis = self._add_graph_axis(names) if len(names) > 1 else None

    def _require_names(self, names: set[str]) -> None:
        """Refuse a study that gives only these starts and parameters."""
        raise NotImplementedError

    def _agent_count(self, counts: dict[str, int], entries: dict[str, Entry]) -> int:
        if len(set(counts.values())) > 1:
            listing = ", ".join(f"{key} gives {count}" for key, count in counts.items())
            raise InputError(f"the numbers of agents differ: {listing}; make them the same")
        return max(counts.values(), default=1)

    def _lengths(self, entries: dict[str, Entry]) -> dict[str, int]:
        """The length of each list that has a number for each agent."""
        counts = {f"the table's {name}": len(each) for name, each in self.each_agent.items()}
        for key, entry, _, _ in entries.values():
            single = entry[0] if isinstance(entry, list) and len(entry) == 1 else entry
            if isinstance(single, Varying) and single.kind == "cases":
                counts[key] = len(single.numbers[0])
            elif isinstance(single, list):
                counts[key] = len(single)
        return counts

    def _add_graph_axis(self, names: list[str]) -> int:
        labels = {"graph_name": (np.array(names, dtype=object), {"long_name": "name of the graph"})}
        numbers = np.arange(len(names), dtype=np.int32)
        return self.add_axis(Axis("graph", numbers, "graph", labels=labels))

    def _take_from_table(self, table: Table) -> None:
        rows = np.arange(table.rows, dtype=np.int32)
        place = self.add_axis(Axis("row", rows, "row of the table"))
        found: dict[str, list[tuple[int | None, ValueSource]]] = {}
        for column, values in table.parameters.items():
            name, agent, in_degrees = table.meanings[column]
            source = ValueSource("axis", values, place, np.pi / 180 if in_degrees else 1.0)
            found.setdefault(name, []).append((agent, source))
        for name, columns in found.items():
            by_agent = dict(columns)
            if len(columns) == 1 and None in by_agent:
                self.scalars[name] = by_agent[None]
                continue
            agents = sorted(agent or 0 for agent, _ in columns)
            if agents != list(range(1, len(columns) + 1)):
                raise InputError(
                    f"table: the {name} columns are for agents {agents!s:.80}; "
                    "number them 1, 2, 3, ... with none missing or doubled"
                )
            self.each_agent[name] = [by_agent[agent] for agent in agents]

    def carry_labels(self, table: Table, variables: Iterable[str]) -> None:
        """Put the table's other columns along its axis, under names that nothing else has."""
        taken = {*variables, *DIMENSIONS, NODE_LABEL}
        taken |= {name for axis in self.axes for name in (axis.name, *axis.labels)}
        for column, values in table.labels.items():
            name = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()[:100]
            while name in taken or not name[:1].isalpha():
                name = f"table_{name}"
            taken.add(name)
            self.axes[0].labels[name] = (values, {"long_name": column})

    def sources(self) -> dict[str, list[ValueSource]]:
        return self.each_agent | {name: [source] for name, source in self.scalars.items()}

    def _check_ranges(self, keys: dict[str, str]) -> None:
        for name, sources in self.sources().items():
            key = keys.get(name, f"table: {name}")
            ends = np.array([source.ends() for source in sources])
            parameter = self.parameters.get(self.column_of(name), Variable(name))
            numbers(key, ends, parameter.largest or LARGEST_IN_A_STUDY)
            key += _TAILS.get(sources[ends.min(axis=1).argmin()].kind, "")
            require_allowed(key, parameter, ends)

    def most_radians(self, name: str) -> float:
        """The largest number that an angle was given in radians, if that looks like degrees."""
        in_radians = [source for source in self.sources()[name] if source.factor == 1.0]
        most = max((np.abs(source.numbers).max() for source in in_radians), default=0)
        return float(most) if most > 2 * np.pi + 0.1 else 0.0

    def largest(self, name: str, default: float) -> float:
        """The largest size that a parameter can take."""
        sources = self.sources().get(name, [])
        return max((float(np.abs(source.ends()).max()) for source in sources), default=default)

    def further_draws(self, taken: Collection[str]) -> list[str]:
        """The names of the draws that follow those of the sources. None is among `taken`."""
        return []

    def column_of(self, name: str) -> str:
        return f"initial_{name}" if name in self.states else name

    def columns(self, places: tuple[Integers, ...], uniforms: Floats) -> Columns:
        """Members, from each one's place on each axis and its row of uniform numbers."""
        count = len(uniforms)
        columns: Columns = {}
        for name, source in self.scalars.items():
            columns[name] = np.broadcast_to(source.values(places, uniforms), count)
        for name, sources in self.each_agent.items():
            values = np.empty((count, self.agents))
            for agent, source in enumerate(sources):
                values[:, agent] = source.values(places, uniforms)
            columns[self.column_of(name)] = values
        if self.graph_axis is not None:
            columns["graph_index"] = places[self.graph_axis].astype(np.int64)
        return columns


def entries_in(section: Section, parameters: Mapping[str, Variable]) -> dict[str, Entry]:
    """What a section gives for these parameters, unless that is as if it gave nothing."""
    entries = {}
    for name, parameter in parameters.items():
        value = getattr(section, parameter.key_in_section)
        if not parameter.is_neutral(value):
            entries[name] = Entry(str(parameter.key), value, parameter.units, not parameter.dims)
    return entries


class WrittenPopulation(Population):
    """A written law's sources, in the order of their names, so that lines may be moved."""

    parameters = LINK_PARAMETERS

    def __init__(self, law: WrittenLaw, file: WrittenStudyFile, given: StudyContext) -> None:
        self._law = law
        self.states = law.states
        own = _written_entries(law, "agents", file.agents.model_extra or {})
        common = _written_entries(law, "group", file.group)
        if twice := own.keys() & common.keys():
            raise InputError(f"{min(twice)} is given under [agents] and under [group]; keep one")
        of_links = entries_in(file.network, LINK_PARAMETERS)
        super().__init__(file.agents.count, own | common | of_links, given)
        for state in law.states:
            if state in self.scalars:  # a table's one column for all agents
                self.each_agent[state] = [self.scalars.pop(state)] * self.agents
        for angle in law.angles:
            if angle in self.sources() and (most := self.most_radians(angle)):
                self.notes.append(
                    f"{angle} goes up to {most:g}, which looks like degrees; "
                    f"if so, write {angle}_deg (in a table, {angle}_1_deg)"
                )

    @property
    def agent_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.each_agent if name not in self.states)

    @property
    def group_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.scalars if name not in LINK_PARAMETERS)

    def _require_names(self, names: set[str]) -> None:
        for state in self.states:
            if state not in names:
                raise missing_start(self._law, state)

    def _agent_count(self, counts: dict[str, int], entries: dict[str, Entry]) -> int:
        if not counts and _READS_OTHERS.search(without_comments(self._law.equations)):
            raise InputError(
                "agents: nothing says how many agents there are; add a line such as count = 6"
            )
        return super()._agent_count(counts, entries)


def without_comments(equations: str) -> str:
    """Equations without comments, blank lines, and spaces at the ends of lines."""
    lines = (line.partition("#")[0].strip() for line in equations.splitlines())
    return "\n".join(filter(None, lines))


def _written_entries(law: WrittenLaw, section: str, given: Mapping[str, Any]) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for typed, value in given.items():
        key = f"{section}.{typed:.60}"
        name, unit = without_unit(unicodedata.normalize("NFC", typed), law)
        _require_in_place(law, section, key, name)
        if name in entries:
            raise InputError(f"{entries[name].key} and {key} give the same; keep one of them")
        units = "degree" if unit == "_deg" else "rad" if name in law.angles else "1"
        entries[name] = Entry(key, value, units, is_common=section == "group")
    return dict(sorted(entries.items()))


def _require_in_place(law: WrittenLaw, section: str, key: str, name: str) -> None:
    """Refuse a key that is meant for another section, or for the built-in laws."""
    if section == "group" and name in law.states:
        raise InputError(f"{key}: {name} is a state, and each agent's own; move it to [agents]")
    if name in (*law.states, *law.parameters):
        return
    if name.removeprefix("link_") in Network.model_fields:
        raise InputError(f"{key}: it belongs under [network], as {name.removeprefix('link_')}")
    if (stem := re.sub(r"_(deg|rad)$", "", name)) in (*law.states, *law.parameters):
        raise InputError(f'{key}: {stem} is not an angle; add angles = ["{stem}"] under [law]')
    if name.startswith("control_") and name in BuiltInAgents.model_fields:
        raise InputError(
            f"{key}: that is for the built-in laws; in the equations, write held(e, period) or "
            "delayed(e, tau)"
        )
