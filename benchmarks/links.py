"""Times imperfect links on one core, beside plain numba loops and beside jitcdde.

Ten agents follow a' = K Σ sin(a_j − a). The plain loops take one member at a time, by RK4.
"""

import warnings
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

import networkx as nx
import numba
import numpy as np
import phasebalance as pb
from workloads import error_99, race, use_one_core

MEMBERS, AGENTS, DURATION, STEP, STEPS = 8192, 10, 10.0, 0.05, 200
DELAY, PERIOD, LOSS, RADIUS = 0.5, 0.1, 0.3, 4.0
RING = nx.cycle_graph(AGENTS)
SYNC = pb.Law("a' = K * sum_j(sin(a_j - a))")
FLOCK = pb.Law("a' = K * sum_j(sin(a_j - a)) / N\nx' = cos(a)\ny' = sin(a)")

RANDOM = np.random.default_rng(0)
A, X, Y = RANDOM.uniform(-3, 3, (3, MEMBERS, AGENTS))
K = RANDOM.uniform(0.5, 1.5, (MEMBERS, AGENTS))


def ours(law, starts, count=MEMBERS, **options):
    agents = {name: values[:count] for name, values in (starts | {"K": K}).items()}
    return law.simulate(agents, duration=DURATION, threads=1, **options)["final_a"].values


@numba.njit(fastmath=True, inline="always")
def pull(own, left, right):
    return np.sin(left - own) + np.sin(right - own)


@numba.njit(fastmath=True)
def plain_delay(starts, gains):
    """The past is a cubic through each step's values and rates."""
    lag, finals = round(DELAY / STEP), np.empty_like(starts)
    past, rates = np.empty((STEPS + 1, AGENTS)), np.empty((STEPS + 1, AGENTS))
    early, middle, late = np.empty(AGENTS), np.empty(AGENTS), np.empty(AGENTS)
    for member in range(len(starts)):
        past[0] = early[:] = middle[:] = late[:] = starts[member]
        for n in range(STEPS):
            for k in range(AGENTS if n >= lag else 0):
                early[k], late[k] = past[n - lag, k], past[n - lag + 1, k]
                bend = STEP / 8 * (rates[n - lag, k] - rates[n - lag + 1, k])
                middle[k] = (early[k] + late[k]) / 2 + bend
            for k in range(AGENTS):
                a, gain, left, right = past[n, k], gains[member, k], k - 1, (k + 1) % AGENTS
                rates[n, k] = first = gain * pull(a, early[left], early[right])
                second = gain * pull(a + STEP / 2 * first, middle[left], middle[right])
                third = gain * pull(a + STEP / 2 * second, middle[left], middle[right])
                fourth = gain * pull(a + STEP * third, late[left], late[right])
                past[n + 1, k] = a + STEP / 6 * (first + 2 * second + 2 * third + fourth)
        finals[member] = past[STEPS]
    return finals


@numba.njit(fastmath=True)
def plain_loss(starts, gains):
    finals, left, right = starts.copy(), np.empty(AGENTS), np.empty(AGENTS)
    for member in range(len(starts)):
        a = finals[member]
        for n in range(STEPS):
            for k in range(AGENTS if n % round(PERIOD / STEP) == 0 else 0):
                if n == 0 or np.random.random() >= LOSS:  # noqa: NPY002
                    left[k] = a[k - 1]
                if n == 0 or np.random.random() >= LOSS:  # noqa: NPY002
                    right[k] = a[(k + 1) % AGENTS]
            for k in range(AGENTS):
                gain = gains[member, k]
                first = gain * pull(a[k], left[k], right[k])
                second = gain * pull(a[k] + STEP / 2 * first, left[k], right[k])
                third = gain * pull(a[k] + STEP / 2 * second, left[k], right[k])
                fourth = gain * pull(a[k] + STEP * third, left[k], right[k])
                a[k] += STEP / 6 * (first + 2 * second + 2 * third + fourth)
    return finals


@numba.njit(fastmath=True)
def flock_rates(state, gains, rates):
    a, x, y = state[0], state[1], state[2]
    for k in range(AGENTS):
        total = 0.0
        for j in range(AGENTS):
            if j != k and (x[j] - x[k]) ** 2 + (y[j] - y[k]) ** 2 <= RADIUS**2:
                total += np.sin(a[j] - a[k])
        rates[0, k], rates[1, k], rates[2, k] = (
            gains[k] * total / AGENTS,
            np.cos(a[k]),
            np.sin(a[k]),
        )


@numba.njit(fastmath=True)
def plain_radius(starts, gains):
    """It does not time a link that comes into range, and so is of first order there."""
    states, point, rates = starts.copy(), np.empty((3, AGENTS)), np.empty((4, 3, AGENTS))
    for member in range(len(starts)):
        state = states[member]
        for _ in range(STEPS):
            flock_rates(state, gains[member], rates[0])
            for stage in range(1, 4):
                way = STEP if stage == 3 else STEP / 2
                for row, k in np.ndindex(3, AGENTS):
                    point[row, k] = state[row, k] + way * rates[stage - 1, row, k]
                flock_rates(point, gains[member], rates[stage])
            for row, k in np.ndindex(3, AGENTS):
                middle = rates[1, row, k] + rates[2, row, k]
                state[row, k] += STEP / 6 * (rates[0, row, k] + 2 * middle + rates[3, row, k])
    return states[:, 0]


def beside_plain_loops():
    on_ring = partial(ours, SYNC, {"a": A}, graph=RING, step=STEP)
    cases = {
        "delay": (partial(on_ring, delay=DELAY), partial(plain_delay, A, K)),
        "period and loss": (partial(on_ring, period=PERIOD, loss=LOSS), partial(plain_loss, A, K)),
        "radius": (
            partial(ours, FLOCK, {"a": A, "x": X, "y": Y}, step=STEP, radius=RADIUS),
            partial(plain_radius, np.stack([A, X, Y], axis=1), K),
        ),
    }
    print(f"{'us a member':18}{'ours':>8}{'plain':>8}{'ratio':>7}{'median gap':>12}")
    for name, pair in cases.items():
        (own, found), (plain, expected) = race(dict(enumerate(pair)), 3).values()
        times = "".join(f"{seconds / MEMBERS * 1e6:8.1f}" for seconds in (own, plain))
        print(f"{name:18}{times}{plain / own:7.1f}{np.median(abs(found - expected)):12.0e}")


def jitcdde_solver():
    import jitcdde
    import symengine

    gains, y, t = symengine.symbols(f"k0:{AGENTS}"), jitcdde.y, jitcdde.t
    rates = [gains[k] * sum(symengine.sin(y(j, t - DELAY) - y(k)) for j in RING[k]) for k in RING]
    solver = jitcdde.jitcdde(
        rates, control_pars=gains, delays=[DELAY], max_delay=DELAY, verbose=False
    )
    with TemporaryDirectory() as folder, chdir(folder):  # or it would read our pyproject.toml
        solver.compile_C(simplify=False)

    def solve(count, tolerance):
        finals = []
        for start, gain in zip(A[:count], K[:count], strict=True):
            solver.purge_past()
            solver.constant_past(start)
            solver.set_parameters(*gain)
            solver.set_integration_parameters(atol=tolerance, rtol=0, first_step=STEP)
            solver.adjust_diff(shift_ratio=1e-8)
            finals.append(solver.integrate(DURATION))
        return np.array(finals)

    return solve


def beside_jitcdde(few=256, error=1e-6):
    """Each gets the loosest setting at which 99 % of members are within the error."""
    theirs, own = jitcdde_solver(), partial(ours, SYNC, {"a": A}, graph=RING, delay=DELAY)
    truth = own(few, step=1e-3)
    steps, tolerances = DELAY / np.arange(2, 200), 10 ** -np.arange(4, 13, 0.25)
    step = next(s for s in steps if error_99(own(few, step=s), truth) <= error)
    tolerance = next(t for t in tolerances if error_99(theirs(few, t), truth) <= error)
    runs = race({MEMBERS: partial(own, step=step), few: partial(theirs, few, tolerance)}, 3)
    own_time, their_time = (seconds / count * 1e6 for count, (seconds, _) in runs.items())
    print(f"\ndelayed ring at an error of {error:g}, us a member: ours {own_time:.1f}, ", end="")
    print(f"jitcdde {their_time:.0f}, ratio {their_time / own_time:.0f}")


if __name__ == "__main__":
    use_one_core()
    beside_plain_loops()
    with warnings.catch_warnings(action="ignore"):  # jitcdde's, of each restart
        beside_jitcdde()
