import dataclasses
import json

import networkx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from h2sync import api
from h2sync.design import Graph
from h2sync.scenario import Scenario, ScenarioError, read_graph

# 2 hears 1, and 3 hears 2.
CHAIN = (("1", "2", 0.5), ("2", "3", 2.0))
HEARD = np.array([[0, 0, 0], [0.5, 0, 0], [0, 2, 0]])
ARROWS = networkx.DiGraph([(a, b, {"weight": weight}) for a, b, weight in CHAIN])
SAYS_DIRECTED = [
    "\n".join(networkx.generate_graphml(ARROWS)),
    "\n".join(networkx.generate_gml(ARROWS)),
    json.dumps(networkx.node_link_data(ARROWS, edges="links")),
    '{"directed": true, "edges": [[1, 2, 0.5], [2, 3, 2]]}',
    "Source,Target,Type,Weight\n1,2,Directed,0.5\n2,3,directed,2\n",
    "from;to;weight;directed\n1;2;0,5;TRUE\n2;3;2;TRUE\n",
    "# Directed graph (each unordered pair of nodes is saved once)\n1 2 0.5\n2 3 2\n",
    "% asym positive\n1 2 0.5\n2 3 2\n",
    "1 -> 2 0.5\n3 <- 2 2\n",
    "1->2,0.5\n2->3,2\n",
    "0,0,0\n0.5,0,0\n0,2,0\n",
    "%%MatrixMarket matrix coordinate real general\n3 3 2\n2 1 0.5\n3 2 2\n",
]


@pytest.mark.parametrize("text", SAYS_DIRECTED, ids=lambda text: text[:20])
def test_a_file_that_shows_a_direction_warns_until_the_key_settles_it(with_file, text):
    unsaid, one_way, two_way = (with_file(text, directed=said) for said in (None, True, False))
    (warning,) = unsaid.warnings
    assert "graph.txt" in warning
    assert "graph.directed" in warning
    assert unsaid.graph == two_way.graph
    assert len(two_way.graph.links) == 4
    assert (one_way.graph.links, one_way.graph.leader) == (CHAIN, "1")
    assert one_way.warnings == two_way.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "1,2,0.5\n2,3,2\n",
        "receiver,sender,weight\n2,1,0.5\n3,2,2\n",
        "follower,leader,weight\n2,1,0.5\n3,2,2\n",
        "To Station,From Station,weight\n2,1,0.5\n3,2,2\n",
        "0,0,0\n-0.5,0.5,0\n0,-2,2\n",
        ",,\n0.5,,\n,2,\n",
        ",3,2,1\n1,0,0,0\n2,0,0,0.5\n3,0,2,0\n",
        "L = [0 0 0; -.5 .5 0; 0 -2 2];",
        '{"nodes": [{"id": 3}, {"id": 2}, {"id": 1}], "links": ['
        '{"source": 1, "target": 2, "weight": 0.5}, {"source": 2, "target": 3, "weight": 2}]}',
        "1\n2\n3\n#\n1 2 0.5\n2 3 2\n",
    ],
)
def test_the_key_gives_any_file_its_direction_and_transpose_turns_it(with_file, text):
    scenario = with_file(text, directed=True)
    assert (tuple(sorted(scenario.graph.links)), scenario.warnings) == (CHAIN, ())
    if "-" not in text:
        turned = with_file(text, directed=True, transpose=True).graph
        assert sorted(turned.links) == [("2", "1", 0.5), ("3", "2", 2.0)]


@pytest.mark.parametrize(
    "table",
    [
        {"edges": CHAIN},
        {"edges": ARROWS},
        {"edges": networkx.to_pandas_edgelist(ARROWS)},
        {"matrix": HEARD},
        {"matrix": sparse.csr_array(HEARD)},
        {"matrix": networkx.to_numpy_array(ARROWS), "transpose": True},
    ],
)
def test_a_directed_graph_from_python_survives_the_trip_over_the_network(with_graph, table):
    scenario = with_graph({**table, "directed": True})
    assert (scenario.graph.links, scenario.warnings) == (CHAIN, ())
    assert Scenario.from_dict(scenario.to_dict()).graph == scenario.graph


def test_a_one_way_ring_from_networkx_is_not_certified_in_silence(with_graph):
    scenario = with_graph(networkx.cycle_graph(8, networkx.DiGraph))
    (warning,) = api.design(scenario).to_dict()["warnings"]
    assert "graph.directed = true" in warning


def test_a_graph_that_was_read_alone_logs_its_warning_and_keeps_it(tmp_path, with_graph, caplog):
    networkx.write_graphml(ARROWS, tmp_path / "chain.graphml")
    graph = read_graph(tmp_path / "chain.graphml")
    assert "graph.directed" in caplog.text
    assert list(api.design(with_graph(graph)).warnings) == caplog.messages[:1]


def test_links_that_all_go_both_ways_raise_no_doubt(with_graph):
    assert with_graph(networkx.path_graph(4).to_directed()).warnings == ()


def test_edges_that_a_source_calls_undirected_go_both_ways(with_file, with_graph):
    mixed = with_file("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", directed=True)
    assert sorted(link[:2] for link in mixed.graph.links) == [("a", "b"), ("b", "c"), ("c", "b")]
    plain = with_graph({"edges": networkx.path_graph(3), "directed": True})
    assert len(plain.graph.links) == 4
    assert "undirected" in plain.warnings[0]


def test_a_directed_laplacian_is_called_so(with_graph):
    with pytest.raises(ScenarioError, match=r"Laplacian of a directed graph.*graph\.directed"):
        with_graph({"matrix": [[0, 0, 0], [-1, 1, 0], [0, -1, 1]]})


@pytest.mark.parametrize(
    "rows",
    [
        [[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]],
        [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]],
        [[0.9, 0.1], [0.4, 0.6]],
    ],
)
def test_an_averaging_matrix_is_that_of_a_directed_graph(with_file, rows):
    text = "\n".join(",".join(map(str, row)) for row in rows)
    with pytest.raises(ScenarioError, match="matrix of a directed graph"):
        with_file(text)
    scenario = with_file(text, directed=True)
    expected = {(str(j + 1), str(i + 1), rows[i][j]) for i, j in np.argwhere(rows) if i != j}
    assert (set(scenario.graph.links), scenario.warnings) == (expected, ())


def test_names_and_unit_weights_keep_a_matrix_turned_round(with_file):
    text = ",a,b,c\na,0,3,0\nb,0,0,2\nc,0,0,0\n"
    keys = {"directed": True, "transpose": True, "agents": ["c", "b", "a"], "weight": False}
    graph = with_file(text, **keys).graph
    assert (graph.agents, sorted(graph.links)) == (("c", "b", "a"), [("a", "b", 1), ("b", "c", 1)])


def test_pins_reach_a_graph_that_no_agent_could_lead(with_graph):
    table = {"edges": [[1, 3], [2, 3]], "directed": True}
    with pytest.raises(ScenarioError, match="hear nobody"):
        with_graph(table)
    assert with_graph(table, reference={"pinned": [1, 2]}).graph.pinned == (("1", 1), ("2", 1))
    ready = with_graph(Graph.family("path", 3, directed=True), reference={"pinned": [1]})
    assert (ready.graph.leader, ready.graph.pinned) == (None, (("1", 1),))


def test_a_leader_hears_nobody_in_a_graph_of_either_kind(with_graph):
    graph = with_graph({"family": "path", "size": 3, "leader": 2}).graph
    assert sorted(link[:2] for link in graph.links) == [("2", "1"), ("2", "3")]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"directed": "true"}, "graph.directed is 'true', but must be true or false"),
        ({"transpose": 1}, "graph.transpose is 1"),
        ({"leader": 9}, "graph.leader"),
        ({"leader": [1, 2]}, "graph.leader"),
    ],
)
def test_a_bad_key_of_direction_is_named(with_graph, keys, message):
    with pytest.raises(ScenarioError, match=message):
        with_graph({"family": "path", "size": 3, **keys})


def test_transposing_an_undirected_graph_warns(with_graph):
    (warning,) = with_graph({"family": "path", "size": 3, "transpose": True}).warnings
    assert "no effect" in warning


def test_a_table_of_edges_from_pandas_needs_no_key(with_graph):
    frame = pd.DataFrame({"source": [1, 2, 3], "target": [2, 3, 1], "weight": [3.0, 1.0, 2.0]})
    assert with_graph(frame).graph.edges == (("1", "2", 3), ("2", "3", 1), ("3", "1", 2))


@pytest.mark.parametrize(
    ("heading", "one_way", "two_way"),
    [
        ("Link type", "unidirectional", "bidirectional"),
        ("direction", "->", "<->"),
        ("dir", "forward", "both"),
        ("one-way", "1", "0"),
        ("bidirectional", "FALSE", "TRUE"),
    ],
)
def test_a_column_may_give_the_direction_in_other_words(with_file, heading, one_way, two_way):
    text = f"from,to,{heading}\na,b,{one_way}\nb,c,{two_way}"
    (warning,) = with_file(text).warnings
    assert "graph.directed" in warning
    links = with_file(text, directed=True).graph.links
    assert sorted(links) == [("a", "b", 1), ("b", "c", 1), ("c", "b", 1)]


def test_an_edge_that_is_marked_as_reversed_is_not_read_forwards(with_file):
    with pytest.raises(ScenarioError, match="line 3 marks its edge as '<-': swap"):
        with_file("from,to,direction\na,b,->\nb,c,<-", directed=True)


def test_the_fields_of_a_graph_are_a_table_for_it(with_graph):
    graph = Graph.from_edges(CHAIN)
    assert with_graph(dataclasses.asdict(graph)).graph.edges == CHAIN
