"""`pb.rare`: a failure rate, however low.

It comes from subset simulation where that can be trusted, and otherwise from plain sampling.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry import splitting
from phasebalance.inquiry.probe import TAIL, Counts, Judged, Probe, count_failures
from phasebalance.inquiry.question import (
    Answer,
    StudySource,
    Workers,
    chosen_claim,
    chosen_seed,
    describe_example,
    start_workers,
)
from phasebalance.model.columns import Flags, Floats
from phasebalance.model.inputs import whole
from phasebalance.simulation.written.runner import WHITE_NOISE
from phasebalance.sweep.runner import load_study
from phasebalance.text import paragraph, percent
from phasebalance.tolerances import (
    FALSE_ALARM,
    FEWEST_FAILURES_FOR_A_RATE,
    LEAST_APPLICABLE_SHARE,
    LEAST_CHAINS_MOVED,
    LEAST_EFFECTIVE_RUNS,
    WIDEST_DOUBT_IN_A_RATE,
)

ESTIMATED, NOT_FOUND, UNRELIABLE = "estimated", "not-found", "unreliable"


SPLITTING, SAMPLING = "subset simulation", "plain sampling"
FEWEST_MEMBERS = 100_000
_RUNS = 32
_CHAINS_IN_A_TASK = 3000  # with fewer, a move takes more time in Python than in the kernel
_MOVES, _MOVES_WITH_CHANCE = 6, 12  # of a chain in a level; noise and losses mix more slowly
_MOST_NUMBERS = 2**23  # in the points of all chains of one task
_NOISE_STEPS = (16, 32, 64, 128, 256, 512, 1024)
_WIDEST = 4096  # numbers in a point, beyond which white noise gets no further steps
_TRIED_WITH_TWO_KEYS = 100
_LEFT_TO_THE_KEY = 0.15  # of a guide's spread


@dataclass(frozen=True, repr=False)
class FailureRate(Answer):
    """How often a claim fails, among the members that it applies to."""

    claim: str
    outcome: str  # "estimated", "not-found" or "unreliable"
    rate: float | None  # only where it has been earned
    interval: list[float]  # at 95 %; it allows for either outcome of undecided members
    members: int  # spent
    method: str  # that the rate and the interval come from
    counterexample: dict[str, Any] | None
    unit: str
    notes: list[str]

    def __repr__(self) -> str:
        low, high = self.interval
        between = f"between {low:.2g} and {high:.2g}" if low else f"below {high:.2g}"
        found = {
            ESTIMATED: f"{self.claim} fails at a rate of {self.rate or 0:.3g}:",
            NOT_FOUND: f"No failure of {self.claim} was found. Its rate is",
            UNRELIABLE: f"The rate at which {self.claim} fails could not be estimated. It is",
        }[self.outcome]
        spent = f"{self.members:,} members were spent in all."
        summary = f"{found} {between}, with 95 % confidence, by {self.method}. {spent}"
        parts = [paragraph(text) for text in (summary, *self.notes)]
        if self.counterexample:
            parts.append(describe_example(self.counterexample, self.unit))
        return "\n\n".join(parts)


class RateEstimate(NamedTuple):
    """A rate, before any of its failures has been confirmed."""

    method: str
    surely: float
    possibly: float  # with the undecided members
    interval: list[float]
    is_earned: bool  # whether enough failures were seen to give a rate
    violators: list[tuple[Probe, Judged]]  # with the probe whose points they are
    notes: list[str]


def rare(
    study: StudySource,
    claim: Claim | str | None = None,
    *,
    require: str | None = None,
    when: str | None = None,
    members: int = 2_000_000,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> FailureRate:
    """Estimate how often a claim fails, even far below the rates that sampling reaches.

    Parameters
    ----------
    study
        The path of a study file, or its text. Each point of its grid is as likely as another.
    claim
        The id of a built-in claim or of one in the study, or a `Claim`.
    require, when
        In place of `claim`, a claim as text.
    members
        The most to spend.
    seed
        In place of the study's own.
    client, workers, progress
        As for `run`.

    Examples
    --------
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = { uniform = [1, 2] }"
    >>> found = pb.rare(study, require="sum(gain) < 3.999", members=200_000, progress=False)
    >>> 3e-7 < found.rate < 7e-7
    True
    """
    loaded = load_study(study)
    chosen = chosen_claim(loaded, claim, require, when)
    seed = chosen_seed(loaded, seed)
    if (members := whole("members", members)) < FEWEST_MEMBERS:
        raise InputError(f"members must be at least {FEWEST_MEMBERS:,}; got {members:,}")
    if not loaded.random:
        raise InputError(
            "nothing in this study is random, so nothing has a rate; give a distribution, "
            "or use run to try every member"
        )
    probe = Probe.of(loaded, chosen)
    with start_workers(client, workers, progress, members) as pool:
        estimate = Estimator(probe, pool, members, [seed]).estimate()
    return _failure_rate(chosen, estimate, pool.members)


def _failure_rate(claim: Claim, estimate: RateEstimate, members: int) -> FailureRate:
    method, surely, possibly, interval, is_earned, violators, notes = estimate
    examples = (probe.counterexample(some) for probe, some in violators)
    example = next(filter(None, examples), None)
    outcome = NOT_FOUND
    if example:
        outcome = ESTIMATED if is_earned else UNRELIABLE
    elif surely:
        outcome, interval = UNRELIABLE, [0.0, interval[1]]
        notes = [*notes, "Violations were seen, but the independent integrator confirms none."]
    if possibly > WIDEST_DOUBT_IN_A_RATE * surely:
        outcome = UNRELIABLE if surely or example else NOT_FOUND
        undecided = (
            f"About {possibly - surely:.2g} of the members are undecided, and may go either "
            "way: they did not settle, or their outcome changes with the step."
        )
        notes = [*notes, undecided]
    rate = float(surely) if outcome == ESTIMATED else None
    return FailureRate(
        claim.id, outcome, rate, interval, members, method, example, claim.unit, notes
    )


@dataclass(frozen=True)
class Estimator:
    probe: Probe
    pool: Workers
    budget: int
    seed: list[int]

    def estimate(self) -> RateEstimate:
        limit = self.pool.members + self.budget
        chains = self._with_chance_spelt_out()
        route = self._scout(chains)
        failures = route.last.may_fail.sum()
        if route.levels and failures:
            return self._by_splitting(chains, route, limit)
        if failures >= FEWEST_FAILURES_FOR_A_RATE:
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
        (probe,) = self.pool.map(partial(_spell_out_chance, self.probe), [[*self.seed, 4]], 0)
        return probe

    def _scout(self, probe: Probe) -> splitting.Route:
        count = min(self.budget // 600, 4000, _most_chains(probe))
        (route,) = self.pool.map(partial(splitting.scout, probe, count), [[*self.seed, 0]], count)
        self.pool.spend(count * splitting.SCOUT_MOVES * len(route.levels))
        if route.applicable_share < LEAST_APPLICABLE_SHARE:
            raise InputError(
                f"{probe.claim.id} applies to {route.applicable_share:.1%} of the members, "
                f"as it needs {probe.what_it_needs()}; narrow the study to those members"
            )
        return route

    def _by_splitting(self, probe: Probe, route: splitting.Route, limit: int) -> RateEstimate:
        sides = probe.sides()
        unguided = route.unguided(np.array(list(sides.values())))
        if unguided.any():
            names = [text for text, lacks in zip(sides, unguided, strict=True) if lacks]
            return self._by_both_methods(probe, route, limit, unguided, " or of ".join(names))
        plain = self.budget // 8
        estimate, trouble = self._of_chains(probe, route, limit - plain)
        if trouble:
            return _instead(self._by_sampling(limit - self.pool.members), trouble, estimate)
        # A guide can mislead: it may slope, and yet point away from the commonest failures.
        counts, seen = count_failures(self.probe, self.pool, plain, [*self.seed, 3])
        if counts.interval(FALSE_ALARM)[0] > estimate.interval[1]:
            trouble = "a plain sample has failures to which no guide led"
            return _instead(self._of_counts(counts, seen), trouble, estimate)
        return estimate

    def _of_chains(
        self, probe: Probe, route: splitting.Route, limit: int
    ) -> tuple[RateEstimate, str]:
        """And what is wrong with it, if anything."""
        moves = _MOVES_WITH_CHANCE if probe.cube.has_chance else _MOVES
        each = 2 + moves * len(route.levels)
        count = max((limit - self.pool.members) // (_RUNS * each), 2)
        count = min(count, self.budget // 1000, 50_000, _most_chains(probe))
        room = min(_CHAINS_IN_A_TASK, _most_chains(probe)) // count
        together = next((runs for runs in (16, 8, 4, 2) if runs <= room), 1)
        plan = splitting.Budget(route.levels, together, count, moves)
        seeds = [[*self.seed, 1, number] for number in range(_RUNS // together)]
        tasks = self.pool.map(partial(splitting.runs, probe, plan), seeds, together * count * each)
        runs = [run for task in tasks for run in task]
        violators = [(probe, Judged.joined(route.last, *(run.violators for run in runs)))]
        if trouble := _trouble(runs):
            return RateEstimate(SPLITTING, 0.0, 0.0, [0.0, 1.0], False, violators, []), trouble
        return _of_runs(runs, violators), ""

    def _by_both_methods(
        self, probe: Probe, route: splitting.Route, limit: int, unguided: Flags, names: str
    ) -> RateEstimate:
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
            estimate = _instead(self._by_sampling(limit - self.pool.members), trouble, guided)
            return estimate._replace(notes=[note, *estimate.notes])
        counts, violators = count_failures(self.probe, self.pool, plain, [*self.seed, 3], unguided)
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

    def _by_sampling(self, members: int) -> RateEstimate:
        return self._of_counts(*count_failures(self.probe, self.pool, members, [*self.seed, 2]))

    def _of_counts(self, counts: Counts, violators: Judged) -> RateEstimate:
        return RateEstimate(
            method=SAMPLING,
            surely=counts.surely,
            possibly=counts.possibly,
            interval=counts.interval(),
            is_earned=counts.violated >= FEWEST_FAILURES_FOR_A_RATE,
            violators=[(self.probe, violators)],
            notes=[],
        )


def _spell_out_chance(probe: Probe, seed: list[int]) -> Probe:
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


def _instead(plain: RateEstimate, trouble: str, of_chains: RateEstimate) -> RateEstimate:
    note = f"Subset simulation gives no rate: {trouble}. More members may help."
    return plain._replace(violators=plain.violators + of_chains.violators, notes=[note])


def _most_chains(probe: Probe) -> int:
    return _MOST_NUMBERS // max(probe.cube.width, 1)


def _effective_runs(rates: Floats) -> float:
    return float(rates.sum() ** 2 / (rates**2).sum()) if rates.any() else 0.0


def _trouble(runs: list[splitting.Run]) -> str:
    rates = np.array([run.possibly for run in runs])
    moved = np.mean([run.least_moved for run in runs])
    if moved < LEAST_CHAINS_MOVED:
        return f"its chains stopped mixing, and in one level only {moved:.0%} of them moved"
    if _effective_runs(rates) < LEAST_EFFECTIVE_RUNS:
        return (
            f"its chains mix too poorly for its {len(rates)} runs to agree, as they range from "
            f"{rates.min():.1g} to {rates.max():.1g}"
        )
    return ""


def _of_runs(runs: list[splitting.Run], violators: list[tuple[Probe, Judged]]) -> RateEstimate:
    surely = np.array([run.surely for run in runs])
    possibly = np.array([run.possibly for run in runs])
    low = _interval(surely)[0] if _effective_runs(surely) >= LEAST_EFFECTIVE_RUNS else 0.0
    _, high = _interval(possibly)
    notes = []
    if bias := float(np.mean([run.bias for run in runs]) / possibly.mean()):
        low, high = low * max(1 + min(bias, 0), 0), min(high * (1 + max(bias, 0)), 1)
        notes.append(
            "With noise or chaos single members need not converge. Finer steps show a bias of up "
            f"to {percent(abs(bias))} in the rate, and the interval allows for it."
        )
    return RateEstimate(
        SPLITTING, surely.mean(), possibly.mean(), [low, high], True, violators, notes
    )


def _interval(rates: Floats) -> tuple[float, float]:
    """Student's, for the logarithm of the mean, since the runs are skewed to the right."""
    relative_error = rates.std(ddof=1) / np.sqrt(len(rates)) / rates.mean()
    factor = np.exp(stdtrit(len(rates) - 1, 1 - TAIL) * relative_error)
    return float(rates.mean() / factor), float(min(rates.mean() * factor, 1.0))
