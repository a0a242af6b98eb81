"""Puts labels on members' columns."""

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


def member_dataset(columns: Columns, settings: Settings) -> xr.Dataset:
    """A dataset with one `member` dimension. An ω that all members share becomes an attribute."""
    attributes = common_attributes(settings)
    omega = columns["omega"]
    if isinstance(omega, np.ndarray) and (omega == omega[0]).all():
        attributes["omega"] = float(omega[0])
    variables = {
        name: (("member", *VARIABLES[name].dims), values, variable_attributes(name))
        for name, values in columns.items()
        if name not in attributes
    }
    dataset = xr.Dataset(variables, common_coordinates(columns["gain"].shape[1], settings), attributes)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    return dataset
