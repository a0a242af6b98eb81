"""`pb.Law`."""

from collections.abc import Mapping
from operator import length_hint
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw, as_text
from phasebalance.language.system import missing_start
from phasebalance.model import labelled, limits, links
from phasebalance.model.columns import Columns, Floats
from phasebalance.model.graph import Graph, as_graph, in_agent_order
from phasebalance.model.inputs import numbers, without_unit
from phasebalance.model.settings import Settings
from phasebalance.simulation.api import simulated, warn_of_graph


class Law(WrittenLaw):
    """A law of your own, written as equations.

    Parameters
    ----------
    equations
        One a line: `s' = ...` for a state of each agent, and `name = ...` for a helper. Any other
        name is a parameter.
    angles
        The states and parameters that are angles, in radians.
    until
        A condition. A member has settled once it holds.

    Examples
    --------
    >>> law = pb.Law("x' = K * mean_j(x_j - x)")
    >>> result = law.simulate({"x": [0, 1, 5], "K": 2}, duration=10)
    >>> result["final_x"].values.round(6)
    array([[2., 2., 2.]])
    """

    def simulate(
        self,
        agents: Mapping[str, Any],
        group: Mapping[str, Any] | None = None,
        *,
        duration: float | None = None,
        graph: Any = None,
        times: Any = None,
        method: str = "rk4",
        step: float | None = None,
        accuracy: float | None = None,
        seed: int = 0,
        measure: Mapping[str, str] | None = None,
        delay: ArrayLike = 0.0,
        period: ArrayLike | None = None,
        loss: ArrayLike = 0.0,
        on_loss: str = "hold",
        radius: ArrayLike | None = None,
        order: str | None = None,
        threads: int | None = None,
    ) -> xr.Dataset:
        """Integrate groups of agents under this law.

        Parameters
        ----------
        agents
            By name, where each state starts, and the parameters that are each agent's own. Each
            broadcasts to (members, agents). An angle's name may end in `_deg`.
        group
            By name, the parameters that a member's agents share. Each broadcasts to (members,).
        duration
            How long to integrate. With `until`, it is the longest wait.
        method
            "rk4", which under white noise becomes Heun's method; or "taylor", for a smooth law.
        step, accuracy
            RK4's fixed step; or else the error that each member's steps are chosen for.
        seed
            With a member's place in the arrays, it fixes that member's noise and lost messages.
        measure
            By name, what to measure as the members run, such as `{"gap": "lowest(min(nearest))"}`.
        graph, order, times, delay, period, loss, on_loss, radius, threads
            As for `simulate`.

        Returns
        -------
        xarray.Dataset
            With a `member` dimension: `initial_s` and `final_s` for each state, the parameters,
            the measures, and `status`.
        """
        limits.require_few_times(length_hint(times))
        network = None if graph is None else as_graph(graph, order)
        own = self._by_name("agents", agents, network)
        common = self._by_name("group", {} if group is None else group, None)
        self._require_starts(own, common)
        settings = Settings(
            law=self,
            step=step,
            duration=duration,
            times=times,
            method=method,
            accuracy=accuracy,
            graphs=(network,) if network else (),
            measures=cast(Any, measure or ()),
            agent_parameters=tuple(name for name in own if name not in self.states),
            group_parameters=tuple(common),
            on_loss=on_loss,
        )
        common |= links.checked(delay=delay, period=period, loss=loss, radius=radius)
        members = {
            f"initial_{name}" if name in self.states else name: values
            for name, values in _broadcast(own, common, network).items()
        }
        warn_of_graph(graph, settings)
        return simulated(members, settings, seed, threads)

    def _by_name(self, argument: str, given: Any, graph: Graph | None) -> Columns:
        """As plain arrays, with angles in radians and agents in their order."""
        if not hasattr(given, "keys"):
            raise InputError(
                f'{argument} gives values by name, as in {{"{self.states[0]}": [0, 1]}}; '
                f"got {given!r:.60}"
            )
        keys = {f"{argument}[{key!r:.60}]": key for key in given}
        found = {shown: given[key] for shown, key in keys.items()}
        if argument == "agents" and found:
            found = in_agent_order(graph, found)
        columns = {}
        for shown, values in _in_member_order(found, -2 if argument == "agents" else -1).items():
            if argument == "group":
                labelled.require_no_agents(shown, values)
            name, unit = without_unit(as_text(f"each name in {argument}", keys[shown]), self)
            if name in columns:
                raise InputError(f"{argument} gives {name} twice; keep one of them")
            columns[name] = numbers(shown, values) * (np.pi / 180 if unit == "_deg" else 1.0)
        return columns

    def _require_starts(self, own: Columns, common: Columns) -> None:
        for key, name in links.LINK_KEYS.items():
            if name in own or name in common:
                raise InputError(f"{name} is a number of the links; give it as {key}=")
        for state in self.states:
            if state in common:
                raise InputError(f"{state} is a state, and each agent's own; move it out of group")
            if state not in own:
                raise missing_start(self, state)


def _in_member_order(given: dict[str, Any], axis: int) -> dict[str, Any]:
    """Values whose members have labels go by those of the first."""
    labels = (labelled.index_along(values, axis) for values in given.values())
    first = next((index for index in labels if index is not None), None)
    return {name: labelled.in_order_of(first, values, axis) for name, values in given.items()}


def _broadcast(own: Columns, common: Columns, graph: Graph | None) -> dict[str, Floats]:
    for name, values in own.items():
        if values.ndim > 2 or not values.size:
            raise InputError(
                f"{name} has shape {values.shape}; give it the shape (agents,) or (members, agents)"
            )
    for name, values in common.items():
        if values.ndim > 1 or not values.size:
            raise InputError(
                f"{name} has shape {values.shape}; give one number, or one for each member"
            )
    shapes = {name: values.shape for name, values in own.items()}
    shapes |= {name: (values.size, 1) for name, values in common.items()}
    if graph:
        shapes["the graph"] = (graph.nodes,)
    try:
        count, agents = np.broadcast_shapes(*shapes.values(), (1, 1))
    except ValueError:
        told = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if np.prod(shape) > 1)
        raise InputError(
            f"these shapes do not broadcast to (members, agents): {told}; give each the same "
            "numbers of members and of agents"
        ) from None
    full = {name: np.broadcast_to(values, (count, agents)) for name, values in own.items()}
    return full | {name: np.broadcast_to(values, count) for name, values in common.items()}
