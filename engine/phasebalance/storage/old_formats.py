"""Reads what earlier releases stored.

Format 2 differs from format 1 in these ways:

- `reference_direction` takes the initial headings in (−π, π]. Format 1 took them as given.
- A constant `omega` or `gain_error` is a variable, such as `constant_omega`, as well as an
  attribute.
- Labels are stored as characters, and unsorted axes in sorted order. That needs nothing here.
- A summary has circular means, and revised tallies.
- An unfinished run writes its members into a draft. Format 1 kept them in chunks.

Format 3 only adds: written laws, measures with their quantiles, links, and `settings_hash`.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.claims.claim import Claim
from phasebalance.claims.tally import OLDEST_VALID, Tallies, Tally, recount
from phasebalance.errors import StudyWarning
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Flags,
    Floats,
    Integers,
    Status,
    select,
    whole_turns,
)
from phasebalance.model.dataset import is_written, with_constants
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.built_in import step_rule
from phasebalance.storage import chunks
from phasebalance.storage.arrays import Grid
from phasebalance.storage.chunks import Finished
from phasebalance.storage.directions import CIRCULAR_MEAN, MEASURED, bin_centres, circular_moments
from phasebalance.storage.statistics import ROWS, Moments
from phasebalance.study.study import Study
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.tolerances import (
    FALSE_ALARM_OF_A_JOIN,
    FINEST_ACCURACY,
    LEAST_TESTED_ERROR,
    MOST_MOVED_IN_A_SECOND_RUN,
    MOST_MOVED_SINCE_AN_EARLIER_ENGINE,
    SAME_END,
    SAME_PEAK,
    SAME_SETTLING_TIME,
    SHARE_LOST_TO_ROUNDING,
    SINGLE_ROUNDING,
)

_NEEDED = ("initial_heading", "final_heading", "reference_direction")
_HEADINGS_AT_ONCE = 2**20
_MEASURES_OF_FORMAT_2 = ("mean_order_parameter", "closest_approach")

STALE_SUMMARY = (
    "this summary is in format 1, which chose the reference agent without bringing the headings "
    "into (−180°, 180°], and some lie outside"
)


def is_format_1(attributes: Mapping[Any, Any]) -> bool:
    return bool(attributes.get("format_version") == 1)


def _reference_direction(initial: Floats, final: Floats, stored: Floats) -> Floats:
    turns = whole_turns(initial)
    lowest = np.argmin(initial - turns, axis=-1, keepdims=True)
    direction = np.take_along_axis(final - turns, lowest, axis=-1).squeeze(-1)
    return np.where(turns.any(axis=-1), direction, stored).astype(stored.dtype)


def upgraded_members(members: Columns) -> Columns:
    """Members that are up to date already stay as they are."""
    direction = _reference_direction(*(members[name] for name in _NEEDED))
    return members | {"reference_direction": direction}


def upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """A result of format 1 with every variable as in format 2. A large one stays lazy."""
    if "status" in dataset:
        dataset = with_constants(dataset)
    dataset = upgraded_summary(dataset)
    if not all(name in dataset for name in _NEEDED):
        return dataset
    initial, final, stored = (dataset.variables[name] for name in _NEEDED)
    of_each_agent = {*stored.dims, "agent"}
    if "agent" in stored.dims or not set(initial.dims) == set(final.dims) == of_each_agent:
        return dataset  # cut by the user, in a way that reading its members will refuse
    if initial.size > _HEADINGS_AT_ONCE and stored.dims and not initial.chunks:
        slowest = stored.dims[0]
        rows = {slowest: max(1, _HEADINGS_AT_ONCE * stored.sizes[slowest] // initial.size)}
        initial, final, stored = (variable.chunk(rows) for variable in (initial, final, stored))
    direction = xr.apply_ufunc(
        _reference_direction,
        initial,
        final,
        stored,
        input_core_dims=[["agent"], ["agent"], []],
        dask="parallelized",
        output_dtypes=[stored.dtype],
    )
    direction.attrs = stored.attrs
    return dataset.assign(reference_direction=direction)


def _differs_in_format_1(study: Study) -> bool:
    """Whether any of its members can have had another reference direction in format 1."""
    if study.settings.is_written:
        return False
    headings = study.population.each_agent["heading"]
    return bool(whole_turns([source.ends() for source in headings]).any())


def is_stale_summary(study: Study, attributes: Mapping[Any, Any]) -> bool:
    """Whether a stored summary of this study has directions that format 1 chose otherwise."""
    return study.keeps_summary and is_format_1(attributes) and _differs_in_format_1(study)


def discard_stale_chunks(folder: Path, study: Study, manifest: Mapping[Any, Any] | None) -> None:
    """Remove such a summary's unfinished chunks. With no manifest they may be of format 1."""
    if is_stale_summary(study, manifest or {"format_version": 1}):
        for chunk in chunks.listed_chunks(folder, study.digest()):
            chunk.path(folder).unlink()


def with_revisions(summary: xr.Dataset) -> xr.Dataset:
    """A summary with the revision of each tally, which format 1 did not store."""
    if "claim_revision" in summary:
        return summary
    return summary.assign(claim_revision=("claim", np.ones(summary["claim_id"].size, int)))


def warn_if_stale(path: Path, attributes: dict[Any, Any]) -> None:
    """A summary has no members from which to work its directions out again."""
    if not is_format_1(attributes) or not {"study", "samples"} <= attributes.keys():
        return
    if _differs_in_format_1(Study.from_attributes(attributes)):
        message = f"{path}: {STALE_SUMMARY}; for its directions, run it with --overwrite"
        warnings.warn(message, StudyWarning, stacklevel=4)


def is_outdated(summary: xr.Dataset) -> bool:
    """Whether some of its members were reduced by the release that wrote format 1."""
    if "claim_revision" in summary:
        return bool((summary["claim_revision"] < OLDEST_VALID).any())
    return "claim_id" in summary.variables


def upgraded_summary(summary: xr.Dataset) -> xr.Dataset:
    """A summary of format 1 with a circular mean, estimated to within about half a bin."""
    needed = ("histogram", "reference_direction_mean", "reference_direction_variance")
    if CIRCULAR_MEAN in summary or not all(name in summary for name in needed):
        return summary
    mean, variance = summary["reference_direction_mean"], summary["reference_direction_variance"]
    histogram = summary["histogram"].transpose(*mean.dims, "bin").values
    resultant = _estimated_resultant(histogram, mean.values, variance.values)
    moments = circular_moments(resultant, histogram.sum(axis=-1))
    return summary.assign(
        {
            name: (mean.dims, values, {"long_name": long_name, "units": units})
            for name, (values, long_name, units) in moments.items()
        }
    )


def _estimated_resultant(histogram: Integers, mean: Floats, variance: Floats) -> Complexes:
    """Directions that lie close together are told better by their moments than by their bins."""
    from_bins = histogram @ np.exp(1j * bin_centres(histogram.shape[-1]))
    from_moments = histogram.sum(axis=-1) * np.exp(1j * mean - variance / 2)
    return np.where(variance < 0.01, from_moments, from_bins)


def upgraded_chunk(arrays: Columns) -> Columns:
    """A chunk of a summary, with the arrays that it would have today."""
    renamed = {name: ROWS + name for name in _MEASURES_OF_FORMAT_2}
    arrays = {renamed.get(key, key): values for key, values in arrays.items()}
    if "histogram" not in arrays or "resultant" in arrays:
        return arrays
    moments, row = Moments(*arrays["moments"]), MEASURED.index("reference_direction")
    resultant = _estimated_resultant(arrays["histogram"], moments.mean[row], moments.variance[row])
    claims = {key.rpartition(".")[0] for key in arrays if "." in key}
    revisions = {f"{claim}.revision": np.array(1) for claim in claims}
    return arrays | revisions | {"resultant": resultant}


def members_by_place(
    folder: Path, digest: str, grid: Grid
) -> Iterator[tuple[range, Callable[[], Columns]]]:
    """What a run of format 1 has saved. Its chunks go by index; places agree for whole samples."""
    step = grid.count // grid.sizes.get("sample", 1) if grid.orders else 1

    def load(chunk: chunks.Chunk, places: range) -> Columns:
        members = upgraded_members(chunks.load(chunk.path(folder)))
        return select(members, grid.indices(places.start, places.stop) - chunk.start)

    for chunk in chunks.listed_chunks(folder, digest):
        stop = min(chunk.stop, grid.count)
        places = range(ceil(chunk.start / step) * step, stop // step * step)
        if places and chunks.is_sound(chunk.path(folder)):
            yield places, partial(load, chunk, places)


def members_by_index(folder: Path, study: Study) -> Finished:
    """What a run of format 1 has saved, to be read while it is unfinished."""
    digest = study.digest()

    def read(name: str, members: range) -> Any:
        path = chunks.Chunk(members.start, members.stop, digest).path(folder)
        if name == "reference_direction":
            return upgraded_members(chunks.load(path))[name]
        return chunks.load(path, [name])[name]

    done = chunks.saved_chunks(folder, digest, range(study.count))
    names = list(chunks.load(done[0].path(folder))) if done else []
    ranges = [chunk.members for chunk in done]
    return Finished(ranges, names, lambda members: np.arange(members.start, members.stop), read)


# Tallies of revision 1, which summaries of format 1 hold. They took the cyclic order for slots
# (0, 1, 2), allowed `decay-rate` too little error, and numbered agents by their headings as given.

_MOST_WORK = 10**9  # steps of single agents, to count again: some seconds
_MOST_RECOUNTED = 10**6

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


def upgraded_tallies(tallies: Tallies, summary: xr.Dataset) -> Tallies:
    """A summary's tallies to judge by. Those of revision 1 are counted again, if that is quick.

    Those that the changes of rules do not touch are kept. What is left gets no verdict.
    """
    if not is_outdated(summary):
        return tallies
    study = Study.from_attributes(summary.attrs)
    changed = {"decay-rate"}
    if study.agents == 3:
        changed |= _ON_SLOTS
    if not _headings_in_range(study):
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


def _headings_in_range(study: Study) -> bool:
    """Whether every initial heading that the study can give lies in (−π, π]."""
    for source in study.population.each_agent["heading"]:
        low, high = np.sort(source.ends())
        if source.kind == "uniform":  # which never draws its very end
            low += SINGLE_ROUNDING
        if whole_turns([low, high]).any():
            return False
    return True


def _may_apply(claim: Claim, old: Tally) -> bool:
    excluding = (test for test, count in zip(claim.hypotheses, old.excluded, strict=False) if count)
    return bool(old.applicable.any()) or any(
        hypothesis not in _UNCHANGED_HYPOTHESES for hypothesis in excluding
    )


def may_count_again(summary: xr.Dataset, study: Study, accuracy: Accuracy) -> bool:
    """Whether a summary is whole, and so quick to make again that nobody need be asked."""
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
    return study.count <= _MOST_RECOUNTED and work <= _MOST_WORK


# Joins. Before format 3 a member does not say what its run's settings were, and a join keeps only
# the first run's attributes. So some members are run again, as those attributes say they were.

_OTHER_GAIN_ERROR = (
    "the gains do not fit gain_error, as after joining runs that hold it as an attribute only; "
    "open each with pb.open_result before joining them"
)


def ends_otherwise(stored: Columns, again: Columns, settings: Settings) -> Flags:
    """Which members end further from their second run than a step or a precision explains."""
    settled = stored["status"] == Status.SETTLED
    order, order_again = stored["order_parameter"], again["order_parameter"]
    if settings.is_general(stored):  # whose goal need not be p = 0
        is_off = np.abs(order - order_again) > (3 * settings.tolerance + SAME_END) * (
            1 + order_again
        )
    else:
        is_off = order > 1.01 * settings.tolerance + FINEST_ACCURACY
    otherwise = (settled & is_off) | (stored["status"] != again["status"])
    peak, peak_again = stored["peak_turn_rate"], again["peak_turn_rate"]
    otherwise |= ~np.isclose(peak, peak_again, rtol=SAME_PEAK, atol=SINGLE_ROUNDING)
    if "settling_time" in stored:
        step, _ = step_rule.steps(stored, settings)
        apart = np.abs(stored["settling_time"] - again["settling_time"])
        otherwise |= apart > SAME_SETTLING_TIME * stored["settling_time"] + 3 * step
    return otherwise


def share_that_may_differ(attributes: Mapping[Any, Any]) -> float:
    """Near a border, a member of an earlier engine may well end elsewhere in this one."""
    is_earlier = is_format_1(attributes) or " " in attributes.get("engine", "")
    return MOST_MOVED_SINCE_AN_EARLIER_ENGINE if is_earlier else MOST_MOVED_IN_A_SECOND_RUN


def doubt_of_constants(dataset: xr.Dataset, batches: Iterable[Columns], sampler: str) -> str:
    """Why the members cannot have the gain error in the attributes; nothing if they can."""
    is_constant = "gain_error" not in dataset or not dataset["gain_error"].ndim
    if is_written(dataset) or "study" not in dataset.attrs or not is_constant:
        return ""
    status, random = dataset["status"], sampler != "none"
    points = status.size // status.sizes["sample"] if random and "sample" in status.dims else 1
    return "" if _gain_error_fits(batches, points, random) else _OTHER_GAIN_ERROR


def _gain_error_fits(batches: Iterable[Columns], points: int, random: bool) -> bool:
    """Whether no error exceeds σ, and a random sample's are uniform up to it at every point."""
    count, total, largest = np.zeros((3, points))
    for members in batches:
        if not {"nominal_gain", "gain_error"} <= members.keys():
            return True
        with np.errstate(all="ignore"):
            error = np.abs(members["gain"] / members["nominal_gain"] - 1)
            sigma = members["gain_error"][:, None]
            if (error > sigma + SINGLE_ROUNDING).any():
                return False
            share = error / sigma
        known = np.isfinite(share) & (sigma > LEAST_TESTED_ERROR)
        point = np.broadcast_to(members["index"][:, None] % points, share.shape)[known]
        count += np.bincount(point, minlength=points)
        total += np.bincount(point, share[known], points)
        np.maximum.at(largest, point, share[known])
    false_alarm = FALSE_ALARM_OF_A_JOIN / points
    too_small = np.minimum(largest + SHARE_LOST_TO_ROUNDING, 1) ** count < false_alarm
    hoeffding = np.sqrt(count * np.log(1 / false_alarm) / 2)
    return not random or not (too_small | (count / 2 - total > hoeffding)).any()
