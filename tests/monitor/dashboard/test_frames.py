"""What a page is told, for telemetry that is made up here."""

import itertools
import json
import math
import tracemalloc

import msgspec
import networkx
import numpy as np
import pytest

from h2sync.api import design, load
from h2sync.monitor.dashboard.series import FrameRequest
from h2sync.monitor.dashboard.server import PageFeed
from h2sync.monitor.dashboard.state import NetworkState
from h2sync.monitor.layout import layout
from h2sync.plan.compile import make_manifest
from h2sync.wire.messages.running import Beacon, Scheduled, Status, Telemetry
from h2sync.wire.messages.topics import Topics
from helpers.studies import cars, platoon
from helpers.support import paper

TOPICS = Topics("demo")
NAMES = list("123456")


def manifest_of(table):
    scenario = load(table)
    return make_manifest(scenario, design(scenario), "run")


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=math.inf))


class Page:
    """Puts frames together by step, and feeds the state behind them."""

    def __init__(self, manifest, span="whole", entries=(0, 0, 0), retained=False):
        self.state = NetworkState(TOPICS)
        self.now = 0.0
        self.rows = {}
        self._feed = PageFeed(self.state)
        self._feed.request = FrameRequest(span, entries)
        self.hear("manifest", manifest, retained)

    def hear(self, topic, message, retained=False):
        self.state.feed(TOPICS.of(topic), message.encode(), retained, self.now)

    def report(self, agent, step, rows, run="run", **fields):
        """Rows hold x (unless they are too narrow), w, u, y and d."""
        sizes = (rows.shape[1] - 6, 2, 1, 1, 2)
        self.hear(f"telemetry/{agent}", Telemetry(run, 0, 0, step, sizes, rows.tobytes(), **fields))

    def refresh(self):
        frame = json.loads(self._feed.frame(self.now, connected=True))
        if curves := frame.get("curves"):
            first, start, stride = (curves[key] for key in ("first", "start", "stride"))
            kept = range(first * stride, start * stride, stride)
            self.rows = {step: self.rows[step] for step in kept}
            for i, disagreement in enumerate(curves["disagreement"]):
                signals = [[curve[i] for curve in signal] for signal in curves["signals"]]
                self.rows[(start + i) * stride] = disagreement, curves["lacking"][i], signals
        return frame


def spread(states):
    return max(abs(value - sum(column) / len(column)) for column in states.T for value in column)


@pytest.mark.slow
@pytest.mark.parametrize("span", ["recent", "whole"])
@pytest.mark.parametrize("seed", range(2))
def test_curves_hold_the_reported_steps_despite_gaps_repeats_and_disorder(manifest, span, seed):
    random = np.random.default_rng(seed)
    steps = 50_000
    truth = random.normal(size=(6, steps, 8))
    arrived = np.zeros((6, steps), bool)
    batches = []
    for agent in range(6):
        cuts = [0, *np.unique(random.integers(1, steps, 120)).tolist(), steps]
        for first, end in itertools.pairwise(cuts):
            copies = (
                1 if first == 0 or end == steps else random.choice([0, 1, 2], p=[0.1, 0.8, 0.1])
            )
            batches += [(first and first + random.uniform(0, 900), agent, first, end)] * copies
            arrived[agent, first:end] = copies > 0
    page = Page(manifest, span, (1, 0, 0))
    for _, agent, first, end in sorted(batches):
        page.report(NAMES[agent], first, truth[agent, first:end])
        if random.random() < 0.1:
            page.refresh()
    page.refresh()

    assert 500 <= len(page.rows) <= 1000
    assert (min(page.rows) == 0) == (span == "whole")
    assert max(page.rows) > steps - 100
    for step, (disagreement, lacking, signals) in page.rows.items():
        there = arrived[:, step]
        assert lacking == 6 - there.sum()
        expected = spread(truth[there, step, :2]) if there.sum() > 1 else None
        assert disagreement == pytest.approx(expected)
        for curve, column in zip(signals, (1, 2, 4), strict=True):
            assert curve == np.where(there, truth[:, step, column], None).tolist()


def test_curves_wait_for_a_slower_agent_but_not_for_a_silent_one(manifest):
    page = Page(manifest)
    for name in NAMES:
        page.report(name, 0, np.ones((10 if name == "4" else 20, 8)))
    assert page.refresh()["step"] == len(page.rows) == 10
    page.now = 2.0
    page.report("1", 20, np.ones((5, 8)))
    assert page.refresh()["step"] == len(page.rows) == 25
    assert [page.rows[step][:2] for step in (9, 10, 20)] == [(0, 0), (0, 1), (None, 5)]
    assert page.refresh()["curves"] is None


@pytest.mark.parametrize("visible", [True, False])
def test_offsets_are_taken_off_x_or_off_y_where_a_state_is_hidden(visible):
    table = paper()
    table["agents"]["2"]["offset"] = [3, 3]
    page = Page(manifest_of(table))
    rows = np.random.default_rng(1).normal(size=(6, 1, 8))
    for name, row in zip(NAMES, rows, strict=True):
        page.report(name, 0, row if visible or name != "5" else row[:, 2:].copy())
    states = rows[:, 0, :2].copy() if visible else rows[:, 0, 5:6].copy()
    states[1] -= 3
    assert page.refresh()["curves"]["state"] == ("x" if visible else "y")
    assert page.rows[0][0] == pytest.approx(spread(states))
    assert page.rows[0][2][0] == pytest.approx(states[:, 0])


def test_agents_count_from_the_step_at_which_they_join_or_leave(manifest):
    page, replace = Page(manifest), msgspec.structs.replace
    for name in NAMES:
        page.report(name, 0, np.full((4, 8), float(name)))
    page.refresh()
    revision = replace(manifest.latest.revision, number=1, step=4)
    change = replace(manifest.latest, revision=revision, agents=["1", "7"], edges=[("1", "7", 1)])
    members = {"7": manifest.members["1"]} | manifest.members
    page.hear("manifest", replace(manifest, members=members, changes=[manifest.latest, change]))
    page.now = 2.0
    for name in "17":
        page.report(name, 4, np.full((4, 8), float(name)))
    assert page.refresh()["scene"]["agents"] == ["1", "7"]
    assert page.rows[3] == (2.5, 0, [[1, 2, 3, 4, 5, 6, None]] * 3)
    assert page.rows[4] == (3, 0, [[1, None, None, None, None, None, 7]] * 3)


def test_what_does_not_belong_to_the_run_is_ignored(manifest):
    page = Page(manifest, retained=True)
    page.report("1", 0, np.ones((5, 8)), run="another")
    assert page.refresh()["phase"] == "waiting"
    page.hear("coordinator", Beacon("instance", "ready", "run"))
    page.report("stranger", 0, np.ones((5, 8)))
    page.report("1", 0, np.ones((5, 9)))
    for topic in "telemetry/1", "event/1", "log", "result", "manifest", "status/1":
        page.state.feed(TOPICS.of(topic), b"\xc1", False, page.now)
    assert page.refresh()["phase"] == "starting"
    assert page.rows == {}


def test_a_silent_run_is_stale_and_a_failed_one_says_why(manifest):
    page = Page(manifest)
    page.report("1", 0, np.ones((5, 8)), missed={"2": [3]})
    assert page.refresh()["phase"] == "running"
    page.now = 1.0
    assert [link["state"] for link in page.refresh()["health"]["links"]].count("lossy") == 1
    page.now = 5.0
    assert page.refresh()["phase"] == "stale"
    page.hear("coordinator", Beacon("instance", "failed", "run", reason="the run diverged"))
    page.now = 100.0
    frame = page.refresh()
    assert (frame["phase"], frame["reason"]) == ("failed", "the run diverged")


def test_a_disturbance_of_all_agents_is_one_event(manifest):
    page = Page(manifest)
    sine = Scheduled(0, "sine", [0.5, 0], first=2, end=202, frequency=3)
    for step in 0, 0, 5:
        for name in NAMES:
            page.report(name, step, np.ones((5, 8)), disturbances=[sine])
    assert page.refresh()["log"] == [
        {"level": "disturbance", "time": 0.02, "text": "6 agents: sine [0.5, 0] at 3 Hz for 2 s"}
    ]


def following(scenario, request, step, w_size=5):
    """The frame after one row of made-up telemetry from each car, and their x, w and u."""
    state, rows = NetworkState(TOPICS), np.random.default_rng(3).normal(size=(5, 9 + w_size))
    state.feed(TOPICS.of("manifest"), manifest_of(scenario).encode(), False, 0)
    for car, row in enumerate(rows, 1):
        batch = Telemetry("run", 0, 0, step, (3, w_size, 1, 2, 3), row.tobytes())
        state.feed(TOPICS.of("telemetry", str(car)), batch.encode(), False, 0)
    feed = PageFeed(state)
    feed.request = request
    frame = json.loads(feed.frame(0, connected=True))
    return frame, rows[:, :3], rows[:, 3 : 3 + w_size], rows[:, 3 + w_size]


@pytest.mark.slow
@pytest.mark.parametrize(("step", "gap"), [(40, 20), (750, 10)])
def test_the_views_follow_the_reference_and_the_formation(step, gap):
    def curves(view, entry, **more):
        frame, x, _, _ = following(
            platoon(), FrameRequest("whole", (entry, 0, 0), view, **more), step
        )
        return frame["curves"], np.ravel(frame["curves"]["signals"][0]), x

    speed, offsets = 20 if step == 40 else 25, -gap * np.arange(1, 6)
    found, drawn, x = curves("states", 0)
    assert drawn == pytest.approx(x[:, 0] - offsets)
    (ahead,) = found["guides"][0]
    assert step != 40 or ahead == pytest.approx(20 * 0.8)
    assert found["tracking"] == pytest.approx([np.abs(x[:, 0] - offsets - ahead).max()])
    assert curves("errors", 1)[1] == pytest.approx(x[:, 1] - speed)

    found, drawn, _ = curves("gaps", 0)
    assert found["pairs"] == [["reference", "1"], ["1", "2"], ["2", "3"], ["3", "4"], ["4", "5"]]
    assert drawn == pytest.approx(-np.diff([ahead, *x[:, 0]]))
    assert np.ravel(found["guides"]) == pytest.approx([gap] * 5)

    found, drawn, _ = curves("plane", 1, across=0)
    assert (drawn.tolist(), np.ravel(found["across"]).tolist()) == (
        x[:, 1].tolist(),
        x[:, 0].tolist(),
    )
    assert [found["guides"], found["guides_across"]] == [[[pytest.approx(speed)]], [[ahead]]]


def test_the_scene_has_the_names_the_leader_and_each_links_direction():
    frame, x, _, _ = following(
        cars({"family": "path", "size": 5, "leader": "5"}),
        FrameRequest("whole", view="errors"),
        0,
        3,
    )
    scene = frame["scene"]
    assert np.ravel(frame["curves"]["signals"][0]) == pytest.approx(x[:, 0] - x[4, 0])
    assert [edge[:2] for edge in scene["edges"] if edge[3]] == [["5", "4"]]
    assert (scene["leader"], scene["places"][4], len(scene["edges"])) == ("5", [-1, 0], 4)
    assert (scene["names"]["u"], scene["names"]["d"][0]) == (["throttle"], "process: speed")


@pytest.mark.parametrize("size", [0, 1, 9])
def test_a_controllers_state_may_have_any_width(size):
    frame, _, w, u = following(cars(), FrameRequest("whole", (0, 8, 0)), 0, size)
    _, drawn, inputs = (np.ravel(each).tolist() for each in frame["curves"]["signals"])
    assert (frame["curves"]["w_size"], inputs) == (size, u.tolist())
    assert drawn == (w[:, -1].tolist() if size else [None] * 5)


def test_angles_that_are_whole_turns_apart_agree(manifest):
    page = Page(manifest)
    for turns, name in enumerate(NAMES):
        page.report(name, 0, np.full((1, 8), 10.0 + 360 * turns), turns=[360])
    assert page.refresh()["curves"]["state"] == "y"
    assert page.rows[0][0] == 0


def test_telemetry_with_an_absurd_step_is_ignored(manifest):
    page = Page(manifest)
    page.hear("status/1", Status("instance", "running", run="run", step=5))
    for step in 0, 10**15:
        page.report("1", step, np.ones((5, 8)))
    assert page.refresh()["step"] == len(page.rows) == 5


def test_memory_stays_flat_however_long_the_run(manifest):
    page, rows = Page(manifest), np.ones((5000, 8))
    tracemalloc.start()
    try:
        used = []
        for batch in range(1100):
            kick = Scheduled(batch, "impulse", [batch, 0], 5000 * batch, None)
            page.report(NAMES[batch % 6], 5000 * batch, rows, disturbances=[kick])
            if batch in (109, 1099):
                used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert page.refresh()["step"] > 5_000_000
    assert used[1] < used[0] + 50_000


@pytest.mark.parametrize(
    "graph",
    [
        networkx.path_graph(2),
        networkx.path_graph(30),
        networkx.star_graph(40),
        networkx.complete_graph(13),
        networkx.empty_graph(3),
        networkx.cycle_graph(2000),
    ],
    ids=str,
)
def test_the_layout_gives_each_agent_a_place_of_its_own(graph):
    points = np.array(layout(len(graph), tuple(graph.edges)))
    assert np.abs(points).max() == 1
    assert len(np.unique(points, axis=0)) == len(graph)


def test_the_layout_of_a_grid_puts_neighbours_nearest():
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(5, 8))
    points = np.array(layout(40, tuple(graph.edges)))
    for agent in graph:
        nearest = np.argsort(np.linalg.norm(points - points[agent], axis=1))
        assert set(nearest[1 : 1 + graph.degree[agent]]) == set(graph[agent])


def test_a_long_chain_winds_from_its_first_sender_and_leaves_room_for_arrows():
    order = [12, *range(12)]
    points = np.array(layout(13, tuple(itertools.pairwise(order))))[order]
    assert points[0].tolist() == points.min(axis=0).tolist()
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), 0.5)
