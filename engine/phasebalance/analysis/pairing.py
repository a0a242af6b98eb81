"""Differences between two results that share their draws, with paired intervals.

Samples are independent of each other, though the members of one sample are not. So each sample
gives one difference, over whatever grid the results have, and the interval comes from those.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from phasebalance.errors import InputError
from phasebalance.model.columns import SCRAMBLES, Columns, Floats, size
from phasebalance.model.variables import is_summary
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.members import Reader, member_dims
from phasebalance.study.study import Study
from phasebalance.text import counted, suggestion
from phasebalance.verdicts import layout
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.requirement import Requirement, requirements_of
from phasebalance.verdicts.statistics import CONFIDENCE, FALSE_ALARM

_OUTCOMES = ("settling_time", "peak_turn_rate", "closest_approach", "mean_order_parameter")
_FEWEST = 30  # samples


class Difference(NamedTuple):
    """Of a claim's failure rate or a measure's mean: the second result's, less the first's."""

    first: float
    second: float
    difference: float
    interval: list[float]  # at 95 %; it allows for either outcome of undecided members
    samples: int
    left_out: int  # samples in which a member has no finite value
    is_rate: bool
    is_clear: bool  # beyond the tolerance and beyond chance, with all differences tested together


class _Sums(NamedTuple):
    """Over the members of each sample."""

    value: Floats
    undecided: Floats
    members: Floats
    missing: Floats


def paired_differences(
    first: xr.Dataset, second: xr.Dataset, tolerance: float
) -> dict[str, Difference]:
    """By claim and measure. It is empty unless the two results share their draws."""
    results = first, second
    if any(is_summary(r) or "study" not in r.attrs or "sample" not in r.dims for r in results):
        return {}
    if any("sample" not in r.coords or r["sample"].dtype.kind not in "iu" for r in results):
        return {}
    studies = [Study.from_attributes(result.attrs) for result in results]
    samples = np.intersect1d(first["sample"], second["sample"])
    if len(samples) < _FEWEST or not _share_draws(results, studies):
        return {}
    # A result of two methods or steps differs surely, if slightly, in how long it took to settle.
    others = _OUTCOMES if any(study.file.paired for study in studies) else ()
    ours, theirs = (_sums(*pair, samples, others) for pair in zip(results, studies, strict=True))
    groups = samples % SCRAMBLES if studies[0].sampler == "sobol" else np.arange(len(samples))
    shared = [key for key in ours if key in theirs]
    found = {}
    for name, is_rate in shared:
        pair = ours[name, is_rate], theirs[name, is_rate]
        if difference := _difference(*pair, groups, is_rate, tolerance, len(shared)):
            found[f"{name} (measure)" if name in found else name] = difference
    return found


def _share_draws(results: tuple[xr.Dataset, xr.Dataset], studies: list[Study]) -> bool:
    ours, theirs = ((s.file.seed, s.sampler, s.population.draws) for s in studies)
    grids = [tuple(result.sizes[dim] for dim in member_dims(result)[1:]) for result in results]
    if ours != theirs or np.prod(grids[0]) != np.prod(grids[1]):
        return False
    if all(study.paired or study.points == 1 for study in studies):
        return True
    # Otherwise a member's draws depend on its place in the grid.
    is_whole = {*grids, *(study.grid for study in studies)} == {grids[0]}
    return is_whole and not any(study.paired for study in studies)


def _sums(
    result: xr.Dataset, study: Study, samples: np.ndarray, others: tuple[str, ...]
) -> dict[tuple[str, bool], _Sums]:
    """By name, and by whether it is a rate."""
    reader = Reader(result)
    names = [name for name in (*study.file.measure, *others) if name in result.data_vars]
    accuracy = Accuracy.from_attributes(result.attrs) or Accuracy()

    def of_block(block: Columns) -> tuple[np.ndarray, dict[tuple[str, bool], _Sums]]:
        if not size(block):
            return block["sample"], {}
        batch = Batch(block, reader.settings, accuracy)
        found = {(name, True): _failures(c, batch) for name, c in requirements_of(study).items()}
        found |= {(name, block[name].dtype == bool): _values(block[name]) for name in names}
        return block["sample"], found

    totals: dict[tuple[str, bool], _Sums] = {}
    for numbers, found in reader.map(of_block, "pairing"):
        shared = np.isin(numbers, samples)
        places = np.searchsorted(samples, numbers[shared])
        for key, each in found.items():
            if key not in totals:
                totals[key] = _Sums(*np.zeros((4, len(samples))))
            for total, values in zip(totals[key], each, strict=True):
                np.add.at(total, places, values[shared].astype(float))
    return totals


def _failures(claim: Requirement, batch: Batch) -> _Sums:
    seen = claim.assess(batch)
    undecided = seen.applicable & ~seen.decided
    return _Sums(*np.array([seen.violated, undecided, seen.applicable, np.zeros(batch.count)]))


def _values(values: Floats) -> _Sums:
    """A measure that each agent has counts by its mean over the agents."""
    with np.errstate(invalid="ignore"):
        means = values.reshape(len(values), -1).mean(axis=1)
    finite = np.isfinite(means)
    return _Sums(*np.array([np.where(finite, means, 0), np.zeros(len(means)), finite, ~finite]))


def _difference(
    first: _Sums, second: _Sums, groups: np.ndarray, is_rate: bool, tolerance: float, tests: int
) -> Difference | None:
    """`groups` says which samples are independent of each other."""
    kept = (first.missing == 0) & (second.missing == 0)
    first, second = (_Sums(*(each[kept] for each in sums)) for sums in (first, second))
    _, groups = np.unique(groups[kept], return_inverse=True)
    if not first.members.any() or not second.members.any() or not groups.any():
        return None
    ends = partial(_interval, first, second, groups, is_rate)
    ours, theirs = (float(sums.value.sum() / sums.members.sum()) for sums in (first, second))
    low, high = ends(FALSE_ALARM / tests / 2)
    is_clear = max(low, -high) > tolerance * (1 + abs(ours))
    interval = ends((1 - CONFIDENCE) / 2)
    counts = int(kept.sum()), int((~kept).sum())
    return Difference(ours, theirs, theirs - ours, interval, *counts, is_rate, is_clear)


def _interval(
    first: _Sums, second: _Sums, groups: np.ndarray, is_rate: bool, tail: float
) -> list[float]:
    ends = []
    for sign, ours, theirs in (
        (-1, first.value + first.undecided, second.value),
        (1, first.value, second.value + second.undecided),
    ):
        our_mean, our_parts = _mean_and_parts(ours, first.members)
        their_mean, their_parts = _mean_and_parts(theirs, second.members)
        parts = np.bincount(groups, their_parts - our_parts)
        variance = parts @ parts * len(parts) / (len(parts) - 1)
        # Few pairs may disagree, or none. So one is added each way (Bonett and Price, 2012).
        one = max(sums.members.max() / sums.members.sum() for sums in (first, second)) * is_rate
        half = stdtrit(len(parts) - 1, 1 - tail) * np.sqrt(variance + 2 * one**2) + one
        ends.append(their_mean - our_mean + sign * half)
    return (np.clip(ends, -1, 1) if is_rate else np.array(ends)).tolist()


def _mean_and_parts(values: Floats, members: Floats) -> tuple[float, Floats]:
    """The mean over all members, and each sample's part in its error."""
    mean = values.sum() / members.sum()
    return float(mean), (values - mean * members) / members.sum()


def table_of(differences: dict[str, Difference], first: str, second: str) -> str:
    """`first` and `second` are the titles of the two results."""
    rows = [["", first, second, "paired difference, at 95 %"]]
    for name, each in differences.items():
        low, high = each.interval
        told = f"{each.difference:+.4g} ({low:+.4g} to {high:+.4g})"
        if each.left_out:
            told += f", without {counted(each.left_out, 'sample')} in which a value is not finite"
        kind = "rate" if each.is_rate else "mean"
        rows.append([f"{kind} of {name}", f"{each.first:.4g}", f"{each.second:.4g}", told])
    return layout.table(rows)


def along_axis(result: xr.Dataset, axis: str, tolerance: float = 1e-6) -> tuple[str, bool]:
    """Tables that compare each value of an axis with its first, and whether any differs clearly."""
    if "paired" not in result.attrs:
        raise InputError("its grid points have different draws; run it with paired = true")
    if is_summary(result):
        raise InputError('a summary holds no members to pair; run it with keep = "members"')
    axes = member_dims(result)[1:]
    if axis not in axes or result.sizes[axis] < 2:
        raise InputError(f"there is no axis {axis:.60} to compare along; {suggestion(axis, axes)}")
    first, *others = (f"{axis} = {value:.6g}" for value in result[axis].values)
    tables, differs = [], False
    for place, title in enumerate(others, 1):
        found = paired_differences(result.isel({axis: 0}), result.isel({axis: place}), tolerance)
        if not found:
            raise InputError(
                f"there is nothing to pair; give a claim or a measure, and {_FEWEST} samples"
            )
        tables.append(table_of(found, first, title))
        differs |= any(each.is_clear for each in found.values())
    return "\n\n".join(tables), differs
