"""What a folder of theorems offers to `check`, the report, `plot`, `paper` and `pb.theory`."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeVar

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.model import labelled
from phasebalance.model.columns import Flags
from phasebalance.model.inputs import numbers, seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_OF_EACH_AGENT = ("headings", "final_headings", "gains", "slots")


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


def by_labels(formula: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The formula, with the agent as each array's last axis, and paired by label with the first."""
    signature = inspect.signature(formula)

    @wraps(formula)
    def arranged(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        call = signature.bind(*args, **kwargs)
        first = None
        for name, values in call.arguments.items():
            if np.ma.is_masked(values):
                numbers(name, values)  # which refuses it, and says what to do
            if name in _OF_EACH_AGENT:
                values = labelled.agents_last(name, values, first)
                for axis in (-1, -2):
                    values = labelled.in_order_of(labelled.index_along(first, axis), values, axis)
                first = values if first is None else first
            elif name == "positions":
                values = labelled.points_last(values)
                values = labelled.in_order_of(labelled.index_along(first, -1), values, -2)
            elif name == "times":
                values = seconds(name, values)
            call.arguments[name] = np.asarray(values) if hasattr(values, "dims") else values
        return formula(*call.args, **call.kwargs)

    return arranged
