"""Reads members out of a dataset, a block at a time, whatever its dimensions."""

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.dataset.variables import VARIABLES, settings_of
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Status, select, size

_BLOCK_BYTES = 2**24
_REQUIRED = (
    "initial_heading",
    "gain",
    "final_heading",
    "reference_direction",
    "order_kept",
    "status",
    "order_parameter",
    "peak_turn_rate",
)


def is_summary(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("keep") == "summary"


def member_dims(dataset: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that tell members apart, slowest first."""
    return tuple(sorted(map(str, dataset["status"].dims), key=lambda dim: dim != "sample"))


def block_shape(dataset: xr.Dataset) -> dict[str, int]:
    """Blocks of a bounded size, each of which holds consecutive members."""
    each = sum(v.nbytes for v in dataset.data_vars.values()) // max(dataset["status"].size, 1)
    room, shape = _BLOCK_BYTES // max(each, 128), {}
    for dim in reversed(member_dims(dataset)):
        shape[dim] = max(1, min(room, dataset.sizes[dim]))
        room //= dataset.sizes[dim] or 1
    return dict(reversed(shape.items()))


def windows(dataset: xr.Dataset, sizes: Mapping[Any, int]) -> Iterator[dict[Any, slice]]:
    """Every block of these sizes, with the first dimension slowest."""
    each = [[slice(i, i + n) for i in range(0, dataset.sizes[dim], n)] for dim, n in sizes.items()]
    return (dict(zip(sizes, window, strict=True)) for window in product(*each))


class Reader:
    """A member's index is its place in the dataset, unless the dataset lists an `index`."""

    def __init__(self, dataset: xr.Dataset) -> None:
        missing = [name for name in _REQUIRED if name not in dataset]
        missing += [f"the attribute {n}" for n in ("law", "tolerance") if n not in dataset.attrs]
        if missing or dataset.sizes.get("agent", 0) < 2 or not dataset["status"].size:
            raise InputError(
                f"this dataset lacks {', '.join(missing) or 'members or agents'}; "
                "give a result of phasebalance with its variables and attributes"
            )
        if "time" in dataset.coords and "time" not in dataset.dims:
            dataset = dataset.drop_vars(["time", "heading", "x", "y"], errors="ignore")
        self.dataset, self.settings = dataset, settings_of(dataset)
        self.dims = member_dims(dataset)
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)
        self.count, self.agents = prod(self.shape), dataset.sizes["agent"]

    def blocks(self) -> Iterator[Columns]:
        return map(self._read, windows(self.dataset, block_shape(self.dataset)))

    def member(self, index: int) -> Columns:
        """One member, as an ensemble of one."""
        place = zip(self.dims, self.place(index), strict=True)
        if not size(member := self._read({dim: slice(i, i + 1) for dim, i in place})):
            raise InputError(f"member {index} is masked in this selection; use the whole result")
        return member

    def place(self, index: int) -> tuple[int, ...]:
        if "index" in self.dataset.variables and self.dims:
            index = int((self.dataset["index"] == index).argmax("member").compute(scheduler="sync"))
        return tuple(map(int, np.unravel_index(index, self.shape)))

    def _read(self, window: dict[str, slice]) -> Columns:
        names = [name for name in (*VARIABLES, "sample") if name in self.dataset.variables]
        block = xr.Dataset(
            {
                n: self.dataset.variables[n].isel(window, missing_dims="ignore").to_base_variable()
                for n in names
                if n not in self.dims
            }
        )
        try:
            # Here and now: the workers of a user's cluster may not see the file.
            block.load(scheduler="sync")
        except (OSError, RuntimeError) as error:
            raise InputError(f"the result is damaged ({error}); run the study again") from None
        shape = {dim: block.sizes[dim] for dim in self.dims}
        count, columns = prod(shape.values()), {}
        for name in names:
            own = {d: block.sizes[d] for d in VARIABLES[name].dims} if name in VARIABLES else {}
            variable: Any = block.variables.get(name)
            if name in self.dims:
                variable = xr.Variable(name, self.dataset.variables[name][window[name]].values)
            columns[name] = variable.set_dims(shape | own).values.reshape(count, *own.values())
        for name in ("omega", "gain_error"):
            if name not in columns and name in self.dataset.attrs:
                columns[name] = np.full(count, float(self.dataset.attrs[name]))
        columns.setdefault("omega", np.zeros(count))
        corner = [window[dim].start for dim in self.dims]
        first = np.ravel_multi_index(corner, self.shape) if self.dims else 0
        columns.setdefault("index", first + np.arange(count))
        if columns["status"].dtype.kind == "f":  # `where` has masked some members with NaN
            columns = select(columns, ~np.isnan(columns["status"]))
            columns["status"] = columns["status"].astype(np.int8)
        return columns


def status_counts(dataset: xr.Dataset) -> list[int]:
    """How many members settled, are stuck, and did not settle."""
    if is_summary(dataset):
        counts = dataset["count"].load(scheduler="sync")
        return [int(counts.isel(status=status).sum()) for status in Status]
    totals = [0] * len(Status)
    for window in windows(dataset, block_shape(dataset)):
        values = dataset.variables["status"].isel(window).compute(scheduler="sync").values
        totals = [totals[status] + int(np.count_nonzero(values == status)) for status in Status]
    return totals
