"""Hands a theorem's figure its axes and its members. Large results are thinned to 50,000."""

import xarray as xr
from matplotlib.axes import Axes

from phasebalance.analysis.reduction import some_members
from phasebalance.claims.batch import Batch
from phasebalance.errors import InputError
from phasebalance.model.columns import select
from phasebalance.model.dataset import settings_of
from phasebalance.plot.style import axes
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.theorems.catalogue import FIGURES
from phasebalance.theorems.source import TheoremFigure


def draw_theorem(figure: TheoremFigure, dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    accuracy = Accuracy.from_attributes(dataset.attrs) or Accuracy()
    batch = Batch(some_members(dataset), settings_of(dataset), accuracy)
    seen = figure.claim.assess(batch)
    if not seen.decided.any():
        needs = "; ".join(text for text, _ in figure.claim.hypotheses)
        raise InputError(f"this figure needs settled members with: {needs}")
    decided = Batch(select(batch.columns, seen.decided), batch.settings, accuracy)
    ax = axes(ax)
    figure.draw(ax, decided, seen.violated[seen.decided])
    return ax


def reachable_set(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Reference directions against the limits of Theorem III.2."""
    return draw_theorem(FIGURES["reachable-set"], dataset, ax=ax)


def perturbation_bounds(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Reference directions against Theorem III.3 and the sharp bound, as σ grows.

    Where the starts differ, each line is the widest of their bounds.
    """
    return draw_theorem(FIGURES["perturbation-bounds"], dataset, ax=ax)


def order_map(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Where three agents leave slots (0, 1, 2), over the ratios of their gains."""
    return draw_theorem(FIGURES["order-map"], dataset, ax=ax)


def locus(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Where the centroid of two agents comes to rest, against the lines of Theorem V.3."""
    return draw_theorem(FIGURES["locus"], dataset, ax=ax)
