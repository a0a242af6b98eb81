"""Tests of whether two results could be samples of one population."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from phasebalance.claims.statistics import FALSE_ALARM
from phasebalance.dataset.reading import is_summary
from phasebalance.model.columns import Status, size
from phasebalance.results.reducing import some_members
from phasebalance.study.study import Study


def place_name(array: xr.DataArray, dims: Any, place: Any) -> str:
    shown = [f"{dim}_deg" if f"{dim}_deg" in array.coords else dim for dim in dims]
    told = ", ".join(
        f"{name} = {array[name][i].item():.6g}" for name, i in zip(shown, place, strict=True)
    )
    return f" at {told}" if told else ""


def differences(
    first: xr.Dataset, second: xr.Dataset, by_point: bool, pooled: dict[str, Any]
) -> list[str]:
    """Bonferroni's correction, over every test at every grid point."""
    tests = _tests(*(_samples(summary, by_point) for summary in (first, second)))
    tests |= pooled
    level = FALSE_ALARM / sum(p.size for p, _, _ in tests.values())
    grid = first["order_lost"]
    found = []
    for name, (p, ours, theirs) in tests.items():
        for i in np.flatnonzero(p < level):
            local = by_point and name not in pooled
            where = place_name(grid, grid.dims, np.unravel_index(i, grid.shape)) if local else ""
            values = f"{ours[i]:.4g} and {theirs[i]:.4g} (p = {p[i]:.1g})"
            found.append((p[i], f"{name}{where}: {values}"))
    return [text for _, text in sorted(found)]


def centroid_tests(*results: xr.Dataset) -> dict[str, Any]:
    """Summaries hold no positions, so these use some members, over the whole grid."""
    if not all(
        "centroid_x" in r or (is_summary(r) and Study.from_attributes(r.attrs).positions)
        for r in results
    ):
        return {}
    a, b = (some_members(result) for result in results)
    tests = {}
    for name in ("centroid_x", "centroid_y"):
        sums = [np.array([[m[name].sum(), (m[name] ** 2).sum()]]) for m in (a, b)]
        tests[f"mean {name}"] = _welch(sums[0], size(a), sums[1], size(b), 1e-4)
    return tests


def _welch(a: Any, n: Any, b: Any, m: Any, slack: float) -> tuple[Any, Any, Any]:
    """Whether means differ by more than a relative `slack`, from sums and sums of squares."""
    with np.errstate(all="ignore"):
        (x, xx), (y, yy) = a.T / n, b.T / m
        error = np.sqrt(np.maximum(xx - x * x, 0) / (n - 1) + np.maximum(yy - y * y, 0) / (m - 1))
        score = np.maximum(np.abs(x - y) - slack * (1 + np.abs(x)), 0) / error
    return 2 * special.stdtr(np.minimum(n, m) - 1, -score), x, y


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
        return _welch(a[name], n, b[name], m, slack)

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
