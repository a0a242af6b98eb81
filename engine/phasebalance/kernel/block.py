"""The kernel's data: the members as plain arrays, and the block of them that is in the lanes."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from phasebalance.kernel.compiling import inline
from phasebalance.kernel.form import Form
from phasebalance.kernel.lanes import WIDTH, Rows, stack_rows

Floats = NDArray[np.float64]


class Members(NamedTuple):
    """All that is known of each member. The kernel goes on from here, and writes back here."""

    heading: Floats  # (member, agent), in the turning frame
    gain: Floats
    x: Floats  # (member, agent), or empty where positions are not wanted
    y: Floats
    state: Floats  # (STATE_FIELDS, member)
    terms: NDArray[np.int8]  # of the series that the member needs next; 0 once it has ended
    full_terms: NDArray[np.int8]  # of the series that is right whatever its imbalance


# A member's state. The kernel reads these ...
STEP = 0  # h
SPIN = 1  # ω·h
LIMIT = 2  # the steps allowed
REACH = 3  # no stage turns an agent by more than |SPIN| + √IMBALANCE / REACH
# ... and keeps these up to date.
STEPS = 4
SETTLED_AT = 5  # the step that first met the tolerance; infinite until then
MOST_LEFT, MOST_RIGHT = 6, 7  # the extremes of (θ̇ − ω)·h/2
ORDER = 8  # |Σ exp(iθ)|²
IMBALANCE = 9  # the same, for the law's largest harmonic
RESTING = 10  # 1 at an equilibrium that is not balanced
STATE_FIELDS = 11
CEILING = 11  # in the lanes only: the largest IMBALANCE for which the series in use is right
FULL_TERMS, NEXT_TERMS = 12, 13  # in the lanes only: as in `Members`
FIRST_AGENT = 14

# An agent's fields, which lie together for the cache's sake. These last from burst to burst ...
HEADING, X, Y = range(3)
GAIN, LIVE_GAIN = range(3, 5)  # K·h/2N; the same, or 0 at rest
# ... and these are scratch.
COS, SIN, STAGE_COS, STAGE_SIN = range(5, 9)  # at the step's start, and at the current stage
PULL, SUM, TURNED = range(9, 12)  # LIVE_GAIN, or 0 to wait; RK4's sum; the burst's whole turn
SUM_COS, SUM_SIN = range(12, 14)  # RK4's sums for the position, over the burst
OVERTONES, POWER_COS, POWER_SIN = range(14, 17)
AGENT_FIELDS = 17  # odd, so that agents do not fall on the same cache sets


class Block(NamedTuple):
    """The members in the lanes, and what is the same for them all."""

    form: Form
    rows: Rows  # the state's fields, then each agent's
    work: Rows  # laid out alike, for the scratch fields
    agents: int
    weights: Floats  # of the law's harmonics
    terms: int


@inline
def agent_rows(block: Block) -> Any:
    """Each agent's first row."""
    agents = block.form.agents or block.agents
    return range(FIRST_AGENT, FIRST_AGENT + AGENT_FIELDS * agents, AGENT_FIELDS)


@intrinsic
def scratch(_: Any, form: Any, rows: Any) -> Any:
    """A block's `work`: the stack where the number of agents is known, else `rows` itself."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stack = stack_rows(builder, FIRST_AGENT + AGENT_FIELDS * form.form.agents)
        return stack if form.form.agents else values[1]

    return rows(form, rows), lower


def empty_rows(agents: int) -> Floats:
    """Zeroed rows for a block, starting on a cache line."""
    size = (FIRST_AGENT + AGENT_FIELDS * agents) * WIDTH
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(-1, WIDTH)
