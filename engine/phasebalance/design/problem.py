"""What is wanted, and what the vehicles can do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from phasebalance import theory
from phasebalance.errors import InputError, UnreachableError
from phasebalance.model.built_in import ensemble, principal
from phasebalance.model.columns import Columns, Floats, Status, select, wrap
from phasebalance.model.inputs import number, numbers, positive, relative_error, seconds
from phasebalance.model.settings import Settings
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import DESIGN_ACCURACY

_LEAST_LIMIT = 1e-30  # gains are scaled by a limit or its inverse, and must stay in range


def _limit(name: str, value: Any) -> float:
    if positive(name, value) < _LEAST_LIMIT:
        raise InputError(f"{name} must be at least {_LEAST_LIMIT:g}; got {value}")
    return float(value)


@dataclass(frozen=True)
class Problem:
    headings: Floats
    omega: float = 0.0
    positions: Floats | None = None
    direction: float | None = None
    point: complex | None = None
    allow_negative: bool = False
    max_turn_rate: float | None = None
    settling_time: float | None = None
    gain_error: float = 0.0
    within: float = 0.0

    @classmethod
    def checked(cls, headings: Any, positions: Any, point: Any, **given: Any) -> "Problem":
        start = ensemble(headings, 1.0, number("omega", given.pop("omega")), positions)
        if len(start["gain"]) > 1:
            raise InputError("a design is for one group; give headings the shape (agents,)")
        group = select(start, 0)
        if positions is not None:
            positions = np.column_stack([group["initial_x"], group["initial_y"]])
            point = numbers("target", point)
            if point.shape != (2,):
                raise InputError(f"target must be one point (x, y); got shape {point.shape}")
            point = complex(*point)
        if given["settling_time"] is not None:
            given["settling_time"] = seconds("settling_time", given["settling_time"])
        checks = dict.fromkeys(("max_turn_rate", "settling_time", "within"), _limit)
        for name, check in (checks | {"direction": number, "gain_error": relative_error}).items():
            given[name] = None if given[name] is None else check(name, given[name])
        heading = group["initial_heading"].copy()
        problem = cls(heading, float(group["omega"]), positions, point=point, **given)
        problem._require_steerable()
        return problem

    def _require_steerable(self) -> None:
        order = theory.order_parameter(self.headings)
        if abs(order) < 1e-9:
            raise UnreachableError(
                "the group is already balanced, so no agent turns and no gains can steer it"
            )
        if np.abs(np.sin(self.headings - np.angle(order))).max() < 1e-9:
            how = "equal" if abs(order) > 1 - 1e-9 else "equal or opposite"
            raise UnreachableError(
                f"all headings are {how}, so no agent ever turns and no gains can steer the group"
            )
        if self.max_turn_rate is not None and self.max_turn_rate <= abs(self.omega):
            raise UnreachableError(
                f"omega = {self.omega:g} alone uses up max_turn_rate = {self.max_turn_rate:g}; "
                "allow a higher rate, or lower omega"
            )
        if self.point is not None and abs(self.point - self.centroid) < DESIGN_ACCURACY:
            raise UnreachableError(
                "the target is the initial centroid, which is approached only as the gains grow "
                "without bound; choose a point a little ahead of it"
            )

    @property
    def agents(self) -> int:
        return len(self.headings)

    @property
    def reference_agent(self) -> int:
        """The one whose final heading is the reference direction."""
        return int(principal(self.headings).argmin())

    @property
    def centroid(self) -> complex:
        return 0j if self.positions is None else complex(*self.positions.mean(axis=0))

    @property
    def refine(self) -> int:
        """What divides the default step to meet the accuracy: down to about 0.03/max|K|."""
        if self.point is not None:
            return 4
        return 1 if self.agents <= 3 else 16

    def members(self, gains: Floats) -> Columns:
        return ensemble(self.headings, gains, self.omega, self.positions)

    def simulate(
        self, gains: Floats, refine: int = 1, max_steps: int = 40_000, tolerance: float = 1e-11
    ) -> Columns:
        settings = Settings(tolerance=tolerance, max_steps=max_steps)
        return integrate(self.members(gains), settings, refine=refine)

    def miss(self, members: Columns) -> Floats:
        """How far each member ends from the target; infinite unless it settled."""
        miss = np.zeros(len(members["gain"]))
        if self.direction is not None:
            miss = np.abs(wrap(members["reference_direction"] - self.direction))
        if self.point is not None:
            end = members["centroid_x"] + 1j * members["centroid_y"]
            miss = np.maximum(miss, np.abs(end - self.point))
        return np.where(members["status"] == Status.SETTLED, miss, np.inf)
