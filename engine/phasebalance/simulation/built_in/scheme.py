"""One pass of the kernel over some members, by one method at one fineness."""

from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np

from phasebalance.errors import InputError
from phasebalance.kernel.tuned.integrator import RK4, Groups, Integrator, Stopping, Taylor
from phasebalance.kernel.tuned.order import compare_order
from phasebalance.model.built_in import largest_gain
from phasebalance.model.columns import (
    Columns,
    Floats,
    Status,
    agent_count,
    concatenate,
    over_agents,
    select,
)
from phasebalance.model.inputs import DEFAULT_STEPS, MOST_STEPS
from phasebalance.model.settings import Settings, require_reachable_end
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.built_in.general_law import GeneralRun, is_noisy
from phasebalance.simulation.written.runner import Timing
from phasebalance.tolerances import (
    ACCURACY_FEW,
    FINEST_ACCURACY,
    PATH_ACCURACY,
    PLAIN_FROM,
    STRIDE_PATH,
    TAIL_REACH_FEW,
    TAIL_REACH_FEW_TAYLOR,
    TAIL_REACH_MANY,
    TAIL_REACH_PATH,
    TYPED_ROUNDING,
)

_MOST_SERIES_BYTES = 2**31
_MOST_SERIES_HARMONICS = 256  # on generated code, whose length grows with them
_RK4_FOR_TAYLOR = 8  # divides the default step, where RK4 stands in
Run = Integrator | GeneralRun


@dataclass(frozen=True)
class Scheme:
    settings: Settings
    accuracy: float | None  # of the Taylor method; None for RK4
    refine: float  # divides the step
    cancel: Event = field(default_factory=Event)

    @classmethod
    def chosen(cls, members: Columns, settings: Settings, refine: int, cancel: Event) -> "Scheme":
        if settings.method == "rk4":
            return cls(settings, None, refine, cancel)
        scheme = cls(settings, step_rule.taylor_accuracy(members, settings), refine, cancel)
        if settings.is_general(members):
            by_rk4 = cls(settings, None, _RK4_FOR_TAYLOR * refine, cancel)
            harmonics = len(settings.weights(agent_count(members)))
            return scheme if harmonics <= _MOST_SERIES_HARMONICS else by_rk4
        if scheme.series_bytes(members) > _MOST_SERIES_BYTES:
            agents = agent_count(members)
            raise InputError(
                f"the taylor method needs over 2 GB for this law with {agents:,} "
                'agents; use method = "rk4"'
            )
        return scheme

    def series_bytes(self, members: Columns) -> int:
        agents = agent_count(members)
        return Taylor.memory_needed(agents, len(self.settings.weights(agents)), self._step_error())

    def _step_error(self) -> float:
        """Refining does to the Taylor method's error what it does to RK4's."""
        return max((self.accuracy or 0.0) / self.refine**4, FINEST_ACCURACY)

    def run(self, members: Columns) -> Run:
        """Integrate until all members have ended."""
        if not self.settings.is_general(members):
            return self._run_tuned(members)
        general = self._general(members)
        general.run()
        return general

    def _general(self, members: Columns, last_time: float | None = None) -> GeneralRun:
        """With a `last_time`, it is a run that records up to that time."""
        settings, halves, accuracy = self.settings, 1, None
        if self.accuracy is not None:
            step = step_rule.longest_taylor_step(members, settings) / self.refine
            limit, accuracy = np.full(len(step), float(self._taylor_limit())), self._step_error()
        elif is_noisy(members):  # it is drawn on the unrefined step, so that finer runs share it
            halves = 2 ** round(np.log2(self.refine))
            step, limit = step_rule.steps(members, settings)
        else:
            step, limit = self._steps(members)
        duration = step * limit
        if last_time is not None:
            duration, limit = step * (last_time // step + 1), np.full(len(step), np.inf)
        if settings.duration is not None:
            duration = np.full(len(step), settings.duration)
        timing = Timing(duration, step, is_fixed=True, may_stop=settings.duration is None)
        return GeneralRun(members, settings, timing, limit, accuracy, halves, self.cancel)

    def _taylor_limit(self) -> float:
        usual = DEFAULT_STEPS if self.settings.duration is None else MOST_STEPS
        return (self.settings.max_steps or usual) * self.refine

    def _run_tuned(self, members: Columns) -> Integrator:
        settings = self.settings
        goal = Stopping(
            settings.tolerance,
            stop_early=settings.duration is None,
            tail_reach=self._tail_reach(members),
            watch_borders=settings.controls_error,
        )
        groups = self._groups(members)
        if self.accuracy is None:
            step, limit = self._steps(members)
            integrator = self._rk4(groups, goal, step)
            if settings.duration is not None:
                integrator.end_at(settings.duration)
            integrator.run(limit)
            return integrator
        taylor = self._taylor(members, goal)
        if settings.duration is not None:
            taylor.end_at(settings.duration)
        taylor.run(self._taylor_limit())
        return taylor

    def _groups(self, members: Columns) -> Groups:
        positions = (members["initial_x"], members["initial_y"]) if "initial_x" in members else None
        weights = self.settings.weights(agent_count(members))
        heading, gain = members["initial_heading"], members["gain"]
        return Groups(heading, gain, positions, members["omega"], weights)

    def _rk4(self, groups: Groups, goal: Stopping, step: Floats) -> RK4:
        return RK4(groups, goal, step, largest_gain(groups.gain), self.cancel)

    def _steps(self, members: Columns) -> tuple[Floats, Floats]:
        step, limit = step_rule.steps(members, self.settings)
        if self.refine == 1:
            return step, limit
        if self.settings.duration is None:
            return step / self.refine, np.ceil(limit * self.refine)
        count = np.ceil(np.rint(self.settings.duration / step) * self.refine)
        return self.settings.duration / count, np.minimum(count, np.ceil(limit * self.refine))

    def _taylor(self, members: Columns, goal: Stopping) -> Taylor:
        unit = step_rule.time_scale(members, self.settings)
        require_reachable_end(STRIDE_PATH * unit.min(), self.settings)
        return Taylor(self._groups(members), goal, unit, self._step_error(), self.cancel)

    def _tail_reach(self, members: Columns) -> float:
        settings, agents = self.settings, agent_count(members)
        classical = settings.step is not None or self.refine >= PLAIN_FROM
        if classical or settings.duration is not None or len(settings.weights(agents)) > 1:
            return 0.0
        if self.accuracy is None:
            usual = TAIL_REACH_FEW if agents <= 3 else TAIL_REACH_MANY
            reach = TAIL_REACH_PATH if step_rule.path_matters(members, settings) else usual
            return reach / self.refine**2
        if self.accuracy == ACCURACY_FEW and settings.controls_error:
            return TAIL_REACH_FEW_TAYLOR / self.refine**2
        return float(np.sqrt(self._step_error()))

    def paths(self, members: Columns, times: Floats) -> Columns:
        """A run of its own, with no tail closed and no early stop, so it changes no outcome."""
        goal, scheme = Stopping(self.settings.tolerance, stop_early=False), self
        if self.accuracy is not None:
            accuracy = self.settings.accuracy or min(self.accuracy, PATH_ACCURACY)
            scheme = replace(self, accuracy=accuracy)
        if self.settings.is_general(members):
            return scheme._general(members, times[-1]).paths(times)
        if self.accuracy is None:
            paths = self._rk4_paths(members, times, goal)
        else:
            taylor = scheme._taylor(members, goal)
            recorded = taylor.record(times)
            taylor.run(MOST_STEPS)
            paths = {"heading": recorded.heading}
            if "initial_x" in members:
                paths |= {"x": recorded.x, "y": recorded.y}
        paths["heading"] += np.outer(members["omega"], times)[..., None]
        return paths

    def _rk4_paths(self, members: Columns, times: Floats, goal: Stopping) -> Columns:
        """Each time is one short step off the member's own grid, so recording changes no result."""
        step, _ = self._steps(members)
        on_grid = self._rk4(self._groups(members), goal, step)
        found = []
        for some in np.array_split(times, min(1 + len(times) * len(step) // 2**12, len(times))):
            whole_steps, states = np.floor(some[:, None] / step * (1 + TYPED_ROUNDING)), []
            for count in whole_steps:
                on_grid.run(count)
                states.append([on_grid.heading.copy(), on_grid.x.copy(), on_grid.y.copy()])
            copies = select(members, np.tile(np.arange(len(step)), len(some)))
            starts = [np.concatenate(own) for own in zip(*states, strict=True)]
            rest = np.maximum(some[:, None] - whole_steps * step, 0)
            found.append(
                self._off_the_grid(copies, starts, whole_steps.ravel(), rest.ravel(), goal)
            )
        return {
            name: path.reshape(len(times), len(step), -1).swapaxes(0, 1).copy()
            for name, path in concatenate(found).items()
        }

    def _off_the_grid(
        self, members: Columns, starts: list[Floats], steps: Floats, rest: Floats, goal: Stopping
    ) -> Columns:
        """The states `rest` seconds after those that so many whole steps have led to."""
        groups, (heading, x, y) = self._groups(members), starts
        step, _ = self._steps(members)
        frame = (groups.omega * steps * step)[:, None]
        there = groups._replace(heading=heading + frame, positions=groups.positions and (x, y))
        integrator = self._rk4(there, goal, rest)
        integrator.run(1.0)
        places = {"x": integrator.x, "y": integrator.y} if groups.positions else {}
        return {"heading": integrator.heading - frame, **places}

    def coarser(self) -> "Scheme":
        return replace(self, refine=self.refine / 2)


def _mean(of_agents: Floats) -> Floats:
    return over_agents(np.add, of_agents) / of_agents.shape[1]


def outcomes_of(members: Columns, integrator: Run) -> Columns:
    if isinstance(integrator, GeneralRun):
        return integrator.outcomes()
    settled = integrator.balanced()
    status = np.where(integrator.resting(), np.int8(Status.STUCK), np.int8(Status.UNSETTLED))
    status[settled] = Status.SETTLED
    order = compare_order(members["initial_heading"], integrator.heading)
    outcomes: Columns = {
        "final_heading": integrator.heading,
        "reference_direction": order.reference_direction,
        "order_parameter": integrator.order_parameter(),
        "settling_time": np.where(settled, integrator.settling_time(), np.nan),
        "order_kept": order.kept,
        "peak_turn_rate": integrator.peak_turn_rate(members["omega"]),
        "status": status,
    }
    if "initial_x" in members:
        outcomes["final_x"], outcomes["final_y"] = integrator.x, integrator.y
        outcomes["centroid_x"] = _mean(integrator.x)
        outcomes["centroid_y"] = _mean(integrator.y)
    return outcomes
