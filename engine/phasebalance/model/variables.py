"""Every variable that a result may hold, and the attributes that say how it was made."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phasebalance import __version__
from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.language.terms import AGENT, Term
from phasebalance.model.columns import LINK_PARAMETERS, PARAMETERS, Status
from phasebalance.model.graph import graphs_as_text, graphs_from_text
from phasebalance.model.inputs import seconds
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings

FORMAT_VERSION = 3
CONSTANTS = ("omega", "gain_error")  # attributes, where all members share them

WRITTEN = "written"  # the attribute `law`, where `equations` holds the law
_LISTS_OF_NAMES = ("measure", "agent_parameters", "group_parameters")

SETTINGS_HASH = "settings_hash"  # an attribute, and with each member a variable
NODE_LABEL = "agent_label"  # the coordinate that holds the labels of a graph's nodes
SUMMARY_SUFFIXES = (
    *("count", "min", "max", "mean", "variance", "quantile"),
    *("bin_min", "bin_max", "bin_count"),
)
SAMPLE_ATTRIBUTES = {"long_name": "sample", "units": "1"}


class Variable(NamedTuple):
    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()  # after the member's own
    is_condition: bool = False


_EACH, _PATH = ("agent",), ("time", "agent")
GENERAL_VARIABLES = {
    "detuning": Variable("own turn rate, beside the common one", "rad s-1", _EACH),
    "speeds": Variable("speed", "m s-1", _EACH),
    "max_turn_rate": Variable("limit on the turn rate", "rad s-1"),
    "noise": Variable("diffusion constant of a heading", "rad2 s-1"),
    "noise_key": Variable("number from which the member's noise follows"),
    "graph_index": Variable("which of the graphs the member has"),
    "mean_order_parameter": Variable("mean magnitude of the order parameter, in the second half"),
    "closest_approach": Variable("least distance between two agents", "m"),
}
LINK_VARIABLES = {
    "link_delay": Variable("age of what an agent hears", "s"),
    "link_period": Variable("time between messages", "s"),
    "link_loss": Variable("chance that a message is lost"),
    "link_radius": Variable("distance within which a link counts", "m"),
    "control_period": Variable("time between samples of the steering", "s"),
    "control_delay": Variable("time until the steering is applied", "s"),
}
VARIABLES = {
    "initial_heading": Variable("initial heading", "rad", _EACH),
    "gain": Variable("gain, with any error applied", "s-1", _EACH),
    "nominal_gain": Variable("gain before its error", "s-1", _EACH),
    "gain_error": Variable("largest relative error of a gain"),
    "gain_scale": Variable("factor on all gains"),
    "omega": Variable("common turn rate", "rad s-1"),
    "initial_x": Variable("initial x position", "m", _EACH),
    "initial_y": Variable("initial y position", "m", _EACH),
    "final_heading": Variable("final heading in the turning frame, not wrapped", "rad", _EACH),
    "reference_direction": Variable("final heading of the agent that started lowest", "rad"),
    "order_parameter": Variable("last magnitude of the order parameter"),
    "settling_time": Variable("time at which the tolerance was met", "s"),
    "order_kept": Variable("whether the final cyclic order is the initial one", is_condition=True),
    "peak_turn_rate": Variable("largest turn rate of any agent", "rad s-1"),
    "status": Variable("how the member ended"),
    "centroid_x": Variable("final x position of the centroid", "m"),
    "centroid_y": Variable("final y position of the centroid", "m"),
    "final_x": Variable("final x position", "m", _EACH),
    "final_y": Variable("final y position", "m", _EACH),
    "heading": Variable("heading in the fixed frame, not wrapped", "rad", _PATH),
    "x": Variable("x position", "m", _PATH),
    "y": Variable("y position", "m", _PATH),
    **GENERAL_VARIABLES,
    **LINK_VARIABLES,
    "constant_omega": Variable("common turn rate, as in the attribute", "rad s-1"),
    "constant_gain_error": Variable("largest relative error of a gain, as in the attribute"),
    SETTINGS_HASH: Variable("hash of the law, the graphs and the settings of the member's run"),
    "index": Variable("index of the member in its study"),
    "precision": Variable("relative rounding of the stored values, where coarser than float64"),
}
"""Those of the built-in laws. Use `variables_of` wherever the law may be another."""

_OF_ANY_LAW = (
    "status",
    *LINK_PARAMETERS,
    "noise_key",
    "graph_index",
    SETTINGS_HASH,
    "index",
    "precision",
)


@lru_cache(maxsize=64)
def variables_of(settings: Settings) -> dict[str, Variable]:
    """Every variable that a result with these settings may hold."""
    law = _written_variables(settings) if settings.is_written else VARIABLES
    return law | _measure_variables(settings)


def _written_variables(settings: Settings) -> dict[str, Variable]:
    law = settings.law
    units = dict.fromkeys(law.angles, "rad")
    variables = {}
    for state in law.states:
        own = units.get(state, "1")
        variables[f"initial_{state}"] = Variable(f"initial {state}", own, _EACH)
        variables[f"final_{state}"] = Variable(f"final {state}", own, _EACH)
        variables[state] = Variable(state, own, _PATH)
    for name in settings.agent_parameters:
        variables[name] = Variable(name, units.get(name, "1"), _EACH)
    for name in settings.group_parameters:
        variables[name] = Variable(name, units.get(name, "1"))
    if law.until is not None:
        variables["settling_time"] = Variable("time at which the member settled", "s")
    return variables | {name: VARIABLES[name] for name in _OF_ANY_LAW}


def _measure_variables(settings: Settings) -> dict[str, Variable]:
    if not settings.measures:
        return {}
    if settings.is_written:
        system = settings.written_system(["link_period"])
    else:
        system = system_for(settings, PARAMETERS, agents=2)
    variables = {}
    for name, text in settings.measures:
        if name in VARIABLES and not settings.is_written:
            raise InputError(f"the measure {name} collides with an outcome; choose another name")
        term = system.measures[name]
        dims = _EACH if term.level == AGENT else ()
        variables[name] = Variable(
            text, _units_of(term, system.law.angles), dims, term.is_condition
        )
        if term.is_condition:
            variables[f"{name}_margin"] = Variable(f"margin of {name}", dims=dims)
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
    own = ["mean_order_parameter", "closest_approach"]
    if settings.is_written:
        own = [] if settings.law.until is None else ["settling_time"]
    return [*own, *_measure_variables(settings)]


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

    A join keeps only the first part's attributes, but every part's variables. Those of ω and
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
def hash_of(settings: Settings) -> int:
    """Of all that decides how a member with given parameters ends. A float32 holds it exactly."""
    deciding = _settings_as_attributes(replace(settings, graphs=(), measure=()))
    deciding["graphs"] = [graph.digest for graph in settings.graphs]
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


_law = lru_cache(maxsize=16)(WrittenLaw)  # a result's settings are asked for often


def settings_of(dataset: Any, with_times: bool = True) -> Settings:
    """From the attributes, unless the user has made a setting a coordinate with one value."""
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
