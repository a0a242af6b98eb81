"""Confirms a violation with an independent integrator, and shrinks it to round numbers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from phasebalance.model.columns import Columns, concatenate, parameters, select
from phasebalance.model.laws import GENERAL_COLUMNS, graph_of
from phasebalance.model.quantities import principal
from phasebalance.model.settings import Settings
from phasebalance.simulation import integration, reference
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.general_law import is_noisy
from phasebalance.text import listed
from phasebalance.verdicts.batch import Batch
from phasebalance.verdicts.claim import Claim

NUDGE = 1e-6
_FINER = 4  # divides the step
_MOST_AGENTS_SHRUNK = 20
_MOST_EDGES_TOLD = 1000
_VARIANTS = 48  # of each coarseness, rounded up or down at random
_WHOLE_DEGREES = (30, 10, 5, 1)
_LEAST_GAINS = (1, 2, 3, 5, 10, 20, 100)
_MOST_TRIED = 6  # of the rounded candidates, by the independent integrator


@dataclass(frozen=True)
class Referee:
    """Tries members that seem to violate one claim."""

    claim: Claim
    settings: Settings
    accuracy: Accuracy
    solutions: dict[Any, Columns] = field(default_factory=dict)  # several claims may share them

    def solved(self, member: Columns) -> Batch:
        given = parameters(member, self.settings)
        key = tuple((name, values.tobytes()) for name, values in given.items())
        if key not in self.solutions:
            # A member that settled is followed until it does, however long the run allowed.
            patient = replace(self.settings, max_steps=None)
            self.solutions[key] = reference.integrate(given, patient)
        solved = dict(self.solutions[key])
        if "precision" in member:  # its parameters are no finer for being integrated again
            solved["precision"] = member["precision"]
        if "gain_scale" in member:  # a user's claim may speak of it
            solved["gain_scale"] = member["gain_scale"]
        return Batch(solved, self.settings, self.accuracy)

    def objection(self, member: Columns) -> str:
        """Why a member is no counterexample; nothing if it is one."""
        if not all(
            np.isfinite(values).all() for values in parameters(member, self.settings).values()
        ):
            return "its parameters are not finite"
        if not self.claim.shown_by(self.solved(member)).item():
            return "DOP853 does not confirm it"
        # A nudge may leave the hypotheses, where they hold with equality. The outcome must stay.
        unconditional = replace(self.claim, hypotheses=())
        pattern = np.cos(2.4 * np.arange(1, member["gain"].size + 1))  # unlike for each agent
        for nudge in (NUDGE * pattern, -NUDGE * pattern):
            nudged = member | {
                "gain": member["gain"] * (1 + nudge),
                "initial_heading": member["initial_heading"] + np.flip(nudge) / 1e4,
            }
            if not unconditional.assess(self.solved(nudged)).violated.item():
                return "it does not survive a tiny nudge of the gains"
        return ""

    def fails_when_finer(self, member: Columns) -> bool:
        """Whether the step's error hides a violation. With noise, any path is as good."""
        if is_noisy(member):
            return False
        finer = member | integration.integrate(
            parameters(member, self.settings), self.settings, refine=_FINER
        )
        return bool(self.claim.assess(Batch(finer, self.settings, self.accuracy)).violated.item())

    def agrees(self, member: Columns) -> bool:
        """Whether DOP853 ends where the result says that the member did."""
        solved = self.solved(member)
        error = np.abs(solved.reference_direction - member["reference_direction"])
        return bool((error <= 2 * solved.heading_tolerance).all())

    def _needed(self, member: Columns) -> Columns:
        """A violator's parameters, without those that the claim never looks at."""
        for names in (("nominal_gain", "gain_error"), ("initial_x", "initial_y")):
            fewer = {name: values for name, values in member.items() if name not in names}
            with suppress(AttributeError):
                again = integration.integrate(parameters(fewer, self.settings), self.settings)
                if self.claim.assess(Batch(again, self.settings, self.accuracy)).violated.item():
                    member = fewer
        return parameters(member, self.settings)

    def shrink(self, members: list[Columns]) -> Columns:
        """The roundest confirmed counterexample near some violators. The first is confirmed."""
        confirmed, *_ = members
        _, agents = confirmed["gain"].shape
        # Rounding renumbers agents and rescales time, which the general law does not allow.
        if agents > _MOST_AGENTS_SHRUNK or self.settings.is_general(confirmed):
            return confirmed
        names = self._needed(confirmed)
        violators = [{name: member[name] for name in names} for member in members]
        candidates = concatenate(near for member in violators for near in _roundings(member))
        # Rounding rescales the gains, so each candidate needs a step of its own.
        settings = replace(self.settings, step=None, max_steps=5000)
        batch = Batch(integration.integrate(candidates, settings), settings, self.accuracy)
        seen = self.claim.assess(batch)
        failing = np.flatnonzero(seen.violated & (seen.margin < -10 * seen.tolerance))
        roundest_first = failing[np.argsort(_clutter(candidates)[failing], kind="stable")]
        for place in roundest_first[:_MOST_TRIED]:
            candidate = select(candidates, [place])
            if not self.objection(candidate):
                return candidate
        return confirmed

    def describe(self, member: Columns, shrunk_from: int) -> dict[str, Any]:
        solved = self.solved(member)
        margin = self.claim.assess(solved).margin.item()
        told = describe(parameters(member, self.settings), self.settings)
        return told | {
            "reference_direction_deg": np.degrees(solved.reference_direction).item(),
            "margin": margin,
            "found_at": shrunk_from,
            "command": command(told | {"found_at": shrunk_from}, self.settings),
        }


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


def describe(member: Columns, settings: Settings) -> dict[str, Any]:
    """A member's parameters, as plain values."""
    own = select(member, 0)
    degrees = np.round(np.degrees(own["initial_heading"]), 12) + 0.0  # which turns −0 into 0
    told = {
        "headings_deg": degrees.tolist(),
        "gains": own["gain"].tolist(),
        "omega": float(own["omega"]),
        "law": settings.law if isinstance(settings.law, str) else list(settings.law),
    }
    if "initial_x" in own and "initial_y" in own:
        told["positions"] = np.column_stack([own["initial_x"], own["initial_y"]]).tolist()
    if "nominal_gain" in own and "gain_error" in own:
        told["nominal_gains"] = own["nominal_gain"].tolist()
        told["gain_error"] = float(own["gain_error"])
    return told | _general_parts(own, settings) if settings.is_general(member) else told


def _general_parts(own: Columns, settings: Settings) -> dict[str, Any]:
    """With the duration and the step, on which its noise and its measures depend."""
    names = (*GENERAL_COLUMNS, "noise_key", "graph_index")
    told = {name: own[name].tolist() for name in names if name in own}
    graph = graph_of(own, settings)
    if graph and len(graph.weights) <= _MOST_EDGES_TOLD:
        edges = np.column_stack([graph.senders + 1, graph.listeners + 1, graph.weights])
        told["edges"] = edges.tolist()
    if settings.normalise != "agents":
        told["normalise"] = settings.normalise
    given = {"duration": settings.duration, "step": settings.step}
    return told | {name: value for name, value in given.items() if value}


def command(told: dict[str, Any], settings: Settings) -> str:
    """The command line that simulates a described member."""
    if settings.graphs and not told.get("edges"):  # too many to type, or none
        return f"phasebalance replay RESULT.nc {told.get('found_at', 'INDEX')}"
    options = {
        "headings": told["headings_deg"],
        "gains": told["gains"],
        "omega": told["omega"] or None,
        "positions": told.get("positions"),
        "nominal-gains": told.get("nominal_gains"),
        "gain-error": told.get("gain_error"),
    }
    for name in (*GENERAL_COLUMNS, "edges", "duration", "step"):
        options[name.replace("_", "-")] = told.get(name)
    words = [
        f"--{name} {listed(np.ravel(values), 15, ',')}"
        for name, values in options.items()
        if values is not None
    ]
    if settings.law != "balance":
        law = settings.law if isinstance(settings.law, str) else listed(settings.law, 15, ",")
        words.append(f"--law {law}")
    for name in ("noise_key", "normalise"):
        if name in told:
            words.append(f"--{name.replace('_', '-')} {told[name]}")
    words += [f"--measure {name}" for name in settings.measure]
    return " ".join(["phasebalance simulate", *words])
