"""One member as plain values, and as the command line that simulates it."""

from typing import Any

import numpy as np

from phasebalance.model.columns import Columns, select
from phasebalance.model.laws import GENERAL_COLUMNS
from phasebalance.model.settings import Settings, graph_of, parameters
from phasebalance.text import listed

_MOST_EDGES_LISTED = 1000
_MOST_AGENTS_TYPED = 20
_MOST_VALUES_READ = 12  # of one variable, in a sentence
_FOR_THE_COMMAND = ("tolerance", "duration", "step", "max_steps", "accuracy")
_TYPABLE = {
    *("initial_heading", "initial_x", "initial_y", "gain", "nominal_gain", "gain_error", "omega"),
    *("noise_key", *GENERAL_COLUMNS),
}


def describe(member: Columns, settings: Settings) -> dict[str, Any]:
    """A member's parameters, as plain values. A written law's are under `parameters`."""
    own = select(parameters(member, settings), 0)
    if settings.is_written:
        given = {name: values.tolist() for name, values in own.items() if values.ndim < 2}
        return {"parameters": given, "angles": [f"initial_{name}" for name in settings.law.angles]}
    degrees = np.round(np.degrees(own["initial_heading"]), 12) + 0.0  # which turns −0 into 0
    description = {
        "headings_deg": degrees.tolist(),
        "gains": own["gain"].tolist(),
        "omega": float(own["omega"]),
        "law": settings.law if isinstance(settings.law, str) else list(settings.law),
    }
    if "initial_x" in own and "initial_y" in own:
        description["positions"] = np.column_stack([own["initial_x"], own["initial_y"]]).tolist()
    if "nominal_gain" in own and "gain_error" in own:
        description["nominal_gains"] = own["nominal_gain"].tolist()
        description["gain_error"] = float(own["gain_error"])
    further = {
        name: values.tolist()
        for name, values in own.items()
        if values.ndim == 0 and name not in _TYPABLE
    }
    return (
        description
        | further
        | (_general_parts(own, settings) if settings.is_general(member) else {})
    )


def _general_parts(own: Columns, settings: Settings) -> dict[str, Any]:
    """With the duration and the step, on which its noise and its measures depend."""
    names = (*GENERAL_COLUMNS, "noise_key", "graph_index")
    description = {name: own[name].tolist() for name in names if name in own}
    graph = graph_of(own, settings)
    if graph and len(graph.weights) <= _MOST_EDGES_LISTED:
        edges = np.column_stack([graph.senders + 1, graph.listeners + 1, graph.weights])
        description["edges"] = edges.tolist()
    if settings.normalise != "agents":
        description["normalise"] = settings.normalise
    given = {"duration": settings.duration, "step": settings.step}
    return description | {name: value for name, value in given.items() if value}


def outcome(solved: Columns, settings: Settings) -> dict[str, Any]:
    """What the description of a counterexample says of its end, whatever the claim."""
    if settings.is_written:
        return {}
    return {"reference_direction_deg": np.degrees(solved["reference_direction"]).item()}


def in_words(description: dict[str, Any]) -> str:
    """Completes "With ..."."""
    if "parameters" not in description:
        headings, gains = description["headings_deg"], description["gains"]
        return f"headings {_some(headings)} deg and gains {_some(gains)}"
    return "; ".join(
        f"{name} {_some(np.degrees(values))} deg"
        if name in description["angles"]
        else f"{name} {_some(values)}"
        for name, values in description["parameters"].items()
        if name != "noise_key"
    )


def _some(values: Any) -> str:
    values = np.ravel(values)
    if len(values) > 3 and (values == values[0]).all():
        return f"all {listed(values[:1])}"
    more = len(values) > _MOST_VALUES_READ
    return listed(values[:_MOST_VALUES_READ]) + (", ..." if more else "")


def command(member: Columns, settings: Settings) -> str | None:
    """The command line that simulates a member, if one can hold it and still be read."""
    if settings.is_written or settings.graphs or settings.measures:
        return None
    given = parameters(member, settings)
    if given.keys() - _TYPABLE or given["gain"].size > _MOST_AGENTS_TYPED:
        return None
    description = describe(member, settings)
    options = {
        "headings": description["headings_deg"],
        "gains": description["gains"],
        "omega": description["omega"] or None,
        "positions": description.get("positions"),
        "nominal-gains": description.get("nominal_gains"),
        "gain-error": description.get("gain_error"),
    }
    options |= {name.replace("_", "-"): description.get(name) for name in GENERAL_COLUMNS}
    for name in _FOR_THE_COMMAND:
        if getattr(settings, name) != getattr(Settings, name):
            options[name.replace("_", "-")] = getattr(settings, name)
    words = [
        f"--{name} {listed(np.ravel(values), 15, ',')}"
        for name, values in options.items()
        if values is not None
    ]
    if settings.law != "balance":
        law = settings.law if isinstance(settings.law, str) else listed(settings.law, 15, ",")
        words.append(f"--law {law}")
    if settings.method != Settings.method:
        words.append(f"--method {settings.method}")
    for name in ("noise_key", "normalise"):
        if name in description:
            words.append(f"--{name.replace('_', '-')} {description[name]}")
    words += [f"--measure {name}" for name in settings.measure]
    return " ".join(["phasebalance simulate", *words])
