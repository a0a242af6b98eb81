"""`pb.run`."""

import os
import sys
import tempfile
import warnings
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any, Self

import xarray as xr

from phasebalance.claims.tally import Cells, Census
from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Columns
from phasebalance.model.graph import descriptions, doubts
from phasebalance.model.inputs import whole
from phasebalance.progress import progress_bar
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.arrays import names_zarr
from phasebalance.storage.atomic import locked
from phasebalance.storage.chunks import Chunk
from phasebalance.storage.output import FINGERPRINT, MemberAssembly, Output, SummaryAssembly
from phasebalance.storage.result_file import (
    open_file,
    open_result,
    open_unchunked,
    require_place_for_result,
)
from phasebalance.study.schema import Stop
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.sweep.cluster import Cluster, can_start_workers, local_cluster
from phasebalance.sweep.dispatcher import dispatch
from phasebalance.sweep.plan import Backlog, RunPlan, require_room, whole_batches, whole_branches
from phasebalance.text import user_path
from phasebalance.verdicts.check import claims_of, notes, require_sound_claims, tally_of
from phasebalance.verdicts.rates import looks, progress_of, what_is_known

_FEW_CHUNKS = 4  # which end sooner than workers could start
_MOST_CELLS_SENT = 2048  # with more, a chunk's tallies are larger than is worth sending
_ROUNDS = 3  # of computing what the saved chunks of a summary lack


def run(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    workers: int | None = None,
    samples: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run a study. The same call resumes it after any interruption.

    Parameters
    ----------
    study
        The path of a study file, or its text.
    out
        The netCDF file to write, or the zarr store if its name ends in `.zarr`. Without one, the
        result is returned in memory.
    client
        Any `dask.distributed.Client`. By default, worker processes on this machine.
    workers
        How many of those; by default, one for each core, as far as the memory holds them.
    samples
        In place of the study file's own. With a `[stop]` section, the most to run.
    overwrite
        Replace whatever `out` holds.
    progress
        Whether to show it, on standard error.

    Returns
    -------
    xarray.Dataset
        Read from `out` only as far as it is used.

    Examples
    --------
    >>> study = '''
    ... samples = 100
    ... [agents]
    ... headings_deg = [0, 30, 60]
    ... gains = { uniform = [1, 2] }
    ... '''
    >>> pb.run(study, progress=False)["final_heading"].shape
    (100, 3)
    """
    loaded = load_study(study, samples)
    if progress:
        for line in descriptions(loaded.graphs):
            print(f"phasebalance: {line}", file=sys.stderr)
    if out is None:
        # After a failure, a worker may still be saving a chunk as the folder goes.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            scratch = Path(folder, "result.nc")
            census = run_study(loaded, scratch, client, workers, overwrite, progress)
            with open_unchunked(scratch) as dataset:
                dataset.load()
    else:
        out = user_path(out)
        census = run_study(loaded, out, client, workers, overwrite, progress)
        # A user's cluster would be sent dask's reads, and may not see the file.
        dataset = open_result(out) if client is None else open_unchunked(out)
    warn_of_notes(dataset, census)
    return dataset


def warn_of_notes(dataset: xr.Dataset, census: Census | None) -> None:
    for note in notes(dataset, Accuracy.from_attributes(dataset.attrs) or Accuracy(), census):
        warnings.warn(note, StudyWarning, stacklevel=3)


def load_study(source: str | os.PathLike[str], samples: int | None = None) -> Study:
    study = Study.load(source, None if samples is None else whole("samples", samples))
    require_sound_claims(study)
    for doubt in doubts(study.graphs, study.settings.normalise):
        warnings.warn(doubt, StudyWarning, stacklevel=3)
    return study


def run_study(
    study: Study,
    out: Path,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    tallied: bool = False,
) -> Census | None:
    with _Run(out, client, workers, progress) as run:
        if study.file.stop:
            run.complete_until_sure(study, study.file.stop, overwrite)
            return None
        return run.complete(study, overwrite, tallied)


class _Run:
    """Holds the right to an output, the workers and the progress bar, for one study."""

    def __init__(self, out: Path, client: Any, workers: int | None, progress: bool) -> None:
        if workers is not None and client is not None:
            raise InputError("give workers or client, not both")
        self._out = out
        self._workers = None if workers is None else whole("workers", workers)
        self._cluster = None if client is None else Cluster(client)
        self._is_users_cluster = client is not None
        self._progress = progress
        self._stack = ExitStack()
        self._plan: RunPlan | None = None
        self._bar: Any = None
        self._has_begun = False
        self._goal = 0  # the most members that the output is to hold

    def __enter__(self) -> Self:
        require_place_for_result(self._out)
        self._stack.enter_context(locked(self._out))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def complete(self, study: Study, overwrite: bool, tallied: bool = False) -> Census | None:
        """Make the output hold this study: run it, resume it or extend it.

        Returns the census of its members, if they are kept and this call computed them all. If
        they are to be `tallied`, it has the claims' tallies, unless the grid is large.
        """
        self._goal = study.count
        output = Output(self._out, study, overwrite)
        if output.unchanged:
            self._say(f"{self._out} already holds this study")
            return None
        return self._fill(output, tallied)

    def complete_until_sure(self, study: Study, rule: Stop, overwrite: bool) -> None:
        """Extend the output from look to look. After each it is a whole, shorter result."""
        self._goal = study.count
        claim = claims_of(study)[rule.claim]
        paired = study.points if study.paired else 1
        done = Output(self._out, study, overwrite).kept // study.points
        for samples in looks(study.points, done, study.samples):
            output = Output(self._out, study.with_samples(samples), overwrite)
            overwrite = False
            if not output.unchanged:
                self._fill(output, tallied=False)
            with open_file(self._out) as result:
                tally = tally_of(result, claim)
            if what_is_known(rule, tally, paired):
                return
        warnings.warn(progress_of(rule, tally, paired), StudyWarning, stacklevel=4)

    def _fill(self, output: Output, tallied: bool) -> Census | None:
        study = output.study
        require_room(study, self._out, output.saved_bytes())
        # Before any worker is forked, which then has the kernel loaded.
        plan = self._plan = replace(self._plan or RunPlan.of(study), study=study)
        output.prepare(plan.accuracy)
        if study.keeps_summary:
            self._complete_summary(plan, output)
            return None
        return self._complete_members(plan, output, tallied)

    def _complete_summary(self, plan: RunPlan, output: Output) -> None:
        study = plan.study
        assembly = SummaryAssembly(output)
        cut = whole_branches(plan.batch, study.count)
        gaps = assembly.take_stock()
        self._say_if_resuming(study.count - sum(map(len, gaps)))
        rounds = 0
        while gaps:
            if rounds == _ROUNDS:
                raise task.stopped(f"what is saved in {output.folder} is lost; check its disk")
            rounds += 1
            job = task.Job(FINGERPRINT, plan.accuracy, output.new_marker(), plan.batch)
            backlog = Backlog(gaps, study.digest(), cut, plan.chunk, self._longest(plan))
            self._work_off(plan, job, backlog)
            output.new_marker()  # a network file system then lists the folder afresh
            gaps = assembly.take_stock()
        assembly.finish()

    def _complete_members(self, plan: RunPlan, output: Output, tallied: bool) -> Census | None:
        study = plan.study
        marker = output.new_marker()
        if not output.resumes:  # before zarr starts a thread, which would rule out forks
            self._start_workers(plan, study.count - output.kept)
        assembly = MemberAssembly(output, plan.example(), plan.batch)
        grid = assembly.draft.grid

        def compute(places: range) -> Columns:
            members, _ = task.members_at(study, grid, places)
            return members

        gaps, found = assembly.take_over(compute)
        self._say_if_resuming(found)
        cells = Cells.for_grid(study.points, study.sampler)
        job = task.Job(FINGERPRINT, plan.accuracy, marker, plan.batch, assembly.draft)
        if tallied and not found and cells.points * cells.scrambles <= _MOST_CELLS_SENT:
            job = replace(job, tallied=True)
        longest = self._longest(plan)
        if self._is_users_cluster and not names_zarr(self._out):
            # Network file systems do not let several machines write one file safely.
            job = replace(job, workers_write=False)
            longest = 1
        backlog = Backlog(gaps, study.digest(), whole_batches(grid), plan.chunk, longest)
        census = self._work_off(plan, job, backlog)
        assembly.finish()
        return None if found else census

    def _longest(self, plan: RunPlan) -> int:
        return plan.longest_on_a_cluster if self._is_users_cluster else plan.longest_here

    def _start_workers(self, plan: RunPlan, members: int) -> None:
        chunks = ceil(members / plan.chunk)
        is_worth_it = chunks > (1 if self._workers else _FEW_CHUNKS)
        if self._cluster is None and is_worth_it and can_start_workers():
            later = self._goal - plan.study.count
            count = min(plan.workers(self._workers), chunks + later // plan.chunk)
            self._cluster = self._stack.enter_context(local_cluster(count))

    def _work_off(self, plan: RunPlan, job: task.Job, backlog: Backlog) -> Census:
        study = plan.study
        self._start_workers(plan, backlog.left)
        total = Census()
        if not backlog.left:
            return total
        if self._bar is None:
            bar = progress_bar(self._goal, study.count - backlog.left, self._progress)
            self._bar = self._stack.enter_context(bar)
        with closing(self._chunks(study, job, backlog)) as ending:
            for chunk, computed in ending:
                if computed.arrays is not None:
                    task.save(study, job, chunk, computed.arrays)
                total += computed.census
                self._bar.update(len(chunk.members))
        return total

    def _chunks(
        self, study: Study, job: task.Job, backlog: Backlog
    ) -> Generator[tuple[Chunk, task.Computed], None, None]:
        if self._cluster:
            yield from dispatch(self._cluster, study, job, backlog)
            return
        while chunk := backlog.take(threads=1):
            yield chunk, task.run_chunk(study, job, chunk)

    def _say_if_resuming(self, done: int) -> None:
        if done and not self._has_begun:
            self._say(f"resuming, with {done:,} of {self._goal:,} members done")
        self._has_begun = True

    def _say(self, text: str) -> None:
        if self._progress:
            print(f"phasebalance: {text}", file=sys.stderr)
