import numpy as np
import openpyxl
import pytest

from h2sync.scenario import ScenarioError
from h2sync.scenario.formats.columns import read_columns


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "drive.csv").write_bytes(text.encode(encoding))
        return read_columns(tmp_path / "drive.csv")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "t,speed\n0,20\n1.5,22.125\n",
        "sep=;\r\nFahrt über Land;\r\n;\r\nT;Speed\r\n0;20\r\n1,5;22,125\r\n;\r\n",
        "t\tspeed\n0\t20\n1,5\t22,125\n",
        "t (s)  speed [m/s]\n0  20\n1.5  22.125\n",
        "Details,Values\nt,speed\ns,m/s\n0,20\n1.5,22.125\n",
        ",speed,remarks,t\n0,20,start,0\n1,22.125,,1.5\n",
        "# t,speed\n0.0e+00,2.0e+01\n1.5e+00,2.2125e+01\n",
        'Exported,2024\n"t","speed"\n"0","20"\n"t","speed"\n"1,5","22,125"\n',
    ],
)
def test_every_spelling_gives_the_same_columns(read, text, encoding):
    columns = read(text, encoding)
    assert columns.values("t").tolist() == [0, 1.5]
    assert columns.values("speed").tolist() == [20, 22.125]


@pytest.mark.parametrize("text", ["t (ms),v\n0,1\n", "t,v\nms,-\n0,1\n", "t,v\n[ms],\n0,1\n"])
def test_a_unit_is_known_beside_the_name_or_below_it(read, text):
    columns = read(text)
    assert (columns.unit("t"), columns.unit("v"), columns.values("t").tolist()) == ("ms", "", [0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,20\n1,21\n", "no header"),
        ("t,speed\n", "no rows"),
        ("t,speed\n0,n/a\n1,21\n", "'speed': line 2: 'n/a' is not a number"),
        ("t,speed\n0,20\n1,\n", "line 3 has no value"),
        ("t,speed\n0,20\n1,21,5\n", "line 3 has 3 columns"),
        ("t,speed\n0,1e999\n", "line 2: the limit"),
        ("t,Speed,SPEED\n0,1,2\n", "2 columns are called 'speed'"),
        ("t,sped\n0,20\n", "did you mean 'sped'"),
        ("t\tspeed\n0\t1,250\n", "ambiguous"),
    ],
)
def test_a_bad_table_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(ScenarioError, match=message):
        read(text).values("speed")


def test_a_workbook_gives_its_numbers_in_full(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("Drive")
    for row in ([], [None, "t", "speed"], [None, 0, 1.234], [None, 0.1, np.pi]):
        page.append(row)
    book.save(tmp_path / "drive.xlsx")
    columns = read_columns(tmp_path / "drive.xlsx")
    assert (columns.values("speed").tolist(), columns.lines) == ([1.234, np.pi], [3, 4])
