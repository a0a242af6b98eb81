"""The way into generated code. A built-in law takes it for measures and imperfect links."""

from functools import partial
from threading import Event

import numpy as np

from phasebalance.language.system import System
from phasebalance.model.columns import (
    Columns,
    Floats,
    agent_count,
    concatenate,
    select,
    size,
)
from phasebalance.model.graph import Graph
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings, graph_of
from phasebalance.simulation import step_rule
from phasebalance.simulation.tuned.general_law import built_in_outcomes, is_noisy
from phasebalance.simulation.written import chance, swarms
from phasebalance.simulation.written.outcomes import Integration
from phasebalance.simulation.written.runner import Timing

_FIRST_STRIDE = 0.8  # in the law's own time scale


def integration_of(members: Columns, settings: Settings, refine: int, cancel: Event) -> Integration:
    """For members of one kind, of any law. It tells what they need, before they are run."""
    system, graph = _system(members, settings), graph_of(members, settings)
    if swarms.is_swarm(members, system, settings):
        graph = swarms.first_guess(members, system)
    return _integration(members, settings, refine, cancel, graph)


def _system(members: Columns, settings: Settings) -> System:
    if settings.is_written:
        return settings.written_system(members)
    return system_for(settings, members, agent_count(members), is_noisy(members))


def _integration(
    members: Columns, settings: Settings, refine: int, cancel: Event, graph: Graph | None
) -> Integration:
    timing = None if settings.is_written else _timing(members, settings)
    return Integration(members, _system(members, settings), settings, refine, cancel, timing, graph)


def _timing(members: Columns, settings: Settings) -> Timing:
    """Noise is drawn on the steps that it has without measures."""
    step, count = step_rule.steps(members, settings)
    duration = np.full(len(step), settings.duration) if settings.duration else step * count
    duration = np.maximum(duration, max(settings.times or [0]))
    is_fixed = settings.step is not None or is_noisy(members)
    if chance.WHITE_NOISE in members:
        step = duration / chance.base_steps(members, settings)
    elif not is_fixed:
        stride = step_rule.TAYLOR_STRIDE if settings.method == "taylor" else _FIRST_STRIDE
        step = np.minimum(stride * step_rule.time_scale(members, settings), duration / 8)
    return Timing(duration, step, is_fixed, may_stop=settings.duration is None)


def outcomes_of(
    members: Columns, settings: Settings, refine: int, cancel: Event, times: Floats
) -> Columns:
    """For members of one kind, of any law."""
    system = _system(members, settings)
    if not swarms.is_swarm(members, system, settings):
        integration = _integration(members, settings, refine, cancel, graph_of(members, settings))
        return _outcomes(integration, members, settings, times)
    found = []
    for place in range(size(members)):
        member = select(members, slice(place, place + 1))
        on_graph = partial(_integration, member, settings, refine, cancel)
        integration = swarms.integration_of(member, system, on_graph)
        found.append(_outcomes(integration, member, settings, times))
    return concatenate(found)


def _outcomes(
    integration: Integration, members: Columns, settings: Settings, times: Floats
) -> Columns:
    found = integration.outcomes(times)
    if settings.is_written:
        return found
    system = _system(members, settings)
    return built_in_outcomes(found, members, settings, system, integration.end_time)
