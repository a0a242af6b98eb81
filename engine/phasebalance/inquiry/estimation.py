"""Estimates a rate, however low: by subset simulation where that can be trusted, else plainly."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from phasebalance.claims.statistics import FALSE_ALARM
from phasebalance.errors import InputError
from phasebalance.inquiry import splitting
from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.inquiry.sampling import TAIL, Counts, count_failures
from phasebalance.inquiry.workers import Workers
from phasebalance.model.columns import Flags, Floats
from phasebalance.simulation.written.chance import WHITE_NOISE
from phasebalance.text import percent

SPLITTING, SAMPLING = "subset simulation", "plain sampling"
FEWEST_MEMBERS = 100_000

_RUNS = 32
_CHAINS_IN_A_TASK = 3000  # with fewer, a move takes more time in Python than in the kernel
_LEAST_APPLICABLE = 0.02
_LEAST_MOVED = 0.25  # of the chains, in every level
_LEAST_EFFECTIVE_RUNS = 12  # (Σw)²/Σw². With fewer, a run that was not made could outweigh all
_PLAIN_HITS = 10  # that plain sampling needs, to give a rate and not just an interval
_MOVES, _MOVES_WITH_CHANCE = 6, 12  # of a chain in a level; noise and losses mix more slowly
_MOST_NUMBERS = 2**23  # in the points of all chains of one task
_NOISE_STEPS = (16, 32, 64, 128, 256, 512, 1024)
_WIDEST = 4096  # numbers in a point, beyond which white noise gets no further steps
_TRIED_WITH_TWO_KEYS = 100
_LEFT_TO_THE_KEY = 0.15  # of a guide's spread


class Estimate(NamedTuple):
    method: str
    surely: float
    possibly: float  # with the undecided members
    interval: list[float]
    is_earned: bool  # whether enough failures were seen to give a rate
    violators: list[tuple[Probe, Sample]]  # with the probe whose points they are
    notes: list[str]


@dataclass(frozen=True)
class Estimator:
    probe: Probe
    team: Workers
    budget: int
    seed: list[int]

    def estimate(self) -> Estimate:
        limit = self.team.members + self.budget
        chains = self._with_chance_spelt_out()
        route = self._scout(chains)
        failures = route.last.may_fail.sum()
        if route.levels and failures:
            return self._by_splitting(chains, route, limit)
        if failures >= _PLAIN_HITS:
            return self._by_sampling(self.budget // 10)
        note = "Nothing guides the search: the margin is the same for the members that pass."
        if route.levels:
            note = (
                f"The search went on to the members that are nearest to failing, about "
                f"{route.depth:.0e} of all, and none of those fails. That suggests a far lower "
                "rate, but a failure that comes without warning would be missed."
            )
        return self._by_sampling(self.budget // 2)._replace(notes=[note])

    def _with_chance_spelt_out(self) -> Probe:
        if not self.probe.cube.has_chance:
            return self.probe
        (probe,) = self.team.map(partial(_spelt_out, self.probe), [[*self.seed, 4]], 0)
        return probe

    def _scout(self, probe: Probe) -> splitting.Route:
        count = min(self.budget // 600, 4000, _most_chains(probe))
        (route,) = self.team.map(partial(splitting.scout, probe, count), [[*self.seed, 0]], count)
        self.team.spend(count * splitting.SCOUT_MOVES * len(route.levels))
        if route.applicable_share < _LEAST_APPLICABLE:
            raise InputError(
                f"{probe.claim.id} applies to {route.applicable_share:.1%} of the members, "
                f"as it needs {probe.what_it_needs()}; narrow the study to those members"
            )
        return route

    def _by_splitting(self, probe: Probe, route: splitting.Route, limit: int) -> Estimate:
        sides = probe.sides()
        unguided = route.unguided(np.array(list(sides.values())))
        if unguided.any():
            names = [text for text, lacks in zip(sides, unguided, strict=True) if lacks]
            return self._in_two_parts(probe, route, limit, unguided, " or of ".join(names))
        plain = self.budget // 8
        estimate, trouble = self._of_chains(probe, route, limit - plain)
        if trouble:
            return _instead(self._by_sampling(limit - self.team.members), trouble, estimate)
        # A guide can mislead: it may slope, and yet point away from the commonest failures.
        counts, seen = count_failures(self.probe, self.team, plain, [*self.seed, 3])
        if counts.interval(FALSE_ALARM)[0] > estimate.interval[1]:
            trouble = "a plain sample has failures to which no guide led"
            return _instead(self._of_counts(counts, seen), trouble, estimate)
        return estimate

    def _of_chains(self, probe: Probe, route: splitting.Route, limit: int) -> tuple[Estimate, str]:
        """And what is wrong with it, if anything."""
        moves = _MOVES_WITH_CHANCE if probe.cube.has_chance else _MOVES
        each = 2 + moves * len(route.levels)
        count = max((limit - self.team.members) // (_RUNS * each), 2)
        count = min(count, self.budget // 1000, 50_000, _most_chains(probe))
        room = min(_CHAINS_IN_A_TASK, _most_chains(probe)) // count
        together = next((runs for runs in (16, 8, 4, 2) if runs <= room), 1)
        plan = splitting.Budget(route.levels, together, count, moves)
        seeds = [[*self.seed, 1, number] for number in range(_RUNS // together)]
        tasks = self.team.map(partial(splitting.runs, probe, plan), seeds, together * count * each)
        runs = [run for task in tasks for run in task]
        violators = [(probe, Sample.joined(route.last, *(run.violators for run in runs)))]
        if trouble := _trouble(runs):
            return Estimate(SPLITTING, 0.0, 0.0, [0.0, 1.0], False, violators, []), trouble
        return _of_runs(runs, violators), ""

    def _in_two_parts(
        self, probe: Probe, route: splitting.Route, limit: int, unguided: Flags, names: str
    ) -> Estimate:
        """Chains seek the failures that have a guide, and a plain sample counts the others."""
        note = (
            f"No guide leads to a failure of {names}: among the members that pass, the margin does "
            "not fall toward one."
        )
        probe = replace(probe, left_out=tuple(np.flatnonzero(unguided).tolist()))
        if route.last.failing[:, unguided].any():  # which may have ended the scout's way too soon
            route = self._scout(probe)
        plain = self.budget // 2
        if not (route.levels and route.last.may_fail.any()):
            return self._by_sampling(plain)._replace(notes=[note])
        guided, trouble = self._of_chains(probe, route, limit - plain)
        if trouble:
            estimate = _instead(self._by_sampling(limit - self.team.members), trouble, guided)
            return estimate._replace(notes=[note, *estimate.notes])
        counts, violators = count_failures(self.probe, self.team, plain, [*self.seed, 3], unguided)
        low, high = counts.interval()
        note += (
            f" Such failures were counted in a plain sample, which has {counts.violated:,} in "
            f"{counts.applicable:,} members. The interval's upper end allows for a rate of "
            f"{high:.2g} of them; more members lower that."
        )
        return guided._replace(
            surely=guided.surely + counts.surely,
            possibly=guided.possibly + counts.possibly,
            interval=[guided.interval[0] + low, min(guided.interval[1] + high, 1.0)],
            violators=[*guided.violators, (self.probe, violators)],
            notes=[*guided.notes, note],
        )

    def _by_sampling(self, members: int) -> Estimate:
        return self._of_counts(*count_failures(self.probe, self.team, members, [*self.seed, 2]))

    def _of_counts(self, counts: Counts, violators: Sample) -> Estimate:
        return Estimate(
            method=SAMPLING,
            surely=counts.surely,
            possibly=counts.possibly,
            interval=counts.interval(),
            is_earned=counts.violated >= _PLAIN_HITS,
            violators=[(self.probe, violators)],
            notes=[],
        )


def _spelt_out(probe: Probe, seed: list[int]) -> Probe:
    """With white noise on as few steps as leave little to the key, which a chain cannot nudge."""
    random = np.random.default_rng(seed)
    for noise_steps in _NOISE_STEPS:
        cube = probe.cube.with_chance_spelt_out(noise_steps)
        if WHITE_NOISE not in cube.spelt_out or cube.settings.step or cube.width > _WIDEST / 2:
            break
        quick = Probe(replace(cube, accuracy=None), probe.claim)
        points = cube.draw(random, _TRIED_WITH_TWO_KEYS)
        with_other_keys = points.copy()
        with_other_keys[:, cube.dimensions] = random.random(len(points))
        first, second = quick.at(points).guides, quick.at(with_other_keys).guides
        both = np.isfinite(first) & np.isfinite(second)
        first, second = (np.ma.array(guides, mask=~both) for guides in (first, second))
        if not ((first - second).std(axis=0) > _LEFT_TO_THE_KEY * first.std(axis=0)).any():
            break
    return replace(probe, cube=cube)


def _instead(plain: Estimate, trouble: str, of_chains: Estimate) -> Estimate:
    note = f"Subset simulation gives no rate: {trouble}. More members may help."
    return plain._replace(violators=plain.violators + of_chains.violators, notes=[note])


def _most_chains(probe: Probe) -> int:
    return _MOST_NUMBERS // max(probe.cube.width, 1)


def _effective_runs(rates: Floats) -> float:
    return float(rates.sum() ** 2 / (rates**2).sum()) if rates.any() else 0.0


def _trouble(runs: list[splitting.Run]) -> str:
    rates = np.array([run.possibly for run in runs])
    moved = np.mean([run.least_moved for run in runs])
    if moved < _LEAST_MOVED:
        return f"its chains stopped mixing, and in one level only {moved:.0%} of them moved"
    if _effective_runs(rates) < _LEAST_EFFECTIVE_RUNS:
        return (
            f"its chains mix too poorly for its {len(rates)} runs to agree, as they range from "
            f"{rates.min():.1g} to {rates.max():.1g}"
        )
    return ""


def _of_runs(runs: list[splitting.Run], violators: list[tuple[Probe, Sample]]) -> Estimate:
    surely = np.array([run.surely for run in runs])
    possibly = np.array([run.possibly for run in runs])
    low = _interval(surely)[0] if _effective_runs(surely) >= _LEAST_EFFECTIVE_RUNS else 0.0
    _, high = _interval(possibly)
    notes = []
    if bias := float(np.mean([run.bias for run in runs]) / possibly.mean()):
        low, high = low * max(1 + min(bias, 0), 0), min(high * (1 + max(bias, 0)), 1)
        notes.append(
            "With noise or chaos single members need not converge. Finer steps show a bias of up "
            f"to {percent(abs(bias))} in the rate, and the interval allows for it."
        )
    return Estimate(SPLITTING, surely.mean(), possibly.mean(), [low, high], True, violators, notes)


def _interval(rates: Floats) -> tuple[float, float]:
    """Student's, for the logarithm of the mean, since the runs are skewed to the right."""
    relative_error = rates.std(ddof=1) / np.sqrt(len(rates)) / rates.mean()
    factor = np.exp(stdtrit(len(rates) - 1, 1 - TAIL) * relative_error)
    return float(rates.mean() / factor), float(min(rates.mean() * factor, 1.0))
