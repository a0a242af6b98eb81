"""The command line as a whole."""

import json
import re
import subprocess
import sys

import phasebalance as pb
import pytest
from helpers import ERRORS
from phasebalance.paper import PaperVerdicts
from phasebalance.text import wrapped_command, wrapped_table


def test_a_new_study_runs_as_it_is(cli, tmp_path):
    assert cli("new", "mon étude.toml")[0] == 0
    code, out, errors = cli("run", "mon étude.toml")
    assert code == 0
    assert "perturbation-bound" in out
    assert "members/s" in errors
    assert "30,000/30,000" in errors
    assert max(map(len, out.splitlines())) <= 100
    out = cli("check", "mon étude.nc", "--all")[1]
    assert re.match(r"Of the \d+ claims that apply, 1 is refuted \(reachable-set-covered\)", out)
    assert out.endswith("phasebalance report 'mon étude.nc'\n")
    assert max(map(len, out.splitlines())) <= 100
    assert not {"\x1b", "\r"} & set(out + errors)
    assert "already holds" in cli("run", "mon étude.toml")[2]
    assert cli("new", "mon étude.toml")[0] == 2


def test_the_papers_table_fits_and_leads_with_what_was_found():
    group = pb.simulate([0, 1], [1, 2])
    text = PaperVerdicts([(verdict, "pair") for verdict in pb.check(group).applicable()], []).text()
    assert re.match(r"The paper's claims. Of the \d+ claims that apply, \d+ hold", text)
    assert max(map(len, text.splitlines())) <= 100


def test_long_rows_and_commands_fit_and_lose_nothing():
    rows = [["claim", "count", "evidence"], ["c" * 70, "1,000,000,000,000", "rate 1.5 % " * 20]]
    words = "phasebalance simulate" + " --gains 1.23456789,2.3456789,3.456789" * 4
    assert max(map(len, f"{wrapped_table(rows)}\n{wrapped_command(words)}".splitlines())) <= 100
    assert wrapped_table(rows).count("1.5 %") == 20
    assert wrapped_command(words).replace("\\\n", "").split() == words.split()


def test_a_verdict_that_differs_from_the_expected_exits_1(cli, tmp_path):
    (tmp_path / "s.toml").write_text(ERRORS + '[expect]\nreachable-set = "refuted"')
    code, _, errors = cli("run", "s.toml", "-o", "deep/r.nc")
    assert code == 1
    assert "reachable-set: expected refuted, found holds" in errors
    code, out, _ = cli("check", "deep/r.nc", "--json")
    keys = {"id", "verdict", "applicable", "violations", "undecided", "counterexample"}
    assert code == 1
    assert all(keys <= claim.keys() for claim in json.loads(out)["claims"])
    assert "needs two agents" in cli("check", "deep/r.nc", "--all")[1]


@pytest.mark.parametrize(
    "headings", [["-30,0,30"], ["-30", "0", "30"], ["[−30, 0, 30]"], ["-3e1,", "0,", "30"]]
)
def test_lists_as_people_type_them(cli, headings):
    code, out, _ = cli(
        "simulate", "--headings", *headings, "--gains", "-.5,4,7", "--omega", "-0.2", "--json"
    )
    assert code == 0
    assert json.loads(out)["reference_direction_deg"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("simulate --headings 0,nan --gains 1", "headings"),
        ("simulate --headings 0 --gains 1", "headings"),
        ("simulate --headings 0,x --gains 1", "--headings"),
        ("simulate --headings 0,1,2 --gains 1,2", "gains"),
        ("simulate --headings 0,1 --gains 1 --positions 1,2,3", "positions"),
        ("simulate --headings 0,1 --gains 1 --plot a.doc", ".png"),
        ("design --headings 0,90 --direction -5 --gain-error 10", "gain_error"),
        ("design --headings 0,90", "--direction"),
        ("design --headings 0,90 --direction -5 --max-turn-rate 1e-320", "max_turn_rate"),
        ("run absent.toml", "absent.toml"),
    ],
)
def test_bad_input_exits_2(cli, words, named):
    code, _, errors = cli(*words.split())
    assert code == 2
    assert named in errors


@pytest.mark.slow
def test_simulate_draws_and_animates(cli, tmp_path):
    code, out, _ = cli(
        "simulate",
        "--headings",
        "0,30,60",
        "--gains",
        "1,7,3",
        "--plot",
        "a.png",
        "--animate",
        "a.gif",
    )
    assert code == 0
    assert "0.967742" in out
    assert (tmp_path / "a.gif").read_bytes()[:3] == b"GIF"


def imported_by(program):
    listing = subprocess.check_output(
        [sys.executable, "-c", f"{program}\nimport sys; print(*sys.modules)"], text=True
    )
    return set(listing.split())


@pytest.mark.slow
def test_computing_imports_neither_plots_nor_dask():
    program = (
        "import phasebalance as pb; pb.simulate([0, 1], 1, times=[1]); pb.theory.potential([0, 1])"
    )
    assert not {"matplotlib", "dask", "distributed"} & imported_by(program)
    assert "numpy" not in imported_by("import phasebalance.cli.main as m; m.build_parser()")
    assert not {"matplotlib", "numba"} & imported_by("import phasebalance.theorems.catalogue")


def test_version(cli):
    assert cli("--version")[:2] == (0, f"phasebalance {pb.__version__}\n")
