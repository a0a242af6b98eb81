"""What a study file may say."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    create_model,
    model_validator,
)

from phasebalance.model.columns import Floats
from phasebalance.model.inputs import LONGEST_AXIS, MOST_COUNTED_AGENTS, MOST_GRAPHS, MOST_NODES
from phasebalance.model.noise import SEEDS
from phasebalance.model.variables import PARAMETERS, VEHICLE_PARAMETERS
from phasebalance.tolerances import DEFAULT_TOLERANCE, LARGEST_NUMBER


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(_whole)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Triple = Annotated[list[float], Field(min_length=3, max_length=3)]


class UnknownKeyError(ValueError):
    """A key that its section does not have. The arguments are the key and the section."""


class Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        is_closed = isinstance(given, dict) and cls.model_config.get("extra") != "allow"
        for key in given if is_closed else ():
            if key not in cls.model_fields:
                raise UnknownKeyError(key, cls)
        return given


class Varying(Section):
    """An axis or a distribution, in place of a number."""

    values: Annotated[list[float], Field(min_length=1)] | None = None
    linspace: Triple | None = None
    geomspace: Triple | None = None
    uniform: Pair | None = None
    loguniform: Pair | None = None
    normal: Pair | None = None
    cauchy: Pair | None = None
    cases: Annotated[list[list[float]], Field(min_length=1)] | None = None

    @property
    def kind(self) -> str:
        return next(iter(self.model_fields_set))

    @property
    def numbers(self) -> list[Any]:
        return list(getattr(self, self.kind))

    @model_validator(mode="after")
    def _sensible(self) -> "Varying":
        if len(self.model_fields_set) != 1:
            raise ValueError(f"give exactly one of {', '.join(type(self).model_fields)}")
        kind, numbers = self.kind, self.numbers
        if kind == "cases":
            if len({len(case) for case in numbers}) > 1:
                raise ValueError("every one of the cases must list the same number of agents")
            return self
        if kind != "values":
            _check_parameters(kind, *numbers)
        if max(map(abs, numbers)) > LARGEST_NUMBER:
            raise ValueError(f"give numbers of size at most {LARGEST_NUMBER:g}")
        if self.loguniform:
            low, high = self.loguniform
            if not 0 < high / low < np.inf:
                raise ValueError(
                    "the ends of loguniform are over 308 powers of ten apart; narrow it"
                )
        return self

    def axis_length(self) -> int | None:
        """The length of an axis of single numbers, before they are made; otherwise None."""
        if self.kind.endswith("space"):
            _, _, count = self.numbers
            return int(count)
        return len(self.values) if self.values else None

    def axis(self) -> Floats:
        """The values of an axis of single numbers."""
        if self.kind.endswith("space"):
            first, last, count = self.numbers
            return np.asarray(getattr(np, self.kind)(first, last, int(count)))
        return np.array(self.values)


def _check_parameters(kind: str, first: float, second: float, count: float = 1) -> None:
    """Refuse numbers that a spaced axis or a distribution cannot have."""
    if not (1 <= count <= LONGEST_AXIS and count % 1 == 0):
        raise ValueError(f"{kind} is [first, last, count], with a whole count from 1 to 1e7")
    if kind in ("geomspace", "loguniform") and np.sign(first) * np.sign(second) <= 0:
        raise ValueError(f"the ends of {kind} must have one sign, and not be 0")
    if kind in ("uniform", "loguniform") and first > second:
        raise ValueError(f"{kind} is [low, high]; swap the two")
    if kind == "normal" and second < 0:
        raise ValueError("normal is [mean, standard deviation]; the second cannot be negative")
    if kind == "cauchy" and second < 0:
        raise ValueError("cauchy is [centre, half-width]; the second cannot be negative")


class FromFile(Section):
    """Each agent's value, from a column of a table."""

    file: str
    column: str
    by: str | None = None  # the column of the nodes' labels
    sheet: str | None = None

    @property
    def name(self) -> str:
        place = self.file if self.sheet is None else f"{self.file}, sheet {self.sheet}"
        return f"{self.column} in {place}" + (f", by {self.by}" if self.by else "")


def _shape(value: Any) -> str:
    return "<table>" if isinstance(value, dict | Varying) else "<number>"


def _shape_or_file(value: Any) -> str:
    names_file = isinstance(value, dict) and value.keys() & FromFile.model_fields.keys()
    return "<file>" if names_file or isinstance(value, FromFile) else "<quantity>"


def _shape_or_list(value: Any) -> str:
    return "<list>" if isinstance(value, list) else "<one>"


Quantity = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[Varying, Tag("<table>")], Discriminator(_shape)
]
OwnQuantity = Annotated[
    Annotated[Quantity, Tag("<quantity>")] | Annotated[FromFile, Tag("<file>")],
    Discriminator(_shape_or_file),
]
ForEach = Annotated[
    Annotated[list[OwnQuantity], Tag("<list>")] | Annotated[OwnQuantity, Tag("<one>")],
    Discriminator(_shape_or_list),
]
Point = Annotated[list[OwnQuantity], Field(min_length=2, max_length=2)]


class AnyAgents(Section):
    """The keys of [agents] under any law."""

    count: Annotated[Whole, Field(ge=1, le=MOST_COUNTED_AGENTS)] | None = None
    table: str | None = None
    table_encoding: str | None = None
    table_sheet: str | None = None

    @model_validator(mode="after")
    def _table_is_named(self) -> "AnyAgents":
        if self.table is None and (self.table_encoding, self.table_sheet) != (None, None):
            raise ValueError("table_encoding and table_sheet need a table; name it, or remove them")
        return self


class WrittenAgents(AnyAgents):
    """[agents] under a written law, whose states and parameters are the other keys."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ForEach] = Field(init=False)


class Agents(AnyAgents):
    """[agents] under a built-in law. `BuiltInAgents` adds a key for each of `PLAIN_KEYS`."""

    count: Annotated[Whole, Field(ge=2, le=MOST_COUNTED_AGENTS)] | None = None
    headings_deg: ForEach | None = None
    headings_rad: ForEach | None = None
    law: Annotated[
        Annotated[list[float], Tag("<list>")] | Annotated[str, Tag("<one>")],
        Discriminator(_shape_or_list),
    ] = "balance"
    positions: (
        Annotated[
            Annotated[list[Point], Tag("<list>")] | Annotated[Quantity, Tag("<one>")],
            Discriminator(_shape_or_list),
        ]
        | None
    ) = None
    table_columns: list[Literal[*VEHICLE_PARAMETERS]] = Field(default_factory=list)  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _columns_have_a_table(self) -> "Agents":
        if self.table is None and self.table_columns:
            raise ValueError("table_columns needs a table; name it, or remove table_columns")
        return self


PLAIN_KEYS = {
    name: parameter
    for name, parameter in PARAMETERS.items()
    if parameter.section == "agents" and not name.startswith("initial_")
}
"""The parameters of a built-in law that have a key under [agents] to themselves, with no unit."""

_FIELDS: dict[str, Any] = {
    parameter.key_in_section: ((ForEach if parameter.dims else Quantity) | None, None)
    for parameter in PLAIN_KEYS.values()
}
if TYPE_CHECKING:
    BuiltInAgents = Agents
else:
    BuiltInAgents = create_model("BuiltInAgents", __base__=Agents, __module__=__name__, **_FIELDS)


def _name_or_table(value: Any) -> str:
    return "<table>" if isinstance(value, dict | Family) else "<name>"


FOR_RANDOM = {"copies", "connected"}
Count = Annotated[Whole, Field(ge=1, le=MOST_NODES)]
GraphEntry = Annotated[
    Annotated[str, Tag("<name>")] | Annotated["Family", Tag("<table>")],
    Discriminator(_name_or_table),
]


class Family(Section):
    """A graph with parameters, some random copies of one, or a list of graphs."""

    ring: Count | None = None
    erdos_renyi: Annotated[float, Field(ge=0, le=1)] | None = None
    watts_strogatz: Pair | None = None
    barabasi_albert: Count | None = None
    random_regular: Count | None = None
    edges: list[Annotated[list[float], Field(min_length=2, max_length=3)]] | None = None
    cases: Annotated[list[GraphEntry], Field(min_length=1)] | None = None
    copies: Annotated[Whole, Field(ge=1, le=MOST_GRAPHS)] | None = None
    connected: bool = False

    @property
    def kind(self) -> str:
        return min(self.model_fields_set - FOR_RANDOM)

    @property
    def parameters(self) -> Any:
        return getattr(self, self.kind)

    @model_validator(mode="after")
    def _sensible(self) -> "Family":
        if len(self.model_fields_set - FOR_RANDOM) != 1:
            kinds = [kind for kind in type(self).model_fields if kind not in FOR_RANDOM]
            raise ValueError(f"give exactly one of {', '.join(kinds)}")
        for key in sorted(self.model_fields_set & FOR_RANDOM):
            if self.kind in ("ring", "edges", "cases"):
                raise ValueError(f"{key} is for a random family; move it into one, or remove it")
        if any(isinstance(case, Family) and case.cases for case in self.cases or ()):
            raise ValueError("cases cannot hold further cases; list all graphs in one")
        reach, chance = self.watts_strogatz or (1, 0)
        if not (1 <= reach <= MOST_NODES and reach % 1 == 0 and 0 <= chance <= 1):
            raise ValueError(
                "watts_strogatz is [neighbours on each side, chance of rewiring], such as [2, 0.1]"
            )
        return self


class EdgeColumns(Section):
    """A file's columns, by title or by place from 1. `weight` may be an attribute, or false."""

    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _names_or_places(cls, given: Any) -> Any:
        for key, value in given.items() if isinstance(given, dict) else ():
            is_place = type(value) is int and value >= 1
            if not (isinstance(value, str) or is_place or (key == "weight" and value is False)):
                raise ValueError(f"give {key:.60} as a title in quotes, or as a place from 1")
        return given

    @model_validator(mode="after")
    def _both_ends(self) -> "EdgeColumns":
        if (self.source is None) != (self.target is None):
            raise ValueError("name both source and target, or neither")
        return self


class Network(Section):
    graph: GraphEntry = "complete"
    normalise: Literal["agents", "degree", "none"] = "agents"
    directed: bool | None = None
    rows: Literal["senders", "listeners"] | None = None
    format: Literal["edges", "matrix"] | None = None
    columns: EdgeColumns = Field(default_factory=EdgeColumns)
    order: Literal["sorted", "natural", "file"] | None = None
    parallel: Literal["add", "once"] | None = None
    part: str | None = None  # of a file that holds several: a sheet, a variable, a file or a graph
    delay: Quantity | None = None
    period: Quantity | None = None
    loss: Quantity | None = None
    on_loss: Literal["hold", "skip"] = "hold"
    radius: Quantity | None = None


class LawSection(Section):
    equations: str
    angles: list[str] = Field(default_factory=list)
    until: str | None = None


class IntegrationSection(Section):
    method: str = "rk4"
    accuracy: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    step: float | None = None
    duration: float | None = None
    max_steps: Whole | None = None
    measure: list[str] = Field(default_factory=list)
    times: (
        Annotated[
            Annotated[list[float], Tag("<list>")] | Annotated[Varying, Tag("<one>")],
            Discriminator(_shape_or_list),
        ]
        | None
    ) = None


class Chance(Section):
    """Fixes the noise and the lost messages: by a member's key, or by the draws themselves."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, list[list[float]]] = Field(init=False)
    key: Annotated[Whole, Field(ge=0, lt=2**52)]


class OwnClaim(Section):
    id: str
    require: str
    when: str | None = None
    statement: str = ""

    @model_validator(mode="after")
    def _has_a_name(self) -> "OwnClaim":
        if not (self.id.strip() and self.id.isprintable() and len(self.id) <= 60):
            raise ValueError('give an id of 1 to 60 characters on one line, such as "quick"')
        return self


class Stop(Section):
    claim: str
    relative_error: Annotated[float, Field(gt=0)] | None = None
    below: Annotated[float, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _has_a_goal(self) -> "Stop":
        if self.relative_error is None and self.below is None:
            raise ValueError("say when to stop, with relative_error = 0.05 or below = 1e-6")
        if (self.relative_error or 0) > 1:
            raise ValueError("relative_error is a share of the rate; for 5 % write 0.05")
        return self


class StudyFile(Section):
    title: str = "Untitled study"
    seed: Annotated[Whole, Field(ge=0, lt=SEEDS)] = 0
    samples: Annotated[Whole, Field(ge=1)] | None = None
    sampler: Literal["random", "sobol"] = "random"
    keep: Literal["members", "summary"] = "members"
    paired: bool = False
    agents: AnyAgents
    network: Network = Field(default_factory=Network)
    integration: IntegrationSection = Field(default_factory=IntegrationSection)
    measure: dict[str, str] = Field(default_factory=dict)
    chance: Chance | None = None
    expect: dict[str, Literal["holds", "refuted", "inconclusive", "not-applicable"]] = Field(
        default_factory=dict
    )
    claim: Annotated[list[OwnClaim], Field(max_length=100)] = Field(default_factory=list)
    stop: Stop | None = None

    @model_validator(mode="after")
    def _claims_differ(self) -> "StudyFile":
        names = [claim.id for claim in self.claim]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"claim: two have the id {twice[0]}; give each its own")
        return self


class BuiltInStudyFile(StudyFile):
    agents: BuiltInAgents


class WrittenStudyFile(StudyFile):
    law: LawSection
    agents: WrittenAgents
    group: dict[str, Quantity] = Field(default_factory=dict)
