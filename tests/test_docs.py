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
from phasebalance.model.variables import VARIABLES
from phasebalance.study import schema
from phasebalance.theorems.catalogue import CLAIMS
from pydantic import BaseModel

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r'^```(python|toml|csv|console)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def text_of(page):
    return page.read_text("utf-8")


def assert_prints(cli, exchange):
    """The lines below a command are among those that it prints, in order. `...` is any text."""
    command, *shown = exchange.splitlines()
    code, out, errors = cli(*shlex.split(command))
    assert code == 0, errors
    unread = iter(out.splitlines())
    for line in shown:
        if line != "...":
            start = line.removesuffix("...")
            assert any(printed.startswith(start) for printed in unread), f"{line}\nnot in\n{out}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(text_of(page))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_a_pages_examples(cli, tmp_path, page):
    """As a reader would: in order, in an empty folder, saving each file under its title."""
    scope = {}
    for kind, title, text in BLOCK.findall(text_of(page)):
        if kind in ("toml", "csv"):
            (tmp_path / title).write_text(text, "utf-8")
        elif kind == "console":
            for exchange in text.split("$ phasebalance ")[1:]:
                assert_prints(cli, exchange)
        elif title:  # Python for another machine or file
            compile(text, title, "exec")
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pb.StudyWarning)
                exec(text, scope)
    plt.close("all")


@pytest.mark.parametrize("page", sorted(DOCS.glob("guides/*.md")), ids=lambda page: page.stem)
def test_a_guide_opens_with_a_question_and_an_example_and_has_a_picture(page):
    opening, *_ = text_of(page).split("\n## ")
    title, *_ = opening.splitlines()
    assert title.endswith("?")
    assert BLOCK.search(opening)
    assert "![" in text_of(page)


@pytest.mark.parametrize(
    ("page", "form", "names"),
    [
        ("guides/paper.md", "`{}`", CLAIMS),
        ("reference/dataset.md", "`{}`", VARIABLES),
        ("reference/python.md", "::: phasebalance.{}\n", pb.__all__),
    ],
    ids=["claims", "variables", "python"],
)
def test_the_manual_leaves_no_name_out(page, form, names):
    text = text_of(DOCS / page)
    assert [name for name in names if form.format(name) not in text] == []


def test_the_reference_has_every_key_of_a_study():
    text = "".join(map(text_of, DOCS.glob("reference/*.md")))
    models = [each for each in vars(schema).values() if hasattr(each, "model_fields")]
    keys = {key for model in models if model is not BaseModel for key in model.model_fields}
    assert [key for key in keys if not re.search(rf"(`\[*|[{{,] ){key}(\]*`| =)", text)] == []


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the other pages."""
    targets = re.findall(r"\]\(([^)#]+)", text_of(ROOT / "README.md"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.slow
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
