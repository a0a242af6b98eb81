"""Candidate gains from the closed forms, for two or three agents. Simulation has the last word."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from phasebalance import theory
from phasebalance.design.problem import Problem
from phasebalance.errors import NotFoundError, UnreachableError
from phasebalance.model.columns import Floats, Integers, wrap
from phasebalance.model.laws import principal

KEPT = (0, 1, 2)
# The slots that three agents take when they pass one another. Two passes restore the cyclic order.
PASSED = ((0, 2, 1), (0, -1, 1), (0, 2, 4), (0, -2, -1), (0, 1, -1))

# Strictly between 0 and 1: evenly spaced, and more of them close to each end.
_EVEN_SHARES = np.linspace(0, 1, 121)[1:-1]
_SHARES_NEAR_ENDS = 1 / (1 + np.exp(np.linspace(-9, 9, 60)))
_SHARES = np.sort([*_EVEN_SHARES, *_SHARES_NEAR_ENDS])
_MOST_PAIRS = 8


def _ranked(problem: Problem) -> tuple[Floats, Integers]:
    """Headings in (−π, π], in rising order; and each agent's rank."""
    heading = principal(problem.headings)
    return np.sort(heading), np.argsort(np.argsort(heading, kind="stable"))


def _degrees(low: float, high: float) -> str:
    return f"{np.degrees(low):.6g} and {np.degrees(high):.6g} degrees"


def within_reach(problem: Problem) -> bool:
    """Whether positive gains reach it in the paper's slots. Refuses if no others may."""
    low, high = map(float, theory.reachable_set(problem.headings))
    inside = abs(wrap((problem.direction or 0) - (low + high) / 2)) < (high - low) / 2 - 1e-12
    if not inside and not problem.allow_negative:
        proviso = "unless agents pass one another, " if problem.agents == 3 else ""
        raise UnreachableError(
            f"{proviso}positive gains reach only the directions strictly between "
            f"{_degrees(low, high)}, and the target is {np.degrees(problem.direction or 0):.6g}. "
            "A negative gain would reach it: allow one with allow_negative=True (--allow-negative)"
        )
    return bool(inside)


def for_direction(problem: Problem, slots: tuple[int, ...], negative: bool) -> Floats:
    """Gains with max|K| = 1 that reach the direction if the agents take these slots."""
    heading, rank = _ranked(problem)
    shifted = heading - 2 * np.pi / problem.agents * np.array(slots[: problem.agents])
    middle = (shifted.min() + shifted.max()) / 2
    target = middle + wrap((problem.direction or 0) - middle)
    if problem.agents == 2:
        first, second = shifted
        share = (target - first) / (second - first)
        gains = np.array([[share, 1 - share]])
    else:
        gains = _for_three(shifted, target, negative)
    return np.asarray((gains / np.abs(gains).max(axis=1, keepdims=True))[:, rank])


def _for_three(shifted: Floats, target: float, negative: bool) -> Floats:
    """K = c/λ. One negative gain with Σ1/K < 0 is one positive weight, and c < 0."""
    weights = np.concatenate(list(_weights(shifted, target)))
    weights = weights[weights.all(axis=1)]
    positive_weights = np.count_nonzero(weights > 0, axis=1)
    if not negative:
        return 1 / weights[positive_weights == 3]
    # Only a zero gain reaches the very ends of the interval.
    return np.concatenate([-1 / weights[positive_weights == 1], _one_zero(shifted, target)])


def _weights(shifted: Floats, target: float) -> Iterator[Floats]:
    """Points along the line of weights with Σλ = 1 and Σλθ̃ = target, between its sign changes."""
    base, *_ = np.linalg.lstsq([np.ones(3), shifted], [1, target], rcond=None)
    along = np.cross(np.ones(3), shifted)
    along /= np.linalg.norm(along)
    moving = np.abs(along) > 1e-12
    zeros = np.sort(-base[moving] / along[moving])
    for low, high in pairwise([zeros[0] - 4, *zeros, zeros[-1] + 4]):
        yield base + (low + (high - low) * _SHARES)[:, None] * along


def _one_zero(shifted: Floats, target: float) -> Floats:
    """A zero gain takes all the weight, which reaches that agent's own θ̃ exactly."""
    idle = np.flatnonzero(np.abs(shifted - target) < 1e-9)
    pairs = np.stack([_SHARES, 1 - _SHARES], axis=1)
    return np.concatenate(
        [np.empty((0, 3)), *(np.insert(pairs, agent, 0, axis=1) for agent in idle)]
    )


def for_point(problem: Problem) -> Floats:
    """Pairs of gains that stop the centroid at the point, the least unequal first."""
    shift = (problem.point or 0) - problem.centroid
    axis, half = map(float, theory.reachable_sector(problem.headings))

    def gains(skew: Floats) -> Floats:
        return np.stack([1 - np.asarray(skew), 1 + np.asarray(skew)], axis=-1)  # κ = 1

    def bearing(skew: Floats) -> Floats:
        return np.asarray(
            np.angle(theory.locus(problem.headings, gains(skew)) * np.exp(-1j * axis))
        )

    wanted = float(wrap(np.angle(shift) - axis))
    remedy = ""
    if not problem.allow_negative:
        remedy = f". A negative gain widens that to {_degrees(axis - half, axis + half)}"
        half = abs(float(bearing(np.array(1.0))))
    if abs(wanted) >= half:
        raise UnreachableError(
            "the centroid can come to rest only in the sector between "
            f"{_degrees(axis - half, axis + half)}, "
            f"seen from its start ({problem.centroid.real:g}, {problem.centroid.imag:g}); "
            f"the target lies at {np.degrees(axis + wanted):.6g} degrees{remedy}"
        )
    first, second = problem.headings
    length = np.pi / 2 - abs(float(wrap(second - first))) / 2
    widths = (8 / length, 64 / length, 512 / length) if problem.allow_negative else (1.0,)
    for most in widths:
        skews = np.linspace(-most, most, 2 * int(2 * most * length + 32))
        crossings = np.flatnonzero(np.diff(bearing(skews) > wanted))
        if len(crossings):
            nearest = crossings[np.argsort(np.abs(skews[crossings]))[:_MOST_PAIRS]]
            roots = [
                brentq(
                    lambda skew: bearing(skew) - wanted, skews[left], skews[left + 1], xtol=1e-14
                )
                for left in nearest
            ]
            found = gains(np.array(roots))
            return np.asarray(
                found * np.abs(theory.locus(problem.headings, found))[:, None] / abs(shift)
            )
    raise NotFoundError(
        "gains not found: the target is so near the edge of the reachable sector, "
        f"between {_degrees(axis - half, axis + half)}, that K1 and K2 would all but cancel"
    )
