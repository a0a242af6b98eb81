"""The true paths of a study's members, with no code of the product.

All members take the same fixed steps of Dormand and Prince's method, or with noise of Heun's.
Every delay and period is a whole number of steps. So a delayed value is that of the same stage
some steps ago, nothing is interpolated, and the method keeps its order.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from formulas import LISTENER, SENDER
from scipy.integrate import RK45

# The stages' times and weights, and the weights of the powers of the time within a step.
DORMAND_PRINCE = [*RK45.C, 1.0], [*RK45.A, RK45.B], RK45.P.T
HEUN = [0.0, 1.0], [[], [1.0]], np.array([[0.5, 0.5]])
HELD_NOISE_LEVEL, LOSS_LEVEL = 100, 99


@dataclass
class Model:
    """A law, its network and its clock."""

    rates: dict
    agents: int
    tick: float  # divides every delay and period
    ticks: int
    helpers: dict = field(default_factory=dict)
    graph: np.ndarray | None = None  # [listener, sender]
    on_loss: str = "hold"
    noise_places: int = 0
    noise_ticks: int = 1  # a power of 2: the step on which noise is drawn
    at_rest: object = None  # a function of a moment, if the run may end early


def _mixed(state, count):
    """SplitMix64, whose counts are the bits of 2⁵² plus a whole number."""
    word = state + _bits(count) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


def _bits(number):
    return np.atleast_1d(number).astype(np.uint64) + np.uint64(0x433 << 52)


def uniforms(keys, level, steps, count):
    """With the axes (step, count, member)."""
    stream = _mixed(_mixed(_bits(keys), level), np.reshape(steps, (-1, 1, 1)))
    return (_mixed(stream, np.arange(count)[:, None]) >> np.uint64(12)) / 2.0**52


def normals(keys, level, steps, count):
    drawn = uniforms(keys, level, steps, count + count % 2)
    radius, angle = np.sqrt(-2 * np.log1p(-drawn[:, ::2])), 2 * np.pi * drawn[:, 1::2]
    drawn[:, ::2], drawn[:, 1::2] = radius * np.cos(angle), radius * np.sin(angle)
    return drawn[:, :count]


def brownian_increments(keys, model, division):
    count, length = model.noise_places * model.agents, model.tick * model.noise_ticks
    steps = np.arange(model.ticks // model.noise_ticks)
    increments = np.sqrt(length) * normals(keys, 0, steps, count)
    for level in range(1, (division * model.noise_ticks).bit_length()):
        bridge = np.sqrt(length) / 2 * normals(keys, level, np.arange(len(increments)), count)
        halves = np.stack([increments / 2 + bridge, increments / 2 - bridge], axis=1)
        increments, length = halves.reshape(-1, count, len(keys)), length / 2
    return increments.reshape(len(increments), -1, model.agents, 1, len(keys))


class Moment:
    """The true values at some time, or at many."""

    def __init__(self, run, time, states, rates=None):
        self.run, self._rates = run, rates
        self._values = {"t": time, **dict(zip(run.model.rates, states, strict=True))}

    def value(self, name):
        if name in self.run.constants:
            return self.run.constants[name]
        if name not in self._values:
            self._values[name] = self.run.model.helpers[name].at(self)
        return self._values[name]

    def rate(self, state):
        if self._rates is None:
            return self.run.model.rates[state].at(self)
        return self._rates()[list(self.run.model.rates).index(state)]

    def sent(self, name):
        return np.swapaxes(self.value(name), LISTENER, SENDER)

    heard = sent

    def distances(self):
        return np.hypot(self.sent("x") - self.value("x"), self.sent("y") - self.value("y"))

    def weights_in_range(self):
        if "link_radius" not in self.run.constants:
            return self.run.graph
        return self.run.graph * (self.distances() <= self.value("link_radius"))

    weights = weights_in_range


class Stage(Moment):
    """What the law sees in one stage of one step."""

    def __init__(self, run, step, stage, states):
        super().__init__(run, (step + run.stage_times[stage]) * run.step, states)
        self.step, self.stage = step, stage

    def earlier(self, delay):
        return self.run.stage(self.step - self.run.steps_in(delay), self.stage)

    def last_multiple(self, period):
        return self.run.stage(self.step - self.step % self.run.steps_in(period), 0)

    def white_noise(self, place):
        return self.run.increments[self.step, place] / self.run.step

    def held_noise(self, period, place):
        return self.run.sensor_error(self.step // self.run.steps_in(period), place)

    def _as_sent(self):
        has_left = self.step >= self.run.steps_in(self.run.delay)
        return self.earlier(self.run.delay) if has_left else self.run.stage(0, 0)

    def _last_message(self):
        return (self.step - self.run.steps_in(self.run.delay)) // self.run.steps_in(self.run.period)

    def heard(self, name):
        if self.run.period:
            return self.run.known_after(self._last_message(), name)
        return self._as_sent().sent(name)

    def weights(self):
        if self.run.period:
            return self.run.weights_after(self._last_message())
        return self._as_sent().weights_in_range()


class Run:
    """Members that share their delay and period. `division` is the number of steps in a tick.

    `inputs` has the dataset's names, with the member as the first axis.
    """

    def __init__(self, model, inputs, division):
        self.model, self.step, agents = model, model.tick / division, model.agents
        self.graph = (1 - np.eye(agents) if model.graph is None else model.graph)[..., None]
        self.keys = inputs.get("noise_key")
        self.delay, self.period = (
            inputs.get(name, [0])[0] for name in ("link_delay", "link_period")
        )
        self.constants = {
            name: values.T[:, None] if values.ndim == 2 else values[None, None]
            for name, values in inputs.items()
        }
        numbers = np.arange(1.0, agents + 1)[:, None, None]
        self.constants |= {"N": agents, "agent": numbers, "link_weight": self.graph, "pi": np.pi}
        self.start = np.array([self.constants[f"initial_{state}"] for state in model.rates])
        self.members = self.start.shape[-1]
        self.stage_times, self.rows, self.powers = HEUN if model.noise_places else DORMAND_PRINCE
        if model.noise_places:
            self.increments = brownian_increments(self.keys, model, division)
        for method in ("known_after", "weights_after", "sensor_error", "_arrives"):
            setattr(self, method, cache(getattr(self, method)))
        self._stages = {}
        with np.errstate(all="ignore"):
            self._integrate(model.ticks * division)

    def steps_in(self, span):
        return round(span / self.step)

    def stage(self, step, stage):
        return self._stages[step, stage] if step >= 0 else Stage(self, step, stage, self.start)

    def sensor_error(self, number, place):
        return normals(self.keys, HELD_NOISE_LEVEL + place, number, self.model.agents)[0, :, None]

    def _as_it_left(self, message):
        return self.stage(max(message, 0) * self.steps_in(self.period), 0)

    def _arrives(self, message):
        if message < 0 or "link_loss" not in self.constants:
            return True
        agents = self.model.agents
        drawn = uniforms(self.keys, LOSS_LEVEL, message, agents**2).reshape(agents, agents, -1)
        return drawn >= self.constants["link_loss"]

    def known_after(self, message, name):
        sender = self._as_it_left(message)
        if message < 0:
            return sender.sent(name)
        arrives = self._arrives(message) & (sender.weights_in_range() != 0)
        return np.where(arrives, sender.sent(name), self.known_after(message - 1, name))

    def weights_after(self, message):
        weights = self._as_it_left(message).weights_in_range()
        return weights * self._arrives(message) if self.model.on_loss == "skip" else weights

    def _integrate(self, steps):
        state, polynomials = self.start, []
        slopes = np.empty((len(self.rows), *state.shape))
        flat = slopes.reshape(len(slopes), -1)
        for step in range(steps):
            for stage, row in enumerate(self.rows):
                change = self.step * np.dot(row[:stage], flat[:stage]).reshape(state.shape)
                now = self._stages[step, stage] = Stage(self, step, stage, state + change)
                for place, rate in enumerate(self.model.rates.values()):
                    slopes[stage, place] = rate.at(now)
            powers = self.step * (self.powers @ flat).reshape(-1, *state.shape)
            polynomials.append([state, *powers])
            state = state + powers.sum(axis=0)
            if self.model.at_rest and step % 16 == 0 and self.model.at_rest(now).mean() > 0.97:
                break
        self.last_stage, self.steps, self.end = now, step + 1, (step + 1) * self.step
        # (power, state, agent, step and member)
        self._polynomials = np.moveaxis(np.array(polynomials)[..., 0, :], 0, -2)
        self._polynomials = self._polynomials.reshape(*self._polynomials.shape[:3], -1)

    def at(self, times):
        """For times with the axes (time, member)."""
        step = np.clip(np.nan_to_num(times / self.step).astype(int), 0, self.steps - 1)
        within = times / self.step - step
        powers = self._polynomials.take(step * self.members + np.arange(self.members), axis=-1)

        def evaluated(powers):
            value = powers[-1]
            for power in powers[-2::-1]:
                value = value * within + power
            return np.swapaxes(value, 1, 2)[..., None, :]

        def rates():
            return evaluated([n * power for n, power in enumerate(powers)][1:]) / self.step

        return Moment(self, times[:, None, None], evaluated(powers), cache(rates))


class Window:
    """Measures of a run from one time to another. The end may be each member's own."""

    def __init__(self, run, start, end):
        self.run, self.start, self.end = run, start, np.broadcast_to(end, run.members)
        self.count = 2 * int(np.ceil((self.end.max() - start) / run.step)) + 3
        self.times = np.linspace(start, self.end, self.count)
        self.moments = run.at(self.times)

    def _values(self, formula, times=None):
        moments = self.moments if times is None else self.run.at(times)
        return formula.at(moments)[:, 0, 0]

    def final(self, formula):
        return self._values(formula, self.end[None])[0]

    def integral(self, formula):
        values = self._values(formula)
        simpson = (values[:-1:2] + 4 * values[1::2] + values[2::2]).sum(axis=0) / 3
        return simpson * (self.end - self.start) / (self.count - 1)

    def average(self, formula):
        return self.integral(formula) / (self.end - self.start)

    def highest(self, formula):
        times, values, members = self.times, self._values(formula), np.arange(self.run.members)
        for _ in range(7):
            best = values.argmax(axis=0)
            low = times[np.maximum(best - 1, 0), members]
            high = times[np.minimum(best + 1, len(times) - 1), members]
            times = np.linspace(low, high, 17)
            values = self._values(formula, times)
        return values.max(axis=0)

    def lowest(self, formula):
        return -self.highest(-formula)

    def _first_along(self, condition, order, otherwise):
        times, holds = self.times[::order], self._values(condition)[::order]
        ever, members = holds.any(axis=0), np.arange(self.run.members)
        for _ in range(7):
            first = holds.argmax(axis=0)
            times = np.linspace(times[np.maximum(first - 1, 0), members], times[first, members], 17)
            holds = self._values(condition, times)
            holds[-1] = True
        return np.where(ever, times[-1], otherwise)

    def first_time(self, condition):
        return self._first_along(condition, 1, np.inf)

    def last_time(self, condition):
        return self._first_along(condition, -1, self.start)
