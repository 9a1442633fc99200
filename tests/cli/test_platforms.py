"""What differs on Windows, on macOS and on a newer Python, with the platform's name changed."""

import fcntl
import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from h2sync import api
from h2sync.api.network import check_capacity
from h2sync.cli.init import init
from h2sync.common import shell
from h2sync.coordinator.snapshot import Snapshot
from h2sync.coordinator.state_folder import StateFolder
from h2sync.deploy import EmbeddedBroker, templates
from helpers.memory_network import manifest_of
from helpers.support import paper


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")


async def test_windows_refuses_more_sockets_than_select_can_watch(windows):
    many = api.load(paper() | {"graph": {"family": "cycle", "size": 600}, "agents": {}})
    with pytest.raises(api.SettingsError, match="Windows allows 510: give --processes 2"):
        check_capacity(many, 1, embedded=False)
    check_capacity(many, 2, embedded=False)
    with pytest.raises(api.SettingsError, match="several processes"):
        await api.serve_agents(range(511), broker="mqtt://127.0.0.1:1")
    with pytest.raises(api.SettingsError, match="install Mosquitto"):
        await EmbeddedBroker(kind="amqtt", clients=600).__aenter__()


def test_commands_for_cmd_exe_have_double_quotes(windows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert 'h2sync run "my lab.toml"' in CliRunner().invoke(init, ["my lab.toml"]).output
    words = [r"C:\lab\a.toml", "R&D", "a b\\", 'say "hi"', "%PATH%", ""]
    assert shell.join(words) == r'''C:\lab\a.toml "R&D" "a b\\" "say ""hi""" ""^%"PATH"^%"" ""'''
    assert shell.set_variable("H2SYNC_CA", "a b") == 'set "H2SYNC_CA=a b"'


@pytest.mark.parametrize(("running", "image"), [((3, 12), "3.12"), ((3, 15), "3.14")])
def test_a_deployments_image_has_a_python_with_wheels_for_everything(monkeypatch, running, image):
    monkeypatch.setattr(sys, "version_info", (*running, 0))
    compose = templates.compose_file("demo", [], 8883, (1, 1), "tag", public=False)
    assert f"python:{image}-slim" in templates.dockerfile("a.whl")
    assert f"python:{image}-slim" in compose


def test_on_macos_the_state_and_its_new_folders_reach_the_drive(monkeypatch, tmp_path):
    synced, manifest = set(), manifest_of(paper())
    folder = StateFolder(tmp_path / "new" / "state", manifest)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(
        fcntl, "fcntl", lambda file, what: synced.add((os.fstat(file).st_ino, what))
    )
    with folder:
        folder.write(Snapshot(manifest, {}, 0, begun=True)).result()
    paths = [tmp_path, tmp_path / "new", tmp_path / "new/state", tmp_path / "new/state/run-a.state"]
    assert synced == {(path.stat().st_ino, 51) for path in paths}


@pytest.mark.filterwarnings("ignore:.*flock")
def test_without_flock_the_lock_of_a_dead_holder_is_named_and_can_be_removed(monkeypatch, tmp_path):
    def missing(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", missing)
    manifest, holder = manifest_of(paper()), StateFolder(tmp_path, manifest_of(paper()))
    with holder:
        with pytest.raises(api.SettingsError) as refused, StateFolder(tmp_path, manifest):
            pass
        Path(str(refused.value).partition("then remove ")[2]).unlink()
        with StateFolder(tmp_path, manifest) as second:
            assert second.read() is None
