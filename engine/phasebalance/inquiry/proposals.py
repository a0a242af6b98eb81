"""Where a Markov chain tries to go next.

Each kind of proposal is reversible under the study's own distribution, so a chain accepts it
whenever it stays in its level. Both work on normal scores: the standard normal numbers that have
the ranks of a member's draws, and its noise as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from phasebalance.inquiry.cube import Cube
from phasebalance.model.columns import Flags, Floats

_CHANCE_DEPARTURE = 0.02  # from the standard normal, that a scout's members show by chance
_FOLDS = 8
_SHORT_OF_THE_TAIL = 0.1  # the share of a level's members


class Shape(NamedTuple):
    """How the members of a level are distributed, as far as that helps to move among them."""

    freedom: Floats  # a factor on the step for each number: larger for those that matter less
    axis: Floats  # along which they lie far out, on one side or on both: a unit vector, or 0
    tails: Floats  # most of them lie further out than this: on the negative side, and on the other

    @classmethod
    def of(cls, cube: Cube, points: Floats) -> "Shape":
        scores = _scores(cube, points)
        means = scores.mean(axis=0)
        # Most of the noise has no part in a failure, and is in a level as it is anywhere.
        departure = means**2 + (scores.var(axis=0) - 1) ** 2 / 2 + _CHANCE_DEPARTURE
        freedom = np.sqrt(departure.max() / departure) if cube.spelt_out else np.ones(cube.width)
        scores[:, _discrete(cube)] = 0
        axis = scores.mean(axis=0)
        for _ in range(_FOLDS):  # toward the mean, once the negative side is folded over
            axis = np.sign(scores @ axis) @ scores
            axis /= np.linalg.norm(axis) or 1
        along = scores @ axis
        sides = -along[along < 0], along[along > 0]
        tails = [np.quantile(side, _SHORT_OF_THE_TAIL) if len(side) else np.inf for side in sides]
        return cls(freedom, axis, np.array(tails))


def _discrete(cube: Cube) -> slice:
    """The key and the messages, which have no neighbouring values."""
    return slice(cube.dimensions, cube.uniforms)


def _scores(cube: Cube, points: Floats) -> Floats:
    uniforms, noise = np.split(points, [cube.uniforms], axis=1)
    return np.hstack([ndtri(np.clip(uniforms, 1e-300, 1 - 2.0**-53)), noise])


def proposals(
    cube: Cube,
    points: Floats,
    shape: Shape,
    steps: Floats,
    jumps: Flags,
    random: np.random.Generator,
) -> Floats:
    """A Crank–Nicolson step from each point, or a jump within a tail where `jumps` says so."""
    scores, discrete = _scores(cube, points), _discrete(cube)
    each = np.minimum(np.outer(steps, shape.freedom), 1.0)
    moved = np.sqrt(1 - each**2) * scores + each * random.standard_normal(scores.shape)
    moved[jumps] = _drawn_anew_in_the_tail(scores[jumps], shape, random)
    moved[:, : cube.dimensions] = ndtr(moved[:, : cube.dimensions])
    # A number that is below its chance of renewal is itself uniform there, and so serves again.
    luck = random.random(points[:, discrete].shape) / each[:, discrete] ** 2
    moved[:, discrete] = np.where((luck < 1) & ~jumps[:, None], luck, points[:, discrete])
    return np.asarray(moved)


def _drawn_anew_in_the_tail(scores: Floats, shape: Shape, random: np.random.Generator) -> Floats:
    """Along the level's axis only. A member that is short of its side's tail stays where it is."""
    along = scores @ shape.axis
    tail = shape.tails[(along > 0).astype(int)]
    far_out = -ndtri(ndtr(-tail) * (1 - random.random(len(scores))))
    anew = np.where(np.abs(along) >= tail, np.copysign(far_out, along), along)
    return scores + np.outer(anew - along, shape.axis)
