"""What became of members of one kind, by the dataset's names."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, log, log2, prod
from threading import Event

import numpy as np

from phasebalance.errors import InputError
from phasebalance.kernel.driver.block import ENDED, HEUN, NOT_FINITE, RK4, TAYLOR, Method
from phasebalance.language.system import System
from phasebalance.model.columns import Columns, Floats, Integers, Status, select
from phasebalance.model.laws import graph_of
from phasebalance.model.settings import FINEST_ACCURACY, MOST_STEPS, PATH_ACCURACY, Settings
from phasebalance.simulation.written import chance, noisy
from phasebalance.simulation.written.runner import Runner, Steps
from phasebalance.simulation.written.steps import FIRST_STEPS, Chosen, Refinement

DEFAULT_ACCURACY = 1e-6
_DEFAULT_LIMIT = 2**20 + 2**10
_FINEST_MEASURE = 1e-8  # under Taylor, whose measures take a cubic for each part of a step


class Integration:
    """`refine` divides the steps that were chosen."""

    def __init__(
        self, members: Columns, system: System, settings: Settings, refine: int, cancel: Event
    ) -> None:
        self._members, self._system, self._settings = members, system, settings
        self._refine, self._cancel = refine, cancel
        self._method = _method(system, settings, refine)
        graph = graph_of(members, settings)
        self._runner = Runner(members, system, settings, graph, self._method, cancel)
        self._survey = self._runner.survey()
        _require_fitting(self._survey, self._runner.duration)
        self._first = self._first_steps()
        self._everyone = np.arange(self._runner.count)

    def _first_steps(self) -> Steps:
        settings, duration = self._settings, self._runner.duration
        longest = settings.step or duration / FIRST_STEPS
        if self._method.kind == HEUN:
            longest = duration / chance.base_steps(self._members, settings)
        elif self._method.kind == TAYLOR and not self._system.uses("exp", "tanh"):
            longest = duration  # those two can hide a pulse, of which a series gives no warning
        settings.require_reachable_end(longest)
        instants = duration / self._survey["shortest period"]
        limit = np.maximum(16 * (instants + duration / longest), _DEFAULT_LIMIT)
        if settings.max_steps:
            limit[:] = settings.max_steps
        return Steps(longest, 1.0, limit)

    def history_bytes(self) -> int:
        """What the delays take on one thread, at a typical step."""
        steps = self._first if self._settings.step else self._first._replace(parts=32.0)
        lengths = self._runner.memory_lengths(self._everyone, steps, self._survey)
        return 8 * sum(map(prod, self._runner.memory_shapes(lengths)))

    def chance_shapes(self, noise_steps: int) -> dict[str, tuple[int, int]]:
        """Of the columns that could replace the members' keys, without the member's axis."""
        agents, system = self._runner.program.layout.agents, self._system
        periods = int(self._runner.duration / self._survey["shortest period"].min() + 1e-9) + 1
        if self._settings.step:
            noise_steps = chance.base_steps({}, self._settings)
        shapes = {
            chance.WHITE_NOISE: (noise_steps, agents * system.places("white_noise")),
            chance.LOSS: (periods, self._runner.edge_count),
        }
        return {name: shapes.get(name, (periods, agents)) for name in chance.levels_of(system)}

    def _chosen(self) -> Chosen:
        runner, settings, kind = self._runner, self._settings, self._method.kind
        if settings.step is not None:
            parts = np.full(runner.count, _refined(kind, float(kind != HEUN), self._refine))
            return Chosen(self._run(self._everyone, parts), parts)
        if kind == HEUN:
            outputs, parts = noisy.chosen(runner, self._survey, self._first)
        else:
            accuracy = settings.accuracy or DEFAULT_ACCURACY
            if kind == TAYLOR:
                accuracy = max(self._method.accuracy, _FINEST_MEASURE)
            outputs, parts = Refinement(runner, self._survey, self._first, accuracy).chosen()
        again = np.flatnonzero(runner.named(outputs)["clock outcome"] == ENDED)
        if self._refine > 1 and len(again):
            parts[again] = _refined(kind, parts[again], self._refine)
            outputs[again] = self._run(again, parts[again])
        return Chosen(outputs, parts)

    def _run(self, which: Integers, parts: Floats, times: Floats | None = None) -> Floats:
        def run(some: Integers, steps: Steps) -> Floats:
            if times is None:
                return self._runner.run(some, steps, self._survey)
            return self._runner.paths(some, steps, self._survey, times)

        first = self._first._replace(limit=self._first.limit * self._refine)
        if self._method.kind == HEUN:
            return noisy.by_halvings(run, which, first, parts)
        return run(which, first._replace(parts=parts, limit=first.limit[which]))

    def outcomes(self, times: Floats) -> Columns:
        with np.errstate(all="ignore"):
            outputs, parts = self._chosen()
        outcome = self._runner.named(outputs)["clock outcome"].copy()
        outputs[outcome != ENDED] = np.nan
        found = _named_outcomes(self._runner.named(outputs), outcome, self._system)
        if len(times):
            paths = self._run(self._everyone, parts, times)
            paths[(outcome != ENDED) & (outcome != NOT_FINITE)] = np.nan
            own = np.split(paths, len(self._system.rates), axis=2)
            found |= dict(zip(self._system.rates, own, strict=True))
        lost = np.flatnonzero(outcome != ENDED)
        if self._method.kind == TAYLOR and len(lost):  # a series also fails at a root of zero
            by_rk4 = replace(self._settings, method="rk4", accuracy=None)
            some = select(self._members, lost)
            again = Integration(some, self._system, by_rk4, self._refine, self._cancel)
            for name, values in again.outcomes(times).items():
                found[name][lost] = values
        return found


def _refined(kind: int, parts: Floats | float, refine: int) -> Floats:
    return np.asarray(parts + ceil(log2(refine)) if kind == HEUN else parts * refine)


def _method(system: System, settings: Settings, refine: int) -> Method:
    if settings.method != "taylor":
        return Method(HEUN if system.uses("white_noise") else RK4, 0, 0.0, 0)
    accuracy = max((settings.accuracy or PATH_ACCURACY) / refine**8, FINEST_ACCURACY)
    return Method(TAYLOR, max(ceil(1 - log(accuracy) / 2), 4), accuracy, 0)


def _require_fitting(survey: Mapping[str, Floats], duration: float) -> None:
    """Delays, periods and windows may be any terms of the parameters."""
    delay, period = survey["shortest delay"].min(), survey["shortest period"].min()
    if not delay >= 0:
        raise InputError(f"a delay cannot be negative; got {delay:g}. Give 0 or more")
    if not period > 0:
        raise InputError(f"the period of a hold must be positive; got {period:g}")
    if duration / period > MOST_STEPS:
        raise InputError(
            f"a period of {period:g} would take {duration / period:.3g} steps, and the limit is "
            "1e8; lengthen the period, or shorten the duration"
        )
    if not (survey["first window"].min() >= 0 and survey["shortest window"].min() >= 0):
        raise InputError(
            "a measure's window must begin at 0 or later, and not end before it begins"
        )
    if (last := survey["last window"].max()) > duration * (1 + 1e-12):
        raise InputError(
            f"a measure's window goes on to {last:g}, past duration = {duration:g}; "
            "shorten the window or lengthen duration"
        )


def _named_outcomes(outputs: Mapping[str, Floats], outcome: Floats, system: System) -> Columns:
    found: Columns = {f"final_{state}": outputs[f"final {state}"] for state in system.rates}
    has_settled = outcome == ENDED
    if system.until is not None:
        has_settled &= np.isfinite(outputs["settling time"])
        found["settling_time"] = np.where(has_settled, outputs["settling time"], np.nan)
    for name, term in system.measures.items():
        values = outputs[f"measure {name}"]
        found |= (
            {name: values > 0, f"{name}_margin": values} if term.is_condition else {name: values}
        )
    status = np.where(outcome == NOT_FINITE, Status.DIVERGED, Status.UNSETTLED)
    found["status"] = np.where(has_settled, Status.SETTLED, status).astype(np.int8)
    return {name: np.ascontiguousarray(values) for name, values in found.items()}
