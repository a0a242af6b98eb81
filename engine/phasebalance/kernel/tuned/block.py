"""The tuned kernel's data: its variant, all members as arrays, and the block that is in the lanes.

Time counts in each member's own `unit`, which under RK4 is its step.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import types
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox
from numpy.typing import NDArray

from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import WIDTH, Floats, Lanes, largest_of_lanes, sum_of_lanes
from phasebalance.kernel.vectors.records import field_names, one_for_each_agent, view_as

# Two values of `next_terms` that are no number of terms.
ENDED = 0.0
CLOSING = -1.0  # its tail can be closed


class Variant(NamedTuple):
    """Compiled code reads these as constants, so what is not asked for costs nothing."""

    agents: int  # a known count unrolls the loops and keeps the group in registers; 0 for any
    wide: bool  # the lanes hold the agents of one large member, and not one agent of many members
    positions: bool
    turning: bool  # ω ≠ 0
    overtones: bool  # the law has harmonics above the first


@dataclass(frozen=True)
class Specialised:
    """A variant as an entry point's argument. numba sees each as a type of its own."""

    variant: Variant


class _SpecialisedType(types.Type):
    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        super().__init__(repr(variant))


register_model(_SpecialisedType)(models.OpaqueModel)
typeof_impl.register(Specialised)(lambda specialised, _: _SpecialisedType(specialised.variant))
unbox(_SpecialisedType)(lambda kind, _, c: NativeValue(c.context.get_dummy_value()))


@intrinsic
def constant_variant(_: Any, specialised: Any) -> Any:
    kind = numba.typeof(specialised.variant)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_generic(builder, kind, specialised.variant)

    return kind(specialised), lower


class State:
    """What is known of a member, beside its agents."""

    unit: Lanes  # of time, in seconds
    spin: Lanes  # ω × unit
    step_limit: Lanes
    end: Lanes  # the duration; the Taylor method stops there
    most_terms: Lanes  # as many as are enough in any state
    series_reach: Lanes  # RK4 only: no stage turns an agent by over |spin| + √imbalance / this

    next_terms: Lanes  # of the member's next series. This field and those below change
    tail_reach: Lanes  # close the tail once no agent has further than this to turn; 0 for never
    steps: Lanes
    time: Lanes
    settled_at: Lanes  # the time at which the tolerance was first met; infinite until then
    highest_rate: Lanes  # the extremes of any agent's θ̇ − ω
    lowest_rate: Lanes
    order: Lanes  # |Σ exp(iθ)|²
    imbalance: Lanes  # the same, for the largest of the law's harmonics
    resting: Lanes  # 1 at an equilibrium that is not balanced
    border: Lanes  # the least square of the distance from a border: see `law.note_border`


class Agent:
    """One agent of each member in the lanes; or in the wide variant, some agents of one member."""

    heading: Lanes  # in the turning frame
    gain: Lanes  # K × unit / N
    x: Lanes
    y: Lanes
    present: Lanes  # wide variant only: 0 in the lanes beyond the last agent
    cos: Lanes  # of the heading at which the law is being evaluated, in the fixed frame
    sin: Lanes
    steering: Lanes  # by the harmonics above the first
    harmonic_cos: Lanes
    harmonic_sin: Lanes
    padding: Lanes  # an odd number of rows keeps agents off each other's cache sets
    more_padding: Lanes  # and the splay law is quicker with 13 than with 11
    last_padding: Lanes


STATE_FIELDS = len(field_names(State))
FIRST_CHANGING_FIELD = field_names(State).index("next_terms")
as_state = view_as(State)
as_agents = one_for_each_agent(Agent)


class MemberArrays(NamedTuple):
    """All members. The kernel goes on from here, and writes back here."""

    heading: Floats  # (member, agent)
    gain: Floats
    x: Floats  # (member, agent), or empty where positions are not wanted
    y: Floats
    state: Floats  # (field of `State`, member)


class Constants(NamedTuple):
    """What is the same for all members."""

    agents: int
    weights: Floats  # of the law's harmonics
    balanced: float  # an imbalance below this meets the tolerance
    stop_early: bool  # once a member is balanced or at rest
    watch_borders: bool


class Buffers(NamedTuple):
    """Rows for a block."""

    state: Floats
    agents: Floats
    work: Floats  # the method's own
    member_in_lane: NDArray[np.int64]  # the member in each lane


class TunedBlock(NamedTuple):
    """The members in the lanes."""

    variant: Variant
    constants: Constants
    state: State
    agents: Any  # `Agent` records


def rows_for(agents: int, wide: bool) -> int:
    """How many `Agent` records a block has."""
    return -(-agents // WIDTH) if wide else agents


@inline
def agent_rows(block: TunedBlock) -> int:
    """`rows_for`, and a constant where the variant knows it."""
    if block.variant.wide:
        return (block.constants.agents + WIDTH - 1) // WIDTH
    return block.variant.agents or block.constants.agents


@inline
def group_sum(block: TunedBlock, sum_over_rows: Lanes) -> Lanes:
    """The sum over all of a member's agents."""
    return sum_of_lanes(sum_over_rows) if block.variant.wide else sum_over_rows


@inline
def group_largest(block: TunedBlock, largest_of_rows: Lanes) -> Lanes:
    return largest_of_lanes(largest_of_rows) if block.variant.wide else largest_of_rows
