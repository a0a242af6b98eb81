"""Where a question's tasks run: on this machine's threads, or on a dask cluster.

A task has its own seed and answers come back in order, so neither changes the result.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from phasebalance.errors import InputError
from phasebalance.machine import cores
from phasebalance.model.inputs import whole
from phasebalance.progress import progress_bar
from phasebalance.storage.fingerprint import FINGERPRINT

Answer = TypeVar("Answer")


@dataclass
class Workers:
    _submit: Callable[..., Any]
    _bar: Any
    members: int = 0  # spent so far

    def map(self, task: Callable[[Any], Answer], items: Sequence[Any], cost: int) -> list[Answer]:
        """`cost` is how many members each task integrates."""
        self._bar.total = max(self._bar.total, self.members + cost * len(items))
        futures = [self._submit(task, item) for item in items]
        answers = []
        try:
            for future in futures:
                answers.append(future.result())
                self.spend(cost)
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return answers

    def spend(self, members: int) -> None:
        self.members += members
        self._bar.update(members)


def _on_worker(fingerprint: str, task: Callable[[Any], Answer], item: Any) -> Answer:
    if fingerprint != FINGERPRINT:
        raise InputError(
            f"a worker's engine is {FINGERPRINT}, and this one is {fingerprint}; "
            "install the same phasebalance on every worker, and restart them"
        )
    return task(item)


@contextmanager
def started(client: Any, workers: int | None, progress: bool, expected: int) -> Iterator[Workers]:
    """`expected` is about how many members the question will take."""
    if workers is not None and client is not None:
        raise InputError("give workers or client, not both")
    threads = cores() if workers is None else whole("workers", workers)

    def on_cluster(task: Callable[[Any], Any], item: Any) -> Any:
        return client.submit(_on_worker, FINGERPRINT, task, item, pure=False)

    with ThreadPoolExecutor(threads) as pool, progress_bar(expected, 0, progress) as bar:
        team = Workers(pool.submit if client is None else on_cluster, bar)
        yield team
        bar.total = team.members
