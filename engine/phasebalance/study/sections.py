"""The settings that a study file's sections give, and the names that they use."""

import re
import unicodedata

from phasebalance.errors import InputError
from phasebalance.language.direct_measures import measures_in
from phasebalance.language.law import RESERVED, WrittenLaw, errors_in
from phasebalance.language.system import IN_EVERY_RESULT
from phasebalance.model.dataset import SUMMARY_SUFFIXES, summarised_names, variables_of
from phasebalance.model.settings import Settings, checked_law, checked_measures
from phasebalance.study.population import DIMENSIONS
from phasebalance.study.schema import BuiltInStudyFile, StudyFile, Varying, WrittenStudyFile
from phasebalance.study.sources import Axis

_NAME = re.compile(r"(?<!\w)[^\W\d]\w*+(?!\s*\()")
_NOT_FOR_WRITTEN = {
    "integration.tolerance": 'say when a member has settled, with until = "..." under [law]',
    "integration.measure": 'under [measure], write closest = "lowest(min(nearest))"',
    "network.normalise": "in the equations, write sum_j(...) / N or mean_j(...)",
}


def settings_in(file: BuiltInStudyFile | WrittenStudyFile) -> Settings:
    """Without the graphs and the parameters' names, which take the whole study to find."""
    given, times = file.integration, file.integration.times
    if isinstance(times, Varying) and times.axis_length() is None:
        raise InputError("integration.times: give a list, or linspace = [first, last, count]")
    listed = times.axis().tolist() if isinstance(times, Varying) else times
    return Settings(
        law=_written_law(file)
        if isinstance(file, WrittenStudyFile)
        else checked_law(file.agents.law),
        tolerance=given.tolerance,
        step=given.step,
        duration=given.duration,
        max_steps=given.max_steps,
        times=None if listed is None else tuple(listed),
        method=given.method,
        accuracy=given.accuracy,
        normalise=file.network.normalise,
        measure=checked_measures(given.measure),
        measures=_measures(file),
        on_loss=file.network.on_loss,
    )


def _measures(file: StudyFile) -> tuple[tuple[str, str], ...]:
    """Those of [measure], and then those that stand directly in claims."""
    direct: dict[str, str] = {}
    for claim in file.claim:
        for key in ("require", "when"):
            with errors_in(f"claim {claim.id}, {key}"):
                direct |= dict(measures_in([getattr(claim, key)]))
    return tuple((file.measure | dict(sorted(direct.items()))).items())


def _written_law(file: WrittenStudyFile) -> WrittenLaw:
    for place, remedy in _NOT_FOR_WRITTEN.items():
        section, key = place.split(".")
        if key in getattr(file, section).model_fields_set:
            raise InputError(f"{place} is for the built-in laws; {remedy}")
    return WrittenLaw(file.law.equations, file.law.angles, file.law.until)


def names_in(text: str) -> set[str]:
    """All but those of functions, and each also without an agent's number."""
    names = set(_NAME.findall(unicodedata.normalize("NFC", text)))
    return names | {re.sub(r"_([0-9]+|j)$", "", name) for name in names}


def names_in_claims(file: StudyFile) -> set[str]:
    return names_in(" ".join(f"{claim.require} {claim.when or ''}" for claim in file.claim))


def free_names_in_measures(settings: Settings) -> set[str]:
    """Those that a written law does not define, and that a table may therefore give."""
    names = names_in(" ".join(text for _, text in settings.measures))
    defined = {*settings.law.helpers, *dict(settings.measures), *RESERVED, *IN_EVERY_RESULT}
    defined |= {f"{when}_{state}" for state in settings.law.states for when in ("initial", "final")}
    return {name for name in names - defined if not re.search(r"_([0-9]+|j)$", name)}


def require_distinct_names(axes: list[Axis], settings: Settings) -> None:
    """Axes, variables, and what a summary keeps of each measure all go into one dataset."""
    taken = dict.fromkeys(DIMENSIONS, "a dimension that a result may have")

    def take(name: str, owner: str) -> None:
        if name in taken:
            raise InputError(
                f"{name:.60} would name both {taken[name]} and {owner}; rename one of them"
            )
        taken[name] = owner

    for name in variables_of(settings):
        if name.startswith(("claim_", "counts_")) or name == "counts":
            raise InputError(
                f"{name:.60} begins as the names of a summary's tallies do; choose another name"
            )
        if name != "status":
            take(name, f"the variable {name:.60}")
    for name in summarised_names(settings):
        for suffix in SUMMARY_SUFFIXES:
            take(f"{name}_{suffix}", f"what a summary keeps of {name:.60}")
    for axis in axes:
        if not axis.is_parameter:
            take(axis.name, "an axis of the study")
        for label in axis.labels:
            take(label, f"the labels of the axis {axis.name:.60}")
