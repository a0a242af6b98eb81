"""A study: every member is a pure function of it and of the member's index.

The index counts through the grid first and the samples last. So more samples only add members
at the end, and the members up to any index cover the grid evenly.
"""

import hashlib
import json
import os
import warnings
from copy import copy
from dataclasses import replace
from decimal import Decimal
from math import prod
from pathlib import Path
from typing import Any, cast

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.built_in import require_runnable
from phasebalance.model.columns import Columns, Floats, Integers
from phasebalance.model.dataset import common_attributes, hash_of, variables_of
from phasebalance.model.graph import Graph, graphs_as_text, graphs_from_text
from phasebalance.model.inputs import MOST_MEMBERS, require_few_times
from phasebalance.model.law_text import require_law_fits
from phasebalance.model.noise import chance_columns, noise_keys
from phasebalance.model.settings import LINK_KEYS
from phasebalance.model.variables import PARAMETERS, SETTINGS_HASH, VEHICLE_PARAMETERS
from phasebalance.readers.files import read_table
from phasebalance.readers.member_table import parse_table
from phasebalance.simulation.built_in import step_rule
from phasebalance.study import sources
from phasebalance.study.built_in import BuiltInPopulation
from phasebalance.study.files import (
    listed_times,
    names_in_claims,
    parse,
    read_study,
    require_distinct_names,
    settings_in,
    titles_for,
)
from phasebalance.study.network import (
    build_graphs,
    graphs_in_files,
    notes_on_network,
    wanted_graphs,
)
from phasebalance.study.population import (
    Population,
    StudyContext,
    WrittenPopulation,
    without_comments,
)
from phasebalance.study.schema import BuiltInStudyFile, Varying, WrittenStudyFile
from phasebalance.study.sources import file_values
from phasebalance.text import user_path

DEFAULT_SAMPLES = 1000
# What was read decides a member, and not how.
_HOW_TO_READ = {"table_encoding", "table_sheet", "table_columns"}
GOLDEN = (5**0.5 - 1) / 2  # strides by this fraction fall in step with no axis


class Study:
    """Made from a study file's text, and its table's. `samples` overrides the file's.

    Its graphs are those of `graphs_text`, as a result holds them, and so are the agents' values
    from files those of `values_text`. Without these they are made, or read from `folder`.

    Only a study that is `to_run` is held to the limits on work: a stored result always opens.
    """

    def __init__(
        self,
        text: str,
        table_text: str | None = None,
        samples: int | None = None,
        graphs_text: str | None = None,
        values_text: str | None = None,
        *,
        to_run: bool = False,
        folder: Path = Path(),
    ):
        self.text = text
        self.table_text = table_text
        self.file = parse(text)
        self.settings = settings_in(self.file)
        self._table = None
        if table_text is not None:
            self._table = parse_table(table_text, titles_for(self.file, self.settings))
        self.population, graphs = self._population_and_graphs(
            graphs_text, values_text, folder, to_run
        )
        self.settings = replace(self.settings, graphs=graphs)
        if isinstance(self.population, WrittenPopulation):
            own, common = self.population.agent_parameters, self.population.group_parameters
            self.settings = replace(self.settings, agent_parameters=own, group_parameters=common)
        self.axes = self.population.axes
        self.agents = self.population.agents
        require_law_fits(self.settings, self.column_names, names_in_claims(self.file))
        require_distinct_names(self.axes, self.settings)
        if self._table:
            self.population.carry_labels(self._table, self._variable_names())
        self.has_chance = self._has_chance()
        self.random = self.population.draws > 0 or self.has_chance
        self.paired = self.file.paired and self.random and bool(self.axes)
        self.samples = (samples or self.file.samples or DEFAULT_SAMPLES) if self.random else 1
        self.grid = tuple(len(axis.values) for axis in self.axes)
        self.points = prod(self.grid)
        self.count = self.points * self.samples
        self.sampler = self.file.sampler if self.random else "none"
        if self.random and not self.population.draws:  # noise alone, which Sobol cannot serve
            self.sampler = "random"
        self._check_limits()
        if to_run and self.is_general:
            self._require_runnable()

    def _variable_names(self) -> set[str]:
        """The names that a table's label must leave free."""
        unused = set(VEHICLE_PARAMETERS) - {*self.column_names, *dict(self.settings.measures)}
        return variables_of(self.settings).keys() - (set() if self.settings.is_written else unused)

    def _has_chance(self) -> bool:
        """Whether noise or lost messages make members differ that have the same parameters."""
        if self.file.chance:
            if not self.settings.needs_noise_key(self.column_names):
                raise InputError("chance: this study has no noise and no loss; remove [chance]")
            return False
        if self.settings.is_written:
            return self.settings.needs_noise_key(self.column_names)
        return any(self.population.largest(name, 0) > 0 for name in ("noise", "link_loss"))

    @property
    def column_names(self) -> list[str]:
        """The names of the starts and parameters that the study gives."""
        return [self.population.column_of(name) for name in self.population.sources()]

    def _population_and_graphs(
        self, graphs_text: str | None, values_text: str | None, folder: Path, to_run: bool
    ) -> tuple[Population, tuple[Graph, ...]]:
        wanted = wanted_graphs(self.file.network)
        names = [each.name for each in wanted]
        if graphs_text is None:
            known = graphs_in_files(self.file.network, folder)
        elif len(stored := graphs_from_text(graphs_text)) == len(names):
            known = dict(zip(names, stored, strict=True))
        else:
            raise InputError("the attribute graphs is not the study's; use the result as written")
        nodes = {f"the graph {name:.60}": graph.nodes for name, graph in known.items()}
        require_group = self.settings.require_feasible_group if to_run else None
        values = file_values(self.file.agents, values_text, known.values(), folder)
        given = StudyContext(self._table, names, nodes, values, require_group)
        population: Population
        if isinstance(self.file, BuiltInStudyFile):
            population = BuiltInPopulation(self.file.agents, self.file.network, given)
        else:
            population = WrittenPopulation(self.settings.law, self.file, given)
        if graphs_text is None:
            population.notes += notes_on_network(self.file.network, known, population.by_place)
            return population, build_graphs(wanted, known, population.agents, self.file.seed)
        return population, stored

    @property
    def graphs_text(self) -> str | None:
        return graphs_as_text(self.settings.graphs) if self.settings.graphs else None

    @property
    def graphs(self) -> dict[str, Graph]:
        """The study's graphs, by name."""
        names = (each.name for each in wanted_graphs(self.file.network))
        return dict(zip(names, self.settings.graphs, strict=True))

    @property
    def values_text(self) -> str:
        return json.dumps(self.population.file_values)

    def arguments(self) -> tuple[Any, ...]:
        """The arguments that make this study again, where its files are not."""
        return self.text, self.table_text, self.samples, self.graphs_text, self.values_text

    def with_text(self, text: str, *, to_run: bool = False) -> "Study":
        """Another study, with this one's table, graphs, values from files and samples."""
        _, *others = self.arguments()
        return Study(text, *others, to_run=to_run)

    def with_samples(self, samples: int) -> "Study":
        """A random study with only its first samples."""
        shorter = copy(self)
        shorter.samples = samples
        shorter.count = self.points * samples
        return shorter

    @property
    def is_general(self) -> bool:
        """Whether it goes beyond the balance and splay laws among ideal vehicles."""
        return self.settings.is_general(dict.fromkeys(self.column_names, np.empty(0)))

    def _require_runnable(self) -> None:
        members = self.members(self.spread_sample(1 + min(255, 10**6 // self.agents)))
        require_runnable(members, self.settings)
        if not self.settings.is_written:
            step_rule.steps(members, self.settings)  # refuses an unstable one

    @classmethod
    def load(cls, source: str | os.PathLike[str], samples: int | None = None) -> "Study":
        """Read a study from its file's path, or from its text."""
        if isinstance(source, str) and "\n" in source:
            study = cls._with_table(source, Path(), samples)
        else:
            path = user_path(source)
            text = read_study(path)
            try:
                study = cls._with_table(text, path.parent, samples)
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        if not study.random and (samples or study.file.samples or 1) > 1:
            study.population.notes.append("samples is ignored, because nothing is random")
        if study.file.paired and not study.paired:
            lack = "there is no axis" if study.random else "nothing is random"
            study.population.notes.append(f"paired is ignored, because {lack}")
        for note in study.population.notes:
            warnings.warn(note, StudyWarning, stacklevel=3)
        return study

    @classmethod
    def _with_table(cls, text: str, folder: Path, samples: int | None) -> "Study":
        require_few_times(listed_times(text))
        file = parse(text)
        agents, times = file.agents, file.integration.times
        if isinstance(times, Varying):
            require_few_times(times.axis_length() or 0)
        table_text = None
        if agents.table is not None:
            path = folder / user_path(agents.table.replace("\\", "/"))
            titles = titles_for(file, settings_in(file))
            table_text = read_table(path, agents.table_encoding, agents.table_sheet, titles)
        return cls(text, table_text, samples, to_run=True, folder=folder)

    @classmethod
    def from_attributes(cls, attributes: dict[Any, Any]) -> "Study":
        text, samples = attributes["study"], int(attributes["samples"])
        graphs, values = attributes.get("graphs", "[]"), attributes.get("study_values", "{}")
        return cls(text, attributes.get("study_table"), samples, graphs, values)

    def _check_limits(self) -> None:
        if self.count > MOST_MEMBERS:
            raise InputError(
                f"the study has {Decimal(self.count):.3g} members, and the limit is 1e13; "
                "lower samples or shorten an axis"
            )
        if self.sampler == "sobol" and self.population.draws > sources.MOST_SOBOL_DIMENSIONS:
            raise InputError(
                f'sampler = "sobol" takes up to {sources.MOST_SOBOL_DIMENSIONS} random numbers a '
                f'member, and this study draws {self.population.draws}; use "random"'
            )
        if isinstance(self.population, BuiltInPopulation) and not self.is_general:
            self.population.require_stable(self.settings)

    def members(self, index: Integers) -> Columns:
        """The parameters of the members with these indices."""
        draws = self.population.draws
        places = np.unravel_index(index % self.points, self.grid) if self.axes else ()
        # Paired, every grid point draws what the study would draw if it had no axes.
        drawn, spread = index, cast(Any, slice(None))
        if self.paired:
            drawn, spread = np.unique(index // self.points, return_inverse=True)
        uniforms = np.empty((len(drawn), 0))
        if self.sampler == "sobol":
            points = 1 if self.paired else self.points
            uniforms = sources.sobol_uniforms(self.file.seed, drawn, draws, points)
        elif draws:
            uniforms = sources.random_uniforms(self.file.seed, drawn, draws)
        members = self.members_at(places, uniforms[spread])
        if self.settings.needs_noise_key(members) and not self.file.chance:
            members["noise_key"] = noise_keys(self.file.seed, drawn)[spread]
        return members

    def members_at(self, places: tuple[Integers, ...], uniforms: Floats) -> Columns:
        """Members, from each one's place on each axis and its row of uniform numbers."""
        members = self.population.columns(places, uniforms)
        if self.file.chance:
            members["noise_key"] = np.full(len(uniforms), self.file.chance.key)
            members |= chance_columns(self.file.chance.model_extra or {}, len(uniforms))
        return members

    def spread_sample(self, count: int) -> Integers:
        """Indices spread over the grid. They do not depend on `samples`, and may lie beyond it."""
        if self.points > count:
            return np.unique((np.arange(count) * GOLDEN % 1 * self.points).astype(int))
        return np.arange(count if self.random else self.points)

    @property
    def keeps_summary(self) -> bool:
        return self.file.keep == "summary"

    def sizes(self) -> dict[str, int]:
        """The sizes of the dimensions that tell members apart, slowest first."""
        samples = {"sample": self.samples} if self.random else {}
        return samples | {axis.name: len(axis.values) for axis in self.axes}

    def constants(self) -> dict[str, float]:
        """The constant parameters of a built-in law that a result stores as attributes."""
        if self.settings.is_written:
            return {}
        scalars = self.population.scalars
        fixed = {
            name: float(source.numbers.item())
            for name, source in scalars.items()
            if source.kind == "constant"
            and (PARAMETERS[name].is_attribute or PARAMETERS[name].is_applied)
        }
        return fixed if "omega" in scalars else fixed | {"omega": 0.0}

    def coordinates(self) -> dict[str, Any]:
        """The axes and their labels, in xarray's form."""
        coordinates = {}
        for axis in self.axes:
            own = {"long_name": axis.long_name, "units": axis.units}
            coordinates[axis.name] = (axis.name, axis.values, own)
            for name, (values, attributes) in axis.labels.items():
                coordinates[name] = (axis.name, values, attributes)
        return coordinates

    @property
    def settings_hash(self) -> int:
        return hash_of(self.settings, self.sampler, self.paired)

    def attributes(self) -> dict[str, Any]:
        own = {
            "title": self.file.title.replace("\0", "") or "Untitled study",
            "study": self.text,
            "seed": str(self.file.seed),
            "samples": self.samples,
            "sampler": self.sampler,
            "keep": self.file.keep,
            SETTINGS_HASH: self.settings_hash,
        }
        if self.file.chance and self.file.chance.model_extra:
            own["chance"] = json.dumps(self.file.chance.model_extra)
        if self.paired:
            own["paired"] = 1
        if self.population.file_values:
            own["study_values"] = self.values_text
        table = {} if self.table_text is None else {"study_table": self.table_text}
        return common_attributes(self.settings) | own | table | self.constants()

    def identity(self) -> dict[str, str]:
        """All that decides what is stored for a member, by key."""
        given: dict[str, Any] = {
            "seed": self.file.seed,
            "sampler": self.file.sampler,
            "keep": self.file.keep,
        }
        for name in ("agents", "integration"):
            section = getattr(self.file, name).model_dump(
                exclude_defaults=True, exclude=_HOW_TO_READ
            )
            given |= {f"{name}.{key}": value for key, value in section.items()}
        given |= self._law_identity()
        if self.settings.normalise != "agents":
            given["network.normalise"] = self.settings.normalise
        if self.settings.graphs:
            edges = [graph.digest for graph in self.settings.graphs]
            given["network.graph"] = f"edges that hash to {_digest(edges)}"
        for name, values in self.population.file_values.items():
            given[name] = f"numbers that hash to {_digest(values)}"
        if self.keeps_summary:  # which holds their tallies; a full result can be judged anew
            for claim in self.file.claim:
                given[f"claim {claim.id}"] = [claim.require, claim.when]
        if self._table:
            columns = {name: values.tolist() for name, values in self._table.parameters.items()}
            given["agents.table"] = f"rows that hash to {_digest(columns)}"
        return {key: json.dumps(value) for key, value in given.items()}

    def _law_identity(self) -> dict[str, Any]:
        """What a study of format 2 could not say, and so only where it is given."""
        names = {*LINK_KEYS, "on_loss"}
        network = self.file.network.model_dump(include=names, exclude_defaults=True)
        given = {f"network.{key}": value for key, value in network.items()}
        given |= {f"measure.{name}": text for name, text in self.settings.measures}
        if self.file.chance:
            given["chance"] = f"numbers that hash to {_digest(self.file.chance.model_dump())}"
        if self.paired:
            given["paired"] = True
        if isinstance(self.file, WrittenStudyFile):
            sections = self.file.model_dump(include={"law", "group"}, exclude_defaults=True)
            given |= {
                f"{name}.{key}": sections[name][key] for name in sections for key in sections[name]
            }
            equations = without_comments(self.file.law.equations)
            given["law.equations"] = f"text that hashes to {_digest(equations)}"
        return given

    def digest(self) -> str:
        return _digest(self.identity())

    def differences(self, earlier: "Study") -> list[str]:
        """What differs, but for the title, comments, [expect], [stop] and the number of samples."""
        old, new = earlier.identity(), self.identity()
        return [
            f"{key} was {old.get(key, 'not set'):.60} and is now {new.get(key, 'not set'):.60}"
            for key in old | new
            if old.get(key) != new.get(key)
        ]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
