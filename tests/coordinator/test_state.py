"""A run that is kept on disk: the folder itself, and the protocol around it in memory."""

import errno
import hashlib
import json
import os
from concurrent.futures import Future

import pytest
from msgspec.structs import replace
from world_operations import Disk

from h2sync.api import SettingsError, load, simulate
from h2sync.coordinator.state_folder import StateFolder
from h2sync.wire.messages.running import Command
from support import assert_same_states, paper
from world import COORDINATOR, TOPICS, World, manifest_of, undisturbed

SHORT = {"checkpoint_every": 10, "window": 42}
PUSH = {"kind": "step", "value": [1, 0]}


@pytest.fixture(scope="module")
def manifest():
    return manifest_of(paper(duration=3), **SHORT)


def kept(manifest, step=55, disk=Disk, **options):
    world = World(manifest, latency=0.01)
    world.disk = disk(world)
    world.start_all(disk=world.disk, **options)
    world.until_step(step)
    return world


def cut_power(world, *names, broker=True):
    names = names or list(world.nodes)
    world.disk.interrupt()
    for name in names:
        world.kill(name, will=False)
    if broker:
        world.kill_broker()
    world.wait(1)
    world.start_broker()
    for name in names:
        world.start(name, **({"disk": world.disk} if name == COORDINATOR else {}))


@pytest.mark.parametrize("broker", [True, False])
def test_a_run_goes_on_from_the_disk_with_all_that_was_accepted(manifest, broker):
    world = kept(manifest)
    run = world.coordinator.manifest.run.id
    steering = world.ask("steer", b'{"value": [0.5], "id": 1}')
    first = world.ask("disturb", json.dumps(PUSH).encode(), "3").step
    whole = world.coordinator.manifest
    cut_power(world, broker=broker)
    world.until(lambda: world.coordinator.phase == "running")
    assert world.ask("steer", b'{"value": [0.5], "id": 1}') == steering
    result = world.result()
    assert (result.x, result.w) == undisturbed(whole, [("3", PUSH, first)])
    assert result.run == run
    assert 50 <= result.resumed_at < 300
    world.until(lambda: world.coordinator.finished)
    assert world.disk.read() is None


def test_live_agents_go_back_to_the_disk_when_every_other_copy_is_lost(manifest):
    world = kept(manifest, 120)
    cut_power(world, "3", COORDINATOR)
    result = world.result()
    assert (result.x, result.w) == undisturbed(manifest)
    assert 0 < result.resumed_at <= 120


def test_a_live_run_is_adopted_rather_than_taken_from_the_disk(manifest):
    world = kept(manifest)
    cut_power(world, COORDINATOR, broker=False)
    result = world.result()
    assert (result.x, result.w, result.resumed_at) == (*undisturbed(manifest), None)


def test_a_disturbance_of_a_held_run_is_answered_and_outlasts_the_power(manifest):
    world = World(manifest)
    world.disk = Disk(world)
    world.start_all(disk=world.disk, hold=True).until(lambda: world.coordinator.phase == "ready")
    assert world.ask("disturb", json.dumps(PUSH).encode(), "3").step == 0
    cut_power(world)
    result = world.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", PUSH, 0)])


@pytest.mark.parametrize("returning", ["123456", "12345"])
def test_in_real_time_the_clock_goes_on_where_the_power_went(returning):
    scenario = paper(clock="realtime", step=0.05, delay=1, duration=30, patience=6)
    world = kept(manifest_of(scenario), 200)
    world.kill("6")
    cut_power(world, *"12345", COORDINATOR)
    if "6" in returning:
        world.start("6")
    world.until(lambda: world.coordinator.phase == "running")
    began = world.now
    result = world.result()
    assert 180 <= result.resumed_at <= 200
    assert world.now - began == pytest.approx(30 - 0.05 * result.resumed_at, abs=1.5)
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
    world = kept(manifest, disk=Hanging)
    world.publish(TOPICS.of("disturb", "3"), json.dumps(PUSH).encode())
    world.publish(TOPICS.of("steer"), b"[0.5]")
    world.until_step(290)
    assert not world.sent("event", "3") + world.sent("reply")
    assert world.result().steps == 300


def test_a_full_disk_gives_one_warning_and_control_goes_on(manifest):
    world = kept(manifest, disk=Full)
    first = world.ask("disturb", json.dumps(PUSH).encode(), "3").step
    result = world.result()
    assert (result.x, result.w) == undisturbed(manifest, [("3", PUSH, first)])
    assert world.log().count("No space left on device") == len(result.warnings) == 1


def test_a_run_that_fails_for_want_of_an_agent_can_go_on_later():
    manifest = manifest_of(paper(duration=3, patience=4), **SHORT)
    world = kept(manifest)
    world.kill("3")
    assert "Its state is kept" in world.failure()
    world.wait(4)
    cut_power(world)
    assert_same_states(world.result(), simulate(paper(duration=3)))


def test_a_run_that_diverges_leaves_nothing_to_go_on_from():
    scenario = paper(duration=100, step=0.1) | {"plant": {"A": [[1]], "B": [[1]], "C": [[1]]}}
    world = kept(manifest_of(scenario | {"agents": {"all": {"x0": [1]}}}))
    assert world.disk.read() is not None
    assert "diverged" in world.failure()
    world.until(lambda: world.coordinator.finished)
    assert world.disk.read() is None


@pytest.fixture(scope="module")
def snapshots(manifest):
    world = kept(manifest)
    older = world.disk.read()
    star = paper(duration=3) | {"graph": {"family": "star", "size": 6}}
    assert world.ask("command", Command("apply", 1, load(star).to_dict()).encode()).accepted
    return older, world.disk.read(), manifest_of(star)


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
    world = World(manifest)
    world.drop = lambda sender, receiver, topic: (sender, receiver) == ("2", "3")
    disk = Disk(world)
    assert "state is kept" not in world.start_all(disk=disk).failure()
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
