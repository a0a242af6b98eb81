"""The way in to the kernel for the general law."""

import sys
from threading import Event
from typing import NamedTuple

import numpy as np

from phasebalance.kernel.tuned import general, general_taylor, rk4
from phasebalance.kernel.tuned.block import STATE_FIELDS, Adjacency, Floats, Memory
from phasebalance.kernel.tuned.form import Specialised
from phasebalance.kernel.tuned.integrator import Groups, Integrator, Stopping, Taylor
from phasebalance.kernel.tuned.scheduler import Queue, Work
from phasebalance.kernel.vectors.functions import ANY_TURN, TURN_RANGE
from phasebalance.kernel.vectors.records import field_names

_MOST_TERMS = 9  # beyond which a whole sine and cosine is quicker than the series


class Vehicles(NamedTuple):
    """What the general law adds to `Groups`, whose gains must be K·N/d."""

    network: Adjacency
    speeds: Floats  # (member, agent)
    detuning: Floats
    max_turn_rate: Floats  # (member,); infinite for no limit
    coupling: Floats  # (member,): no agent steers faster than this


class Noise(NamedTuple):
    """The noise is drawn on whole steps, which may have been halved or cut short."""

    key: Floats
    size: Floats  # √(2D × the whole step)
    halvings: int = 0
    first_step: Floats | float = 0.0
    step_part: Floats | float = 1.0


class GeneralLaw(Integrator):
    """What the methods for the general law share."""

    unrolled: tuple[int, ...] = ()
    fewest_wide = sys.maxsize
    state_fields = STATE_FIELDS

    def _take(self, vehicles: Vehicles, omega: Floats) -> None:
        state, limit = self.state, vehicles.max_turn_rate
        self._form = self._form._replace(turning=self._form.positions, general=True)
        self._constants = self._constants._replace(network=vehicles.network)
        self._members = self._members._replace(
            speed=np.array(vehicles.speeds, order="C"),
            detuning=np.ascontiguousarray(vehicles.detuning * state["unit"][:, None]),
        )
        state["coupling"][:] = vehicles.coupling * state["unit"]
        with np.errstate(invalid="ignore"):  # no limit, and a step of no length
            state["lower_limit"][:] = np.nan_to_num((-limit - omega) * state["unit"])
            state["upper_limit"][:] = np.nan_to_num((limit - omega) * state["unit"])
        state["highest_rate"][:], state["lowest_rate"][:] = -np.inf, np.inf
        state["closest"][:] = np.inf

    def _work_per_burst(self) -> int:
        edges = len(self._constants.network.senders)
        return (2 * self._rows + edges // 8) * len(self._constants.weights)

    def common_rate(self) -> Floats:
        """θ̇ − ω, for a member that has settled or locked."""
        return self.state["common_rate"] / self.state["unit"]

    def lasting_heading(self) -> Floats:
        if not self._constants.stop_early:
            return self.heading
        return self.heading - (self.common_rate() * self.stopping_time())[:, None]

    def mean_order_parameter(self) -> Floats:
        """Over the second half of the time until `end_at`; NaN for a member that was cut short."""
        state = self.state
        mean = state["order_area"] / (0.5 * state["end"] * self._constants.agents)
        return np.where(state["time"] > state["end"] * (1 - 1e-10), mean, np.nan)


class GeneralTaylor(GeneralLaw, Taylor):
    """For vehicles with no limit on the turn rate, and no noise."""

    def __init__(
        self,
        groups: Groups,
        goal: Stopping,
        unit: Floats,
        accuracy: float,
        vehicles: Vehicles,
        cancel: Event | None = None,
    ) -> None:
        super().__init__(groups, goal, unit, accuracy, cancel)
        self._take(vehicles, groups.omega)

    def _advance(self, queue: Queue, memory: Memory) -> Work:
        return general_taylor.advance(
            Specialised(self._form),
            self._members,
            self._constants,
            queue,
            memory,
            self._accuracy,
            self._paths,
        )


class General(GeneralLaw):
    """Each member has a fixed step."""

    def __init__(
        self,
        groups: Groups,
        goal: Stopping,
        step: Floats,
        vehicles: Vehicles,
        noise: Noise | None,
        cancel: Event | None = None,
    ) -> None:
        super().__init__(groups, goal, step, cancel)
        self._take(vehicles, groups.omega)
        self._form = self._form._replace(overtones=False, noisy=noise is not None)
        self._options = general.Options(False, noise.halvings if noise else 0)
        state = self.state
        state["most_terms"][:] = 1 if noise else self._terms_needed()
        if noise:
            state["noise_key"][:], state["increment_size"][:] = noise.key, noise.size
            state["first_step"][:], state["step_part"][:] = noise.first_step, noise.step_part

    def _terms_needed(self) -> Floats:
        state = self.state
        fastest = state["coupling"] + np.abs(self._members.detuning).max(axis=1)
        # If ω is beyond the limit, every agent is held back from it.
        held_back = np.maximum(state["lower_limit"], -state["upper_limit"])
        largest_turn = np.maximum(fastest, held_back) + np.abs(state["spin"])
        terms = np.maximum(2, 1 + np.searchsorted(TURN_RANGE[1:], largest_turn))
        return np.where(terms > _MOST_TERMS, ANY_TURN, terms)

    def measure_closest_approach(self) -> None:
        self._options = self._options._replace(closest_approach=True)

    def _work_rows(self) -> int:
        return self._rows * len(field_names(rk4.Sums))

    def _work_per_burst(self) -> int:
        pairs = self._rows**2 if self._options.closest_approach else 0
        return super()._work_per_burst() + pairs // 32

    def _advance(self, queue: Queue, memory: Memory) -> Work:
        specialised = Specialised(self._form)
        return general.advance(
            specialised, self._members, self._constants, queue, memory, self._options
        )
