import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from h2sync import api
from helpers.recordings import CLOSING, TARGET, convoy
from helpers.support import paper

NAMES = ["=SUM(A1)", '@a,"b"', "-1", "Zoë"]


@pytest.fixture
def signals(tmp_path):
    """What a simulation computes, while it records to run.mcap."""
    edges = [NAMES[i : i + 2] for i in range(3)]
    noise = {"agent": "all", "kind": "noise", "value": [1, 1]}
    scenario = paper(duration=0.2) | {"graph": {"edges": edges}, "agents": {}}
    steps = []
    api.simulate(
        scenario | {"disturbances": [noise]},
        on_step=lambda step, values: steps.append(values),
        out=tmp_path / "run.mcap",
    )
    return {name: np.array([step[name] for step in steps]) for name in "xwuyd"}


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


async def test_csv_has_every_digit_and_no_name_that_a_spreadsheet_would_run(
    signals, h2sync, tmp_path
):
    await h2sync("export", "run.mcap", "--out", "run.csv").ends()
    header, *rows = read_csv(tmp_path / "run.csv")
    assert ",".join(header) == "step,time,agent,x1,x2,w1,w2,u1,y1,d1,d2,missed"
    assert [row[2] for row in rows[:4]] == ["'=SUM(A1)", '\'@a,"b"', "'-1", "Zoë"]
    assert rows[-1][:2] == ["19", "0.19"]
    numbers = np.array([row[3:-1] for row in rows], dtype=float).reshape(20, 4, 8)
    assert np.array_equal(numbers, np.concatenate(list(signals.values()), axis=2))


def test_a_gap_is_a_row_of_empty_cells_and_a_miss_is_counted(signals, tmp_path):
    for values in signals.values():
        values[5, 3] = np.nan
    whole = api.load_recording(tmp_path / "run.mcap")
    api.export(replace(whole, **signals, missed=((6, "Zoë", "-1"),)), tmp_path / "run.csv")
    rows = [row for row in read_csv(tmp_path / "run.csv") if row[2] == "Zoë"]
    assert rows[5] == ["5", "0.05", "Zoë", *[""] * 9]
    assert [row[-1] for row in rows[4:8]] == ["0", "", "1", "0"]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".NPZ"])
def test_arrays_come_back_exactly(suffix, signals, tmp_path):
    path = tmp_path / f"run{suffix}"
    api.export(tmp_path / "run.mcap", path)
    data = loadmat(path) if suffix == ".mat" else dict(np.load(path, allow_pickle=False))
    for name, values in signals.items():
        assert np.array_equal(data[name], values)
    assert [name.item() for name in data["agents"].ravel()] == NAMES
    np.testing.assert_allclose(data["time"].ravel(), np.arange(20) / 100)
    assert list(api.load(json.loads(data["scenario"].item())).agents) == NAMES


@pytest.mark.usefixtures("signals")
def test_export_overwrites_only_with_force_and_knows_its_formats(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("results")
    with pytest.raises(api.RecordingError, match="exists already"):
        api.export(tmp_path / "run.mcap", path)
    with pytest.raises(api.RecordingError, match=r"\.csv, \.npz, \.mat"):
        api.export(tmp_path / "run.mcap", tmp_path / "run.xlsx")
    assert path.read_text() == "results"
    api.export(tmp_path / "run.mcap", path, force=True)
    assert len(read_csv(path)) == 81
    assert sorted(each.name for each in tmp_path.iterdir()) == ["run.csv", "run.mcap"]


def test_exports_have_the_names_the_reference_and_offsets_that_move(tmp_path):
    scenario = convoy() | TARGET | CLOSING | {"design": {"integral": True}}
    scenario["plant"]["inputs"] = ["=Kraft ü"]
    trace = api.simulate(scenario, out=tmp_path / "run.mcap", trace=True).trace
    for suffix in ("csv", "npz", "mat"):
        api.export(tmp_path / "run.mcap", tmp_path / f"run.{suffix}")
    header, *rows = read_csv(tmp_path / "run.csv")
    assert header[3:10] == ["x_position", "x_speed", "w1", "w2", "w3", "w4", "u_=Kraft ü"]
    last = dict(zip(header, rows[-1], strict=True))
    assert (len(rows), last["agent"], last["missed"]) == (240, "3", "0")
    assert float(last["x_speed"]) == trace.x[-1, 2, 1]
    assert float(last["reference_speed"]) == pytest.approx(22)
    assert float(last["offset_position"]) == pytest.approx(-25)
    for data in (dict(np.load(tmp_path / "run.npz")), loadmat(tmp_path / "run.mat")):
        assert [name.item() for name in data["states"].ravel()] == ["position", "speed"]
        assert data["reference"][[0, -1], 1] == pytest.approx([20, 22])
        assert data["offset"][[0, -1], 2, 0] == pytest.approx([-30, -25])
