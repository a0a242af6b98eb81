"""The manual's examples and the notebooks run."""

import re
import shlex
import warnings

import matplotlib.pyplot as plt
import nbclient
import nbformat
import phasebalance as pb
import pytest
from helpers import ROOT
from phasebalance.claims.catalogue import CLAIMS
from phasebalance.dataset.variables import VARIABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(python|toml|csv|console)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_a_pages_examples(cli, tmp_path, page):
    """Files are saved under their titles, and a console's lines must be in what it prints."""
    scope = {}
    for kind, title, text in BLOCK.findall(page.read_text("utf-8")):
        if kind in ("toml", "csv"):
            (tmp_path / title).write_text(text, "utf-8")
        elif kind == "python" and not title:  # a titled one is for another machine or file
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pb.StudyWarning)
                exec(text, scope)
        elif kind == "console":
            for exchange in text.split("$ phasebalance ")[1:]:
                command, *shown = exchange.splitlines()
                code, out, errors = cli(*shlex.split(command))
                assert code == 0, errors
                assert all(line.removesuffix("...") in out for line in shown), out
    plt.close("all")


def test_the_manual_names_every_claim_and_variable():
    assert all(f"`{name}`" in (ROOT / "docs/verdicts.md").read_text("utf-8") for name in CLAIMS)
    assert all(f"`{name}`" in (ROOT / "docs/dataset.md").read_text("utf-8") for name in VARIABLES)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:jupyter_client")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=path.parent, timeout=120)
    shown = str([cell.get("outputs") for cell in notebook.cells])
    assert "image/png" in shown
    if path.stem == "1_tour":
        assert "members/s" in shown
        assert ">verdict</th>" in shown
    if path.stem == "2_plain_xarray":
        assert "import phasebalance" not in str(notebook)
