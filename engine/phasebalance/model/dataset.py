"""A result as a dataset: the variables of its law, and the attributes of its settings."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance import __version__
from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.language.terms import AGENT, Term
from phasebalance.model.columns import Columns, Status, agent_count, size
from phasebalance.model.graph import graphs_as_text, graphs_from_text
from phasebalance.model.inputs import seconds
from phasebalance.model.law_text import system_for
from phasebalance.model.noise import CHANCE_PREFIX, chance_names
from phasebalance.model.settings import Settings
from phasebalance.model.variables import (
    ANY_LAW,
    CONSTANTS,
    EACH,
    NODE_LABEL,
    PATH,
    SETTINGS_HASH,
    VARIABLES,
    Variable,
)

FORMAT_VERSION = 3

WRITTEN = "written"  # the attribute `law`, where `equations` holds the law
_LISTS_OF_NAMES = ("measure", "agent_parameters", "group_parameters")
SUMMARY_SUFFIXES = (
    *("count", "min", "max", "mean", "variance", "quantile"),
    *("bin_min", "bin_max", "bin_count"),
)
SAMPLE_ATTRIBUTES = {"long_name": "sample", "units": "1"}

_law = lru_cache(maxsize=16)(WrittenLaw)  # a result's settings are asked for often


@lru_cache(maxsize=64)
def variables_of(settings: Settings) -> dict[str, Variable]:
    """Every variable that a result with these settings may hold."""
    law = _written_variables(settings) if settings.is_written else VARIABLES
    return law | _measure_variables(settings)


def _written_variables(settings: Settings) -> dict[str, Variable]:
    inputs = settings.inputs
    variables = {}
    for state in settings.states:
        start = variables[f"initial_{state}"] = inputs[f"initial_{state}"]
        variables[f"final_{state}"] = Variable(
            f"final {state}", start.units, EACH, is_required=True
        )
        variables[state] = Variable(state, start.units, PATH)
    for name in (*settings.agent_parameters, *settings.group_parameters):
        variables[name] = inputs[name]
    if settings.law.until is not None:
        long_name = "time at which the member settled"
        variables["settling_time"] = Variable(long_name, "s", is_summarised=True)
    return variables | ANY_LAW


def _measure_variables(settings: Settings) -> dict[str, Variable]:
    if not settings.measures:
        return {}
    if settings.is_written:
        system = settings.written_system(["link_period"])
    else:
        system = system_for(settings, settings.inputs, agents=2)
    variables = {}
    for name, text in settings.measures:
        if name in VARIABLES and not settings.is_written:
            raise InputError(f"the measure {name} collides with an outcome; choose another name")
        term = system.measures[name]
        dims = EACH if term.level == AGENT else ()
        units = _units_of(term, system.law.angles)
        variables[name] = Variable(text, units, dims, term.is_condition, is_summarised=True)
        if term.is_condition:
            variables[f"{name}_margin"] = Variable(
                f"margin of {name}", dims=dims, is_summarised=True
            )
    return variables


def _units_of(measure: Term, angles: tuple[str, ...]) -> str:
    """A law has no units, so only times and angles are known."""
    if measure.op in ("first_time", "last_time"):
        return "s"
    is_a_value = measure.op in ("final", "lowest", "highest", "average")
    is_of_angle = is_a_value and measure.args[0].op == "state" and measure.args[0].value in angles
    return "rad" if is_of_angle else "1"


def summarised_names(settings: Settings) -> list[str]:
    """The variables whose count, extremes, moments and quantiles a summary keeps."""
    return [name for name, variable in variables_of(settings).items() if variable.is_summarised]


def variable_attributes(name: str, settings: Settings) -> dict[str, Any]:
    variable = variables_of(settings)[name]
    if name == "status":
        return {
            "long_name": variable.long_name,
            "flag_values": np.array(settings.statuses, np.int8),
            "flag_meanings": " ".join(status.name.lower() for status in settings.statuses),
        }
    return {"long_name": variable.long_name, "units": variable.units}


def constants_of(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The values of the variables that repeat constant attributes. ω = 0 needs none.

    A join keeps only the first run's attributes, but every run's variables. Those of ω and
    the gain error have names of their own, so that `result.omega` is still the attribute.
    """
    given = {name: float(attributes[name]) for name in CONSTANTS if name in attributes}
    if given.get("omega") == 0:
        del given["omega"]
    constants: dict[str, Any] = {f"constant_{name}": value for name, value in given.items()}
    if SETTINGS_HASH in attributes and attributes.get("keep") != "summary":
        constants[SETTINGS_HASH] = np.int32(attributes[SETTINGS_HASH])
    return constants


@lru_cache(maxsize=16)
def hash_of(settings: Settings, sampler: str = "none", paired: bool = False) -> int:
    """A hash of how a member was drawn, and of all else that decides its end. It fits a float32."""
    deciding = _settings_as_attributes(replace(settings, graphs=(), measure=()))
    deciding["graphs"] = [graph.digest for graph in settings.graphs]
    if (sampler, paired) != ("random", False):
        deciding["drawn"] = sampler, paired
    text = json.dumps(deciding, sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3])


def is_summary(dataset: Any) -> bool:
    return bool(dataset.attrs.get("keep") == "summary")


def is_written(dataset: Any) -> bool:
    """Whether its law is the user's own."""
    return isinstance(law := dataset.attrs.get("law"), str) and law == WRITTEN


def grid_of(summary: Any) -> Any:
    """A DataArray with a value for each grid point of a summary: how many members settled."""
    return summary["count"].isel(status=Status.SETTLED, drop=True)


def is_table_label(dataset: Any, name: str) -> bool:
    """A table's label may be called `noise`, say. Unlike an axis of that name, it has no units."""
    has_table = "study_table" in dataset.attrs
    return has_table and name in dataset.coords and "units" not in dataset[name].attrs


def _law_as_attributes(settings: Settings) -> dict[str, Any]:
    law = settings.law
    text = {"equations": law.equations, "angles": " ".join(law.angles), "until": law.until}
    return {"law": WRITTEN, "tolerance": None, **text}


def _settings_as_attributes(settings: Settings) -> dict[str, Any]:
    given = {field.name: getattr(settings, field.name) for field in fields(settings)}
    del given["times"]  # a coordinate
    if settings.is_written:
        given |= _law_as_attributes(settings)
    elif not isinstance(given["law"], str):
        given["law"] = list(given["law"])
    if settings.graphs:
        given["graphs"] = graphs_as_text(settings.graphs)
    elif settings.normalise == "agents":
        del given["normalise"]
    for name in _LISTS_OF_NAMES:
        given[name] = " ".join(getattr(settings, name))
    given["measures"] = settings.measures and json.dumps(dict(settings.measures))
    if settings.on_loss == "hold":
        del given["on_loss"]
    return {name: value for name, value in given.items() if value}


def common_attributes(settings: Settings) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.11",
        "title": "Phase balancing",
        "history": f"made by phasebalance {__version__}",
        "format_version": FORMAT_VERSION,
        "phasebalance_version": __version__,
        **_settings_as_attributes(settings),
        SETTINGS_HASH: hash_of(settings),
    }


def settings_of(dataset: Any, with_times: bool = True) -> Settings:
    """A result's settings: its attributes, or coordinates that the user has made of them."""
    given = {}
    parameters = str(dataset.attrs.get("group_parameters", "")).split()  # one may be called step
    for name in (field.name for field in fields(Settings) if field.name != "times"):
        is_label = name in parameters or is_table_label(dataset, name)
        is_coordinate = name in dataset.coords and not is_label
        if is_coordinate and dataset[name].size == 1:
            given[name] = dataset[name].compute(scheduler="sync").item()
        elif name in dataset.attrs:
            given[name] = dataset.attrs[name]
    if "graphs" in given:
        given["graphs"] = graphs_from_text(str(given["graphs"]))
    for name in _LISTS_OF_NAMES:
        given[name] = tuple(str(given.get(name, "")).split())
    try:
        given["measures"] = json.loads(given.get("measures", "{}"))
    except (TypeError, ValueError):
        raise InputError("the attribute measures is damaged; use the result as written") from None
    if is_written(dataset):
        angles, until = str(dataset.attrs.get("angles", "")).split(), dataset.attrs.get("until")
        given["law"] = _law(dataset.attrs.get("equations"), tuple(angles), until)
    times: Any = None
    if with_times and "time" in dataset.coords:
        times = np.sort(seconds("time", dataset["time"].values), axis=None)
        if dataset["time"].dtype == np.float32:  # which may round the last one up
            times = np.minimum(times, given.get("duration", np.inf))
    return Settings(**given, times=times)


def require_known_format(path: Path, attributes: dict[Any, Any]) -> None:
    version = attributes.get("format_version")
    if "phasebalance_version" not in attributes or not isinstance(version, int | np.integer):
        raise InputError(f"{path} is not a result of phasebalance; give a file that `run` wrote")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade phasebalance"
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
    """A result with the variables that repeat its constant attributes. They take no memory."""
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
