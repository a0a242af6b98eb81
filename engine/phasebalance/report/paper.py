"""The whole paper on trial: the bundled studies, a verdict on each claim, and every figure."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from phasebalance import plot
from phasebalance.plot.catalogue import RESULT_FIGURES
from phasebalance.plot.group import overview
from phasebalance.plot.style import drawn, save
from phasebalance.report.figures import with_paths
from phasebalance.report.study_figures import STUDY_FIGURES
from phasebalance.storage.result_file import open_unchunked
from phasebalance.study.files import bundled_studies
from phasebalance.sweep.runner import load_study, run_study
from phasebalance.text import listed, paragraph, wrapped_command, wrapped_table
from phasebalance.theorems.catalogue import CLAIMS, FIGURES, SOURCES
from phasebalance.theorems.source import Overlay
from phasebalance.verdicts.check import check, unmet_expectations
from phasebalance.verdicts.verdict import HOLDS, INCONCLUSIVE, REFUTED, Verdict, Verdicts, headline

_SEVERITY = (HOLDS, INCONCLUSIVE, REFUTED)


def _example_figures() -> Iterator[tuple[str, Figure]]:
    """Each with the name of its file."""
    for example in (example for source in SOURCES for example in source.examples):
        headings = np.radians(example.headings_deg)
        name = example.name.lower().replace(" ", "_").replace(".", "_")
        for omega in example.omegas:
            one_orbit = 2 * np.pi / omega if omega else None
            group = with_paths(
                headings, example.gains, example.positions, one_orbit, omega=omega, law=example.law
            )
            title = f"{example.name}: gains {listed(example.gains)}; ω = {omega:g}"
            yield (f"{name}_circling" if omega else name), overview(group, title)


def _study_figures(study: str, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """Each with the name of its file, which for the first is the study's own."""
    names = [name for name, figure in FIGURES.items() if study in figure.studies]
    for name in names:
        file_name = study if name == names[0] else f"{study}_{name}"
        yield file_name, drawn(RESULT_FIGURES[name], dataset, dataset.attrs["title"])
    for suffix, draw in STUDY_FIGURES.get(study, {}).items():
        yield study + suffix, draw(dataset)
    for overlay in (overlay for source in SOURCES for overlay in source.overlays):
        if overlay.study == study:
            yield overlay.name, _overlaid(overlay, dataset)


def _overlaid(overlay: Overlay, dataset: xr.Dataset) -> Figure:
    example = overlay.example
    headings = np.radians(example.headings_deg)
    group = with_paths(
        headings, example.gains, example.positions, overlay.duration, law=example.law
    )
    figure = drawn(plot.trajectories, group, example.name)
    (ax,) = figure.axes
    RESULT_FIGURES[overlay.figure.name](dataset.isel(overlay.grid_point), ax=ax)
    return figure


class Trial(NamedTuple):
    verdicts: list[tuple[Verdict, str]]  # each with the study that it comes from
    surprises: list[str]  # verdicts that differ from a study's [expect]

    def rows(self) -> list[list[str]]:
        rows = [["claim", "paper", "verdict", "applicable", "violations", "evidence", "study"]]
        for verdict, study in self.verdicts:
            citation = verdict.citation or "(corrected or new)"
            counts = f"{verdict.applicable:,}", f"{verdict.violations:,}"
            rows.append([verdict.id, citation, verdict.verdict, *counts, verdict.evidence(), study])
        return rows

    def counterexamples(self) -> list[tuple[str, str]]:
        return [
            (verdict.id, verdict.counterexample["command"])
            for verdict, _ in self.verdicts
            if verdict.counterexample
        ]

    def text(self) -> str:
        """For a terminal, which has no room for the citations and the studies."""
        parts = []
        for title, cited in (("The paper's claims", True), ("Corrected and further claims", False)):
            verdicts = [verdict for verdict, _ in self.verdicts if bool(verdict.citation) == cited]
            parts.append(paragraph(f"{title}. {headline(verdicts)}"))
            parts.append(wrapped_table(Verdicts(verdicts, []).rows()))
        examples = [
            f"To see {claim} fail:\n{wrapped_command(command)}"
            for claim, command in self.counterexamples()
        ]
        return "\n\n".join([*parts, "\n".join(examples)])

    def markdown(self) -> str:
        sources = " and ".join(source.name for source in SOURCES)
        head, *body = self.rows()
        rule = ["---"] * len(head)
        body = [[cell.replace("|", r"\|") for cell in row] for row in body]
        table = ["| " + " | ".join(row) + " |" for row in (head, rule, *body)]
        examples = [f"- `{claim}`: `{command}`" for claim, command in self.counterexamples()]
        lines = [f"# Verdicts on {sources}", "", *table, "", "## Counterexamples", "", *examples]
        return "\n".join(lines) + "\n"


def _severity(found: tuple[Verdict, str]) -> tuple[int, int]:
    verdict, _ = found
    return _SEVERITY.index(verdict.verdict), verdict.applicable


def try_paper(folder: Path, suffix: str, workers: int | None, overwrite: bool) -> Trial:
    """Each claim's verdict is the most damning among the studies that name it."""
    found: dict[str, list[tuple[Verdict, str]]] = {claim: [] for claim in CLAIMS}
    surprises = []
    for path in bundled_studies():
        print(f"running {path.stem}", file=sys.stderr)
        study = load_study(path)
        out = folder / f"{path.stem}.nc"
        run_study(study, out, workers=workers, overwrite=overwrite, progress=False)
        with open_unchunked(out) as dataset:
            verdicts = check(dataset, study.file.expect)
            surprises += [f"{path.stem}: {line}" for line in unmet_expectations(dataset, verdicts)]
            for name, figure in _study_figures(path.stem, dataset):
                save(figure, folder / f"{name}{suffix}")
        for verdict in verdicts.applicable():
            if verdict.id in found:  # a study's own claims count only against its [expect]
                found[verdict.id].append((verdict, path.stem))
    for name, figure in _example_figures():
        save(figure, folder / f"{name}{suffix}")
    trial = Trial([max(each, key=_severity) for each in found.values() if each], surprises)
    (folder / "verdicts.md").write_text(trial.markdown(), encoding="utf-8")
    return trial
