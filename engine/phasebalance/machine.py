"""The processors and the memory that this process may use, and work spread over all of them.

A container's limits count. Threads that mostly call NumPy wait for each other's turn with the
interpreter, so where it is safe the work goes to forks.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from math import ceil
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")
_BYTES_A_WORKER = 3 * 10**8  # its libraries, and a chunk

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_FORKING = 16  # items, of about a tenth of a second each


def cores() -> int:
    """The cores that this process may use."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                limits.append(ceil(quota / period))
    return min(limits)


def memory() -> int:
    """The bytes that this process and its children may use in all."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def free_memory() -> int:
    import psutil

    unused = memory() - psutil.Process().memory_info().rss
    return max(0, min(psutil.virtual_memory().available, unused))


def default_workers(further_bytes: int = 0) -> int:
    """One for each core, as far as the memory holds them beside this process."""
    return max(1, min(cores(), memory() // (_BYTES_A_WORKER + further_bytes) - 1))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of Linux's cgroups, version 1 or 2, from our own up. Each may set a limit."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, own = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _ALL_GROUPS / controller if controllers else _ALL_GROUPS
            path = Path(own.lstrip("/"))
            yield from (root / folder for folder in (path, *path.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in some of a group's files. No limit is written as max, or as -1."""
    words = (word for name in names for word in _text(group / name).split())
    return [int(word) for word in words if word.isdigit() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def keep_freed_memory() -> None:
    """Have glibc keep each chunk's memory, or the next one pays for its pages again."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 2**25)
            mallopt(_M_TRIM_THRESHOLD, 2**27)


def can_fork() -> bool:
    """Whether forking is safe: on Linux, with no other thread whose locks a fork could inherit."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_alone


def map_on_all_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The function must change nothing outside itself. Only a few results are held at once."""
    workers = default_workers()
    if workers > 1 and len(items) >= _WORTH_FORKING and can_fork():
        yield function(items[0])  # which loads all that the forks will need
        yield from _on_forks(function, items[1:], workers)
    else:
        yield from _on_threads(function, items, workers)


def do_on_all_cores(jobs: Mapping[Item, Callable[[], Result]]) -> dict[Item, Result]:
    """The results of a few long jobs that threads cannot share, such as drawing figures."""
    workers = default_workers()
    if workers == 1 or not can_fork():
        return {name: job() for name, job in jobs.items()}
    results = _on_forks(lambda job: job(), list(jobs.values()), workers)
    return dict(zip(jobs, results, strict=True))


def _on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _on_forks(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    """The items are dealt in turn. A fork that fails or dies leaves its share to this process."""
    if not can_fork():  # the first item may have started a thread, as reading zarr does
        yield from _on_threads(function, items, workers)
        return
    context = multiprocessing.get_context("fork")
    pipes: list[Connection] = []
    with ExitStack() as stack:
        for first in range(min(workers, len(items))):
            ours, theirs = context.Pipe(duplex=False)
            pipes.append(stack.enter_context(ours))
            share = items[first::workers]
            fork = context.Process(target=_serve, args=(function, share, theirs, pipes))
            with theirs, suppress(OSError):
                fork.start()
                stack.callback(fork.join)
                stack.callback(fork.kill)
        for place, item in enumerate(items):
            try:
                result = pipes[place % workers].recv()
            except (EOFError, OSError):
                result = function(item)
            yield result


def _serve(
    function: Callable[[Any], Any], items: Sequence[Any], pipe: Connection, others: list[Connection]
) -> None:
    gc.freeze()  # the parent's garbage is for the parent to finalise
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    for other in others:  # so that sending fails once the parent has gone
        other.close()
    keep_freed_memory()
    with suppress(Exception):  # the parent meets the same error, and reports it
        for item in items:
            pipe.send(function(item))
