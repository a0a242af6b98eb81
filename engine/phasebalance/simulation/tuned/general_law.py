"""Members of the general law: what the kernel needs of them, and what they give beside the rest."""

import numpy as np

from phasebalance.kernel.tuned.block import Adjacency
from phasebalance.kernel.tuned.general_integrator import GeneralLaw, Vehicles
from phasebalance.kernel.tuned.integrator import EVERYONE
from phasebalance.model.built_in import inverse_divisors, strongest_pull
from phasebalance.model.columns import Columns, Complexes, Floats, Integers, Status, size
from phasebalance.model.settings import Settings, graph_of

_SLOWEST_PARTING = 1e-6  # of the speed: agents that differ by less fly in formation
_LEFT_OVER = 100  # times the tolerance and the pull: the most that a group at rest still turns


def is_noisy(members: Columns) -> bool:
    return "noise" in members and bool(members["noise"].any())


def scaled_gains(members: Columns, settings: Settings) -> Floats:
    """K·N/d."""
    agents = members["gain"].shape[1]
    divisors = inverse_divisors(graph_of(members, settings), agents, settings.normalise)
    return members["gain"] * (agents * divisors)


def vehicles_of(members: Columns, settings: Settings) -> Vehicles:
    shape, graph = members["gain"].shape, graph_of(members, settings)
    network = EVERYONE
    if graph is not None:
        first_edges = np.searchsorted(graph.listeners, np.arange(graph.nodes + 1))
        network = Adjacency(first_edges, np.array(graph.senders), np.array(graph.weights))
    total_weight = np.abs(settings.weights(shape[1])).sum()
    return Vehicles(
        network,
        speeds=members.get("speeds", np.ones(shape)),
        detuning=members.get("detuning", np.zeros(shape)),
        max_turn_rate=members.get("max_turn_rate", np.full(size(members), np.inf)),
        coupling=strongest_pull(members, settings) * total_weight,
    )


def further_outcomes(
    members: Columns, settings: Settings, integrator: GeneralLaw, status: Integers
) -> Columns:
    outcomes = {}
    if settings.duration is not None and members.keys() & {"noise", "detuning"}:
        outcomes["mean_order_parameter"] = integrator.mean_order_parameter()
    if "closest_approach" in settings.measure:
        closest = integrator.state["closest"]
        if settings.duration is None:
            frame = (members["omega"] * integrator.stopping_time())[:, None]
            velocity = members.get("speeds", 1.0) * np.exp(1j * (integrator.heading + frame))
            turn_rate = lasting_turn_rate(
                members, settings, members["omega"] + integrator.common_rate()
            )
            later = closest_from_now_on(integrator.x + 1j * integrator.y, velocity, turn_rate)
            closest = np.where(status == Status.UNSETTLED, closest, np.minimum(closest, later))
        outcomes["closest_approach"] = closest.copy()
    return outcomes


def lasting_turn_rate(members: Columns, settings: Settings, turn_rate: Floats) -> Floats:
    """What the tolerance leaves of the steering is an error. Followed for ever, it is a circle."""
    left_over = _LEFT_OVER * settings.tolerance * strongest_pull(members, settings)
    turn_rate = np.where(np.abs(turn_rate) <= left_over, 0.0, turn_rate)
    return np.where(np.abs(turn_rate - members["omega"]) <= left_over, members["omega"], turn_rate)


def closest_from_now_on(place: Complexes, velocity: Complexes, turn_rate: Floats) -> Floats:
    """Once all turn at one rate, each agent moves on a line or a circle as seen from another."""
    turn_rate = turn_rate[:, None]
    closest = np.full(len(place), np.inf)
    for k in range(1, place.shape[1]):
        apart, parting = place[:, :k] - place[:, [k]], velocity[:, :k] - velocity[:, [k]]
        distance, speed = np.abs(apart), np.abs(parting)
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead = apart * parting.conj() / speed
            on_line = np.where(ahead.real < 0, np.abs(ahead.imag), distance)
            radius = speed / np.abs(turn_rate)
            on_circle = np.abs(np.abs(apart + 1j * parting / turn_rate) - radius)
        least = np.where(radius < 1e6 * distance, on_circle, on_line)
        in_formation = speed <= _SLOWEST_PARTING * np.abs(velocity[:, [k]])
        closest = np.minimum(closest, np.where(in_formation, distance, least).min(axis=1))
    return closest
