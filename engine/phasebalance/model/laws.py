"""The steering laws, by the weights w_m of their harmonics.

    θ̇_k = clip(ω + δ_k − (K_k/d_k) Σ_j A_jk v_j v_k Σ_m w_m sin m(θ_j − θ_k), ±u) + noise

The *classic* law is that of arXiv:1605.08958: balance or splay, with A_jk = v_k = 1 and d_k = N.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats, over_agents
from phasebalance.model.inputs import numbers
from phasebalance.model.links import IMPERFECTIONS

if TYPE_CHECKING:
    from phasebalance.model.graph import Graph
    from phasebalance.model.settings import Settings

LAWS: dict[str, Callable[[int], Floats]] = {
    "balance": lambda agents: np.ones(1),
    "splay": lambda agents: 1.0 / np.arange(1, agents // 2 + 1),
    "sync": lambda agents: -np.ones(1),
}
"""For each law, the weights w_m for a group of that many agents."""

NORMALISATIONS = ("agents", "degree", "none")
GENERAL_COLUMNS = ("detuning", "speeds", "max_turn_rate", "noise")
_MOST_HARMONICS = 5000


def checked_law(law: Any) -> str | tuple[float, ...]:
    """A name, or else the weights of the harmonics."""
    remedy = f"law must be {', '.join(map(repr, LAWS))}, or a list of weights for the harmonics"
    if isinstance(law, str) or law is None:
        if law not in LAWS:
            raise InputError(f"{remedy}; got {law!r:.60}")
        return str(law)
    weights = np.atleast_1d(numbers("law", law, 1e6))
    if weights.ndim != 1 or not weights.any() or len(weights) > _MOST_HARMONICS:
        raise InputError(f"{remedy}: up to {_MOST_HARMONICS:,} of them, and not all zero")
    listed = tuple(np.trim_zeros(weights, "b").tolist())
    return {(1.0,): "balance", (-1.0,): "sync"}.get(listed, listed)


def is_classic(members: Columns, settings: "Settings") -> bool:
    all_to_all = not settings.graphs and settings.normalise == "agents"
    ideal = not any(name in members for name in (*GENERAL_COLUMNS, *IMPERFECTIONS))
    return settings.law in ("balance", "splay") and all_to_all and ideal


def graph_of(members: Columns, settings: "Settings") -> "Graph | None":
    """The graph of members that share one."""
    if not settings.graphs:
        return None
    return settings.graphs[int(members["graph_index"].flat[0]) if "graph_index" in members else 0]


def inverse_divisors(graph: "Graph | None", agents: int, normalise: str) -> Floats:
    """1/d_k; 0 for an agent that hears nobody, and so does not steer."""
    if normalise != "degree":
        return np.full(agents, 1 / agents if normalise == "agents" else 1.0)
    degrees = np.full(agents, agents - 1.0) if graph is None else graph.degrees
    return np.divide(1, degrees, out=np.zeros(agents), where=degrees != 0)


def strongest_pull(members: Columns, settings: "Settings") -> Floats:
    """For each member, a bound on |K_k/d_k| Σ_j |A_jk| v_j v_k. It takes the place of max|K|."""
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
