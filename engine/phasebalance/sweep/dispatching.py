"""Feeds chunks to a cluster through a bounded window."""

import sys
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns
from phasebalance.results.parts import Part
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.sweep.cluster import Cluster

_RECOUNT_SECONDS = 1.0
_PATIENCE_SECONDS = 15.0


def _require_same_engine(client: Any) -> None:
    """Workers that join later are caught by their first chunk."""
    for address, theirs in client.run(task.engine, on_error="return").items():
        if theirs != task.ENGINE and not isinstance(theirs, OSError):
            name = (
                client.scheduler_info(**_all_workers(client))["workers"]
                .get(address, {})
                .get("name")
            )
            theirs = f"missing ({theirs!r})" if isinstance(theirs, Exception) else theirs
            raise task.refusal(f"{name} at {address}", theirs, task.ENGINE)


def _all_workers(client: Any) -> dict[str, int]:
    """Newer releases of dask list only a few workers unless asked."""
    return {"n_workers": -1} if "n_workers" in client.scheduler_info.__code__.co_varnames else {}


def _result(future: Any) -> Columns | None:
    from distributed import KilledWorker

    try:
        arrays: Columns | None = future.result()
    except KilledWorker:
        raise ChildProcessError("a chunk was on several workers as they died") from None
    except ImportError as error:
        raise InputError(
            f"the cluster lacks a package ({error}); install phasebalance on it"
        ) from None
    return arrays


def dispatch(
    cluster: Cluster, study: Study, job: task.Job, chunks: Iterator[Part]
) -> Generator[tuple[Part, Columns | None], None, None]:
    """Each chunk as it ends, with its arrays unless the worker saved them."""
    from distributed.comm.core import CommClosedError

    client = cluster.client
    running: dict[Any, Part] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    began, counted, threads, told = time.monotonic(), 0.0, 0, False
    try:
        _require_same_engine(client)
        # As a task, so that a table travels once and is made again if its worker dies.
        shared = client.submit(Study, study.text, study.table_text, study.samples, pure=False)
        while True:
            if client.status != "running":
                raise CancelledError
            cluster.tend()
            if time.monotonic() - counted > _RECOUNT_SECONDS:
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                if not threads and not told and counted - began > _PATIENCE_SECONDS:
                    told = True
                    print("phasebalance: waiting for workers to join", file=sys.stderr)
            for part in islice(chunks, max(0, 2 * threads + 4 - len(running))):
                future = client.submit(
                    task.run_chunk, shared, job, part, pure=False, priority=-part.start
                )
                future.add_done_callback(ended.put)
                running[future] = part
            if not running:
                return
            try:
                future = ended.get(timeout=0.2)
            except Empty:
                continue
            yield running.pop(future), _result(future)
    except (CancelledError, OSError, RuntimeError) as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("the scheduler went away, or cancelled the run") from None
        raise
    finally:
        for future in running:
            future.release()
