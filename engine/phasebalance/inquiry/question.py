"""What the questions share: their arguments, where their tasks run, and the form of an answer.

Tasks run on this machine's threads, or on a dask cluster. Each has its own seed and their results
come back in order, so the place does not change the answer.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.claims.requirement import known
from phasebalance.errors import InputError
from phasebalance.machine import cores
from phasebalance.model.columns import Floats
from phasebalance.model.inputs import checked_seed, number, whole
from phasebalance.progress import progress_bar
from phasebalance.storage.output import FINGERPRINT
from phasebalance.study.study import Study
from phasebalance.sweep.dispatcher import Watchdog, noticing_disconnection, require_same_engine
from phasebalance.sweep.task import RunError, refusal
from phasebalance.text import paragraph
from phasebalance.verdicts.check import claims_of, requirement, resolved
from phasebalance.verdicts.verdict import failure, how_to_repeat

StudySource = str | os.PathLike[str]

Result = TypeVar("Result")
Submit = Callable[[Callable[[Any], Any], Any], Any]  # a task and its item, to a future
Fetch = Callable[[Any], Any]  # a future, to its answer


def chosen_claim(
    study: Study, claim: Claim | str | None, require: str | None, when: str | None
) -> Claim:
    if claim is None and require is not None:
        return requirement(require, when, study)
    if claim is None or require is not None or when is not None:
        raise InputError("give either a claim's id, or require (and when) as text")
    return resolved(claim, claims_of(study), "claim")


def chosen_seed(study: Study, seed: int | None) -> int:
    return study.file.seed if seed is None else checked_seed(seed)


def chosen_rate(key: str, rate: float) -> float:
    if not 0 < (rate := number(key, rate)) < 1:
        hint = f" For {rate:g} %, write {rate / 100:g}." if 1 <= rate < 100 else ""
        raise InputError(f"{key} is a failure rate, above 0 and below 1; got {rate:g}.{hint}")
    return rate


def values_of(expression: Expression, batch: Batch) -> Floats:
    """Each member's value, or NaN if it has none that is finite."""
    value = expression.number(batch).value
    return np.where(known(expression, batch) & np.isfinite(value), value, np.nan)


def describe_example(example: dict[str, Any], unit: str) -> str:
    return f"{paragraph(failure(example, unit))}\n{how_to_repeat(example)}"


@dataclass(frozen=True, repr=False)
class Answer:
    """Prints as sentences for people."""

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite becomes null."""
        return dict(json.loads(json.dumps(asdict(self)), parse_constant=lambda _: None))


@dataclass
class Workers:
    _submit: Submit
    _fetch: Fetch
    _bar: Any
    members: int = 0  # spent so far

    def map(self, task: Callable[[Any], Result], items: Sequence[Any], cost: int) -> list[Result]:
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


def _on_worker(fingerprint: str, task: Callable[[Any], Result], item: Any) -> Result:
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
            watch = Watchdog(client)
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
def start_workers(
    client: Any, workers: int | None, progress: bool, expected: int
) -> Iterator[Workers]:
    """`expected` is about how many members the question will take."""
    if workers is not None and client is not None:
        raise InputError("give workers or client, not both")
    threads = cores() if workers is None else whole("workers", workers)
    with ExitStack() as stack:
        place = _on_threads(threads) if client is None else _on_cluster(client)
        submit, fetch = stack.enter_context(place)
        bar = stack.enter_context(progress_bar(expected, 0, progress))
        pool = Workers(submit, fetch, bar)
        yield pool
        bar.total = pool.members
