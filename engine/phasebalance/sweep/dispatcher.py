"""Feeds chunks to a cluster through a bounded window."""

import asyncio
import math
from collections.abc import Generator
from concurrent.futures import CancelledError, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from phasebalance.storage.fingerprint import FINGERPRINT
from phasebalance.storage.parts import Part
from phasebalance.study.study import Study
from phasebalance.sweep import failures, task
from phasebalance.sweep.backlog import Backlog
from phasebalance.sweep.cluster import Cluster
from phasebalance.sweep.watch import Watch

_POLL_SECONDS = 0.2
_ANSWER_SECONDS = 10.0

# An adaptive cluster asks for one thread for each `target-duration` of submitted work. With this
# many of them submitted for each thread that it has, it keeps asking for more.
_GROWTH = 3
_MOST_CHUNKS_A_THREAD = 256
_MOST_BYTES_A_THREAD = 2**29  # of results that wait on a worker to be fetched
_MOST_EXTRA_CHUNKS = 10_000


def _require_fit_workers(client: Any, job: task.Job) -> None:
    """Workers that join later, or are slow to answer, are caught by their first chunk."""
    for address, theirs in _answers(client, task.fingerprint).items():
        if theirs != FINGERPRINT:
            theirs = f"missing ({theirs!r})" if isinstance(theirs, Exception) else theirs
            raise task.refusal(_name(client, address), theirs, FINGERPRINT)
    if job.needs_our_disk:
        for address, can_write in _answers(client, task.can_write_beside, job.marker).items():
            if not can_write:
                raise task.blindness(_name(client, address), job.marker)


def _answers(client: Any, question: Any, *arguments: Any) -> dict[str, Any]:
    """Of the workers that can be reached."""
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


def _window(threads: int, latest: task.Computed | None) -> int:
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
        self._cluster = cluster
        self._client = cluster.client
        self._job = job
        self.watch = Watch(self._client)
        self.parts: dict[Any, Part] = {}  # by future
        self._ended: SimpleQueue[Any] = SimpleQueue()
        # As a task, so that a table travels once and is made again if its worker dies.
        self._study = self._client.submit(Study, *study.arguments(), pure=False)

    def add(self, part: Part) -> None:
        future = self._client.submit(
            task.run_on_worker, self._study, self._job, part, pure=False, priority=-part.start
        )
        future.add_done_callback(self._ended.put)
        self.parts[future] = part

    def take(self) -> tuple[Part, task.Computed] | None:
        """A chunk that has ended, if one does within a moment."""
        self._attend(next(iter(self.parts.values())))
        try:
            future = self._ended.get(timeout=_POLL_SECONDS)
        except Empty:
            return None
        computed = self._fetch(future, self.parts[future])
        return self.parts.pop(future), computed

    def release(self) -> None:
        for future in [*self.parts, self._study]:
            future.release()

    def _attend(self, awaited: Part) -> None:
        if self._client.status != "running":
            raise CancelledError
        self._cluster.tend()
        self.watch.look(awaited)

    def _fetch(self, future: Any, part: Part) -> task.Computed:
        """`future.result()` would wait for ever if the result were lost with the last worker."""
        from distributed import KilledWorker

        async def gather() -> task.Computed:
            return await self._client.gather(future, asynchronous=True)

        fetching = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
        try:
            while wait([fetching], _POLL_SECONDS).not_done:
                self._attend(part)
        finally:
            fetching.cancel()
        if future.cancelled():
            raise CancelledError
        error = fetching.exception()
        if error is None:
            return fetching.result()
        if isinstance(error, KilledWorker):
            raise failures.killed(part, error.last_worker.address)
        if isinstance(error, failures.RunError):  # already worded by the worker
            raise failures.RunError(str(error)) from error
        if future.status == "error":
            raise failures.failure(part, error) from error
        raise error


def dispatch(
    cluster: Cluster, study: Study, job: task.Job, backlog: Backlog
) -> Generator[tuple[Part, task.Computed], None, None]:
    """Each chunk as it ends."""
    try:
        if not cluster.own_workers:
            _require_fit_workers(cluster.client, job)
        yield from _feed(_Submitted(cluster, study, job), backlog, cluster.own_workers)
    except failures.RunError:
        raise
    except Exception as error:
        if _is_disconnection(error) or cluster.client.status != "running":
            raise ConnectionError("the scheduler went away, or cancelled the run") from None
        raise


def _is_disconnection(error: Exception) -> bool:
    from distributed.comm.core import CommClosedError

    return isinstance(error, CancelledError | CommClosedError)


def _feed(
    submitted: _Submitted, backlog: Backlog, own_workers: int
) -> Generator[tuple[Part, task.Computed], None, None]:
    latest = None
    try:
        while True:
            threads = own_workers or submitted.watch.threads
            window = _window(threads, None if own_workers else latest)
            while len(submitted.parts) < window and (part := backlog.take(threads)):
                submitted.add(part)
            if not submitted.parts:
                return
            if ended := submitted.take():
                _, latest = ended
                yield ended
                submitted.watch.note_arrival()
    finally:
        submitted.release()
