"""The examples in the docstrings of the public functions and classes."""

import doctest

import numpy as np
import phasebalance as pb
import pytest

WITH_EXAMPLES = [name for name in pb.__all__ if ">>>" in getattr(pb, name).__doc__]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"pb": pb, "np": np}
    examples = doctest.DocTestParser().get_doctest(getattr(pb, name).__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert (failed, tried > 0) == (0, True)
