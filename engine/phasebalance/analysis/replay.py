"""`pb.replay`: one member, made again alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.analysis.built_in import time_to_record
from phasebalance.analysis.provenance import require_own_constants, require_own_settings
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns
from phasebalance.model.dataset import member_dataset
from phasebalance.model.settings import Settings, parameters
from phasebalance.model.variables import is_summary
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader, whole_index
from phasebalance.storage.standard_form import require_dataset, require_variables
from phasebalance.study.study import Study

_TIMES = 400


def replay(dataset: xr.Dataset, index: Any, *, times: Any = None) -> xr.Dataset:
    """Integrate one member of a result again, and record its trajectory.

    Its outcome has the same bits as in the run. `index` is the number that verdicts give: the
    member's place when `status` is flattened with `sample` first. It may also be the `argmax`
    or `argmin` of a variable. By default the trajectory covers the duration, or else the time
    until the member settled.

    Examples
    --------
    >>> result = pb.simulate([0, 0.5, 1], gains=[[1, 2, 3], [3, 2, 1]])
    >>> pb.replay(result, 1, times=[0, 1])["heading"].dims
    ('member', 'time', 'agent')
    """
    require_dataset(dataset)
    is_found_by_xarray = isinstance(index, xr.DataArray | dict)
    if is_summary(dataset) or ("partial" in dataset.attrs and not is_found_by_xarray):
        study = _study_of(dataset)
        if isinstance(index, xr.DataArray) and index.name in dataset.data_vars:
            _require_an_index(str(index.name))
        index = whole_index(index, study.count)
        member, settings = study.members(np.array([index])), study.settings
    else:
        reader = Reader(dataset)
        index = reader.index_of(index)
        member, settings = reader.member(index), reader.settings
        # Its run may have been joined to one with positions.
        if not settings.is_written and np.isnan(member.get("initial_x", 0)).all():
            member = {name: member[name] for name in member.keys() - {"initial_x", "initial_y"}}
        require_own_settings(reader, index, member)
    columns, settings = with_trajectory(parameters(member, settings), settings, times)
    return member_dataset(columns | {"index": np.array([index])}, settings)


def _require_an_index(name: str) -> None:
    if not name.endswith("_index"):
        raise InputError(
            f"a summary's {name} is for grid points, and names no member; give an index from a "
            "verdict, such as worst_member"
        )


def _study_of(dataset: xr.Dataset) -> Study:
    require_variables(dataset, (), ("study", "samples"))
    require_own_constants(dataset)
    return Study.from_attributes(dataset.attrs)


def with_noise_key(group: xr.Dataset, key: int) -> xr.Dataset:
    """One simulated group again, with the noise that some member of a study had."""
    reader = Reader(group)
    member = parameters(reader.member(0), reader.settings) | {"noise_key": np.array([key])}
    return member_dataset(integrate(member, reader.settings), reader.settings)


def with_trajectory(member: Columns, settings: Settings, times: Any) -> tuple[Columns, Settings]:
    """One member's outcome under `settings`, with the path of that very integration."""
    if times is None:
        times = settings.times or np.linspace(0, time_to_record(member, settings), _TIMES)
    recording = replace(settings, times=times)
    return integrate(member, settings, record=recording.times), recording
