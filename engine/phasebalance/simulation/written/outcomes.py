"""What became of members of one kind, by the dataset's names."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, log
from threading import Event

import numpy as np

from phasebalance.kernel.driver.block import (
    ENDED,
    HEUN,
    NOT_FINITE,
    RK4,
    TAYLOR,
    Method,
)
from phasebalance.language.law import System
from phasebalance.language.terms import AGENT
from phasebalance.model.columns import (
    Columns,
    Floats,
    Status,
    agent_count,
    select,
    size,
)
from phasebalance.model.graph import Graph
from phasebalance.model.settings import Settings, require_reachable_end
from phasebalance.simulation.written.runner import (
    LOSS,
    WHITE_NOISE,
    Runner,
    Timing,
    base_steps,
    levels_of,
)
from phasebalance.simulation.written.steps import ChosenSteps, Refinement, choose_steps_under_noise
from phasebalance.tolerances import (
    DEFAULT_ACCURACY,
    FINEST_ACCURACY,
    FINEST_MEASURE,
    FIRST_STEPS,
    PATH_ACCURACY,
)

_TYPICAL_PARTS = 32


class Integration:
    """`refine` divides the steps that were chosen. A built-in law brings its own `timing`."""

    def __init__(
        self,
        members: Columns,
        system: System,
        settings: Settings,
        refine: int,
        cancel: Event,
        timing: Timing | None,
        graph: Graph | None,
    ) -> None:
        self._members, self._system, self._settings = members, system, settings
        self._graph = graph
        self._refine, self._cancel, self._given_timing = refine, cancel, timing
        self._method = _method(system, settings, refine)
        timing = timing or self._timing()
        self._runner = Runner(members, system, settings, graph, self._method, timing, cancel)
        self._everyone = np.arange(self._runner.count)
        self._steps: ChosenSteps | None = None
        self.end_time = np.full(self._runner.count, np.nan)  # which `outcomes` finds

    def _timing(self) -> Timing:
        settings, duration = self._settings, self._settings.duration
        assert duration is not None
        longest = settings.step or duration / FIRST_STEPS
        if self._method.kind == HEUN:
            longest = duration / base_steps(self._members, settings)
        elif self._method.kind == TAYLOR and not self._system.uses("exp", "tanh"):
            longest = duration  # those two can hide a pulse, of which a series gives no warning
        require_reachable_end(longest, settings)
        ones, may_stop = np.ones(size(self._members)), self._system.until is not None
        return Timing(duration * ones, longest * ones, settings.step is not None, may_stop)

    def history_bytes(self) -> int:
        """What the delays take on one thread, at a typical step."""
        return self._runner.history_bytes(1 if self._runner.timing.is_fixed else _TYPICAL_PARTS)

    def chance_shapes(self, noise_steps: int) -> dict[str, tuple[int, int]]:
        """Of the columns that could replace the members' keys, without the member's axis."""
        runner, system = self._runner, self._system
        agents, timing = runner.program.layout.agents, runner.timing
        periods = int((timing.duration / runner.survey["shortest period"]).max() + 1e-9) + 1
        if timing.is_fixed:
            noise_steps = round((timing.duration / timing.longest_step).max())
        shapes = {
            WHITE_NOISE: (noise_steps, agents * system.places("white_noise")),
            LOSS: (periods, len(runner.edge_list.senders)),
        }
        return {name: shapes.get(name, (periods, agents)) for name in levels_of(system)}

    @property
    def _chosen(self) -> ChosenSteps:
        """Not a `cached_property`, whose lock in Python 3.11 would let only one thread run."""
        self._steps = self._steps or self._choose_steps()
        return self._steps

    @np.errstate(all="ignore")
    def _choose_steps(self) -> ChosenSteps:
        runner, kind = self._runner, self._method.kind
        factor = 2 ** (self._refine - 1).bit_length() if kind == HEUN else self._refine
        if runner.timing.is_fixed:
            runner.limit *= factor
            parts = np.full(runner.count, float(factor))
            return ChosenSteps(runner.run(self._everyone, parts), parts)
        if kind == HEUN:
            outputs, parts = choose_steps_under_noise(runner)
        else:
            accuracy = self._settings.accuracy or DEFAULT_ACCURACY
            if kind == TAYLOR:
                accuracy = max(self._method.accuracy, FINEST_MEASURE)
            outputs, parts = Refinement(runner, accuracy).choose_steps()
        again = np.flatnonzero(runner.named(outputs)["clock outcome"] == ENDED)
        if factor > 1 and len(again) and (kind != TAYLOR or runner.program.watches):
            runner.limit *= factor
            parts[again] *= factor
            outputs[again] = runner.run(again, parts[again])
        return ChosenSteps(outputs, parts)

    def step_times(self, member: int) -> Floats:
        """As many times as a member takes steps, evenly spread over its run."""
        ended = self._runner.named(self._chosen.outputs)
        return np.linspace(0, ended["clock now"][member], int(ended["clock steps"][member]) + 2)

    def paths(self, times: Floats) -> Columns:
        return self._runner.paths(self._chosen.parts, times)

    def outcomes(self, times: Floats) -> Columns:
        outputs = self._chosen.outputs
        named = self._runner.named(outputs)
        outcome = named["clock outcome"].copy()
        for state in self._system.rates:  # a series misses a rate that is NaN and constant
            if not (is_finite := np.isfinite(named[f"final {state}"])).all():
                outcome[~is_finite.all(axis=1) & (outcome == ENDED)] = NOT_FINITE
        if (outcome != ENDED).any():
            named = self._runner.named(np.where((outcome == ENDED)[:, None], outputs, np.nan))
        self.end_time = named["clock now"]
        found = named_outcomes(named, outcome, self._system)
        for state, path in self.paths(times).items() if len(times) else ():
            path[(outcome != ENDED) & (outcome != NOT_FINITE)] = np.nan
            found[state] = path
        lost = np.flatnonzero(outcome != ENDED)
        if self._method.kind == TAYLOR and len(lost) and not self._given_timing:
            by_rk4 = replace(self._settings, method="rk4", accuracy=None)
            some = select(self._members, lost)  # a series also fails at a root of zero
            again = Integration(
                some, self._system, by_rk4, self._refine, self._cancel, None, self._graph
            )
            for name, values in again.outcomes(times).items():
                found[name][lost] = values
        return found


def _method(system: System, settings: Settings, refine: int) -> Method:
    if settings.method != "taylor":
        return Method(HEUN if system.uses("white_noise") else RK4, 0, 0.0, 0)
    return taylor_method(max((settings.accuracy or PATH_ACCURACY) / refine**8, FINEST_ACCURACY))


def taylor_method(accuracy: float) -> Method:
    return Method(TAYLOR, max(ceil(-log(accuracy) / 2), 4), accuracy, 0)


def named_outcomes(outputs: Mapping[str, Floats], outcome: Floats, system: System) -> Columns:
    found: Columns = {f"final_{state}": outputs[f"final {state}"] for state in system.rates}
    agents, has_settled = agent_count(found), outcome == ENDED
    if system.until is not None:
        has_settled &= np.isfinite(outputs["settling time"])
        found["settling_time"] = np.where(has_settled, outputs["settling time"], np.nan)
    for name, term in system.measures.items():
        found[name] = outputs[f"measure {name}"]
        if term.level == AGENT and found[name].ndim == 1:  # it turned out alike for all of them
            found[name] = np.repeat(found[name][:, None], agents, axis=1)
        if term.is_condition:
            found[name], found[f"{name}_margin"] = found[name] > 0, found[name]
    status = np.where(outcome == NOT_FINITE, Status.DIVERGED, Status.UNSETTLED)
    found["status"] = np.where(has_settled, Status.SETTLED, status).astype(np.int8)
    return {name: np.array(values, order="C") for name, values in found.items()}
