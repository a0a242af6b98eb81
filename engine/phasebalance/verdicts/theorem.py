"""A built-in claim: one that names its law, and has a formula for the error of its margin."""

from dataclasses import dataclass

import numpy as np

from phasebalance.model.columns import Flags, Floats, Integers
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.claim import Claim, ForEachMember, Hypothesis
from phasebalance.verdicts.decision import Glance

# A member can err by far more than any in the sample, and must not count against a theorem then.
_BEYOND_SUSPICION = 1e4  # times the error
_SHARP = 1e-7  # an error within which a margin is a tie
_COARSEST_TIE = 1e-4  # an equality with a larger error gets a finer run


@dataclass(frozen=True, kw_only=True)
class Theorem(Claim):
    """It is silent on any other law, whatever its hypotheses would make of that."""

    law: Hypothesis
    error: ForEachMember  # of the margin, from the measured errors of what it reads
    has_ties: bool = False  # as an equality has, so that it can hold only to some precision
    about_limit: bool = True  # and so not about where a duration happens to end

    def glance(self, batch: Batch, is_closer: bool = False) -> Glance:
        if not self.law.test(batch):
            return Glance.of_nobody(batch.count, [0] * len(self.hypotheses))
        with np.errstate(all="ignore"):  # formulas also see the members that they do not fit
            applicable, excluded = self._applicable(batch)
            if not applicable.any():
                return Glance.of_nobody(batch.count, excluded)
            margin = np.broadcast_to(np.asarray(self.margin(batch), float), batch.count)
            # Often these are single numbers, and NumPy is quicker if they stay so.
            allowed, error = np.asarray(self.tolerance(batch)), np.asarray(self.error(batch))
            room = margin + allowed if allowed.any() else margin
            is_open = (np.abs(room) <= error) & (error > 0)
            is_tie = is_open & self._is_sharp(batch, room, error, is_closer)
            fails = ~(room >= 0) & ~is_tie  # so that NaN never passes
            in_doubt = is_open & ~is_tie
            if fails.any() and not is_closer:
                in_doubt |= fails & (room >= -_BEYOND_SUSPICION * error)
        known = self._ended(batch)
        tolerance = np.array(np.broadcast_to(allowed, batch.count), float)
        np.add(tolerance, error, out=tolerance, where=is_tie)
        return Glance(
            applicable,
            known,
            margin,
            fails,
            in_doubt=applicable & known & in_doubt,
            error=np.broadcast_to(error.astype(float, copy=False), batch.count),
            tolerance=tolerance,
            excluded=excluded,
        )

    def _is_sharp(self, batch: Batch, room: Floats, error: Floats, is_closer: bool) -> np.ndarray:
        storage = 1e3 * batch.coarseness  # which no finer run can mend
        if self.has_ties:
            return np.asarray((room > 0) | (error <= _COARSEST_TIE + storage))
        return np.asarray(is_closer & (error <= _SHARP + storage))

    def shown_by(self, batch: Batch) -> Flags:
        seen = self.glance(batch, is_closer=True)
        is_clear = ~seen.in_doubt | (seen.margin < -_COARSEST_TIE)
        return seen.applicable & seen.known & seen.fails & is_clear

    def reads_limits(self, batch: Batch) -> bool:
        return self.about_limit

    def needs(self, excluded: Integers | list[int]) -> str:
        return super().needs(excluded) if any(excluded) else self.law.text
