"""`pb.simulate` and `pb.Law`: members that are given as arrays."""

import warnings
from collections.abc import Mapping, Sequence
from operator import length_hint
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from phasebalance.errors import InputError, StudyWarning
from phasebalance.language.law import WrittenLaw, as_text, missing_start
from phasebalance.machine import cores
from phasebalance.model import labelled
from phasebalance.model.built_in import ensemble, not_neutral, require_runnable
from phasebalance.model.columns import Columns, Floats, Status, agent_count, size
from phasebalance.model.dataset import member_dataset
from phasebalance.model.graph import Graph, as_graph, doubts, in_agent_order
from phasebalance.model.inputs import checked_seed, numbers, require_few_times, whole, without_unit
from phasebalance.model.law_text import require_law_fits
from phasebalance.model.noise import noise_keys
from phasebalance.model.settings import (
    LINK_KEYS,
    Settings,
    checked_law,
    checked_measures,
    link_columns,
)
from phasebalance.model.variables import VEHICLE_PARAMETERS
from phasebalance.simulation.integration import integrate
from phasebalance.tolerances import VISIBLY_SETTLED


def simulate(
    headings: ArrayLike,
    gains: ArrayLike,
    *,
    omega: ArrayLike = 0.0,
    law: str | Sequence[float] = "balance",
    positions: ArrayLike | None = None,
    tolerance: float = 1e-9,
    step: float | None = None,
    duration: float | None = None,
    times: Any = None,
    max_steps: int | None = None,
    threads: int | None = None,
    method: str = "rk4",
    accuracy: float | None = None,
    graph: Any = None,
    normalise: str = "agents",
    detuning: ArrayLike = 0.0,
    speeds: ArrayLike = 1.0,
    max_turn_rate: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    seed: int = 0,
    measure: Sequence[str] | Mapping[str, str] = (),
    order: str | None = None,
    delay: ArrayLike = 0.0,
    period: ArrayLike | None = None,
    loss: ArrayLike = 0.0,
    on_loss: str = "hold",
    radius: ArrayLike | None = None,
    control_period: ArrayLike | None = None,
    control_delay: ArrayLike = 0.0,
    **terms: ArrayLike,
) -> xr.Dataset:
    """Integrate groups of agents until they meet their law's goal, or end short of it.

    Parameters
    ----------
    headings, gains
        Shapes (agents,) or (members, agents), broadcast. Headings are in radians.
    omega
        The common turn rate: one number, or one for each member.
    law
        "balance", "splay", "sync", or a list of weights for the harmonics.
    positions
        Shape (agents, 2) or (members, agents, 2). Without them no positions are integrated.
    tolerance
        A member has settled once |p| is below this; for "splay", every harmonic.
    step
        One fixed step of classical RK4, for all. By default each member has its own, from its
        largest |gain|, and those that it may have misled are run again, finer.
    duration
        Integrate exactly this long, with no early stop. The step shrinks to divide it evenly.
    times
        Also record the trajectories at these times.
    max_steps
        Give a member up as unsettled after this many steps. By default a million.
    threads
        By default a large array uses every core. The results are the same.
    method
        "rk4", with fixed steps; or "taylor", which chooses its own and is usually faster.
    accuracy
        For "taylor": the error allowed in a step, from 1e-15 to 0.01. By default it suits what is
        asked for, and members near a border are run again, finer.
    graph
        Who hears whom: a networkx graph, or a dense or sparse matrix with `graph[j, k]` for the
        edge from j to k. By default everyone hears everyone. Agents' values in a dict, a Series or
        a DataArray go to its nodes by label.
    normalise
        What divides an agent's steering: "agents" for N, "degree" for the weight of all that it
        hears, or "none".
    detuning, speeds
        Each agent's own turn rate beside ω, and its speed. Their shapes are as for `gains`.
        Speeds weigh the steering too: with all at 10, it is 100 times as strong.
    max_turn_rate
        No agent turns faster than this, ω included: one number, or one for each member.
    noise
        D, for a term √(2D) dW in each heading: one number, or one for each member. It needs a
        `duration`, and Heun's method then takes the place of RK4.
    seed
        With a member's place in the arrays, it fixes that member's noise and lost messages.
    measure
        By name, what to measure as the members run, such as `{"gap": "lowest(min(nearest))"}`. Or
        list "closest_approach" for the least distance between two agents.
    order
        How the graph's nodes become agents: "sorted"; "natural", with uav2 before uav10; or "file",
        as the graph lists them. By default a networkx graph is sorted, and a matrix is not.
    delay, period, loss, radius
        Of the links: the age of what an agent hears, the time between messages, the chance that one
        is lost, and the distance within which a link counts. One number, or one for each member.
    on_loss
        "hold" keeps the last message heard; under "skip" the link counts for nothing meanwhile.
    control_period, control_delay
        The whole steering term is sampled this often, and then applied this late.
    **terms
        Any other parameter that the table of the built-in laws lists for vehicles.

    Returns
    -------
    xarray.Dataset
        With a `member` dimension. `status` says how each member ended.

    Examples
    --------
    Two agents with equal gains turn equally far, until they are opposite.

    >>> result = pb.simulate(np.radians([0, 60]), gains=1)
    >>> np.degrees(result["final_heading"].values).round(4)
    array([[-60., 120.]])
    """
    require_few_times(length_hint(times))
    settings = Settings(
        law=checked_law(law),
        tolerance=tolerance,
        step=step,
        duration=duration,
        max_steps=max_steps,
        times=times,
        method=method,
        accuracy=accuracy,
        graphs=() if graph is None else (as_graph(graph, order),),
        normalise=normalise,
        measure=() if isinstance(measure, Mapping) else checked_measures(measure),
        measures=tuple(measure.items()) if isinstance(measure, Mapping) else (),
        on_loss=on_loss,
    )
    each_agent: dict[str, Any] = {"headings": headings, "gains": gains, "positions": positions}
    vehicles = dict(
        detuning=detuning, speeds=speeds, max_turn_rate=max_turn_rate, noise=noise, **terms
    )
    each_agent |= not_neutral(vehicles, of_agents=True)
    each_agent = in_agent_order(next(iter(settings.graphs), None), each_agent)
    common = not_neutral(vehicles, of_agents=False)
    common |= link_columns(delay=delay, period=period, loss=loss, radius=radius)
    control = {"control_period": control_period, "control_delay": control_delay}
    common |= not_neutral(control, of_agents=False)
    given = ensemble(omega=omega, **each_agent, **common)
    warn_of_graph(graph, settings)
    return simulated(given, settings, seed, threads)


def simulated(given: Columns, settings: Settings, seed: Any, threads: Any) -> xr.Dataset:
    """The dataset of members that were given as arrays."""
    # Copies, or a later change to the caller's arrays would change the dataset.
    members = {name: np.array(values, order="C") for name, values in given.items()}
    require_law_fits(settings, members)
    if settings.needs_noise_key(members):
        members["noise_key"] = noise_keys(checked_seed(seed), np.arange(size(members)))
    require_runnable(members, settings)
    settings.require_feasible_group(agent_count(members))
    threads = cores() if threads is None else whole("threads", threads)
    return member_dataset(integrate(members, settings, threads), settings)


def warn_of_graph(given: Any, settings: Settings) -> None:
    """Not of a `Graph`, which comes from a study or a file, and was spoken of then."""
    if given is not None and not isinstance(given, Graph):
        for doubt in doubts({"the graph": settings.graphs[0]}, settings.normalise):
            warnings.warn(doubt, StudyWarning, stacklevel=3)


def simulate_with_paths(
    headings: Any, gains: Any, positions: Any = None, span: float | None = None, **options: Any
) -> xr.Dataset:
    """Simulate and record one group while it visibly moves. By default it starts in a row."""
    if span is None:
        span = options.get("duration") or _time_in_motion(headings, gains, options)
    if positions is None:
        positions = [(agent, 0) for agent in range(len(headings))]
    times = np.linspace(0, span, 300)
    return simulate(headings, gains, positions=positions, times=times, **options)


def _time_in_motion(headings: Any, gains: Any, options: dict[str, Any]) -> float:
    steering = ("law", "max_steps", "graph", "normalise", *VEHICLE_PARAMETERS)
    plain = {key: options[key] for key in steering if key in options and key != "noise"}
    if "max_turn_rate" in options:  # which counts ω in
        plain["omega"] = options.get("omega", 0.0)
    brief = simulate(headings, gains, tolerance=VISIBLY_SETTLED, **plain)
    time = brief["settling_time"].item()
    if brief["status"].item() == Status.SETTLED and time:
        return 1.2 * time
    return 40 / (np.abs(gains).max() or 1)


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
        require_few_times(length_hint(times))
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
        common |= link_columns(delay=delay, period=period, loss=loss, radius=radius)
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
            columns[name] = numbers(shown, values)
            if unit == "_deg":
                columns[name] = columns[name] * (np.pi / 180)
        return columns

    def _require_starts(self, own: Columns, common: Columns) -> None:
        for key, name in LINK_KEYS.items():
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
        listed = ", ".join(
            f"{name} {shape}" for name, shape in shapes.items() if np.prod(shape) > 1
        )
        raise InputError(
            f"these shapes do not broadcast to (members, agents): {listed}; give each the same "
            "numbers of members and of agents"
        ) from None
    full = {name: np.broadcast_to(values, (count, agents)) for name, values in own.items()}
    return full | {name: np.broadcast_to(values, count) for name, values in common.items()}
