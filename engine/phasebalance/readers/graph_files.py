"""Reads a graph from a file, whose kind is told from its contents.

The matrices of Matrix Market, NumPy and MATLAB files are read here, through SciPy and NumPy.
"""

import bz2
import gzip
import io
import lzma
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.graph import Graph, reordered
from phasebalance.model.inputs import LARGEST_GRAPH_FILE, require_feasible_graph
from phasebalance.readers.cells import doubt_of_commas, is_number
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
from phasebalance.text import PLAIN_MINUS

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_NUMPY = b"\x93NUMPY"
_XML = ("<?xml", "<graphml", "<gexf", "<!--", "<!DOCTYPE")
_OTHER_FORMAT = re.compile(
    r"\s*([{\[<*]|(strict\s+)?(di)?graph\b[^\n]*\{|dl\s+n\s*=)", re.IGNORECASE
)
_NO_TABLES = {".gml", ".graphml", ".gexf", ".mtx", ".npy", ".json", ".dot", ".gv", ".adjlist"}
_BESIDE_THE_DATA = re.compile(r"(^|/)(\.|__MACOSX|readme|licen[cs]e)|/$", re.IGNORECASE)

_MATRIX_MARKET = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)  # some collections have one %
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_MAT_HEADER = 128  # bytes, of which the last two tell the byte order
_MAT_COMPRESSED = 15  # the type of an element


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
        raise _unpacks_too_far()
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
            matrix = _matlab(reading, data)
        return matrix_graph(reading, "a MATLAB matrix", matrix)
    names_its_encoding = data.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<?xml")
    text = "" if names_its_encoding else as_text(data, reading.name)
    if names_its_encoding or text.lstrip().startswith(_XML):
        with _read_as("GraphML or GEXF"):
            root = ElementTree.fromstring(text.lstrip() or data.lstrip())
        return graph_in_xml(reading, root)
    if _MATRIX_MARKET.match(text):
        with _read_as("Matrix Market"):
            matrix = _matrix_market(reading, text)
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
            raise _unpacks_too_far()
        with _read_as("a NumPy archive"):
            matrix = _numpy_archive(reading, data)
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


def _unpacks_too_far() -> InputError:
    return InputError(
        f"it unpacks to over the limit of {LARGEST_GRAPH_FILE // 10**6} MB; "
        "check that it is the right file, or save the graph alone"
    )


def _matrix_market(reading: Reading, text: str) -> Any:
    from scipy.io import mminfo, mmread

    banner, *lines = text.strip().split("\n")
    # SciPy would cut 2.5 to 2 in a file that calls itself integer.
    banner = re.sub(r"(?i)\binteger\b", "real", _MATRIX_MARKET.sub("%%MatrixMarket", banner))
    body = _checked_numbers(reading, banner.lower(), lines)
    data = "\n".join([banner, *body, ""]).encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(data))
    if rows != columns:
        raise InputError(f"the matrix is {rows:,} by {columns:,}; give a square one")
    require_feasible_graph(rows, entries)
    return mmread(io.BytesIO(data))


def _checked_numbers(reading: Reading, banner: str, lines: list[str]) -> list[str]:
    """SciPy would skip the rest of a line from the first character that it does not expect."""
    most = 1 if "array" in banner else 2 if "pattern" in banner else 3
    body: list[str] = []
    values = set()
    for line_number, line in enumerate(lines, 2):
        words = _FORTRAN_EXPONENT.sub("e", line.partition("%")[0]).translate(PLAIN_MINUS).split()
        if body and len(words) > most:
            raise InputError(
                f"line {line_number} has {len(words)} numbers, and its first line promises {most} "
                "of a real matrix; correct one of them"
            )
        for word in words:
            if not (word.isdigit() or is_number(word) or word.lower() in ("nan", "inf")):
                raise InputError(f"line {line_number}: {word!r:.40} is not a number; correct it")
        if words:
            values.add(words[-1])
            body.append(" ".join(words).replace(",", "."))
    reading.warn(doubt_of_commas(values))
    return body


def _numpy_archive(reading: Reading, data: bytes) -> Any:
    """The matrix that `scipy.sparse.save_npz` or `numpy.savez` wrote."""
    from scipy.sparse import load_npz

    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            require_feasible_graph(int(archive["shape"][0]), 0)
            return _checked(load_npz(io.BytesIO(data)))
        return _chosen_matrix(reading, dict(_plain_arrays(archive)))


def _plain_arrays(archive: Any) -> Iterator[tuple[str, Any]]:
    for name in archive:
        try:
            yield name, archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):  # Python objects are never loaded
                raise


def _matlab(reading: Reading, data: bytes) -> Any:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("it is in MATLAB's format 7.3; save it again with the option -v7")
    variables = loadmat(io.BytesIO(_uncompressed(data)), simplify_cells=True)
    return _chosen_matrix(reading, dict(_flattened(variables, "")))


def _uncompressed(data: bytes) -> bytes:
    """SciPy would unpack a MATLAB file to any size."""
    if not data.startswith(b"MATLAB"):  # format 4
        return data
    tag = struct.Struct("<II" if data[:_MAT_HEADER].endswith(b"IM") else ">II")
    plain = bytearray(data[:_MAT_HEADER])
    file = io.BytesIO(data[_MAT_HEADER:])
    while head := file.read(tag.size):
        kind, size = tag.unpack(head)
        if kind == _MAT_COMPRESSED:
            unpacker = zlib.decompressobj()
            plain += unpacker.decompress(file.read(size), LARGEST_GRAPH_FILE + 1)
        else:
            plain += head + file.read(size)
        if len(plain) > LARGEST_GRAPH_FILE:
            raise _unpacks_too_far()
    return bytes(plain)


def _flattened(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """A MATLAB file's variables, with the fields of structs, such as Problem.A."""
    for name, value in variables.items():
        if type(value) is dict:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _chosen_matrix(reading: Reading, variables: Mapping[str, Any]) -> Any:
    square = [name for name, value in variables.items() if _is_square(value)]
    return _checked(variables[reading.chosen_part(square, "square matrix")])


def _is_square(value: Any) -> bool:
    if getattr(value, "ndim", 0) != 2:
        return False
    rows, columns = value.shape
    return rows == columns > 1 and value.dtype.kind in "biufc"


def _checked(matrix: Any) -> Any:
    """SciPy trusts the indices of a sparse matrix, and damaged ones would crash it."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
