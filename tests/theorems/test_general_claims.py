"""The general law's claims hold where they apply, can fail, and apply nowhere else.

The referee draws any mixture of its options. PHASEBALANCE_REFEREE_STUDIES sets how many.
"""

import os

import networkx as nx
import numpy as np
import phasebalance as pb
import pytest
from helpers import ROOT, population, run
from phasebalance.claims.batch import Batch
from phasebalance.model.settings import parameters
from phasebalance.plot.balance import direction_shifts
from phasebalance.plot.synchrony import twist_counts
from phasebalance.simulation.accuracy import estimate
from phasebalance.storage.members import Reader
from phasebalance.theorems import general_law
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.theorems.general_law import synchrony

STUDIES = int(os.environ.get("PHASEBALANCE_REFEREE_STUDIES", "60"))
GENERAL = {"invariant", *(claim.id for claim in general_law.SOURCE.claims)}
MEMBERS = 16

HEADINGS, GAINS = population(MEMBERS, 6)
WHEEL = nx.wheel_graph(6)
CASES = {
    "invariant": {"graph": WHEEL, "detuning": GAINS / 9, "speeds": GAINS[0], "duration": 2},
    "sync-direction": {"law": "sync", "graph": WHEEL, "headings": 2 + HEADINGS / 2.1},
    "locked-frequency": {"law": "sync", "graph": WHEEL, "detuning": HEADINGS / 50},
    "centroid-speed": {"speeds": np.where(HEADINGS > 2, 6.0, 1.1)},
    "stable-twist": {"law": "sync", "graph": nx.cycle_graph(6)},
}


def simulated(claim, **changes):
    options = {"headings": HEADINGS, "gains": GAINS, "normalise": "degree"} | CASES[claim]
    return pb.simulate(**(options | changes))


def batch_of(result, **changed):
    reader = Reader(result)
    members = next(reader.batches())
    accuracy = estimate(parameters(members, reader.settings), reader.settings)
    return Batch(members | changed, reader.settings, accuracy)


def assessed(result, claim, **changed):
    return CLAIMS[claim].assess(batch_of(result, **changed))


@pytest.mark.parametrize("claim", CASES)
def test_a_claim_holds_and_can_fail(claim):
    result = simulated(claim)
    verdict = pb.check(result, claim)[claim]
    assert (verdict.verdict, verdict.applicable) == ("holds", MEMBERS)
    moved = result.final_heading.values + np.eye(6)[0] / 10
    if claim == "stable-twist":
        moved = np.tile(np.arange(6) * 2 * np.pi / 3, (MEMBERS, 1))
    assert assessed(result, claim, final_heading=moved).violated.mean() > 0.6


@pytest.mark.parametrize("claim", CASES)
@pytest.mark.parametrize(
    "change",
    [
        {"noise": 1e-6, "duration": 1},
        {"max_turn_rate": 0.1, "duration": 1},
        {"graph": nx.cycle_graph(6, nx.DiGraph), "duration": 1},
    ],
    ids=["noise", "saturation", "directed"],
)
def test_a_claim_does_not_apply_outside_its_hypotheses(claim, change):
    assert not assessed(simulated(claim, **change), claim).applicable.any()


def test_the_formulas_on_groups_worked_by_hand():
    # On a path, d/K is 1, 1 and 0.25.
    path = {"gains": [1, 2, 4], "law": "sync", "graph": nx.path_graph(3), "normalise": "degree"}
    together = pb.simulate([0, 0.9, 1.8], **path)
    np.testing.assert_allclose(together.final_heading, 1.35 / 2.25, atol=1e-8)
    locked = pb.simulate([0, 0, 0], detuning=[0.09, 0, 0], times=[50, 51], duration=51, **path)
    np.testing.assert_allclose(locked.heading.diff("time"), 0.04, atol=1e-8)
    fast = pb.simulate([0, 1, 2], 1, speeds=[1, 1, 5])
    assert fast.order_parameter.item() == pytest.approx(1)
    for result, claim in (
        (together, "sync-direction"),
        (locked, "locked-frequency"),
        (fast, "centroid-speed"),
    ):
        assert pb.check(result)[claim].verdict == "holds"


def test_the_papers_claims_apply_to_its_model_however_that_is_spelled():
    group = {"headings": np.radians([0, 30, 60]), "gains": [1, 7, 3]}
    spelled = pb.simulate(**group, graph=nx.cycle_graph(3), speeds=[1, 1, 1], max_turn_rate=99)
    assert pb.check(spelled)["reachable-set"].verdict == "refuted"
    assert not pb.check(pb.simulate(**group, max_turn_rate=1)).applicable()


def draw_graph(random, agents):
    kind = random.choice(["none", "ring", "mutual", "mutual", "directed", "signed"])
    if kind in ("none", "ring"):
        return nx.cycle_graph(agents) if kind == "ring" else None
    low = -1 if kind == "signed" else 0.2
    matrix = random.uniform(low, 2, (agents, agents)) * (random.random((agents, agents)) < 0.5)
    return matrix if kind == "directed" else matrix + matrix.T


def draw(random):
    agents = random.choice([2, 3, 3, 4, 5, 6, 9])
    shape, scale = (MEMBERS, agents), 10 ** random.uniform(-2, 2)
    spread = random.choice([0.01, 3, 2 * np.pi])
    gains = scale * 10 ** random.uniform(-0.7, 0.7, shape)
    gains[random.random(shape) < random.choice([0, 0, 0, 0.2])] *= random.choice([0, -1])
    laws = ["balance", "balance", "sync", "sync", "sync", "splay", [-1, 0.3], [0.5, -1, 0.2], [-2]]
    span = random.uniform(3, 100) / scale
    options = {
        "headings": random.uniform(-9, 9) + spread * random.random(shape),
        "gains": gains,
        "law": laws[random.integers(len(laws))],
        "graph": draw_graph(random, agents),
        "normalise": str(random.choice(["agents", "agents", "degree", "none"])),
    }
    for name, chance, value in (
        ("omega", 0.3, scale * random.normal()),
        ("detuning", 0.3, scale * random.normal(size=shape) * random.choice([0.01, 0.1])),
        ("speeds", 0.4, random.uniform(0.5, random.choice([1, 4]), shape)),
        ("max_turn_rate", 0.15, scale * 10 ** random.uniform(-1, 2)),
        ("noise", 0.15, scale * random.choice([0, 0.01], MEMBERS)),
        ("times", 0.3, np.linspace(0, span, 7)),
        ("duration", 0.3, span),
        ("tolerance", 0.2, 10 ** random.uniform(-12, -3)),
        ("positions", 0.15, random.normal(size=(agents, 2))),
    ):
        if random.random() < chance:
            options[name] = value
    if "positions" in options:
        options["measure"] = ["closest_approach"]
    if "noise" in options:
        options["duration"] = span
    if "duration" not in options:
        options["max_steps"] = 5000
    return options


def is_the_papers_model(options):
    graph, agents = options["graph"], options["gains"].shape[1]
    all_to_all = graph is None or (isinstance(graph, nx.Graph) and agents <= 3)
    ideal = not options.keys() & {"detuning", "speeds"} and options["normalise"] == "agents"
    return all_to_all and ideal and options["law"] in ("balance", "splay")


@pytest.mark.parametrize("seed", range(STUDIES))
@pytest.mark.filterwarnings("ignore:the graph (is disconnected|has a degree)")
def test_a_drawn_study_violates_no_claim_of_the_general_law(seed):
    """Stricter than the product, which first has an independent integrator confirm a violation."""
    options = draw(np.random.default_rng(seed))
    result = pb.simulate(**options)
    batch = batch_of(result)
    seen = {name: claim.assess(batch) for name, claim in CLAIMS.items()}
    assert [name for name in GENERAL if seen[name].violated.any()] == []
    if not is_the_papers_model(options):
        assert {name for name in seen if seen[name].applicable.any()} <= GENERAL
    assert not any("No verdict" in note for note in pb.check(result, "invariant").notes)


def test_the_exact_curves():
    assert synchrony.noisy_order([1, 2, 3, 4], 1) == pytest.approx(
        [0, 0, 0.724159, 0.831462], abs=1e-6
    )
    assert synchrony.kuramoto_order([0.5, 1, 4], 0.5) == pytest.approx([0, 0, 0.75**0.5])


@pytest.mark.parametrize(("name", "above"), [("kuramoto", 2), ("noisy_transition", 3)])
def test_a_transition_meets_its_curve(name, above):
    ax = pb.plot.transition(run(ROOT / "studies" / f"{name}.toml", samples=2))
    (gain, simulated_order), exact = ax.lines[0].get_data(), ax.lines[-1].get_data()
    apart = simulated_order.astype(float) - np.interp(gain.astype(float), *exact)
    assert np.abs(apart[gain >= above]).max() < 0.05
    assert 0 < apart[0] < 0.07


def test_the_rings_twists():
    counts, undecided = twist_counts(run(ROOT / "studies" / "twisted_ring.toml", samples=2000))
    assert undecided == 0
    assert counts[0] / 2000 == pytest.approx(0.25, abs=0.03)
    assert np.sqrt(counts @ np.arange(41) ** 2 / 2000) == pytest.approx(1.59, abs=0.08)


@pytest.mark.parametrize("exponent", [1, 2])
def test_the_fit_tells_the_two_laws_of_basins_apart(exponent):
    twist = np.arange(-40, 41)
    chance = np.exp(-0.4 * np.abs(twist) ** exponent)
    expected_counts = np.bincount(np.abs(twist), 20_000 * chance / chance.sum())
    best, low, high = synchrony.basin_exponent(expected_counts)
    assert best == pytest.approx(exponent, abs=1e-4)
    assert exponent - 0.15 < low < exponent < high < exponent + 0.15
    _, lower, higher = synchrony.basin_exponent(400 * expected_counts)
    assert higher - lower == pytest.approx((high - low) / 20, rel=0.01)


def test_the_figures_of_real_vehicles():
    result = run(ROOT / "studies" / "real_vehicles.toml", samples=3)
    members = next(Reader(result).batches())
    shift = direction_shifts(result, members).reshape(3, 16)
    assert np.abs(shift[:, 0]).max() < 1e-4  # the first grid point is the ideal one
    ax = pb.plot.shifts(result)
    assert [label.get_text() for label in ax.get_yticklabels()[:2]] == ["ideal", "ring"]
    assert ax.lines[0].get_xdata() == pytest.approx(np.degrees(np.median(shift, axis=0)))
    shares = pb.plot.near_misses(result, distance=2).lines[0].get_xdata()
    assert shares == pytest.approx(
        100 * (result.closest_approach < 2).mean("sample").values.ravel()
    )
