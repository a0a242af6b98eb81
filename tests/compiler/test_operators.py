"""Each operator's value against NumPy, and its Taylor rule against a quadrature."""

import numpy as np
import phasebalance as pb
import pytest
from scipy.integrate import quad

NUMPY = vars(np) | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2}
NUMPY |= {"deg": np.degrees, "rad": np.radians, "min": np.minimum, "max": np.maximum}
NUMPY["wrap"] = lambda angle: np.angle(np.exp(1j * angle))

SMOOTH = [
    *(f"{name}(a)" for name in ("sin", "cos", "tan", "tanh", "exp", "asin", "acos", "atan")),
    *("sqrt(b)", "log(b)", "hypot(a, b)", "deg(a)", "rad(a)", "sin(atan2(a, b) - b)"),
    *("a + b", "3 * a - 3 * b", "-a * b", "a * a", "a / b", "2 / b", "a**3", "b**-2", "b**-0.5"),
    *("b**1.5", "b**0.3", "b**pi", "b**a", "2**a", "b**(1 / 3)", "b**70 / 1e20"),
]
ROUGH = ["abs(a)", "sign(a)", "wrap(9 * a)", "atan2(a, b - 1)", "min(a, b - 1)", "max(a, b - 1)"]
ROUGH += ["clip(a, -0.2, b / 4)", "where(a < b - 1, a, b)"]


def by_numpy(text, **values):
    return eval(text, NUMPY | values)


def by_the_kernel(text, **values):
    law = pb.Law("\n".join(f"{name}' = 0" for name in values))
    starts = {name: own[:, None] for name, own in values.items()}
    return law.simulate(starts, duration=1, step=1, measure={"m": f"final({text})"}).m.values[:, 0]


@pytest.mark.parametrize("text", SMOOTH + ROUGH)
def test_a_value(text):
    a, b = np.random.default_rng(0).uniform([-1, 0.01], [1, 3], (2000, 2)).T
    expected = by_numpy(text, a=a, b=b)
    np.testing.assert_allclose(by_the_kernel(text, a=a, b=b), expected, rtol=1e-13, atol=2e-14)


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "tanh", "atan", "asin", "acos", "sin"])
def test_a_value_at_the_ends_of_its_range(name):
    sizes = np.array([0, 5e-324, 1e-300, 1e-9, 1, 1 + 1e-15, 709, 711, 745, 1e5, 1e100])
    a = np.concatenate([sizes, -sizes])
    a = a[abs(a) <= 1e5] if name == "sin" else a
    with np.errstate(all="ignore"):
        expected = by_numpy(f"{name}(a)", a=a)
    np.testing.assert_allclose(by_the_kernel(f"{name}(a)", a=a), expected, rtol=1e-13, atol=1e-323)


@pytest.mark.parametrize("text", SMOOTH)
def test_a_taylor_rule(text):
    """No coefficient of either argument is 0, so a wrong term in a rule shows in the integral."""
    law = pb.Law(f"a' = -a\nb' = b / 2\narea' = {text}")
    starts = {"a": 0.9, "b": 1.2, "area": 0}
    found = law.simulate(starts, duration=1, method="taylor", accuracy=1e-13).final_area.item()
    expected, _ = quad(lambda t: by_numpy(text, a=0.9 * np.exp(-t), b=1.2 * np.exp(t / 2)), 0, 1)
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("text", ROUGH)
def test_taylor_names_what_is_not_smooth(text):
    named = "comparison" if text.startswith("where") else text.partition("(")[0]
    law = pb.Law(f"a' = {text}\nb' = a")
    with pytest.raises(pb.InputError, match=f"smooth law.*({named}|min or clip)"):
        law.simulate({"a": 1, "b": 1}, duration=1, method="taylor")


def test_helpers_that_double_at_each_level_stay_small():
    lines = [f"h{n + 1} = (sin(h{n}) + h{n}) / 2" for n in range(40)]
    law = pb.Law("\n".join(["h0 = t", *lines, "x' = h40"]))

    def rate(value):
        for _ in range(40):
            value = (np.sin(value) + value) / 2
        return value

    found = law.simulate({"x": 0}, duration=1).final_x.item()
    assert found == pytest.approx(quad(rate, 0, 1)[0], abs=1e-6)
