"""Any result reduced: to a summary, to some members, or to rates and quantiles on its grid."""

import re
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import bdtrik

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.claims.requirement import Requirement, known
from phasebalance.claims.statistics import binomial_interval
from phasebalance.claims.tally import Cells
from phasebalance.errors import InputError
from phasebalance.language.syntax import parse_expression
from phasebalance.machine import cores
from phasebalance.model.columns import Columns, Floats, Status, concatenate, select
from phasebalance.model.dataset import is_summary, settings_of, variables_of
from phasebalance.simulation.accuracy import Accuracy, sample_size
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader, member_dims, status_counts
from phasebalance.storage.standard_form import restored
from phasebalance.storage.summary import Summary
from phasebalance.study.files import parse
from phasebalance.study.study import GOLDEN
from phasebalance.tolerances import CONFIDENCE
from phasebalance.verdicts.check import check, claims_of_result
from phasebalance.verdicts.provenance import whole_summary
from phasebalance.verdicts.verdict import NOT_APPLICABLE, Verdict

_MOST_VALUES = 2**22  # of one variable, among the members that are picked

MOST_IN_MEMORY = 1_000_000  # whose values are held at once
_COUNTS = ["applicable", "violations", "undecided"]


def summarised(dataset: xr.Dataset) -> xr.Dataset:
    """The variables of `keep = "summary"`, without the claims' tallies."""
    dataset = restored(dataset)
    if is_summary(dataset):
        return dataset
    reader = Reader(dataset)
    axes = [dim for dim in reader.dims if dim != "sample"] if "sample" in reader.dims else []
    grid = {dim: dataset.sizes[dim] for dim in axes}
    points = int(np.prod(list(grid.values())))
    if Cells.for_grid(points, dataset.attrs.get("sampler", "none")).points != points:
        grid, points = {}, 1
    settings = reader.settings
    summaries = reader.map(lambda batch: Summary.of(batch, settings, points, {}), "summarising")
    total = reduce(add, summaries)
    labels = {
        name: coordinate.variable
        for name, coordinate in dataset.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(grid)
    }
    return total.to_dataset(grid, labels, dataset.attrs | {"keep": "summary"}, settings)


def some_members(dataset: xr.Dataset, most: int = 50_000) -> Columns:
    """About `most` members at most, spread over the result. A summary's are made again."""
    dataset = restored(dataset)
    if is_summary(dataset):
        _, study = whole_summary(dataset)  # a slice or a join has other members than its study
        most = min(most, 50 * sample_size(study.agents, study.settings), study.count)
        index = study.spread_sample(most)
        return integrate(study.members(index), study.settings, cores()) | {"index": index}
    reader = Reader(dataset)
    values_each = reader.agents * max(1, len(reader.settings.times or ()))
    share = min(most, _MOST_VALUES // values_each + 1) / reader.count

    def pick(batch: Columns) -> Columns:
        turns = batch["index"] * GOLDEN
        return select(batch, np.flatnonzero(turns - np.floor(turns) < share))

    chosen = concatenate(reader.map(pick, "picking members"))
    return {name: values for name, values in chosen.items() if name != "sample"}


def empty_grid(dataset: xr.Dataset) -> xr.DataArray:
    """An array of zeros with the dimensions and coordinates of the study's grid."""
    dataset = restored(dataset)
    if is_summary(dataset):
        dims = [dim for dim in dataset["count"].dims if dim != "status"]
    else:
        dims = [dim for dim in member_dims(dataset) if dim not in ("sample", "member")]
    labels = {
        name: coordinate.variable.to_base_variable().compute(scheduler="sync")
        for name, coordinate in dataset.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(dims)
    }
    return xr.DataArray(np.broadcast_to(0, [dataset.sizes[dim] for dim in dims]), labels, dims)


def _is_independent(dataset: xr.Dataset) -> bool:
    """Whether the members of different grid points may be counted as one random sample."""
    if dataset.attrs.get("sampler") != "random" or "study" not in dataset.attrs:
        return False
    return not (dataset.attrs.get("paired") or parse(dataset.attrs["study"]).stop)


def verdict_of(dataset: xr.Dataset, claim: Claim | str | None, require: str | None) -> Verdict:
    """The verdict on a claim or a requirement, or with neither on the study's first claim."""
    if claim is not None and require is not None:
        raise InputError("give a claim or a requirement, and not both")
    if claim is None and require is None:
        claim = next(iter(claims_of_result(dataset.attrs).values()))
        if not isinstance(claim, Requirement):
            raise InputError("the study has no claim of its own; name a claim, or a requirement")
    (verdict,) = check(dataset, None if claim is None else [claim], require=require).values()
    if verdict.verdict == NOT_APPLICABLE:
        raise InputError(f"{verdict.id} does not apply to these members: it {verdict.reason}")
    return verdict


def failure_counts(
    dataset: xr.Dataset, claim: Claim | str | None, require: str | None
) -> xr.Dataset:
    return counts_of(dataset, verdict_of(dataset, claim, require), require)


def counts_of(dataset: xr.Dataset, verdict: Verdict, name: str | None = None) -> xr.Dataset:
    """A verdict's `per_point`, with the claim's name and what pooling needs to know."""
    if verdict.per_point is None:
        raise InputError(
            "a rate at each grid point needs random samples; give a distribution, or draw a measure"
        )
    independent = _is_independent(dataset)
    return verdict.per_point.assign_attrs(claim=name or verdict.id, independent=independent)


def pooled_rates(counts: xr.Dataset, kept: list[str]) -> xr.Dataset:
    """The `rate`, `rate_low` and `rate_high` over the kept dimensions."""
    others = [dim for dim in counts["violations"].dims if dim not in kept]
    total = counts[_COUNTS].sum(others)
    trials, hits, undecided = (total[name] for name in _COUNTS)
    decided = trials - undecided
    rates = xr.Dataset({"rate": hits / decided.where(decided > 0)})
    if counts.attrs.get("independent"):
        rates["rate_low"] = hits.dims, binomial_interval(hits.values, trials.values)[0]
        rates["rate_high"] = hits.dims, binomial_interval((hits + undecided).values, trials)[1]
    else:
        # However the points depend on each other, a mean varies no more than its terms do.
        for end in ("rate_low", "rate_high"):
            rates[end] = counts[end].weighted(counts["applicable"]).mean(others)
    return rates.where(trials > 0)


def bounds_in(requirement: str) -> dict[str, list[float]]:
    """What a requirement compares with numbers, and those numbers: `a < 1` gives {"a": [1]}."""
    found: dict[str, list[float]] = {}
    waiting = [parse_expression(requirement)]
    while waiting:
        node = waiting.pop()
        if node.kind == "binary" and node.name in ("and", "or"):
            waiting += reversed(node.args)
        elif node.kind == "compare" and "==" not in node.name and "!=" not in node.name:
            sides = [requirement[side.start : side.end] for side in node.args]
            for side, other in (*pairwise(sides), *pairwise(reversed(sides))):
                if _constant(side) is None and (bound := _constant(other)) is not None:
                    found.setdefault(side, []).append(bound)
    return found


def _constant(text: str) -> float | None:
    """The value of a number as it is typed in a bound: plain, or as in `rad(30)`."""
    in_degrees = re.fullmatch(r"rad\((.*)\)", text)
    try:
        return float(np.radians(float(in_degrees[1])) if in_degrees else text)
    except ValueError:
        return None


def bounds_on(dataset: xr.Dataset, quantity: str) -> list[float]:
    """The numbers that the study's own claims compare a quantity with."""
    claims = claims_of_result(dataset.attrs).values()
    texts = [claim.require.text for claim in claims if isinstance(claim, Requirement)]
    return sorted({bound for text in texts for bound in bounds_in(text).get(quantity, ())})


def values_on_grid(dataset: xr.Dataset, of: str, members: Columns | None = None) -> xr.DataArray:
    """An expression's value for many members, by `sample` and grid point. Gaps are NaN.

    Angles are in degrees. A member that never settles has an infinite settling time.
    """
    members = members or some_members(dataset, MOST_IN_MEMORY)
    settings = settings_of(dataset)
    batch = Batch(members, settings, Accuracy())
    expression = Expression("of", of, settings)
    values = np.broadcast_to(expression.number(batch).value, batch.count)
    values = np.where(known(expression, batch), values, np.nan)
    if expression.text == "settling_time":
        values = np.where(members["status"] == Status.SETTLED, values, np.inf)
    variable = variables_of(settings).get(expression.text)
    units, bounds = variable.units if variable else "", bounds_on(dataset, expression.text)
    if units == "rad":
        values, units, bounds = np.degrees(values), "degree", np.degrees(bounds).tolist()
    grid = empty_grid(dataset)
    attributes = {
        "units": units,
        "bounds": bounds,
        "members": batch.count,
        "members_in_all": sum(status_counts(dataset)),
        "sampler": dataset.attrs.get("sampler", "none"),
        "independent": _is_independent(dataset),
    }
    table = _by_point(values, members["index"] % grid.size, grid.size)
    table = table.reshape(len(table), *grid.shape)
    return xr.DataArray(table, grid.coords, ("sample", *grid.dims), expression.text, attributes)


def _by_point(values: Floats, point: Any, points: int) -> Floats:
    """A column of values for each grid point, filled up with NaN."""
    order = np.argsort(point, kind="stable")
    point = point[order]
    row = np.arange(len(point)) - np.searchsorted(point, point)
    table = np.full((row.max() + 1, points), np.nan)
    table[row, point] = values[order]
    return table


def quantiles(values: xr.DataArray, kept: list[str], band: float) -> xr.Dataset:
    """The `median`, the band's `low` and `high`, and for random samples the median's interval."""
    values = values.transpose(*kept, ...)
    shape = values.shape[: len(kept)]
    ordered = np.sort(values.values.reshape(*shape, -1))  # which puts NaN last
    count = np.count_nonzero(~np.isnan(ordered), axis=-1)

    def ranked(rank: Any) -> Floats:
        rank = np.clip(rank, 0, np.maximum(count - 1, 0)).astype(int)
        return np.take_along_axis(ordered, rank[..., None], -1)[..., 0]

    outside = np.floor(count * (1 - band) / 2 + 1e-9)
    found = {
        "low": ranked(outside),
        "median": ranked((count - 1) // 2) / 2 + ranked(count // 2) / 2,
        "high": ranked(count - 1 - outside),
    }
    is_pooled = ordered.shape[-1] > values.sizes["sample"]
    if values.attrs["independent"] or (values.attrs["sampler"] == "random" and not is_pooled):
        # The number of values below the true median is binomial. Five are too few for 95 %.
        rank = np.floor(np.nan_to_num(bdtrik((1 - CONFIDENCE) / 2, count, 0.5)))
        found["median_low"] = np.where(count > 5, ranked(rank), np.nan)
        found["median_high"] = np.where(count > 5, ranked(count - 1 - rank), np.nan)
    labels = {name: each for name, each in values.coords.items() if set(each.dims) <= set(kept)}
    return xr.Dataset({name: (kept, each) for name, each in found.items()}, labels)
