"""Keeps the lanes full: between bursts, a member that has ended makes room for the next.

All members in the lanes use one length of series. As a member nears balance its turns shrink,
and it leaves to go on among others with a shorter one. Only its own state decides that.
"""

import numpy as np
from numpy.typing import NDArray

from phasebalance.kernel import block as at
from phasebalance.kernel.block import Block, Floats, Members, scratch
from phasebalance.kernel.compiling import EntryPoint, inline
from phasebalance.kernel.form import Form
from phasebalance.kernel.lanes import WIDTH, Lanes, absolute, everywhere, rows_of, where
from phasebalance.kernel.rk4 import burst
from phasebalance.kernel.trig import TURN_RANGE

_EMPTY = -1


@inline
def _ceiling(block: Block, terms: int) -> Lanes:
    """The largest imbalance for which `terms` terms are enough; negative if there is none."""
    room = (TURN_RANGE[terms] - absolute(block.rows[at.SPIN])) * block.rows[at.REACH]
    return room * absolute(room)


@inline
def _load(block: Block, members: Members, m: int, rows: Floats, lane: int) -> None:
    for field in range(at.STATE_FIELDS):
        rows[field, lane] = members.state[field, m]
    rows[at.FULL_TERMS, lane] = members.full_terms[m]
    scale = rows[at.STEP, lane] * (0.5 / block.agents)
    for k, row in enumerate(at.agent_rows(block)):
        rows[row + at.HEADING, lane] = members.heading[m, k]
        rows[row + at.GAIN, lane] = members.gain[m, k] * scale
        if block.form.positions:
            rows[row + at.X, lane], rows[row + at.Y, lane] = members.x[m, k], members.y[m, k]


@inline
def _save(block: Block, members: Members, m: int, rows: Floats, lane: int) -> None:
    for field in range(at.STEPS, at.STATE_FIELDS):
        members.state[field, m] = rows[field, lane]
    for k, row in enumerate(at.agent_rows(block)):
        members.heading[m, k] = rows[row + at.HEADING, lane]
        if block.form.positions:
            members.x[m, k], members.y[m, k] = rows[row + at.X, lane], rows[row + at.Y, lane]
    rows[at.LIMIT, lane] = 0.0  # an empty lane stands still


@inline
def _choose_series(block: Block, stop_early: bool) -> None:
    """Set each lane's NEXT_TERMS: 0 if its member has ended, and FULL_TERMS if it outgrew these."""
    rows = block.rows
    steps, imbalance, terms = rows[at.STEPS], rows[at.IMBALANCE], everywhere(block.terms)
    for fewer in (2, 1):  # the factor keeps a member from changing back and forth
        enough = imbalance < 0.9 * _ceiling(block, fewer)
        terms = where(enough, min(fewer, block.terms), terms)
    terms = where(imbalance <= rows[at.CEILING], terms, rows[at.FULL_TERMS])
    if stop_early:
        terms = where((rows[at.SETTLED_AT] <= steps) | (rows[at.RESTING] >= 1.0), 0.0, terms)
    going = (steps < rows[at.LIMIT]) & (imbalance >= 0.0)  # so that NaN ends too
    rows[at.NEXT_TERMS] = where(going, terms, 0.0)


@inline
def _with_terms(block: Block, terms: int) -> Block:
    return Block(block.form, block.rows, block.work, block.agents, block.weights, terms)


@EntryPoint
def advance(
    form: Form,
    members: Members,
    start: int,
    terms: int,
    weights: Floats,
    tolerance: float,
    stop_early: bool,
    bursts: int,
    rows: Floats,
    seats: NDArray[np.int64],
) -> tuple[int, int]:
    """Integrate the members from `start` on that need `terms` terms, for at most `bursts` bursts.

    The last two arguments are scratch space. Returns the first member not yet taken up, and
    the bursts used.
    """
    count, agents = members.heading.shape
    block = Block(form, rows_of(rows), scratch(form, rows_of(rows)), agents, weights, terms)
    for lane in range(WIDTH):
        seats[lane] = _EMPTY
    waiting, seated, used = start, 0, 0
    while True:
        for lane in range(WIDTH):
            m = seats[lane]
            if m != _EMPTY:
                needs = int(rows[at.NEXT_TERMS, lane])
                if needs == terms and used < bursts:
                    continue
                _save(block, members, m, rows, lane)
                members.terms[m], seats[lane], seated = needs, _EMPTY, seated - 1
            while waiting < count and members.terms[waiting] != terms:
                waiting += 1
            if waiting < count and used < bursts:
                _load(block, members, waiting, rows, lane)
                seats[lane], waiting, seated = waiting, waiting + 1, seated + 1
        if seated == 0:
            return waiting, used
        always = block.rows[at.FULL_TERMS] <= terms
        block.rows[at.CEILING] = where(always, np.inf, _ceiling(block, terms))
        # The common lengths get copies of their own, with the series unrolled.
        if terms == 1:
            burst(_with_terms(block, 1), tolerance, stop_early)
        elif terms == 2:
            burst(_with_terms(block, 2), tolerance, stop_early)
        elif terms == 6:
            burst(_with_terms(block, 6), tolerance, stop_early)
        else:
            burst(block, tolerance, stop_early)
        _choose_series(block, stop_early)
        used += 1
