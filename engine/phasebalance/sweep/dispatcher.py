"""Feeds chunks to a cluster, a bounded number at a time."""

import math
from collections.abc import Generator
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from phasebalance.storage.chunks import Chunk
from phasebalance.storage.output import FINGERPRINT
from phasebalance.study.study import Study
from phasebalance.sweep import failures, task
from phasebalance.sweep.cluster import Cluster
from phasebalance.sweep.plan import Backlog
from phasebalance.sweep.watch import POLL_SECONDS, Watch, noticing_disconnection

_ANSWER_SECONDS = 10.0

# An adaptive cluster asks for one thread for each `target-duration` of submitted work. With this
# many of them submitted for each thread that it has, it keeps asking for more.
_GROWTH = 3
_MOST_CHUNKS_A_THREAD = 256
_MOST_BYTES_A_THREAD = 2**29  # of results that wait on a worker to be fetched
_MOST_EXTRA_CHUNKS = 10_000


def require_same_engine(client: Any) -> None:
    """Workers that join later, or are slow to answer, are caught by their first chunk."""
    for address, theirs in _answers(client, task.fingerprint).items():
        if theirs != FINGERPRINT:
            theirs = f"missing ({theirs!r})" if isinstance(theirs, Exception) else theirs
            raise failures.refusal(_name(client, address), theirs, FINGERPRINT)


def _require_fit_workers(client: Any, job: task.Job) -> None:
    require_same_engine(client)
    if job.needs_our_disk:
        for address, can_write in _answers(client, task.can_write_beside, job.marker).items():
            if not can_write:
                raise failures.unseen_folder(_name(client, address), job.marker)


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
        self.watch = Watch(self._client, cluster.tend)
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
        self.watch.attend(failures.chunk_name(next(iter(self.chunks.values()))))
        try:
            future = self._ended.get(timeout=POLL_SECONDS)
        except Empty:
            return None
        computed = self.watch.fetch(future, failures.chunk_name(self.chunks[future]))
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
            threads = own_workers or submitted.watch.threads
            most = _chunks_to_submit(threads, None if own_workers else latest)
            while len(submitted.chunks) < most and (chunk := backlog.take(threads)):
                submitted.add(chunk)
            if not submitted.chunks:
                return
            if ended := submitted.take():
                _, latest = ended
                yield ended
                submitted.watch.note_arrival()
    finally:
        submitted.release()
