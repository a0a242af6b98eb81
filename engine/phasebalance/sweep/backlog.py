"""The members that are still to be handed out, and how they are cut into chunks.

Chunks are as long as the run allows, since each costs the scheduler the same. Towards the end they
shrink, so that the workers finish together. No value depends on where they are cut.
"""

from collections import deque
from collections.abc import Callable

from phasebalance.storage.chunks import Chunk
from phasebalance.storage.grid import Grid

_CHUNKS_A_THREAD = 4  # at least, of what is left
_MOST_SHRINKING = 8  # or a large cluster would end in a flood of short chunks

Cut = Callable[[range, int], int]
"""Where a chunk of at most so many members ends, which starts where the range does."""


def whole_blocks(grid: Grid) -> Cut:
    def cut(gap: range, most: int) -> int:
        if most >= len(gap):
            return gap.stop
        return max(grid.block_at(gap.start).stop, grid.block_at(gap.start + most).start)

    return cut


def whole_branches(block: int, count: int) -> Cut:
    """Of the tree in which summaries are merged. Its leaves are blocks."""

    def cut(gap: range, most: int) -> int:
        width = block
        while 2 * width <= most and gap.start % (2 * width) == 0:
            if min(gap.start + 2 * width, count) > gap.stop:
                break
            width *= 2
        return min(gap.stop, (gap.start // width + 1) * width)

    return cut


class Backlog:
    """A chunk is given from `shortest` to `longest` members, as far as `cut` allows."""

    def __init__(self, gaps: list[range], digest: str, cut: Cut, shortest: int, longest: int):
        self._gaps = deque(gaps)
        self._digest = digest
        self._cut = cut
        self._shortest = shortest
        self._longest = longest
        self._total = self.left = sum(map(len, gaps))

    def take(self, threads: int) -> Chunk | None:
        if not self._gaps:
            return None
        shares = _CHUNKS_A_THREAD * max(threads, 2)
        at_first = min(self._total // shares, self._longest)
        wanted = max(self.left // shares, at_first // _MOST_SHRINKING, self._shortest)
        gap = self._gaps.popleft()
        stop = self._cut(gap, min(wanted, self._longest))
        if stop < gap.stop:
            self._gaps.appendleft(range(stop, gap.stop))
        self.left -= stop - gap.start
        return Chunk(gap.start, stop, self._digest)
