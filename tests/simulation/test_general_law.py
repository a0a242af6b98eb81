"""The general law against its equations, written out again here, and against closed forms."""

import networkx as nx
import numpy as np
import phasebalance as pb
import pytest
from helpers import assert_same_bits, population
from phasebalance.model.built_in import ensemble
from phasebalance.model.noise import noise_keys
from phasebalance.model.settings import Settings
from phasebalance.simulation import reference
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader
from scipy import special, stats
from scipy.integrate import solve_ivp

AGENTS = 5
TIMES = np.linspace(0, 12, 4801)


def mixture(seed):
    """Headings, gains, and some of every option."""
    random = np.random.default_rng(seed)
    options = {
        "law": [[1.0], [-1.0], [1, 0.5], [-1, 0, 0.3], [0, 1]][seed % 5],
        "graph": random.uniform(0.3, 2, (AGENTS, AGENTS)) * (random.random((AGENTS, AGENTS)) < 0.5),
        "normalise": ["agents", "degree", "none"][seed % 3],
        "detuning": random.normal(0, 0.3, AGENTS),
        "speeds": random.uniform(0.7, 1.4, AGENTS),
        "max_turn_rate": random.uniform(0.2, 1),
        "omega": random.normal(0, 0.3),
    }
    np.fill_diagonal(options["graph"], 0)
    options = {name: value for name, value in options.items() if random.random() < 0.7}
    options["positions"] = random.uniform(-2, 2, (AGENTS, 2))
    return random.uniform(-np.pi, np.pi, AGENTS), random.uniform(0.3, 2, AGENTS), options


def dop853(headings, gains, options):
    """Headings, x and y at TIMES, from the pairwise form."""
    graph = options.get("graph", 1 - np.eye(AGENTS))
    speeds, limit = options.get("speeds", np.ones(AGENTS)), options.get("max_turn_rate", np.inf)
    degrees = np.where(graph.any(axis=0), graph.sum(axis=0), np.inf)
    divisor = {"agents": AGENTS, "degree": degrees, "none": 1}[options.get("normalise", "agents")]
    weights = options.get("law", [1])

    def slopes(_, state):
        heading = state[:AGENTS]
        pull = sum(w * np.sin(m * (heading[:, None] - heading)) for m, w in enumerate(weights, 1))
        steering = gains / divisor * (graph * np.outer(speeds, speeds) * pull).sum(axis=0)
        rate = options.get("omega", 0) + options.get("detuning", 0) - steering
        velocity = speeds * np.exp(1j * heading)
        return np.concatenate([np.clip(rate, -limit, limit), velocity.real, velocity.imag])

    start = np.concatenate([headings, *options["positions"].T])
    path = solve_ivp(slopes, (0, TIMES[-1]), start, "DOP853", TIMES, rtol=1e-10, atol=1e-10).y
    return path.reshape(3, AGENTS, -1).swapaxes(1, 2)


@pytest.mark.parametrize("seed", range(20))
def test_any_mixture_follows_its_equations(seed):
    headings, gains, options = mixture(seed)
    heading, x, y = truth = dop853(headings, gains, options)
    asked = {"duration": 12, "times": TIMES[::777], "measure": ["closest_approach"]}
    result = pb.simulate(headings, gains, **asked, **options)
    group = result.isel(member=0)
    np.testing.assert_allclose(
        [group.heading, group.x, group.y], truth[:, ::777], rtol=0, atol=1e-3
    )

    place = x + 1j * y
    closest = min(np.abs(place[:, :k] - place[:, [k]]).min() for k in range(1, AGENTS))
    assert -5e-3 < group.closest_approach - closest < 1e-3
    order = np.abs((options.get("speeds", 1) * np.exp(1j * heading)).mean(axis=1))
    assert group.order_parameter == pytest.approx(order[-1], abs=1e-3)
    if "detuning" in options:
        assert group.mean_order_parameter == pytest.approx(order[2400:].mean(), abs=2e-3)

    if seed < 5:
        reader = Reader(result)
        again = reference.integrate(reader.member(0), reader.settings)
        for name in result.data_vars.keys() & again.keys():
            within = 0.02 if name == "peak_turn_rate" else 2e-3
            np.testing.assert_allclose(result[name], again[name], atol=within, err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_the_taylor_method_serves_any_smooth_mixture(seed):
    headings, gains, options = mixture(seed)
    options.pop("max_turn_rate", None)
    truth = dop853(headings, gains, options)
    asked = {"method": "taylor", "duration": 12, "times": TIMES[::600]}
    group = pb.simulate(headings, gains, **asked, **options).isel(member=0)
    np.testing.assert_allclose([group.heading, group.x, group.y], truth[:, ::600], atol=1e-6)
    np.testing.assert_allclose([group.final_x, group.final_y], truth[1:, -1], atol=1e-6)
    if "detuning" in options:
        order = np.abs((options.get("speeds", 1) * np.exp(1j * truth[0])).mean(axis=1))
        assert group.mean_order_parameter == pytest.approx(order[2400:].mean(), abs=5e-4)


@pytest.mark.parametrize("method", ["rk4", "taylor"])
def test_rings_end_in_the_twists_and_at_the_times_that_a_fine_step_gives(method):
    headings, _ = population(300, 12)
    ring = {"law": "sync", "graph": nx.cycle_graph(12), "normalise": "none"}
    ours, fine = (
        pb.simulate(headings, 1, method=method, **ring),
        pb.simulate(headings, 1, step=0.02, **ring),
    )
    np.testing.assert_array_equal(ours.status, fine.status)
    assert set(ours.status.values) == {0, 1}
    np.testing.assert_allclose(ours.final_heading, fine.final_heading, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.settling_time, fine.settling_time, rtol=0, atol=0.3)
    assert_same_bits(pb.simulate(headings[77], 1, method=method, **ring), ours.isel(member=[77]))


def test_a_complete_graph_is_the_classic_law():
    groups = population(50, 4)
    classic = pb.simulate(*groups, duration=5, step=0.05)
    general = pb.simulate(*groups, duration=5, step=0.05, graph=nx.complete_graph(4))
    np.testing.assert_allclose(general.final_heading, classic.final_heading, rtol=0, atol=1e-11)
    np.testing.assert_allclose(general.peak_turn_rate, classic.peak_turn_rate, rtol=0.02)


@pytest.mark.parametrize("agents", [40, pytest.param(220, marks=pytest.mark.slow)])
def test_a_law_of_many_harmonics_is_the_same_on_both_kernels(agents):
    """Speeds of 1 send the splay law to generated code."""
    groups, asked = population(2, agents), {"law": "splay", "duration": 0.05, "step": 0.005}
    classic = pb.simulate(*groups, **asked)
    general = pb.simulate(*groups, speeds=1 + 1e-15, **asked)
    assert "speeds" in general
    np.testing.assert_allclose(general.final_heading, classic.final_heading, rtol=0, atol=1e-11)


@pytest.mark.parametrize("accuracy", [None, 1e-4])
def test_the_taylor_method_follows_a_decay_far_below_its_accuracy(accuracy):
    """Near synchrony, a ring of four has modes that decay at the rates 2 and 4."""
    headings = 1e-3 * np.array([1, 0, -1, 0]) + 1e-3 * np.array([1, -1, 1, -1])
    ring = {"law": "sync", "graph": nx.cycle_graph(4), "normalise": "none"}
    group = pb.simulate(headings, 1, method="taylor", accuracy=accuracy, tolerance=1e-12, **ring)
    assert group.settling_time == pytest.approx(np.log(1e-3 / 2**0.5 / 1e-12) / 2, rel=0.01)


@pytest.mark.parametrize("options", [{"method": "taylor"}, {"noise": 0.05}, {}])
@pytest.mark.parametrize("pace", [2.0**-200, 2.0**130])
def test_the_unit_of_time_does_not_matter(pace, options):
    def at(pace):
        scaled = options | ({"noise": 0.05 * pace} if "noise" in options else {})
        times = np.array([0.33, 2]) / pace
        return pb.simulate([0, 1, 2], pace, law="sync", duration=2 / pace, times=times, **scaled)

    np.testing.assert_allclose(at(pace).heading, at(1).heading, rtol=0, atol=1e-8)


def test_the_taylor_method_takes_long_steps_where_a_group_creeps():
    """With these weights a pair nears opposite headings only as the inverse root of time."""
    pair = pb.simulate([0, 2], 1, law=[1, 0.5], method="taylor", max_steps=20_000)
    assert pair.status == 1
    assert np.diff(pair.final_heading)[0, 0] == pytest.approx(np.pi, abs=0.01)


def test_a_far_origin_does_not_loosen_the_taylor_method():
    def ends(turns, east):
        headings, positions = (
            np.array([0, 1, 2]) + 2 * np.pi * turns,
            np.add(np.eye(3, 2), [east, 0]),
        )
        asked = {"law": "sync", "method": "taylor", "accuracy": 1e-12, "duration": 3, "times": [3]}
        group = pb.simulate(headings, 1, positions=positions, **asked).isel(member=0)
        np.testing.assert_allclose(group.x[0], group.final_x, rtol=1e-15)
        return [group.final_heading - 2 * np.pi * turns, group.final_y]

    np.testing.assert_allclose(ends(100, 1e9), ends(0, 0), rtol=0, atol=1e-12)


def test_a_fast_common_turn_costs_no_digits():
    still, turning = (pb.simulate([0, 1, 2], 1, law="sync", omega=omega) for omega in (0, 1e8))
    np.testing.assert_array_equal(turning.final_heading, still.final_heading)
    assert turning.status == 0


def test_sync_on_a_path_ends_at_the_weighted_mean():
    headings, gains = population(30, 6)
    headings = headings / 2.1  # within a half circle
    group = pb.simulate(headings, gains, law="sync", graph=nx.path_graph(6), normalise="degree")
    weights = np.array([1, 2, 2, 2, 2, 1]) / gains
    mean = (weights * headings).sum(axis=1) / weights.sum(axis=1)
    assert (group.status == 0).all()
    np.testing.assert_allclose(group.final_heading.T, np.tile(mean, (6, 1)), rtol=0, atol=1e-8)


TWIST = 2 * np.pi * np.arange(12) / 12 + 0.1 * np.sin(np.arange(12) ** 2)


@pytest.mark.parametrize(
    ("headings", "options", "status"),
    [
        (TWIST, {"law": "sync", "graph": nx.cycle_graph(12)}, 1),
        (TWIST, {"law": "sync", "graph": nx.cycle_graph(12, nx.DiGraph)}, 1),  # it goes round
        ([0, 1], {"law": "sync", "detuning": [0, 0.5]}, 1),
        ([0, 0], {"law": "sync", "detuning": [0, 0.5]}, 1),  # it starts at its goal, and leaves it
        ([0, 1], {"law": "sync", "detuning": 0.5}, 0),
        ([0, 1], {"law": "sync", "detuning": [0, 0.5], "duration": 80}, 1),
        ([0, 1], {"law": "sync", "detuning": [0, 3], "duration": 80}, 2),
        ([0, np.pi - 1e-11], {"law": "sync"}, 0),  # slow at first, but not locked
        ([0, np.pi], {"law": "sync"}, 1),
        ([0, 1, 2], {"speeds": [1, 1, 3]}, 1),
        ([0, 1, 2], {"speeds": [1, 1.2, 1.5], "max_turn_rate": 0.1}, 0),
        ([0, 1, 2], {"max_turn_rate": 0.1, "omega": 2}, 1),
        ([0, 1, 2], {"graph": np.zeros((3, 3)), "normalise": "degree"}, 1),
        ([0, 1, 2], {"noise": 0.1, "duration": 5}, 2),
    ],
)
@pytest.mark.filterwarnings("ignore:the graph (is disconnected|has a degree)")
def test_how_it_ends(headings, options, status):
    group = pb.simulate(headings, 1, max_steps=20_000, **options)
    assert group.status == status
    assert np.isfinite(group.peak_turn_rate)
    if not options.keys() & {"noise", "max_turn_rate"}:
        assert pb.simulate(headings, 1, method="taylor", **options).status == status


def test_a_locked_pair_and_a_fast_agent_end_where_they_must():
    pair = pb.simulate([0, 1], 1, law="sync", detuning=[0, 0.5])
    assert np.diff(pair.final_heading)[0, 0] == pytest.approx(np.arcsin(0.5), abs=1e-8)
    three = pb.simulate([0, 1, 2], 1, speeds=[1, 1, 3])
    assert three.order_parameter == pytest.approx(1 / 3, abs=1e-8)


@pytest.mark.parametrize("omega", [0, 0.05])
def test_the_closest_approach_may_come_after_the_group_has_settled(omega):
    options = {"omega": omega, "positions": [(0, 0), (30, 3)], "measure": ["closest_approach"]}
    settled = pb.simulate([0.1, 3], 5, **options)
    assert settled.settling_time < 5
    flown_on = pb.simulate([0.1, 3], 5, duration=140, **options)
    np.testing.assert_allclose(settled.closest_approach, flown_on.closest_approach, atol=1e-5)
    reader = Reader(settled)
    again = reference.integrate(reader.member(0), reader.settings)
    np.testing.assert_allclose(settled.closest_approach, again["closest_approach"], atol=1e-4)


def test_free_headings_diffuse_as_brownian_motion():
    times = [0.013, 0.5, 2]
    group = pb.simulate(np.zeros((4000, 3)), 0, noise=0.3, duration=2, times=times, step=0.1)
    for time in times:
        scores = group.heading.sel(time=time).values / np.sqrt(2 * 0.3 * time)
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
        assert np.abs(np.corrcoef(scores.T) - np.eye(3)).max() < 0.06
        assert abs(np.corrcoef(scores[1:, 0], scores[:-1, 0])[0, 1]) < 0.06
    np.testing.assert_allclose(group.heading[:, -1], group.final_heading, rtol=0, atol=1e-12)


def test_with_noise_the_strong_order_is_one():
    members = ensemble(*population(1000, 3), 0, None, noise=0.2)
    members["noise_key"] = noise_keys(0, np.arange(1000))
    settings = Settings(law="sync", step=0.05, duration=1)
    *coarse, truth = (
        integrate(members, settings, refine=r)["final_heading"] for r in (1, 2, 4, 128)
    )
    errors = [np.median(np.abs(heading - truth)) for heading in coarse]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 1, atol=0.15)


def test_with_noise_the_weak_order_is_two():
    """A pair's stationary mean of cos(θ₂ − θ₁) is I₁(κ)/I₀(κ), with κ = K/2D."""
    errors = []
    for step in (0.8, 0.4):
        pair = pb.simulate(
            np.zeros((400_000, 2)), 1, law="sync", noise=0.1, duration=9.6, step=step
        )
        mean = np.cos(np.diff(pair.final_heading)).mean()
        errors.append(mean - special.iv(1, 5) / special.iv(0, 5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2.2, abs=0.5)


def test_a_large_noisy_group_has_the_order_that_theory_gives():
    group = pb.simulate(np.zeros((16, 400)), 3, law="sync", noise=1, duration=20)
    assert group.mean_order_parameter.mean() == pytest.approx(0.724159, abs=0.006)


def test_noise_depends_on_the_seed_and_the_index_alone():
    headings, gains = population(2000, 3)
    options = {"noise": np.arange(2000) % 2 * 0.1, "duration": 1, "positions": np.eye(3, 2)}
    whole = pb.simulate(headings, gains, seed=4, threads=1, **options)
    assert_same_bits(pb.simulate(headings, gains, seed=4, threads=3, **options), whole)
    np.testing.assert_array_equal(pb.replay(whole, 777).final_x[0], whole.final_x[777])
    same = pb.simulate(headings, gains, seed=5, **options).final_heading == whole.final_heading
    assert same.all("agent").values.tolist() == [True, False] * 1000
    reader = Reader(whole)
    again = reference.integrate(reader.member(777), reader.settings)
    for name in ("final_heading", "final_x", "mean_order_parameter"):
        np.testing.assert_allclose(again[name][0], whole[name][777], rtol=0, atol=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": 0.1}, "give a duration"),
        ({"detuning": [0, 5]}, "give a duration"),
        ({"noise": -1}, "noise cannot be negative"),
        ({"speeds": [1, 0]}, "speeds must be positive"),
        ({"speeds": [1, 2, 3]}, "speeds has shape"),
        ({"law": [0, 0]}, "not all zero"),
        ({"graph": np.ones((3, 3)) - np.eye(3)}, "3 nodes"),
        ({"normalise": "mean"}, "normalise"),
        ({"measure": ["closest_approach"]}, "give positions"),
        ({"measure": ["nearest"]}, "closest_approach"),
        ({"max_turn_rate": 1, "method": "taylor"}, 'use method = "rk4"'),
        ({"noise": 1, "duration": 1, "seed": -1}, "seed"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(pb.InputError, match=words):
        pb.simulate([0, 1], 1, **options)
