"""What a run will need, how it is cut into chunks, and the forecast of `run --dry-run`.

Chunks are as long as the run allows, since each costs the scheduler the same. Towards the end they
shrink, so that the workers finish together. No value depends on where they are cut.
"""

import shutil
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phasebalance.claims.tally import MOST_CELLS, Cells
from phasebalance.errors import InputError, StudyWarning
from phasebalance.language.terms import AGENT, EDGE, GROUP
from phasebalance.machine import default_workers, free_memory
from phasebalance.model.columns import Columns
from phasebalance.model.dataset import summarised_names, variables_of
from phasebalance.model.graph import descriptions
from phasebalance.model.inputs import MOST_DIMENSIONS
from phasebalance.progress import time_shown
from phasebalance.simulation import accuracy
from phasebalance.simulation.accuracy import sample_size
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.integration import history_bytes, integrate, require_memory
from phasebalance.storage.arrays import Grid
from phasebalance.storage.chunks import Chunk
from phasebalance.storage.statistics import most_bins
from phasebalance.storage.summary import pools_its_grid
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.text import counted

_WORK_PER_CHUNK = 2**27  # steps × agents × harmonics: about half a second
_BYTES_PER_CHUNK = 2**24
_LARGEST_BATCH = 2**17  # members that are reduced at once
_MEMBERS_A_CELL = 16  # in a summary's chunk, or saving it would take longer than computing it
_LONGEST_HERE = 2**30  # work in a chunk, on this machine: progress shows every few seconds
_LONGEST_ON_A_CLUSTER = 2**34  # so long that the scheduler has next to nothing to do
_BUILT_IN_OUTCOMES = 33  # bytes: a direction, an order parameter, a time, a turn rate and a flag
_TERMS_IN_A_HARMONIC = 4  # of a written law, which cost about as much

_CHUNKS_A_THREAD = 4  # at least, of what is left
_MOST_SHRINKING = 8  # or a large cluster would end in a flood of short chunks
Cut = Callable[[range, int], int]
"""Where a chunk of at most so many members ends, which starts where the range does."""

_WORTH_A_HINT = 4  # times as many steps
_LONG_RUN = 60  # seconds
_FIRST_TIMED = 64  # members
_LONG_ENOUGH = 1.0  # seconds of timing


def bytes_per_member(study: Study) -> int:
    settings = study.settings
    stored = task.stored(study, study.members(np.zeros(1, int)))
    total = sum(values.nbytes for values in stored.values())
    states = sum(f"initial_{state}" in stored for state in settings.states)
    moments = 1 + len(settings.times or ())  # the end, and the recorded ones
    total += 8 * states * moments * study.agents + 1  # and the status
    if not settings.is_written:
        total += _BUILT_IN_OUTCOMES + (16 if "initial_x" in stored else 0)  # and the centroid
    for name in _measured(study):
        variable = variables_of(settings)[name]
        total += (1 if variable.is_condition else 8) * (study.agents if variable.dims else 1)
    return total


def _measured(study: Study) -> list[str]:
    """The variables of which its summary has quantiles."""
    absent = {"closest_approach"} - set(study.settings.measure)
    if not (study.settings.duration and {"noise", "detuning"} & set(study.column_names)):
        absent.add("mean_order_parameter")
    names = summarised_names(study.settings)
    return names if study.settings.is_written else [name for name in names if name not in absent]


def disk_needed(study: Study) -> int:
    """The size of the result. A summary's is as compressed, roughly."""
    if not study.keeps_summary:
        return study.count * bytes_per_member(study)
    cells = Cells.for_grid(study.points, study.sampler)
    bins = min(most_bins(cells.points), study.count // cells.points)
    measures = len(_measured(study)) * (100 + 12 * bins)
    return 80_000 + cells.points * (400 + 100 * cells.scrambles + measures)


def _terms_of_a_step(study: Study) -> int:
    """Roughly, the work of one member's step."""
    settings, agents = study.settings, study.agents
    if not settings.is_written:
        return agents * len(settings.weights(agents))
    system = settings.written_system(study.column_names)
    pairs = agents * (agents - 1)
    edges = max((len(graph.weights) for graph in settings.graphs), default=pairs)
    each = {GROUP: 1, AGENT: agents, EDGE: edges}
    terms = sum(each[term.level] for term in system.terms if term.moves)
    return 1 + (terms + (pairs if system.uses("nearest") else 0)) // _TERMS_IN_A_HARMONIC


def disk_while_running(study: Study) -> int:
    """Members are written in their final place. A summary has a chunk at each level of its tree."""
    levels = (study.count // _LARGEST_BATCH).bit_length() if study.keeps_summary else 0
    return disk_needed(study) * (1 + 2 * levels)


def _require_few_dimensions(study: Study) -> None:
    """The result's variables have other dimensions beside the axes."""
    if not study.keeps_summary:
        present = {"agent": True, "sample": study.random, "time": study.settings.times}
        others = [name for name, is_there in present.items() if is_there]
    elif not pools_its_grid(study):
        others = ["claim", "scramble"]
    else:  # a pooled summary has no axes
        return
    most = MOST_DIMENSIONS - len(others)
    if len(study.axes) > most:
        raise InputError(
            f"the study has {len(study.axes)} axes, and the limit is {most} beside "
            f"{' and '.join(others)}; draw some from distributions, or list the members in a table"
        )


def require_room(study: Study, out: Path, already: int = 0) -> None:
    """Refuse what cannot fit, before any work. `already` bytes of chunks are on the disk."""
    _require_few_dimensions(study)
    repeated = accuracy.sample_size(study.agents, study.settings)
    require_memory(
        min(study.count, repeated) * 2,
        study.agents,
        study.settings,
        "initial_x" in study.column_names,
    )
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    needed = disk_while_running(study) - already
    free = shutil.disk_usage(folder).free
    if needed > free:
        remedy = 'set keep = "summary", ' if not study.keeps_summary else ""
        raise InputError(
            f"{study.count:,} members need {needed / 1e9:.3g} GB of disk while they run, and "
            f"{free / 1e9:.3g} GB is free; {remedy}lower samples, or write to another disk"
        )
    if study.keeps_summary and pools_its_grid(study):
        why = f"it has over {MOST_CELLS:,} cells" if study.random else "nothing is random"
        warnings.warn(
            f"the summary pools the whole grid, because {why}", StudyWarning, stacklevel=4
        )


def _power_of_two(most: float) -> int:
    return 1 << int(np.log2(max(1, most)))


@dataclass(frozen=True)
class RunPlan:
    """How a study's members are cut into batches and chunks."""

    study: Study
    accuracy: accuracy.Accuracy
    history_bytes: int  # that each worker takes for the delays
    batch: int  # computed at once: a batch of kept members, or a leaf of a summary's tree
    chunk: int  # the shortest that is worth a worker's while
    longest_here: int
    longest_on_a_cluster: int

    @classmethod
    def of(cls, study: Study) -> "RunPlan":
        index = study.spread_sample(accuracy.sample_size(study.agents, study.settings))
        sample = study.members(index)
        errors = accuracy.estimate(sample, study.settings)
        steps = errors.mean_steps + 40 + 32 * len(study.settings.times or ())
        work = steps * _terms_of_a_step(study)
        # Fewer than some hundreds would leave lanes idle while the slowest members end.
        most = max(_WORK_PER_CHUNK / work, min(1024, 64 * _WORK_PER_CHUNK / work), 16)
        batch = chunk = _power_of_two(min(most, _BYTES_PER_CHUNK / bytes_per_member(study)))
        if study.keeps_summary:
            cells = Cells.for_grid(study.points, study.sampler)
            worth_saving = min(_MEMBERS_A_CELL * cells.points * cells.scrambles, 4 * most)
            chunk = max(chunk, _power_of_two(worth_saving))
            batch = min(batch, _LARGEST_BATCH)
        return cls(
            study,
            errors,
            history_bytes(sample, study.settings),
            batch,
            chunk,
            longest_here=max(chunk, _power_of_two(_LONGEST_HERE / work)),
            longest_on_a_cluster=max(chunk, _power_of_two(_LONGEST_ON_A_CLUSTER / work)),
        )

    def workers(self, wanted: int | None) -> int:
        """How many workers to start: those wanted, or else what the cores and memory allow."""
        if wanted is None:
            return default_workers(self.history_bytes)
        if (needed := wanted * self.history_bytes) > (free := free_memory()):
            raise InputError(
                f"the delays need {needed / 1e9:.3g} GB of memory on {wanted:,} workers, and "
                f"{free / 1e9:.3g} GB is free; give fewer workers, or a shorter delay"
            )
        return wanted

    def example(self) -> Columns:
        """The stored variables of one member."""
        first = self.study.members(np.zeros(1, int))
        return task.stored(self.study, integrate(first, self.study.settings))


def whole_batches(grid: Grid) -> Cut:
    def cut(gap: range, most: int) -> int:
        if most >= len(gap):
            return gap.stop
        return max(grid.chunk_at(gap.start).stop, grid.chunk_at(gap.start + most).start)

    return cut


def whole_branches(batch: int, count: int) -> Cut:
    """Cut at branches of the tree in which summaries are merged. Its leaves are batches."""

    def cut(gap: range, most: int) -> int:
        width = batch
        while 2 * width <= most and gap.start % (2 * width) == 0:
            if min(gap.start + 2 * width, count) > gap.stop:
                break
            width *= 2
        return min(gap.stop, (gap.start // width + 1) * width)

    return cut


class Backlog:
    """A chunk is given from `shortest` to `longest` members, as far as `cut` allows."""

    def __init__(self, gaps: list[range], digest: str, cut: Cut, shortest: int, longest: int):
        self._gaps = deque(gaps)
        self._digest = digest
        self._cut = cut
        self._shortest = shortest
        self._longest = longest
        self._total = self.left = sum(map(len, gaps))

    def take(self, threads: int) -> Chunk | None:
        if not self._gaps:
            return None
        shares = _CHUNKS_A_THREAD * max(threads, 2)
        at_first = min(self._total // shares, self._longest)
        wanted = max(self.left // shares, at_first // _MOST_SHRINKING, self._shortest)
        gap = self._gaps.popleft()
        stop = self._cut(gap, min(wanted, self._longest))
        if stop < gap.stop:
            self._gaps.appendleft(range(stop, gap.stop))
        self.left -= stop - gap.start
        return Chunk(gap.start, stop, self._digest)


def forecast(study: Study, workers: int | None) -> str:
    """What a run will take, from timing some members in the middle of the study."""
    if hint := _hint_on_detuning(study):  # first, since then the timing is slow too
        print(f"phasebalance: {hint}", file=sys.stderr)
    with time_shown("measuring the error of some members"):
        plan = RunPlan.of(study)
    workers = plan.workers(workers)
    with time_shown("timing some members"):
        seconds = _seconds_each(plan) * study.count / workers
    disk = _size(disk_needed(study))
    if disk_while_running(study) > disk_needed(study):
        disk += f", and {_size(disk_while_running(study))} while it runs"
    at_most = "at most " if study.file.stop else ""
    lines = [
        f"members  {at_most}{study.count:,} "
        f"({counted(study.points, 'grid point')} x {counted(study.samples, 'sample')})",
        f"disk     {disk}",
        f"time     about {_span(seconds)} of computing on {counted(workers, 'core')} like this one",
        *(f"graph    {line}" for line in descriptions(study.graphs)),
    ]
    if plan.history_bytes:
        lines.insert(2, f"memory   about {_size(plan.history_bytes)} a worker, for the delays")
    settings = study.settings
    if settings.is_written and settings.controls_error and seconds > _LONG_RUN:
        lines.append(
            "hint     each member is repeated to find its step; under [integration], a step or a "
            "coarser accuracy is quicker"
        )
    return "\n".join(lines)


def _seconds_each(plan: RunPlan) -> float:
    """The time that a member takes, from a batch, or from fewer if they take long enough."""
    study = plan.study
    most = min(plan.batch, study.count)
    count = min(_FIRST_TIMED, most)
    while True:
        start = (study.count - count) // 2
        began = time.perf_counter()
        task.summary_of(study, plan.accuracy, range(start, start + count), count)
        seconds = time.perf_counter() - began
        if count == most or (seconds > _LONG_ENOUGH and count > _FIRST_TIMED):
            return seconds / count
        count = min(4 * count, most)


def _hint_on_detuning(study: Study) -> str:
    """A built-in law's step follows the fastest agent, which in a long tail is very fast."""
    settings = study.settings
    if settings.is_written or not settings.controls_error or "detuning" not in study.column_names:
        return ""
    members = study.members(study.spread_sample(sample_size(study.agents, settings)))
    detuning = np.abs(members["detuning"])
    own, _ = step_rule.steps(members, settings)
    usual = np.minimum(detuning, np.quantile(detuning, 0.9))
    longer, _ = step_rule.steps(members | {"detuning": usual}, settings)
    ratio = np.mean(1 / own) * longer.min()
    if ratio < _WORTH_A_HINT or settings.method != "rk4":
        return ""
    return (
        f"a member's step follows its most detuned agent. If the fastest tenth need not be "
        f"followed exactly, step = {longer.min():.1g} under [integration] takes about "
        f"{ratio:,.0f} times fewer steps"
    )


def _size(size: float) -> str:
    return f"{max(size / 1e6, 0.001):.3g} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"


def _span(seconds: float) -> str:
    if seconds < 99:
        return f"{seconds:,.1f} s"
    if seconds < 99 * 60:
        return f"{seconds / 60:,.1f} min"
    return f"{seconds / 3600:,.1f} h"
