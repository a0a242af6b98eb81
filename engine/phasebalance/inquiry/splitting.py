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
from scipy.special import ndtr, ndtri

from phasebalance.inquiry.cube import Cube
from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.inquiry.sampling import Counts
from phasebalance.model.columns import Flags, Floats

SCOUT_MOVES = 6  # of each chain, in each level
MOST_LEVELS = 24
DEEPEST = 1e-13  # below it, a single uniform number is too coarse

_SHARE = 0.2  # of a level, that the next one aims to hold
_ENOUGH = 0.06  # a level with this share of failures is the last
_ACCEPTANCE = 0.35  # that the steps are tuned to
_STEP_SPREAD = 4.0  # a step is up to this factor above or below its guide's own
_CHANCE_DEPARTURE = 0.02  # from the standard normal, that a scout's members show by chance
_ROUNDING = 1e-10  # of a guide's size
_VIOLATORS_KEPT = 4


class Level(NamedTuple):
    bounds: Floats  # for each guide
    steps: Floats  # for each guide that leads here
    freedom: Floats  # a factor on the step, for each of a point's numbers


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


class Plan(NamedTuple):
    """What all runs keep fixed."""

    levels: list[Level]
    chains: int
    moves: int  # of each chain, in each level
    unguided: Flags  # the sides of the claim whose failures are left out


class Run(NamedTuple):
    surely: float  # the rate of failures
    possibly: float  # with the undecided members
    bias: float  # how much higher the rate may be with no step at all
    least_moved: float  # the share of chains that moved, in the level where the fewest did
    violators: Sample


def _applicable(probe: Probe, random: np.random.Generator, count: int) -> Sample:
    sample = probe.at(probe.cube.draw(random, count))
    return sample.select(sample.applicable)


def _copies(sample: Sample, count: int, random: np.random.Generator) -> Sample:
    """Systematic resampling: as evenly as can be, and fair to each member."""
    return sample.select(((np.arange(count) + random.random()) * sample.size / count).astype(int))


def _scores(uniforms: Floats) -> Floats:
    """The standard normal numbers of the same rank."""
    return np.asarray(ndtri(np.clip(uniforms, 1e-300, 1 - 2.0**-53)))


def _freedom(cube: Cube, points: Floats) -> Floats:
    """A factor on the step for each of a point's numbers: larger for those that matter less.

    Most of the noise has no part in a failure, and is distributed in a level as it is anywhere.
    """
    if not cube.spelt_out:
        return np.ones(cube.width)
    scores = np.hstack([_scores(points[:, : cube.uniforms]), points[:, cube.uniforms :]])
    departure = scores.mean(axis=0) ** 2 + (scores.var(axis=0) - 1) ** 2 / 2 + _CHANCE_DEPARTURE
    return np.sqrt(departure.max() / departure)


def _proposals(cube: Cube, points: Floats, steps: Floats, random: np.random.Generator) -> Floats:
    """A Crank–Nicolson step in normal scores, which keeps the study's distribution.

    So a chain accepts it whenever it stays in the level. The key and the messages have no
    neighbouring values: each is drawn anew, or kept.
    """
    ends = [cube.dimensions, cube.uniforms]
    draws, discrete, noise = np.split(points, ends, axis=1)
    for_draws, for_discrete, for_noise = np.split(steps, ends, axis=1)

    def stepped(scores: Floats, steps: Floats) -> Floats:
        return np.sqrt(1 - steps**2) * scores + steps * random.standard_normal(scores.shape)

    # A number that is below its chance of renewal is itself uniform there, and so serves again.
    luck = random.random(discrete.shape) / for_discrete**2
    renewed = np.where(luck < 1, luck, discrete)
    moved = ndtr(stepped(_scores(draws), for_draws))
    return np.concatenate([moved, renewed, stepped(noise, for_noise)], axis=1)


def _move(
    probe: Probe, chains: Sample, level: Level, steps: Floats, random: np.random.Generator
) -> Flags:
    """Move each chain in place, and tell which of them moved."""
    spread = _STEP_SPREAD ** random.uniform(-1, 1, chains.size)
    each = np.minimum(np.outer(steps * spread, level.freedom), 1.0)
    proposed = probe.at(_proposals(probe.cube, chains.points, each, random))
    accepted = proposed.lies_within(level.bounds)
    for own, new in zip(chains, proposed, strict=True):
        own[accepted] = new[accepted]
    return accepted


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
    sample = _applicable(probe, random, count)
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
        level = Level(bounds, steps, _freedom(probe.cube, sample.points[inside]))
        depth *= float(inside.mean())
        sample = _copies(sample.select(inside), count, random)
        for _ in range(SCOUT_MOVES):
            led_by = random.choice(leading, count)
            is_own = (sample.guides <= bounds)[np.arange(count), led_by]
            accepted = _move(probe, sample, level, steps[led_by], random)
            for guide in leading:
                if len(tries := accepted[is_own & (led_by == guide)]):
                    steps[guide] = min(steps[guide] * np.exp(2 * (tries.mean() - _ACCEPTANCE)), 1)
        levels.append(level._replace(steps=steps[leading]))
    return Route(levels, depth, sample, applicable_share)


def run(probe: Probe, plan: Plan, seed: list[int]) -> Run:
    """One estimate of the rate.

    Every member that a chain visits counts, and not only its last (Dau and Chopin, 2022).
    """
    levels, count, moves, unguided = plan
    random = np.random.default_rng(seed)
    moved = np.zeros((len(levels), count), bool)

    def visits_of(chains: Sample, depth: int) -> Iterator[Sample]:
        level = levels[depth]
        for _ in range(moves):
            moved[depth] |= _move(probe, chains, level, random.choice(level.steps, count), random)
            yield chains

    def counts_of(some: Sample) -> Counts:
        guided = some.select(~some.failing[:, unguided].any(axis=1))
        return Counts.of(guided)._replace(applicable=some.size)

    chains = _applicable(probe, random, count)
    visits: Iterable[Sample] = [chains]
    chance, visited = 1.0, chains.size
    for depth, level in enumerate(levels):
        inside = Sample.joined(*(some.select(some.lies_within(level.bounds)) for some in visits))
        if not inside.size:
            return Run(0.0, 0.0, 0.0, moved[:depth].mean(axis=1).min(initial=1), inside)
        chance *= inside.size / visited
        chains = _copies(inside, count, random)
        visits, visited = visits_of(chains, depth), count * moves
    counts = Counts.total([counts_of(some) for some in visits])
    surely, possibly, bias = chance * np.array([counts.surely, counts.possibly, counts.bias])
    least_moved = moved.mean(axis=1).min()
    return Run(surely, possibly, bias, least_moved, chains.some_violators(_VIOLATORS_KEPT))
