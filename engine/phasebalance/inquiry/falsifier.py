"""Searches a study's box for a member that fails: at its corners, on its faces, and inside.

The members that are lowest by each guide are varied, at every scale, for some generations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasebalance.inquiry.probe import Probe, Sample
from phasebalance.model.columns import Floats

TAIL = 1e-4  # of a distribution that has no ends, left out at either side

_GENERATIONS = 10
_PARENTS = 12  # for each guide
_FINEST_RUN = 128  # the search crowds members at the border, where they are costly to decide
_DECIDED_AT_LAST = 8
_SAFETY = 4  # times a measured error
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
    quick = replace(probe, finest=_FINEST_RUN)
    sample = quick.at(_inside(probe, np.concatenate([leads, first]), random))
    generations = [sample]
    for _ in range(_GENERATIONS if dimensions else 0):
        parents = _best(sample)
        if sample.violated.any() or not parents.size:
            break
        children = quick.at(_inside(probe, _varied(parents.points, count // 2, random), random))
        generations.append(children)
        sample = parents.joined(children)
    tried = Sample.joined(*generations)
    best, undecided = _with_closest_decided(probe, _best(sample), tried.select(tried.undecided))
    return Search(best, int(tried.applicable.sum()), undecided, tried.size)


def _with_closest_decided(probe: Probe, best: Sample, undecided: Sample) -> tuple[Sample, int]:
    """And how many stay undecided: those whose margin is within what finer runs moved one by."""
    in_doubt = np.isfinite(undecided.guides).any(axis=1)  # the others have no value
    if best.violated.any() or not in_doubt.any():
        return best, undecided.size
    closest = undecided.select(in_doubt)
    closest = closest.select(np.argsort(closest.margin, kind="stable")[:_DECIDED_AT_LAST])
    finer = probe.at(closest.points)
    best = _best(best.joined(finer))
    if finer.may_fail.any():
        return best, undecided.size
    is_clear = in_doubt & (undecided.margin > _SAFETY * np.abs(finer.margin - closest.margin).max())
    return best, int((~is_clear).sum())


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
    return best.select(np.isfinite(best.guides).any(axis=1))
