"""The kernel's shortcuts at the edges of their ranges; its cache; other processors."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import phasebalance as pb
import pytest
from phasebalance.kernel.vectors import functions
from phasebalance.kernel.vectors.lanes import WIDTH, broadcast, rows_of
from phasebalance.model.inputs import MOST_STEPS


@numba.njit
def _evaluate(angles, terms, cos, sin):
    for i in range(len(angles)):
        angle = rows_of(angles)[i]
        if terms:
            pair = functions.turned(broadcast(0.6), broadcast(0.8), angle, terms)
        else:
            pair = functions.sincos(angle)
        rows_of(cos)[i], rows_of(sin)[i] = pair


def evaluate(angles, terms=0):
    angles = np.resize(angles, (-(-len(angles) // WIDTH), WIDTH))
    cos, sin = np.empty((2, *angles.shape))
    _evaluate(angles, terms, cos, sin)
    return angles, cos + 1j * sin


@pytest.mark.parametrize("largest", [1, 10, 1e4, functions.SINCOS_RANGE])
def test_sine_and_cosine_match_numpy(largest):
    angles = np.random.default_rng(0).uniform(-largest, largest, 200_000)
    eighths = np.round(angles / (np.pi / 4)) * (np.pi / 4)
    angles, got = evaluate(np.concatenate([angles, eighths, [0, largest, -largest]]))
    assert np.abs(got.real - np.cos(angles)).max() < 1e-15
    assert np.abs(got.imag - np.sin(angles)).max() < 1e-15


@numba.njit
def _exponentials_and_logarithms(values, exponentials, logarithms):
    for i in range(len(values)):
        rows_of(exponentials)[i] = functions.exponential(rows_of(values)[i])
        rows_of(logarithms)[i] = functions.logarithm(rows_of(exponentials)[i])


def test_exponential_and_logarithm_match_numpy():
    values = np.linspace(-690, 690, 5000 * WIDTH).reshape(-1, WIDTH)
    exponentials, logarithms = np.empty((2, *values.shape))
    _exponentials_and_logarithms(values, exponentials, logarithms)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=1e-12)
    np.testing.assert_allclose(logarithms, np.log(exponentials), rtol=0, atol=1e-11)


def test_no_run_can_leave_their_range():
    largest_turn = 2.78 * 1.86  # the stability limit, times the peak of Σ sin(mx)/m
    assert 1e6 + MOST_STEPS * largest_turn < functions.SINCOS_RANGE


@pytest.mark.parametrize("terms", range(1, 19))
def test_each_series_holds_up_to_its_edge_and_not_much_beyond(terms):
    def error(reach):
        angles, got = evaluate(np.linspace(-reach, reach, 999), terms)
        return np.abs(got - (0.6 + 0.8j) * np.exp(1j * angles)).max()

    assert (
        error(functions.TURN_RANGE[terms])
        < functions.TURN_ERROR
        < error(1.5 * functions.TURN_RANGE[terms])
    )


PROGRAM = """
import numpy as np, phasebalance as pb
group = pb.simulate(np.arange(300).reshape(100, 3) % 7 / 3, [2, 3, 6.5], omega=0.2,
                    positions=np.zeros((3, 2)), duration=4)
print(*np.ravel([group.final_heading, group.final_x]).tolist())
"""


def start(cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, **pipes)


def finish(process):
    """Its numbers, and whether it compiled."""
    out, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    return np.array(out.split(), float), "compiling" in errors


@pytest.fixture(scope="module")
def expected():
    scope = {"print": lambda *values: scope.update(values=values)}
    exec(PROGRAM, scope)
    return np.array(scope["values"])


def host_has(*features):
    import llvmlite.binding

    return all(llvmlite.binding.get_host_cpu_features().get(name) for name in features)


@pytest.mark.slow
@pytest.mark.skipif(not host_has("avx2", "fma"), reason="needs a processor with AVX2")
@pytest.mark.parametrize(
    ("cpu", "features", "error"), [("haswell", "+avx2,+fma", 0), ("x86-64", "", 1e-11)]
)
def test_other_processors(tmp_path, expected, cpu, features, error):
    values, _ = finish(start(tmp_path, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features))
    np.testing.assert_allclose(values, expected, rtol=0, atol=error)


@pytest.mark.slow
def test_a_raced_cache_compiles_once(tmp_path, expected):
    results = [finish(process) for process in [start(tmp_path) for _ in range(2)]]
    values, compiled = finish(start(tmp_path))
    assert not compiled
    for each in (values, *(values for values, _ in results)):
        np.testing.assert_array_equal(each, expected)


@pytest.mark.slow
def test_an_edit_to_a_callee_is_not_served_from_the_cache(tmp_path, expected):
    shutil.copytree(Path(pb.__file__).parent, tmp_path / "code/phasebalance")
    edited = {"PYTHONPATH": str(tmp_path / "code")}
    np.testing.assert_array_equal(finish(start(tmp_path, **edited))[0], expected)
    source = tmp_path / "code/phasebalance/kernel/tuned/rk4.py"
    source.write_text(source.read_text("utf-8").replace("1 / 6", "1 / 7"), "utf-8")
    assert np.abs(finish(start(tmp_path, **edited))[0] - expected).max() > 0.01
