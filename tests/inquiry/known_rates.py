"""Rare failures whose rates are known in another way. As a script, it counts how often the
interval of `rare` covers them: python tests/inquiry/known_rates.py SEEDS MEMBERS [CASE ...]"""

import sys
from math import factorial
from typing import NamedTuple

import numpy as np
import phasebalance as pb
from scipy.stats import norm

TIGHT = """
[agents]
headings_deg = [0, 6, 11]
gains = 1
gain_error = 0.2841
[[claim]]
id = "in-order"
require = "order_kept"
"""
PAIR = "[agents]\nheadings_deg = [0, 60]\ngains = { uniform = [1, 2] }\n"
FOUR_NUMBERS = (
    "[agents]\nheadings_deg = { uniform = [0, 1] }\ncount = 2\ngains = { uniform = [1, 2] }\n"
)


class Case(NamedTuple):
    study: str
    require: str
    rate: float


def corner_of_the_pair(gap):
    """Two agents part by 120° more, of which the first turns K₁/(K₁ + K₂). That share is largest,
    2/3, in the corner (2, 1), and K₁/K₂ > 2 − gap cuts a triangle off it."""
    ratio = 2 - gap
    return float(-120 * ratio / (1 + ratio)), gap * (2 / ratio - 1) / 2


LIMIT, TRIANGLE = corner_of_the_pair(1e-3)
CASES = {
    "one corner": Case(PAIR, f"deg(reference_direction) > {LIMIT!r}", TRIANGLE),
    "two corners": Case(
        PAIR, f"{LIMIT!r} < deg(reference_direction) < {-120 - LIMIT!r}", 2 * TRIANGLE
    ),
    # The share is within e of 1/2 where K₁ is within 4eK₂ of K₂, and K₂ is 1.5 on average.
    "thin band": Case(PAIR, "abs(deg(reference_direction) + 60) > 1e-4", 8 * 1.5 * 1e-4 / 120),
    "two scales": Case(PAIR, "max(100 * (gain_1 - 1.99999), gain_2 - 1.99999) < 0", 2e-5 - 1e-10),
    "simplex": Case(
        FOUR_NUMBERS, "sum(gain) + sum(deg(initial_heading)) > 2.05", 0.05**4 / factorial(4)
    ),
}


def written(equations, duration, more=""):
    """The study of a law whose agents start at x = 0."""
    law = f'[law]\nequations = """\n{equations}\n"""\n'
    return f"{law}[integration]\nduration = {duration}\n[agents]\nx = 0\n{more}"


BROWNIAN = written("x' = white_noise()", 1)
DECAY = written("x' = -x + white_noise()", 3)
DECAY_SPREAD = np.sqrt((1 - np.exp(-6)) / 2)
# An agent drifts at speed 1 while it does not hear the other. Ten messages leave within the run.
RADIO = "count = 2\n[network]\nperiod = 0.1\nloss = 0.2\non_loss = 'skip'\n"
LOSSY = written("x' = 1 - sum_j(1)", 1, RADIO)
DRIFTING = """
[agents]
law = "sync"
headings_deg = [0, 0]
gains = [0, 1]
noise = 0.01
[integration]
duration = 1
"""
WITH_CHANCE = {
    "Brownian motion": Case(BROWNIAN, "always(x < 5.2)", 2 * norm.sf(5.2)),
    "Gaussian tail": Case(DECAY, f"final_x_1 < {DECAY_SPREAD * norm.isf(1e-9):.9f}", 1e-9),
    "either tail": Case(DECAY, f"abs(final_x_1) < {DECAY_SPREAD * norm.isf(5e-9):.9f}", 1e-8),
    "ten messages": Case(LOSSY, "always(x_2 < 0.95)", 0.2**10),
    # A heading that is not steered has the variance 2Dt.
    "built-in noise": Case(
        DRIFTING, f"final_heading_1 < {np.sqrt(2 * 0.01) * norm.isf(1e-7):.9f}", 1e-7
    ),
}


def lost_order(count=400_000, side=0.02):
    """By sampling only the corner (+, +, −) of the gains' box, which holds every failure."""
    inward = side * np.random.default_rng(0).random((count, 3))
    gains = 1 + 0.2841 * (1 - 2 * inward) * [1, 1, -1]
    groups = pb.simulate(np.radians([0, 6, 11]), gains, method="taylor", accuracy=1e-10)
    lost = ~groups.order_kept.values
    assert inward[lost].max() < 0.95 * side
    return lost.mean() * side**3


if __name__ == "__main__":
    seeds, members = map(int, sys.argv[1:3])
    cases = CASES | WITH_CHANCE
    for name in sys.argv[3:] or [*cases, "lost order"]:
        case = cases.get(name) or Case(TIGHT, "order_kept", lost_order(2_000_000, 0.04))
        found = [
            pb.rare(case.study, require=case.require, members=members, seed=seed, progress=False)
            for seed in range(seeds)
        ]
        covered = sum(rarity.interval[0] <= case.rate <= rarity.interval[1] for rarity in found)
        ratios = [rarity.rate / case.rate for rarity in found if rarity.rate]
        print(
            f"{name}: rate {case.rate:.3g}, covered {covered} of {seeds}, estimated {len(ratios)}, "
            f"from {min(ratios):.2f} to {max(ratios):.2f} times the rate, {np.mean(ratios):.3f} "
            "on average",
            flush=True,
        )
