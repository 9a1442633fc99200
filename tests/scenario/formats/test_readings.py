"""Which reading a table gets, and what is said when it could have another."""

import subprocess
import sys

import networkx
import numpy as np
import pandas as pd
import pytest

from h2sync.scenario import ScenarioError, read_graph

RING = np.array([[0, 1.5, 0, 0.5], [1.5, 0, 2, 0], [0, 2, 0, 1.25], [0.5, 0, 1.25, 0]])
PATH = np.diag([1500.0, 2000, 1000], 1) + np.diag([1500.0, 2000, 1000], -1)


def weights(scenario):
    return {tuple(sorted(edge[:2])): edge[2] for edge in scenario.graph.edges}


def adjacency(scenario):
    laplacian = scenario.graph.laplacian.toarray()
    return np.diag(laplacian.diagonal()) - laplacian


def only_warning(scenario):
    (warning,) = scenario.warnings
    return warning


@pytest.mark.parametrize(
    "text",
    [
        "W =\n\n1.0e+03 *\n\n0 1.5 0 0\n1.5 0 2 0\n0 2 0 1\n0 0 1 0",
        ">> W\nW = 4×4\n10³ ×\n0 1.5 0 0\n1.5 0 2 0\n0 2 0 1\n0 0 1 0\n>>",
        "1.0e+03 *\n Columns 1 through 3\n0 1.5 0\n1.5 0 2\n0 2 0\n0 0 1\n Column 4\n0\n0\n1\n0",
        "W =\n Columns 1 and 2:\n0 1500\n1500 0\n0 2000\n0 0\n"
        " Columns 3 and 4:\n0 0\n2000 0\n0 1000\n1000 0",
        "E =\n 1.0e+03 *\n0.001 0.002 1.5\n0.002 0.003 2\n0.003 0.004 1\n0.001 0.004 0",
        repr(PATH.astype(np.float32)),
        np.array_repr(PATH, max_line_width=25),
        np.array_str(PATH, max_line_width=15),
        f"import numpy as np\nW = np.array({PATH.tolist()})",
        "% path\nw = [1500 2000 1000];\nn = 4;\nW = diag(w, 1) + diag(w, -1);",
    ],
)
def test_a_printed_matrix_keeps_its_factor_and_its_blocks(with_file, text):
    scenario = with_file(text, **({"variable": "W"} if "diag" in text else {}))
    assert adjacency(scenario) == pytest.approx(PATH)
    assert scenario.graph.lambda2 == pytest.approx(854.897, abs=1e-3)
    assert scenario.warnings == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Columns 1 through 2\n0 1\n1 0\nColumns 5 through 6\n0 1\n1 0", "paste all blocks"),
        (np.array_repr(np.ones((40, 40))), "numpy has left out entries"),
        (np.array_str(np.ones((40, 40))), "numpy has left out entries"),
        ("W =\n\n   (2,1)        1.5\n   (1,2)        1.5\n", r"full\(W\)"),
        ("W = [0 1; 1 0];\nW(1, 2) = 3;", "never run"),
    ],
    ids=lambda text: text[:20],
)
def test_a_printout_that_is_not_the_whole_matrix_is_refused(with_file, text, message):
    with pytest.raises(ScenarioError, match=message):
        with_file(text)


def test_a_number_above_a_matrix_may_be_its_factor(with_file):
    rows = "0,1,1\n1,0,1\n1,1,0\n"
    assert "common factor" in only_warning(with_file("1000\n" + rows))
    assert with_file("3\n" + rows).warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "% ring\nL = [2 -1 -1; -1 2 -1; -1 -1 2];",
        "n = 3\nL =\n\n  3 * eye(n) - ones(n)\nL = [L]",
        "# ring\n[2 -1 -1\n-1 2 -1\n-1 -1 2]",
        "%{\nL = [0 9; 9 0];\n%}\nclear; n = 3;\nL = n * eye(n) - ones(n);  % ring",
    ],
)
def test_a_matrix_may_stand_in_a_script_with_comments(with_file, text):
    assert with_file(text).graph.lambda2 == pytest.approx(3)


@pytest.mark.parametrize(
    "header",
    [
        "Line,Bus1,Bus2",
        "Branch,Node A,Node B",
        "#,from,to",
        "# Line,Bus1,Bus2",
        ",u,v",
        "Line,Bus,Bus",
        "Nr,From Station,To Station",
        "edge_id,node1_id,node2_id",
    ],
)
def test_a_column_that_numbers_the_edges_is_neither_agent_nor_weight(with_file, header):
    scenario = with_file(f"{header}\n1,2,3\n2,3,4\n3,4,1\n4,1,2")
    assert weights(scenario) == {("2", "3"): 1, ("3", "4"): 1, ("1", "4"): 1, ("1", "2"): 1}
    assert scenario.warnings == ()


def test_a_serial_number_may_stand_last_and_agents_may_look_like_the_header(with_file):
    assert set(weights(with_file("Bus1,Bus2,Line\n2,3,1\n3,4,2\n4,1,3")).values()) == {1}
    named = with_file("Line,Bus1,Bus2\nL1,Bus1,Bus2\nL2,Bus2,Bus3\n")
    assert named.graph.agents == ("Bus1", "Bus2", "Bus3")


def test_a_header_that_names_no_ends_leaves_the_columns_to_a_key(with_file):
    text = "Pipe,Inlet,Outlet\n1,2,3\n2,3,4\n3,4,1\n4,1,2"
    assert "graph.columns" in only_warning(with_file(text))
    for columns in (["Inlet", "Outlet"], [2, 3]):
        settled = with_file(text, columns=columns)
        assert (settled.graph.lambda2, settled.warnings) == (pytest.approx(2), ())


@pytest.mark.parametrize("name", ["weights", "WEIGHT", "Weight"])
def test_weights_count_under_any_spelling(with_file, with_graph, name):
    graph = networkx.Graph([("a", "b", {name: 2.5, "km": 7}), ("b", "c", {name: 4.0})])
    texts = [networkx.generate_graphml(graph), networkx.generate_edgelist(graph)]
    for scenario in (with_graph(graph), *(with_file("\n".join(lines)) for lines in texts)):
        assert (weights(scenario), scenario.warnings) == ({("a", "b"): 2.5, ("b", "c"): 4}, ())


def test_numbers_under_another_name_warn_until_the_key_settles_them(with_file, with_graph):
    graph = networkx.Graph([("a", "b", {"length": 2.5, "colour": "red"})])
    text = "\n".join(networkx.generate_gml(graph))
    for read in (lambda **k: with_graph({"edges": graph, **k}), lambda **k: with_file(text, **k)):
        assert "'length', but none called weight" in only_warning(read())
        assert (weights(read(weight="length")), weights(read())) == (
            {("a", "b"): 2.5},
            {("a", "b"): 1},
        )
        assert read(weight=False).warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{x},1.5,0,0.5\n1.5,{x},2,0\n0,2,{x},1.25\n0.5,0,1.25,{x}"
            for x in ("", "-", "NaN", "x", "—")
        ),
        ",1.5,,0.5\n1.5,,2,\n,2,,1.25\n0.5,,1.25,",
        ",1.5,0,0.5\n,,2,0\n,,,1.25\n,,,",
        ",,,\n1.5,,,\n0,2,,\n0.5,0,1.25,",
        "Title\na,0,,,\nb,1.5,0,,\nc,0,2,0,\nd,0.5,0,1.25,0",
        "0\n1.5 0\n0 2 0\n0.5 0 1.25 0",
        "0\t1,5\t0\t0,5\n\t0\t2\t0\n\t\t0\t1,25\n\t\t\t0",
        "nan,1.5,0,0.5\nnan,nan,2,0\nnan,nan,nan,1.25\nnan,nan,nan,nan",
        ",a,b,c,d\na,-,1.5,0,0.5\nb,,-,2,0\nc,,,-,1.25\nd,,,,-",
        "a,b,c,d\n,1.5,0,0.5\n1.5,,2,0\n0,2,,1.25\n0.5,0,1.25,",
    ],
)
def test_a_matrix_may_leave_its_diagonal_or_a_triangle_empty(with_file, text):
    scenario = with_file(text, directed=False)
    assert (adjacency(scenario).tolist(), scenario.warnings) == (RING.tolist(), ())


def test_a_triangle_without_any_frame_says_how_it_was_read(with_file):
    scenario = with_file("1.5\n0,2\n0.5,0,1.25", directed=False)
    assert adjacency(scenario).tolist() == RING.tolist()
    assert any("triangle without its diagonal" in warning for warning in scenario.warnings)


def test_whole_weights_beside_an_empty_diagonal_may_be_names(with_file):
    text = ",3,1,2\n3,,4,5\n1,4,,6\n2,5,6,"
    assert "graph.header" in only_warning(with_file(text))
    assert with_file(text, header=True).graph.agents == ("3", "1", "2")
    assert len(with_file(text, header=False).graph.edges) == 6


@pytest.mark.parametrize("corner", ["", "NaN", "#DIV/0!", "about 0"])
def test_a_spoilt_first_cell_does_not_turn_weights_into_names(with_file, corner):
    text = f"{corner},1.5,0,0.5\n1.5,0,2,0\n0,2,0,1.25\n0.5,0,1.25,0"
    if corner in ("", "NaN"):
        assert adjacency(with_file(text)).tolist() == RING.tolist()
    else:
        with pytest.raises(ScenarioError, match=r"line 1: .* is not a number"):
            with_file(text)


def test_a_quoted_cell_may_hold_a_line_break(with_file):
    scenario = with_file('from,to,weight,note\n,,-\na,b,2,"old,\nrusty,9"\nb,c,3,5" pipe\n')
    assert (weights(scenario), scenario.warnings) == ({("a", "b"): 2, ("b", "c"): 3}, ())


def test_a_point_that_may_mark_thousands_warns(with_file):
    assert "write 1250 or 1.2500" in only_warning(with_file("a;b;1.250\nb;c;900"))


def test_a_lone_empty_cell_among_written_zeros_warns(with_file):
    text = "0,1,0,1\n1,0,,0\n0,1,0,1\n1,0,1,0"
    assert "row 2, column 3" in only_warning(with_file(text, directed=True))


def test_nan_on_the_diagonal_of_an_array_is_no_link(with_graph):
    assert adjacency(with_graph(RING + np.diag([np.nan] * 4))).tolist() == RING.tolist()


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("from,to,weight\na,b,0.2\nb,c,\nc,a,0.3", "line 3"),
        ("0 1 5\n0 2 3\n1 2", "line 3"),
        ("from,to,weight\na,b,\nb,c,\n", "line 2 and 1 other"),
        ("a b {'weight': 2}\nb c {}", "the edge b–c"),
    ],
)
def test_a_missing_weight_among_given_ones_warns(with_file, text, place):
    scenario = with_file(text)
    assert 1 in weights(scenario).values()
    assert f"graph.txt: {place}" in only_warning(scenario)
    assert with_file(text, weight=False).warnings == ()


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("counts", ["5 4", "4 5", "5 5 4"])
def test_a_first_line_that_may_be_counts_warns_until_the_key_settles_it(with_file, counts, first):
    text = counts + "".join(f"\n{n} {n + 1}" for n in range(first, first + 4))
    assert any("counts" in w and "graph.header" in w for w in with_file(text).warnings)
    skipped = with_file(text, header=True)
    assert (len(skipped.graph.agents), len(skipped.graph.edges), skipped.warnings) == (5, 4, ())


def test_counts_that_name_no_agent_are_skipped_aloud(with_file):
    scenario = with_file("4 4\n0 1\n1 2\n2 3\n3 0")
    assert (len(scenario.graph.agents), "skipped" in only_warning(scenario)) == (4, True)


@pytest.mark.parametrize("name", ["g.tgf", "g.txt"])
def test_the_trivial_graph_format_lists_its_nodes_first(with_file, name):
    scenario = with_file("1 a\n2 b\n3 c\n#\n1 2\n2 3", name)
    assert (weights(scenario), scenario.warnings) == ({("a", "b"): 1, ("b", "c"): 1}, ())


def test_a_lone_hash_between_edges_is_still_a_comment(with_file):
    assert len(with_file("1 2\n2 3\n#\n3 1\n").graph.edges) == 3


def test_an_adjacency_list_is_known_by_its_suffix_its_colons_or_a_key(with_file):
    text = "1 2 4\n2 3 1\n3 4 2\n4 1 3"
    colons = "1: 2, 4\n2: 3\n3: 4\n4:"
    for scenario in (
        with_file(text, "g.adjlist"),
        with_file(text, format="adjlist"),
        with_file(colons),
        with_file(colons.replace(",", "")),
    ):
        assert (scenario.graph.lambda2, scenario.warnings) == (pytest.approx(2), ())
    unsure = with_file(text)
    assert weights(unsure)["1", "2"] == 4
    assert "graph.format" in only_warning(unsure)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Berlin", "Berln"),
        ("Berlin", "Berlni"),
        ("Berlin", "Barlin"),
        ("01", "1"),
        ("1.0", "1"),
        ("10", "1O"),
        ("a", "A"),
        ("Zürich", "Zurich"),
        ("car 1", "car_1"),
        ("bus01", "bus1"),
    ],
)
def test_ids_that_look_like_one_agent_warn_unless_they_are_listed(with_graph, first, second):
    edges = [[first, "hub"], ["hub", second]]
    warning = only_warning(with_graph({"edges": edges}))
    assert all(part in warning for part in (repr(first), repr(second), "graph.agents"))
    assert with_graph({"edges": edges, "agents": [first, "hub", second]}).warnings == ()


def test_a_slip_in_a_file_warns_too(with_file):
    assert "'Berln'" in only_warning(with_file("Berlin,Bonn\nBonn,Ulm\nUlm,Berln"))


@pytest.mark.parametrize(
    "ids",
    [
        "1 2 10 11 12 21 100 101 -1",
        "agent1 agent2 agent10 agent11 agent12",
        "1_11 11_1 1.1 11 111",
        "carA carB car_c wheelFL wheelFR robota robotb",
        "north south east west left right front rear leader follower",
        "Berlin Bern Bonn Hamburg Munich Paris London Rome",
    ],
)
def test_numbered_and_ordinary_ids_do_not_warn(with_graph, ids):
    assert with_graph({"edges": [["hub", agent] for agent in ids.split()]}).warnings == ()


def test_the_labels_one_to_n_of_a_pandas_matrix_are_used_in_any_order(with_graph):
    frame = pd.DataFrame(RING, index=[1, 2, 3, 4], columns=["1", "2", "3", "4"])
    scenario = with_graph(frame.iloc[[2, 0, 1, 3], [3, 1, 0, 2]])
    assert (adjacency(scenario).tolist(), scenario.warnings) == (RING.tolist(), ())
    assert with_graph(pd.DataFrame(RING)).warnings == ()


def test_other_labels_of_a_pandas_matrix_warn_until_they_are_listed(with_graph):
    frame = pd.DataFrame(RING, index=list("abcd"), columns=list("abcd"))
    assert "graph.agents" in only_warning(with_graph(frame))
    listed = with_graph({"matrix": frame, "agents": list("dcba")})
    assert (weights(listed)["a", "b"], listed.warnings) == (1.5, ())


def test_parallel_edges_count_once_and_warn(with_graph, with_file):
    twice = networkx.MultiGraph([(1, 2), (2, 1), (2, 3)])
    for scenario in (with_graph(twice), with_file("1,2\n1,2\n2,3\n2,4")):
        assert weights(scenario)["1", "2"] == 1
        assert "1–2 is given 2 times" in only_warning(scenario)
    assert with_file("a,b\nb,a\nb,c\nc,b").warnings == ()


def test_a_rounded_laplacian_is_read(with_graph, with_file):
    rows = np.round(np.eye(3) - 1 / 3, 4).tolist()
    text = "\n".join(",".join(map(str, row)) for row in rows)
    for scenario in (with_graph({"matrix": rows}), with_file(text)):
        assert (scenario.graph.lambda2, scenario.warnings) == (pytest.approx(0.9999), ())


@pytest.mark.parametrize(
    "table",
    [
        {"edges": [["1", "1", 1.0], [1, 2], [2, 3]]},
        {"edges": [["1", "1", 1.0], [1, 2], [2, 3]], "directed": True},
        {"matrix": [[1, 1, 0], [1, 0, 1], [0, 1, 0]]},
        networkx.Graph([(1, 1), (1, 2), (2, 3)]),
    ],
)
def test_a_loop_is_dropped_with_a_pointer_to_the_reference(with_graph, table):
    assert "agent 1: to pin" in only_warning(with_graph(table))
    assert "[reference]" in only_warning(with_graph(table))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
@pytest.mark.parametrize("agents", [3_000_000, 100_000, 3])
def test_millions_of_lines_are_refused_in_little_memory(tmp_path, agents):
    lines = (f"{n % agents},{(n + 1 + n // agents % 30) % agents}\n" for n in range(3_000_000))
    (tmp_path / "huge.csv").write_text("".join(lines))
    code = (
        "import resource, sys; from h2sync.scenario import read_graph\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); read_graph(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", code, tmp_path / "huge.csv"], capture_output=True)
    assert b"ScenarioError" in run.stderr
    assert b"limit" in run.stderr.splitlines()[-1]


def test_a_long_list_may_give_each_edge_in_both_directions(tmp_path, monkeypatch):
    monkeypatch.setattr("h2sync.scenario.formats.graphs.tables.AGENTS", 10)
    monkeypatch.setattr("h2sync.scenario.formats.graphs.tables.EDGES", 45)
    pairs = networkx.complete_graph(10).to_directed().edges
    text = "Line,from,to\n" + "".join(f"{n},{a},{b}\n" for n, (a, b) in enumerate(pairs))
    (tmp_path / "all.csv").write_text(text)
    assert len(read_graph(tmp_path / "all.csv").edges) == 45
    with pytest.raises(ScenarioError, match="90 edges are too many"):
        read_graph(tmp_path / "all.csv", directed=True)


@pytest.mark.parametrize("top", ["W = ", "W = 4×4 ", "The grid's weights\n", "ans(:,:,1) =\n\n"])
def test_a_factor_counts_beside_a_name_and_below_a_title(with_file, top):
    scenario = with_file(f"{top}1.0e+03 *\n0 1.5 0 0\n1.5 0 2 0\n0 2 0 1\n0 0 1 0")
    assert adjacency(scenario) == pytest.approx(PATH)
    assert not scenario.warnings


@pytest.mark.parametrize("top", ["W = 3×3", "W =\n3×3 logical array"])
def test_what_matlab_prints_above_a_matrix_names_no_agents(with_file, top):
    assert weights(with_file(f"{top}\n0 1 0\n1 0 1\n0 1 0")) == {("1", "2"): 1, ("2", "3"): 1}


@pytest.mark.parametrize("name", ["g.adj", "g.adjlist"])
@pytest.mark.parametrize(
    "text", ["0 2 5\n2 0 0\n5 0 0", "1 2 2\n1 3 5", "from to weight\n1 2 2\n3 1 5"]
)
def test_a_suffix_does_not_turn_a_matrix_or_edges_into_an_adjacency_list(with_file, name, text):
    assert weights(with_file(text, name)) == {("1", "2"): 2, ("1", "3"): 5}


def test_a_suffix_alone_does_not_turn_weights_into_neighbours(with_file):
    scenario = with_file("1 2 3\n2 3 5", "g.adjlist")
    assert weights(scenario) == {("1", "2"): 3, ("2", "3"): 5}
    assert "may be an adjacency list" in scenario.warnings[0]
    assert weights(with_file("0 2\n2 0", "g.adjlist")) == {("1", "2"): 2}


@pytest.mark.parametrize("diagonal", ["0", "-"])
def test_an_upper_triangle_may_begin_each_row_with_its_diagonal(with_file, diagonal):
    text = "x 1.5 0 0.5\n  x 2 0\n    x 1.25\n      x".replace("x", diagonal)
    assert adjacency(with_file(text)) == pytest.approx(RING)


def test_edges_that_pandas_numbered_on_both_sides_are_no_matrix(with_file):
    edges = [[1, 2, 1.5], [1, 4, 0.5], [2, 3, 2], [3, 4, 1.25]]
    scenario = with_file(pd.DataFrame(edges).to_csv())
    assert weights(scenario) == {(str(a), str(b)): weight for a, b, weight in edges}
    assert not scenario.warnings


def test_a_table_of_lines_is_no_matrix_when_it_happens_to_be_square(with_file):
    text = "Line,Bus1,Bus2,X\n1,2,3,0.5\n2,3,4,0.5\n3,4,1,0.5\n4,1,2,0.5"
    with pytest.raises(ScenarioError, match=r"set graph\.weight to one of 'X'"):
        with_file(text, directed=True)
    assert weights(with_file(text, weight="X")).keys() == set(zip("1123", "2434", strict=True))


def test_a_small_pin_does_not_pass_for_a_laplacians_rounding(with_graph):
    with pytest.raises(ScenarioError, match="A pin belongs in"):
        with_graph({"matrix": [[2.01, -1, -1], [-1, 2, -1], [-1, -1, 2]]})


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"edges": [[1, 2], [2, 3]], "weights": [2, 3]}', "'weights' is not read"),
        ('{"edges": [[1, 2], [2, 3]], "Directed": true}', "set graph.directed"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 22}]}', "22, which is not"),
    ],
)
def test_what_a_json_graph_says_in_vain_warns(with_file, text, said):
    (warning,) = with_file(text, "g.json").warnings
    assert said in warning


@pytest.mark.parametrize(
    ("line", "said"), [("{0}", "lines, such as line 11, that are no"), ("{0}->{1}", "10 agents")]
)
def test_a_long_file_of_one_column_is_refused_before_it_is_read(with_file, monkeypatch, line, said):
    monkeypatch.setattr("h2sync.scenario.formats.graphs.tables.AGENTS", 10)
    with pytest.raises(ScenarioError, match=said):
        with_file("\n".join(line.format(n, n + 1) for n in range(30)))


PAIR = networkx.path_graph(2)
GRAPHML = "\n".join(networkx.generate_graphml(PAIR))


@pytest.mark.parametrize("keys", [{"header": True}, {"columns": [1, 2]}])
@pytest.mark.parametrize("text", [GRAPHML, '{"edges": [[1, 2]]}', "1 a\n2 b\n#\n1 2"])
def test_a_key_for_tables_is_refused_beside_another_format(with_file, text, keys):
    with pytest.raises(ScenarioError, match=f"graph.{next(iter(keys))} applies to"):
        with_file(text, **keys)


def test_columns_pick_the_ends_in_a_stored_array(with_file):
    scenario = with_file("E = [7 1 2; 8 2 3; 9 3 4]", columns=[2, 3], weight=1)
    assert weights(scenario) == {("1", "2"): 7, ("2", "3"): 8, ("3", "4"): 9}


def test_a_weight_column_beside_a_matrix_warns(with_file):
    assert "graph.weight" in only_warning(with_file("0 1 0\n1 0 2\n0 2 0", weight=3))


def test_an_edge_to_a_node_that_graphml_does_not_list_warns(with_file):
    text = GRAPHML.replace("</graph>", '<edge source="1" target="00"/></graph>')
    assert "'00', which is not among its nodes" in only_warning(with_file(text))


@pytest.mark.parametrize("directed", [False, True])
def test_the_totals_of_a_pivot_table_are_pointed_out(with_file, with_graph, directed):
    weights = np.triu(RING) + 3 * np.tril(RING) if directed else RING
    links = pd.DataFrame(weights, list("abcd"), list("abcd")).stack().reset_index(name="weight")
    table = links.pivot_table("weight", "level_0", "level_1", "sum", margins=True)
    for scenario in (
        with_file(table.to_csv(), directed=directed),
        with_graph({"matrix": table.to_numpy(), "directed": directed}),
    ):
        assert "if they are totals, remove them" in only_warning(scenario)
    table.iloc[-1, -1] = 0
    assert not with_file(table.to_csv(), directed=directed).warnings
