"""An independent integrator: SciPy's DOP853 on the `equations`, with none of the kernel.

With noise it is Heun's method in NumPy, on the member's own noise and steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq, minimize_scalar

from phasebalance.model.columns import (
    Columns,
    Floats,
    Status,
    concatenate,
    select,
    size,
    whole_turns,
)
from phasebalance.model.laws import is_classic
from phasebalance.model.noise import normals
from phasebalance.model.settings import Settings, largest_gain
from phasebalance.simulation.equations import Equations

_HORIZON = 1e6  # in units of 1/max|K|
_SAMPLES_IN_A_STEP = 16


class _Path(NamedTuple):
    """With the names that SciPy gives its own."""

    t: Floats
    y: Floats
    sol: Callable[[Any], Floats]


class Reference:
    """One member, solved. Headings are in the turning frame."""

    def __init__(self, member: Columns, settings: Settings) -> None:
        self.member, self.settings = member, settings
        self.equations = Equations(member, settings)
        self.agents, self.omega = self.equations.agents, self.equations.omega
        self.is_classic, self.noise = is_classic(member, settings), float(member.get("noise", 0))
        self.pulls = np.abs(member["gain"]) if self.is_classic else self.equations.pulls
        self.scale = self.pulls.max() or 1.0
        self.start = np.concatenate(
            [
                member[name]
                for name in ("initial_heading", "initial_x", "initial_y")
                if name in member
            ]
        )
        self.solution = self._solve(settings.duration)

    def _rates(self, state: Floats) -> Floats:
        return self.equations.rates(state[: self.agents])

    def _imbalance(self, state: Floats) -> float:
        """A group that only passes through its goal has not met it."""
        drift = 0.0 if self.is_classic else np.ptp(self._rates(state)) / (8 * self.scale)
        return max(self.equations.shortfall(state[: self.agents]), drift)

    def _motion(self, state: Floats) -> float:
        """Positive until the group is at rest, or has locked."""
        rates = self._rates(state)
        motion = np.abs(rates).max() if self.is_classic else np.ptp(rates)
        return float(motion - 1e-10 * self.scale * self.equations.shortfall(state[: self.agents]))

    def _solve(self, duration: float | None) -> Any:
        if self.noise:
            return self._solve_with_noise()
        events: list[Any] = []
        if duration is None:
            events = [
                lambda _, state: self._imbalance(state) - 0.99 * self.settings.tolerance,
                lambda _, state: self._motion(state),
            ]
            for event in events:
                event.terminal = True
            has_ended = min(event(0, self.start) for event in events) <= 0
            duration = 0.0 if has_ended else _HORIZON / self.scale
        # Near balance the error test alone would step to the edge of stability.
        pull = self.pulls.mean() if self.is_classic else 2 * self.pulls.max()
        weights = np.abs(self.equations.weights)
        stiffness = pull * (weights @ np.arange(1, len(weights) + 1))
        return solve_ivp(
            self.equations.slopes,
            (0.0, duration),
            self.start,
            method="DOP853",
            rtol=1e-12,
            atol=1e-13,
            max_step=5 / (stiffness or 1.0),
            events=events,
            dense_output=True,
        )

    def _solve_with_noise(self) -> _Path:
        """Between steps the path is a straight line."""
        members = {name: values[None] for name, values in self.member.items()}
        steps, counts = self.settings.steps(members, largest_gain(members["gain"]))
        step, states = float(steps[0]), [self.start]
        kick, key = np.zeros(len(self.start)), int(self.member["noise_key"])
        for n in range(int(counts[0])):
            kick[: self.agents] = np.sqrt(2 * self.noise * step) * normals(key, n, self.agents)
            state = states[-1]
            early = self.equations.slopes(n * step, state)
            late = self.equations.slopes((n + 1) * step, state + step * early + kick)
            end = state + step * (early + late) / 2 + kick
            if len(state) > self.agents:  # positions take the trapezium between the two ends
                arrival = self.equations.slopes((n + 1) * step, end)
                end[self.agents :] = (state + step * (early + arrival) / 2)[self.agents :]
            states.append(end)
        times, path = step * np.arange(len(states), dtype=np.float64), np.array(states).T
        return _Path(times, path, make_interp_spline(times, path, k=1, axis=1))

    def time_to(self, tolerance: float) -> float:
        """When the imbalance fell to a tolerance that is looser than the one solved for."""
        times, states = self.solution.t, self.solution.y.T
        met = next(i for i, state in enumerate(states) if self._imbalance(state) < tolerance)
        if met == 0:
            return 0.0

        def excess(time: float) -> float:
            return self._imbalance(self.solution.sol(time)) - tolerance

        return float(brentq(excess, times[met - 1], times[met]))

    def turn_rates(self) -> tuple[float, float]:
        """The lowest and the highest θ̇ − ω of any agent at any time."""
        return -self._highest(-1.0), self._highest(1.0)

    def _highest(self, sign: float) -> float:
        def lack(time: float) -> float:
            return -float((sign * self._rates(self.solution.sol(time))).max())

        times = self.solution.t
        rates = np.array([(sign * self._rates(state)).max() for state in self.solution.y.T])
        best = max(float(rates.max()), 0.0) if self.is_classic else float(rates.max())
        if self.noise:
            return best
        before, after = np.append(0, rates[:-1]), np.append(rates[1:], 0)
        for i in np.flatnonzero((rates >= np.maximum(before, after)) & (rates > best / 2)):
            low, high = times[max(i - 1, 0)], times[min(i + 1, len(times) - 1)]
            options = {"xatol": 1e-5 / self.scale}
            best = max(best, -minimize_scalar(lack, bounds=(low, high), options=options).fun)
        return best

    def _dense_times(self, first: float = 0.0) -> Floats:
        times = np.append(first, self.solution.t[self.solution.t > first])
        if self.noise:
            return times
        places = np.linspace(0, len(times) - 1, (len(times) - 1) * _SAMPLES_IN_A_STEP + 1)
        return np.interp(places, np.arange(len(times)), times)

    def mean_order_parameter(self) -> float:
        half = self.solution.t[-1] / 2
        times = self._dense_times(half)
        order = self.equations.order_parameter(self.solution.sol(times)[: self.agents].T)
        return float(np.trapezoid(order, times) / half)

    def closest_approach(self) -> float:
        """Along the chords between dense samples. A group that has ended is flown on."""
        _, x, y = self.solution.sol(self._dense_times()).reshape(3, self.agents, -1)
        place = x + 1j * y
        if self.settings.duration is None:
            place = np.hstack([place, self._flown_on()])
        closest = np.inf
        for k in range(1, self.agents):
            apart = place[:k] - place[k]
            start, chord = apart[:, :-1], np.diff(apart)
            along = -(start * chord.conj()).real / np.maximum(np.abs(chord) ** 2, 1e-300)
            closest = min(closest, np.abs(start + np.clip(along, 0, 1) * chord).min())
        return float(closest)

    def _flown_on(self) -> Any:
        """Places over one more circle, or far along a straight line."""
        end = self.solution.y[:, -1]
        heading, x, y = end.reshape(3, self.agents, 1)
        turn_rate = self.omega + self._rates(end).mean()
        start = self.equations.speeds[:, None] * np.exp(
            1j * (heading + self.omega * self.solution.t[-1])
        )
        if abs(turn_rate) < 1e-8 * self.scale:
            return x + 1j * y + start * np.array([0, 1e5 / self.scale])
        turned = np.exp(1j * np.linspace(0, 2 * np.pi, 4096))
        return x + 1j * y + start * (turned - 1) / (1j * turn_rate)

    def _status(self, end: Floats) -> Status:
        if self._imbalance(end) < self.settings.tolerance:
            return Status.SETTLED
        resting = self._motion(end) <= 1e-11 * self.scale * self._imbalance(end)
        return Status.STUCK if resting and not self.noise else Status.UNSETTLED

    def outcomes(self) -> Columns:
        """As the kernel reports them, for an ensemble of one."""
        end, status = self.solution.y[:, -1], self._status(self.solution.y[:, -1])
        final, *places = end.reshape(-1, self.agents)
        turns = whole_turns(self.start[: self.agents])
        ranks = np.lexsort((final - turns, self.start[: self.agents] - turns))
        ranked = (final - turns)[ranks]
        way_round = ((np.roll(ranked, -1) - ranked + 1e-12) % (2 * np.pi)).sum()
        lowest, highest = self.turn_rates()
        has_settled = status == Status.SETTLED
        values = {
            "final_heading": final,
            "reference_direction": ranked[0],
            "order_parameter": self.equations.order_parameter(final),
            "settling_time": self.time_to(self.settings.tolerance) if has_settled else np.nan,
            "order_kept": way_round < 3 * np.pi,
            "peak_turn_rate": max(self.omega + highest, -self.omega - lowest),
            "status": status,
        }
        if places:
            x, y = places
            values |= {"final_x": x, "final_y": y, "centroid_x": x.mean(), "centroid_y": y.mean()}
        if self.settings.duration and self.member.keys() & {"noise", "detuning"}:
            values["mean_order_parameter"] = self.mean_order_parameter()
        if "closest_approach" in self.settings.measure:
            values["closest_approach"] = self.closest_approach()
        if self.settings.times:
            values |= self._paths(np.array(self.settings.times))
        return {name: np.asarray(value)[None] for name, value in values.items()}

    def _paths(self, times: Floats) -> Columns:
        states = self._solve(times[-1]).sol(times).reshape(-1, self.agents, len(times))
        paths = dict(zip(("heading", "x", "y"), states.swapaxes(1, 2), strict=False))
        return paths | {"heading": paths["heading"] + self.omega * times[:, None]}


def integrate(members: Columns, settings: Settings) -> Columns:
    """The members with their outcomes, one at a time."""
    each = (Reference(select(members, i), settings).outcomes() for i in range(size(members)))
    return members | concatenate(each)
