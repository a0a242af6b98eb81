"""What the built-in laws need beyond their table of variables, and a written law does not.

    θ̇_k = clip(ω + δ_k − (K_k/d_k) Σ_j A_jk v_j v_k Σ_m w_m sin m(θ_j − θ_k), ±u) + noise

The *classic* law is that of arXiv:1605.08958: balance or splay, with A_jk = v_k = 1 and d_k = N.
In arrays, agents are on the last axis.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.errors import InputError
from phasebalance.model import labelled
from phasebalance.model.columns import (
    Columns,
    Complexes,
    Flags,
    Floats,
    agent_count,
    over_agents,
    select,
    whole_turns,
)
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import numbers, parameter_values
from phasebalance.model.labelled import in_order_of, index_along
from phasebalance.model.settings import Settings, graph_of, imperfections, parameters
from phasebalance.model.variables import (
    CONTROL_PARAMETERS,
    OUTCOMES,
    PAPER_PARAMETERS,
    PARAMETERS,
    PATH,
    VEHICLE_PARAMETERS,
    turn_rate,
)
from phasebalance.text import listed
from phasebalance.tolerances import TYPED_ROUNDING

Shape = tuple[int, ...]

DIRECTION = "reference_direction"
"""What a claim's `bound` is a bound on."""

LIMITS = tuple(name for name, each in OUTCOMES.items() if each.is_limit)
OF_A_SETTLED_GROUP = {name for name, each in OUTCOMES.items() if each.needs_settling}
YES_OR_NO = tuple(name for name, each in OUTCOMES.items() if each.is_condition)
PATHS = tuple(name for name, each in OUTCOMES.items() if each.dims == PATH)

SCALED_BY = {"gain_scale": ("gain", "nominal_gain", "gain_error")}
"""Variables that are known at the start, each with the parameters that must agree with it."""

APPLIED_IN_AN_EXPORT = ("gain_error", "gain_scale", "gain_case")
"""The columns of an exported table that its gains already allow for."""

BEFORE_ERRORS = {"gain_scale", "nominal_gain", "gain_error"}
"""What says how a member's gains came about, and not what they are."""

_MOST_EDGES_LISTED = 1000
_MOST_AGENTS_TYPED = 20
_MOST_VALUES_READ = 12  # of one variable, in a sentence
_FOR_THE_COMMAND = ("tolerance", "duration", "step", "max_steps", "accuracy")
_TYPABLE = {*PAPER_PARAMETERS, *VEHICLE_PARAMETERS, "noise_key"}


# The quantities of a group


def inverse_divisors(graph: Graph | None, agents: int, normalise: str) -> Floats:
    """1/d_k; 0 for an agent that hears nobody, and so does not steer."""
    if normalise != "degree":
        return np.full(agents, 1 / agents if normalise == "agents" else 1.0)
    degrees = np.full(agents, agents - 1.0) if graph is None else graph.degrees
    return np.divide(1, degrees, out=np.zeros(agents), where=degrees != 0)


def principal(headings: ArrayLike) -> Floats:
    """Headings brought into (−π, π]."""
    heading = np.asarray(headings, float)
    return np.asarray(heading - whole_turns(heading))


def unit_vector(angle: Floats) -> tuple[Floats, Floats]:
    """The cosine and the sine, to 3e-16. One tangent is several times as quick in NumPy."""
    tangent = np.tan(0.5 * angle)
    scale = 2 / (1 + tangent * tangent)
    return scale - 1, scale * tangent


def order_parameter(headings: ArrayLike, harmonic: int = 1) -> Complexes:
    """p_m = mean exp(imθ_k) / m."""
    cos, sin = unit_vector(harmonic * np.asarray(headings, float))
    mean = cos.mean(axis=-1) + 1j * sin.mean(axis=-1)
    return np.asarray(mean / harmonic)


def inverse_gain_weights(gains: ArrayLike) -> Floats:
    """(1/K_k) / Σ(1/K_j). A single zero gain takes all the weight."""
    gain = np.asarray(gains, float)
    idle = gain == 0
    # An agent at a time, because NumPy reduces a short last axis slowly.
    smallest = reduce(np.minimum, np.abs(gain).T).T
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = smallest[..., None] / gain  # 1/K could overflow
        if idle.any():
            inverse = np.where(idle.any(axis=-1, keepdims=True), idle, inverse)
        return np.asarray(inverse / inverse.sum(axis=-1, keepdims=True))


def largest_gain(gain: Floats) -> Floats:
    """Each member's max |K|."""
    return over_agents(np.maximum, np.abs(gain))


def strongest_pull(members: Columns, settings: Settings) -> Floats:
    """Each member's bound on |K_k/d_k| Σ_j |A_jk| v_j v_k. It takes the place of max|K|."""
    agents = members["gain"].shape[1]
    shares = []
    for graph in settings.graphs or [None]:
        heard = (
            agents - 1
            if graph is None
            else np.bincount(graph.listeners, np.abs(graph.weights), agents)
        )
        shares.append(heard * np.abs(inverse_divisors(graph, agents, settings.normalise)))
    which = members["graph_index"].astype(int) if "graph_index" in members else 0
    pull = np.abs(members["gain"]) * np.array(shares)[which]
    if "speeds" in members:
        pull *= members["speeds"] * over_agents(np.maximum, members["speeds"])[:, None]
    return over_agents(np.maximum, pull)


# The members that `simulate` is given


def require_runnable(members: Columns, settings: Settings) -> None:
    """Refuse members that the settings cannot integrate, or that could never end."""
    agents = agent_count(members)
    for graph in settings.graphs:
        if graph.nodes != agents:
            raise InputError(
                f"the graph has {graph.nodes:,} nodes, and the group has {agents:,} agents; "
                f"give a {'start' if settings.is_written else 'heading'} for each node"
            )
    if settings.is_written:
        if settings.duration is None:
            raise InputError("a written law needs a duration; give one, in seconds")
        return
    if settings.method == "taylor" and not settings.taylor_serves(members):
        raise InputError(
            "the taylor method needs a smooth law, and does not measure the closest approach; "
            'with max_turn_rate, noise or measure, use method = "rk4"'
        )
    if settings.measure and "initial_x" not in members:
        raise InputError("the closest approach needs the agents' places; give positions")
    if settings.duration is not None:
        return
    if given := imperfections(members, is_written=False):
        key = given[0].removeprefix("link_")
        raise InputError(f"with {key}, a group is watched to see that it stays; give a duration")
    if "noise" in members and members["noise"].any():
        raise InputError("with noise a group never settles; give a duration")
    if (
        "detuning" in members
        and settings.max_steps is None
        and not _may_lock(members, settings).any()
    ):
        raise InputError(
            "the detuning is spread too widely for the gains, so no group can lock or settle; "
            "give a duration"
        )


def _may_lock(members: Columns, settings: Settings) -> Flags:
    """Which members can lock. With no limit, rates differ by the detuning less twice the pull."""
    pull = strongest_pull(members, settings) * np.abs(settings.weights(agent_count(members))).sum()
    return (np.ptp(members["detuning"], axis=1) <= 2 * pull) | ("max_turn_rate" in members)


def ensemble(
    headings: ArrayLike,
    gains: ArrayLike,
    omega: ArrayLike,
    positions: ArrayLike | None,
    **others: ArrayLike,
) -> Columns:
    """The members' parameters, checked and broadcast against each other.

    `others` are any further `PARAMETERS`, by their columns' names.
    """
    headings, gains, omega, positions = _aligned(headings, gains, omega, positions)
    heading = parameter_values("headings", PARAMETERS["initial_heading"], headings)
    if heading.ndim not in (1, 2) or heading.shape[-1] < 2:
        raise InputError(
            "headings must give at least two agents, with shape (agents,) or (members, agents); "
            f"got shape {heading.shape}"
        )
    agents = heading.shape[-1]
    given: dict[str, tuple[Floats, Shape]] = {
        "headings": (heading, (agents,)),
        "gains": (_for_each(numbers("gains", gains), agents), (agents,)),
        "omega": (numbers("omega", omega), ()),
    }
    if positions is not None:
        given["positions"] = (numbers("positions", positions), (agents, 2))
    for name, values in others.items():
        given[name] = _further_numbers(name, values, headings, agents)
    full = _broadcast(given, agents)
    columns = {"initial_heading": full["headings"], "gain": full["gains"], "omega": full["omega"]}
    if positions is not None:
        columns["initial_x"], columns["initial_y"] = np.moveaxis(full["positions"], -1, 0)
    return columns | {name: full[name] for name in others}


def ideal_twins(members: Columns) -> Columns:
    """The members as the paper has them: all hear all, as ideal vehicles with no positions."""
    return {name: members[name] for name in ("initial_heading", "gain", "omega")}


def not_neutral(given: Mapping[str, Any], of_agents: bool) -> dict[str, Any]:
    """The arguments of `simulate` that change the law: each agent's own, or else the group's."""
    known = VEHICLE_PARAMETERS | CONTROL_PARAMETERS
    if unknown := given.keys() - known.keys():
        raise TypeError(f"simulate() got an unexpected keyword argument {min(unknown)!r}")
    return {
        name: values
        for name, values in given.items()
        if bool(known[name].dims) == of_agents and not known[name].is_neutral(values)
    }


def _aligned(headings: Any, gains: Any, omega: Any, positions: Any) -> tuple[Any, Any, Any, Any]:
    """The arguments with axes in the order (member, agent), and labels in the headings' order."""
    labelled.require_no_agents("omega", omega)
    headings = labelled.agents_last("headings", headings)
    gains = labelled.agents_last("gains", gains, headings)
    positions = labelled.points_last(positions)
    agents = index_along(headings, -1)
    gains = in_order_of(agents, gains, -1)
    positions = in_order_of(agents, positions, -2)
    members = index_along(headings, -2)
    if members is None:
        members = index_along(gains, -2)
    gains = in_order_of(members, gains, -2)
    positions = in_order_of(members, positions, -3)
    return headings, gains, in_order_of(members, omega, -1), positions


def _for_each(values: Floats, agents: int) -> Floats:
    return np.full(agents, values) if values.ndim == 0 else values


def _further_numbers(name: str, values: Any, headings: Any, agents: int) -> tuple[Floats, Shape]:
    """A parameter's numbers, and the shape that they have for one member."""
    parameter = PARAMETERS[name]
    if parameter.dims:
        _, values, _, _ = _aligned(headings, values, 0, None)
        return _for_each(parameter_values(name, parameter, values), agents), (agents,)
    labelled.require_no_agents(name, values)
    _, _, values, _ = _aligned(headings, None, values, None)
    return parameter_values(name, parameter, values), ()


def _broadcast(given: Mapping[str, tuple[Floats, Shape]], agents: int) -> Columns:
    counts = {}
    for name, (array, shape) in given.items():
        if shape not in (array.shape, array.shape[1:]):
            raise InputError(
                f"{name} has shape {array.shape}, but headings gives {agents} agents; "
                f"give {name} the shape {shape}, or one such for each member"
            )
        counts[name] = 1 if array.shape == shape else len(array)
    count = max(counts.values())
    if any(own not in (1, count) or own == 0 for own in counts.values()):
        listing = ", ".join(f"{name} has {own}" for name, own in counts.items() if own != 1)
        raise InputError(f"give one member, or the same number of members for each: {listing}")
    return {name: np.broadcast_to(array, (count, *shape)) for name, (array, shape) in given.items()}


# What the variables mean to a verdict


def lack_of_meaning(name: str, settings: Settings) -> str:
    """What a variable needs of a law under which it means nothing; it completes "needs ..."."""
    if name != "order_kept" or settings.is_written or settings.weights(2)[0] >= 0:
        return ""
    return "a law that parts the agents: those that end on one heading have no order to keep"


def how_to_get(name: str) -> str:
    """The remedy for a variable that some members lack."""
    if name.endswith(("_x", "_y")):
        return "give the agents positions"
    return {
        "nominal_gain": "give a gain_error, or use gain",
        "closest_approach": 'give positions, and measure = ["closest_approach"]',
        "mean_order_parameter": "it needs noise or detuning, and a duration",
    }.get(name, "give it in the study, or leave it out")


def is_within_its_errors(member: Columns) -> bool:
    """Whether each gain is as near its nominal one as the member's `gain_error` allows."""
    if "nominal_gain" not in member or "gain_error" not in member:
        return True
    allowed = np.abs(member["nominal_gain"]) * member["gain_error"] * (1 + TYPED_ROUNDING)
    return bool((np.abs(member["gain"] - member["nominal_gain"]) <= allowed).all())


# The law and one member, for a reader


def equations_for_display(settings: Settings, members: Columns) -> str:
    """A built-in law as a reader would write it. `law_text` has the text that is compiled."""
    speed = "speed * " if "speeds" in members else ""
    pull = {
        "balance": "sin(heading_j - heading)",
        "sync": "sin(heading_j - heading)",
        "splay": "sum_m(sin(m * (heading_j - heading)) / m)",
    }.get(str(settings.law), "sum_m(w_m * sin(m * (heading_j - heading)))")
    pull = f"speed * speed_j * {pull}" if speed else pull
    divisor = {"agents": " / N", "degree": " / degree", "none": ""}[settings.normalise]
    sign = "" if settings.law == "sync" else "-"
    acting = [name for name in PARAMETERS if np.any(members.get(name, 0))]
    rate = turn_rate(f"{sign}gain{divisor} * sum_j({pull})", acting).replace("+ -", "- ")
    return f"heading' = {rate}\nx' = {speed}cos(heading)\ny' = {speed}sin(heading)"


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
        | (_beyond_the_paper(own, settings) if settings.is_general(member) else {})
    )


def _beyond_the_paper(own: Columns, settings: Settings) -> dict[str, Any]:
    """A member's vehicles and graph, with the duration and step that its noise depends on."""
    names = (*VEHICLE_PARAMETERS, "noise_key", "graph_index")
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
    """A member's description, as the rest of a sentence that begins "With"."""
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
    options |= {name.replace("_", "-"): description.get(name) for name in VEHICLE_PARAMETERS}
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
