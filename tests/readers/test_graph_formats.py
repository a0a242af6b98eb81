"""GraphML, GEXF, GML and Pajek give the graph that they hold, or say what had to be decided."""

import pytest
from phasebalance import InputError, StudyWarning

NODES = '<node id="a"/><node id="b"/><node id="c"/>'
AB, BC = '<edge source="a" target="b"/>', '<edge source="b" target="c"/>'
FIVE = '<edge source="a" target="b"><data key="w">5</data></edge>'
KEY = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
GML = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 2 target 1 {} ] ]".format


def graphml(body, keys="", direction="undirected"):
    """With no namespace."""
    return f'<graphml>{keys}<graph id="G" edgedefault="{direction}">{body}</graph></graphml>'


def edges(graph):
    """Of an undirected graph, each once."""
    each = zip(graph.senders, graph.listeners, graph.weights, strict=True)
    kept = [(j, k, weight) for j, k, weight in each if j < k or not graph.is_symmetric]
    return {graph.labels[j] + graph.labels[k]: weight for j, k, weight in kept}


@pytest.mark.parametrize("scope", ['for="edge"', 'for="all"', ""])
def test_a_default_weight(read, scope):
    key = f'<key id="w" {scope} attr.name="weight"><default>3</default></key>'
    assert edges(read(graphml(NODES + FIVE + BC, key))) == {"ab": 5, "bc": 3}


def test_an_attribute_of_another_name_is_told_until_it_is_named(read):
    for text in (graphml(FIVE, KEY.replace("weight", "km")), GML("km 5")):
        with pytest.warns(StudyWarning, match='weight = "km"'):
            assert read(text).weights.tolist() == [1, 1]
        assert read(text, columns={"weight": "km"}).weights.tolist() == [5, 5]
        assert read(text, columns={"weight": False}).weights.tolist() == [1, 1]
        with pytest.raises(InputError, match="no attribute 'miles'; name one of km"):
            read(text, columns={"weight": "miles"})


@pytest.mark.parametrize(
    ("typed", "weight"),
    [("5e-05", 5e-5), ("-2E3", -2000), ("1.5D-03", 0.0015), (".5e1", 5), ('"2.5"', 2.5)],
)
def test_numbers_in_gml(read, typed, weight):
    assert read(GML(f'weight {typed} note "directed 1 # 1e5"')).weights.tolist() == [weight] * 2


@pytest.mark.parametrize(
    ("text", "told", "expected"),
    [
        (
            graphml(NODES + FIVE + BC, KEY),
            "no weight, first on the edge from b to c",
            {"ab": 5, "bc": 1},
        ),
        (graphml(2 * AB.replace("<edge", '<edge id="e"')), "were added", {"ab": 2}),
        (graphml(AB + '<edge source="b" target="a"/>'), "were added", {"ab": 2}),
        (
            graphml(f'<node id="g"><graph>{NODES}{AB}</graph></node>{BC}'),
            r"nested graphs were read as one, without .*\(g\)",
            {"ab": 1, "bc": 1},
        ),
    ],
)
def test_what_had_to_be_decided_is_told(read, text, told, expected):
    with pytest.warns(StudyWarning, match=told):
        graph = read(text)
    assert edges(graph) == expected
    assert set(graph.labels) == set("".join(expected))


def test_among_several_graphs_the_study_names_one(read):
    text = graphml(f'{AB}</graph><graph id="H">{BC}')
    with pytest.raises(InputError, match='part = "G" or "H"'):
        read(text)
    assert edges(read(text, part="H")) == {"bc": 1}


def test_the_studys_direction_comes_before_the_files(read):
    directed = graphml(AB + BC + '<edge source="c" target="b"/>', direction="directed")
    assert edges(read(directed)) == {"ab": 1, "bc": 1, "cb": 1}
    assert edges(read(directed, directed=False)) == {"ab": 1, "bc": 1}
    with pytest.warns(StudyWarning, match="from its source to its target"):
        assert edges(read(GML(""), directed=True)) == {"21": 1}
    with pytest.warns(StudyWarning, match="rows is for a matrix"):
        read(directed, rows="listeners")


MIXED = {
    "GraphML": graphml(NODES + FIVE.replace(">", ' directed="true">', 1) + BC, KEY).replace(
        'double"/>', 'double"><default>1</default></key>'
    ),
    "GEXF": f"""<gexf xmlns="http://gexf.net/1.3"><graph><nodes>{NODES}</nodes><edges>
        <edge source="a" target="b" type="directed" weight="5"/>{BC}</edges></graph></gexf>""",
    "Pajek": '% a note\n*Vertices 3\n1 a\n2 "b" 0.1 0.2\n3 c\n*Arcs\n1 2 5 c Red\n*Edges\n2 3 1\n',
    "Pajek's matrix": "*Network x\n*vertices 3\n1 a\n2 b\n3 c\n*Matrix\n0 5 0\n0 0 1.0\n0 1 0\n"
    "*Partition y\n*Vertices 3\n1\n1\n2\n",
}


@pytest.mark.parametrize("kind", MIXED)
def test_mixed_directions(read, kind):
    assert edges(read(MIXED[kind])) == {"ab": 5, "bc": 1, "cb": 1}


def test_pajek_with_lists_and_no_names(read):
    graph = read("*Vertices 4\n*Edgeslist\n1 2 3\n")
    assert (graph.nodes, edges(graph)) == (4, {"12": 1, "13": 1})
    with pytest.warns(StudyWarning, match="go by their ids"):
        assert read("*Vertices 3\n1 a\n2 a\n3 b\n*Edges\n1 3\n").nodes == 3


def test_igraphs_names_are_labels_and_the_ids_keep_their_order(read):
    named = zip("abc", "zxy", strict=True)
    nodes = "".join(f'<node id="{id}"><data key="n">{name}</data></node>' for id, name in named)
    text = graphml(nodes + AB, '<key id="n" for="node" attr.name="name"/>')
    assert (read(text).labels, edges(read(text))) == (("z", "x", "y"), {"zx": 1})
    assert edges(read(text, order="sorted")) == {"xz": 1}
    assert read(
        GML("").replace("id 1", 'id 1 name "z"').replace("id 2", 'id 2 name "x"')
    ).labels == ("z", "x")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (graphml(NODES + AB.replace('"b"', '"B"')), "ends at 'B', which is none of its nodes"),
        (graphml(NODES + NODES + AB), "the same id"),
        (graphml(NODES + "<hyperedge/>"), "hyperedges"),
        (graphml(FIVE.replace("5", "heavy"), KEY), "from a to b: 'heavy' is not a number"),
        ("<graphml/>", "holds no graph"),
        ('<?xml version="1.0"?><svg/>', "XML of the kind 'svg'"),
        (GML("") + "\n" + GML(""), "more than one graph"),
        ("*Vertices 2\n*Edges\n1 3\n", "ends at 3"),
        ("*Vertices 2\n*Edges\n1\n", "line 3"),
        ("*Vertices 99999999999\n", "nodes"),
        ("*Vertices 2\n*Edges\n1 2\n*Vertices 2\n", "several networks"),
    ],
)
def test_what_is_no_graph_is_refused(read, text, told):
    with pytest.raises(InputError, match=told):
        read(text)
