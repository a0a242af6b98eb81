"""Plots time against the error of final positions, for phasebalance and heyoka on one core."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import peers
from phasebalance.plot.style import BLUE, RED, axes, new_figure, save
from workloads import fixed_work, population, race, use_one_core

COUNT, DURATION = 4096, 20.0


def main(path):
    use_one_core()
    headings, gains = population(COUNT, 3)
    ends = np.full(COUNT, DURATION)
    truth = peers.heyoka_batch(3, 1e-16, positions=True)(headings, gains, ends)[:, 3:]

    def ours(step):
        result = fixed_work(headings, gains, step=step, duration=DURATION)
        return np.hstack([result["final_x"].values, result["final_y"].values])

    def theirs(tolerance):
        solve = peers.heyoka_batch(3, tolerance, positions=True)
        return lambda: solve(headings, gains, ends)[:, 3:]

    runs = race(
        {("phasebalance", step): partial(ours, step) for step in 0.4 / 2.0 ** np.arange(8)}
        | {("heyoka", tolerance): theirs(tolerance) for tolerance in 10.0 ** -np.arange(2, 12)},
        5,
    )
    ax = axes((figure := new_figure()).add_subplot())
    for name, colour, marker in (("phasebalance", BLUE, "o"), ("heyoka", RED, "s")):
        points = []
        for (who, setting), (seconds, result) in runs.items():
            if who == name:
                # Not the largest: a few members pass so near a saddle that any error grows.
                error = np.percentile(np.abs(result - truth).max(axis=1), 99)
                points.append((error, seconds / COUNT * 1e6))
                print(f"{name:13}{setting:9.3g}  error {error:.1e}  {points[-1][1]:6.2f} us")
        ax.loglog(*zip(*points, strict=True), marker=marker, color=colour, label=name)
    ax.set(xlabel="error of final positions (99th percentile)", ylabel="µs a member")
    ax.invert_xaxis()
    ax.legend()
    save(figure, Path(path))


if __name__ == "__main__":
    main(sys.argv[1])
