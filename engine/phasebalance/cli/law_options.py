"""The options of `simulate` for the general law, as the arguments of `pb.simulate`."""

import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.graph import Graph, descriptions, doubts, from_edges
from phasebalance.study.network import (
    build_graphs,
    graphs_in_files,
    notes_on_network,
    wanted_graphs,
)
from phasebalance.study.schema import Network
from phasebalance.text import PLAIN_MINUS

_KEYS = ("graph", "directed", "rows", "order", "parallel", "part")


def law_arguments(options: Namespace) -> dict[str, Any]:
    """Only those that are given."""
    given = {"law": _law(options.law), "graph": _graph(options)}
    for name in ("normalise", "max_turn_rate", "noise", "seed", "measure"):
        given[name] = getattr(options, name)
    for name in ("detuning", "speeds"):
        given[name] = getattr(options, name) and np.squeeze(getattr(options, name))
    if options.noise_key is not None and not (options.noise and 0 <= options.noise_key < 2**52):
        raise InputError("--noise-key needs --noise, and a key as a result has it, below 2**52")
    return {name: value for name, value in given.items() if value is not None}


def _law(text: str) -> Any:
    """A list of weights, or else a name."""
    words = text.translate(PLAIN_MINUS).strip("[]() ").replace(",", " ").split()
    try:
        return [float(word) for word in words]
    except ValueError:
        return text


def _graph(options: Namespace) -> Graph | None:
    agents = len(options.headings)
    if options.edges:
        return _listed(options.edges, agents)
    if options.graph is None:
        return None
    network = _network(options)
    try:
        with warnings.catch_warnings(record=True) as caught:
            files = graphs_in_files(network, Path())
    except InputError as error:
        raise InputError(_for_the_command_line(str(error))) from None
    built = build_graphs(wanted_graphs(network), files, agents, seed=0)
    notes = [str(warning.message) for warning in caught]
    notes += notes_on_network(network, files, by_place=["--headings"])
    notes += doubts(files, options.normalise)
    for note in notes:
        warnings.warn(_for_the_command_line(note), StudyWarning, stacklevel=2)
    for line in descriptions(files):
        print(f"phasebalance: {line}", file=sys.stderr)
    return next(iter(built), None)


def _network(options: Namespace) -> Network:
    given = {key: getattr(options, key) for key in _KEYS} | {"format": options.graph_format}
    try:
        if options.columns:
            pairs = (word.split("=", 1) for word in options.columns)
            given["columns"] = {role: _column(title) for role, title in pairs}
        return Network(**{key: value for key, value in given.items() if value is not None})
    except ValueError:
        raise InputError(
            "--columns: write source=TITLE and target=TITLE, or weight=TITLE, or all three"
        ) from None


def _column(title: str) -> str | int | bool:
    return int(title) if title.isdecimal() else False if title == "false" else title


def _for_the_command_line(message: str) -> str:
    """With options in place of a study's keys."""
    message = re.sub(r"[Uu]nder \[network\], | under \[network\]", "", message)
    message = re.sub(r"columns = \{ (.*?) \}", _as_columns_option, message)
    message = message.replace("format = ", "--graph-format ")
    message = message.replace("directed = true", "--directed")
    message = message.replace("directed = false", "--no-directed")
    message = re.sub(r"\b(graph|rows|order|parallel|part|normalise) = ", r"--\1 ", message)
    return re.sub(r"\bnetwork\.(graph|directed|columns|order|parallel|part)\b", r"--\1", message)


def _as_columns_option(table: re.Match[str]) -> str:
    return "--columns " + re.sub(r"(?:, )?\b(source|target|weight) = ", r" \1=", table[1]).strip()


def _listed(numbers: list[float], agents: int) -> Graph:
    if len(numbers) % 3:
        raise InputError("--edges: give three numbers for each edge: sender, listener and weight")
    senders, listeners, weights = np.reshape(numbers, (-1, 3)).T
    if not np.isin([senders, listeners], np.arange(1, agents + 1)).all():
        raise InputError(f"--edges: number the senders and the listeners from 1 to {agents}")
    return from_edges(agents, senders - 1, listeners - 1, weights)
