"""Formulas that are built twice over: as text for the product, and as NumPy for the oracle.

No parser lies between the two. Values have the axes (listener, sender, member), and any axis for
time comes before those.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

LISTENER, SENDER = -3, -2
COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)  # how tightly each binds


def _infix(sign, function, binding):
    def method(left, right):
        left, right = formula(left), formula(right)
        text = f"{left.within(binding)} {sign} {right.within(binding + 1)}"
        return Formula(text, lambda now: function(left.at(now), right.at(now)), binding)

    return method, lambda right, left: method(left, right)


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    at: Callable  # of a moment
    binding: int = ATOM

    def within(self, binding):
        """With no more brackets than are needed, so that the parser's precedence is tried."""
        return self.text if self.binding >= binding else f"({self.text})"

    __add__, __radd__ = _infix("+", operator.add, SUM)
    __sub__, __rsub__ = _infix("-", operator.sub, SUM)
    __mul__, __rmul__ = _infix("*", operator.mul, PRODUCT)
    __truediv__, __rtruediv__ = _infix("/", operator.truediv, PRODUCT)
    __lt__, _ = _infix("<", operator.lt, COMPARISON)
    __gt__, _ = _infix(">", operator.gt, COMPARISON)

    def __neg__(self):
        return Formula(f"-{self.within(POWER)}", lambda now: -self.at(now), SIGN)

    def __pow__(self, exponent):
        exponent = formula(exponent)
        sign = "^" if len(self.text) % 2 else "**"
        text = f"{self.within(ATOM)}{sign}{exponent.within(SIGN)}"
        return Formula(text, lambda now: self.at(now) ** exponent.at(now), POWER)


def formula(value):
    if isinstance(value, Formula):
        return value
    return Formula(f"{value}", lambda _: value, SIGN if value < 0 else ATOM)


def name(text):
    """A state, a parameter or a helper; also t, N, agent and link_weight."""
    return Formula(text, lambda now: now.value(text))


def heard(text):
    return Formula(f"{text}_j", lambda now: now.heard(text))


def rate(state):
    return Formula(f"{state}'", lambda now: now.rate(state))


def _call(text, arguments, at):
    return Formula(f"{text}({', '.join(formula(each).text for each in arguments)})", at)


def _function(text, function):
    def call(*arguments):
        formulas = [formula(each) for each in arguments]
        return _call(text, formulas, lambda now: function(*[each.at(now) for each in formulas]))

    return call


sin, cos, tan = _function("sin", np.sin), _function("cos", np.cos), _function("tan", np.tan)
asin, acos = _function("asin", np.arcsin), _function("acos", np.arccos)
atan, atan2 = _function("atan", np.arctan), _function("atan2", np.arctan2)
exp, log, sqrt = _function("exp", np.exp), _function("log", np.log), _function("sqrt", np.sqrt)
tanh, hypot = _function("tanh", np.tanh), _function("hypot", np.hypot)
absolute, sign = _function("abs", np.abs), _function("sign", np.sign)
lesser, greater = _function("min", np.minimum), _function("max", np.maximum)
clip = _function("clip", lambda value, low, high: np.minimum(np.maximum(value, low), high))
where = _function("where", np.where)
wrap = _function("wrap", lambda angle: (angle + np.pi) % (2 * np.pi) - np.pi)


def _over_agents(text, function):
    def call(inner):
        return _call(text, [inner], lambda now: function(inner.at(now), LISTENER, keepdims=True))

    return call


total, mean = _over_agents("sum", np.sum), _over_agents("mean", np.mean)
least, most = _over_agents("min", np.min), _over_agents("max", np.max)


def _over_neighbours(text, function):
    return lambda inner: _call(text, [inner], lambda now: function(inner.at(now), now.weights()))


def _weighted_sum(values, weights):
    return (weights * values).sum(SENDER, keepdims=True)


def _weighted_mean(values, weights):
    degree = weights.sum(SENDER, keepdims=True)
    return _weighted_sum(values, weights) / np.where(degree == 0, 1, degree)


def _highest(values, weights):
    return np.where(weights != 0, values, -np.inf).max(SENDER, keepdims=True)


sum_j, mean_j = _over_neighbours("sum_j", _weighted_sum), _over_neighbours("mean_j", _weighted_mean)
max_j = _over_neighbours("max_j", _highest)
min_j = _over_neighbours("min_j", lambda values, weights: -_highest(-values, weights))


def _nearest(now):
    distances = now.distances()
    others = ~np.eye(distances.shape[SENDER], dtype=bool)[..., None]
    return -_highest(-distances, others)


nearest = Formula("nearest", _nearest)


def delayed(inner, delay):
    return _call("delayed", [inner, delay], lambda now: inner.at(now.earlier(delay)))


def held(inner, period):
    return _call("held", [inner, period], lambda now: inner.at(now.last_multiple(period)))


def white_noise(place):
    """Places count in the order of writing."""
    return Formula("white_noise()", lambda now: now.white_noise(place))


def held_noise(period, place):
    return _call("held_noise", [period], lambda now: now.held_noise(period, place))
