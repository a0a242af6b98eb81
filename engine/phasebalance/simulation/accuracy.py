"""The numerical error of a run, estimated by repeating some members at half the step."""

import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Floats, Status, select, size
from phasebalance.model.settings import Settings, is_classic
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.finer_runs import (
    at_the_limit,
    change,
    has_deadline,
    has_white_noise,
    outcome_names,
    values_of,
)
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import (
    ANOTHER_OUTCOME,
    EXPECTED_ACCURACY,
    FINEST_ACCURACY,
    NOTABLE_ERROR,
    NOTABLE_ERROR_WITH_NOISE,
    NOTABLE_TIME_ERROR,
    STEPS_TO_MEASURE_ERROR,
)

_RICHARDSON = 16 / 15  # halving a fourth-order step removes 15/16 of the error
_PREFIX = "half_step_"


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
