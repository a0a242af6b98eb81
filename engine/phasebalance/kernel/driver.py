"""The kernel's way in: an ensemble that can be advanced, and read."""

from threading import Event

import numpy as np
from numpy.typing import NDArray

from phasebalance.kernel import block as at
from phasebalance.kernel.block import Floats, Members, empty_rows
from phasebalance.kernel.form import Form
from phasebalance.kernel.lanes import WIDTH
from phasebalance.kernel.refill import advance
from phasebalance.kernel.rk4 import BURST
from phasebalance.kernel.trig import TURN_RANGE

# Bursts × agents × harmonics in one call: about ten milliseconds. Between calls Python hears
# Ctrl-C, and slow members go to the back of the queue, so that they end side by side.
_WORK_PER_CALL = 20_000
_MOST_AGENTS_UNROLLED = 4


class Integrator:
    """Members on their way, each with a fixed step of its own.

    Headings are in the turning frame, where ω does not enter; it acts on positions alone.
    `weights` are those of the law's harmonics, and `largest_gain` is each member's max |K|.
    """

    def __init__(
        self,
        heading: Floats,
        gain: Floats,
        positions: tuple[Floats, Floats] | None,
        *,
        weights: Floats,
        omega: Floats,
        step: Floats,
        largest_gain: Floats,
    ) -> None:
        count, agents = heading.shape
        state = np.zeros((at.STATE_FIELDS, count))
        state[at.STEP], state[at.SETTLED_AT] = step, np.inf
        if positions:
            state[at.SPIN] = omega * step
        terms, state[at.REACH] = _series_needed(
            step * largest_gain, state[at.SPIN], weights, agents
        )
        x, y = positions or np.empty((2, 0, agents))
        heading, x, y = (np.array(values, order="C") for values in (heading, x, y))
        gain = np.require(gain, requirements=["C", "W"])
        self._members = Members(heading, gain, x, y, state, terms.copy(), terms)
        self._weights = np.array(weights)
        self._form = Form(
            agents=agents if agents <= _MOST_AGENTS_UNROLLED else 0,
            positions=bool(positions),
            turning=bool(state[at.SPIN].any()),
            overtones=len(weights) > 1,
        )
        self.heading, self.x, self.y, self.steps = heading, x, y, state[at.STEPS]
        self.lane_steps = 0  # taken by all the lanes, busy or idle

    def run(
        self, limit: Floats | float, tolerance: float, stop_early: bool, cancel: Event | None = None
    ) -> None:
        """Go on until each member has taken `limit` steps in all or, if `stop_early`, has ended."""
        members = self._members
        count, agents = members.heading.shape
        members.state[at.LIMIT] = limit
        members.terms[:] = members.full_terms
        bursts = max(1, _WORK_PER_CALL // (agents * len(self._weights)))
        rest = (
            self._weights,
            tolerance,
            stop_early,
            bursts,
            empty_rows(agents),
            np.empty(WIDTH, "i8"),
        )
        while members.terms.any():
            for terms in range(members.terms.max(), 0, -1):
                start = 0
                while start < count:
                    if cancel and cancel.is_set():
                        raise KeyboardInterrupt
                    start, used = advance(self._form, members, start, terms, *rest)
                    self.lane_steps += used * BURST * WIDTH

    def order_parameter(self) -> Floats:
        return np.asarray(np.sqrt(self._members.state[at.ORDER]) / self.heading.shape[1])

    def balanced(self, tolerance: float) -> NDArray[np.bool_]:
        threshold = (tolerance * self.heading.shape[1]) ** 2
        return np.asarray(self._members.state[at.IMBALANCE] < threshold)

    def resting(self) -> NDArray[np.bool_]:
        return np.asarray(self._members.state[at.RESTING] > 0)

    def settling_time(self) -> Floats:
        state = self._members.state
        return np.asarray(state[at.SETTLED_AT] * state[at.STEP])

    def peak_turn_rate(self, omega: Floats) -> Floats:
        state = self._members.state
        left, right = state[at.MOST_LEFT : at.MOST_RIGHT + 1] * (2 / state[at.STEP])
        return np.asarray(np.maximum(omega + left, -omega - right))


def _series_needed(
    stride: Floats, spin: Floats, weights: Floats, agents: int
) -> tuple[NDArray[np.int8], Floats]:
    """The terms that cover any turn that a member can make, and its REACH. `stride` is h·max|K|."""
    total = np.abs(weights).sum()
    # Each of the other agents pulls by at most the peak of Σ w_m sin mx.
    pull = min(total, 1.01 * np.abs(np.fft.rfft([0, *weights], 64 * len(weights)).imag).max())
    largest_turn = stride * (pull * (agents - 1) / agents) + np.abs(spin)
    terms = np.ones(len(stride), np.int8)
    for covered in TURN_RANGE[1:][TURN_RANGE[1:] < largest_turn.max()]:
        terms += largest_turn > covered
    if terms.max() >= len(TURN_RANGE):
        raise ValueError("the step turns agents further than the series reach")
    # A turn of x moves the m-th harmonic by at most m·x, which bounds each stage by the last.
    q = stride * (np.abs(weights) @ np.arange(1, len(weights) + 1))
    growth = 1 + q * (1 + q * (0.5 + 0.25 * q))
    return terms, agents / np.maximum(stride * total * growth, 1e-100)
