"""The agents' own values from a column of a file, matched to the graph's nodes by label."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph
from phasebalance.model.labelled import counted_from, places_among
from phasebalance.readers.cells import (
    Row,
    doubt_of_commas,
    find_column,
    numbers_in,
    require_full_rows,
    rows_from,
)
from phasebalance.readers.files import read_rows, warn
from phasebalance.study.schema import AnyAgents, FromFile
from phasebalance.text import counted, some_of, user_path

FileValues = dict[str, list[float]]  # in the agents' order, by the entry's name


def file_values(
    section: AnyAgents, stored: str | None, graphs: Iterable[Graph], folder: Path
) -> FileValues:
    """Of every entry that names a file: as a result has `stored` them, or else from the files."""
    entries = {
        entry.name: (f"agents.{key}", entry) for key, value in section for entry in _entries(value)
    }
    if stored is not None:
        return _from_text(stored, entries)
    namings = {graph.labels for graph in graphs if graph.labels}
    found = {}
    for name, (key, entry) in entries.items():
        try:
            found[name] = _read(entry, namings, folder)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return found


def _entries(value: Any) -> Iterator[FromFile]:
    if isinstance(value, FromFile):
        yield value
    elif isinstance(value, list):
        for each in value:
            yield from _entries(each)


def _from_text(text: str, names: Iterable[str]) -> FileValues:
    try:
        stored = json.loads(text)
        return {name: list(map(float, stored[name])) for name in names}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            "the attribute study_values is missing or damaged; use the result as it was written"
        ) from None


def _read(entry: FromFile, namings: set[tuple[str, ...]], folder: Path) -> list[float]:
    if len(namings) > 1:
        raise InputError("the graphs name their nodes differently; give each its own study")
    nodes = next(iter(namings), ())
    path = folder / user_path(entry.file.replace("\\", "/"))
    rows = read_rows(path, f"the file {path}", entry.sheet, entry.column)
    try:
        titles, *body = rows_from(entry.column, rows)
        require_full_rows(titles, body)
        if entry.by is not None:
            body = _rows_of(nodes, body, find_column(titles, entry.by), str(path))
        elif nodes:
            raise InputError(
                "the graph's nodes have labels; say which column holds them, with by = "
                f'"NAME" for one of {some_of(titles.cells, 20)}'
            )
        column = find_column(titles, entry.column)
        warn(str(path), doubt_of_commas(row.cell(column) for row in body))
        return numbers_in(body, column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rows_of(nodes: Sequence[Any], body: list[Row], by: int, name: str) -> list[Row]:
    """Each node's row. Where the nodes have no labels, the agents go by their numbers."""
    labels = [row.cell(by) for row in body]
    if twice := [label for label, count in Counter(labels).items() if label and count > 1]:
        raise InputError(f"several rows are for {some_of(twice)}; keep one for each agent")
    nodes = nodes or counted_from(labels) or ()
    if not nodes:
        raise InputError(
            f"the agents have no labels to match {some_of(labels)}; number the rows from 1, "
            "or remove by to take them in order"
        )
    places = places_among(labels, nodes)
    if missing := [node for node, place in zip(nodes, places, strict=True) if place is None]:
        raise InputError(
            f"it has no row for {counted(len(missing), 'node')} of the graph "
            f"({some_of(missing)}); add them, or check that by names the column of the labels"
        )
    used = set(places)
    if spare := [label or "a blank" for place, label in enumerate(labels) if place not in used]:
        warn(name, f"the graph has no node for {some_of(spare)}; such rows were left out")
    return [body[place] for place in places if place is not None]
