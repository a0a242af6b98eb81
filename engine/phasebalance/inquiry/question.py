"""What the three questions share: their arguments, and the form of an answer."""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from phasebalance.analysis.own_claims import claims_of, requirement, resolved
from phasebalance.errors import InputError
from phasebalance.study.study import Study
from phasebalance.verdicts import layout
from phasebalance.verdicts.claim import Claim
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


def shown(example: dict[str, Any], unit: str) -> str:
    return f"{layout.paragraph(failure(example, unit))}\n{how_to_repeat(example)}"


@dataclass(frozen=True, repr=False)
class Answer:
    """Prints as sentences for people."""

    def to_dict(self) -> dict[str, Any]:
        """For JSON, in which what is not finite becomes null."""
        return dict(json.loads(json.dumps(asdict(self)), parse_constant=lambda _: None))
