"""Reads a study file into its sections, its settings and the names that it uses.

Where that fails, it tells the author what to type.
"""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pydantic import (
    ValidationError,
)

from phasebalance.errors import InputError
from phasebalance.language.law import IN_EVERY_RESULT, RESERVED, WrittenLaw, errors_in, measures_in
from phasebalance.model.dataset import SUMMARY_SUFFIXES, summarised_names, variables_of
from phasebalance.model.inputs import (
    DEEPEST_NESTING,
    LARGEST_STUDY_FILE,
    LONGEST_WORD,
)
from phasebalance.model.settings import Settings, checked_law, checked_measures
from phasebalance.readers.files import as_text, read_bytes
from phasebalance.readers.member_table import BuiltInTitles, Titles, WrittenTitles
from phasebalance.study.population import DIMENSIONS
from phasebalance.study.schema import (
    FOR_RANDOM,
    BuiltInAgents,
    BuiltInStudyFile,
    FromFile,
    IntegrationSection,
    LawSection,
    Network,
    OwnClaim,
    Section,
    Stop,
    StudyFile,
    UnknownKeyError,
    Varying,
    WrittenStudyFile,
)
from phasebalance.study.sources import Axis
from phasebalance.text import suggestion

_SLIPS = (
    (r"^\s*```", "remove the lines of backquotes around the study"),
    (r"[“”‘’„]", 'it has curly quotes; type straight ones, as in "text"'),
    (r"[−–—]", "it has a typeset minus; type a plain -"),
    (r"[\u00a0\u202f\u200b]", "it has an invisible, unusual space; type it again"),
    (r"\d\s*%", "write a fraction, such as 0.1 for 10 %"),
    (r"°", "leave out the degree sign"),
    (r"=\s*-?\d+,\s*-?\d", "write a list in brackets, as in [1, 2], and decimals with a point"),
    (r"[=\[,]\s*-?\.\d|\d\.(?!\d)", "write a digit on each side of the point, as in 0.5"),
    (r"^\s*\w*[^\W\x00-\x7f]\w*\s*=", 'put a name with such letters in quotes, as in "θ" = 1'),
    (r"\\", "write paths with / in place of \\"),
    (r"=\s*[A-Za-z]", 'put text in quotes, as in "text"; numbers cannot be formulas'),
)
# One that is never closed matches too, so that nothing is searched twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_WORD = re.compile(rf"(?<!\w)\w{{{LONGEST_WORD + 1}}}")
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{DEEPEST_NESTING}}}")

_NAME = re.compile(r"(?<!\w)[^\W\d]\w*+(?!\s*\()")
_NOT_FOR_WRITTEN = {
    "integration.tolerance": 'say when a member has settled, with until = "..." under [law]',
    "integration.measure": 'under [measure], write closest = "lowest(min(nearest))"',
    "network.normalise": "in the equations, write sum_j(...) / N or mean_j(...)",
}


def bundled_studies() -> list[Path]:
    """Inside the package once it is installed, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "studies"
    return sorted((folder if folder.is_dir() else package.parents[1] / "studies").glob("*.toml"))


def read_study(path: Path) -> str:
    name = f"the study file {path}"
    return as_text(read_bytes(path, name, LARGEST_STUDY_FILE), name)


def read_toml(text: str) -> dict[str, Any]:
    _require_within_limits(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_error(text, error)) from None


def listed_times(text: str) -> int:
    """How many times a study lists, told without parsing it, which is slow for millions."""
    found = re.search(r"times\s*+=\s*+\[([^\]]*+)", _without_strings(text))
    return found[1].rstrip().removesuffix(",").count(",") + 1 if found else 0


def _without_strings(text: str) -> str:
    """A study's text without its strings and comments, but with every line."""
    return _STRING_OR_COMMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text)


def _require_within_limits(text: str) -> None:
    """tomllib has none: it would exhaust the stack on brackets, and the memory on dotted keys."""
    if len(text) > LARGEST_STUDY_FILE:
        raise InputError(
            f"the study is over the limit of {LARGEST_STUDY_FILE // 10**6} MB; "
            "list its members in a table"
        )
    bare = _without_strings(text)

    def line(found: re.Match[str]) -> int:
        return bare.count("\n", 0, found.start()) + 1

    if word := _LONG_WORD.search(bare):
        raise InputError(
            f"line {line(word)} has a number or a key over the limit of {LONGEST_WORD:,} "
            "characters; shorten it"
        )
    if deep := _too_deep_bracket(bare) or _DEEP_KEY.search(bare):
        raise InputError(
            f"line {line(deep)} is nested over the limit of {DEEPEST_NESTING} levels; "
            "check its brackets and dots"
        )


def _too_deep_bracket(bare: str) -> re.Match[str] | None:
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > DEEPEST_NESTING:
            return bracket
    return None


def _syntax_error(text: str, error: tomllib.TOMLDecodeError) -> str:
    found = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.strip().split("\n")[-1]
    fixes = (fix for pattern, fix in _SLIPS if re.search(pattern, line.split("#")[0]))
    fix = next(fixes, "a study file must be valid TOML")
    return f"{error!s:.200}, in `{line.strip():.80}`: {fix}"


def _fix(key: str, section: type[Section]) -> str:
    if key == "group":
        return "it holds the parameters of a written law; add [law], or use the keys of [agents]"
    if key.lower() in ("headings", "heading"):
        return "give the unit, as headings_deg or headings_rad"
    if key.startswith("link_") and key.removeprefix("link_") in Network.model_fields:
        return f"write {key.removeprefix('link_')}, under [network]"
    if key in FOR_RANDOM:
        return "it belongs in a random family: graph = { erdos_renyi = 0.3, connected = true }"
    if key in FromFile.model_fields and section is Varying:
        return "a file gives each agent one number of its own, and so cannot serve here"
    homes: dict[str, type[Section]] = {
        "at the top": StudyFile,
        "under [agents]": BuiltInAgents,
        "under [law]": LawSection,
        "under [network]": Network,
        "under [integration]": IntegrationSection,
        "under [[claim]]": OwnClaim,
        "under [stop]": Stop,
    }
    for place, home in homes.items():
        if key in home.model_fields:
            return f"it belongs {place}"
    return suggestion(key, section.model_fields)


def _problem(error: Any) -> str:
    steps = [
        f"[{place + 1}]" if isinstance(place, int) else f".{place:.60}" for place in error["loc"]
    ]
    key = "".join(step for step in steps if not step.startswith(".<")).lstrip(".")
    if isinstance(cause := error.get("ctx", {}).get("error"), UnknownKeyError):
        unknown, section = cause.args
        message = f"unknown key {unknown:.60}; {_fix(unknown, section)}"
    elif error["type"] == "value_error":
        message = str(cause)
    elif error["type"] == "list_type" and key == "claim":
        message = "begin each claim with [[claim]], in double brackets"
    elif error["type"] == "missing" and "." in key:
        message = "this key is missing; add it"
    elif error["type"] == "missing":
        message = "this section is missing; `phasebalance new` writes an example"
    elif error["type"] == "dict_type" and key == "measure":
        message = 'begin a section [measure], with lines such as last = "final(max(x))"'
    elif error["type"] in ("model_type", "dict_type"):
        message = f"expected a table of keys; got {error['input']!r:.60}"
    else:
        message = error["msg"].replace(" after validation", "").replace("Input s", "s")
        message += f"; got {error['input']!r:.60}"
        if isinstance(error["input"], str) and error["type"] in ("float_type", "int_type"):
            message += "; write a number without quotes"
            if key.startswith("agents.") and re.search("[A-Za-z]{2}", error["input"]):
                message += ", or a list with one for each agent: a formula belongs in the equations"
        if isinstance(error["input"], list) and re.fullmatch(r"group\.[^.]*", key):
            message += "; what differs between agents goes under [agents]"
        if isinstance(error["input"], list) and ".values[" in key:
            message += "; to sweep whole lists, write cases in place of values"
    return f"{key}: {message}" if key else message


def parse(text: str) -> BuiltInStudyFile | WrittenStudyFile:
    given = read_toml(text)
    kind = WrittenStudyFile if isinstance(given.get("law"), dict) else BuiltInStudyFile
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise InputError("\n".join(map(_problem, error.errors()[:5]))) from None


def settings_in(file: BuiltInStudyFile | WrittenStudyFile) -> Settings:
    """A file's settings, but for the graphs and the parameters' names, which take more to find."""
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
    """The measures of [measure], and then those that stand directly in claims."""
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
    """The names in a text but those of functions, each also without an agent's number."""
    names = set(_NAME.findall(unicodedata.normalize("NFC", text)))
    return names | {re.sub(r"_([0-9]+|j)$", "", name) for name in names}


def names_in_claims(file: StudyFile) -> set[str]:
    return names_in(" ".join(f"{claim.require} {claim.when or ''}" for claim in file.claim))


def titles_for(file: BuiltInStudyFile | WrittenStudyFile, settings: Settings) -> Titles:
    """What reads the header of the study's table."""
    if isinstance(file, BuiltInStudyFile):
        return BuiltInTitles(file.agents.table_columns)
    return WrittenTitles(settings.law, _free_names_in_measures(settings))


def _free_names_in_measures(settings: Settings) -> set[str]:
    """The names that a written law does not define, and that a table may therefore give."""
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
