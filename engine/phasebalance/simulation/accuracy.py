"""The numerical error of a run, from members that are run again: finer, or on to their limit.

A run's estimate repeats some members at half the step. The finer runs also serve verdicts, and
are never stored.
"""

import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from phasebalance.kernel.tuned.order import compare_order
from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Flags, Floats, Status, agent_count, select, size
from phasebalance.model.inputs import MOST_STEPS
from phasebalance.model.settings import Settings, is_classic, parameters
from phasebalance.model.variables import LINK_PARAMETERS
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import (
    ANOTHER_OUTCOME,
    EXPECTED_ACCURACY,
    FINEST_ACCURACY,
    MOST_STEPS_WHEN_FINE,
    NARROWEST_SURE_GAP,
    NOTABLE_ERROR,
    NOTABLE_ERROR_WITH_NOISE,
    NOTABLE_TIME_ERROR,
    STEPS_TO_A_LIMIT,
    STEPS_TO_MEASURE_ERROR,
    STRIDE_FEW,
    TYPED_ROUNDING,
)

_RICHARDSON = 16 / 15  # halving a fourth-order step removes 15/16 of the error
_PREFIX = "half_step_"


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


class Changes(NamedTuple):
    """How far one outcome moved in the sample, as a share of its size plus `scale`."""

    scale: float  # its usual size
    largest: float  # at half the step
    usual: float  # three members in four moved less
    to_limit: float  # the largest, once members were followed on beyond the tolerance
    jumps: bool  # whether some member had a finite value in one run only
    lowest: float = -np.inf  # of its finite values
    highest: float = np.inf


UNMEASURED = Changes(0.0, 0.0, 0.0, 0.0, jumps=True)


@dataclass(frozen=True)
class Accuracy:
    """The largest errors among the repeated members that settled alike both times."""

    members: int = 0
    slot_change_rate: float = 0.0  # the share that settled elsewhere
    heading_error: float = 0.0  # of final headings
    time_error: float = 0.0  # of settling times
    relative_time_error: float = 0.0  # of 99 in 100, since a member near a border has no bound
    position_error: float = 0.0  # of the centroid's limit, or of recorded and final positions
    scaled_position_error: float = 0.0  # times max|K|, as lengths scale with its inverse
    path_error: float = 0.0  # of recorded headings
    mean_steps: float = 0.0
    state_error: float = 0.0  # of a written law's final states, for 99 in 100, over 1 + their size
    wanted: float = 0.0  # the `state_error` above which a run warns
    changes: dict[str, Changes] = field(default_factory=dict)  # by outcome; verdicts rest on these

    def attributes(self) -> dict[str, Any]:
        values = vars(self) | {"changes": json.dumps(self.changes)}
        if not self.wanted:
            del values["state_error"], values["wanted"]
        return {_PREFIX + name: value for name, value in values.items()}

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Accuracy | None":
        if _PREFIX + "members" not in attributes:
            return None
        names = [entry.name for entry in fields(cls) if _PREFIX + entry.name in attributes]
        values = {name: np.asarray(attributes[_PREFIX + name]).item() for name in names}
        changes = json.loads(values.pop("changes", "{}"))
        return cls(**values, changes={name: Changes(*row) for name, row in changes.items()})

    def warnings(self) -> list[str]:
        """The errors that are large enough to matter."""
        if self.state_error > self.wanted:
            return [
                f"The final states err by up to {self.state_error:.2g}, which is more than "
                f"{self.wanted:g}, as {self.members:,} members show at half the step. Verdicts "
                "allow for that. If the stored values matter to you, set a smaller step or a finer "
                "accuracy; under chaos no step will do, and only rates have a meaning."
            ]
        found = [
            text
            for matters, text in (
                (self.slot_change_rate > 0, f"{self.slot_change_rate:.2%} of them end elsewhere"),
                (
                    self.heading_error > NOTABLE_ERROR,
                    f"headings move by {self.heading_error:.1g} rad",
                ),
                (
                    self.path_error > NOTABLE_ERROR,
                    f"recorded headings move by {self.path_error:.1g} rad",
                ),
                (
                    self.scaled_position_error > NOTABLE_ERROR,
                    f"positions move by {self.position_error:.1g}",
                ),
                (
                    self.relative_time_error > NOTABLE_TIME_ERROR,
                    f"times move by {self.relative_time_error:.0%}",
                ),
            )
            if matters
        ]
        if not found:
            return []
        return [
            f"With half the step, in {self.members:,} members: {'; '.join(found)}. "
            "If that matters to you, set a smaller step, or a finer accuracy for the taylor method."
        ]


def sample_size(agents: int, settings: Settings) -> int:
    """How many members to repeat: fewer where each is costly."""
    terms = len(settings.law.states) if settings.is_written else len(settings.weights(agents))
    cost = agents * terms * (1 + len(settings.times or ()) // 64)
    return int(np.clip(3072 // cost, 8, 1024))


def _apart(whole: Columns, half: Columns, *names: str) -> Floats:
    """Each member's largest difference between two runs, in those variables that they have."""
    largest = np.zeros(size(whole))
    for name in whole.keys() & names:
        difference = np.abs(whole[name] - half[name]).reshape(size(whole), -1)
        largest = np.maximum(largest, difference.max(axis=1))
    return largest


def _heading_errors(whole: Columns, half: Columns, settings: Settings) -> Floats:
    """A group of the general law may go on turning once it has ended. Then its shape compares."""
    if settings.duration is not None or is_classic(whole, settings):
        return _apart(whole, half, "final_heading")
    difference = whole["final_heading"] - half["final_heading"]
    turns_on = (whole["status"] == Status.STUCK) | ("detuning" in whole or "max_turn_rate" in whole)
    return np.where(turns_on, np.ptp(difference, axis=1), np.abs(difference).max(axis=1))


def _position_errors(whole: Columns, half: Columns, settings: Settings) -> Floats:
    """What still moves compares only at fixed times: agents, and a stuck group's centroid."""
    recorded = _apart(whole, half, "x", "y")
    centroid = _apart(whole, half, "centroid_x", "centroid_y")
    if settings.duration is not None:
        return np.maximum.reduce([recorded, centroid, _apart(whole, half, "final_x", "final_y")])
    settled = (whole["status"] == Status.SETTLED) & (half["status"] == Status.SETTLED)
    return np.where(settled, np.maximum(recorded, centroid), recorded)


def estimate(members: Columns, settings: Settings) -> Accuracy:
    # A tight limit on steps must not leave us with no member whose error can be measured.
    patient = replace(
        settings, max_steps=settings.max_steps and max(settings.max_steps, STEPS_TO_MEASURE_ERROR)
    )
    if settings.method == "taylor" and (settings.accuracy or 1) < 16 * FINEST_ACCURACY:
        patient = replace(patient, accuracy=16 * FINEST_ACCURACY)  # so that there is a finer one
    whole, half = integrate(members, patient), integrate(members, patient, refine=2)
    errors = _of_written_law if settings.is_written else _of_built_in_law
    return replace(errors(whole, half, settings), changes=_changes(whole, half, patient))


def _changes(whole: Columns, half: Columns, settings: Settings) -> dict[str, Changes]:
    limit = at_the_limit(half, settings, refine=2)
    ended = (whole["status"] != Status.UNSETTLED) & (half["status"] != Status.UNSETTLED)
    paths = settings.law.states if settings.is_written else built_in.PATHS
    found = {}
    for name in outcome_names(whole, settings):
        counts = ended | has_deadline(settings) | (name in paths)
        if counts.any():
            runs = [{name: run[name], "status": run["status"]} for run in (whole, half, limit)]
            found[name] = _changes_of(name, [select(run, counts) for run in runs], settings)
    return found


def _changes_of(name: str, runs: list[Columns], settings: Settings) -> Changes:
    whole, half, limit = runs
    values = values_of(whole, name, settings)
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    seen = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    scale = float(np.median(np.minimum(sizes[sizes > 0], 1e300))) if sizes.any() else 1.0

    def moved(other: Columns) -> Floats:
        shares = change(whole, other, name, settings) / (sizes + scale)
        return np.asarray(shares.reshape(len(shares), -1).max(axis=1))

    by_step, by_stopping = moved(half), moved(limit)
    finite = np.append(by_step[np.isfinite(by_step)], 0.0)
    return Changes(
        scale,
        largest=float(finite.max()),
        usual=float(np.quantile(finite, 0.75, method="higher")),
        to_limit=float(by_stopping[np.isfinite(by_stopping)].max(initial=0.0)),
        jumps=bool(np.isinf(by_step).any()),
        lowest=float(seen.min()),
        highest=float(seen.max()),
    )


def _of_written_law(whole: Columns, half: Columns, settings: Settings) -> Accuracy:
    """Members that settled have stopped on different steps, so that their states do not compare."""
    ends = Status.UNSETTLED if settings.law.until else Status.SETTLED
    alike = (whole["status"] == ends) & (half["status"] == ends)
    errors = np.zeros(size(whole))
    for name in (f"final_{state}" for state in settings.law.states):
        share = change(whole, half, name, settings) / (1 + np.abs(half[name]))
        errors = np.fmax(errors, share.max(axis=1))
    wanted = NOTABLE_ERROR if settings.step else EXPECTED_ACCURACY
    if has_white_noise(whole, settings).any():
        wanted = NOTABLE_ERROR_WITH_NOISE
    return Accuracy(
        members=size(whole),
        slot_change_rate=float((whole["status"] != half["status"]).mean()),
        mean_steps=_written_steps(whole, settings),
        state_error=float(np.quantile([0, *errors[alike]], 0.99) * _RICHARDSON),
        wanted=settings.accuracy or wanted,
    )


def _written_steps(members: Columns, settings: Settings) -> float:
    return (settings.duration or 0.0) / settings.step if settings.step else 200.0


def _of_built_in_law(whole: Columns, half: Columns, settings: Settings) -> Accuracy:
    heading = _heading_errors(whole, half, settings)
    time = _apart(whole, half, "settling_time")
    position = _position_errors(whole, half, settings)

    ended = (whole["status"] != Status.UNSETTLED) & (half["status"] != Status.UNSETTLED)
    elsewhere = ended & (heading > ANOTHER_OUTCOME)
    alike = (ended | (settings.duration is not None)) & ~elsewhere

    def worst(errors: Floats, share: float = 1.0) -> float:
        return float(np.quantile([0, *np.nan_to_num(errors[alike])], share) * _RICHARDSON)

    top = step_rule.pull(whole, settings)
    step, limit = step_rule.steps(whole, settings)
    taken = limit if settings.duration else np.where(ended, 0, limit)
    return Accuracy(
        members=size(whole),
        slot_change_rate=float(elsewhere.mean()),
        heading_error=worst(heading),
        time_error=worst(time),
        relative_time_error=worst(time / np.fmax(whole["settling_time"], 10 * step), 0.99),
        position_error=worst(position),
        scaled_position_error=worst(position * top),
        path_error=worst(_apart(whole, half, "heading")),
        mean_steps=float(np.fmax(whole["settling_time"] / step, taken).mean()),
    )
