"""A study's parameters, starts and numbers of a link, to be set to one value after another."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from math import degrees, radians
from typing import Any, NamedTuple

from phasebalance.errors import InputError
from phasebalance.model.inputs import number
from phasebalance.model.links import LINK_KEYS
from phasebalance.study.study import Study
from phasebalance.text import PLAIN_MINUS, suggestion

Range = str | tuple[str, float, float]
Ranges = Range | Sequence[Range] | Mapping[str, tuple[float, float]]
File = dict[str, Any]  # a study file's keys and sections

_LINKS = {name: key for key, name in LINK_KEYS.items()}
_BUILT_IN_COMMON = (
    *("gain_error", "gain_scale", "omega", "max_turn_rate", "noise"),
    *("control_period", "control_delay"),
)
_BUILT_IN_OWN = {"gain": "gains", "heading": "headings", "detuning": "detuning", "speeds": "speeds"}
_UNLESS_GIVEN = {"detuning": 0.0, "speeds": 1.0}
_UNITS = ("_deg", "_rad", "")
_AXES = {"values", "linspace", "geomspace", "cases"}
_FORM = "write it as NAME=LOW:HIGH, such as gain_error=0:0.9"


class Parameter(NamedTuple):
    name: str
    start: float
    end: float


def parameters_of(study: Study, vary: Ranges) -> list[Parameter]:
    """Those that `vary` names, once it is seen that the study can take each end."""
    parameters = list(map(_parameter, _ranges(vary)))
    names = [parameter.name for parameter in parameters]
    for name, start, end in parameters:
        if names.count(name) > 1:
            raise InputError(f"vary: {name:.60} is given twice; keep one of them")
        if start == end:
            raise InputError(f"vary: both ends are {start:g}; give a range")
    starts = {name: start for name, start, _ in parameters}
    with_values(study, starts)
    for name, _, end in parameters:
        with_values(study, starts | {name: end})
    return parameters


def with_values(study: Study, values: Mapping[str, float]) -> Study:
    """The study with these values in place of what it gives."""
    file = study.file.model_dump(exclude_unset=True)
    file.setdefault("agents", {})["count"] = study.agents  # a list that told it may go
    # One agent's value last, so that it is not lost when that of all agents is set too.
    for name in sorted(values, key=lambda name: _split_name(study, name).agent is not None):
        _set(study, file, name, float(values[name]))
    text = "\n".join(f"{key} = {_inline(entry)}" for key, entry in file.items())
    try:
        return study.with_text(text, to_run=True)
    except InputError as error:
        raise InputError(f"with {listed_values(values)}: {error}") from None


def listed_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


class _Name(NamedTuple):
    """Of a name such as heading_2_deg."""

    stem: str
    agent: int | None
    unit: str


def _names(study: Study) -> tuple[list[str], list[str]]:
    """What each agent has, and what the group has."""
    if study.settings.is_written:
        return list(study.population.each_agent), [*study.settings.group_parameters, *_LINKS]
    return [*_BUILT_IN_OWN, "x", "y"], [*_BUILT_IN_COMMON, *_LINKS]


def _split_name(study: Study, typed: str) -> _Name:
    own, common = _names(study)
    angles = study.settings.law.angles if study.settings.is_written else ["heading"]
    name = unicodedata.normalize("NFC", typed)
    if not study.settings.is_written:
        name = re.sub(r"^(gain|heading)s(?=_|$)", r"\1", name)
    for spelling in (name, name.removeprefix("initial_")):
        for unit in ("", "_deg", "_rad"):
            rest = spelling.removesuffix(unit)
            if rest in own + common and (rest in angles or not unit):
                return _Name(rest, None, unit)
            stem, _, agent = rest.rpartition("_")
            if stem in own and re.fullmatch("[0-9]{1,9}", agent) and (stem in angles or not unit):
                return _Name(stem, int(agent), unit)
    fix = f"write link_{name}" if name in LINK_KEYS else suggestion(name, own + common)
    raise InputError(f"vary: there is no parameter {typed:.60}; {fix}")


def _set(study: Study, file: File, name: str, value: float) -> None:
    stem, agent, unit = _split_name(study, name)
    is_written = study.settings.is_written
    if agent is not None and not 1 <= agent <= study.agents:
        raise InputError(f"vary: number the agents from 1 to {study.agents}; got {agent}")
    if stem in _LINKS:
        file.setdefault("network", {})[_LINKS[stem]] = value
        return
    if not is_written and stem in ("x", "y"):
        _set_position(study, file["agents"], name, value)
        return
    if not is_written and stem == "heading" and not unit:
        raise InputError(f"vary: give the unit, as {name}_deg or {name}_rad")
    section = file["agents"]
    if is_written and stem in study.settings.group_parameters:
        section = file.setdefault("group", {})
    key = stem if is_written else _BUILT_IN_OWN.get(stem, stem)
    is_angle = stem in (study.settings.law.angles if is_written else ["heading"])
    units = _UNITS if is_angle else ("",)
    own_unit = next((each for each in units if key + each in section), unit)
    if (unit == "_deg") != (own_unit == "_deg"):
        value = radians(value) if unit == "_deg" else degrees(value)
    key += own_unit
    if agent is None:
        section[key] = value
        return
    given = section.get(key, None if is_written else _UNLESS_GIVEN.get(key))
    section[key] = _for_each(given, study.agents, name, key)
    section[key][agent - 1] = value


def _set_position(study: Study, agents: File, name: str, value: float) -> None:
    stem, agent, _ = _split_name(study, name)
    points = _for_each(agents.get("positions"), study.agents, name, "positions")
    points = [list(point) if isinstance(point, list) else [point, point] for point in points]
    for point in points if agent is None else [points[agent - 1]]:
        point["xy".index(stem)] = value
    agents["positions"] = points


def _for_each(given: Any, agents: int, name: str, key: str) -> list[Any]:
    """An entry of the study file, as a list with each agent's own."""
    each = given if isinstance(given, list) else [given]
    if given is not None and len(each) == agents:
        return list(each)
    if given is None or (isinstance(each[0], dict) and each[0].keys() & _AXES):
        raise InputError(f"vary: to vary {name} alone, list each agent's {key}")
    return each * agents


def _inline(entry: Any) -> str:
    """As TOML, whose inline tables are JSON with another sign."""
    return json.dumps(entry, separators=(", ", " = "), ensure_ascii=False)


def _ranges(vary: Ranges) -> list[Any]:
    if isinstance(vary, Mapping):
        pairs = vary.items()
        return [(name, *ends) if isinstance(ends, Iterable) else name for name, ends in pairs]
    if isinstance(vary, list | tuple) and all(
        isinstance(each, str | tuple | list) for each in vary
    ):
        return list(vary)
    return [vary]


def _parameter(given: Any) -> Parameter:
    try:
        if isinstance(given, str):
            name, ends = given.split("=")
            start, end = map(float, ends.translate(PLAIN_MINUS).split(":"))
        else:
            name, start, end = given
        name = name.strip()
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"vary: cannot read {given!r:.80}; {_FORM}") from None
    return Parameter(name, number("vary", start), number("vary", end))
