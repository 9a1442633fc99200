from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from h2sync import api
from helpers.support import paper

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def recorded(folder, scenario):
    api.simulate(scenario, out=folder / "run.mcap")
    return api.load_recording(folder / "run.mcap")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_figure_shows_states_protocol_states_and_disagreement(tmp_path):
    recording = recorded(tmp_path, paper(duration=2))
    figure = api.plot(recording)
    *panels, apart = figure.axes
    shown = [signal[:, :, entry] for signal in (recording.x, recording.w) for entry in (0, 1)]
    for axes, values in zip(panels, shown, strict=True):
        assert np.array_equal([line.get_ydata() for line in axes.lines], values.T)
    assert apart.get_yscale() == "log"
    assert apart.lines[0].get_ydata()[0] == pytest.approx(5 - 1 / 6)
    assert legend(figure) == [f"Agent {number}" for number in range(1, 7)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
async def test_the_command_writes_each_format_the_same_every_time(suffix, start, h2sync, tmp_path):
    api.plot(recorded(tmp_path, paper(duration=1)), tmp_path / f"first.{suffix}")
    await h2sync("plot", "run.mcap", "--out", f"second.{suffix}").ends()
    data = (tmp_path / f"second.{suffix}").read_bytes()
    assert data.startswith(start)
    assert b"/Type3" not in data
    assert data == (tmp_path / f"first.{suffix}").read_bytes()


def test_names_stay_text(tmp_path):
    names = [r"$\frac$", "_hidden", "<script>", "站"]
    graph = {"edges": [names[i : i + 2] for i in range(3)]}
    recording = recorded(tmp_path, paper(duration=1) | {"graph": graph, "agents": {}})
    assert legend(api.plot(recording, tmp_path / "run.svg")) == names
    assert not [e for e in ElementTree.parse(tmp_path / "run.svg").iter() if "script" in e.tag]


def test_a_long_run_of_many_agents_is_thinned_but_keeps_its_peaks_and_gaps(tmp_path):
    scenario = paper(duration=45) | {"graph": {"family": "cycle", "size": 12}, "agents": {}}
    whole = recorded(tmp_path, scenario)
    x, w, y = whole.x.copy(), whole.w.copy(), whole.y.copy()
    x[1001, 0, 0] = 99
    x[3001, 1] = w[3001, 1] = y[3001, 1] = np.nan
    figure = api.plot(replace(whole, x=x, w=w, y=y))
    peaked, broken = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert len(peaked) < 4500
    assert peaked.max() == 99
    assert np.isnan(broken).any()
    assert legend(figure) == ["One line for each of 12 agents", "Gap in the data"]


def test_where_a_plant_shows_no_state_all_show_y_less_their_offset(tmp_path):
    scenario = paper(duration=1)
    scenario["agents"]["1"]["offset"] = [3, 3]
    whole = recorded(tmp_path, scenario)
    x = whole.x.copy()
    x[:, 4] = np.nan
    axes = api.plot(replace(whole, x=x), tmp_path / "run.png").axes[0]
    assert axes.get_ylabel() == "$y_{i,1}$"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), whole.y[:, 0, 0] - 3)


def test_one_step_of_agents_that_agree_can_be_drawn(tmp_path):
    scenario = paper(duration=0.01) | {"agents": {"all": {"x0": [0, 0]}}}
    figure = api.plot(recorded(tmp_path, scenario), tmp_path / "run.png", entries=[2])
    assert [axes.get_ylabel() for axes in figure.axes[:2]] == ["$x_{i,2}$", "$w_{i,2}$"]
    assert figure.axes[2].get_yscale() == "linear"


@pytest.mark.parametrize(
    ("name", "entries", "problem"),
    [("a.jpg", None, r"\.png, \.svg, \.pdf"), ("a.png", [3], "1 to 2"), ("old.png", None, "force")],
)
def test_a_bad_request_is_refused_with_the_cure(name, entries, problem, tmp_path):
    (tmp_path / "old.png").touch()
    with pytest.raises(api.RecordingError, match=problem):
        api.plot(recorded(tmp_path, paper(duration=0.1)), tmp_path / name, entries=entries)
