"""A study as the unit cube, and a probe that tries one claim at its points.

A uniform point of the cube is a random member, at a random grid point.
A point is a row of numbers from 0 to 1. First come the study's axes and draws. With noise or lost
messages one more follows, which stands for the member's `noise_key`. A search that must vary
chance bit by bit spells it out: a further uniform number for each message on each link, and then
a standard normal one for each draw of noise.

A probe also says which way failure lies.
A guide is a number for each member that falls as the member nears one way of failing. A claim's
margin is one. A margin cannot foresee a jump, as when three agents take other slots; there the
distance to a border guides, which is the least ‖∇U‖/|p| on a member's way. Larger groups
change their order smoothly, as the gap between two final headings closes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from math import prod
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.claims.counterexample import Referee, simplified
from phasebalance.claims.decision import Assessment, decide
from phasebalance.claims.expression import with_measures
from phasebalance.claims.requirement import Requirement
from phasebalance.claims.statistics import binomial_interval
from phasebalance.claims.tally import Doubts
from phasebalance.errors import InputError
from phasebalance.inquiry.question import Workers
from phasebalance.model.built_in import ideal_twins
from phasebalance.model.columns import Columns, Flags, Floats, select, wrap
from phasebalance.model.settings import Settings, is_classic
from phasebalance.model.variables import CONTROL_PARAMETERS, LINK_PARAMETERS
from phasebalance.simulation.accuracy import Accuracy, estimate, sample_size
from phasebalance.simulation.built_in.scheme import Scheme
from phasebalance.simulation.integration import integrate, integration_of
from phasebalance.simulation.written.runner import LOSS, kinds_of
from phasebalance.study.sources import ValueSource
from phasebalance.study.study import Study
from phasebalance.tolerances import BORDER_ACCURACY, CONFIDENCE, FLAT_GUIDE, REFINEMENTS
from phasebalance.verdicts.rates import step_bias

Measures = tuple[tuple[str, str], ...]  # each one's name and text

_EDGE = 2.0**-53  # as near to 0 and 1 as a sampler comes
_KEYS = 2**52
_SURVEYED = 256  # members, for the shortest period and the finest step
_MOST_SPELT_OUT = 2**15

_MOST_TRIED = 8  # violators, by the independent integrator

TAIL = (1 - CONFIDENCE) / 2
_VALUES_AT_ONCE = 2**16
_FEWEST_IN_A_TASK = 500
_TASKS = 32  # to share among workers, where the sample is large enough
_VIOLATORS_KEPT = 8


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


class Judged(NamedTuple):
    points: Floats
    applicable: Flags
    violated: Flags  # as a rate counts them
    undecided: Flags
    unconverged: Flags  # these two are as in an `Assessment`
    drift: NDArray[np.int8]
    margin: Floats
    failing: Flags  # (members, sides): those sides of the claim on which a member may fail
    guides: Floats  # (members, guides); infinite where one says nothing

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def may_fail(self) -> Flags:
        return self.violated | self.undecided

    def select(self, which: Any) -> "Judged":
        return Judged(*(values[which] for values in self))

    def joined(self, *others: "Judged") -> "Judged":
        return Judged._make(map(np.concatenate, zip(self, *others, strict=True)))

    def take_from(self, other: "Judged", which: Flags) -> None:
        """Replace some members in place."""
        for name in self._fields:
            getattr(self, name)[which] = getattr(other, name)[which]

    def lies_within(self, bounds: Floats) -> Flags:
        """Which members may fail, or are at or below the bound of any one guide."""
        return self.may_fail | (self.guides <= bounds).any(axis=1)

    def some_violators(self, most: int) -> "Judged":
        """Evenly spread, from the worst to the mildest."""
        violators = np.flatnonzero(self.violated)
        worst_first = violators[np.argsort(self.margin[violators], kind="stable")]
        spread = np.linspace(0, len(violators) - 1, min(most, len(violators))).astype(int)
        return self.select(worst_first[spread])

    def sloping_guides(self) -> list[int]:
        """The guides that tell some of the members that pass from the others."""
        sloping = []
        for place, guide in enumerate(self.guides.T):
            values = guide[np.isfinite(guide)]
            if len(values) and np.ptp(values) > FLAT_GUIDE * np.abs(values).max():
                sloping.append(place)
        return sloping


@dataclass(frozen=True)
class Probe:
    cube: Cube
    claim: Claim
    finest: int = REFINEMENTS[-1]  # the most by which a run may divide the step
    left_out: tuple[int, ...] = ()  # sides of the claim, whose failures are counted elsewhere

    def __post_init__(self) -> None:
        if self.claim.is_about_the_sample:
            raise InputError(
                f"{self.claim.id} speaks of a sample as a whole, and no one member can fail it; "
                "judge it with run and check"
            )

    @classmethod
    def of(cls, study: Study, claim: Claim) -> "Probe":
        return cls(Cube.of(study, measures_of(claim)), claim)

    def at(self, points: Floats, guided: bool = True) -> Judged:
        return self.judge(points, self.cube.batch(points), guided)

    def judge(self, points: Floats, batch: Batch, guided: bool = False) -> Judged:
        """The points, given their members' outcomes."""
        seen = decide(self.claim, batch, self.finest)
        violated = seen.failures()
        undecided = seen.applicable & ~seen.decided & ~seen.unconverged
        may_fail = violated | undecided
        sides = _columns(self._sides(batch, seen).values(), batch.count)
        # A member that fails only in a finer run counts for the side on which it is nearest to it.
        failing = may_fail[:, None] & ~(sides > np.maximum(sides.min(axis=1, keepdims=True), 0))
        guides = np.empty((batch.count, 0))
        if guided:
            guides = _columns([*sides.T, *_borders(batch, self.claim)], batch.count)
            may_pass = seen.applicable & ~violated & (~undecided | seen.in_doubt)
            guides = np.where(may_pass[:, None] & ~np.isnan(guides), guides, np.inf)
        counts = ~failing[:, list(self.left_out)].any(axis=1)
        outcomes = violated & counts, undecided & counts, seen.unconverged & counts
        drift = seen.drift * counts
        return Judged(points, seen.applicable, *outcomes, drift, seen.margin, failing, guides)

    def _sides(self, batch: Batch, seen: Assessment) -> dict[str, Floats]:
        if isinstance(self.claim, Requirement):
            return self.claim.require.margins(batch)
        return {self.claim.id: seen.margin + seen.tolerance}

    def sides(self) -> dict[str, bool]:
        """The text of each way to fail, and whether the distance to a border can foretell it."""
        batch = self.cube.batch(self.cube.draw(np.random.default_rng(0), 1))
        texts = self._sides(batch, self.claim.assess(batch))
        return {text: _has_slots(batch) or "order_kept" in text for text in texts}

    def counterexample(self, judged: Judged, simplify: bool = True) -> dict[str, Any] | None:
        """One of the violators, if the independent integrator confirms any."""
        study = self.cube.study
        referee = Referee(self.claim, self.cube.settings, self.cube.accuracy or Accuracy())
        for point in judged.some_violators(_MOST_TRIED).points:
            member = self.cube.members(point[None])
            if not referee.objection(member):
                member = simplified(referee, member, study) if simplify else member
                return referee.describe(member, None)
        return None

    def what_it_needs(self) -> str:
        """The hypotheses that leave out some of the study's members."""
        points = self.cube.draw(np.random.default_rng(0), 256)
        excluded = self.claim.assess(self.cube.batch(points)).excluded
        left = zip(self.claim.hypotheses, excluded, strict=True)
        return ", and ".join(text for (text, _), count in left if count)


def measures_of(claim: Claim | None) -> Measures:
    return claim.measures if isinstance(claim, Requirement) else ()


def _columns(each: Iterable[Floats], count: int) -> Floats:
    return np.stack([np.broadcast_to(values, count) for values in each], axis=1)


def _has_slots(batch: Batch) -> bool:
    has_links = batch.columns.keys() & {*LINK_PARAMETERS, *CONTROL_PARAMETERS}
    return batch.agents == 3 and is_classic(batch.columns, batch.settings) and not has_links


def _borders(batch: Batch, claim: Claim) -> list[Floats]:
    """How near each member is to another yes-or-no outcome, where that can be told."""
    if _has_slots(batch):
        settings = replace(batch.settings, method="taylor", step=None, accuracy=None)
        settings = replace(settings, measure=(), measures=())
        bare = ideal_twins(batch.columns)
        return [Scheme(settings, BORDER_ACCURACY, 1).run(bare).border_distance()]
    is_built_in = not batch.settings.is_written
    if is_built_in and isinstance(claim, Requirement) and "order_kept" in claim.variables:
        final = np.sort(wrap(batch.final_heading), axis=1)
        return [np.diff(final, axis=1, append=final[:, :1] + 2 * np.pi).min(axis=1)]
    return []


class Counts(NamedTuple):
    applicable: int = 0
    violated: int = 0
    undecided: int = 0
    unconverged: int = 0
    drift: int = 0  # how many more of those fail in their finest run than in their first

    @classmethod
    def of(cls, judged: Judged, sides: Flags | None = None) -> "Counts":
        """Only the failures on some `sides` of the claim, if those are given."""
        counted = judged if sides is None else judged.select(judged.failing[:, sides].any(axis=1))
        outcomes = (counted.violated, counted.undecided, counted.unconverged, counted.drift)
        return cls(*(int(each.sum()) for each in (judged.applicable, *outcomes)))

    @classmethod
    def total(cls, each: list["Counts"]) -> "Counts":
        return cls(*map(sum, zip(*each, strict=True)))

    @property
    def surely(self) -> float:
        return self.violated / max(self.applicable, 1)

    @property
    def possibly(self) -> float:
        """The rate if every undecided member fails."""
        return (self.violated + self.undecided) / max(self.applicable, 1)

    @property
    def bias(self) -> float:
        """How much higher the rate may be with no step at all. It is negative if lower."""
        return float(step_bias(Doubts(0, self.unconverged, 0, self.drift), self.applicable))

    def interval(self, tail: float = TAIL) -> list[float]:
        """It allows for either outcome of each undecided member, and for the step's bias."""
        low, _ = binomial_interval(self.violated, self.applicable, tail)
        _, high = binomial_interval(self.violated + self.undecided, self.applicable, tail)
        return [max(float(low) + min(self.bias, 0), 0.0), min(float(high) + max(self.bias, 0), 1.0)]


def task_sizes(members: int, agents: int) -> tuple[int, int]:
    """How many tasks, and members in each. Neither depends on the workers."""
    tasks = max(min(_TASKS, members // _FEWEST_IN_A_TASK), members * agents // _VALUES_AT_ONCE, 1)
    tasks = min(tasks, members)
    return tasks, members // tasks


def count_failures(
    probe: Probe, pool: Workers, members: int, seed: list[int], sides: Flags | None = None
) -> tuple[Counts, Judged]:
    """The counts, and some of the violators. The same seed gives any study the same draws."""
    tasks, each = task_sizes(members, probe.cube.study.agents)
    seeds = [[*seed, number] for number in range(tasks)]
    found = pool.map(partial(_count, probe, each, sides), seeds, each)
    violators = Judged.joined(*(some for _, some in found))
    return Counts.total([counts for counts, _ in found]), violators


def _count(probe: Probe, count: int, sides: Flags | None, seed: list[int]) -> tuple[Counts, Judged]:
    judged = probe.at(probe.cube.draw(np.random.default_rng(seed), count), guided=False)
    return Counts.of(judged, sides), judged.some_violators(_VIOLATORS_KEPT)
