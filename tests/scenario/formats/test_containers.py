"""Workbooks and MATLAB's binary files: what is read, and what is never unpacked or followed."""

import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from scipy import io, sparse

from h2sync.scenario import ScenarioError, read_graph, read_plant
from h2sync.scenario.formats.arrays import read_arrays
from helpers.file_writers import write_mat73, write_xlsx

CART = {"A": [[0, 1], [0, -0.5]], "B": [[0], [2]], "C": [[1, 0]]}
EDGES = [["from", "to", "weight"], ["a", "b", 1.234], ["b", 3, 2]]
READ = (("a", "b", 1.234), ("b", "3", 2))


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new) if "sheet1" in name else data)
    return path


@pytest.mark.parametrize(
    "sheets",
    [
        [EDGES],
        [[["Read me"], ["Exported today"]], [[], ["Links"], *([None, *row] for row in EDGES)]],
        [[["from,to,weight"], ["a,b,1.234"], ["b,3,2"]]],
    ],
)
def test_a_workbook_gives_the_table_on_its_only_sheet_with_one(tmp_path, sheets):
    graph = read_graph(write_xlsx(tmp_path / "g.xlsx", *sheets))
    assert (graph.edges, graph.notes) == (READ, ())


def test_zeros_below_an_empty_first_row_may_or_may_not_be_the_diagonal(tmp_path):
    path = write_xlsx(tmp_path / "g.xlsx", [[], [0], [1, 0], [0, 3, 0], [3, 2, 1, 0]])
    assert "with its diagonal, of 4 agents" in read_graph(path, directed=False).notes[0]


def test_several_sheets_with_tables_warn_until_one_is_chosen(tmp_path):
    path = write_xlsx(tmp_path / "g.xlsx", [["x", "y"]], EDGES)
    assert "graph.sheet" in read_graph(path).notes[0]
    for sheet in ("Sheet1", 2):
        assert read_graph(path, sheet=sheet).edges == READ
    with pytest.raises(ScenarioError, match="did you mean 'Sheet1'"):
        read_graph(path, sheet="Sheet11")


def test_a_formula_gives_its_stored_result_and_is_never_followed(tmp_path):
    write_xlsx(tmp_path / "other.xlsx", [[99]])
    path = write_xlsx(tmp_path / "g.xlsx", [*EDGES[:2], ["b", 3, "=[other.xlsx]Sheet!A1"]])
    with pytest.raises(ScenarioError, match="C3 holds a formula without its result"):
        read_graph(path)
    with zipfile.ZipFile(path) as archive:
        empty = b"<v/>" if b"<v/>" in archive.read("xl/worksheets/sheet1.xml") else b"<v></v>"
    assert read_graph(rewritten(path, empty, b"<v>2</v>")).edges == READ


def test_cells_beyond_the_size_that_a_sheet_states_are_read(tmp_path):
    path = rewritten(write_xlsx(tmp_path / "g.xlsx", EDGES), b'ref="A1:C3"', b'ref="A1:B2"')
    assert read_graph(path).edges == READ


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**26, "unpacks to more than the limit of 64 MiB"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY x SYSTEM "other.txt">]><worksheet', "entities"),
        (b'<row r="3"', b'<row r="3000000000"', "too many"),
        (b"</worksheet>", b"", "cannot be read as an .xlsx workbook"),
    ],
    ids=["bomb", "entity", "far row", "cut"],
)
def test_a_workbook_that_would_blow_up_is_refused(tmp_path, old, new, message):
    with pytest.raises(ScenarioError, match=message):
        read_graph(rewritten(write_xlsx(tmp_path / "g.xlsx", EDGES), old, new))


def test_a_weight_that_the_spreadsheet_turned_into_a_date_is_refused(tmp_path):
    book = openpyxl.load_workbook(write_xlsx(tmp_path / "g.xlsx", EDGES))
    book.active["C3"].number_format = "d-mmm"
    book.save(tmp_path / "g.xlsx")
    with pytest.raises(ScenarioError, match=r"line 3: '1900.* is not a number"):
        read_graph(tmp_path / "g.xlsx")


def test_an_hdf5_mat_file_may_hold_a_struct_sparse_matrices_and_names(tmp_path):
    model = {**CART, "A": sparse.csc_array(CART["A"]), "D": [], "states": ("x", "speed")}
    plant = read_plant(write_mat73(tmp_path / "p.mat", {"model": model, "note": "a cart"}))
    assert (plant.A.tolist(), plant.B.tolist()) == (CART["A"], CART["B"])
    assert plant.states == ("x", "speed")


def test_a_file_that_matlab_itself_wrote_is_read():

    path = Path(io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    (value,) = read_arrays(path, lambda name: True)[0].values()
    assert value == pytest.approx(np.pi / 4 * np.arange(9)[None])


def external_link(file, other):
    file["A"] = h5py.ExternalLink(str(other), "A")


def soft_link(file, other):
    file["#refs#"] = h5py.ExternalLink(str(other), "/")
    file["A"] = h5py.SoftLink("/#refs#/A")


def virtual(file, other):
    layout = h5py.VirtualLayout((2, 2), float)
    layout[:] = h5py.VirtualSource(str(other), "A", (2, 2))
    file.create_virtual_dataset("A", layout)


def external_storage(file, other):
    file.create_dataset("A", (2, 2), float, external=[(str(other), 0, 32)])


def huge(file, other):
    file.create_dataset("A", (10**5, 10**5), float, compression="gzip")


def huge_chunk(file, other):
    file.create_dataset("A", (2, 2), float, maxshape=(None, None), chunks=(10**4, 10**4))


def lying_chunk(file, other):
    dataset = file.create_dataset("A", (2, 2), float, chunks=(2, 2), compression="gzip")
    dataset.id.write_direct_chunk((0, 0), zlib.compress(bytes(10**7)))


def other_filter(file, other):
    file.create_dataset("A", data=np.eye(2), compression="lzf")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (external_link, "not followed"),
        (soft_link, "not followed"),
        (virtual, "not followed"),
        (external_storage, "not followed"),
        (huge, "limit of 64 MiB"),
        (huge_chunk, "limit"),
        (lying_chunk, "more than the size that it states"),
        (other_filter, "method that MATLAB does not use"),
    ],
)
def test_an_hdf5_file_is_never_followed_or_unpacked_beyond_the_limit(tmp_path, make, message):
    other = write_mat73(tmp_path / "other.mat", CART)
    path = write_mat73(tmp_path / "p.mat", {"B": CART["B"], "C": CART["C"]})
    with h5py.File(path, "r+") as file:
        make(file, other)
    with pytest.raises(ScenarioError, match=f"p.mat: A .*{message}"):
        read_plant(path)


def test_plain_hdf5_is_refused_because_it_may_be_transposed(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file.update(CART)
    with pytest.raises(ScenarioError, match="by row or by column"):
        read_plant(tmp_path / "p.h5")


def test_the_extra_that_reads_hdf5_is_named(tmp_path, monkeypatch):
    path = write_mat73(tmp_path / "p.mat", CART)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ScenarioError, match=r"h2sync\[hdf5\]"):
        read_plant(path)


def test_a_small_mat_file_of_a_huge_struct_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("h2sync.scenario.formats.mat.VARIABLE_BYTES", 2**20)
    io.savemat(tmp_path / "p.mat", {"s": {**CART, "log": np.zeros(10**6)}}, do_compression=True)
    with pytest.raises(ScenarioError, match="s unpacks to more than the limit"):
        read_plant(tmp_path / "p.mat")


@pytest.mark.parametrize("version", ["4", "5"])
def test_older_mat_files_are_read_too(tmp_path, version):
    io.savemat(tmp_path / "p.mat", CART, format=version)
    assert read_plant(tmp_path / "p.mat").A.tolist() == CART["A"]
