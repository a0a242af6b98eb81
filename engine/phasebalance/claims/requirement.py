"""A user's own claim, written as text: `[[claim]]` in a study file, or `check --require`."""

from dataclasses import dataclass, field, replace

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Claim, with_divergence
from phasebalance.claims.decision import Observation
from phasebalance.claims.evaluation import Condition
from phasebalance.claims.expression import Expression
from phasebalance.model import built_in
from phasebalance.model.columns import Flags, Integers
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.simulation.finer_runs import has_deadline
from phasebalance.simulation.integration import integrate
from phasebalance.study.study import Study


def known(expression: Expression, batch: Batch) -> Flags:
    """The members for which the expression has its value."""
    flags = _went_far_enough(expression, batch)
    if "settling_time" in expression.variables:
        flags = flags & ~batch.cut_short
    return flags & _has_values(expression, batch)


def _has_values(expression: Expression, batch: Batch) -> Flags:
    """A join fills with NaN what one of its parts lacks. A stuck group's time is NaN by right."""
    flags = np.ones(batch.count, bool)
    for name in expression.variables & batch.columns.keys() - {"settling_time"}:
        missing = np.isnan(batch.columns[name])
        if missing.any():
            flags = flags & ~missing.reshape(batch.count, -1).any(axis=1)
    return flags


def _went_far_enough(expression: Expression, batch: Batch) -> Flags:
    ends = batch.ends_among(expression.variables)
    if ends & built_in.OF_A_SETTLED_GROUP and not batch.settings.is_written:
        return batch.settled
    # The other outcomes are those at the end of the duration, if the run has one and reaches it.
    if not ends or has_deadline(batch.settings):
        return np.ones(batch.count, bool)
    return ~batch.cut_short


def _judged(expression: Expression, batch: Batch) -> tuple[Condition, Flags]:
    """A condition, and whether it is known. Of a late member's time only that much is known."""
    condition = expression.condition(batch)
    is_known = _went_far_enough(expression, batch) & _has_values(expression, batch)
    if "settling_time" in expression.variables and batch.cut_short.any():
        is_known &= ~(batch.cut_short & expression.condition(batch.without_errors()).is_open)
    return condition, is_known


@dataclass(frozen=True, kw_only=True)
class Requirement(Claim):
    require: Expression
    when: Expression | None
    study: Study | None = field(repr=False)  # a counterexample stays within its ranges

    @classmethod
    def written(
        cls,
        name: str,
        require: Expression,
        when: Expression | None = None,
        statement: str = "",
        study: Study | None = None,
    ) -> "Requirement":
        require.require_condition()
        hypotheses = []
        if when:
            when.require_condition()
            hypotheses.append((when.text, lambda batch: when.condition(batch).margin > 0))
        in_symbols = f"If {when.text}, then {require.text}" if when else require.text
        return cls(
            id=name,
            statement=statement.rstrip(". ") or in_symbols,
            hypotheses=tuple(hypotheses),
            margin=lambda batch: require.condition(batch).margin,
            unit="",
            require=require,
            when=when,
            study=study,
        )

    @property
    def variables(self) -> set[str]:
        return self.require.variables | (self.when.variables if self.when else set())

    @property
    def measures(self) -> tuple[tuple[str, str], ...]:
        """The measures that stand directly in it."""
        return tuple(
            dict(self.require.measures + (self.when.measures if self.when else ())).items()
        )

    def names_read(self, batch: Batch) -> set[str]:
        return self.variables

    def _lack_of_meaning(self) -> str:
        settings = self.require.settings
        return max(
            (built_in.lack_of_meaning(name, settings) for name in self.variables), default=""
        )

    def needs(self, excluded: Integers | list[int]) -> str:
        return self._lack_of_meaning() or super().needs(excluded)

    def observe(self, batch: Batch, is_closer: bool = False) -> Observation:
        if self._lack_of_meaning():
            return Observation.of_nobody(batch.count, [0] * len(self.hypotheses))
        condition, is_known = _judged(self.require, batch)
        applicable, in_doubt, excluded = np.ones(batch.count, bool), condition.is_open, []
        error = _error(condition)
        if self.when and self.hypotheses:
            premise, is_sure = _judged(self.when, batch)
            is_sure &= ~(batch.diverged & bool(batch.outcomes_among(self.when.variables)))
            applicable = (premise.margin > 0) | ~is_sure
            is_known &= is_sure
            in_doubt = premise.is_open | (in_doubt & applicable)
            error = np.where(premise.is_open, _error(premise), error)
            excluded.append(int(np.count_nonzero(~applicable)))
        fails = ~(condition.margin > 0)  # so that NaN never passes
        glance = Observation(
            applicable,
            is_known,
            condition.margin,
            fails,
            in_doubt & is_known,
            error,
            tolerance=np.where(fails, 0.0, condition.precision),
            excluded=excluded,
        )
        return with_divergence(glance, batch, self.variables, is_closer)


def _error(condition: Condition) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(condition.high - condition.low, nan=np.inf, posinf=np.inf) / 2


def requirements_of(study: Study) -> dict[str, Requirement]:
    """The study's `[[claim]]` sections, by id."""
    found, settings = {}, study.settings
    for given in study.file.claim:
        require = Expression(f"claim {given.id}, require", given.require, settings)
        when = None
        if given.when is not None:
            when = Expression(f"claim {given.id}, when", given.when, settings)
        found[given.id] = Requirement.written(given.id, require, when, given.statement, study)
    return found


def example_batch(study: Study) -> Batch:
    """One member after one step. It has every variable that the study's members will have."""
    settings = replace(study.settings, max_steps=1)
    return Batch(integrate(study.members(np.zeros(1, int)), settings), settings, Accuracy())
