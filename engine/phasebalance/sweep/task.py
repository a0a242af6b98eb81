"""What a worker does with a chunk, and what to tell the user if it is unfit or the chunk fails."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasebalance.claims.tally import Cells, Census, Tallier
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Integers, select, size
from phasebalance.model.dataset import constant_columns, variables_of
from phasebalance.model.variables import SETTINGS_HASH
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.integration import integrate
from phasebalance.storage.arrays import Grid
from phasebalance.storage.chunks import Chunk, Draft
from phasebalance.storage.output import FINGERPRINT
from phasebalance.storage.summary import MergeTree, Summary, deposit
from phasebalance.study.study import Study
from phasebalance.verdicts.check import claims_of

_GO_ON = "Finished members are saved; run the same command again to resume."


def fingerprint() -> str:
    return FINGERPRINT


def can_write_beside(marker: Path) -> bool:
    return os.access(marker, os.W_OK) and os.access(marker.parent, os.W_OK)


@dataclass(frozen=True)
class Job:
    """What all chunks of a run share, beside the study."""

    fingerprint: str
    accuracy: Accuracy
    marker: Path  # a file in the run's folder: a worker that sees it shares our disk
    batch: int  # members that are reduced at once, for a summary
    draft: Draft | None = None  # if the members are kept
    workers_write: bool = True  # into the draft; if not, a chunk is one batch, and is sent back
    tallied: bool = False  # whether kept members are tallied too

    @property
    def needs_our_disk(self) -> bool:
        return self.draft is not None and self.workers_write


class Computed(NamedTuple):
    arrays: Columns | None  # unless the worker saved them
    census: Census  # of kept members
    seconds: float


def outcomes(study: Study, index: Integers) -> Columns:
    members = integrate(study.members(index), study.settings)
    return members | {"index": index, "sample": index // study.points}


def stored(study: Study, members: Columns) -> Columns:
    """The members' variables in the file: with its constants, and without its coordinates."""
    elsewhere = {*study.constants(), *(axis.name for axis in study.axes), "index"}
    known = variables_of(study.settings).keys() - elsewhere
    own = {name: values for name, values in members.items() if name in known}
    constants = study.constants() | {SETTINGS_HASH: study.settings_hash}
    return own | constant_columns(constants, size(members))


def _tallier_for(study: Study, accuracy: Accuracy) -> Tallier:
    cells = Cells.for_grid(study.points, study.sampler)
    return Tallier(claims_of(study).values(), study.settings, accuracy, cells)


def members_at(
    study: Study, grid: Grid, places: range, tallier: Tallier | None = None
) -> tuple[Columns, Census]:
    """Members as they are stored. A `tallier` tallies them while they are in the cache."""
    index = grid.indices(places.start, places.stop)
    members = outcomes(study, np.sort(index) if grid.orders else index)
    census = Census.of(members, tallier.count(members) if tallier else {})
    if grid.orders:
        members = select(members, np.searchsorted(members["index"], index))
    return stored(study, members), census


def summary_of(study: Study, accuracy: Accuracy, members: range, batch: int) -> Summary:
    points = Cells.for_grid(study.points, study.sampler).points
    tree, tallier = MergeTree(), _tallier_for(study, accuracy)
    for start in range(members.start, members.stop, batch):
        some = outcomes(study, np.arange(start, min(start + batch, members.stop)))
        tree.add(start, Summary.of(some, study.settings, points, tallier.count(some)))
    total = tree.total()
    return replace(total, tallies=tallier.complete(total.tallies))


def save(study: Study, job: Job, chunk: Chunk, arrays: Columns) -> None:
    """What a worker has sent back."""
    if job.draft:
        job.draft.write(chunk.members, arrays)
    else:
        deposit(job.marker.parent, chunk, Summary.from_arrays(arrays), study.count)


def _keep_members(
    study: Study, job: Job, draft: Draft, chunk: Chunk
) -> tuple[Columns | None, Census]:
    """Write a chunk's members into the draft, or else send them back."""
    tallier = _tallier_for(study, job.accuracy) if job.tallied else None
    if job.workers_write:
        unsaved, total = None, Census()
        for batch in draft.grid.chunks(chunk.start, chunk.stop):
            members, census = members_at(study, draft.grid, batch, tallier)
            if not job.marker.exists():
                raise InputError("its run has ended, or the run's folder has been removed")
            draft.write(batch, members)
            total += census
    else:
        unsaved, total = members_at(study, draft.grid, chunk.members, tallier)
    return unsaved, replace(total, tallies=tallier.complete(total.tallies)) if tallier else total


def _keep_summary(study: Study, job: Job, chunk: Chunk) -> Columns | None:
    """Save a chunk's summary where the run's folder can be reached, or else send it back."""
    summary = summary_of(study, job.accuracy, chunk.members, job.batch)
    try:
        if job.marker.exists():
            deposit(job.marker.parent, chunk, summary, study.count)
            return None
    except OSError:  # the main process may be allowed to write, or will report why not
        pass
    return summary.to_arrays()


def run_chunk(study: Study, job: Job, chunk: Chunk, worker: str | None = None) -> Computed:
    began = time.perf_counter()
    try:
        if job.draft:
            arrays, census = _keep_members(study, job, job.draft, chunk)
        else:
            arrays, census = _keep_summary(study, job, chunk), Census()
    except MemoryError as error:
        raise failure(chunk_name(chunk), error, worker) from error
    return Computed(arrays, census, time.perf_counter() - began)


def run_on_worker(study: Study, job: Job, chunk: Chunk) -> Computed:
    from distributed import get_worker

    worker = get_worker()
    name = worker.address if worker.name == worker.address else f"{worker.name} at {worker.address}"
    if job.fingerprint != FINGERPRINT:
        raise stopped(str(refusal(name, FINGERPRINT, job.fingerprint)))
    if job.needs_our_disk and not can_write_beside(job.marker):
        raise stopped(str(unseen_folder(name, job.marker)))
    try:
        return run_chunk(study, job, chunk, name)
    except RunError:
        raise
    except Exception as error:
        raise failure(chunk_name(chunk), error, name) from error


class RunError(ChildProcessError, InputError):
    """A run stopped on its way, and can be resumed."""

    @property
    def reason(self) -> str:
        """The message without its remedy, for work that cannot be resumed."""
        return str(self).removesuffix(f". {_GO_ON}")


def stopped(why: str) -> RunError:
    return RunError(f"{why}. {_GO_ON}")


def chunk_name(chunk: Chunk) -> str:
    return f"the chunk of members {chunk.start:,} to {chunk.stop - 1:,}"


def failure(work: str, error: BaseException, worker: str | None = None) -> RunError:
    """Which work failed, where and why, and what to change."""
    place = f" on worker {worker}" if worker else ""
    return stopped(f"{work} failed{place}: {_cause_and_remedy(error)}")


def _cause_and_remedy(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    cause = f"{type(error).__name__}: {error!s:.300}".removesuffix(": ")
    if isinstance(error, MemoryError):
        return (
            f"it ran out of memory ({cause}); use fewer workers or threads, give each more "
            "memory, or record fewer times"
        )
    if isinstance(error, ImportError):
        return f"a package is missing ({cause}); install phasebalance on every worker"
    if isinstance(error, OSError):
        return f"the system refused it ({cause}); check that machine's disk and its limits"
    return (
        f"{cause}; restart or retire that worker, or run without the cluster; if it fails there "
        "too, the fault is in phasebalance"
    )


def killed(work: str, last_worker: str) -> RunError:
    return stopped(
        f"{work} was on several workers as they died, the last at {last_worker}; "
        "most often memory is short: use fewer workers or threads, give each more memory, or "
        "record fewer times"
    )


def refusal(worker: str, theirs: object, ours: str) -> InputError:
    return InputError(
        f"worker {worker} is refused: its engine is {theirs}, and this one is {ours}; "
        "install the same phasebalance on every worker and restart them, or retire that one"
    )


def unseen_folder(worker: str, marker: Path) -> InputError:
    return InputError(
        f"worker {worker} cannot see or write {marker.parent}, and workers write a zarr store "
        "themselves; put the output on a file system that all of them mount at the same path, "
        "or end its name in .nc, which this process writes"
    )
