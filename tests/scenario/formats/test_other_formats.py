"""Graph files that a table reader would take for another graph, and advice that works."""

import pytest

from h2sync.scenario import ScenarioError

BRANCHES = """\
\t1\t2\t0.01938\t0.05917\t0.0528\t0\t0\t0\t0\t0\t1\t-360\t360;
\t1\t3\t0.05403\t0.22304\t0.0492\t0\t0\t0\t0\t0\t1\t-360\t360;
\t1\t3\t0.04699\t0.19797\t0.0438\t0\t0\t0\t0\t0\t1\t-360\t360;
"""
CASE = f"""\
function mpc = case3
mpc.version = '2';
mpc.bus = [\n\t1\t3\t0;\n\t2\t2\t21.7;\n\t3\t2\t94.2;\n];
mpc.branch = [\n{BRANCHES}];
"""


def pairs(scenario):
    return sorted(("".join(sorted(edge[:2])), edge[2]) for edge in scenario.graph.edges)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("out.x", "% bip unweighted\n% 4 2 3\n1 2\n1 3\n2 1\n2 3", "KONECT's bipartite"),
        ("g.txt", "DL n=4\nformat = nodelist1\ndata:\n1 2 4\n3 2 4", "UCINET"),
        ("g.txt", "dl nr=2, nc=2\r\ndata:\r\n0 1\r\n1 0", "UCINET"),
        ("g.txt", "DL n=4\nformat = edgelist1\ndata:\n1 2\n3 2", "UCINET"),
        ("g.sif", "1 pp 2\n2 pp 3\n3 pp 1", "SIF"),
        ("g.txt", "1 pp 2\n2 pd 3\n3 pp 1", "SIF"),
        ("g.SIF", "1\tbinds to\t2\t3\n4\n", "SIF"),
        ("g.net", 'My net\n*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Edges\n1 2\n2 3', "Pajek"),
        ("g.net", "% made by hand\n*vertices 3\n*arcs\n1 2\n2 3", "Pajek"),
        ("g.txt", "// two nodes\ndigraph {\na -> b\n}", "DOT"),
        ("g.col", "c a path\np edge 3 2\ne 1 2\ne 2 3", "DIMACS"),
        ("g.gdf", "nodedef>name\na\nb\nedgedef>node1,node2\na,b", "GDF"),
        ("g.lgl", "# a\nb 2\nc 1\n# b\nc 3", "LGL"),
        ("case3.m", CASE, "MATPOWER"),
    ],
)
def test_a_file_of_another_format_is_refused_by_name(with_file, name, text, said):
    with pytest.raises(ScenarioError, match=f"is in [^:]*{said}[^:]* format: "):
        with_file(text, name)


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("g.sif", "1 pp 2\n1 pp 3", {"columns": [1, 3]}),
        ("g.sif", "1 2 1\n3 1 1", {}),
        ("g.txt", BRANCHES, {"columns": [1, 2], "weight": False}),
        ("g.txt", "% bip unweighted\n1 2\n1 3", {}),
        ("g.txt", "DL n=3\nformat = edgelist1\ndata:\n1 2\n1 3", {}),
    ],
)
def test_the_advice_works_and_a_file_that_reads_rightly_still_opens(with_file, name, text, keys):
    assert pairs(with_file(text, name, **keys)) == [("12", 1), ("13", 1)]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1082040961\n2 3 1082155839\n3 1 1082414391",
        "1,2,1082040961123\n2,3,1082155839456\n3,1,1082414391789",
        "1 2 20240131\n2 3 20240201\n3 1 20240305",
        "from,to,time\n1,2,20\n2,3,40\n3,1,60",
    ],
)
def test_times_in_the_place_of_weights_get_a_warning_whose_cures_work(with_file, text):
    assert ["weight = false" in each for each in with_file(text).warnings] == [True]
    assert pairs(with_file(text, weight=False)) == [("12", 1), ("13", 1), ("23", 1)]
    assert not with_file(text, weight=False).warnings + with_file(text, weight=3).warnings


def test_capacities_are_not_taken_for_times(with_file):
    assert not with_file("1 2 1000000000\n2 3 2500000000\n3 1 155000000").warnings


@pytest.mark.parametrize("header", ["", "a,b,c,name\n", "a,b,c\n"])
def test_a_matrix_with_its_names_last_is_told_where_they_belong(with_file, header):
    with pytest.raises(ScenarioError, match="names in the last column: move them to the first"):
        with_file(header + "0,1,0,a\n1,0,2,b\n0,2,0,c")
    moved = with_file(header.replace(",name", "") + "a,0,1,0\nb,1,0,2\nc,0,2,0")
    listed = with_file("0,1,0\n1,0,2\n0,2,0", agents=list("abc"))
    assert pairs(moved) == pairs(listed) == [("ab", 1), ("bc", 2)]
