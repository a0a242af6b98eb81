"""Tries one claim at points of a study's cube, and says which way failure lies.

A guide is a number for each member that falls as the member nears one way of failing. A claim's
margin is one. A margin cannot foresee a jump, as when three agents take other slots; there the
distance to a border guides, which is the least ‖∇U‖/|p| on a member's way. Larger groups
change their order smoothly, as the gap between two final headings closes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from phasebalance.errors import InputError
from phasebalance.inquiry.cube import Cube
from phasebalance.model.columns import Flags, Floats, wrap
from phasebalance.model.laws import is_classic
from phasebalance.simulation.scheme import Scheme
from phasebalance.verdicts import rounding
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.claim import Claim
from phasebalance.verdicts.counterexample import Referee
from phasebalance.verdicts.requirement import Requirement

_BORDER_ACCURACY = 1e-8  # the default step would put the border in another place
_FLAT = 1e-6  # a guide that varies by less than this share of itself shows only numerical error
_MOST_TRIED = 8  # violators, by the independent integrator


class Sample(NamedTuple):
    points: Floats
    applicable: Flags
    violated: Flags
    undecided: Flags
    margin: Floats
    guides: Floats  # (members, guides); infinite where one says nothing

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def may_fail(self) -> Flags:
        return self.violated | self.undecided

    def select(self, which: Any) -> "Sample":
        return Sample(*(values[which] for values in self))

    def joined(self, other: "Sample") -> "Sample":
        return Sample._make(map(np.concatenate, zip(self, other, strict=True)))

    def sloping_guides(self) -> list[int]:
        """The guides that tell some of the members that pass from the others."""
        sloping = []
        for place, guide in enumerate(self.guides.T):
            values = guide[np.isfinite(guide)]
            if len(values) and np.ptp(values) > _FLAT * np.abs(values).max():
                sloping.append(place)
        return sloping


@dataclass(frozen=True)
class Probe:
    cube: Cube
    claim: Claim

    def __post_init__(self) -> None:
        if self.claim.is_about_the_sample:
            raise InputError(
                f"{self.claim.id} speaks of a sample as a whole, and no one member can fail it; "
                "judge it with run and check"
            )

    def at(self, points: Floats, finer: int = 1, guided: bool = True) -> Sample:
        batch = self.cube.batch(points, finer)
        seen = self.claim.assess(batch)
        guides = np.empty((batch.count, 0))
        if guided:
            margins = [seen.margin + seen.tolerance]
            if isinstance(self.claim, Requirement):
                margins = list(self.claim.require.margins(batch).values())
            borders = _borders(batch, self.claim)
            each = [np.broadcast_to(guide, batch.count) for guide in (*margins, *borders)]
            guides = np.stack(each, axis=1)
            passes = seen.decided & ~seen.violated
            guides = np.where(passes[:, None] & ~np.isnan(guides), guides, np.inf)
        undecided = seen.applicable & ~seen.decided
        return Sample(points, seen.applicable, seen.violated, undecided, seen.margin, guides)

    def counterexample(self, sample: Sample, simplify: bool = True) -> dict[str, Any] | None:
        """One of the sample's violators, if the independent integrator confirms any."""
        study = self.cube.study
        referee = Referee(self.claim, study.settings, self.cube.accuracy)
        violators = sample.select(sample.violated)
        worst_first = np.argsort(violators.margin, kind="stable")
        tried = np.linspace(0, violators.size - 1, min(_MOST_TRIED, violators.size)).astype(int)
        for point in violators.points[worst_first[tried]]:
            member = self.cube.members(point[None])
            if not referee.objection(member):
                member = rounding.simplified(referee, member, study) if simplify else member
                return referee.describe(member, None)
        return None

    def what_it_needs(self) -> str:
        """The hypotheses that leave out some of the study's members."""
        points = np.random.default_rng(0).random((256, self.cube.dimensions))
        excluded = self.claim.assess(self.cube.batch(points)).excluded
        left = zip(self.claim.hypotheses, excluded, strict=True)
        return ", and ".join(text for (text, _), count in left if count)


def _borders(batch: Batch, claim: Claim) -> list[Floats]:
    """How near each member is to another yes-or-no outcome, where that can be told."""
    if batch.agents == 3 and is_classic(batch.columns, batch.settings):
        settings = replace(batch.settings, method="taylor", step=None, accuracy=None, measure=())
        bare = {name: batch.columns[name] for name in ("initial_heading", "gain", "omega")}
        return [Scheme(settings, _BORDER_ACCURACY, 1).finished(bare).border_distance()]
    if isinstance(claim, Requirement) and "order_kept" in claim.variables:
        final = np.sort(wrap(batch.final_heading), axis=1)
        return [np.diff(final, axis=1, append=final[:, :1] + 2 * np.pi).min(axis=1)]
    return []
