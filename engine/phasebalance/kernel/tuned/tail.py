"""Closes the last stretch to balance in one go, where the balance law is linear.

With n_k normal to agent k's heading, less the mean of those normals, the law is exactly

    θ̇_k − ω = −(K_k/N) n_k·P.

So while the n_k hardly move, Ṗ = −MP with M = Σ (K_k/N) n_k n_kᵀ. Then ∫P dt = M⁻¹P, and agent k
has −(K_k/N) n_k·M⁻¹P left to turn.

Newton's method finds the headings at which P = 0. On the way there P is the sum of two modes,
along M's eigenvectors, and each decays exponentially. They give the time at which the tolerance
is met, and the headings and positions at that time. What this leaves out is of the order of the
turn that was left, times the relative change of M over it. A member for which that is too much
goes back to its method, to try again from nearer.
"""

from typing import Any, NamedTuple

from phasebalance.kernel.tuned import law
from phasebalance.kernel.tuned.block import (
    ENDED,
    Agent,
    Buffers,
    Constants,
    MemberArrays,
    Specialised,
    TunedBlock,
    Variant,
    agent_rows,
    as_agents,
    as_state,
    constant_variant,
    group_largest,
    group_sum,
)
from phasebalance.kernel.tuned.law import Field
from phasebalance.kernel.tuned.scheduler import START, Queue, Work, refill
from phasebalance.kernel.vectors.functions import (
    SINCOS_RANGE,
    exponential,
    logarithm,
    rotated,
    sincos,
    turned,
)
from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    Lanes,
    Mask,
    absolute,
    bits,
    broadcast,
    fma,
    maximum,
    square_root,
    where,
)
from phasebalance.kernel.vectors.records import one_for_each_agent

LONGEST_REACH = 0.03  # radians
_TERMS = 4  # of the series for a turn, which cover twice that
_NEWTON_STEPS = 3
_INSIDE = 0.9998  # of the imbalance that meets the tolerance: the aim, so that rounding meets it


class Vector2(NamedTuple):
    x: Lanes
    y: Lanes


class Matrix(NamedTuple):
    """M, which is symmetric."""

    xx: Lanes
    xy: Lanes
    yy: Lanes


@inline
def dot(first: Vector2, second: Vector2) -> Lanes:
    return fma(first.x, second.x, first.y * second.y)


@inline
def determinant(matrix: Matrix) -> Lanes:
    return fma(matrix.xx, matrix.yy, -(matrix.xy * matrix.xy))


@inline
def normal(block: TunedBlock, agent: Agent, field: Field) -> Vector2:
    share = 1 / block.constants.agents
    return Vector2(fma(field.imaginary, share, -agent.sin), fma(field.real, -share, agent.cos))


@inline
def decay_matrix(block: TunedBlock, field: Field) -> Matrix:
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
def integral_of_field(matrix: Matrix, field: Field) -> Vector2:
    """M⁻¹P."""
    scale = 1.0 / determinant(matrix)
    x = fma(matrix.yy, field.real, -(matrix.xy * field.imaginary))
    y = fma(matrix.xx, field.imaginary, -(matrix.xy * field.real))
    return Vector2(x * scale, y * scale)


@inline
def is_stable(matrix: Matrix) -> Mask:
    return (determinant(matrix) > 0.0) & (matrix.xx > 0.0)


@inline
def tail_in_reach(block: TunedBlock, field: Field) -> Mask:
    """Whether no agent has more than `tail_reach` left to turn."""
    reach = block.state.tail_reach
    longest_field = reach * block.constants.agents  # that such turns can take to zero
    near = field.imbalance < longest_field * longest_field
    if block.variant.overtones or not bits(near):
        return near & (reach < 0.0)
    matrix = decay_matrix(block, field)
    integral = integral_of_field(matrix, field)
    furthest = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        left_to_turn = agent.gain * dot(normal(block, agent, field), integral)
        furthest = maximum(furthest, absolute(left_to_turn))
    return near & is_stable(matrix) & (group_largest(block, furthest) < reach)


class Remainder:
    """What the tail adds to an agent."""

    turn: Lanes
    x: Lanes
    y: Lanes


_as_remainders = one_for_each_agent(Remainder)


class _Mode(NamedTuple):
    rate: Lanes  # an eigenvalue of M
    integral: Vector2  # over all time, of P's part along that eigenvector
    imbalance: Lanes  # that part's share of |P|²


@inline
def _turn_by(block: TunedBlock, remainders: Any, field: Field, integral: Vector2) -> Field:
    """Turn each agent as far as the law does while ∫P dt grows by `integral`."""
    sum_of_cos = sum_of_sin = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        turn = -agent.gain * dot(normal(block, agent, field), integral)
        remainders[k].turn = remainders[k].turn + turn
        agent.cos, agent.sin = turned(agent.cos, agent.sin, turn, _TERMS)
        sum_of_cos, sum_of_sin = sum_of_cos + agent.cos, sum_of_sin + agent.sin
    return law.field_of(block, sum_of_cos, sum_of_sin)


@inline
def _modes(matrix: Matrix, field: Field) -> tuple[_Mode, _Mode]:
    """P, split along M's eigenvectors: the faster mode, and the slower."""
    whole = Vector2(field.real, field.imaginary)
    skew = 0.5 * (matrix.xx - matrix.yy)
    gap = square_root(law.squared(skew, matrix.xy))
    fast_rate = fma(0.5, matrix.xx + matrix.yy, gap)
    scale = 0.5 / maximum(gap, 1e-100)
    fast_x = fma(scale, dot(Vector2(skew, matrix.xy), whole), 0.5 * whole.x)
    fast_y = fma(scale, dot(Vector2(matrix.xy, -skew), whole), 0.5 * whole.y)
    fast = _mode(fast_rate, Vector2(fast_x, fast_y), whole)
    slow = _mode(
        determinant(matrix) / fast_rate, Vector2(whole.x - fast_x, whole.y - fast_y), whole
    )
    return fast, slow


@inline
def _mode(rate: Lanes, part: Vector2, whole: Vector2) -> _Mode:
    lifetime = 1.0 / rate
    integral = Vector2(part.x * lifetime, part.y * lifetime)
    return _Mode(rate, integral, maximum(dot(part, whole), 1e-200))


@inline
def _time_to(aim: float, fast: _Mode, slow: _Mode) -> Lanes:
    """When |P|² falls to `aim`. Its logarithm is convex, so Newton's method rises to that time."""
    time = maximum(0.5 * logarithm(slow.imbalance * (1 / aim)) / slow.rate, 0.0)
    for _ in range(_NEWTON_STEPS):
        fast_left = fast.imbalance * exponential(-2.0 * fast.rate * time)
        slow_left = slow.imbalance * exponential(-2.0 * slow.rate * time)
        left = fast_left + slow_left
        fall = 2.0 * fma(fast.rate, fast_left, slow.rate * slow_left)
        time = fma(logarithm(left * (1 / aim)), left / fall, time)
    return time


@inline
def _decaying_sweep(rate: Lanes, spin: Lanes, time: Lanes) -> tuple[Lanes, Lanes]:
    """∫ exp((i·spin − rate) t) dt, from 0 to `time`."""
    cos, sin = sincos(spin * time)
    left, scale = exponential(-rate * time), 1.0 / law.squared(rate, spin)
    return rotated(1.0 - left * cos, -(left * sin), (rate * scale, spin * scale))


@inline
def _steady_sweep(spin: Lanes, time: Lanes) -> tuple[Lanes, Lanes]:
    """The same without decay, in a form that keeps its digits as the spin goes to 0."""
    cos, sin = sincos(0.5 * spin * time)
    chord = where(absolute(spin * time) < 1e-100, time, 2.0 * sin / spin)
    return chord * cos, chord * sin


@inline
def _offset(block: TunedBlock, agent: Agent, limit: Field, mode: _Mode) -> Lanes:
    """How far one mode holds an agent from its last heading, at the tail's start."""
    return agent.gain * dot(normal(block, agent, limit), mode.integral)


@inline
def _travel(
    block: TunedBlock, remainders: Any, limit: Field, fast: _Mode, slow: _Mode, time: Lanes
) -> None:
    """Integrate each velocity: its limit, times 1 + i × the decaying offsets, times exp(iωt)."""
    state = block.state
    frame = sincos(state.spin * state.time)
    steady_x, steady_y = _steady_sweep(state.spin, time)
    fast_x, fast_y = _decaying_sweep(fast.rate, state.spin, time)
    slow_x, slow_y = _decaying_sweep(slow.rate, state.spin, time)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        fast_offset = _offset(block, agent, limit, fast)
        slow_offset = _offset(block, agent, limit, slow)
        ahead = steady_x - fma(fast_offset, fast_y, slow_offset * slow_y)
        aside = steady_y + fma(fast_offset, fast_x, slow_offset * slow_x)
        remainders[k].x, remainders[k].y = rotated(
            ahead, aside, rotated(agent.cos, agent.sin, frame)
        )


@inline
def _is_linear(block: TunedBlock, remainders: Any, first: Matrix, last: Matrix) -> Mask:
    furthest = broadcast(0.0)
    for k in range(agent_rows(block)):
        furthest = maximum(absolute(remainders[k].turn), furthest)
    furthest, reach = group_largest(block, furthest), block.state.tail_reach
    change = absolute(determinant(last) / determinant(first) - 1.0)
    small = (furthest < 2.0 * reach) & (change * furthest < 4.0 * reach * reach) & (change < 0.1)
    return small & is_stable(first) & is_stable(last)


@inline
def _close(block: TunedBlock, remainders: Any) -> None:
    state = block.state
    start = limit = law.field_at_headings(block, broadcast(0.0))
    first = matrix = decay_matrix(block, start)
    for k in range(agent_rows(block)):
        remainders[k].turn = broadcast(0.0)
    for _ in range(_NEWTON_STEPS):
        limit = _turn_by(block, remainders, limit, integral_of_field(matrix, limit))
        matrix = decay_matrix(block, limit)
    closed = _is_linear(block, remainders, first, matrix)

    fast, slow = _modes(matrix, start)
    time = _time_to(_INSIDE * block.constants.balanced, fast, slow)
    if block.variant.positions:
        _travel(block, remainders, limit, fast, slow, time)
    # The member stops short of the limit, by what the modes have left at that time.
    fast_left, slow_left = exponential(-fast.rate * time), exponential(-slow.rate * time)
    back_x = fma(fast_left, fast.integral.x, slow_left * slow.integral.x)
    back_y = fma(fast_left, fast.integral.y, slow_left * slow.integral.y)
    rest = integral_of_field(matrix, limit)  # Newton's last step
    end = _turn_by(block, remainders, limit, Vector2(rest.x - back_x, rest.y - back_y))
    closed = closed & (end.imbalance < block.constants.balanced) & (time > 0.0)
    closed = closed & (absolute(state.spin * time) < 0.1 * SINCOS_RANGE)
    _keep(block, remainders, closed, end, time)


@inline
def _keep(block: TunedBlock, remainders: Any, closed: Mask, end: Field, time: Lanes) -> None:
    state = block.state
    for k in range(agent_rows(block)):
        agent, remainder = block.agents[k], remainders[k]
        agent.heading = where(closed, agent.heading + remainder.turn, agent.heading)
        if block.variant.positions:
            agent.x = where(closed, fma(state.unit, remainder.x, agent.x), agent.x)
            agent.y = where(closed, fma(state.unit, remainder.y, agent.y), agent.y)
    law.note_field(block, end)  # a member that goes on notes its own again
    state.time = where(closed, state.time + time, state.time)
    state.settled_at = where(closed, state.time, state.settled_at)
    state.tail_reach = state.tail_reach * 0.3
    state.next_terms = where(closed, ENDED, state.most_terms)


@EntryPoint
def close(
    specialised: Specialised,
    members: MemberArrays,
    constants: Constants,
    queue: Queue,
    memory: Buffers,
) -> Work:
    """End the members of a queue, or send them back to their method."""
    _, is_wide, _, _, has_overtones = constant_variant(specialised)
    block = TunedBlock(
        Variant(0, is_wide, len(members.x) > 0, False, has_overtones),
        constants,
        as_state(memory.state),
        as_agents(specialised, memory.agents),
    )
    remainders = _as_remainders(specialised, memory.work)
    progress = START
    while True:
        progress = refill(block, members, queue, memory, progress)
        if not progress.occupied:
            return progress.taken, progress.bursts
        _close(block, remainders)
