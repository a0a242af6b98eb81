"""The colours, lines and legends that all figures share. It needs no matplotlib of its own."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"

_COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, GREY)
_DASHES = ("-", "--", ":", "-.")


def line_style(number: int) -> dict[str, Any]:
    """The colours in turn, and other dashes each time that they are used up."""
    rounds, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[rounds % len(_DASHES)]}


def legend_above(ax: "Axes", columns: int = 3, **options: Any) -> None:
    """Add a legend where it cannot hide a point, if anything has a label. Labels show as typed."""
    if "handles" not in options and not ax.get_legend_handles_labels()[1]:
        return
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    for count in range(columns, 0, -1):  # as many columns as fit above the axes
        legend = ax.legend(ncols=count, fontsize="small", columnspacing=1.2, **place, **options)
        for text in legend.get_texts():
            text.set_parse_math(False)
        if legend.get_window_extent().width < 1.08 * ax.bbox.width:
            break
