"""The population of a written law, from [agents], [group] and the table."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.language.system import missing_start
from phasebalance.model.inputs import without_unit
from phasebalance.model.variables import LINK_PARAMETERS
from phasebalance.study.population import Entry, Population, Surroundings, entries_in
from phasebalance.study.schema import BuiltInAgents, Network, WrittenStudyFile

_READS_OTHERS = re.compile(r"\b(sum|mean|min|max)_j\b|\b(sum|mean|nearest)\b")


class WrittenPopulation(Population):
    """Its draws and axes are in the order of their names, so that moving a line changes nothing."""

    parameters = LINK_PARAMETERS

    def __init__(self, law: WrittenLaw, file: WrittenStudyFile, given: Surroundings) -> None:
        self._law = law
        self.states = law.states
        own = _entries(law, "agents", file.agents.model_extra or {})
        common = _entries(law, "group", file.group)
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
    """And without blank lines, and spaces at the ends of lines."""
    lines = (line.partition("#")[0].strip() for line in equations.splitlines())
    return "\n".join(filter(None, lines))


def _entries(law: WrittenLaw, section: str, given: Mapping[str, Any]) -> dict[str, Entry]:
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
