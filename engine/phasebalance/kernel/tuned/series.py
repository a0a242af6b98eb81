"""The Taylor series of the law's solution, by recurrence.

With c = cos mθ_k and s = sin mθ_k as the unknowns, and v = θ̇_k, the law is a polynomial:

    v = ω + (K_k/N) Σ_m w_m (Re P_m·s − Im P_m·c),     ċ = −m v s,     ṡ = m v c,

where P_m sums c + is over the agents. Write x[n] for the coefficient of tⁿ in x. That of a product
is (x∗y)[n] = Σ_j x[j] y[n − j], and that of a derivative is (n + 1) x[n + 1]. So

    v[n]     = (K_k/N) Σ_m w_m (Re P_m∗s − Im P_m∗c)[n],  and ω besides for n = 0,
    c[n + 1] = −m (v∗s)[n] / (n + 1),
    s[n + 1] =  m (v∗c)[n] / (n + 1).

Headings and positions are the integrals of v, and of the first harmonic's c and s.
"""

from typing import Any, NamedTuple

import numpy as np

from phasebalance.kernel.tuned.block import TunedBlock, agent_rows, group_sum
from phasebalance.kernel.vectors.functions import rotated
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import REGISTERS, Lanes, broadcast, fma
from phasebalance.kernel.vectors.records import view_as

HIGHEST_ORDER = 17
_TOGETHER = 3 if REGISTERS == 32 else 2  # agents, whose sums take six registers each
_RECIPROCAL = 1 / np.arange(1, HIGHEST_ORDER + 2)  # of n + 1
_RATIO = _RECIPROCAL[1:] / _RECIPROCAL[:-1]


class Coefficient:
    """One coefficient of a harmonic's series: an agent's c, s and v − ω, or in the first two P."""

    cos: Lanes
    sin: Lanes
    rate: Lanes


as_terms = view_as(Coefficient)


class Expansion(NamedTuple):
    terms: Any  # `Coefficient` records, by harmonic; then P and each agent; then n
    order: int  # of the headings and positions. The series that they integrate have so many terms.


class _Products(NamedTuple):
    """The recurrence's three sums over j, without their terms for j = n and without ω."""

    steering: Lanes  # (Re P∗s − Im P∗c)[n]
    rate_cos: Lanes  # (v∗c)[n]
    rate_sin: Lanes  # (v∗s)[n]


class _Velocity(NamedTuple):
    cos: Lanes
    sin: Lanes


def terms_needed(rows: int, harmonics: int, order: int) -> int:
    return harmonics * (1 + rows) * order


@inline
def harmonics(block: TunedBlock) -> int:
    return len(block.constants.weights) if block.variant.overtones else 1


@inline
def field_terms(block: TunedBlock, series: Expansion, m: int) -> Any:
    """The series of P for the harmonic m + 1."""
    return series.terms[m * (1 + agent_rows(block)) * series.order]


@inline
def agent_terms(block: TunedBlock, series: Expansion, m: int, k: int) -> Any:
    return field_terms(block, series, m)[(k + 1) * series.order]


@inline
def expand(block: TunedBlock, series: Expansion) -> None:
    """Fill the series about the agents' present `cos` and `sin`."""
    _first_terms(block, series)
    for n in range(series.order - 1):
        _next_terms(block, series, n)
    _next_terms(block, series, series.order - 1)  # apart, as it needs half of the products


@inline
def _first_terms(block: TunedBlock, series: Expansion) -> None:
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        cos, sin = agent.cos, agent.sin
        for m in range(harmonics(block)):
            first = agent_terms(block, series, m, k)
            first.cos, first.sin = cos, sin
            cos, sin = rotated(cos, sin, (agent.cos, agent.sin))
    for m in range(harmonics(block)):
        _sum_field(block, series, m, 0)


@inline
def _next_terms(block: TunedBlock, series: Expansion, n: int) -> None:
    """Each agent's v[n], and from it c[n + 1] and s[n + 1], and their sums."""
    field, rows = field_terms(block, series, 0), agent_rows(block)
    total = _Velocity(broadcast(-0.0), broadcast(-0.0))
    # Agents that go together share their loads of P, and loads are what limits the speed.
    alone = rows - rows % _TOGETHER
    for k in range(0, alone, _TOGETHER):
        first = second = third = _no_products()
        for j in range(n - 1, -1, -1):
            first = _with_product(first, block, series, 0, k, n, j)
            second = _with_product(second, block, series, 0, k + 1, n, j)
            if _TOGETHER == 3:
                third = _with_product(third, block, series, 0, k + 2, n, j)
        total = _finish_agent(block, series, k, n, first, total)
        total = _finish_agent(block, series, k + 1, n, second, total)
        if _TOGETHER == 3:
            total = _finish_agent(block, series, k + 2, n, third, total)
    for k in range(alone, rows):
        total = _finish_agent(block, series, k, n, _products(block, series, 0, k, n), total)
    if n + 1 < series.order:
        field[n + 1].cos = group_sum(block, total.cos)
        field[n + 1].sin = group_sum(block, total.sin)
        if block.variant.overtones:
            _next_overtones(block, series, n)


@inline
def _no_products() -> _Products:
    zero = broadcast(-0.0)
    return _Products(zero, zero, zero)


@inline
def _with_product(
    sums: _Products, block: TunedBlock, series: Expansion, m: int, k: int, n: int, j: int
) -> _Products:
    """Add the terms in x[j] y[n − j], for agent k and the harmonic m + 1."""
    field, own = field_terms(block, series, m)[j], agent_terms(block, series, m, k)[n - j]
    rate = agent_terms(block, series, 0, k)[j].rate
    return _Products(
        _with_steering(sums.steering, field, own),
        fma(rate, own.cos, sums.rate_cos),
        fma(rate, own.sin, sums.rate_sin),
    )


@inline
def _with_steering(steering: Lanes, field: Coefficient, own: Coefficient) -> Lanes:
    return fma(-field.sin, own.cos, fma(field.cos, own.sin, steering))


@inline
def _products(block: TunedBlock, series: Expansion, m: int, k: int, n: int) -> _Products:
    sums = _no_products()
    for j in range(n - 1, -1, -1):  # the newest terms last, so that nothing waits for them
        sums = _with_product(sums, block, series, m, k, n, j)
    return sums


@inline
def _finish_agent(
    block: TunedBlock, series: Expansion, k: int, n: int, sums: _Products, total: _Velocity
) -> _Velocity:
    """Set v[n], c[n + 1] and s[n + 1], and add the last two to `total`."""
    own = agent_terms(block, series, 0, k)
    steering = _with_steering(sums.steering, field_terms(block, series, 0)[n], own[0])
    if block.variant.overtones:
        steering = steering + _overtones_steering(block, series, k, n)
    rate = block.agents[k].gain * steering
    own[n].rate = rate
    if n + 1 == series.order:
        return total
    cos, sin = _next_velocity(block, own, n, 0, rate, sums.rate_cos, sums.rate_sin)
    return _Velocity(total.cos + cos, total.sin + sin)


@inline
def _next_velocity(
    block: TunedBlock, own: Any, n: int, m: int, rate: Lanes, rate_cos: Lanes, rate_sin: Lanes
) -> _Velocity:
    """Complete the products with v[n] and ω, and set c[n + 1] and s[n + 1]."""
    if block.variant.turning:
        rate_cos = fma(block.state.spin, own[n].cos, rate_cos)
        rate_sin = fma(block.state.spin, own[n].sin, rate_sin)
    factor = (m + 1) * _RECIPROCAL[n]
    cos = -factor * fma(rate, own[0].sin, rate_sin)
    sin = factor * fma(rate, own[0].cos, rate_cos)
    own[n + 1].cos, own[n + 1].sin = cos, sin
    return _Velocity(cos, sin)


@inline
def _overtones_steering(block: TunedBlock, series: Expansion, k: int, n: int) -> Lanes:
    steering = broadcast(0.0)
    for m in range(1, harmonics(block)):
        own, sums = agent_terms(block, series, m, k), _products(block, series, m, k, n)
        pull = _with_steering(sums.steering, field_terms(block, series, m)[n], own[0])
        steering = fma(block.constants.weights[m], pull, steering)
        if n + 1 < series.order:
            own[n + 1].cos, own[n + 1].sin = sums.rate_cos, sums.rate_sin  # until v[n] is known
    return steering


@inline
def _next_overtones(block: TunedBlock, series: Expansion, n: int) -> None:
    for m in range(1, harmonics(block)):
        for k in range(agent_rows(block)):
            own, rate = agent_terms(block, series, m, k), agent_terms(block, series, 0, k)[n].rate
            _next_velocity(block, own, n, m, rate, own[n + 1].cos, own[n + 1].sin)
        _sum_field(block, series, m, n + 1)


@inline
def _sum_field(block: TunedBlock, series: Expansion, m: int, n: int) -> None:
    real = imaginary = broadcast(-0.0)
    for k in range(agent_rows(block)):
        term = agent_terms(block, series, m, k)[n]
        real, imaginary = real + term.cos, imaginary + term.sin
    term = field_terms(block, series, m)[n]
    term.cos, term.sin = group_sum(block, real), group_sum(block, imaginary)


@inline
def rates_after(terms: Any, order: int, early: Lanes, late: Lanes) -> tuple[Lanes, Lanes]:
    early_rate = late_rate = terms[order - 1].rate
    for n in range(order - 2, -1, -1):
        early_rate = fma(early_rate, early, terms[n].rate)
        late_rate = fma(late_rate, late, terms[n].rate)
    return early_rate, late_rate


@inline
def field_after(terms: Any, order: int, time: Lanes) -> tuple[Lanes, Lanes]:
    real, imaginary = terms[order - 1].cos, terms[order - 1].sin
    for n in range(order - 2, -1, -1):
        real, imaginary = fma(real, time, terms[n].cos), fma(imaginary, time, terms[n].sin)
    return real, imaginary


@inline
def integrals_after(terms: Any, order: int, time: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """How far an agent turns, in the turning frame, and how far it goes in x and in y."""
    turn, x, y = terms[order - 1].rate, terms[order - 1].cos, terms[order - 1].sin
    for n in range(order - 2, -1, -1):
        scaled_time = time * _RATIO[n]
        turn = fma(turn, scaled_time, terms[n].rate)
        x = fma(x, scaled_time, terms[n].cos)
        y = fma(y, scaled_time, terms[n].sin)
    return turn * time, x * time, y * time
