"""What the questions share: their arguments, and the form of an answer."""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.claims.requirement import known
from phasebalance.errors import InputError
from phasebalance.model.columns import Floats
from phasebalance.model.inputs import number
from phasebalance.study.study import Study
from phasebalance.text import paragraph
from phasebalance.verdicts.counting import claims_of, requirement, resolved
from phasebalance.verdicts.verdict import failure, how_to_repeat

StudySource = str | os.PathLike[str]


def chosen_claim(
    study: Study, claim: Claim | str | None, require: str | None, when: str | None
) -> Claim:
    if claim is None and require is not None:
        return requirement(require, when, study)
    if claim is None or require is not None or when is not None:
        raise InputError("give either a claim's id, or require (and when) as text")
    return resolved(claim, claims_of(study), "claim")


def chosen_seed(study: Study, seed: int | None) -> int:
    if seed is None:
        return study.file.seed
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up; got {seed!r:.60}")
    return int(seed)


def chosen_rate(key: str, rate: float) -> float:
    if not 0 < (rate := number(key, rate)) < 1:
        hint = f" For {rate:g} %, write {rate / 100:g}." if 1 <= rate < 100 else ""
        raise InputError(f"{key} is a failure rate, above 0 and below 1; got {rate:g}.{hint}")
    return rate


def values_of(expression: Expression, batch: Batch) -> Floats:
    """Each member's value, or NaN if it has none that is finite."""
    value = expression.number(batch).value
    return np.where(known(expression, batch) & np.isfinite(value), value, np.nan)


def shown(example: dict[str, Any], unit: str) -> str:
    return f"{paragraph(failure(example, unit))}\n{how_to_repeat(example)}"


@dataclass(frozen=True, repr=False)
class Answer:
    """Prints as sentences for people."""

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite becomes null."""
        return dict(json.loads(json.dumps(asdict(self)), parse_constant=lambda _: None))
