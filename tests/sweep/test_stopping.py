"""Runs with a [stop] section, and the interval that lets them be watched."""

from pathlib import Path

import mpmath
import numpy as np
import phasebalance as pb
import pytest
from helpers import SUMMARY, assert_same_bits, run
from phasebalance.claims import statistics
from phasebalance.sweep import task
from phasebalance.verdicts.rates import MOST_LOOKS, looks

# One member in ten fails.
STUDY = """
samples = 1e9
[agents]
headings_deg = [0, { values = [20, 30] }, 60]
gains = { uniform = [1, 2] }
[[claim]]
id = "v1.0"
require = "gain_1 < 1.9"
[stop]
claim = "v1.0"
relative_error = 0.2
"""


def watched_counts(rates, runs, most, seed=0):
    """The hits and trials of many runs at each look. `rates` are those of the grid's points."""
    samples = np.array(list(looks(len(rates), 0, most)))
    shape = (runs, len(samples), len(rates))
    new = np.random.default_rng(seed).binomial(np.diff(samples, prepend=0)[:, None], rates, shape)
    return new.sum(axis=2).cumsum(axis=1), samples * len(rates)


@pytest.mark.parametrize("rates", [[0.5], [0.01], [1e-6], [0.999], [0, 0.02, 0.7]], ids=str)
def test_the_interval_covers_at_every_look_at_once(rates):
    hits, trials = watched_counts(rates, runs=300, most=10**10)

    def ever_missed(low, high):
        return ((low > np.mean(rates)) | (high < np.mean(rates))).any(axis=1).mean()

    assert ever_missed(*statistics.anytime_interval(hits, 0, trials)) < 0.05
    if len(rates) == 1:
        assert ever_missed(*statistics.binomial_interval(hits, trials)) > 0.25


@pytest.mark.parametrize(("hits", "trials"), [(1, 2), (3, 300), (1000, 10**9), (10**11, 10**12)])
def test_its_ends_are_those_of_robbins(hits, trials):
    with mpmath.workdps(40):
        for end in statistics.anytime_interval(hits, 0, trials):
            rate = mpmath.mpf(float(end))
            chance = mpmath.binomial(trials, hits) * rate**hits * (1 - rate) ** (trials - hits)
            assert float((trials + 1) * chance) == pytest.approx(0.05, rel=1e-6)


def test_its_ends_with_no_hits_no_misses_and_undecided_members():
    sure = (0.05 / 101) ** (1 / 100)
    low, high = statistics.anytime_interval([0, 100, 0, 0], [0, 0, 100, 0], [100, 100, 100, 0])
    np.testing.assert_allclose([low, high], [[0, sure, 0, 0], [1 - sure, 1, 1, 1]])


def test_no_study_takes_more_looks_than_tests_allow_for():
    assert len(list(looks(1, 0, 10**13))) <= MOST_LOOKS


@pytest.mark.parametrize("keep", ["", SUMMARY], ids=["members", "summary"])
def test_it_stops_at_the_first_look_that_is_sure_enough(keep):
    result = run(keep + STUDY)
    samples = int(result.attrs["samples"])
    plain = run(STUDY.split("[stop]")[0], samples=samples)
    fails = (plain.gain.sel(agent=1) >= 1.9).sum("heading_2").cumsum().values

    def is_sure(samples):
        low, high = statistics.anytime_interval(fails[samples - 1], 0, 2 * samples)
        return (high - low) / 2 <= 0.2 * fails[samples - 1] / (2 * samples)

    *earlier, last = map(is_sure, looks(2, 0, samples))
    assert last
    assert earlier
    assert not any(earlier)
    verdicts, usual = pb.check(result, ["v1.0", "balancing"]), pb.check(plain, ["balancing"])
    assert verdicts["v1.0"].violations == fails[-1]
    assert verdicts["v1.0"].interval == list(statistics.anytime_interval(fails[-1], 0, 2 * samples))
    assert verdicts["balancing"].excluded_rate > 2 * usual["balancing"].excluded_rate
    assert "known to within 20 % of itself" in verdicts.notes[0]


@pytest.mark.parametrize(("bound", "says"), [(0.12, "is below 0.12"), (0.08, "is above 0.08")])
def test_it_stops_on_either_side_of_a_bound(cli, bound, says):
    Path("s.toml").write_text(STUDY.replace("relative_error = 0.2", f"below = {bound}"))
    code, out, _ = cli("run", "s.toml")
    assert code == 0
    assert says in out
    with pb.open_result("s.nc") as result:
        assert f": {result.status.size:,} members" in out
        assert result.status.size < 20_000


def test_too_few_samples_are_told_and_more_go_on(tmp_path):
    with pytest.warns(pb.StudyWarning, match="raise samples"):
        pb.run(STUDY, tmp_path / "r.nc", samples=300, progress=False).close()
    assert_same_bits(run(STUDY, tmp_path / "r.nc"), run(STUDY))


@pytest.mark.parametrize(("keep", "out"), [("", "r.zarr"), (SUMMARY, "r.nc")])
@pytest.mark.slow
def test_a_resumed_run_stops_at_the_same_place(tmp_path, monkeypatch, chunks_of, keep, out):
    monkeypatch.setattr("phasebalance.sweep.runner._FEW_CHUNKS", 1000)
    computed = chunks_of(128)
    unbroken, work = run(keep + STUDY), len(computed)
    outcomes = task.outcomes

    def until_midway(study, index):
        if index[0] > 1000:
            raise KeyboardInterrupt
        return outcomes(study, index)

    computed.clear()
    with monkeypatch.context() as patch:
        patch.setattr(task, "outcomes", until_midway)
        with pytest.raises(KeyboardInterrupt):
            run(keep + STUDY, tmp_path / out)
    for _ in range(2):
        assert_same_bits(run(keep + STUDY, tmp_path / out), unbroken)
    assert len(computed) == work


@pytest.mark.slow
def test_workers_do_not_move_the_stop(chunks_of):
    chunks_of(4096)
    study = SUMMARY + STUDY.replace("0.2", "0.05")
    assert_same_bits(run(study, workers=1), run(study, workers=2))


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('claim = "v1.0"', 'claim = "v1"', "did you mean v1.0"),
        ('claim = "v1.0"', 'claim = "perturbation-distribution"', "sample as a whole"),
        ("relative_error = 0.2", "", "say when to stop"),
        ("relative_error = 0.2", "relative_error = 5", "write 0.05"),
        ("relative_error = 0.2", "below = 0", "greater than 0"),
        ("{ uniform = [1, 2] }", "1", "nothing in this study is random"),
        ("samples = 1e9", 'sampler = "sobol"', "independent members"),
    ],
)
def test_a_rule_that_cannot_be_followed(old, new, says):
    with pytest.raises(pb.InputError, match=says):
        run(STUDY.replace(old, new))
