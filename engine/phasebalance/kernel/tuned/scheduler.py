"""Keeps the lanes full: between bursts of work, a member that is done makes room for the next.

All members in the lanes need series of one length. One that needs another leaves, and goes on later
among its like. Only its own state decides that.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from phasebalance.kernel.tuned.block import (
    FIRST_CHANGING_FIELD,
    STATE_FIELDS,
    Buffers,
    MemberArrays,
    TunedBlock,
    agent_rows,
)
from phasebalance.kernel.vectors.functions import only
from phasebalance.kernel.vectors.jit import inline
from phasebalance.kernel.vectors.lanes import (
    WIDTH,
    bits,
    in_lane,
    where,
)


class Queue(NamedTuple):
    """The members that wait for series of one length."""

    members: NDArray[np.int64]
    terms: int
    bursts: int  # after so many, all leave the lanes, so that Python can hear Ctrl-C


class Progress(NamedTuple):
    taken: int  # from the queue
    occupied: int  # one bit for each lane that holds a member
    bursts: int


START = Progress(0, 0, 0)

Work = tuple[int, int]
"""What an entry point returns: the members taken, and the bursts. numba would make a named tuple
by calling Python, and crash if Ctrl-C were pending."""


@inline
def refill(
    block: TunedBlock, members: MemberArrays, queue: Queue, memory: Buffers, progress: Progress
) -> Progress:
    """Before a burst, save the members that leave, and load others. The work ends with none."""
    taken, occupied, bursts = progress
    time_is_up = bursts >= queue.bursts
    leaving = occupied if time_is_up else occupied & bits(block.state.next_terms != queue.terms)
    occupied ^= leaving
    while leaving:
        _save(block, members, memory, trailing_zeros(leaving))
        leaving &= leaving - 1
    all_lanes = 1 if block.variant.wide else (1 << WIDTH) - 1
    while occupied != all_lanes and taken < len(queue.members) and not time_is_up:
        lane = trailing_zeros(~occupied)
        memory.member_in_lane[lane] = queue.members[taken]
        _load(block, members, memory, lane)
        occupied |= 1 << lane
        taken += 1
    return Progress(taken, occupied, bursts + 1 if occupied else bursts)


@inline
def place_of(block: TunedBlock, agent: int, lane: int) -> tuple[int, int]:
    """The row and the lane that hold an agent of the member that was loaded into `lane`."""
    if block.variant.wide:
        return agent // WIDTH, agent % WIDTH
    return agent, lane


@inline
def agent_count(block: TunedBlock) -> int:
    return block.constants.agents if block.variant.wide else agent_rows(block)


@inline
def _load(block: TunedBlock, members: MemberArrays, memory: Buffers, lane: int) -> None:
    member = memory.member_in_lane[lane]
    for field in range(STATE_FIELDS):
        if block.variant.wide:
            for each in range(WIDTH):
                memory.state[field, each] = members.state[field, member]
        else:
            memory.state[field, lane] = members.state[field, member]
    gain_scale = in_lane(block.state.unit, lane) / block.constants.agents
    for k in range(agent_count(block)):
        row, its_lane = place_of(block, k, lane)
        agent, here = block.agents[row], only(its_lane)
        agent.heading = where(here, members.heading[member, k], agent.heading)
        agent.gain = where(here, members.gain[member, k] * gain_scale, agent.gain)
        if block.variant.wide:
            agent.present = where(here, 1.0, agent.present)
        if block.variant.positions:
            agent.x = where(here, members.x[member, k], agent.x)
            agent.y = where(here, members.y[member, k], agent.y)


@inline
def _save(block: TunedBlock, members: MemberArrays, memory: Buffers, lane: int) -> None:
    member = memory.member_in_lane[lane]
    for field in range(FIRST_CHANGING_FIELD, STATE_FIELDS):
        members.state[field, member] = memory.state[field, lane]
    for k in range(agent_count(block)):
        row, its_lane = place_of(block, k, lane)
        agent = block.agents[row]
        members.heading[member, k] = in_lane(agent.heading, its_lane)
        if block.variant.positions:
            members.x[member, k] = in_lane(agent.x, its_lane)
            members.y[member, k] = in_lane(agent.y, its_lane)
    # An empty lane stands still.
    block.state.step_limit = where(only(lane), 0.0, block.state.step_limit)
