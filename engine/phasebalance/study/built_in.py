"""The population of a built-in law, from the [agents] section and its table."""

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model import links
from phasebalance.model.columns import Columns, Floats, Integers
from phasebalance.model.inputs import relative_error
from phasebalance.model.settings import Settings
from phasebalance.model.variables import VARIABLES
from phasebalance.readers.member_table import Table
from phasebalance.readers.member_titles import optional_parameter
from phasebalance.simulation import step_rule
from phasebalance.study.population import Entry, Population, Surroundings, link_entries
from phasebalance.study.schema import Agents, Network, Varying
from phasebalance.tolerances import LARGEST_HEADING

SCALARS = ("gain_scale", "gain_error", "omega", "max_turn_rate", "noise", *links.CONTROL_PARAMETERS)
_LARGEST = {"heading": LARGEST_HEADING, "speeds": 1e6}
_ODD_SPEED = 3  # from here on, the steering is about ten times as strong
_IDEAL = {"detuning": 0, "speeds": 1, "noise": 0} | links.IDEAL  # as if they were not given


class BuiltInPopulation(Population):
    """Headings and gains, and whatever else the built-in laws know."""

    states = ("heading", "x", "y")

    def __init__(self, section: Agents, network: Network, given: Surroundings) -> None:
        super().__init__(section.count, _entries(section) | link_entries(network), given)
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
                example = name if name in SCALARS else f"{name}_1, {name}_2, ..."
                raise InputError(f"agents.table_columns: the table has no {name}; add {example}")
        unused = {optional_parameter(column) for column in table.labels} - {None, *self.sources()}
        if unused and "table_columns" not in section.model_fields_set:
            names = ", ".join(f'"{name}"' for name in sorted(map(str, unused)))
            self.notes.append(
                f"the table's {names} is kept as a label, and not simulated; under [agents], write "
                f"table_columns = [{names}] to use it, or table_columns = [] to leave it so"
            )

    def _largest_allowed(self, name: str) -> float:
        return _LARGEST.get(name) or super()._largest_allowed(name)

    def _check_range(self, key: str, name: str, ends: Floats) -> None:
        links.require_in_range(key, name, ends)
        if name == "gain_error":
            for end in ends.flat:
                relative_error(key, end)
        if name in ("speeds", "max_turn_rate") and ends.min() <= 0:
            raise InputError(f"{key} must be positive; got {ends.min():g}")
        if name == "noise" and ends.min() < 0:
            raise InputError(f"{key} cannot be negative; got {ends.min():g}")

    def require_stable(self, settings: Settings) -> None:
        """For the paper's laws, whose stiffness the gains alone tell."""
        largest = self.largest
        gain = largest("gain", 0) * largest("gain_scale", 1) * (1 + largest("gain_error", 0))
        spin = largest("omega", 0) if "x" in self.each_agent else 0.0
        step_rule.require_stable(self.agents, gain, spin, settings)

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
    keys = {"headings_deg": "heading", "headings_rad": "heading", "gains": "gain"}
    keys |= {name: name for name in (*SCALARS, "detuning", "speeds")}
    entries = {}
    for key, name in keys.items():
        if (value := getattr(section, key)) not in (None, _IDEAL.get(name)):
            units = "degree" if key.endswith("_deg") else VARIABLES[name].units
            entries[name] = Entry(f"agents.{key}", value, units, name in SCALARS)
    if (points := section.positions) is not None:
        if isinstance(points, Varying) and points.kind == "cases":
            raise InputError("agents.positions: cases cannot sweep positions; use a table")
        for axis, name in enumerate("xy"):
            entry = [point[axis] for point in points] if isinstance(points, list) else points
            entries[name] = Entry("agents.positions", entry, "m")
    return entries
