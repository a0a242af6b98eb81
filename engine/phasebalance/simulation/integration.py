"""Integrates any number of members: a slice at a time, on several threads."""

from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np

from phasebalance.errors import InputError
from phasebalance.machine import free_memory
from phasebalance.model.columns import Columns, Floats, concatenate, select, size
from phasebalance.model.settings import Settings
from phasebalance.simulation.error_control import controlled_outcomes
from phasebalance.simulation.general_law import kinds_of
from phasebalance.simulation.scheme import Scheme

_SLICE = 2**16  # members


def integrate(
    members: Columns,
    settings: Settings,
    threads: int = 1,
    refine: int = 1,
    record: tuple[float, ...] | None = None,
) -> Columns:
    """The members with their outcomes.

    `refine` divides every step. `record` gives times in place of the settings' own, and unlike
    those it has no say in the choice of step.
    """
    count, agents = members["gain"].shape
    require_memory(count, agents, settings, "initial_x" in members)
    threads = threads if count * agents >= 4096 else 1
    cancel = Event()
    scheme = Scheme.chosen(members, settings, refine, cancel)
    times = np.array(record or settings.times or ())
    if not members.keys() & {"graph_index", "noise"}:
        return members | _in_slices(members, scheme, times, threads, cancel)
    kinds = list(kinds_of(members))
    outcomes = (_in_slices(select(members, kind), scheme, times, threads, cancel) for kind in kinds)
    return members | select(concatenate(outcomes), np.argsort(np.concatenate(kinds)))


def _in_slices(
    members: Columns, scheme: Scheme, times: Floats, threads: int, cancel: Event
) -> Columns:
    count = size(members)
    length = min(_SLICE, -(-count // threads))
    pieces = [select(members, slice(start, start + length)) for start in range(0, count, length)]
    if threads == 1:
        return concatenate(controlled_outcomes(piece, scheme, times) for piece in pieces)
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(controlled_outcomes, piece, scheme, times) for piece in pieces]
            for future in futures:
                while wait([future], 0.2).not_done:  # an endless wait hears no Ctrl-C on Windows
                    pass
                future.result()
        except BaseException:
            cancel.set()
            raise
        return concatenate(future.result() for future in futures)


def require_memory(count: int, agents: int, settings: Settings, positions: bool) -> None:
    """Refuse trajectories that cannot fit."""
    times = len(settings.times or ())
    needed = 8 * count * times * agents * (3 if positions else 1) * 2  # and a copy while joining
    if needed > 2**28 and needed > (free := free_memory()):
        raise InputError(
            f"trajectories of {count:,} members at {times:,} times need {needed / 1e9:.3g} GB "
            f"of memory, and {free / 1e9:.3g} GB is free; give fewer times or fewer members"
        )
