"""What a claim is."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from phasebalance.claims.batch import Batch, once_per_batch
from phasebalance.claims.decision import Assessment, Observation, decide
from phasebalance.compiler.fusion import fused
from phasebalance.model import built_in
from phasebalance.model.columns import Flags, Floats, Integers, Interval, Status, wrap
from phasebalance.tolerances import ROUNDING, WITHIN_REACH_OF_ROUNDING

ForEachMember = Callable[[Batch], Any]


class Hypothesis(NamedTuple):
    text: str  # completes "needs ..."
    test: ForEachMember


class Finding(NamedTuple):
    """What a claim about the whole sample makes of its counts."""

    details: dict[str, Any]
    remark: str = ""
    doubt: str = ""  # why the verdict can only be inconclusive
    rejected: bool = False  # by a statistical test


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A statement about each member that meets some hypotheses.

    The functions take a batch of members, on which every variable of the dataset is a NumPy
    array with the member as its first axis, and return one value for each member. They are also
    tried on values that are off by the measured errors, to find the members that need a finer run.

    Parameters
    ----------
    margin
        How far the member is from violating the claim; negative if it does.
    hypotheses
        Pairs of a description and a test. The claim applies to members that pass them all.
        A member that was cut short passes any test of its outcome, and is undecided.
    tolerance
        How negative a margin the claim allows. Numerical error needs none: that is measured.
    bound
        For a bound on the reference direction, its two ends: shows how much the sample fills.
    about_balancing
        Whether a stuck member is evidence. Otherwise only settled members are, unless the claim
        reads only parameters, recorded paths and measures.
    also_decided
        Which further members are evidence, however they ended.

    Examples
    --------
    >>> gentle = pb.Claim(id="gentle", margin=lambda batch: 1 - batch.peak_turn_rate)
    >>> pairs = pb.simulate(np.radians([0, 90]), gains=[[1, 1], [1.5, 1.5], [3, 3]])
    >>> pb.check(pairs, [gentle])["gentle"].violations
    1
    """

    id: str
    margin: ForEachMember
    statement: str = ""
    citation: str = ""
    hypotheses: tuple[tuple[str, ForEachMember], ...] = ()
    tolerance: ForEachMember = lambda batch: 0.0
    unit: str = "rad"
    bound: Callable[[Batch], Interval] | None = None
    about_balancing: bool = False
    also_decided: ForEachMember | None = None

    def assess(self, batch: Batch) -> Assessment:
        """Decide each member, by running those again whose margin lies within its error."""
        return decide(self, batch)

    def observe(self, batch: Batch, is_closer: bool = False) -> Observation:
        """What the batch's own values show. `is_closer` says that they come from a finer run."""
        from phasebalance.simulation.error_bounds import Sharpness

        with np.errstate(all="ignore"):  # formulas also see the members that they do not fit
            batch, is_late = _with_deadline(self, batch)
            applicable, excluded = self._applicable(batch)
            if not (applicable.any() or batch.outcomes_among(batch.names_read())):
                return Observation.of_nobody(batch.count, excluded)
            margin = self._allowed_margin(batch)
            names = batch.names_read()
            fall, rise, may_differ = self._effects_of_errors(batch, names, margin, applicable)
            rise += self._effect_of_rounding(batch, names, margin)
            known = self._known(batch, names, is_late, margin)
            is_open = ((margin - fall < 0) & (margin + rise >= 0)) | np.isinf(fall + rise)
            allowed = np.broadcast_to(self.tolerance(batch), batch.count)
        sharpness = [batch.sharpness(name) for name in names] if is_open.any() else []
        is_tie = is_open & (np.min(sharpness, axis=0, initial=Sharpness.EXACT) > Sharpness.ROUGH)
        glance = Observation(
            applicable,
            known,
            margin=margin - np.where(np.isfinite(allowed), allowed, 0.0),
            fails=~(margin >= 0) & ~is_tie,  # so that NaN never passes
            in_doubt=known & ((applicable & is_open & ~is_tie) | may_differ),
            error=np.maximum(fall, rise),
            tolerance=allowed + np.where(is_tie, np.maximum(fall, rise), 0.0),
            excluded=excluded,
        )
        return with_divergence(glance, batch, names, is_closer)

    def _allowed_margin(self, batch: Batch) -> Floats:
        margin = np.asarray(self.margin(batch), float) + self.tolerance(batch)
        return np.broadcast_to(margin, batch.count)

    def _effects_of_errors(
        self, batch: Batch, names: set[str], margin: Floats, applicable: Flags
    ) -> tuple[Floats, Floats, Flags]:
        """How far they can lower and raise the margin, and whether they decide a hypothesis."""
        fall, rise = np.zeros((2, batch.count))
        may_differ = np.zeros(batch.count, bool)
        for name in sorted(names):
            error = batch.generous_error(name)
            may_jump = np.isinf(error).reshape(batch.count, -1).any(axis=1)
            lowest, highest = margin, margin
            for values in _shifted(batch.read(name), np.where(np.isinf(error), 0.0, error)):
                shifted = batch.with_values({name: values})
                other = self._allowed_margin(shifted)
                may_jump |= np.isnan(other) != np.isnan(margin)
                lowest, highest = np.fmin(lowest, other), np.fmax(highest, other)
                may_differ |= self._applicable(shifted)[0] != applicable
            fall += np.where(may_jump, np.inf, np.nan_to_num(margin - lowest, posinf=np.inf))
            rise += np.nan_to_num(highest - margin, posinf=np.inf)
            if may_jump.any() and name in self._read_by_hypotheses(batch):
                may_differ |= may_jump
        return fall, rise, may_differ

    def _effect_of_rounding(self, batch: Batch, names: set[str], margin: Floats) -> Floats:
        """How far rounding of the parameters can raise a margin that is just below 0."""
        rise, is_close = np.zeros(batch.count), (margin < 0) & (margin > -WITHIN_REACH_OF_ROUNDING)
        for name in sorted(names & batch.known_at_the_start) if is_close.any() else ():
            values = batch.read(name)
            for shifted in _shifted(values, ROUNDING * np.abs(values) * (values.dtype.kind == "f")):
                rise = np.fmax(
                    rise, self._allowed_margin(batch.with_values({name: shifted})) - margin
                )
        return np.where(is_close, rise, 0.0)

    def _read_by_hypotheses(self, batch: Batch) -> set[str]:
        fresh = batch.with_values({})
        self._applicable(fresh)
        return fresh.names_read()

    def _known(self, batch: Batch, names: set[str], is_late: Flags, margin: Floats) -> Flags:
        from phasebalance.simulation.finer_runs import has_deadline

        ends = batch.ends_among(names)
        measures = {
            name + ending for name, _ in batch.settings.measures for ending in ("", "_margin")
        }
        if has_deadline(batch.settings):
            ends = ends & {"settling_time"} if batch.settings.is_written else ends - measures
        if not ends:
            return np.ones(batch.count, bool)
        known = self._ended(batch)
        if ends == {"settling_time"} and is_late.any():
            never = batch.with_values({"settling_time": np.full(batch.count, np.inf)})
            late_margin = self._allowed_margin(never)
            alike = ((late_margin >= 0) & (margin >= 0)) | ((late_margin < 0) & (margin < 0))
            alike &= self._applicable(never)[0] == self._applicable(batch)[0]
            known = known | (is_late & alike)
        return known

    def _ended(self, batch: Batch) -> Flags:
        ended = batch.settled
        if self.about_balancing:
            ended = ended | (batch.columns["status"] == Status.STUCK)
        return ended | self.also_decided(batch) if self.also_decided else ended

    def _applicable(self, batch: Batch) -> tuple[Flags, list[int]]:
        """Which members the claim applies to, and how many each hypothesis leaves out."""
        applicable = np.ones(batch.count, bool)
        left, excluded = batch.count, [0] * len(self.hypotheses)
        for place, (_, test) in enumerate(self.hypotheses):
            if left and not batch.all_meet(test):
                applicable &= batch.may_meet(test)
                excluded[place] = left - int(np.count_nonzero(applicable))
                left -= excluded[place]
        return applicable, excluded

    def names_read(self, batch: Batch) -> set[str]:
        fresh = batch.with_values({})
        with np.errstate(all="ignore"), suppress(AttributeError):
            self._applicable(fresh)
            self._allowed_margin(fresh)
        return fresh.names_read()

    def reads_limits(self, batch: Batch) -> bool:
        """Whether a finer run must go on beyond the tolerance, too."""
        reads = self.names_read(batch) & set(built_in.LIMITS)
        return batch.settings.duration is None and bool(reads)

    def needs(self, excluded: Integers | list[int]) -> str:
        """The hypotheses that left out some members."""
        texts = [text for (text, _), count in zip(self.hypotheses, excluded, strict=False) if count]
        return ", and ".join(texts or [text for text, _ in self.hypotheses])

    @property
    def is_about_the_sample(self) -> bool:
        """Whether it speaks of a sample as a whole, and so overrides the next three methods."""
        return type(self).conclude is not Claim.conclude

    def count(self, batch: Batch, decided: Flags, point: Integers, points: int) -> Floats:
        """Further counts, as a table that adds up over batches."""
        return np.zeros((0, 0))

    def conclude(self, counts: Floats) -> Finding:
        return Finding({})

    def shown_by(self, batch: Batch) -> Flags:
        """Which members are counterexamples, if their values are taken as they are."""
        seen = self.observe(batch.without_errors(), is_closer=True)
        return seen.applicable & seen.known & seen.fails & ~seen.in_doubt


def with_divergence(
    glance: Observation, batch: Batch, names: set[str], is_closer: bool
) -> Observation:
    """A member fails any claim on its outcome, once finer runs have diverged as well."""
    if not (batch.diverged.any() and batch.outcomes_among(names)):
        return glance
    diverged = batch.diverged & glance.applicable
    is_confirmed = is_closer & (batch.error("status") == 0)
    return glance._replace(
        known=glance.known | diverged,
        margin=np.where(diverged, -np.inf, glance.margin),
        fails=glance.fails | diverged,
        in_doubt=np.where(batch.diverged, diverged & ~is_confirmed, glance.in_doubt),
        error=np.where(diverged, np.inf, glance.error),
        tolerance=np.where(diverged, 0.0, glance.tolerance),
    )


def _with_deadline(claim: Claim, batch: Batch) -> tuple[Batch, Flags]:
    """A fresh batch, in which members that missed the deadline settle just after it; and those.

    A claim that has its own use for their NaN keeps it.
    """
    from phasebalance.simulation.finer_runs import has_deadline, values_of

    is_late = batch.cut_short & has_deadline(batch.settings)
    if not (is_late.any() and "settling_time" in claim.names_read(batch)):
        return batch.with_values({}), is_late & False
    is_late = is_late & np.isnan(claim._allowed_margin(batch))
    time = values_of(batch.columns, "settling_time", batch.settings)
    return batch.with_values(
        {"settling_time": np.where(is_late, time, batch.settling_time)}
    ), is_late


def _shifted(values: Any, error: Floats) -> Iterator[Floats]:
    """The values, off by their errors: all one way, and so that any two of a member's part."""
    if not error.any():
        return
    signs = [np.ones(())]
    for axis, length in enumerate(values.shape[1:], 1):
        place = np.arange(length).reshape(-1, *[1] * (values.ndim - axis - 1))
        signs += [1 - 2.0 * (place >> bit & 1) for bit in range((length - 1).bit_length())]
    for sign in signs:
        yield values + sign * error
        yield values - sign * error


def place_in(interval: Interval, direction: Floats) -> Floats:
    """A direction from 0 at the interval's low end to 1 at its high end, on the nearest turn."""
    return _place_between(direction, *interval)


@fused
def _place_between(direction: Floats, low: Floats, high: Floats) -> Floats:
    return np.asanyarray(0.5 + wrap(direction - (low + high) / 2) / (high - low))


@once_per_batch
def place_in_bound(batch: Batch, bound: Callable[[Batch], Interval]) -> Floats:
    return place_in(bound(batch), batch.read(built_in.DIRECTION))


@once_per_batch
def room_in_bound(batch: Batch, bound: Callable[[Batch], Interval]) -> Floats:
    return inside(bound(batch), batch.read(built_in.DIRECTION))


def inside(interval: Interval, direction: Floats) -> Floats:
    """The distance to the nearer end. It is negative only if no whole turn brings it inside."""
    return _room_between(direction, *interval)


@fused
def _room_between(direction: Floats, low: Floats, high: Floats) -> Floats:
    return np.asanyarray((high - low) / 2 - np.abs(wrap(direction - (low + high) / 2)))
