"""Power cuts, sleep, wild sensors, wrong names and networks that are too large, as commands."""

import json
import os
import resource
import signal
import subprocess

import psutil
import pytest

from h2sync import api
from h2sync.api import network as capacity
from helpers.deployment import deployed, site  # noqa: F401
from helpers.support import H2SYNC, assert_same_states, eventually, paper, write
from promises import release

NOISE = {"disturbances": [{"agent": "all", "kind": "noise", "value": [0.1, 0.1]}]}
WILD = """
from h2sync.agents import LocalPlant


class Wild(LocalPlant):
    def __init__(self, setup):
        self.y, self.steps = setup.C1 @ setup.x0, 0

    def measure(self, d):
        return self.y + 1e30 * (self.steps == 10)

    def advance(self, u, d):
        self.steps += 1
"""
# The power goes when half of a copy has reached the disk, the fourth since the run began.
TORN_WRITE = """
import logging, os, stat, h2sync.cli
sync, said, copies = os.fsync, [], []
logging.getLogger("h2sync.coordinator").addFilter(lambda line: not said.append(line.getMessage()))
def fsync(file):
    if "starting" in "".join(said) and stat.S_ISREG(os.fstat(file).st_mode):
        copies.append(file)
    if len(copies) == 4:
        os.ftruncate(file, os.fstat(file).st_size // 2)
        import psutil
        for each in [*psutil.Process().children(recursive=True), psutil.Process()]:
            each.kill()
    sync(file)
os.fsync = fsync
h2sync.cli.main()
"""


def family(command):
    process = psutil.Process(command.pid)
    return [process, *process.children(recursive=True)]


async def step_of(remote, beyond=0):
    async def reached():
        steps = [each["step"] or 0 for each in (await remote.status())["agents"].values()]
        return len(steps) == 6 and min(steps) > beyond and min(steps)

    return await eventually(reached)


@pytest.mark.slow
async def test_a_run_goes_on_bit_for_bit_after_everything_was_killed(h2sync, mosquitto, tmp_path):
    path = write(tmp_path / "scenario.json", paper(duration="inf") | NOISE)
    words = "run", path, "--state", "state", "--processes", 2, "--broker", mosquitto.url, "--json"
    star = {"graph": {"family": "star", "size": 6}}
    first = h2sync(*words)
    await first.says("starting")
    assert "in use by another coordinator" in (await h2sync(*words).ends(2)).stderr
    async with api.Remote(broker=mosquitto.url) as remote:
        await step_of(remote, 300)
        steered = await remote.steer([0.3])
        pushed = (await remote.disturb(2, [1, 0], kind="step"))["2"]
        for process in family(first):
            process.kill()
    mosquitto.kill()
    mosquitto.start()
    other = write(tmp_path / "other.json", paper(duration="inf") | star)
    assert "another scenario" in (await h2sync(*words[:1], other, *words[2:]).ends(2)).stderr

    second = h2sync(*words)
    await second.says("going on from the state on disk")
    async with api.Remote(broker=mosquitto.url) as remote:
        await step_of(remote, pushed)
        await remote.stop(timeout=90)
    result = await second.json()
    push = {"agent": 2, "kind": "step", "value": [1, 0], "at": pushed * 0.01}
    expected = api.run(
        paper(duration=result["steps"] * 0.01)
        | {"disturbances": [*NOISE["disturbances"], push]}
        | {"steering": [{"at": steered * 0.01, "value": [0.3]}]},
        processes=1,
    )
    assert (result["x"], result["w"]) == (expected.x, expected.w)
    assert 250 <= result["resumed_at"] < result["steps"]
    assert not list((tmp_path / "state").glob("*.state"))


@pytest.mark.slow
async def test_a_run_goes_on_after_the_power_went_in_the_middle_of_a_write(tmp_path):
    scenario = paper(duration="inf") | NOISE
    words = ["run", write(tmp_path / "scenario.json", scenario), "--state", tmp_path / "state"]
    died = subprocess.run([H2SYNC[0], "-P", "-c", TORN_WRITE, *words], capture_output=True)
    assert died.returncode == -signal.SIGKILL, died.stderr
    assert (tmp_path / "state" / "run.partial").stat().st_size > 0
    async with api.Network(scenario, state=tmp_path / "state", processes=1) as network:
        result = await network.stop(timeout=90)
    expected = api.run(paper(duration=result.steps * 0.01) | NOISE, processes=1)
    assert (result.x, result.w, result.warnings) == (expected.x, expected.w, [])
    assert result.resumed_at is not None


@pytest.mark.slow
async def test_a_lockstep_run_goes_on_after_every_process_has_slept(h2sync, tmp_path):
    command = h2sync("run", write(tmp_path / "s.json", paper(duration="inf", patience=8)), "--json")
    await command.says("starting")
    processes = family(command)
    for process in processes:
        process.suspend()
    # The sleep is the fault: longer than the patience, and than the broker's keepalive.
    subprocess.run(["sleep", "16"], check=True)
    before = command.stderr.count(" step ")
    for process in processes:
        process.resume()
    await eventually(lambda: command.stderr.count(" step ") > before + 1 or command.process.poll())
    os.kill(command.pid, signal.SIGINT)
    result = await command.json()
    assert_same_states(result, api.simulate(paper(duration=result["steps"] * 0.01)))


@pytest.mark.slow
async def test_a_wild_agent_gives_a_result_and_exit_code_1(h2sync, tmp_path):
    (tmp_path / "wild.py").write_text(WILD)
    scenario = paper(clock="realtime", step=0.05, delay=3, duration=2)
    scenario["agents"]["4"]["plant"] = "wild.py:Wild"
    command = await h2sync("run", write(tmp_path / "s.json", scenario), "--json").ends(1)
    result = json.loads(command.stdout)
    assert (result["steps"], list(result["x"]), list(result["stopped"])) == (40, [*"12356"], ["4"])
    assert "error: agent 4 stopped: y or u passed" in command.stderr


@pytest.mark.slow
async def test_a_wrong_network_name_is_met_with_the_names_on_the_broker(
    h2sync, mosquitto, tmp_path
):
    broker = "--broker", mosquitto.url
    coordinator = h2sync("coordinator", write(tmp_path / "s.json", paper()), *broker)
    agent = h2sync("agent", "1", "--network", "lab", *broker)
    await agent.says("network 'lab' has no coordinator. This broker has network 'demo'")
    await coordinator.says("but not in network 'demo'. This broker has network 'lab'")
    status = await h2sync("status", "--network", "plant", *broker).ends(1)
    assert "This broker has networks 'demo' and 'lab': choose with --network" in status.stderr


@pytest.mark.slow
async def test_an_agent_with_anothers_account_gets_a_hint(site):  # noqa: F811
    site.start(paper())
    site.coordinator()
    await site.run("agent-2", "agent", "1").says("--username is the account that was made for")


@pytest.mark.slow
async def test_a_released_agent_is_named_with_the_feature_that_it_lacks(
    h2sync, mosquitto, tmp_path
):
    try:
        old = release.unpack(tmp_path / "release")
    except release.NoHistoryError as error:
        pytest.skip(str(error))
    one_way = paper() | {"graph": {"family": "cycle", "size": 3, "directed": True}, "agents": {}}
    broker = "--broker", mosquitto.url
    released = h2sync("agent", "2", *broker, env=old)
    h2sync("agent", "1", "3", *broker)
    failed = await h2sync("coordinator", write(tmp_path / "s.json", one_way), *broker).ends(1)
    assert "the run cannot start: agent 2 cannot run one-way links or a leader" in failed.stderr
    assert release.loaded_release(released.stderr, old)
    assert "runs from step" not in released.stderr


@pytest.mark.slow
async def test_a_reload_and_an_apply_lose_no_sample_in_real_time(site, deployed):  # noqa: F811
    # Samples may be 3 s late, so that only those count that the broker has dropped.
    def slow_ring(size):
        plant = {"A": [[-0.1]], "B": [[0.01]], "C": [[1]]}
        run = {"clock": "realtime", "step": 0.02, "delay": 150, "duration": "inf"}
        return ring(size) | {"plant": plant, "run": run}

    site.start(slow_ring(3))
    coordinator, _ = site.coordinator(), site.agents()
    await coordinator.says("starting")
    deployed.write(slow_ring(4))
    await site.reload()
    site.agents("4")
    async with site.remote("operator") as operator:

        async def has_joined():
            return "4" in (await operator.status())["agents"]

        await eventually(has_joined)
        await operator.apply(slow_ring(4))
        await site.goes_on()
        result = await operator.stop()
    assert (list(result.x), result.missed) == (list("1234"), 0)


def ring(size):
    return paper() | {"graph": {"family": "cycle", "size": size}, "agents": {}}


@pytest.mark.parametrize(
    ("processes", "room", "cure"), [(None, 1e9, "--processes 8"), (2, 2e7, "several machines")]
)
def test_a_network_too_large_for_the_memory_is_refused(monkeypatch, processes, room, cure):
    monkeypatch.setattr(capacity, "memory_size", lambda: room)
    with pytest.raises(api.SettingsError, match=rf"500 agents in .* need about .* GB.*{cure}"):
        api.Network(ring(500), processes=processes)


def test_a_network_too_large_for_the_open_files_is_refused(tmp_path):
    done = subprocess.run(
        [*H2SYNC, "run", write(tmp_path / "s.json", ring(300)), "--processes", "2"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "needs 364 open files, but the limit is 200: raise it with `ulimit -n`" in done.stderr


async def test_a_network_that_is_not_open_says_so():
    network = api.Network(paper())
    for use in (lambda: network.progress, lambda: network.pids, network.request_stop):
        with pytest.raises(api.RunError, match="async with Network"):
            use()
    for call in (network.result, network.status, lambda: api.Remote().steer([1])):
        with pytest.raises(api.RunError, match="not open yet"):
            await call()


@pytest.mark.parametrize(
    "options", [{"processes": 0}, {"processes": 1.5}, {"processes": "2"}, {"design": "riccati"}]
)
def test_an_argument_of_the_wrong_kind_is_named_before_anything_starts(options):
    with pytest.raises(api.ScenarioError, match=f"^{next(iter(options))}=? is "):
        api.Network(paper(), **options)
