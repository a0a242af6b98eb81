"""A function of many items, on all of this machine's cores, with the results in order.

Threads that mostly call NumPy wait for each other's turn with the interpreter. Forks do not.
"""

import gc
import multiprocessing
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from phasebalance.machine import default_workers, keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_FORKING = 16  # items, of about a tenth of a second each


def can_fork() -> bool:
    """Only where that is safe: on Linux, with no other thread whose locks a fork could inherit."""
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
