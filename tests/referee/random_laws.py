"""Random laws, whose rates are bounded but for a damping, so that members stay finite."""

import re
from dataclasses import dataclass, field

import formulas as f
import numpy as np
from formulas import heard, name

STATES = (("x",), ("θ", "v"), ("x", "y"), ("heading", "x", "y"))
AGENT_PARAMETERS, GROUP_PARAMETERS = ("gain", "lambda"), ("noise", "k_1")  # names like any other

SMOOTH = (
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: 1 - a - (b - 0.5),
    lambda a, b: a * f.cos(b),
    lambda a, b: a / (2 + f.sin(b)) / 1.5,
    lambda a, b: f.sin(a - b),
    lambda a, b: f.cos(a + b),
    lambda a, b: f.sin(2 * a - b),
    lambda a, b: f.tanh(a) * b,
    lambda a, b: f.atan(a * b),
    lambda a, b: f.exp(-(a**2)) - b,
    lambda a, b: f.sqrt(1 + a**2) - f.log(2 + f.cos(b)),
    lambda a, b: f.hypot(a, 1) * f.tan(f.sin(b) / 2),
    lambda a, b: f.asin(f.sin(a) / 2) + f.acos(f.cos(b) / 2),
    lambda a, b: a * (1 + b**2) ** -0.75,
    lambda a, b: (2 + f.sin(a)) ** f.cos(b),
    lambda a, b: f.sin(a) ** 3 + b,
)
CORNERS = (
    lambda a, b: f.absolute(a) - b,
    lambda a, b: f.clip(a, -0.4, 0.6) + b,
    lambda a, b: f.lesser(a, b),
    lambda a, b: f.greater(a, -b),
    lambda a, b: f.where(a > b, a - b, f.sin(b - a) / 2),
    lambda a, b: f.atan2(a, 2 + f.cos(b)),
    lambda a, b: f.absolute(f.wrap(3 * a)) / 3 + b,
    lambda a, b: a + 0.3 * f.sign(b),
)


@dataclass
class RandomLaw:
    """`pace` multiplies every rate. Delays and periods are whole numbers of `tick`."""

    random: np.random.Generator
    pace: float = 1.0
    tick: float = 0.15
    has_corners: bool = False
    has_memory: bool = False
    is_noisy: bool = False
    rates: dict = field(default_factory=dict)
    helpers: dict = field(default_factory=dict)
    noise_places: int = 0
    held_noise_places: int = 0
    lags: dict = field(default_factory=lambda: {"delay": [0.0], "period": [0.0]})

    def __post_init__(self):
        self.states = self.pick(STATES)
        for helper in ("u", "gamma")[: self.random.integers(3)]:
            self.helpers[helper] = f.sin(self.state() + self.term(1))
        for state in self.states:
            self.rates[state] = self._rate(name(state))

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def state(self):
        return name(self.pick(self.states))

    def _span(self, kind):
        self.lags[kind].append(self.tick * int(self.random.integers(1, 5)))
        return self.lags[kind][-1]

    def _leaf(self, on_edge):
        own = [*self.states, *self.states, *self.helpers, *AGENT_PARAMETERS]
        if on_edge and self.random.random() < 0.6:
            whose = self.pick(own)
            return self.pick([heard(whose), heard(whose) - name(whose), name("link_weight")])
        others = [
            *map(name, GROUP_PARAMETERS),
            name("agent") / name("N"),
            name("t") * self.pace / 4,
        ]
        if not self.is_noisy:
            others += [f.rate(state) / self.pace for state in self.rates]
        if self.has_corners and "y" in self.states:
            others.append(f.tanh(f.nearest))
        return self.pick(others) if self.random.random() < 0.25 else name(self.pick(own))

    def term(self, depth, on_edge=False):
        if not depth:
            return self._leaf(on_edge)
        chance, inner = self.random.random(), self.term(depth - 1, on_edge)
        if chance < 0.15 and not on_edge:
            over_agents = [f.mean, lambda value: f.total(value) / 4]
            return self.pick(over_agents + [f.least, f.most] * self.has_corners)(
                inner + self.state()
            )
        if chance > 0.8 and self.has_memory and not on_edge:
            inner = inner + self.state() / 4  # a constant has no past
            if self.random.random() < 0.5:
                return f.delayed(inner, self._span("delay"))
            return f.held(inner, self._span("period"))
        operations = CORNERS if self.has_corners and self.random.random() < 0.3 else SMOOTH
        return self.pick(operations)(inner, self.term(self.random.integers(depth), on_edge))

    def _coupling(self):
        whose = self.pick([*self.states, *self.helpers])
        gap = heard(whose) - name(whose)
        # The first ones are odd or even in the pair, or split into sums, which a compiler may use.
        forms = [f.sin(gap), f.sin(gap - 0.3), f.cos(gap), gap / (1 + gap**2), gap / 2]
        forms += [f.sin(gap) * self._leaf(True), f.tanh(gap + self.term(2, on_edge=True))]
        over_neighbours = [lambda value: f.sum_j(value) / 2, f.mean_j]
        if self.has_corners:
            over_neighbours += [lambda value: f.clip(self.pick([f.min_j, f.max_j])(value), -1, 1)]
        return self.pick(over_neighbours)(self.pick(forms))

    def _rate(self, state):
        rate = f.sin(self.term(2)) + self._coupling() - 0.3 * state
        if self.has_memory and self.random.random() < 0.3:
            rate = rate + 0.3 * f.held_noise(self._span("period"), self.held_noise_places)
            self.held_noise_places += 1
        rate = self.pace * rate
        if self.is_noisy and (not self.noise_places or self.random.random() < 0.5):
            size = float(np.sqrt(self.pace) * self.pick([0.01, 0.3]))
            factor = self.pick([f.formula(size), size * f.cos(state)])
            rate = rate + factor * f.white_noise(self.noise_places)
            self.noise_places += 1
        return rate

    @property
    def equations(self):
        """Helpers may come before or after their use."""
        rates = [f"{state}' = {rate.text}" for state, rate in self.rates.items()]
        helpers = [f"{helper} = {value.text}" for helper, value in self.helpers.items()]
        return "\n".join([*helpers[1:], *rates, *helpers[:1]])

    def used(self, parameters):
        return [each for each in parameters if re.search(rf"\b{each}(_j)?\b", self.equations)]
