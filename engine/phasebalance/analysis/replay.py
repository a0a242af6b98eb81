"""One member, run again alone: its trajectory, and when and by whom it breaks a requirement.

A requirement such as `lowest(min(nearest), 5, 60) > 1` compares one number with a bound. Behind it
stands a condition that each agent meets or fails at each moment, here `nearest > 1`. The kernel
measures that condition's margin in many short windows, so no dip between two moments is lost.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from phasebalance.errors import InputError
from phasebalance.language.syntax import Node, parse_expression
from phasebalance.language.terms import OVER_TIME
from phasebalance.model.columns import Columns, Flags, Floats, Status, agent_count
from phasebalance.model.dataset import is_summary, member_dataset
from phasebalance.model.settings import Settings, parameters
from phasebalance.simulation.built_in import step_rule
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader, whole_index
from phasebalance.storage.standard_form import require_dataset, require_variables
from phasebalance.study.study import Study
from phasebalance.tolerances import VISIBLY_SETTLED
from phasebalance.verdicts.provenance import require_own_constants, require_own_settings

_TIMES = 400
_FIGURE_TIMES = 600
_MOST_GROWTH = 100  # of the states of a member that diverges, as far as it is drawn

_WINDOWS = 150
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_PREFIX = "replayed_"  # of the measures that are added


def replay(dataset: xr.Dataset, index: Any, *, times: Any = None) -> xr.Dataset:
    """Integrate one member of a result again, and record its trajectory.

    Its outcome has the same bits as in the run. `index` is the number that verdicts give: the
    member's place when `status` is flattened with `sample` first. It may also be the `argmax`
    or `argmin` of a variable. By default the trajectory covers the duration, or else the time
    until the member settled.

    Examples
    --------
    >>> result = pb.simulate([0, 0.5, 1], gains=[[1, 2, 3], [3, 2, 1]])
    >>> pb.replay(result, 1, times=[0, 1])["heading"].dims
    ('member', 'time', 'agent')
    """
    require_dataset(dataset)
    is_found_by_xarray = isinstance(index, xr.DataArray | dict)
    if is_summary(dataset) or ("partial" in dataset.attrs and not is_found_by_xarray):
        study = _study_of(dataset)
        if isinstance(index, xr.DataArray) and index.name in dataset.data_vars:
            _require_an_index(str(index.name))
        index = whole_index(index, study.count)
        member, settings = study.members(np.array([index])), study.settings
    else:
        reader = Reader(dataset)
        index = reader.index_of(index)
        member, settings = reader.member(index), reader.settings
        # Its run may have been joined to one with positions.
        if not settings.is_written and np.isnan(member.get("initial_x", 0)).all():
            member = {name: member[name] for name in member.keys() - {"initial_x", "initial_y"}}
        require_own_settings(reader, index, member)
    columns, settings = with_trajectory(parameters(member, settings), settings, times)
    return member_dataset(columns | {"index": np.array([index])}, settings)


def _require_an_index(name: str) -> None:
    if not name.endswith("_index"):
        raise InputError(
            f"a summary's {name} is for grid points, and names no member; give an index from a "
            "verdict, such as worst_member"
        )


def _study_of(dataset: xr.Dataset) -> Study:
    require_variables(dataset, (), ("study", "samples"))
    require_own_constants(dataset)
    return Study.from_attributes(dataset.attrs)


def with_noise_key(group: xr.Dataset, key: int) -> xr.Dataset:
    """One simulated group again, with the noise that some member of a study had."""
    reader = Reader(group)
    member = parameters(reader.member(0), reader.settings) | {"noise_key": np.array([key])}
    return member_dataset(integrate(member, reader.settings), reader.settings)


def with_trajectory(member: Columns, settings: Settings, times: Any) -> tuple[Columns, Settings]:
    """One member's outcome under `settings`, with the path of that very integration."""
    if times is None:
        times = settings.times or np.linspace(0, _time_to_record(member, settings), _TIMES)
    recording = replace(settings, times=times)
    return integrate(member, settings, record=recording.times), recording


def _time_to_record(member: Columns, settings: Settings) -> float:
    """The duration, or else how long the member takes to settle."""
    if settings.duration:
        return settings.duration
    settled = integrate(member, settings)["settling_time"][0]
    pull = step_rule.pull(member, settings)
    return float(settled if settled > 0 else 40 / (pull.item() or 1))


def record_member(member: Columns, settings: Settings, whole_run: bool = True) -> xr.Dataset:
    """Run one member again and record its states, for its whole run or while it visibly moves."""
    end = settings.duration
    if not settings.is_written and not (whole_run and end):
        brief = integrate(
            member, replace(settings, tolerance=max(VISIBLY_SETTLED, settings.tolerance))
        )
        if brief["status"].item() == Status.SETTLED and brief["settling_time"].item() > 0:
            end = min(1.2 * brief["settling_time"].item(), end or np.inf)
    if not settings.is_written and "initial_x" not in member and "noise" not in member:
        row = np.arange(agent_count(member), dtype=float)[None]  # any start shows the headings
        member = member | {"initial_x": row, "initial_y": np.zeros_like(row)}
    group = record_until(member, settings, end)
    if group["status"].item() != Status.DIVERGED:
        return group
    for back in (0, 0, 1):  # closer and closer to the blow-up, and at last just short of it
        moment = np.clip(_moments_in_range(group, settings) - back, 1, _FIGURE_TIMES - 1)
        group = record_until(member, settings, float(group["time"][moment]))
    return group


def record_until(member: Columns, settings: Settings, end: float | None) -> xr.Dataset:
    """Run one member again and record its states up to a time, or by default as `replay` does."""
    times = np.linspace(0, end, _FIGURE_TIMES) if end else None
    return member_dataset(*with_trajectory(member, replace(settings, times=None), times))


def _moments_in_range(group: xr.Dataset, settings: Settings) -> int:
    """How many of the recorded moments come before a state outgrows what a figure can show."""
    states = np.stack([group[name].values[0] for name in settings.states if name in group])
    sizes = np.abs(states).max(axis=(0, 2))
    in_range = sizes <= _MOST_GROWTH * (1 + sizes[0])
    return int(np.cumprod(in_range).sum())


class Phrase(NamedTuple):
    """A node with the text that it was parsed from."""

    source: str
    node: Node

    @classmethod
    def of(cls, text: str) -> "Phrase":
        return cls(text, parse_expression(text))

    @property
    def text(self) -> str:
        return self.source[self.node.start : self.node.end]

    @property
    def args(self) -> list["Phrase"]:
        return [Phrase(self.source, node) for node in self.node.args]

    def is_call(self, *functions: str) -> bool:
        return self.node.kind == "call" and self.node.name in functions


class Demand(NamedTuple):
    """One thing that a requirement asks: that `subject sign bound` holds, as `measure` says."""

    measure: str  # always, eventually, final, average or integral
    subject: str
    comparison: str  # such as "> 1"; empty where the subject is a condition
    start: str = "0"
    end: str = ""  # empty for the end of the run

    @property
    def condition(self) -> str:
        return f"{self.subject} {self.comparison}".strip()

    @property
    def names(self) -> set[str]:
        return {node.name for node in parse_expression(self.subject).walk()}

    def over(self, start: object, end: object) -> str:
        """The demand as a measure over a window."""
        if self.measure == "final":
            return f"final({self.condition})"
        if self.measure in ("average", "integral"):
            return f"{self.measure}({self.subject}, {start}, {end}) {self.comparison}"
        return f"{self.measure}({self.condition}, {start}, {end})"

    def at(self, start: float, end: float) -> str:
        """The demand as a measure of one short window. An integral gathers from its own start."""
        if self.measure == "integral":
            return self.over(f"min({self.start}, {start!r})", end)
        return self._replace(measure=self.measure.replace("final", "always")).over(start, end)


class Margins(NamedTuple):
    """A column for each agent, or one for the group if the condition speaks of no single agent."""

    demand: Demand
    window: tuple[float, float]  # in which the demand counts
    time: Floats
    margin: Floats  # (time, columns); negative where the condition fails
    overall: Floats  # (columns,): the margin of the demand itself
    fails: Flags
    first_failure: Floats  # (columns,); the window's end, unless the demand is `always`


def demands(requirement: str, settings: Settings) -> list[Demand]:
    """The parts of a requirement that speak of time."""
    return list(_demands(Phrase.of(requirement), _meanings(settings)))


def _meanings(settings: Settings) -> dict[str, str]:
    """The names that stand for measures."""
    law = settings.law
    if not settings.is_written:
        return {"closest_approach": "lowest(nearest)"} | dict(settings.measures)
    meanings = {f"final_{state}": f"final({state})" for state in law.states}
    if law.until:
        meanings["settling_time"] = f"first_time({law.until})"
    return meanings | dict(settings.measures)


def _spelled_out(phrase: Phrase, meanings: dict[str, str]) -> Phrase:
    while phrase.node.kind == "name" and phrase.node.name in meanings:
        phrase = Phrase.of(meanings[phrase.node.name])
    return phrase


def _demands(phrase: Phrase, meanings: dict[str, str]) -> Iterator[Demand]:
    phrase = _spelled_out(phrase, meanings)
    if phrase.node.kind == "binary" and phrase.node.name in ("and", "or"):
        for side in phrase.args:
            yield from _demands(side, meanings)
    elif phrase.is_call("always", "eventually", "final"):
        condition, *window = phrase.args
        yield Demand(phrase.node.name, _of_each_agent(condition), "", *(end.text for end in window))
    elif phrase.node.kind == "compare":
        for sign, (left, right) in zip(
            phrase.node.name.split(), pairwise(phrase.args), strict=True
        ):
            if sign in _MIRRORED:
                yield from _compared(left, sign, right.text, meanings)
                yield from _compared(right, _MIRRORED[sign], left.text, meanings)


def _compared(side: Phrase, sign: str, bound: str, meanings: dict[str, str]) -> Iterator[Demand]:
    side = _spelled_out(_without_extreme(_spelled_out(side, meanings), sign), meanings)
    if not side.is_call(*OVER_TIME) or side.is_call("always", "eventually"):
        return
    subject, *ends = side.args
    window = [end.text for end in ends]
    start = window[0] if window else "0"
    measure, is_below = side.node.name, sign.startswith("<")
    if measure == "first_time" and is_below:
        yield Demand("eventually", _of_each_agent(subject), "", start, bound)
    elif measure == "first_time":
        yield Demand("always", f"not ({subject.text})", "", start, bound)
    elif measure == "last_time":
        condition = f"not ({subject.text})" if is_below else subject.text
        yield Demand("always" if is_below else "eventually", condition, "", bound, *window[1:])
    elif measure in ("average", "integral"):
        yield Demand(measure, subject.text, f"{sign} {bound}", *window)
    else:
        if measure != "final":
            measure = "always" if is_below == (measure == "highest") else "eventually"
        yield Demand(measure, _without_extreme(subject, sign).text, f"{sign} {bound}", *window)


def _without_extreme(side: Phrase, sign: str) -> Phrase:
    """`max(e) < b` says that `e < b` for each agent, and `min(e) > b` that `e > b`."""
    extreme = "max" if sign.startswith("<") else "min"
    return side.args[0] if side.is_call(extreme) and len(side.args) == 1 else side


def _of_each_agent(condition: Phrase) -> str:
    node = condition.node
    if node[:2] == ("binary", "and"):
        return " and ".join(map(_of_each_agent, condition.args))
    if node.kind != "compare" or node.name not in _MIRRORED:
        return condition.text
    left, right = condition.args
    left, right = _without_extreme(left, node.name), _without_extreme(right, _MIRRORED[node.name])
    return f"{left.text} {node.name} {right.text}"


def margins_over_time(
    member: Columns, settings: Settings, requirement: str, end: float
) -> Margins | None:
    """The margins of the first demand that this member fails, up to the time `end`."""
    for demand in demands(requirement, settings):
        try:
            found = _measured(member, settings, demand, end)
        except (InputError, KeyError):  # its bound is itself an outcome, say
            continue
        # Agents may each meet a condition at some time, and never all at once.
        never_together = demand.measure == "eventually" and (found.margin.min(axis=1) < 0).all()
        if found.fails.any() or never_together:
            return found
    return None


def _measured(member: Columns, settings: Settings, demand: Demand, end: float) -> Margins:
    edges = np.linspace(0, end, _WINDOWS + 1).tolist()
    last = f"min({demand.end}, {end!r})" if demand.end else repr(end)
    texts = {str(number): demand.at(*window) for number, window in enumerate(pairwise(edges))}
    texts |= {"overall": demand.over(demand.start, last), "start": demand.start, "end": last}
    if demand.measure == "always":
        texts["first"] = f"first_time(not ({demand.condition}), {demand.start}, {last})"
    added = tuple((_PREFIX + name, text) for name, text in texts.items())
    duration = settings.duration or end
    measuring = replace(settings, measures=settings.measures + added, duration=duration, times=None)
    outcome = integrate(member, measuring)

    def read(name: object) -> Floats:
        return np.atleast_1d(outcome[f"{_PREFIX}{name}"][0])

    fails, window = ~read("overall").astype(bool), (read("start").item(), read("end").item())
    ends = np.array(edges[1:])
    return Margins(
        demand,
        (window[1], window[1]) if demand.measure == "final" else window,
        time=ends if demand.measure == "integral" else ends - end / _WINDOWS / 2,
        margin=np.array([read(f"{number}_margin") for number in range(_WINDOWS)]),
        overall=read("overall_margin"),
        fails=fails,
        first_failure=read("first") if "first" in texts else np.full(len(fails), window[1]),
    )
