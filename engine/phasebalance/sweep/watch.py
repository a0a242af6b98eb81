"""Watches a cluster from which nothing comes: says what is awaited, and gives up in the end."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from typing import Any

from phasebalance.errors import InputError
from phasebalance.sweep import failures

POLL_SECONDS = 0.2

_LOOK_SECONDS = 1.0
_TELL_SECONDS = 15.0
_PATIENCE_KEY = "phasebalance.patience"


def _patience() -> float:
    """The seconds for which a cluster may do nothing, from dask's configuration."""
    import dask

    given = dask.config.get(_PATIENCE_KEY, "60s")
    try:
        seconds = float(dask.utils.parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError):
        seconds = 0.0
    if not seconds > 0:
        raise InputError(f'{_PATIENCE_KEY} is {given!r} in dask\'s settings; give one such as "2h"')
    return seconds


@contextmanager
def noticing_disconnection(client: Any) -> Iterator[None]:
    """Turn the many errors that follow the loss of the scheduler into one."""
    from distributed.comm.core import CommClosedError

    try:
        yield
    except failures.RunError:
        raise
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("the scheduler went away, or cancelled the run") from None
        raise


class Watch:
    """A chunk may take any time while a worker computes it. Only idle time is limited."""

    def __init__(self, client: Any, tend: Callable[[], None] = lambda: None) -> None:
        self._client = client
        self._tend = tend
        self.patience = _patience()
        self._told: set[str] = set()
        self.threads = self._count_threads()
        self._had_workers = self.threads > 0
        self._looked = self._arrived = time.monotonic()
        self._idle = 0.0

    def note_arrival(self) -> None:
        self._arrived = time.monotonic()
        self._idle = 0.0
        self._had_workers = True

    def fetch(self, future: Any, chunk: str) -> Any:
        """`future.result()` would wait for ever if the result were lost with the last worker."""
        from distributed import KilledWorker

        async def gather() -> Any:
            return await self._client.gather(future, asynchronous=True)

        fetching = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
        try:
            while wait([fetching], POLL_SECONDS).not_done:
                self.attend(chunk)
        finally:
            fetching.cancel()
        if future.cancelled():
            raise CancelledError
        error = fetching.exception()
        if error is None:
            return fetching.result()
        if isinstance(error, KilledWorker):
            raise failures.killed(chunk, error.last_worker.address)
        if isinstance(error, failures.RunError):  # already worded by the worker
            raise failures.RunError(str(error)) from error
        if future.status == "error":
            raise failures.failure(chunk, error) from error
        raise error

    def attend(self, chunk: str) -> None:
        """Call often, with the name of what is awaited. It asks the scheduler once a second."""
        if self._client.status != "running":
            raise CancelledError
        self._tend()
        now = time.monotonic()
        if now - self._looked < _LOOK_SECONDS:
            return
        self._looked = now
        self.threads = self._count_threads()
        self._had_workers |= self.threads > 0
        if now - self._arrived < _LOOK_SECONDS:
            return
        if self.threads and any(self._ask("processing").values()):
            if now - self._arrived > self.patience:
                self._tell("busy", f"waiting for {chunk}; the workers are still computing")
            return
        self._idle += _LOOK_SECONDS  # not by the clock, which goes on while a laptop sleeps
        if self.threads:
            self._wait_or_stop(
                f"{chunk}, which no worker is computing or sending",
                "check that the workers are not paused for memory, and that the scheduler can "
                "reach their ports",
            )
        elif self._had_workers and not self._is_adaptive():
            self._wait_or_stop(
                f"a worker to compute {chunk}, as the last one has gone",
                f"start workers, or to wait longer, raise {_PATIENCE_KEY} in dask's settings",
            )
        elif self._is_time_to_tell():  # they may be in a batch queue for hours
            self._tell("join", f"waiting for workers to join, to compute {chunk}")

    def _is_time_to_tell(self) -> bool:
        return self._idle >= min(_TELL_SECONDS, self.patience / 2)

    def _wait_or_stop(self, awaited: str, remedy: str) -> None:
        if self._is_time_to_tell():
            self._tell(awaited, f"waiting up to {self.patience:g} s for {awaited}")
        if self._idle >= self.patience:
            raise failures.stopped(f"waited {self.patience:g} s for {awaited}; {remedy}")

    def _tell(self, topic: str, text: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            print(f"phasebalance: {text}", file=sys.stderr)

    def _is_adaptive(self) -> bool:
        """Then new workers have been asked for. dask has no public way to tell."""
        adaptive = getattr(self._client.cluster, "_adaptive", None)
        return getattr(adaptive, "periodic_callback", None) is not None

    def _count_threads(self) -> int:
        return sum(self._ask("ncores").values())

    def _ask(self, question: str) -> Any:
        """The scheduler's answer for each worker. The client's own methods would wait for ever."""
        handler = getattr(self._client.scheduler, question)
        try:
            return self._client.sync(handler, callback_timeout=max(self.patience, _TELL_SECONDS))
        except TimeoutError:
            raise failures.stopped("the scheduler does not answer; check that it runs") from None
