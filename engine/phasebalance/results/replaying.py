"""`pb.replay`: one member, made again alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.dataset.building import member_dataset
from phasebalance.dataset.reading import Reader, is_summary
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, parameters
from phasebalance.model.settings import Settings, largest_gain
from phasebalance.simulation.engine import integrate
from phasebalance.study.study import Study

_TIMES = 400


def replay(dataset: xr.Dataset, index: int, *, times: Any = None) -> xr.Dataset:
    """Integrate one member of a result again, and record its trajectory.

    Its outcome has the same bits as in the run. `index` is the number that verdicts give: the
    member's place when `status` is flattened with `sample` first. By default the trajectory
    covers the time until the member settled.
    """
    if is_summary(dataset) or "partial" in dataset.attrs:
        study = Study.from_attributes(dataset.attrs)
        _require_within(index, study.count)
        member, settings = study.members(np.array([index])), study.settings
    else:
        reader = Reader(dataset)
        _require_within(index, reader.count)
        member, settings = reader.member(index), reader.settings
    columns, settings = with_trajectory(parameters(member), settings, times)
    return member_dataset(columns | {"index": np.array([index])}, settings)


def _require_within(index: Any, count: int) -> None:
    if not isinstance(index, int | np.integer) or not 0 <= index < count:
        raise InputError(f"index must be a whole number from 0 to {count - 1:,}; got {index!r}")


def with_trajectory(member: Columns, settings: Settings, times: Any) -> tuple[Columns, Settings]:
    """One member's outcome under `settings`, with its path at the very same step."""
    outcome = integrate(member, settings)
    top = largest_gain(member["gain"])
    step = float(settings.steps(member, top)[0][0])
    if times is None:
        settled = outcome["settling_time"][0]
        end = settings.duration or (settled if settled > 0 else 40 / (top[0] or 1))
        times = settings.times or np.linspace(0, end, _TIMES)
    recording = replace(settings, step=step, times=times)
    path = integrate(member, recording)
    return outcome | {n: path[n] for n in ("heading", "x", "y") if n in path}, recording
