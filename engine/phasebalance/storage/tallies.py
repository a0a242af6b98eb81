"""Tallies as the variables of a summary."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.claims.tally import Tallies, Tally
from phasebalance.errors import InputError


class _Field(NamedTuple):
    """How a field of the tallies is stored. Its dimensions are `claim`, any grid, and its own."""

    long_name: str
    own_dims: tuple[str, ...] = ()
    by_point: bool = False


_FIELDS = {
    "excluded": _Field("members left out by each hypothesis in turn; -1 fills up", ("hypothesis",)),
    "applicable": _Field("members that meet the hypotheses", ("scramble",), by_point=True),
    "violations": _Field("members that violate the claim", ("scramble",), by_point=True),
    "undecided": _Field("applicable members that did not end", ("scramble",), by_point=True),
    "worst_index": _Field("members with the lowest margins", ("rank",)),
    "worst_margin": _Field("lowest margins", ("rank",)),
    "suspect_index": _Field("first members that violate the claim", ("suspect",)),
    "tolerance": _Field("largest numerical tolerance allowed"),
    "point_index": _Field("member with the lowest margin at the grid point", by_point=True),
    "point_margin": _Field("lowest margin at the grid point", by_point=True),
    "lowest_place": _Field(
        "lowest direction, as a fraction of the way through the bound", by_point=True
    ),
    "highest_place": _Field(
        "highest direction, as a fraction of the way through the bound", by_point=True
    ),
    "revision": _Field("oldest revision of the claim's rules that members were tallied by"),
}


def _counts_name(claim: str) -> str:
    return f"counts_{claim.replace('-', '_')}"


def _filled_up(rows: list[Any]) -> list[Any]:
    longest = max(map(len, rows))
    return [np.pad(row, (0, longest - len(row)), constant_values=-1) for row in rows]


def tally_variables(tallies: Tallies, grid: dict[str, int]) -> dict[str, Any]:
    """In xarray's form. Those named `claim_...` have `claim` as their first dimension."""
    variables: dict[str, Any] = {
        "claim_id": ("claim", np.array(list(tallies), dtype=object), {"long_name": "claim"})
    }
    for name, field in _FIELDS.items():
        rows = [getattr(tally, name) for tally in tallies.values()]
        values = np.stack(_filled_up(rows) if name == "excluded" else rows)
        dims = field.own_dims
        if field.by_point:
            claims, _points, *own_shape = values.shape
            values = values.reshape(claims, *grid.values(), *own_shape)
            dims = (*grid, *dims)
        attributes = {"long_name": field.long_name, "units": "1"}
        variables[f"claim_{name}"] = (("claim", *dims), values, attributes)
    for claim, tally in tallies.items():
        if tally.counts.size:
            name = _counts_name(claim)
            attributes = {"long_name": f"counts for {claim}", "units": "1"}
            variables[name] = ((f"{name}_row", f"{name}_column"), tally.counts, attributes)
    return variables


def tallies_as_stored(summary: xr.Dataset) -> Tallies:
    try:
        return _read_tallies(summary)
    except (KeyError, OSError, RuntimeError) as error:
        raise InputError(f"the summary is damaged ({error}); run the study again") from None


def _read_tallies(summary: xr.Dataset) -> Tallies:
    claims = [str(claim) for claim in summary["claim_id"].values]
    if "claim_revision" not in summary:
        summary = summary.assign(claim_revision=("claim", np.ones(len(claims), int)))
    stored = {}
    for name, field in _FIELDS.items():
        stored[name] = summary[f"claim_{name}"].values
        if field.by_point:
            own_shape = [summary.sizes[dim] for dim in field.own_dims]
            stored[name] = stored[name].reshape(len(claims), -1, *own_shape)
    tallies = {}
    for row, claim in enumerate(claims):
        own = {name: np.asarray(values[row]) for name, values in stored.items()}
        own["excluded"] = own["excluded"][own["excluded"] >= 0]
        counts = summary.get(_counts_name(claim))
        tallies[claim] = Tally(**own, counts=np.zeros((0, 0)) if counts is None else counts.values)
    return tallies
