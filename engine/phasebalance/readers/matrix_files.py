"""The matrices in Matrix Market, NumPy and MATLAB files, through SciPy and NumPy."""

import io
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from phasebalance.errors import InputError
from phasebalance.model.limits import LARGEST_GRAPH_FILE, require_feasible_graph
from phasebalance.readers.cells import doubt_of_commas, is_number
from phasebalance.readers.edges import Reading
from phasebalance.text import PLAIN_MINUS

MATRIX_MARKET = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)  # some collections have one %
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_MAT_HEADER = 128  # bytes, of which the last two tell the byte order
_MAT_COMPRESSED = 15  # the type of an element


def unpacks_too_far() -> InputError:
    return InputError(
        f"it unpacks to over the limit of {LARGEST_GRAPH_FILE // 10**6} MB; "
        "check that it is the right file, or save the graph alone"
    )


def matrix_market(reading: Reading, text: str) -> Any:
    from scipy.io import mminfo, mmread

    banner, *lines = text.strip().split("\n")
    # SciPy would cut 2.5 to 2 in a file that calls itself integer.
    banner = re.sub(r"(?i)\binteger\b", "real", MATRIX_MARKET.sub("%%MatrixMarket", banner))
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


def numpy_archive(reading: Reading, data: bytes) -> Any:
    """Of `scipy.sparse.save_npz`, or of `numpy.savez`."""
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


def matlab(reading: Reading, data: bytes) -> Any:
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
            raise unpacks_too_far()
    return bytes(plain)


def _flattened(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """With the fields of structs, such as Problem.A."""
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
