"""Reads a graph from text, CSV or a sheet: finds where its table begins, and what kind it is."""

import re

from phasebalance.errors import InputError
from phasebalance.model.graph import Graph
from phasebalance.model.limits import LARGEST_GRAPH_FILE, MOST_TABLE_CELLS
from phasebalance.readers.cells import Row, has_title, is_number, rows_from, rows_of
from phasebalance.readers.edge_table import clear_ends, graph_of_edges, hinted_ends, named_ends
from phasebalance.readers.edges import Reading
from phasebalance.readers.matrix_table import graph_of_matrix
from phasebalance.readers.workbook import SheetChoice, sheet_rows

_EDGE_DATA = re.compile(r"\{[^{\n]*\}[ \t]*$", re.MULTILINE)  # as networkx writes: {'weight': 4}
_NUMBER_IN_DATA = re.compile(r"['\"]([^'\"]+)['\"]: (?:np\.\w+\()?([-+.\deE]+|nan|inf)[,})]")
_SAYS_DIRECTED = re.compile(r"(?<![a-z])(directed|asym)\b", re.IGNORECASE)
_MOST_TITLES = 20  # lines above the table
_SAMPLE = 200  # rows, which show the table's shape


def graph_in_text(reading: Reading, text: str) -> Graph:
    graph = _graph(reading, "", rows_of(_with_plain_weights(reading, text)))
    is_read_undirected = graph.origin.form.startswith("a list") and reading.options.directed is None
    if is_read_undirected and _SAYS_DIRECTED.search(text, 0, 2000):
        reading.warn(
            "it calls itself directed, but was read as undirected; "
            "under [network], write directed = true or directed = false"
        )
    return graph


def graph_in_workbook(reading: Reading, data: bytes) -> Graph:
    title = _named_title(reading)

    def fits(rows: list[Row]) -> bool:
        return has_title(title, rows) if title else any(len(row.filled) > 1 for row in rows)

    choice = SheetChoice(reading.options.part, "under [network], write part", fits)
    rows = sheet_rows(data, "it", choice, LARGEST_GRAPH_FILE)
    return _graph(reading, " in a workbook", _of_one_width(rows))


def _of_one_width(rows: list[Row]) -> list[Row]:
    """A sheet leaves out the empty cells at the end of a row."""
    width = max((len(row.filled) for row in rows), default=0)
    if width * len(rows) > MOST_TABLE_CELLS:
        raise InputError(f"it has over {MOST_TABLE_CELLS:,} cells; save the graph alone, as CSV")
    return [Row(row.number, [row.cell(place) for place in range(width)]) for row in rows]


def _with_plain_weights(reading: Reading, text: str) -> str:
    """With its weight in place of the dict that networkx writes after each edge."""
    if not _EDGE_DATA.search(text):
        return text
    wanted = reading.options.weight
    unused = sorted({name for name, _ in _NUMBER_IN_DATA.findall(text)} - {"weight"})
    if unused and wanted is None:
        reading.warn(
            f"the edges' attribute {unused[0]!r:.40} went unused; to have it as the weights, save "
            "the graph as GraphML, and name it in columns"
        )
    return _EDGE_DATA.sub(
        lambda data: dict(_NUMBER_IN_DATA.findall(data[0])).get("weight", ""), text
    )


def _named_title(reading: Reading) -> str | None:
    return next((key for key in reading.options.columns if isinstance(key, str)), None)


def _graph(reading: Reading, form: str, rows: list[Row]) -> Graph:
    if not rows:
        raise InputError("it is empty; list an edge a line, such as 1 2")
    title = _named_title(reading)
    if title and reading.options.format != "matrix":
        return graph_of_edges(reading, form, rows_from(title, rows), has_header=True)
    rows = _without_margin(_without_titles(reading, rows))
    has_ends = reading.options.source is not None
    may_be_matrix = reading.options.format == "matrix" or not (reading.options.format or has_ends)
    if may_be_matrix and (graph := graph_of_matrix(reading, form, rows)):
        return graph
    return graph_of_edges(reading, form, rows, has_header=False)


def _without_margin(rows: list[Row]) -> list[Row]:
    """Empty columns to the left of a table. In a square of numbers they are nodes."""
    margin = min(next(place for place, cell in enumerate(row.cells) if cell) for row in rows)
    are_numbers = all(is_number(cell) for cell in rows[0].cells if cell)
    if not margin or (are_numbers and len(rows) == len(rows[0].cells)):
        return rows
    return [Row(row.number, row.cells[margin:]) for row in rows]


def _without_titles(reading: Reading, rows: list[Row]) -> list[Row]:
    start = _place_of_header(rows[:_SAMPLE])
    while start < min(_MOST_TITLES, len(rows) - 1):
        if not _is_title(rows[start], rows[start + 1 : _SAMPLE]):
            break
        start += 1
    if start:
        reading.warn(
            f"what comes before line {rows[start].number} was left out as a title; "
            "to be sure, begin such lines with #"
        )
    return rows[start:]


def _place_of_header(rows: list[Row]) -> int:
    """Of the first that clearly names the ends, unless those names are nodes. Otherwise 0."""
    for place, row in enumerate(rows[:_MOST_TITLES]):
        if ends := clear_ends(row) or hinted_ends(row):
            others = {cell for other in rows if other.cells != row.cells for cell in other.cells}
            return place if others.isdisjoint(row.cells[end] for end in ends) else 0
    return 0


def _is_title(row: Row, below: list[Row]) -> bool:
    """One cell; or words that fit neither the table's shape nor its nodes."""
    words = [cell for cell in row.cells if cell]
    widths = {len(other.cells) for other in below[len(below) // 2 :]}
    if len(words) == 1 and is_number(words[0]):  # a count
        return len(row.cells) == 1 and len({len(other.cells) for other in below}) == 1
    if len(words) == 1:
        return True
    if len(row.cells) in widths or named_ends(row) or all(map(is_number, words[2:] or words)):
        return False
    firsts = [other.cells[0] for other in below]
    heads_row_names = len(row.cells) + 1 in widths and len(set(firsts)) == len(firsts)
    nodes = {cell for other in below for cell in other.cells[:2]}
    return not heads_row_names and nodes.isdisjoint(words[:2])
