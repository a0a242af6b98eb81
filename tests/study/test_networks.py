"""Studies of the general law: their members, and what is done with their results."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import phasebalance as pb
import pytest
import scipy.stats
import xarray as xr
from helpers import SUMMARY, assert_same_bits, run
from phasebalance.model.graph import as_graph
from phasebalance.study.study import Study
from phasebalance.sweep.runner import load_study

SIX = """
seed = 3
samples = 12
[agents]
count = 6
headings_deg = { uniform = [-180, 180] }
gains = 1
"""
EVERYTHING = (
    SIX
    + """law = [-1, 0.25]
detuning = { normal = [0, 0.1] }
speeds = { uniform = [0.9, 1.1] }
max_turn_rate = 0.5
noise = { values = [0.05, 0] }
positions = { uniform = [0, 9] }
[network]
graph = { cases = ["ring", { erdos_renyi = 0.6, copies = 2 }] }
normalise = "degree"
[integration]
duration = 3
measure = ["closest_approach"]
"""
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("networks") / "r.nc"
    return run(EVERYTHING, path).assign_attrs(path=str(path))


def graphs(entry, top=SIX):
    return Study.load(f"{top}[network]\ngraph = {entry}\n").settings.graphs


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ('"ring"', nx.cycle_graph(6)),
        ('"directed_ring"', nx.cycle_graph(6, nx.DiGraph).reverse()),
        ('"path"', nx.path_graph(6)),
        ('"star"', nx.star_graph(5)),
        ("{ ring = 2 }", nx.circulant_graph(6, [1, 2])),
        ("{ ring = 3 }", nx.complete_graph(6)),
        ("{ watts_strogatz = [2, 0] }", nx.circulant_graph(6, [1, 2])),
        ("{ random_regular = 5 }", nx.complete_graph(6)),
        ("{ erdos_renyi = 0 }", nx.empty_graph(6)),
    ],
)
def test_a_named_graph(entry, expected):
    assert graphs(entry) == (as_graph(expected),)


def test_random_graphs_follow_from_the_seed_and_stay_when_others_are_added():
    family = "{ erdos_renyi = 0.3, copies = 40 }"
    drawn = graphs(family)
    edges = sum(len(graph.weights) for graph in drawn) // 2
    assert scipy.stats.binomtest(edges, 40 * 15, 0.3).pvalue > 0.01
    assert len(set(drawn)) > 35
    assert graphs(f'{{ cases = ["ring", {family.replace("40", "41")}] }}')[1:41] == drawn
    assert graphs(family, SIX.replace("seed = 3", "seed = 4")) != drawn


def test_a_ring_does_not_pass_for_a_directed_one():
    with pytest.warns(pb.StudyWarning, match='ring stays undirected.*"directed_ring"'):
        assert graphs('"ring"\ndirected = true') == graphs('"ring"')


def test_a_family_can_be_drawn_until_it_is_connected():
    family = "{ erdos_renyi = 0.3, copies = 20 }"
    plain, connected = graphs(family), graphs(family.replace(" }", ", connected = true }"))
    assert all(graph.is_connected for graph in connected)
    kept = [one == other for one, other in zip(plain, connected, strict=True)]
    assert kept == [graph.is_connected for graph in plain]
    assert 0 < sum(kept) < 20
    with pytest.warns(pb.StudyWarning, match=f"in {20 - sum(kept)} of its 20.*connected = true"):
        load_study(f"{SIX}[network]\ngraph = {family}\n")


def test_a_doubtful_graph_in_memory_gets_a_warning():
    given = {"law": "sync", "duration": 0.1, "normalise": "degree"}
    with pytest.warns(pb.StudyWarning, match="2 components"):
        pb.simulate([0, 1, 2, 3], 1, graph=nx.Graph([(0, 1), (2, 3)]), **given)
    with pytest.warns(pb.StudyWarning, match=r"at or below zero at 2 agents \(1, 2\)"):
        pb.simulate([0, 1, 2], 1, graph=[[0, -1, 0], [-1, 0, 1], [0, 1, 0]], **given)


def test_what_is_as_for_ideal_vehicles_costs_nothing():
    study = Study.load(SIX + 'speeds = 1\nnoise = 0\n[network]\ngraph = "complete"\n')
    assert not study.is_general
    assert study.members(np.arange(3)).keys() == {"initial_heading", "gain", "omega"}


def test_cauchy_draws():
    members = Study.load(SIX + "detuning = { cauchy = [1, 0.01] }\n").members(np.arange(2000))
    assert scipy.stats.kstest(members["detuning"].ravel(), "cauchy", (1, 0.01)).pvalue > 0.01


def test_noise_alone_makes_a_study_random():
    study = (
        'sampler = "sobol"\nsamples = 4\n[agents]\nheadings_deg = [0, 9]\ngains = 1\nnoise = 1\n'
    )
    noisy = run(study + "[integration]\nduration = 1\n")
    assert noisy.attrs["sampler"] == "random"
    assert len(np.unique(noisy.reference_direction)) == 4


@pytest.mark.parametrize(
    ("lines", "told"),
    [
        ("noise = 0.1", "give a duration"),
        ("detuning = [0, 9, 0, 0, 0, 0]", "give a duration"),
        ("noise = -1", "cannot be negative"),
        ("speeds = { normal = [1, 0.5] }", "six standard deviations.*positive"),
        ("max_turn_rate = { values = [0, 1] }", "positive"),
        ("law = [0]", "not all zero"),
        ('max_turn_rate = 1\n[integration]\nmethod = "taylor"', "rk4"),
        ('[integration]\nmeasure = ["closest_approach"]', "positions"),
        ('graph = "ring"', r"under \[network\]"),
        ('[network]\ngraph = "rng"', "did you mean ring"),
        ('[network]\ngraph = "gone.csv"', "cannot read the graph"),
        ('[network]\ngraph = { cases = ["ring", "ring"] }', "repeat"),
        ("[network]\ngraph = { ring = 1, copies = 2 }", "random family"),
        ("[network]\ngraph = { ring = 1, connected = true }", "random family"),
        ("[network]\nconnected = true", "belongs in a random family"),
        ("[network]\ngraph = { erdos_renyi = 0, connected = true }", "none of 1,000"),
        ("[network]\ncolumns = { source = 1 }", "both source and target"),
        ("[network]\ncolumns = { weight = true }", "title in quotes"),
        ('[network]\ngraph = "s3://bucket/g.csv"', "is a URL"),
        ("[network]\ngraph = { barabasi_albert = 6 }", "no such"),
        ("[network]\ngraph = { erdos_renyi = 30 }", "erdos_renyi"),
        ('[network]\ngraph = "star"\nnormalise = "none"\n[integration]\nstep = 1', "too large"),
    ],
)
def test_a_study_that_cannot_run_is_refused(lines, told):
    with pytest.raises(pb.InputError, match=told):
        Study.load(f"{SIX}{lines}\n")


def test_too_many_edges_are_refused_before_they_are_made():
    with pytest.raises(pb.InputError, match=r"edges.*limit"):
        graphs("{ erdos_renyi = 0.5, copies = 100 }", SIX.replace("count = 6", "count = 1000"))


def test_a_result_needs_no_graph_file_and_knows_when_that_has_changed(tmp_path):
    (tmp_path / "g.csv").write_text("a,b,2\nb,c,1\nd,c,1\nd,a,3\n")
    text = (
        SIX.replace("count = 6", 'law = "sync"') + '[network]\ngraph = "g.csv"\ndirected = true\n'
    )
    (study := tmp_path / "s.toml").write_text(text)
    stored = run(study, tmp_path / "r.nc")
    assert stored.agent_label.values.tolist() == list("abcd")
    matrix = [[0, 2, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0], [3, 0, 1, 0]]
    direct = pb.simulate(stored.initial_heading.values, 1, law="sync", graph=matrix)
    assert (direct.final_heading.values == stored.final_heading.values).all()

    (tmp_path / "g.csv").write_text("a,b,2\nb,c,1\nd,c,1\nd,a,4\n")
    with pytest.raises(pb.InputError, match=r"network.graph was"):
        run(study, tmp_path / "r.nc")
    (tmp_path / "g.csv").unlink()
    with pb.open_result(tmp_path / "r.nc") as opened:
        assert (pb.replay(opened, 5).final_heading[0] == stored.final_heading[5]).all()


def test_a_tables_new_columns_count_only_if_asked_for(tmp_path):
    (tmp_path / "t.csv").write_text(
        "heading_1_deg,heading_2_deg,gain_1,gain_2,speed_1,speed_2,noise\n0,90,1,2,1,3,loud\n"
    )
    (study := tmp_path / "s.toml").write_text('[agents]\ntable = "t.csv"\n')
    with pytest.warns(pb.StudyWarning, match="table_columns"):
        Study.load(study)
    labelled = run(study)
    assert labelled.noise.item() == "loud"
    assert pb.check(labelled)["balancing"].verdict == "holds"
    study.write_text('[agents]\ntable = "t.csv"\ntable_columns = ["speeds"]\n')
    assert run(study).order_parameter.item() == pytest.approx(1)


def test_a_member_is_what_simulate_makes_of_its_numbers(result):
    assert result.status.dims == ("sample", "noise", "graph")
    assert result.graph_name.values.tolist() == ["ring", "erdos_renyi 0.6 #1", "erdos_renyi 0.6 #2"]
    stored = json.loads(result.attrs["graphs"])[2]
    network = nx.empty_graph(6)
    network.add_edges_from(zip(stored["senders"], stored["listeners"], strict=True))
    one = result.sel(sample=4, noise=0, graph=2)
    direct = pb.simulate(
        one.initial_heading.values,
        1,
        law=[-1, 0.25],
        graph=network,
        normalise="degree",
        detuning=one.detuning.values,
        speeds=one.speeds.values,
        max_turn_rate=0.5,
        positions=np.c_[one.initial_x, one.initial_y],
        duration=3,
        measure=["closest_approach"],
    )
    for name in ("final_heading", "closest_approach", "mean_order_parameter"):
        assert (direct[name].values[0] == one[name].values).all()


def test_noise_is_the_same_in_any_chunks_and_in_a_replay(result, chunks_of, tmp_path):
    chunks_of(16)
    run(EVERYTHING, tmp_path / "r.nc", samples=5, workers=1)
    assert_same_bits(run(EVERYTHING, tmp_path / "r.nc", workers=1), result)
    one = result.sel(sample=7, noise=0.05, graph=1)
    for source, index in ((result, 7 * 6 + 1), (one, 0), (run(SUMMARY + EVERYTHING), 7 * 6 + 1)):
        assert (pb.replay(source, index).final_heading[0] == one.final_heading).all()


def test_a_summary_has_the_new_moments_of_all_members(result, chunks_of, tmp_path):
    chunks_of(16)
    run(SUMMARY + EVERYTHING, tmp_path / "s.nc", samples=5, workers=1)
    summary = run(SUMMARY + EVERYTHING, tmp_path / "s.nc", workers=1)
    for name in ("closest_approach", "mean_order_parameter"):
        for moment, method in (("min", "min"), ("mean", "mean"), ("variance", "var")):
            expected = getattr(result[name], method)("sample")
            np.testing.assert_allclose(summary[f"{name}_{moment}"], expected, rtol=1e-12)
    assert pb.compare(result, summary)


def test_another_seed_agrees_and_another_graph_does_not():
    study = (
        SIX.replace("12", "200")
        + 'law = "sync"\nnoise = 0.05\n[network]\ngraph = "ring"\n[integration]\nduration = 8\n'
    )
    ring = run(study)
    assert pb.compare(ring, run(study.replace("seed = 3", "seed = 4")))
    everyone = run(study.replace("ring", "complete"))
    assert "mean_order_parameter" in repr(pb.compare(ring, everyone))
    joined = xr.concat([ring, everyone], "run")
    assert "No verdict" in pb.check(joined).notes[0]


def test_a_copy_that_has_lost_its_noise_or_its_graphs_is_refused(result):
    for copy, told in (
        (result.astype("float32"), "noise_key"),
        (result.drop_vars("graph_index"), "graph_index"),
        (result.assign_attrs(graphs="[{"), "damaged"),
    ):
        with pytest.raises(pb.InputError, match=told):
            pb.replay(copy, 0)


def test_export_and_report(result, cli, tmp_path):
    assert cli("export", result.attrs["path"], "-o", "r.csv", "--select", "graph_name=ring")[0] == 0
    rows = pd.read_csv(tmp_path / "r.csv", dtype=str)
    ring = result.isel(graph=0)
    for column, values in (
        ("speeds_2", ring.speeds.sel(agent=2)),
        ("closest_approach", ring.closest_approach),
        ("noise_key", ring.noise_key),
    ):
        assert rows[column].map(values.dtype.type).tolist() == values.values.ravel().tolist()
    assert cli("report", result.attrs["path"], "-o", "r.html")[0] == 0
    assert "6 nodes" in (tmp_path / "r.html").read_text("utf-8")


def test_a_counterexamples_study_gives_that_member():
    claim = pb.Claim(
        id="apart",
        margin=lambda batch: batch.closest_approach - 1,
        tolerance=lambda batch: 1e-3,
        also_decided=lambda batch: True,
    )
    noisy = run(EVERYTHING.replace("{ values = [0.05, 0] }", "0.05"))
    example = pb.check(noisy, claim)["apart"].counterexample
    expected = noisy.closest_approach.values.ravel()[example["found_at"]]
    assert run(example["study"]).closest_approach.item() == pytest.approx(expected, rel=1e-9)


def test_simulate_takes_a_graph_and_design_says_that_it_does_not(cli, tmp_path):
    (tmp_path / "g.txt").write_text("0 1 0\n0 0 1\n0 0 0\n")
    group = ["simulate", "--headings", "10,40,70", "--gains", "1", "--law", "sync", "--graph"]
    assert "--rows" in cli(*group, "g.txt")[2]
    _, out, _ = cli(*group, "g.txt", "--rows", "listeners", "--json")
    assert json.loads(out)["final_headings_deg"] == pytest.approx([70, 70, 70])
    assert "40, 40, 40" in cli(*group, "ring")[1]
    code, _, errors = cli("design", "--headings", "0,30,60", "--direction", "-80", "--noise", "1")
    assert code == 2
    assert "does not handle --noise" in errors
    with pytest.raises(pb.InputError, match="does not handle graph"):
        pb.design.for_direction([0, 1], 0, graph=nx.path_graph(2))
