"""The one rule for doubt: no member passes or fails by less than its measured error.

The stored values decide most members, by a generous bound from a sample. The others
are run again, finer and finer, and their own changes give their errors. One that is still in doubt
at the end is undecided. All this depends on the member and on that sample alone.

Under white noise or chaos single members converge slowly, or not at all, though a rate does. So
there the runs end early, and how many outcomes they changed tells the step's bias in the rate.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasebalance.claims.batch import Batch
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Flags, Floats, Integers, Status, select, size
from phasebalance.model.settings import Settings, parameters
from phasebalance.tolerances import (
    FAR_APART,
    FAR_APART_WITH_NOISE,
    LEAST_SCALE_OF_A_STATE,
    MOST_WORK_IN_DOUBT,
    REFINEMENTS,
)

if TYPE_CHECKING:
    from phasebalance.claims.claim import Claim


class Observation(NamedTuple):
    """What one run shows of each member."""

    applicable: Flags  # as far as its values say
    known: Flags  # whether it went far enough to have the values that the claim reads
    margin: Floats
    fails: Flags  # as far as its values say
    in_doubt: Flags  # whether its error could change that, or whether the claim applies
    error: Floats  # of the margin
    tolerance: Floats  # the precision to which it holds, if it is a tie; otherwise 0
    excluded: list[int]  # by each hypothesis, of the members that met those before it

    @classmethod
    def of_nobody(cls, count: int, excluded: list[int]) -> "Observation":
        none, nothing = _blank(count)
        return cls(none, none, nothing, none, none, nothing, nothing, excluded)


@lru_cache(maxsize=4)
def _blank(count: int) -> tuple[Flags, Floats]:
    """Flags that are all false, and zeros. Many claims share them, so they cannot be changed."""
    none = np.zeros(count, bool)
    none.flags.writeable = False
    return none, np.broadcast_to(0.0, count)


class Assessment(NamedTuple):
    """A claim's view of each member of a batch."""

    applicable: Flags
    decided: Flags  # applicable, and beyond doubt
    violated: Flags  # decided, and fails
    margin: Floats  # in the finest run that it had
    tolerance: Floats
    excluded: list[int]
    unconverged: Flags  # in doubt through noise or chaos; its margin is right in distribution
    drift: NDArray[np.int8]  # of noisy or chaotic members: 1 if finer runs made it fail, −1 if pass
    in_doubt: Flags  # still, after all finer runs

    def failures(self) -> Flags:
        """The violators, and the unconverged members that failed in their finest run."""
        return self.violated | (self.unconverged & ~(self.margin >= 0))


def decide(claim: "Claim", batch: Batch, finest: int = REFINEMENTS[-1]) -> Assessment:
    """Decide each member. No run divides the step by more than `finest`."""
    return decide_from(claim.observe(batch), claim, batch, finest)


def decide_from(
    first: Observation, claim: "Claim", batch: Batch, finest: int = REFINEMENTS[-1]
) -> Assessment:
    """Decide each member, given what the batch's own values show."""
    unconverged, drift = np.zeros(batch.count, bool), np.zeros(batch.count, np.int8)
    seen = first
    if first.in_doubt.any():
        seen, irregular, at_half_step = _look_closer(claim, batch, first, finest)
        unconverged = irregular & seen.in_doubt & seen.known
        drift[irregular] = (_failures(seen) - at_half_step)[irregular]
    applicable = seen.applicable | (seen.in_doubt & ~unconverged)
    decided = applicable & seen.known & ~seen.in_doubt
    return Assessment(
        applicable,
        decided,
        decided & seen.fails,
        seen.margin,
        seen.tolerance,
        first.excluded,
        unconverged & applicable,
        drift,
        seen.in_doubt,
    )


def _failures(seen: Observation) -> Any:
    return (seen.applicable & seen.fails).astype(np.int8)


def _look_closer(
    claim: "Claim", batch: Batch, first: Observation, finest: int
) -> tuple[Observation, Flags, Any]:
    """Each member's last observation; if noise or chaos ended its runs; if the first run failed."""
    from phasebalance.simulation.error_bounds import MeasuredErrors
    from phasebalance.simulation.finer_runs import at_the_limit, finer_run, has_white_noise

    settings, to_limit = batch.settings, claim.reads_limits(batch)
    seen = Observation._make([*(np.array(values) for values in first[:-1]), first.excluded])
    irregular, at_half_step = np.zeros(batch.count, bool), _failures(first)

    def run(members: Columns, refine: int) -> Columns:
        finer = finer_run(members, settings, refine)
        return at_the_limit(finer, settings, refine) if to_limit else finer

    which = _with_finite_parameters(batch, np.flatnonzero(first.in_doubt))
    altered = _altered(claim, batch, first, which)
    seen.in_doubt[altered] = False
    which = np.setdiff1d(which, altered)
    if not len(which):
        return seen, irregular, at_half_step
    stored = select(batch.columns, which)
    errors = np.full((2, len(which)), np.inf)  # of the margin, in the last two runs
    try:
        earlier = stored, run(stored, 2)
        half = Batch(earlier[1], settings, batch.accuracy).without_errors()
        at_half_step[which] = _failures(claim.observe(half))
        for refine in _affordable(batch, finest):
            finer = run(earlier[1], refine)
            measured = MeasuredErrors(finer, settings, batch.accuracy, earlier, refine)
            closer = claim.observe(Batch(finer, settings, batch.accuracy, measured), is_closer=True)
            is_far, is_chaotic = _far_apart(*earlier, finer, settings)
            is_chaotic &= settings.step is None or refine > REFINEMENTS[0]  # or it was just coarse
            ends = is_chaotic | has_white_noise(finer, settings)
            for values, new in zip(seen[:-1], closer[:-1], strict=True):
                values[which] = new
            seen.in_doubt[which] |= is_far
            irregular[which] = ends
            is_stalled = np.isfinite(closer.error) & (closer.error >= errors[0] / 2)
            goes_on = (is_far | (closer.in_doubt & ~is_stalled)) & ~ends
            if not goes_on.any():
                break
            which, errors = which[goes_on], np.stack([errors[1], closer.error])[:, goes_on]
            earlier = select(earlier[1], goes_on), select(finer, goes_on)
    except InputError:  # a finer run would take more steps than any may, so the doubt stays
        pass
    return seen, irregular, at_half_step


def _with_finite_parameters(batch: Batch, which: Integers) -> Integers:
    """A join fills with NaN what one of its parts lacks, and then nothing can be run."""
    for name in batch.known_at_the_start & batch.columns.keys():
        missing = np.isnan(batch.columns[name][which])
        which = which[~missing.any(axis=tuple(range(1, missing.ndim)))]
    return which


def _altered(claim: "Claim", batch: Batch, first: Observation, which: Integers) -> Integers:
    """Members whose stored values fail clearly, and are not what their parameters give.

    A finer run would hide that, so their failure stands, and is then found not to recur.
    """
    from phasebalance.simulation.integration import integrate

    which = which[first.margin[which] + first.tolerance[which] < -first.error[which]]
    if not len(which):
        return which
    stored, settings = select(batch.columns, which), batch.settings
    again = stored | integrate(parameters(stored, settings), settings)
    margin = claim.observe(Batch(again, settings, batch.accuracy)).margin
    return which[margin - first.margin[which] > first.error[which] / 2]


def _affordable(batch: Batch, finest: int) -> list[int]:
    work = batch.accuracy.mean_steps * batch.agents
    allowed = [refine for refine in REFINEMENTS if refine <= finest]
    return [refine for refine in allowed if refine <= 32 or refine * work <= MOST_WORK_IN_DOUBT]


def _far_apart(
    coarse: Columns, middle: Columns, fine: Columns, settings: Settings
) -> tuple[Flags, Flags]:
    """Whether the two finer runs end far apart; and if hardly nearer than the two coarser ones."""
    from phasebalance.simulation.finer_runs import can_stop_early, has_white_noise

    before, last = _distance(coarse, middle, settings), _distance(middle, fine, settings)
    farthest = np.where(has_white_noise(fine, settings), FAR_APART_WITH_NOISE, FAR_APART)
    is_far = (last > farthest) & bool(settings.duration)
    if can_stop_early(settings) or not settings.is_written:
        is_far &= fine["status"] == Status.UNSETTLED
    return is_far, is_far & (last > before / 8)


def _distance(one: Columns, other: Columns, settings: Settings) -> Floats:
    """How far apart two runs end; NaN if one diverged. The size of an angle says nothing."""
    states, angles = ("heading",), ("heading",)
    if settings.is_written:
        states, angles = settings.law.states, settings.law.angles
    distance = np.zeros(size(one))
    for state in states:
        first, second = one[f"final_{state}"], other[f"final_{state}"]
        scale = 1.0 if state in angles else LEAST_SCALE_OF_A_STATE + np.abs(first).max(axis=1)
        distance = np.maximum(distance, np.abs(first - second).max(axis=1) / scale)
    return distance
