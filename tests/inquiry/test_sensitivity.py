import json

import numpy as np
import phasebalance as pb
import pytest
from known_rates import PAIR, written

ERRORS = "[agents]\nheadings_deg = {}\ngains = 1\ngain_error = 0.01\n"


def sensitivity(study, of, samples=4096):
    return pb.sensitivity(study, of, samples=samples, progress=False)


@pytest.mark.parametrize("headings", [[0, 30, 60], [-20, 5, 130], [-170, -160, -100]])
def test_small_errors_share_the_variance_as_first_order_theory_says(cli, tmp_path, headings):
    (tmp_path / "s.toml").write_text(ERRORS.format(headings))
    words = ["--of", "reference_direction", "--samples", "4096", "--json", "--plot", "bars.png"]
    found = json.loads(cli("sensitivity", "s.toml", *words)[1])
    shifted = np.subtract(headings, [0, 120, 240])
    squares = (shifted - shifted.mean()) ** 2
    shares = {f"gain_{k}": share for k, share in enumerate(squares / squares.sum(), 1)}
    assert found["first_order"] == pytest.approx(shares, abs=0.01)
    assert found["total"] == pytest.approx(shares, abs=0.01)
    assert (tmp_path / "bars.png").read_bytes().startswith(b"\x89PNG")


def test_the_intervals_hold_the_indices_of_a_product():
    """For independent centred factors, all of the variance is interaction."""
    covered = []
    for seed in range(10):
        product = "(gain_1 - 1.5) * (gain_2 - 1.5)"
        found = pb.sensitivity(PAIR, product, samples=2048, seed=seed, progress=False)
        for intervals, index in ((found.first_order_interval, 0), (found.total_interval, 1)):
            assert all(high - low < 0.15 for low, high in intervals.values())
            covered += [low <= index <= high for low, high in intervals.values()]
    assert np.mean(covered) > 0.85


def test_a_whole_turn_explains_nothing_of_an_angle():
    study = PAIR.replace("[0, 60]", "[{ values = [0, 360] }, 60]")
    assert sensitivity(study, "final_heading_1").total["heading_1"] < 1e-9
    assert sensitivity(study, "deg(final_heading_1)").total["heading_1"] > 0.99


def test_drawn_gains_and_their_errors_are_told_apart():
    found = sensitivity(PAIR + "gain_error = 0.1\n", "nominal_gain_2", 1024)
    expected = {"gain_1": 0, "gain_2": 1, "gain_error_1": 0, "gain_error_2": 0}
    assert found.total == pytest.approx(expected, abs=0.02)
    bars = pb.plot.sobol_indices(found)
    assert bars.get_yticklabels()[0].get_text() == "gain_2"
    assert bars.patches[0].get_width() == found.first_order["gain_2"]


def test_members_that_did_not_settle_are_counted_and_left_out():
    found = sensitivity(PAIR + "[integration]\nduration = 18\n", "settling_time", 1024)
    assert 0 < found.unsettled / found.members < found.left_out < 0.5
    assert f"{found.unsettled:,} members did not settle" in str(found)
    with pytest.raises(pb.InputError, match="raise duration"):
        sensitivity(PAIR + "[integration]\nduration = 12\n", "settling_time", 1024)


@pytest.mark.parametrize(
    ("study", "of", "says"),
    [
        (PAIR, "final_heading", "for each agent"),
        (PAIR, "order_kept", "the same for all"),
        (ERRORS.format([0, 60]).replace("0.01", "0"), "settling_time", "varies 0 numbers"),
    ],
)
def test_what_has_no_indices(study, of, says):
    with pytest.raises(pb.InputError, match=says):
        sensitivity(study, of, 1024)


def test_the_intervals_of_a_rare_condition_cover():
    """Each gain alone explains 0.0196 of it, and few samples meet it."""
    covered = []
    for seed in range(10):
        found = pb.sensitivity(PAIR, "gain_1 + gain_2 > 3.97", seed=seed, progress=False)
        covered += [low <= 0.0196 <= high for low, high in found.first_order_interval.values()]
        assert "No one input can be named" in str(found)
    assert sum(covered) >= 18


def test_one_input_explains_everything():
    study = "[agents]\nheadings_deg = [0, 60]\ngains = [1, { uniform = [1, 2] }]\n"
    found = sensitivity(study, "reference_direction", 1024)
    assert found.first_order == pytest.approx({"gain_2": 1}, abs=0.01)


def test_chance_and_a_group_have_their_own_shares(cli, tmp_path):
    """Each of two agents ends at the sum of normal numbers: a start, a drift and the noise."""
    agents = "count = 2\nx = { normal = [0, 2] }\nv = { normal = [0, 1] }\n"
    (tmp_path / "s.toml").write_text(
        written("x' = v + white_noise()", 1).replace("x = 0\n", agents)
    )
    words = ["--of", "sum(final_x)", "--group", "x", "--samples", "4096", "--json"]
    found = json.loads(cli("sensitivity", "s.toml", *words)[1])
    shares = {"x": 8 / 12, "v_1": 1 / 12, "v_2": 1 / 12, "chance": 2 / 12}
    assert found["first_order"] == pytest.approx(shares, abs=0.04)
    assert found["total"] == pytest.approx(shares, abs=0.04)
