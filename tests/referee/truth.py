"""The oracle's values for a random study, with their errors."""

import numpy as np
from oracle import Run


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
