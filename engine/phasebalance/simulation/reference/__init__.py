"""The confirming integrator. It shares the language's terms with the kernel, and nothing else.

member      one member's inputs, links and chance
evaluation  the terms as typed, pair by pair in NumPy
solver      SciPy's DOP853, or whatever gets on, making a `path`
measures    from that path, once it is known
written, built_in   how a member ends, and its outcomes
"""

import numpy as np

from phasebalance.model.columns import Columns, Flags, Status, concatenate, select, size
from phasebalance.model.settings import Settings
from phasebalance.simulation.reference import built_in, written


def integrate(members: Columns, settings: Settings) -> Columns:
    """The members with their outcomes, one at a time.

    The work on each is limited. A member that needs more is unsettled, and has NaN for outcomes.
    """
    each = (_outcomes(select(members, i), settings) for i in range(size(members)))
    return members | concatenate(each)


def gave_up(solved: Columns) -> Flags:
    """The members of which `integrate` can say nothing."""
    states = (name.removeprefix("initial_") for name in solved if name.startswith("initial_"))
    final = next(solved[name] for state in states if (name := f"final_{state}") in solved)
    return (solved["status"] == Status.UNSETTLED) & np.isnan(final[:, 0])


def _outcomes(columns: Columns, settings: Settings) -> Columns:
    law = written if settings.is_written else built_in
    with np.errstate(all="ignore"):
        outcomes = law.outcomes_of(columns, settings)
    outcomes["status"] = np.int8(outcomes["status"])
    return {name: np.asarray(value)[None] for name, value in outcomes.items()}
