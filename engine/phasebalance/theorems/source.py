"""What a folder of theorems offers to `check`, the report, `plot` and `paper`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.model.columns import Flags

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TheoremFigure(NamedTuple):
    """A picture of the settled members that a claim applies to.

    `draw` is handed its axes, those members, and which of them violate the claim. So a theorem's
    file imports no matplotlib.
    """

    name: str  # for `plot --figure`
    caption: str  # in the report
    claim: Claim
    draw: Callable[["Axes", Batch, Flags], None]
    studies: tuple[str, ...] = ()  # the bundled ones for which `paper` draws it
    if_refuted: Claim | None = None  # the report shows it only then


class Example(NamedTuple):
    """One group of the source, which `paper` draws for each ω."""

    name: str
    headings_deg: Sequence[float]
    gains: Sequence[float]
    omegas: tuple[float, ...] = (0.0,)
    positions: Sequence[tuple[float, float]] | None = None
    law: str = "balance"


class Overlay(NamedTuple):
    """An example's paths, and over them a figure of one grid point of a bundled study."""

    name: str
    example: Example
    duration: float
    figure: TheoremFigure
    study: str
    grid_point: dict[str, int]


class Source(NamedTuple):
    name: str
    claims: tuple[Claim, ...]
    figures: tuple[TheoremFigure, ...] = ()
    examples: tuple[Example, ...] = ()
    overlays: tuple[Overlay, ...] = ()
