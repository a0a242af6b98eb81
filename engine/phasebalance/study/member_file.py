"""Writes one member as a study file, which makes that very member again."""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from phasebalance.language.law import measures_in
from phasebalance.model.built_in import BEFORE_ERRORS
from phasebalance.model.columns import Columns, Floats, agent_count, select
from phasebalance.model.noise import CHANCE_PREFIX, chance_names
from phasebalance.model.settings import Settings, graph_of
from phasebalance.model.variables import (
    LINK_PARAMETERS,
    Variable,
)
from phasebalance.study.files import names_in
from phasebalance.study.schema import PLAIN_KEYS

_INTEGRATION = (
    "method",
    "accuracy",
    "tolerance",
    "step",
    "duration",
    "max_steps",
    "measure",
    "times",
)
_NEEDS_ESCAPES = re.compile(r'["\\\x00-\x08\x0b-\x1f\x7f]')
_WIDTH = 96


def member_as_study(
    member: Columns,
    settings: Settings,
    claims: Iterable[tuple[str, str, str | None]] = (),
    title: str = "One member",
) -> str:
    """The text of a study that has only this member, with its graph and its noise.

    `member` is an ensemble of one. Each of `claims` is an id, a requirement, and a `when` or None.
    """
    own = select(member, 0)
    asked = [dict(zip(("id", "require", "when"), claim, strict=True)) for claim in claims]
    agents: dict[str, Any] = {"count": agent_count(member)}
    sections: dict[str, dict[str, Any]] = {"law": {}, "agents": agents, "group": {}}
    if settings.is_written:
        law = settings.law
        sections["law"] = {
            "equations": law.equations,
            "angles": law.angles or None,
            "until": law.until,
        }
        texts = [law.equations, law.until, *dict(settings.measures).values()]
        texts += [claim[key] for claim in asked for key in ("require", "when")]
        read = names_in(" ".join(filter(None, texts)))  # another claim may be the only reader
        agents |= _given(
            own, settings, [*law.states, *read.intersection(settings.agent_parameters)]
        )
        sections["group"] = _given(own, settings, read.intersection(settings.group_parameters))
    else:
        agents |= _built_in_agents(own, settings)
    sections["network"] = _network(member, settings)
    sections["integration"] = _unlike_defaults(settings, _INTEGRATION)
    in_claims = measures_in(claim[key] for claim in asked for key in ("require", "when"))
    sections["measure"] = dict(pair for pair in settings.measures if pair not in in_claims)
    sections["chance"] = _chance(member)
    paragraphs = [_lines({"title": title})]
    paragraphs += [f"[{name}]\n{_lines(keys)}" for name, keys in sections.items() if keys]
    paragraphs += [f"[[claim]]\n{_lines(claim)}" for claim in asked]
    return "\n\n".join(paragraphs) + "\n"


def _given(own: Columns, settings: Settings, names: Iterable[str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name in sorted(names, key=lambda name: (name not in settings.states, name)):
        values = own[f"initial_{name}" if name in settings.states else name]
        degrees = _exact_degrees(values) if name in settings.law.angles else None
        given |= {name: _plain(values)} if degrees is None else {f"{name}_deg": degrees}
    return given


def _built_in_agents(own: Columns, settings: Settings) -> dict[str, Any]:
    """The keys of [agents] under a built-in law, with any scale and errors applied."""
    degrees = _exact_degrees(own["initial_heading"])
    given = {"headings_deg": degrees}
    if degrees is None:
        given = {"headings_rad": _plain(own["initial_heading"])}
    for name, parameter in PLAIN_KEYS.items():
        if name in own and name not in BEFORE_ERRORS:
            given[parameter.key_in_section] = _exactly(parameter, own[name])
    given["omega"] = given["omega"] or None
    if "initial_x" in own:
        given["positions"] = np.column_stack([own["initial_x"], own["initial_y"]]).tolist()
    return given | _unlike_defaults(settings, ["law"])


def _network(member: Columns, settings: Settings) -> dict[str, Any]:
    given = _unlike_defaults(settings, ["normalise", "on_loss"])
    given |= {
        link.key_in_section: _exactly(link, member[name][0])
        for name, link in LINK_PARAMETERS.items()
        if name in member
    }
    if graph := graph_of(member, settings):
        ends = np.column_stack([graph.senders + 1, graph.listeners + 1]).tolist()
        edges = [[*pair, weight] for pair, weight in zip(ends, graph.weights.tolist(), strict=True)]
        given["graph"] = {"edges": ends if (graph.weights == 1).all() else edges}
    return given


def _chance(member: Columns) -> dict[str, Any]:
    own = select(member, 0)
    given: dict[str, Any] = {"key": int(own["noise_key"])} if "noise_key" in own else {}
    drawn = chance_names(member)
    return given | {name.removeprefix(CHANCE_PREFIX): own[name].tolist() for name in drawn}


def _unlike_defaults(settings: Settings, names: Iterable[str]) -> dict[str, Any]:
    given = {name: getattr(settings, name) for name in names}
    return {name: value for name, value in given.items() if value != getattr(Settings, name)}


def _exactly(parameter: Variable, values: Floats) -> Any:
    """A plain 0 would mean no noise, or no delay, and the member would be run in another way."""
    plain = _plain(values)
    if not parameter.is_neutral(plain):
        return plain
    return [plain] if values.ndim else {"values": [plain]}


def _exact_degrees(radians: Floats) -> Any:
    """Angles as short numbers of degrees, or None if those do not give the same bits."""
    degrees: Any = np.round(np.degrees(radians), 6) + 0.0
    return _plain(degrees) if (degrees * (np.pi / 180) == radians).all() else None


def _plain(values: Floats) -> Any:
    """One number, if all agents have the same."""
    return float(values.flat[0]) if (values == values.flat[0]).all() else values.tolist()


def _lines(keys: dict[str, Any]) -> str:
    given = {key: value for key, value in keys.items() if value is not None}
    return "\n".join(f"{_key(key)} = {_toml(value)}" for key, value in given.items())


def _key(name: str) -> str:
    return name if name.isascii() else f'"{name}"'


def _toml(value: Any) -> str:
    if isinstance(value, str):
        if "\n" in value and not _NEEDS_ESCAPES.search(value):
            return f'"""\n{value}"""'
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, dict):
        return f"{{ {_lines(value)} }}"
    if isinstance(value, list | tuple):
        return _array([_toml(each) for each in value])
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return repr(int(value) if is_whole else value)


def _array(items: list[str]) -> str:
    """A TOML array, on as many lines as it needs."""
    rows = [""]
    for item in items:
        if rows[-1] and len(rows[-1]) + len(item) > _WIDTH - 4:
            rows.append("")
        rows[-1] += f"{item}, "
    if len(rows) == 1:
        return f"[{', '.join(items)}]"
    return "[\n" + "".join(f"    {row.rstrip()}\n" for row in rows) + "]"
