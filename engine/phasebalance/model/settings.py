"""How members are integrated: the settings, and the step that follows from them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw, as_text
from phasebalance.language.system import System, system_of
from phasebalance.model import limits, links
from phasebalance.model.columns import (
    BUILT_IN_STATUSES,
    COMMON_PARAMETERS,
    PARAMETERS,
    Columns,
    Flags,
    Floats,
    Status,
    agent_count,
    chance_names,
    over_agents,
)
from phasebalance.model.graph import Graph
from phasebalance.model.inputs import number, positive, seconds
from phasebalance.model.law_text import system_for
from phasebalance.model.laws import LAWS, NORMALISATIONS, checked_law, is_classic, strongest_pull

METHODS = ("rk4", "taylor")
MEASURES = ("closest_approach",)
ON_LOSS = ("hold", "skip")
DEFAULT_STEPS = 10**6
MOST_STEPS = 10**8  # keeps every angle inside the range of the kernel's sine and cosine

# The default step × max|K|. Where two or three agents end does not depend on the step, so long
# as they take the right slots; 0.83 is as far as six terms of the kernel's series go. Where
# the path itself is the answer, the step is much finer.
_STRIDE_FEW, _STRIDE_MANY, STRIDE_PATH = 0.83, 0.5, 0.1
_STABLE_STRIDE = 2.78  # where RK4's stability region ends on the real axis
_MOST_STIFFNESS = 16
_CORNER_FACTOR = 3
_WINDING_SHARE = 0.4
_SHORTEST_TIME = 1e-200

FINEST_ACCURACY = 1e-15
# The Taylor method's defaults, for the same three cases as the strides.
ACCURACY_FEW, _ACCURACY_MANY, PATH_ACCURACY = 3e-4, 2e-7, 1e-9
REFINING_ACCURACIES = (1e-8, 1e-11, 1e-14)


@dataclass(frozen=True)
class Settings:
    """What is the same for all members."""

    law: Any = "balance"  # a built-in law's name, the weights of its harmonics, or a WrittenLaw
    tolerance: float = 1e-9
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
        if not 1e-14 <= self.tolerance < 1:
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
        if self.duration is not None and times[-1] > self.duration * (1 + 1e-12):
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
        if not FINEST_ACCURACY <= self.accuracy <= 1e-2:
            raise InputError(f"accuracy must be from 1e-15 to 0.01; got {self.accuracy:g}")

    @property
    def is_written(self) -> bool:
        """Whether the law is the user's own, and not a built-in one."""
        return isinstance(self.law, WrittenLaw)

    @property
    def states(self) -> tuple[str, ...]:
        """Those of the law. A built-in one has x and y only where positions are given."""
        return self.law.states if self.is_written else ("heading", "x", "y")

    @property
    def statuses(self) -> tuple[Status, ...]:
        """The ways in which a member can end."""
        return tuple(Status) if self.is_written else BUILT_IN_STATUSES

    @property
    def input_names(self) -> tuple[str, ...]:
        """Of the columns that may define a member."""
        if not self.is_written:
            return PARAMETERS
        starts = (f"initial_{state}" for state in self.law.states)
        names = (*starts, *self.agent_parameters, *self.group_parameters, *COMMON_PARAMETERS)
        return tuple(dict.fromkeys(names))

    @property
    def controls_error(self) -> bool:
        """Whether doubtful members are run again. A step or an accuracy that is set is obeyed."""
        return self.step is None and self.accuracy is None

    def is_general(self, members: Columns) -> bool:
        """Whether the members need the kernel's general form."""
        return bool(self.measure or self.measures) or not is_classic(members, self)

    def needs_generated_code(self, members: Columns) -> bool:
        """Or else a hand-written kernel serves."""
        extras = self.measures or links.imperfections(members, False) or chance_names(members)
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
        common = (*self.group_parameters, *links.imperfections(columns, is_written=True))
        spare = [
            name for name in (*own, *common) if read_elsewhere is None or name in read_elsewhere
        ]
        return system_of(self.law, own, common, self.measures, tuple(spare))

    def require_fitting(
        self, columns: Collection[str], read_elsewhere: Collection[str] = ()
    ) -> None:
        """Refuse a law, measures and links that do not fit members with these columns."""
        links.require_fitting(columns, self.method, self.is_written)
        if self.is_written:
            self.written_system(columns, read_elsewhere)
        elif self.measures:
            system_for(self, columns, agents=2)

    def needs_noise_key(self, columns: Collection[str]) -> bool:
        if self.is_written:
            return self.written_system(columns).is_random
        return "noise" in columns or "link_loss" in columns

    def require_feasible_group(self, agents: int) -> None:
        harmonics = 1 if self.is_written else len(self.weights(agents))
        limits.require_feasible_group(agents, harmonics, len(self.times or ()))

    def require_runnable(self, members: Columns) -> None:
        """Refuse members that these settings cannot integrate, or that could never end."""
        agents = agent_count(members)
        for graph in self.graphs:
            if graph.nodes != agents:
                raise InputError(
                    f"the graph has {graph.nodes:,} nodes, and the group has {agents:,} agents; "
                    f"give a {'start' if self.is_written else 'heading'} for each node"
                )
        if self.is_written:
            if self.duration is None:
                raise InputError("a written law needs a duration; give one, in seconds")
            return
        if self.method == "taylor" and not self.taylor_serves(members):
            raise InputError(
                "the taylor method needs a smooth law, and does not measure the closest approach; "
                'with max_turn_rate, noise or measure, use method = "rk4"'
            )
        if self.measure and "initial_x" not in members:
            raise InputError("the closest approach needs the agents' places; give positions")
        if self.duration is not None:
            return
        if given := links.imperfections(members, is_written=False):
            key = given[0].removeprefix("link_")
            raise InputError(
                f"with {key}, a group is watched to see that it stays; give a duration"
            )
        if "noise" in members and members["noise"].any():
            raise InputError("with noise a group never settles; give a duration")
        if "detuning" in members and self.max_steps is None and not self._may_lock(members).any():
            raise InputError(
                "the detuning is spread too widely for the gains, so no group can lock or settle; "
                "give a duration"
            )

    def _may_lock(self, members: Columns) -> Flags:
        """Unless a limit holds them, agents' rates differ by their detuning less twice the pull."""
        pull = strongest_pull(members, self) * np.abs(self.weights(agent_count(members))).sum()
        return (np.ptp(members["detuning"], axis=1) <= 2 * pull) | ("max_turn_rate" in members)

    def path_matters(self, members: Columns) -> bool:
        return "initial_x" in members or self.duration is not None or self.times is not None

    def taylor_accuracy(self, members: Columns) -> float:
        """Recorded times do not count here: they must not change the steps."""
        if self.accuracy is not None:
            return self.accuracy
        if "initial_x" in members or self.duration is not None:
            return PATH_ACCURACY
        return ACCURACY_FEW if self._ends_in_slots(members) else _ACCURACY_MANY

    def _ends_in_slots(self, members: Columns) -> bool:
        return agent_count(members) <= 3 and not self.is_general(members)

    def rate_error(self, members: Columns) -> float:
        """Of turn rates, over max|K|. RK4 takes them from the law, and Taylor from its series."""
        if self.method == "taylor":
            return 10 * self.taylor_accuracy(members)
        has_borders = agent_count(members) > 2 or self.is_general(members)
        may_be_refined = self.controls_error and has_borders
        return 10 * REFINING_ACCURACIES[0] if may_be_refined else 0.0

    def decay_error(self, members: Columns, largest_gain: Floats) -> Floats:
        """The relative error that a recorded p gathers near balance, in a time of 1/max|K|."""
        if self.method == "taylor":
            return np.full(len(largest_gain), np.sqrt(self.accuracy or PATH_ACCURACY))
        step, _ = self.steps(members, largest_gain)
        stepping = (largest_gain * step) ** 4 / 60  # RK4's factor for a step errs by (λh)⁵/120
        may_be_refined = self.rate_error(members) > 0
        return stepping + np.sqrt(PATH_ACCURACY) if may_be_refined else stepping

    def weights(self, agents: int) -> Floats:
        return LAWS[self.law](agents) if isinstance(self.law, str) else np.array(self.law)

    def stiffness(self, agents: int) -> float:
        """How much faster than max|K| the law can act, while agents are bunched."""
        weights = self.weights(agents)
        stiffness = float(np.abs(weights) @ np.arange(1, len(weights) + 1))
        return min(stiffness, _MOST_STIFFNESS) if self.law == "splay" else stiffness

    def time_scale(self, members: Columns, largest_gain: Floats) -> Floats:
        """For each member, about the shortest time in which much can change."""
        pull = largest_gain if is_classic(members, self) else strongest_pull(members, self)
        rate = pull * self.stiffness(agent_count(members))
        if "max_turn_rate" in members:  # at the corners that it makes, RK4 has only order two
            rate = rate * _CORNER_FACTOR
        if "detuning" in members:  # it winds an agent round, but does not make the law stiff
            winding = over_agents(np.maximum, np.abs(members["detuning"]))
            rate = np.maximum(rate, winding * (_WINDING_SHARE if self.path_matters(members) else 1))
        if "noise" in members:
            rate = np.maximum(rate, 2 * members["noise"])
        if "initial_x" in members:
            rate = np.maximum(rate, np.abs(members["omega"]))
        return 1 / np.where(rate > 1e-200, rate, 1.0)

    def steps(self, members: Columns, largest_gain: Floats) -> tuple[Floats, Floats]:
        """Each member's RK4 step, and how many of them it may take."""
        agents, positions = agent_count(members), "initial_x" in members
        spin = np.abs(members["omega"]) if positions else np.zeros(1)
        if self.step is None:
            stride = _STRIDE_FEW if self._ends_in_slots(members) else _STRIDE_MANY
            if self.path_matters(members):
                stride = STRIDE_PATH
            step = stride * self.time_scale(members, largest_gain)
        else:
            pull = largest_gain if is_classic(members, self) else strongest_pull(members, self)
            # On a graph, neighbours can swing against each other at twice the rate.
            self.require_stable(agents, pull.max() * (2 if self.graphs else 1), spin.max())
            step = np.full(len(largest_gain), self.step)
        self.require_reachable_end(step.min())
        if self.duration is None:
            return step, np.full(len(step), float(self.max_steps or DEFAULT_STEPS))
        count = np.ceil(self.duration / step * (1 - 1e-12))
        return self.duration / count, np.minimum(count, self.max_steps or MOST_STEPS)

    def require_reachable_end(self, shortest_step: float) -> None:
        span = self.duration or (self.times[-1] if self.times else 0.0)
        if span > MOST_STEPS * shortest_step:
            raise InputError(
                f"{'duration' if self.duration else 'times'} up to {span:g} would take "
                f"{span / shortest_step:.3g} steps, and the limit is 1e8; shorten it or raise step"
            )

    def require_stable(self, agents: int, largest_gain: float, spin: float) -> None:
        """Refuse a step that RK4 cannot take. `spin` is the largest |ω| that acts on positions."""
        stiffness = self.stiffness(agents)
        rate = max(
            largest_gain
            * (max(1.0, stiffness / 4) if self.law == "splay" else stiffness)
            / _STABLE_STRIDE,
            spin,
        )
        if self.step is not None and self.step * rate > 1:
            cause = f"omega = {spin:g}" if rate == spin else f"gains up to {largest_gain:g}"
            advice = _STRIDE_MANY / max(largest_gain * stiffness, spin)
            raise InputError(
                f"step = {self.step:g} is too large to be stable with {cause}; "
                f"use step = {advice:.2g} or less, or leave step out"
            )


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
    if span < _SHORTEST_TIME:
        raise InputError(f"{name} must be at least {_SHORTEST_TIME:g}; got {span:g}")
    return span


def largest_gain(gain: Floats) -> Floats:
    """Each member's max |K|."""
    return over_agents(np.maximum, np.abs(gain))
