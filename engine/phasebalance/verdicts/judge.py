"""From a claim's tally to its verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.claims.claim import Claim, Finding
from phasebalance.claims.counterexample import Referee, simplified
from phasebalance.claims.requirement import Requirement
from phasebalance.claims.tally import NOBODY, OLDEST_VALID, Doubts, Tally
from phasebalance.claims.theorem import CoverageClaim, DistributionClaim, Theorem
from phasebalance.model.built_in import describe
from phasebalance.model.columns import Columns
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.text import percent
from phasebalance.tolerances import FALSE_ALARM, MOST_UNDECIDED
from phasebalance.verdicts.rates import MOST_LOOKS, Sampling, step_bias
from phasebalance.verdicts.verdict import HOLDS, INCONCLUSIVE, NOT_APPLICABLE, REFUTED, Verdict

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
    shrink: Callable[[Referee, list[Columns]], Columns]  # a counterexample to a claim of all groups
    sampling: Sampling = field(default_factory=Sampling)
    _solutions: dict[Any, Columns] = field(default_factory=dict)

    def verdict(self, claim: Claim, tally: Tally | None) -> Verdict:
        return replace(self._verdict(claim, tally), is_own=not isinstance(claim, Theorem))

    def _verdict(self, claim: Claim, tally: Tally | None) -> Verdict:
        about = claim.statement, claim.citation
        if tally is None:
            reason = 'the summary has no tally of it; run with keep = "members"'
            return Verdict(claim.id, NOT_APPLICABLE, *about, reason)
        if tally.revision < OLDEST_VALID:
            reason = "tallied by an earlier release under other rules; run again with --overwrite"
            return Verdict(claim.id, INCONCLUSIVE, *about, reason)
        if not tally.applicable.any():
            reason = f"needs {claim.needs(tally.excluded)}"
            return Verdict(claim.id, NOT_APPLICABLE, *about, reason)
        if isinstance(claim, DistributionClaim) and tally.counts.size:
            tally = tally.of_whole_points(claim.testable(tally.counts, tally.undecided.sum(axis=1)))
            if not tally.applicable.any():
                return Verdict(claim.id, NOT_APPLICABLE, *about, claim.if_untestable)
        if not claim.is_about_the_sample and (not self.random or _is_one_sided(tally)):
            tally = tally.without_unconverged()
        doubts = _doubts(claim, tally)
        finding = claim.conclude(tally.counts) if tally.counts.size else Finding({})
        word, reason, counterexample, member = self._decide(claim, tally, finding)
        return Verdict(
            claim.id,
            word,
            *about,
            reason,
            unit=claim.unit,
            remark=finding.remark or _on_convergence(tally, doubts),
            details=finding.details,
            counterexample=counterexample,
            counterexample_member=member,
            per_point=self._per_point(tally, doubts),
            advice=self._advice(tally, doubts),
            **self._figures(tally, doubts),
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
            else:
                why = _why_undecided(tally, _doubts(claim, tally))
            return Decision(INCONCLUSIVE, f"{percent(share)} of the members {why}")
        if "p_value" in finding.details and not self.random:
            return Decision(INCONCLUSIVE, "the test needs a whole random sample, not a selection")
        if finding.rejected and self.sampling.watched and _is_marginal(finding):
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
        return Decision(HOLDS)

    def _advice(self, tally: Tally, doubts: Doubts) -> str:
        """How to have fewer members undecided. Those on the border have had their finer runs."""
        if tally.undecided.sum() == doubts.on_the_border.sum():
            return ""
        limits = [name for name in ("duration", "max_steps") if getattr(self.settings, name)]
        return f"raise {' and '.join(limits) or 'max_steps'}"

    def _try_violators(self, referee: Referee, tally: Tally) -> Decision:
        indices = dict.fromkeys(map(int, (*tally.worst_index, *tally.suspect_index)))
        members = {index: self.member(index) for index in indices if index != NOBODY}
        violators = {index: member for index, member in members.items() if referee.fails(member)}
        typical = list(violators.values())[-_TYPICAL_VIOLATORS:]
        objection = "it does not recur"
        for index, member in violators.items():
            if objection := referee.objection(member):
                continue
            if isinstance(referee.claim, Requirement):
                small = simplified(referee, member, referee.claim.study)
            else:
                small = self.shrink(referee, [member, *typical])
            return Decision(REFUTED, "", referee.describe(small, index), small)
        return Decision(INCONCLUSIVE, f"a violation was seen, but {objection}")

    def _figures(self, tally: Tally, doubts: Doubts) -> dict[str, Any]:
        applicable = tally.applicable
        violations = tally.violations
        undecided = tally.undecided
        figures: dict[str, Any] = {
            "applicable": int(applicable.sum()),
            "violations": int(violations.sum()),
            "undecided": int(undecided.sum()),
        }
        if self.random:
            figures["interval"] = list(self.sampling.pooled(tally, doubts))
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
        if self.random:
            figures["excluded_rate"] = self.sampling.excluded(tally, doubts)
        fill = _fill(tally)
        if np.isfinite(fill).any():
            figures["fill"] = float(np.nanmean(fill))
        return figures

    def _per_point(self, tally: Tally, doubts: Doubts) -> xr.Dataset | None:
        if self.grid is None:
            return None
        applicable = tally.applicable.sum(axis=1)
        violations = tally.violations.sum(axis=1)
        undecided = tally.undecided.sum(axis=1)
        decided = applicable - undecided
        low, high = self.sampling.by_point(tally, doubts)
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
        if doubts.unconverged.any():
            by_point["unconverged"] = doubts.unconverged
        variables = {
            name: (self.grid.dims, values.reshape(self.grid.shape))
            for name, values in by_point.items()
        }
        return xr.Dataset(variables, self.grid.coords)


def _is_marginal(finding: Finding) -> bool:
    """Whether one of a run's many looks could have given this p-value by chance."""
    return bool(finding.details.get("p_value", 0) * MOST_LOOKS > FALSE_ALARM)


def _doubts(claim: Claim, tally: Tally) -> Doubts:
    return (
        replace(tally, counts=np.zeros((0, 0))) if claim.is_about_the_sample else tally
    ).doubts()


def _why_undecided(tally: Tally, doubts: Doubts) -> str:
    """Completes "12 % of the members ..."."""
    on_the_border = doubts.on_the_border.sum()
    reasons = ["did not settle"] if tally.undecided.sum() > on_the_border else []
    reasons += ["are too close to call, even at a finer step"] if on_the_border else []
    return ", or ".join(reasons)


def _is_one_sided(tally: Tally) -> bool:
    """Where none fail, or all, no count shows a bias: all members may near the bound from there."""
    return tally.violations.sum() in (0, tally.applicable.sum() - tally.undecided.sum())


def _on_convergence(tally: Tally, doubts: Doubts) -> str:
    total = Doubts._make(count.sum() for count in doubts)
    if not total.unconverged:
        return ""
    bias = abs(float(step_bias(total, tally.applicable.sum())))
    effect = "That changed no count from half the step, so the step shows no bias."
    if total.drift:
        effect = (
            f"That changed the violations by {total.drift:+,} from half the step, so the interval "
            f"is widened by {percent(bias)} for the step's bias."
        )
    return (
        f"With noise or chaos single members need not converge, and {total.unconverged:,} do not. "
        f"They count as in their finest run, at an eighth of the step or less. {effect}"
    )


def _fill(tally: Tally) -> Any:
    filled = np.clip(tally.highest_place, 0, 1) - np.clip(tally.lowest_place, 0, 1)
    return np.where(np.isfinite(tally.lowest_place), filled, np.nan)
