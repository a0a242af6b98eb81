"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from phasebalance import __version__, plot
from phasebalance.analysis.check import check
from phasebalance.model.graph import Graph
from phasebalance.model.graph_facts import descriptions, doubts
from phasebalance.model.laws import GENERAL_COLUMNS
from phasebalance.model.settings import Settings
from phasebalance.model.variables import settings_of
from phasebalance.plot.style import new_figure
from phasebalance.report.figures import result_figures, with_paths
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage.atomic import replacing, require_writable
from phasebalance.storage.members import status_counts
from phasebalance.study.study import Study
from phasebalance.verdicts.verdict import (
    HOLDS,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    REFUTED,
    Verdict,
    headline,
)

_GENERAL_PARTS = (*GENERAL_COLUMNS, "noise_key", "normalise", "duration", "step")
_LONGEST_STUDY = 200_000  # characters shown


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _in_words(verdict: Verdict) -> str:
    decided = verdict.applicable - verdict.undecided
    if verdict.verdict == INCONCLUSIVE:
        members = f" from {verdict.applicable:,} members" if verdict.applicable else ""
        return f"No verdict{members}: {verdict.reason}."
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


def _counterexamples(verdicts: list[Verdict], settings: Settings) -> Iterator[dict[str, Any]]:
    for verdict in verdicts:
        if example := verdict.counterexample:
            general = {name: example[name] for name in _GENERAL_PARTS if name in example}
            if settings.graphs:
                general["graph"] = settings.graphs[example.get("graph_index", 0)]
            group = with_paths(
                np.radians(example["headings_deg"]),
                example["gains"],
                example.get("positions"),
                omega=example["omega"],
                law=example["law"],
                **general,
            )
            figure = new_figure(9.6, 4)
            plot.trajectories(group, ax=figure.add_subplot(1, 2, 1))
            plot.headings(group, ax=figure.add_subplot(1, 2, 2))
            yield {"verdict": verdict, "command": example["command"], "image": _image(figure)}


def _shown_study(dataset: xr.Dataset) -> str:
    study = str(dataset.attrs.get("study", ""))
    if len(study) > _LONGEST_STUDY:
        return study[:_LONGEST_STUDY] + "\n# (cut short)"
    return study


def _named_graphs(dataset: xr.Dataset, settings: Settings) -> dict[str, Graph]:
    if settings.graphs and "study" in dataset.attrs:
        return Study.from_attributes(dataset.attrs).graphs
    return {f"graph {number}": graph for number, graph in enumerate(settings.graphs, 1)}


def _template() -> jinja2.Template:
    text = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(text)


def write_report(dataset: xr.Dataset, path: Path) -> None:
    require_writable(path)
    verdicts = check(dataset)
    order = (REFUTED, INCONCLUSIVE, HOLDS)
    applicable = sorted(verdicts.applicable(), key=lambda verdict: order.index(verdict.verdict))
    settings = settings_of(dataset)
    graphs = _named_graphs(dataset, settings)
    page = _template().render(
        attributes=dataset.attrs,
        version=__version__,
        headline=headline(applicable),
        notes=[*verdicts.notes, *doubts(graphs, settings.normalise)],
        graphs=descriptions(graphs),
        verdicts=[(verdict, _in_words(verdict)) for verdict in applicable],
        others=[verdict for verdict in verdicts.values() if verdict.verdict == NOT_APPLICABLE],
        figures=[
            (caption, _image(figure)) for caption, figure in result_figures(dataset, verdicts)
        ],
        counterexamples=list(_counterexamples(applicable, settings)),
        accuracy=Accuracy.from_attributes(dataset.attrs),
        counts=status_counts(dataset),
        study=_shown_study(dataset),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
