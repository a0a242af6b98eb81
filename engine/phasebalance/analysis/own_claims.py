"""The claims that a study or its result is judged by: the built-in ones, and its own."""

from collections.abc import Mapping
from typing import Any

from phasebalance.errors import InputError
from phasebalance.model.settings import Settings
from phasebalance.study.schema import parse
from phasebalance.study.study import Study
from phasebalance.text import suggestion
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.verdicts.claim import Claim
from phasebalance.verdicts.expression import Expression
from phasebalance.verdicts.requirement import Requirement, rehearsal, requirements_of

UNNAMED = "requirement"  # the id of a claim that is given by its text alone


def claims_of(study: Study) -> dict[str, Claim]:
    """By id, with its own first."""
    return {**requirements_of(study), **CLAIMS}


def claims_of_result(attributes: Mapping[Any, Any]) -> dict[str, Claim]:
    if "study" in attributes and "samples" in attributes and parse(attributes["study"]).claim:
        return claims_of(Study.from_attributes(dict(attributes)))
    return dict(CLAIMS)


def requirement(
    require: str, when: str | None, study: Study | None, settings: Settings | None = None
) -> Requirement:
    """`settings` are for a result that has no study."""
    settings = settings or (study.settings if study else Settings())
    condition = None if when is None else Expression("when", when, settings)
    return Requirement.written(
        UNNAMED, Expression("require", require, settings), condition, study=study
    )


def resolved(claim: Claim | str, known: Mapping[str, Claim], key: str = "claims") -> Claim:
    if isinstance(claim, Claim):
        if CLAIMS.get(claim.id, claim) is not claim:
            raise InputError(f"{key}: {claim.id!r} is a built-in claim; give yours another id")
        return claim
    if not isinstance(claim, str) or claim not in known:
        raise InputError(f"{key}: there is no claim {claim!r:.80}; {suggestion(str(claim), known)}")
    return known[claim]


def require_sound_claims(study: Study) -> None:
    """Finds a fault in `[[claim]]`, `[expect]` or `[stop]` before the run starts."""
    own = requirements_of(study)
    if taken := own.keys() & CLAIMS.keys():
        raise InputError(f"claim {min(taken)}: that is a built-in claim; give yours another id")
    known = [*own, *CLAIMS]
    for name in study.file.expect:
        if name not in known:
            raise InputError(f"expect.{name}: there is no such claim; {suggestion(name, known)}")
    if study.file.stop:
        _require_a_rate(study, resolved(study.file.stop.claim, claims_of(study), "stop.claim"))
    if own:
        member = rehearsal(study)
        for claim in own.values():
            claim.glance(member)


def _require_a_rate(study: Study, claim: Claim) -> None:
    if not study.random:
        raise InputError(
            "stop: nothing in this study is random, so nothing has a rate; give a distribution "
            "or a gain_error, or remove [stop]"
        )
    if study.sampler == "sobol":
        raise InputError('stop: its interval needs independent members; set sampler = "random"')
    if claim.is_about_the_sample:
        raise InputError(
            f"stop.claim: {claim.id} speaks of a sample as a whole, and has no rate; name another"
        )
