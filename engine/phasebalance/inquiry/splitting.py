"""Subset simulation (Au and Beck, 2001), in two stages so that its error can be measured.

A rare failure is reached through nested levels, each holding about a fifth of the one before.
The members inside a level are copied, and moved about in it by Markov chains; the rate is the
product of the shares. A scout chooses the levels and the chains' steps. Further runs then keep
those fixed, which makes each an unbiased and independent estimate.

A level holds the members that may fail, and those that are low by any one guide. Noise and
lost messages are random inputs like the others, so a chain varies them too.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.inquiry.proposals import Shape, proposals
from phasebalance.inquiry.sampling import Counts
from phasebalance.model.columns import Flags, Floats, Integers

SCOUT_MOVES = 6  # of each chain, in each level
MOST_LEVELS = 24
DEEPEST = 1e-13  # below it, a single uniform number is too coarse

_SHARE = 0.2  # of a level, that the next one aims to hold
_ENOUGH = 0.06  # a level with this share of failures is the last
_ACCEPTANCE = 0.35  # that the steps are tuned to
_STEP_SPREAD = 4.0  # a step is up to this factor above or below its guide's own
_JUMPS = 1 / 3  # of the moves
_ROUNDING = 1e-10  # of a guide's size
_VIOLATORS_KEPT = 4


class Level(NamedTuple):
    bounds: Floats  # for each guide
    steps: Floats  # for each guide that leads here
    shape: Shape


class Route(NamedTuple):
    """What the scout found."""

    levels: list[Level]
    depth: float  # about the chance of the last level
    last: Sample
    applicable_share: float

    def unguided(self, borders_tell: Flags) -> Flags:
        """For each side of the claim, whether no guide leads to its failures."""
        sides = len(borders_tell)
        has_led = np.any([level.bounds > -np.inf for level in self.levels], axis=0)
        still_leads = self.levels[-1].bounds > -np.inf
        has_arrived = has_led[:sides] & self.last.failing.any(axis=0)
        return ~(still_leads[:sides] | has_arrived | (borders_tell & has_led[sides:].any()))


class Budget(NamedTuple):
    """What all runs keep fixed."""

    levels: list[Level]
    runs: int  # in one task
    chains: int  # of each run
    moves: int  # of each chain, in each level


class Run(NamedTuple):
    surely: float  # the rate of failures
    possibly: float  # with the undecided members
    bias: float  # how much higher the rate may be with no step at all
    least_moved: float  # the share of chains that moved, in the level where the fewest did
    violators: Sample


def _copies(sample: Sample, count: int, random: np.random.Generator) -> Sample:
    """Systematic resampling: as evenly as can be, and fair to each member."""
    return sample.select(((np.arange(count) + random.random()) * sample.size / count).astype(int))


def _move(
    probe: Probe, chains: Sample, level: Level, steps: Floats, random: np.random.Generator
) -> tuple[Flags, Flags]:
    """Move each chain in place. Tell which of them tried a step and no jump, and which moved."""
    spread = _STEP_SPREAD ** random.uniform(-1, 1, chains.size)
    jumps = (random.random(chains.size) < _JUMPS) & level.shape.axis.any()
    points = proposals(probe.cube, chains.points, level.shape, steps * spread, jumps, random)
    proposed = probe.at(points)
    accepted = proposed.lies_within(level.bounds)
    chains.take_from(proposed, accepted)
    return ~jumps, accepted


def _next_bounds(sample: Sample, bounds: Floats) -> Floats:
    """Each guide gets an equal part of the next level, whatever its units."""
    following = np.full(len(bounds), -np.inf)
    sloping = [place for place in sample.sloping_guides() if bounds[place] > -np.inf]
    for place in sloping:
        guide = sample.guides[:, place]
        ranked = np.sort(guide[np.isfinite(guide)])
        wanted = ranked[min(int(_SHARE / len(sloping) * sample.size), len(ranked) - 1)]
        rounding = _ROUNDING * abs(wanted)  # a count of lost messages has plateaus, but for this
        if np.mean(guide <= wanted + rounding) > 1 / 2:  # on one, only what lies below it
            wanted = ranked[ranked < wanted - rounding].max(initial=-np.inf)
        wanted += rounding
        following[place] = min(wanted, bounds[place])
    return following


def scout(probe: Probe, count: int, seed: list[int]) -> Route:
    random = np.random.default_rng(seed)
    sample = probe.at(probe.cube.draw(random, count))
    sample = sample.select(sample.applicable)
    applicable_share = sample.size / count
    bounds = np.full(sample.guides.shape[1], np.inf)
    steps = np.full(len(bounds), 0.5)
    levels: list[Level] = []
    depth = 1.0
    while sample.size and sample.may_fail.mean() < _ENOUGH:
        bounds = _next_bounds(sample, bounds)
        leading = np.flatnonzero((sample.guides <= bounds).any(axis=0))
        if not len(leading) or depth < DEEPEST or len(levels) == MOST_LEVELS:
            break
        inside = sample.lies_within(bounds)
        level = Level(bounds, steps, Shape.of(probe.cube, sample.points[inside]))
        depth *= float(inside.mean())
        sample = _copies(sample.select(inside), count, random)
        for _ in range(SCOUT_MOVES):
            led_by = random.choice(leading, count)
            is_own = (sample.guides <= bounds)[np.arange(count), led_by]
            stepped, accepted = _move(probe, sample, level, steps[led_by], random)
            for guide in leading:
                if len(tries := accepted[stepped & is_own & (led_by == guide)]):
                    steps[guide] = min(steps[guide] * np.exp(2 * (tries.mean() - _ACCEPTANCE)), 1)
        levels.append(level._replace(steps=steps[leading]))
    return Route(levels, depth, sample, applicable_share)


def runs(probe: Probe, budget: Budget, seed: list[int]) -> list[Run]:
    """Independent estimates of the rate. Their chains move together, which saves time.

    Every member that a chain visits counts, and not only its last (Dau and Chopin, 2022).
    """
    random, each_run = np.random.default_rng(seed), np.arange(budget.runs)
    moved = np.zeros((len(budget.levels), budget.runs, budget.chains), bool)

    def visits_of(chains: Sample, alive: Integers, depth: int) -> Iterator[Sample]:
        level = budget.levels[depth]
        for _ in range(budget.moves):
            steps = random.choice(level.steps, chains.size)
            stepped, accepted = _move(probe, chains, level, steps, random)
            moved[depth, alive] |= (stepped & accepted).reshape(len(alive), -1)
            yield chains

    chains = probe.at(probe.cube.draw(random, budget.runs * budget.chains))
    run_of = np.repeat(each_run, budget.chains)[chains.applicable]
    chains = chains.select(chains.applicable)
    visits: Iterable[Sample] = [chains]
    chances, visited = np.ones(budget.runs), np.bincount(run_of, minlength=budget.runs)
    for depth, level in enumerate(budget.levels):
        inside, of_inside = _inside(level, visits, run_of)
        chances *= np.bincount(of_inside, minlength=budget.runs) / np.maximum(visited, 1)
        alive = np.unique(of_inside)
        moved[depth, chances == 0] = True  # a run that has died has no chain to stand still
        if not len(alive):
            return [Run(0.0, 0.0, 0.0, least, inside) for least in _least_moved(moved[: depth + 1])]
        copies = (_copies(inside.select(of_inside == run), budget.chains, random) for run in alive)
        chains, run_of = Sample.joined(*copies), np.repeat(alive, budget.chains)
        visits = visits_of(chains, alive, depth)
        visited = np.full(budget.runs, budget.chains * budget.moves)
    counts = [[Counts.of(some.select(run_of == run)) for run in each_run] for some in visits]
    found = []
    for run, chance, least in zip(each_run, chances, _least_moved(moved), strict=True):
        total = Counts.total([of_runs[run] for of_runs in counts])
        rates = chance * total.surely, chance * total.possibly, chance * total.bias
        violators = chains.select(run_of == run).some_violators(_VIOLATORS_KEPT)
        found.append(Run(*rates, least, violators))
    return found


def _inside(level: Level, visits: Iterable[Sample], run_of: Integers) -> tuple[Sample, Integers]:
    """The visited members that lie in the level, and the run of each."""
    members, their_runs = [], []
    for some in visits:
        is_inside = some.lies_within(level.bounds)
        members.append(some.select(is_inside))
        their_runs.append(run_of[is_inside])
    return Sample.joined(*members), np.concatenate(their_runs)


def _least_moved(moved: Flags) -> list[float]:
    """For each run, from flags with the axes (level, run, chain)."""
    return moved.mean(axis=2).min(axis=0).tolist()
