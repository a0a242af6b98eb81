"""`pb.rare`."""

from dataclasses import dataclass
from typing import Any

from phasebalance.claims.claim import Claim
from phasebalance.errors import InputError
from phasebalance.inquiry.estimation import FEWEST_MEMBERS, Estimate, Estimator
from phasebalance.inquiry.probe import Probe
from phasebalance.inquiry.question import Answer, StudySource, chosen_claim, chosen_seed, shown
from phasebalance.inquiry.workers import started
from phasebalance.model.inputs import whole
from phasebalance.sweep.runner import load_study
from phasebalance.text import paragraph

ESTIMATED, NOT_FOUND, UNRELIABLE = "estimated", "not-found", "unreliable"

_WIDEST_DOUBT = 1.5  # the factor by which undecided members may raise a rate that is given


@dataclass(frozen=True, repr=False)
class Rarity(Answer):
    """How often a claim fails, among the members that it applies to."""

    claim: str
    outcome: str  # "estimated", "not-found" or "unreliable"
    rate: float | None  # only where it has been earned
    interval: list[float]  # at 95 %; it allows for either outcome of undecided members
    members: int  # spent
    method: str  # that the rate and the interval come from
    counterexample: dict[str, Any] | None
    unit: str
    notes: list[str]

    def __repr__(self) -> str:
        low, high = self.interval
        between = f"between {low:.2g} and {high:.2g}" if low else f"below {high:.2g}"
        found = {
            ESTIMATED: f"{self.claim} fails at a rate of {self.rate or 0:.3g}:",
            NOT_FOUND: f"No failure of {self.claim} was found. Its rate is",
            UNRELIABLE: f"The rate at which {self.claim} fails could not be estimated. It is",
        }[self.outcome]
        spent = f"{self.members:,} members were spent in all."
        summary = f"{found} {between}, with 95 % confidence, by {self.method}. {spent}"
        parts = [paragraph(text) for text in (summary, *self.notes)]
        if self.counterexample:
            parts.append(shown(self.counterexample, self.unit))
        return "\n\n".join(parts)


def rare(
    study: StudySource,
    claim: Claim | str | None = None,
    *,
    require: str | None = None,
    when: str | None = None,
    members: int = 2_000_000,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Rarity:
    """Estimate how often a claim fails, even far below the rates that sampling reaches.

    Parameters
    ----------
    study
        The path of a study file, or its text. Each point of its grid is as likely as another.
    claim
        The id of a built-in claim or of one in the study, or a `Claim`.
    require, when
        In place of `claim`, a claim as text.
    members
        The most to spend.
    seed
        In place of the study's own.
    client, workers, progress
        As for `run`.

    Examples
    --------
    >>> study = "[agents]\\nheadings_deg = [0, 60]\\ngains = { uniform = [1, 2] }"
    >>> found = pb.rare(study, require="sum(gain) < 3.999", members=200_000, progress=False)
    >>> 3e-7 < found.rate < 7e-7
    True
    """
    loaded = load_study(study)
    chosen = chosen_claim(loaded, claim, require, when)
    seed = chosen_seed(loaded, seed)
    if (members := whole("members", members)) < FEWEST_MEMBERS:
        raise InputError(f"members must be at least {FEWEST_MEMBERS:,}; got {members:,}")
    if not loaded.random:
        raise InputError(
            "nothing in this study is random, so nothing has a rate; give a distribution or a "
            "gain_error, or use run to try every member"
        )
    probe = Probe.of(loaded, chosen)
    with started(client, workers, progress, members) as team:
        estimate = Estimator(probe, team, members, [seed]).estimate()
    return _rarity(chosen, estimate, team.members)


def _rarity(claim: Claim, estimate: Estimate, members: int) -> Rarity:
    method, surely, possibly, interval, is_earned, violators, notes = estimate
    examples = (probe.counterexample(sample) for probe, sample in violators)
    example = next(filter(None, examples), None)
    outcome = NOT_FOUND
    if example:
        outcome = ESTIMATED if is_earned else UNRELIABLE
    elif surely:
        outcome, interval = UNRELIABLE, [0.0, interval[1]]
        notes = [*notes, "Violations were seen, but the independent integrator confirms none."]
    if possibly > _WIDEST_DOUBT * surely:
        outcome = UNRELIABLE if surely or example else NOT_FOUND
        undecided = (
            f"About {possibly - surely:.2g} of the members are undecided, and may go either "
            "way: they did not settle, or their outcome changes with the step."
        )
        notes = [*notes, undecided]
    rate = float(surely) if outcome == ESTIMATED else None
    return Rarity(claim.id, outcome, rate, interval, members, method, example, claim.unit, notes)
