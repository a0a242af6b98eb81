"""A claim's failures in a plain random sample. Their interval needs no guide, and no chain."""

from functools import partial
from typing import NamedTuple

import numpy as np

from phasebalance.claims.statistics import CONFIDENCE, binomial_interval
from phasebalance.claims.tally import Doubts
from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.inquiry.workers import Workers
from phasebalance.model.columns import Flags
from phasebalance.verdicts.rates import step_bias

TAIL = (1 - CONFIDENCE) / 2

_VALUES_AT_ONCE = 2**16
_FEWEST_IN_A_TASK = 500
_TASKS = 32  # to share among workers, where the sample is large enough
_VIOLATORS_KEPT = 8


class Counts(NamedTuple):
    applicable: int = 0
    violated: int = 0
    undecided: int = 0
    unconverged: int = 0
    drift: int = 0  # how many more of those fail in their finest run than in their first

    @classmethod
    def of(cls, sample: Sample, sides: Flags | None = None) -> "Counts":
        """Only the failures on some `sides` of the claim, if those are given."""
        counted = sample if sides is None else sample.select(sample.failing[:, sides].any(axis=1))
        outcomes = (counted.violated, counted.undecided, counted.unconverged, counted.drift)
        return cls(*(int(each.sum()) for each in (sample.applicable, *outcomes)))

    @classmethod
    def total(cls, each: list["Counts"]) -> "Counts":
        return cls(*map(sum, zip(*each, strict=True)))

    @property
    def surely(self) -> float:
        return self.violated / max(self.applicable, 1)

    @property
    def possibly(self) -> float:
        """The rate if every undecided member fails."""
        return (self.violated + self.undecided) / max(self.applicable, 1)

    @property
    def bias(self) -> float:
        """How much higher the rate may be with no step at all. It is negative if lower."""
        return float(step_bias(Doubts(0, self.unconverged, 0, self.drift), self.applicable))

    def interval(self, tail: float = TAIL) -> list[float]:
        """It allows for either outcome of each undecided member, and for the step's bias."""
        low, _ = binomial_interval(self.violated, self.applicable, tail)
        _, high = binomial_interval(self.violated + self.undecided, self.applicable, tail)
        return [max(float(low) + min(self.bias, 0), 0.0), min(float(high) + max(self.bias, 0), 1.0)]


def task_sizes(members: int, agents: int) -> tuple[int, int]:
    """How many tasks, and members in each. Neither depends on the workers."""
    tasks = max(min(_TASKS, members // _FEWEST_IN_A_TASK), members * agents // _VALUES_AT_ONCE, 1)
    tasks = min(tasks, members)
    return tasks, members // tasks


def count_failures(
    probe: Probe, team: Workers, members: int, seed: list[int], sides: Flags | None = None
) -> tuple[Counts, Sample]:
    """The counts, and some of the violators. The same seed gives any study the same draws."""
    tasks, each = task_sizes(members, probe.cube.study.agents)
    seeds = [[*seed, number] for number in range(tasks)]
    found = team.map(partial(_count, probe, each, sides), seeds, each)
    violators = Sample.joined(*(some for _, some in found))
    return Counts.total([counts for counts, _ in found]), violators


def _count(probe: Probe, count: int, sides: Flags | None, seed: list[int]) -> tuple[Counts, Sample]:
    sample = probe.at(probe.cube.draw(np.random.default_rng(seed), count), guided=False)
    return Counts.of(sample, sides), sample.some_violators(_VIOLATORS_KEPT)
