"""The figures for a paper, and how any figure shows a study's grid."""

import numpy as np
import phasebalance as pb
import pytest
import xarray as xr
from helpers import run
from matplotlib.figure import Figure
from phasebalance.analysis.reduction import pooled_rates, quantiles
from scipy import stats

# The first gain is uniform, so it passes 1.5 times omega with a chance that is known.
GRID = """
samples = 400
[agents]
headings_deg = [0, { values = [40, 90] }]
gains = [{ uniform = [1, 2] }, 1]
omega = { values = [1.2, 0.6, 0.8, 1.0] }
[[claim]]
id = "gentle"
require = "gain_1 < 1.5 * omega"
"""


def new_axes():
    return Figure().add_subplot()


def note(ax):
    return " ".join(" ".join(t.get_text() for t in ax.texts if t.get_gid() == "note").split())


def test_a_failure_rate_has_a_curve_for_each_value_and_exact_intervals():
    result = run(GRID)
    ax = pb.plot.failure_rate(result, ax=new_axes())
    assert [line.get_label() for line in ax.lines] == ["heading₂ = 40°", "heading₂ = 90°"]
    fails = (result.gain.isel(agent=0) >= 1.5 * result.omega).sum("sample").sortby("omega")
    for place, (line, bars) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        hits = fails.isel(heading_2=place).values
        assert line.get_xdata().tolist() == [0.6, 0.8, 1.0, 1.2]
        assert line.get_ydata() == pytest.approx(hits / 4)
        exact = [stats.binomtest(each, 400).proportion_ci() for each in hits]
        assert np.array(bars.get_segments())[:, :, 1] == pytest.approx(100 * np.array(exact))


@pytest.mark.parametrize("keep", ["members", "summary"])
def test_a_median_and_its_band(keep):
    result = run(f'keep = "{keep}"' + GRID)
    ax = pb.plot.median(result, "gain_1 * omega", along="omega", band=0.8, ax=new_axes())
    omega = np.array([0.6, 0.8, 1.0, 1.2])
    assert ax.lines[0].get_ydata() == pytest.approx(1.5 * omega, rel=0.06)
    band = ax.collections[0].get_paths()[0].vertices
    assert (band[:, 1].min(), band[:, 1].max()) == pytest.approx((1.1 * 0.6, 1.9 * 1.2), rel=0.05)


def test_the_interval_of_a_median_covers():
    draws = np.random.default_rng(0).exponential(size=(25, 4000))
    attributes = {"independent": True, "sampler": "random"}
    found = quantiles(xr.DataArray(draws, dims=("sample", "a"), attrs=attributes), ["a"], 0.9)
    covered = (found.median_low < np.log(2)) & (np.log(2) < found.median_high)
    assert 0.95 <= covered.mean() < 0.975


def test_pooling_dependent_points_does_not_narrow_an_interval():
    one = {"applicable": 100, "violations": 50, "undecided": 0, "rate_low": 0.4, "rate_high": 0.6}
    counts = xr.Dataset({name: (("a", "b"), np.full((2, 50), each)) for name, each in one.items()})
    assert pooled_rates(counts, ["a"]).rate_low.values == pytest.approx(0.4)
    assert (pooled_rates(counts.assign_attrs(independent=True), ["a"]).rate_low > 0.48).all()


@pytest.mark.parametrize("gains", [[0.001, 0.01, 0.1], [0, 0.001, 0.01, 0.1]])
def test_a_maps_cells_are_alike_on_a_logarithmic_axis(gains):
    axes = f"gains = {{ values = {gains} }}\nomega = {{ values = [0, 1] }}"
    result = run(f"[agents]\nheadings_deg = [0, 90]\n{axes}")
    ax = pb.plot.median_map(result, "gain_1", ax=new_axes())
    edges = ax.collections[0].get_coordinates()[0, :, 0]
    assert edges[-2:].tolist() == pytest.approx([0.1 / 10**0.5, 0.1 * 10**0.5])
    widths = np.diff(ax.xaxis.get_transform().transform(edges))
    assert widths.min() > 0.8 * widths.max()
    assert ax.get_xlabel() == "gain (1/s)"


def test_a_grid_point_where_nothing_settled_is_marked():
    result = run("""
    [agents]
    headings_deg = [0, 90]
    gains = { values = [0.01, 1, 2] }
    [integration]
    duration = 30
    """)
    for ax in (
        pb.plot.sweep(result, ax=new_axes()),
        pb.plot.median(result, "settling_time", ax=new_axes()),
    ):
        assert ax.lines[-1].get_xdata().tolist() == [0.01]
        assert "×: " in note(ax)


def test_no_line_joins_categories_and_a_missing_curve_is_named():
    result = run("""
    [agents]
    law = "sync"
    headings_deg = [0, 20, 50, 90]
    gains = 1
    [network]
    graph = { cases = ["ring", "path", "star"] }
    """)
    ax = pb.plot.median(result, "settling_time", ax=new_axes())
    assert ax.lines[0].get_linestyle() == "None"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["ring", "path", "star"]
    assert "No exact curve" in note(pb.plot.transition(result, ax=new_axes()))


def test_near_misses_take_their_distance_from_the_claim():
    result = run("""
    samples = 60
    [agents]
    headings_deg = [0, 150]
    gains = 1
    positions = { uniform = [-4, 4] }
    [integration]
    duration = 10
    measure = ["closest_approach"]
    [[claim]]
    id = "apart"
    require = "2.5 < closest_approach"
    """)
    ax = pb.plot.near_misses(result, ax=new_axes())
    assert ax.lines[0].get_xdata() == pytest.approx(100 * pb.check(result)["apart"].rate)
    assert "2.5 m" in ax.get_xlabel()


def test_the_command_draws_them_and_names_a_wrong_option(cli, tmp_path):
    run(GRID, "r.nc", samples=20)
    assert cli("plot", "r.nc", "-o", "rate.pdf", "--title", "")[0] == 0
    assert cli("plot", "r.nc", "--of", "settling_time", "--by", "omega", "-o", "time.svg")[0] == 0
    assert "ω = 0.6" in (tmp_path / "time.svg").read_text("utf-8")
    for words, remedy in (
        (["--along", "omeg"], "did you mean omega?"),
        (["--along", "omega", "--by", "omega"], "another swept value"),
        (["--figure", "median"], "--of"),
        (["--figure", "directions", "--by", "omega"], "leave it out"),
    ):
        code, _, errors = cli("plot", "r.nc", *words)
        assert code == 2
        assert remedy in errors
