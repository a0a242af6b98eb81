"""Merges summaries in a fixed binary tree over the members' indices.

Floating-point sums depend on their order. In this tree the order depends on nothing but the
indices, so a summary has the same bits however its members were shared out.
"""

from contextlib import suppress
from math import inf
from pathlib import Path

from phasebalance.storage import chunks
from phasebalance.storage.chunks import Chunk
from phasebalance.storage.old_formats import upgraded_chunk
from phasebalance.storage.summary import Summary


def _height(boundary: int) -> float:
    """The largest power of two that divides it. The lowest boundaries are merged first."""
    return boundary & -boundary or inf


class Tree:
    """Takes the summaries of ranges of members in rising order, and holds only a few."""

    def __init__(self) -> None:
        self._branches: list[tuple[int, Summary]] = []  # each with the index that it starts at

    def add(self, start: int, summary: Summary) -> None:
        self._merge_up_to(_height(start))
        self._branches.append((start, summary))

    def total(self) -> Summary:
        self._merge_up_to(inf)
        ((_, summary),) = self._branches
        return summary

    def _merge_up_to(self, height: float) -> None:
        while len(self._branches) > 1:
            boundary, right = self._branches[-1]
            if _height(boundary) > height:
                return
            self._branches.pop()
            start, left = self._branches.pop()
            self._branches.append((start, left + right))


def saved_tree(folder: Path, digest: str, members: range) -> tuple[Tree, list[Chunk]]:
    """Of the sound chunks in a run's folder."""
    tree = Tree()
    done = chunks.saved_chunks(
        folder,
        digest,
        members,
        lambda chunk, arrays: tree.add(chunk.start, Summary.from_arrays(upgraded_chunk(arrays))),
    )
    return tree, done


def deposit(folder: Path, chunk: Chunk, summary: Summary, count: int) -> None:
    """Save the summary of a chunk, merged with each sibling on its way up that is there already.

    So whoever ends last merges, and the run's own process is left with next to nothing. Two who
    end together may both merge, and then save the same bits under the same name.
    """
    chunks.save(chunk.path(folder), summary.to_arrays())
    while sibling := _sibling(chunk, count):
        try:
            other = Summary.from_arrays(upgraded_chunk(chunks.load(sibling.path(folder))))
        except chunks.DamagedError:
            return
        merged = [chunk, sibling]
        left, right = sorted(merged)
        summary = summary + other if chunk == left else other + summary
        chunk = Chunk(left.start, right.stop, chunk.digest)
        # Saved at each level, or a sibling that ends meanwhile would not find it.
        chunks.save(chunk.path(folder), summary.to_arrays(), durable=True)
        for child in merged:
            with suppress(OSError):
                child.path(folder).unlink()


def _sibling(chunk: Chunk, count: int) -> Chunk | None:
    """None for the root, and for a chunk that is no branch of the tree."""
    width = 1 << (len(chunk.members) - 1).bit_length()
    if chunk.start % width or chunk.stop != min(chunk.start + width, count):
        return None
    while width < count:
        start = chunk.start ^ width
        if start < count:
            return Chunk(start, min(start + width, count), chunk.digest)
        width *= 2  # the last branch has no sibling at this level
    return None
