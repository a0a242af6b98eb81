"""`pb.check`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from phasebalance.claims.claim import Claim
from phasebalance.claims.expression import Expression, with_measures
from phasebalance.claims.requirement import Requirement, example_batch, requirements_of
from phasebalance.claims.tally import (
    REVISION,
    Cells,
    Census,
    Tallies,
    Tally,
    accuracy_of,
    recount,
    tally,
)
from phasebalance.errors import InputError
from phasebalance.model.built_in import require_runnable
from phasebalance.model.columns import Columns, Status, size
from phasebalance.model.dataset import is_summary, is_table_label, settings_of
from phasebalance.model.settings import Settings, is_classic, parameters
from phasebalance.simulation.accuracy import Accuracy, estimate
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader, status_counts
from phasebalance.storage.old_formats import may_count_again, upgraded_tallies
from phasebalance.storage.standard_form import require_dataset
from phasebalance.storage.summary import tallies_as_stored
from phasebalance.study.files import parse
from phasebalance.study.study import Study
from phasebalance.text import suggestion
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.theorems.shrinking import shrink
from phasebalance.verdicts.judge import Judge
from phasebalance.verdicts.provenance import Provenance, spread_members, whole_summary
from phasebalance.verdicts.rates import Sampling, progress_of
from phasebalance.verdicts.verdict import HOLDS, INCONCLUSIVE, REFUTED, Verdict, Verdicts

UNNAMED = "requirement"  # the id of a claim that is given by its text alone

_RUN_AGAIN = (
    "The result does not hold the requirement's measures, so its members were run again. "
    "To have them stored, make it a [[claim]] of the study."
)
_TALLIED_EARLIER = (
    "An earlier release tallied {}, with no finer run of the members near its border. "
    "If those matter, run again with --overwrite."
)


def check(
    dataset: xr.Dataset,
    claims: Iterable[Claim | str] | None = None,
    *,
    require: str | None = None,
    when: str | None = None,
) -> Verdicts:
    """Judge claims by the values in a result, reading it a batch at a time.

    Parameters
    ----------
    dataset
        From `simulate`, `run` or `open_result`, or a selection of one.
    claims
        Ids of built-in claims or of the study's own, and your own `Claim`s. By default, all
        that have an id. For a claim that a summary has not tallied, its members are made again.
    require, when
        A claim as text, such as `"settling_time < 60"`, and the members that it speaks of. Its
        id is `requirement`, and it is judged alone unless `claims` names others. For a measure
        that the result lacks, as in `"always(min(nearest) > 1)"`, the members are run again.

    Returns
    -------
    Verdicts
        A mapping from each claim's id to its verdict, which prints as a table.

    Examples
    --------
    >>> result = pb.simulate([0, 0.5, 1], gains=[1, 2, 3])
    >>> pb.check(result, require="settling_time < 100")["requirement"].verdict
    'holds'
    """
    require_dataset(dataset)
    known = claims_of_result(dataset.attrs)
    chosen = _chosen(claims, known, _written(dataset, require, when))
    return _verdicts(dataset, known, chosen, None)


def check_counted(dataset: xr.Dataset, census: Census | None) -> Verdicts:
    """Check a result whose run has taken a census, which spares reading it again."""
    known = claims_of_result(dataset.attrs)
    return _verdicts(dataset, known, list(known.values()), census)


def _verdicts(
    dataset: xr.Dataset, known: dict[str, Claim], chosen: list[Claim], census: Census | None
) -> Verdicts:
    settings = with_measures(settings_of(dataset), _measures_of(chosen))
    is_run_again = settings.measures != settings_of(dataset).measures
    doubt, remarks = "", []
    if is_summary(dataset):
        untallied = [claim for claim in chosen if is_run_again or known.get(claim.id) is not claim]
        judge, tallies = _from_summary(dataset, untallied, chosen)
        remarks = [_TALLIED_EARLIER.format(claim.id) for claim in _outdated(chosen, tallies)]
    else:
        reader = Reader(dataset)
        provenance = Provenance.of(reader)
        judge, census = _from_members(reader, provenance, chosen, census)
        tallies, doubt, remarks = census.tallies, provenance.doubt, provenance.notes
    if is_run_again:
        remarks = [*remarks, _RUN_AGAIN]
    rule = parse(dataset.attrs["study"]).stop if "study" in dataset.attrs else None
    sampling = Sampling(watched=bool(rule and judge.random), paired=paired_points(dataset))
    if rule and sampling.watched and rule.claim in tallies and "partial" not in dataset.attrs:
        remarks = [*remarks, progress_of(rule, tallies[rule.claim], sampling.paired)]
    judge = replace(judge, sampling=sampling)
    verdicts = [judge.verdict(claim, tallies.get(claim.id)) for claim in chosen]
    if doubt:
        verdicts = [_withheld(verdict) for verdict in verdicts]
        remarks = [f"No verdict can be given: {doubt}."]
    remarks = remarks + notes(dataset, judge.accuracy, census)
    return Verdicts(verdicts, remarks, "partial" in dataset.attrs, settings_of(dataset).is_written)


def paired_points(dataset: xr.Dataset) -> int:
    """How many of a result's grid points share each draw."""
    if not dataset.attrs.get("paired"):
        return 1
    if is_summary(dataset) or "sample" not in dataset["status"].dims:
        return Study.from_attributes(dataset.attrs).points
    return dataset["status"].size // dataset.sizes["sample"]


def _measures_of(claims: list[Claim]) -> tuple[tuple[str, str], ...]:
    own = [claim.measures for claim in claims if isinstance(claim, Requirement)]
    return tuple(dict(chain(*own)).items())


def _outdated(claims: list[Claim], tallies: Tallies) -> list[Claim]:
    """Requirements that were tallied by the stored values alone."""
    tallied = [claim for claim in claims if isinstance(claim, Requirement) and claim.id in tallies]
    return [claim for claim in tallied if tallies[claim.id].revision < REVISION]


def tally_of(dataset: xr.Dataset, claim: Claim) -> Tally:
    """The tally of a built-in claim or one of its study's own, in a whole result."""
    if is_summary(dataset):
        return upgraded_tallies(tallies_as_stored(dataset), dataset)[claim.id]
    reader = Reader(dataset)
    _, census = _from_members(reader, Provenance.of(reader), [claim], None)
    return census.tallies[claim.id]


def _withheld(verdict: Verdict) -> Verdict:
    if verdict.verdict not in (HOLDS, REFUTED):
        return verdict
    reason = "the attributes do not describe these members"
    return replace(verdict, verdict=INCONCLUSIVE, reason=reason, counterexample=None)


def _written(dataset: xr.Dataset, require: str | None, when: str | None) -> list[Claim]:
    if require is None and when is not None:
        raise InputError("when only says which members a requirement speaks of; give require too")
    if require is None:
        return []
    has_study = "study" in dataset.attrs and "samples" in dataset.attrs
    study = Study.from_attributes(dataset.attrs) if has_study else None
    return [requirement(require, when, study, settings_of(dataset))]


def _chosen(
    claims: Iterable[Claim | str] | None, known: dict[str, Claim], written: list[Claim]
) -> list[Claim]:
    if claims is None:
        return written or list(known.values())
    if isinstance(claims, str | Claim):
        claims = [claims]
    chosen = written + [resolved(claim, known) for claim in claims]
    if len({claim.id for claim in chosen}) < len(chosen):
        raise InputError("claims: two have the same id; give each its own")
    return chosen


def _from_summary(
    summary: xr.Dataset, untallied: list[Claim], chosen: list[Claim]
) -> tuple[Judge, Tallies]:
    summary, study = whole_summary(summary)
    settings = with_measures(study.settings, _measures_of(chosen))
    tallies = upgraded_tallies(tallies_as_stored(summary), summary)
    grid = summary["count"].isel(status=Status.SETTLED, drop=True)

    @cache
    def member(index: int) -> Columns:
        return integrate(study.members(np.array([index])), settings)

    errors = Accuracy.from_attributes(summary.attrs)
    if not (errors and errors.changes and settings is study.settings):
        errors = accuracy_of(study, settings)
    if untallied and int(summary["count"].sum()) != study.count:
        raise InputError("a summary takes a new claim only once it is whole; finish its run first")
    if may_count_again(summary, study, errors):
        untallied = untallied + [c for c in _outdated(chosen, tallies) if c not in untallied]
    if untallied:
        tallies |= recount(untallied, study, settings)
    by_point = study.random and grid.size == study.points
    return Judge(
        settings, errors, member, study.random, grid if by_point else None, shrink
    ), tallies


def _from_members(
    reader: Reader, provenance: Provenance, claims: list[Claim], census: Census | None
) -> tuple[Judge, Census]:
    dataset, sampler, errors = reader.dataset, provenance.sampler, provenance.accuracy
    settings = with_measures(reader.settings, _measures_of(claims))
    is_run_again = settings is not reader.settings
    grid = None
    if "sample" in reader.dims:
        grid = dataset["status"].isel(sample=0, drop=True)
    cells = Cells.for_grid(1 if grid is None else grid.size, sampler)
    if grid is not None and (grid.size != cells.points or sampler == "none"):
        grid = None
    if grid is not None:
        grid = grid.compute(scheduler="sync")  # its labels go into verdicts, which outlast the file
    if is_run_again:
        sample = parameters(spread_members(reader), settings)
        require_runnable(sample, settings)
        errors = estimate(sample, settings)

    def measured(members: Columns) -> Columns:
        if not (is_run_again and size(members)):
            return members
        return members | integrate(parameters(members, settings), settings)

    def count(batch: Columns) -> Census:
        return Census.of(batch, tally(claims, measured(batch), settings, errors, cells))

    if not (census and census.tallies and errors == Accuracy.from_attributes(dataset.attrs)):
        activity = "running the members again" if is_run_again else "checking"
        census = sum(reader.map(count, activity), Census())
    if claims and not census.tallies:
        raise InputError("every member of this selection is masked; select some")
    member = cache(lambda index: measured(reader.member(index)))
    return Judge(settings, errors, member, sampler != "none", grid, shrink), census


def claims_of(study: Study) -> dict[str, Claim]:
    """The claims that a study is judged by, by id, with its own first."""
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
            "stop: nothing in this study is random, so nothing has a rate; give a distribution, "
            "or remove [stop]"
        )
    if study.sampler == "sobol":
        raise InputError('stop: its interval needs independent members; set sampler = "random"')
    if claim.is_about_the_sample:
        raise InputError(
            f"stop.claim: {claim.id} speaks of a sample as a whole, and has no rate; name another"
        )


def notes(dataset: xr.Dataset, errors: Accuracy, census: Census | None = None) -> list[str]:
    """What a reader of the verdicts should know about the run."""
    found = [f"PARTIAL: {dataset.attrs['partial']}."] if "partial" in dataset.attrs else []
    counts = census.statuses.tolist() if census else status_counts(dataset)
    for status, count in zip(Status, counts, strict=False):
        if count and status != Status.SETTLED:
            found.append(f"{count:,} of {sum(counts):,} members {_what_became(dataset, status)}")
    return found + errors.warnings()


def _what_became(dataset: xr.Dataset, status: Status) -> str:
    """Completes "3 of 10 members ..."."""
    settings = settings_of(dataset)
    limit = "duration" if settings.duration else "max_steps"
    if status == Status.DIVERGED:
        hint = " A step that is too long does that too." if settings.step else ""
        return f"diverged: a state stopped being finite.{hint}"
    if settings.is_written:
        return (
            "did not meet the law's until in the duration."
            if settings.law.until
            else "ran out of steps."
        )
    if status == Status.STUCK and _is_general(dataset):
        return "came to rest or locked short of the law's goal."
    if status == Status.STUCK:
        return (
            "are stuck at rest, unbalanced. "
            "Look for equal headings, and for gains that are zero or negative."
        )
    if _is_general(dataset):
        return (
            "were still moving at the end. "
            "With noise, wide detuning or too slow a link or controller they always will; "
            f"otherwise raise {limit}."
        )
    return f"did not settle. Raise {limit} or tolerance; with negative gains some never will."


def _is_general(dataset: xr.Dataset) -> bool:
    if is_summary(dataset):
        return Study.from_attributes(dataset.attrs).is_general
    settings = settings_of(dataset)
    given = [name for name in settings.input_names if name in dataset.variables]
    columns = {name: np.empty(0) for name in given if not is_table_label(dataset, name)}
    return not is_classic(columns, settings)


def unmet_expectations(dataset: xr.Dataset, verdicts: Verdicts) -> list[str]:
    """The verdicts that differ from the [expect] section of the result's study."""
    expected = parse(dataset.attrs["study"]).expect if "study" in dataset.attrs else {}
    unmet = []
    for claim, word in expected.items():
        found = verdicts.get(claim)
        if found and found.verdict != word:
            why = f" ({found.reason})" if found.reason else ""
            unmet.append(f"{claim}: expected {word}, found {found.verdict}{why}")
    return unmet
