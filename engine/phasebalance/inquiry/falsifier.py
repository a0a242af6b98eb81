"""Searches a study's box for a member that fails: at its corners, on its faces, and inside.

The members that are lowest by each guide are varied, at every scale, for some generations.
"""

from typing import NamedTuple

import numpy as np

from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.model.columns import Floats

TAIL = 1e-4  # of a distribution that has no ends, left out at either side

_GENERATIONS = 10
_PARENTS = 12  # for each guide
_FINEST_STEP = 1e-4
_INSET = 1e-7  # at random, since an exact corner can have equal headings or mirror symmetry


class Search(NamedTuple):
    best: Sample  # violators, if there are any
    applicable: int
    undecided: int
    members: int


def search(probe: Probe, count: int, leads: Floats, seed: list[int]) -> Search:
    """`leads` are points that were promising at a nearby value."""
    random = np.random.default_rng(seed)
    dimensions = probe.cube.dimensions
    first = _starts(random, count, dimensions) if dimensions else np.empty((1, 0))
    sample = probe.at(_inside(probe, np.concatenate([leads, first]), random))
    members, applicable, undecided = sample.size, sample.applicable.sum(), sample.undecided.sum()
    for _ in range(_GENERATIONS if dimensions else 0):
        parents = _best(sample)
        if sample.violated.any() or not parents.size:
            break
        children = probe.at(_inside(probe, _varied(parents.points, count // 2, random), random))
        members += children.size
        applicable += children.applicable.sum()
        undecided += children.undecided.sum()
        sample = parents.joined(children)
    return Search(_best(sample), int(applicable), int(undecided), members)


def _starts(random: np.random.Generator, count: int, dimensions: int) -> Floats:
    """A quarter at corners, a quarter on edges and faces, and the rest inside."""
    points = random.random((count, dimensions))
    chance_of_an_end = np.resize([1, 0.5, 0, 0], count)[:, None]
    return np.where(random.random(points.shape) < chance_of_an_end, np.rint(points), points)


def _varied(parents: Floats, count: int, random: np.random.Generator) -> Floats:
    points = parents[random.integers(len(parents), size=count)]
    step = 0.5 * _FINEST_STEP ** random.random((count, 1))
    # Often only some of the numbers, so that a member can slide along an edge.
    changed = random.random(points.shape) < random.uniform(0.3, 1.3, (count, 1))
    return points + changed * step * random.standard_normal(points.shape)


def _inside(probe: Probe, points: Floats, random: np.random.Generator) -> Floats:
    inset = _INSET * random.random(points.shape)
    inset[:, probe.cube.unbounded()] += TAIL
    return np.clip(points, inset, 1 - inset)


def _best(sample: Sample) -> Sample:
    if sample.violated.any():
        return sample.some_violators(_PARENTS)
    lowest = np.argsort(sample.guides[:, sample.sloping_guides()], axis=0, kind="stable")
    best = sample.select(np.unique(lowest[:_PARENTS]))
    return best.select(best.applicable & ~best.undecided)
