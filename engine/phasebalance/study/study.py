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
from typing import Any

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model import limits
from phasebalance.model.columns import Columns, Floats, Integers
from phasebalance.model.graph import Graph
from phasebalance.model.graph_text import graphs_as_text, graphs_from_text
from phasebalance.model.laws import GENERAL_COLUMNS, checked_law
from phasebalance.model.noise import noise_keys
from phasebalance.model.settings import Settings, checked_measures, largest_gain
from phasebalance.model.variables import common_attributes
from phasebalance.study import samplers
from phasebalance.study.agent_files import file_values
from phasebalance.study.agents import Population
from phasebalance.study.files import read_study, read_table
from phasebalance.study.network import (
    build_graphs,
    graphs_in_files,
    notes_on_network,
    wanted_graphs,
)
from phasebalance.study.schema import StudyFile, Varying, parse
from phasebalance.study.syntax import listed_times
from phasebalance.study.table import parse_table
from phasebalance.text import user_path

DEFAULT_SAMPLES = 1000
# What was read decides a member, and not how.
_HOW_TO_READ = {"table_encoding", "table_sheet", "table_columns"}
_INITIAL = {"heading": "initial_heading", "x": "initial_x", "y": "initial_y"}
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
        self._table = None
        if table_text is not None:
            self._table = parse_table(table_text, self.file.agents.table_columns)
        self.settings = _settings(self.file)
        self.population, graphs = self._population_and_graphs(
            graphs_text, values_text, folder, to_run
        )
        self.settings = replace(self.settings, graphs=graphs)
        self.axes = self.population.axes
        self.agents = self.population.agents
        self.random = self.population.draws > 0 or self.population.largest("noise", 0) > 0
        self.samples = (samples or self.file.samples or DEFAULT_SAMPLES) if self.random else 1
        self.grid = tuple(len(axis.values) for axis in self.axes)
        self.points = prod(self.grid)
        self.count = self.points * self.samples
        self.positions = "x" in self.population.each_agent
        self.sampler = self.file.sampler if self.random else "none"
        if self.random and not self.population.draws:  # noise alone, which Sobol cannot serve
            self.sampler = "random"
        self._check_limits()
        if to_run and self.is_general:
            self._require_runnable()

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
        require_group = self._require_feasible_group if to_run else None
        values = file_values(self.file.agents, values_text, known.values(), folder)
        population = Population(self.file.agents, self._table, require_group, names, nodes, values)
        if graphs_text is None:
            population.notes += notes_on_network(self.file.network, known, population.by_place)
            return population, build_graphs(wanted, known, population.agents, self.file.seed)
        return population, stored

    @property
    def graphs_text(self) -> str | None:
        return graphs_as_text(self.settings.graphs) if self.settings.graphs else None

    @property
    def graphs(self) -> dict[str, Graph]:
        """By name."""
        names = (each.name for each in wanted_graphs(self.file.network))
        return dict(zip(names, self.settings.graphs, strict=True))

    @property
    def values_text(self) -> str:
        return json.dumps(self.population.file_values)

    def arguments(self) -> tuple[Any, ...]:
        """Those that make this study again, where its files are not."""
        return self.text, self.table_text, self.samples, self.graphs_text, self.values_text

    def with_text(self, text: str, *, to_run: bool = False) -> "Study":
        """Another study, with this one's table, graphs, values from files and samples."""
        _, *others = self.arguments()
        return Study(text, *others, to_run=to_run)

    def with_samples(self, samples: int) -> "Study":
        """Its first samples, if it is random."""
        shorter = copy(self)
        shorter.samples = samples
        shorter.count = self.points * samples
        return shorter

    @property
    def is_general(self) -> bool:
        """Whether it goes beyond the balance and splay laws among ideal vehicles."""
        given = self.population.each_agent.keys() | self.population.scalars.keys()
        return self.settings.is_general(dict.fromkeys(given, np.empty(0)))

    def _require_runnable(self) -> None:
        members = self.members(self.spread_sample(1 + min(255, 10**6 // self.agents)))
        self.settings.require_runnable(members)
        self.settings.steps(members, largest_gain(members["gain"]))  # refuses an unstable one

    @classmethod
    def load(cls, source: str | os.PathLike[str], samples: int | None = None) -> "Study":
        """From a study file's path, or from its text."""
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
        for note in study.population.notes:
            warnings.warn(note, StudyWarning, stacklevel=3)
        return study

    @classmethod
    def _with_table(cls, text: str, folder: Path, samples: int | None) -> "Study":
        limits.require_few_times(listed_times(text))
        file = parse(text)
        agents, times = file.agents, file.integration.times
        if isinstance(times, Varying):
            limits.require_few_times(times.axis_length() or 0)
        table_text = None
        if agents.table is not None:
            path = folder / user_path(agents.table.replace("\\", "/"))
            table_text = read_table(path, agents.table_encoding, agents.table_sheet)
        return cls(text, table_text, samples, to_run=True, folder=folder)

    @classmethod
    def from_attributes(cls, attributes: dict[Any, Any]) -> "Study":
        text, samples = attributes["study"], int(attributes["samples"])
        graphs, values = attributes.get("graphs", "[]"), attributes.get("study_values", "{}")
        return cls(text, attributes.get("study_table"), samples, graphs, values)

    def _require_feasible_group(self, agents: int) -> None:
        harmonics = len(self.settings.weights(agents))
        times = len(self.settings.times or ())
        limits.require_feasible_group(agents, harmonics, times)

    def _check_limits(self) -> None:
        if self.count > limits.MOST_MEMBERS:
            raise InputError(
                f"the study has {Decimal(self.count):.3g} members, and the limit is 1e13; "
                "lower samples or shorten an axis"
            )
        if self.sampler == "sobol" and self.population.draws > samplers.MOST_SOBOL_DIMENSIONS:
            raise InputError(
                f'sampler = "sobol" takes up to {samplers.MOST_SOBOL_DIMENSIONS} random numbers a '
                f'member, and this study draws {self.population.draws}; use "random"'
            )
        if self.is_general:  # the gains alone do not tell its stiffness
            return
        largest = self.population.largest
        gain = largest("gain", 0) * largest("gain_scale", 1) * (1 + largest("gain_error", 0))
        spin = largest("omega", 0) if self.positions else 0.0
        self.settings.require_stable(self.agents, gain, spin)

    def members(self, index: Integers) -> Columns:
        """The parameters of the members with these indices."""
        draws = self.population.draws
        places = np.unravel_index(index % self.points, self.grid) if self.axes else ()
        uniforms = np.empty((len(index), 0))
        if self.sampler == "sobol":
            uniforms = samplers.sobol_uniforms(self.file.seed, index, draws, self.points)
        elif draws:
            uniforms = samplers.random_uniforms(self.file.seed, index, draws)
        members = self.members_at(places, uniforms)
        if "noise" in members:
            members["noise_key"] = noise_keys(self.file.seed, index)
        return members

    def members_at(self, places: tuple[Integers, ...], uniforms: Floats) -> Columns:
        """From each member's place on each axis, and its row of uniform numbers."""
        population, count = self.population, len(uniforms)
        columns: Columns = {"omega": np.zeros(count)}
        for name, source in population.scalars.items():
            columns[name] = np.broadcast_to(source.values(places, uniforms), count)
        for name, sources in population.each_agent.items():
            values = np.empty((count, self.agents))
            for agent, source in enumerate(sources):
                values[:, agent] = source.values(places, uniforms)
            columns[_INITIAL.get(name, name)] = values
        if population.graph_axis is not None:
            columns["graph_index"] = places[population.graph_axis].astype(np.int64)
        if "gain_scale" in columns:
            columns["gain"] *= columns["gain_scale"][:, None]
        if "gain_error" in columns:
            columns["nominal_gain"] = columns["gain"].copy()
            errors = uniforms[:, population.first_error_draw :]
            if errors.size:
                columns["gain"] *= 1 + columns["gain_error"][:, None] * (2 * errors - 1)
        return columns

    def spread_sample(self, count: int) -> Integers:
        """Indices spread over the grid. They do not depend on `samples`, and may lie beyond it."""
        if self.points > count:
            return np.unique((np.arange(count) * GOLDEN % 1 * self.points).astype(int))
        return np.arange(count if self.random else self.points)

    @property
    def keeps_summary(self) -> bool:
        return self.file.keep == "summary"

    def sizes(self) -> dict[str, int]:
        """Of the dimensions that tell members apart, slowest first."""
        samples = {"sample": self.samples} if self.random else {}
        return samples | {axis.name: len(axis.values) for axis in self.axes}

    def constants(self) -> dict[str, float]:
        scalars = self.population.scalars
        fixed = {
            name: float(source.numbers.item())
            for name, source in scalars.items()
            if source.kind == "constant" and name not in GENERAL_COLUMNS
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

    def attributes(self) -> dict[str, Any]:
        own = {
            "title": self.file.title.replace("\0", "") or "Untitled study",
            "study": self.text,
            "seed": str(self.file.seed),
            "samples": self.samples,
            "sampler": self.sampler,
            "keep": self.file.keep,
        }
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


def _settings(file: StudyFile) -> Settings:
    given, times = file.integration, file.integration.times
    if isinstance(times, Varying) and times.axis_length() is None:
        raise InputError("integration.times: give a list, or linspace = [first, last, count]")
    listed: Any = times.axis() if isinstance(times, Varying) else times
    return Settings(
        law=checked_law(file.agents.law),
        tolerance=given.tolerance,
        step=given.step,
        duration=given.duration,
        max_steps=given.max_steps,
        times=listed,
        method=given.method,
        accuracy=given.accuracy,
        normalise=file.network.normalise,
        measure=checked_measures(given.measure),
    )
