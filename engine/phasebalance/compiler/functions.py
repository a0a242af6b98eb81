"""LLVM code for each operator on vectors, and for the elementary functions.

The functions are polynomials after a reduction of the range, good to a few roundings. So they cost
no call, and every lane gets the same bits whatever the others hold.
"""

import math
import struct
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

from phasebalance.kernel.vectors.lanes import WIDTH

DOUBLES, WORDS, FLAGS = (f"<{WIDTH} x {kind}>" for kind in ("double", "i64", "i1"))
DECLARATIONS = "\n".join(
    f"declare {DOUBLES} @llvm.{name}.v{WIDTH}f64({', '.join([DOUBLES] * count)})"
    for name, count in (("sqrt", 1), ("fabs", 1), ("fmuladd", 3), ("rint", 1))
) + "".join(f"\ndeclare i64 @llvm.{name}.i64(i64, i64)" for name in ("smax", "smin"))

_ROUNDER = 1.5 * 2.0**52  # added to a number, it leaves the nearest whole one in the low bits
_PI_PARTS = (math.pi, 1.2246467991473532e-16)
_LN_2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)


class FunctionBody:
    """The lines of one LLVM function."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def vector(self, instruction: str) -> "Vector":
        return Vector(self, self.emit(instruction))

    def constant(self, value: float) -> "Vector":
        bits = struct.unpack("<Q", struct.pack("<d", value))[0]
        return Vector(self, f"splat (double 0x{bits:016X})")

    def splat(self, scalar: str) -> "Vector":
        first = self.emit(f"insertelement {DOUBLES} undef, double {scalar}, i32 0")
        order = f"<{WIDTH} x i32> zeroinitializer"
        return self.vector(f"shufflevector {DOUBLES} {first}, {DOUBLES} undef, {order}")


class Vector:
    """A value in the code: numbers, or flags from a comparison. Operating on it writes a line."""

    def __init__(self, code: FunctionBody, name: str) -> None:
        self.code, self.name = code, name

    def like(self, other: "Vector | float") -> "Vector":
        return other if isinstance(other, Vector) else self.code.constant(other)

    def binary(self, instruction: str, other: "Vector | float", kind: str = DOUBLES) -> "Vector":
        return self.code.vector(f"{instruction} {kind} {self.name}, {self.like(other).name}")

    def call(self, intrinsic: str, *others: "Vector | float") -> "Vector":
        arguments = ", ".join(f"{DOUBLES} {self.like(value).name}" for value in (self, *others))
        return self.code.vector(f"call {DOUBLES} @llvm.{intrinsic}.v{WIDTH}f64({arguments})")

    def __add__(self, other: "Vector | float") -> "Vector":
        return self.binary("fadd contract", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.binary("fsub contract", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.binary("fmul contract", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.binary("fdiv", other)

    def __neg__(self) -> "Vector":
        return self.code.vector(f"fneg {DOUBLES} {self.name}")

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def __lt__(self, other: "Vector | float") -> "Vector":
        return self.binary("fcmp olt", other)

    def __gt__(self, other: "Vector | float") -> "Vector":
        return self.binary("fcmp ogt", other)

    def equals(self, other: "Vector | float") -> "Vector":
        return self.binary("fcmp oeq", other)

    def fma(self, factor: "Vector | float", addend: "Vector | float") -> "Vector":
        return self.call("fmuladd", factor, addend)

    def choose(self, chosen: "Vector | float", otherwise: "Vector | float") -> "Vector":
        choices = ", ".join(f"{DOUBLES} {self.like(value).name}" for value in (chosen, otherwise))
        return self.code.vector(f"select {FLAGS} {self.name}, {choices}")

    def bitwise(self, instruction: str, other: "Vector | int") -> "Vector":
        """An instruction for whole numbers, on the bits of the doubles."""
        words = [
            self.code.emit(f"bitcast {DOUBLES} {value.name} to {WORDS}")
            if isinstance(value, Vector)
            else f"splat (i64 {value})"
            for value in (self, other)
        ]
        result = self.code.emit(f"{instruction} {WORDS} {words[0]}, {words[1]}")
        return self.code.vector(f"bitcast {WORDS} {result} to {DOUBLES}")


@cache
def _economised(series: str, low: float, high: float, terms: int) -> tuple[float, ...]:
    """A Taylor polynomial, shortened by taking off Chebyshev polynomials on a range, exactly."""
    coefficient: Callable[[int], Fraction] = {
        "sin": lambda n: Fraction((-1) ** (n + 1), math.factorial(2 * n + 3)),
        "cos": lambda n: Fraction((-1) ** (n + 1), math.factorial(2 * n + 2)),
        "exp": lambda n: Fraction(1, math.factorial(n + 2)),
        "atanh": lambda n: Fraction(1, 2 * n + 3),
        "atan": lambda n: Fraction((-1) ** (n + 1), 2 * n + 3),
    }[series]
    polynomial = [coefficient(n) for n in range(2 * terms + 2)]
    ends = [Fraction(end).limit_denominator(1000) for end in (low, high)]
    slope, offset = 2 / (ends[1] - ends[0]), -(ends[0] + ends[1]) / (ends[1] - ends[0])
    chebyshev, zero = [[Fraction(1)], [offset, slope]], Fraction(0)
    while len(chebyshev) < len(polynomial):
        older, last = chebyshev[-2:]
        columns = zip([*last, zero], [zero, *last], [*older, zero, zero], strict=True)
        chebyshev.append(
            [2 * (offset * same + slope * lower) - old for same, lower, old in columns]
        )
    while len(polynomial) > terms:
        highest = chebyshev[len(polynomial) - 1]
        share = polynomial[-1] / highest[-1]
        polynomial = [own - share * part for own, part in zip(polynomial, highest, strict=True)][
            :-1
        ]
    return tuple(map(float, polynomial))


def _polynomial(at: Vector, coefficients: Sequence[float]) -> Vector:
    """Horner's rule on the even and on the odd powers, so that each waits half as long."""
    square, halves = at * at, []
    for half in (coefficients[::2], coefficients[1::2]):
        value = at.like(half[-1])
        for coefficient in reversed(half[:-1]):
            value = value.fma(square, coefficient)
        halves.append(value)
    return halves[1].fma(at, halves[0])


def sine_and_cosine(angle: Vector) -> tuple[Vector, Vector]:
    """LLVM drops whichever is not used."""
    shifted = angle.fma(1 / math.pi, _ROUNDER)
    half_turns, sign = shifted - _ROUNDER, shifted.bitwise("shl", 63)
    for part in _PI_PARTS:
        angle = half_turns.fma(-part, angle)
    square = angle * angle
    sin = _polynomial(square, _economised("sin", 0, 2.47, 8)).fma(square * angle, angle)
    cos = _polynomial(square, _economised("cos", 0, 2.47, 8)).fma(square, 1.0)
    return sin.bitwise("xor", sign), cos.bitwise("xor", sign)


def added_angles(one: tuple[Vector, Vector], other: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    """The sine and the cosine of a sum, from those of its two angles."""
    (sin, cos), (other_sin, other_cos) = one, other
    return sin.fma(other_cos, cos * other_sin), cos.fma(other_cos, -(sin * other_sin))


def _power_of_two(whole: Vector) -> Vector:
    return (whole + (_ROUNDER + 1023)).bitwise("shl", 52)


def _exp(power: Vector) -> Vector:
    power = (power > 710).choose(710, (power < -746).choose(-746, power))
    doublings = (power * (1 / math.log(2))).call("rint")
    for part in _LN_2_PARTS:
        power = doublings.fma(-part, power)
    rest = _polynomial(power, (1.0, 1.0, *_economised("exp", -0.347, 0.347, 10)))
    half = (doublings * 0.5).call("rint")  # in two factors, as one may be out of range
    return rest * _power_of_two(half) * _power_of_two(doublings - half)


def _log(value: Vector) -> Vector:
    is_tiny = value < 1e-300
    normal = is_tiny.choose(value * 2.0**100, value)
    root_half = struct.unpack("<q", struct.pack("<d", math.sqrt(0.5)))[0]
    exponent = normal.bitwise("add", (1023 << 52) - root_half).bitwise("lshr", 52)
    near_one = normal.bitwise("sub", exponent.bitwise("sub", 1023).bitwise("shl", 52))
    doublings = exponent.bitwise("or", 0x433 << 52) - is_tiny.choose(2**52 + 1123, 2**52 + 1023)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    square = ratio * ratio
    half = _polynomial(square, _economised("atanh", 0, 0.03, 7)).fma(square * ratio, ratio)
    found = doublings.fma(_LN_2_PARTS[0], doublings.fma(_LN_2_PARTS[1], half * 2.0))
    found = (value < math.inf).choose(found, value)
    return (value > 0).choose(found, value.equals(0).choose(-math.inf, math.nan))


def _tanh(value: Vector) -> Vector:
    fall, square = _exp(abs(value) * -2.0), value * value
    size = (-fall + 1.0) / (fall + 1.0)
    small = _polynomial(square, (1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925)) * value
    return (square < 0.004).choose(small, (value < 0).choose(-size, size))


def _atan2(y: Vector, x: Vector) -> Vector:
    """A zero counts as positive whatever its sign, which the algebra does not keep."""
    is_steep = abs(y) > abs(x)
    low, high = is_steep.choose(abs(x), abs(y)), is_steep.choose(abs(y), abs(x))
    is_far = low > high * math.tan(math.pi / 8)
    ratio = is_far.choose(low - high, low) / is_far.choose(
        low + high, high.equals(0).choose(1, high)
    )
    square = ratio * ratio
    angle = _polynomial(square, _economised("atan", 0, 0.172, 11)).fma(square * ratio, ratio)
    angle = angle + is_far.choose(math.pi / 4, 0)
    angle = is_steep.choose(-angle + math.pi / 2, angle)
    angle = (x < 0).choose(-angle + math.pi, angle)
    return (y < 0).choose(-angle, angle)


def _pow(base: Vector, exponent: Vector) -> Vector:
    size = _exp(_log(abs(base)) * exponent)
    is_even = (exponent * 0.5).call("rint").equals(exponent * 0.5)
    of_negative = exponent.call("rint").equals(exponent).choose(-size, math.nan)
    signed = (base < 0).choose(is_even.choose(size, of_negative), size)
    return exponent.equals(0).choose(1, signed)


def power(base: Vector, exponent: float) -> Vector:
    """For an exponent that is not whole, or is large."""
    if (2 * exponent) % 2 != 1 or abs(exponent) > 8:
        return _pow(base, base.like(exponent))
    value = base.call("sqrt")
    for _ in range(int(abs(exponent))):
        value = value * base
    return value if exponent > 0 else base.like(1) / value


def _other_side(sine: Vector) -> Vector:
    return ((-sine + 1.0) * (sine + 1.0)).call("sqrt")


def _or_undefined(is_first: Vector, first: Vector, second: Vector) -> Vector:
    """As in NumPy, a NaN on either side is kept."""
    return first.binary("fcmp uno", first).choose(first, is_first.choose(first, second))


OPERATORS: dict[str, Callable[..., Vector]] = {
    "add": Vector.__add__,
    "sub": Vector.__sub__,
    "mul": Vector.__mul__,
    "div": Vector.__truediv__,
    "neg": Vector.__neg__,
    "abs": abs,
    "pow": _pow,
    "exp": _exp,
    "log": _log,
    "tan": lambda angle: Vector.__truediv__(*sine_and_cosine(angle)),
    "tanh": _tanh,
    "asin": lambda sine: _atan2(sine, _other_side(sine)),
    "acos": lambda cosine: _atan2(_other_side(cosine), cosine),
    "atan": lambda slope: _atan2(slope, slope.like(1)),
    "atan2": _atan2,
    "sign": lambda value: (value > 0).choose(1, (value < 0).choose(-1, value)),
    "round": lambda value: value.call("rint"),
    "minimum": lambda first, second: _or_undefined(first < second, first, second),
    "maximum": lambda first, second: _or_undefined(first > second, first, second),
    "where": Vector.choose,
    "less": Vector.__lt__,
    "at_most": lambda first, second: first.binary("fcmp ole", second),
    "equal": Vector.equals,
    "and": lambda first, second: first.binary("and", second, FLAGS),
    "or": lambda first, second: first.binary("or", second, FLAGS),
    "not": lambda flags: flags.binary("icmp eq", Vector(flags.code, "zeroinitializer"), FLAGS),
}
