"""Traces, and how they and results show in a notebook."""

import copy
import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from h2sync import api
from h2sync.common import html
from h2sync.wire import Result
from helpers.recordings import CLOSING, TARGET, convoy
from helpers.support import paper


@pytest.fixture(scope="module")
def result():
    return api.simulate(convoy() | TARGET | CLOSING, trace=True)


def words(page):
    return "".join(ElementTree.fromstring(f"<p>{page}</p>").itertext())


def test_a_trace_holds_each_step_as_on_step_saw_it():
    steps = []
    found = api.simulate(paper(duration=1), trace=True, on_step=lambda k, s: steps.append(s))
    assert found.trace.agents == tuple("123456")
    np.testing.assert_allclose(found.trace.t, np.arange(100) / 100)
    for name in "xwuyd":
        assert np.array_equal(getattr(found.trace, name), [step[name] for step in steps])


def test_a_trace_knows_the_reference_the_offsets_and_the_errors(result):
    trace = result.trace
    assert trace.reference[[0, 20, 40, 79], 1] == pytest.approx([20, 20, 22, 22])
    assert trace.reference[10, 0] == pytest.approx(10)
    assert trace.offset[[0, 40, 55, 70], 2, 0] == pytest.approx([-30, -30, -27.5, -25])
    assert trace.errors[0].tolist() == [[0, 0], [1, 0], [0, 0]]
    assert np.abs(trace.errors[:, 0]).max() < 1e-9


def test_the_table_has_a_row_for_each_step_and_agent_with_the_names_of_the_entries(result):
    frame = result.trace.to_frame()
    assert list(frame.columns[:5]) == ["step", "t", "agent", "x_position", "x_speed"]
    assert {"u_force", "y1", "w1", "reference_speed", "offset_position"} < set(frame.columns)
    speeds = frame.pivot(index="t", columns="agent", values="x_speed")
    assert np.array_equal(speeds, result.trace.x[:, :, 1])


def test_without_pandas_the_error_names_it(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(api.RecordingError, match="pip install pandas"):
        result.trace.to_frame()


def test_a_trace_stays_with_copies_of_its_result_and_out_of_messages(result):
    for twin in (copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert twin == result
        assert np.array_equal(twin.trace.errors, result.trace.errors)
    assert Result.decode(result.encode()).trace is None
    assert "trace" not in result.to_dict()


def test_a_run_over_a_broker_has_the_trace_of_its_simulation(result):
    ran = api.run(convoy() | TARGET | CLOSING, trace=True, processes=1).trace
    for name in ("t", "x", "w", "u", "y", "reference", "offset"):
        np.testing.assert_allclose(getattr(ran, name), getattr(result.trace, name), atol=1e-9)


@pytest.mark.parametrize("draw", [api.plot, Result.plot])
def test_without_a_trace_the_error_says_how_to_get_one(draw):
    with pytest.raises(api.RecordingError, match="trace=True"):
        draw(api.simulate(paper(duration=0.1)))


@pytest.mark.parametrize("compute", [api.simulate, api.run])
def test_a_trace_that_would_not_fit_is_refused_before_the_run(compute):
    with pytest.raises(api.ScenarioError, match=r"would take [\d,.]+ GB.*run.duration.*out="):
        compute(paper(duration=1e9), trace=True)
    with pytest.raises(api.ScenarioError, match=r"run\.duration is inf"):
        compute(paper(duration="inf"), trace=True)


def test_names_stay_text_in_a_notebooks_tables(tmp_path):
    scenario = paper(duration=0.1) | {"graph": {"edges": [["<b>a", "$x_1$ & b"]]}, "agents": {}}
    scenario["plant"]["states"] = ["<i>", "$v$"]
    found = api.simulate(scenario, trace=True, out=tmp_path / "run.mcap")
    assert all(name in words(found._repr_html_()) for name in ("<b>a", "$x_1$ & b", "<i>", "$v$"))
    assert "$v$" not in found._repr_html_()
    assert "<i>, $v$" in words(api.load_recording(tmp_path / "run.mcap")._repr_html_())
    assert "Confirmed" in words(api.replay(tmp_path / "run.mcap")._repr_html_())


def test_a_long_table_says_how_many_rows_it_leaves_out():
    cells = [c.text for c in ElementTree.fromstring(html.table([n] for n in range(100))).iter("td")]
    assert cells == [*map(str, range(24)), "… 71 more", *map(str, range(95, 100))]
