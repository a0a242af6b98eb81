"""Where a question's tasks run: on this machine's threads, or on a dask cluster.

A task has its own seed and answers come back in order, so neither changes the result.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from phasebalance.errors import InputError
from phasebalance.machine import cores
from phasebalance.model.inputs import whole
from phasebalance.progress import progress_bar
from phasebalance.storage.output import FINGERPRINT
from phasebalance.sweep.dispatcher import Watch, noticing_disconnection, require_same_engine
from phasebalance.sweep.failures import RunError, refusal

Answer = TypeVar("Answer")
Submit = Callable[[Callable[[Any], Any], Any], Any]  # a task and its item, to a future
Fetch = Callable[[Any], Any]  # a future, to its answer


@dataclass
class Workers:
    _submit: Submit
    _fetch: Fetch
    _bar: Any
    members: int = 0  # spent so far

    def map(self, task: Callable[[Any], Answer], items: Sequence[Any], cost: int) -> list[Answer]:
        """The task's answer for each item. `cost` is how many members each one integrates."""
        self._bar.total = max(self._bar.total, self.members + cost * len(items))
        futures = [self._submit(task, item) for item in items]
        answers = []
        try:
            for future in futures:
                answers.append(self._fetch(future))
                self.spend(cost)
        except BaseException:
            for future in futures:
                # dask's own cancel would wait for a scheduler that may have gone.
                getattr(future, "release", future.cancel)()
            raise
        return answers

    def spend(self, members: int) -> None:
        self.members += members
        self._bar.total = max(self._bar.total, self.members)
        self._bar.update(members)


def _on_worker(fingerprint: str, task: Callable[[Any], Answer], item: Any) -> Answer:
    from distributed import get_worker

    if fingerprint != FINGERPRINT:
        raise refusal(get_worker().address, FINGERPRINT, fingerprint)
    return task(item)


@contextmanager
def _on_cluster(client: Any) -> Iterator[tuple[Submit, Fetch]]:
    """With the care that a run takes: no endless wait, and a sentence for each fault."""

    def submit(task: Callable[[Any], Any], item: Any) -> Any:
        return client.submit(_on_worker, FINGERPRINT, task, item, pure=False)

    def fetch(future: Any) -> Any:
        answer = watch.fetch(future, "a chunk of members")
        watch.note_arrival()
        return answer

    try:
        with noticing_disconnection(client):
            require_same_engine(client)
            watch = Watch(client)
            yield submit, fetch
    except RunError as error:
        if isinstance(error.__cause__, InputError):  # the question's own fault, on any machine
            raise InputError(str(error.__cause__)) from None
        raise RunError(error.reason) from error.__cause__


@contextmanager
def _on_threads(threads: int) -> Iterator[tuple[Submit, Fetch]]:
    with ThreadPoolExecutor(threads) as pool:
        yield pool.submit, lambda future: future.result()


@contextmanager
def started(client: Any, workers: int | None, progress: bool, expected: int) -> Iterator[Workers]:
    """`expected` is about how many members the question will take."""
    if workers is not None and client is not None:
        raise InputError("give workers or client, not both")
    threads = cores() if workers is None else whole("workers", workers)
    with ExitStack() as stack:
        place = _on_threads(threads) if client is None else _on_cluster(client)
        submit, fetch = stack.enter_context(place)
        bar = stack.enter_context(progress_bar(expected, 0, progress))
        team = Workers(submit, fetch, bar)
        yield team
        bar.total = team.members
