"""A study as the unit cube: a uniform point of it is a random member, at a random grid point.

A point is a row of numbers from 0 to 1. First come the study's axes and draws. With noise or lost
messages one more follows, which stands for the member's `noise_key`. A search that must vary
chance bit by bit spells it out: a further uniform number for each message on each link, and then
a standard normal one for each draw of noise.
"""

from dataclasses import dataclass, field, replace
from itertools import accumulate
from math import prod
from threading import Event

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.expression import with_measures
from phasebalance.model.columns import Columns, Floats, select
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import Accuracy, estimate, sample_size
from phasebalance.simulation.integration import integrate, integration_of
from phasebalance.simulation.written.runner import LOSS, kinds_of
from phasebalance.study.sources import ValueSource
from phasebalance.study.study import Study

Measures = tuple[tuple[str, str], ...]  # each one's name and text

_EDGE = 2.0**-53  # as near to 0 and 1 as a sampler comes
_KEYS = 2**52
_SURVEYED = 256  # members, for the shortest period and the finest step
_MOST_SPELT_OUT = 2**15


@dataclass(frozen=True)
class Cube:
    study: Study
    settings: Settings  # the study's, with the measures that the question reads
    accuracy: Accuracy | None  # without it, outcomes are taken as they are
    spelt_out: dict[str, tuple[int, int]] = field(default_factory=dict)  # each column's shape

    @classmethod
    def of(cls, study: Study, measures: Measures = (), with_errors: bool = True) -> "Cube":
        settings = with_measures(study.settings, measures)
        index = study.spread_sample(sample_size(study.agents, settings))
        accuracy = estimate(study.members(index), settings) if with_errors else None
        return cls(study, settings, accuracy)

    def with_chance_spelt_out(self, noise_steps: int) -> "Cube":
        """The same members. White noise is given on `noise_steps` steps, unless a step is set.

        What it does within a step still follows from the key. So does all chance, where it has
        too many numbers, or the members differ in their links or in having noise at all.
        """
        random = np.random.default_rng(0)
        points = self.draw(random, _SURVEYED)
        points[::2, : self.dimensions] = points[::2, : self.dimensions].round()  # the corners
        members = self.members(points)
        of_kinds = [
            integration_of(select(members, kind), self.settings, 1, Event()).chance_shapes(
                noise_steps
            )
            for kind in kinds_of(members, self.settings)
        ]
        widths = [{name: width for name, (_, width) in shapes.items()} for shapes in of_kinds]
        if any(each != widths[0] for each in widths):
            return self
        names = sorted(widths[0], key=lambda name: name != LOSS)  # the uniform numbers come first
        longest = {name: max(shapes[name] for shapes in of_kinds) for name in names}
        spelt_out = replace(self, spelt_out=longest)
        return spelt_out if spelt_out.width <= _MOST_SPELT_OUT else self

    @property
    def has_chance(self) -> bool:
        return self.study.has_chance

    @property
    def dimensions(self) -> int:
        """How many axes and draws the study has."""
        return len(self.study.axes) + self.study.population.draws

    @property
    def uniforms(self) -> int:
        """How many of a point's numbers are uniform: the dimensions, any key, and any messages."""
        return self.dimensions + self.has_chance + prod(self.spelt_out.get(LOSS, [0]))

    @property
    def width(self) -> int:
        """How many numbers a point has."""
        return self.dimensions + self.has_chance + sum(map(prod, self.spelt_out.values()))

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        """Random points. Studies that differ only in their last draws share all others."""
        keys = random.random((count, 1))
        parts = [random.random((self.dimensions, count)).T]
        if self.has_chance:
            messages = random.random((count, self.uniforms - self.dimensions - 1))
            parts += [keys, messages, random.standard_normal((count, self.width - self.uniforms))]
        return np.concatenate(parts, axis=1)

    def whole_grid(self) -> Floats:
        """Each member of a study in which nothing is random."""
        grid = self.study.grid
        places = np.indices(grid).reshape(len(grid), self.study.points).T
        return np.asarray((places + 0.5) / grid)

    def members(self, points: Floats) -> Columns:
        start = self.dimensions + self.has_chance
        uniforms = np.clip(points[:, :start], _EDGE, 1 - _EDGE)
        on_axes, draws, keys = np.split(uniforms, [len(self.study.axes), self.dimensions], axis=1)
        places = np.floor(on_axes * self.study.grid).astype(np.int64)
        members = self.study.members_at(tuple(places.T), draws)
        if self.has_chance:
            members["noise_key"] = (keys[:, 0] * _KEYS).astype(np.int64)
        elif self.settings.needs_noise_key(members):  # for a noise or a loss of 0
            members.setdefault("noise_key", np.zeros(len(points), np.int64))
        starts = accumulate(map(prod, self.spelt_out.values()), initial=start)
        for (name, shape), first in zip(self.spelt_out.items(), starts, strict=False):
            members[name] = points[:, first : first + prod(shape)].reshape(len(points), *shape)
        return members

    def batch(self, points: Floats, refine: int = 1) -> Batch:
        """The members with their outcomes."""
        members = integrate(self.members(points), self.settings, refine=refine)
        batch = Batch(members, self.settings, self.accuracy or Accuracy())
        return batch if self.accuracy else batch.without_errors()

    def _draws(self) -> dict[str, ValueSource]:
        population = self.study.population
        sources = dict(population.scalars)
        for name, each in population.each_agent.items():
            sources |= {f"{name}_{agent}": source for agent, source in enumerate(each, 1)}
        return {name: source for name, source in sources.items() if source.drawn}

    def names(self) -> list[str]:
        """The names of the dimensions."""
        axes = [axis.name for axis in self.study.axes]
        by_place = {source.place: name for name, source in self._draws().items()}
        names = axes + [by_place[place] for place in sorted(by_place)]
        return names + self.study.population.further_draws(names)

    def unbounded(self) -> list[int]:
        """The dimensions whose distributions have no ends."""
        return [
            len(self.study.axes) + source.place
            for source in self._draws().values()
            if source.kind not in ("uniform", "loguniform")
        ]
