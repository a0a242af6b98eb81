"""The limits of size: what is past them is refused, and what is at them works."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import ERRORS, run
from phasebalance.model.inputs import LARGEST_STUDY_FILE, LARGEST_TABLE, MOST_DIMENSIONS
from phasebalance.readers import member_table
from phasebalance.readers.member_table import BuiltInTitles
from phasebalance.study.study import Study
from phasebalance.sweep.cluster import local_cluster

AGENTS = "[agents]\nheadings_deg = [0, 30, 60]\ngains = 1\n"
SPLAY = '[agents]\nlaw = "splay"\nheadings_deg = { uniform = [0, 360] }\ngains = 1\ncount = '


def with_axes(count, axis="{ values = [1] }"):
    headings = [10 * k for k in range(count)]
    return f"[agents]\nheadings_deg = {headings}\ngains = [{', '.join([axis] * count)}]\n"


def with_times(count):
    return f"[integration]\ntimes = {{ linspace = [0, 1, {count}] }}\n"


PAST = {
    "arrays": (AGENTS + "omega = " + "[" * 5000 + "]" * 5000, "line 4 is nested"),
    "tables": (AGENTS + "omega = " + "{ a = " * 5000 + "1" + "}" * 5000, "line 4 is nested"),
    "dotted key": (AGENTS + "a." * 100_000 + "a = 1", "line 4 is nested"),
    "quoted key": (AGENTS + '"a".' * 100_000 + "a = 1", "line 4 is nested"),
    "header": (AGENTS + "[" + "a . " * 100_000 + "a]", "line 4 is nested"),
    "digits": ("seed = " + "9" * 5000 + "\n" + AGENTS, "line 1 has a number"),
    "hexadecimal": (AGENTS + "omega = 0x" + "f" * 5000, "line 4 has a number"),
    "samples": (ERRORS.replace("300", "9" * 400), "6.00e+400 members"),
    "axes": (with_axes(33), "limit of 32"),
    "axes of a summary": ('keep = "summary"\n' + with_axes(100), "limit of 32"),
    "axes and times": (with_axes(31) + with_times(2), "limit is 30 beside agent and time"),
    "grid": (with_axes(20, "{ linspace = [1, 2, 10] }"), "limit is 1e13"),
    "long axes": (with_axes(30, "{ linspace = [1, 2, 1e7] }"), "limit is 1e13"),
    "wide axis": (AGENTS + "omega = { linspace = [-1e308, 1e308, 3] }", "size at most"),
    "wide draw": (AGENTS + "omega = { loguniform = [1e-320, 1] }", "powers of ten"),
    "times": (AGENTS + with_times(5e6), "5,000,000 times"),
    "listed times": (AGENTS + f"[integration]\ntimes = [{'1,' * 2 * 10**6}]", "2,000,000 times"),
    "headings": (AGENTS.replace("[0, 30, 60]", "0\ncount = 1e4") + with_times(1e5), "fewer times"),
    "splay": (SPLAY + "90000", "90,000 agents x 45,000 harmonics"),
}


@pytest.mark.parametrize("name", PAST)
def test_past_a_limit(cli, tmp_path, name):
    text, words = PAST[name]
    (tmp_path / "s.toml").write_text(text)
    code, _, errors = cli("run", "s.toml")
    assert code == 2
    assert words in errors
    assert len(errors) < 300


def test_the_most_axes_are_run_and_checked():
    dataset = run(with_axes(30) + with_times(2))
    assert dataset.heading.ndim == MOST_DIMENSIONS
    assert pb.check(dataset)["balancing"].applicable == 1


def test_the_largest_splay_group_and_the_most_times_are_taken():
    assert Study.load(SPLAY + "10000").agents == 10_000
    assert len(Study.load(AGENTS + with_times(1e6)).settings.times) == 10**6


def test_a_stored_study_opens_past_the_limits_on_work():
    assert Study.from_attributes({"study": SPLAY + "10002", "samples": 1}).agents == 10_002


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_text_and_comments_are_not_held_to_the_limits(quote):
    title = "[{" * 50 + "9" * 2000 + ".a" * 50
    assert Study(f"# it's {title}\ntitle = {quote}{title}{quote}\n{AGENTS}").file.title == title


@pytest.mark.parametrize(
    ("text", "size"),
    [("", LARGEST_STUDY_FILE), ('[agents]\ntable = "big"', LARGEST_TABLE)],
)
def test_a_file_that_is_too_large(cli, tmp_path, text, size):
    (tmp_path / "s.toml").write_text(text)
    with (tmp_path / "big").open("wb") as file:
        file.truncate(size + 1)
    code, _, errors = cli("run", "s.toml" if text else "big")
    assert code == 2
    assert f"limit of {size // 10**6} MB" in errors


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda: "gain_1" + ",\n" * 2 * 10**7, "40,000,000 cells"),
        (lambda: "gain_1" + "," * 10**6, "1,000,001 columns"),
        (lambda: "gain_1" + "," * 10**4 + "note" + "\n1" * 10**4, "100,010,000 cells"),
        (lambda: "gain_" + "1" * 5000 + "\n1", "no agent has such a number"),
        (lambda: "gain_1\n" + "1" * 10**5 + "x", "row 2, column gain_1"),
        (lambda: 'gain_1\n1\n"' + "1\n" * 10**5, "after row 2.*check its quotes"),
    ],
)
def test_a_table_that_is_too_large(text, words):
    with pytest.raises(pb.InputError, match=words):
        member_table.parse_table(text(), BuiltInTitles())


def test_a_table_may_be_wider_than_one_cell_may_be_long():
    agents = np.arange(1, 10_001)
    text = ",".join(f"heading_{k}_rad" for k in agents) + "\n" + ",".join(map(str, agents))
    members = Study('[agents]\ngains = 1\ntable = "t.csv"', text).members(np.arange(1))
    np.testing.assert_array_equal(members["initial_heading"], [agents])


def test_more_workers_than_memory_can_hold():
    with pytest.raises(pb.InputError, match="workers cannot fit"), local_cluster(10**9):
        pass
