import json
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from h2sync import api
from h2sync.monitor.recording.recorder import Recorder
from h2sync.wire.messages.running import Telemetry
from helpers.memory_network import TOPICS, manifest_of
from helpers.support import assert_same_states, eventually, paper, write

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs Unix signals")


def steps_in(path):
    try:
        return len(api.load_recording(path).step)
    except api.RecordingError:
        return 0


async def test_a_fast_lockstep_run_is_recorded_in_full(h2sync, tmp_path):
    result = await h2sync("demo", "--out", "run.mcap", "--json").json()
    recording = api.load_recording(tmp_path / "run.mcap")
    assert recording.x.shape == (2000, 6, 2)
    assert recording.recorded.all()
    assert (recording.gaps, recording.cut) == ((), False)
    assert recording.time[100] == 1
    np.testing.assert_allclose(recording.x[100, 0], [-2.836461946, -3.915598147], atol=1e-9)
    assert recording.result.to_dict() == result
    assert api.load(recording.scenario).to_dict() == api.demo().to_dict()
    replayed = await h2sync("replay", "run.mcap", "--json").json()
    assert_same_states(replayed, result, tolerance=0)
    assert replayed["disagreement"] == pytest.approx(result["disagreement"])
    assert (replayed["deviation"], replayed["checked"]) == (0, 12_000)


def test_a_simulation_and_a_run_leave_the_same_recording(tmp_path):
    scenario = paper(duration=3, delay=2) | {
        "disturbances": [
            {"agent": "all", "kind": "noise", "value": [0.1, 0.1], "at": 0.5},
            {"agent": "2", "kind": "clear", "at": 2},
        ],
        "steering": [{"at": 1, "value": [0.5]}],
    }
    api.run(scenario, processes=1, out=tmp_path / "run.mcap")
    api.simulate(scenario, out=tmp_path / "simulated.mcap")
    ran, simulated = (api.load_recording(tmp_path / f"{n}.mcap") for n in ("run", "simulated"))
    for name in ("x", "w", "u", "y", "d", "disagreement"):
        np.testing.assert_allclose(getattr(simulated, name), getattr(ran, name), atol=1e-9)
    found = api.replay(simulated)
    assert (found.confirmed, found.checked) == (True, 1800)


@pytest.mark.slow
@posix
async def test_replay_confirms_a_realtime_run_with_misses_and_a_live_disturbance(h2sync, tmp_path):
    scenario = paper(clock="realtime", step=0.02, duration="inf")
    async with api.Network(scenario, out=tmp_path / "run.mcap") as network:
        struck = (await network.disturb("3", [1, 0]))["3"]
        os.kill(network.pids["1"], signal.SIGSTOP)
        try:
            await network.until(lambda progress: progress.missed > 10, 30)
        finally:
            os.kill(network.pids["1"], signal.SIGCONT)
        result = await network.stop()
    recording = api.load_recording(tmp_path / "run.mcap")
    assert np.argwhere(recording.d).tolist() == [[struck, 2, 0]]
    assert (struck, "3") in [(e.step, e.agent) for e in recording.events if e.kind == "disturbance"]
    replayed = await h2sync("replay", "run.mcap", "--json").json()
    assert replayed["missed"] == result.missed > 10
    assert (replayed["checked"], replayed["unchecked"]) == (6 * result.steps, [])
    assert_same_states(replayed, result, tolerance=0)


async def test_record_waits_for_a_run_and_ends_with_it(h2sync, mosquitto, tmp_path):
    recorder = h2sync("record", "--out", "run.mcap", "--broker", mosquitto.url)
    await recorder.says("listening")
    async with api.Network(paper(duration=2), broker=mosquitto.url, processes=1) as network:
        result = await network.result()
    await recorder.ends()
    recording = api.load_recording(tmp_path / "run.mcap")
    assert recording.recorded.sum() == 1200
    assert recording.result == result


@pytest.mark.slow
@posix
async def test_a_recorder_that_is_killed_or_interrupted_leaves_a_file_that_replays(
    h2sync, mosquitto, tmp_path
):
    scenario = paper(clock="realtime", step=0.02, duration="inf")
    async with api.Network(scenario, broker=mosquitto.url, processes=1) as network:
        await network.until(lambda progress: progress.step > 20)
        files = {signal.SIGKILL: tmp_path / "killed.mcap", signal.SIGINT: tmp_path / "ended.mcap"}
        recorders = [
            h2sync("record", "--out", p, "--broker", mosquitto.url) for p in files.values()
        ]
        await eventually(lambda: all(steps_in(path) > 30 for path in files.values()))
        for recorder, number in zip(recorders, files, strict=True):
            recorder.process.send_signal(number)
        await recorders[1].ends()
    for number, path in files.items():
        recording = api.load_recording(path)
        assert recording.cut == (number == signal.SIGKILL)
        assert recording.step[0] > 0
        assert api.replay(recording).confirmed


@pytest.mark.slow
async def test_a_run_that_fails_keeps_its_steps_and_its_error(h2sync, tmp_path):
    plant = {"A": [[2]], "B": [[1]], "C1": [[1]]}
    growing = {"plant": plant, "graph": {"family": "path", "size": 2}, "run": {"step": 0.05}}
    path = write(tmp_path / "growing.json", growing)
    for command in ("run", "simulate"):
        await h2sync(command, path, "--out", f"{command}.mcap").ends(1)
        recording = api.load_recording(tmp_path / f"{command}.mcap")
        assert (recording.result, recording.cut) == (None, False)
        assert np.nanmax(np.abs(recording.x)) > 1e9
        assert any(e.kind == "error" and "diverged" in e.text for e in recording.events)
        assert api.replay(recording).confirmed


@pytest.mark.slow
@pytest.mark.parametrize("visible", [True, False])
def test_with_an_own_plant_the_controller_is_checked_against_the_recorded_y(visible, tmp_path):
    def slope(t, x, u, d):
        return [-2 * x[0] + 2 * x[1], -np.sin(x[0]) + x[1] + 1.1 * u[0]]

    scenario = paper(duration=1)
    scenario["agents"]["2"]["plant"] = {"use": slope} | ({} if visible else {"x0": [2, -5]})
    for compute, name in ((api.run, "run.mcap"), (api.simulate, "simulated.mcap")):
        compute(scenario, out=tmp_path / name)
        recording = api.load_recording(tmp_path / name)
        assert np.isnan(recording.x[:, 1]).all() != visible
        shown = recording.x if visible else recording.y
        apart = np.abs(shown - shown.mean(axis=1, keepdims=True)).max(axis=(1, 2))
        np.testing.assert_allclose(recording.disagreement, apart)
        found = api.replay(recording)
        assert (found.confirmed, found.checked, found.x["2"]) == (True, 600, None)
        assert "the own plant of agent 2," in found.unchecked[0]


@pytest.mark.slow
@pytest.mark.parametrize("command", [["demo"], ["simulate", "paper.json"], ["record"]])
async def test_an_existing_file_is_not_overwritten_unasked(command, h2sync, mosquitto, tmp_path):
    write(tmp_path / "paper.json", paper())
    (tmp_path / "precious").write_text("results")
    env = {"H2SYNC_BROKER": mosquitto.url}
    refused = await h2sync(*command, "--out", "precious", env=env).ends(2)
    assert "--force" in refused.stderr
    assert (tmp_path / "precious").read_text() == "results"


def test_force_overwrites_only_once_there_is_a_run(tmp_path):
    path = tmp_path / "old.mcap"
    path.write_text("results")
    with pytest.raises(api.ScenarioError):
        api.simulate(paper(duration="inf"), out=path, force=True)
    assert path.read_text() == "results"
    api.simulate(paper(duration=1), out=path, force=True)
    assert steps_in(path) == 100


@pytest.mark.parametrize(("name", "problem"), [("no/run.mcap", "cannot write"), (".", "folder")])
def test_a_file_that_cannot_be_made_is_refused_before_the_run(name, problem, tmp_path):
    with pytest.raises(api.RecordingError, match=problem):
        api.Network(paper(), out=tmp_path / name, force=True)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
async def test_a_full_disk_is_an_error_but_does_not_stop_the_agents():
    results = []

    async def run():
        async with api.Network(paper(duration=2), processes=1, out="/dev/full", force=True) as net:
            results.append(await net.result())

    with pytest.raises(api.RunError, match="No space left"):
        await run()
    assert results[0].steps == 200
    with pytest.raises(api.RunError, match="No space left"):
        api.simulate(paper(), out="/dev/full", force=True)


def test_every_channel_has_a_schema_that_viewers_read_and_its_messages_fit(tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    push = {"agent": "1", "kind": "step", "value": [1, 0], "duration": 0.05}
    api.simulate(paper(duration=0.1) | {"disturbances": [push]}, out=tmp_path / "run.mcap")

    def plain(schema):
        inner = schema["properties"].values() if schema["type"] == "object" else []
        if schema["type"] == "array":
            return schema["items"]["type"] != "array" and plain(schema["items"])
        return isinstance(schema["type"], str) and all(map(plain, inner))

    with (tmp_path / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        summary = reader.get_summary()
        for channel in summary.channels.values():
            schema = summary.schemas[channel.schema_id]
            assert (channel.message_encoding, schema.encoding) == ("json", "jsonschema")
            assert plain(json.loads(schema.data))
        for schema, _, message in reader.iter_messages():
            jsonschema.validate(json.loads(message.data), json.loads(schema.data))
        steps = [message for _, _, message in reader.iter_messages(["/signals"])]
    assert [message.log_time for message in steps] == list(range(0, 10**8, 10**7))
    first = json.loads(steps[0].data)
    assert first["agents"][1]["x"] == [2, -5]
    assert first["disagreement"] == pytest.approx(5 - 1 / 6)


@pytest.mark.slow
@pytest.mark.parametrize("agents", ["12", "1"], ids=["all report", "one is silent"])
def test_the_recorders_memory_stays_flat_over_ten_times_the_usual_run(agents, tmp_path):
    manifest = manifest_of(paper(duration="inf") | {"graph": {"edges": [[1, 2]]}, "agents": {}})
    recorder = Recorder(tmp_path / "run.mcap", TOPICS, force=False)
    recorder.feed(TOPICS.of("manifest"), manifest.encode(), True, 0.0)
    rows = np.random.default_rng(0).normal(size=(50, 8)).tobytes()

    def peak(steps):
        tracemalloc.reset_peak()
        for step in steps:
            batch = Telemetry("run", 1, 0, step, (2, 2, 1, 1, 2), rows).encode()
            for agent in agents:
                recorder.feed(TOPICS.of("telemetry", agent), batch, False, step / 500)
            recorder.tick(step / 500)
        return tracemalloc.get_traced_memory()[1]

    # Chunks grow with the file, until they hold all the steps between two flushes.
    peak(range(0, 6000, 50))
    tracemalloc.start()
    try:
        usual, long = peak(range(6000, 8000, 50)), peak(range(8000, 26_000, 50))
    finally:
        tracemalloc.stop()
    recorder.close()
    # The raw numbers of the added steps alone would take over 1 MB.
    assert long < usual + 200_000
    assert steps_in(tmp_path / "run.mcap") == 26_000


def test_commands_that_write_no_recording_or_figure_import_neither_library():
    code = "import sys, h2sync.cli, h2sync.api; print({'mcap', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
async def test_a_run_that_is_refused_as_a_second_one_records_nothing(h2sync, mosquitto, tmp_path):
    kept = tmp_path / "kept.mcap"
    kept.write_bytes(b"an earlier recording")
    async with api.Network(paper(duration="inf"), broker=mosquitto.url):
        second = h2sync("demo", "--broker", mosquitto.url, "--out", kept, "--force")
        assert "already" in (await second.ends(1)).stderr
    assert kept.read_bytes() == b"an earlier recording"


@pytest.mark.parametrize(("name", "command"), [("run.csv", "export"), ("run.PNG", "plot")])
def test_a_recording_does_not_pass_for_a_table_or_a_figure(tmp_path, name, command):
    with pytest.raises(api.RecordingError, match=f"h2sync {command}"):
        api.simulate(paper(duration=1), out=tmp_path / name)
    assert not list(tmp_path.iterdir())
