"""Feeds chunks to a cluster, a bounded number at a time, and gives up if nothing comes back."""

import asyncio
import math
import sys
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from phasebalance.errors import InputError
from phasebalance.storage.chunks import Chunk
from phasebalance.storage.output import FINGERPRINT
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.sweep.cluster import Cluster
from phasebalance.sweep.plan import Backlog

POLL_SECONDS = 0.2

_LOOK_SECONDS = 1.0
_TELL_SECONDS = 15.0
_PATIENCE_KEY = "phasebalance.patience"

_ANSWER_SECONDS = 10.0

# An adaptive cluster asks for one thread for each `target-duration` of submitted work. With this
# many of them submitted for each thread that it has, it keeps asking for more.
_GROWTH = 3
_MOST_CHUNKS_A_THREAD = 256
_MOST_BYTES_A_THREAD = 2**29  # of results that wait on a worker to be fetched
_MOST_EXTRA_CHUNKS = 10_000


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
    except task.RunError:
        raise
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("the scheduler went away, or cancelled the run") from None
        raise


class Watchdog:
    """Says what an idle cluster owes us, and gives up in the end. Work may take any time."""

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
            raise task.killed(chunk, error.last_worker.address)
        if isinstance(error, task.RunError):  # already worded by the worker
            raise task.RunError(str(error)) from error
        if future.status == "error":
            raise task.failure(chunk, error) from error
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
            raise task.stopped(f"waited {self.patience:g} s for {awaited}; {remedy}")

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
            raise task.stopped("the scheduler does not answer; check that it runs") from None


def require_same_engine(client: Any) -> None:
    """Workers that join later, or are slow to answer, are caught by their first chunk."""
    for address, theirs in _answers(client, task.fingerprint).items():
        if theirs != FINGERPRINT:
            theirs = f"missing ({theirs!r})" if isinstance(theirs, Exception) else theirs
            raise task.refusal(_name(client, address), theirs, FINGERPRINT)


def _require_fit_workers(client: Any, job: task.Job) -> None:
    require_same_engine(client)
    if job.needs_our_disk:
        for address, can_write in _answers(client, task.can_write_beside, job.marker).items():
            if not can_write:
                raise task.unseen_folder(_name(client, address), job.marker)


def _answers(client: Any, question: Any, *arguments: Any) -> dict[str, Any]:
    """The answers of the workers that can be reached."""
    answers = {}
    with suppress(TimeoutError):
        answers = client.run(
            question, *arguments, on_error="return", callback_timeout=_ANSWER_SECONDS
        )
    return {address: said for address, said in answers.items() if not isinstance(said, OSError)}


def _name(client: Any, address: str) -> str:
    workers = client.scheduler_info(**_all_workers(client))["workers"]
    name = workers.get(address, {}).get("name", address)
    return address if name == address else f"{name} at {address}"


def _all_workers(client: Any) -> dict[str, int]:
    """Newer releases of dask list only a few workers unless asked."""
    return {"n_workers": -1} if "n_workers" in client.scheduler_info.__code__.co_varnames else {}


def _chunks_to_submit(threads: int, latest: task.Computed | None) -> int:
    """How many chunks to have submitted. Given the `latest`, enough to make a cluster grow."""
    import dask

    to_keep_busy = 2 * threads + 4
    if latest is None:
        return to_keep_busy
    target = dask.utils.parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    each = min(_GROWTH * target / max(latest.seconds, 1e-6), _MOST_CHUNKS_A_THREAD)
    if latest.arrays:
        size = sum(values.nbytes for values in latest.arrays.values())
        each = min(each, _MOST_BYTES_A_THREAD / size)
    return to_keep_busy + min(math.ceil(each * threads), _MOST_EXTRA_CHUNKS)


class _Submitted:
    """The chunks that are on the cluster."""

    def __init__(self, cluster: Cluster, study: Study, job: task.Job) -> None:
        self._client = cluster.client
        self._job = job
        self.watchdog = Watchdog(self._client, cluster.tend)
        self.chunks: dict[Any, Chunk] = {}  # by future
        self._ended: SimpleQueue[Any] = SimpleQueue()
        # As a task, so that a table travels once and is made again if its worker dies.
        self._study = self._client.submit(Study, *study.arguments(), pure=False)

    def add(self, chunk: Chunk) -> None:
        future = self._client.submit(
            task.run_on_worker, self._study, self._job, chunk, pure=False, priority=-chunk.start
        )
        future.add_done_callback(self._ended.put)
        self.chunks[future] = chunk

    def take(self) -> tuple[Chunk, task.Computed] | None:
        """A chunk that has ended, if one does within a moment."""
        self.watchdog.attend(task.chunk_name(next(iter(self.chunks.values()))))
        try:
            future = self._ended.get(timeout=POLL_SECONDS)
        except Empty:
            return None
        computed = self.watchdog.fetch(future, task.chunk_name(self.chunks[future]))
        return self.chunks.pop(future), computed

    def release(self) -> None:
        for future in [*self.chunks, self._study]:
            future.release()


def dispatch(
    cluster: Cluster, study: Study, job: task.Job, backlog: Backlog
) -> Generator[tuple[Chunk, task.Computed], None, None]:
    """Each chunk as it ends."""
    with noticing_disconnection(cluster.client):
        if not cluster.own_workers:
            _require_fit_workers(cluster.client, job)
        yield from _feed(_Submitted(cluster, study, job), backlog, cluster.own_workers)


def _feed(
    submitted: _Submitted, backlog: Backlog, own_workers: int
) -> Generator[tuple[Chunk, task.Computed], None, None]:
    latest = None
    try:
        while True:
            threads = own_workers or submitted.watchdog.threads
            most = _chunks_to_submit(threads, None if own_workers else latest)
            while len(submitted.chunks) < most and (chunk := backlog.take(threads)):
                submitted.add(chunk)
            if not submitted.chunks:
                return
            if ended := submitted.take():
                _, latest = ended
                yield ended
                submitted.watchdog.note_arrival()
    finally:
        submitted.release()
