"""What a run will need, and how it is cut into chunks."""

import shutil
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.columns import Columns
from phasebalance.model.graph_facts import descriptions
from phasebalance.model.limits import MOST_DIMENSIONS
from phasebalance.simulation import accuracy
from phasebalance.simulation.integration import integrate, require_memory
from phasebalance.storage.runs import pools_its_grid
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.verdicts.tally import MOST_CELLS, Cells

_WORK_PER_CHUNK = 2**27  # steps × agents × harmonics: about half a second
_BYTES_PER_CHUNK = 2**24
_LARGEST_BLOCK = 2**16  # members that are reduced at once
_MEMBERS_A_CELL = 16  # in a summary's chunk, or saving it would take longer than computing it
_LONGEST_HERE = 2**30  # work in a chunk, on this machine: progress shows every few seconds
_LONGEST_ON_A_CLUSTER = 2**34  # so long that the scheduler has next to nothing to do
_OUTCOME_FLOATS = 4  # reference_direction, order_parameter, settling_time and peak_turn_rate
_OUTCOME_FLAGS = 2  # status and order_kept, of a byte each


def bytes_per_member(study: Study) -> int:
    stored = task.stored(study, study.members(np.zeros(1, int)))
    parameter_bytes = sum(values.nbytes for values in stored.values())
    states = 1 + len(study.settings.times or ())  # the final one, and the recorded ones
    floats = states * study.agents + _OUTCOME_FLOATS
    if study.positions:
        floats += 2 * (states * study.agents + 1)  # x and y, of the agents and of the centroid
    return parameter_bytes + 8 * floats + _OUTCOME_FLAGS


def disk_needed(study: Study) -> int:
    """The size of the result."""
    if not study.keeps_summary:
        return study.count * bytes_per_member(study)
    cells = Cells.for_grid(study.points, study.sampler)
    return 80_000 + cells.points * (400 + 100 * cells.scrambles)  # as compressed, roughly


def _disk_while_running(study: Study) -> int:
    """Members are written in their final place. A summary has a part at each level of its tree."""
    levels = (study.count // _LARGEST_BLOCK).bit_length() if study.keeps_summary else 0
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
    require_memory(min(study.count, repeated) * 2, study.agents, study.settings, study.positions)
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    needed = _disk_while_running(study) - already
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
class Plan:
    """All sizes are numbers of members."""

    study: Study
    accuracy: accuracy.Accuracy
    block: int  # computed at once: a tile of kept members, or a leaf of a summary's tree
    chunk: int  # the shortest that is worth a worker's while
    longest_here: int
    longest_on_a_cluster: int

    @classmethod
    def of(cls, study: Study) -> "Plan":
        index = study.spread_sample(accuracy.sample_size(study.agents, study.settings))
        errors = accuracy.estimate(study.members(index), study.settings)
        steps = errors.mean_steps + 40 + 32 * len(study.settings.times or ())
        work = steps * study.agents * len(study.settings.weights(study.agents))
        # Fewer than some hundreds would leave lanes idle while the slowest members end.
        most = max(_WORK_PER_CHUNK / work, min(1024, 64 * _WORK_PER_CHUNK / work), 16)
        block = chunk = _power_of_two(min(most, _BYTES_PER_CHUNK / bytes_per_member(study)))
        if study.keeps_summary:
            cells = Cells.for_grid(study.points, study.sampler)
            worth_saving = min(_MEMBERS_A_CELL * cells.points * cells.scrambles, 4 * most)
            chunk = max(chunk, _power_of_two(worth_saving))
            block = min(block, _LARGEST_BLOCK)
        return cls(
            study,
            errors,
            block,
            chunk,
            longest_here=max(chunk, _power_of_two(_LONGEST_HERE / work)),
            longest_on_a_cluster=max(chunk, _power_of_two(_LONGEST_ON_A_CLUSTER / work)),
        )

    def example(self) -> Columns:
        """The stored variables of one member."""
        first = self.study.members(np.zeros(1, int))
        return task.stored(self.study, integrate(first, self.study.settings))

    def forecast(self, workers: int) -> str:
        """For `run --dry-run`. It times one block, from the middle of the study."""
        study = self.study
        count = min(self.block, study.count)
        start = (study.count - count) // 2
        began = time.perf_counter()
        task.summary_of(study, self.accuracy, range(start, start + count), count)
        seconds = (time.perf_counter() - began) / count * study.count / workers
        disk = _size(disk_needed(study))
        if _disk_while_running(study) > disk_needed(study):
            disk += f", and {_size(_disk_while_running(study))} while it runs"
        at_most = "at most " if study.file.stop else ""
        graphs = "".join(f"\ngraph    {line}" for line in descriptions(study.graphs))
        return (
            f"members  {at_most}{study.count:,} "
            f"({study.points:,} grid points x {study.samples:,} samples)\n"
            f"disk     {disk}\n"
            f"time     about {_span(seconds)} of computing on {workers} cores like this one"
            f"{graphs}"
        )


def _size(size: float) -> str:
    return f"{size / 1e6:.3g} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"


def _span(seconds: float) -> str:
    if seconds < 99:
        return f"{seconds:,.1f} s"
    if seconds < 99 * 60:
        return f"{seconds / 60:,.1f} min"
    return f"{seconds / 3600:,.1f} h"
