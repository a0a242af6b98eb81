"""Claims that users write as text."""

import json
from functools import cache

import numpy as np
import phasebalance as pb
import pytest
from helpers import SUMMARY, dop853, run
from hypothesis import given, settings
from hypothesis import strategies as st

STUDY = """
samples = 400
[agents]
headings_deg = [0, { values = [20, 30] }, 60]
gains = { loguniform = [0.53, 5] }
"""
QUICK = """
[[claim]]
id = "quick"
statement = "It is <b>quick</b>"
when = "min(gain) > 1"
require = "settling_time < 25"
"""


@cache
def result():
    return run(STUDY + "positions = 0\n[integration]\ntimes = [1, 2]\n")


def verdict(dataset, require, when=None):
    return pb.check(dataset, require=require, when=when)["requirement"]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("settling_time < 25", lambda d: d.settling_time < 25),
        ("1 ≤ gain_2 < 2", lambda d: (d.gain.sel(agent=2) >= 1) & (d.gain.sel(agent=2) < 2)),
        ("not order_kept or mean(gain) > 2", lambda d: ~d.order_kept | (d.gain.mean("agent") > 2)),
        (
            "order_kept == 1\n and sum(1 / gain) < 3",
            lambda d: d.order_kept & ((1 / d.gain).sum("agent") < 3),
        ),
        ("deg(initial_heading_2) >= 30", lambda d: (d.heading_2_deg == 30) & (d.status == 0)),
        ("deg(initial_heading_2) > 30", lambda d: d.status != 0),
        ("max(abs(y_3)) < 1.8", lambda d: abs(d.y.sel(agent=3)).max("time") < 1.8),
        ("min(x - x_1) > -1", lambda d: (d.x - d.x.sel(agent=1)).min(["time", "agent"]) > -1),
        (
            "abs(wrap(reference_direction - rad(270))) < 0.3",
            lambda d: np.sin(d.reference_direction) < -np.cos(0.3),
        ),
        ("sqrt(gain_1 - 1) >= 0", lambda d: d.gain.sel(agent=1) >= 1),
        ("gain_1 < 1 or log(gain_1 - 1) < 0", lambda d: d.gain.sel(agent=1) < 2),
        ("max(gain_1, 2) ** 2 < 9 ** 9 ** 9 ** 9", lambda d: d.status == 0),
    ],
)
def test_an_expression_counts_what_xarray_does(text, truth):
    assert verdict(result(), text).violations == int((~truth(result())).sum())


def test_an_exact_equality_is_not_refuted_by_the_tolerance():
    assert verdict(result(), "abs(sum(cos(final_heading))) == 0").verdict == "holds"
    assert verdict(result(), "abs(sum(cos(final_heading))) == 1e-5").verdict == "refuted"


def test_a_counterexample_is_round_and_stays_in_the_study():
    example = verdict(result(), "settling_time < 50").counterexample
    assert example["headings_deg"] in ([0, 20, 60], [0, 30, 60])
    assert all(0.53 <= gain <= 5 and gain == round(gain, 3) for gain in example["gains"])
    final, _, _ = dop853(np.radians(example["headings_deg"]), example["gains"], 50)
    assert abs(np.exp(1j * final).mean()) > 1e-9
    assert example["values"]["settling_time"] > 50


def test_the_steps_error_in_a_settling_time_refutes_nothing():
    """A pair settles at ln(1/(tolerance × tan 20°))/K, which is at most 29.9985 here."""
    pair = (
        "samples = 200\n[agents]\nheadings_deg = [0, 40]\ngains = { uniform = [0.7245, 0.726] }\n"
    )
    assert verdict(run(pair), "settling_time < 30").verdict == "holds"
    fine = run(pair + '[integration]\nmethod = "taylor"\naccuracy = 1e-12\n')
    assert verdict(fine, "settling_time < 30").verdict == "holds"
    example = verdict(fine, "settling_time < 29.98").counterexample
    exact = np.log(1e9 / np.tan(np.radians(20))) / np.mean(example["gains"])
    assert example["values"]["settling_time"] == pytest.approx(exact, abs=1e-3)


def test_a_peak_between_the_steps_is_not_said_to_hold():
    """Two agents turn at K sin(gap)/2, so at exactly 1 as the gap passes a right angle."""
    pair = pb.simulate(np.radians([0, 40]), 2)
    seen = pair.peak_turn_rate.item()
    assert seen < 0.999
    assert verdict(pair, f"peak_turn_rate <= {seen}").verdict == "refuted"
    assert verdict(pair, "peak_turn_rate < 1.001").verdict == "holds"


def test_rounding_does_not_put_two_agents_in_one_place():
    study = STUDY + "positions = { uniform = [10, 14] }\n[integration]\nduration = 2\n"
    flown = run(study + 'measure = ["closest_approach"]\n', samples=20)
    places = verdict(flown, "closest_approach > 1").counterexample["positions"]
    assert len(set(map(tuple, places))) == 3


def test_a_counterexample_on_one_of_several_graphs(cli, tmp_path):
    graphs = '[network]\ngraph = { cases = ["ring", "path"] }\n'
    (tmp_path / "s.toml").write_text(STUDY + 'law = "sync"\n' + graphs + QUICK)
    assert "quick says" in cli("run", "s.toml", "--samples", 20)[1]
    assert cli("report", "s.nc")[0] == 0
    assert cli("export", "s.nc", "--select", "graph=path", "-o", "path.csv")[0] == 0
    assert (tmp_path / "path.csv").read_text("utf-8").count(",path,") == 40


def test_it_says_why_a_lone_claim_does_not_apply():
    assert "needs gain_1 > 100" in str(pb.check(result(), require="true", when="gain_1 > 100"))


def test_a_member_that_is_cut_short_is_undecided_and_a_stuck_one_never_settles():
    short = run(STUDY + "[integration]\nduration = 25\n")
    late = int((short.status == 2).sum())
    found = verdict(short, "settling_time < 60")
    assert (found.verdict, found.violations, found.undecided) == ("inconclusive", 0, late)
    assert verdict(short, "gain_1 > 0", when="order_kept").undecided == late
    at_the_end = verdict(short, "order_parameter < 1e-5")
    assert at_the_end.undecided == 0
    assert at_the_end.violations == int((short.order_parameter >= 1e-5).sum()) > 0
    idle = pb.simulate([0, 1], [0, 0])
    assert verdict(idle, "settling_time < 60").verdict == "refuted"


def test_a_summary_gives_the_verdicts_of_a_full_result():
    in_python = pb.Claim(id="gentle", margin=lambda m: 2 - m.peak_turn_rate, unit="rad/s")
    full, summary = (
        pb.check(run(keep + STUDY + QUICK), ["quick", in_python], require="gain_1 < 4")
        for keep in ("", SUMMARY)
    )
    assert [found.verdict for found in full.values()] == ["refuted"] * 3
    assert summary.to_dict() == full.to_dict()


def test_a_claim_in_python_is_not_given_the_tally_of_its_namesake():
    namesake = pb.Claim(id="quick", margin=lambda m: 1000 - m.settling_time)
    assert pb.check(run(SUMMARY + STUDY + QUICK), namesake)["quick"].violations == 0


def test_a_changed_claim_is_judged_anew_but_makes_a_summary_another_study(tmp_path):
    slower = QUICK.replace("25", "250")
    run(STUDY + QUICK, tmp_path / "full.nc")
    assert pb.check(run(STUDY + slower, tmp_path / "full.nc"), "quick")["quick"].verdict == "holds"
    run(SUMMARY + STUDY + QUICK, tmp_path / "summary.nc")
    with pytest.raises(pb.InputError, match="claim quick was"):
        run(SUMMARY + STUDY + slower, tmp_path / "summary.nc")


@pytest.mark.slow
def test_the_commands_and_the_report(cli, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY + QUICK + '[expect]\nquick = "holds"\n')
    code, _, errors = cli("run", "s.toml")
    assert code == 1
    assert "quick: expected holds, found refuted" in errors
    _, out, _ = cli("check", "s.nc", "--require", "gain_1 > 2", "--when", "gain_1 > 3", "--json")
    (found,) = json.loads(out)["claims"]
    assert (found["verdict"], found["statement"]) == ("holds", "If gain_1 > 3, then gain_1 > 2")
    cli("report", "s.nc")
    assert "It is &lt;b&gt;quick&lt;/b&gt;" in (tmp_path / "s.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("setling_time < 60", "did you mean settling_time?"),
        ("gian_2 < 60", "did you mean gain?"),
        ("sqr(gain_1) < 2", "did you mean sqrt?"),
        ("gain > 1", "for each agent"),
        ("status == stuck", "status == 1"),
        ("gain_4 > 1", "from 1 to 3"),
        ("omega_1 > 1", "whole group"),
        ("max(settling_time) < 60", "leave max out"),
        ("centroid_x < 1", "positions"),
        ("max(heading_2) < 1", "initial_heading"),
        ("settling_time", "neither true nor false"),
        ("gain_1 and order_kept", "neither true nor false"),
        ("gain_1 = 1", "write =="),
        ("", "ends too early"),
        ("settling_time < 1,000", "cannot read ,"),
        ("gain_1.real < 1", "no meaning"),
        ("open(gain_1) < 1", "no function open"),
        ("1" * 400 + " > 1", "too large"),
        ("-" * 900 + "1 < 2", "levels deep"),
        ("(" * 400 + "1" + ")" * 400, "levels deep"),
        ("1 + " * 10_000 + "1 > 0", "the limit is"),
    ],
    ids=lambda text: text[:25],
)
def test_a_faulty_claim_is_refused_before_the_run(cli, tmp_path, text, says):
    (tmp_path / "s.toml").write_text(f'{STUDY}[[claim]]\nid = "mine"\nrequire = "{text}"\n')
    code, _, errors = cli("run", "s.toml")
    assert code == 2
    assert "claim mine, require: " in errors
    assert says in errors
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    ("section", "says"),
    [
        (QUICK + QUICK, "two have the id quick"),
        (QUICK.replace('"quick"', '"balancing"'), "built-in"),
        (QUICK.replace("[[claim]]", "[claim]"), "double brackets"),
        (QUICK.replace("require", "requires"), "did you mean require"),
        ('[[claim]]\nid = "quick"', "require: this key is missing"),
        (QUICK + '[expect]\nquik = "holds"', "did you mean quick"),
    ],
)
def test_a_faulty_section(section, says):
    with pytest.raises(pb.InputError, match=says):
        run(STUDY + section)


WORDS = (
    "gain gain_1 order_kept x_2 status 0 1e308 pi min( abs( wrap( ( ) ) , + - / ** < == and or not"
)


@settings(max_examples=150)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=5), st.sampled_from(["", "< 1", ") < 1"]))
def test_any_text_is_judged_or_refused(words, ending):
    try:
        found = verdict(result().isel(sample=[0]), " ".join([*words, ending]), when="gain_1 < 0")
    except pb.InputError as error:
        assert str(error).startswith("require: ")  # noqa: PT017
    else:
        assert found.verdict == "not-applicable"
