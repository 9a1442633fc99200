"""What `h2sync deploy` writes, and what it refuses."""

import json
import re
import shutil
import stat
import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import PIL
import pytest
from cryptography import x509

from h2sync.deploy.deployment import write_deployment
from h2sync.scenario import load
from h2sync.wire import SettingsError
from h2sync.wire.transport.framing import LARGEST_FRAME
from helpers.support import ROOT, paper, write


def deploy(deployed, scenario=None, **options):
    return write_deployment(load(scenario or paper()), deployed.folder, **options)


def broker_names(deployed):
    certificate = x509.load_pem_x509_certificate(deployed.contents()["broker/broker.crt"])
    listed = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return {str(name.value) for name in listed.value}


@pytest.mark.slow
def test_only_the_owner_can_read_any_file_and_no_two_members_share_a_password(deployed):
    deployed.write(paper())
    for path in [deployed.folder, *deployed.folder.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600), path
    users = [home.name for home in (deployed.folder / "members").iterdir()]
    assert sorted(users) == [
        *(f"agent-{n}" for n in "123456"),
        "coordinator",
        "monitor",
        "operator",
    ]
    for user in users:
        password = deployed.password(user)
        holders = [name for name, data in deployed.contents().items() if password.encode() in data]
        assert holders == [f"members/{user}/password"]
        assert password not in deployed.printed


def test_deploying_again_keeps_credentials_and_options(deployed):
    deploy(deployed, hosts=["lab.example"], port=9999, remote=["2"], devices=["3"])
    before = deployed.contents()
    again = deploy(deployed)
    changed = {name for name, data in deployed.contents().items() if before.get(name) != data}
    # The hashes get new salts.
    assert changed - {f"image/{again.wheel}"} == {"broker/passwords"}
    assert (str(again.broker), again.remote) == ("mqtts://lab.example:9999", ["2"])
    assert deploy(deployed, remote=[""]).remote == []


def test_a_new_host_gets_a_new_certificate_from_the_same_authority(deployed):
    deploy(deployed)
    before = deployed.contents()
    assert b'"127.0.0.1:${H2SYNC_PORT' in before["docker-compose.yml"]
    deploy(deployed, hosts=["Bücher.example", "[2001:db8::1]"])
    local = {"broker", "localhost", "127.0.0.1", "::1"}
    assert broker_names(deployed) == {"xn--bcher-kva.example", "2001:db8::1", *local}
    assert deployed.contents()["members/agent-1/ca.crt"] == before["members/agent-1/ca.crt"]
    assert b'["${H2SYNC_PORT' in deployed.contents()["docker-compose.yml"]


@pytest.mark.slow
def test_a_deleted_password_is_replaced_and_named(deployed):
    old = deployed.write(paper()).password("agent-2")
    (deployed.folder / "members/agent-2/password").unlink()
    assert "New passwords: agent-2." in deployed.write(paper()).printed
    assert deployed.password("agent-2") != old


def test_ids_that_look_alike_get_users_of_their_own(deployed):
    names = ["a b", "a-b", "A-B", "a_b", "é", "è", "..", "x" * 64, "x" * 63]
    scenario = paper() | {"agents": {}, "graph": {"edges": [[names[0], b] for b in names[1:]]}}
    users = deploy(deployed, scenario).agents.values()
    assert len({user.lower() for user in users}) == len(names)
    assert {home.name for home in deployed.folder.glob("members/agent-*")} == set(users)


def test_an_agent_with_its_own_plant_runs_outside_compose_with_that_plant(deployed):
    scenario = paper(clock="realtime")
    scenario["agents"]["2"]["plant"] = "model.py:Cart"
    scenario["agents"]["5"]["plant"] = {"use": "device", "safe_u": [0]}
    commands = deployed.write(scenario).agent_commands()
    assert commands.keys() == {"2", "5"}
    assert commands["2"][-3:] == ["--plant", "scenario.json", "2"]
    compose = deployed.contents()["docker-compose.yml"].decode()
    assert [n for n in "123456" if f"agent-{n}:" in compose] == ["1", "3", "4", "6"]
    assert [home.name for home in deployed.folder.glob("members/device-*")] == ["device-5"]


def test_an_agent_with_its_own_controller_runs_outside_compose_and_must_bring_it(deployed):
    scenario = paper()
    scenario["agents"]["2"]["controller"] = {"use": "law.py:Law", "parameters": {"gain": 2}}
    commands = deployed.write(scenario).agent_commands()
    assert {name: words[-3:] for name, words in commands.items()} == {
        "2": ["--controller", "scenario.json", "2"]
    }
    assert b"agent-2:" not in deployed.contents()["docker-compose.yml"]
    agents = load(deployed.folder / "members/coordinator/scenario.json").agents
    assert [name for name, settings in agents.items() if settings.controller] == ["2"]


def test_the_image_pins_what_h2sync_needs_to_the_versions_that_are_installed(deployed):
    deploy(deployed)
    files = deployed.contents()
    pins = dict(line.split("==") for line in files["image/constraints.txt"].decode().split())
    # matplotlib needs pillow, and only the tests need pytest.
    assert (pins["numpy"], pins["pillow"]) == (np.__version__, PIL.__version__)
    assert not {"pytest", "h2sync"} & pins.keys()
    assert b"-c /usr/src/constraints.txt" in files["image/Dockerfile"]


def test_the_coordinators_scenario_needs_no_other_file(deployed, tmp_path):
    (tmp_path / "ring.csv").write_text("a,b,2\nb,c,1\n")
    deployed.write(paper() | {"agents": {}, "graph": {"file": "ring.csv"}}, "--duration", "inf")
    (tmp_path / "ring.csv").unlink()
    scenario = load(deployed.folder / "members/coordinator/scenario.json").to_dict()
    assert scenario["graph"]["edges"] == [["a", "b", 2], ["b", "c", 1]]
    assert scenario["run"]["duration"] == "inf"


@pytest.mark.slow
def test_the_wheel_holds_what_a_built_one_does_and_can_deploy_in_turn(deployed, tmp_path):
    name = deploy(deployed).wheel
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns, expected = ["*.py", *settings["package-data"]["*"]], set()
    for package in settings["packages"]:
        place = package.replace(".", "/")
        folder = ROOT / (place.removeprefix("h2sync/") if "/" in place else "package")
        found = (path for pattern in patterns for path in folder.glob(pattern))
        expected |= {f"{place}/{path.relative_to(folder).as_posix()}" for path in found}
    with zipfile.ZipFile(deployed.folder / "image" / name) as wheel:
        assert {file for file in wheel.namelist() if file.startswith("h2sync/")} == expected
        wheel.extractall(tmp_path / "site")
    # Without the site module, an editable install cannot lend its folders.
    paths = [str(tmp_path / "site"), *(path for path in sys.path if path.endswith("-packages"))]
    code = f"import sys; sys.path += {paths!r}; from h2sync.cli import main; main()"
    scenario, second = write(tmp_path / "paper.json", paper()), tmp_path / "second"
    command = [sys.executable, "-IS", "-c", code, "deploy", scenario, "--out", second]
    subprocess.run(command, check=True, capture_output=True)
    assert (second / "image" / name).read_bytes() == deployed.contents()[f"image/{name}"]


@pytest.mark.parametrize(
    "host", ["mqtts://lab", "lab:8883", "a b", "0.0.0.0", "*.example", "a..b", "1.2.3.400", "a\n"]
)
def test_a_bad_host_is_refused_before_anything_is_written(deployed, host):
    with pytest.raises(SettingsError, match="--host"):
        deploy(deployed, hosts=[host])
    assert not deployed.folder.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "code", "said"),
    [(["--remote", "7"], 2, "--remote: there is no agent '7'"), (["--step", "5"], 3, "step")],
)
async def test_bad_input_writes_nothing(h2sync, deployed, options, code, said):
    write(deployed.file, paper())
    command = await h2sync("deploy", deployed.file, "--out", deployed.folder, *options).ends(code)
    assert said in command.stderr
    assert not deployed.folder.exists()


def test_a_folder_with_other_files_is_left_alone(deployed):
    deployed.folder.mkdir()
    (deployed.folder / "docker-compose.yml").write_text("mine")
    with pytest.raises(SettingsError, match="holds other files"):
        deploy(deployed)
    assert deployed.contents() == {"docker-compose.yml": b"mine"}


@pytest.mark.parametrize("name", ["deployment.json", "authority/ca.crt", "authority/ca.key"])
def test_a_damaged_file_is_named_and_no_credential_changes(deployed, name):
    deploy(deployed)
    (deployed.folder / name).write_text(json.dumps({"grants": {"../x": []}}))
    before = deployed.contents()
    with pytest.raises(SettingsError, match=f"{name} is missing or damaged"):
        deploy(deployed, hosts=["lab.example"])
    assert deployed.contents() == before


def test_a_lost_authority_is_not_replaced_behind_the_members_backs(deployed):
    deploy(deployed)
    shutil.rmtree(deployed.folder / "authority")
    with pytest.raises(SettingsError, match=r"ca\.crt is missing"):
        deploy(deployed)


def test_our_brokers_allow_the_largest_packet_that_a_member_reads(deployed):
    deploy(deployed)
    stack = (ROOT / "docker-compose.yml").read_bytes()
    for text in (
        stack,
        *(deployed.contents()[f"broker/{name}.conf"] for name in ("mosquitto", "container")),
    ):
        assert int(re.search(rb"max_packet_size (\d+)", text)[1]) >= LARGEST_FRAME


def test_the_docs_first_lines_on_compose_give_the_variable_that_moves_a_taken_port():
    opening = (ROOT / "docs" / "docker.md").read_text(encoding="utf-8").partition("```")[0]
    (variable,) = re.findall(r"export (\w+)=", opening)
    assert f"${{{variable}:-1883}}:1883" in (ROOT / "docker-compose.yml").read_text()
