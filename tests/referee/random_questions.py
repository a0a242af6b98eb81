"""Random questions on random laws, each held against the oracle or a closed form.

The oracle's figures come from members of its own. They and the product's intervals are both taken
to four standard errors, so that chance is no fault. Exact rates count the intervals' misses too.
"""

import warnings
from collections import Counter, defaultdict
from itertools import count
from math import factorial
from unittest import mock

import formulas as f
import numpy as np
import oracle
import phasebalance as pb
from formulas import heard, name
from random_studies import TICKS, Drawn, Quantity, with_divergence, with_written_law
from scipy import stats
from truth import Bound, Truth

MEMBERS = 1000  # of the oracle, for each figure
ERRORS = 4
QUIET = {"workers": 1, "progress": False}
_RANGES = {"link_loss": (0.0, 0.8), "link_radius": (1.0, 4.0)}


class Oracle(Truth):
    """Rates and means, each with a range that allows for chance and for the oracle's step."""

    def divisions(self, finer=1):
        return (2 * finer, 8 * finer) if self.is_noisy else (finer, 2 * finer)

    def of(self, quantity):
        """With the axes (step, member), and NaN for a member that may diverge."""
        values = np.array([self.values(quantity, each) for each in self.divisions()])
        return np.where(self.divergence()[1], np.nan, values)

    def failures(self, bound):
        """With the axes (step, member): those that surely fail, and those that may."""
        passes, fails = bound.outcomes(self.of(bound.quantity), 0)
        return fails | self.divergence()[0], ~passes

    def rate(self, bound):
        surely, maybe = (flags.sum(axis=1) for flags in self.failures(bound))
        members, tail = len(self.inputs["index"]), stats.norm.sf(ERRORS)
        low = np.nan_to_num(stats.beta.ppf(tail, surely[1], members - surely[1] + 1))
        high = np.nan_to_num(stats.beta.isf(tail, maybe[1] + 1, members - maybe[1]), nan=1)
        # Values that crowd the bound may all cross it at a yet finer step.
        coarse, fine = self.of(bound.quantity)
        _, fails = bound.outcomes(np.array([fine, 2 * fine - coarse]), 0)
        bias = max(2 * np.ptp(surely), np.ptp(fails.sum(axis=1))) / members
        return max(low - bias, 0), min(high + bias, 1)


def mean_range(values):
    """From values with the axes (step, member)."""
    coarse, fine = values.mean(axis=1)
    half = ERRORS * stats.sem(values[1]) + 2 * abs(fine - coarse) + 1e-5 * abs(values).mean()
    return fine - half, fine + half


def widened(interval):
    """From 95 % to four standard errors."""
    low, high = interval
    return low - (high - low) / 2, high + (high - low) / 2


def overlap(one, other):
    return one[0] <= other[1] and other[0] <= one[1]


class Question:
    def __init__(self, kind, seed, folder):
        self.kind, self.seed, self.folder = kind, seed, folder
        self.counts, self.faults = Counter(), []
        self.drawn = Drawn(np.random.default_rng([seed, 1]))
        self.drawn.spread = self.drawn.pick([1, 1, 0.3])
        self.random = self.drawn.random

    def hold(self):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", pb.StudyWarning)
            getattr(self, f"_{self.kind.replace('-', '_')}")()
        self.counts.update([self.kind, *(f"questions with {x}" for x in self.drawn.features)])
        return self

    def expect(self, holds, fault, *figures):
        self.counts["figures compared"] += 1
        if not holds:
            self.faults.append((fault, self.kind, " ".join(map(str, figures))))

    def _draw_law(self, is_wanted=lambda drawn: True, may_diverge=False):
        """Half of the laws have noise or lost messages. Returns a quantity that varies."""
        needs_chance = self.random.random() < 0.5
        while True:
            drawn = Drawn(self.random)
            drawn.spread = self.drawn.spread
            with_written_law(drawn, sizes=(1, 2, 2, 3))
            if not is_wanted(drawn) or (needs_chance and not _has_chance(drawn)):
                needs_chance &= self.kind != "first-failure"
                continue
            if drawn.features & {"corners", "radius"} and "noise" not in drawn.features:
                drawn.file["integration"]["step"] = drawn.model.tick / 2  # or each takes thousands
            if may_diverge and self.random.random() < 0.2:
                with_divergence(drawn, 1.05)
            self.drawn, self.oracle = drawn, Oracle(drawn, drawn.fresh_inputs(MEMBERS))
            if varying := [each for each in drawn.quantities if self._varies(each)]:
                return drawn.pick(varying)

    def _varies(self, quantity):
        coarse, fine = self.oracle.of(quantity)[:, ~self.oracle.divergence()[1]]
        is_distinct = len(np.unique(fine.round(9))) > 0.9 * len(fine)
        return is_distinct and fine.std() > 5 * np.abs(fine - coarse).mean() + 1e-4

    def _bound(self, quantity, rate, truth=None, is_upper=None):
        """One that about this share of the members fail."""
        is_upper = self.random.random() < 0.7 if is_upper is None else is_upper
        values = (truth or self.oracle).of(quantity)[1]
        usable = values[np.isfinite(values)]
        value = float(np.quantile(usable, 1 - rate if is_upper else rate)) if len(usable) else 0.0
        value += 1e-4 * self.oracle.of(quantity)[1][~self.oracle.divergence()[1]].std().item()
        text = f"{quantity.text} {'<' if is_upper else '>'} {value}"
        if quantity.over_time and self.random.random() < 0.6:
            text = ("" if is_upper else "not ") + quantity.over_time.format(value)
        return Bound(quantity, value, is_upper, text)

    def _parameters(self):
        """By the name for --vary: the column, the agents in it, and a range. In random order."""
        found = {}
        for column, (low, high) in self.drawn.ranges.items():
            if (low < high).all() and column != "initial_w":
                stem, ends = column.removeprefix("initial_"), _RANGES.get(column, (-1.5, 1.5))
                agent = self.random.integers(self.drawn.model.agents)
                if low.ndim and self.random.random() < 0.5:
                    found[f"{stem}_{agent + 1}"] = column, np.s_[:, agent], ends
                else:
                    found[stem] = column, np.s_[:], ends
        return {key: found[key] for key in self.random.permutation(list(found)).tolist()}

    def _oracle_at(self, parameters, values):
        """The same members, but for these values."""
        inputs = {column: each.copy() for column, each in self.oracle.inputs.items()}
        for key, value in values.items():
            column, agents, _ = parameters[key]
            inputs[column][agents] = value
        return Oracle(self.drawn, inputs)

    def _ask(self, question, *arguments, **options):
        return question(self.drawn.write(self.folder), *arguments, **options, **QUIET)

    def _try_counterexample(self, example, bound=None):
        """Its own study must refute the claim again. The oracle must agree, where it can tell."""
        (self.folder / "again.toml").write_text(example["study"], encoding="utf-8")
        with pb.run(self.folder / "again.toml", **QUIET) as result:
            verdict = pb.check(result)["requirement"].verdict
        self.expect(verdict == "refuted", "a counterexample does not replay", verdict)
        self.counts["counterexamples replayed"] += 1
        if bound and not _has_chance(self.drawn):
            given = example["parameters"]
            inputs = self.drawn.fresh_inputs(2)
            inputs |= {key: np.array([given[key]] * 2) for key in inputs.keys() & given.keys()}
            passes, _ = Truth(self.drawn, inputs).outcomes(bound, finer=4)
            self.expect(not passes.any(), "a counterexample passes", given)

    def _try_rare(self, require, true, bound=None):
        found = self._ask(pb.rare, require=require, members=100_000)
        self.counts[f"rare: {found.outcome}, by {found.method}"] += 1
        low, high = found.interval
        factor = np.sqrt(high / low) if low else 2
        is_right = overlap((low / factor, high * factor), true)
        self.expect(is_right, "wrong rate", require, true, found.interval, found.notes)
        if true[0] == true[1]:
            self.counts.update({"intervals": 1, "intervals that miss": not low <= true[0] <= high})
        if found.counterexample:
            self._try_counterexample(found.counterexample, bound)

    def _rare(self):
        """A failure needs a member near one corner of the box. The oracle draws only there."""
        quantity = self._draw_law()
        inputs, distances = self.drawn.fresh_inputs(MEMBERS), []
        drawn = [key for key, (low, high) in self.drawn.ranges.items() if (low < high).all()]
        columns = self.random.permutation(drawn)[:3].tolist()
        size = self.drawn.log_uniform(1e-7, 1e-3) ** (1 / len(columns))
        within = size * self.random.dirichlet(np.ones(len(columns) + 1), MEMBERS).T
        for column, shares in zip(columns, within, strict=False):
            low, high = (ends.flat[0].item() for ends in self.drawn.ranges[column])
            inputs[column].reshape(MEMBERS, -1)[:, 0] = low + shares * (high - low)
            text = f"{column}_1" if inputs[column].ndim == 2 else column
            distances.append(f"({text} - {low}) / {high - low}")
        corner, volume = Oracle(self.drawn, inputs), size ** len(columns) / factorial(len(columns))
        bound = self._bound(quantity, self.random.uniform(0.2, 0.8), corner)
        require = f"{' + '.join(distances)} > {size} or {bound.text}"
        self._try_rare(require, volume * np.array(corner.rate(bound)), bound)

    def _rare_noise(self):
        """A linear law's outcome is normal. The oracle gives each random number's weight in it."""
        drawn, agents = self.drawn, self.drawn.pick([1, 2, 3])
        pace, x = drawn.pick([1, 0.01, 50]), name("x")
        tick, over_neighbours = 0.05 / pace, drawn.pick([f.sum_j, f.mean_j])
        own = f.delayed(x, 2 * tick) if drawn.has("holds", 0.3) else x
        rate = pace * (over_neighbours(heard("x") - x) - self.random.uniform(0, 1) * own + 0.2)
        if drawn.has("held noise", 0.4):
            rate = rate + pace * f.held_noise(4 * tick, 0)
        if "held noise" not in drawn.features or self.random.random() < 0.5:
            rate = rate + pace**0.5 * 0.5 * f.white_noise(0)
            drawn.features.add("noise")
        graph = drawn.graph(agents, may_be_directed=True) if agents > 1 else None
        drawn.model = oracle.Model({"x": rate}, agents, tick, TICKS, graph=graph)
        drawn.model.noise_places = int("noise" in drawn.features)
        drawn.file |= {"law": {"equations": f"x' = {rate.text}"}}
        drawn.file["agents"] = {"count": agents, "x": drawn.fixed("initial_x", range(agents))}
        drawn.file["integration"]["duration"] = TICKS * tick
        for key in ("delay", "period"):
            if drawn.has(key, 0.3):
                drawn.file["network"][key] = drawn.fixed(f"link_{key}", drawn.pick([2, 3]) * tick)
        kind, subject = drawn.pick(["final", "average"]), f.mean(name("agent") * x)
        drawn.file["measure"] = {"m": f"{kind}({subject.text})"}
        quantity = Quantity(
            kind, "m", lambda run: getattr(oracle.Window(run, 0, run.end), kind)(subject)
        )
        mean, spread = _normal_outcome(drawn, quantity)
        rate, sides = drawn.log_uniform(1e-8, 1e-3), drawn.pick([1, 1, 2])
        away = f"abs(m - {mean})" if sides == 2 else f"m - {mean}"
        self._try_rare(f"{away} < {spread * stats.norm.isf(rate / sides)}", (rate, rate))

    def _rare_loss(self):
        """Agents count the messages that they hear, and the sum of those is binomial."""
        drawn, agents, period = self.drawn, self.drawn.pick([2, 3]), self.drawn.log_uniform(0.01, 9)
        graph = drawn.graph(agents, may_be_directed=True)
        messages, loss = drawn.pick([4, 8, 16]), self.random.uniform(0.05, 0.4)
        sent = messages * (agents * (agents - 1) if graph is None else np.count_nonzero(graph))
        drawn.model = oracle.Model({}, agents, period, messages, graph=graph)
        drawn.file |= {"law": {"equations": "n' = sum_j(1 / link_weight) / link_period"}}
        drawn.file["agents"] = {"count": agents, "n": 0}
        drawn.file["network"] |= {"period": period, "loss": loss, "on_loss": "skip"}
        drawn.file["integration"]["duration"] = messages * period
        drawn.features |= {"period", "loss"}
        lost = min(stats.binom.isf(drawn.log_uniform(1e-8, 1e-4), sent, loss), sent - 1)
        rate = stats.binom.sf(lost, sent, loss)
        enough = f"sum(n) > {sent - lost - 0.5}"
        self._try_rare(drawn.pick(["final({})", "eventually({})"]).format(enough), (rate, rate))

    def _worsening(self, quantity, parameters, rate):
        """A parameter, its range, and a bound that this share fails three quarters of the way."""
        for key, (_, _, ends) in parameters.items():
            start, end = ends[:: self.drawn.pick([1, -1])]
            first, later = (
                self._oracle_at(parameters, {key: value}) for value in (start, _late(start, end))
            )
            rises = np.nanmedian(later.of(quantity)) > np.nanmedian(first.of(quantity))
            bound = self._bound(quantity, rate, later, bool(rises))
            if first.failures(bound)[1].mean() < rate / 3:
                break
        return key, start, end, bound

    def _threshold(self):
        quantity, parameters = self._draw_law(may_diverge=True), self._parameters()
        level = self.drawn.log_uniform(0.05, 0.5)
        key, start, end, bound = self._worsening(quantity, parameters, 1.5 * level)
        asked = {"require": bound.text, "vary": {key: (start, end)}, "rate": level}
        found = self._ask(pb.threshold, **asked, samples=2000)
        self.counts[f"threshold: {found.outcome}"] += 1
        near = level + ERRORS * np.sqrt(level * (1 - level) / 2000) * np.array([-1, 1])

        def expect_rate(value, wanted, fault):
            rate = self._oracle_at(parameters, {key: value}).rate(bound)
            self.expect(overlap(rate, wanted), fault, asked, f"at {value}: {rate}", found)

        if found.outcome == "fails-at-start":
            expect_rate(start, (near[0], 1), "does not fail at the start")
            return
        before, after = (found.interval or [end, end])[:: 1 if start < end else -1]
        if found.outcome == "found":
            expect_rate(after, (near[0], 1), "too low beyond the interval")
            if before != start:
                expect_rate(before, (0, near[1]), "too high before the interval")
        if (_late(start, end) - before) * (end - start) < 0 and not found.notes:
            expect_rate(_late(start, end), (0, near[1]), "a crossing is missed")

    def _first_failure(self):
        self.drawn.spread /= 5  # or some corner of the box fails from the start
        quantity = self._draw_law(lambda drawn: not _has_chance(drawn))
        if "measures" in self.drawn.features:  # or the corners of one take thousands of steps
            self.drawn.file["integration"] = {
                "duration": TICKS * self.drawn.model.tick,
                "step": self.drawn.model.tick / 2,
            }
        parameters = self._parameters()
        key, start, end, bound = self._worsening(quantity, parameters, 0.002)
        found = self._ask(pb.threshold, require=bound.text, vary={key: (start, end)})
        self.counts[f"first failure: {found.outcome}"] += 1
        if found.counterexample:
            self._try_counterexample(found.counterexample, bound)
        if found.passed is not None and not found.notes:
            _, fails = self._oracle_at(parameters, {key: found.passed}).outcomes(bound, finer=2)
            self.expect(not fails.any(), "members fail earlier", fails.sum(), bound.text, found)

    def _sensitivity(self):
        """Jansen's formulas, for one input and for chance."""
        quantity = self._draw_law()
        key, (column, agents, _) = next(iter(self._parameters().items()))
        groups = {"these": [key]} if agents == np.s_[:] else ()
        found = self._ask(pb.sensitivity, quantity.text, groups=groups, samples=2048)
        other = Oracle(self.drawn, self.drawn.fresh_inputs(MEMBERS))
        first, second = self.oracle.of(quantity), other.of(quantity)
        variance = np.hstack([first, second]).var(axis=1, keepdims=True)
        deviations = (first - first.mean()) ** 2 + (second - second.mean()) ** 2
        tried = {"these" if groups else key: (column, agents)}
        if "chance" in found.total or _has_chance(self.drawn):
            tried["chance"] = "noise_key", np.s_[:]
        for label, (column, agents) in tried.items():
            inputs = {each: values.copy() for each, values in self.oracle.inputs.items()}
            inputs[column][agents] = other.inputs[column][agents]
            mixed = Oracle(self.drawn, inputs).of(quantity)
            for squares, interval in (
                ((first - mixed) ** 2, found.total_interval[label]),
                (deviations - (second - mixed) ** 2, found.first_order_interval[label]),
            ):
                share = squares.mean(axis=1, keepdims=True) / 2 / variance
                true = mean_range(share + (squares - share * deviations) / 2 / variance)
                is_right = overlap(true, np.add(widened(interval), [-1e-3, 1e-3]))
                self.expect(is_right, "wrong index", quantity.text, label, true, interval)

    def _tune(self):
        quantity, parameters = self._draw_law(), self._parameters()
        vary = {key: parameters[key][2] for key in list(parameters)[: self.drawn.pick([1, 2])]}
        aim = float(np.quantile(self.oracle.of(quantity), self.random.uniform(0.2, 0.8)))
        limited = self.drawn.pick([each for each in self.drawn.quantities if self._varies(each)])
        bound, below = self._bound(limited, 0.15), self.drawn.pick([None, 0.1, 0.2])
        limit = {"require": bound.text, "below": below} if below else {}
        try:
            found = self._ask(pb.tune, vary, f"abs({quantity.text} - {aim})", **limit, samples=200)
        except pb.InputError as error:
            middle = self._oracle_at(parameters, {key: np.mean(vary[key]) for key in vary})
            self.expect(not np.isfinite(middle.of(quantity)).all(), "refused", error)
            return
        self.counts[f"tune: {found.outcome}"] += 1
        there = self._oracle_at(parameters, found.best or found.closest)
        costs = np.abs(there.of(quantity) - aim)
        if np.isfinite(costs).all():
            true = mean_range(costs)
            self.expect(overlap(true, widened(found.interval)), "wrong objective", true, found)
        if below:
            true = there.rate(bound)
            self.expect(overlap(true, widened(found.rate_interval)), "wrong rate", true, found)
            self.expect(not found.best or true[0] <= below, "the limit is broken", true, found)
        for _ in range(2):
            values = {key: self.random.uniform(*ends) for key, ends in vary.items()}
            rival = self._oracle_at(parameters, values)
            if below and rival.rate(bound)[1] > below / 2:
                continue
            gain = costs - np.abs(rival.of(quantity) - aim)
            is_better = (
                mean_range(gain)[0] > ERRORS * gain.std() / np.sqrt(200) + 0.02 * costs.mean()
            )
            self.expect(found.best and not is_better, "a better setting", values, found)

    def _paired(self):
        """Two values of one number, as an axis and as two runs."""
        quantity = self._draw_law(lambda drawn: not drawn.axis and _common(drawn), True)
        key, samples = self.drawn.pick(_common(self.drawn)), 200
        parameters, bound = {key: (key, np.s_[:], None)}, self._bound(quantity, 0.3)
        values = self.random.uniform(*_RANGES.get(key, (-1, 1.5)), 2).tolist()
        section = self.drawn.file["network" if key in _RANGES else "group"]
        self.drawn.file |= {"samples": samples, "claim": [{"id": "mine", "require": bound.text}]}
        section[key.removeprefix("link_")] = {"values": values}
        result = self.drawn.run(self.folder, paired=True)
        halves = [result.isel({key: place}) for place in (0, 1)]
        own = [Oracle(self.drawn, self.drawn.inputs_of(half)) for half in halves]
        drawn = (own[0].inputs.keys() & result.data_vars.keys()) - {key}
        is_shared = all(np.array_equal(own[0].inputs[x], own[1].inputs[x]) for x in drawn)
        self.expect(is_shared, "other draws")
        found = pb.compare(*halves).paired
        fresh = [self._oracle_at(parameters, {key: value}) for value in values]
        failures = [each.failures(bound)[0] * 1.0 for each in fresh]
        differences = {"mine": failures[1] - failures[0]}
        if quantity.text in found:
            differences[quantity.text] = fresh[1].of(quantity) - fresh[0].of(quantity)
        for label, changes in differences.items():
            changes, interval = changes[:, np.isfinite(changes).all(axis=0)], found[label].interval
            self.expect(
                overlap(mean_range(changes), widened(interval)),
                "wrong difference",
                label,
                mean_range(changes),
                interval,
            )
        if quantity.text in found:
            coarse, fine = own[1].of(quantity) - own[0].of(quantity)
            fine, error = (
                fine[np.isfinite(fine)],
                np.nanstd(fine - coarse) + 1e-4 * np.nanstd(own[0].of(quantity)),
            )
            width = np.ptp(found[quantity.text].interval) * np.sqrt(len(fine)) / 2 / 1.97
            self.expect(
                abs(width - fine.std()) < 0.1 * width + 3 * error, "wrong width", width, fine.std()
            )
        pooled, interval = sum(failures) / 2, pb.check(result)["mine"].interval
        self.expect(overlap(mean_range(pooled), widened(interval)), "wrong pooled rate", interval)
        least = 2 * 1.96 * pooled[1].std() / np.sqrt(samples)
        self.expect(np.ptp(interval) > 0.85 * least, "the pooled interval is too narrow", interval)
        runs = []
        for value in values:
            section[key.removeprefix("link_")] = value
            runs.append(self.drawn.run(self.folder))
        apart = pb.compare(*runs).paired
        for label in differences:
            is_alike = overlap(apart[label].interval, [found[label].difference] * 2)
            self.expect(is_alike, "two runs compare otherwise", apart[label], found[label])

    def _margin(self):
        """Late or sampled control, with gains on both sides of the margin."""
        drawn, agents = self.drawn, self.drawn.pick([2, 3])
        claim, key, limit = drawn.pick(
            [("delay-margin", "control_delay", np.pi / 2), ("sampling-margin", "control_period", 2)]
        )
        lag, lags, tolerance = drawn.log_uniform(0.01, 10), 150, drawn.pick([1e-4, 1e-7])
        steering = -name("gain") * f.sum_j(f.sin(heard("heading") - name("heading"))) / agents
        rate = (f.delayed if key == "control_delay" else f.held)(steering, lag)
        drawn.model, drawn.spread = oracle.Model({"heading": rate}, agents, lag, lags), 1
        usual, near = limit / lag * (agents - 1), drawn.pick([0.003, 0.003, 1])
        balanced = 2 * np.pi * np.arange(agents) / agents + self.random.uniform(-9, 9)
        drawn.ranges["initial_heading"] = balanced - near, balanced + near
        drawn.file["agents"] = {
            "headings_rad": [{"uniform": [each - near, each + near]} for each in balanced.tolist()],
            "gains": drawn.varied("gain", 0.3 * usual, 1.5 * usual, agents),
            "omega": drawn.pick([0, 0.2 / lag]),
            key: lag,
        }
        drawn.file["integration"] = {"duration": lags * lag, "tolerance": tolerance}
        result = drawn.run(self.folder)
        verdict = pb.check(result, [claim])[claim]
        self.counts["members under a margin's claim"] += verdict.applicable
        self.expect(not verdict.violations, "a true claim is violated", verdict.to_dict())
        run = oracle.Run(drawn.model, drawn.inputs_of(result), 4)
        order = f.Formula(
            "", lambda now: abs(np.exp(1j * now.value("heading")).mean(-3, keepdims=True))
        )
        last = oracle.Window(run, run.end - 5 * lag, run.end).highest(order)
        settled = result["status"].values.ravel() == 0
        is_wrong = np.where(settled, last > 1e3 * tolerance, last < tolerance / 10)
        self.expect(not is_wrong.any(), "wrong status", np.flatnonzero(is_wrong))


KINDS = (
    *("rare", "threshold", "sensitivity", "tune", "paired"),
    *("rare-noise", "rare-loss", "first-failure", "margin"),
)


def _has_chance(drawn):
    return "loss" in drawn.features or "noise(" in drawn.file["law"]["equations"]


def _late(start, end):
    return start + 0.75 * (end - start)


def _common(drawn):
    """The numbers that are drawn once for all agents."""
    return [key for key, (low, high) in drawn.ranges.items() if not low.ndim and low < high]


def _normal_outcome(drawn, quantity):
    """Its mean and spread. Member 0 has no noise, and each other has one random number of 1."""
    members, numbers = 512, count(1)
    member_of = defaultdict(lambda: next(numbers))

    def impulses(keys, level, steps, agents):
        found = np.zeros((np.size(steps), agents, len(keys)))
        for row, step in enumerate(np.ravel(steps)):
            for agent in range(agents):
                found[row, agent, member_of[level, step, agent]] = 1
        return found

    with mock.patch.object(oracle, "normals", impulses):
        mean, *others = Truth(drawn, drawn.fresh_inputs(members)).values(quantity, 4).tolist()
    return mean, float(np.linalg.norm(np.subtract(others, mean)))
