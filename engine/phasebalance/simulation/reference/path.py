"""A member's states at any time so far: one polynomial for each step."""

from collections.abc import Callable

import numpy as np

from phasebalance.model.columns import Floats

DEGREE = 7  # that of DOP853's own polynomials
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_MOST_NUMBERS = 2**26


class TooCostlyError(Exception):
    """The member would take more time or memory than a confirmation is worth."""


class Path:
    """A step is first proposed and then accepted, so that a short delay can read from within it."""

    def __init__(self, start: Floats, degree: int) -> None:
        self.start = self.state = self.proposed_state = start
        self.time, self.steps, self._known = 0.0, 0, 0
        self._knots = np.zeros(3)
        self._powers = np.arange(degree + 1)
        self._polynomials = np.zeros((2, degree + 1, len(start)))

    @property
    def knots(self) -> Floats:
        """The times at which the accepted steps start and end."""
        return self._knots[: self.steps + 1]

    def at(self, times: Floats) -> Floats:
        """The states, with time as the first axis. Before time 0 they are the initial ones."""
        if not self._known:
            return np.tile(self.start, (len(times), 1))
        times = np.maximum(times, 0.0)
        step = self._knots[1 : self._known].searchsorted(times, "right")
        early, late = self._knots[step], self._knots[step + 1]
        within = 2 * (times - early) / (late - early) - 1
        states = (within[:, None, None] ** self._powers @ self._polynomials[step])[:, 0]
        states[times == 0] = self.start
        return states

    def propose_line(self, end: float, state: Floats) -> None:
        polynomial = self._next_polynomial(end, state)
        polynomial[0], polynomial[1] = self.state / 2 + state / 2, state / 2 - self.state / 2
        polynomial[2:] = 0

    def propose_curve(self, end: float, state: Floats, curve: Callable[[Floats], Floats]) -> None:
        polynomial = self._next_polynomial(end, state)
        changes = curve(self.time + (end - self.time) * (_NODES + 1) / 2).T - self.state
        polynomial[:] = _FIT @ changes
        polynomial[0] += self.state

    def _next_polynomial(self, end: float, state: Floats) -> Floats:
        if self.steps == len(self._polynomials):
            if 2 * self._polynomials.size > _MOST_NUMBERS:
                raise TooCostlyError
            self._polynomials = np.concatenate([self._polynomials] * 2)
            self._knots = np.concatenate([self._knots] * 2)
        self._known = self.steps + 1
        self._knots[self._known], self.proposed_state = end, state
        return self._polynomials[self.steps]

    def accept(self) -> None:
        self.steps += 1
        self.time, self.state = float(self._knots[self.steps]), self.proposed_state

    def withdraw(self) -> None:
        self._known = self.steps
