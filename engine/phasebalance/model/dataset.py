"""Puts labels on members' columns."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.model.columns import Columns, agent_count, size
from phasebalance.model.noise import CHANCE_PREFIX, chance_names
from phasebalance.model.settings import Settings
from phasebalance.model.variables import (
    CONSTANTS,
    NODE_LABEL,
    common_attributes,
    constants_of,
    grid_of,
    is_summary,
    variable_attributes,
    variables_of,
)


def _variable(dims: tuple[str, ...], values: Any, attributes: dict[str, Any]) -> xr.Variable:
    # The usual path imports dask, only to ask whether the values are a dask array.
    return xr.Variable(dims, values, attributes, fastpath=True)


def common_coordinates(agents: int, settings: Settings) -> dict[str, Any]:
    # As pandas indexes, which xarray takes without importing dask.
    numbers = pd.Index(np.arange(1, agents + 1, dtype=np.int32))
    coordinates: dict[str, Any] = {}
    coordinates["agent"] = ("agent", numbers, {"long_name": "agent", "units": "1"})
    namings = {graph.labels for graph in settings.graphs}
    if len(namings) == 1 and (nodes := namings.pop()):
        attributes = {"long_name": "label of the agent's node in the graph"}
        coordinates[NODE_LABEL] = _variable(("agent",), np.array(nodes, dtype=object), attributes)
    if settings.times:
        labels = {"long_name": "time since the start", "units": "s"}
        coordinates["time"] = ("time", pd.Index(settings.times), labels)
    return coordinates


def constant_columns(attributes: Mapping[Any, Any], count: int) -> Columns:
    return {name: np.full(count, value) for name, value in constants_of(attributes).items()}


def with_constants(dataset: xr.Dataset) -> xr.Dataset:
    """For a result that is not stored with them. They take no memory."""
    marker = grid_of(dataset) if is_summary(dataset) else dataset["status"]
    for name, value in constants_of(dataset.attrs).items():
        values = np.broadcast_to(value, marker.shape)
        dataset = dataset.assign(
            {name: (marker.dims, values, variable_attributes(name, Settings()))}
        )
    return dataset


def member_dataset(columns: Columns, settings: Settings) -> xr.Dataset:
    """A dataset with one `member` dimension. An ω that all members share becomes a constant."""
    agents = agent_count(columns)
    attributes = common_attributes(settings) | {"agent_count": agents}
    omega = columns.get("omega")
    if omega is not None and not settings.is_written and (omega == omega[0]).all():
        attributes["omega"] = float(omega[0])
    columns = columns | constant_columns(attributes, size(columns))
    known = variables_of(settings)
    if drawn := [name for name in chance_names(columns) if name not in known]:  # of one member
        draws = {name.removeprefix(CHANCE_PREFIX): columns.pop(name)[0].tolist() for name in drawn}
        attributes["chance"] = json.dumps(draws)
    variables = {
        name: _variable(("member", *known[name].dims), values, variable_attributes(name, settings))
        for name, values in columns.items()
        if name not in CONSTANTS or name not in attributes
    }
    dataset = xr.Dataset(variables, common_coordinates(agents, settings), attributes)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    return dataset
