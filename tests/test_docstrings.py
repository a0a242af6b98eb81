"""Each public function and class has an example in its docstring, and that gives what it shows."""

import doctest
from operator import attrgetter

import numpy as np
import phasebalance as pb
import pytest

PUBLIC = [name for name in pb.__all__ if callable(getattr(pb, name))]
PUBLIC += [f"design.{name}" for name in pb.design.__all__]
PUBLIC += [f"theory.{name}" for name in pb.theory.__all__]


@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = attrgetter(name)(pb).__doc__, {"pb": pb, "np": np}
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert (failed, tried > 0) == (0, True)
