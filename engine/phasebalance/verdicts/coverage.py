"""Claims that every direction of some set can be reached.

A sample can show such a claim true to a resolution, but never false. That takes the exact set,
which the sample must then respect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasebalance.model.columns import Flags, Floats, Integers, Interval
from phasebalance.text import percent
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.claim import Finding, ForEachMember, inside, place_in
from phasebalance.verdicts.theorem import Theorem

BINS = 360
WIDEST_GAP = 0.05  # of the claimed set, for the verdict "holds"

IntervalOf = Callable[[Batch], Interval]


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
        place = place_in(self.claimed(batch), self.direction(batch))[decided]
        bins = (place[(place >= 0) & (place <= 1)] * BINS).astype(int)
        histogram = np.bincount(np.minimum(bins, BINS - 1), minlength=BINS)
        strays = np.count_nonzero(self._strays(batch) & decided)
        return np.array([[*histogram, strays]], float)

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
        tolerance=lambda _: 1e-9,
        error=lambda _: 0.0,
        **others,
    )
