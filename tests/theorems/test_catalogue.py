"""Nothing that a source's folder defines is left out of the catalogue, or hidden by a namesake."""

import pkgutil
from importlib import import_module

import pytest
from phasebalance import theorems
from phasebalance.claims.claim import Claim
from phasebalance.study.files import bundled_studies
from phasebalance.theorems.catalogue import CLAIMS, FIGURES
from phasebalance.theorems.source import TheoremFigure


def defined(kind):
    found = pkgutil.walk_packages(theorems.__path__, f"{theorems.__name__}.")
    values = [value for module in found for value in vars(import_module(module.name)).values()]
    return [value for value in values if isinstance(value, kind)]


@pytest.mark.parametrize(("kind", "listed"), [(Claim, CLAIMS), (TheoremFigure, FIGURES)])
def test_all_that_is_defined_is_listed(kind, listed):
    assert set(defined(kind)) == set(listed.values())


def test_figures_name_bundled_studies():
    named = {study for figure in FIGURES.values() for study in figure.studies}
    assert named <= {path.stem for path in bundled_studies()}
