"""`run --dry-run`: what a run will take, and how it could take less."""

import sys
import time

import numpy as np

from phasebalance.model.graph_facts import descriptions
from phasebalance.progress import time_shown
from phasebalance.simulation import step_rule
from phasebalance.simulation.accuracy import sample_size
from phasebalance.study.study import Study
from phasebalance.sweep import task
from phasebalance.sweep.plan import RunPlan, disk_needed, disk_while_running
from phasebalance.text import counted

_WORTH_A_HINT = 4  # times as many steps
_LONG_RUN = 60  # seconds
_FIRST_TIMED = 64  # members
_LONG_ENOUGH = 1.0  # seconds of timing


def forecast(study: Study, workers: int | None) -> str:
    """It times some members from the middle of the study."""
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
    """From a block, or from a part of one that takes long enough."""
    study = plan.study
    most = min(plan.block, study.count)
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
