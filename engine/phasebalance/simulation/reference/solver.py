"""Extends a member's path, by whichever method gets on.

DOP853 serves at a tolerance of 1e-12. Where it crawls the law may be stiff, and Radau is tried.
Where both crawl the member slides along a jump in its law, and the midpoint rule takes short fixed
steps. White noise always gets that rule, which has Stratonovich's sense. Every step ends at the
next instant at which a hold changes or a message arrives.
"""

from contextlib import suppress
from copy import copy
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.integrate import DOP853, Radau

from phasebalance.language.terms import Term, in_order
from phasebalance.model.columns import Floats
from phasebalance.simulation.reference.evaluation import LawInterpreter, Snapshots
from phasebalance.simulation.reference.member import DEGREE, Member, Path, TooCostlyError
from phasebalance.tolerances import (
    DOP853_TOLERANCE,
    NOISY_STEPS,
    RADAU_TOLERANCE,
    SLIDING_STEPS,
    TIME_NUDGE,
)

_TOLERANCES = {DOP853: DOP853_TOLERANCE, Radau: RADAU_TOLERANCE}
_MOST_SOLVER_STEPS = 40_000  # of those two, beside one for each instant
_MOST_INSTANTS, _MOST_KINKS = 200_000, 5000
_TRIAL = 200  # steps, after which a method's pace is judged
_LARGEST_FOR_RADAU = 600  # states; its Jacobian is dense
_MOST_PASSES = 12  # over a step that is longer than a delay


class Solver:
    """Of one member. `has_diverged` says that its path ends where a state stopped being finite."""

    def __init__(self, member: Member, duration: float, longest_step: float = np.inf) -> None:
        self.member, self.duration, self.longest_step = member, duration, longest_step
        self.is_noisy, self.has_diverged = member.system.uses("white_noise"), False
        self.path = Path(member.start.ravel(), 1 if self.is_noisy else DEGREE)
        self.interpreter = LawInterpreter(member, self.path)
        delays = self._spans("delayed") | {member.delay} - {0.0}
        periods = self._spans("held", "held_noise") | {member.period} - {0.0}
        self.lag = self._lag()
        self._shortest_delay = min(delays, default=np.inf)
        self._instants = _instants(delays, periods, duration)
        self._terms = tuple(member.system.rates.values())
        self._between = (0.0, 0.0)  # the instants on either side of the present step
        self._method: Any = DOP853  # or Radau; or None for fixed steps
        self._stepper: Any = None
        self._step: float | None = None
        self._trial, self._paces = (0, 0.0), {DOP853: 0.0, Radau: np.inf}
        self._steps_left = _MOST_SOLVER_STEPS + len(self._instants)
        if self.is_noisy:
            self._base_steps = member.base_steps()
            self._halvings = max(2, int(np.log2(NOISY_STEPS / self._base_steps)))
            self._noise = (-1, np.zeros(0))

    def _spans(self, *operators: str) -> set[float]:
        terms = [term for term in self.member.system.terms if term.op in operators]
        spans = [self.interpreter.constant(term.args[-1]) for term in terms]
        return {span for each in spans for span in each.tolist() if span > 0}

    def _lag(self) -> float:
        """How long the past still acts on the law: its longest delay, plus its longest period."""
        member, longest_period = self.member, 0.0
        ages: dict[Term, float] = {}  # of the oldest state or sample in each term that has one
        for term in in_order(member.system.rates.values()):
            delay = period = 0.0
            if term.op == "neighbour":
                delay, period = member.delay, member.period
            elif term.op == "delayed":
                delay = self.interpreter.constant(term.args[-1]).max()
            elif term.op in ("held", "held_noise"):
                period = self.interpreter.constant(term.args[-1]).max()
            within = [ages[part] for part in term.args if part in ages]
            if term.moves and (within or period or term.op == "state"):
                ages[term] = max(within, default=0.0) + delay
                longest_period = max(longest_period, period)
        return float(max(ages.values(), default=0.0) + longest_period)

    def advance(self, end: float, steps: float = np.inf) -> None:
        """Go on until the path covers a time, or by some steps."""
        last = self.path.steps + steps
        while self.path.time < end and self.path.steps < last and not self.has_diverged:
            if self.path.time >= self._between[1]:
                later = self._instants[self._instants.searchsorted(self.path.time, "right")]
                self._between, self._stepper = (self.path.time, float(later)), None
            if self.is_noisy:
                self._noisy_step()
            elif self._method:
                self._adaptive_step()
                self._judge_pace(end)
            else:
                self._sliding_step()

    def recorded(self, times: Floats) -> dict[str, Floats]:
        """Each state at some times. It is NaN once the member has diverged."""
        self.advance(min(times[-1], self.duration))
        states = self.path.at(times).reshape(len(times), *self.member.start.shape)
        if self.has_diverged:
            states[times > self.path.time] = np.nan
        return dict(zip(self.member.states, states.swapaxes(0, 1), strict=True))

    def _rates(self, time: float, state: Floats, white_noise: Floats | None = None) -> Floats:
        early, late = self._between
        time = min(max(time, early * (1 + TIME_NUDGE)), late * (1 - TIME_NUDGE))
        now = Snapshots(self.interpreter, np.array([time]), state, True)
        now.white_noise = white_noise
        rates = np.empty(self.member.start.shape)
        for place, rate in enumerate(now.values(self._terms)):
            rates[place] = rate
        return rates.ravel()

    def _propose_midpoint(self, end: float, white_noise: Floats | None = None) -> Floats:
        """Returns the rates at the step's start."""
        path, length = self.path, end - self.path.time
        early = self._rates(path.time, path.state, white_noise)
        if length > self._shortest_delay:
            path.propose_line(end, path.state + length * early)
        middle = self._rates(path.time + length / 2, path.state + length / 2 * early, white_noise)
        path.propose_line(end, path.state + length * middle)
        return early

    def _accept_if_finite(self) -> None:
        self.has_diverged = not np.isfinite(self.path.proposed_state).all()
        self.path.withdraw() if self.has_diverged else self.path.accept()

    def _noisy_step(self) -> None:
        base, parts = self.duration / self._base_steps, 2**self._halvings
        number = int(self.path.time / base * parts + 1e-6)
        step, part = divmod(number, parts)
        if step != self._noise[0]:
            self._noise = step, self.member.white_noise(step, base, self._halvings)
        end = (number + 1) * base / parts
        if end > self._between[1] - 1e-6 * base / parts:
            end = self._between[1]
        self._propose_midpoint(end, self._noise[1][part])
        self._accept_if_finite()

    def _sliding_step(self) -> None:
        """Sliding makes small moves. A large one shows some other trouble."""
        path = self.path
        end = min(path.time + self.duration / SLIDING_STEPS, self._between[1])
        early = self._propose_midpoint(end)
        moves = np.maximum(abs(path.proposed_state - path.state), abs(early) * (end - path.time))
        if (moves < 0.01 * (1 + np.abs(path.state))).all():
            path.accept()
        else:
            path.withdraw()
            self._change_to(DOP853)

    def _new_stepper(self) -> Any:
        path, end, tolerance = self.path, self._between[1], _TOLERANCES[self._method]
        size = min(1.0, np.abs(path.start).max() or 1.0)
        return self._method(
            self._rates,
            path.time,
            path.state,
            end,
            rtol=tolerance,
            atol=0.1 * tolerance * size,
            first_step=self._step and min(2 * self._step, end - path.time),
        )

    def _adaptive_step(self) -> None:
        """A step that is longer than a delay reads its own polynomial, until that stays put."""
        path = self.path
        self._steps_left -= 1
        if self._steps_left < 0:
            raise TooCostlyError
        longest, passes = self.longest_step, 0
        if self._shortest_delay < np.inf:
            longest = min(longest, max(self._shortest_delay, 2 * (self._step or 0)))
        while stepper := self._attempt(longest):
            before, length = path.proposed_state, stepper.t - path.time
            path.propose_curve(stepper.t, stepper.y, stepper.dense_output())
            allowed = 10 * (stepper.atol + stepper.rtol * np.abs(stepper.y))
            stays_put = passes and (np.abs(stepper.y - before) <= allowed).all()
            if stays_put or length <= self._shortest_delay * (1 + 1e-9):
                path.accept()
                is_cut_short = stepper.status == "finished"
                self._step = max(length, self._step or 0) if is_cut_short else length
                self._stepper = stepper
                return
            passes += 1
            longest = length if passes % _MOST_PASSES else length / 2
        self._hop()

    def _attempt(self, longest: float) -> Any:
        """A copy of SciPy's stepper, one step on; or None if it finds no step."""
        if self._stepper is None and not self._has_finite_rates():  # SciPy would loop for ever
            return None
        with suppress(ValueError):  # Radau's, for a Jacobian that is not finite
            self._stepper = self._stepper or self._new_stepper()
            stepper = copy(self._stepper)
            stepper.max_step = longest
            stepper.step()
            if stepper.status != "failed" and np.isfinite(stepper.y).all():
                return stepper
        return None

    def _has_finite_rates(self) -> bool:
        return bool(np.isfinite(self._rates(self.path.time, self.path.state)).all())

    def _hop(self) -> None:
        """Tiny steps with no test of the error: over a large jump in the law, or on to infinity."""
        self._stepper = self._step = None
        length = 1e-11 * (self.path.time or self.duration)
        for _ in range(32):
            if self.has_diverged or self.path.time >= self._between[1]:
                return
            self._propose_midpoint(min(self.path.time + length, self._between[1]))
            self._accept_if_finite()

    def _change_to(self, method: Any) -> None:
        self._method, self._stepper = method, None
        self._trial = self.path.steps, self.path.time

    def _judge_pace(self, end: float) -> None:
        steps, time = self._trial
        if self.path.steps < steps + _TRIAL:
            return
        pace = (self.path.time - time) / (self.path.steps - steps)
        self._trial, self._paces[self._method] = (self.path.steps, self.path.time), pace
        instants = len(self._instants) - self._instants.searchsorted(self.path.time)
        if pace * (instants + _MOST_SOLVER_STEPS / 8) > end - self.path.time:
            return
        if self.path.start.size > _LARGEST_FOR_RADAU:
            self._paces[Radau] = 0.0
        if max(self._paces.values()) < 1e-2 * self.duration / SLIDING_STEPS:
            self._paces = dict.fromkeys(self._paces, np.inf)
            self._change_to(None)
            return
        other = Radau if self._method is DOP853 else DOP853
        if self._paces[other] > pace:
            self._change_to(other)
        else:  # the law may have changed since the other was tried
            self._paces[other] *= 1.2


def _instants(delays: set[float], periods: set[float], duration: float) -> Floats:
    """When holds change, and as many of the kinks that the delays make of those as are few."""
    if sum(duration / period for period in periods) > _MOST_INSTANTS:
        raise TooCostlyError
    jumps = np.concatenate([[0.0], *(np.arange(0, duration, period) for period in periods)])
    instants = [jumps]
    for count in range(1, 3 if periods else 7):
        most = _MOST_INSTANTS if count == 1 else _MOST_KINKS
        if len(jumps) * len(delays) ** count > most:
            break
        sums = combinations_with_replacement(sorted(delays), count)
        instants += [jumps + sum(some) for some in sums]
    times = np.unique(np.concatenate(instants))
    is_apart = np.diff(times, prepend=0.0) > 0.1 * TIME_NUDGE * times
    return np.append(times[is_apart & (times < duration * (1 - TIME_NUDGE))], duration)
