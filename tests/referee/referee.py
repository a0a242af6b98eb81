"""Runs random studies, and holds each verdict against the oracle.

Run it as `make referee`, or as `python tests/referee/referee.py FIRST_SEED STUDIES`. With
`--questions` it asks a question of each study, in place of a verdict.
"""

import argparse
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import phasebalance as pb
from phasebalance.claims import tally
from phasebalance.simulation import reference
from phasebalance.storage.members import Reader
from phasebalance.verdicts.judge import Decision, Judge
from random_questions import KINDS, Question
from random_studies import MEMBERS, draw
from scipy import stats
from truth import Bound, Truth

FRESH_MEMBERS = 160  # of the oracle's own, which give the bounds and the true rates
CONFIRMING_EVERY = 10  # studies; confirming and rounding a counterexample take long


@dataclass
class Trial:
    """One random study, judged by the product and by the oracle."""

    seed: int
    folder: Path
    counts: Counter = field(default_factory=Counter)
    faults: list = field(default_factory=list)

    def __post_init__(self):
        self.drawn = draw(self.seed)
        self.random = self.drawn.random

    def _run(self, **more):
        return self.drawn.run(self.folder, **more)

    def _bounds(self, quantity):
        """One at a quantile of fresh members, and one a hair from one of the study's own."""
        values, errors = self.truth.with_errors(quantity)
        fresh = self.fresh.values(quantity, self.fresh.divisions()[0])
        is_finite, is_upper = np.isfinite(values), bool(self.random.random() < 0.7)

        def bound(value, true_rate=None):
            text = f"{quantity.text} {'<' if is_upper else '>'} {value}"
            if quantity.over_time and self.random.random() < 0.5:
                text = ("" if is_upper else "not ") + quantity.over_time.format(value)
            return Bound(quantity, value, is_upper, text, true_rate)

        if quantity.kind == "settling_time" and np.isinf(values).any():
            duration = self.drawn.file["integration"].get("duration")
            if duration:
                yield Bound(quantity, duration, True, f"settling_time < {duration}")
        if not is_finite.any() or not np.isfinite(fresh).any():
            return
        usable = fresh[np.isfinite(fresh)]
        value = float(np.quantile(usable, self.random.uniform(0.1, 0.9)))
        is_sharp = 0.3 * usable.std() > np.median(errors[is_finite]) and not np.isnan(fresh).any()
        is_tied = np.isclose(usable, value, rtol=1e-9, atol=1e-11).sum() > 1
        failing = np.mean(
            (fresh > value if is_upper else fresh < value) | self.fresh.divergence()[0]
        )
        yield bound(value, failing if is_sharp and not is_tied else None)
        near = self.random.choice(np.flatnonzero(is_finite))
        hair = errors[near] * 10 ** self.random.uniform(0.3, 3) * self.random.choice([-1, 1])
        if np.isfinite(hair):
            yield bound(float(values[near] + hair))

    def _complaints(self, bound, verdict, each, finer):
        passes, fails = self.truth.outcomes(bound, finer)
        violated, undecided = each
        wrong = np.flatnonzero(~undecided & np.where(violated, passes, fails))
        if len(wrong):
            yield "wrong members", f"members {wrong.tolist()} are decided the wrong way"
        unconverged = undecided.sum() - verdict.undecided  # counted, but only in distribution
        least = verdict.violations - unconverged
        most = verdict.violations + verdict.undecided + unconverged
        if least > (~passes).sum() or most < fails.sum():
            told = f"{verdict.violations} violations and {verdict.undecided} undecided"
            yield "wrong count", f"{told}, where {fails.sum()} fail and {passes.sum()} pass"
        if (verdict.verdict == "holds" and fails.any()) or (
            verdict.verdict == "refuted" and passes.all()
        ):
            yield "false verdict", verdict.verdict
        is_deadline = (
            bound.text == f"settling_time < {self.drawn.file['integration'].get('duration')}"
        )
        if is_deadline and (undecided & fails).sum() > fails.sum() / 2 > 1:
            yield "missed deadline left undecided", f"{(undecided & fails).sum()} members"

    def _verdict(self, bound, result):
        """And, as seen on the way to it, which members are violators and which are undecided."""
        each, count = {}, tally._tally

        def watched(claim, batch, seen, *others):
            """A member in doubt may be put aside, and counted again later."""
            outcomes = zip(seen.violated, ~seen.decided, strict=True)
            if claim.id in ("mine", "requirement"):
                each.update(zip(batch.index.tolist(), outcomes, strict=True))
            return count(claim, batch, seen, *others)

        with mock.patch.object(tally, "_tally", watched):
            if self.random.random() < 0.15:
                claim = {"id": "mine", "require": bound.text}
                verdict = pb.check(self._run(keep="summary", claim=[claim]), ["mine"])["mine"]
            else:
                verdict = pb.check(result, require=bound.text)["requirement"]
        return verdict, np.transpose([each[index] for index in range(MEMBERS)])

    def _judge(self, bound, result):
        verdict, each = self._verdict(bound, result)
        # The oracle looks closer before it complains. It sees a noisy path only at its own steps.
        *first_looks, last_look = (1, 8, 32) if self.truth.is_noisy else (1, 8)
        if all(any(self._complaints(bound, verdict, each, finer)) for finer in first_looks):
            for kind, text in self._complaints(bound, verdict, each, last_look):
                self.faults.append((kind, bound.quantity.kind, f"{bound.text}: {text}"))
        passes, fails = self.truth.outcomes(bound)
        undecided, is_clear = each[1], passes | fails
        self.counts.update({"requirements": 1, f"verdict {verdict.verdict}": 1, "members": MEMBERS})
        self.counts["members that diverge"] += int(self.truth.divergence()[0].sum())
        self.counts["members undecided"] += int(undecided.sum())
        self.counts["members compared"] += int((is_clear & ~undecided).sum())
        self.counts["members undecided, though clear to the oracle"] += int(
            (is_clear & undecided).sum()
        )
        if bound.true_rate is not None:
            self.counts["intervals"] += 1
            low, high = verdict.interval
            self.counts["intervals that miss"] += int(not low <= bound.true_rate <= high)

    def _try_confirming_integrator(self, quantity, result):
        """On the first member. Under noise it is only as near as its own step allows."""
        reader = Reader(result)
        solved = reference.integrate(reader.member(0), reader.settings)
        found = np.nan if reference.gave_up(solved).item() else quantity.found_in(solved).item()
        self.counts["members confirmed"] += 1
        for finer in (1, 8):
            values, errors = self.truth.with_errors(quantity, finer)
            errors = errors * (4 if self.truth.is_noisy else 1) + 1e-5 * np.abs(values)
            if not abs(found - values[0]) > np.nan_to_num(errors[0], nan=np.inf, posinf=0):
                self.counts["members that the confirming integrator gave up"] += int(
                    np.isnan(found)
                )
                return
        text = f"{quantity.text} is {values[0]} ± {errors[0]:.1g}, and not {found}"
        self.faults.append(("confirming integrator", quantity.kind, text))

    def _try_statuses(self, result):
        if "own step" in self.drawn.features:  # a long one can step over the blow-up
            return
        status = result["status"].transpose("sample", ...).values.ravel()
        diverged = status == 3
        surely, maybe = self.truth.divergence()
        if (diverged & ~maybe).any() or (surely & (status == 0)).any():
            self.faults.append(("status", "divergence", f"{diverged.sum()} for {surely.sum()}"))

    def _try_stored_values(self, quantity, result):
        """Finer runs can put a verdict right, and so hide that the stored values are far off."""
        is_rough = self.drawn.features & {"noise", "own step", "own accuracy"}
        has_duration = "duration" in self.drawn.file["integration"]
        if is_rough or not has_duration or quantity.kind == "settling_time":
            return
        values, errors = self.truth.with_errors(quantity)
        stored = quantity.found_in(result.transpose("sample", ..., "agent"))
        is_off = np.abs(stored - values) > errors + 0.01 * np.abs(values) + 1e-3
        is_off &= ~self.truth.divergence()[1]
        if is_off.mean() > 0.25:
            self.faults.append(("stored values", quantity.kind, f"{is_off.sum()} are far off"))

    def hold(self):
        confirms = self.seed % CONFIRMING_EVERY == 0
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            stack.enter_context(np.errstate(all="ignore"))
            warnings.simplefilter("ignore", UserWarning)
            if not confirms:
                stack.enter_context(_without_confirming())
            result = self._run()
            self.truth = Truth(self.drawn, self.drawn.inputs_of(result))
            self.fresh = Truth(self.drawn, self.drawn.fresh_inputs(FRESH_MEMBERS))
            quantity = self.drawn.pick(self.drawn.quantities)
            for bound in self._bounds(quantity):
                self._judge(bound, result)
            self._try_statuses(result)
            self._try_stored_values(quantity, result)
            if self.seed % 3 == 0 and not self.truth.divergence()[1][0]:
                self._try_confirming_integrator(quantity, result)
        self.counts.update(["studies", *(f"studies with {each}" for each in self.drawn.features)])
        return self


def _without_confirming():
    """Every violation then refutes, which is stricter than the product."""
    return mock.patch.object(Judge, "_try_violators", return_value=Decision("refuted"))


def covers(counts):
    """Whether intervals miss no more than 1 time in 20, as far as so many can show."""
    return stats.binom.sf(counts["intervals that miss"] - 1, counts["intervals"], 0.05) > 1e-3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("studies", type=int)
    parser.add_argument("--folder", type=Path, help="where to leave the last study's file")
    parser.add_argument("--questions", nargs="*", choices=KINDS, help="all kinds, or just these")
    given, counts, faults = parser.parse_args(), Counter(), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(given.first_seed, given.first_seed + given.studies):
            folder = given.folder or Path(scratch)
            if given.questions is None:
                trial = Trial(seed, folder)
            else:
                kinds = given.questions or KINDS
                trial = Question(kinds[seed % len(kinds)], seed, folder)
            try:
                trial.hold()
            except Exception:
                trial.faults.append(("error", "any", traceback.format_exc(-3, chain=False)))
            counts += trial.counts
            faults.update({f"{kind}, of {quantity}" for kind, quantity, _ in trial.faults})
            for kind, _, text in trial.faults:
                print(f"seed {seed} {sorted(trial.drawn.features)}: {kind}: {text}", flush=True)
    for name, count in [*sorted(counts.items()), *sorted(faults.items())]:
        print(f"{count:10,} {name}")
    print(f"{time.process_time():10,.0f} processor seconds")
    if faults or not covers(counts):
        raise SystemExit("The referee found faults." if faults else "The intervals miss too often.")


if __name__ == "__main__":
    main()
