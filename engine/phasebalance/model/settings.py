"""How members are integrated: the settings, and the step that follows from them."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Floats
from phasebalance.model.inputs import number, numbers, positive
from phasebalance.model.laws import LAWS

DEFAULT_STEPS = 10**6
MOST_STEPS = 10**8  # keeps every angle inside the range of the kernel's sine and cosine

# The default step × max|K|. Where two or three agents end does not depend on the step, so long
# as they take the right slots; 0.83 is as far as six terms of the kernel's series go. Where
# the path itself is the answer, the step is much finer.
_STRIDE_FEW, _STRIDE_MANY, _STRIDE_PATH = 0.83, 0.5, 0.1
_STABLE_STRIDE = 2.78  # where RK4's stability region ends on the real axis
_MOST_STIFFNESS = 16


@dataclass(frozen=True)
class Settings:
    """What is the same for all members."""

    law: str = "balance"
    tolerance: float = 1e-9
    step: float | None = None
    duration: float | None = None
    max_steps: int | None = None
    times: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.law, str) or self.law not in LAWS:
            raise InputError(f"law must be {' or '.join(map(repr, LAWS))}; got {self.law!r}")
        checked: dict[str, object] = {"tolerance": number("tolerance", self.tolerance)}
        if not 1e-14 <= float(self.tolerance) < 1:
            raise InputError(f"tolerance must be from 1e-14 to below 1; got {self.tolerance}")
        for name in ("step", "duration"):
            if getattr(self, name) is not None:
                checked[name] = positive(name, getattr(self, name))
        if self.max_steps is not None:
            steps = number("max_steps", self.max_steps)
            if not (1 <= steps <= MOST_STEPS and steps.is_integer()):
                raise InputError(f"max_steps must be a whole number from 1 to 1e8; got {steps:g}")
            checked["max_steps"] = int(steps)
        if self.times is not None:
            checked["times"] = self._checked_times()
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_times(self) -> tuple[float, ...]:
        times = np.atleast_1d(numbers("times", self.times))
        if times.ndim != 1 or not len(times) or times[0] < 0 or (np.diff(times) <= 0).any():
            raise InputError("times must be a list of rising times, none of them negative")
        if self.duration is not None and times[-1] > float(self.duration) * (1 + 1e-12):
            raise InputError(
                f"times go on to {times[-1]:g}, past duration = {self.duration}; "
                "shorten times or lengthen duration"
            )
        return tuple(times.tolist())

    def weights(self, agents: int) -> Floats:
        return LAWS[self.law](agents)

    def stiffness(self, agents: int) -> float:
        """How much faster than max|K| the law can act, while agents are bunched."""
        weights = self.weights(agents)
        return min(float(np.abs(weights) @ np.arange(1, len(weights) + 1)), _MOST_STIFFNESS)

    def steps(self, members: Columns, largest_gain: Floats) -> tuple[Floats, Floats]:
        """Each member's step, and how many of them it may take."""
        agents, positions = members["gain"].shape[1], "initial_x" in members
        spin = np.abs(members["omega"]) if positions else np.zeros(1)
        if self.step is None:
            path = positions or self.duration or self.times
            stride = _STRIDE_PATH if path else _STRIDE_FEW if agents <= 3 else _STRIDE_MANY
            rate = np.maximum(largest_gain * self.stiffness(agents), spin)
            step = stride / np.where(rate > 1e-200, rate, 1.0)
        else:
            self.require_stable(agents, largest_gain.max(), spin.max())
            step = np.full(len(largest_gain), self.step)
        span = self.duration or (self.times[-1] if self.times else 0.0)
        if span > MOST_STEPS * step.min():
            raise InputError(
                f"{'duration' if self.duration else 'times'} up to {span:g} would take "
                f"{span / step.min():.3g} steps, and the limit is 1e8; shorten it or raise step"
            )
        if self.duration is None:
            return step, np.full(len(step), float(self.max_steps or DEFAULT_STEPS))
        count = np.ceil(self.duration / step * (1 - 1e-12))
        return self.duration / count, np.minimum(count, self.max_steps or MOST_STEPS)

    def require_stable(self, agents: int, largest_gain: float, spin: float) -> None:
        """Refuse a step that RK4 cannot take. `spin` is the largest |ω| that acts on positions."""
        stiffness = self.stiffness(agents)
        rate = max(largest_gain * max(1.0, stiffness / 4) / _STABLE_STRIDE, spin)
        if self.step is not None and self.step * rate > 1:
            cause = f"omega = {spin:g}" if rate == spin else f"gains up to {largest_gain:g}"
            advice = _STRIDE_MANY / max(largest_gain * stiffness, spin)
            raise InputError(
                f"step = {self.step:g} is too large to be stable with {cause}; "
                f"use step = {advice:.2g} or less, or leave step out"
            )


def largest_gain(gain: Floats) -> Floats:
    """Each member's max |K|."""
    size = np.abs(gain)
    # NumPy reduces a short last axis slowly.
    return np.asarray(reduce(np.maximum, size.T) if gain.shape[1] < 16 else size.max(axis=1))
