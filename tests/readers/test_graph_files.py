"""Graph files as people save them give the graph that a clean one does."""

import bz2
import gzip
import io
import lzma
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from phasebalance import InputError, StudyWarning
from phasebalance.model.graph import as_graph

# Nodes 1, 2, 5, 10 and 30, in that order.
UNDIRECTED = np.array(
    [[0, 0.5, 0, 2, 0], [0.5, 0, 1, 0, 0], [0, 1, 0, 0, 0], [2, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
)
DIRECTED = np.triu(UNDIRECTED)
IDS = [1, 2, 5, 10, 30]
CLEAN = "1 2 0.5\n1 10 2\n2 5 1\n10 30 1\n"
LINES = "Line,From Bus,To Bus,X\nL1,1,2,0.1\nL2,2,3,0.2\nL3,1,3,0.3\n"
MTX = "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n"


def dense(graph):
    return graph.matrix().toarray().tolist()


def as_networkx(matrix, kind):
    """With its nodes out of order."""
    network = kind()
    network.add_nodes_from(reversed(IDS))
    for j, k in zip(*np.nonzero(matrix), strict=True):
        network.add_edge(IDS[j], IDS[k], weight=float(matrix[j, k]))
    return network


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(*(buffer if each is None else each for each in arguments), **options)
    return buffer.getvalue()


EDGE_LISTS = {
    "clean": CLEAN,
    "comments": "# Nodes: 5\n% more\n\n" + CLEAN.replace("2 5 1", "2 5 1  # short"),
    "tabs": CLEAN.replace(" ", "\t"),
    "comma and space": CLEAN.replace(" ", ", "),
    "decimal commas": CLEAN.replace(".", ","),
    "Excel": "\ufeffsep=;\r\nvon;nach;Weight\r\n1;2;0,5\r\n1;10;2\r\n2;5;1\r\n10;30;1\r\n;;\r\n",
    "UTF-16": CLEAN.replace(" ", "\t").encode("utf-16"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "Gephi": "Id,Target,Source,Type,Weight\n0,2,1,x,.5\n1,10,1,x,2\n2,5,2,x,1\n3,30,10,x,1\n",
    "quoted": '"from" "to" "weight"\n"1" "2" 0.5\n"1" "10" 2\n"2" "5" 1\n"10" "30" 1\n',
    "both ways": CLEAN + "2 1 0.5\n10 1 2\n5 2 1\n30 10 1\n",
    "a loop": CLEAN + "5 5 3\n",
    "tabs and spaces": CLEAN.replace(" ", "\t").replace("\t", " ", 2),
    "notes": 'from,to,weight,note\n1,2,.5,a;b\n1,10,2,c;d\n2,5,1,"e # f\ng"\n10,30,1,5" pipe\n',
    "pandas' index": ",a,b,weight\n0,1,2,.5\n1,1,10,2\n2,2,5,1\n3,10,30,1\n",
    "a margin": ",,a,b,weight\n,,1,2,.5\n,,1,10,2\n,,2,5,1\n,,10,30,1\n",
    "joined": "from to weight\n" + CLEAN.replace("2 5", "from to weight\n2 5"),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "savetxt": written(np.savetxt, None, np.loadtxt(io.StringIO(CLEAN))),
    "networkx": written(nx.write_edgelist, as_networkx(UNDIRECTED, nx.Graph), None),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", EDGE_LISTS)
def test_an_edge_list(read, name):
    graph = read(EDGE_LISTS[name])
    assert dense(graph) == UNDIRECTED.tolist()
    assert graph.labels == tuple(map(str, IDS))


def test_a_missing_weight_is_one_and_is_told(read):
    with pytest.warns(StudyWarning, match="2 edges have no weight, first on line 3"):
        assert dense(read("1,2,0.5\n1,10,2\n2,5,\n10,30\n")) == UNDIRECTED.tolist()


def test_an_unusual_header_makes_no_agents(read):
    edges = "uav1,uav2\nuav2,uav3\n"
    assert read("leader,follower\n" + edges).labels == ("uav1", "uav2", "uav3")
    with pytest.warns(StudyWarning, match="line 1 was read as a header"):
        assert read("vehicle_a,vehicle_b\n" + edges).nodes == 3
    assert read("source,target\nvehicle_a,vehicle_b\n" + edges).nodes == 5


def test_both_codings_of_an_accent_are_one_node(read):
    assert read("Zo\u00eb Al\nZoe\u0308 Bo\n").labels == ("Al", "Bo", "Zo\u00eb")


def test_a_blank_diagonal_does_not_make_the_first_row_labels(read):
    matrix = [[0, 1.5, 3, 2], [1.5, 0, 4, 5], [3, 4, 0, 6], [2, 5, 6, 0]]
    text = ",1.5,3,2\n1.5,,4,5\n3,4,,6\n2,5,6,\n"
    assert dense(read(text)) == matrix
    whole = text.replace("1.5", "7")
    with pytest.raises(InputError, match="weights or the nodes' labels"):
        read(whole)
    assert read("0" + whole).nodes == 4
    assert read("node" + whole).labels == ("7", "3", "2")
    for no_value in ("NaN", "n/a"):
        assert dense(read(no_value + text)) == matrix
    assert read("NA,1,2\n1,NA,3\n2,3,NA\n").nodes == 3


def test_an_edge_points_from_its_first_node_to_its_second(read):
    graph = read(CLEAN, directed=True)
    assert dense(graph) == DIRECTED.tolist()
    assert graph.degrees.tolist() == [0, 0.5, 1, 2, 1]


def test_names_with_spaces_and_commas(read):
    graph = read('Source,Target\n"Lee, Ann",Bo Ek\nBo Ek,Åsa\n')
    assert graph.labels == ("Bo Ek", "Lee, Ann", "Åsa")
    assert dense(graph) == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def table(matrix, separator, header=None, names=None):
    rows = [[f"{value:g}" for value in row] for row in matrix]
    if names:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    return "\n".join(separator.join(row) for row in [*([header] if header else []), *rows])


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


V, X = ([f"{letter}{number}" for number in range(1, 6)] for letter in "VX")
LEVELS = pd.MultiIndex.from_arrays([list("xxyyy"), V], names=["group", "node"])
NAN = np.diag([np.nan] * 5)
SPARSE = scipy.sparse.csc_array
MATRICES = {
    "spaces": lambda matrix: table(matrix, " "),
    "comma and space": lambda matrix: table(matrix, ", "),
    "ending in commas": lambda matrix: table(matrix, ",").replace("\n", ",\n") + ",",
    "decimal commas": lambda matrix: table(matrix, ";").replace(".", ","),
    "self-loops": lambda matrix: table(matrix + np.eye(5), "\t"),
    "header": lambda matrix: table(matrix, ",", list("edcba")),
    "row names": lambda matrix: table(matrix, ",", names="edcba"),
    "pandas": lambda matrix: table(matrix, ",", ["", *"01234"], "01234"),
    "R": lambda matrix: table(matrix, " ", list("edcba"), "edcba"),
    "empty cells": lambda matrix: table(matrix, ";", ["", *"edcba"], "edcba").replace(";0;", ";;"),
    "V1 and V2": lambda matrix: table(matrix, ",", ["", *V], V),
    "V1 and V2 above": lambda matrix: table(matrix, ",", V),
    "I and J": lambda matrix: table(matrix, ",", list("FGHIJ")),
    "two header rows": lambda matrix: ",x,x,y,y,y\n" + table(matrix, ",", ["", *V], V),
    "two header rows only": lambda matrix: "x,x,y,y,y\n" + table(matrix, ",", V),
    "two levels": lambda matrix: pd.DataFrame(matrix, LEVELS, LEVELS).to_csv(),
    "labels as R spells them": lambda matrix: table(matrix, ",", ["", *X], "12345"),
    "NA": lambda matrix: pd.DataFrame(matrix + NAN, V, V).to_csv(na_rep="NA"),
    "NaN": lambda matrix: written(np.save, None, matrix + NAN),
    "xlsx": lambda matrix: written(pd.DataFrame(matrix, V, V).replace(0, None).to_excel, None),
    "npz": lambda matrix: written(np.savez, None, ids=IDS, notes=[{}], A=matrix),
    "sparse npz": lambda matrix: written(scipy.sparse.save_npz, None, SPARSE(matrix)),
    "mat": lambda matrix: written(scipy.io.savemat, None, {"n": 5, "ids": IDS, "A": matrix}),
    "mat with a struct": lambda matrix: written(
        scipy.io.savemat, None, {"Problem": {"A": SPARSE(matrix), "name": "x"}}, do_compression=True
    ),
    "zip": lambda matrix: zipped({"tracts.txt": "0 9\n9 0", "a/weights.txt": table(matrix, " ")}),
    "npy": lambda matrix: written(np.save, None, matrix),
    "dense mtx": lambda matrix: written(scipy.io.mmwrite, None, matrix),
    "sparse mtx": lambda matrix: written(scipy.io.mmwrite, None, scipy.sparse.coo_array(matrix)),
    "mtx with one %": lambda matrix: MATRICES["sparse mtx"](matrix)[1:],
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix(read, name):
    save = MATRICES[name]
    assert dense(read(save(UNDIRECTED))) == UNDIRECTED.tolist()
    assert dense(read(save(DIRECTED), rows="senders")) == DIRECTED.tolist()
    assert dense(read(save(DIRECTED), rows="listeners")) == DIRECTED.T.tolist()
    with pytest.raises(InputError, match=r'not symmetric.*rows = "senders"'):
        read(save(DIRECTED))


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_gexf, nx.write_pajek])
@pytest.mark.parametrize(("matrix", "kind"), [(UNDIRECTED, nx.Graph), (DIRECTED, nx.DiGraph)])
def test_what_networkx_writes(read, write, matrix, kind):
    network = as_networkx(matrix, kind)
    graph = read(b"\xef\xbb\xbf" + written(write, network, None))
    assert dense(graph) == dense(as_graph(network)) == matrix.tolist()
    assert graph.labels == tuple(map(str, IDS))


def test_gml_with_a_repeated_edge_and_a_lone_node(read):
    nodes = "".join(f'node [ id {n} label "{name}" ]\n' for n, name in enumerate("äbc"))
    edge = "edge [ source 0 target 1 value 2 ]\n"
    text = f'Creator "x"\ngraph\n[\ndirected 1\n{nodes}{edge}{edge}]'
    with pytest.warns(StudyWarning, match="counted only once"):
        graph = read(text)
    assert graph.labels == ("b", "c", "ä")
    assert dense(graph) == [[0, 0, 0], [0, 0, 0], [2, 0, 0]]
    with pytest.warns(StudyWarning, match="were added"):
        assert read(text.replace("directed 1", "multigraph 1")).weights.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("0 1\n1 2\n", [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        ("0 1 4\n1 2 5\n2 0 6\n", [[0, 4, 6], [4, 0, 5], [6, 5, 0]]),
        ("0 1 0\n1 0 2\n0 2 0\n", [[0, 1, 0], [1, 0, 2], [0, 2, 0]]),
        ("1 1 0\n1 1 1\n0 1 1\n", [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        ("u v 1\nv w 2\n", [[0, 1, 0], [1, 0, 2], [0, 2, 0]]),
        ("a 0 2 1\nb 2 0 4\nc 1 4 0\n", [[0, 2, 1], [2, 0, 4], [1, 4, 0]]),
        ("a b\nb c\nc a\n", [[0, 1, 1], [1, 0, 1], [1, 1, 0]]),
        ("0 1\n1 2\n2 0\n", [[0, 1, 1], [1, 0, 1], [1, 1, 0]]),
    ],
)
def test_a_few_edges_are_told_from_a_small_matrix(read, text, matrix):
    assert dense(read(text)) == matrix


@pytest.mark.parametrize(
    ("text", "told", "weight"),
    [
        ("1 2 1\n1 2 3\n", "added", 4),
        ("# Directed graph\n1 2\n", "directed = true", 1),
        ("a,b,km\n1,2,7\n", "read as the weights", 7),
        ("1 2 3\n1 2 3\n", 'only once.*parallel = "add"', 3),
        ("1 2 3 99\n", r"unused \(4\)", 3),
        ("source,target,type,count\na,b,x,5\n", 'weight = "count"', 1),
        ("a b {'km': 7}\n", "'km' went unused", 1),
        ("1;2;1,500\n", "thousands", 1.5),
        ("Links of May\n1,2,3\n", "before line 2 was left out", 3),
        ("Links, as of May\nBy Ann; Bo\n\nfrom;to;weight\n1;2;0,5\n", "before line 4", 0.5),
        ("Who hears whom\n1 2\n", "as a title", 1),
        ('"from" "to" "weight"\n"1" "a" "b" 3\n', "rows' numbers", 3),
        ("1 -1\n-1 1\n", "Laplacian", -1),
        ("drone,a,b\nx,0,3\ny,3,0\n", "paired by place", 3),
    ],
)
def test_what_had_to_be_decided_is_told(read, text, told, weight):
    with pytest.warns(StudyWarning, match=told):
        assert dense(read(text)) == [[0, weight], [weight, 0]]


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("# nothing\n", "empty"),
        ("1 2\n3\n4 5\n", "line 2: an edge needs two nodes"),
        ("1 2 1\n2 3 heavy\n3 4 1\n4 5 1\n", "line 2: 'heavy' is not a number"),
        ("1 2 1e999\n", "finite"),
        ("1 1\n", "1 nodes"),
        (table(UNDIRECTED[:4], " "), "must be square"),
        (table(UNDIRECTED, " ").replace("2 0 0 0 1", "2 0 0 1"), "line 4 has 4 cells"),
        ("1 2 3\n2 5 1\n3 1 4\n", 'format = "matrix"'),
        ("<graphml><graph>", "GraphML"),
        ("graph [ edge [ source 1 target 2 ] ]", "GML"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n", "Matrix Market"),
        ("%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n", "nodes"),
        (written(np.save, None, np.array([[{}]], object)), "NumPy"),
        (written(np.save, None, np.zeros((3, 2))), "square"),
        ("digraph G {\na -> b\n}\n", "save it as"),
        ("a b NA\nb c 1\nc a 1\nc d 1\n", "line 1: 'NA' is not a number"),
        ('a,"b\nc,d\n', "line 1: a quote is never closed"),
        (LINES, 'source = "From Bus", target = "To Bus"'),
        (LINES.replace("From Bus,To Bus", "bus0,bus1"), 'source = "bus0", target = "bus1"'),
        (LINES.partition("\n")[2], "source = 2, target = 3"),
        (",a,b,c\na,0,1,0\nc,1,0,1\nB2,0,1,0\n", "'c' has another place"),
        (",a,b,c\nx,1,1,0\ny,1,0,1\nz,0,1,1\n", 'other labels.*format = "matrix"'),
        (",a,b,c\nx,1,1,0\ny,1,0,1\n", "must be square"),
        (",a,b,c\na,0,NA,0\nb,1,0,1\nc,0,1,0\n", "line 2: 'NA' is not a number"),
        (MTX + "2 1 1.5x\n", "line 3: '1.5x' is not a number"),
        (MTX.replace("real", "pattern") + "2 1 7\n", "line 3 has 3 numbers"),
        (written(np.save, None, np.ones((2, 2), complex)), "real numbers"),
        (written(np.savez, None, ids=IDS), "no square matrix"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (MATRICES["mat with a struct"](DIRECTED)[:-20], "damaged"),
        (zipped({"g.txt": CLEAN})[:-20], "damaged"),
        (zipped({"g.zip": zipped({"g.txt": CLEAN})}), "unpack that first"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_what_is_no_graph_is_refused(read, content, told):
    with pytest.raises(InputError, match=told):
        read(content)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("4 3\n0 1\n1 2\n2 3\n", "line 1 .* could be the numbers of nodes and of edges"),
        ("3 3 3\n1 2 5\n2 3 5\n1 1 1\n", "numbers of nodes"),
        ("alpha,beta\nbeta,ALPHA\n", "'ALPHA' and 'alpha' are two agents"),
        ("u v\nv w\n", "read as a header, though it names a node"),
        ("a,0.5\nb,0.5\n", "0.5 was read as a node"),
        ("a b\nb a\nb c\n", "1 of its 2 edges both ways"),
    ],
)
def test_what_may_be_another_graph_is_told(read, text, told):
    with pytest.warns(StudyWarning, match=told):
        read(text)


def test_a_small_matrix_whose_labels_could_head_edges(read):
    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    for labels in (V[:3], ["id1", "id2", "id3"], ["i", "j", "k"]):
        for beside in (labels, None):
            graph = read(table(path, ",", ["", *labels] if beside else labels, beside))
            assert (dense(graph), graph.labels) == (path, tuple(labels))
    assert read("i,j,weight\n0,1,2\n1,0,2\n2,1,0\n", directed=True).weights.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (LINES, {"source": "From Bus", "target": "to_bus", "weight": "X"}),
        ("Grid; of May\n" + LINES, {"source": "From Bus", "target": "To Bus", "weight": 4}),
        (LINES, {"source": 2, "target": 3, "weight": 4}),
        (LINES.partition("\n")[2], {"source": 2, "target": 3, "weight": 4}),
        (
            written(pd.read_csv(io.StringIO(LINES)).to_excel, None, startrow=2, startcol=1),
            {"source": "From Bus", "target": "To Bus", "weight": "X"},
        ),
    ],
    ids=["titles", "below a title", "places", "no header", "workbook"],
)
def test_the_study_names_the_columns(read, content, columns):
    graph = read(content, columns=columns, directed=True)
    assert dense(graph) == [[0, 0.1, 0.3], [0, 0, 0.2], [0, 0, 0]]
    assert read(content, columns=columns | {"weight": False}).is_complete
    with pytest.raises(InputError, match="no column"):
        read(content, columns=columns | {"weight": "R"})


def test_parallel_lines_add_up_where_the_weights_are_named(read):
    text = "from,to,X\n1,2,1\n1,2,1\n2,1,1\n2,1,1\n"
    with pytest.warns(StudyWarning, match="1 parallel edge"):
        assert read(text, columns={"weight": "X"}).weights.tolist() == [2, 2]
    for parallel, weight in (("add", 4), ("once", 1)):
        assert read(text, columns={"weight": "X"}, parallel=parallel).weights[0] == weight


def test_half_of_a_symmetric_matrix(read):
    assert dense(read(table(DIRECTED, " "), directed=False)) == UNDIRECTED.tolist()


@pytest.mark.parametrize(("typed", "weight"), [("1.5D-03", 0.0015), ("2,5", 2.5), ("−2", -2)])
def test_numbers_in_matrix_market(read, typed, weight):
    for field in ("real", "integer"):
        assert read(f"{MTX.replace('real', field)}2 1 {typed}\n").weights[0] == weight


def test_the_order_of_a_files_nodes(read):
    edges = "uav2 uav10\nuav10 uav1\n"
    matrix = ",uav2,uav10,uav1\nuav2,0,1,0\nuav10,1,0,1\nuav1,0,1,0\n"
    for order, numbers in (("sorted", [1, 10, 2]), ("natural", [1, 2, 10]), ("file", [2, 10, 1])):
        graph = read(edges, order=order)
        assert graph.labels == read(matrix, order=order).labels == tuple(f"uav{k}" for k in numbers)
        assert graph.degrees[numbers.index(10)] == 2
        assert graph == read(matrix, order=order)
    assert read(edges).labels == read(edges, order="sorted").labels
    assert read(matrix).labels == read(matrix, order="file").labels


def sheets(**matrices):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        for name, matrix in matrices.items():
            pd.DataFrame(matrix, V, V).to_excel(book, sheet_name=name)
    return buffer.getvalue()


SEVERAL = {
    "xlsx": sheets,
    "npz": lambda **matrices: written(np.savez_compressed, None, **matrices),
    "mat": lambda **matrices: written(scipy.io.savemat, None, matrices, do_compression=True),
    "zip": lambda **matrices: zipped({name: table(each, " ") for name, each in matrices.items()}),
}


@pytest.mark.parametrize("kind", SEVERAL)
def test_among_several_graphs_the_study_names_one(read, kind):
    content = SEVERAL[kind](lengths=3 * UNDIRECTED, links=UNDIRECTED)
    with pytest.raises(InputError, match='part = "lengths" or "links"'):
        read(content)
    assert dense(read(content, part="links")) == UNDIRECTED.tolist()


@pytest.mark.parametrize("kind", [*SEVERAL, "gzip"])
def test_nothing_unpacks_beyond_the_limit(read, monkeypatch, kind):
    for module in ("graph_files", "graph_table"):
        monkeypatch.setattr(f"phasebalance.readers.{module}.LARGEST_GRAPH_FILE", 10_000)
    large = UNDIRECTED if kind == "xlsx" else np.zeros((200, 200))
    content = gzip.compress(large.tobytes()) if kind == "gzip" else SEVERAL[kind](A=large)
    with pytest.raises(InputError, match="unpack"):
        read(content)


def test_the_virtual_brain_names_its_regions(read):
    files = {
        "weights.txt.bz2": bz2.compress(b"0 2\n2 0"),
        "centres.txt.bz2": b" rA 1 2 3\nlA 4 5 6",
    }
    assert read(zipped(files)).labels == ("rA", "lA")


def test_graphs_in_memory():
    for given in (DIRECTED, DIRECTED.tolist(), scipy.sparse.csc_matrix(DIRECTED)):
        graph = as_graph(given)
        assert dense(graph) == DIRECTED.tolist()
        assert graph.is_connected
        assert not graph.is_symmetric
    parallel = as_graph(nx.MultiGraph([(0, 1), (1, 0), (2, 2)]))
    assert dense(parallel) == [[0, 2, 0], [2, 0, 0], [0, 0, 0]]
    assert not parallel.is_connected
    for bad, told in (([(0, 1), (1, 2), (2, 3)], "square"), ("ring", "study"), ([[np.nan]], "nan")):
        with pytest.raises(InputError, match=told):
            as_graph(bad)
