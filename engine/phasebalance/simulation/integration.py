"""Integrates any number of members, a batch at a time, on the tuned kernel or on generated code."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np

from phasebalance.language.law import System
from phasebalance.model.columns import (
    Columns,
    Floats,
    Integers,
    agent_count,
    concatenate,
    select,
    size,
)
from phasebalance.model.graph import Graph
from phasebalance.model.law_text import system_for
from phasebalance.model.settings import Settings, graph_of
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.built_in.error_control import controlled_outcomes
from phasebalance.simulation.built_in.general_law import built_in_outcomes, is_noisy
from phasebalance.simulation.built_in.scheme import Scheme
from phasebalance.simulation.written import swarms
from phasebalance.simulation.written.outcomes import Integration
from phasebalance.simulation.written.runner import (
    WHITE_NOISE,
    Timing,
    base_steps,
    kinds_of,
    require_free_memory,
)
from phasebalance.tolerances import FIRST_STRIDE, FIRST_TAYLOR_STRIDE, TOLERANCE_OF_APPROACH

_BATCH = 2**16  # members
_WRITTEN_BATCH = 2**16  # agents, whose outputs then stay in the cache while two runs are compared


def integrate(
    members: Columns,
    settings: Settings,
    threads: int = 1,
    refine: int = 1,
    record: tuple[float, ...] | None = None,
    between_steps: bool = False,
) -> Columns:
    """Integrate members, and return them with their outcomes.

    `refine` divides every step. `record` gives times in place of the settings' own, and unlike
    those it has no say in the choice of step. `between_steps` has a built-in law's peaks found
    there too, as generated code does.
    """
    count, agents = size(members), agent_count(members)
    require_memory(count, agents, settings, "initial_x" in members)
    cancel, times = Event(), np.array(record or settings.times or (), float)
    is_mixed = members.keys() & {"graph_index", "noise", "link_delay"}
    kinds = kinds_of(members, settings) if is_mixed else []
    if between_steps or settings.needs_generated_code(members):
        longest, threads = max(_WRITTEN_BATCH // agents, 64), threads if count >= 64 else 1
        outcomes_of = partial(
            _generated_outcomes, settings=settings, refine=refine, cancel=cancel, times=times
        )
    else:
        longest, threads = _BATCH, threads if count * agents >= 4096 else 1
        scheme = Scheme.chosen(members, settings, refine, cancel)
        outcomes_of = partial(controlled_outcomes, first=scheme, times=times)
    outcomes = _by_kind(members, kinds, outcomes_of, longest, threads, cancel)
    if (
        settings.measure
        and settings.duration is None
        and settings.tolerance > TOLERANCE_OF_APPROACH
    ):
        tight = replace(settings, tolerance=TOLERANCE_OF_APPROACH, times=None)
        further = integrate(members, tight, threads, refine)
        outcomes["closest_approach"] = further["closest_approach"]
    return members | outcomes


def _by_kind(
    members: Columns,
    kinds: list[Integers],
    outcomes_of: Callable[[Columns], Columns],
    longest: int,
    threads: int,
    cancel: Event,
) -> Columns:
    batches = []
    for kind in [select(members, kind) for kind in kinds] if len(kinds) > 1 else [members]:
        length = min(longest, -(-size(kind) // threads))
        batches += [select(kind, slice(at, at + length)) for at in range(0, size(kind), length)]
    outcomes = concatenate(_on_threads(outcomes_of, batches, threads, cancel))
    return select(outcomes, np.argsort(np.concatenate(kinds))) if len(kinds) > 1 else outcomes


def _on_threads(
    outcomes_of: Callable[[Columns], Columns], batches: list[Columns], threads: int, cancel: Event
) -> list[Columns]:
    if threads == 1:
        return [outcomes_of(batch) for batch in batches]
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(outcomes_of, batch) for batch in batches]
            for future in futures:
                while wait([future], 0.2).not_done:  # an endless wait hears no Ctrl-C on Windows
                    pass
                future.result()
        except BaseException:
            cancel.set()
            raise
        return [future.result() for future in futures]


def require_memory(count: int, agents: int, settings: Settings, positions: bool) -> None:
    """Refuse trajectories that cannot fit."""
    times = len(settings.times or ())
    states = len(settings.states) if settings.is_written or positions else 1
    needed = 8 * count * times * agents * states * 2  # and a copy while joining
    what = f"trajectories of {count:,} members at {times:,} times"
    require_free_memory(needed, what, "fewer times or fewer members")


def history_bytes(members: Columns, settings: Settings) -> int:
    """About what one thread takes to remember the past of such members; 0 with no delay."""
    is_late = members.keys() & {"link_delay", "control_delay"}
    if not (is_late or (settings.is_written and settings.written_system(members).uses("delayed"))):
        return 0
    kinds = (select(members, kind) for kind in kinds_of(members, settings))
    return max(integration_of(kind, settings, 1, Event()).history_bytes() for kind in kinds)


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
    if WHITE_NOISE in members:
        step = duration / base_steps(members, settings)
    elif not is_fixed:
        stride = FIRST_TAYLOR_STRIDE if settings.method == "taylor" else FIRST_STRIDE
        step = np.minimum(stride * step_rule.time_scale(members, settings), duration / 8)
    return Timing(duration, step, is_fixed, may_stop=settings.duration is None)


def _generated_outcomes(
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
