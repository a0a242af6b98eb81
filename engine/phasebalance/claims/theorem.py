"""The kinds of built-in claim: on each member, on a distribution, and on what can be reached."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim, Finding, ForEachMember, Hypothesis, inside, place_in
from phasebalance.claims.decision import Observation
from phasebalance.compiler.fusion import fused
from phasebalance.model.columns import Flags, Floats, Integers, Interval
from phasebalance.text import percent
from phasebalance.tolerances import (
    BEYOND_SUSPICION,
    COARSEST_TIE,
    SAME_WIDTH,
    SHARP_TIE,
    WIDEST_GAP,
)

BINS = 360

IntervalOf = Callable[[Batch], Interval]


@dataclass(frozen=True, kw_only=True)
class Theorem(Claim):
    """A claim that names its law, is silent on any other, and has a formula for its error."""

    law: Hypothesis
    error: ForEachMember  # of the margin, from the measured errors of what it reads
    has_ties: bool = False  # as an equality has, so that it can hold only to some precision
    about_limit: bool = True  # and so not about where a duration happens to end

    def observe(self, batch: Batch, is_closer: bool = False) -> Observation:
        if not batch.all_meet(self.law.test):
            return Observation.of_nobody(batch.count, [0] * len(self.hypotheses))
        with np.errstate(all="ignore"):  # formulas also see the members that they do not fit
            applicable, excluded = self._applicable(batch)
            if not applicable.any():
                return Observation.of_nobody(batch.count, excluded)
            margin = np.broadcast_to(np.asarray(self.margin(batch), float), batch.count)
            allowed = np.asarray(self.tolerance(batch), float)
            error = np.asarray(self.error(batch), float)
            storage = 1e3 * batch.coarseness  # which no finer run can mend
            fails, in_doubt, tolerance = _weigh(
                margin, allowed, error, storage, self.has_ties, is_closer
            )
        known = self._ended(batch)
        in_doubt = applicable & known & in_doubt
        error = np.broadcast_to(error, batch.count)
        return Observation(applicable, known, margin, fails, in_doubt, error, tolerance, excluded)

    def shown_by(self, batch: Batch) -> Flags:
        seen = self.observe(batch, is_closer=True)
        is_clear = ~seen.in_doubt | (seen.margin < -COARSEST_TIE)
        return seen.applicable & seen.known & seen.fails & is_clear

    def reads_limits(self, batch: Batch) -> bool:
        return self.about_limit

    def needs(self, excluded: Integers | list[int]) -> str:
        return super().needs(excluded) if any(excluded) else self.law.text


@fused
def _weigh(
    margin: Floats, allowed: Floats, error: Floats, storage: float, has_ties: bool, is_closer: bool
) -> tuple[Flags, Flags, Floats]:
    """Which members fail, which are in doubt, and the precision to which each holds."""
    room = margin + allowed
    is_open = (np.abs(room) <= error) & (error > 0)
    if has_ties:
        is_tie = is_open & ((room > 0) | (error <= COARSEST_TIE + storage))
    else:
        is_tie = is_open & (error <= SHARP_TIE + storage) & is_closer
    fails = ~(room >= 0) & ~is_tie  # so that NaN never passes
    in_doubt = is_open & ~is_tie
    if not is_closer:
        in_doubt = in_doubt | (fails & (room >= -BEYOND_SUSPICION * error))
    return fails, in_doubt, np.where(is_tie, allowed + error, allowed)


@dataclass(frozen=True, kw_only=True)
class DistributionClaim(Theorem):
    """No single member violates it. Its worst members are those that stray furthest.

    A subclass gives `count`, with a row for each grid point, `testable` and `conclude`.
    """

    if_untestable: str  # why it does not apply, if no grid point can be tested

    def testable(self, counts: Floats, undecided: Integers) -> Flags:
        """The grid points that the claim applies to, given how many of each are undecided."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class CoverageClaim(Theorem):
    """A member violates it if, from its start, the exact set leaves out some of the claimed one."""

    claimed: IntervalOf
    exact: IntervalOf
    direction: ForEachMember
    direction_error: ForEachMember

    def _strays(self, batch: Batch) -> Flags:
        with np.errstate(all="ignore"):
            room = inside(self.exact(batch), self.direction(batch))
            return np.asarray(~(room >= -self.direction_error(batch)))

    def count(self, batch: Batch, decided: Flags, point: Integers, points: int) -> Floats:
        """One row: a histogram over the claimed set, and last the members outside the exact set."""
        place = place_in(self.claimed(batch), self.direction(batch))
        histogram = np.bincount(_bin_of(place, decided).astype(int), minlength=BINS)[:BINS]
        strays = np.count_nonzero(self._strays(batch) & decided)
        return np.append(histogram, strays)[None].astype(float)

    def conclude(self, counts: Floats) -> Finding:
        *histogram, strays = map(int, counts.ravel())
        reached = np.array(histogram) > 0
        low, high = _widest_gap(reached)
        details = {
            "reached": float(reached.mean()),
            "largest_gap": high - low,
            "gap": [low, high],
            "outside_exact_set": strays,
        }
        remark = (
            "The claim is that every direction in a range can be reached. "
            f"The members of this sample end in {percent(reached.mean())} of that range."
        )
        doubt = f"{strays:,} members end where the formulas say that none can" if strays else ""
        return Finding(details, remark, doubt)

    def lack_of_proof(self, finding: Finding) -> str:
        if finding.details["largest_gap"] > WIDEST_GAP:
            reached = percent(finding.details["reached"])
            return f"members end in only {reached} of the claimed directions; try more varied gains"
        return ""

    def shown_by(self, batch: Batch) -> Flags:
        violated = super().shown_by(batch)
        return violated & ~self._strays(batch) if violated.any() else violated


@fused
def _bin_of(place: Floats, decided: Flags) -> Floats:
    """Each member's bin, or one past the last for a member that does not count."""
    counts = decided & (place >= 0) & (place <= 1)
    return np.where(counts, np.minimum(np.floor(place * BINS), BINS - 1), BINS)


def _widest_gap(reached: Flags) -> tuple[float, float]:
    """The ends of the longest run of empty bins, as fractions of the claimed set."""
    walls = np.flatnonzero([True, *reached, True])
    widest = int(np.diff(walls).argmax())
    return float(walls[widest] / BINS), float((walls[widest + 1] - 1) / BINS)


def coverage_claim(claimed: IntervalOf, exact: IntervalOf, **others: Any) -> CoverageClaim:
    def spare_width(batch: Batch) -> Floats:
        claimed_low, claimed_high = claimed(batch)
        exact_low, exact_high = exact(batch)
        return (exact_high - exact_low) - (claimed_high - claimed_low)

    return CoverageClaim(
        claimed=claimed,
        exact=exact,
        margin=spare_width,
        tolerance=lambda _: SAME_WIDTH,
        error=lambda _: 0.0,
        **others,
    )
