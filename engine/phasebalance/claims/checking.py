"""`pb.check`."""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.claims.catalogue import CLAIMS
from phasebalance.claims.claim import Claim
from phasebalance.claims.judging import Judge
from phasebalance.claims.stored import stored_tallies
from phasebalance.claims.tally import Cells, Tallies, merge, tally
from phasebalance.claims.verdict import Verdicts
from phasebalance.dataset.reading import Reader, is_summary, status_counts
from phasebalance.dataset.variables import settings_of
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, concatenate, parameters, select
from phasebalance.simulation import accuracy
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.engine import cores, integrate
from phasebalance.study.schema import parse
from phasebalance.study.study import Study
from phasebalance.text import suggestion


def check(dataset: xr.Dataset, claims: Iterable[Claim | str] | None = None) -> Verdicts:
    """Judge claims by the values in a result, reading it a block at a time.

    Parameters
    ----------
    dataset
        From `simulate`, `run` or `open_result`, or a selection of one.
    claims
        Ids of built-in claims, and your own `Claim`s. By default, all the built-in ones.

    Returns
    -------
    Verdicts
        A mapping from each claim's id to its verdict, which prints as a table.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError("check takes an xarray.Dataset; open a file with pb.open_result(path)")
    chosen = _chosen(claims)
    judge, tallies = (
        _from_summary(dataset) if is_summary(dataset) else _from_members(dataset, chosen)
    )
    verdicts = [judge.verdict(claim, tallies.get(claim.id)) for claim in chosen]
    return Verdicts(verdicts, notes(dataset, judge.accuracy), "partial" in dataset.attrs)


def _chosen(claims: Iterable[Claim | str] | None) -> list[Claim]:
    given = CLAIMS if claims is None else [claims] if isinstance(claims, str | Claim) else claims
    chosen = []
    for claim in given:
        if not isinstance(claim, Claim) and claim not in CLAIMS:
            raise InputError(
                f"claims: there is no claim {claim!r}; {suggestion(str(claim), CLAIMS)}"
            )
        if isinstance(claim, Claim) and CLAIMS.get(claim.id, claim) is not claim:
            raise InputError(f"claims: {claim.id!r} is a built-in claim; give yours another id")
        chosen.append(claim if isinstance(claim, Claim) else CLAIMS[claim])
    if len({claim.id for claim in chosen}) < len(chosen):
        raise InputError("claims: two have the same id; give each its own")
    return chosen


def _from_summary(summary: xr.Dataset) -> tuple[Judge, Tallies]:
    tallies, study = stored_tallies(summary), Study.from_attributes(summary.attrs)
    grid = summary["count"].isel(status=0, drop=True).load(scheduler="sync")
    if grid.size != Cells.for_grid(study.points, study.sampler).points:
        raise InputError("a summary's tallies cannot be sliced; check it whole, and use per_point")

    @cache
    def member(index: int) -> Columns:
        return integrate(study.members(np.array([index])), study.settings)

    by_point = study.random and grid.size == study.points
    errors = Accuracy.from_attributes(summary.attrs) or Accuracy()
    return Judge(study.settings, errors, member, study.random, grid if by_point else None), tallies


def _unfiltered(dataset: xr.Dataset) -> bool:
    """Whether the samples are as drawn. Picking members by their values biases statistics."""
    if "sample" not in dataset.variables or dataset["status"].dtype.kind == "f":  # as after `where`
        return False
    if "sample" not in dataset.indexes or isinstance(dataset.indexes["sample"], pd.RangeIndex):
        return True
    return len(np.unique(np.diff(dataset["sample"].values))) <= 1


def _from_members(dataset: xr.Dataset, claims: list[Claim]) -> tuple[Judge, Tallies]:
    reader = Reader(dataset)
    sampler = dataset.attrs.get("sampler", "none") if _unfiltered(dataset) else "none"
    grid = None
    if "sample" in reader.dims:
        grid = dataset["status"].isel(sample=0, drop=True)
    cells = Cells.for_grid(1 if grid is None else grid.size, sampler)
    if grid is not None and (grid.size != cells.points or sampler == "none"):
        grid = None
    errors = Accuracy.from_attributes(dataset.attrs) or _estimate(reader)
    total: Tallies = {}
    threads = min(cores(), 4)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Tallies]] = deque()
        for block in reader.blocks():
            pending.append(pool.submit(tally, claims, block, reader.settings, errors, cells))
            if len(pending) > threads:
                total = merge(total, pending.popleft().result())
        for future in pending:
            total = merge(total, future.result())
    if claims and not total:
        raise InputError("every member of this selection is masked; select some")
    return Judge(reader.settings, errors, cache(reader.member), sampler != "none", grid), total


def _estimate(reader: Reader) -> Accuracy:
    """For a result of `simulate`, which has none stored."""
    stride = -(-reader.count // accuracy.sample_size(reader.agents, reader.settings))
    some = concatenate(
        select(parameters(block), block["index"] % stride == 0) for block in reader.blocks()
    )
    finite = np.isfinite(some["gain"] + some["initial_heading"]).all(axis=1)
    return accuracy.estimate(select(some, finite), reader.settings) if finite.any() else Accuracy()


def notes(dataset: xr.Dataset, errors: Accuracy) -> list[str]:
    """What a reader of the verdicts should know about the run."""
    found = [f"PARTIAL: {dataset.attrs['partial']}."] if "partial" in dataset.attrs else []
    _, stuck, unsettled = counts = status_counts(dataset)
    if stuck:
        found.append(
            f"{stuck:,} of {sum(counts):,} members are stuck at rest, unbalanced. "
            "Look for equal headings, and for gains that are zero or negative."
        )
    if unsettled:
        limit = "duration" if settings_of(dataset).duration else "max_steps"
        found.append(
            f"{unsettled:,} of {sum(counts):,} members did not settle. Raise {limit} or tolerance; "
            "with a negative gain some never will."
        )
    return found + errors.warnings()


def unmet_expectations(dataset: xr.Dataset, verdicts: Verdicts) -> list[str]:
    """The verdicts that differ from the [expect] section of the result's study."""
    expected = parse(dataset.attrs["study"]).expect if "study" in dataset.attrs else {}
    return [
        f"{claim}: expected {word}, found {verdicts[claim].verdict}"
        + (f" ({verdicts[claim].reason})" if verdicts[claim].reason else "")
        for claim, word in expected.items()
        if claim in verdicts and verdicts[claim].verdict != word
    ]
