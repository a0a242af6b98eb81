"""Members run again, with a finer step or on to their limit, and how far that moves each outcome.

These runs serve verdicts and estimates of error. They are never stored.
"""

from dataclasses import replace

import numpy as np

from phasebalance.kernel.tuned.order import compare_order
from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Flags, Floats, Status, agent_count, select, size
from phasebalance.model.inputs import MOST_STEPS
from phasebalance.model.settings import Settings, parameters
from phasebalance.model.variables import LINK_PARAMETERS
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import (
    MOST_STEPS_WHEN_FINE,
    NARROWEST_SURE_GAP,
    STEPS_TO_A_LIMIT,
    STRIDE_FEW,
    TYPED_ROUNDING,
)


def labels(members: Columns, settings: Settings) -> Columns:
    """What a claim may read of members, though a run neither needs nor gives it."""
    names = ("index", "sample", "precision", *(() if settings.is_written else built_in.SCALED_BY))
    return {name: members[name] for name in names if name in members}


def outcome_names(members: Columns, settings: Settings) -> list[str]:
    given = parameters(members, settings) | labels(members, settings)
    return [name for name in members if name not in given]


def has_white_noise(members: Columns, settings: Settings) -> Flags:
    if settings.is_written:
        return np.full(size(members), settings.written_system(members).uses("white_noise"))
    return np.asarray(members.get("noise", np.zeros(size(members))) > 0)


def can_stop_early(settings: Settings) -> bool:
    return settings.law.until is not None if settings.is_written else settings.duration is None


def has_deadline(settings: Settings) -> bool:
    """Whether a member that has not settled has run for the whole duration."""
    return settings.duration is not None and settings.max_steps is None


def values_of(members: Columns, name: str, settings: Settings) -> Floats:
    """As numbers. One that did not settle takes just over the duration at least, or for ever."""
    values = np.asarray(members[name], float)
    if name != "settling_time":
        return values
    least = (settings.duration or 0.0) * (1 + TYPED_ROUNDING) if has_deadline(settings) else 0.0
    values = np.where(members["status"] == Status.UNSETTLED, least, values)
    return np.where(members["status"] == Status.STUCK, np.inf, values)


def change(first: Columns, second: Columns, name: str, settings: Settings) -> Floats:
    """How far apart two runs are. It is infinite where only one of them has a finite value."""
    one, other = values_of(first, name, settings), values_of(second, name, settings)
    alike = (one == other) | (np.isnan(one) & np.isnan(other))
    with np.errstate(invalid="ignore"):
        apart = np.abs(one - other)
    return np.where(alike, 0.0, np.where(np.isnan(apart), np.inf, apart))


def for_each_value(of_members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Shaped to broadcast against a variable that may have agents and times."""
    return of_members.reshape(-1, *[1] * (values.ndim - 1))


def finer_run(members: Columns, settings: Settings, refine: int) -> Columns:
    """By RK4, whose every error shrinks with `refine`. Taylor's steps stay long, and hide peaks."""
    given = parameters(members, settings)
    plain = _by_rk4(settings)
    if plain.duration is None and refine > 8:
        most = max(MOST_STEPS_WHEN_FINE // refine, STEPS_TO_A_LIMIT)
        plain = replace(plain, max_steps=min(plain.max_steps or most, most))
    run = integrate(given, plain, refine=refine, between_steps=_needs_bridge(given, settings))
    diverged = (run["status"] == Status.DIVERGED) & ~has_white_noise(given, settings)
    if settings.step is not None and diverged.any():  # a step far too long blows up as well
        again = integrate(select(given, diverged), replace(plain, step=None), refine=refine)
        for name in outcome_names(again, settings):
            run[name][diverged] = again[name]
    return run | labels(members, settings)


def _needs_bridge(members: Columns, settings: Settings) -> bool:
    """A noisy peak that is read at the steps errs by the root of the step."""
    return not settings.is_written and bool(has_white_noise(members, settings).any())


def _by_rk4(settings: Settings) -> Settings:
    if settings.method == "rk4":
        return settings
    patience = settings.max_steps and min(64 * settings.max_steps, MOST_STEPS)
    return replace(settings, method="rk4", accuracy=None, max_steps=patience)


def has_limits(members: Columns, settings: Settings) -> Flags:
    """Those that came to their end by a built-in law's tolerance, and so not quite."""
    imperfect = {*LINK_PARAMETERS, "control_period", "control_delay"} & members.keys()
    if settings.is_written or imperfect:
        return np.zeros(size(members), bool)
    return (members["status"] != Status.UNSETTLED) & ~has_white_noise(members, settings)


def at_the_limit(run: Columns, settings: Settings, refine: int) -> Columns:
    """A run whose members have been followed on, to a much tighter tolerance."""
    ended = has_limits(run, settings)
    if not ended.any():
        return run
    # Near the limit a step adds less than rounding takes, and the finer it is the sooner.
    tolerance = max(min(settings.tolerance, 1e-7) / (25 * refine**2), 2e-14 * refine)
    tight = replace(
        _by_rk4(settings),
        tolerance=min(tolerance, settings.tolerance),
        duration=None,
        times=(0.0,) if step_rule.path_matters(run, settings) else None,  # to keep the step short
        measures=(),
    )
    # Some groups creep, and never meet it. A finer run waits longer, so that this shows.
    steps = np.nan_to_num(run["settling_time"] / _steps(run, tight)) * 2 * np.log2(2 * refine)
    patience = STEPS_TO_A_LIMIT * 4 ** np.ceil(np.log2(np.maximum(steps / STEPS_TO_A_LIMIT, 1)) / 2)
    limits = run | {name: run[name].copy() for name in built_in.LIMITS if name in run}
    for most in np.unique(patience[ended]):
        which = np.flatnonzero(ended & (patience == most))
        some = select(run, which)
        patient = replace(tight, max_steps=int(min(most * np.log2(2 * refine), MOST_STEPS)))
        further = integrate(parameters(some, settings), patient, refine=refine)
        for name, values in _limits(some, further, settings).items():
            limits[name][which] = values
    return limits


def _limits(run: Columns, further: Columns, settings: Settings) -> Columns:
    """Of what has one. The rest stays as it was when the tolerance was met."""
    limits = {name: further[name] for name in built_in.LIMITS if name in run and name in further}
    settled = run["status"] == Status.SETTLED
    if settings.is_general(run):  # a group that turns on for ever has a limit of its shape only
        turned = further["final_heading"] - run["final_heading"]
        common = turned.mean(axis=1)
        common = np.where(np.abs(common) > 10 * np.ptp(turned, axis=1), common, 0.0)
        limits["final_heading"] = further["final_heading"] - common[:, None]
        limits[built_in.DIRECTION] = further[built_in.DIRECTION] - common
    comes_to_rest = settled & (settings.weights(agent_count(run))[0] > 0)
    went_further = settled | (further["status"] != Status.UNSETTLED)
    for name, values in limits.items():
        has_limit = comes_to_rest if name.startswith("centroid_") else went_further
        limits[name] = np.where(for_each_value(has_limit, values), values, run[name])
    return limits


def _steps(members: Columns, settings: Settings) -> Floats:
    step, _ = step_rule.steps(members, settings)
    return step


def reading_error(members: Columns, name: str, settings: Settings, refine: int) -> Floats | float:
    """Of what is read at the steps only. Two runs can share that step, and so hide the error."""
    if settings.is_written or name not in ("settling_time", "peak_turn_rate"):
        return 0.0
    unit = step_rule.time_scale(members, settings)
    step = _steps(members, settings) / refine
    if settings.method == "taylor" and refine == 1:
        step = STRIDE_FEW * unit  # it reads a peak about as often
    if name == "settling_time":
        return np.where(members["status"] == Status.SETTLED, step, 0.0) if refine > 1 else step
    return np.asarray(members[name] * (step / unit) ** 2 / 8)


def order_in_doubt(members: Columns, heading_error: Floats) -> Flags:
    """Whether two agents end too close together to tell which is ahead."""
    gap = compare_order(members["initial_heading"], members["final_heading"]).narrowest_gap
    return np.asarray(gap <= 2 * heading_error.max(axis=1) + NARROWEST_SURE_GAP)
