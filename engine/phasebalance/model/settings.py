"""What all members of a run share: the law, its graphs, links and measures, and the method."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import System, WrittenLaw, as_text, system_of
from phasebalance.model import labelled
from phasebalance.model.columns import (
    BUILT_IN_STATUSES,
    Columns,
    Floats,
    Status,
)
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import (
    MOST_STEPS,
    number,
    numbers,
    parameter_values,
    positive,
    require_feasible_group,
    seconds,
)
from phasebalance.model.noise import chance_names
from phasebalance.model.variables import (
    COMMON_PARAMETERS,
    CONTROL_PARAMETERS,
    EACH,
    LINK_PARAMETERS,
    PARAMETERS,
    VEHICLE_PARAMETERS,
    Variable,
)
from phasebalance.tolerances import (
    COARSEST_ACCURACY,
    DEFAULT_TOLERANCE,
    FINEST_ACCURACY,
    FINEST_TOLERANCE,
    LARGEST_FACTOR,
    SHORTEST_TIME,
    TYPED_ROUNDING,
)

METHODS = ("rk4", "taylor")
MEASURES = ("closest_approach",)
ON_LOSS = ("hold", "skip")

LAWS: dict[str, Callable[[int], Floats]] = {
    "balance": lambda agents: np.ones(1),
    "splay": lambda agents: 1.0 / np.arange(1, agents // 2 + 1),
    "sync": lambda agents: -np.ones(1),
}
"""For each law, the weights w_m for a group of that many agents."""

NORMALISATIONS = ("agents", "degree", "none")
_MOST_HARMONICS = 5000

LINK_KEYS = {link.key_in_section: name for name, link in LINK_PARAMETERS.items()}
"""The column for each key of [network], which is also an argument of `simulate`."""
IMPERFECTIONS = (*LINK_PARAMETERS, *CONTROL_PARAMETERS)


@dataclass(frozen=True)
class Settings:
    """What is the same for all members."""

    law: Any = "balance"  # a built-in law's name, the weights of its harmonics, or a WrittenLaw
    tolerance: float = DEFAULT_TOLERANCE
    step: float | None = None
    duration: float | None = None
    max_steps: int | None = None
    times: tuple[float, ...] | None = None
    method: str = "rk4"
    accuracy: float | None = None
    graphs: tuple[Graph, ...] = ()  # none for all-to-all; a member's `graph_index` picks its own
    normalise: str = "agents"
    measure: tuple[str, ...] = ()  # of MEASURES
    measures: tuple[tuple[str, str], ...] = ()  # each one's name and text
    agent_parameters: tuple[str, ...] = ()  # of a written law
    group_parameters: tuple[str, ...] = ()
    on_loss: str = "hold"

    def __post_init__(self) -> None:
        if not self.is_written:
            self._keep("law", checked_law(self.law))
        self._keep("measures", _checked_texts(self.measures))
        for name in ("agent_parameters", "group_parameters"):
            self._keep(name, tuple(getattr(self, name)))
        if not isinstance(self.on_loss, str) or self.on_loss not in ON_LOSS:
            raise InputError(f'on_loss must be "hold" or "skip"; got {self.on_loss!r:.60}')
        if not isinstance(self.normalise, str) or self.normalise not in NORMALISATIONS:
            raise InputError(
                f'normalise must be "agents", "degree" or "none"; got {self.normalise!r:.60}'
            )
        self._keep("measure", checked_measures(self.measure))
        self._keep("tolerance", number("tolerance", self.tolerance))
        if not FINEST_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance must be from 1e-14 to below 1; got {self.tolerance}")
        for name in ("step", "duration"):
            if getattr(self, name) is not None:
                self._keep(name, _time_span(name, getattr(self, name)))
        if self.max_steps is not None:
            steps = number("max_steps", self.max_steps)
            if not (1 <= steps <= MOST_STEPS and steps.is_integer()):
                raise InputError(f"max_steps must be a whole number from 1 to 1e8; got {steps:g}")
            self._keep("max_steps", int(steps))
        if self.times is not None:
            self._keep("times", self._checked_times())
        self._check_method()

    def _keep(self, name: str, checked: object) -> None:
        object.__setattr__(self, name, checked)

    def _checked_times(self) -> tuple[float, ...]:
        times = np.atleast_1d(seconds("times", self.times))
        if times.ndim != 1 or not len(times) or times[0] < 0 or (np.diff(times) <= 0).any():
            raise InputError("times must be a list of rising times, none of them negative")
        if self.duration is not None and times[-1] > self.duration * (1 + TYPED_ROUNDING):
            raise InputError(
                f"times go on to {times[-1]:g}, past duration = {self.duration}; "
                "shorten times or lengthen duration"
            )
        return tuple(times.tolist())

    def _check_method(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise InputError(f'method must be "rk4" or "taylor"; got {self.method!r}')
        if self.method == "taylor" and self.step is not None:
            raise InputError(
                "the taylor method chooses its own steps; give accuracy in place of step, "
                'or use method = "rk4"'
            )
        if self.accuracy is None:
            return
        if self.method != "taylor" and not self.is_written:
            raise InputError('accuracy is for method = "taylor"; add that, or for rk4 give step')
        self._keep("accuracy", number("accuracy", self.accuracy))
        if not FINEST_ACCURACY <= self.accuracy <= COARSEST_ACCURACY:
            raise InputError(f"accuracy must be from 1e-15 to 0.01; got {self.accuracy:g}")

    @property
    def is_written(self) -> bool:
        """Whether the law is the user's own, and not a built-in one."""
        return isinstance(self.law, WrittenLaw)

    @property
    def states(self) -> tuple[str, ...]:
        """The states of the law. A built-in one has x and y only where positions are given."""
        return self.law.states if self.is_written else ("heading", "x", "y")

    @property
    def statuses(self) -> tuple[Status, ...]:
        """The ways in which a member can end."""
        return tuple(Status) if self.is_written else BUILT_IN_STATUSES

    @property
    def inputs(self) -> dict[str, Variable]:
        """The starts and parameters that a member may be given, by their columns' names."""
        if not self.is_written:
            return PARAMETERS
        return _written_inputs(self.law, self.agent_parameters, self.group_parameters)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the columns that may define a member."""
        return tuple(name for name, each in self.inputs.items() if not each.is_applied)

    @property
    def controls_error(self) -> bool:
        """Whether doubtful members are run again. A step or an accuracy that is set is obeyed."""
        return self.step is None and self.accuracy is None

    def is_general(self, members: Columns) -> bool:
        """Whether the members need the kernel's general form."""
        return bool(self.measure or self.measures) or not is_classic(members, self)

    def needs_generated_code(self, members: Columns) -> bool:
        """Whether no hand-written kernel serves these members."""
        extras = self.measures or imperfections(members, False) or chance_names(members)
        return self.is_written or bool(extras)

    def taylor_serves(self, members: Columns) -> bool:
        return not self.measure and not members.keys() & {"max_turn_rate", "noise"}

    def written_system(
        self, columns: Collection[str], read_elsewhere: Collection[str] | None = None
    ) -> System:
        """A written law's terms, for members with these columns.

        Given `read_elsewhere`, it refuses any other parameter that nothing reads.
        """
        own = self.agent_parameters
        common = (*self.group_parameters, *imperfections(columns, is_written=True))
        spare = [
            name for name in (*own, *common) if read_elsewhere is None or name in read_elsewhere
        ]
        return system_of(self.law, own, common, self.measures, tuple(spare))

    def needs_noise_key(self, columns: Collection[str]) -> bool:
        if self.is_written:
            return self.written_system(columns).is_random
        return "noise" in columns or "link_loss" in columns

    def require_feasible_group(self, agents: int) -> None:
        harmonics = 1 if self.is_written else len(self.weights(agents))
        require_feasible_group(agents, harmonics, len(self.times or ()))

    def weights(self, agents: int) -> Floats:
        return LAWS[self.law](agents) if isinstance(self.law, str) else np.array(self.law)


@lru_cache(maxsize=64)
def _written_inputs(
    law: WrittenLaw, agent_parameters: tuple[str, ...], group_parameters: tuple[str, ...]
) -> dict[str, Variable]:
    def described(name: str, long_name: str, section: str) -> Variable:
        units = "rad" if name in law.angles else "1"
        dims = EACH if section == "agents" else ()
        return Variable(long_name, units, dims, is_required=True, key=f"{section}.{name}")

    return {
        **{f"initial_{name}": described(name, f"initial {name}", "agents") for name in law.states},
        **{name: described(name, name, "agents") for name in agent_parameters},
        **{name: described(name, name, "group") for name in group_parameters},
        **COMMON_PARAMETERS,
    }


def checked_law(law: Any) -> str | tuple[float, ...]:
    """A built-in law's name, or else the weights of its harmonics."""
    remedy = f"law must be {', '.join(map(repr, LAWS))}, or a list of weights for the harmonics"
    if isinstance(law, str) or law is None:
        if law not in LAWS:
            raise InputError(f"{remedy}; got {law!r:.60}")
        return str(law)
    weights = np.atleast_1d(numbers("law", law, LARGEST_FACTOR))
    if weights.ndim != 1 or not weights.any() or len(weights) > _MOST_HARMONICS:
        raise InputError(f"{remedy}: up to {_MOST_HARMONICS:,} of them, and not all zero")
    listed = tuple(np.trim_zeros(weights, "b").tolist())
    return {(1.0,): "balance", (-1.0,): "sync"}.get(listed, listed)


def checked_measures(given: Any) -> tuple[str, ...]:
    names = list(given) if isinstance(given, list | tuple | set) else [given] if given else []
    for name in names:
        if not isinstance(name, str) or name not in MEASURES:
            raise InputError(f'measure can list only "closest_approach"; got {name!r:.60}')
    return tuple(dict.fromkeys(names))


def _checked_texts(measures: Any) -> tuple[tuple[str, str], ...]:
    try:
        pairs = dict(measures).items()
    except (TypeError, ValueError):
        raise InputError(
            f'measure gives each name its text, as in {{"last": "final(x)"}}; got {measures!r:.60}'
        ) from None
    return tuple(
        (as_text("a measure's name", name), as_text(f"measure {name}", text))
        for name, text in pairs
    )


def _time_span(name: str, value: object) -> float:
    span = positive(name, seconds(name, value))
    if span < SHORTEST_TIME:
        raise InputError(f"{name} must be at least {SHORTEST_TIME:g}; got {span:g}")
    return span


def is_classic(members: Columns, settings: Settings) -> bool:
    all_to_all = not settings.graphs and settings.normalise == "agents"
    ideal = not any(name in members for name in (*VEHICLE_PARAMETERS, *IMPERFECTIONS))
    return settings.law in ("balance", "splay") and all_to_all and ideal


def graph_of(members: Columns, settings: Settings) -> Graph | None:
    """The graph of members that share one."""
    if not settings.graphs:
        return None
    return settings.graphs[int(members["graph_index"].flat[0]) if "graph_index" in members else 0]


def parameters(columns: Columns, settings: Settings) -> Columns:
    """The columns that define the members, without what became of them."""
    given = {name: columns[name] for name in settings.input_names if name in columns}
    return given | {name: columns[name] for name in chance_names(columns)}


def require_fitting_links(columns: Collection[str], method: str, is_written: bool) -> None:
    """Refuse links that lack what they need. A written law's `System` finds its own positions."""
    if "link_loss" in columns and "link_period" not in columns:
        raise InputError("only messages can be lost; give a period along with the loss")
    if "link_radius" in columns and not is_written and "initial_x" not in columns:
        raise InputError("a radius needs the agents' places; give positions, or leave it out")
    given = imperfections(columns, is_written)
    if given and method == "taylor":
        raise InputError(
            f"the taylor method needs a smooth law, and {given[0].removeprefix('link_')} makes "
            'corners or jumps in it; use method = "rk4"'
        )


def imperfections(columns: Collection[str], is_written: bool) -> list[str]:
    """The numbers of links and of sampled control that are among the columns.

    A written law may call a parameter of its own `control_delay`.
    """
    names = LINK_PARAMETERS if is_written else IMPERFECTIONS
    return [name for name in names if name in columns]


def link_columns(**given: Any) -> Columns:
    """The columns for the arguments of `simulate`, each with one number or one for each member."""
    columns = {}
    for key, values in given.items():
        name = LINK_KEYS[key]
        if not LINK_PARAMETERS[name].is_neutral(values):
            labelled.require_no_agents(key, values)
            columns[name] = parameter_values(key, LINK_PARAMETERS[name], values)
    return columns


def require_reachable_end(shortest_step: float, settings: Settings) -> None:
    span = settings.duration or (settings.times[-1] if settings.times else 0.0)
    if span > MOST_STEPS * shortest_step:
        raise InputError(
            f"{'duration' if settings.duration else 'times'} up to {span:g} would take "
            f"{span / shortest_step:.3g} steps, and the limit is 1e8; shorten it or raise step"
        )
