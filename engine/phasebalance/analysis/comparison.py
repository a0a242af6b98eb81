"""`pb.compare`: whether two results agree."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.analysis.pairing import Difference, paired_differences, table_of
from phasebalance.analysis.reduction import summarised
from phasebalance.analysis.two_samples import differences, member_tests, place_name
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, size, whole_turns, wrap
from phasebalance.model.dataset import grid_of, is_summary, settings_of
from phasebalance.model.inputs import number
from phasebalance.model.settings import Settings
from phasebalance.model.variables import SETTINGS_HASH
from phasebalance.simulation.built_in import step_rule
from phasebalance.storage.directions import CIRCULAR_MEAN, RESULTANT_LENGTH
from phasebalance.storage.members import Reader, status_counts
from phasebalance.storage.old_formats import is_outdated
from phasebalance.storage.standard_form import aligned, restored
from phasebalance.study.study import Study
from phasebalance.tolerances import DEFAULT_AGREEMENT, FEWEST_TO_COMPARE, SINGLE_ROUNDING

_SHOWN = 10


@dataclass(frozen=True)
class Comparison:
    """True if the results agree."""

    method: str
    differences: list[str]
    paired: dict[str, Difference] = field(default_factory=dict)  # by claim and measure

    def __bool__(self) -> bool:
        return not self.differences

    def __repr__(self) -> str:
        head = f"The results {'agree' if self else 'differ'}, compared {self.method}."
        lines = [head, *self.differences[:_SHOWN]]
        if len(self.differences) > _SHOWN:
            lines.append(f"... and {len(self.differences) - _SHOWN:,} more")
        text = "\n  ".join(lines)
        return f"{text}\n\n{table_of(self.paired, 'first', 'second')}" if self.paired else text


def compare(
    first: xr.Dataset, second: xr.Dataset, *, tolerance: float = DEFAULT_AGREEMENT
) -> Comparison:
    """Tell whether two results agree.

    They are compared member by member for the same study and seed, and statistically otherwise.
    Two values agree if they are within `tolerance` × (1 + their size). If one result has more
    samples, the members that both have are compared. The statistical tests together raise a
    false alarm once in a thousand times at most.

    Examples
    --------
    >>> first = pb.simulate([0, 0.5, 1], gains=[1, 2, 3])
    >>> second = pb.simulate([0, 0.5, 1], gains=[3, 2, 1])
    >>> bool(pb.compare(first, first)), bool(pb.compare(first, second))
    (True, False)

    Two settings or laws that share their draws are also compared sample by sample. `paired` then
    holds, for each claim's rate and each measure's mean, the `first` and the `second` value,
    their `difference` and its 95 % `interval`.
    """
    if number("tolerance", tolerance) < 0:
        raise InputError(f"tolerance cannot be negative; got {tolerance}")
    first = restored(first)
    second = aligned(first, restored(second))
    same = _same_study(first, second) and _same_labels(first, second)
    unpaired = _unpaired(first, second, same, tolerance)
    paired = {} if same else paired_differences(first, second, tolerance)
    clear = [
        f"paired {name}: {each.first:.6g} and {each.second:.6g}"
        for name, each in paired.items()
        if each.is_clear
    ]
    return Comparison(unpaired.method, unpaired.differences + clear, paired)


def _unpaired(first: xr.Dataset, second: xr.Dataset, same: bool, tolerance: float) -> Comparison:
    """`same` says whether they are of one study, with one seed."""
    results = first, second
    sizes = {_agents(result) for result in results}
    if len(sizes) > 1:
        return Comparison("by their groups", ["agents: {} and {}".format(*sorted(sizes))])
    states = [", ".join(sorted(settings_of(result).states)) for result in results]
    if states[0] != states[1]:
        return Comparison("by their laws", ["states: {} and {}".format(*states)])
    if not any(map(is_summary, results)):
        if same and "sample" in first.dims and "sample" in second.dims:
            others = set(first.dims) - {"sample"}
            first, second = xr.align(first, second, exclude=others, copy=False)
        alike = first.sizes == second.sizes and first["status"].size
        if alike and (same or not all(map(_is_sample, results))):
            method = f"member by member ({first['status'].size:,} members)"
            return Comparison(method, _by_member(Reader(first), Reader(second), tolerance))
        first, second = results
        same = False  # they have no member in common
    if not same and not all(map(_is_sample, results)):
        fewest = FEWEST_TO_COMPARE
        reason = f"their members differ, and one is no random sample of {fewest} or more"
        return Comparison("by their members", [reason])
    first, second = summarised(first), summarised(second)
    as_many = sum(status_counts(first)) == sum(status_counts(second))
    if same and as_many and _same_grid(first, second):
        return Comparison("summary by summary", list(_by_summary(first, second, tolerance)))
    by_point = _same_grid(first, second) and grid_of(first).ndim > 0
    method = "statistically, " + ("at each grid point" if by_point else "over all members")
    return Comparison(method, differences(first, second, by_point, member_tests(*results)))


def _agents(dataset: xr.Dataset) -> int:
    return dataset.sizes.get("agent") or Study.from_attributes(dataset.attrs).agents


def _is_sample(dataset: xr.Dataset) -> bool:
    """A large array given to `simulate` is taken to be one."""
    return (
        dataset.attrs.get("sampler") != "none" and sum(status_counts(dataset)) >= FEWEST_TO_COMPARE
    )


def _same_study(first: xr.Dataset, second: xr.Dataset) -> bool:
    if any("partial" in dataset.attrs for dataset in (first, second)):
        return False
    if all("study" in dataset.attrs for dataset in (first, second)):
        ours, theirs = (
            Study.from_attributes(dataset.attrs).identity() | {"keep": ""}
            for dataset in (first, second)
        )
        return ours == theirs
    given = {name for each in (first, second) for name in settings_of(each).input_names}
    names = [name for name in given if name in first or name in second]
    return bool(names) and all(
        name in first and name in second and first[name].equals(second[name]) for name in names
    )


def _same_labels(first: xr.Dataset | xr.DataArray, second: xr.Dataset | xr.DataArray) -> bool:
    """Selections and joins keep their study's text, though they hold other members."""
    for name in (first.coords.keys() & second.coords.keys()) - {"sample", "agent"}:
        ours, theirs = first[name].values, second[name].values
        if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
            continue
        if ours.shape != theirs.shape or not np.allclose(
            ours, theirs, rtol=SINGLE_ROUNDING, atol=0, equal_nan=True
        ):
            return False
    return True


def _same_grid(first: xr.Dataset, second: xr.Dataset) -> bool:
    ours, theirs = grid_of(first), grid_of(second)
    return (
        ours.dims == theirs.dims
        and ours.shape == theirs.shape
        and _same_labels(ours.reset_coords(drop=True), theirs)
    )


def _apart(ours: Any, theirs: Any, tolerance: float, slack: Any = 0.0) -> Any:
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    with np.errstate(invalid="ignore"):
        close = np.abs(ours - theirs) <= tolerance * (1 + np.abs(ours)) + slack
    return ~(close | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs)))


def _on_the_same_turn(ours: Any, theirs: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(ours - theirs), ours + wrap(theirs - ours), theirs)


def _batches_without_turns(reader: Reader) -> Iterator[Columns]:
    """The members, less any whole turns in their initial headings, which make no other group."""
    if reader.settings.is_written:
        yield from reader.batches()
        return
    for batch in reader.batches():
        turns = whole_turns(batch["initial_heading"])
        batch |= {name: batch[name] - turns for name in ("initial_heading", "final_heading")}
        if "heading" in batch:
            batch["heading"] = batch["heading"] - turns[:, None]
        yield batch


def _slacks_of(members: Columns, settings: Settings) -> Columns:
    """Rounding can move a built-in law's stop by a step, during which the agents move on."""
    if settings.is_written:
        return {}
    step, _ = step_rule.steps(members, settings)
    moved = ["settling_time"] if settings.duration else ["settling_time", "final_x", "final_y"]
    return dict.fromkeys(moved, step[:, None])


def _by_member(first: Reader, second: Reader, tolerance: float) -> list[str]:
    if lone := (set(first.dataset.data_vars) ^ set(second.dataset.data_vars)) - {SETTINGS_HASH}:
        return [f"{name}: only one of them has it" for name in sorted(map(str, lone))]
    angles = {name for name, variable in first.variables.items() if variable.units == "rad"}
    counts: dict[str, int] = {}
    examples: dict[str, str] = {}
    for our_batch, their_batch in zip(
        _batches_without_turns(first), _batches_without_turns(second), strict=True
    ):
        if not np.array_equal(our_batch["index"], their_batch["index"]):
            return ["they mask different members"]
        if not size(our_batch):
            continue
        slacks = _slacks_of(our_batch, first.settings)
        precision = max(np.max(batch.get("precision", 0.0)) for batch in (our_batch, their_batch))
        for name in sorted((our_batch.keys() & their_batch.keys()) - {"precision"}):
            ours, theirs = (
                our_batch[name].reshape(size(our_batch), -1),
                their_batch[name].reshape(size(our_batch), -1),
            )
            if first.settings.is_written and name in angles:
                theirs = _on_the_same_turn(ours, theirs)
            apart = _apart(ours, theirs, tolerance + 8 * precision, slacks.get(name, 0.0))
            if apart.any():
                counts[name] = counts.get(name, 0) + int(apart.any(axis=1).sum())
                member, entry = np.argwhere(apart)[0]
                index = int(our_batch["index"][member])
                where = place_name(first.dataset["status"], first.dims, first.place(index))
                examples.setdefault(
                    name,
                    f"#{index}{where}: {ours[member, entry]:.9g} and {theirs[member, entry]:.9g}",
                )
    return [f"{name}: {count:,} members, first {examples[name]}" for name, count in counts.items()]


def _by_summary(first: xr.Dataset, second: xr.Dataset, tolerance: float) -> Iterator[str]:
    grid = grid_of(first).dims
    skipped: tuple[str, ...] = ("claim_", "counts_")
    if is_outdated(first) or is_outdated(second):  # which has only estimates of these
        skipped += (CIRCULAR_MEAN, RESULTANT_LENGTH)
    for name, ours in first.data_vars.items():
        # A summary of format 2 has no quantiles, and rounding may move a value to the next bin.
        if str(name).startswith(skipped) or name not in second or "measure_bin" in ours.dims:
            continue
        theirs = second[name].values
        if name == CIRCULAR_MEAN:
            theirs = _on_the_same_turn(ours.values, theirs)
        apart = np.argwhere(_apart(ours, theirs, tolerance if ours.dtype.kind == "f" else 0))
        if len(apart):
            place = tuple(apart[0])
            values = f"{ours[place].item():.9g} and {second[name][place].item():.9g}"
            where = place_name(ours, grid, place[: len(grid)])
            yield f"{name}: {len(apart):,} values, first{where}: {values}"
