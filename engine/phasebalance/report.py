"""One HTML page that needs no other file: the study's law and requirements, then the theorems.

It has only the figures that say something: no flat line, and no map of one colour.
"""

import base64
import io
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure
from scipy.stats import chi2_contingency

from phasebalance import __version__, plot
from phasebalance.analysis.reduction import (
    bounds_in,
    counts_of,
    pooled_rates,
    quantiles,
    some_members,
    summarised,
    values_on_grid,
)
from phasebalance.analysis.replay import record_member
from phasebalance.claims.requirement import Requirement
from phasebalance.errors import InputError
from phasebalance.language.law import is_direct
from phasebalance.language.typeset import typeset_equations, typeset_expression
from phasebalance.machine import do_on_all_cores
from phasebalance.model.built_in import DIRECTION, equations_for_display
from phasebalance.model.columns import Columns, Status, select
from phasebalance.model.dataset import (
    grid_of,
    is_summary,
    member_dataset,
    settings_of,
    variables_of,
)
from phasebalance.model.graph import Graph, descriptions, doubts
from phasebalance.model.settings import LINK_KEYS, Settings, parameters
from phasebalance.model.variables import CONTROL_PARAMETERS
from phasebalance.plot import RESULT_FIGURES, curves, grid
from phasebalance.plot.group import draw_counterexample, overview
from phasebalance.plot.style import draw_figure
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.atomic import replacing, require_writable
from phasebalance.storage.members import status_counts
from phasebalance.study.study import Study
from phasebalance.theorems.catalogue import FIGURES
from phasebalance.verdicts.check import check, claims_of_result
from phasebalance.verdicts.verdict import (
    HOLDS,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    REFUTED,
    Verdict,
    Verdicts,
    headline,
)

_SECTIONS = ("agents", "group", "network", "integration")
_MOST_LISTED = 12
_FORMS = {
    "uniform": "uniform from {} to {}",
    "loguniform": "log-uniform from {} to {}",
    "normal": "normal, with mean {} and standard deviation {}",
    "cauchy": "Cauchy, with centre {} and half-width {}",
    "linspace": "swept from {} to {}, at {} evenly spaced values",
    "geomspace": "swept from {} to {}, at {} values in even ratios",
}

_LONGEST_STUDY = 200_000  # characters shown
_MOST_QUANTITIES = 12
_ENDINGS = {
    Status.SETTLED: "settled",
    Status.STUCK: "stuck: at rest or locked, short of the goal",
    Status.UNSETTLED: "unsettled: out of time or steps",
    Status.DIVERGED: "diverged: a state stopped being finite",
}

_MOST_OF_A_KIND = 3
_LARGEST_GRID = 2_000_000
_FLAT = 1e-6  # of a value's size: a spread below it may be numerical error
_CHANCE = 0.001
_BAND = 0.9


class Captioned(NamedTuple):
    caption: str
    figure: Figure


def _given_values(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """Each key of the study that sets a value, with that value in words."""
    study = tomllib.loads(str(dataset.attrs.get("study", "")))
    sections = (study.get(name, {}) for name in _SECTIONS)
    return [(key, _value_in_words(value)) for section in sections for key, value in section.items()]


def _value_in_words(value: Any, is_inner: bool = False) -> str:
    if isinstance(value, list):
        shown = [_value_in_words(each, is_inner=True) for each in value[:_MOST_LISTED]]
        text = ", ".join(shown) + (f", … ({len(value):,} in all)" * (len(value) > _MOST_LISTED))
    elif isinstance(value, dict):
        text = ", ".join(_entry_in_words(*entry) for entry in value.items())
    else:
        return f"{value:g}" if isinstance(value, float) else f"{value!s:.200}"
    return f"({text})" if is_inner else text


def _entry_in_words(key: str, value: Any) -> str:
    if key in _FORMS and isinstance(value, list) and len(value) == _FORMS[key].count("{}"):
        return _FORMS[key].format(*map(_value_in_words, value))
    lead = "swept over" if key in ("values", "cases") else key
    return f"{lead} {_value_in_words(value)}"


def _images(figures: Iterable[Captioned]) -> list[tuple[str, str]]:
    """Each caption, with its figure as a data URL."""
    images = []
    for caption, figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        encoded = base64.b64encode(buffer.getvalue()).decode()
        images.append((caption, f"data:image/png;base64,{encoded}"))
    return images


def _verdict_in_words(verdict: Verdict) -> str:
    decided = verdict.applicable - verdict.undecided
    if verdict.verdict == INCONCLUSIVE:
        members = f" from {verdict.applicable:,} members" if verdict.applicable else ""
        return f"No verdict{members}: {verdict.reason}."
    if verdict.verdict == NOT_APPLICABLE:
        return f"It {verdict.reason}."
    if verdict.remark:
        return verdict.remark
    undecided = ""
    if verdict.undecided:
        undecided = (
            f" Another {verdict.undecided:,} are undecided, and may go either way; "
            f"to narrow the rate, {verdict.advice}."
        )
    if verdict.verdict == REFUTED:
        share = f"{verdict.violations:,} of {decided:,} members"
        return f"It fails for {share}: {verdict.evidence()}.{undecided}"
    reach = f"Any failures have a {verdict.evidence()}, with 95 % confidence."
    if verdict.excluded_rate is None:
        reach = "They are not a random sample, so that excludes no rate of failure."
    return f"None of {decided:,} members fails it. {reach}{undecided}"


def _counterexample(verdict: Verdict, settings: Settings, text: str | None) -> Iterator[Captioned]:
    if verdict.counterexample:
        caption = f"The counterexample to “{verdict.id}”."
        yield Captioned(caption, draw_counterexample(verdict, settings, text))


def _figures_of(dataset: xr.Dataset, verdict: Verdict, claim: Requirement | None) -> dict[str, Any]:
    """The images of one claim. A theorem's rates are among the built-in figures."""
    text = claim.require.text if claim else None
    return {
        "rates": _images(_rate_figures(dataset, verdict)) if claim else [],
        "example": _images(_counterexample(verdict, settings_of(dataset), text)),
    }


def _equations(settings: Settings, members: Columns) -> str:
    if settings.is_written:
        return settings.law.equations
    return equations_for_display(settings, members)


def _named_measures(settings: Settings) -> dict[str, str]:
    return {name: text for name, text in settings.measures if not is_direct(name)}


def _quantities(settings: Settings, members: Columns, own: Iterable[Requirement]) -> list[str]:
    """What the study measures and bounds, and how long its members take to settle."""
    texts = [side for claim in own for side in bounds_in(claim.require.text)]
    variables = variables_of(settings)
    for name in (*_named_measures(settings), *settings.measure):
        if name in members and members[name].dtype != bool:
            texts.append(f"mean({name})" if variables[name].dims else name)
    settling_matters = settings.is_written or settings.duration is None
    settling_matters |= bool(members.keys() & set(LINK_KEYS.values()))
    if settling_matters and np.isfinite(members.get("settling_time", np.nan)).any():
        texts.append("settling_time")
    return list(dict.fromkeys(texts))[:_MOST_QUANTITIES]


def _measured(dataset: xr.Dataset, members: Columns, own: list[Requirement]) -> dict[str, Any]:
    """A row of a table for each quantity, and a figure for those that vary."""
    rows, figures = [], []
    for text in _quantities(settings_of(dataset), members, own):
        with suppress(InputError):  # a side of a requirement need not be a number of its own
            values = values_on_grid(dataset, text, members)
            band, whole = quantiles(values, [], 0.9), quantiles(values, [], 1)
            numbers = whole["low"], band["low"], band["median"], band["high"], whole["high"]
            name = f"{text} (degrees)" if values.units == "degree" else text
            rows.append((name, [_number(number.item()) for number in numbers]))
            figures += _images(_value_figures(values))
    return {"rows": rows, "figures": figures, "members": len(members["status"])}


def _number(value: float) -> str:
    return "none" if np.isnan(value) else f"{value:.4g}".replace("inf", "∞").replace("-", "−")


def _one_member(members: Columns, settings: Settings) -> Iterator[Captioned]:
    """What the law does, where no counterexample shows it."""
    place = int(np.argmin(members["status"]))
    member = parameters(select(members, [place]), settings)
    caption = f"One member, number {members['index'][place]}."
    yield Captioned(caption, overview(record_member(member, settings)))


def _endings(dataset: xr.Dataset, settings: Settings) -> list[tuple[str, int]]:
    words = dict(_ENDINGS)
    if settings.is_written and getattr(settings.law, "until", None) is None:
        words[Status.SETTLED] = "ran their duration"
    counts = zip(Status, status_counts(dataset), strict=False)
    return [(words[status], count) for status, count in counts if count]


def _errors(accuracy: Accuracy | None, settings: Settings) -> list[tuple[str, str]]:
    """What half the step shows, of those outcomes that this law has."""
    if accuracy is None:
        return []
    if settings.is_written:
        rows = [("final states, for 99 members in 100", f"{accuracy.state_error:.1e}")]
        rows *= bool(accuracy.state_error)  # states do not compare once `until` has stopped them
        rows.append(("members that ended otherwise", f"{100 * accuracy.slot_change_rate:.2f} %"))
    else:
        rows = [
            ("final headings", f"{accuracy.heading_error:.1e} rad"),
            ("settling times", f"{accuracy.time_error:.2g} s"),
            *[("positions", f"{accuracy.position_error:.1e}")] * bool(accuracy.position_error),
            *[("recorded headings", f"{accuracy.path_error:.1e} rad")] * bool(accuracy.path_error),
            ("members that ended elsewhere", f"{100 * accuracy.slot_change_rate:.2f} %"),
        ]
    waits = [("settling_time", "")] * bool(settings.is_written and settings.law.until)
    for name, text in (*waits, *settings.measures):
        if changes := accuracy.changes.get(f"{name}_margin", accuracy.changes.get(name)):
            size = "it can jump" if changes.jumps else f"{changes.largest:.1e} of its size"
            rows.append((text if is_direct(name) else name, size))
    return rows


def _named_graphs(dataset: xr.Dataset, settings: Settings) -> dict[str, Graph]:
    if settings.graphs and "study" in dataset.attrs:
        return Study.from_attributes(dataset.attrs).graphs
    return {f"graph {number}": graph for number, graph in enumerate(settings.graphs, 1)}


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["equations"] = lambda text: Markup(typeset_equations(text))
    environment.filters["math"] = lambda text: Markup(typeset_expression(text))
    page = files(__package__).joinpath("report.html.jinja")
    return environment.from_string(page.read_text(encoding="utf-8"))


def write_report(dataset: xr.Dataset, path: Path) -> None:
    require_writable(path)
    settings = settings_of(dataset)
    verdicts = check(dataset)
    members = some_members(dataset)
    claims = claims_of_result(dataset.attrs).values()
    own = {claim.id: claim for claim in claims if isinstance(claim, Requirement)}
    built_in = [verdict for verdict in verdicts.values() if verdict.id not in own]
    order = (REFUTED, INCONCLUSIVE, HOLDS)
    theorems = [verdict for word in order for verdict in built_in if verdict.verdict == word]
    asks_its_own = bool(own or settings.measures or settings.is_written)
    jobs: dict[Any, Callable[[], Any]] = {}
    jobs["measured"] = partial(_measured, dataset, members, list(own.values()))
    if not asks_its_own:
        jobs["figures"] = lambda: _images(_built_in_figures(dataset, members, verdicts))
    for verdict in (*(verdicts[name] for name in own), *theorems):
        jobs["claim", verdict.id] = partial(_figures_of, dataset, verdict, own.get(verdict.id))
    drawn = do_on_all_cores(jobs)

    def on_page(verdict: Verdict) -> dict[str, Any]:
        words = _verdict_in_words(verdict)
        about = {"verdict": verdict, "claim": own.get(verdict.id), "words": words}
        return about | drawn["claim", verdict.id]

    requirements = [on_page(verdicts[name]) for name in own]
    shows_a_member = asks_its_own and not any(claim["example"] for claim in requirements)
    graphs = _named_graphs(dataset, settings)
    accuracy = Accuracy.from_attributes(dataset.attrs)
    page = _template().render(
        attributes=dataset.attrs,
        version=__version__,
        headline=headline([v for v in verdicts.applicable() if v.id in own] or theorems),
        notes=[*verdicts.notes, *doubts(graphs, settings.normalise)],
        settings=settings,
        equations=_equations(settings, members),
        definitions=_named_measures(settings).items(),
        given=_given_values(dataset),
        graphs=descriptions(graphs),
        requirements=requirements,
        measured=drawn["measured"],
        one_member=_images(_one_member(members, settings)) if shows_a_member else [],
        theorems=list(map(on_page, theorems)),
        figures=drawn.get("figures", []),
        others=[v for v in built_in if v.verdict == NOT_APPLICABLE and not asks_its_own],
        accuracy=accuracy,
        errors=_errors(accuracy, settings),
        endings=_endings(dataset, settings),
        study=dataset.attrs.get("study", ""),
        longest_study=_LONGEST_STUDY,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


# Which figures say something


def _if_possible(caption: str, draw: Callable[..., Any], data: Any) -> Iterator[Captioned]:
    with suppress(InputError):  # which says that the result lacks what this figure needs
        yield Captioned(caption, draw_figure(draw, data))


def _over(dims: list[str]) -> str:
    return " and ".join(map(grid.in_words, dims))


def _needs_a_map(data: Any, dims: list[str]) -> bool:
    return len(dims) > 1 and data.sizes[dims[1]] > grid.MOST_CURVES


def _rate_differs(counts: xr.Dataset, dim: str) -> bool:
    rates = pooled_rates(counts, [dim])
    return bool(rates["rate_low"].fillna(0).max() > rates["rate_high"].fillna(1).min())


def _rate_figures(dataset: xr.Dataset, verdict: Verdict) -> Iterator[Captioned]:
    """Figures along the axes on which a claim's failure rate differs by more than chance."""
    if verdict.per_point is None or not verdict.violations:
        return
    counts = counts_of(dataset, verdict)
    dims = [dim for dim in grid.swept_dimensions(counts) if _rate_differs(counts, dim)][:2]
    if dims:
        draw = curves.draw_rate_map if _needs_a_map(counts, dims) else curves.draw_rates
        caption = f"The failure rate of “{verdict.id}” against {_over(dims)}."
        yield Captioned(caption, draw_figure(partial(draw, dims=dims), counts))


def _is_spread(values: Any) -> bool:
    finite = np.asarray(values)[np.isfinite(values)]
    return len(finite) > 1 and np.ptp(finite) > _FLAT * max(np.abs(finite).max(), 0.01)


def _value_differs(values: xr.DataArray, dim: str) -> bool:
    """Whether its median or its band moves along an axis, by more than chance would move it."""
    found = quantiles(values, [dim], _BAND)
    is_finite = np.isfinite(found["median"].values)
    if not is_finite.all():
        return bool(is_finite.any())
    ends = found[["low", "median", "high"]].to_array().values
    ends = np.minimum(ends, ends[np.isfinite(ends)].max())
    least = np.mean(ends[2] - ends[0]) * np.array([0.3, 0.1, 0.3])  # a band's edges waver more
    moves = any(_is_spread(row) and np.ptp(row) > by for row, by in zip(ends, least, strict=True))
    return moves and (values.attrs["sampler"] == "none" or _is_beyond_chance(values, dim))


def _is_beyond_chance(values: xr.DataArray, dim: str) -> bool:
    """Pearson's test, of how each value of the axis shares its members among five quantiles."""
    rows = values.transpose(dim, ...).values.reshape(values.sizes[dim], -1)
    edges = np.nanquantile(rows, [0.2, 0.4, 0.6, 0.8], method="lower")
    bins = [np.searchsorted(edges, row[~np.isnan(row)]) for row in rows]
    table = np.array([np.bincount(each, minlength=5) for each in bins])
    return bool(chi2_contingency(table[:, table.any(axis=0)]).pvalue < _CHANCE)


def _value_figures(values: xr.DataArray) -> Iterator[Captioned]:
    """A measure along the axes that move it, or else its histogram, unless it is constant."""
    dims = [dim for dim in grid.swept_dimensions(values) if _value_differs(values, dim)][:2]
    if dims:
        draw: Any = partial(curves.draw_median, band=_BAND)
        draw = curves.draw_median_map if _needs_a_map(values, dims) else draw
        caption = f"{values.name} against {_over(dims)}."
        yield Captioned(caption, draw_figure(partial(draw, dims=dims), values))
    elif _is_spread(values.values):
        caption = f"How {values.name} is spread over the members."
        yield Captioned(caption, draw_figure(curves.draw_histogram, values))


def _built_in_figures(
    dataset: xr.Dataset, members: Columns, verdicts: Verdicts
) -> Iterator[Captioned]:
    """The figures of a study of a built-in law that asks nothing of its own."""
    settings = settings_of(dataset)
    sample = member_dataset(members, settings)
    sample.attrs |= {
        name: value for name, value in dataset.attrs.items() if name.startswith("half_step")
    }
    shown = f"Drawn from {sample.sizes['member']:,} members."
    for name, figure in FIGURES.items():
        if figure.if_refuted is None or verdicts[figure.if_refuted.id].verdict == REFUTED:
            yield from _if_possible(f"{figure.caption} {shown}", RESULT_FIGURES[name], sample)
    refuted = [verdict for verdict in verdicts.values() if verdict.verdict == REFUTED]
    for verdict in refuted[:_MOST_OF_A_KIND]:
        yield from _rate_figures(dataset, verdict)
    if members.keys() & set(CONTROL_PARAMETERS) and np.ptp(members["status"]):
        yield from _if_possible("Where the group still settles.", plot.control_margin, dataset)
    if settings.is_general(members):
        yield from _general_figures(dataset, members)
    directions = members[DIRECTION][members["status"] == Status.SETTLED]
    if _is_spread(directions) and len(directions) > len(members["status"]) / 2:
        yield from _direction_figures(dataset)


def _general_figures(dataset: xr.Dataset, members: Columns) -> Iterator[Captioned]:
    yield from _if_possible("The twists that the ring ends in.", plot.twists, dataset)
    if settings_of(dataset).law in ("balance", "splay"):
        caption = "Against the same groups of ideal vehicles."
        yield from _if_possible(caption, plot.shifts, dataset)
    elif np.ptp(members.get("mean_order_parameter", members["order_parameter"])) > 0.01:
        yield from _if_possible("The order that groups reach.", plot.transition, dataset)


def _direction_figures(dataset: xr.Dataset) -> Iterator[Captioned]:
    summary = summarised(dataset)
    is_plain_grid = not is_summary(dataset) and "sample" not in dataset.dims
    swept = dataset if is_plain_grid and dataset["status"].size < _LARGEST_GRID else summary
    dims = grid.swept_dimensions(swept["status"] if swept is dataset else grid_of(swept))
    for dim in dims[:_MOST_OF_A_KIND]:
        figure = draw_figure(plot.sweep, swept, along=dim)
        if _moves(figure):
            yield Captioned(f"The reference direction against {grid.in_words(dim)}.", figure)
    yield Captioned("The directions of all settled members.", draw_figure(plot.directions, summary))


def _moves(sweep: Figure) -> bool:
    """Whether its line moves by a twentieth of the figure's height."""
    (ax,) = sweep.axes
    means = np.asarray(ax.lines[0].get_ydata(), float)
    finite = means[np.isfinite(means)]
    return len(finite) > 1 and np.ptp(finite) > np.ptp(ax.get_ylim()) / 20
