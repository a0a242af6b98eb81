"""The driver's data. A block is an array of rows, and a row has one number for each lane.

The generated functions read and write the same rows, so `Layout` and the tables are all that the
driver knows of a law.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
    Floats,
    Lanes,
    Mask,
    Rows,
    bits,
    where,
)
from phasebalance.kernel.vectors.records import field_names, view_as

Integers = NDArray[np.int64]

RK4, HEUN, TAYLOR = range(3)
EMPTY, RUNNING, ENDED, NOT_FINITE, OUT_OF_STEPS, OUT_OF_HISTORY = map(float, range(6))

SAME_INSTANT = 1e-12
"""Times that differ by less than this share of the duration differ by rounding alone."""


class Clock:
    """The first rows of a block: how far each lane's member has come."""

    duration: Lanes  # this field and those down to `key` are given with the member
    longest_step: Lanes
    parts: Lanes  # into which each such step is divided
    step_limit: Lanes
    may_stop: Lanes  # 1 if the member ends once it has settled
    key: Lanes  # of its noise

    outcome: Lanes
    now: Lanes  # the start of the step
    later: Lanes  # and its end
    time: Lanes  # at which the law is being evaluated
    end: Lanes
    steps: Lanes
    is_fresh: Lanes  # 1 while holds take their values from before time 0
    at_instant: Lanes  # 1 where something may jump, so that a new segment of equal steps begins
    target: Lanes  # the segment's end
    step: Lanes
    uncut_step: Lanes  # as it was planned at the segment's start
    steps_left: Lanes  # in the segment or, under Taylor, in the present series
    origin: Lanes  # of the present series, in time
    series_end: Lanes
    cuts: Lanes  # how many steps were lately cut short by a switch
    settled_at: Lanes
    last_read: Lanes  # when the watches that are read at the steps last were
    recorded: Lanes  # the number of times
    last_step: Lanes  # 0 at the start of a segment

    local_error: Lanes  # RK4: the largest error of the cubic within a step
    wild_steps: Lanes  # RK4: those in which that error was as large as the state
    unseen: Lanes  # 1 if a term of the law may have come and gone within one step
    rate_change: Lanes  # Heun: the sum of squares of a rate's change within its step
    rate_size: Lanes  # and of the rates

    noise_step: Lanes  # the number of the next step on which noise is drawn
    noise_end: Lanes  # the time up to which it has been drawn
    pieces: Lanes  # of history that are complete
    earlier_pieces: Lanes  # those of the lane's earlier members
    generation: Lanes  # of the kink at `now`: how many delays have passed since the jump


CLOCK_FIELDS = field_names(Clock)
GIVEN_FIELDS = CLOCK_FIELDS[: CLOCK_FIELDS.index("outcome")]
as_clock = view_as(Clock)


class Code(NamedTuple):
    """Addresses of the generated functions, 0 where a law needs none, and of its graph."""

    prepare: int  # what is constant between instants
    rates: int  # `rate`, at `point`
    observe: int  # `value` and `slope` of all that is watched, at `point`
    rates_and_observe: int  # both at once, as they share their work
    rates_and_peaks: int  # RK4: also raises the records of what is read at the steps
    spread: int  # `slope`, as far as the noise in `probe` causes it
    sample: int  # renew the holds that are due
    expand: int  # the Taylor series about `state`, and their `norms`
    move: int  # `point` and `rate`, from those series
    finish: int  # `output`
    first_edges: int
    senders: int
    weights: int


class Layout(NamedTuple):
    """Counts, and the first row of each run of rows."""

    agents: int
    states: int  # this many rows in each of the next runs
    input: int  # the initial states, and then the parameters
    state: int  # at the start of the step
    early: int  # the rates there
    point: int  # where the law is being evaluated
    rate: int
    end: int  # the state at the end of the step; the same as `point` if nothing looks within steps
    late: int  # the rates there
    mean_rate: int
    cubic: int  # the last step's cubic term

    has_events: int  # 1 if a step may be cut short, where a member settles or something switches
    watched: int  # this many rows in each of the next runs
    value: int
    slope: int
    start_value: int
    start_slope: int
    end_value: int
    end_slope: int
    variance: int  # for each second
    record: int  # what is known of the measure so far

    noises: int  # this many rows in each of the next runs
    noise: int  # dW/dt
    unused_noise: int  # what is left of the increment up to `noise_end`
    probe: int
    probe_groups: int  # agents in one group get their noise together, to find the variances

    halved_noise: int  # for each level of halving: the step's number, and then its increments
    norms: int  # of the state, and of the series' last two terms
    series_unit: int  # of time
    last_window: int  # its end
    longest_delay: int
    output: int


class Method(NamedTuple):
    kind: int
    order: int  # of the Taylor series
    accuracy: float  # of a Taylor step
    halvings: int  # of `longest_step`, under noise
    notes_errors: bool = True  # which fixed steps have no use for
    follows_decay: bool = False  # Taylor: to its end, however small it has become


# The columns of the tables. Each entry stands for `count` rows, from the ones that it names.
HIGHEST, INTEGRAL, FIRST_TIME, LAST_TIME, UNTIL, SWITCH, GUARD = range(7)


class Watch(NamedTuple):
    kind: int
    first: int  # among the watched rows
    n_rows: int
    is_rough: int  # it may have corners or jumps, so no cubic can stand for it
    is_noisy: int
    is_at_steps: int  # only its values at the steps' ends count
    opens: int  # the rows of its window
    closes: int


class Hold(NamedTuple):
    period: int
    delay: int
    is_due: int
    departed: int  # the number of samples
    delivered: int
    sent: int
    arrived: int  # -1 if there is no delay
    n_rows: int
    place: int  # in the queue or, for random numbers, in the member's `chance`
    level: int  # of the random numbers; -1 for a sample of the law's own
    is_uniform: int  # they are, one for each link; or else they are normal
    first: int  # the first row's number among all that draw with it
    drawn: int  # how many rows draw with it


class Lag(NamedTuple):
    delay: int
    piece: int  # the row that says where in the history it last read
    value: int
    slope: int  # -1 if nothing reads it
    n_rows: int
    place: int  # among the remembered states


class Tables(NamedTuple):
    watches: Integers
    holds: Integers
    lags: Integers
    marks: Integers  # rows that hold times at which a step must end
    remembered: Integers  # the states that the history keeps
    links: Floats  # for each edge, listener · N + sender


class Members(NamedTuple):
    given: Floats  # (member, GIVEN_FIELDS)
    inputs: Floats
    outputs: Floats
    chance: Floats  # random numbers in place of the key's; none, as a rule
    times: Floats
    paths: Floats  # (member, time, state row)


class Memory(NamedTuple):
    rows: Floats
    history: Floats  # (piece, number, lane)
    queue: Floats  # (lane, sample, number): what is on its way
    member_in_lane: Integers  # the member in each lane


class Block(NamedTuple):
    code: Code
    layout: Layout
    method: Method
    clock: Clock
    rows: Rows


@intrinsic
def _call(_: Any, address: Any, rows: Any, first_edges: Any, senders: Any, weights: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, rows, *graph = values
        arguments = [rows, *(builder.inttoptr(part, rows.type) for part in graph)]
        kind = ir.FunctionType(ir.VoidType(), [rows.type] * 4)
        builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(address, rows, first_edges, senders, weights), lower


@inline
def call(block: Block, address: int) -> None:
    """Run one of the generated functions."""
    if address:
        _call(address, block.rows, block.code.first_edges, block.code.senders, block.code.weights)


@inline
def is_equal(first: Lanes, second: Any) -> Mask:
    return (first <= second) & (first >= second)


@inline
def has_lane(which: Mask, lane: int) -> bool:
    return (bits(which) >> lane) & 1 == 1


@inline
def rounding(clock: Clock) -> Lanes:
    """Of a time."""
    return SAME_INSTANT * clock.duration


@inline
def copy_rows(rows: Rows, source: int, target: int, count: int) -> None:
    if source != target:
        for row in range(count):
            rows[target + row] = rows[source + row]


@inline
def copy_lanes(rows: Rows, source: int, target: int, count: int, which: Mask) -> None:
    for row in range(count):
        rows[target + row] = where(which, rows[source + row], rows[target + row])
