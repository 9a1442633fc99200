"""A run that is kept on disk: the folder itself, and the protocol around it in memory."""

import errno
import hashlib
import json
import os
from concurrent.futures import Future

import pytest
from msgspec.structs import replace

from h2sync.api import SettingsError, load, simulate
from h2sync.coordinator.state_folder import StateFolder
from h2sync.wire.messages.running import Command
from helpers.memory_network import COORDINATOR, TOPICS, MemoryNetwork, manifest_of, undisturbed
from helpers.memory_operations import Disk
from helpers.support import assert_same_states, paper

SHORT = {"checkpoint_every": 10, "window": 42}
PUSH = {"kind": "step", "value": [1, 0]}


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=3), **SHORT)


def kept(manifest, step=55, disk=Disk, **options):
    net = MemoryNetwork(manifest, latency=0.01)
    net.disk = disk(net)
    net.start_all(disk=net.disk, **options)
    net.until_step(step)
    return net


def cut_power(net, *names, broker=True):
    names = names or list(net.nodes)
    net.disk.interrupt()
    for name in names:
        net.kill(name, will=False)
    if broker:
        net.kill_broker()
    net.wait(1)
    net.start_broker()
    for name in names:
        net.start(name, **({"disk": net.disk} if name == COORDINATOR else {}))


@pytest.mark.parametrize("broker", [True, False])
def test_a_run_goes_on_from_the_disk_with_all_that_was_accepted(manifest, broker):
    net = kept(manifest)
    run = net.coordinator.manifest.run.id
    steering = net.ask("steer", b'{"value": [0.5], "id": 1}')
    first = net.ask("disturb", json.dumps(PUSH).encode(), "3").step
    whole = net.coordinator.manifest
    cut_power(net, broker=broker)
    net.until(lambda: net.coordinator.phase == "running")
    assert net.ask("steer", b'{"value": [0.5], "id": 1}') == steering
    result = net.result()
    assert (result.x, result.w) == undisturbed(whole, [("3", PUSH, first)])
    assert result.run == run
    assert 50 <= result.resumed_at < 300
    net.until(lambda: net.coordinator.finished)
    assert net.disk.read() is None


def test_live_agents_go_back_to_the_disk_when_every_other_copy_is_lost(manifest):
    net = kept(manifest, 120)
    cut_power(net, "3", COORDINATOR)
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest)
    assert 0 < result.resumed_at <= 120


def test_a_live_run_is_adopted_rather_than_taken_from_the_disk(manifest):
    net = kept(manifest)
    cut_power(net, COORDINATOR, broker=False)
    result = net.result()
    assert (result.x, result.w, result.resumed_at) == (*undisturbed(manifest), None)


def test_a_disturbance_of_a_held_run_is_answered_and_outlasts_the_power(manifest):
    net = MemoryNetwork(manifest)
    net.disk = Disk(net)
    net.start_all(disk=net.disk, hold=True).until(lambda: net.coordinator.phase == "ready")
    assert net.ask("disturb", json.dumps(PUSH).encode(), "3").step == 0
    cut_power(net)
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", PUSH, 0)])


@pytest.mark.parametrize("returning", ["123456", "12345"])
def test_in_real_time_the_clock_goes_on_where_the_power_went(returning):
    scenario = paper(clock="realtime", step=0.05, delay=1, duration=30, patience=6)
    net = kept(manifest_of(scenario), 200)
    net.kill("6")
    cut_power(net, *"12345", COORDINATOR)
    if "6" in returning:
        net.start("6")
    net.until(lambda: net.coordinator.phase == "running")
    began = net.now
    result = net.result()
    assert 180 <= result.resumed_at <= 200
    assert net.now - began == pytest.approx(30 - 0.05 * result.resumed_at, abs=1.5)
    assert list(result.x) == list(returning)
    assert result.disagreement < 0.01


class Hanging(Disk):
    def write(self, snapshot):
        return Future()


class Full(Disk):
    def write(self, snapshot):
        job = Future()
        job.set_exception(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
        return job


def test_no_step_waits_for_the_disk_but_an_answer_does(manifest):
    net = kept(manifest, disk=Hanging)
    net.publish(TOPICS.of("disturb", "3"), json.dumps(PUSH).encode())
    net.publish(TOPICS.of("steer"), b"[0.5]")
    net.until_step(290)
    assert not net.sent("event", "3") + net.sent("reply")
    assert net.result().steps == 300


def test_an_answer_says_that_a_full_disk_has_not_saved_it_until_there_is_room(manifest):
    net = kept(manifest, disk=Full)

    def notes():
        push = net.ask("disturb", json.dumps(PUSH).encode(), "3")
        return [push.note, net.ask("steer", b"[0.5]").note]

    assert all("not saved" in note and "No space left" in note for note in notes())
    net.disk.__class__ = Disk
    assert notes() == [None, None]


def test_a_full_disk_gives_one_warning_and_control_goes_on(manifest):
    net = kept(manifest, disk=Full)
    first = net.ask("disturb", json.dumps(PUSH).encode(), "3").step
    result = net.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", PUSH, first)])
    assert net.log().count("No space left on device") == len(result.warnings) == 1


def test_a_run_that_fails_for_want_of_an_agent_can_go_on_later():
    manifest = manifest_of(paper(duration=3, patience=4), **SHORT)
    net = kept(manifest)
    net.kill("3")
    assert "Its state is kept" in net.failure()
    net.wait(4)
    cut_power(net)
    assert_same_states(net.result(), simulate(paper(duration=3)))


def test_a_run_that_diverges_leaves_nothing_to_go_on_from():
    scenario = paper(duration=100, step=0.1) | {"plant": {"A": [[1]], "B": [[1]], "C": [[1]]}}
    net = kept(manifest_of(scenario | {"agents": {"all": {"x0": [1]}}}))
    assert net.disk.read() is not None
    assert "diverged" in net.failure()
    net.until(lambda: net.coordinator.finished)
    assert net.disk.read() is None


@pytest.fixture(scope="module")
def snapshots(manifest):
    net = kept(manifest)
    older = net.disk.read()
    star = paper(duration=3) | {"graph": {"family": "star", "size": 6}}
    assert net.ask("command", Command("apply", 1, load(star).to_dict()).encode()).accepted
    return older, net.disk.read(), manifest_of(star)


@pytest.fixture
def folder(tmp_path, manifest, snapshots):
    with StateFolder(tmp_path / "state", manifest) as disk:
        assert disk.read() is None
        for snapshot in snapshots[:2]:
            disk.write(snapshot).result()
    return tmp_path / "state"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.suffix != ".lock"}


def assert_refused_and_untouched(folder, manifest, cause):
    before = contents(folder)
    with pytest.raises(SettingsError, match=cause), StateFolder(folder, manifest):
        pass
    assert contents(folder) == before


def test_a_folder_opens_with_the_first_or_the_applied_scenario(folder, manifest, snapshots):
    for own in (manifest, snapshots[2]):
        with StateFolder(folder, own) as disk:
            assert (disk.read(), disk.warnings) == (snapshots[1], [])


def test_a_folder_does_not_grow_and_is_empty_after_the_run(folder, manifest, snapshots):
    with StateFolder(folder, manifest) as disk:
        for _ in range(3):
            disk.write(snapshots[0]).result()
        assert len(contents(folder)) == 2
        disk.write(None).result()
    assert contents(folder) == {}


def test_a_folder_of_another_scenario_or_network_is_refused(folder, manifest):
    longer = manifest_of(paper(duration=4))
    assert_refused_and_untouched(folder, longer, r"another scenario \(6 agents, .* 300 steps\)")
    renamed = replace(manifest, scenario=manifest.scenario | {"name": "lab"})
    assert_refused_and_untouched(folder, renamed, "the network 'demo', not 'lab'")


def test_a_start_that_failed_does_not_bind_the_folder_to_its_scenario(tmp_path, manifest):
    net = MemoryNetwork(manifest)
    net.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    disk = Disk(net)
    assert "state is kept" not in net.start_all(disk=disk).failure()
    with StateFolder(tmp_path, manifest) as folder:
        folder.write(disk.read()).result()
    assert contents(tmp_path)
    with StateFolder(tmp_path, manifest_of(paper(duration=4))) as folder:
        assert folder.read() is None


def test_a_folder_that_is_in_use_is_refused(folder, manifest):
    with StateFolder(folder, manifest):
        assert_refused_and_untouched(folder, manifest, "in use by another coordinator")


def test_a_file_is_no_state_folder(folder, manifest):
    with pytest.raises(SettingsError, match="it is a file"):
        StateFolder(folder / "run-a.state", manifest).__enter__()


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "flipped": lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
}


@pytest.mark.parametrize("how", DAMAGE)
def test_the_older_copy_serves_where_the_newer_is_damaged(folder, manifest, snapshots, how):
    newer = folder / "run-b.state"
    newer.write_bytes(damaged := DAMAGE[how](newer.read_bytes()))
    with StateFolder(folder, manifest) as disk:
        assert disk.read() == snapshots[0]
        assert "run-b.state is damaged" in disk.warnings[0]
        for _ in range(2):
            disk.write(snapshots[1]).result()
    assert (folder / "run-b.damaged-1").read_bytes() == damaged


@pytest.mark.parametrize("how", DAMAGE)
def test_a_folder_with_no_whole_copy_is_refused(folder, manifest, how):
    for file in folder.glob("*.state"):
        file.write_bytes(DAMAGE[how](file.read_bytes()))
    assert_refused_and_untouched(folder, manifest, "is damaged, and no older copy is whole")


def test_a_newer_format_is_refused_by_name(folder, manifest):
    content = b"h2sync state 2 9\nwhatever"
    (folder / "run-a.state").write_bytes(content + hashlib.sha256(content).digest())
    assert_refused_and_untouched(folder, manifest, "has format version 2")


def test_a_write_that_fails_leaves_both_copies(folder, manifest, snapshots):
    if not os.path.exists("/dev/full"):  # noqa: PTH110
        pytest.skip("this system has no device that is always full")
    before = contents(folder)
    (folder / "run.partial").symlink_to("/dev/full")
    with StateFolder(folder, manifest) as disk:
        assert disk.write(snapshots[0]).exception().errno == errno.ENOSPC
    assert contents(folder) == before
