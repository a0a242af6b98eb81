"""The invariant behind Theorem III.1, for any number of agents.

    Σ (θ_k − ωt)/K_k  is constant

The potential depends only on differences of headings, so its slopes sum to zero. So they do on
any symmetric graph, at any speeds and for any harmonics, where it reads

    Σ d_k (θ_k − (ω + δ_k)t)/K_k

It survives a controller that is late or sampled, as all agents then steer by one past moment, and
a sensing radius, which cuts a link at both ends.
"""

from typing import Any

import numpy as np

from phasebalance.claims.batch import Batch
from phasebalance.claims.claim import Hypothesis
from phasebalance.claims.theorem import Theorem
from phasebalance.compiler.fusion import fused
from phasebalance.model.columns import Floats
from phasebalance.model.variables import CONTROL_PARAMETERS
from phasebalance.theorems import hypotheses as needs
from phasebalance.theorems.quantities import (
    detuning,
    inertia,
    path_rounding,
)
from phasebalance.tolerances import FORMULA_ROUNDING


@fused
def _size_of_sum(turned: Floats, weight: Floats) -> Floats:
    return np.abs((weight * turned).sum(axis=1))


def _drift(batch: Batch) -> Floats:
    """The largest change of the invariant, scaled to read as an angle."""
    weight = inertia(batch)
    turned = batch.final_heading - batch.initial_heading
    if "detuning" in batch.columns:
        turned = turned - batch.detuning * (batch.settings.duration or 0.0)
    at_the_end = _size_of_sum(turned, weight)
    if "heading" not in batch.columns:
        return np.asarray(at_the_end)
    own_rate = batch.omega[:, None] + detuning(batch)
    spin = own_rate[:, None] * np.array(batch.settings.times)[:, None]
    turned = batch.heading - spin - batch.initial_heading[:, None]
    on_the_way = np.abs((weight[:, None] * turned).sum(axis=2)).max(axis=1)
    return np.asarray(np.maximum(at_the_end, on_the_way))


def _error(batch: Batch) -> Floats:
    if "detuning" not in batch.columns:
        return path_rounding(batch)
    winding = np.abs(batch.detuning).max(axis=1) * (batch.settings.duration or 0.0)
    return np.asarray(path_rounding(batch) + (FORMULA_ROUNDING + batch.coarseness) * winding)


def _end_is_known(batch: Batch) -> Any:
    runs_its_time = batch.settings.duration is not None and batch.settings.max_steps is None
    return runs_its_time | batch.meets(needs.NOT_DETUNED.test)


_SLOW_CONTROL = needs.law_with("", *CONTROL_PARAMETERS)
_WITH_A_RADIUS = needs.law_with("", *CONTROL_PARAMETERS, "link_radius")


def _is_its_law(batch: Batch) -> bool:
    """Within a radius an agent's degree changes, and with it its weight in the sum."""
    law = _SLOW_CONTROL if batch.settings.normalise == "degree" else _WITH_A_RADIUS
    return bool(law.test(batch))


INVARIANT = Theorem(
    id="invariant",
    law=Hypothesis("a built-in law, with links that are never late, sampled or lost", _is_its_law),
    statement="The sum of dk(θk − (ω + δk)t)/Kk is constant",
    hypotheses=(
        needs.NOT_ZERO,
        needs.SYMMETRIC,
        needs.UNSATURATED,
        needs.NOISELESS,
        Hypothesis("with detuning, a duration and no max_steps", _end_is_known),
    ),
    margin=lambda batch: -_drift(batch),
    error=_error,
    has_ties=True,
    about_limit=False,
    # Under the general law many groups never settle, and it holds of them all the same.
    also_decided=lambda batch: ~(batch.meets(needs.IDEAL.test) & needs.BUILT_IN.test(batch)),
)
