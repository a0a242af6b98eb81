"""A counterexample's figure shows who fails, and when."""

import numpy as np
import phasebalance as pb
import pytest
from helpers import run
from phasebalance.analysis.replay import margins_over_time
from phasebalance.model.settings import parameters
from phasebalance.storage.members import Reader

# Agents 1 and 2 pass each other 0.5 apart at t = 5, and are within 1.3 from t = 4.4 to 5.6.
PASSING = """
[law]
equations = "x' = v; y' = 0"
[agents]
x = [-5, 5, 0]
y = [0, 0.5, 9]
v = [1, -1, 0]
[integration]
duration = 10
[measure]
gap = "lowest(min(nearest))"
[[claim]]
id = "apart"
require = "gap > 1.3"
"""


@pytest.fixture(scope="module")
def passing():
    return run(PASSING)


@pytest.mark.parametrize(
    ("requirement", "fails", "moment", "overall"),
    [
        ("gap > 1.3", [True, True, False], 4.4, -0.8),
        ("gap > 0.1 and always(1.3 < min(nearest), 5.2, 9)", [True, True, False], 5.2, None),
        ("first_time(x_1 > 0) < 3", [True], 3, -2),
        ("last_time(x_1 < 0) < 3", [True], 3, -2),
        ("integral(x_1^2, 5, 8) < 4", [True], 8, -5),
        ("max(final_x) < 4", [True, False, False], 10, -1),
    ],
)
def test_who_fails_and_when(passing, requirement, fails, moment, overall):
    reader = Reader(passing)
    member = parameters(reader.member(0), reader.settings)
    found = margins_over_time(member, reader.settings, requirement, 10.0)
    assert found.fails.tolist() == fails
    assert found.first_failure[0] == pytest.approx(moment, abs=1e-4)
    assert overall is None or found.overall[0] == pytest.approx(overall, abs=1e-4)


def test_the_figure_marks_the_agents_where_they_fail(passing):
    paths, margin = pb.plot.counterexample(passing).axes
    marks = [line.get_xydata()[0] for line in paths.lines if line.get_gid() == "failure"]
    assert np.array(marks) == pytest.approx(np.array([[-0.6, 0], [0.6, 0.5]]), abs=1e-3)
    time, drawn = margin.lines[0].get_data()
    early = time < 3
    nearest = np.hypot(10 - 2 * (time + 10 / 300), 0.5)  # at the end of each short window
    assert drawn[early] == pytest.approx(nearest[early] - 1.3, abs=1e-4)
