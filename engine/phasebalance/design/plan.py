"""A design, with its evidence."""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.design.candidates import Problem
from phasebalance.design.robustness import Estimate, Robustness
from phasebalance.model.columns import Floats, whole_turns, wrap
from phasebalance.simulation.api import simulate
from phasebalance.storage.atomic import replacing, require_writable
from phasebalance.text import html_table, listed, percent, text_table, user_path

DIGITS = 12
"""Gains are rounded to this many before they are confirmed, so the printed ones were tried."""


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """Gains, and what DOP853 found that they achieve. Angles are radians.

    Examples
    --------
    >>> plan = pb.design.for_direction(np.radians([0, 120]), np.radians(-20))
    >>> print(plan.gains.round(3), plan.order_kept)
    [0.5 1. ] True
    """

    _problem: Problem
    gains: Floats  # in the order of the headings
    direction: float  # the reference direction, not wrapped
    point: tuple[float, float] | None  # where the centroid comes to rest
    error: float  # from the target
    settling_time: float  # to |p| < 1e-9
    peak_turn_rate: float
    order_kept: bool  # the cyclic order, which two passes restore
    meets_assumption: bool  # the paper's gain-order assumption
    clearance: float  # gain errors this large leave the formation's arrangement as it is
    robustness: Robustness | None  # where gain_error was given
    slots: tuple[int, ...] | None = None  # of two or three agents; the paper takes (0, 1, 2)

    def to_dict(self) -> dict[str, Any]:
        problem = self._problem
        values = asdict(self)
        del values["_problem"], values["robustness"]
        values |= {
            "gains": self.gains.tolist(),
            "direction_deg": float(np.degrees(wrap(self.direction))),
            "headings_deg": np.degrees(problem.headings).round(12).tolist(),
            "omega": problem.omega,
            "positions": None if problem.positions is None else problem.positions.tolist(),
            "robustness": None,
        }
        if self.robustness:
            values["robustness"] = {
                name: value._asdict() if isinstance(value, Estimate) else value
                for name, value in vars(self.robustness).items()
            }
        return values

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2)

    def to_study(self, path: str | os.PathLike[str] | None = None) -> str:
        """The text of a study file that runs this design. It is also written to `path`."""
        given = self.to_dict()
        keys = {
            key: given[key] for key in ("headings_deg", "gains", "omega", "positions") if given[key]
        }
        lines = ['title = "Designed gains"']
        if self.robustness:
            lines.append(f"samples = {self.robustness.samples}")
            keys["gain_error"] = self.robustness.gain_error
        text = "\n".join(
            [*lines, "", "[agents]", *(f"{key} = {value}" for key, value in keys.items()), ""]
        )
        if path is not None:
            require_writable(user_path(path))
            with replacing(user_path(path)) as temporary:
                temporary.write_text(text, encoding="utf-8")
        return text

    def simulate(self) -> xr.Dataset:
        """The design's trajectories. Agents without positions start a unit apart, in a row."""
        problem = self._problem
        row = [(agent, 0) for agent in range(problem.agents)]
        return simulate(
            problem.headings,
            self.gains,
            omega=problem.omega,
            positions=row if problem.positions is None else problem.positions,
            times=np.linspace(0, 0.4 * self.settling_time, 300),  # by then |p| is invisibly small
        )

    def plot(self, ax: Any = None) -> Any:
        """The paths to a point, or else the headings on their way to a direction."""
        from phasebalance import plot
        from phasebalance.palette import legend_above

        if (point := self._problem.point) is not None:
            ax = plot.trajectories(self.simulate(), ax=ax)
            ax.plot(point.real, point.imag, "k*", markersize=12, fillstyle="none", label="target")
        else:
            ax = plot.headings(self.simulate(), ax=ax)
            turns = whole_turns(self._problem.headings[self._problem.reference_agent])
            ax.axhline(np.degrees(self.direction + turns), color="k", linestyle=":", label="target")
        legend_above(ax, 5)
        return ax

    def _rows(self) -> list[list[str]]:
        rows = [
            ["gains", listed(self.gains, DIGITS)],
            ["direction", f"{np.degrees(wrap(self.direction)):.6f} deg"],
        ]
        if self.point:
            rows.append(["point", listed(np.round(self.point, 7), 9)])
        rows += [
            ["misses the target by", f"{self.error:.1e}, as integrated by DOP853"],
            ["settling time", f"{self.settling_time:.4g} s"],
            ["peak turn rate", f"{self.peak_turn_rate:.4g} rad/s"],
            ["cyclic order", "kept" if self.order_kept else "not kept"],
        ]
        if self.slots:
            rows.append(["slots", listed(self.slots)])
        rows += [
            ["gain-order assumption", "met" if self.meets_assumption else "not met"],
            ["same arrangement", f"with gain errors up to at least {percent(self.clearance)}"],
        ]
        if self.robustness:
            rows += self._risk_rows(self.robustness)
        return rows

    def _risk_rows(self, risk: Robustness) -> list[list[str]]:
        sample = f"{percent(risk.gain_error)}; {risk.samples:,} samples, 95 % intervals"
        return [
            ["gain error", sample],
            ["worst case", self._worst_case(risk)],
            ["spread", "{:.3g} deg ({:.3g} to {:.3g})".format(*np.degrees(risk.spread))],
            [f"within {np.degrees(risk.within):.4g} deg", _chance(risk.chance_within)],
            ["order lost", _chance(risk.chance_order_lost)],
            ["another arrangement", _chance(risk.chance_rearranged)],
            ["peak turn rate with errors", f"{risk.peak_turn_rate:.3g} rad/s"],
        ]

    def _worst_case(self, risk: Robustness) -> str:
        """On the turn of the printed direction."""
        if not risk.worst_case:
            return "no bound"
        given = self.direction if self._problem.direction is None else self._problem.direction
        low, high = np.degrees(np.array(risk.worst_case) - given + wrap(given))
        return f"{low:.4f} to {high:.4f} deg, in the same arrangement"

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def _chance(estimate: Estimate) -> str:
    return "{:.2f} % ({:.2f} to {:.2f})".format(*(100 * value for value in estimate))
