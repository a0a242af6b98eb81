"""The kernel's way in: members that a method can advance, and that can be read."""

from threading import Event
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasebalance.kernel.tuned import rk4, series, tail, taylor
from phasebalance.kernel.tuned.block import (
    CLOSING,
    STATE_FIELDS,
    Agent,
    Buffers,
    Constants,
    MemberArrays,
    Specialised,
    State,
    Variant,
    rows_for,
)
from phasebalance.kernel.tuned.scheduler import Queue, Work
from phasebalance.kernel.vectors.lanes import WIDTH, Floats
from phasebalance.kernel.vectors.records import field_names, memory_for

# Bursts × rows × harmonics in one call: about ten milliseconds. Between calls Python hears
# Ctrl-C, and slow members go to the back of the queue, so that they end side by side.
_WORK_PER_CALL = 20_000
_SKEW = 8  # keeps the fields of a member off each other's cache sets


class Groups(NamedTuple):
    """The members' start, and their law."""

    heading: Floats  # (member, agent), in the turning frame, where ω acts on positions alone
    gain: Floats
    positions: tuple[Floats, Floats] | None
    omega: Floats
    weights: Floats  # of the law's harmonics


class Stopping(NamedTuple):
    """When members stop, and what is watched on the way."""

    tolerance: float
    stop_early: bool  # once balanced or at rest
    tail_reach: float = 0.0  # close the tail once no agent has further than this to turn
    watch_borders: bool = False


class Integrator:
    """Members on their way, each with a unit of time of its own. Methods derive from this."""

    unrolled: tuple[int, ...]  # the numbers of agents that have variants of their own
    fewest_wide: int  # from so many agents on, one member fills the lanes

    def __init__(self, groups: Groups, goal: Stopping, unit: Floats, cancel: Event | None) -> None:
        count, agents = groups.heading.shape
        x, y = groups.positions or np.empty((2, 0, agents))
        self.heading = np.array(groups.heading, order="C")
        self.x, self.y = np.array(x, order="C"), np.array(y, order="C")
        gain = np.require(groups.gain, requirements=["C", "W"])

        table = np.zeros((STATE_FIELDS, count + _SKEW))
        # Read-only, so that a row of the table cannot be replaced where it should be filled.
        self.state = MappingProxyType(dict(zip(field_names(State), table[:, :count], strict=True)))
        for name in ("settled_at", "end", "border"):
            self.state[name][:] = np.inf
        self.state["tail_reach"][:] = min(goal.tail_reach, tail.LONGEST_REACH)
        self.state["unit"][:] = self.unit = unit
        if groups.positions:
            self.state["spin"][:] = groups.omega * unit

        self._members = MemberArrays(self.heading, gain, self.x, self.y, table)
        self._constants = Constants(
            agents=agents,
            weights=np.array(groups.weights),
            balanced=(goal.tolerance * agents) ** 2,
            stop_early=goal.stop_early,
            watch_borders=goal.watch_borders and agents > 2,
        )
        self._variant = Variant(
            agents=agents if agents in self.unrolled else 0,
            wide=agents >= self.fewest_wide,
            positions=bool(groups.positions),
            turning=bool(groups.positions and groups.omega.any()),
            overtones=len(groups.weights) > 1,
        )
        self._rows = rows_for(agents, self._variant.wide)
        self._cancel = cancel
        self.bursts = 0  # taken by the method, however many lanes were busy

    def _work_rows(self) -> int:
        raise NotImplementedError

    def _advance(self, queue: Queue, memory: Buffers) -> Work:
        raise NotImplementedError

    def end_at(self, seconds: float) -> None:
        self.state["end"][:] = seconds / self.state["unit"]

    def run(self, step_limit: Floats | float) -> None:
        """Go on until each member has ended, or has taken `step_limit` steps in all."""
        needed = self.state["next_terms"]
        needed[:] = self.state["most_terms"]
        self.state["step_limit"][:] = step_limit
        memory = Buffers(
            state=memory_for(STATE_FIELDS),
            agents=memory_for(self._rows, len(field_names(Agent))),
            work=memory_for(self._work_rows()),
            member_in_lane=np.zeros(WIDTH, np.int64),
        )
        while needed.any():  # until all have ENDED
            highest = int(needed.max())
            terms = highest if highest > 0 else int(CLOSING)
            self._serve(np.flatnonzero(needed == terms), terms, memory)

    def _serve(self, waiting: NDArray[np.int64], terms: int, memory: Buffers) -> None:
        bursts = max(1, _WORK_PER_CALL // (self._rows * len(self._constants.weights)))
        while len(waiting):
            if self._cancel and self._cancel.is_set():
                raise KeyboardInterrupt
            queue = Queue(waiting, terms, bursts)
            if terms == CLOSING:
                taken, _ = tail.close(
                    self._tail_variant(), self._members, self._constants, queue, memory
                )
            else:
                taken, bursts_done = self._advance(queue, memory)
                self.bursts += bursts_done
            waiting = waiting[taken:]

    def _tail_variant(self) -> Specialised:
        """Closing is little of the work, so few variants serve. It needs no turning frame."""
        return Specialised(self._variant._replace(agents=0, positions=True, turning=False))

    def order_parameter(self) -> Floats:
        return np.sqrt(self.state["order"]) / self._constants.agents

    def balanced(self) -> NDArray[np.bool_]:
        return self.state["imbalance"] < self._constants.balanced

    def resting(self) -> NDArray[np.bool_]:
        return self.state["resting"] > 0

    def lasting_heading(self) -> Floats:
        """The headings, less what depends on the moment at which the member was stopped."""
        return self.heading

    def stopping_time(self) -> Floats:
        return self.state["time"] * self.state["unit"]

    def settling_time(self) -> Floats:
        return self.state["settled_at"] * self.state["unit"]

    def border_distance(self) -> Floats:
        """See `law.note_border`. It is 0 for a start that is its own mirror image."""
        return np.sqrt(self.state["border"])

    def peak_turn_rate(self, omega: Floats) -> Floats:
        left = omega + self.state["highest_rate"] / self.state["unit"]
        right = omega + self.state["lowest_rate"] / self.state["unit"]
        return np.maximum(left, -right)


class RK4(Integrator):
    """Each member has a fixed step. `largest_gain` is its max |K|."""

    unrolled = (2, 3, 4)
    fewest_wide = 128

    def __init__(
        self,
        groups: Groups,
        goal: Stopping,
        step: Floats,
        largest_gain: Floats,
        cancel: Event | None = None,
    ) -> None:
        super().__init__(groups, goal, step, cancel)
        most_terms, series_reach = rk4.series_needed(
            step * largest_gain, self.state["spin"], groups.weights, self._constants.agents
        )
        self.state["most_terms"][:] = most_terms
        self.state["series_reach"][:] = series_reach
        # A tail can be closed only between bursts, so shorter ones waste fewer steps.
        self.burst_steps = 8 if goal.tail_reach else 16

    def _work_rows(self) -> int:
        return self._rows * len(field_names(rk4.Sums))

    def _advance(self, queue: Queue, memory: Buffers) -> Work:
        return rk4.advance(
            Specialised(self._variant),
            self._members,
            self._constants,
            queue,
            memory,
            self.burst_steps,
        )


class Taylor(Integrator):
    """Each member chooses its steps. No agent may turn by much more than a radian in a `unit`."""

    unrolled: tuple[int, ...] = (3,)
    fewest_wide = 48

    def __init__(
        self,
        groups: Groups,
        goal: Stopping,
        unit: Floats,
        accuracy: float,
        cancel: Event | None = None,
    ) -> None:
        super().__init__(groups, goal, unit, cancel)
        self.order, self._accuracy = taylor.order_for(accuracy), accuracy
        self.state["most_terms"][:] = self.order
        self._paths = self._empty_paths(np.empty(0))

    @classmethod
    def memory_needed(cls, agents: int, harmonics: int, accuracy: float) -> int:
        """In bytes, for the series."""
        rows = rows_for(agents, agents >= cls.fewest_wide)
        terms = series.terms_needed(rows, harmonics, taylor.order_for(accuracy))
        return terms * len(field_names(series.Coefficient)) * WIDTH * 8

    def record(self, times: Floats) -> taylor.Paths:
        """Paths that `run` will fill. It ends at the last of the times."""
        self.end_at(times[-1])
        self._paths = self._empty_paths(times)
        return self._paths

    def _empty_paths(self, times: Floats) -> taylor.Paths:
        def path(start: Floats) -> Any:
            return np.full((len(start), len(times), self._constants.agents), np.nan)

        recorded = np.zeros(len(self.heading) if len(times) else 0, np.int64)
        return taylor.Paths(times, recorded, path(self.heading), path(self.x), path(self.y))

    def _work_rows(self) -> int:
        terms = series.terms_needed(self._rows, len(self._constants.weights), self.order)
        return terms * len(field_names(series.Coefficient))

    def _advance(self, queue: Queue, memory: Buffers) -> Work:
        return taylor.advance(
            Specialised(self._variant),
            self._members,
            self._constants,
            queue,
            memory,
            self._accuracy,
            self._paths,
        )
