"""Whether a dataset's attributes still describe its members.

A join keeps the attributes of its first part, and a selection those of the whole. So each member
carries a hash of its run's settings and sampler. Values may also have been averaged or changed, so
a few members are run again. For formats 1 and 2, which have no hash, see `storage.old_formats`.
"""

from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.claims.tally import Cells
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Flags, Status, concatenate, select, size
from phasebalance.model.dataset import grid_of, hash_of
from phasebalance.model.settings import Settings, parameters
from phasebalance.model.variables import CONSTANTS
from phasebalance.simulation import accuracy
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.integration import integrate
from phasebalance.storage import old_formats
from phasebalance.storage.members import Reader
from phasebalance.storage.standard_form import (
    require_variables,
    restored,
    summary_in_order,
    with_joined_constants,
)
from phasebalance.study.study import GOLDEN, Study
from phasebalance.tolerances import MOST_ENDING_OTHERWISE, SAME_END, SINGLE_ROUNDING

_TRIED_WHEN_WHOLE = 32  # members: a result of the study's own shape is all one run's

OTHER_RUN = (
    "some members come from a run whose law, graphs, measures or integration are not those in the "
    "attributes, as after a join; use each run as it was written"
)
OTHER_ENDS = (
    "the members do not end as the dataset's law and settings say they should, as after joining "
    "runs that differ in those, or changing values; use each run as it was written"
)
_JOINED = (
    "Runs are joined along {}. If they share a seed they are not independent, "
    "and only the intervals in per_point can be trusted."
)
_NOT_WHOLE = (
    "a summary's tallies cannot be sliced, joined or converted; check each summary whole, "
    "and use per_point"
)


@dataclass(frozen=True)
class Provenance:
    """What can be relied on in judging a dataset's members."""

    sampler: str  # "none" unless they are a whole random sample
    accuracy: Accuracy
    doubt: str  # why no verdict can be given
    notes: list[str]

    @classmethod
    def of(cls, reader: Reader) -> "Provenance":
        dataset = reader.dataset
        study = Study.from_attributes(dataset.attrs) if "study" in dataset.attrs else None
        if study and study.agents != reader.agents:
            raise InputError(
                f"this dataset has {reader.agents} agents, and its study has {study.agents}; "
                "all of them shape the outcome, so keep them all, and join only groups of one size"
            )
        sampler = dataset.attrs.get("sampler", "none")
        own_hash = hash_of(reader.settings, sampler, bool(dataset.attrs.get("paired")))
        if not (reader.hashes <= {own_hash, None} and _as_drawn(reader)):
            sampler = "none"
        stored = Accuracy.from_attributes(dataset.attrs)
        if _has_other_settings(reader.hashes, reader.settings):
            return cls(sampler, stored or Accuracy(), OTHER_RUN, [])
        if study and stored and stored.changes and _is_whole(reader, study):
            first = next(reader.batches())
            tried = select(first, slice(min(_TRIED_WHEN_WHOLE, stored.members)))
            return cls(sampler, stored, _doubt(tried, reader, MOST_ENDING_OTHERWISE), [])
        tried = spread_members(reader)
        if None in reader.hashes:
            doubt = _doubt(tried, reader, old_formats.share_that_may_differ(dataset.attrs))
            doubt = doubt or old_formats.doubt_of_constants(dataset, reader.batches(), sampler)
        else:
            doubt = _doubt(tried, reader, MOST_ENDING_OTHERWISE)
        errors = stored or Accuracy()
        if size(tried) and not doubt:
            errors = _larger(
                accuracy.estimate(parameters(tried, reader.settings), reader.settings), errors
            )
        return cls(sampler, errors, doubt, _joins(reader, study) if sampler != "none" else [])


def _has_other_settings(hashes: set[int | None], settings: Settings) -> bool:
    """Whether some members had other settings, however they were drawn.

    Another step is enough: the errors in the attributes would not bound those members' own.
    """
    ways_to_draw = product(("none", "random", "sobol"), (False, True))
    return not hashes <= {None, *(hash_of(settings, *way) for way in ways_to_draw)}


def _as_drawn(reader: Reader) -> bool:
    """Picking members by their values biases statistics, and so does repeating them."""
    dataset = reader.dataset
    if "sample" not in dataset.variables:
        return False
    if dataset["status"].dtype.kind == "f":  # after `where`, or only `astype`
        if dataset.sizes.get("sample") != dataset.attrs.get("samples"):
            return False
        if dataset["status"].isnull().any().compute(scheduler="sync"):
            return False
    if "sample" in dataset.dims:
        return _evenly_spaced(dataset.indexes["sample"])
    if "partial" in dataset.attrs and dataset["status"].dims == ("member",):
        index = dataset["index"].compute(scheduler="sync").values
        done = int(dataset.attrs["partial"].split()[0].replace(",", ""))
        return len(index) == done and bool((np.diff(index) > 0).all())
    return dataset["sample"].ndim == 0


def _evenly_spaced(labels: Any) -> bool:
    if isinstance(labels, pd.RangeIndex):
        return True
    if labels.dtype.kind not in "iuf":
        return False
    gaps = np.diff(np.sort(labels))
    return bool((gaps > 0).all() and len(np.unique(gaps)) <= 1)


def _is_whole(reader: Reader, study: Study) -> bool:
    """Whether it has the study's shape, and begins and ends with the study's own members."""
    if list(study.sizes().items()) != list(zip(reader.dims, reader.shape, strict=True)):
        return False
    if reader.dataset["status"].dtype.kind == "f":
        return False
    for index in (0, study.count - 1):
        stored, drawn = reader.member(index), study.members(np.array([index]))
        for name, values in parameters(drawn, reader.settings).items():
            if name not in stored or not np.allclose(
                stored[name], values, rtol=SINGLE_ROUNDING, atol=0
            ):
                return False
    return True


def spread_members(reader: Reader) -> Columns:
    share = accuracy.sample_size(reader.agents, reader.settings) / reader.count
    if reader.dataset["status"].dtype.kind == "f":  # most may be masked
        unmasked = int(reader.dataset["status"].count().compute(scheduler="sync"))
        share *= reader.count / max(unmasked, 1)
    picked, seen = [], 0
    for batch in reader.batches():
        places = seen + np.arange(size(batch))
        picked.append(select(batch, places * GOLDEN % 1 < share))
        seen += size(batch)
    return _finite(concatenate(picked), reader.settings)


def _finite(members: Columns, settings: Settings) -> Columns:
    finite = np.ones(size(members), bool)
    for values in parameters(members, settings).values():
        finite &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return select(members, finite)


def _doubt(members: Columns, reader: Reader, allowed: float) -> str:
    """Runs these members again. `allowed` is the share of them that may end otherwise."""
    settings = reader.settings
    # Many groups under the general law never settle, and end with their duration.
    runs_its_time = bool(settings.duration) and settings.is_general(members)
    ended = select(members, (members["status"] != Status.UNSETTLED) | runs_its_time)
    ended = _finite(ended, settings)
    if not size(ended):
        return ""
    try:
        again = integrate(parameters(ended, settings), settings)
    except InputError:  # the settings cannot even integrate them
        return OTHER_ENDS
    if settings.is_written or None not in reader.hashes:
        return OTHER_ENDS if _ends_differ(ended, again, settings).mean() > allowed else ""
    is_joined = old_formats.ends_otherwise(ended, again, settings).mean() > allowed
    has_moved = _ends_differ(ended, again, settings).mean() > MOST_ENDING_OTHERWISE
    return OTHER_ENDS if is_joined or (has_moved and reader.may_be_reduced()) else ""


def _ends_differ(stored: Columns, again: Columns, settings: Settings) -> Flags:
    """Which members end far from where they did, in their status, states or measures."""
    differs = stored["status"] != again["status"]
    names = [*(f"final_{state}" for state in settings.states), *dict(settings.measures)]
    for name in stored.keys() & again.keys() & set(names):
        close = np.isclose(stored[name], again[name], SAME_END, SAME_END, equal_nan=True)
        differs |= ~close.reshape(len(differs), -1).all(axis=1)
    return differs


def _larger(estimated: Accuracy, stored: Accuracy) -> Accuracy:
    names = [field.name for field in fields(Accuracy) if field.name.endswith("_error")]
    errors = {name: max(getattr(estimated, name), getattr(stored, name)) for name in names}
    return replace(estimated, **errors)


def _joins(reader: Reader, study: Study | None) -> list[str]:
    own = {"sample", "member", *(axis.name for axis in (study.axes if study else ()))}
    joined = [dim for dim in reader.dims if dim not in own and reader.dataset.sizes[dim] > 1]
    return [_JOINED.format(" and ".join(joined))] if joined else []


def require_own_settings(reader: Reader, index: int, member: Columns) -> None:
    """One member may be an exception near a border, so the others are asked too."""
    if _has_other_settings(reader.hashes_of(index), reader.settings):
        raise InputError(OTHER_RUN)
    if _doubt(member, reader, allowed=0) and (doubt := Provenance.of(reader).doubt):
        raise InputError(doubt)


def require_own_constants(dataset: xr.Dataset) -> None:
    """Refuse to make members again from a study whose constants are not theirs."""
    dataset = with_joined_constants(dataset)
    for name in CONSTANTS:
        both = name in dataset.attrs and name in dataset
        if both and not np.allclose(
            dataset[name], dataset.attrs[name], rtol=SINGLE_ROUNDING, atol=0
        ):
            raise InputError(
                f"{name} is not that of the study in the attributes, as after a join; "
                "use each run as it was written"
            )


def whole_summary(summary: xr.Dataset) -> tuple[xr.Dataset, Study]:
    """A summary with its grid in the order of its study, and that study."""
    require_variables(summary, ("count",), ("study", "samples"))
    if "status" not in summary["count"].dims:
        raise InputError(_NOT_WHOLE)
    study = Study.from_attributes(summary.attrs)
    cells = Cells.for_grid(study.points, study.sampler)
    if grid_of(summary).size != cells.points or summary["count"].dtype.kind == "f":
        raise InputError(_NOT_WHOLE)
    if summary.sizes.get("scramble", cells.scrambles) != cells.scrambles:
        raise InputError(_NOT_WHOLE)
    require_own_constants(summary)
    summary = restored(summary)
    grid = grid_of(summary).dims
    axes = [axis for axis in study.axes if axis.name in grid]
    if np.prod([summary.sizes[axis.name] for axis in axes]) != cells.points:
        raise InputError(f"this summary's axes are {grid}; give them the names that its study has")
    summary = summary.squeeze([dim for dim in grid if dim not in {axis.name for axis in axes}])
    for axis in axes:
        summary = _in_order(summary, axis.name, axis.values)
    return summary_in_order(summary, tuple(axis.name for axis in axes)), study


def _in_order(summary: xr.Dataset, dim: str, wanted: Any) -> xr.Dataset:
    labels = summary[dim].values
    if len(np.unique(labels)) != len(np.unique(wanted)):
        raise InputError(_NOT_WHOLE)
    if labels.dtype.kind not in "iuf" or not np.allclose(np.sort(labels), np.sort(wanted)):
        return summary  # under the user's own labels
    ranks = np.argsort(np.argsort(wanted, kind="stable"))
    return summary.isel({dim: np.argsort(labels, kind="stable")[ranks]})
