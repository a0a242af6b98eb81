"""The oracle's values for a random study, with their errors."""

from dataclasses import dataclass

import numpy as np
from oracle import Run


@dataclass
class Bound:
    """A requirement: that a quantity lie on one side of a value."""

    quantity: object
    value: float
    is_upper: bool
    text: str
    true_rate: float | None = None

    def outcomes(self, values, errors):
        """The members that surely pass, and those that surely fail."""
        room = self.value - values if self.is_upper else values - self.value
        errors = np.where(np.isinf(values) & np.isfinite(errors), 0, errors)
        return room > errors, room < -errors


class Truth:
    """What the oracle finds for some members. Its error is measured, by two sizes of step."""

    def __init__(self, drawn, inputs):
        self.drawn, self.inputs, self._runs = drawn, inputs, {}
        self.is_noisy = bool(drawn.model.noise_places)

    @np.errstate(all="ignore")
    def values(self, quantity, division):
        lags = self.inputs[self.drawn.axis[0]] if self.drawn.axis else 0 * self.inputs["index"]
        values = np.empty(len(lags))
        for lag in np.unique(lags):
            if (lag, division) not in self._runs:
                alike = {name: column[lags == lag] for name, column in self.inputs.items()}
                self._runs[lag, division] = Run(self.drawn.model, alike, division)
            values[lags == lag] = quantity.true_values(self._runs[lag, division])
        return values

    def divisions(self, finer=1):
        return (4 * finer, 16 * finer) if self.is_noisy else (2 * finer, 3 * finer + (finer > 1))

    @np.errstate(all="ignore")
    def with_errors(self, quantity, finer=1):
        coarse, fine = (self.values(quantity, each) for each in self.divisions(finer))
        change = np.where(coarse == fine, 0, np.abs(coarse - fine))
        # Two runs can agree by chance for one member, but not for most.
        usual = np.quantile(np.append(change[np.isfinite(change)], 0), 0.75)
        rounding = 1e-10 * np.abs(np.nan_to_num(fine, posinf=0)) + 1e-11
        return fine, 4 * np.maximum(change, usual) + rounding

    def divergence(self):
        """The members that surely diverge, and those that may."""
        if self.drawn.lifetime is None:
            return np.zeros((2, len(self.inputs["index"])), bool)
        lifetime = self.values(self.drawn.lifetime, self.divisions()[0])
        return lifetime < 0.999, ~(lifetime > 1.001)

    def outcomes(self, bound, finer=1):
        """The members that surely pass, and those that surely fail. All fail that diverge."""
        passes, fails = bound.outcomes(*self.with_errors(bound.quantity, finer))
        surely, maybe = self.divergence()
        return passes & ~maybe, fails | surely
