"""Verdicts, and how they read."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.claims.claim import WIDE_TOLERANCE
from phasebalance.text import html_table, listed, percent, text_table

HOLDS, REFUTED, INCONCLUSIVE, NOT_APPLICABLE = "holds", "refuted", "inconclusive", "not-applicable"


def amount(size: float, unit: str) -> str:
    """The size of a violation, with angles in degrees."""
    return f"{np.degrees(size):.4g} deg" if unit == "rad" else f"{size:.4g} {unit}"


@dataclass(frozen=True)
class Verdict:
    """What a result says of one claim. Intervals are at 95 %, and need random samples."""

    id: str
    verdict: str
    statement: str
    citation: str  # in arXiv:1605.08958; empty for what goes beyond the paper
    reason: str  # why it is inconclusive or does not apply
    applicable: int = 0
    violations: int = 0
    undecided: int = 0
    rate: float | None = None  # of violations, among the decided members
    interval: list[float] | None = None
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

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite becomes null."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "per_point"}
        return dict(json.loads(json.dumps(values), parse_constant=lambda _: None))

    def evidence(self) -> str:
        """The one thing to know beside the verdict."""
        if self.verdict in (INCONCLUSIVE, NOT_APPLICABLE):
            return self.reason
        if "p_value" in self.details:
            return f"p = {self.details['p_value']:.2g}"
        if "reached" in self.details:
            return f"reached {percent(self.details['reached'])} of the set"
        if self.verdict == HOLDS:
            wide = self.unit == "rad" and (self.tolerance or 0) > WIDE_TOLERANCE
            only = f", but only to within {np.degrees(self.tolerance or 0):.2g} deg" * wide
            if self.excluded_rate is None:
                return f"at these members{only}; not a random sample"
            return f"rate below {percent(self.excluded_rate)}{only}"
        within = " ({} to {})".format(*map(percent, self.interval)) if self.interval else ""
        return f"rate {percent(self.rate or 0)}{within}"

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
            fault = "can never reach {} of the set" if "reached" in self.details else "miss by {}"
            lines.append(
                f"Headings {listed(example['headings_deg'])} deg with gains "
                f"{listed(example['gains'])} {fault.format(by)}. DOP853 confirms it."
            )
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
        head = [
            "claim",
            "verdict",
            "applicable",
            "violations",
            "undecided",
            "worst margin",
            "evidence",
        ]
        return [head] + [
            [
                v.id,
                v.verdict,
                *(f"{n:,}" for n in (v.applicable, v.violations, v.undecided)),
                v.worst(),
                v.evidence(),
            ]
            for v in self.applicable()
        ]

    def __repr__(self) -> str:
        parts = [*self.notes, text_table(self.rows()) if self.applicable() else "No claim applies."]
        for verdict in self.applicable():
            if verdict.verdict == REFUTED and (lines := verdict.explanation()):
                cited = f" ({verdict.citation})" if verdict.citation else ""
                text = textwrap.fill(
                    " ".join([f"{verdict.id}{cited}:", *lines]), 100, subsequent_indent="  "
                )
                example = verdict.counterexample
                parts.append(f"{text}\n    {example['command']}" if example else text)
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        notes = html_table([["note"], *([note] for note in self.notes)]) if self.notes else ""
        return notes + html_table(self.rows())
