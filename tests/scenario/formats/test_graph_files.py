import json
import random

import networkx
import numpy as np
import pytest
from scipy import io, sparse

from h2sync.scenario import Scenario, ScenarioError, demo, load, read_graph

NUMBERED = {("1", "2"): 0.5, ("2", "3"): 2.0, ("3", "4"): 1.0}
NAMED = {("Bern", "Zürich"): 0.5, ("Bern", "New York"): 2.0}


def weights(graph):
    return {tuple(sorted(edge[:2])): edge[2] for edge in graph.edges}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "graph.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return weights(read_graph(path, **options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1,2,0.5\n2,3,2\n3,4,1",
        "from,to,weight\r\n1,2,0.5\r\n\r\n2,3,2\r\n3,4,\r\n,,\r\n",
        "1\t2\t0,5\n2\t3\t2\n3\t4\t1\n",
        "1\t\t2\t0.5\n2\t3\t\t2\n3\t4\t1\n",
        "% comment\n  1  2  0.5 # weak\n2\t3 2\n3 4\n",
        "1 2 0,5\n2 3 2,0\n3 4 1,0\n",
        "1, 2, 0.5\n2, 3, 2\n3, 4, 1\n",
        "sep=;\nMein Netz, Stand 2020;;\n\nA;B;Stärke\n1;2;0,5\n2;3;2\n3;4;1\n",
        "The links of our lab\nleft right strength\n1 2 .5\n2 3 2\n3 4 1\n",
        "My network\n1 2 .5\n2 3 2\n3 4 1\n",
        '"1","2","0,5"\n"2","3","2"\n"3","4","1"\n',
        "1,2,0.5\n2,1,0.5\n2,3,2\n3,2,2\n3,4,1\n4,4,1\n",
        ",source,target,weight\n0,1,2,0.5\n1,2,3,2.0\n2,3,4,1.0\n",
        "Weight,Type,Target,Source\n0.5,Undirected,1,2\n2,Undirected,2,3\n1,Undirected,3,4\n",
        ",,\n,from,to,weight\n,1,2,0.5\n,2,3,2\n,from,to,weight\n,3,4,1\n",
        "1.0e+00 2.0e+00 5.0e-01\n2.0e+00 3.0e+00 2.0e+00\n3.0e+00 4.0e+00 1.0e+00\n",
        "1 2 {'weight': 0.5}\n2 3 {'colour': 'red', 'weight': 2}\n3 4 {}\n",
        "0,0.5,0,0\n0.5,0,2,0\n0,2,0,1\n0,0,1,0\n",
        "Laplacian\n0,5;-0,5;0;0\n-0,5;2,5;-2;0\n0;-2;3;-1\n0;0;-1;1\n",
        "1,2,3,4\n0,0.5,0,0\n0.5,0,2,0\n0,2,0,1\n0,0,1,0\n",
        ",4,3,2,1\n1,,,0.5,\n2,,2,,0.5\n3,1,,2,\n4,,1,,\n",
        "(1, 2, 0.5)\n(2, 3, 2),\n('3', '4', 1)\n",
        '"","V1","V2","V3","V4"\n"1",0,.5,0,0\n"2",.5,0,2,0\n"3",0,2,0,1\n"4",0,0,1,0\n',
        "1e-1 * [0 5 0 0; 5 0 20 0; 0 20 0 10; 0 0 10 0]",
        "W = [0 .5 0 0; .5 0 2 0; 0 2 0 1; 0 0 1 0];",
        '{"edges": [[1, 2, 0.5], [2, 3, 2], [3, 4]]}',
        "%%MatrixMarket matrix coordinate real symmetric\n%\n4 4 3\n2 1 .5\n\n3 2 2\n4 3 1",
        "%%MatrixMarket matrix coordinate real symmetric\n4 4 4\n2 1 .5\n1 2 .5\n3 2 2\n4 3 1",
        "graph [ directed 1 node [id 1] node [id 2] node [id 3] node [id 4]\n"
        "edge [source 1 target 2 value 5e-1] edge [source 1 target 2 value 0.5]\n"
        "edge [source 2 target 3 value 2] edge [source 3 target 4] ]",
    ],
)
def test_every_spelling_gives_the_same_graph(read, text):
    assert read(text) == NUMBERED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Zürich,Bern,0.5\nBern,New York,2\n",
        "Links\r\nnode1;node2;Stärke\r\nZürich;Bern;0,5\r\nBern;New York;2\r\n",
        'Zürich Bern 0.5\nBern "New York" 2\n',
        "Zürich\tBern\t0.5\nBern\tNew York\t2\n",
        "Zürich,0,0.5,0\nBern,0.5,0,2\nNew York,0,2,0\n",
        "Zürich,Bern,New York\n0,0.5,0\n0.5,0,2\n0,2,0\n",
        "name,Zürich,Bern,New York\nZürich,0,0.5,0\nBern,0.5,0,2\nNew York,0,2,0\n",
    ],
)
def test_names_survive_every_encoding(read, text, encoding):
    assert read(text.encode(encoding)) == NAMED


def test_another_code_page_is_asked_for_and_not_guessed(read):
    content = "Москва,Тверь\n".encode("cp1251")
    with pytest.raises(ScenarioError, match=r"line 1 .*graph\.encoding"):
        read(content)
    assert read(content, encoding="cp1251") == {("Москва", "Тверь"): 1}


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("a,b\n", 1),
        ("a,b\nb,c\n", 2),
        ("u,v\na,b\n", 1),
        ("u,v\nv,w\n", 2),
        ("source,target\nsource,relay\nrelay,target\n", 3),
        ("hub,spare\nhub,1\n1,2\n", 3),
        ("0 2\n0 1\n1 0\n", 2),
        ("1,2,1\n2,3,1\n1,3,1\n", 3),
        ("0 1 1\n0 0 1\n0 0 0\n", 3),
    ],
)
def test_small_tables_lose_no_edge_and_gain_none(read, text, edges):
    assert len(read(text)) == edges


def test_a_random_edge_list_is_read_rightly_or_called_ambiguous(read):
    draw, refusals = random.Random(1), []
    for _ in range(600):
        names = draw.choice(["012345", "123456", "abcdef", "uvijwx"])
        names = draw.sample(names[: (size := draw.randint(2, 6))], size)
        pairs = [(names[draw.randrange(i)], names[i]) for i in range(1, size)]
        width = draw.choice([2, 3])
        rows = [(*draw.sample(pair, 2), draw.choice("123"))[:width] for pair in pairs]
        draw.shuffle(rows)
        header = draw.choice([[], [("from", "to", "weight")[:width]], [("Title",)]])
        try:
            found = read("\n".join(map(draw.choice(",; \t").join, header + rows)))
        except ScenarioError as error:
            refusals.append(str(error))
        else:
            assert found == {tuple(sorted(r[:2])): float((*r, 1)[2]) for r in rows}, rows
    assert len(refusals) < 6
    assert all("ambiguous" in refusal for refusal in refusals)


@pytest.mark.slow
def test_a_random_matrix_is_read_rightly_with_or_without_names(read):
    draw = np.random.default_rng(1)
    for _ in range(300):
        size = draw.integers(3, 7)
        upper = np.triu(draw.integers(0, 5, (size, size)), 1) + np.eye(size, k=1, dtype=int)
        table = upper + upper.T
        if draw.random() < 0.5:
            table = np.diag(table.sum(axis=0)) - table
        names = [str(row + 1) for row in range(size)]
        rows = table.astype(str).tolist()
        if corner := [None, [""], ["agent"]][draw.integers(3)]:
            rows = [corner + names] + [[name, *row] for name, row in zip(names, rows, strict=True)]
        expected = {(names[i], names[j]): upper[i, j] for i, j in np.argwhere(upper)}
        assert read("\n".join(map(draw.choice(list(",; \t")).join, rows))) == expected, rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,weight\n", "holds no edges"),
        ("1,2,1\n2,3,heavy\n", "line 2: 'heavy' is not a number"),
        ("a,b,heavy\nb,c,1\n", "line 1: 'heavy' is not a number"),
        ("1,2\n2,3\n3\n3,4\n", "line 3: '3' is no edge"),
        ("1,2,0,5\n2,3,1,5\n", "line 1 has 4 columns"),
        ("4 3\n1 2 5\n2 3 5\n3 4 5\n", "different weights.*Besides, line 1 .* counts"),
        ("1,2,-1\n", "negative weight"),
        ("1,2,1\n2,1,3\n", "different weights"),
        ("1,2\n3,4\n4,5\n", "2 parts, and the smallest has 2"),
        ("1\t2\t1,250\n2\t3\t1\n", "line 1: 1,250 is ambiguous"),
        ("1;2;1.250\n2;3;0,5\n", "line 1: 1.250 is ambiguous"),
        ("1 2 3\n2 3 1\n3 1 2\n", "ambiguous.*graph.format"),
        ("from,to,km,ohm\n1,2,3,4\n", "graph.weight to one of 'km', 'ohm'"),
        ("Bern,Basel\nBERN,Basel\n", "look like one agent"),
        ("1,2\n2,NaN\n", "'NaN' stands among numbered agents"),
        ("1,2\n#REF!,2\n", "'#REF!' stands among numbered agents"),
        ("a/b,c\n", "'a/b'"),
        ("0,1,0,0\n1,0,n/a,0\n0,1,0,1\n0,0,1,0\n", "line 2: 'n/a' is not a number"),
        (
            ",a,b,x\na,0,1,1\nb,1,0,1\nc,1,1,0\n",
            "same agents across the top.*only the top has 'x'; only the side has 'c'",
        ),
        (",a,b,Sum\na,0,1,1\nb,1,0,1\n", "down the side, but only the top has 'Sum'$"),
        (",a,b,b\na,0,1,1\nb,1,0,1\nb,1,1,0\n", "but there is more than one 'b'"),
        ("<graphml><graph>", "cannot be read as GraphML"),
        ("graph [ node [ id 1 ", "cannot be read as GML"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 3", "different"),
        ("*Vertices 2\n", "Pajek"),
        ("%%MatrixMarket matrix coordinate real general\n9999999 9999999 1\n1 2 1\n", "limit"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n", "Matrix Market"),
    ],
)
def test_a_bad_or_ambiguous_file_says_why(read, text, message):
    with pytest.raises(ScenarioError, match=f"graph.txt: .*{message}"):
        read(text)


def test_keys_settle_what_a_file_leaves_open(read):
    assert read("1 2 3\n2 3 1\n3 1 2\n", format="edges")["1", "2"] == 3
    assert read("1 2 3\n2 3 1\n3 1 2\n", format="matrix")["1", "2"] == 2
    for weight, expected in (("ohm", 4), (3, 3), (False, 1)):
        assert read("from,to,km,ohm\n1,2,3,4\n", weight=weight) == {("1", "2"): expected}
    assert read("a,A\n", agents=["a", "A"]) == {("A", "a"): 1}


@pytest.mark.parametrize(
    "write",
    [
        networkx.write_graphml,
        networkx.write_gml,
        lambda graph, path: networkx.write_edgelist(graph, path, delimiter=","),
        lambda graph, path: path.write_text(
            json.dumps(networkx.node_link_data(graph, edges="links"))
        ),
    ],
)
def test_files_written_by_networkx_load(tmp_path, write):
    write(networkx.Graph([(*pair, {"weight": w}) for pair, w in NAMED.items()]), tmp_path / "g")
    assert weights(read_graph(tmp_path / "g")) == NAMED


def test_matrices_written_by_numpy_and_scipy_load(tmp_path):
    upper = np.diag([0.5, 2, 1], 1)
    adjacency = upper + upper.T
    np.savetxt(tmp_path / "g.txt", np.diag(adjacency.sum(axis=0)) - adjacency)
    np.savez(tmp_path / "g.npz", adjacency)
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csr_array(adjacency))
    io.savemat(tmp_path / "g.mat", {"W": sparse.csc_array(adjacency)})
    io.mmwrite(tmp_path / "g.mtx", adjacency)
    assert [weights(read_graph(path)) for path in tmp_path.iterdir()] == [NUMBERED] * 5
    io.savemat(tmp_path / "two.mat", {"W": adjacency, "A": np.eye(2)})
    with pytest.raises(ScenarioError, match=r"graph\.variable"):
        read_graph(tmp_path / "two.mat")
    assert weights(read_graph(tmp_path / "two.mat", variable="W")) == NUMBERED


def test_every_public_graph_has_its_published_size(public):
    for name, facts in json.loads((public / "graphs/index.json").read_text("utf-8")).items():
        graph = read_graph(public / f"graphs/{name}.csv")
        assert (len(graph.agents), len(graph.edges)) == (facts["nodes"], facts["edges"])
        assert graph.notes == ()


@pytest.mark.parametrize(
    ("name", "agents", "edges", "total"),
    [
        ("Geant2012.graphml", 40, 61, 61),
        ("lesmis.gml", 77, 254, 820),
        ("bcspwr03.mtx", 118, 179, 179),
    ],
)
def test_files_load_as_they_were_published(public, name, agents, edges, total):
    graph = read_graph(public / "raw" / name)
    assert (len(graph.agents), len(graph.edges)) == (agents, edges)
    assert sum(weights(graph).values()) == total


def test_the_road_network_is_refused_as_disconnected(public):
    with pytest.raises(ScenarioError, match="disconnected: it has 26 parts"):
        read_graph(public / "raw/out.subelj_euroroad")


def test_the_largest_grid_survives_the_trip_over_the_network(public):
    data = load({"plant": demo().plant, "graph": public / "graphs/pegase9241.csv"}).to_dict()
    assert len(data["agents"]) == 9241
    assert Scenario.from_dict(data).to_dict() == data


def test_a_header_is_known_above_agents_with_names(tmp_path):
    (tmp_path / "tree.csv").write_text("parent,child\nroot,a\nroot,b\n")
    assert read_graph(tmp_path / "tree.csv").agents == ("root", "a", "b")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ends", [("Ç", "Ñ"), ("0", "3"), ("±½", "µm²")])
def test_a_short_file_is_not_taken_for_another_script(read, ends, encoding):
    assert read(",".join(ends).encode(encoding), header=False) == {ends: 1}
