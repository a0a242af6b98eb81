"""Large runs count by compiled formulas, and put doubtful members aside. No tally may show it."""

import numpy as np
import pytest
from phasebalance.claims import tally as counting
from phasebalance.compiler import fusion
from phasebalance.study.study import Study
from phasebalance.sweep import task

STUDIES = {
    "one start": "[agents]\nheadings_deg = [60, 0, 30]\ngains = { loguniform = [0.5, 5] }",
    "any start, cut short": """
        [agents]
        count = 3
        headings_deg = { uniform = [-400, 400] }
        gains = { uniform = [-0.3, 5] }
        [integration]
        max_steps = 300
        """,
    "a grid of scrambles": """
        sampler = "sobol"
        [agents]
        headings_deg = [0, { values = [-100, 50, 170] }]
        gains = 1
        gain_error = { values = [0.1, 0.5] }
        """,
    "a requirement": """
        [agents]
        count = 5
        law = "splay"
        headings_deg = { uniform = [-180, 180] }
        gains = { uniform = [1, 2] }
        [[claim]]
        id = "quick"
        require = "settling_time < 60"
        when = "peak_turn_rate < 1.5"
        """,
    "noise": """
        [law]
        equations = "x' = -x + white_noise()"
        [agents]
        count = 1
        x = { uniform = [-1, 1] }
        [integration]
        duration = 1
        step = 0.1
        [[claim]]
        id = "near"
        require = "highest(max(x)) < 1"
        when = "max(final_x) > 0"
        """,
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_summary_has_the_bits_of_the_plain_count(name, monkeypatch):
    study = Study("samples = 4096\n" + STUDIES[name])
    accuracy = counting.accuracy_of(study, study.settings)

    def summary(worth_compiling, rare):
        monkeypatch.setattr(fusion, "WORTH_COMPILING", worth_compiling)
        monkeypatch.setattr(counting, "_RARE", rare)
        return task.summary_of(study, accuracy, range(4096), 2048).to_arrays()

    plain, quick = summary(np.inf, rare=0), summary(0, rare=1)
    assert plain.keys() == quick.keys()
    for key, values in plain.items():
        np.testing.assert_array_equal(quick[key], values, key, strict=True)


def test_members_put_aside_are_counted_only_at_the_end(monkeypatch):
    monkeypatch.setattr(counting, "_RARE", 1)
    study = Study("samples = 512\n" + STUDIES["a requirement"])
    tallier = task._tallier_for(study, counting.accuracy_of(study, study.settings))
    members = task.outcomes(study, np.arange(512))
    before = tallier.count(members)
    after = tallier.complete(before)
    assert before["quick"].applicable.sum() < after["quick"].applicable.sum()
    assert after["splay"].applicable.sum() == 512
