"""Reads a graph from a file, whose kind is told from its contents."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.graph import Graph, reordered
from phasebalance.model.limits import LARGEST_GRAPH_FILE
from phasebalance.readers import matrix_files
from phasebalance.readers.edges import GraphOptions, Reading, matrix_graph
from phasebalance.readers.files import ZIP, as_text, read_bytes
from phasebalance.readers.graph_formats import (
    GML,
    PAJEK,
    graph_in_gml,
    graph_in_pajek,
    graph_in_xml,
    parse_gml,
)
from phasebalance.readers.graph_table import graph_in_text, graph_in_workbook

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_NUMPY = b"\x93NUMPY"
_XML = ("<?xml", "<graphml", "<gexf", "<!--", "<!DOCTYPE")
_OTHER_FORMAT = re.compile(
    r"\s*([{\[<*]|(strict\s+)?(di)?graph\b[^\n]*\{|dl\s+n\s*=)", re.IGNORECASE
)
_NO_TABLES = {".gml", ".graphml", ".gexf", ".mtx", ".npy", ".json", ".dot", ".gv", ".adjlist"}
_BESIDE_THE_DATA = re.compile(r"(^|/)(\.|__MACOSX|readme|licen[cs]e)|/$", re.IGNORECASE)


def read_graph(path: Path, options: GraphOptions) -> Graph:
    reading = Reading(f"the graph {path}", options)
    data = read_bytes(path, reading.name, LARGEST_GRAPH_FILE)
    try:
        data = _unpacked(data)
        if data.startswith(ZIP):
            return _graph_in_archive(reading, data)
        return _graph_in(reading, path, data)
    except InputError as error:
        raise InputError(f"{reading.name}: {error}") from None


@contextmanager
def _read_as(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # The libraries warn of their own affairs.
            for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            yield
    except (InputError, StudyWarning):
        raise
    except Exception as error:  # their parsers raise almost anything
        raise InputError(
            f"it is damaged, or cannot be read as {kind} ({error!s:.200}); "
            "correct it, or save it again"
        ) from None


def _within_limit(file: IO[bytes]) -> bytes:
    with file:
        data = file.read(LARGEST_GRAPH_FILE + 1)
    if len(data) > LARGEST_GRAPH_FILE:
        raise matrix_files.unpacks_too_far()
    return data


def _unpacked(data: bytes) -> bytes:
    for start, packer in _PACKERS.items():
        if re.match(start, data):
            with _read_as(packer.__name__):
                return _within_limit(packer.open(io.BytesIO(data)))
    return data


def _graph_in(reading: Reading, path: PurePath, data: bytes) -> Graph:
    if data.startswith(_NUMPY):
        with _read_as("a NumPy array"):
            matrix = np.load(io.BytesIO(data), allow_pickle=False)
        return matrix_graph(reading, "a NumPy array", matrix)
    if b"\0" in data and (data.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        with _read_as("a MATLAB file"):
            matrix = matrix_files.matlab(reading, data)
        return matrix_graph(reading, "a MATLAB matrix", matrix)
    names_its_encoding = data.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<?xml")
    text = "" if names_its_encoding else as_text(data, reading.name)
    if names_its_encoding or text.lstrip().startswith(_XML):
        with _read_as("GraphML or GEXF"):
            root = ElementTree.fromstring(text.lstrip() or data.lstrip())
        return graph_in_xml(reading, root)
    if matrix_files.MATRIX_MARKET.match(text):
        with _read_as("Matrix Market"):
            matrix = matrix_files.matrix_market(reading, text)
        return matrix_graph(reading, "Matrix Market", matrix)
    if GML.search(text):
        with _read_as("GML"):
            network = parse_gml(text)
        return graph_in_gml(reading, network)
    if PAJEK.search(text):
        return graph_in_pajek(reading, text)
    _require_table(path, text)
    return graph_in_text(reading, text)


def _require_table(path: PurePath, text: str) -> None:
    """Other formats must not pass for a list of edges."""
    if _NO_TABLES & {suffix.lower() for suffix in path.suffixes} or _OTHER_FORMAT.match(text):
        raise InputError(
            "it is not in a form that can be read; save it as a list of edges or a matrix in text, "
            "or as GraphML, GEXF, GML, Pajek, Matrix Market with its first line, .mat, .npy or .npz"
        )


def _graph_in_archive(reading: Reading, data: bytes) -> Graph:
    """Workbooks and NumPy's archives are zip files too."""
    with _read_as("a zip file"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not _BESIDE_THE_DATA.search(name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return graph_in_workbook(reading, data)
    if names and all(name.endswith(".npy") for name in names):
        if sum(part.file_size for part in archive.infolist()) > LARGEST_GRAPH_FILE:
            raise matrix_files.unpacks_too_far()
        with _read_as("a NumPy archive"):
            matrix = matrix_files.numpy_archive(reading, data)
        return matrix_graph(reading, "a matrix in a NumPy archive", matrix)
    weights = [name for name in names if PurePath(name).name.startswith("weights.txt")]
    name = reading.chosen_part(weights if weights and not reading.options.part else names, "file")
    inner = reading._replace(options=reading.options._replace(part=None))
    graph = _graph_in(inner, PurePath(name), _member(archive, name))
    graph = replace(graph, origin=graph.origin._replace(form=f"{graph.origin.form}, in {name}"))
    if name in weights and (centres := name.replace("weights.txt", "centres.txt")) in names:
        return _with_regions(reading, graph, _member(archive, centres))
    return graph


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with _read_as("a zip file"):
        data = _unpacked(_within_limit(archive.open(name)))
    if data.startswith(ZIP):
        raise InputError(f"{name:.100} in it is an archive or a workbook; unpack that first")
    return data


def _with_regions(reading: Reading, graph: Graph, centres: bytes) -> Graph:
    """The Virtual Brain names the nodes of weights.txt in the first column of centres.txt."""
    lines = as_text(centres, reading.name).split("\n")
    labels = tuple(line.split()[0] for line in lines if line.strip())
    if graph.labels or not len(labels) == len(set(labels)) == graph.nodes:
        return graph
    return reordered(replace(graph, labels=labels), reading.options.order)
