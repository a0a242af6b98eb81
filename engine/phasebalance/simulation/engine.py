"""Integrates members with the kernel."""

import os
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np

from phasebalance.errors import InputError
from phasebalance.kernel.driver import Integrator
from phasebalance.kernel.order import compare_order
from phasebalance.model.columns import Columns, Floats, Status, concatenate, select, size
from phasebalance.model.settings import Settings, largest_gain

_SLICE = 2**16


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def integrate(members: Columns, settings: Settings, threads: int = 1, refine: int = 1) -> Columns:
    """The members with their outcomes. `refine` divides every step."""
    count, agents = members["gain"].shape
    require_memory(count, agents, settings, "initial_x" in members)
    threads = threads if count * agents >= 4096 else 1
    length = min(_SLICE, -(-count // threads))
    pieces = [select(members, slice(start, start + length)) for start in range(0, count, length)]
    cancel = Event()
    if threads == 1:
        return members | concatenate(_outcomes(p, settings, refine, cancel) for p in pieces)
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(_outcomes, p, settings, refine, cancel) for p in pieces]
            for future in futures:
                while wait([future], 0.2).not_done:  # an endless wait hears no Ctrl-C on Windows
                    pass
                future.result()
            return members | concatenate(future.result() for future in futures)
        finally:
            cancel.set()


def require_memory(count: int, agents: int, settings: Settings, positions: bool) -> None:
    """Refuse trajectories that cannot fit."""
    times = len(settings.times or ())
    needed = 8 * count * times * agents * (3 if positions else 1) * 2  # and a copy while joining
    if needed > 2**28:
        import psutil

        if needed > (free := psutil.virtual_memory().available):
            raise InputError(
                f"trajectories of {count:,} members at {times:,} times need {needed / 1e9:.3g} GB "
                f"of memory, and {free / 1e9:.3g} GB is free; give fewer times or fewer members"
            )


def start(members: Columns, settings: Settings, step: Floats, top: Floats) -> Integrator:
    """An integrator at the members' initial state. `top` is each one's max |K|."""
    positions = (members["initial_x"], members["initial_y"]) if "initial_x" in members else None
    return Integrator(
        members["initial_heading"],
        members["gain"],
        positions,
        weights=settings.weights(members["gain"].shape[1]),
        omega=members["omega"],
        step=step,
        largest_gain=top,
    )


def _outcomes(members: Columns, settings: Settings, refine: int, cancel: Event) -> Columns:
    top = largest_gain(members["gain"])
    step, limit = settings.steps(members, top)
    step = step / refine
    group = start(members, settings, step, top)
    group.run(limit * refine, settings.tolerance, settings.duration is None, cancel)
    settled = group.balanced(settings.tolerance)
    status = np.where(group.resting(), np.int8(Status.STUCK), np.int8(Status.UNSETTLED))
    status[settled] = Status.SETTLED
    kept, reference = compare_order(members["initial_heading"], group.heading)
    outcomes: Columns = {
        "final_heading": group.heading,
        "reference_direction": reference,
        "order_parameter": group.order_parameter(),
        "settling_time": np.where(settled, group.settling_time(), np.nan),
        "order_kept": kept,
        "peak_turn_rate": group.peak_turn_rate(members["omega"]),
        "status": status,
    }
    if "initial_x" in members:
        outcomes |= {"final_x": group.x, "final_y": group.y}
        outcomes |= {"centroid_x": group.x.mean(axis=1), "centroid_y": group.y.mean(axis=1)}
    if settings.times:
        outcomes |= _trajectories(members, settings, step, top, cancel)
    return outcomes


def _trajectories(
    members: Columns, settings: Settings, step: Floats, top: Floats, cancel: Event
) -> Columns:
    """Each time is one short step off the member's own grid, so recording changes no result."""
    times = settings.times or ()
    names = ("heading", "x", "y") if "initial_x" in members else ("heading",)
    paths = {n: np.empty((size(members), len(times), members["gain"].shape[1])) for n in names}
    group = start(members, settings, step, top)
    for i, time in enumerate(times):
        whole = np.floor(time / step * (1 + 1e-12))
        group.run(whole, settings.tolerance, False, cancel)
        rest, omega = time - whole * step, members["omega"]
        there = members | {"initial_heading": group.heading + (omega * whole * step)[:, None]}
        if "x" in paths:
            there |= {"initial_x": group.x, "initial_y": group.y}
        last = start(there, settings, rest, top)
        last.run(1.0, settings.tolerance, False, cancel)
        paths["heading"][:, i] = last.heading + (omega * rest)[:, None]
        if "x" in paths:
            paths["x"][:, i], paths["y"][:, i] = last.x, last.y
    return paths
