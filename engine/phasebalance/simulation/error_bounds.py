"""The error of each outcome of each member: bounded from a sample, or measured by finer runs."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from phasebalance.compiler.fusion import fused
from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Floats, Integers, Status
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import UNMEASURED, Accuracy, Changes
from phasebalance.simulation.finer_runs import (
    can_stop_early,
    change,
    for_each_value,
    has_white_noise,
    order_in_doubt,
    reading_error,
    values_of,
)
from phasebalance.tolerances import (
    OWN_SAFETY,
    ROUNDING_OF_A_RUN,
    SAMPLE_SAFETY,
    SHARP,
    SHARP_NEAR_ZERO,
)


class Sharpness(IntEnum):
    """How well a value is known, which says what becomes of a tie."""

    ROUGH = 0  # a finer run may break the tie
    SHARP = 1  # as good as it gets: `<=` and `==` hold
    EXACT = 2  # no finer run changed a bit of it: `<` fails, too


@dataclass(frozen=True)
class SampleBounds:
    """Generous bounds for members that have been run once."""

    members: Columns
    settings: Settings
    accuracy: Accuracy

    def _changes(self, name: str) -> Changes:
        return self.accuracy.changes.get(name, UNMEASURED)

    def _size(self, name: str) -> Floats:
        return _share_of_size(
            values_of(self.members, name, self.settings), self._changes(name).scale, 1.0
        )

    def error(self, name: str, at_limit: bool = False) -> Floats:
        """It is infinite where a value may jump, as a status does."""
        values = self.members[name]
        if self._is_discrete(name):
            return np.where(self._may_jump(name, at_limit), np.inf, np.zeros(values.shape))
        return self._smooth_error(name, at_limit)

    def beyond_sample(self, name: str) -> Floats | float:
        """How far each value lies outside the sample's. So rare a member may err by as much."""
        if self._is_discrete(name):
            return 0.0
        values, changes = values_of(self.members, name, self.settings), self._changes(name)
        with np.errstate(invalid="ignore"):
            beyond = np.abs(values - np.clip(values, changes.lowest, changes.highest))
        return np.where(np.isfinite(beyond), beyond, 0.0)

    def _is_discrete(self, name: str) -> bool:
        return name == "status" or self.members[name].dtype == bool or name in self._yes_or_no()

    def _yes_or_no(self) -> tuple[str, ...]:
        return () if self.settings.is_written else built_in.YES_OR_NO

    def _smooth_error(self, name: str, at_limit: bool) -> Floats:
        changes = self._changes(name)
        if changes.jumps:
            return np.full(self.members[name].shape, np.inf)
        stops_early = at_limit or self.settings.duration is None
        relative = max(changes.largest, changes.to_limit if stops_early else 0.0)
        values = values_of(self.members, name, self.settings)
        error = _share_of_size(values, changes.scale, SAMPLE_SAFETY * relative + ROUNDING_OF_A_RUN)
        reading = reading_error(self.members, name, self.settings, 1)
        return error + reading if np.ndim(reading) or reading else error

    def _may_jump(self, name: str, at_limit: bool) -> np.ndarray:
        may_jump = self._has_jumped(name)
        if name in self._yes_or_no():
            return may_jump | order_in_doubt(self.members, self.error("final_heading", at_limit))
        return may_jump

    def _has_jumped(self, name: str) -> np.ndarray:
        jumps = np.asarray(self._changes(name).jumps or self._changes(name).largest > 0)
        if name != "status" or "settling_time" not in self.members or not self.settings.duration:
            return jumps
        time = values_of(self.members, "settling_time", self.settings)
        near_deadline = time + self.error("settling_time") >= self.settings.duration
        return jumps | (near_deadline & (self.members["status"] != Status.STUCK))

    def sharpness(self, name: str) -> Integers:
        return np.where(_of_each_member(self.error(name)) > 0, Sharpness.ROUGH, Sharpness.EXACT)


@dataclass(frozen=True)
class MeasuredErrors(SampleBounds):
    """For members that have had two coarser runs before this one."""

    earlier: tuple[Columns, Columns]  # the coarsest first
    refine: int

    def beyond_sample(self, name: str) -> float:
        return 0.0

    def _own_changes(self, name: str) -> tuple[Floats, Floats]:
        first, second = self.earlier
        before = change(first, second, name, self.settings)
        return before, change(second, self.members, name, self.settings)

    def _has_jumped(self, name: str) -> np.ndarray:
        before, last = self._own_changes(name)
        return np.asarray(before + last > 0)

    def _order(self, name: str) -> Floats:
        """The least order in the step at which an outcome converges."""
        is_limit = not self.settings.is_written and name in built_in.LIMITS
        ends_on_a_step = name == "settling_time" or (can_stop_early(self.settings) and not is_limit)
        order = np.where(has_white_noise(self.members, self.settings), 0.5, 2 - ends_on_a_step)
        return for_each_value(order, self.members[name])

    def _smooth_error(self, name: str, at_limit: bool) -> Floats:
        """Two runs may agree by chance. The one before them and the sample guard against that."""
        before, last = self._own_changes(name)
        order, size = self._order(name), self._size(name)
        usual = self._changes(name).usual * size / self.refine**order
        is_on_a_step = (name == "settling_time") & (self.members["status"] == Status.SETTLED)
        has_moved = (before + last > ROUNDING_OF_A_RUN * size) | for_each_value(is_on_a_step, last)
        error = OWN_SAFETY * np.maximum.reduce([last, before / 4**order, usual])
        reading = reading_error(self.members, name, self.settings, self.refine)
        return np.where(has_moved, error + reading, 0.0) + ROUNDING_OF_A_RUN * size

    def sharpness(self, name: str) -> Integers:
        error, size = self.error(name), self._size(name)
        is_rough = _of_each_member(error > SHARP * size + SHARP_NEAR_ZERO)
        has_moved = _of_each_member(self._has_jumped(name))
        return np.select([is_rough, has_moved], [Sharpness.ROUGH, Sharpness.SHARP], Sharpness.EXACT)


@dataclass(frozen=True)
class NoErrors(SampleBounds):
    """Takes the values as they are."""

    def error(self, name: str, at_limit: bool = False) -> Floats:
        return np.zeros(self.members[name].shape)

    def beyond_sample(self, name: str) -> float:
        return 0.0


@fused
def _share_of_size(values: Floats, scale: float, share: float) -> Floats:
    """A share of each value's size, which is at least the usual `scale`."""
    size = np.abs(values)
    return share * (np.where(np.isfinite(size), size, 0.0) + scale)


def _of_each_member(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.reshape(len(values), -1).max(axis=1))
