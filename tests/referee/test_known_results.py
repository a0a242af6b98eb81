"""The kernel against closed forms."""

import pytest
from known_results import CASES
from phasebalance.simulation.integration import integrate


@pytest.mark.parametrize("name", CASES)
def test_a_known_result(name):
    CASES[name].check(integrate, within=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        *("circular formation", "sakaguchi", "swing, slipping", "cucker-smale, parting"),
        *("swarmalators", "measures", "a quick pass", "until", "until, and a later window"),
        *("a blow-up", "a root of a negative number"),
    ],
)
def test_a_known_result_by_taylor(name):
    CASES[name].check(integrate, within=1e-7, method="taylor")
