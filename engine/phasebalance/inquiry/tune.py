"""`pb.tune`."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.errors import InputError
from phasebalance.inquiry.optimiser import Evaluation, Evaluator, Optimiser, Place
from phasebalance.inquiry.parameter import Ranges, listed_values, parameters_of, with_values
from phasebalance.inquiry.probe import Counts
from phasebalance.inquiry.question import (
    Answer,
    StudySource,
    chosen_claim,
    chosen_rate,
    chosen_seed,
    start_workers,
)
from phasebalance.model.inputs import whole
from phasebalance.sweep.runner import load_study
from phasebalance.text import counted, paragraph, percent
from phasebalance.tolerances import CONFIDENCE

FOUND, LIMIT_NOT_MET = "found", "limit-not-met"

_MOST_PARAMETERS = 12
_SAMPLES = 2000
_FAILURES = 40  # that an evaluation has at the limit, unless the user gives samples
_FEWEST_FAILURES = 10
_MOST_SAMPLES = 400_000  # that are taken unasked
_FRESH = 10  # times as many members measure the answer
_ATTEMPTS = 3  # to show the limit on fresh members; they share the chance of a false promise
_EDGE = 0.005  # of a range
_EXPECTED_EVALUATIONS = 40  # for each parameter


@dataclass(frozen=True, repr=False)
class Tuning(Answer):
    """The values of some parameters at which an expression's mean is least."""

    minimise: str
    outcome: str  # "found" or "limit-not-met"
    best: dict[str, float] | None
    closest: dict[str, float] | None  # to meeting the limit, if nothing does
    objective: float  # there, on fresh members, as are the next three
    interval: list[float]  # at 95 %
    rate: float | None
    rate_interval: list[float] | None  # it allows for either outcome of undecided members
    claim: str | None
    below: float | None
    at_edge: list[str]  # the parameters that lie at an end of their range
    along: dict[str, dict[str, list[float]]]  # each parameter's `values`, `objective` and `rate`
    members: int  # spent
    notes: list[str]

    def __repr__(self) -> str:
        return "\n\n".join(map(paragraph, [self._summary(), *self.notes]))

    def _summary(self) -> str:
        low, high = self.interval
        mean = f"{self.objective:.4g} ({low:.4g} to {high:.4g})"
        spent = f"The intervals are at 95 %, and {self.members:,} members were spent in all."
        if self.rate_interval is None:
            return (
                f"The mean of {self.minimise} is least at {listed_values(self.best or {})}. On "
                f"fresh members it is {mean}. {spent}"
            )
        low, high = self.rate_interval
        rate = f"{self.claim} fails at a rate of {self.rate:.3g} ({low:.3g} to {high:.3g})"
        if self.best is None:
            return (
                f"Nothing was found that keeps the failure rate of {self.claim} below "
                f"{self.below:g}. The closest is {listed_values(self.closest or {})}, where on "
                f"fresh members {rate}. Widen the ranges, or raise the limit. {spent}"
            )
        return (
            f"With the failure rate of {self.claim} below {self.below:g}, the mean of "
            f"{self.minimise} is least at {listed_values(self.best)}. On fresh members it is "
            f"{mean}, and {rate}. {spent}"
        )


def tune(
    study: StudySource,
    vary: Ranges,
    minimise: str,
    claim: Claim | str | None = None,
    below: float | None = None,
    *,
    require: str | None = None,
    when: str | None = None,
    samples: int | None = None,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Tuning:
    """Find the values of some parameters at which an expression's mean is least.

    Parameters
    ----------
    study, require, when, seed, client, workers, progress
        As for `rare`.
    vary
        Up to 12 parameters with their ranges, as `{"K": (0.1, 10)}` or `["K=0.1:10"]`.
    minimise
        A measure, a variable or any expression. A condition counts as 0 or 1.
    claim, below
        A claim, and the limit on its failure rate. The answer meets it with 95 % confidence.
    samples
        The members on which the search tries each setting: 2,000, or as many as `below` needs.
        Ten times as many fresh ones measure the answer.

    Examples
    --------
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = { uniform = [1, 2] }"
    >>> found = pb.tune(study, {"omega": (0, 3)}, "(omega - gain_1)^2", progress=False)
    >>> round(found.best["omega"], 1)
    1.5
    """
    loaded = load_study(study)
    objective = Expression("minimise", str(minimise), loaded.settings)
    chosen = None
    if any(given is not None for given in (claim, require, when, below)):
        if below is None:
            raise InputError("give below too: the limit on the claim's failure rate, such as 0.01")
        chosen, below = chosen_claim(loaded, claim, require, when), chosen_rate("below", below)
    parameters = parameters_of(loaded, vary)
    if not 1 <= len(parameters) <= _MOST_PARAMETERS:
        raise InputError(f"vary: give 1 to {_MOST_PARAMETERS} parameters; got {len(parameters)}")
    middle = {name: (start + end) / 2 for name, start, end in parameters}
    is_random = with_values(loaded, middle).random
    samples = _samples(samples, below) if is_random else with_values(loaded, middle).points
    seed = chosen_seed(loaded, seed)
    expected = samples * (_EXPECTED_EVALUATIONS * len(parameters) + _FRESH)
    with start_workers(client, workers, progress, expected) as pool:
        evaluator = Evaluator(loaded, objective, chosen, pool, is_random)
        allowed = _allowed(below, samples) if below and is_random else below or 0.0
        optimiser = Optimiser(evaluator, parameters, samples, seed, allowed)
        return _tuning(optimiser, _search(optimiser, below), below)


def _samples(given: int | None, below: float | None) -> int:
    if given is None:
        wanted = max(_SAMPLES, ceil(_FAILURES / (below or 1)))
        if wanted > _MOST_SAMPLES:
            raise InputError(
                f"below = {below:g} takes {wanted:,} members for each of about a hundred "
                "settings; give that as samples to go ahead, or tune with a stricter requirement "
                "and a higher limit, and then measure the rate with rare"
            )
        return wanted
    least = ceil(_FEWEST_FAILURES / (below or 1))
    if (samples := whole("samples", given)) < least:
        raise InputError(f"samples must be at least {least:,} here; got {samples:,}")
    return samples


def _allowed(below: float, members: int) -> float:
    """The highest rate in an evaluation that still suggests a true rate under the limit."""
    failures = np.unique(np.linspace(0, below * members, 200).astype(int)).tolist()
    fitting = [n for n in failures if Counts(members, n, 0).interval()[1] <= below]
    return max(fitting, default=0) / members


class _Found(NamedTuple):
    place: Place
    fresh: Evaluation
    meets_limit: bool


def _search(optimiser: Optimiser, below: float | None) -> _Found:
    """The best of many evaluations is flattered by its draws, so fresh members measure it again."""
    evaluator = optimiser.evaluator
    optimiser.scan()
    for attempt in range(_ATTEMPTS):
        place = optimiser.best()
        members, seed = _FRESH * optimiser.members, [optimiser.seed, 2, attempt]
        (fresh,) = evaluator.run([optimiser.values(place)], members, seed, careful=True)
        most = fresh.counts.possibly if fresh.counts.applicable else 1.0
        if evaluator.is_random:
            _, most = fresh.counts.interval((1 - CONFIDENCE) / _ATTEMPTS)
        if below is None or most <= below:
            return _Found(place, fresh, True)
        if not optimiser.meets_limit(optimiser.tried[place]):
            break
        optimiser.aim_below(place, below / most)
    return _Found(place, fresh, False)


def _tuning(optimiser: Optimiser, found: _Found, below: float | None) -> Tuning:
    place, fresh, meets_limit = found
    evaluator, values = optimiser.evaluator, optimiser.values(place)
    if meets_limit and (missing := optimiser.tried[place].missing):
        raise InputError(
            f"at every setting that was tried, some members have no finite "
            f"{evaluator.objective.text} ({missing:,} at {listed_values(values)}); if they did not "
            "settle, raise duration, and if they diverged, change the ranges"
        )
    if evaluator.claim and not fresh.counts.applicable:
        raise InputError(f"{evaluator.claim.id} applies to none of the members; change the claim")
    # Halving the step shows at least half of its bias.
    half = 2 * abs(fresh.change_when_finer.mean)
    half += fresh.objective.half_width if evaluator.is_random else 0.0
    mean = fresh.objective.mean if fresh.objective.members else np.nan
    rates = [fresh.counts.surely, fresh.counts.possibly]
    at_edge = [name for name, way in zip(values, place, strict=True) if min(way, 1 - way) < _EDGE]
    along = {name: _along(optimiser, place, axis) for axis, name in enumerate(values)}
    return Tuning(
        minimise=evaluator.objective.text,
        outcome=FOUND if meets_limit else LIMIT_NOT_MET,
        best=values if meets_limit else None,
        closest=None if meets_limit else values,
        objective=mean,
        interval=[mean - half, mean + half],
        rate=fresh.counts.surely if below else None,
        rate_interval=(fresh.counts.interval() if evaluator.is_random else rates)
        if below
        else None,
        claim=evaluator.claim.id if evaluator.claim else None,
        below=below,
        at_edge=at_edge,
        along=along,
        members=evaluator.pool.members,
        notes=_notes(evaluator.objective.text, fresh, at_edge, along),
    )


def _along(optimiser: Optimiser, place: Place, axis: int) -> dict[str, list[float]]:
    line = sorted(optimiser.along(place, axis), key=lambda pair: pair[0])
    along = {
        "values": [value for value, _ in line],
        "objective": [
            np.inf if evaluation.missing else evaluation.objective.mean for _, evaluation in line
        ],
    }
    if optimiser.evaluator.claim:
        along["rate"] = [evaluation.counts.possibly for _, evaluation in line]
    return along


def _notes(
    objective: str, fresh: Evaluation, at_edge: list[str], along: dict[str, dict[str, list[float]]]
) -> list[str]:
    notes = []
    for name, line in along.items():
        if all(len(set(line[key])) == 1 for key in line.keys() - {"values"}):
            notes.append(f"Here {name} changes nothing, so its value means nothing.")
        elif name in at_edge:
            notes.append(f"{name} lies at the edge of its range; a wider one may hold a better.")
    if fresh.missing:
        notes.append(
            f"No finite {objective} came from {counted(fresh.missing, 'fresh member')}, or "
            f"{percent(fresh.missing / fresh.members)}. The mean and its interval are the others'."
        )
    return notes
