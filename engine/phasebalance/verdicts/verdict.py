"""Verdicts, and how they read."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from html import escape
from textwrap import indent
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.model.built_in import in_words
from phasebalance.model.columns import Columns
from phasebalance.text import html_table, listed, paragraph, percent, wrapped_command, wrapped_table

HOLDS = "holds"
REFUTED = "refuted"
INCONCLUSIVE = "inconclusive"
NOT_APPLICABLE = "not-applicable"

_LONGEST_STUDY_SHOWN = 3000  # characters
_MOST_POINTS_SHOWN = 30


def amount(size: float, unit: str, digits: int = 4) -> str:
    """The size of a violation, with angles in degrees."""
    if unit == "rad":
        size, unit = np.degrees(size), "deg"
    return f"{float(f'{size:.{digits}g}'):g} {unit}".rstrip()


def failure(example: dict[str, Any], unit: str) -> str:
    """What happens in a counterexample, in two sentences."""
    outcome = f"it fails by {amount(-example['margin'], unit)}"
    if example.get("diverges"):
        outcome = "it diverges"
    elif "values" in example:
        readings = [f"{name} is {_reading(value)}" for name, value in example["values"].items()]
        outcome = f"it fails: {', '.join(readings)}" if readings else "it fails"
        is_over_time = any(
            name.startswith(("always(", "eventually(")) for name in example["values"]
        )
        if is_over_time and -np.inf < example["margin"] < 0:
            outcome += f", by a margin of {amount(-example['margin'], '')}"
    given = example.get("parameters", example)
    witness = "DOP853"
    if given.get("link_loss"):
        witness = "with the same messages lost"
    elif example.get("noise") or "noise_key" in example.get("parameters", ()):
        witness = "given the same noise"
    return f"With {in_words(example)} {outcome}. An independent integrator, {witness}, confirms it."


def how_to_repeat(example: dict[str, Any]) -> str:
    """A counterexample's command, and the study that it runs unless that has been saved."""
    command = wrapped_command(example["command"])
    if "study" not in example or "file" in example:
        return command
    if len(example["study"]) > _LONGEST_STUDY_SHOWN:
        return f'{command}\n  The text of that file is the counterexample\'s "study".'
    return f"{command}\n  where that file holds:\n{indent(example['study'].rstrip(), '    ')}"


def _reading(value: bool | float | str) -> str:
    return str(value).lower() if isinstance(value, bool | str) else f"{value:.6g}"


def _axis_title(axis: xr.DataArray) -> str:
    name = str(axis.name).removesuffix("_all")
    return f"{name} (deg)" if axis.attrs.get("units") == "rad" else name


def _axis_label(point: xr.DataArray) -> str:
    if point.name == "graph" and "graph_name" in point.coords:
        return f"{point['graph_name'].item():.40}"
    value = np.degrees(point.item()) if point.attrs.get("units") == "rad" else point.item()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Verdict:
    """What a result says of one claim. Intervals are at 95 %, and need random samples."""

    id: str
    verdict: str
    statement: str
    citation: str  # in the claim's source; empty for what goes beyond it
    reason: str  # why it is inconclusive or does not apply
    applicable: int = 0
    violations: int = 0
    undecided: int = 0
    rate: float | None = None  # of violations, among the decided members
    interval: list[float] | None = None  # allows for either outcome of each undecided member
    excluded_rate: float | None = None  # with every undecided member counted as a violation
    worst_margin: float | None = None
    tolerance: float | None = None
    unit: str = ""
    worst_member: dict[str, Any] | None = None
    fill: float | None = None  # of a bound's width, by the sample; the mean over grid points
    remark: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    counterexample: dict[str, Any] | None = None
    per_point: xr.Dataset | None = field(default=None, repr=False, compare=False)
    advice: str = ""  # how to have fewer members undecided
    counterexample_member: Columns | None = field(default=None, repr=False, compare=False)
    is_own: bool = field(default=False, repr=False)  # the user's claim, and not a built-in one

    def to_dict(self) -> dict[str, Any]:
        """The verdict for JSON, in which what is not finite becomes null."""
        names = [entry.name for entry in fields(self) if entry.repr]
        values = {name: getattr(self, name) for name in names}
        return dict(json.loads(json.dumps(values), parse_constant=lambda _: None))

    def evidence(self) -> str:
        """The one thing to know beside the verdict."""
        if self.verdict == INCONCLUSIVE and self.violations and self.interval and self.is_own:
            return "{}; rate between {} and {}".format(self.reason, *map(percent, self.interval))
        if self.verdict in (INCONCLUSIVE, NOT_APPLICABLE):
            return self.reason
        if "p_value" in self.details:
            return f"p = {self.details['p_value']:.2g}"
        if "reached" in self.details:
            if self.verdict == REFUTED:
                return "some directions are out of reach"
            return f"{percent(self.details['reached'])} of the directions reached"
        if self.verdict == HOLDS:
            return self._excluded()
        if self.undecided:
            counted = self.violations, self.violations + self.undecided
            ends = self.interval or [count / self.applicable for count in counted]
            return "rate between {} and {}".format(*map(percent, ends))
        within = " ({} to {})".format(*map(percent, self.interval)) if self.interval else ""
        return f"rate {percent(self.rate or 0)}{within}"

    def _excluded(self) -> str:
        only = ""
        if self.tolerance:
            only = f", to within {amount(self.tolerance, self.unit, digits=1)}"
        if self.excluded_rate is None:
            return f"at these members{only}; not a random sample"
        return f"rate below {percent(self.excluded_rate)}{only}"

    def rows_by_point(self) -> list[list[str]]:
        """The rate at each point of a small grid; nothing for a large one."""
        points = self.per_point
        if points is None or not 1 < points["rate"].size <= _MOST_POINTS_SHOWN:
            return []
        dims = points["rate"].dims
        counts = ["applicable", "violations", *(["undecided"] if self.undecided else [])]
        rows = [[*(_axis_title(points[dim]) for dim in dims), *counts, f"rate of {self.id}"]]
        for place in np.ndindex(points["rate"].shape):
            point = points.isel(dict(zip(dims, place, strict=True)))
            ends = "{} to {}".format(
                *(percent(float(point[end])) for end in ("rate_low", "rate_high"))
            )
            rate = f"{percent(float(point['rate']))} ({ends})" if not point["undecided"] else ends
            numbers = [f"{int(point[name]):,}" for name in counts]
            labels = [_axis_label(point[dim]) for dim in dims]
            rows.append([*labels, *numbers, rate if point["applicable"] else "-"])
        return rows

    def worst(self) -> str:
        """The worst margin and its member."""
        if self.worst_member is None or self.worst_margin is None:
            return ""
        if self.unit == "rad":
            return f"{np.degrees(self.worst_margin):.3g} deg at #{self.worst_member['index']}"
        return f"{self.worst_margin:.3g} at #{self.worst_member['index']}"

    def explanation(self) -> list[str]:
        """Sentences for what a row of the table cannot say."""
        lines = [self.remark] if self.remark else []
        if self.fill is not None:
            by_point = self.per_point is not None and self.per_point.sizes
            where = ", on average over the grid" if by_point else ""
            lines.append(f"The sample fills {percent(self.fill)} of the bound's width{where}.")
        if example := self.counterexample:
            by = amount(-example["margin"], self.unit)
            if "reached" in self.details:
                start = f"headings {listed(example['headings_deg'])} deg"
                lines.append(
                    f"From {start}, the exact formula puts {by} of the range out of reach."
                )
            else:
                lines.append(failure(example, self.unit))
        return lines


class Verdicts(Mapping[str, Verdict]):
    """A verdict for each claim, by id. It prints as a table of the claims that apply."""

    def __init__(
        self,
        verdicts: list[Verdict],
        notes: list[str],
        partial: bool = False,
        is_written: bool = False,  # the law, of which no built-in theorem speaks
    ) -> None:
        self._verdicts = {verdict.id: verdict for verdict in verdicts}
        self.notes, self.partial, self.is_written = notes, partial, is_written

    def __getitem__(self, claim: str) -> Verdict:
        return self._verdicts[claim]

    def __iter__(self) -> Iterator[str]:
        return iter(self._verdicts)

    def __len__(self) -> int:
        return len(self._verdicts)

    def applicable(self) -> list[Verdict]:
        return [verdict for verdict in self.values() if verdict.verdict != NOT_APPLICABLE]

    def to_dict(self) -> dict[str, Any]:
        claims = [verdict.to_dict() for verdict in self.values()]
        return {"claims": claims, "partial": self.partial, "notes": self.notes}

    def rows(self, verdicts: list[Verdict] | None = None) -> list[list[str]]:
        verdicts = self.applicable() if verdicts is None else verdicts
        counts = ["applicable", "violations"]
        if any(verdict.undecided for verdict in verdicts):
            counts.append("undecided")
        rows = [["claim", "verdict", *counts, "evidence"]]
        for verdict in verdicts:
            numbers = [
                f"{getattr(verdict, name):,}" if verdict.applicable else "-" for name in counts
            ]
            rows.append([verdict.id, verdict.verdict, *numbers, verdict.evidence()])
        return rows

    def folds_some(self) -> bool:
        """Whether to mention built-in claims that do not apply. Beside the user's alone, not."""
        built_in = [verdict for verdict in self.values() if not verdict.is_own]
        silent = sum(verdict.verdict == NOT_APPLICABLE for verdict in built_in)
        is_theirs = self.is_written or silent == len(built_in) < len(self)
        return len(self) > 1 and silent > 0 and not is_theirs

    def _footnotes(self) -> list[str]:
        """How to read the table, and what it leaves out."""
        sentences = []
        if any(verdict.interval for verdict in self.values()):
            sentences.append(
                "A rate is the share of applicable members that violate a claim, "
                "with 95 % confidence."
            )
        if advice := max((verdict.advice for verdict in self.values()), key=len, default=""):
            sentences.append(
                "Each undecided member may go either way, and the rates allow for both. "
                f"To narrow them, {advice}, and run again."
            )
        silent = [verdict for verdict in self.values() if verdict.verdict == NOT_APPLICABLE]
        named = [verdict for verdict in silent if verdict.is_own or len(self) == 1]
        sentences += [f"{verdict.id}: {verdict.reason}." for verdict in named]
        if self.is_written and not any(verdict.is_own for verdict in self.values()):
            sentences.append("To judge this law, add a [[claim]], or give check a --require.")
        if self.folds_some():
            folded = len(silent) - len(named)
            verb = "claim does" if folded == 1 else "claims do"
            sentences.append(f"{folded} {verb} not apply to these members.")
        return sentences

    def _sections(self) -> list[tuple[str, list[Verdict]]]:
        """The user's own claims, and then the built-in ones, each under a sentence."""
        own = [verdict for verdict in self.applicable() if verdict.is_own]
        built_in = [verdict for verdict in self.applicable() if not verdict.is_own]
        if not (own and built_in):
            return [(headline(own + built_in), own + built_in)]
        return [(headline(own), own), (headline(built_in, "built-in claim"), built_in)]

    def _tables(self, verdicts: list[Verdict]) -> list[list[list[str]]]:
        by_point = [verdict.rows_by_point() for verdict in verdicts if verdict.is_own]
        return [self.rows(verdicts), *filter(None, by_point)] if verdicts else []

    def __repr__(self) -> str:
        parts: list[str] = []
        for number, (sentence, verdicts) in enumerate(self._sections()):
            parts += map(paragraph, [sentence, *([] if number else self.notes)])
            parts += map(wrapped_table, self._tables(verdicts))
            if not number and (footnotes := self._footnotes()):
                parts.append("\n".join(map(paragraph, footnotes)))
            for verdict in verdicts:
                if verdict.verdict == REFUTED:
                    parts.append(_refutation(verdict))
                elif verdict.remark and not verdict.details:
                    parts.append(paragraph(f"{verdict.id}: {verdict.remark}", "  "))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def paragraphs(*texts: str) -> str:
            return "".join(f"<p>{escape(text)}</p>" for text in texts)

        parts = []
        for number, (sentence, verdicts) in enumerate(self._sections()):
            parts.append(paragraphs(sentence, *([] if number else self.notes)))
            parts += map(html_table, self._tables(verdicts))
        return "".join(parts) + paragraphs(*self._footnotes())


def headline(verdicts: list[Verdict], noun: str = "claim") -> str:
    """What was found of the claims that apply, in a sentence."""
    if not verdicts:
        return "No claim applies."
    found = []
    for word, of_one, of_many in (
        (REFUTED, "is refuted", "are refuted"),
        (HOLDS, "holds", "hold"),
        (INCONCLUSIVE, "is inconclusive", "are inconclusive"),
    ):
        names = [verdict.id for verdict in verdicts if verdict.verdict == word]
        if len(names) == len(verdicts) == 1:
            return f"The {noun} {names[0]} {of_one}."
        if names:
            named = f" ({', '.join(names)})" if word == REFUTED else ""
            found.append(f"{len(names)} {of_one if len(names) == 1 else of_many}{named}")
    *others, last = found
    listing = f"{', '.join(others)} and {last}" if others else last
    return f"Of the {len(verdicts)} {noun}s that apply, {listing}."


def _refutation(verdict: Verdict) -> str:
    cited = f" ({verdict.citation})" if verdict.citation else ""
    says = f' says: "{verdict.statement}."' if verdict.statement else ":"
    text = paragraph(" ".join([f"{verdict.id}{cited}{says}", *verdict.explanation()]), "  ")
    if verdict.counterexample:
        return f"{text}\n{how_to_repeat(verdict.counterexample)}"
    return text
