"""The bar chart of a sensitivity."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from phasebalance.plot.style import axes

if TYPE_CHECKING:
    from phasebalance.inquiry.sensitivity import Sensitivity

_MOST_INPUTS = 20


def sobol_indices(answer: "Sensitivity", *, ax: Axes | None = None) -> Axes:
    """What `sensitivity` found, with 95 % intervals, for the 20 inputs that matter most."""
    ax = axes(ax)
    names = sorted(answer.total, key=lambda name: -answer.total[name])[:_MOST_INPUTS]
    places = np.arange(len(names))
    for shift, label, indices, intervals in (
        (-0.2, "first order", answer.first_order, answer.first_order_interval),
        (0.2, "total", answer.total, answer.total_interval),
    ):
        lengths = [indices[name] for name in names]
        errors = np.abs(np.transpose([intervals[name] for name in names]) - lengths)
        ax.barh(places + shift, lengths, 0.4, xerr=errors, label=label)
    ax.set_yticks(places, names, parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel(f"share of the variance of {answer.of}", parse_math=False)
    ax.legend()
    return ax
