"""The claims that a study is judged by, and the counting of its members under them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression
from phasebalance.claims.requirement import Requirement, example_batch, requirements_of
from phasebalance.claims.tally import Cells, Tallies, merge, tally
from phasebalance.errors import InputError
from phasebalance.model.columns import Columns, Integers, Status
from phasebalance.model.settings import Settings
from phasebalance.parallel import map_on_all_cores
from phasebalance.progress import reading_bar
from phasebalance.simulation.accuracy import Accuracy, estimate, sample_size
from phasebalance.simulation.integration import integrate
from phasebalance.study.files import parse
from phasebalance.study.study import Study
from phasebalance.text import suggestion
from phasebalance.theorems.catalogue import CLAIMS

UNNAMED = "requirement"  # the id of a claim that is given by its text alone

_VALUES_AT_ONCE = 2**17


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
        member = example_batch(study)
        for claim in own.values():
            claim.observe(member)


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


@dataclass(frozen=True)
class Census:
    statuses: Integers = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    tallies: Tallies = field(default_factory=dict)

    @classmethod
    def of(cls, members: Columns, tallies: Tallies) -> "Census":
        counts = [np.count_nonzero(members["status"] == status.value) for status in Status]
        return cls(np.array(counts, np.int64), tallies)

    def __add__(self, other: "Census") -> "Census":
        return Census(self.statuses + other.statuses, merge(self.tallies, other.tallies))


def accuracy_of(study: Study, settings: Settings) -> Accuracy:
    index = study.spread_sample(sample_size(study.agents, settings))
    return estimate(study.members(index), settings)


def recount(claims: list[Claim], study: Study, settings: Settings | None = None) -> Tallies:
    """`settings` are the study's own, with any further measures."""
    settings = settings or study.settings
    accuracy = accuracy_of(study, settings)
    cells = Cells.for_grid(study.points, study.sampler)
    length = 1 + _VALUES_AT_ONCE // (study.agents * (1 + len(settings.times or ())))

    def count_from(start: int) -> Tallies:
        index = np.arange(start, min(start + length, study.count))
        members = integrate(study.members(index), settings)
        members |= {"index": index, "sample": index // study.points}
        return tally(claims, members, settings, accuracy, cells)

    total: Tallies = {}
    with reading_bar(study.count, "making the summary's members again") as bar:
        for tallies in map_on_all_cores(count_from, range(0, study.count, length)):
            total = merge(total, tallies)
            bar.update(min(length, study.count - bar.n))
    return total
