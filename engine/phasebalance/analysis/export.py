"""A result, or a slice of it, as CSV."""

import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.errors import InputError
from phasebalance.model.columns import Status
from phasebalance.model.dataset import (
    grid_of,
    is_summary,
    is_table_label,
    settings_of,
    variables_of,
)
from phasebalance.model.settings import Settings
from phasebalance.model.variables import NODE_LABEL, SETTINGS_HASH, Variable
from phasebalance.storage.members import batch_indexers, batch_shape, member_dims
from phasebalance.storage.standard_form import (
    require_variables,
    require_whole_members,
    with_joined_constants,
)
from phasebalance.text import PLAIN_MINUS, listed, suggestion

_VALUES_SHOWN = 8
_STATUS_NAMES = np.array([status.name.lower() for status in Status])
_FORMULA_SIGNS = ("=", "+", "-", "@")
_WHOLE = ("index", "noise_key", "graph_index")


def write_csv(dataset: xr.Dataset, file: TextIO, selections: list[str]) -> int:
    """One row for each member, or for each grid point of a summary. Returns how many.

    Angles are in degrees. Trajectories are left out, unless one time is selected.
    """
    require_variables(dataset, ("count",) if is_summary(dataset) else ("status",))
    dataset = with_joined_constants(dataset)
    if not is_summary(dataset):
        require_whole_members(dataset)
    elif "status" not in dataset["count"].dims:
        raise InputError("this summary lacks some of its statuses; select on its grid only")
    settings = settings_of(dataset, with_times=False)
    rows: Any = grid_of(dataset).dims if is_summary(dataset) else member_dims(dataset)
    places = {dim: np.arange(dataset.sizes[dim]) for dim in dataset.dims}
    for selection in selections:
        dim, chosen = _chosen(dataset, selection)
        places[dim] = np.intersect1d(places[dim], chosen)
    whole = dataset
    dataset = whole.isel({dim: _as_slice(chosen) for dim, chosen in places.items()})
    if not all(dataset.sizes.values()):
        raise InputError("--select: the selections leave nothing; loosen one")
    if dataset.sizes.get("time") == 1:
        dataset = dataset.isel(time=0)
    sizes = (
        {dim: dataset.sizes[dim] for dim in rows} if is_summary(dataset) else batch_shape(dataset)
    )
    marker = "status"  # NaN where `where` has masked
    if is_summary(dataset):
        marker = f"count_{_STATUS_NAMES[dataset['status'].values[0]]}"
    count = 0
    for indexers in batch_indexers(dataset, {dim: sizes[dim] for dim in rows}):
        batch = dataset.isel(indexers)
        columns = _columns(batch, rows, settings)
        if not is_summary(dataset) and "index" not in columns:
            grid = np.ix_(*(places[dim][indexers[dim]] for dim in rows))
            index = np.ravel_multi_index(grid, [whole.sizes[dim] for dim in rows]) if rows else 0
            columns = {"index": np.ravel(index)} | columns
        frame = pd.DataFrame(columns).dropna(subset=marker)
        if len(frame):
            frame.to_csv(file, header=not count, index=False, lineterminator="\n")
        count += len(frame)
    if not count:
        raise InputError("every member of this selection is masked; select some")
    return count


def _as_slice(places: Any) -> Any:
    """netCDF reads a slice far faster than a list."""
    whole = len(places) and places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if whole else places


def _chosen(dataset: xr.Dataset, selection: str) -> tuple[Any, Any]:
    """The dimension and the places that `name=value` or `name=low:high` picks."""
    name, _, wanted = (word.strip() for word in selection.partition("="))
    names = [str(label) for label, coordinate in dataset.coords.items() if coordinate.ndim == 1]
    if name not in names:
        raise InputError(f"--select: there is no coordinate {name!r}; {suggestion(name, names)}")
    if _has_degrees(dataset, name):  # the command line speaks degrees
        name += "_deg"
    if f"{name}_name" in names and wanted in dataset[f"{name}_name"].values:
        name += "_name"
    values = dataset[name].values
    if values.dtype.kind in "OUT":
        chosen, known = values == wanted, ", ".join(map(str, values[:_VALUES_SHOWN]))
    else:
        known = listed(values[:_VALUES_SHOWN])
        try:
            ends = [float(end) for end in wanted.translate(PLAIN_MINUS).split(":", 1)]
        except ValueError:
            raise InputError(
                f"--select {selection}: write {name}=VALUE or {name}=LOW:HIGH"
            ) from None
        low, high = ends[0], ends[-1]
        slack = 5e-6 * np.abs(values) if values.dtype.kind == "f" else 0  # six digits are enough
        chosen = (values >= low - slack) & (values <= high + slack)
    if not chosen.any():
        raise InputError(f"--select {selection}: nothing matches; the values begin {known}")
    return dataset[name].dims[0], np.flatnonzero(chosen)


def _columns(batch: xr.Dataset, rows: Any, settings: Settings) -> dict[str, Any]:
    """The columns by title. A table's label gives way to a variable that has the same."""
    names = [str(name) for name in (*batch.coords, *batch.data_vars)]
    names.sort(key=lambda name: name == NODE_LABEL)  # last, as they are alike in every row
    found = {name: dict(_columns_of(batch, rows, name, settings)) for name in names}
    labels = {name for name in names if is_table_label(batch, name)}
    taken = {title for name in found.keys() - labels for title in found[name]}
    columns = {}
    for name in names:
        for title, cells in found[name].items():
            while title in columns or (name in labels and title in taken):
                title = f"table_{title}"
            columns[title] = cells
    return columns


def _columns_of(
    batch: xr.Dataset, rows: Any, name: str, settings: Settings
) -> Iterator[tuple[str, Any]]:
    shape = {dim: batch.sizes[dim] for dim in rows}
    variable = batch.variables[name].to_base_variable()
    across = [dim for dim in variable.dims if dim not in rows]
    if (
        across not in ([], ["agent"], ["status"], ["quantile"])
        or name in across
        or _is_spare(batch, name)
    ):
        return
    values = (
        variable.compute(scheduler="sync")
        .set_dims(shape | {dim: batch.sizes[dim] for dim in across})
        .values
    )
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    known = variables_of(settings).get(name, Variable(name, ""))
    label, unit = _title(name, settings, is_axis=name in batch.coords), ""
    # Some of xarray's operations drop a variable's attributes.
    if (units := variable.attrs.get("units", known.units)) in ("rad", "rad2"):
        power = units.removeprefix("rad")
        values, unit = values * np.degrees(1) ** int(power or 1), f"_deg{power}"
    if not across:
        yield label + unit, _cells(name, values.ravel(), known.is_condition)
        return
    which: Any = batch[across[0]].values
    if across == ["status"]:
        which = _STATUS_NAMES[which]
    elif across == ["quantile"]:
        which = [f"{level:g}" for level in which]
    for place, each in enumerate(which):
        yield f"{label}_{each}{unit}", _cells(name, values[..., place].ravel(), known.is_condition)


def _title(name: str, settings: Settings, is_axis: bool) -> str:
    """A title with which the export, given to a study as its table, makes the same members."""
    if name in settings.states:
        return f"recorded_{name}"
    if name.removeprefix("initial_") in settings.states:
        return name.removeprefix("initial_")
    # What is swept for one agent is among the agents' own columns too.
    of_one = re.fullmatch(r"(.+)_\d+(_deg)?", name)
    is_swept = is_axis and of_one and of_one[1] in (*settings.states, *settings.input_names)
    return f"swept_{name}" if is_swept and name not in settings.input_names else name


def _is_spare(batch: xr.Dataset, name: str) -> bool:
    """Whether other columns, or the study, say the same."""
    stacked = name in batch.dims and isinstance(batch.indexes.get(name), pd.MultiIndex)
    return bool(name == SETTINGS_HASH or stacked or _has_degrees(batch, name))


def _has_degrees(dataset: xr.Dataset, name: str) -> bool:
    """Whether it is an axis of angles, which a coordinate gives in degrees too."""
    return f"{name}_deg" in dataset.coords and not is_table_label(dataset, f"{name}_deg")


def _status_names(values: Any) -> Any:
    """None for a masked member."""
    masked = np.isnan(values)
    if not np.isin(values[~masked], list(Status)).all():
        raise InputError(
            "status holds values that no member can have, as after a mean or a sum; "
            "export the members themselves, or use xarray's to_dataframe"
        )
    return np.where(masked, np.array(None), _STATUS_NAMES[np.nan_to_num(values).astype(int)])


def _cells(name: str, values: Any, is_condition: bool) -> Any:
    if name == "status":
        return _status_names(values)
    is_whole = is_condition or name in _WHOLE  # though `where` turns them into floats
    if is_whole and values.dtype.kind == "f" and not np.nansum(values % 1):
        return np.nan_to_num(values).astype(bool if is_condition else np.int64)
    if values.dtype.kind not in "OUT":
        return values
    # A spreadsheet would take these for formulas. The apostrophe makes them text.
    return [
        f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text
        for text in map(str, values)
    ]
