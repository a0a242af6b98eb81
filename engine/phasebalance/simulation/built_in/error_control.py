"""Finds the members whose outcome the default step may have changed, and runs them again.

Each is run finer and finer until two runs in a row agree. One that never does, or whose outcome
hangs on rounding, is left unsettled. All this depends on the member alone.
"""

from dataclasses import replace

import numpy as np

from phasebalance.kernel.tuned.integrator import Integrator
from phasebalance.kernel.tuned.order import compare_order
from phasebalance.model.columns import (
    Columns,
    Flags,
    Floats,
    Integers,
    Status,
    agent_count,
    over_agents,
    select,
    size,
)
from phasebalance.model.inputs import MOST_STEPS
from phasebalance.model.settings import Settings
from phasebalance.simulation.built_in.general_law import is_noisy
from phasebalance.simulation.built_in.scheme import Run, Scheme, outcomes_of
from phasebalance.tolerances import (
    AGREEMENT,
    FINER_STEPS,
    HEADING_NUDGE,
    NEAR_BORDER,
    ON_BORDER,
    PLAIN_FROM,
    REFINING_ACCURACIES,
)

_AFFORDABLE_BYTES = 2**28  # for a series that the user did not ask for; beyond it, RK4 refines
_AFFORDABLE_HARMONICS = 16  # the same for generated code, which would take seconds to compile


def controlled_outcomes(members: Columns, first: Scheme, times: Floats) -> Columns:
    """The members' outcomes, and their paths at `times`, each by the scheme that it needs."""
    integrator = first.run(members)
    outcomes = outcomes_of(members, integrator)
    schemes, used = [first], np.zeros(size(members), np.int64)
    if first.refine < PLAIN_FROM and _can_be_controlled(members, first.settings):
        schemes += _finer_schemes(members, first)
        border = integrator.border_distance()
        doubtful = _doubtful(members, outcomes, integrator, first, border)
        heading = integrator.lasting_heading()[doubtful]
        for level, scheme in enumerate(schemes[1:], 1):
            if len(doubtful):
                used[doubtful] = level
                finer_heading = _run_again(members, outcomes, doubtful, scheme)
                changed = _differ(heading, finer_heading, scheme)
                doubtful, heading = doubtful[changed], finer_heading[changed]
        _give_up(outcomes, doubtful)
        balanced_on_border = (border < ON_BORDER) & (outcomes["status"] == Status.SETTLED)
        if len(suspects := np.flatnonzero(balanced_on_border)):
            _give_up(outcomes, suspects[_rounding_decides(select(members, suspects), schemes[-1])])
    if len(times):
        outcomes |= _paths(members, schemes, used, times)
    return outcomes


def _can_be_controlled(members: Columns, settings: Settings) -> bool:
    """A classic pair has no border. With noise, a path is one of many that are as good."""
    if not settings.controls_error or is_noisy(members):
        return False
    return settings.is_general(members) or agent_count(members) > 2


def _finer_schemes(members: Columns, first: Scheme) -> list[Scheme]:
    """By the Taylor method, unless it cannot serve the law or would take much memory."""
    settings = first.settings
    # A finer run must not be cut short where the first was not.
    patient = replace(
        settings, max_steps=settings.max_steps and min(8 * settings.max_steps, MOST_STEPS)
    )
    coarsest = (first.accuracy or 1.0) / 10
    accuracies = [accuracy for accuracy in REFINING_ACCURACIES if accuracy <= coarsest]
    finer = [replace(first, settings=patient, accuracy=accuracy) for accuracy in accuracies]
    too_large = first.accuracy is None and finer[-1].series_bytes(members) > _AFFORDABLE_BYTES
    if settings.is_general(members):
        too_large |= len(settings.weights(agent_count(members))) > _AFFORDABLE_HARMONICS
    if too_large or not settings.taylor_serves(members):
        finer = [replace(first, refine=first.refine * factor) for factor in FINER_STEPS]
    # Detuned agents that never lock move chaotically, and then no step is fine enough.
    may_be_chaotic = "detuning" in members and settings.duration is not None
    return finer[:2] if may_be_chaotic else finer


def _doubtful(
    members: Columns, outcomes: Columns, integrator: Run, first: Scheme, border: Floats
) -> Integers:
    """Three agents err only by taking other slots, which happens near a saddle. More agents can
    end anywhere on a surface of balanced states, so a run at twice the step must show the error.
    """
    doubtful = border < NEAR_BORDER[first.settings.method]
    if agent_count(members) == 3 and not first.settings.is_general(members):
        if members["gain"].min() < 0:  # then groups can also circle, far from any saddle
            doubtful |= (members["gain"] < 0).any(axis=1)
    elif first.accuracy is None:
        doubtful |= _shows_step_error(members, integrator, first)
    if first.settings.duration is None or first.settings.max_steps:
        doubtful &= outcomes["status"] != Status.UNSETTLED  # cut short, and so undecided anyway
    return np.flatnonzero(doubtful)


def _shows_step_error(members: Columns, fine: Run, scheme: Scheme) -> Flags:
    coarse = scheme.coarser().run(members)
    shows = _differ(fine.lasting_heading(), coarse.lasting_heading(), scheme)
    is_general = scheme.settings.is_general(members)
    if isinstance(fine, Integrator) and isinstance(coarse, Integrator):
        # The smallest error changes the order of two agents that end together
        error = _apart(fine.heading, coarse.heading)
        shows |= compare_order(members["initial_heading"], fine.heading).narrowest_gap < 2 * error
    if is_general or len(scheme.settings.weights(agent_count(members))) > 1:
        # These laws end in slots or twists, and both runs may take the same wrong ones. But then
        # they pass the border at different distances, and so linger there for different times.
        delay = np.abs(fine.stopping_time() - coarse.stopping_time())
        with np.errstate(invalid="ignore"):  # neither has settled
            delay = np.fmax(delay, np.abs(fine.settling_time() - coarse.settling_time()))
        shows |= delay > 1.1 * coarse.unit
    return shows


def _apart(heading: Floats, other: Floats) -> Floats:
    return over_agents(np.maximum, np.abs(heading - other))


def _differ(heading: Floats, other: Floats, scheme: Scheme) -> Flags:
    # Runs that stop at a loose tolerance stop up to a step apart.
    allowed = AGREEMENT + 4 * scheme.settings.tolerance
    return ~(_apart(heading, other) <= allowed)


def _run_again(members: Columns, outcomes: Columns, which: Integers, scheme: Scheme) -> Floats:
    """Replace some members' outcomes, and return their headings."""
    some = select(members, which)
    integrator = scheme.run(some)
    for name, values in outcomes_of(some, integrator).items():
        outcomes[name][which] = values
    return integrator.lasting_heading()


def _rounding_decides(members: Columns, finest: Scheme) -> Flags:
    """Whether nudges to either side, of about the size of rounding errors, end apart."""
    heading = members["initial_heading"]
    nudge = HEADING_NUDGE * np.cos(2.4 * np.arange(1, heading.shape[1] + 1))
    nudge = nudge + 4 * np.sign(nudge) * np.spacing(np.abs(heading))
    left = finest.run(members | {"initial_heading": heading + nudge})
    right = finest.run(members | {"initial_heading": heading - nudge})
    return _differ(left.lasting_heading(), right.lasting_heading(), finest)


def _give_up(outcomes: Columns, which: Integers) -> None:
    outcomes["status"][which] = Status.UNSETTLED
    outcomes["settling_time"][which] = np.nan


def _paths(members: Columns, schemes: list[Scheme], used: Integers, times: Floats) -> Columns:
    if not used.any():
        return schemes[0].paths(members, times)
    paths: Columns = {}
    for level in np.unique(used):
        which = used == level
        for name, values in schemes[level].paths(select(members, which), times).items():
            if name not in paths:
                paths[name] = np.empty((size(members), *values.shape[1:]))
            paths[name][which] = values
    return paths
