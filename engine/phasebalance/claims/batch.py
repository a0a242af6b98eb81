"""Some members, as a claim sees them."""

from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from phasebalance.model import built_in
from phasebalance.model.columns import (
    Columns,
    Flags,
    Floats,
    Integers,
    Status,
    agent_count,
    select,
    size,
    wrap,
)
from phasebalance.model.settings import Settings

if TYPE_CHECKING:  # so that a theorem's formulas can be used without the kernel
    from phasebalance.simulation.accuracy import Accuracy
    from phasebalance.simulation.error_bounds import SampleBounds

Value = TypeVar("Value")


def once_per_batch(quantity: Callable[..., Value]) -> Callable[..., Value]:
    """Remember a quantity that several claims need, so that only the first works it out."""

    @wraps(quantity)
    def remembered(batch: "Batch", *arguments: Hashable) -> Value:
        key = quantity, arguments
        if key not in batch._derived:
            batch._derived[key] = quantity(batch, *arguments)
        return batch._derived[key]

    return remembered


class Batch:
    """Every variable of the dataset is an attribute: a NumPy array, with the member first.

    `errors` are those of the outcomes. By default they are bounded by the sample in `accuracy`.
    """

    def __init__(
        self,
        columns: Columns,
        settings: Settings,
        accuracy: "Accuracy",
        errors: "SampleBounds | None" = None,
    ) -> None:
        from phasebalance.simulation.error_bounds import SampleBounds

        self.columns = columns = dict(columns)
        self.settings = settings
        self.accuracy = accuracy
        self.count, self.agents = size(columns), agent_count(columns)
        self._errors = errors or SampleBounds(columns, settings, accuracy)
        self._derived: dict[Any, Any] = {}
        # The relative error of the stored values, if a copy was saved as float32.
        self.coarseness = 4 * float(np.max(columns.get("precision", 0.0), initial=0.0))
        if self.coarseness and not settings.is_written:
            heading = columns["initial_heading"]
            past_half_turn = wrap(heading - np.pi)  # its sign decides how agents are numbered
            rounded = np.abs(past_half_turn) < self.coarseness * np.abs(heading)
            restored = np.where(rounded, heading - past_half_turn, heading)
            self.columns = columns | {"initial_heading": restored}

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in self.__dict__.get("columns", ()):
            raise AttributeError(f"the result has no variable {name!r}")
        self.__dict__[name] = self.read(name)
        return self.read(name)

    def read(self, name: str) -> NDArray[Any]:
        """A variable, even one whose name a batch has a use for."""
        if name not in self._derived:
            # Agent-major, because NumPy reduces a short last axis slowly.
            if self.columns[name].ndim == 2:
                self.columns[name] = np.asfortranarray(self.columns[name])
            self._derived[name] = self.columns[name]
        return np.asarray(self._derived[name])

    def with_values(self, changed: Columns) -> "Batch":
        return Batch(self.columns | changed, self.settings, self.accuracy, self._errors)

    def without_errors(self) -> "Batch":
        from phasebalance.simulation.error_bounds import NoErrors

        errors = NoErrors(self.columns, self.settings, self.accuracy)
        return Batch(self.columns, self.settings, self.accuracy, errors)

    def names_read(self) -> set[str]:
        return self.columns.keys() & self._derived.keys()

    @cached_property
    def known_at_the_start(self) -> set[str]:
        labels = ("precision", "index", "sample")
        scales = () if self.settings.is_written else built_in.SCALED_BY
        return {*self.settings.input_names, *labels, *scales}

    def error(self, name: str, at_limit: bool = False) -> Floats:
        """What the step, stopping early, rounding and coarse storage can leave in each value.

        `at_limit` counts the way that is left after a duration, too.
        """
        values, error = self.columns[name], np.zeros(())
        if name not in self.known_at_the_start:
            error = self._errors.error(name, at_limit)
        if self.coarseness and values.dtype.kind == "f" and name != "status":
            error = error + np.nan_to_num(self.coarseness * np.abs(values), posinf=0)
        return np.broadcast_to(error, values.shape)

    def generous_error(self, name: str) -> Floats:
        """A wider error, for a user's claim, whose few failures may be unlike any of the sample."""
        if name in self.known_at_the_start:
            return self.error(name)
        return self.error(name) + self._errors.beyond_sample(name)

    def sharpness(self, name: str) -> Integers:
        """The `Sharpness` of a variable, for each member."""
        from phasebalance.simulation.error_bounds import Sharpness

        if name in self.known_at_the_start:
            return np.full(self.count, Sharpness.EXACT)
        return self._errors.sharpness(name)

    @once_per_batch
    def _answer(self, test: Callable[["Batch"], Any]) -> NDArray[np.bool_]:
        """What a test gives: a flag for each member, or often one for all."""
        return np.asarray(test(self), bool)

    def meets(self, test: Callable[["Batch"], Any]) -> Flags:
        answer = self._answer(test)
        return answer if answer.shape == (self.count,) else np.full(self.count, answer)

    @once_per_batch
    def all_meet(self, test: Callable[["Batch"], Any]) -> bool:
        return bool(self._answer(test).all())

    def may_meet(self, test: Callable[["Batch"], Any]) -> Flags:
        """Which members meet a test, or have an unknown outcome that might."""
        met = self.meets(test)
        if self._has_unknown and (self._unknown & ~met).any():
            try:
                self._starts_of_unknown.meets(test)
            except (AttributeError, KeyError):  # the test asks for more than the start
                return met | self._unknown
        return met

    @cached_property
    def settled(self) -> Flags:
        return np.asarray(self.columns["status"] == Status.SETTLED)

    @cached_property
    def cut_short(self) -> Flags:
        """Members that had not settled when their time or their steps ran out."""
        return np.asarray(self.columns["status"] == Status.UNSETTLED)

    @cached_property
    def diverged(self) -> Flags:
        return np.asarray(self.columns["status"] == Status.DIVERGED)

    @cached_property
    def _unknown(self) -> Flags:
        return self.diverged if self.settings.is_written else self.cut_short

    @cached_property
    def _has_unknown(self) -> bool:
        return bool(self._unknown.any())

    @cached_property
    def _starts_of_unknown(self) -> "Batch":
        starts = {
            name: self.columns[name] for name in self.known_at_the_start & self.columns.keys()
        }
        return Batch(select(starts, self._unknown), self.settings, self.accuracy)

    def outcomes_among(self, names: set[str]) -> set[str]:
        return names - self.known_at_the_start

    def ends_among(self, names: set[str]) -> set[str]:
        """The outcomes that are not recorded paths. Those are there however a member ended."""
        paths = self.settings.law.states if self.settings.is_written else built_in.PATHS
        return self.outcomes_among(names) - set(paths)
