"""Graphs and plants written as other programs write them, without the code under test."""

import json

import h5py
import networkx
import numpy as np
import openpyxl
from scipy import io, sparse


def write_xlsx(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        page = book.create_sheet()
        for row in rows:
            page.append(list(row))
    book.save(path)
    return path


def write_mat73(path, variables, **options):
    """HDF5 laid out as MATLAB lays it out: a header, classes, and matrices column by column."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, entry in value.items():
                store(node, field, entry)
        elif sparse.issparse(value):
            node, kind, value = group.create_group(name), "double", sparse.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = value.data
            node["ir"], node["jc"] = np.uint64(value.indices), np.uint64(value.indptr)
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], dtype=np.uint16)
            node, kind = group.create_dataset(name, data=codes), "char"
        elif isinstance(value, tuple):
            cells = group.file.require_group("#refs#")
            refs = [[store(cells, f"{name}{i}", entry).ref] for i, entry in enumerate(value)]
            node, kind = group.create_dataset(name, data=refs, dtype=h5py.ref_dtype), "cell"
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            columns = np.atleast_2d(np.array(value, dtype=float)).T
            node, kind = group.create_dataset(name, data=columns, **options), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM")
    return path


def spelled(matrix):
    return "[" + "; ".join(" ".join(map(repr, row)) for row in np.atleast_2d(matrix).tolist()) + "]"


def computed(matrix):
    """The same numbers by way of operators and functions, with comments and broken lines."""
    rows, columns = matrix.shape
    body = "  % a row\n".join(", ...\n".join(map(repr, row)) for row in (matrix / 4).T.tolist())
    unit = f"(cos(0) + sin(pi) - tan(0)) * exp(0) * ones({rows}, {columns})"
    zero = f"repmat(zeros(1, {columns}), {rows}, 1)"
    return f"M = kron(diag([sqrt(4)]), blkdiag([{body}]')) .* ({unit}) ./ 2^-1 / eye(1) + {zero};"


def in_octave(matrix):
    return displayed(matrix, columns=2, through="and {}:")


def displayed(matrix, name="W", columns=3, through="through {}"):
    """What MATLAB shows: a common factor, and the columns in blocks."""
    text = f"{name} =\n\n   1.0e+02 *\n\n"
    for first in range(0, matrix.shape[1], columns):
        block = matrix[:, first : first + columns] / 100
        last = first + block.shape[1]
        if matrix.shape[1] > columns:
            span = f"Columns {first + 1} {through.format(last)}"
            span = span if last > first + 1 else f"Column {last}"
            text += f"  {span}\n\n"
        text += "".join("".join(f"{value:12.7f}" for value in row) + "\n" for row in block) + "\n"
    return text


def write_variables(path, variables):
    """Named matrices, in the format that the path's name asks for."""
    variables = {"sys": variables} if path.name.startswith("struct") else variables
    if path.name.endswith("73.mat"):
        write_mat73(path, variables, compression="gzip")
    elif path.suffix == ".mat":
        io.savemat(path, variables, do_compression=True)
    elif path.suffix == ".npz":
        np.savez(path, **variables)
    elif path.suffix == ".m":
        path.write_text("".join(f"{name} = {spelled(v)};\n" for name, v in variables.items()))
    else:
        path.write_text(json.dumps({key: np.array(v).tolist() for key, v in variables.items()}))
    return path


def table(draw, folder, rows, *, gaps=False):
    """Rows of cells in a random dialect. None is an empty cell."""
    if draw.random() < 0.15:
        return write_xlsx(folder / "graph.xlsx", rows)
    delimiter = draw.choice(",;\t|" if gaps else [*",;\t| ", ", ", "   "])
    quote = '"' if draw.random() < 0.15 else ""

    def text(cell):
        shown = "" if cell is None else f"{cell:g}" if isinstance(cell, float) else str(cell)
        shown = shown.replace(".", ",") if delimiter == ";" and isinstance(cell, float) else shown
        return quote + shown + quote

    lines = [delimiter.join(map(text, row)) for row in rows]
    top = draw.choice([[], [], [draw.choice(["#", "%", "//"]) + " exported"], ["Network", ""]])
    content = draw.choice(["\n", "\r\n", "\r"]).join([*top, *lines, ""])
    encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    (folder / "graph.csv").write_bytes(content.encode(encoding))
    return folder / "graph.csv"


def _text(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def edge_list(draw, folder, graph):
    rows = [[a, b, w] for a, b, w in graph.edges(data="weight")]
    header = draw.choice(
        [None, "from to weight", "Source Target Weight", "Bus1 Bus2 value", "node_a node_b WEIGHT"]
    )
    rows = [header.split(), *rows] if header else rows
    if all(w == 1 for *_, w in graph.edges(data="weight")) and draw.random() < 0.7:
        rows = [row[:2] for row in rows]
    if header and draw.random() < 0.3:
        rows = [[index or "Line", *row] for index, row in enumerate(rows)]
    if header and header.startswith(("from", "Source")):
        order = draw.sample(range(len(rows[0])), len(rows[0]))
        rows = [[row[column] for column in order] for row in rows]
    return table(draw, folder, rows)


def arrows(draw, folder, graph):
    forms = ["{0} -> {1} {2}", "{1} <- {0} {2}"] if graph.is_directed() else ["{0} -- {1} {2}"]
    lines = (draw.choice(forms).format(*edge) for edge in graph.edges(data="weight"))
    return _text(folder, "graph.txt", "\n".join(lines))


def colons(draw, folder, graph):
    """An adjacency list has no weights, so the graph's become 1."""
    networkx.set_edge_attributes(graph, 1.0, "weight")
    between = draw.choice([" ", ", "])
    return _text(folder, "graph.txt", "".join(f"{a}: {between.join(graph[a])}\n" for a in graph))


def plain_json(draw, folder, graph):
    edges, matrix = list(graph.edges(data="weight")), _either_matrix(draw, graph).tolist()
    agents = {"agents": list(graph)}
    content = draw.choice(
        [{"edges": edges}, {"edges": edges} | agents, {"matrix": matrix} | agents]
    )
    return _text(folder, "graph.json", json.dumps(content))


def stored_edges(draw, folder, graph):
    edges = [[int(a), int(b), weight] for a, b, weight in graph.edges(data="weight")]
    # Three rows would be a square, and so a matrix. A weight of 0 is no link.
    absent = [[1, 1, 0]] * (len(edges) == 3)
    name = draw.choice(["g.mat", "g73.mat", "g.npz", "g.m"])
    return write_variables(folder / name, {"E": np.array(edges + absent)})


def heard(graph):
    """Row i is whom i hears."""
    return networkx.to_numpy_array(graph).T


def _either_matrix(draw, graph):
    matrix = heard(graph)
    return matrix if draw.random() < 0.6 else np.diag(matrix.sum(axis=1)) - matrix


def bare_matrix(draw, folder, graph):
    return table(draw, folder, (_either_matrix(draw, graph) + 0.0).tolist())


def _gappy_cells(draw, graph):
    styles = ["diagonal", "zeros"] + ["lower", "upper"] * (not graph.is_directed())
    style, diagonal = draw.choice(styles), draw.choice([None, None, "-", "NaN", 0])

    def cell(i, j, value):
        if i == j:
            return diagonal
        empty = {"diagonal": False, "zeros": not value, "lower": j > i, "upper": j < i}[style]
        return None if empty else value

    return [
        [cell(i, j, v) for j, v in enumerate(row)] for i, row in enumerate(heard(graph).tolist())
    ]


def gappy_matrix(draw, folder, graph):
    return table(draw, folder, _gappy_cells(draw, graph), gaps=True)


def named_matrix(draw, folder, graph):
    names, gaps = list(graph), draw.random() < 0.5
    rows = _gappy_cells(draw, graph) if gaps else (_either_matrix(draw, graph) + 0.0).tolist()
    sides = draw.choice(["both", "top", "side"]) if names[0].isalpha() else "both"
    if sides != "top":
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    top = {"both": [[draw.choice([None, "agent"]), *names]], "top": [names], "side": []}[sides]
    return table(draw, folder, top + rows, gaps=True)


def printed_matrix(draw, folder, graph):
    matrix = _either_matrix(draw, graph)
    forms = [f"% links\nW = {spelled(matrix)};", displayed(matrix), repr(matrix), str(matrix)]
    return _text(
        folder, "graph.txt", draw.choice([*forms, str(matrix.tolist()), in_octave(matrix)])
    )


def stored_matrix(draw, folder, graph):
    name, matrix = draw.choice(["g.mat", "g73.mat", "g.npz", "g.mtx"]), _either_matrix(draw, graph)
    stored = sparse.csc_array(matrix) if draw.random() < 0.5 else matrix
    if name == "g.mtx":
        io.mmwrite(folder / name, stored)
    elif name == "g.npz" and stored is not matrix:
        sparse.save_npz(folder / name, stored)
    else:
        write_variables(folder / name, {"W": stored})
    return folder / name


def from_networkx(draw, folder, graph):
    if draw.random() < 0.2:
        data = networkx.node_link_data(graph, edges=draw.choice(["links", "edges"]))
        return _text(folder, "graph.json", json.dumps(data))
    writers = ["graphml", "gml", "edgelist", "weighted_edgelist"]
    if all(w == 1 for *_, w in graph.edges(data="weight")):
        writers += ["adjlist"] * 4
    kind = draw.choice(writers)
    getattr(networkx, f"write_{kind}")(graph, folder / f"graph.{kind}")
    return folder / f"graph.{kind}"


def trivial(draw, folder, graph):
    ids = {name: index for index, name in enumerate(graph, 1)}
    nodes = [f"{index} {name}" for name, index in ids.items()]
    edges = [f"{ids[a]} {ids[b]} {w}" for a, b, w in graph.edges(data="weight")]
    return _text(folder, "graph.tgf", "\n".join([*nodes, "#", *edges]))


NAMED = (edge_list, arrows, colons, named_matrix, from_networkx, trivial, plain_json)
NUMBERED = (bare_matrix, gappy_matrix, printed_matrix, stored_matrix, stored_edges)


def random_graph(draw, *, directed, numbered):
    """A graph in which the first agent's samples reach all."""
    size = draw.randint(2, 7)
    towns = ["Bern", "Basel", "Zürich", "Genf", "Chur", "Thun", "Sion"]
    names = list("1234567" if numbered else draw.choice(["0123456", "1234567", "abcdefg", towns]))
    weights = draw.choice([[1.0], [1.0, 2.0, 3.0], [0.5, 1.25, 2.0, 10.0]])
    graph = networkx.DiGraph() if directed else networkx.Graph()
    graph.add_nodes_from(names[:size])
    order = draw.sample(names[:size], size)
    pairs = [(order[draw.randrange(i)], order[i]) for i in range(1, size)]
    for pair in pairs + [draw.sample(order, 2) for _ in range(draw.randrange(size))]:
        graph.add_edge(*pair, weight=draw.choice(weights))
    return graph
