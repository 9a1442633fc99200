"""SIGTERM, power cuts and full disks lose no work, and no command claims a result that it lacks."""

import json
import signal
import subprocess
import sys

import psutil
import pytest

from h2sync import api
from h2sync.coordinator.snapshot import Snapshot
from helpers.support import assert_same_states, eventually, paper, write

# The signal comes while the command does its work, however fast that is.
TERMINATED = """
import signal, h2sync.cli, {module} as module
module.{name} = lambda *_, **__: signal.raise_signal(signal.SIGTERM)
h2sync.cli.main()
"""
STATIC = {"controller": {"use": "static", "gain": [[0.5]]}}


def carts(**agents):
    plant = {"A": [[0]], "B": [[1]], "C": [[1]]}
    graph = {"edges": [[name, int(name) + 1] for name in map(str, range(1, max(3, len(agents))))]}
    return {"plant": plant, "graph": graph, "run": {"step": 0.01, "duration": "inf"}} | (
        {"agents": agents}
    )


def cut_power(command):
    process = psutil.Process(command.pid)
    for each in [process, *process.children(recursive=True)]:
        each.kill()
    command.process.wait()


@pytest.mark.parametrize(
    ("place", "words", "code"),
    [
        ("h2sync.monitor.replay", "replay run.mcap --json", 1),
        pytest.param(
            "h2sync.monitor.export", "export run.mcap --out a.csv", 1, marks=pytest.mark.slow
        ),
        pytest.param("h2sync.scenario.load", "design s.json --json", 1, marks=pytest.mark.slow),
        pytest.param("h2sync.scenario.load", "run s.json --json", 1, marks=pytest.mark.slow),
        pytest.param("h2sync.api.simulate", "simulate s.json", 1, marks=pytest.mark.slow),
        ("h2sync.scenario.load", "coordinator s.json", 0),
    ],
)
def test_sigterm_gives_code_0_only_to_a_service(tmp_path, place, words, code):
    api.simulate(write(tmp_path / "s.json", paper(duration=0.1)), out=tmp_path / "run.mcap")
    module, name = place.rsplit(".", 1)
    command = [sys.executable, "-c", TERMINATED.format(module=module, name=name), *words.split()]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (ran.returncode, ran.stderr) == (code, "Interrupted before there was a result.\n" * code)


@pytest.mark.slow
async def test_a_run_and_its_recording_outlast_sigterm_and_a_power_cut(h2sync, mosquitto, tmp_path):
    path = write(tmp_path / "s.json", paper(duration="inf"))
    words = "run", path, "--state", "state", "--out", "run.mcap", "--json"
    words += "--processes", 1, "--broker", mosquitto.url

    def on_disk(name):
        return (tmp_path / name).exists() and (tmp_path / name).stat().st_size > 100_000

    def saved_step():
        copies = [each.read_bytes()[:-32] for each in (tmp_path / "state").glob("*.state")]
        return max((Snapshot.decode(each.partition(b"\n")[2]).step for each in copies), default=0)

    first = h2sync(*words)
    await eventually(lambda: on_disk("run.mcap") and saved_step() > 0)
    first.process.send_signal(signal.SIGTERM)
    assert "the same command goes on" in (await first.ends(1)).stderr
    kept = (tmp_path / "run.mcap").read_bytes()
    second = h2sync(*words)
    await eventually(lambda: on_disk("run.2.mcap"))
    cut_power(second)
    third = h2sync(*words, "--force")
    await eventually(lambda: on_disk("run.3.mcap"))
    third.process.send_signal(signal.SIGINT)
    result = await third.json()
    assert result["resumed_at"] > 0
    assert "run.3.mcap" in result["warnings"][0]
    assert_same_states(result, api.simulate(paper(duration=result["steps"] / 100)))
    assert (tmp_path / "run.mcap").read_bytes() == kept
    assert all(len(api.load_recording(each).trace.t) for each in tmp_path.glob("*.mcap"))


@pytest.mark.parametrize(
    ("began", "applied", "named"),
    [
        (carts(**{"2": STATIC}), None, "agent 2"),
        pytest.param(
            carts(),
            carts(**{"1": {}, "2": {}, "3": {}, "4": {"plant": {"use": "linear"}}}),
            "agent 4",
            marks=pytest.mark.slow,
        ),
        pytest.param(carts(), carts(**{n: {} for n in "1234"}), None, marks=pytest.mark.slow),
    ],
)
async def test_a_kept_run_goes_on_or_names_the_agent_whose_code_the_scenario_lacks(
    tmp_path, began, applied, named
):
    options = {"state": tmp_path, "processes": 1}
    async with api.Network(began, **options) as network:
        await network.until(lambda progress: progress.step > 0, 60)
        await (network.apply(applied) if applied else network.steer([0]))
    if named:
        with pytest.raises(api.SettingsError, match=f"{named} with an own .* scenario that has it"):
            async with api.Network(carts(), **options):
                pass
    async with api.Network((applied or began) if named else carts(), **options) as network:
        result = await network.stop(timeout=60)
    assert result.resumed_at is not None
    assert len(result.x) == (4 if applied else 3)


@pytest.mark.parametrize("command", [["run", "--processes", 1], ["simulate"]])
async def test_the_result_is_printed_though_the_recordings_disk_is_full(h2sync, tmp_path, command):
    path = write(tmp_path / "s.json", paper(duration=2))
    ran = await h2sync(*command, path, "--json", "--out", "/dev/full", "--force").ends(1)
    assert_same_states(json.loads(ran.stdout), api.simulate(path))
    assert "No space left" in ran.stderr
