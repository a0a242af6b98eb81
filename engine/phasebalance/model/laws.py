"""The built-in laws, by the weights w_m of their harmonics, and the quantities of their groups.

    θ̇_k = clip(ω + δ_k − (K_k/d_k) Σ_j A_jk v_j v_k Σ_m w_m sin m(θ_j − θ_k), ±u) + noise

The *classic* law is that of arXiv:1605.08958: balance or splay, with A_jk = v_k = 1 and d_k = N.
In arrays, agents are on the last axis.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.errors import InputError
from phasebalance.model.columns import Complexes, Floats, whole_turns
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import numbers
from phasebalance.tolerances import LARGEST_FACTOR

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
    weights = np.atleast_1d(numbers("law", law, LARGEST_FACTOR))
    if weights.ndim != 1 or not weights.any() or len(weights) > _MOST_HARMONICS:
        raise InputError(f"{remedy}: up to {_MOST_HARMONICS:,} of them, and not all zero")
    listed = tuple(np.trim_zeros(weights, "b").tolist())
    return {(1.0,): "balance", (-1.0,): "sync"}.get(listed, listed)


def inverse_divisors(graph: Graph | None, agents: int, normalise: str) -> Floats:
    """1/d_k; 0 for an agent that hears nobody, and so does not steer."""
    if normalise != "degree":
        return np.full(agents, 1 / agents if normalise == "agents" else 1.0)
    degrees = np.full(agents, agents - 1.0) if graph is None else graph.degrees
    return np.divide(1, degrees, out=np.zeros(agents), where=degrees != 0)


def principal(headings: ArrayLike) -> Floats:
    """The same directions in (−π, π]."""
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
