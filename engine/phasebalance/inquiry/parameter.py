"""A study's parameters, starts and numbers of a link, to be set to one value after another."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from math import degrees, radians
from typing import Any, NamedTuple

from phasebalance.errors import InputError
from phasebalance.model.inputs import number
from phasebalance.model.settings import LINK_KEYS
from phasebalance.model.variables import Variable
from phasebalance.study.study import Study
from phasebalance.text import PLAIN_MINUS, suggestion

Range = str | tuple[str, float, float]
Ranges = Range | Sequence[Range] | Mapping[str, tuple[float, float]]
File = dict[str, Any]  # a study file's keys and sections
_UNITS = ("_deg", "_rad", "")
_AXES = {"values", "linspace", "geomspace", "cases"}
_FORM = "write it as NAME=LOW:HIGH, such as link_delay=0:2"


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
    """A name such as heading_2_deg, taken apart."""

    stem: str
    agent: int | None
    unit: str


def _settable(study: Study) -> dict[str, Variable]:
    """All that the study's file can give, by name. A start goes by the name of its state."""
    starts = {f"initial_{state}": state for state in study.settings.states}
    inputs = study.settings.inputs
    return {starts.get(name, name): each for name, each in inputs.items() if each.key}


def _split_name(study: Study, typed: str) -> _Name:
    known = _settable(study)
    plurals = {
        f"{stem}s": stem for stem, each in known.items() if each.key_in_section == f"{stem}s"
    }
    name = unicodedata.normalize("NFC", typed)
    for spelling in (name, name.removeprefix("initial_")):
        for unit in ("", "_deg", "_rad"):
            rest = spelling.removesuffix(unit)
            readings: list[tuple[str, int | None]] = [(rest, None)]
            if numbered := re.fullmatch("(.*)_([0-9]{1,9})", rest):
                readings.append((numbered[1], int(numbered[2])))
            for stem, agent in readings:
                stem = plurals.get(stem, stem)
                found = known.get(stem)
                if found and (found.is_angle or not unit) and (found.dims or agent is None):
                    return _Name(stem, agent, unit)
    fix = f"write link_{name}" if name in LINK_KEYS else suggestion(name, known)
    raise InputError(f"vary: there is no parameter {typed:.60}; {fix}")


def _set(study: Study, file: File, name: str, value: float) -> None:
    stem, agent, unit = _split_name(study, name)
    parameter = _settable(study)[stem]
    section, key = file.setdefault(parameter.section, {}), parameter.key_in_section
    if agent is not None and not 1 <= agent <= study.agents:
        raise InputError(f"vary: number the agents from 1 to {study.agents}; got {agent}")
    if not study.settings.is_written:
        if key == "positions":
            _set_position(study, section, name, value)
            return
        if parameter.is_angle and not unit:
            raise InputError(f"vary: give the unit, as {name}_deg or {name}_rad")
    units = _UNITS if parameter.is_angle else ("",)
    own_unit = next((each for each in units if key + each in section), unit)
    if (unit == "_deg") != (own_unit == "_deg"):
        value = radians(value) if unit == "_deg" else degrees(value)
    key += own_unit
    if agent is None:
        section[key] = value
        return
    section[key] = _for_each(section.get(key, parameter.neutral), study.agents, name, key)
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
