"""The HTML page, also in a real browser."""

import html
import os
import re
import shutil
import subprocess

import pytest
from helpers import AWKWARD_TITLE, ERRORS, ROOT, WIDE, run


@pytest.mark.parametrize(
    "study",
    [
        'keep = "summary"' + ERRORS,
        'keep = "summary"' + WIDE,
        (ROOT / "studies/locus.toml").read_text("utf-8"),
        "[agents]\nheadings_deg = [0, 0, 0, 0]\ngains = 1",
        ERRORS + "[integration]\nmax_steps = 3",
    ],
    ids=["summary", "no axes", "grid", "one stuck group", "nothing settled"],
)
def test_any_result_makes_a_page_that_stands_alone(cli, tmp_path, study):
    run(study, "r.nc")
    assert cli("report", "r.nc")[0] == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    sources = set(re.findall(r'(?:src|href)="(\w*)', page))
    assert sources <= {"data"}
    assert page.index("The law") < page.index("Built-in theorems") < page.index("Numerical error")


# In a frame, because a headless window cannot be made as narrow as a phone.
MEASURE = """<iframe style="width: {width}px" srcdoc="{page}"></iframe><script>
onload = () => {{ const page = frames[0].document, root = page.documentElement;
document.body.textContent = [page.querySelector("h1").textContent,
page.querySelectorAll("b").length, root.scrollWidth <= root.clientWidth,
[...page.images].every(i => i.naturalWidth > 0),
page.images.length > 5].join("|"); }}</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_the_page_in_a_browser_wide_and_narrow(cli, tmp_path):
    run(f"title = '{AWKWARD_TITLE}'" + WIDE, "r.nc")
    cli("report", "r.nc")
    page = html.escape((tmp_path / "r.html").read_text("utf-8"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for width in (1300, 360):
        (outer := tmp_path / "outer.html").write_text(
            MEASURE.format(width=width, page=page), "utf-8"
        )
        command = [
            "chromium",
            *flags.split(),
            f"--user-data-dir={tmp_path / 'profile'}",
            outer.as_uri(),
        ]
        shown = subprocess.run(command, capture_output=True, text=True, timeout=100).stdout
        assert f"{AWKWARD_TITLE}|0|true|true|true" in html.unescape(shown)


def test_a_report_cannot_replace_a_table(cli):
    run(WIDE, "r.nc", samples=5)
    assert cli("report", "r.nc", "-o", "trials.csv")[0] == 2


WRITTEN = """
samples = 20
[law]
equations = "x' = a * x^3 + mean_j(x_j - x) - x"
[agents]
count = 3
x = { uniform = [1, 2] }
[group]
a = { values = [0.01, 2] }
[integration]
duration = 5
[[claim]]
id = "small"
require = "highest(max(x), 1, 5) < 3"
"""


def test_a_written_laws_page_is_about_that_law(cli, tmp_path):
    """Half of the members diverge, and so does the counterexample."""
    run(WRITTEN, "r.nc")
    assert cli("report", "r.nc")[0] == 0
    page = html.unescape(re.sub(r'src="data:[^"]*', "", (tmp_path / "r.html").read_text("utf-8")))
    assert page.index("The law") < page.index("Requirements") < page.index("Numerical error")
    assert not re.search("Jain|heading|highest_x", page)
    counterexample = re.search(r"The text of that file</summary><pre>(.*?)</pre>", page, re.S)
    assert run(counterexample[1]).status == 3
