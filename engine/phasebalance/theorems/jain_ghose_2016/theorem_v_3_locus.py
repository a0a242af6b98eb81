"""Theorem V.3 and its corollaries: where the centroid of two agents ends as their gains grow.

    κ·displacement = exp(iΨ(0)) ∫ exp(is(ξ − |δ₀|/2)) / sin ξ dξ,  from |δ₀|/2 to π/2,
    s = sign(δ₀)(K₂ − K₁)/(K₁ + K₂)

The right side depends only on K₁ : K₂. So at a fixed ratio the end moves on a line through the
initial centroid, and equal gains end normal to that line. It is false for ω ≠ 0.

A remark in the same section says that the centroid can be brought to rest at any point. That is
false too, as a wedge behind the pair is out of reach:

    |arg(displacement) − Ψ(0)| < π/2 + |δ₀|/2
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.theorem import Theorem, coverage_claim
from phasebalance.model.columns import Complexes, Flags, Floats, Interval
from phasebalance.palette import ORANGE, line_style
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.jain_ghose_2016.section_iii_a_slots import legend_with_large_dots
from phasebalance.theorems.jain_ghose_2016.section_v_a_two_agents import (
    PARTING,
    axis_and_separation,
    of_each_agent,
    position_error,
)
from phasebalance.theorems.quantities import (
    displacement,
    heading_error,
    initial_order,
)
from phasebalance.theorems.source import TheoremFigure, by_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_PANELS = 2**16
_PANELS_AT_ONCE = 2**14
_MOST_LINES = 6  # in the figure


def _integral(start: Floats, skew: Floats) -> Complexes:
    """∫ exp(i·skew·(ξ − start)) / sin ξ from `start` to π/2, by Gauss–Legendre in log ξ."""
    start, skew = np.broadcast_arrays(start, skew)
    result = np.full(start.shape, complex(np.nan, np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        span = np.log(np.pi / 2 / start)
        # No panel is longer than 1.5, or sees more than 12 radians of phase.
        needed = np.maximum(1, span * (2 / 3 + np.abs(skew) * 0.14))
        panels = np.exp2(np.ceil(np.log2(needed)))
    for count in np.unique(panels[panels <= _MOST_PANELS]).astype(int):
        places = ((np.arange(count)[:, None] + (_NODES + 1) / 2) / count).ravel()
        members = np.flatnonzero(panels == count)
        for some in np.array_split(members, 1 + len(members) * count // _PANELS_AT_ONCE):
            low = start.flat[some][:, None]
            length = span.flat[some]
            xi = low * np.exp(length[:, None] * places)
            values = np.exp(1j * skew.flat[some][:, None] * (xi - low)) * xi / np.sin(xi)
            total = (values * np.tile(_NODE_WEIGHTS, count)).sum(axis=1)
            result.flat[some] = total * length / count / 2
    return result


@by_labels
def locus(headings: ArrayLike, gains: ArrayLike) -> Complexes:
    """κ times the centroid's displacement, as x + iy (Theorem V.3). It needs ω = 0.

    It depends on the gains only through K₁ : K₂. So at a fixed ratio the convergence point moves
    on a line through the initial centroid, at a distance proportional to 1/κ.

    Examples
    --------
    >>> print(pb.theory.locus(np.radians([0, 120]), [1, 1]).round(4))
    (0.2747+0.4757j)
    """
    axis, separation = axis_and_separation(headings)
    first, second = of_each_agent("gains", gains)
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.sign(separation) * (second - first) / (first + second)
    return np.asarray(np.exp(1j * axis) * _integral(np.abs(separation) / 2, skew))


@once_per_batch
def distance_from_predicted_end(batch: Batch) -> Floats:
    predicted = locus(batch.initial_heading, batch.gain) / batch.gain.mean(axis=1)
    return np.abs(displacement(batch) - predicted)


def _margin(batch: Batch) -> Floats:
    """ω stops mattering as the gains grow. So the theorem's line can only be the one for ω = 0."""
    along_heading = (displacement(batch) * np.exp(-1j * batch.reference_direction)).real
    equal_gains = np.ptp(batch.gain, axis=1) == 0
    off_normal = np.where(equal_gains, np.abs(along_heading), 0.0)
    return np.asarray(-np.maximum(distance_from_predicted_end(batch), off_normal))


def _error(batch: Batch) -> Floats:
    return position_error(batch) + np.abs(displacement(batch)) * heading_error(batch)


LOCUS = Theorem(
    id="locus",
    law=needs.BUILT_IN,
    statement="At fixed K1/K2 the limit moves on a line, at a distance proportional to 1/gain",
    citation="Theorem V.3 and its corollaries",
    hypotheses=(needs.TWO, needs.POSITIONS, *PARTING, needs.IDEAL),
    margin=_margin,
    error=_error,
    has_ties=True,
    unit="in length",
)


def _draw_lines(ax: "Axes", batch: Batch, start: Complexes) -> None:
    """One for each start and ratio of gains, unless there are many."""
    first_gain, _ = batch.gain.T
    share = first_gain / batch.gain.sum(axis=1)
    kinds = np.column_stack([share, batch.initial_heading, start.real]).round(9)
    _, examples, kind_of = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    if len(examples) > _MOST_LINES:
        return
    for kind, member in enumerate(examples):
        gain = batch.gain[member]
        least_kappa = batch.gain[kind_of.ravel() == kind].mean(axis=1).min()
        way = locus(batch.initial_heading[member], gain)
        line = start[member] + np.array([0, 1.05]) * way / least_kappa
        first, second = gain / np.abs(gain[gain != 0]).min()
        label = f"locus for {first:.3g} : {second:.3g}"
        ax.plot(line.real, line.imag, linewidth=1, label=label, **line_style(kind))


def _draw(ax: "Axes", batch: Batch, _violated: Flags) -> None:
    """Where the centroid of two agents comes to rest, against the lines of Theorem V.3."""
    end = batch.centroid_x + 1j * batch.centroid_y
    _draw_lines(ax, batch, end - displacement(batch))
    turning = batch.omega != 0
    size = max(2, min(20, 2e4 / batch.count))
    for points, colour, marker, label in (
        (end[~turning], "k", "o", "ω = 0"),
        (end[turning], ORANGE, "s", "ω ≠ 0"),
    ):
        if len(points):
            style: Any = {"marker": marker, "linewidths": 0, "rasterized": True}
            ax.scatter(points.real, points.imag, size, colour, label=label, **style)
    ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    legend_with_large_dots(ax, columns=3)


LOCUS_FIGURE = TheoremFigure(
    name="locus",
    caption="Where the centroid comes to rest.",
    claim=LOCUS,
    draw=_draw,
    studies=("locus",),
)


@by_labels
def reachable_sector(headings: ArrayLike) -> tuple[Floats, Floats]:
    """The axis Ψ(0) and the half-angle π/2 + |δ₀|/2 of the directions in which the centroid ends.

    For ω = 0 and K₁ + K₂ > 0. The edges are approached as K₁/K₂ → −1. This corrects the remark in
    §V-C that any point can be reached.

    Examples
    --------
    >>> print(np.degrees(pb.theory.reachable_sector(np.radians([0, 120]))).round())
    [ 60. 150.]
    """
    axis, separation = axis_and_separation(headings)
    return axis, np.asarray((np.pi + np.abs(separation)) / 2)


def _whole_circle(batch: Batch) -> Interval:
    """Centred on Ψ(0), so that members with different starts can be counted together."""
    axis = np.angle(initial_order(batch))
    return axis - np.pi, axis + np.pi


def _sector(batch: Batch) -> Interval:
    axis, half_angle = reachable_sector(batch.initial_heading)
    return axis - half_angle, axis + half_angle


ANY_POINT = coverage_claim(
    claimed=_whole_circle,
    exact=_sector,
    direction=lambda batch: np.angle(displacement(batch)),
    direction_error=lambda batch: position_error(batch) / np.abs(displacement(batch)),
    id="any-point",
    law=needs.BUILT_IN,
    statement="Two agents can bring their centroid to rest at any point",
    citation="Remark in section V-C",
    hypotheses=(needs.TWO, needs.POSITIONS, needs.NOT_TURNING, *PARTING, needs.IDEAL),
)
