"""A fused formula gives NumPy's own bits, and refuses what it cannot compile."""

import numpy as np
import pytest
from phasebalance.compiler import fusion

SPECIAL = [0.0, 0.5, -0.5, 1.5, 2.5, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e308, 5e-324, 2.0**53]


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(fusion, "WORTH_COMPILING", 0)


def numbers(seed, *shape):
    random = np.random.default_rng(seed)
    ordinary = random.normal(size=shape) * 10.0 ** random.integers(-3, 4, shape)
    return np.where(random.random(shape) < 0.3, random.choice(SPECIAL, shape), ordinary)


def assert_compiled_like_numpy(formula, *arguments):
    kinds_seen = []

    def watched(*given):
        kinds_seen.append(given[0].dtype)
        return formula(*given)

    with np.errstate(all="ignore"):
        found, expected = fusion.fused(watched)(*arguments), formula(*arguments)
    assert kinds_seen == [object]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_each_operation():
    def formula(a, b):
        return (
            *(a + b, a - b, a * b + a, a / b, -a, 1 / a, np.abs(a), np.sqrt(a)),
            *(np.rint(a), np.floor(a), np.minimum(a, b), np.maximum(a, b), np.isfinite(a)),
            *(a < b, a <= b, a > b, a >= b, a == b, a != b),
            *(~(a > 0) & (b > 0), (a > 0) | (b > 0), (a > 0) & True, np.where(a > 0, b, np.nan)),
        )

    assert_compiled_like_numpy(formula, numbers(1, 4099), numbers(2, 4099))


@pytest.mark.parametrize("agents", [1, 2, 3, 7])
@pytest.mark.parametrize("order", "CF")
def test_agents_are_indexed_and_reduced_in_numpys_order(agents, order):
    def formula(each, one):
        turned = np.roll(each, -1, axis=1) - np.arange(agents) * one[:, None]
        shares = each / each.sum(axis=1, keepdims=True)
        signs = each > 0
        return shares, turned.max(axis=1), each[:, -1], signs.all(axis=1), signs.any(axis=-1)

    each = np.asarray(numbers(3, 1025, agents), order=order)
    assert_compiled_like_numpy(formula, each, numbers(4, 2050)[::2])


def test_values_that_all_members_share_are_read_at_each_call():
    scaled = fusion.fused(lambda each, row, factor, flip: (-each if flip else each) * row * factor)
    each = np.ones((2000, 2))
    for row, factor, flip in (([1.0, 2.0], 3.0, False), ([4.0, 5.0], 0.5, True), ([7, 8], 2, True)):
        for shared in (np.array([row]), np.broadcast_to(row, each.shape)):
            expected = np.broadcast_to(np.multiply(row, -factor if flip else factor), each.shape)
            np.testing.assert_array_equal(scaled(each, shared, factor, flip), expected)


@pytest.mark.parametrize(
    "formula",
    [
        lambda a: a if a[:, 0] > 0 else -a,
        lambda a: a - a.sum(axis=0),
        lambda a: a - a.max(),
        lambda a: np.asarray(a) == 0,
        np.exp,
    ],
)
def test_what_would_come_out_wrong_is_refused(formula):
    with pytest.raises(TypeError, match="a fused formula can"):
        fusion.fused(formula)(np.ones((2000, 2)))
