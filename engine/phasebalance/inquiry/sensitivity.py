"""`pb.sensitivity`: Sobol indices, from independent scrambles.

Each sample has two members A and B, and for each input a member AB: that is A, with the input
taken from B. The input's variance alone is the mean of f(B)·(f(AB) − f(A)), after Saltelli et
al. (2010). With its interactions it is half the mean of (f(AB) − f(A))², after Jansen (1999).
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from phasebalance.claims.expression import Expression
from phasebalance.errors import InputError
from phasebalance.inquiry.probe import Cube
from phasebalance.inquiry.question import Answer, StudySource, chosen_seed, start_workers, values_of
from phasebalance.model.columns import Floats
from phasebalance.model.inputs import whole
from phasebalance.sweep.runner import load_study
from phasebalance.text import paragraph, percent, some_of, suggestion, wrapped_table
from phasebalance.tolerances import CONFIDENCE

Groups = str | Iterable[str] | Mapping[str, str | Iterable[str]]
Inputs = dict[str, list[int]]  # each one's places in a point of the cube

CHANCE = "chance"  # the input that stands for all noise and lost messages

_REPLICATES = 16
_FEWEST_ROWS, _MOST_ROWS = 64, 2**20  # of a scramble
_MOST_INPUTS = 1000
_MOST_UNIFORMS = 10_000  # SciPy's Sobol points have twice as many
_MOST_LEFT_OUT = 0.5
_REPEATED = 16  # members of a scramble, at half the step, to tell a variance from numerical error
_UNSEEN = 3  # what is expected this often is missing from one sample in twenty
_FEW_MEMBERS = 100  # that carry the variance; with fewer, the intervals are wide


@dataclass(frozen=True, repr=False)
class Sensitivity(Answer):
    """Each input's share of a variable's variance: alone, and with its interactions."""

    of: str
    first_order: dict[str, float]
    total: dict[str, float]
    first_order_interval: dict[str, list[float]]  # at 95 %
    total_interval: dict[str, list[float]]
    members: int  # spent
    unsettled: int  # members that have no value
    left_out: float  # the share of the samples that had such a member
    notes: list[str]

    def __repr__(self) -> str:
        ranked = sorted(self.total, key=lambda name: -self.total[name])
        spent = f"The intervals are at 95 %, from {self.members:,} members."
        rows = [["input", "first order", "total"]]
        for name in ranked:
            alone = _with_interval(self.first_order[name], *self.first_order_interval[name])
            rows.append([name, alone, _with_interval(self.total[name], *self.total_interval[name])])
        summary = paragraph(f"{self._largest(ranked)} {spent}")
        return "\n\n".join([summary, wrapped_table(rows), *map(paragraph, self.notes)])

    def _largest(self, ranked: list[str]) -> str:
        first = ranked[0]
        least, _ = self.total_interval[first]
        rivals = [name for name in ranked if self.total_interval[name][1] >= least]
        if len(rivals) > 1:
            return (
                f"No one input can be named as the largest for {self.of}: the intervals of "
                f"{some_of(rivals)} overlap."
            )
        return (
            f"{self.of} depends most on {first}, which explains "
            f"{percent(self.first_order[first])} of its variance alone, and "
            f"{percent(self.total[first])} with its interactions."
        )


def _with_interval(index: float, low: float, high: float) -> str:
    return f"{index:z.3f} ({low:z.3f} to {high:z.3f})"


class _Scramble(NamedTuple):
    """Variances, so that those of several scrambles can be pooled before they are divided."""

    variance: float
    first_order: Floats
    total: Floats
    farthest: float  # the largest squared distance of a member's value from the mean
    samples: int  # that have all their values
    unsettled: int
    error: float


def sensitivity(
    study: StudySource,
    of: str,
    *,
    groups: Groups = (),
    samples: int = 16_384,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Sensitivity:
    """Find which of a study's random numbers and axes a variable depends on.

    Noise and lost messages are one further input, called `chance`.

    Parameters
    ----------
    study, seed, client, workers, progress
        As for `rare`.
    of
        A variable such as `"final_heading_2"`, a measure, or any expression.
    groups
        Inputs that count as one: `["heading"]` for all headings, or `{"start": ["x", "y"]}`.
    samples
        Rounded up to a power of two. Each takes two members, and one more for each input.

    Examples
    --------
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = { uniform = [1, 2] }"
    >>> found = pb.sensitivity(study, "gain_1 + 2 * gain_2", progress=False)
    >>> round(found.total["gain_2"], 2)
    0.8
    """
    loaded = load_study(study)
    expression = Expression("of", str(of), loaded.settings)
    seed = chosen_seed(loaded, seed)
    rows = 2 ** int(np.ceil(np.log2(max(whole("samples", samples) / _REPLICATES, _FEWEST_ROWS))))
    if rows > _MOST_ROWS:
        raise InputError(f"samples can be {_MOST_ROWS * _REPLICATES:,} at most; got {samples:,}")
    cube = Cube.of(loaded, expression.measures, with_errors=False)
    inputs = _inputs(cube, groups)
    cost = rows * (len(inputs) + 2)
    seeds = [[seed, number] for number in range(_REPLICATES)]
    with start_workers(client, workers, progress, cost * _REPLICATES) as pool:
        scrambles = pool.map(partial(_scramble, cube, expression, inputs, rows), seeds, cost)
    return _pooled(scrambles, list(inputs), expression, rows, pool.members)


def _inputs(cube: Cube, groups: Groups) -> Inputs:
    if not 1 <= cube.uniforms <= _MOST_UNIFORMS:
        raise InputError(
            f"the study varies {cube.uniforms:,} numbers; give from 1 to {_MOST_UNIFORMS:,} "
            "distributions or axes"
        )
    names = cube.names()
    if cube.has_chance:
        names.append(f"{CHANCE} (noise and loss)" if CHANCE in names else CHANCE)
    single = {name: place for place, name in enumerate(names)}
    inputs: Inputs = {}
    for group, words in _by_name(groups).items():
        chosen = dict.fromkeys(name for word in words for name in _inputs_called(word, names))
        if taken := [name for name in chosen if name not in single]:
            raise InputError(f"groups: {taken[0]} is in two groups; keep it in one")
        inputs[group] = [single.pop(name) for name in chosen]
    if taken := [group for group in inputs if group in single]:
        raise InputError(f"groups: {taken[0]} is an input already; give the group another name")
    inputs |= {name: [place] for name, place in single.items()}
    if len(inputs) > _MOST_INPUTS:
        raise InputError(
            f"the study has {len(inputs):,} inputs, and the limit is {_MOST_INPUTS:,}; "
            f"count all agents' as one, with --group {_stem(names[len(names) // 2])}"
        )
    return inputs


def _by_name(groups: Groups) -> dict[str, list[str]]:
    """Each group's words, from a mapping or from texts such as `heading` and `start=x,y`."""
    pairs: list[tuple[Any, Any]] = []
    try:
        if isinstance(groups, Mapping):
            pairs = list(groups.items())
        else:
            texts = [groups] if isinstance(groups, str) else groups
            pairs = [(text.partition("=")[0], text.rpartition("=")[2]) for text in texts]
        found = {}
        for name, given in pairs:
            words = given.split(",") if isinstance(given, str) else list(given)
            found[name.strip()] = [word.strip() for word in words]
    except (TypeError, AttributeError):
        found = {"": []}
    if not all(found) or not all(found.values()) or len(found) < len(pairs):
        raise InputError(
            f"groups: cannot read {groups!r:.80}; give each a name of its own and its inputs, "
            "as start=x,y"
        )
    return found


def _stem(name: str) -> str:
    return re.sub(r"_[0-9]+$", "", name)


def _inputs_called(word: str, names: list[str]) -> list[str]:
    """One input, or all agents'. A study's own spelling serves too, such as headings_deg."""
    bare = re.sub(r"^initial_|_(deg|rad)$", "", word)
    for spelling in (word, bare, bare.removesuffix("s")):
        if found := [name for name in names if spelling in (name, _stem(name))]:
            return found
    stems = dict.fromkeys(map(_stem, names))
    raise InputError(f"groups: the study does not vary {word!r:.60}; {suggestion(word, stems)}")


def _components(cube: Cube, expression: Expression, points: Floats, refine: int = 1) -> Floats:
    """(components, members), with NaN for no value.

    An angle is a point on the circle, so it makes no difference where the circle is cut.
    """
    values = values_of(expression, cube.batch(points, refine))
    return np.stack([np.cos(values), np.sin(values)]) if expression.is_angle else values[None]


def _scramble(
    cube: Cube, expression: Expression, inputs: Inputs, rows: int, seed: list[int]
) -> _Scramble:
    sobol = stats.qmc.Sobol(2 * cube.uniforms, bits=52, seed=np.random.default_rng(seed))
    first, second = np.split(sobol.random(rows), 2, axis=1)
    found = [_components(cube, expression, points) for points in (first, second)]
    finer = _components(cube, expression, first[:_REPEATED], refine=2)
    error = float(np.median(np.nan_to_num(np.abs(finer - found[0][:, :_REPEATED]))))
    for places in inputs.values():
        mixed = first.copy()
        mixed[:, places] = second[:, places]
        found.append(_components(cube, expression, mixed))
    values = np.stack(found)
    missing = np.isnan(values).any(axis=1)
    complete = ~missing.any(axis=0)
    if 1 - complete.mean() > _MOST_LEFT_OUT:
        raise InputError(
            f"{percent(missing.mean())} of the members have no {expression.text}, which spoils "
            "most samples; if they did not settle, raise duration or max_steps"
        )
    values = values[..., complete]
    values -= values[:2].mean(axis=(0, 2))[:, None]
    at_second, changes = values[1], values[2:] - values[0]
    squares = (values**2).sum(axis=1)
    return _Scramble(
        variance=squares[:2].mean(),
        first_order=(at_second * changes).sum(axis=1).mean(axis=1),
        total=(changes**2).sum(axis=1).mean(axis=1) / 2,
        farthest=squares.max(),
        samples=int(complete.sum()),
        unsettled=int(missing.sum()),
        error=error,
    )


def _pooled(
    scrambles: list[_Scramble], names: list[str], expression: Expression, rows: int, members: int
) -> Sensitivity:
    variance = np.array([scramble.variance for scramble in scrambles])
    if np.sqrt(variance.mean()) <= max(scramble.error for scramble in scrambles) + 1e-14:
        raise InputError(
            f"{expression.text} is the same for all {2 * rows * len(scrambles):,} members that "
            "were drawn; choose another variable, widen the study, or if it seldom differs, "
            "raise samples"
        )
    samples = sum(scramble.samples for scramble in scrambles)
    # Where a few members carry the variance, the scrambles can agree by all missing the same
    # term. So the intervals allow for some more members as far out as the farthest.
    carriers = samples * variance.mean() / max(scramble.farthest for scramble in scrambles)

    def shares(parts: Floats) -> tuple[dict[str, float], dict[str, list[float]]]:
        share = parts.mean(axis=0) / variance.mean()
        residuals = (parts - np.outer(variance, share)) / variance.mean()
        scatter = stats.t.ppf((1 + CONFIDENCE) / 2, len(parts) - 1) * stats.sem(residuals)
        half = np.hypot(scatter, _UNSEEN / carriers)
        share = np.clip(share, 0, 1)
        intervals = np.clip(np.stack([share - half, share + half], axis=1), 0, 1)
        by_name = dict(zip(names, share.tolist(), strict=True))
        return by_name, dict(zip(names, intervals.tolist(), strict=True))

    first_order, first_interval = shares(np.stack([s.first_order for s in scrambles]))
    total, total_interval = shares(np.stack([s.total for s in scrambles]))
    unsettled = sum(scramble.unsettled for scramble in scrambles)
    left_out = 1 - samples / (rows * len(scrambles))
    return Sensitivity(
        of=expression.text,
        first_order=first_order,
        total=total,
        first_order_interval=first_interval,
        total_interval=total_interval,
        members=members,
        unsettled=unsettled,
        left_out=left_out,
        notes=_notes(expression, unsettled, left_out, carriers),
    )


def _notes(expression: Expression, unsettled: int, left_out: float, carriers: float) -> list[str]:
    notes = ["Every member gave a value, and none was left out."]
    if unsettled:
        notes = [
            f"{unsettled:,} members did not settle, or have no value. The {percent(left_out)} of "
            "the samples that hold one were left out. They are no random part, so the indices "
            "describe the rest, and the intervals do not allow for them."
        ]
    if carriers < _FEW_MEMBERS:
        notes.append("A few members carry the variance, so the intervals are wide; raise samples.")
    if expression.is_angle:
        notes.append(f"{expression.text} is an angle: the variance is that of its unit vector.")
    return notes
