"""Tallies of revision 1, which summaries of format 1 hold.

They took the cyclic order for slots (0, 1, 2), allowed `decay-rate` too little error, and
numbered agents by their headings as given. A summary has no members to count again, but its
study makes them again.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from phasebalance.claims.claim import Claim
from phasebalance.claims.tally import OLDEST_VALID, Tallies, Tally
from phasebalance.model.columns import whole_turns
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.old_formats import is_outdated
from phasebalance.storage.tallies import tallies_as_stored
from phasebalance.study.study import Study
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.verdicts.counting import recount

_MOST_WORK = 10**9  # steps of single agents, to count again: some seconds
_MOST_MEMBERS = 10**6

_ON_SLOTS = {
    "reachable-set-covered",
    "reachable-set-corrected",
    "perturbation-bound-sharp",
    "perturbation-distribution",
}
_ON_NUMBERING = _ON_SLOTS | {
    "order-kept",
    "separation",
    "reference-direction",
    "reference-direction-corrected",
    "reachable-set",
    "perturbation-bound",
    "any-direction",
}
_UNCHANGED_HYPOTHESES = (
    needs.TWO,
    needs.TWO_OR_THREE,
    needs.BALANCE_LAW,
    needs.TRAJECTORIES,
    needs.GAIN_ERROR,
    needs.POSITIVE,
    needs.EQUAL_NOMINAL,
)


def updated(tallies: Tallies, summary: xr.Dataset) -> Tallies:
    """Those that the changes do not touch are kept, and the others counted again if that is quick.

    What is left keeps its old revision, and gets no verdict.
    """
    study = Study.from_attributes(summary.attrs)
    changed = {"decay-rate"}
    if study.agents == 3:
        changed |= _ON_SLOTS
    if not headings_in_range(study):
        changed |= _ON_NUMBERING
    wrong = [
        name for name in tallies if name in changed and _may_apply(CLAIMS[name], tallies[name])
    ]
    kept = {
        name: old if name in wrong else replace(old, revision=np.array(OLDEST_VALID))
        for name, old in tallies.items()
    }
    if wrong and may_count_again(
        summary, study, Accuracy.from_attributes(summary.attrs) or Accuracy()
    ):
        return kept | recount([CLAIMS[name] for name in wrong], study)
    return kept


def headings_in_range(study: Study) -> bool:
    """Whether every initial heading that the study can give lies in (−π, π]."""
    for source in study.population.each_agent["heading"]:
        low, high = np.sort(source.ends())
        if source.kind == "uniform":  # which never draws its very end
            low += 1e-6
        if whole_turns([low, high]).any():
            return False
    return True


def _may_apply(claim: Claim, old: Tally) -> bool:
    excluding = (test for test, count in zip(claim.hypotheses, old.excluded, strict=False) if count)
    return bool(old.applicable.any()) or any(
        hypothesis not in _UNCHANGED_HYPOTHESES for hypothesis in excluding
    )


def may_count_again(summary: xr.Dataset, study: Study, accuracy: Accuracy) -> bool:
    """Without being asked to, and so only if that is quick."""
    return _is_whole(summary, study) and _is_small(study, accuracy)


def _is_whole(summary: xr.Dataset, study: Study) -> bool:
    """Whether it has all of the study's members, and the grid in the study's order."""
    axes = [axis for axis in study.axes if axis.name in summary.dims]
    grid = summary["count"].isel(status=0)
    return (
        int(summary["count"].sum()) == study.count
        and grid.dims == tuple(axis.name for axis in axes)
        and all(np.array_equal(summary[axis.name], axis.values) for axis in axes)
    )


def _is_small(study: Study, accuracy: Accuracy) -> bool:
    work = study.count * study.agents * accuracy.mean_steps
    return study.count <= _MOST_MEMBERS and work <= _MOST_WORK


def stored_tallies(summary: xr.Dataset) -> Tallies:
    """To judge by: outdated ones are brought up to date where that can be done."""
    tallies = tallies_as_stored(summary)
    return updated(tallies, summary) if is_outdated(summary) else tallies
