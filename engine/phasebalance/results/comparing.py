"""`pb.compare`: whether two results agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from phasebalance.claims.statistics import FALSE_ALARM
from phasebalance.dataset.reading import Reader, is_summary
from phasebalance.errors import InputError
from phasebalance.model.columns import PARAMETERS, Status, size
from phasebalance.model.inputs import number
from phasebalance.model.settings import largest_gain
from phasebalance.results.reducing import summarised
from phasebalance.study.study import Study

_SHOWN = 10


@dataclass(frozen=True)
class Comparison:
    """True if the results agree."""

    method: str
    differences: list[str]

    def __bool__(self) -> bool:
        return not self.differences

    def __repr__(self) -> str:
        head = f"The results {'agree' if self else 'differ'}, compared {self.method}."
        more = [f"... and {len(self.differences) - _SHOWN:,} more"] * (
            len(self.differences) > _SHOWN
        )
        return "\n  ".join([head, *self.differences[:_SHOWN], *more])


def compare(first: xr.Dataset, second: xr.Dataset, *, tolerance: float = 1e-6) -> Comparison:
    """Member by member for the same study and seed, and statistically otherwise.

    Two values agree if they are within `tolerance` × (1 + their size). If one result has more
    samples, the members that both have are compared. The statistical tests together raise a
    false alarm once in a thousand times at most.
    """
    if number("tolerance", tolerance) < 0:
        raise InputError(f"tolerance cannot be negative; got {tolerance}")
    same = _same_study(first, second)
    if same and not is_summary(first) and not is_summary(second):
        if "sample" in first.dims and "sample" in second.dims:
            first, second = xr.align(
                first, second, exclude=set(first.dims) - {"sample"}, copy=False
            )
        if first.sizes == second.sizes and first["status"].size:
            method = f"member by member ({first['status'].size:,} members)"
            return Comparison(method, _by_member(Reader(first), Reader(second), tolerance))
    first, second = summarised(first), summarised(second)
    if (
        same
        and first.attrs.get("samples") == second.attrs.get("samples")
        and _same_grid(first, second)
    ):
        return Comparison("summary by summary", list(_by_summary(first, second, tolerance)))
    by_point = _same_grid(first, second) and first["order_lost"].ndim > 0
    method = "statistically, " + ("at each grid point" if by_point else "over all members")
    return Comparison(method, _statistically(first, second, by_point))


def _same_study(first: xr.Dataset, second: xr.Dataset) -> bool:
    if any("partial" in dataset.attrs for dataset in (first, second)):
        return False
    if all("study" in dataset.attrs for dataset in (first, second)):
        a, b = (Study.from_attributes(d.attrs).identity() | {"keep": ""} for d in (first, second))
        return a == b
    names = [name for name in PARAMETERS if name in first or name in second]
    return bool(names) and all(
        n in first and n in second and first[n].equals(second[n]) for n in names
    )


def _same_grid(first: xr.Dataset, second: xr.Dataset) -> bool:
    a, b = first["order_lost"], second["order_lost"]
    return a.dims == b.dims and a.shape == b.shape and all(np.allclose(a[d], b[d]) for d in a.dims)


def _place(array: xr.DataArray, dims: Any, place: Any) -> str:
    shown = [f"{dim}_deg" if f"{dim}_deg" in array.coords else dim for dim in dims]
    told = ", ".join(
        f"{name} = {array[name][i].item():.6g}" for name, i in zip(shown, place, strict=True)
    )
    return f" at {told}" if told else ""


def _apart(a: Any, b: Any, tolerance: float, slack: Any = 0.0) -> Any:
    a, b = np.asarray(a, float), np.asarray(b, float)
    with np.errstate(invalid="ignore"):
        close = np.abs(a - b) <= tolerance * (1 + np.abs(a)) + slack
    return ~(close | (a == b) | (np.isnan(a) & np.isnan(b)))


def _by_member(first: Reader, second: Reader, tolerance: float) -> list[str]:
    if lone := set(first.dataset.data_vars) ^ set(second.dataset.data_vars):
        return [f"{name}: only one of them has it" for name in sorted(map(str, lone))]
    counts: dict[str, int] = {}
    examples: dict[str, str] = {}
    for a, b in zip(first.blocks(), second.blocks(), strict=True):
        step, _ = first.settings.steps(a, np.nan_to_num(largest_gain(a["gain"])))
        for name in sorted(a.keys() & b.keys()):
            ours, theirs = a[name].reshape(size(a), -1), b[name].reshape(size(a), -1)
            # Rounding can move the stop by a step, during which the agents move on.
            stops = name == "settling_time" or (
                name in ("final_x", "final_y") and not first.settings.duration
            )
            apart = _apart(ours, theirs, tolerance, step[:, None] * stops)
            if apart.any():
                counts[name] = counts.get(name, 0) + int(apart.any(axis=1).sum())
                m, k = np.argwhere(apart)[0]
                index = int(a["index"][m])
                where = _place(first.dataset["status"], first.dims, first.place(index))
                examples.setdefault(
                    name, f"#{index}{where}: {ours[m, k]:.9g} and {theirs[m, k]:.9g}"
                )
    return [f"{name}: {count:,} members, first {examples[name]}" for name, count in counts.items()]


def _by_summary(first: xr.Dataset, second: xr.Dataset, tolerance: float) -> Iterator[str]:
    grid = first["order_lost"].dims
    for name, a in first.data_vars.items():
        if not str(name).startswith(("claim_", "counts_")):
            apart = np.argwhere(_apart(a, second[name], tolerance if a.dtype.kind == "f" else 0))
            if len(apart):
                i = tuple(apart[0])
                values = f"{a[i].item():.9g} and {second[name][i].item():.9g}"
                where = _place(a, grid, i[: len(grid)])
                yield f"{name}: {len(apart):,} values, first{where}: {values}"


def _statistically(first: xr.Dataset, second: xr.Dataset, by_point: bool) -> list[str]:
    """Bonferroni's correction, over every test at every grid point."""
    tests = _tests(*(_samples(summary, by_point) for summary in (first, second)))
    level = FALSE_ALARM / sum(p.size for p, _, _ in tests.values())
    grid = first["order_lost"]
    found = []
    for name, (p, ours, theirs) in tests.items():
        for i in np.flatnonzero(p < level):
            where = _place(grid, grid.dims, np.unravel_index(i, grid.shape)) if by_point else ""
            found.append(
                (p[i], f"{name}{where}: {ours[i]:.4g} and {theirs[i]:.4g} (p = {p[i]:.1g})")
            )
    return [text for _, text in sorted(found)]


def _samples(summary: xr.Dataset, by_point: bool) -> dict[str, Any]:
    """Counts and sums, with a row for each grid point or one for all."""
    points = summary["order_lost"].size
    rows = {n: summary[n].values.reshape(points, -1) for n in ("count", "order_lost", "histogram")}
    for name in ("reference_direction", "settling_time"):
        mean, variance = (
            np.nan_to_num(summary[f"{name}_{m}"].values.ravel()) for m in ("mean", "variance")
        )
        rows[name] = np.stack([mean, variance + mean**2], axis=1) * rows["count"][:, :1]
    return (
        rows if by_point else {name: row.sum(axis=0, keepdims=True) for name, row in rows.items()}
    )


def _tests(a: dict[str, Any], b: dict[str, Any]) -> dict[str, tuple[Any, Any, Any]]:
    """For each thing compared: p-values, and its value in the two results."""
    from scipy.stats import hypergeom

    def shares(hits: Any, others: Any, total: Any, other_total: Any) -> tuple[Any, Any, Any]:
        drawn = hypergeom(total + other_total, hits + others, total)  # Fisher's exact test
        p = 2 * np.minimum(drawn.cdf(hits), drawn.sf(hits - 1))
        return p, hits / total, others / other_total

    def means(name: str, slack: float) -> tuple[Any, Any, Any]:
        (x, xx), (y, yy) = a[name].T / n, b[name].T / m
        error = np.sqrt(np.maximum(xx - x * x, 0) / (n - 1) + np.maximum(yy - y * y, 0) / (m - 1))
        score = np.maximum(np.abs(x - y) - slack * (1 + np.abs(x)), 0) / error
        return 2 * special.stdtr(np.minimum(n, m) - 1, -score), x, y

    n, m = a["count"][:, Status.SETTLED], b["count"][:, Status.SETTLED]
    totals = a["count"].sum(axis=1), b["count"].sum(axis=1)
    bins = min(a["histogram"].shape[1], b["histogram"].shape[1])
    with np.errstate(all="ignore"):
        f, g = (
            h["histogram"].reshape(len(n), bins, -1).sum(2).cumsum(1).T / k
            for h, k in ((a, n), (b, m))
        )
        widest = np.abs(f - g).argmax(axis=0), np.arange(len(n))
        smirnov = special.kolmogorov(np.abs(f - g)[widest] * np.sqrt(n * (m / (n + m))))
        return {
            "share settled": shares(n, m, *totals),
            "share stuck": shares(
                a["count"][:, Status.STUCK], b["count"][:, Status.STUCK], *totals
            ),
            "share that lost order": shares(a["order_lost"][:, 0], b["order_lost"][:, 0], n, m),
            "distribution function of the direction": (smirnov, f[widest], g[widest]),
            "mean direction": means("reference_direction", 1e-6),
            "mean settling time": means("settling_time", 0.02),  # times come in whole steps
        }
