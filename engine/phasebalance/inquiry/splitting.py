"""Subset simulation (Au and Beck, 2001), in two stages so that its error can be measured.

A rare failure is reached through nested levels, each holding about a fifth of the one before.
The members inside a level are copied, and moved about in it by Markov chains; the rate is the
product of the shares. A scout chooses the levels and the chains' steps. Further runs then keep
those fixed, which makes each an unbiased and independent estimate.

A level holds the members that may fail, and those that are low by any one guide. Noise and
lost messages are random inputs like the others, so a chain varies them too.

Each kind of proposal is reversible under the study's own distribution, so a chain accepts it
whenever it stays in its level. Both kinds work on normal scores: the standard normal numbers that
have the ranks of a member's draws, and its noise as it is.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from phasebalance.inquiry.probe import Counts, Cube, Judged, Probe
from phasebalance.model.columns import Flags, Floats, Integers
from phasebalance.tolerances import LOWEST_CHANCE

_CHANCE_DEPARTURE = 0.02  # from the standard normal, that a scout's members show by chance
_FOLDS = 8
_SHORT_OF_THE_TAIL = 0.1  # the share of a level's members

SCOUT_MOVES = 6  # of each chain, in each level
MOST_LEVELS = 24
_SHARE = 0.2  # of a level, that the next one aims to hold
_ENOUGH = 0.06  # a level with this share of failures is the last
_ACCEPTANCE = 0.35  # that the steps are tuned to
_STEP_SPREAD = 4.0  # a step is up to this factor above or below its guide's own
_RENEWAL_SPREAD = 2.0  # the same, for the chance that a message is drawn anew
_JUMPS = 1 / 3  # of the moves
_ROUNDING = 1e-10  # of a guide's size
_VIOLATORS_KEPT = 4


class Shape(NamedTuple):
    """How the members of a level are distributed, as far as that helps to move among them."""

    freedom: Floats  # a factor on the step for each number: larger for those that matter less
    axis: Floats  # along which they lie far out, on one side or on both: a unit vector, or 0
    tails: Floats  # most of them lie further out than this: on the negative side, and on the other

    @classmethod
    def of(cls, cube: Cube, points: Floats) -> "Shape":
        scores = _scores(cube, points)
        means = scores.mean(axis=0)
        # Most of the noise has no part in a failure, and is in a level as it is anywhere.
        departure = means**2 + (scores.var(axis=0) - 1) ** 2 / 2 + _CHANCE_DEPARTURE
        freedom = np.sqrt(departure.max() / departure) if cube.spelt_out else np.ones(cube.width)
        scores[:, _discrete(cube)] = 0
        axis = scores.mean(axis=0)
        for _ in range(_FOLDS):  # toward the mean, once the negative side is folded over
            axis = np.sign(scores @ axis) @ scores
            axis /= np.linalg.norm(axis) or 1
        along = scores @ axis
        sides = -along[along < 0], along[along > 0]
        tails = [np.quantile(side, _SHORT_OF_THE_TAIL) if len(side) else np.inf for side in sides]
        return cls(freedom, axis, np.array(tails))


def _discrete(cube: Cube) -> slice:
    """The key and the messages, which have no neighbouring values."""
    return slice(cube.dimensions, cube.uniforms)


def _scores(cube: Cube, points: Floats) -> Floats:
    uniforms, noise = np.split(points, [cube.uniforms], axis=1)
    return np.hstack([ndtri(np.clip(uniforms, 1e-300, 1 - 2.0**-53)), noise])


def _propose(
    cube: Cube,
    points: Floats,
    shape: Shape,
    steps: Floats,
    jumps: Flags,
    random: np.random.Generator,
) -> Floats:
    """A Crank–Nicolson step from each point, or a jump within a tail where `jumps` says so."""
    scores, discrete = _scores(cube, points), _discrete(cube)
    spread = random.uniform(-1, 1, (len(points), 1))
    usual = np.outer(steps, shape.freedom)
    each = np.minimum(usual * _STEP_SPREAD**spread, 1.0)
    moved = np.sqrt(1 - each**2) * scores + each * random.standard_normal(scores.shape)
    moved[jumps] = _drawn_anew_in_the_tail(scores[jumps], shape, random)
    moved[:, : cube.dimensions] = ndtr(moved[:, : cube.dimensions])
    chances = np.minimum(usual[:, discrete] ** 2 * _RENEWAL_SPREAD**spread, 1.0)
    renewed = _choose_evenly(chances, shape.freedom[discrete], random) & ~jumps[:, None]
    moved[:, discrete] = np.where(renewed, random.random(renewed.shape), points[:, discrete])
    return np.asarray(moved)


def _choose_evenly(chances: Floats, freedom: Floats, random: np.random.Generator) -> Flags:
    """Systematic sampling, with numbers of like freedom side by side.

    Independent choices would often renew none of the messages that matter, or too many of them.
    """
    order = np.argsort(freedom * random.uniform(1, 1.5, len(freedom)))
    totals = np.floor(random.random((len(chances), 1)) + chances[:, order].cumsum(axis=1))
    return (np.diff(totals, axis=1, prepend=0) > 0)[:, np.argsort(order)]


def _drawn_anew_in_the_tail(scores: Floats, shape: Shape, random: np.random.Generator) -> Floats:
    """Along the level's axis only. A member that is short of its side's tail stays where it is."""
    along = scores @ shape.axis
    tail = shape.tails[(along > 0).astype(int)]
    far_out = -ndtri(ndtr(-tail) * (1 - random.random(len(scores))))
    anew = np.where(np.abs(along) >= tail, np.copysign(far_out, along), along)
    return scores + np.outer(anew - along, shape.axis)


class Subset(NamedTuple):
    bounds: Floats  # for each guide
    steps: Floats  # for each guide that leads here
    shape: Shape


class Route(NamedTuple):
    """What the scout found."""

    levels: list[Subset]
    depth: float  # about the chance of the last level
    last: Judged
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

    levels: list[Subset]
    runs: int  # in one task
    chains: int  # of each run
    moves: int  # of each chain, in each level


class Run(NamedTuple):
    surely: float  # the rate of failures
    possibly: float  # with the undecided members
    bias: float  # how much higher the rate may be with no step at all
    least_moved: float  # the share of chains that moved, in the level where the fewest did
    violators: Judged


def _copies(members: Judged, count: int, random: np.random.Generator) -> Judged:
    """Systematic resampling: as evenly as can be, and fair to each member."""
    return members.select(((np.arange(count) + random.random()) * members.size / count).astype(int))


def _move(
    probe: Probe, chains: Judged, level: Subset, steps: Floats, random: np.random.Generator
) -> tuple[Flags, Flags]:
    """Move each chain in place. Tell which of them tried a step and no jump, and which moved."""
    jumps = (random.random(chains.size) < _JUMPS) & level.shape.axis.any()
    points = _propose(probe.cube, chains.points, level.shape, steps, jumps, random)
    proposed = probe.at(points)
    accepted = proposed.lies_within(level.bounds)
    chains.take_from(proposed, accepted)
    return ~jumps, accepted


def _next_bounds(members: Judged, bounds: Floats) -> Floats:
    """Each guide gets an equal part of the next level, whatever its units."""
    following = np.full(len(bounds), -np.inf)
    sloping = [place for place in members.sloping_guides() if bounds[place] > -np.inf]
    for place in sloping:
        guide = members.guides[:, place]
        ranked = np.sort(guide[np.isfinite(guide)])
        wanted = ranked[min(int(_SHARE / len(sloping) * members.size), len(ranked) - 1)]
        rounding = _ROUNDING * abs(wanted)  # a count of lost messages has plateaus, but for this
        if np.mean(guide <= wanted + rounding) > 1 / 2:  # on one, only what lies below it
            wanted = ranked[ranked < wanted - rounding].max(initial=-np.inf)
        wanted += rounding
        following[place] = min(wanted, bounds[place])
    return following


def scout(probe: Probe, count: int, seed: list[int]) -> Route:
    random = np.random.default_rng(seed)
    members = probe.at(probe.cube.draw(random, count))
    members = members.select(members.applicable)
    applicable_share = members.size / count
    bounds = np.full(members.guides.shape[1], np.inf)
    steps = np.full(len(bounds), 0.5)
    levels: list[Subset] = []
    depth = 1.0
    while members.size and members.may_fail.mean() < _ENOUGH:
        bounds = _next_bounds(members, bounds)
        leading = np.flatnonzero((members.guides <= bounds).any(axis=0))
        if not len(leading) or depth < LOWEST_CHANCE or len(levels) == MOST_LEVELS:
            break
        inside = members.lies_within(bounds)
        level = Subset(bounds, steps, Shape.of(probe.cube, members.points[inside]))
        depth *= float(inside.mean())
        members = _copies(members.select(inside), count, random)
        for _ in range(SCOUT_MOVES):
            led_by = random.choice(leading, count)
            is_own = (members.guides <= bounds)[np.arange(count), led_by]
            stepped, accepted = _move(probe, members, level, steps[led_by], random)
            for guide in leading:
                if len(tries := accepted[stepped & is_own & (led_by == guide)]):
                    steps[guide] = min(steps[guide] * np.exp(2 * (tries.mean() - _ACCEPTANCE)), 1)
        levels.append(level._replace(steps=steps[leading]))
    return Route(levels, depth, members, applicable_share)


def runs(probe: Probe, budget: Budget, seed: list[int]) -> list[Run]:
    """Independent estimates of the rate. Their chains move together, which saves time.

    Every member that a chain visits counts, and not only its last (Dau and Chopin, 2022).
    """
    random, each_run = np.random.default_rng(seed), np.arange(budget.runs)
    moved = np.zeros((len(budget.levels), budget.runs, budget.chains), bool)

    def visits_of(chains: Judged, alive: Integers, depth: int) -> Iterator[Judged]:
        level = budget.levels[depth]
        for _ in range(budget.moves):
            steps = random.choice(level.steps, chains.size)
            stepped, accepted = _move(probe, chains, level, steps, random)
            moved[depth, alive] |= (stepped & accepted).reshape(len(alive), -1)
            yield chains

    chains = probe.at(probe.cube.draw(random, budget.runs * budget.chains))
    run_of = np.repeat(each_run, budget.chains)[chains.applicable]
    chains = chains.select(chains.applicable)
    visits: Iterable[Judged] = [chains]
    chances, visited = np.ones(budget.runs), np.bincount(run_of, minlength=budget.runs)
    for depth, level in enumerate(budget.levels):
        inside, of_inside = _inside(level, visits, run_of)
        chances *= np.bincount(of_inside, minlength=budget.runs) / np.maximum(visited, 1)
        alive = np.unique(of_inside)
        moved[depth, chances == 0] = True  # a run that has died has no chain to stand still
        if not len(alive):
            return [Run(0.0, 0.0, 0.0, least, inside) for least in _least_moved(moved[: depth + 1])]
        copies = (_copies(inside.select(of_inside == run), budget.chains, random) for run in alive)
        chains, run_of = Judged.joined(*copies), np.repeat(alive, budget.chains)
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


def _inside(level: Subset, visits: Iterable[Judged], run_of: Integers) -> tuple[Judged, Integers]:
    """The visited members that lie in the level, and the run of each."""
    members, their_runs = [], []
    for some in visits:
        is_inside = some.lies_within(level.bounds)
        members.append(some.select(is_inside))
        their_runs.append(run_of[is_inside])
    return Judged.joined(*members), np.concatenate(their_runs)


def _least_moved(moved: Flags) -> list[float]:
    """For each run, from flags with the axes (level, run, chain)."""
    return moved.mean(axis=2).min(axis=0).tolist()
