"""The whole paper on trial: the bundled studies, a verdict on each claim, and every figure.

Some figures have what theory predicts drawn over what was found.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasebalance import plot
from phasebalance.model.columns import Floats
from phasebalance.palette import legend_above, line_style
from phasebalance.plot import RESULT_FIGURES, result_figure
from phasebalance.plot.group import overview
from phasebalance.plot.style import axes, draw_figure, new_figure, save
from phasebalance.simulation.api import simulate_with_paths
from phasebalance.storage.result_file import open_unchunked
from phasebalance.study.files import bundled_studies
from phasebalance.sweep.runner import load_study, run_study
from phasebalance.text import listed, paragraph, wrapped_command, wrapped_table
from phasebalance.theorems.catalogue import CLAIMS, FIGURES, SOURCES
from phasebalance.theorems.source import Overlay
from phasebalance.verdicts.check import check, unmet_expectations
from phasebalance.verdicts.verdict import HOLDS, INCONCLUSIVE, REFUTED, Verdict, Verdicts, headline

_SEVERITY = (HOLDS, INCONCLUSIVE, REFUTED)

Draw = Callable[[xr.Dataset], Figure]


def _example_figures() -> Iterator[tuple[str, Figure]]:
    """Each with the name of its file."""
    for example in (example for source in SOURCES for example in source.examples):
        headings = np.radians(example.headings_deg)
        name = example.name.lower().replace(" ", "_").replace(".", "_")
        for omega in example.omegas:
            one_orbit = 2 * np.pi / omega if omega else None
            group = simulate_with_paths(
                headings, example.gains, example.positions, one_orbit, omega=omega, law=example.law
            )
            title = f"{example.name}: gains {listed(example.gains)}; ω = {omega:g}"
            yield (f"{name}_circling" if omega else name), overview(group, title)


def _study_figures(study: str, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """Each with the name of its file, which for the first is the study's own."""
    names = [name for name, figure in FIGURES.items() if study in figure.studies]
    for name in names:
        file_name = study if name == names[0] else f"{study}_{name}"
        yield file_name, draw_figure(RESULT_FIGURES[name], dataset, dataset.attrs["title"])
    for suffix, draw in _STUDY_FIGURES.get(study, {}).items():
        yield study + suffix, draw(dataset)
    for overlay in (overlay for source in SOURCES for overlay in source.overlays):
        if overlay.study == study:
            yield overlay.name, _overlaid(overlay, dataset)


def _overlaid(overlay: Overlay, dataset: xr.Dataset) -> Figure:
    example = overlay.example
    headings = np.radians(example.headings_deg)
    group = simulate_with_paths(
        headings, example.gains, example.positions, overlay.duration, law=example.law
    )
    figure = draw_figure(plot.trajectories, group, example.name)
    (ax,) = figure.axes
    RESULT_FIGURES[overlay.figure.name](dataset.isel(overlay.grid_point), ax=ax)
    return figure


class PaperVerdicts(NamedTuple):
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
        """The verdicts for a terminal, which has no room for the citations and the studies."""
        paragraphs = []
        for title, cited in (("The paper's claims", True), ("Corrected and further claims", False)):
            verdicts = [verdict for verdict, _ in self.verdicts if bool(verdict.citation) == cited]
            paragraphs.append(paragraph(f"{title}. {headline(verdicts)}"))
            paragraphs.append(wrapped_table(Verdicts(verdicts, []).rows()))
        examples = [
            f"To see {claim} fail:\n{wrapped_command(command)}"
            for claim, command in self.counterexamples()
        ]
        return "\n\n".join([*paragraphs, "\n".join(examples)])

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


def try_paper(folder: Path, suffix: str, workers: int | None, overwrite: bool) -> PaperVerdicts:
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
    worst = PaperVerdicts([max(each, key=_severity) for each in found.values() if each], surprises)
    (folder / "verdicts.md").write_text(worst.markdown(), encoding="utf-8")
    return worst


def _predicted(label: str | None = "predicted") -> dict[str, Any]:
    return {"color": "black", "linewidth": 1, "label": label}


def _many_between(values: xr.DataArray) -> Floats:
    return np.linspace(values.min().item(), values.max().item(), 200)


def _polygons(result: xr.Dataset, ax: Axes) -> None:
    is_on_a_circle = result["wobble"] < 1e-3
    for label, marker, which in (("on one circle", "o", True), ("not on one", "x", False)):
        radius = result["radius"].where(is_on_a_circle == which)
        coupling = result["K"].broadcast_like(radius)
        axes(ax).plot(coupling.values.ravel(), radius.values.ravel(), marker, label=label)
    couplings = _many_between(result["K"])
    for turns, name, dashes in ((1, "pentagon", "-"), (2, "pentagram", "--")):
        predicted = result.sizes["agent"] / (np.pi * couplings * turns)
        ax.plot(couplings, predicted, dashes, **_predicted(name))
    ax.set(xlabel="K", ylabel="final mean distance from the centroid")
    legend_above(ax, 4)


def _flock_gaps(result: xr.Dataset, ax: Axes) -> None:
    for number, coupling in enumerate(result["K"].values):
        members, colour = result.sel(K=coupling), line_style(number)["color"]
        speed = members["initial_v"].sel(agent=2)
        axes(ax).plot(speed, members["gap"], ".", color=colour, label=f"K = {coupling:g}")
    for number, coupling in enumerate(result["K"].values):
        speeds = np.linspace(0, 0.998 * coupling * np.pi / 4, 400)
        label = None if number else "predicted, for all time"
        ax.plot(speeds, np.tan(np.pi / 4 + speeds / coupling), **_predicted(label))
    ax.set(xlabel="speed at which they part", ylabel="gap after 400 s", yscale="log")
    legend_above(ax, 4)


def _grid_locking(result: xr.Dataset, ax: Axes) -> None:
    plot.failure_rate(result, "locks", ax=ax)
    ax.axvline(1.3, **_predicted("the largest flow"))
    legend_above(ax, 4)


def _swarm_size(result: xr.Dataset, ax: Axes) -> None:
    plot.median(result, "spread", ax=ax).lines[0].set(linestyle="", label="simulated")
    attraction, count = _many_between(result["J"]), result.sizes["agent"]
    ax.plot(attraction, (count - 1) / (2 * count * (1 + attraction)), **_predicted())
    ax.set_ylabel("mean squared distance from the centroid")
    legend_above(ax)


def _avoidance(result: xr.Dataset) -> Figure:
    figure = new_figure(9.6, 4.2, result.attrs["title"])
    left, right = figure.subplots(1, 2)
    plot.median(result, "closest", ax=left).set_ylabel("closest approach")
    plot.median(result, "shift", ax=right).set_yscale("linear")
    right.set_ylabel("shift of the final direction (degrees)")
    return figure


def _named(name: str, **options: Any) -> Draw:
    return lambda result: result_figure(name, result, result.attrs["title"], **options)


def _on_axes(draw: Callable[..., None], result: xr.Dataset) -> Figure:
    return draw_figure(draw, result, result.attrs["title"])


_STUDY_FIGURES: dict[str, dict[str, Draw]] = {
    "first_failure": {"": _named("first-failures")},
    "real_vehicles": {"": _named("shifts"), "_near-misses": _named("near-misses")},
    "kuramoto": {"": _named("transition")},
    "noisy_transition": {"": _named("transition")},
    "twisted_ring": {"": _named("twists")},
    "circular_formation": {"": _named("counterexample", claim="apart")},
    "cyclic_pursuit": {"": partial(_on_axes, _polygons)},
    "cucker_smale": {"": partial(_on_axes, _flock_gaps)},
    "swing_equation": {"": partial(_on_axes, _grid_locking)},
    "swarmalators": {"": partial(_on_axes, _swarm_size)},
    "collision_avoidance": {"": _avoidance},
    "delay_margin": {"": _named("control-margin")},
    "slow_controller": {"": _named("control-margin")},
    "splitting_flock": {"": _named("failure-rate")},
    "lossy_formation": {"": _named("failure-rate")},
}
"""For each study, its figures by what follows the study's name in their files' names."""
