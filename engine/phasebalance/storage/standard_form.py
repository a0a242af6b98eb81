"""Brings a result that has been through xarray back to its standard form, or says why not.

Only variables, dimensions and labels are trusted here. Whether the attributes still describe the
members is for `verdicts.provenance` to find out.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.errors import InputError
from phasebalance.model.columns import BUILT_IN_STATUSES, Status
from phasebalance.model.dataset import (
    grid_of,
    is_summary,
    is_table_label,
    is_written,
    settings_of,
    variables_of,
)
from phasebalance.model.settings import Settings
from phasebalance.model.variables import (
    CONSTANTS,
    OUTCOMES,
    PAPER_PARAMETERS,
    PARAMETERS,
    VARIABLES,
    Variable,
)
from phasebalance.storage import directions
from phasebalance.storage.old_formats import upgraded_summary
from phasebalance.tolerances import SINGLE_ROUNDING

# A table's label may have one of these names, where the study has no such variable.
_NOT_IN_EVERY_TABLE = [
    *(name for name in PARAMETERS if name not in PAPER_PARAMETERS),
    *(name for name, outcome in OUTCOMES.items() if outcome.is_summarised),
]


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """No member changes its index, and nothing large is read."""
    require_dataset(dataset)
    dataset = with_joined_constants(dataset)
    labels = [name for name in _NOT_IN_EVERY_TABLE if is_table_label(dataset, name)]
    if labels and not is_written(dataset):
        dataset = dataset.rename_vars({name: f"table_{name}" for name in labels})
    return _summary(dataset) if is_summary(dataset) else _members(dataset)


def with_joined_constants(dataset: xr.Dataset) -> xr.Dataset:
    """A result with its constants as variables, if a join has made the attributes untrue."""
    for name in () if is_written(dataset) else CONSTANTS:
        if (constant := dataset.get(f"constant_{name}")) is None:
            continue
        dataset = dataset.drop_vars(f"constant_{name}")
        if name == "omega":  # a run with ω = 0 has no such variable
            constant = constant.fillna(0)
        if name in dataset.data_vars:  # joined with a run in which it varies
            dataset = dataset.assign({name: dataset[name].fillna(constant)})
        elif name not in dataset.coords and not _equals(constant, dataset.attrs.get(name)):
            dataset = dataset.assign({name: constant})
    return dataset


def _equals(constant: xr.DataArray, attribute: float | None) -> bool:
    """Whether a constant is its attribute, to its own precision and where it is not masked."""
    if attribute is None:
        return False
    differs = (constant != np.asarray(attribute).astype(constant.dtype)) & constant.notnull()
    return not differs.any().compute(scheduler="sync")


def require_dataset(dataset: Any) -> None:
    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            f"give a whole result, as an xarray.Dataset, and not a {type(dataset).__name__}; "
            "open a file with pb.open_result(path)"
        )


def aligned(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """The second result, with its dimensions and labels in the first's order where they agree."""
    for dim in set(first.dims) & set(second.dims) & set(first.indexes) & set(second.indexes):
        wanted, own = first.indexes[dim], second.indexes[dim]
        if len(own) == len(wanted) and not own.equals(wanted) and own.is_unique:
            places = own.get_indexer(wanted)
            if wanted.is_unique and (places >= 0).all():
                second = second.isel({dim: places})
    reordered = {
        name: variable.transpose(*first.variables[name].dims)
        for name, variable in second.variables.items()
        if name in first.data_vars
        and name in second.data_vars
        and set(variable.dims) == set(first.variables[name].dims)
    }
    return second.assign(reordered)


def require_variables(dataset: xr.Dataset, names: tuple[str, ...], attributes: Any = ()) -> None:
    require_dataset(dataset)
    missing = [name for name in names if name not in dataset.variables]
    missing += [f"the attribute {name}" for name in attributes if name not in dataset.attrs]
    if missing:
        raise InputError(
            f"this dataset lacks {', '.join(missing)}; give a result of phasebalance with its "
            "variables and attributes, under their own names"
        )


def require_whole_members(dataset: xr.Dataset) -> None:
    for dim in ("agent", "time"):
        if dim in dataset["status"].dims:
            raise InputError(
                f"status has gained the dimension {dim}, as from where or concat along it; "
                f'reduce the condition with .all("{dim}") or .any("{dim}"), or pick times with sel'
            )


def _members(dataset: xr.Dataset) -> xr.Dataset:
    settings = _required_settings(dataset)
    variables = variables_of(settings)
    require_whole_members(dataset)
    if not dataset["status"].size:
        raise InputError("this selection has no members; select some")
    _require_whole_groups(dataset, settings)
    dataset = _with_usable_paths(dataset, variables)
    dataset = _unstacked(dataset)
    _require_own_dimensions(dataset, variables)
    _require_precision(dataset, settings, variables)
    _require_noise_and_graphs(dataset, settings)
    return _sorted_along(_sorted_along(dataset, "agent"), "time")


def _required_settings(dataset: xr.Dataset) -> Settings:
    """A result's settings but for the times, once it is seen to have all that its law gives."""
    if is_written(dataset):
        require_variables(dataset, ("status",), ("equations", "duration"))
    else:
        omega = () if "omega" in dataset.attrs else ("omega",)
        require_variables(dataset, _required(VARIABLES), ("law", "tolerance"))
        require_variables(dataset, omega)
    settings = settings_of(dataset, with_times=False)
    require_variables(dataset, _required(variables_of(settings)))
    return settings


def _required(variables: dict[str, Variable]) -> tuple[str, ...]:
    return tuple(name for name, variable in variables.items() if variable.is_required)


def _require_whole_groups(dataset: xr.Dataset, settings: Settings) -> None:
    """Format 1 does not say how many agents there were, so there only the labels can tell."""
    count = dataset[f"initial_{settings.states[0]}"].sizes.get("agent", 0)
    fewest = 1 if settings.is_written else 2
    whole = count >= fewest and count == dataset.attrs.get("agent_count", count)
    if whole and (labels := dataset.indexes.get("agent")) is not None:
        consecutive = labels.dtype.kind not in "iuf" or labels.max() - labels.min() == count - 1
        whole = labels.is_unique and (consecutive or "agent_count" in dataset.attrs)
    if not whole:
        raise InputError(
            "this dataset does not hold each agent of its groups once, along the dimension agent; "
            "all of them shape the outcome, so keep them all, and join only groups of one size"
        )


def _with_usable_paths(dataset: xr.Dataset, variables: dict[str, Variable]) -> xr.Dataset:
    """One time, picked out, is no path."""
    paths = [
        name for name in variables if "time" in variables[name].dims and name in dataset.data_vars
    ]
    if not dataset.sizes.get("time"):
        return dataset.drop_vars(["time", *paths], errors="ignore")
    if paths:
        require_variables(dataset, ("time",))
    return dataset


def _unstacked(dataset: xr.Dataset) -> xr.Dataset:
    """Undo a stack of all members with `sample` first, which leaves each at its index."""
    dims = dataset["status"].dims
    index = dataset.indexes.get(dims[0]) if len(dims) == 1 else None
    if not isinstance(index, pd.MultiIndex) or index.names[0] != "sample":
        return dataset
    if not index.equals(pd.MultiIndex.from_product(index.levels)):
        return dataset
    return dataset.unstack(dims)


def _require_own_dimensions(dataset: xr.Dataset, variables: dict[str, Variable]) -> None:
    members = set(dataset["status"].dims)
    for name in variables.keys() & dataset.variables.keys():
        found = dataset.variables[name].dims
        if set(found) - members != set(variables[name].dims):
            wanted = (*dataset["status"].dims, *variables[name].dims)
            raise InputError(
                f"{name} has the dimensions {found}, where {wanted} are expected; "
                "apply a selection or a renaming to the whole result"
            )


def _require_precision(
    dataset: xr.Dataset, settings: Settings, variables: dict[str, Variable]
) -> None:
    """No verdict can rest on outcomes in less than float32."""
    others = {*settings.inputs, "status"}
    for name in _required(variables):
        if name in others or variables[name].is_condition:
            continue
        dtype = dataset[name].dtype
        if dtype.kind != "f" or dtype.itemsize < 4:
            raise InputError(f"{name} has become {dtype}; keep it as float64 or float32")


def _require_noise_and_graphs(dataset: xr.Dataset, settings: Settings) -> None:
    """Refuse a result that has lost what tells a member's noise or graph."""
    is_random = settings.needs_noise_key(list(map(str, dataset.variables)))
    if "noise_key" in dataset.variables and not is_random:
        require_variables(dataset, ("link_loss" if settings.is_written else "noise",))
    if is_random:
        require_variables(dataset, ("noise_key",))
        if dataset["noise_key"].dtype.itemsize < 8:
            raise InputError("noise_key has lost digits; keep it as int64 or float64")
    graphs = len(settings.graphs)
    if graphs > 1 or "graph_index" in dataset.variables:
        require_variables(dataset, ("graph_index",), ("graphs",))
        index = dataset["graph_index"]
        is_known = index.isin(np.arange(graphs)) | dataset["status"].isnull()
        if not is_known.all().compute(scheduler="sync"):
            raise InputError(
                "graph_index names graphs that the attribute graphs lacks, as after a join or a "
                "mean; use each run as it was written"
            )


def _sorted_along(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    index = dataset.indexes.get(dim)
    if index is None or index.dtype.kind not in "iufm" or index.is_monotonic_increasing:
        return dataset
    return dataset.isel({dim: np.argsort(index.to_numpy())})


def _summary(summary: xr.Dataset) -> xr.Dataset:
    names = ("count",) if is_written(summary) else ("count", *directions.COUNTS)
    require_variables(summary, names)
    if is_written(summary):
        whole = summary["count"].sizes.get("status") == len(Status)
    else:
        whole = summary["count"].sizes.get("status") == len(BUILT_IN_STATUSES)
        whole &= directions.has_all_bins(summary)
    if not whole:
        raise InputError("this summary lacks some of its statuses or bins; select on its grid only")
    grid = grid_of(summary).dims
    counts = {name: summary[name].compute(scheduler="sync").fillna(0) for name in names}
    length = summary.get(directions.RESULTANT_LENGTH, xr.DataArray(0))
    if (
        any((values % 1).any() for values in counts.values())
        or (length > 1 + SINGLE_ROUNDING).any()
    ):
        raise InputError(
            "this summary has been averaged or added up, which its means and extremes do not "
            "allow; give it as it was, or a selection of its grid"
        )
    summary = summary.assign({name: values.astype(np.int64) for name, values in counts.items()})
    summary = _sorted_along(_sorted_along(_unsqueezed(summary), "status"), "bin")
    return upgraded_summary(summary_in_order(summary, grid))


def _unsqueezed(summary: xr.Dataset) -> xr.Dataset:
    """A summary with the tallies' dimensions of length one, which `squeeze` takes away."""
    needs = dict.fromkeys(("claim_applicable", "claim_violations", "claim_undecided"), "scramble")
    needs |= {
        str(name): f"{name}_row" for name in summary.data_vars if str(name).startswith("counts_")
    }
    lacking = [name for name, dim in needs.items() if name in summary and dim not in summary.dims]
    return summary.assign({name: summary[name].expand_dims(needs[name]) for name in lacking})


def summary_in_order(summary: xr.Dataset, grid: tuple[Any, ...]) -> xr.Dataset:
    """A summary with `claim` first, then the grid, then each variable's own dimensions."""
    rows = [dim for dim in summary.dims if str(dim).startswith("counts_")]
    rows.sort(key=lambda dim: str(dim).endswith("_column"))
    return summary.transpose("claim", *grid, *rows, ..., missing_dims="ignore")
