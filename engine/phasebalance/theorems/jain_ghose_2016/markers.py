"""The dots and the legend that this paper's figures share."""

from typing import TYPE_CHECKING, Any

from phasebalance.claims.batch import Batch
from phasebalance.model.columns import Flags, Floats
from phasebalance.palette import BLUE, RED, SKY, legend_above
from phasebalance.theorems.jain_ghose_2016.numbering import ends_in_paper_slots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def scatter_by_slots(
    ax: "Axes", x: Floats, y: Floats, batch: Batch, outside: Flags, outside_label: str, **style: Any
) -> None:
    """A dot for each member, coloured by its slots unless it is `outside`."""
    in_slots = ends_in_paper_slots(batch)
    slots_label = "slots (0, 1, 2)" if batch.agents == 3 else "slots (0, 1)"
    size = max(2, min(30, 4e4 / batch.count))
    style = {"s": size, "linewidths": 0, "rasterized": True} | style
    for chosen, colour, label in (
        (in_slots & ~outside, SKY, slots_label),
        (~in_slots & ~outside, BLUE, "other slots"),
        (outside, RED, outside_label),
    ):
        if chosen.any():
            ax.scatter(x[chosen], y[chosen], color=colour, label=label, **style)


def legend_with_large_dots(ax: "Axes", columns: int = 4) -> None:
    legend_above(ax, columns)
    for handle in getattr(ax.get_legend(), "legend_handles", ()):
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([24])
