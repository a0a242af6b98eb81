"""Confirms a violation with an independent integrator, rounds it, and says how to see it again."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim
from phasebalance.claims.decision import Assessment
from phasebalance.claims.requirement import Requirement
from phasebalance.model import built_in
from phasebalance.model.columns import Columns, Floats, agent_count
from phasebalance.model.dataset import variables_of
from phasebalance.model.settings import Settings, parameters
from phasebalance.simulation import integration, reference
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.finer_runs import has_white_noise, labels
from phasebalance.study.member_file import member_as_study
from phasebalance.study.study import Study
from phasebalance.tolerances import NUDGE, SAME_DIRECTION_WHEN_CONFIRMED

_TYPED_DIGITS = 7  # a number with no more than these was given, and not drawn
_VALUES_SEEN = 2**16  # to find the study's ranges


@dataclass(frozen=True)
class Referee:
    """Tries members that seem to violate one claim."""

    claim: Claim
    settings: Settings
    accuracy: Accuracy
    solutions: dict[Any, Columns] = field(default_factory=dict)  # several claims may share them

    def _batch(self, outcomes: Columns, member: Columns) -> Batch:
        return Batch(outcomes | labels(member, self.settings), self.settings, self.accuracy)

    def solved(self, member: Columns) -> Batch:
        """The member as the independent integrator solves it."""
        given = parameters(member, self.settings)
        key = tuple((name, values.tobytes()) for name, values in given.items())
        if key not in self.solutions:
            # A member that settled is followed until it does, however long the run allowed.
            patient = replace(self.settings, max_steps=None)
            self.solutions[key] = reference.integrate(given, patient)
        return self._batch(self.solutions[key], member)

    def _assessed(self, member: Columns) -> Assessment:
        """The claim's view of the member as the kernel runs it, with finer runs if need be."""
        outcomes = integration.integrate(parameters(member, self.settings), self.settings)
        return self.claim.assess(self._batch(outcomes, member))

    def fails(self, member: Columns) -> bool:
        return bool(self._assessed(member).failures().item())

    def objection(self, member: Columns) -> str:
        """Why a member is no counterexample; nothing if it is one."""
        if any(np.isnan(values).any() for values in parameters(member, self.settings).values()):
            return "its parameters are not finite"
        seen = self._assessed(member)
        if not seen.failures().item():
            return "it does not recur"
        solved = self.solved(member)
        if reference.gave_up(solved.columns).item():
            return "it is too costly for the independent integrator"
        if not self.claim.shown_by(solved).item():
            return "the independent integrator does not confirm it"
        if seen.unconverged.item() or self._survives_nudges(member, solved):
            return ""
        return "it does not survive a tiny nudge"

    def _survives_nudges(self, member: Columns, solved: Batch) -> bool:
        """A start of measure zero refutes nothing. Noise or chaos nudges a member enough."""
        names = self.claim.names_read(solved)
        is_of_the_start = isinstance(self.claim, Requirement) and not solved.outcomes_among(names)
        if is_of_the_start or has_white_noise(member, self.settings).item():
            return True
        # A nudge may leave the hypotheses, where they hold with equality. The outcome must stay.
        unconditional = replace(self, claim=replace(self.claim, hypotheses=()))
        states = self.settings.law.states if self.settings.is_written else ("heading",)
        pattern = np.cos(2.4 * np.arange(1, agent_count(member) + 1))  # unlike for each agent
        for nudge in (NUDGE * pattern, -NUDGE * pattern):
            starts = {f"initial_{state}": member[f"initial_{state}"] for state in states}
            # A written law may keep a state at 0 for good, as it would a head count.
            size = 0.0 if self.settings.is_written else 1.0
            nudged = {
                name: start + nudge * (size + np.abs(start)) for name, start in starts.items()
            }
            if not unconditional.fails(member | nudged):
                return False
        return True

    def agrees(self, member: Columns) -> bool:
        """Whether the independent integrator ends where the result says that the member did."""
        name, stored = built_in.DIRECTION, self._batch(member, member)
        apart = np.abs(self.solved(member).read(name) - member[name])
        allowed = 2 * stored.error(name, at_limit=True) + SAME_DIRECTION_WHEN_CONFIRMED
        return bool((apart <= allowed + 100 * stored.coarseness).all())

    def describe(self, member: Columns, found_at: int | None) -> dict[str, Any]:
        """A counterexample's values, the `command` that shows it, and any `study` for that."""
        solved = self.solved(member)
        example = built_in.describe(member, self.settings)
        example |= built_in.outcome(solved.columns, self.settings)
        example |= {
            "margin": self.claim.observe(solved.without_errors()).margin.item(),
            "found_at": found_at,
        }
        if solved.diverged.item():
            example["diverges"] = True
        claims = []
        if isinstance(claim := self.claim, Requirement):
            example["values"] = claim.require.readings(solved)
            claims.append((claim.id, claim.require.text, claim.when.text if claim.when else None))
            if claim.variables & built_in.BEFORE_ERRORS and not self.settings.is_written:
                claims = []  # a study of one member does not have them
        if command := built_in.command(member, self.settings):
            return example | {"command": command}
        study = member_as_study(member, self.settings, claims, f"A counterexample to {claim.id}")
        return example | {"command": f"phasebalance run {file_name(claim.id)}", "study": study}


def file_name(claim: str) -> str:
    """The name of the study file that holds a counterexample."""
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', claim)}.counterexample.toml"


def simplified(referee: Referee, member: Columns, study: Study | None) -> Columns:
    """A confirmed violator, with the fewest digits that leave it one."""
    settings = referee.settings
    names = [
        name
        for name, values in parameters(member, settings).items()
        if values.dtype.kind == "f" and values.ndim < 3
    ]
    if not settings.is_written:
        read = referee.claim.names_read(referee.solved(member))
        fixed = {
            name for scale in read & built_in.SCALED_BY.keys() for name in built_in.SCALED_BY[scale]
        }
        names = [name for name in names if name not in fixed]
    others = study.members(study.spread_sample(8 + _VALUES_SEEN // study.agents)) if study else {}
    variables = variables_of(settings)
    for digits in range(1, _TYPED_DIGITS):
        candidate = member | {
            name: _rounded(member[name], others.get(name), digits, variables[name].units == "rad")
            for name in names
            if name not in ("noise_key", "graph_index")
        }
        is_possible = settings.is_written or built_in.is_within_its_errors(candidate)
        if (
            is_possible
            and _distinct(candidate) == _distinct(member)
            and not referee.objection(candidate)
        ):
            return candidate
    return member


def _rounded(values: Floats, others: Floats | None, digits: int, is_angle: bool) -> Floats:
    shown = np.degrees if is_angle else np.asarray
    stored = np.radians if is_angle else np.asarray
    exact = shown(values)
    rounded = _to_digits(exact, digits)
    keep = np.isclose(_to_digits(exact, _TYPED_DIGITS), exact, rtol=1e-14, atol=0)
    if others is not None:
        seen = np.concatenate([exact, shown(others)])
        low, high = seen.min(axis=0), seen.max(axis=0)
        last_digit = 10.0 ** (np.floor(np.log10(np.where(keep, 1, np.abs(exact)))) + 1 - digits)
        rounded = np.where(rounded < low, _to_digits(rounded + last_digit, digits), rounded)
        rounded = np.where(rounded > high, _to_digits(rounded - last_digit, digits), rounded)
        outside = (rounded < low) | (rounded > high)
        if outside[~keep].any() and digits < _TYPED_DIGITS:
            rounded = np.where(
                outside, shown(_rounded(values, others, digits + 1, is_angle)), rounded
            )
        else:
            keep |= outside
    return np.where(keep, values, stored(rounded))


def _to_digits(values: Floats, digits: int) -> Floats:
    return np.reshape([float(f"{value:.{digits}g}") for value in values.flat], values.shape)


def _distinct(member: Columns) -> list[int]:
    """How many different places the agents start at, and how many values of each other state."""
    starts = {name: values for name, values in member.items() if name.startswith("initial_")}
    places = starts.pop("initial_x", 0) + 1j * starts.pop("initial_y", 0)
    return [len(np.unique(values)) for values in (places, *starts.values())]
