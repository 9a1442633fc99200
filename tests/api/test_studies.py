"""What a sweep adds for a study: metrics, intervals, comparisons, marks and the figure."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import stats

from h2sync.api import RecordingError, ScenarioError, design, load, simulate, sweep
from helpers.studies import Consensus
from helpers.support import ROOT

LAW = "agents.all.controller"
LAWS = {"H2": None, "P": {"use": "static", "gain": 1}}
LAWFUL = {"law": "u = -k*diff(y)"}
TANKS = {
    "plant": {"A": 0, "B": 1, "C": 1, "positions": ["y1"]},
    "graph": {"family": "cycle", "size": 3},
    "run": {"step": 0.1, "duration": 4},
    "disturbances": [{"agent": "all", "kind": "noise", "value": [1, 1]}],
}
CALM = TANKS | {"disturbances": [], "agents": {1: {"x0": 3}, 2: {"x0": 0}, 3: {"x0": -1}}}


def here(scenario, vary=None, **options):
    return sweep(scenario, vary, processes=1, **options)


@pytest.mark.parametrize("skip", [0, 1.5])
def test_metrics_and_the_cost_are_those_of_the_steps_after_the_skip(skip):
    scenario = CALM | {"run": {"step": 0.1, "duration": 10}}
    names = ["peak_error", "settling_time", "effort", "closest", "sent"]
    (row,) = (found := here(scenario, metrics=names, skip=skip)).rows
    trace = simulate(scenario, trace=True).trace
    x, u = (each[round(skip * 10) :, :, 0] for each in (trace.x, trace.u))
    error = np.abs(x - x.mean(axis=1, keepdims=True)).max(axis=1)
    settled = min(k for k in range(len(x)) if (error[k:] < 0.05 * error.max()).all())
    dx, du = x - np.roll(x, 1, axis=1), u - np.roll(u, 1, axis=1)
    expected = [error.max(), skip + settled / 10, (u**2).sum() / 10, np.abs(dx).min(), x.size]
    assert [row[name] for name in names] == pytest.approx(expected)
    assert [*trace.metrics(skip).values()] == pytest.approx(expected)
    assert row["run_cost"] == pytest.approx((dx**2 + du**2).sum() / 10)
    assert found.summary()[0]["cost_per_second"] == pytest.approx(row["run_cost"] / (10 - skip))


def test_a_run_that_never_settles_has_no_settling_time_and_no_mean_hides_that():
    (row,) = here(TANKS, metrics=["settling_time"], seeds=2).summary()
    assert (row["settling_time"], row["settling_time_interval"]) == (None, None)


def test_a_users_metric_gets_the_trace_after_the_skip_in_any_process():
    metrics = {"start": lambda trace: trace.t[0], "work": "effort"}
    rows = sweep(TANKS, metrics=metrics, skip=1, seeds=2, processes=2).rows
    assert [row["start"] for row in rows] == [1, 1]
    assert rows[0]["work"] == simulate(TANKS, trace=True).trace.metrics(1)["effort"]


@pytest.mark.parametrize(
    ("metric", "message"),
    [(lambda trace: 1 / 0, "'mine' failed: ZeroDivisionError"), (lambda t: t.x, "one number")],
)
def test_a_metric_that_fails_is_named_in_its_row(metric, message):
    assert message in here(TANKS, metrics={"mine": metric}).rows[0]["error"]


def test_without_metrics_no_trace_is_kept(monkeypatch):
    monkeypatch.setattr("h2sync.api.simulation.TraceBuilder", None)
    assert here(TANKS).rows[0]["error"] is None


def test_no_seeds_give_the_certificate_alone_also_where_it_is_not_stable():
    found = here(TANKS, {"run.step": [0.1, 5]}, seeds=0)
    made = design(TANKS)
    fine, coarse = found.rows
    assert (fine["sampled_cost"], fine["stable"], fine["step"]) == (made.sampled_cost, True, 0.1)
    assert (fine["run.seed"], fine["run_cost"], found.summary()[0]["runs"]) == (None, None, 0)
    assert (coarse["sampled_cost"], coarse["stable"], coarse["error"]) == (None, False, None)
    assert "not stable" in found._repr_html_()
    assert [made.sampled_cost] == [*found.plot().axes[0].lines[0].get_ydata()][:1]
    assert here(TANKS, seeds=0, metrics=["max_delay"]).rows[0]["max_delay"] == made.max_delay


@pytest.fixture(scope="module")
def study():
    vary = {LAW: LAWS, "links.loss": [0, 0.3], "run.delay": [0, 1]}
    return here(TANKS, vary, seeds=5, metrics=["effort"])


def by_seed(study, name):
    """A column by law, loss, delay and seed."""
    return np.reshape([row[name] for row in study.rows], (2, 2, 2, 5))


def test_the_intervals_are_scipys(study):
    columns = {
        "cost_per_second": by_seed(study, "run_cost") / 4,
        "effort": by_seed(study, "effort"),
    }
    for name, values in columns.items():
        for row, each in zip(study.summary(), values.reshape(8, 5), strict=True):
            expected = stats.ttest_1samp(each, 0).confidence_interval(0.95)
            assert row[f"{name}_interval"] == pytest.approx([*expected], rel=1e-9)


def test_a_comparison_is_scipys_paired_test(study):
    rows, (h2, p) = study.compare(LAW, "P", "H2", "effort"), by_seed(study, "effort")
    assert [(row["links.loss"], row["run.delay"]) for row in rows] == [
        *((0, 0), (0, 1), (0.3, 0), (0.3, 1))
    ]
    for row, a, b in zip(rows, p.reshape(4, 5), h2.reshape(4, 5), strict=True):
        assert (row["seeds"], row["difference"]) == (5, pytest.approx((a - b).mean()))
        assert row["interval"] == pytest.approx([*stats.ttest_rel(a, b).confidence_interval()])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("links.los", 0, 0.3), "'links.los' was not varied: did you mean 'links.loss'"),
        (("links.loss", 0, 0.2), "not swept at 0.2: its values are 0, 0.3"),
        ((LAW, "H2", "P", "peak_error"), "not among the metrics"),
    ],
)
def test_a_comparison_of_what_was_not_swept_is_refused(study, arguments, message):
    with pytest.raises(ScenarioError, match=message):
        study.compare(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["efort"]}, "'efort' is unknown: did you mean 'effort'"),
        ({"metrics": [len]}, "give each function a name"),
        ({"metrics": {"error": len}}, "cannot be called 'error'"),
        ({"metrics": 3}, "list names"),
        ({"metrics": ["effort"], "seeds": 0}, "needs runs"),
        ({"skip": 4}, "leaves nothing of a run of 4 s"),
        ({"skip": -1}, "skip is -1"),
        ({"skip": 1, "seeds": 0}, "there are none"),
        ({"metrics": ["closest"], "vary": {"plant": [{"A": 0, "B": 1, "C": 1}]}}, "positions"),
    ],
)
def test_bad_metrics_and_skips_are_refused_before_any_run(options, message):
    with pytest.raises(ScenarioError, match=message):
        here(TANKS, progress=pytest.fail, **options)


@pytest.mark.parametrize("use", ["static", Consensus])
def test_a_run_that_explodes_is_a_failed_row_and_is_never_averaged(use):
    # With a step's lag, the differences grow by √(3 h k) a step: 1e9 in all for k = 10.
    def law(gain):
        return {"use": use} | (
            {"gain": gain} if use == "static" else {"parameters": {"gain": gain}}
        )

    found = here(CALM, {LAW: {"calm": law(1), "wild": law(10)}})
    calm, wild = found.summary()
    assert "exploded" in found.rows[1]["error"]
    assert (calm["failed"], wild["failed"], wild["cost_per_second"]) == (0, 1, None)


def test_a_law_that_is_only_certified_as_not_stable_keeps_its_figures_and_is_marked():
    # The differences are multiplied by 1 − 3 h k at each step.
    law = {"parameters": {"k": 1}, "agents": CALM["agents"] | {"all": {"controller": LAWFUL}}}
    found = here(CALM | law, {"parameters.k": [1, 3, 6.7]})
    assert [(row["stable"], row["error"]) for row in found.rows] == [
        *((True, None), (True, None), (False, None))
    ]
    assert found.rows[2]["disagreement"] == pytest.approx(7 / 3 * 1.01**40)
    assert [line[-1] for line in found.shown()[1]] == ["", "", "not stable"]
    assert "Not stable" in [text.get_text() for text in found.plot().legends[0].get_texts()]


def test_a_parameter_is_called_idle_only_if_no_law_of_the_sweep_takes_it():
    scenario = CALM | {"parameters": {"k": 1}}
    assert here(scenario, {LAW: [None, LAWFUL]}).warnings == []
    assert "k has no effect" in here(scenario, {"run.delay": [0, 1]}).warnings[0]


def test_the_cruise_control_is_swept_over_its_headway():
    scenario = load(ROOT / "examples" / "cruise.toml").with_run(duration=1)
    rows = here(scenario, {"parameters.T": [0.3, 0.7]}, metrics=["string_gain"]).rows
    assert [row["error"] for row in rows] == [None, None]
    assert [row["string_gain"] for row in rows] == pytest.approx([1.064136, 1], abs=1e-5)


def test_a_large_but_steady_signal_is_no_explosion():
    plant = {"use": "linear", "C1": 1e9}
    controller = {"use": "static", "gain": 1e-9}
    agents = CALM["agents"] | {"all": {"plant": plant, "controller": controller}}
    assert here(CALM | {"agents": agents}).rows[0]["error"] is None


def test_steps_that_the_design_chose_differently_are_shown_and_warned_of():
    carts = {"plant": {"A": "[0 1; 0 0]", "B": [0, 1], "C": [1, 0]}, "graph": TANKS["graph"]}
    found = here(carts, {"run.delay": [0, 5, 20]}, seeds=0)
    assert len({row["step"] for row in found.rows}) > 1
    assert "step" in found.shown()[0]
    assert ["different steps" in text for text in found.warnings] == [True]
    fixed = here(carts | {"run": {"step": 0.01}}, {"run.delay": [0, 5, 20]}, seeds=0)
    costs = [row["sampled_cost"] for row in fixed.rows]
    assert (costs, fixed.warnings) == (pytest.approx([86.40, 89.35, 100.39], abs=0.005), [])


def curves(axes):
    return [line for line in axes.lines if line.get_linewidth() == 1.3]


def test_each_law_keeps_its_colour_in_a_panel_for_each_value_of_a_second_key(study):
    left, right = study.plot(metric="effort").axes
    assert [left.get_title("left"), right.get_title("left")] == [
        *("(a) Delay 0 steps", "(b) Delay 1 step")
    ]
    assert [e.get_color() for e in curves(left)] == [e.get_color() for e in curves(right)]
    efforts = by_seed(study, "effort")[1, :, 1]
    assert curves(right)[1].get_ydata() == pytest.approx(efforts.mean(axis=1))
    band = right.collections[2].get_paths()[0].vertices
    interval = stats.ttest_1samp(efforts[0], 0).confidence_interval()
    assert np.unique(band[band[:, 0] == 0, 1]) == pytest.approx([*interval])
    assert study.plot(panels="links.loss").axes[0].get_xlabel() == "Delay (steps)"
    assert len(curves(study.plot(panels=False).axes[0])) == 4


def test_one_bad_row_does_not_set_the_scale():
    gains = {f"{LAW}.parameters.gain": [0.5, 1, 1.5, 5]}
    found = here(TANKS | {"agents": {"all": {"controller": Consensus}}}, gains, seeds=2)
    *good, bad = (row["cost_per_second"] for row in found.summary())
    figure = found.plot()
    assert max(good) < figure.axes[0].get_ylim()[1] < 3 * max(good) < bad / 30
    assert "Off the scale" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_figures_are_legible_on_a_users_dark_axes(study):
    led = CALM | {"reference": {"pinned": [1]}}
    for drawn, options in (study, {}), (simulate(led, trace=True), {"view": "errors"}):
        axes = Figure().add_subplot(facecolor="black")
        assert drawn.plot(ax=axes, **options) is axes
        assert min(np.mean(to_rgb(line.get_color())) for line in axes.lines) > 0.5


@pytest.mark.parametrize(
    ("name", "math"),
    [
        (r"$\mathcal{H}_2$", True),
        ("PD, $k_p = 2$", True),
        (r"$\nosuch$", False),
        ("$5 or $6", False),
    ],
)
def test_a_name_is_mathematics_only_where_it_parses(name, math, tmp_path):
    figure = here(TANKS, {LAW: {name: None, "P": LAWS["P"]}}).plot(tmp_path / "laws.png")
    label = figure.axes[0].get_xticklabels()[0]
    assert (label.get_text(), label.get_parse_math()) == (name, math)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "sent"}, "not among the metrics"),
        ({"panels": "run.step"}, "was not varied"),
        ({"panels": "run.delay", "against": "run.delay"}, "both the panels and"),
        ({"ax": Figure().subplots(3)}, "2 panels, but ax has 3"),
    ],
)
def test_a_figure_of_what_was_not_swept_is_refused(study, options, message):
    with pytest.raises(RecordingError, match=message):
        study.plot(**options)


def test_a_law_without_a_name_is_labelled_by_its_equations():
    scenario = {"plant": {"A": 0, "B": 1, "C": 1}, "graph": {"family": "path", "size": 2}}
    laws = [{"law": "e = diff(y)\nu = -e"}]
    found = sweep(scenario, {"agents.all.controller": laws}, seeds=0, processes=1)
    assert found.shown()[1][0][0] == "e = diff(y); u = -e"
