"""Integrates any number of members: a slice at a time, on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np

from phasebalance.errors import InputError
from phasebalance.machine import free_memory
from phasebalance.model.columns import Columns, Integers, agent_count, concatenate, select, size
from phasebalance.model.settings import Settings
from phasebalance.simulation.tuned.error_control import controlled_outcomes
from phasebalance.simulation.tuned.scheme import Scheme
from phasebalance.simulation.written import generated
from phasebalance.simulation.written.kinds import kinds_of

_SLICE = 2**16  # members
_WRITTEN_SLICE = 2**16  # agents, whose outputs then stay in the cache while two runs are compared
# A tolerance. The closest approach is that of all time, which magnifies what a looser one leaves.
_FLOWN_ON_FROM = 1e-9


def integrate(
    members: Columns,
    settings: Settings,
    threads: int = 1,
    refine: int = 1,
    record: tuple[float, ...] | None = None,
    between_steps: bool = False,
) -> Columns:
    """The members with their outcomes.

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
        longest, threads = max(_WRITTEN_SLICE // agents, 64), threads if count >= 64 else 1
        outcomes_of = partial(
            generated.outcomes_of, settings=settings, refine=refine, cancel=cancel, times=times
        )
    else:
        longest, threads = _SLICE, threads if count * agents >= 4096 else 1
        scheme = Scheme.chosen(members, settings, refine, cancel)
        outcomes_of = partial(controlled_outcomes, first=scheme, times=times)
    outcomes = _by_kind(members, kinds, outcomes_of, longest, threads, cancel)
    if settings.measure and settings.duration is None and settings.tolerance > _FLOWN_ON_FROM:
        tight = replace(settings, tolerance=_FLOWN_ON_FROM, times=None)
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
    pieces = []
    for kind in [select(members, kind) for kind in kinds] if len(kinds) > 1 else [members]:
        length = min(longest, -(-size(kind) // threads))
        pieces += [select(kind, slice(at, at + length)) for at in range(0, size(kind), length)]
    outcomes = concatenate(_on_threads(outcomes_of, pieces, threads, cancel))
    return select(outcomes, np.argsort(np.concatenate(kinds))) if len(kinds) > 1 else outcomes


def _on_threads(
    outcomes_of: Callable[[Columns], Columns], pieces: list[Columns], threads: int, cancel: Event
) -> list[Columns]:
    if threads == 1:
        return [outcomes_of(piece) for piece in pieces]
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(outcomes_of, piece) for piece in pieces]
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
    if needed > 2**28 and needed > (free := free_memory()):
        raise InputError(
            f"trajectories of {count:,} members at {times:,} times need {needed / 1e9:.3g} GB "
            f"of memory, and {free / 1e9:.3g} GB is free; give fewer times or fewer members"
        )


def history_bytes(members: Columns, settings: Settings) -> int:
    """About what one thread takes to remember the past of such members; 0 with no delay."""
    is_late = members.keys() & {"link_delay", "control_delay"}
    if not (is_late or (settings.is_written and settings.written_system(members).uses("delayed"))):
        return 0
    kinds = (select(members, kind) for kind in kinds_of(members, settings))
    return max(
        generated.integration_of(kind, settings, 1, Event()).history_bytes() for kind in kinds
    )
