"""The rule of a study's `[stop]` section: when it is tried, and whether it is met."""

from collections.abc import Iterator
from math import ceil

from phasebalance.study.schema import Stop
from phasebalance.text import percent
from phasebalance.verdicts.rates import Sampling
from phasebalance.verdicts.tally import Tally

MOST_LOOKS = 64  # that the largest study can take
_FIRST_LOOK = 256  # members
_GROWTH = 1.5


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
    """For a reader of the verdicts."""
    if known := what_is_known(rule, tally, paired):
        return f"The run has stopped, as the rate at which {rule.claim} fails is {known}."
    remedy = "Run it again if it was interrupted, or raise samples"
    if not tally.applicable.any():
        remedy = "It applies to none of them"
    elif tally.undecided.any():
        remedy += ", or have fewer members undecided"
    return f"These members do not tell the rate of {rule.claim} as well as [stop] asks. {remedy}."
