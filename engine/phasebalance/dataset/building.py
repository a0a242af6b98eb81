"""Puts labels on members' columns."""

from typing import Any

import numpy as np
import xarray as xr

from phasebalance.dataset.variables import (
    VARIABLES,
    common_attributes,
    common_coordinates,
    variable_attributes,
)
from phasebalance.model.columns import Columns
from phasebalance.model.settings import Settings


def _variable(dims: tuple[str, ...], values: Any, attributes: dict[str, Any]) -> xr.Variable:
    # The usual path imports dask, only to ask whether the values are a dask array.
    return xr.Variable(dims, values, attributes, fastpath=True)


def member_dataset(columns: Columns, settings: Settings) -> xr.Dataset:
    """A dataset with one `member` dimension. An ω that all members share becomes an attribute."""
    attributes = common_attributes(settings)
    omega = columns.get("omega")
    if isinstance(omega, np.ndarray) and (omega == omega[0]).all():
        attributes["omega"] = float(omega[0])
    variables = {
        name: _variable(("member", *VARIABLES[name].dims), values, variable_attributes(name))
        for name, values in columns.items()
        if name not in attributes
    }
    dataset = xr.Dataset(
        variables, common_coordinates(columns["gain"].shape[1], settings), attributes
    )
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    return dataset
