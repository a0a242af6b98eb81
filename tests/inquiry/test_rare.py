import json

import numpy as np
import phasebalance as pb
import pytest
from helpers import dop853, run
from known_rates import BROWNIAN, CASES, LOSSY, PAIR, TIGHT, Case
from phasebalance.inquiry import splitting
from scipy.stats import norm


def rare(study, require, members=100_000, **options):
    return pb.rare(study, require=require, members=members, progress=False, **options)


def test_a_loss_of_order_that_sampling_cannot_reach(cli, tmp_path):
    (tmp_path / "s.toml").write_text(TIGHT)
    code, out, _ = cli("rare", "s.toml", "--claim", "in-order", "--members", "4e5", "--json")
    found = json.loads(out)
    assert code == 0
    assert 6.1e-8 / 1.5 < found["rate"] < 6.1e-8 * 1.5
    assert found["members"] <= 400_000
    example = found["counterexample"]
    assert example["headings_deg"] == [0, 6, 11]
    assert np.abs(np.subtract(example["gains"], 1)).max() <= 0.2841
    final, _, _ = dop853(np.radians([0, 6, 11]), example["gains"], 300)
    assert np.sin(final[1] - final[0]) < -0.8  # in order, agent 2 would be 120° ahead


@pytest.mark.parametrize("name", CASES)
def test_rates_that_are_known_exactly(name):
    case = CASES[name]
    found = rare(case.study, case.require, 150_000)
    assert found.method == "subset simulation"
    low, high = found.interval
    assert high < 3 * low
    # At 95 %, one interval in twenty misses. `known_rates.py` counts that over many seeds.
    assert abs(found.rate - case.rate) < high - low


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case(BROWNIAN, "always(x < 4.5)", 2 * norm.sf(4.5)),
        Case(LOSSY, "always(x_2 < 0.65, 0, 0.7)", 0.2**7),
    ],
    ids=["Brownian motion", "seven messages"],
)
def test_rates_under_noise_and_loss_and_the_replay_of_a_failure(cli, tmp_path, case):
    (tmp_path / "s.toml").write_text(case.study)
    words = ["--require", case.require, "--members", "150000", "--json"]
    found = json.loads(cli("rare", "s.toml", *words)[1])
    low, high = found["interval"]
    assert abs(found["rate"] - case.rate) < high - low < 1.5 * case.rate
    _, *replay = found["counterexample"]["command"].split()
    assert "requirement is refuted" in cli(*replay, "--workers", "1")[1]


def test_a_way_to_fail_that_has_no_guide_is_named_and_allowed_for():
    """The first side fails in a band that its margin does not foretell, the second far seldomer."""
    blind = "where(abs(gain_1 - 1.2) < 1e-5, 1, 0) < 0.5"
    found = rare(PAIR, f"{blind} and gain_2 < 2 - 1e-7", 300_000)
    assert 5e-8 < found.interval[0] < 2e-5 < found.interval[1]
    assert f"No guide leads to a failure of {blind}" in found.notes[0]


@pytest.mark.slow
def test_twisted_states_are_not_dropped_beside_a_failure_that_has_a_guide():
    """They alone have a rate of 3.5e-6, and a turn that is too fast about 2e-7."""
    ring = """
    [agents]
    law = "sync"
    count = 5
    headings_deg = { normal = [0, 36] }
    gains = { normal = [1, 0.1] }
    [network]
    graph = "ring"
    normalise = "degree"
    """
    found = rare(ring, "order_parameter > 0.99 and peak_turn_rate < 1.45")
    assert found.interval[0] < 3.7e-6 < found.interval[1]
    assert "No guide leads to a failure of order_parameter > 0.99" in found.notes[0]


def test_a_common_failure_is_counted_among_the_members_that_the_claim_applies_to():
    found = rare(PAIR, "gain_1 < 1.9", when="gain_1 > 1.5")
    assert found.interval[0] < 0.2 < found.interval[1] < 0.22


def test_the_gap_between_final_headings_guides_a_larger_group():
    study = "[agents]\nheadings_deg = [0, 30, 60, 90, 120]\ngains = 1\ngain_error = 0.33\n"
    found = rare(study, "order_kept")
    plain = run("samples = 200_000\n" + study)["order_kept"]
    assert found.method == "subset simulation"
    assert found.rate == pytest.approx(1 - plain.mean().item(), rel=0.3)


def test_an_axis_is_pooled():
    study = PAIR + "omega = { values = [0, 1, 2, 3] }\n"
    found = rare(study, "omega < 3 or gain_1 < 1.5")
    assert found.interval[0] < 1 / 8 < found.interval[1] < 0.14


@pytest.mark.parametrize(
    ("require", "says"), [("sum(gain) > 2", "nearest to failing"), ("order_kept", "Nothing guides")]
)
def test_where_nothing_fails_only_a_plain_sample_bounds_the_rate(require, says):
    found = rare(PAIR, require)
    assert (found.outcome, found.rate, found.counterexample) == ("not-found", None, None)
    assert found.interval == [0, pytest.approx(-np.log(0.025) / 50_000, rel=0.01)]
    assert says in " ".join(str(found).split())


def test_chains_that_stop_moving_give_no_rate(monkeypatch):
    runs = splitting.runs

    def with_wild_steps(probe, plan, seed):
        levels = [level._replace(steps=np.array([9.0])) for level in plan.levels]
        return runs(probe, plan._replace(levels=levels), seed)

    monkeypatch.setattr(splitting, "runs", with_wild_steps)
    case = CASES["one corner"]
    found = rare(case.study, case.require)
    assert (found.outcome, found.rate, found.method) == ("unreliable", None, "plain sampling")
    assert found.interval[0] <= case.rate < found.interval[1]
    assert "chains" in found.notes[0]
    assert found.counterexample


def test_members_that_were_cut_short_may_all_be_failures():
    found = rare(PAIR + "[integration]\nduration = 16\n", "settling_time < 17")
    assert found.rate is None
    assert found.interval[0] == 0
    assert found.interval[1] > 0.05
    assert "undecided" in str(found)


@pytest.mark.slow
def test_the_answers_depend_on_the_seed_and_not_on_the_workers():
    from distributed import Client, LocalCluster

    def answers(**where):
        quiet = {"progress": False} | where
        fast = pb.Claim(id="fast", margin=lambda m: 21 - m.settling_time, unit="s")
        return [
            pb.rare(PAIR, fast, members=100_000, **quiet),
            pb.threshold(PAIR, "reachable-set", vary="omega=0:1", **quiet),
            pb.tune(PAIR, "omega=0:2", "(omega - gain_1)^2", samples=100, **quiet),
            pb.sensitivity(PAIR, "settling_time", samples=1000, **quiet),
        ]

    alone = answers(workers=1)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=2, processes=False, **loopback) as cluster,
        Client(cluster) as client,
    ):
        assert answers(client=client) == alone
    assert pb.sensitivity(PAIR, "settling_time", samples=1000, seed=1, progress=False) != alone[-1]


@pytest.mark.parametrize(
    ("study", "words", "says"),
    [
        (TIGHT, ["--claim", "in-ordr"], "did you mean in-order?"),
        (TIGHT, [], "give either"),
        (TIGHT, ["--claim", "perturbation-distribution"], "sample as a whole"),
        (TIGHT, ["--claim", "closed-form"], "applies to 0.0% of the members, as it needs"),
        (TIGHT, ["--claim", "in-order", "--members", "10"], "at least 100,000"),
        (TIGHT, ["--claim", "in-order", "--seed", "-1"], "from 0 up"),
        (TIGHT, ["--require", "centroid_x < 1"], "give the agents positions"),
        (TIGHT.replace("0.2841", "0"), ["--claim", "in-order"], "nothing in this study is random"),
    ],
)
def test_what_cannot_be_asked(cli, tmp_path, study, words, says):
    (tmp_path / "s.toml").write_text(study)
    code, _, errors = cli("rare", "s.toml", *words)
    assert code == 2
    assert says in errors
