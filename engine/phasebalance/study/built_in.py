"""The population of a built-in law, from the [agents] section and its table."""

from collections.abc import Collection

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, Integers
from phasebalance.model.settings import Settings
from phasebalance.model.variables import LINK_PARAMETERS, PARAMETERS
from phasebalance.readers.member_table import Table, optional_parameter
from phasebalance.simulation.built_in import step_rule
from phasebalance.study.population import Entry, Population, StudyContext, entries_in
from phasebalance.study.schema import PLAIN_KEYS, Agents, Network, Varying

_ODD_SPEED = 3  # from here on, the steering is about ten times as strong


class BuiltInPopulation(Population):
    """Headings and gains, and whatever else the built-in laws know."""

    states = ("heading", "x", "y")
    parameters = PARAMETERS

    def __init__(self, section: Agents, network: Network, given: StudyContext) -> None:
        entries = _entries(section) | entries_in(network, LINK_PARAMETERS)
        super().__init__(section.count, entries, given)
        self.first_error_draw = self.draws
        if "gain_error" in self.scalars and self.scalars["gain_error"].ends().any():
            self.draws += self.agents
        if most := self.most_radians("heading"):
            self.notes.append(
                f"headings_rad goes up to {most:g}, which looks like degrees; "
                "if so, write headings_deg (in a table, heading_1_deg)"
            )
        self._note_speeds()
        if given.table:
            self._check_optional_columns(section, given.table)

    def _note_speeds(self) -> None:
        ends = np.array([source.ends() for source in self.each_agent.get("speeds", ())])
        if ends.size and not 1 / _ODD_SPEED < (speed := float(ends.mean())) < _ODD_SPEED:
            self.notes.append(
                f"speeds weigh the steering too, so speeds of about {speed:.3g} multiply it by "
                f"about {speed**2:.3g}; for the steering of unit speeds, divide the gains by that"
            )

    def _require_names(self, names: set[str]) -> None:
        for name, fix in (("heading", "headings_deg = [0, 30, 60]"), ("gain", "gains = 1")):
            if name not in names:
                raise InputError(f"agents: the {name}s are missing; add a line such as {fix}")
        if ("x" in names) != ("y" in names):
            raise InputError("table: positions need both x_1, x_2, ... and y_1, y_2, ...")

    def _agent_count(self, counts: dict[str, int], entries: dict[str, Entry]) -> int:
        count = super()._agent_count(counts, entries)
        if count < 2:
            listing = ", ".join(f"{key} gives {count}" for key, count in counts.items())
            listing = listing or f"{entries['heading'].key} gives one"
            raise InputError(
                f"a group needs at least two agents, and {listing}; list more, or set agents.count"
            )
        return count

    def _check_optional_columns(self, section: Agents, table: Table) -> None:
        for name in section.table_columns:
            if name not in map(optional_parameter, table.parameters):
                example = f"{name}_1, {name}_2, ..." if PARAMETERS[name].dims else name
                raise InputError(f"agents.table_columns: the table has no {name}; add {example}")
        unused = {optional_parameter(column) for column in table.labels} - {None, *self.sources()}
        if unused and "table_columns" not in section.model_fields_set:
            names = ", ".join(f'"{name}"' for name in sorted(map(str, unused)))
            self.notes.append(
                f"the table's {names} is kept as a label, and not simulated; under [agents], write "
                f"table_columns = [{names}] to use it, or table_columns = [] to leave it so"
            )

    def require_stable(self, settings: Settings) -> None:
        """Refuse a step too long for the paper's laws, whose stiffness the gains alone tell."""
        largest = self.largest
        gain = largest("gain", 0) * largest("gain_scale", 1) * (1 + largest("gain_error", 0))
        spin = largest("omega", 0) if "x" in self.each_agent else 0.0
        step_rule.require_stable(self.agents, gain, spin, settings)

    def further_draws(self, taken: Collection[str]) -> list[str]:
        """The error in agent 2's gain is gain_2, or gain_error_2 if that name is taken."""
        agents = range(1, self.draws - self.first_error_draw + 1)
        errors = [f"gain_{agent}" for agent in agents]
        return [f"gain_error_{agent}" for agent in agents] if set(errors) & set(taken) else errors

    def columns(self, places: tuple[Integers, ...], uniforms: Floats) -> Columns:
        columns: Columns = {"omega": np.zeros(len(uniforms))}
        columns |= super().columns(places, uniforms)
        if "gain_scale" in columns:
            columns["gain"] *= columns["gain_scale"][:, None]
        if "gain_error" in columns:
            columns["nominal_gain"] = columns["gain"].copy()
            errors = uniforms[:, self.first_error_draw :]
            if errors.size:
                columns["gain"] *= 1 + columns["gain_error"][:, None] * (2 * errors - 1)
        return columns


def _entries(section: Agents) -> dict[str, Entry]:
    """What the section gives, by parameter."""
    if section.headings_deg is not None and section.headings_rad is not None:
        raise InputError("agents: give headings_deg or headings_rad, not both")
    entries = {}
    for unit, units in (("deg", "degree"), ("rad", "rad")):
        if (value := getattr(section, f"headings_{unit}")) is not None:
            entries["heading"] = Entry(f"agents.headings_{unit}", value, units)
    # The order of the draws and the axes: the gains, all that the group shares, then the rest.
    others = sorted(PLAIN_KEYS, key=lambda name: (name != "gain", bool(PLAIN_KEYS[name].dims)))
    entries |= entries_in(section, {name: PLAIN_KEYS[name] for name in others})
    if (points := section.positions) is not None:
        if isinstance(points, Varying) and points.kind == "cases":
            raise InputError("agents.positions: cases cannot sweep positions; use a table")
        for axis, name in enumerate("xy"):
            entry = [point[axis] for point in points] if isinstance(points, list) else points
            entries[name] = Entry("agents.positions", entry, "m")
    return entries
