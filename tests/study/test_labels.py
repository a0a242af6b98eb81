"""Agents' values find their node by its label, in Python and in a study."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import phasebalance as pb
import pytest
import xarray as xr
from helpers import run
from phasebalance.study.study import Study

PATH = nx.Graph([("c", "a"), ("a", "b")])
DRONES = nx.path_graph(["uav2", "uav10", "uav1"])
OWN = {"c": 3.0, "a": 1.0, "b": 2.0}
STUDY = '[network]\ngraph = "g.csv"\n[agents]\nlaw = "sync"\nheadings_deg = 0\ngains = 9\n'
FROM_FILE = 'detuning = { file = "v.csv", column = "P", by = "bus" }\n'


def simulate(headings=(0, 1, 2), gains=1, graph=PATH, **given):
    return pb.simulate(headings, gains, graph=graph, law="sync", duration=0.1, **given)


@pytest.mark.parametrize(
    "values",
    [
        OWN,
        pd.Series(OWN),
        pd.DataFrame([OWN]),
        xr.DataArray(pd.Series(OWN).rename_axis("bus")),
        xr.DataArray([3, 1, 2], {"agent": [1, 2, 3], "agent_label": ("agent", [*OWN])}, "agent"),
        pd.Series([1, 2, 3]),
    ],
)
def test_values_go_to_their_nodes(values):
    group = simulate(values, values, detuning=values, speeds=values)
    for name in ("initial_heading", "gain", "detuning", "speeds"):
        assert group[name].values.tolist() == [[1, 2, 3]]


def test_a_layout_and_a_value_for_each_member_go_to_their_nodes():
    layout = {"c": (5, 6), "a": (1, 2), "b": (3, 4)}
    for positions in (layout, pd.DataFrame(layout, index=["x", "y"]).T):
        group = simulate(gains=OWN | {"a": [7, 8]}, positions=positions)
        assert group.initial_y.values.tolist() == [[2, 4, 6]] * 2
        assert group.gain.values.tolist() == [[7, 2, 3], [8, 2, 3]]


def test_numbers_are_labels_too():
    graph = nx.path_graph([30, 4, 7])
    for gains in ({"7": 2, "04": 1, "30": 3}, pd.Series([3, 1, 2], [30.0, 4.0, 7.0])):
        assert simulate(gains=gains, graph=graph).gain.values.tolist() == [[1, 2, 3]]


def test_without_a_graph_the_headings_say_who_is_who():
    for gains in ({"a": 1, "b": 2, "c": 3}, pd.Series(OWN).sort_index()):
        assert simulate(OWN, gains, None).gain.values.tolist() == [[3, 1, 2]]
    assert simulate(gains={2: 5, 3: 6, 1: 4}, graph=None).gain.values.tolist() == [[4, 5, 6]]
    with pytest.raises(pb.InputError, match="no labels"):
        simulate(gains=OWN, graph=None)


def test_labels_that_are_not_the_graphs_do_not_pass_in_silence():
    for wrong in ({"c": 3, "a": 1, "B": 2}, pd.Series({"c": 3, "a": 1, "B": 2})):
        with pytest.raises(pb.InputError, match="lacks b, and it has B too many"):
            simulate(detuning=wrong)
    with pytest.warns(pb.StudyWarning, match="by place"):
        assert simulate(gains=pd.Series([3, 1, 2], [*"xyz"])).gain.values.tolist() == [[3, 1, 2]]


def test_the_order_of_nodes_in_python():
    with pytest.warns(pb.StudyWarning, match="uav1, uav10, uav2.*headings by place"):
        assert simulate(graph=DRONES).agent_label.values.tolist() == ["uav1", "uav10", "uav2"]
    simulate(dict.fromkeys(DRONES, 0), graph=DRONES)
    matrix = nx.to_pandas_adjacency(DRONES)
    for order, numbers in (("sorted", [1, 10, 2]), ("natural", [1, 2, 10]), ("file", [2, 10, 1])):
        groups = [simulate(graph=graph, order=order) for graph in (DRONES, matrix)]
        assert groups[0].agent_label.values.tolist() == [f"uav{k}" for k in numbers]
        xr.testing.assert_identical(*groups)


@pytest.fixture
def buses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("g.csv").write_text("c,a\na,b\n")
    Path("v.csv").write_text("Loads in May\nP,bus,x\n3,c,30\n1,a,10\n2,b,20\n")
    return Path("v.csv")


def first_member(text):
    return {name: own[0].tolist() for name, own in Study.load(text).members(np.arange(1)).items()}


def test_a_study_takes_values_from_a_file_and_its_result_keeps_them(buses, cli):
    result = run(STUDY + FROM_FILE, "r.nc")
    assert result.detuning.values.tolist() == [1, 2, 3]
    buses.write_text(buses.read_text().replace("3,c", "4,c"))
    with pytest.raises(pb.InputError, match=r"P in v\.csv, by bus was"):
        run(STUDY + FROM_FILE, "r.nc")
    buses.unlink()
    assert (pb.replay(result, 0).final_heading[0] == result.final_heading).all()
    assert cli("export", "r.nc")[0] == 0
    row = pd.read_csv("r.csv").iloc[0]
    assert [row[f"agent_label_{k}"] for k in (1, 2, 3)] == ["a", "b", "c"]


def test_any_value_can_come_from_a_file(buses):
    column = '{{ file = "v.csv", column = "{}", by = "bus" }}'.format
    study = STUDY.replace("deg = 0", f"deg = {column('x')}")
    member = first_member(study + f"positions = [[{column('x')}, {column('P')}]]\n")
    assert np.degrees(member["initial_heading"]) == pytest.approx([10, 20, 30])
    assert (member["initial_x"], member["initial_y"]) == ([10, 20, 30], [1, 2, 3])


def test_agents_with_no_labels_go_by_their_numbers_or_in_order(buses):
    study = STUDY.replace("g.csv", "ring")
    assert first_member(study + FROM_FILE.replace(', by = "bus"', ""))["detuning"] == [3, 1, 2]
    buses.write_text("bus;P\n2;0,5\n1;0,25\n")
    assert first_member(study + FROM_FILE)["detuning"] == [0.25, 0.5]


@pytest.mark.parametrize(
    ("table", "entry", "told"),
    [
        ("bus,P\na,1\nb,2\n", FROM_FILE, r"no row for 1 node of the graph \(c\)"),
        ("bus,P\na,1\nb,2\nc,3\na,4\n", FROM_FILE, "several rows are for a"),
        ("bus,P\na,1\nb,\nc,3\n", FROM_FILE, "line 3: a cell is empty"),
        ("bus,P\na,1,5\nb,2\nc,3\n", FROM_FILE, "line 2 has more cells"),
        ("bus,Q\na,1\nb,2\nc,3\n", FROM_FILE, "no column 'P'; name one of bus, Q"),
        ("bus,P\na,1\nb,2\nc,3\n", FROM_FILE.replace(', by = "bus"', ""), "by = "),
        ("", FROM_FILE.replace("detuning", "omega"), "cannot serve here"),
        ("", FROM_FILE.replace('column = "P", ', ""), "detuning.column: this key is missing"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(buses, table, entry, told):
    buses.write_text(table)
    with pytest.raises(pb.InputError, match=told):
        Study.load(STUDY + entry)


def test_rows_for_no_node_are_told(buses):
    buses.write_text(buses.read_text() + "9,d,90\n")
    with pytest.warns(pb.StudyWarning, match="no node for d"):
        assert first_member(STUDY + FROM_FILE)["detuning"] == [1, 2, 3]


def test_values_come_from_the_sheet_that_has_their_column(buses):
    with pd.ExcelWriter("v.xlsx") as book:
        pd.DataFrame({"from": ["c", "a"], "to": ["a", "b"]}).to_excel(book, sheet_name="lines")
        pd.Series(OWN, name="P").rename_axis("bus").to_excel(book, sheet_name="buses")
    study = (STUDY + FROM_FILE).replace("v.csv", "v.xlsx")
    study = study.replace('"g.csv"', '"v.xlsx"\npart = "lines"')
    assert first_member(study)["detuning"] == [1, 2, 3]


def test_a_run_its_forecast_and_its_report_say_what_was_read(buses, cli):
    Path("g.csv").write_text("from,to,X\nuav1,uav2,0.5\nuav10,uav3,2\n")
    study = STUDY.replace("gains = 9", "gains = [1, 2, 3, 4]")
    Path("s.toml").write_text(study.replace("[agents]", 'columns = { weight = "X" }\n[agents]'))
    facts = "g.csv: 4 nodes, 2 edges, undirected, weights 0.5 to 2 from the column"
    for words in (["--dry-run"], []):
        _, out, errors = cli("run", "s.toml", *words)
        assert f'{facts} "X", 2 components' in out
        assert "is disconnected" in errors
        assert "uav1, uav10, uav2, uav3, which is not the natural one" in errors
    Path("g.csv").unlink()
    assert cli("report", "s.nc")[0] == 0
    assert facts in Path("s.html").read_text("utf-8")
