"""The Taylor method against DOP853, closed forms and RK4; and members that fill all the lanes."""

import json
import warnings

import numpy as np
import phasebalance as pb
import pytest
from helpers import WIDE, assert_same_bits, dop853, law, population, run
from phasebalance.kernel.tuned import taylor
from phasebalance.kernel.tuned.integrator import Groups, Stopping, Taylor
from scipy.integrate import solve_ivp

START, GAINS = np.radians([0, 30, 60]), np.array([2.0, 3.0, 6.0])
ORIGIN = np.zeros((3, 2))


@pytest.mark.parametrize("order", [3, 5, 7])
def test_a_step_errs_by_the_next_power_of_its_length(monkeypatch, order):
    monkeypatch.setattr(taylor, "order_for", lambda _: order)
    errors = []
    for length in (0.02, 0.01):
        groups = Groups(START[None], GAINS[None], None, np.zeros(1), np.ones(1))
        one_step = Taylor(groups, Stopping(1e-9, stop_early=False), np.ones(1), accuracy=1.0)
        one_step.end_at(length)
        one_step.run(1)
        errors.append(np.abs(one_step.heading[0] - dop853(START, GAINS, length)[0]).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.3)


@pytest.mark.parametrize("accuracy", 10.0 ** -np.arange(3, 14))
def test_the_error_follows_the_accuracy(accuracy):
    headings, gains = population(300, 2)
    exact = pb.theory.two_agent_headings(headings, gains, [1.5])[:, 0]
    end = pb.simulate(headings, gains, duration=1.5, method="taylor", accuracy=accuracy)
    assert accuracy / 100 < np.quantile(np.abs(end.final_heading - exact), 0.95) < 10 * accuracy


@pytest.mark.parametrize(
    ("agents", "name", "omega"), [(3, "balance", 0.7), (6, "splay", 0.7), (50, "balance", 0.7)]
)
def test_paths_agree_with_dop853(agents, name, omega):
    (start,), (gains,) = population(1, agents)
    times = [0, 0.0137, 1, 1.001, 3.33, 12]
    slopes = law(gains, omega, agents // 2 if name == "splay" else 1)
    state = np.concatenate([start, np.zeros(2 * agents)])
    truth = solve_ivp(slopes, (0, 12), state, "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    options = {"law": name, "omega": omega, "positions": np.zeros((agents, 2)), "times": times}
    group = pb.simulate(start, gains, method="taylor", accuracy=1e-11, **options)
    got = np.hstack([group.heading[0], group.x[0], group.y[0]])
    np.testing.assert_allclose(got, truth, rtol=0, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"accuracy": 1e-6}, {"duration": 9}])
def test_recording_changes_no_step(options):
    groups, options = population(40, 3), options | {"method": "taylor"}
    sparse = pb.simulate(*groups, times=[1, 7], **options)
    dense = pb.simulate(*groups, times=np.arange(0, 9.1, 0.25), **options)
    assert_same_bits(dense.sel(time=[1, 7]), sparse)
    assert_same_bits(sparse.drop_dims("time"), pb.simulate(*groups, **options))


@pytest.mark.parametrize(
    ("agents", "options"),
    [
        (3, {}),
        (3, {"tolerance": 0.05}),
        (3, {"duration": 60}),
        (3, {"positions": ORIGIN, "omega": 0.3}),
        (5, {"law": "splay"}),
    ],
)
def test_it_gives_every_variable_that_rk4_does(agents, options):
    groups = population(200, agents)
    ours = pb.simulate(*groups, method="taylor", **options)
    fine = pb.simulate(*groups, step=0.002, **options)
    assert (ours.method, fine.method) == ("taylor", "rk4")
    assert list(ours.data_vars) == list(fine.data_vars)
    for name in ("status", "order_kept"):
        np.testing.assert_array_equal(ours[name], fine[name])
    np.testing.assert_allclose(ours.settling_time, fine.settling_time, rtol=0.005, atol=0.003)
    np.testing.assert_allclose(ours.peak_turn_rate, fine.peak_turn_rate, rtol=0.03)
    within = 1e-3 if "tolerance" in options else 1e-6
    for name in {"final_heading", "order_parameter", "centroid_x"} & set(ours.data_vars):
        np.testing.assert_allclose(ours[name], fine[name], rtol=0, atol=within, err_msg=name)


@pytest.mark.parametrize("accuracy", [None, 1e-10])
def test_stiff_groups_end_where_rk4_does(accuracy):
    """Near balance these creep on at the low order."""
    headings, gains = population(64, 5)[0], [0.01, 0.02, 0.03, 0.05, 1]
    ours = pb.simulate(headings, gains, method="taylor", accuracy=accuracy)
    fine = pb.simulate(headings, gains, step=0.2)
    np.testing.assert_allclose(ours.final_heading, fine.final_heading, rtol=0, atol=1e-5)
    np.testing.assert_allclose(ours.settling_time, fine.settling_time, rtol=1e-3)


@pytest.mark.parametrize(("agents", "method"), [(3, "taylor"), (50, "taylor"), (130, "rk4")])
def test_a_member_alone_has_the_bits_that_it_has_in_a_batch(agents, method):
    headings, gains = population(40, agents)
    batch = pb.simulate(headings, gains, method=method)
    assert_same_bits(pb.simulate(headings[33], gains[33], method=method), batch.isel(member=[33]))


@pytest.mark.parametrize("method", ["rk4", "taylor"])
def test_a_large_splay_group_ends_evenly_spaced_and_keeps_its_invariant(method):
    (start,), (gains,) = population(1, 131)
    final = pb.simulate(start, gains, law="splay", method=method).final_heading.values[0]
    np.testing.assert_allclose(np.diff(np.sort(final % (2 * np.pi))), 2 * np.pi / 131, atol=1e-7)
    assert abs(((final - start) / gains).sum()) < 1e-10


@pytest.mark.parametrize(
    ("headings", "gains", "options", "status"),
    [
        ([0, np.pi], [1, 1], {}, 0),
        ([0, 1e-12], [1, 1], {}, 0),
        ([0, 1, 2], [1, 2, 3], {"tolerance": 1e-14}, 0),
        ([0, 1], [1, 1], {"duration": 50}, 0),
        ([1, 1, 1], [1, 2, 3], {"duration": 500}, 1),
        ([0, 1, 2], [-1, -1, -2], {}, 1),
        ([0, 0.1, 2], [0, 0, 1], {}, 1),
        ([0, 1], [0, 0], {}, 1),
        ([0, 1], [1, -1], {"max_steps": 1000}, 2),
        ([0, 1], [1, 1], {"duration": 1}, 2),
        ([0, 1], [1, 1], {"max_steps": 2}, 2),
    ],
)
def test_status(headings, gains, options, status):
    group = pb.simulate(headings, gains, method="taylor", **options)
    assert group.status == status
    assert np.isnan(group.settling_time) == (status != 0)


@pytest.mark.parametrize("accuracy", ["", "accuracy = 1e-3"])
@pytest.mark.parametrize("headings", ["[0, 30, 60]", "[0, 50]"])
def test_a_study_gets_the_verdicts_that_rk4_gets(headings, accuracy):
    study = WIDE.replace("3000", "300").replace("[0, 30, 60]", headings).replace("0.1, 10", "1, 9")
    study += "[integration]\ntimes = { linspace = [0, 20, 21] }\n"
    result = run(f'{study}method = "taylor"\n{accuracy}')
    assert result.method == "taylor"
    assert (pb.replay(result, 7).final_heading[0] == result.final_heading[7]).all()
    with warnings.catch_warnings(action="ignore", category=pb.StudyWarning):
        ours, theirs = pb.check(result), pb.check(run(study))
    for verdict in ours.applicable():
        assert verdict.violations == theirs[verdict.id].violations, verdict.id


def test_the_command_takes_the_method(cli):
    words = "simulate --headings 0,30,60 --gains 1,7,3 --method taylor --accuracy 1e-9 --json"
    code, out, _ = cli(*words.split(), "-o", "one.nc")
    assert code == 0
    assert json.loads(out)["reference_direction_deg"] == pytest.approx(30 / 31, abs=1e-6)
    with pb.open_result("one.nc") as saved:
        assert (saved.method, saved.accuracy) == ("taylor", 1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "euler"}, '"rk4" or "taylor"'),
        ({"accuracy": 1e-6}, 'accuracy is for method = "taylor"'),
        ({"method": "taylor", "step": 0.1}, "chooses its own steps"),
        ({"method": "taylor", "accuracy": 0}, "from 1e-15"),
    ],
)
def test_settings_that_do_not_fit_are_named(options, words):
    with pytest.raises(pb.InputError, match=words):
        pb.simulate([0, 1], 1, **options)
