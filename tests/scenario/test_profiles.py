"""Profiles as loggers, spreadsheets and pandas have them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from h2sync import api
from h2sync.scenario import ScenarioError, load
from helpers.plants import DRAG, following

TIMES, SPEEDS = [0, 10, 70.5, 3700], [0, 1.5, 12.25, 3]
PICKED = {"t": "Zeit", "speed": "Tempo"}


def rows(**reference):
    scenario = load(following(DRAG, **reference))
    profile = scenario.reference.profile
    assert not scenario.warnings
    return profile.times.tolist(), profile.values[:, 0].tolist()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("udds.csv", {"columns": {"t": "cycSecs", "speed": "cycMps"}}),
        ("uddscol.txt", {"columns": {"t": 1, "speed": 2}, "scale": {"speed": 0.44704}}),
    ],
)
def test_a_published_drive_cycle_is_read_with_columns_and_scale(public, name, keys):
    file = public / "raw" / name
    with pytest.raises(ScenarioError, match=r"reference\.columns.*reference\.scale"):
        load(following(DRAG, file=file))
    result = api.simulate(following(DRAG, 0.1, 1370, file=file, **keys))
    assert result.reference[0] == pytest.approx(11_990, abs=5)
    assert not result.warnings


def test_times_of_a_clock_are_warned_of_and_from_first_counts_from_the_first_row():
    profile = {"t": np.add(TIMES, 1.7e9), "speed": SPEEDS}
    (warning,) = api.design(following(DRAG, profile=profile)).warnings
    assert "set reference.from_first = true" in warning
    assert rows(profile=profile, from_first=True) == (TIMES, SPEEDS)
    milliseconds = {"t": 1000 * profile["t"], "speed": SPEEDS}
    with pytest.raises(ScenarioError, match=r"from_first = true.*reference\.scale"):
        rows(profile=milliseconds)
    assert rows(profile=milliseconds, from_first=True, scale={"t": 0.001}) == (TIMES, SPEEDS)


DURATIONS = pd.to_timedelta(TIMES, unit="s")


@pytest.mark.parametrize(
    "profile",
    [
        {"t": DURATIONS.to_numpy().astype("timedelta64[ns]"), "speed": SPEEDS},
        {"t": DURATIONS.to_numpy().astype("timedelta64[ms]"), "speed": SPEEDS},
        {"t": [datetime.timedelta(seconds=each) for each in TIMES], "speed": SPEEDS},
        {"t": ["0:00:00", "0:00:10", "01:10.5", "1:01:40"], "speed": SPEEDS},
        pd.DataFrame({"t": TIMES, "speed": SPEEDS}),
        pd.DataFrame({"t": TIMES, "speed": SPEEDS}).set_index("t"),
        pd.DataFrame({"t": DURATIONS, "speed": SPEEDS}),
        pd.DataFrame({"speed": SPEEDS}, index=DURATIONS),
    ],
)
def test_durations_and_pandas_tables_are_converted(profile):
    assert rows(profile=profile) == (TIMES, SPEEDS)


def test_dates_need_from_first(tmp_path):
    frame = pd.DataFrame({"t": pd.Timestamp("2024-05-01 23:30") + DURATIONS, "speed": SPEEDS})
    frame.to_csv(tmp_path / "log.csv", index=False)
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    for source in ({"profile": frame}, {"profile": arrays}, {"file": tmp_path / "log.csv"}):
        with pytest.raises(ScenarioError, match=r"dates: set reference\.from_first"):
            rows(**source)
        assert rows(**source, from_first=True) == (TIMES, SPEEDS)


@pytest.mark.parametrize("columns", [PICKED, {"t": 2, "speed": 4}])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), (";", ","), ("\t", ",")])
@pytest.mark.parametrize("times", [TIMES, DURATIONS], ids=["seconds", "durations"])
def test_a_profile_saved_on_windows_is_read_alike(
    tmp_path, times, mark, decimal, encoding, columns
):
    table = {"Straße": list("abcd"), "Zeit": times, "Höhe": [5, 6, None, 8], "Tempo": SPEEDS}
    options = {"sep": mark, "decimal": decimal, "encoding": encoding, "lineterminator": "\r\n"}
    pd.DataFrame(table).to_csv(tmp_path / "log.csv", index=False, **options)
    scenario = load(following(DRAG, file=tmp_path / "log.csv", columns=columns))
    profile = scenario.reference.profile
    assert (profile.times.tolist(), profile.values[:, 0].tolist()) == (TIMES, SPEEDS)


def test_a_workbook_counts_its_columns_from_a_and_has_its_times_converted(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([None, "Zeit", "Tempo"])
    for time, speed in zip(TIMES, SPEEDS, strict=True):
        book.active.append([None, datetime.timedelta(seconds=time), speed])
    book.save(tmp_path / "log.xlsx")
    for columns in (PICKED, {"t": 2, "speed": 3}):
        assert rows(file=tmp_path / "log.xlsx", columns=columns) == (TIMES, SPEEDS)


def test_columns_by_number_need_no_header_and_lose_no_row(tmp_path):
    np.savetxt(tmp_path / "log.txt", np.column_stack([SPEEDS, TIMES]))
    assert rows(file=tmp_path / "log.txt", columns={"t": 2, "speed": 1}) == (TIMES, SPEEDS)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "Zeit,Tempo\n0,1\n5,2",
            {"columns": PICKED | {"speed": "Tmpo"}},
            "no column 'Tmpo'.*Tempo",
        ),
        ("0,1\n5,2", {"columns": {"t": 1, "speed": 3}}, "no column 3: they run from 1 to 2"),
        ("0,1\n5,2", {"columns": {"t": 0, "speed": 1}}, "number from 1"),
        ("0,1\n5,2", {"columns": {"t": 1, "speed": 1}}, "column of t twice"),
        ("0,1\n5,2", {"columns": {"speed": 2}}, "has a column t"),
        ("0,1\nbad,row\n5,2", {"columns": {"t": 1, "speed": 2}}, "line 2"),
        ("0,1\n5,2", {"columns": {"t": 1, "sped": 2}}, "did you mean 'speed'"),
        ("t,speed\n0,1\n5,2", {"scale": {"position": 2}}, "does not follow"),
        ("t,speed\n0,1\n5,2", {"scale": {"speed": 0}}, "not 0"),
        ("t,speed\n0,1\n5,2", {"tolerance": -1}, "0 or more"),
        ("t,speed\n0:00,1\n0:05,2", {}, "line 2: '0:00' is no time.*0:00:10"),
    ],
)
def test_a_bad_key_or_column_names_the_cause(tmp_path, text, keys, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ScenarioError, match=message):
        rows(file=tmp_path / "log.csv", **keys)
