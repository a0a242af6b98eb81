"""Verdicts, and how they read."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.model.columns import Columns
from phasebalance.text import html_table, listed, percent
from phasebalance.verdicts import layout
from phasebalance.verdicts.claim import WIDE_TOLERANCE

HOLDS = "holds"
REFUTED = "refuted"
INCONCLUSIVE = "inconclusive"
NOT_APPLICABLE = "not-applicable"


def amount(size: float, unit: str) -> str:
    """The size of a violation, with angles in degrees."""
    return f"{np.degrees(size):.4g} deg" if unit == "rad" else f"{size:.4g} {unit}".rstrip()


def failure(example: dict[str, Any], unit: str) -> str:
    """What happens in a counterexample, in two sentences."""
    group = f"headings {listed(example['headings_deg'])} deg and gains {listed(example['gains'])}"
    outcome = f"it fails by {amount(-example['margin'], unit)}"
    if "values" in example:
        readings = [f"{name} is {_reading(value)}" for name, value in example["values"].items()]
        outcome = f"it fails: {', '.join(readings)}" if readings else "it fails"
    witness = "given the same noise" if example.get("noise") else "DOP853"
    return f"With {group} {outcome}. An independent integrator, {witness}, confirms it."


def _reading(value: bool | float) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:.6g}"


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

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite becomes null."""
        names = [entry.name for entry in fields(self) if entry.repr]
        values = {name: getattr(self, name) for name in names}
        return dict(json.loads(json.dumps(values), parse_constant=lambda _: None))

    def evidence(self) -> str:
        """The one thing to know beside the verdict."""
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
        if self.unit == "rad" and self.tolerance and self.tolerance > WIDE_TOLERANCE:
            only = f", but only to within {np.degrees(self.tolerance):.2g} deg"
        if self.excluded_rate is None:
            return f"at these members{only}; not a random sample"
        return f"rate below {percent(self.excluded_rate)}{only}"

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
            start = f"headings {listed(example['headings_deg'])} deg"
            if "reached" in self.details:
                lines.append(
                    f"From {start}, the exact formula puts {by} of the range out of reach."
                )
            else:
                lines.append(failure(example, self.unit))
        return lines


class Verdicts(Mapping[str, Verdict]):
    """A verdict for each claim, by id. It prints as a table of the claims that apply."""

    def __init__(self, verdicts: list[Verdict], notes: list[str], partial: bool = False) -> None:
        self._verdicts = {verdict.id: verdict for verdict in verdicts}
        self.notes, self.partial = notes, partial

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

    def rows(self) -> list[list[str]]:
        counts = ["applicable", "violations"]
        if any(verdict.undecided for verdict in self.values()):
            counts.append("undecided")
        rows = [["claim", "verdict", *counts, "evidence"]]
        for verdict in self.applicable():
            numbers = [
                f"{getattr(verdict, name):,}" if verdict.applicable else "-" for name in counts
            ]
            rows.append([verdict.id, verdict.verdict, *numbers, verdict.evidence()])
        return rows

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
        if len(self) == 1 and not self.applicable():
            sentences += [f"{verdict.id}: {verdict.reason}." for verdict in self.values()]
        elif folded := len(self) - len(self.applicable()):
            verb = "claim does" if folded == 1 else "claims do"
            sentences.append(f"{folded} {verb} not apply to these members.")
        return sentences

    def __repr__(self) -> str:
        parts = [layout.paragraph(text) for text in (headline(self.applicable()), *self.notes)]
        if self.applicable():
            parts.append(layout.table(self.rows()))
        if footnotes := self._footnotes():
            parts.append("\n".join(map(layout.paragraph, footnotes)))
        for verdict in self.applicable():
            if verdict.verdict == REFUTED:
                parts.append(_refutation(verdict))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def paragraphs(*texts: str) -> str:
            return "".join(f"<p>{escape(text)}</p>" for text in texts)

        above = paragraphs(headline(self.applicable()), *self.notes)
        return above + html_table(self.rows()) + paragraphs(*self._footnotes())


def headline(verdicts: list[Verdict]) -> str:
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
            return f"The claim {names[0]} {of_one}."
        if names:
            named = f" ({', '.join(names)})" if word == REFUTED else ""
            found.append(f"{len(names)} {of_one if len(names) == 1 else of_many}{named}")
    *others, last = found
    told = f"{', '.join(others)} and {last}" if others else last
    return f"Of the {len(verdicts)} claims that apply, {told}."


def _refutation(verdict: Verdict) -> str:
    cited = f" ({verdict.citation})" if verdict.citation else ""
    says = f' says: "{verdict.statement}."' if verdict.statement else ":"
    text = layout.paragraph(" ".join([f"{verdict.id}{cited}{says}", *verdict.explanation()]), "  ")
    if verdict.counterexample:
        return f"{text}\n{layout.command(verdict.counterexample['command'])}"
    return text
