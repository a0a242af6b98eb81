"""What the titles of a table's columns mean, under a built-in law and under a written one."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, Protocol

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.model.variables import LINK_PARAMETERS
from phasebalance.readers.cells import Row

_PARAMETER = re.compile(r"heading_\d+_(deg|rad)|(gain|x|y)_\d+|omega|gain_scale|gain_error")
# These are labels unless the study's `table_columns` asks for them.
_OPTIONAL = re.compile(r"(detuning|speeds?)_\d{1,9}|max_turn_rate|noise")
_APPLIED = ("gain_error", "gain_scale", "gain_case")


class Meaning(NamedTuple):
    """Of a column that gives a start or a parameter."""

    name: str
    agent: int | None  # from 1; None for all agents
    in_degrees: bool


class Titles(Protocol):
    """Reads the header of a table."""

    example: str

    def is_known(self, title: str) -> bool:
        """Whether a cell shows that its row is the header."""

    def names(self, header: Row) -> list[str]:
        """Of the columns; empty where one has no title."""

    def meaning(self, name: str) -> Meaning | None:
        """None for a label."""


def _plain_name(title: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", title).lower())
    return "_".join(words)


def _require_distinct(names: list[str], row: int) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(
                f"table, row {row}, column {name:.60}: two columns have this name; "
                "rename or remove one"
            )


def optional_parameter(column: str) -> str | None:
    """The key of [agents] that a column can stand in for, if it is asked to."""
    if not _OPTIONAL.fullmatch(column):
        return None
    return "speeds" if column.startswith("speed") else column.rstrip("_0123456789")


class BuiltInTitles:
    example = "heading_1_deg, heading_2_deg, ..., gain_1, gain_2, ..."

    def __init__(self, asked_for: Collection[str] = ()) -> None:
        self._asked_for = asked_for

    def is_known(self, title: str) -> bool:
        return bool(_PARAMETER.fullmatch(_plain_name(title)))

    def names(self, header: Row) -> list[str]:
        names = [_plain_name(title) for title in header.cells]
        if "final_heading_1_deg" in names:  # an export, whose gains have their scale and errors
            names = [f"applied_{name}" if name in _APPLIED else name for name in names]
        _require_distinct(names, header.number)
        present = set(names)
        for name in filter(None, names):
            _check_name(name, present, header.number)
        return names

    def meaning(self, name: str) -> Meaning | None:
        if not (_PARAMETER.fullmatch(name) or optional_parameter(name) in self._asked_for):
            return None
        if not (agent := re.search(r"\d+", name)):
            return Meaning(name, None, False)
        stem = optional_parameter(name) or name.partition("_")[0]
        return Meaning(stem, int(agent[0]), name.endswith("_deg"))


def _check_name(name: str, names: set[str], row: int) -> None:
    where = f"table, row {row}, column {name:.60}"
    if re.match(r"(heading|gain|x|y)_\d{20}", name):
        raise InputError(f"{where}: no agent has such a number; number them 1, 2, 3, ...")
    if re.fullmatch(r"heading_\d+", name):
        raise InputError(f"{where}: give the unit, as {name}_deg or {name}_rad")
    if _PARAMETER.fullmatch(name) or name.startswith(("applied_", "swept_")):
        return
    if (start := _PARAMETER.match(name)) and start[0] not in names and name[start.end()] == "_":
        raise InputError(f"{where}: name it just {start[0]}, or if it is a label, something else")
    agent = re.search(r"\d+", name)
    known = ["omega", "gain_error", "gain_scale"]
    known += [f"gain_{agent[0]}", f"heading_{agent[0]}_deg"] if agent else []
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    if close and close[0] not in names:
        raise InputError(
            f"{where}: did you mean {close[0]:.60}? If it is a label, give it another name"
        )


class WrittenTitles:
    """A name of the law, then any agent's number, then any unit of an angle: heading_2_deg.

    Case counts only where two of the law's names differ in nothing else.
    """

    def __init__(self, law: WrittenLaw, others: Collection[str] = ()) -> None:
        """`others` are the names that only measures and claims read."""
        self._angles = law.angles
        own = (*law.states, *law.parameters, *LINK_PARAMETERS)
        folded = Counter(name.lower() for name in own)
        self._known = {name.lower(): name for name in own if folded[name.lower()] == 1}
        self._known |= {name: name for name in (*own, *others)}
        first = law.states[0]
        unit = "_deg" if first in law.angles else ""
        self.example = f"{first}_1{unit}, {first}_2{unit}, ..."

    def _find(self, stem: str) -> str | None:
        return self._known.get(stem) or self._known.get(stem.lower())

    def is_known(self, title: str) -> bool:
        return self.meaning(_joined(title)) is not None

    def names(self, header: Row) -> list[str]:
        names = [
            _joined(cell) if self.is_known(cell) else _plain_name(cell) for cell in header.cells
        ]
        _require_distinct(names, header.number)
        return names

    def meaning(self, name: str) -> Meaning | None:
        if whole := self._find(name):
            return Meaning(whole, None, False)
        unit = name[-4:].lower() if name[-4:].lower() in ("_deg", "_rad") else ""
        stem = name[: len(name) - len(unit)]
        found, agent = self._find(stem), None
        if not found and (parts := re.fullmatch(r"(.*?)_?([0-9]{1,9})", stem)):
            found, agent = self._find(parts[1]), int(parts[2])
        if not found or (unit and found not in self._angles):
            return None
        return Meaning(found, agent, unit == "_deg")


def _joined(title: str) -> str:
    """Its words as they are, with one _ between them."""
    return "_".join(re.findall(r"\w+", unicodedata.normalize("NFC", title[:300])))
