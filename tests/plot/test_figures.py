"""Figures draw the values that they are given."""

import html

import numpy as np
import phasebalance as pb
import pytest
from helpers import AWKWARD_TITLE, ERRORS, WIDE, run
from matplotlib.figure import Figure
from phasebalance.plot.style import draw_figure


def new_axes():
    return Figure().add_subplot()


def test_figures_of_a_group_draw_its_values():
    group = pb.simulate([0, 1], [1, 2], omega=0.5, positions=np.eye(2), times=np.linspace(0, 9, 30))
    ax = new_axes()
    assert pb.plot.trajectories(group, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), group.x[0, :, 0])
    heading = pb.plot.headings(group, ax=new_axes()).lines[1].get_ydata()
    assert heading[-1] == pytest.approx(np.degrees(group.final_heading.values[0, 1]), abs=1e-3)
    assert pb.plot.order_parameter(group, ax=new_axes()).lines[0].get_ydata()[0] == pytest.approx(
        np.cos(0.5)
    )
    assert pb.plot.animate(group, ax=new_axes(), frames=5).to_jshtml().count("image/png") == 5
    with pytest.raises(pb.InputError, match="times and positions"):
        pb.plot.trajectories(pb.simulate([0, 1], 1), ax=ax)


def test_figures_of_masked_and_labelled_results():
    dataset = run(ERRORS)
    ax = pb.plot.directions(dataset.where(dataset["sample"] < 10), ax=new_axes())
    assert ax.patches[0].get_data().values.sum() == 60
    ax = pb.plot.sweep(
        dataset.assign_coords(gain_error=["a", "b", "c"])
        .drop_vars("nominal_gain")
        .rename(gain_error="name"),
        along="name",
        ax=new_axes(),
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]


def test_the_reachable_set_figure_marks_exactly_the_violators():
    dataset = run(WIDE)
    ax = pb.plot.reachable_set(dataset, ax=new_axes())
    outside = ax.collections[-1].get_offsets()[:, 1]
    assert len(outside) == pb.check(dataset, ["reachable-set"])["reachable-set"].violations
    assert (outside > 0).all()
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([-180, 0])


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_figures_save_with_the_title_as_typed(cli, tmp_path, suffix, start):
    run(ERRORS.replace("errors", AWKWARD_TITLE), "r.nc")
    assert cli("plot", "r.nc", "--figure", "perturbation-bounds", "-o", f"f.{suffix}")[0] == 0
    data = (tmp_path / f"f.{suffix}").read_bytes()
    assert data.startswith(start)
    assert suffix != "svg" or AWKWARD_TITLE in html.unescape(data.decode())


def test_the_map_of_first_failures():
    axes = "{ values = [1, 2, 3] }, { values = [4, 5] }"
    dataset = run(f"""
    samples = 2
    [agents]
    headings_deg = [0, 90]
    gains = [{axes}]
    gain_error = {{ values = [0.3, 0.1, 0.2] }}
    """)
    require = "10 * gain_error < nominal_gain_1 + nominal_gain_2 - 4.5"
    per_point = pb.check(dataset, require=require)["requirement"].per_point
    (mesh,) = pb.plot.first_failures(per_point, ax=new_axes()).collections
    assert mesh.get_array().tolist() == [[0.1, 0.2, 0.3], [0.2, 0.3, None]]


def test_a_long_legend_stays_within_the_figure():
    figure = draw_figure(pb.plot.reachable_set, run(WIDE))
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert ax.get_legend().get_window_extent().x1 <= figure.bbox.x1
