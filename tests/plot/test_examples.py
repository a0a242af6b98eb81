"""Every figure's docstring has an example that gives what it shows."""

import doctest

import matplotlib.pyplot as plt
import numpy as np
import phasebalance as pb
import pytest


# With noise or too slow a controller, a run warns that its members never settle.
@pytest.mark.filterwarnings("ignore::phasebalance.StudyWarning")
@pytest.mark.parametrize("name", pb.plot.__all__)
def test_a_figures_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(pb.plot, name).__doc__
    examples = doctest.DocTestParser().get_doctest(text, {"pb": pb, "np": np}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    plt.close("all")
    assert (failed, tried > 0) == (0, True)
