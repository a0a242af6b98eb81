"""Shrinks a counterexample under the paper's law to whole degrees and whole gains.

A theorem speaks of all groups, so any simple group may refute it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.counterexample import Referee
from phasebalance.model.built_in import principal
from phasebalance.model.columns import Columns, agent_count, concatenate, select
from phasebalance.model.settings import parameters
from phasebalance.simulation.integration import integrate
from phasebalance.theorems.hypotheses import BUILT_IN

_MOST_AGENTS_SHRUNK = 20
_VARIANTS = 48  # of each coarseness, rounded up or down at random
_WHOLE_DEGREES = (30, 10, 5, 1)
_LEAST_GAINS = (1, 2, 3, 5, 10, 20, 100)
_MOST_TRIED = 6  # of the rounded candidates, by the independent integrator


def shrink(referee: Referee, members: list[Columns]) -> Columns:
    """The roundest confirmed counterexample near some violators. The first is confirmed."""
    confirmed, settings = members[0], referee.settings
    is_built_in = BUILT_IN.test(Batch(confirmed, settings, referee.accuracy))
    # Rounding renumbers agents and rescales time, which the general law does not allow.
    if not is_built_in or settings.is_general(confirmed) or settings.measures:
        return confirmed
    if agent_count(confirmed) > _MOST_AGENTS_SHRUNK:
        return confirmed
    names = _needed(referee, confirmed)
    violators = [{name: member[name] for name in names} for member in members]
    candidates = concatenate(near for member in violators for near in _roundings(member))
    # Rounding rescales the gains, so each candidate needs a step of its own.
    settings = replace(settings, step=None, max_steps=5000)
    seen = referee.claim.observe(Batch(integrate(candidates, settings), settings, referee.accuracy))
    is_clear = seen.margin < -10 * (seen.error + seen.tolerance)
    failing = np.flatnonzero(seen.applicable & seen.known & is_clear)
    roundest_first = failing[np.argsort(_clutter(candidates)[failing], kind="stable")]
    for place in roundest_first[:_MOST_TRIED]:
        candidate = select(candidates, [place])
        if not referee.objection(candidate):
            return candidate
    return confirmed


def _needed(referee: Referee, member: Columns) -> Columns:
    """A violator's parameters, without those that the claim never looks at."""
    for names in (("nominal_gain", "gain_error"), ("initial_x", "initial_y")):
        fewer = {name: values for name, values in member.items() if name not in names}
        with suppress(AttributeError):
            if referee.fails(fewer):
                member = fewer
    return parameters(member, referee.settings)


def _in_rising_order(member: Columns) -> Columns:
    """With its headings in (−π, π], and its agents numbered by them."""
    member = member | {"initial_heading": principal(member["initial_heading"])}
    order = np.argsort(member["initial_heading"].ravel(), kind="stable")
    return {
        name: values[:, order] if values.ndim == 2 else values for name, values in member.items()
    }


def _roundings(member: Columns) -> Iterator[Columns]:
    """Neighbours with whole degrees and whole gains. Scaling all gains only rescales time."""
    random = np.random.default_rng(0)
    member = _in_rising_order(member)
    degrees = np.degrees(member["initial_heading"])
    gain = member["gain"]
    sizes = np.abs(member.get("nominal_gain", gain))
    smallest = sizes[sizes > 0].min() if sizes.any() else 1.0
    shape = (_VARIANTS, gain.size)
    variant = np.arange(_VARIANTS)
    origins = {0.0, degrees.min()}
    for origin, coarseness, least_gain in product(origins, _WHOLE_DEGREES, _LEAST_GAINS):
        near = select(member, np.zeros(_VARIANTS, int))
        scale = least_gain / smallest

        shift = np.where(degrees == origin, 0.0, random.uniform(-1, 1, shape))
        shift[variant % 2 == 0] = 0
        whole = np.rint((degrees - origin) / coarseness + shift)
        near["initial_heading"] = np.radians(whole * coarseness)

        jitter = random.uniform(0.7, 1.3, shape)
        jitter[(variant == 0) | (least_gain >= 10)] = 1
        near["gain"] = np.rint(gain * scale * jitter)

        one_digit = float(f"{member['omega'].item() * scale:.1g}")
        near["omega"] = np.where(variant % 3 == 2, 0.0, one_digit)

        if "nominal_gain" in member:
            near["nominal_gain"] = np.rint(near["nominal_gain"] * scale)
            in_twentieths = np.ceil(near["gain_error"] * 20 - 1e-9) / 20
            near["gain_error"] = np.minimum(in_twentieths, 0.99)
        else:  # half of them try gains that keep no more than their signs
            small = np.sign(gain) * random.integers(1, 9, shape)
            near["gain"][variant >= _VARIANTS // 2] = small[variant % 2 == 0]
        for name in near.keys() & {"initial_x", "initial_y"}:
            near[name] = np.rint(near[name])
        yield near


def _clutter(members: Columns) -> Any:
    """Lower for rounder numbers."""
    degrees = np.rint(np.degrees(members["initial_heading"]))
    odd = sum(np.count_nonzero(degrees % coarseness, axis=1) for coarseness in (360, 30, 10, 5))
    unsorted = np.count_nonzero(np.diff(degrees, axis=1) < 0, axis=1)
    gains = 2 * np.log2(1 + np.abs(members["gain"])).sum(axis=1)
    turning = np.where(members["omega"] == 0, 0, 2)
    return odd + unsorted + gains + turning
