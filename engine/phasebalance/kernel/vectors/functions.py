"""Elementary functions on lanes: sines, logarithms, exponentials, and a hash for noise."""

from math import factorial, log, pi
from typing import Any

import numpy as np
from numba.extending import intrinsic

from phasebalance.kernel.vectors.jit import EntryPoint, inline
from phasebalance.kernel.vectors.lanes import (
    DOUBLES,
    WIDTH,
    WORDS,
    Floats,
    Lanes,
    Mask,
    absolute,
    bits_as_number,
    broadcast,
    fma,
    lane_numbers,
    lanes,
    maximum,
    number_as_bits,
    rows_of,
    where,
)

SINCOS_RANGE = 1e9
"""`sincos` is within 1e-15 of the truth for angles up to this size."""

TURN_ERROR = 1e-13
"""`turned` is within this of the truth, for angles up to TURN_RANGE[terms]."""

_TERMS = range(24)
_SINE = np.array([(-1) ** j / factorial(2 * j + 1) for j in _TERMS])
_COSINE = np.array([(-1) ** j / factorial(2 * j) for j in _TERMS])
_QUARTER_TERMS = 8  # leaves out (π/4)^17/17! = 5e-17

# With j terms, the first one left out is x^(2j+1)/(2j+1)!. A tenth is kept back for the rest.
# The shears of j = 1 err by x³/4.
TURN_RANGE = np.array(
    [0.0, (0.9 * TURN_ERROR * 4) ** (1 / 3)]
    + [(0.9 * TURN_ERROR * factorial(2 * j + 1)) ** (1 / (2 * j + 1)) for j in _TERMS[2:]]
)

# π/2 in four parts. The first three have 23 bits, so their products with a whole number below
# 2^30 are exact, with or without a fused multiply-add.
_HALF_PI = (1.570796251296997, 7.549789415861596e-08, 5.390302529957765e-15, 3.2820035428735005e-22)
_ROUNDER = 1.5 * 2.0**52


@inline
def only(lane: int) -> Mask:
    return absolute(lane_numbers() - lane) < 0.5


@inline
def _series(angle: Lanes, terms: int) -> tuple[Lanes, Lanes]:
    square = angle * angle
    cos = fma(square, _COSINE[terms], _COSINE[terms - 1])
    sin = broadcast(_SINE[terms - 1])
    j = terms - 2
    while j > 0:
        cos = fma(cos, square, _COSINE[j])
        sin = fma(sin, square, _SINE[j])
        j -= 1
    return fma(cos, square, 1.0), fma(sin, square * angle, angle)


@inline
def rotated(cos: Lanes, sin: Lanes, by: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """The complex product of cos + i sin and another such pair."""
    by_cos, by_sin = by
    return fma(cos, by_cos, -(sin * by_sin)), fma(sin, by_cos, cos * by_sin)


@inline
def turned(cos: Lanes, sin: Lanes, angle: Lanes, terms: int) -> tuple[Lanes, Lanes]:
    """The unit vector (cos, sin), turned by a small angle."""
    if terms > 1:
        return rotated(cos, sin, _series(angle, terms))
    # A rotation is three shears, by −tan(x/2), sin x and −tan(x/2): here one term of each.
    shear = angle * -0.5
    cos = fma(shear, sin, cos)
    sin = fma(angle, cos, sin)
    return fma(shear, sin, cos), sin


@inline
def nearest_whole(value: Lanes) -> Lanes:
    return (value + _ROUNDER) - _ROUNDER


@inline
def sincos(angle: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and the sine, for |angle| ≤ SINCOS_RANGE."""
    quarters = nearest_whole(angle * (2 / pi))
    for part in _HALF_PI:
        angle = fma(quarters, -part, angle)
    cos, sin = _series(angle, _QUARTER_TERMS)
    quadrant = fma(nearest_whole(quarters * 0.25), -4.0, quarters)  # from −2 to 2
    size = absolute(quadrant)
    return rotated(cos, sin, (1.0 - size, where(size < 1.5, quadrant, 0.0)))


_BITS_OF_ONE = 2.0**52 + 1023 * 2.0**41  # `bits_as_number(1.0)`; doubling adds 2⁴¹
_LN_2 = log(2)
_EXPONENTIAL = np.array([1 / factorial(n) for n in range(11)])
_INVERSE_TANH = np.array([1 / (2 * n + 1) for n in range(7)])


@inline
def rough_log2(value: Lanes) -> Lanes:
    """Exact at powers of two, and a straight line between them. For 0 it is −1023."""
    return (bits_as_number(value) - _BITS_OF_ONE) * 2.0**-41


@inline
def rough_exp2(power: Lanes) -> Lanes:
    """The inverse of `rough_log2`, for powers from −1023 to 1023."""
    return number_as_bits(fma(power, 2.0**41, _BITS_OF_ONE))


@inline
def _polynomial(coefficients: np.ndarray, at: Lanes) -> Lanes:
    value = broadcast(0.0)
    for n in range(len(coefficients) - 1, -1, -1):
        value = fma(value, at, coefficients[n])
    return value


@inline
def exponential(power: Lanes) -> Lanes:
    """To a relative 1e-12, for powers up to 700. Those below −700 count as −700."""
    power = maximum(power, -700.0)
    doublings = nearest_whole(power * (1 / _LN_2))
    return rough_exp2(doublings) * _polynomial(_EXPONENTIAL, fma(doublings, -_LN_2, power))


@inline
def logarithm(value: Lanes) -> Lanes:
    """To 1e-11, for values from 1e-300 to 1e300."""
    doublings = nearest_whole(rough_log2(value))
    near_one = value * rough_exp2(-doublings)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return fma(doublings, _LN_2, 2.0 * ratio * _polynomial(_INVERSE_TANH, ratio * ratio))


WHOLE = 2.0**52  # added to a whole number, it leaves that number in the low bits


def _word(value: int) -> Any:
    return WORDS([value] * WIDTH)


@intrinsic
def hashed(_: Any, seed: Any, counter: Any) -> Any:
    """SplitMix64's output for a state and a count. Lanes only carry the bits of all three."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state, count = (builder.bitcast(value, WORDS) for value in values)
        word = builder.add(state, builder.mul(count, _word(0x9E3779B97F4A7C15)))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            word = builder.mul(builder.xor(word, builder.lshr(word, _word(shift))), _word(factor))
        return builder.bitcast(builder.xor(word, builder.lshr(word, _word(31))), DOUBLES)

    return lanes(seed, counter), lower


@intrinsic
def from_one_to_two(_: Any, word: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fraction = builder.lshr(builder.bitcast(values[0], WORDS), _word(12))
        return builder.bitcast(builder.or_(fraction, _word(0x3FF << 52)), DOUBLES)

    return lanes(word), lower


@EntryPoint
def _fill(_: None, angles: Floats, sines: Floats) -> None:
    """The cosines take the angles' place."""
    angle_rows, sine_rows = rows_of(angles), rows_of(sines)
    for row in range(len(angles)):
        cos, sin = sincos(angle_rows[row])
        angle_rows[row] = cos
        sine_rows[row] = sin


def unit_vectors(angles: Floats) -> tuple[Floats, Floats]:
    """Cosines and sines, to 1e-15 for angles up to 1e9. NumPy's take ten times as long."""
    cos, sin = np.zeros((2, angles.size // WIDTH + 1, WIDTH))

    def shaped(rows: Floats) -> Floats:
        return rows.ravel()[: angles.size].reshape(angles.shape)

    shaped(cos)[...] = angles
    _fill(None, cos, sin)
    return shaped(cos), shaped(sin)
