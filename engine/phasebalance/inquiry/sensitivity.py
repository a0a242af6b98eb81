"""`pb.sensitivity`: Sobol indices, by SciPy's estimator on independent scrambles."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from phasebalance.errors import InputError
from phasebalance.inquiry.cube import Cube
from phasebalance.inquiry.question import Answer, StudySource, chosen_seed
from phasebalance.inquiry.workers import started
from phasebalance.model.columns import Floats
from phasebalance.model.inputs import whole
from phasebalance.sweep.runner import load_study
from phasebalance.text import percent
from phasebalance.verdicts import layout
from phasebalance.verdicts.expression import Expression
from phasebalance.verdicts.requirement import known
from phasebalance.verdicts.statistics import CONFIDENCE

_SCRAMBLES = 16
_FEWEST_ROWS, _MOST_ROWS = 64, 2**20  # of a scramble
_MOST_INPUTS = 1000
_MOST_LEFT_OUT = 0.5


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
        first = ranked[0]
        summary = (
            f"{self.of} depends most on {first}, which explains "
            f"{percent(self.first_order[first])} of its variance alone, and "
            f"{percent(self.total[first])} with its interactions. The intervals are at 95 %, from "
            f"{self.members:,} members."
        )
        rows = [["input", "first order", "total"]]
        for name in ranked:
            alone = _with_interval(self.first_order[name], *self.first_order_interval[name])
            rows.append([name, alone, _with_interval(self.total[name], *self.total_interval[name])])
        notes = map(layout.paragraph, self.notes)
        return "\n\n".join([layout.paragraph(summary), layout.table(rows), *notes])


def _with_interval(index: float, low: float, high: float) -> str:
    return f"{index:z.3f} ({low:z.3f} to {high:z.3f})"


class _Scramble(NamedTuple):
    """Variances, so that those of several scrambles can be pooled before they are divided."""

    variance: float
    first_order: Floats
    total: Floats
    unsettled: int
    left_out: float
    error: float


def sensitivity(
    study: StudySource,
    of: str,
    *,
    samples: int = 16_384,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Sensitivity:
    """Find which of a study's random numbers and axes a variable depends on.

    Parameters
    ----------
    study, seed, client, workers, progress
        As for `rare`.
    of
        A variable such as `"reference_direction"` or `"final_heading_2"`, or any expression.
    samples
        Rounded up to a power of two. Each takes two members, and one more for each input.
    """
    loaded = load_study(study)
    expression = Expression("of", str(of), loaded.settings)
    seed = chosen_seed(loaded, seed)
    rows = 2 ** int(np.ceil(np.log2(max(whole("samples", samples) / _SCRAMBLES, _FEWEST_ROWS))))
    if rows > _MOST_ROWS:
        raise InputError(f"samples can be {_MOST_ROWS * _SCRAMBLES:,} at most; got {samples:,}")
    cube = Cube.of(loaded)
    if not 1 <= cube.dimensions <= _MOST_INPUTS:
        raise InputError(
            f"the study varies {cube.dimensions:,} numbers; give from 1 to {_MOST_INPUTS:,} "
            "distributions or axes, or a gain_error"
        )
    cost = rows * (cube.dimensions + 2)
    seeds = [[seed, number] for number in range(_SCRAMBLES)]
    with started(client, workers, progress, cost * _SCRAMBLES) as team:
        scrambles = team.map(partial(_scramble, cube, expression, rows), seeds, cost)
    return _pooled(scrambles, cube.names(), expression, team.members)


def _values(cube: Cube, expression: Expression, points: Floats) -> tuple[Floats, float]:
    """(components, members), with NaN for no value; and their numerical error.

    An angle is a point on the circle, so it makes no difference where the circle is cut.
    """
    batch = cube.batch(points)
    number = expression.number(batch)
    has_value = known(expression, batch) & np.isfinite(number.value)
    values = np.where(has_value, number.value, np.nan)
    error = float(np.median(np.nan_to_num(number.high - number.low, posinf=0))) / 8
    if expression.is_angle:
        return np.stack([np.cos(values), np.sin(values)]), error
    return values[None], error


def _scramble(cube: Cube, expression: Expression, rows: int, seed: list[int]) -> _Scramble:
    inputs = cube.dimensions
    sobol = stats.qmc.Sobol(2 * inputs, bits=52, seed=np.random.default_rng(seed))
    first, second = np.split(sobol.random(rows), 2, axis=1)
    mixed = (np.where(np.arange(inputs) == swapped, second, first) for swapped in range(inputs))
    at_first, error = _values(cube, expression, first)
    at_second, _ = _values(cube, expression, second)
    values = np.stack([at_first, at_second, *(_values(cube, expression, p)[0] for p in mixed)])
    missing = np.isnan(values).any(axis=1)
    incomplete = missing.any(axis=0)
    if incomplete.mean() > _MOST_LEFT_OUT:
        raise InputError(
            f"{percent(missing.mean())} of the members have no {expression.text}, which spoils "
            "most samples; if they did not settle, raise duration or max_steps"
        )
    # SciPy needs a power of two, so complete rows stand in for the others.
    values[..., incomplete] = values[..., np.flatnonzero(~incomplete)[: incomplete.sum()]]
    at_first, at_second, *at_mixed = values
    variances = np.concatenate([at_first, at_second], axis=1).var(axis=1)
    given = {"f_A": at_first, "f_B": at_second, "f_AB": np.stack(at_mixed)}
    with np.errstate(invalid="ignore", divide="ignore"):  # a component may be constant
        found = stats.sobol_indices(func=given, n=rows)
    first_order = variances @ np.nan_to_num(found.first_order).reshape(-1, inputs)
    total = variances @ np.nan_to_num(found.total_order).reshape(-1, inputs)
    return _Scramble(variances.sum(), first_order, total, missing.sum(), incomplete.mean(), error)


def _pooled(
    scrambles: list[_Scramble], names: list[str], expression: Expression, members: int
) -> Sensitivity:
    variance = np.array([scramble.variance for scramble in scrambles])
    if np.sqrt(variance.mean()) <= max(scramble.error for scramble in scrambles) + 1e-14:
        raise InputError(
            f"{expression.text} is the same for all {members:,} members, so it depends on "
            "nothing; choose another variable, or widen the study"
        )

    def shares(parts: Floats) -> tuple[dict[str, float], dict[str, list[float]]]:
        share = parts.mean(axis=0) / variance.mean()
        residuals = (parts - np.outer(variance, share)) / variance.mean()
        half = stats.t.ppf((1 + CONFIDENCE) / 2, len(parts) - 1) * stats.sem(residuals)
        intervals = np.stack([share - half, share + half], axis=1).tolist()
        return dict(zip(names, share.tolist(), strict=True)), dict(
            zip(names, intervals, strict=True)
        )

    first_order, first_interval = shares(np.stack([s.first_order for s in scrambles]))
    total, total_interval = shares(np.stack([s.total for s in scrambles]))
    unsettled = int(sum(scramble.unsettled for scramble in scrambles))
    left_out = float(np.mean([scramble.left_out for scramble in scrambles]))
    notes = ["Every member gave a value, and none was left out."]
    if unsettled:
        notes = [
            f"{unsettled:,} members did not settle, or have no value. The {percent(left_out)} of "
            "the samples that hold one were left out. They are no random part, so the indices "
            "describe the rest, and the intervals do not allow for them."
        ]
    if expression.is_angle:
        notes.append(f"{expression.text} is an angle: the variance is that of its unit vector.")
    return Sensitivity(
        of=expression.text,
        first_order=first_order,
        total=total,
        first_order_interval=first_interval,
        total_interval=total_interval,
        members=members,
        unsettled=unsettled,
        left_out=left_out,
        notes=notes,
    )
