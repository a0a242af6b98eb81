"""Reads members out of a dataset, a batch at a time, whatever its dimensions."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from phasebalance.errors import InputError
from phasebalance.machine import map_on_all_cores
from phasebalance.model.built_in import BEFORE_ERRORS
from phasebalance.model.columns import Columns, Status, select, size
from phasebalance.model.dataset import is_summary, settings_of, variables_of
from phasebalance.model.noise import chance_columns
from phasebalance.model.settings import Settings
from phasebalance.model.variables import (
    COMMON_PARAMETERS,
    CONSTANTS,
    CONTROL_PARAMETERS,
    SETTINGS_HASH,
    VEHICLE_PARAMETERS,
    Variable,
)
from phasebalance.progress import reading_bar
from phasebalance.storage import old_formats
from phasebalance.storage.standard_form import restored

_BATCH_BYTES = 2**24

Value = TypeVar("Value")


def member_dims(dataset: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that tell members apart, slowest first."""
    return tuple(sorted(map(str, dataset["status"].dims), key=lambda dim: dim != "sample"))


def batch_shape(dataset: xr.Dataset) -> dict[str, int]:
    """Batches of a bounded size, each of which holds consecutive members."""
    total_bytes = sum(variable.nbytes for variable in dataset.data_vars.values())
    bytes_each = total_bytes // max(dataset["status"].size, 1)
    room = _BATCH_BYTES // max(bytes_each, 128)
    shape = {}
    for dim in reversed(member_dims(dataset)):
        shape[dim] = max(1, min(room, dataset.sizes[dim]))
        room //= dataset.sizes[dim] or 1
    return dict(reversed(shape.items()))


def batch_indexers(dataset: xr.Dataset, sizes: Mapping[Any, int]) -> Iterator[dict[Any, slice]]:
    """Every batch of these sizes, with the first dimension slowest."""
    along_each = []
    for dim, length in sizes.items():
        starts = range(0, dataset.sizes[dim], length)
        along_each.append([slice(start, start + length) for start in starts])
    return (dict(zip(sizes, indexers, strict=True)) for indexers in product(*along_each))


class Reader:
    """A member's index is its place in the dataset, unless the dataset lists an `index`."""

    def __init__(self, dataset: xr.Dataset) -> None:
        dataset = restored(dataset)
        if is_summary(dataset):
            raise InputError('a summary holds no members; replay one, or run with keep = "members"')
        self.dataset = dataset
        self.settings = settings_of(dataset)
        self.dims = member_dims(dataset)
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)
        self.count = prod(self.shape)
        self.agents = dataset.sizes["agent"]
        self.variables = variables_of(self.settings) | {"sample": Variable("sample")}
        stored = dataset.variables.keys() - {SETTINGS_HASH}
        self._names = [name for name in self.variables if name in stored]
        self._single_precision = any(
            dataset.variables[name].dtype == np.float32 for name in self._names
        )

    def batches(self) -> Iterator[Columns]:
        return map(self._read, batch_indexers(self.dataset, batch_shape(self.dataset)))

    def map(self, function: Callable[[Columns], Value], purpose: str) -> Iterator[Value]:
        """Apply a function to each batch, on all cores, with one batch in memory for each."""

        def apply(indexers: dict[str, slice]) -> tuple[int, Value]:
            batch = self._read(indexers)
            return size(batch), function(batch)

        batches = list(batch_indexers(self.dataset, batch_shape(self.dataset)))
        with reading_bar(self.count, purpose) as bar:
            for members, value in map_on_all_cores(apply, batches):
                bar.update(members)
                yield value

    def member(self, index: int) -> Columns:
        """One member, as an ensemble of one."""
        member = self._read(self._indexers_of(index))
        if not size(member):
            raise InputError(f"member {index} is masked in this selection; use the whole result")
        return member

    def _indexers_of(self, index: int) -> dict[str, slice]:
        places = zip(self.dims, self.place(index), strict=True)
        return {dim: slice(place, place + 1) for dim, place in places}

    def place(self, index: int) -> tuple[int, ...]:
        is_the_only = index == 0 and self.count == 1  # as in a replay
        if "index" in self.dataset.variables and not is_the_only:
            listed = self._listed_indices()
            if index not in listed:
                raise InputError(f"member {index} is not in this selection; use the whole result")
            index = int(np.argmax(listed == index))
        return tuple(map(int, np.unravel_index(index, self.shape)))

    def _listed_indices(self) -> Any:
        listed = self.dataset.variables["index"].compute(scheduler="sync")
        return listed.set_dims(dict(zip(self.dims, self.shape, strict=True))).values.ravel()

    def index_of(self, given: Any) -> int:
        """A member's index, from a whole number or from a variable's `argmax` or `argmin`."""
        if isinstance(given, dict):  # from `argmax(...)`
            return self._index_of_places(given)
        name = given.name if isinstance(given, xr.DataArray) else None
        if name in self.dims and not given.ndim and len(self.dims) == 1:  # a label, from `idxmax`
            labelled = np.flatnonzero(self.dataset[name].values == given.compute().item())
            return self._index_at(whole_index(labelled, self.count))
        if name not in self.dataset.data_vars or name == "index":
            return whole_index(given, None if "index" in self.dataset.variables else self.count)
        # xarray counts through the variable's own dimensions, in their present order.
        place = {
            dim: self.dataset.indexes[dim].get_loc(given[dim].item())
            for dim in self.dims
            if dim in given.coords and dim in self.dataset.indexes and not given[dim].ndim
        }
        searched = self.dataset.variables[name].isel(place, missing_dims="ignore")
        found = np.unravel_index(whole_index(given, searched.size), searched.shape)
        place |= dict(zip(map(str, searched.dims), found, strict=True))
        corner = [place.get(dim, 0) for dim in self.dims]
        return self._index_at(int(np.ravel_multi_index(corner, self.shape)) if self.dims else 0)

    def _index_of_places(self, places: dict[str, Any]) -> int:
        if missing := [dim for dim in self.dims if dim not in places]:
            raise InputError(f"index has no place along {missing[0]}; give one for each dimension")
        corner = [whole_index(places[dim], self.dataset.sizes[dim]) for dim in self.dims]
        return self._index_at(int(np.ravel_multi_index(corner, self.shape)) if self.dims else 0)

    def _index_at(self, place: int) -> int:
        return int(self._listed_indices()[place]) if "index" in self.dataset.variables else place

    @cached_property
    def hashes(self) -> set[int | None]:
        """The members' hashes of their runs' settings. None is for those of formats 1 and 2."""
        batches = batch_indexers(self.dataset, batch_shape(self.dataset))
        return set().union(*map(self._hashes_in, batches))

    def hashes_of(self, index: int) -> set[int | None]:
        """The same for one member."""
        return self._hashes_in(self._indexers_of(index))

    def _hashes_in(self, indexers: dict[str, slice]) -> set[int | None]:
        if SETTINGS_HASH not in self.dataset.variables:
            return {None}
        hashes = self._variable(SETTINGS_HASH, indexers)
        values = hashes.values
        if values.min() == values.max():  # as for nearly every batch
            return {int(values.min())}
        is_lacking = hashes.isnull() & self._variable("status", indexers).notnull()
        found = np.unique(values[~np.isnan(values)]).astype(int).tolist()
        return {*found, None} if is_lacking.any() else set(found)

    def may_be_reduced(self) -> bool:
        """Whether its members could be means or extremes of the real ones."""
        labelled = "sample" in self.dataset.variables or "member" in self.dims
        return self.dataset["status"].dtype.kind == "f" or not labelled

    def _read(self, indexers: dict[str, slice]) -> Columns:
        columns = self._stored_columns(indexers)
        count = size(columns)
        for name in CONSTANTS:
            if name not in columns and name in self.dataset.attrs:
                columns[name] = np.full(count, float(self.dataset.attrs[name]))
        if "chance" in self.dataset.attrs:
            columns |= chance_columns(json.loads(self.dataset.attrs["chance"]), count)
        corner = [indexers[dim].start for dim in self.dims]
        first = np.ravel_multi_index(corner, self.shape) if self.dims else 0
        columns.setdefault("index", first + np.arange(count))
        if self._single_precision:
            columns["precision"] = np.full(count, float(np.finfo(np.float32).eps))
        conditions = [name for name in self._names if self.variables[name].is_condition]
        columns = _unmasked(columns, conditions)
        _require_one_law(columns, self.settings)
        columns = _with_own_types(columns, conditions, self.settings)
        return (
            old_formats.upgraded_members(columns)
            if old_formats.is_format_1(self.dataset.attrs)
            else columns
        )

    def _variable(self, name: str, indexers: dict[str, slice]) -> xr.Variable:
        variable = self.dataset.variables[name].isel(indexers, missing_dims="ignore")
        try:
            # Here and now: the workers of a user's cluster may not see the file.
            return variable.to_base_variable().compute(scheduler="sync")
        except (OSError, RuntimeError) as error:
            raise InputError(f"the result is damaged ({error}); run the study again") from None

    def _stored_columns(self, indexers: dict[str, slice]) -> Columns:
        batch = {name: self._variable(name, indexers) for name in self._names}
        shape = {dim: batch["status"].sizes[dim] for dim in self.dims}
        columns = {}
        for name, variable in batch.items():
            own = {dim: variable.sizes[dim] for dim in self.variables[name].dims}
            values = variable.set_dims(shape | own).values
            columns[name] = values.reshape(prod(shape.values()), *own.values())
        return columns


def whole_index(given: Any, count: int | None) -> int:
    """An index below `count`, from a number or an array of one."""
    values = np.asarray(given)
    number = values.item() if values.size == 1 and values.dtype.kind in "iuf" else np.nan
    if not 0 <= number < (count or np.inf) or number % 1:
        within = "" if count is None else f" from 0 to {count - 1:,}"
        shown = values.item() if values.size == 1 else given
        raise InputError(f"index must be a whole number{within}; got {shown!r:.60}")
    return int(number)


def _unmasked(columns: Columns, conditions: list[str]) -> Columns:
    """The members, but for those that `where` has masked or a join has filled in."""
    if columns["status"].dtype.kind == "f":
        columns = select(columns, ~np.isnan(columns["status"]))
    status = columns["status"]
    known = status.min(initial=0) >= min(Status) and status.max(initial=0) <= max(Status)
    if known and status.dtype.kind == "f":
        known = not (status % 1).any()
    flags = [columns[name] for name in conditions if columns[name].dtype != bool]
    if not known or not all(np.isin(values, (0, 1)).all() for values in flags):
        raise InputError(
            f"{' or '.join(['status', *conditions])} holds values that no member can have, as "
            "after a mean or a sum; give the members themselves, or a selection of them"
        )
    return columns


def _require_one_law(columns: Columns, settings: Settings) -> None:
    """A join fills with NaN what one of its runs lacks."""
    optional = (*VEHICLE_PARAMETERS, *CONTROL_PARAMETERS, *COMMON_PARAMETERS)
    for name in settings.input_names if settings.is_written else optional:
        if name in columns and columns[name].dtype.kind == "f" and np.isnan(columns[name]).any():
            raise InputError(
                f"some members have no {name}, as after joining a run that has it to one that has "
                "not; use each run as it was written, or sweep it as an axis of one study"
            )


def _with_own_types(columns: Columns, conditions: list[str], settings: Settings) -> Columns:
    types: dict[str, type] = {"status": np.int8}
    types |= dict.fromkeys(conditions, np.bool_)
    types |= dict.fromkeys(("index", "sample", "noise_key", "graph_index"), np.int64)
    typed: Columns = {}
    for name, values in columns.items():
        if values.dtype.kind in "biuf":  # and not the user's own labels for an axis
            typed[name] = values.astype(types.get(name, np.float64), copy=False)
        elif name in settings.input_names and name not in BEFORE_ERRORS:
            raise InputError(f"{name} has been given labels in place of its values; put them back")
    return typed


def status_counts(dataset: xr.Dataset) -> list[int]:
    """How many members ended with each status."""
    if is_summary(dataset):
        counts = restored(dataset)["count"]
        return [int(counts.isel(status=slice(status, status + 1)).sum()) for status in Status]
    totals = [0] * len(Status)
    for indexers in batch_indexers(dataset, batch_shape(dataset)):
        values = dataset.variables["status"].isel(indexers).compute(scheduler="sync").values
        totals = [totals[status] + int(np.count_nonzero(values == status)) for status in Status]
    return totals
