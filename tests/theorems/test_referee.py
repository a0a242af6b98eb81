"""On whole studies drawn at random, no true claim fails and no symmetry changes a verdict.

PHASEBALANCE_REFEREE_STUDIES sets how many are drawn.
"""

import os
from dataclasses import dataclass, replace

import numpy as np
import phasebalance as pb
import pytest
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.verdicts.judge import Decision, Judge

STUDIES = int(os.environ.get("PHASEBALANCE_REFEREE_STUDIES", "20"))
MEMBERS = 60

# `splay` is left out of both: it is proved only near the evenly spaced state.
FALSE = {
    "order-kept",
    "reference-direction",
    "reachable-set",
    "reachable-set-covered",
    "perturbation-bound",
    "locus",
    "any-point",
}
TRUE = set(CLAIMS) - FALSE - {"splay"}


@dataclass(frozen=True)
class Drawn:
    headings: np.ndarray
    nominal_gains: np.ndarray
    errors: np.ndarray
    gain_error: float
    omega: float
    positions: np.ndarray | None
    times: np.ndarray | None
    duration: float | None
    max_steps: int

    def verdicts(self):
        result = pb.simulate(
            self.headings,
            self.nominal_gains * (1 + self.errors),
            omega=self.omega,
            positions=self.positions,
            times=self.times,
            duration=self.duration,
            max_steps=self.max_steps,
        )
        if self.gain_error:
            result["nominal_gain"] = result.gain.copy(data=self.nominal_gains)
            result.attrs["gain_error"] = self.gain_error
        result = result.rename(member="sample").assign_coords(sample=range(MEMBERS))
        return pb.check(result.assign_attrs(sampler="random"))

    def turned(self, random):
        turns = np.zeros(self.headings.shape[1])
        turns[random.integers(len(turns))] = 2 * np.pi * random.choice([-2, -1, 1, 3])
        return replace(self, headings=self.headings + turns)

    def relabelled(self, random):
        order = random.permutation(self.headings.shape[1])
        return replace(
            self,
            headings=self.headings[:, order],
            nominal_gains=self.nominal_gains[:, order],
            errors=self.errors[:, order],
            positions=None if self.positions is None else self.positions[order],
        )

    def scaled(self, random):
        """Larger gains make the same motion in less time."""
        scale = log_uniform(random, 0.01, 100)
        return replace(
            self,
            nominal_gains=self.nominal_gains * scale,
            omega=self.omega * scale,
            times=None if self.times is None else self.times / scale,
            duration=self.duration and self.duration / scale,
        )


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def draw_headings(random, agents):
    spread = np.radians(random.choice([log_uniform(random, 0.1, 360), 360], p=[0.8, 0.2]))
    starts = random.choice([1, MEMBERS])
    first = random.choice([random.uniform(-np.pi, np.pi), -spread])
    headings = first + spread * random.uniform(size=(starts, agents))
    return np.broadcast_to(headings, (MEMBERS, agents))


def draw_gains(random, agents):
    ratio = random.choice([1, 10, 100, 10_000])
    gains = log_uniform(random, 1, ratio, (MEMBERS, agents)) / np.sqrt(ratio)
    signs = random.choice(["positive", "mixed", "zeros"], p=[0.65, 0.25, 0.1])
    if signs != "positive":
        gains[random.uniform(size=gains.shape) < 1 / agents] *= -1 if signs == "mixed" else 0
    return gains


def draw(random):
    agents = random.choice([2, 2, 3, 3, 3, 3, 4, 5, 6, 7, 8])
    gains = draw_gains(random, agents)
    gain_error = random.choice([0, 0, 0.05, 0.3, 0.9])
    span = log_uniform(random, 3, 1000) / np.abs(gains).max()

    def sometimes(chance, value):
        return value if random.uniform() < chance else None

    return Drawn(
        headings=draw_headings(random, agents),
        nominal_gains=gains,
        errors=gain_error * random.uniform(-1, 1, gains.shape),
        gain_error=gain_error,
        omega=random.choice([0, random.normal()]),
        positions=sometimes(0.5 if agents == 2 else 0, random.normal(size=(agents, 2))),
        times=sometimes(0.4, np.linspace(0, span, random.integers(2, 30))),
        duration=sometimes(0.2, span),
        max_steps=random.choice([100, 1000, 10_000, 10_000]),
    )


@pytest.fixture(autouse=True)
def _every_violation_refutes(monkeypatch):
    """Stricter than the product, which first has DOP853 confirm one; and much quicker."""
    monkeypatch.setattr(Judge, "_try_violators", lambda *_: Decision("refuted"))
    # The figures beside a verdict take half of the time, and are tested elsewhere.
    monkeypatch.setattr(Judge, "_figures", lambda *_: {})
    monkeypatch.setattr(Judge, "_per_point", lambda *_: None)


@pytest.mark.parametrize("seed", range(STUDIES))
def test_a_drawn_study(seed):
    random = np.random.default_rng(seed)
    study = draw(random)
    verdicts = study.verdicts()
    assert not {claim for claim in TRUE if verdicts[claim].verdict == "refuted"}
    for change in (study.turned, study.relabelled, study.scaled):
        others = change(random).verdicts()
        changed = {
            claim: (verdicts[claim].verdict, others[claim].verdict)
            for claim in CLAIMS
            if verdicts[claim].verdict != others[claim].verdict
        }
        assert not changed, change.__name__
