"""Intervals on the rate at which a claim fails, and the `[stop]` rule that waits for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from phasebalance.claims import statistics
from phasebalance.claims.tally import Doubts, Tally
from phasebalance.model.columns import Floats
from phasebalance.study.schema import Stop
from phasebalance.text import percent
from phasebalance.tolerances import BIAS_LEFT

MOST_LOOKS = 64  # that the largest study can take
_FIRST_LOOK = 256  # members
_GROWTH = 1.5


def step_bias(doubts: Doubts, trials: Any) -> Floats:
    """How much higher the rate may be with no step at all. It is negative if lower."""
    members = np.clip(BIAS_LEFT * doubts.drift, -doubts.unconverged, doubts.unconverged)
    return np.asarray(members / np.maximum(trials, 1))


@dataclass(frozen=True)
class Sampling:
    """How a result's members were drawn."""

    watched: bool = False  # whether the data decided where the run stopped
    paired: int = 1  # how many grid points share each draw

    def by_point(self, tally: Tally, doubts: Doubts) -> tuple[Floats, Floats]:
        return self._interval(tally.violations, tally.undecided, tally.applicable, doubts)

    def pooled(self, tally: Tally, doubts: Doubts) -> tuple[float, float]:
        """The interval on the rate over the whole grid."""
        low, high = self._interval(*self._pooled_counts(tally), self._pooled_doubts(tally, doubts))
        return float(low), float(high)

    def excluded(self, tally: Tally, doubts: Doubts) -> float:
        """The rate that the true one is below. A watched run has no one-sided bound."""
        if self.watched:
            return self.pooled(tally, doubts)[1]
        hits, undecided, trials = self._pooled_counts(tally)
        _, most = statistics.rate_interval(hits + undecided, trials, tail=0.05)
        bias = step_bias(self._pooled_doubts(tally, doubts), trials.sum())
        return min(float(most) + max(float(bias), 0.0), 1.0)

    def _sharing(self, tally: Tally) -> int:
        """Members that share their draws may all fail together, and so count as one.

        Sobol scrambles are independent of each other, however their members hang together.
        """
        points, scrambles = tally.applicable.shape
        if scrambles > 1:
            return 1
        with_members = int(np.count_nonzero(tally.applicable)) if points > 1 else self.paired
        return max(min(self.paired, with_members), 1)

    def _pooled_counts(self, tally: Tally) -> tuple[Floats, Floats, Floats]:
        counts = np.array([tally.violations, tally.undecided, tally.applicable])
        hits, undecided, trials = counts.sum(axis=1) / self._sharing(tally)
        return hits, undecided, trials

    def _pooled_doubts(self, tally: Tally, doubts: Doubts) -> Doubts:
        return Doubts._make(count.sum() / self._sharing(tally) for count in doubts)

    def _interval(
        self, hits: Any, undecided: Any, trials: Any, doubts: Doubts
    ) -> tuple[Floats, Floats]:
        """An interval from counts by scramble. A stop on one claim would bias the usual ones."""
        if self.watched:
            low, high = statistics.anytime_interval(hits.sum(-1), undecided.sum(-1), trials.sum(-1))
        else:
            low, high = statistics.undecided_interval(hits, undecided, trials)
        bias = step_bias(doubts, trials.sum(-1))
        return np.clip(low + np.minimum(bias, 0), 0, 1), np.clip(high + np.maximum(bias, 0), 0, 1)


def looks(points: int, done: int, most: int) -> Iterator[int]:
    """The numbers of samples at which to try the rule, from those that are `done` on.

    They depend on the grid alone, so workers and interruptions cannot move the stop.
    """
    if 0 < done < most:
        yield done
    samples = ceil(_FIRST_LOOK / points)
    while samples < most:
        if samples > done:
            yield samples
        samples = ceil(samples * _GROWTH)
    yield most


def what_is_known(rule: Stop, tally: Tally, paired: int = 1) -> str | None:
    """What the rule asks to know of the rate, once it is known. See `Sampling` for `paired`."""
    trials = tally.applicable.sum()
    hits = tally.violations.sum()
    low, high = Sampling(watched=True, paired=paired).pooled(tally, tally.doubts())
    if rule.below is not None and high < rule.below:
        return f"below {rule.below:g}"
    if rule.below is not None and low > rule.below:
        return f"above {rule.below:g}"
    if rule.relative_error and hits and (high - low) / 2 <= rule.relative_error * hits / trials:
        return f"known to within {percent(rule.relative_error)} of itself"
    return None


def progress_of(rule: Stop, tally: Tally, paired: int = 1) -> str:
    """A sentence on whether the rule is met, for a reader of the verdicts."""
    if known := what_is_known(rule, tally, paired):
        return f"The run has stopped, as the rate at which {rule.claim} fails is {known}."
    remedy = "Run it again if it was interrupted, or raise samples"
    if not tally.applicable.any():
        remedy = "It applies to none of them"
    elif tally.undecided.any():
        remedy += ", or have fewer members undecided"
    return f"These members do not tell the rate of {rule.claim} as well as [stop] asks. {remedy}."
