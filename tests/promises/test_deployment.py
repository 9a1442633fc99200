"""A deployment that a release wrote still runs, and can be brought up to date."""

import json
import secrets
import shutil
import subprocess

import pytest

from helpers.support import free_port, program, wait_for_port
from promises.outcomes import assert_holds, over_a_broker
from promises.release import RELEASES

NAMES = "DNS:lab.example,DNS:broker,DNS:localhost,IP:127.0.0.1,IP:::1"


def make_certificate(lab, stem, *options):
    command = [program("openssl"), "req", "-x509", "-nodes", "-days", "3650", "-newkey", "ec"]
    command += ["-pkeyopt", "ec_paramgen_curve:P-256", "-subj", f"/CN={stem.partition('/')[0]}"]
    command += ["-keyout", f"{stem}.key", "-out", f"{stem}.crt", *options]
    subprocess.run(command, cwd=lab, check=True, capture_output=True)


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture
def lab(release, tmp_path):
    """The stored deployment, with new keys and passwords where the release kept its own."""
    lab = shutil.copytree(release.fixtures / "deployment", tmp_path / "lab")
    files = [lab / name for name in release.stored("deployment")["files"]]
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
    make_certificate(lab, "authority/ca", "-addext", "keyUsage=critical,keyCertSign,cRLSign")
    make_certificate(
        lab,
        "broker/broker",
        *("-CA", "authority/ca.crt", "-CAkey", "authority/ca.key"),
        *("-addext", f"subjectAltName={NAMES}", "-addext", "basicConstraints=CA:FALSE"),
    )
    (lab / ".gitignore").write_text("*\n")
    accounts = ""
    for path in files:
        if path.name.endswith(("password", "token")):
            path.write_text(secrets.token_hex(20) + "\n")
        if path.name == "password":
            accounts += f"{path.parent.name}:{path.read_text()}"
        if path.name == "ca.crt" and not path.exists():
            shutil.copy(lab / "authority/ca.crt", path)
    (lab / "broker/passwords").write_text(accounts)
    subprocess.run([program("mosquitto_passwd"), "-U", lab / "broker/passwords"], check=True)
    return lab


@pytest.fixture
def port(lab):
    """The port of the deployment's broker, moved to loopback."""
    port, settings = free_port(), (lab / "broker/mosquitto.conf").read_text()
    assert "listener 8884\n" in settings
    settings = settings.replace("listener 8884", f"user root\nlistener {port} 127.0.0.1")
    (lab / "broker/test.conf").write_text(settings)
    with subprocess.Popen([program("mosquitto"), "-c", "test.conf"], cwd=lab / "broker") as broker:
        try:
            wait_for_port(port, broker)
            yield port
        finally:
            broker.kill()


async def test_members_run_with_the_rights_that_the_release_granted(release, lab, port, h2sync):
    def member(user, *arguments):
        variables = {
            "H2SYNC_BROKER": f"mqtts://127.0.0.1:{port}",
            "H2SYNC_NETWORK": "signals",
            "H2SYNC_USERNAME": user,
            "H2SYNC_PASSWORD_FILE": str(lab / "members" / user / "password"),
            "H2SYNC_CA": str(lab / "members" / user / "ca.crt"),
        }
        return h2sync(*arguments, env=variables)

    grants = json.loads((lab / "deployment.json").read_text())["grants"]
    expected = over_a_broker(release.stored("scenarios")["signals"])
    for agent in expected["x"]:
        own = f"write h2sync/signals/sample/{agent}"
        member(next(user for user in grants if own in grants[user]), "agent", "--", agent)
    scenario = lab / "members/coordinator/scenario.json"
    assert_holds(await member("coordinator", "coordinator", scenario, "--json").json(), expected)


def rights(lab):
    found, user = set(), None
    for line in (lab / "broker/acl").read_text().splitlines():
        user = line if line.startswith("user ") else user
        if line.startswith("topic "):
            found.add((user, line))
    return found


async def test_deploying_again_keeps_its_secrets_rights_and_choices(release, lab, h2sync):
    kept = ("password", "health-password", "dashboard-token", "ca.crt", "ca.key", "broker.crt")
    before = {path: path.read_bytes() for path in lab.rglob("*") if path.name in kept}
    granted = rights(lab)

    scenario = release.scenario("signals")
    printed = (await h2sync("deploy", scenario, "--out", lab, "--prune").ends()).stdout

    assert {path: path.read_bytes() for path in before} == before
    assert rights(lab) >= granted
    files = release.stored("deployment")["files"]
    assert all((lab / name).exists() for name in files if "whl" not in name)
    assert "mqtts://lab.example:8884" in printed
    services = (lab / "docker-compose.yml").read_text()
    assert ("Zürich" in services, "Bern" in services) == (True, False)
