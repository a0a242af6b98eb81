"""What becomes of a member of a written law."""

from functools import partial
from typing import Any

import numpy as np

from phasebalance.language.terms import Term
from phasebalance.model.columns import Columns, Status
from phasebalance.model.settings import Settings
from phasebalance.simulation.reference.measures import given_times, measured, window_for
from phasebalance.simulation.reference.member import Member
from phasebalance.simulation.reference.path import TooCostlyError
from phasebalance.simulation.reference.solver import Solver

_STEPS_BETWEEN_LOOKS = 64


def settling_time(solver: Solver, until: Term) -> float:
    """Solve until the condition is met; NaN if it never is."""
    margin, path = partial(solver.evaluator.true_values, until), solver.path
    if solver.lag:
        solver.advance(solver.duration)
        return window_for(solver, until, 0.0, path.time).time_from_which(margin, solver.lag)
    while True:
        start = path.time
        reach = start + _STEPS_BETWEEN_LOOKS * solver.longest_step
        solver.advance(min(reach, solver.duration), _STEPS_BETWEEN_LOOKS)
        time = window_for(solver, until, start, path.time).first_time(margin).item()
        if time < np.inf:
            return time
        if solver.has_diverged or path.time >= solver.duration:
            return np.nan


def outcomes_of(columns: Columns, settings: Settings) -> dict[str, Any]:
    """Without the axis of the member."""
    member = Member(columns, settings, settings.written_system(columns))
    try:
        return _solved(member)
    except TooCostlyError:
        return member.without_outcome(Status.UNSETTLED)


def _solved(member: Member) -> dict[str, Any]:
    duration, until, times = member.settings.duration, member.system.until, member.settings.times
    assert duration is not None
    solver, time = Solver(member, duration), np.nan
    if until is not None:
        time = settling_time(solver, Term("min", until) if until.level else until)
    has_settled = not np.isnan(time)
    end = max([time, *given_times(solver)]) if has_settled and not solver.lag else duration
    solver.advance(min(end, duration))
    if solver.has_diverged and solver.path.time < end:
        outcomes = member.without_outcome(Status.DIVERGED)
    else:
        finals = solver.path.at(np.array([end])).reshape(member.start.shape)
        outcomes = {f"final_{name}": finals[place] for place, name in enumerate(member.states)}
        outcomes["status"] = Status.SETTLED if has_settled or until is None else Status.UNSETTLED
        outcomes |= measured(solver, end)
        if until is not None:
            outcomes["settling_time"] = time
    return outcomes | (solver.recorded(np.array(times)) if times else {})
