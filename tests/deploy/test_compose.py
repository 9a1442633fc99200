"""The checkout's docker-compose.yml, and a generated one, on a real Docker engine."""

import json
import shutil
import subprocess
import urllib.error
import urllib.request

import pytest

from h2sync import api
from helpers.support import ROOT, assert_same_states, eventually, listener, paper, program

# The first test on a machine also makes the stand-in images.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
on_both = pytest.mark.parametrize("compose", ["today", "1.29"])
AGENTS = [f"agent-{number}" for number in range(1, 7)]
TOKEN = "a-token-for-this-test"


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy that only its owner can read, as under umask 077."""
    folder = tmp_path_factory.mktemp("checkout")
    kept = [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"]
    for pattern in ("Dockerfile", ".dockerignore", "docker-compose.yml", *kept):
        for path in ROOT.glob(pattern):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
    for path in folder.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    return folder


@pytest.fixture
def stack(stacks, checkout, request):
    with stacks(checkout, getattr(request, "param", "today"), H2SYNC_DASHBOARD_TOKEN=TOKEN) as made:
        yield made


def assert_confined(stack, containers):
    for name, container in containers.items():
        rows = stack.docker("top", container["Id"], "-o", "pid,uid").splitlines()[1:]
        status = stack.docker("exec", container["Id"], "cat", "/proc/1/status")
        assert "CapEff:\t0000000000000000" in status, f"{name} has capabilities"
        assert "0" not in [row.split()[1] for row in rows], f"{name} runs as root"
        for bindings in (container["HostConfig"]["PortBindings"] or {}).values():
            assert [binding["HostIp"] for binding in bindings] == ["127.0.0.1"]


def dashboard_answer(stack, token):
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
    )
    try:
        with opener.open(f"http://127.0.0.1:{stack.dashboard_port}/?token={token}") as page:
            return page.status
    except urllib.error.HTTPError as error:
        return error.code


def logs(container):
    command = ["docker", "logs", container["Id"]]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout.decode()


def has_connection(container):
    """Whether it has a socket to port 1883 (075B), or has tried to get one and failed."""
    command = ["docker", "exec", container["Id"], "cat", "/proc/net/tcp"]
    sockets = subprocess.run(command, capture_output=True).stdout
    return b":075B" in sockets or "waiting for the broker" in logs(container)


def assert_sigterm_ends_cleanly(stack, *names):
    """A hang gives exit code 137. The grace is long enough for a busy machine."""
    stack.docker("stop", "--time", "6", *(stack.containers()[name]["Id"] for name in names))
    for name in names:
        container = stack.containers()[name]
        assert container["Path"] == "h2sync"
        assert container["State"]["ExitCode"] == 0, f"{name}: {logs(container)}"
        assert "Traceback" not in logs(container)


@pytest.mark.parametrize("stack", ["today", "1.29"], indirect=True)
async def test_a_first_up_builds_a_private_checkout_logs_the_hosts_addresses_and_synchronises(
    stack, h2sync, disagreements
):
    stack.compose("up", "--detach")
    containers = await stack.healthy()
    assert containers.keys() == {"broker", "coordinator", "dashboard", *AGENTS}
    assert_confined(stack, containers)
    assert dashboard_answer(stack, TOKEN) == 200
    assert dashboard_answer(stack, "another") in (401, 403)
    assert f"http://127.0.0.1:{stack.dashboard_port}/" in logs(containers["dashboard"])
    assert f"mosquitto_pub -h 127.0.0.1 -p {stack.port} " in logs(containers["coordinator"])

    async with listener(stack.port, "h2sync/demo/telemetry/+") as client:

        def seen():
            messages = [(message.topic, message.payload) for message in client.heard]
            return list(disagreements(messages, 6).values()) or [1]

        await eventually(lambda: seen()[-1] < 0.05)
        calm = len(seen())
        publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(stack.port)]
        subprocess.run([*publish, "-t", "h2sync/demo/disturb/3", "-m", "[6, 0]"], check=True)
        await eventually(lambda: max(seen()[calm:], default=0) > 2)
        await eventually(lambda: seen()[-1] < 0.05)

    result = await h2sync("stop", "--json", "--broker", f"127.0.0.1:{stack.port}").json()
    assert len(result["x"]) == 6
    members = [containers[name]["Id"] for name in ("coordinator", *AGENTS)]
    assert stack.docker("wait", *members).split() == ["0"] * 7
    stack.down()
    assert not stack.containers()


async def test_sigterm_ends_pid_1_while_it_connects(stack):
    names = "coordinator", "agent-1"
    stack.compose("up", "--no-start", *names)
    containers = stack.containers()
    # With the broker's container not started, its name would be looked up outside the stack.
    stack.docker("start", containers["broker"]["Id"])
    stack.docker("pause", containers["broker"]["Id"])
    try:
        stack.docker("start", *(containers[name]["Id"] for name in names))
        await eventually(lambda: all(has_connection(containers[name]) for name in names))
        assert_sigterm_ends_cleanly(stack, *names)
    finally:
        stack.docker("unpause", containers["broker"]["Id"])


async def test_sigterm_ends_pid_1_while_it_runs_and_while_the_broker_is_frozen(stack):
    stack.compose("up", "--detach")
    containers = await stack.healthy()
    assert_sigterm_ends_cleanly(stack, "agent-1", "coordinator")
    stack.docker("start", containers["coordinator"]["Id"])
    await eventually(lambda: "adopted" in logs(containers["coordinator"]))
    stack.docker("pause", containers["broker"]["Id"])
    try:
        assert_sigterm_ends_cleanly(stack, "agent-2", "coordinator", "dashboard")
    finally:
        stack.docker("unpause", containers["broker"]["Id"])


@on_both
async def test_a_generated_stack_runs_and_turns_a_wrong_password_away(
    stacks, deployed, h2sync, compose
):
    names = ["${HOME} 'a\"", "-é: [x]", "far"]
    scenario = paper(duration=2) | {"name": "$net {1}", "agents": {}}
    scenario["graph"] = {"edges": [names[:2], names[1:]]}
    deployed.write(scenario, "--remote", "far")
    with stacks(deployed.folder, compose) as stack:
        stack.compose("up", "--detach")
        containers = stack.containers()
        assert len(containers) == 5
        await eventually(lambda: "waiting for agent far" in logs(containers["coordinator"]))
        await eventually(
            lambda: stack.containers()["broker"]["State"]["Health"]["Status"] == "healthy"
        )
        assert_confined(stack, containers)
        token = (deployed.folder / "members/operator/dashboard-token").read_text().strip()
        await eventually(lambda: f":{stack.dashboard_port}/" in logs(containers["dashboard"]))
        assert dashboard_answer(stack, token) == 200

        with pytest.raises(AssertionError, match="refused user 'operator'"):
            stack.compose(
                *("run", "--rm", "--no-deps", "-T", "-e", "H2SYNC_USERNAME=operator"),
                *("coordinator", "agent", "far"),
            )

        # Nothing is lost by a reload, and the remote agent completes the network.
        stack.compose("kill", "-s", "HUP", "broker")
        command = [*deployed.agent_commands()["far"], "--broker", f"mqtts://localhost:{stack.port}"]
        operator = ["--network", "$net {1}", *command[-2:], *deployed.access("operator")]
        await h2sync("status", *operator).ends()
        await h2sync(*command, cwd=deployed.folder / "members").ends()
        assert stack.docker("wait", containers["coordinator"]["Id"]).strip() == "0"
        expected = api.simulate(scenario)
        assert f"3 agents are within {expected.disagreement:.3g} " in logs(
            containers["coordinator"]
        )

        exposed = json.dumps(containers) + "".join(map(logs, containers.values()))
        for home in (deployed.folder / "members").iterdir():
            assert deployed.password(home.name) not in exposed
        assert token not in exposed


async def test_a_generated_stack_goes_on_from_its_volume_after_all_containers_are_gone(
    stacks, deployed, h2sync
):
    scenario = paper(duration="inf") | {"agents": {}, "graph": {"edges": [["a", "b"]]}}
    scenario["disturbances"] = [{"agent": "all", "kind": "noise", "value": [1, 0]}]
    deployed.write(scenario)
    with stacks(deployed.folder, "today") as stack:
        operator = "--broker", f"mqtts://localhost:{stack.port}", *deployed.access("operator")
        stack.compose("up", "--detach", "agent-a", "agent-b")
        await stack.healthy()
        # The answer comes only once the disturbance is on the disk.
        pushed = await h2sync("disturb", "a", "5", "0", "--json", *operator).json()
        stack.compose("kill")
        stack.compose("down")
        stack.compose("up", "--detach", "agent-a", "agent-b")
        await stack.healthy()
        # A restarted agent can stop no sooner than 2,000 steps on, which may take a while.
        ca, password = deployed.folder / "authority/ca.crt", deployed.password("operator")
        broker = api.Broker.from_url(operator[1], username="operator", password=password, ca=ca)
        async with api.Remote("demo", broker) as remote:
            result = (await remote.stop(timeout=240)).to_dict()
    assert 0 < result["resumed_at"] <= result["steps"]
    push = {"agent": "a", "kind": "impulse", "value": [5, 0], "at": pushed["step"] * 0.01}
    scenario["disturbances"].append(push)
    scenario["run"]["duration"] = result["steps"] * 0.01
    assert_same_states(result, api.simulate(scenario))


async def test_a_generated_stack_runs_as_root_as_it_must_under_rootless_docker(stacks, deployed):
    deployed.write(paper(duration=2) | {"agents": {}, "graph": {"edges": [["a", "b"]]}})
    with stacks(deployed.folder, "today", H2SYNC_RUN_AS="0:0") as stack:
        stack.compose("up", "--detach", "agent-a", "agent-b")
        containers = stack.containers()
        assert containers["broker"]["Config"]["User"] == "0:0"
        await eventually(lambda: "2 agents are within" in logs(containers["coordinator"]), 120)
