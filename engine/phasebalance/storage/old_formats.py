"""Reads what earlier releases stored.

Format 2 differs from format 1 in these ways:

- `reference_direction` takes the initial headings in (−π, π]. Format 1 took them as given.
- A constant `omega` or `gain_error` is a variable, such as `constant_omega`, as well as an
  attribute.
- Labels are stored as characters, and unsorted axes in sorted order. That needs nothing here.
- A summary has circular means, and revised tallies, for which see `analysis.outdated_tallies`.
- An unfinished run writes its members into a draft. Format 1 kept them in chunks.

Format 3 only adds: written laws, measures with their quantiles, links, and `settings_hash`.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.claims.tally import OLDEST_VALID
from phasebalance.errors import StudyWarning
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Floats,
    Integers,
    select,
    whole_turns,
)
from phasebalance.model.dataset import with_constants
from phasebalance.storage import chunks
from phasebalance.storage.directions import CIRCULAR_MEAN, MEASURED, bin_centres, circular_moments
from phasebalance.storage.draft import Finished
from phasebalance.storage.grid import Grid
from phasebalance.storage.statistics import ROWS, Moments
from phasebalance.study.study import Study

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
    """With every variable as in format 2. A large result stays lazy."""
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


def differs_in_format_1(study: Study) -> bool:
    """Whether any of its members can have had another reference direction in format 1."""
    if study.settings.is_written:
        return False
    headings = study.population.each_agent["heading"]
    return bool(whole_turns([source.ends() for source in headings]).any())


def warn_if_stale(path: Path, attributes: dict[Any, Any]) -> None:
    """A summary has no members from which to work its directions out again."""
    if not is_format_1(attributes) or not {"study", "samples"} <= attributes.keys():
        return
    if differs_in_format_1(Study.from_attributes(attributes)):
        message = f"{path}: {STALE_SUMMARY}; for its directions, run it with --overwrite"
        warnings.warn(message, StudyWarning, stacklevel=4)


def is_outdated(summary: xr.Dataset) -> bool:
    """Whether some of its members were reduced by the release that wrote format 1."""
    if "claim_revision" in summary:
        return bool((summary["claim_revision"] < OLDEST_VALID).any())
    return "claim_id" in summary.variables


def upgraded_summary(summary: xr.Dataset) -> xr.Dataset:
    """With a circular mean, estimated from what format 1 stored to within about half a bin."""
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
    """The same, to be read while the run is unfinished."""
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
