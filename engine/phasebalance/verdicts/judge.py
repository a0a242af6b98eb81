"""From a claim's tally to its verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.model.columns import Columns, Floats
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.text import percent
from phasebalance.verdicts import rounding, statistics
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.claim import WIDE_TOLERANCE, Claim, Finding
from phasebalance.verdicts.counterexample import Referee, describe
from phasebalance.verdicts.coverage import CoverageClaim
from phasebalance.verdicts.distribution import DistributionClaim
from phasebalance.verdicts.requirement import Requirement
from phasebalance.verdicts.stopping import MOST_LOOKS
from phasebalance.verdicts.tally import NOBODY, REVISION, Tally
from phasebalance.verdicts.verdict import HOLDS, INCONCLUSIVE, NOT_APPLICABLE, REFUTED, Verdict

MOST_UNDECIDED = 0.01  # of the applicable members, for the verdict "holds"
_TYPICAL_VIOLATORS = 3  # beside the confirmed one, near which to look for round numbers


class Decision(NamedTuple):
    word: str
    reason: str = ""
    counterexample: dict[str, Any] | None = None
    member: Columns | None = None


@dataclass(frozen=True)
class Judge:
    """Knows one result, and judges claims by it."""

    settings: Settings
    accuracy: Accuracy
    member: Callable[[int], Columns]  # by index, with its outcome
    random: bool
    grid: xr.DataArray | None  # has the grid's shape and coordinates, if tallies are by point
    watched: bool = False  # whether the data decided where the run stopped
    _solutions: dict[Any, Columns] = field(default_factory=dict)

    def verdict(self, claim: Claim, tally: Tally | None) -> Verdict:
        about = claim.statement, claim.citation
        if tally is None:
            reason = 'the summary has no tally of it; run with keep = "members"'
            return Verdict(claim.id, NOT_APPLICABLE, *about, reason)
        if tally.revision < REVISION:
            reason = "tallied by an earlier release under other rules; run again with --overwrite"
            return Verdict(claim.id, INCONCLUSIVE, *about, reason)
        if not tally.applicable.any():
            left = zip(claim.hypotheses, tally.excluded, strict=False)
            reason = "needs " + ", and ".join(text for (text, _), count in left if count)
            return Verdict(claim.id, NOT_APPLICABLE, *about, reason)
        if isinstance(claim, DistributionClaim) and tally.counts.size:
            tally = tally.of_whole_points(claim.testable(tally.counts, tally.undecided.sum(axis=1)))
            if not tally.applicable.any():
                return Verdict(claim.id, NOT_APPLICABLE, *about, claim.if_untestable)
        finding = claim.conclude(tally.counts) if tally.counts.size else Finding({})
        word, reason, counterexample, member = self._decide(claim, tally, finding)
        return Verdict(
            claim.id,
            word,
            *about,
            reason,
            unit=claim.unit,
            remark=finding.remark,
            details=finding.details,
            counterexample=counterexample,
            counterexample_member=member,
            per_point=self._per_point(tally),
            advice=self._advice(claim, tally),
            **self._figures(tally),
        )

    def _decide(self, claim: Claim, tally: Tally, finding: Finding) -> Decision:
        referee = Referee(claim, self.settings, self.accuracy, self._solutions)
        if finding.doubt:
            return Decision(INCONCLUSIVE, finding.doubt)
        if tally.violations.any():
            return self._try_violators(referee, tally)
        share = tally.undecided.sum() / tally.applicable.sum()
        if share > MOST_UNDECIDED and not finding.rejected:
            if isinstance(claim, DistributionClaim):
                why = "share a grid point with one that did not settle"
            elif _is_blurred(claim, tally):
                why = "did not settle, or lie within tolerance of the bound"
            else:
                why = "did not settle"
            return Decision(INCONCLUSIVE, f"{percent(share)} of the members {why}")
        if "p_value" in finding.details and not self.random:
            return Decision(INCONCLUSIVE, "the test needs a whole random sample, not a selection")
        if finding.rejected and self.watched and _is_marginal(finding):
            return Decision(INCONCLUSIVE, "the test rejects too weakly for a run with [stop]")
        worst = (self.member(int(index)) for index in tally.worst_index if index != NOBODY)
        if finding.rejected:
            if all(map(referee.agrees, worst)):
                return Decision(REFUTED)
            return Decision(
                INCONCLUSIVE, "the test rejects, but DOP853 does not confirm the values"
            )
        if isinstance(claim, CoverageClaim) and (lack := claim.lack_of_proof(finding)):
            return Decision(INCONCLUSIVE, lack)
        # A theorem's tolerance allows for the step's error. A requirement has none.
        if isinstance(claim, Requirement) and any(map(referee.fails_when_finer, worst)):
            return Decision(INCONCLUSIVE, "a member fails at a finer step; set a step or accuracy")
        return Decision(HOLDS)

    def _advice(self, claim: Claim, tally: Tally) -> str:
        """How to have fewer members undecided."""
        if not tally.undecided.any():
            return ""
        limits = [name for name in ("duration", "max_steps") if getattr(self.settings, name)]
        advice = f"raise {' and '.join(limits) or 'max_steps'}"
        return f"{advice}, or lower tolerance" if _is_blurred(claim, tally) else advice

    def _try_violators(self, referee: Referee, tally: Tally) -> Decision:
        violators = {}
        for index in dict.fromkeys(map(int, (*tally.worst_index, *tally.suspect_index))):
            if index != NOBODY:
                batch = Batch(self.member(index), self.settings, self.accuracy)
                if referee.claim.assess(batch).violated.item():
                    violators[index] = self.member(index)
        typical = list(violators.values())[-_TYPICAL_VIOLATORS:]
        objection = "it does not recur"
        for index, member in violators.items():
            objection = referee.objection(member)
            if not objection and isinstance(referee.claim, Requirement):
                small = rounding.simplified(referee, member, referee.claim.study)
                return Decision(REFUTED, "", rounding.described(referee, small, index), small)
            if not objection:
                small = referee.shrink([member, *typical])
                return Decision(REFUTED, "", referee.describe(small, index), small)
        return Decision(INCONCLUSIVE, f"a violation was seen, but {objection}")

    def _interval(self, hits: Any, undecided: Any, trials: Any) -> tuple[Floats, Floats]:
        """From counts by scramble. A stop on one claim would bias the usual interval of any."""
        if self.watched:
            return statistics.anytime_interval(hits.sum(-1), undecided.sum(-1), trials.sum(-1))
        return statistics.undecided_interval(hits, undecided, trials)

    def _figures(self, tally: Tally) -> dict[str, Any]:
        # Over the grid, but still by scramble.
        applicable = tally.applicable.sum(axis=0)
        violations = tally.violations.sum(axis=0)
        undecided = tally.undecided.sum(axis=0)
        figures: dict[str, Any] = {
            "applicable": int(applicable.sum()),
            "violations": int(violations.sum()),
            "undecided": int(undecided.sum()),
        }
        if self.random:
            ends = self._interval(violations, undecided, applicable)
            figures["interval"] = list(map(float, ends))
        decided = applicable - undecided
        if not decided.any():
            return figures
        worst = int(tally.worst_index[0])
        figures |= {
            "rate": float(violations.sum() / decided.sum()),
            "worst_margin": float(tally.worst_margin[0]),
            "tolerance": float(tally.tolerance),
            "worst_member": {"index": worst} | describe(self.member(worst), self.settings),
        }
        if self.random and self.watched:
            _, figures["excluded_rate"] = figures["interval"]
        elif self.random:
            _, most = statistics.rate_interval(violations + undecided, applicable, tail=0.05)
            figures["excluded_rate"] = float(most)
        fill = _fill(tally)
        if np.isfinite(fill).any():
            figures["fill"] = float(np.nanmean(fill))
        return figures

    def _per_point(self, tally: Tally) -> xr.Dataset | None:
        if self.grid is None:
            return None
        applicable = tally.applicable.sum(axis=1)
        violations = tally.violations.sum(axis=1)
        undecided = tally.undecided.sum(axis=1)
        decided = applicable - undecided
        low, high = self._interval(tally.violations, tally.undecided, tally.applicable)
        with np.errstate(invalid="ignore"):
            rate = violations / decided
        by_point = {
            "applicable": applicable,
            "violations": violations,
            "undecided": undecided,
            "rate": rate,
            "rate_low": low,
            "rate_high": high,
            "fill": _fill(tally),
            "worst_margin": np.where(decided > 0, tally.point_margin, np.nan),
            "worst_member": np.where(decided > 0, tally.point_index, -1),
        }
        variables = {
            name: (self.grid.dims, values.reshape(self.grid.shape))
            for name, values in by_point.items()
        }
        return xr.Dataset(variables, self.grid.coords)


def _is_marginal(finding: Finding) -> bool:
    """Whether one of a run's many looks could have given this p-value by chance."""
    return bool(finding.details.get("p_value", 0) * MOST_LOOKS > statistics.FALSE_ALARM)


def _is_blurred(claim: Claim, tally: Tally) -> bool:
    """Whether a wide tolerance can leave members that settled on either side of a bound."""
    return claim.bound is not None and bool(tally.tolerance > WIDE_TOLERANCE)


def _fill(tally: Tally) -> Any:
    filled = np.clip(tally.highest_place, 0, 1) - np.clip(tally.lowest_place, 0, 1)
    return np.where(np.isfinite(tally.lowest_place), filled, np.nan)
