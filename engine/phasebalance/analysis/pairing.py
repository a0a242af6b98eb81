"""Differences between results that share their draws, with paired intervals.

Samples are independent of each other, though the members of one sample are not. So each sample
gives one difference, over whatever grid the results have, and the interval comes from those.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from phasebalance.claims.batch import Batch
from phasebalance.claims.requirement import Requirement, requirements_of
from phasebalance.claims.tally import Doubts
from phasebalance.errors import InputError
from phasebalance.model.columns import SCRAMBLES, Columns, Floats, Integers, size
from phasebalance.model.dataset import is_summary
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.members import Reader, member_dims
from phasebalance.study.study import Study
from phasebalance.text import counted, suggestion, wrapped_table
from phasebalance.tolerances import CONFIDENCE, DEFAULT_AGREEMENT, FALSE_ALARM, FEWEST_TO_COMPARE
from phasebalance.verdicts.rates import step_bias

_OUTCOMES = ("settling_time", "peak_turn_rate", "closest_approach", "mean_order_parameter")
_SAMPLES_AT_ONCE = 2**18
_GROUPS = 2**14  # into which samples are summed, so that memory does not grow with them
_FEW_VALUES, _FEW_MEMBERS = 4, 2_000_000  # an axis and a result that are compared unasked


class Difference(NamedTuple):
    """The second result's failure rate or mean, less the first's."""

    first: float
    second: float
    difference: float
    interval: list[float]  # at 95 %; it allows for either outcome of undecided members
    samples: int
    left_out: int  # samples in which a member has no finite value
    is_rate: bool
    is_clear: bool  # beyond the tolerance and beyond chance, with all differences tested together


class _Sums(NamedTuple):
    """Sums over the members of each sample, or of each group of samples."""

    value: Floats
    members: Floats
    missing: Floats
    undecided: Floats
    unconverged: Floats  # these two are as in an `Assessment`
    drift: Floats


class _Quantity(NamedTuple):
    name: str
    is_rate: bool
    is_claim: bool


class _Pair:
    """One quantity in two results, summed into groups that are independent of each other."""

    def __init__(self, groups: int) -> None:
        self._sums = np.zeros((2, len(_Sums._fields), groups))
        self.samples = self.left_out = 0
        self._most_members = 0.0  # of one sample

    def add(self, samples: Integers, first: _Sums, second: _Sums) -> None:
        kept = (first.missing == 0) & (second.missing == 0)
        groups = samples[kept] % self._sums.shape[-1]
        np.add.at(self._sums.T, groups, np.array([first, second]).T[kept])
        self.samples += int(kept.sum())
        self.left_out += int((~kept).sum())
        self._most_members = max(self._most_members, first.members.max(), second.members.max())

    def _both(self) -> tuple[_Sums, _Sums]:
        """The two results' sums, without the empty groups."""
        first, second = self._sums[..., self._sums.any(axis=(0, 1))]
        return _Sums(*first), _Sums(*second)

    def difference(self, is_rate: bool, tolerance: float, tests: int) -> Difference | None:
        first, second = self._both()
        if min(np.count_nonzero(first.members), np.count_nonzero(second.members)) < 2:
            return None
        ours, theirs = (float(sums.value.sum() / sums.members.sum()) for sums in (first, second))
        low, high = self._interval(is_rate, FALSE_ALARM / tests / 2)
        is_clear = max(low, -high) > tolerance * (1 + abs(ours))
        interval = self._interval(is_rate, (1 - CONFIDENCE) / 2)
        return Difference(
            ours, theirs, theirs - ours, interval, self.samples, self.left_out, is_rate, is_clear
        )

    def _interval(self, is_rate: bool, tail: float) -> list[float]:
        first, second = self._both()
        # Few pairs may disagree, or none. So one is added each way (Bonett and Price, 2012).
        one = is_rate * self._most_members / min(first.members.sum(), second.members.sum())
        biases = np.array([-_bias(first), _bias(second)])
        ends = []
        for sign, ours, theirs in (
            (-1, first.value + first.undecided, second.value),
            (1, first.value, second.value + second.undecided),
        ):
            our_mean, our_parts = _mean_and_parts(ours, first.members)
            their_mean, their_parts = _mean_and_parts(theirs, second.members)
            parts = their_parts - our_parts
            variance = parts @ parts * len(parts) / (len(parts) - 1)
            half = stdtrit(len(parts) - 1, 1 - tail) * np.sqrt(variance + 2 * one**2) + one
            half += np.maximum(sign * biases, 0).sum()
            ends.append(their_mean - our_mean + sign * half)
        return (np.clip(ends, -1, 1) if is_rate else np.array(ends)).tolist()


def _bias(sums: _Sums) -> float:
    doubts = Doubts(0, sums.unconverged.sum(), 0, sums.drift.sum())
    return float(step_bias(doubts, sums.members.sum()))


def _mean_and_parts(values: Floats, members: Floats) -> tuple[float, Floats]:
    """The mean over all members, and each group's part in its error."""
    mean = values.sum() / members.sum()
    return float(mean), (values - mean * members) / members.sum()


def paired_differences(
    first: xr.Dataset, second: xr.Dataset, tolerance: float = DEFAULT_AGREEMENT
) -> dict[str, Difference]:
    """The difference in each claim and measure, if the two results share their draws."""
    results = first, second
    if not all(map(_has_numbered_samples, results)):
        return {}
    studies = [Study.from_attributes(result.attrs) for result in results]
    samples = np.intersect1d(first["sample"], second["sample"])
    if len(samples) < FEWEST_TO_COMPARE or not _share_draws(results, studies):
        return {}
    groups = SCRAMBLES if studies[0].sampler == "sobol" else _GROUPS
    pairs: dict[_Quantity, _Pair] = {}
    for start in range(0, len(samples), _SAMPLES_AT_ONCE):
        some = samples[start : start + _SAMPLES_AT_ONCE]
        ours, theirs = _sums(first, studies[0], some), _sums(second, studies[1], some)
        for quantity in [quantity for quantity in ours if quantity in theirs]:
            pairs.setdefault(quantity, _Pair(groups)).add(some, ours[quantity], theirs[quantity])
    is_meant = any(study.file.paired for study in studies)
    found = {}
    for (name, is_rate, is_claim), pair in pairs.items():
        # Two methods or steps differ surely, if slightly, in a built-in outcome such as a time.
        is_tested = is_meant or is_claim or name not in _OUTCOMES
        if difference := pair.difference(is_rate, tolerance if is_tested else np.inf, len(pairs)):
            found[f"{name} (measure)" if name in found else name] = difference
    return found


def _has_numbered_samples(result: xr.Dataset) -> bool:
    if is_summary(result) or "study" not in result.attrs or "sample" not in result.indexes:
        return False
    return result["sample"].dtype.kind in "iu" and result.indexes["sample"].is_unique


def _share_draws(results: tuple[xr.Dataset, xr.Dataset], studies: list[Study]) -> bool:
    ours, theirs = ((study.file.seed, study.sampler, study.population.draws) for study in studies)
    grids = [tuple(result.sizes[dim] for dim in member_dims(result)[1:]) for result in results]
    if ours != theirs or np.prod(grids[0]) != np.prod(grids[1]):
        return False
    if not all(study.random for study in studies):
        return False
    if all(study.paired or study.points == 1 for study in studies):
        return True
    # Otherwise a member's draws depend on its place in the grid.
    is_whole = {*grids, *(study.grid for study in studies)} == {grids[0]}
    return is_whole and not any(study.paired for study in studies)


def _sums(result: xr.Dataset, study: Study, samples: Integers) -> dict[_Quantity, _Sums]:
    places = result.indexes["sample"].get_indexer(samples)
    reader = Reader(result.isel(sample=slice(places.min(), places.max() + 1)))
    names = [name for name in (*study.file.measure, *_OUTCOMES) if name in result.data_vars]
    names = [name for name in names if name not in study.settings.input_names]
    claims = requirements_of(study)
    accuracy = Accuracy.from_attributes(result.attrs) or Accuracy()

    def of_batch(members: Columns) -> tuple[Integers, dict[_Quantity, _Sums]]:
        if not size(members):
            return members["sample"], {}
        batch = Batch(members, reader.settings, accuracy)
        found = {
            _Quantity(name, is_rate=True, is_claim=True): _failures(claim, batch)
            for name, claim in claims.items()
            if claim.variables <= members.keys()
        }
        for name in names:
            is_condition = f"{name}_margin" in members
            found[_Quantity(name, is_condition, is_claim=False)] = _values(members[name])
        return members["sample"], found

    totals: dict[_Quantity, Floats] = {}
    for numbers, found in reader.map(of_batch, "pairing"):
        shared = np.isin(numbers, samples)
        places = np.searchsorted(samples, numbers[shared])
        for quantity, each in found.items():
            if quantity not in totals:
                totals[quantity] = np.zeros((len(each), len(samples)))
            np.add.at(totals[quantity].T, places, np.array(each, float).T[shared])
    return {quantity: _Sums(*total) for quantity, total in totals.items()}


def _failures(claim: Requirement, batch: Batch) -> _Sums:
    seen = claim.assess(batch)
    undecided = seen.applicable & ~seen.decided & ~seen.unconverged
    each = seen.failures(), seen.applicable, np.zeros(batch.count), undecided
    return _Sums(*np.array([*each, seen.unconverged, seen.drift]))


def _values(values: Floats) -> _Sums:
    """A measure that each agent has counts by its mean over the agents."""
    with np.errstate(invalid="ignore"):
        means = values.reshape(len(values), -1).mean(axis=1)
    finite = np.isfinite(means)
    no_doubts = np.zeros((3, len(means)))
    return _Sums(*np.array([np.where(finite, means, 0), finite, ~finite, *no_doubts]))


def table_of(differences: dict[str, Difference], first: str, second: str) -> str:
    """`first` and `second` are the titles of the two results."""
    rows = [["", first, second, "paired difference, at 95 %"]]
    for name, each in differences.items():
        low, high = each.interval
        difference = f"{each.difference:+.4g} ({low:+.4g} to {high:+.4g})"
        if each.left_out:
            difference += (
                f", without {counted(each.left_out, 'sample')} in which a value is not finite"
            )
        kind = "rate" if each.is_rate else "mean"
        rows.append([f"{kind} of {name}", f"{each.first:.4g}", f"{each.second:.4g}", difference])
    return wrapped_table(rows)


def paired_axes(result: xr.Dataset) -> list[str]:
    """The axes along which a result's members can be compared."""
    if not result.attrs.get("paired") or not _has_numbered_samples(result):
        return []
    return [axis for axis in member_dims(result)[1:] if result.sizes[axis] > 1]


class Contrast(NamedTuple):
    """Two values of an axis, compared over all other axes."""

    axis: str
    first: Any
    second: Any
    differences: dict[str, Difference]

    def table(self) -> str:
        titles = (
            f"{self.axis} = {value:.6g}" if isinstance(value, float) else f"{self.axis} = {value}"
            for value in (self.first, self.second)
        )
        return table_of(self.differences, *titles)

    def to_dict(self) -> dict[str, Any]:
        differences = {name: each._asdict() for name, each in self.differences.items()}
        return self._asdict() | {"differences": differences}


def along_short_axes(result: xr.Dataset) -> list[Contrast]:
    """Contrasts along the axes that have few values, as one does that chooses among variants."""
    axes = [axis for axis in paired_axes(result) if result.sizes[axis] <= _FEW_VALUES]
    if not axes or result["status"].size > _FEW_MEMBERS:
        return []
    return [contrast for axis in axes for contrast in _against_the_first(result, axis)]


def along_axis(result: xr.Dataset, axis: str) -> list[Contrast]:
    """Each value of the axis against its first."""
    if not result.attrs.get("paired"):
        raise InputError("--along: the grid points have different draws; run with paired = true")
    if is_summary(result):
        raise InputError('--along: a summary holds no members to pair; run with keep = "members"')
    if axis not in (axes := paired_axes(result)):
        raise InputError(f"--along: there is no axis {axis:.60}; {suggestion(axis, axes)}")
    if not (contrasts := _against_the_first(result, axis)):
        raise InputError(
            "--along: there is nothing to pair; give the study a claim or a measure, and "
            f"{FEWEST_TO_COMPARE} samples or more"
        )
    return contrasts


def _against_the_first(result: xr.Dataset, axis: str) -> list[Contrast]:
    first, *others = result[axis].values.tolist()
    contrasts = []
    for place, value in enumerate(others, 1):
        if differences := paired_differences(result.isel({axis: 0}), result.isel({axis: place})):
            contrasts.append(Contrast(axis, first, value, differences))
    return contrasts
