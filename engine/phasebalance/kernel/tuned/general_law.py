"""The general law: any harmonics, on a graph, with detuning, speeds and a limit on the turn rate.

With F_mk = Σ_j A_jk v_j exp(imθ_j), which without a graph is the same for every k,

    θ̇_k = clip(ω + δ_k + (K_k/d_k) Σ_m w_m v_k (Re F_mk sin mθ_k − Im F_mk cos mθ_k), ±u).

So each harmonic costs O(edges) on a graph, and O(N) without one. An agent's `gain` has 1/d_k in it.
"""

from phasebalance.kernel.tuned.block import Agent, Block, agent_rows
from phasebalance.kernel.vectors.functions import rotated
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import Lanes, broadcast, fma, maximum, minimum


@inline
def rate(block: Block, agent: Agent) -> Lanes:
    """θ̇_k − ω. `add_steering` must have run."""
    wanted = fma(agent.gain, agent.steering, agent.detuning)
    return minimum(maximum(wanted, block.state.lower_limit), block.state.upper_limit)


@inline
def add_steering(block: Block) -> None:
    """Sum each agent's harmonics, from all agents' `cos` and `sin`."""
    constants = block.constants
    for m in range(len(constants.weights)):
        real, imaginary = _next_harmonic(block, m)
        if constants.weights[m] == 0.0 and m > 0:
            continue
        for k in range(agent_rows(block)):
            agent = block.agents[k]
            if len(constants.network.first_edges):
                real, imaginary = _heard_by(block, k)
            term = fma(real, agent.harmonic_sin, -(imaginary * agent.harmonic_cos))
            so_far = agent.steering if m > 0 else broadcast(0.0)
            agent.steering = fma(constants.weights[m], term, so_far)


@inline
def _next_harmonic(block: Block, m: int) -> tuple[Lanes, Lanes]:
    """Set each agent's v exp(i(m + 1)θ), and return their sum."""
    real = imaginary = broadcast(0.0)
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        if m == 0:
            cos, sin = agent.speed * agent.cos, agent.speed * agent.sin
        else:
            cos, sin = rotated(agent.harmonic_cos, agent.harmonic_sin, (agent.cos, agent.sin))
        agent.harmonic_cos, agent.harmonic_sin = cos, sin
        real, imaginary = real + cos, imaginary + sin
    return real, imaginary


@inline
def _heard_by(block: Block, k: int) -> tuple[Lanes, Lanes]:
    network = block.constants.network
    real = imaginary = broadcast(0.0)
    for edge in range(network.first_edges[k], network.first_edges[k + 1]):
        sender, weight = block.agents[network.senders[edge]], network.weights[edge]
        real = fma(weight, sender.harmonic_cos, real)
        imaginary = fma(weight, sender.harmonic_sin, imaginary)
    return real, imaginary


@inline
def momentum(block: Block) -> Lanes:
    """|Σ v exp(iθ)|², which is (N|p|)²."""
    real, imaginary = _next_harmonic(block, 0)
    return fma(real, real, imaginary * imaginary)


@inline
def shortfall(block: Block) -> Lanes:
    """(N × the distance from the law's goal)².

    A harmonic of positive weight is to cancel over the group, and one of negative weight is to be
    the same for all agents. If the first is the same for all, nothing more is asked.
    """
    weights, largest = block.constants.weights, broadcast(0.0)
    for m in range(1 if weights[0] < 0.0 else len(weights)):
        real, imaginary = _next_harmonic(block, m)
        if weights[m] > 0.0:
            largest = maximum(fma(real, real, imaginary * imaginary), largest)
        elif weights[m] < 0.0:
            largest = maximum(_scatter(block, real, imaginary), largest)
    return largest


@inline
def _scatter(block: Block, real: Lanes, imaginary: Lanes) -> Lanes:
    """N Σ|v exp(imθ) − v z|², where z is the harmonic's mean, weighted by the speeds."""
    total_speed = scatter = broadcast(0.0)
    for k in range(agent_rows(block)):
        total_speed = total_speed + block.agents[k].speed
    mean_cos, mean_sin = real / total_speed, imaginary / total_speed
    for k in range(agent_rows(block)):
        agent = block.agents[k]
        along = fma(-agent.speed, mean_cos, agent.harmonic_cos)
        across = fma(-agent.speed, mean_sin, agent.harmonic_sin)
        scatter = fma(along, along, fma(across, across, scatter))
    return scatter * block.constants.agents
