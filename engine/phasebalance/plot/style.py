"""What all figures share."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from phasebalance.errors import InputError
from phasebalance.palette import GREY
from phasebalance.storage.atomic import replacing, require_writable

FORMATS = (".png", ".svg", ".pdf")
_LETTERS_AN_INCH = 17  # of small type


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def add_note(ax: Axes, sentence: str) -> None:
    """Say beneath the axes what a reader must know. All the sentences form one text, `note`."""
    note = next((text for text in ax.texts if text.get_gid() == "note"), None)
    if note is None:
        # The label's own place is not known until it is drawn, which is after the layout.
        def below_the_axis(renderer: Any) -> Any:
            taken = ax.xaxis.get_tightbbox(renderer) or ax.bbox
            return Bbox.from_extents(ax.bbox.x0, taken.y0, ax.bbox.x1, taken.y1)

        note = ax.annotate("", (0.5, 0), (0, -5), below_the_axis, "offset points", gid="note")
        note.set(ha="center", va="top", size="small", color=GREY, parse_math=False)
    sentence = sentence.replace(" %", "\N{NO-BREAK SPACE}%")
    so_far = note.get_text().replace("\n", " ")
    if sentence not in so_far:
        inches = ax.get_position().transformed(ax.figure.transSubfigure).width / ax.figure.dpi
        whole = f"{so_far} {sentence}".strip()
        width = max(30, int(_LETTERS_AN_INCH * inches))
        note.set_text(textwrap.fill(whole, width, break_long_words=False, break_on_hyphens=False))


def new_figure(width: float = 6.4, height: float = 4.4, title: str = "") -> Figure:
    """One that needs no screen. The title shows as typed."""
    figure = Figure(figsize=(width, height), layout="constrained")
    set_title(figure, title)
    return figure


def set_title(figure: Figure, title: str) -> None:
    if title:
        figure.suptitle(textwrap.fill(title, int(10.5 * figure.get_figwidth())), parse_math=False)


def draw_figure(draw: Callable[..., Any], data: Any, title: str = "", **options: Any) -> Figure:
    """Make a figure with one pair of axes, and let `draw` draw on them."""
    figure = new_figure(5.8, 4.2, title)
    draw(data, ax=figure.add_subplot(), **options)
    return figure


def require_format(path: Path, formats: tuple[str, ...] = FORMATS) -> None:
    if path.suffix.lower() not in formats:
        raise InputError(f"cannot save a figure as {path}; end its name in {' or '.join(formats)}")
    require_writable(path)


def save(figure: Figure, path: Path) -> None:
    require_format(path)
    # Journals refuse matplotlib's default Type 3 fonts.
    with replacing(path) as temporary, mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, format=path.suffix.removeprefix(".").lower(), dpi=200)
