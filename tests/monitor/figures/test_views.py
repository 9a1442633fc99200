"""The views of a run, and figures in a notebook."""

import logging
from dataclasses import replace

import matplotlib
import nbformat
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from nbclient import NotebookClient
from PIL import Image

from h2sync import api
from h2sync.monitor.figures import style
from h2sync.monitor.timeline import marks
from helpers.laws_published import cruise
from helpers.recordings import CLOSING, TARGET, convoy
from helpers.support import paper

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
VIEWS = ["states", "errors", "gaps", "plane", "inputs"]
EVENTS = {
    "disturbances": [
        {"agent": "2", "kind": "step", "value": [-1, 0, 0], "at": 0.5},
        {"agent": "2", "kind": "clear", "at": 1.5},
    ],
    "outages": [{"link": ["1", "2"], "at": 0.25, "duration": 0.25, "every": 3}],
}


@pytest.fixture(scope="module")
def led():
    return api.simulate(convoy() | TARGET | CLOSING | EVENTS, trace=True)


def traced(scenario):
    return api.simulate(scenario, trace=True)


def curves(axes):
    return np.array([line.get_ydata() for line in axes.lines])


def legend(figure):
    return [each.get_text() for each in figure.legends[0].get_texts()]


def test_errors_are_taken_from_the_reference_the_leader_or_the_mean(led):
    speeds = led.trace.x[:, :, 1].T
    shown = curves(led.plot(view="errors", entries="speed").axes[0])
    np.testing.assert_allclose(shown[:2, :21], speeds[:2, :21] - 20, atol=1e-12)

    behind = traced(convoy())
    figure, places = behind.plot(view="errors"), behind.trace.x[:, :, 0] + [10, 20, 30]
    np.testing.assert_allclose(curves(figure.axes[0]), (places - places[:, :1]).T, atol=1e-12)
    assert legend(figure) == ["Agent 1 (leader)", "Agent 2", "Agent 3"]
    assert [axes.get_ylabel() for axes in figure.axes] == ["error in position", "error in speed"]

    alone = traced(paper(duration=1))
    x = alone.trace.x[:, :, 1].T
    np.testing.assert_allclose(curves(alone.plot(view="errors").axes[1]), x - x.mean(axis=0))


def test_gaps_go_along_each_link_and_the_wanted_ones_follow_the_formation(led):
    figure = led.plot(view="gaps")
    shown, places = curves(figure.axes[0]), led.trace.x[:, :, 0].T
    np.testing.assert_allclose(shown[1:3], places[:2] - places[1:])
    assert shown[0] == pytest.approx(10)
    assert shown[3:, [0, -1]] == pytest.approx(np.array([[10, 10], [10, 5]]))
    assert legend(figure)[:4] == ["Reference − 1", "1 − 2", "2 − 3", "Wanted"]


def test_a_gap_of_zero_to_the_reference_does_not_flatten_the_others():
    scenario = convoy() | TARGET
    scenario["agents"]["1"] = {"x0": [0.5, 20]}
    above, below = traced(scenario).plot(view="gaps").axes
    assert curves(above)[:, 0].tolist() == [19.5, 11, 20, 10]
    assert curves(below)[:, 0].tolist() == [-0.5, 0]


def test_the_plane_is_one_state_against_another_or_against_time(led):
    axes = led.plot(view="plane", entries=["speed", 1]).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("speed", "position")
    assert np.array_equal(axes.lines[1].get_xydata(), led.trace.x[:, 1, ::-1])
    single = traced({"plant": {"A": [[0]], "B": [[1]], "C1": [[1]]}, "graph": {"edges": [[1, 2]]}})
    axes = single.plot(view="plane").axes[0]
    assert axes.get_xlabel() == "Time (s)"
    assert axes.lines[0].get_xydata()[-1].tolist() == [single.trace.t[-1], single.trace.x[-1, 0, 0]]


def test_targets_moves_outages_and_disturbances_are_marked_alike_from_a_file(led, tmp_path):
    api.simulate(convoy() | TARGET | CLOSING | EVENTS, out=tmp_path / "run.mcap")
    for trace in (led.trace, api.load_recording(tmp_path / "run.mcap").trace):
        assert marks(trace.timeline, range(80), trace.disturbed) == [
            ("outage", 5, 10),
            ("disturbance", 10, 30),
            ("target", 20, 40),
            ("formation", 40, 70),
            ("outage", 65, 70),
        ]
    figure = led.plot(view="inputs")
    assert legend(figure)[3:] == [
        "Move to a target",
        "Change of formation",
        "Outage",
        "Disturbance",
    ]
    target = figure.axes[0].collections[0].get_paths()[0].vertices[:, 0]
    assert (target.min(), target.max()) == pytest.approx((1, 2))


def test_of_many_agents_a_band_and_the_worst_few_are_drawn():
    agents = {"all": {"x0": [0, 0]}, "17": {"x0": [9, 0]}, "40": {"x0": [-7, 0]}}
    crowd = paper(duration=0.3) | {"graph": {"family": "cycle", "size": 60}, "agents": agents}
    result = traced(crowd)
    figure = result.plot(view="errors", entries=[1])
    assert legend(figure)[:2] == ["Agent 17", "Agent 40"]
    assert "Range of all 60 agents" in legend(figure)
    assert len(figure.axes[0].lines) == 3
    band, errors = figure.axes[0].collections[0].get_paths()[0].vertices, result.trace.errors
    assert (band[:, 1].min(), band[:, 1].max()) == (errors[:, :, 0].min(), errors[:, :, 0].max())
    for view in ("gaps", "plane"):
        assert len(result.plot(view=view).axes[0].lines) <= 4


def test_two_runs_are_compared_in_a_users_axes_with_a_colour_each(led):
    axes, settings = Figure().subplots(), dict(matplotlib.rcParams)
    axes.plot([0, 1], [9, 9], label="mine")
    assert led.plot(view="gaps", ax=axes, label="H2") is axes
    traced(convoy(duration=6)).plot(view="gaps", ax=axes, label="_other $1$")
    labels = [each.get_text() for each in axes.get_legend().get_texts()]
    assert labels[:4] == ["H2", "_other $1$", "mine", "Wanted"]
    assert len({line.get_color() for line in axes.lines[1:]} - {"black"}) == 2
    assert axes.get_xlim() == (0, 6)
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.slow
@pytest.mark.parametrize("view", VIEWS)
def test_every_view_draws_a_run_with_odd_names_a_hidden_state_and_no_w(view, tmp_path):
    scenario = paper(duration=0.3) | {"graph": {"edges": [["$a", "_b$"], ["_b$", "<c>"]]}}
    scenario["plant"] |= {"outputs": [r"$\bad{$"], "inputs": ["$u_$"], "states": ["$^$", "<x>"]}
    scenario["agents"] = {"all": {"controller": {"use": "static", "gain": [[0.1]]}}}
    trace = traced(scenario).trace
    hidden = trace.x.copy()
    hidden[:, 1] = np.nan
    for each, name in ((trace, "$^$"), (replace(trace, x=hidden), r"$\bad{$")):
        figure = each.plot(view=view)
        figure.draw_without_rendering()
        words = " ".join(piece.get_text() for piece in figure.findobj(Text))
        assert ("$u_$" if view == "inputs" else name) in words
        assert "_b$" in words


@pytest.mark.slow
async def test_the_command_animates_the_plane_with_entries_by_name(h2sync, tmp_path):
    api.simulate(convoy(duration=1), out=tmp_path / "run.mcap")
    await h2sync("plot", "run.mcap", "--out", "run.gif", "--entries", "position, 2").ends()
    with Image.open(tmp_path / "run.gif") as film:
        first = np.asarray(film.convert("L"))
        film.seek(film.n_frames - 1)
        assert film.n_frames == 20
        assert (np.asarray(film.convert("L")) < 200).sum() > (first < 200).sum()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"view": "gap"}, "did you mean 'gaps'"),
        ({"entries": ["sped"]}, "did you mean 'speed'"),
        ({"entries": [True]}, "no state of this run"),
        ({"entries": []}, "entries is empty"),
        ({"view": "plane", "entries": [1, 2, 1]}, "at most 2"),
        ({"view": "gaps", "out": "a.gif"}, "only the plane"),
        (
            {"view": "errors", "entries": [1, 2], "ax": Figure().subplots()},
            "2 panels, but ax has 1",
        ),
        ({"ax": "left"}, "must be matplotlib axes"),
        ({"out": "errors"}, 'write view="errors"'),
        ({"out": 5}, "must be a file's path"),
    ],
)
def test_a_bad_choice_names_the_cure(options, problem, led, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(api.RecordingError, match=problem):
        led.plot(**options)


def test_what_is_no_run_is_told_how_to_be_drawn():
    with pytest.raises(api.RecordingError, match=r"a Design draws itself: call its plot\(\)"):
        api.plot(api.design(paper()))
    with pytest.raises(api.RecordingError, match="a Scenario is no run to plot"):
        api.plot(api.demo())


def test_entries_may_be_listed_in_one_text_as_on_the_command_line(led):
    axes = led.plot(view="plane", entries="speed, 1").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("speed", "position")


def test_rounding_is_drawn_flat_and_the_legend_has_only_marks_that_show():
    scenario = convoy() | TARGET
    scenario["agents"]["2"]["x0"] = [-20, 20]
    result = traced(scenario | {"disturbances": [EVENTS["disturbances"][0] | {"at": 9}]})
    assert 0 < np.abs(result.trace.errors).max() < 1e-11
    for view in ("errors", "gaps"):
        figure = result.plot(view=view)
        low, high = figure.axes[0].get_ylim()
        assert 0 < np.ptp(figure.axes[0].lines[2].get_ydata()) < 1e-3 * (high - low)
        assert "Disturbance" not in [text.get_text() for text in figure.legends[0].get_texts()]


def font_with(letter, path):
    """A font whose one letter is a filled square."""
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    for corner in ((0, 800), (800, 800), (800, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap({ord(letter): "square"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (900, 0), "square": (900, 0)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Squares", "styleName": "Regular", "psName": "Squares"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.mark.parametrize("installed", [True, False])
def test_a_chinese_id_gets_a_font_that_has_it_or_a_warning(
    installed, tmp_path, monkeypatch, caplog
):
    fonts = [font_with("站", tmp_path / "squares.ttf")] * installed
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: fonts)
    monkeypatch.setattr(style, "_installed", style._installed.__wrapped__)
    result = traced(paper(duration=0.1) | {"graph": {"edges": [["站", "b"]]}, "agents": {}})
    with caplog.at_level(logging.WARNING, "h2sync"):
        result.plot(tmp_path / "run.svg", view="errors")
    assert ("#Squares-" in (tmp_path / "run.svg").read_text()) == installed
    assert ("no installed font has all the letters of '站'" in caplog.text) != installed


def test_a_design_shows_its_graph_and_its_cost_up_to_each_margin():
    found = api.design(paper() | {"graph": {"edges": [["$a$", "b"], ["b", "c"]]}, "agents": {}})
    graph, step, delay, loss, response = found.plot().axes
    assert {"$a$", "b", "c"} == {each.get_text() for each in graph.texts}
    assert len(graph.collections[0].get_segments()) == 2
    assert step.get_title("right") == f"stable up to {found.max_step:.3g} s"
    assert delay.lines[0].get_ydata()[0] == pytest.approx(found.sampled_cost)
    assert loss.lines[0].get_ydata()[0] == pytest.approx(found.sampled_cost)
    assert response.lines[0].get_ydata().max() == pytest.approx(found.peak_gain, rel=0.01)


@pytest.mark.slow
def test_a_laws_design_shows_its_own_costs_and_the_gain_along_the_string():
    found = api.design(cruise(0.3, cars=3))
    _, delay, loss, _, string = found.plot().axes
    for axes in (delay, loss):
        assert axes.lines[0].get_ydata()[0] == pytest.approx(found.actual.sampled_cost)
    assert string.get_title("right") == "string gain 1.0641"
    assert string.lines[0].get_ydata().max() == pytest.approx(1.064136, abs=1e-3)


@pytest.mark.slow
def test_a_figure_shows_inline_exactly_once_however_it_is_asked_for(tmp_path):
    asks = [
        "result.plot(view='gaps')",
        "figure = h2sync.plot(result, view='gaps')",
        "result.plot(view='gaps').show()",
    ]
    cells = {
        "import h2sync\n"
        "result = h2sync.simulate(h2sync.demo().with_run(duration=1), trace=True)\nresult": 0,
        **dict.fromkeys(asks, 1),
        "import matplotlib.pyplot as plt\nresult.plot(view='gaps', ax=plt.subplots()[1])": 1,
        **{f"{ask} # with pyplot": 1 for ask in asks},
        "for view in ('gaps', 'plane'):\n    result.plot(view=view)": 2,
        "saved = result.plot('run.svg', view='gaps')": 0,
    }
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [[each.get("data", {}) for each in cell.outputs] for cell in notebook.cells]
    assert [sum("image/png" in data for data in cell) for cell in shown] == [*cells.values()]
    assert "<table>" in shown[0][-1]["text/html"]
    assert not [each for cell in notebook.cells for each in cell.outputs if "text" in each]
