"""The balance law near balance, where it is linear.

With n_k normal to agent k's heading, less the mean of those normals, the law is exactly

    θ̇_k − ω = −(K_k/N) n_k·P.

So while the n_k hardly move, Ṗ = −MP with M = Σ (K_k/N) n_k n_kᵀ. Then ∫P dt = M⁻¹P, and agent k
has −(K_k/N) n_k·M⁻¹P left to turn.
"""

from typing import NamedTuple

from phasebalance.kernel.tuned.block import Agent, Block, agent_rows, group_largest, group_sum
from phasebalance.kernel.tuned.law import Field
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import Lanes, Mask, absolute, bits, broadcast, fma, maximum


class Vector(NamedTuple):
    x: Lanes
    y: Lanes


class Matrix(NamedTuple):
    """M, which is symmetric."""

    xx: Lanes
    xy: Lanes
    yy: Lanes


@inline
def dot(first: Vector, second: Vector) -> Lanes:
    return fma(first.x, second.x, first.y * second.y)


@inline
def determinant(matrix: Matrix) -> Lanes:
    return fma(matrix.xx, matrix.yy, -(matrix.xy * matrix.xy))


@inline
def normal(block: Block, agent: Agent, field: Field) -> Vector:
    share = 1 / block.constants.agents
    return Vector(fma(field.imaginary, share, -agent.sin), fma(field.real, -share, agent.cos))


@inline
def decay_matrix(block: Block, field: Field) -> Matrix:
    xx = xy = yy = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        x, y = normal(block, agent, field)
        xx = fma(agent.gain * x, x, xx)
        xy = fma(agent.gain * x, y, xy)
        yy = fma(agent.gain * y, y, yy)
    xx, xy, yy = group_sum(block, xx), group_sum(block, xy), group_sum(block, yy)
    if (
        block.constants.agents == 2
    ):  # a pair's M is singular, but P lies along its other eigenvector
        return Matrix(xx + yy, broadcast(0.0), xx + yy)
    return Matrix(xx, xy, yy)


@inline
def integral_of_field(matrix: Matrix, field: Field) -> Vector:
    """M⁻¹P."""
    scale = 1.0 / determinant(matrix)
    x = fma(matrix.yy, field.real, -(matrix.xy * field.imaginary))
    y = fma(matrix.xx, field.imaginary, -(matrix.xy * field.real))
    return Vector(x * scale, y * scale)


@inline
def is_stable(matrix: Matrix) -> Mask:
    return (determinant(matrix) > 0.0) & (matrix.xx > 0.0)


@inline
def tail_in_reach(block: Block, field: Field) -> Mask:
    """Whether no agent has more than `tail_reach` left to turn."""
    reach = block.state.tail_reach
    longest_field = reach * block.constants.agents  # that such turns can take to zero
    near = field.imbalance < longest_field * longest_field
    if block.form.overtones or not bits(near):
        return near & (reach < 0.0)
    matrix = decay_matrix(block, field)
    integral = integral_of_field(matrix, field)
    furthest = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        left_to_turn = agent.gain * dot(normal(block, agent, field), integral)
        furthest = maximum(furthest, absolute(left_to_turn))
    return near & is_stable(matrix) & (group_largest(block, furthest) < reach)
