"""A built-in law's default step or accuracy, and the steps that it cannot take.

A step is a *stride* times the member's time scale, which is about 1/max|K|.
"""

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.built_in import largest_gain, strongest_pull
from phasebalance.model.columns import Columns, Floats, agent_count, over_agents, size
from phasebalance.model.inputs import DEFAULT_STEPS, MOST_STEPS
from phasebalance.model.settings import Settings, is_classic, require_reachable_end
from phasebalance.tolerances import (
    ACCURACY_FEW,
    ACCURACY_MANY,
    CORNER_FACTOR,
    PATH_ACCURACY,
    SPLAY_STIFFNESS,
    STABLE_STRIDE,
    STRIDE_FEW,
    STRIDE_MANY,
    STRIDE_PATH,
    TAYLOR_STRIDE,
    TAYLOR_WINDING,
    TYPED_ROUNDING,
    WINDING_SHARE,
)


def path_matters(members: Columns, settings: Settings) -> bool:
    return "initial_x" in members or settings.duration is not None or settings.times is not None


def _ends_in_slots(members: Columns, settings: Settings) -> bool:
    return agent_count(members) <= 3 and not settings.is_general(members)


def taylor_accuracy(members: Columns, settings: Settings) -> float:
    """Recorded times do not count here: they must not change the steps."""
    if settings.accuracy is not None:
        return settings.accuracy
    if "initial_x" in members or settings.duration is not None:
        return PATH_ACCURACY
    return ACCURACY_FEW if _ends_in_slots(members, settings) else ACCURACY_MANY


def _stiffness(agents: int, settings: Settings) -> float:
    """How much faster than max|K| the law can act, while agents are bunched."""
    weights = settings.weights(agents)
    stiffness = float(np.abs(weights) @ np.arange(1, len(weights) + 1))
    return min(stiffness, SPLAY_STIFFNESS) if settings.law == "splay" else stiffness


def pull(members: Columns, settings: Settings) -> Floats:
    """Each member's max|K|, or under the general law what takes its place."""
    if is_classic(members, settings):
        return largest_gain(members["gain"])
    return strongest_pull(members, settings)


def fastest_rate(members: Columns, settings: Settings) -> Floats:
    """For each member, the rate at which the law can bring headings together."""
    weights = np.abs(settings.weights(agent_count(members)))
    strength = np.abs(members["gain"]).mean(axis=1)
    if not is_classic(members, settings):
        strength = 2 * strongest_pull(members, settings)
    return np.asarray(strength * (weights @ np.arange(1, len(weights) + 1)))


def time_scale(members: Columns, settings: Settings) -> Floats:
    """For each member, about the shortest time in which much can change."""
    rate = pull(members, settings) * _stiffness(agent_count(members), settings)
    if "max_turn_rate" in members:
        rate = rate * CORNER_FACTOR
    if "detuning" in members:
        winding = over_agents(np.maximum, np.abs(members["detuning"]))
        share = WINDING_SHARE if path_matters(members, settings) else 1
        rate = np.maximum(rate, winding * share)
    if "noise" in members:
        rate = np.maximum(rate, 2 * members["noise"])
    if "initial_x" in members:
        rate = np.maximum(rate, np.abs(members["omega"]))
    return 1 / np.where(rate > 1e-200, rate, 1.0)


def steps(members: Columns, settings: Settings) -> tuple[Floats, Floats]:
    """Each member's RK4 step, and how many of them it may take."""
    if settings.step is None:
        stride = STRIDE_FEW if _ends_in_slots(members, settings) else STRIDE_MANY
        if path_matters(members, settings):
            stride = STRIDE_PATH
        step = stride * time_scale(members, settings)
    else:
        spin = np.abs(members["omega"]).max() if "initial_x" in members else 0.0
        # On a graph, neighbours can swing against each other at twice the rate.
        fastest = pull(members, settings).max() * (2 if settings.graphs else 1)
        require_stable(agent_count(members), fastest, spin, settings)
        step = np.full(size(members), settings.step)
    require_reachable_end(step.min(), settings)
    if settings.duration is None:
        return step, np.full(len(step), float(settings.max_steps or DEFAULT_STEPS))
    count = np.ceil(settings.duration / step * (1 - TYPED_ROUNDING))
    return settings.duration / count, np.minimum(count, settings.max_steps or MOST_STEPS)


def longest_taylor_step(members: Columns, settings: Settings) -> Floats:
    """Of each member, on generated code."""
    unit = time_scale(members, settings)
    require_reachable_end(STRIDE_PATH * unit.min(), settings)
    if settings.duration is None or "detuning" not in members:
        return TAYLOR_STRIDE * unit
    parting = np.maximum(np.ptp(members["detuning"], axis=1), 1e-300)
    return np.minimum(TAYLOR_STRIDE * unit, TAYLOR_WINDING / parting)


def decay_error(members: Columns, settings: Settings) -> Floats:
    """The relative error that a recorded p gathers near balance, in a time of 1/max|K|."""
    if settings.method == "taylor":
        return np.full(size(members), np.sqrt(settings.accuracy or PATH_ACCURACY))
    step, _ = steps(members, settings)
    # RK4's factor for a step errs by (λh)⁵/120.
    stepping = (largest_gain(members["gain"]) * step) ** 4 / 60
    has_borders = agent_count(members) > 2 or settings.is_general(members)
    may_be_refined = settings.controls_error and has_borders
    return stepping + np.sqrt(PATH_ACCURACY) if may_be_refined else stepping


def require_stable(agents: int, gain: float, spin: float, settings: Settings) -> None:
    """Refuse a step that RK4 cannot take. `spin` is the largest |ω| that acts on positions."""
    stiffness = _stiffness(agents, settings)
    factor = max(1.0, stiffness / 4) if settings.law == "splay" else stiffness
    rate = max(gain * factor / STABLE_STRIDE, spin)
    if settings.step is not None and settings.step * rate > 1:
        cause = f"omega = {spin:g}" if rate == spin else f"gains up to {gain:g}"
        advice = STRIDE_MANY / max(gain * stiffness, spin)
        raise InputError(
            f"step = {settings.step:g} is too large to be stable with {cause}; "
            f"use step = {advice:.2g} or less, or leave step out"
        )
