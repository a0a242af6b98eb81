"""The closest approach of any two agents, found within each step. It costs O(N²) a step."""

from typing import Any

from phasebalance.kernel.tuned.block import Block, agent_rows
from phasebalance.kernel.tuned.linearisation import Vector, dot
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
    Lanes,
    Mask,
    bits,
    fma,
    maximum,
    minimum,
    square_root,
    where,
)

_NEWTON_STEPS = 3


@inline
def _between(first: Lanes, of_first: Vector, second: Lanes, of_second: Vector) -> Vector:
    """first × of_first − second × of_second."""
    x = first * of_first.x - second * of_second.x
    y = first * of_first.y - second * of_second.y
    return Vector(x, y)


@inline
def _hermite(start: Lanes, way: Lanes, early: Lanes, late: Lanes, at: Lanes) -> tuple[Lanes, Lanes]:
    """The value and the slope of the cubic that goes `way`, with these slopes at its two ends."""
    square, cube = 3.0 * way - 2.0 * early - late, early + late - 2.0 * way
    value = fma(fma(fma(cube, at, square), at, early), at, start)
    return value, fma(fma(3.0 * cube, at, 2.0 * square), at, early)


@inline
def _nearest_along(point: Vector, direction: Vector, at: Lanes) -> Lanes:
    """Where within the step a line comes nearest to the origin. It has `point` at `at`."""
    nearest = at - dot(point, direction) / maximum(dot(direction, direction), 1e-300)
    return minimum(maximum(nearest, 0.0), 1.0)


@inline
def _least_distance(start: Vector, way: Vector, early: Vector, late: Vector) -> Lanes:
    """From the nearest point of the chord, Newton's method goes on along the cubic."""
    end = Vector(start.x + way.x, start.y + way.y)
    least = minimum(dot(start, start), dot(end, end))
    at = _nearest_along(start, way, 0.0 * least)
    for _ in range(_NEWTON_STEPS):
        x, x_slope = _hermite(start.x, way.x, early.x, late.x, at)
        y, y_slope = _hermite(start.y, way.y, early.y, late.y, at)
        least = minimum(least, fma(x, x, y * y))
        at = _nearest_along(Vector(x, y), Vector(x_slope, y_slope), at)
    return square_root(least)


@inline
def note_closest(block: Block, sums: Any, moving: Mask) -> None:
    """For a step that has been taken, but is not yet added to the positions."""
    state, closest = block.state, block.state.closest
    for k in range(agent_rows(block)):
        one, own = block.agents[k], sums[k]
        stride = state.unit * one.speed
        for j in range(k):
            other, its = block.agents[j], sums[j]
            its_stride = state.unit * other.speed
            start = Vector(one.x - other.x, one.y - other.y)
            within = closest + stride + its_stride
            near = moving & (dot(start, start) < within * within)
            if not bits(near):
                continue
            own_way, its_way = Vector(own.burst_x, own.burst_y), Vector(its.burst_x, its.burst_y)
            own_early = Vector(own.start_cos, own.start_sin)
            its_early = Vector(its.start_cos, its.start_sin)
            own_late, its_late = Vector(one.cos, one.sin), Vector(other.cos, other.sin)
            least = _least_distance(
                start,
                _between(stride, own_way, its_stride, its_way),
                _between(stride, own_early, its_stride, its_early),
                _between(stride, own_late, its_stride, its_late),
            )
            closest = where(near, minimum(least, closest), closest)
    state.closest = closest
