"""A generated deployment on a real Mosquitto: who gets in, and who may do what."""

import itertools
import subprocess

import aiomqtt
import pytest

from h2sync import api
from h2sync.deploy.deployment import write_deployment
from h2sync.scenario import load
from helpers.support import assert_same_states, paper


def network(*edges, **run):
    return paper(**run) | {"agents": {}, "graph": {"edges": [list(edge) for edge in edges]}}


@pytest.mark.slow
async def test_a_run_with_awkward_names_gives_the_simulated_numbers(site):
    names = ["$(touch x); `id`", "-o user  root", "%u \"é'\\ à", "a:b=*"]
    scenario = network(*itertools.pairwise(names), duration=2) | {"name": "-my $net %c"}
    site.start(scenario)
    agents = site.agents()
    assert_same_states(await site.coordinator().json(), api.simulate(scenario))
    for agent in agents:
        await agent.ends()


async def test_the_printed_commands_keep_names_as_text_in_a_real_shell(deployed, tmp_path):
    names = ["$(echo x); `echo y`", "-'\"\\ * !"]
    deployed.write(network(names) | {"name": "$HOME"})
    lines = [line for line in deployed.printed.splitlines() if line.startswith("  h2sync agent")]
    for name, line in zip(names, lines, strict=True):
        script = 'h2sync() { printf "%s\\n" "$@"; }\n' + line
        words = subprocess.check_output(["sh", "-c", script], cwd=tmp_path, text=True).splitlines()
        assert (words[words.index("--network") + 1], words[-1]) == ("$HOME", name)


async def test_strangers_are_turned_away_at_once_and_told_why(site, deployed, h2sync, tmp_path):
    site.start(network("12"))
    write_deployment(load(network("12")), tmp_path / "other")
    ca, foreign = (folder / "authority/ca.crt" for folder in (deployed.folder, tmp_path / "other"))
    agent, own = ["agent", "1", "--broker", site.url], deployed.access("agent-1")
    wrong = {"H2SYNC_PASSWORD": deployed.password("agent-2")}
    attempts = [
        (h2sync(*agent, "--ca", ca), "refused a client without a user"),
        (h2sync(*agent, "--ca", ca, "--username", "agent-1", env=wrong), "refused user 'agent-1'"),
        (h2sync(*agent, *own, "--ca", foreign), "is not trusted"),
        (h2sync(*agent, *own[:-2]), "is not trusted"),
    ]
    for command, reason in attempts:
        assert reason in (await command.ends(1)).stderr


async def test_each_topic_has_one_writer_and_only_the_readers_that_need_it(site):
    site.start(network("12", "23"), "--device", "1")
    agents, watchers = ["agent-1", "agent-2", "agent-3"], ["operator", "monitor"]
    allowed = {
        "sample/1": ("agent-1", ["agent-2"]),
        "sample/2": ("agent-2", ["agent-1", "agent-3"]),
        "status/1": ("agent-1", ["agent-1", "coordinator", *watchers]),
        "checkpoint/1": ("agent-1", ["coordinator"]),
        "telemetry/1": ("agent-1", watchers),
        "event/1": ("agent-1", watchers),
        "device/1/u": ("agent-1", ["device-1"]),
        "device/1/y": ("device-1", ["agent-1"]),
        "plan/1": ("coordinator", ["agent-1"]),
        "ack/1": ("coordinator", ["agent-1"]),
        "coordinator": ("coordinator", ["coordinator", *agents, *watchers]),
        "manifest": ("coordinator", ["coordinator", *watchers]),
        **dict.fromkeys(["reply", "result", "log"], ("coordinator", watchers)),
        "disturb/1": ("operator", ["agent-1"]),
        "disturb/all": ("operator", agents),
        **dict.fromkeys(["command", "steer", "goto"], ("operator", ["coordinator"])),
        "device/2/y": (None, []),
        "other": (None, []),
        "call/1": ("agent-1", []),
        "probe/agent-1": ("agent-1", ["agent-1"]),
    }
    found = await site.deliveries(["coordinator", "device-1", *agents, *watchers], allowed)
    assert found == {
        (writer, topic, reader)
        for topic, (writer, readers) in allowed.items()
        for reader in readers
    }


async def test_on_a_one_way_link_samples_go_forth_and_only_calls_go_back(site):
    scenario = network("12", "23", "32")
    scenario["graph"]["directed"] = True
    site.start(scenario)
    topics = [f"{kind}/{agent}" for kind in ("sample", "call") for agent in "123"]
    assert await site.deliveries(["agent-1", "agent-2", "agent-3"], topics) == {
        ("agent-1", "sample/1", "agent-2"),
        ("agent-2", "sample/2", "agent-3"),
        ("agent-3", "sample/3", "agent-2"),
        ("agent-2", "call/2", "agent-1"),
    }


@pytest.mark.slow
async def test_a_one_way_chain_behind_a_profile_keeps_every_bit_through_kills(site, deployed):
    (deployed.file.parent / "drive.csv").write_text("t,speed\n0,1\n1,1\n3,2\n5,2\n")
    scenario = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C1": [[1, 0]]},
        "graph": {"family": "path", "size": 3, "directed": True},
        "reference": {"pinned": ["1"], "file": "drive.csv"},
        "run": {"step": 0.01, "duration": "inf"},
        "disturbances": [{"agent": "all", "kind": "noise", "value": [0, 0.1, 0]}],
    }
    scenario["plant"]["states"] = ["position", "speed"]
    site.start(scenario)
    loaded = load(deployed.file)
    (deployed.file.parent / "drive.csv").unlink()
    coordinator, agents = site.coordinator(), dict(zip("123", site.agents(), strict=True))
    await coordinator.says("starting")
    for name in "13":
        await site.goes_on()
        agents[name].kill()
        await site.agents(name)[0].says("runs from")
    site.restart_broker()
    await site.goes_on()
    await site.run("operator", "stop").ends()
    result = await coordinator.json()
    loaded = loaded.with_run(duration=result["steps"] * 0.01)
    assert_same_states(result, api.simulate(loaded))
    async with api.Network(loaded, processes=1) as undisturbed:
        assert result["x"] == (await undisturbed.result()).to_dict()["x"]


async def test_a_devices_own_topics_are_open_to_it_and_to_its_agent_alone(site):
    device = {"use": "device", "safe_u": [0], "y_topic": "tele/plug/SENSOR", "u_topic": "cmnd/plug"}
    site.start(network("12", clock="realtime") | {"agents": {"1": {"plant": device}}})
    users, topics = ["agent-1", "agent-2", "device-1"], ["tele/plug/SENSOR", "cmnd/plug", "tele/x"]
    assert await site.deliveries(users, topics, prefix="") == {
        ("device-1", "tele/plug/SENSOR", "agent-1"),
        ("agent-1", "cmnd/plug", "device-1"),
    }


async def test_members_say_where_the_network_meets_and_watchers_only_hear_it(site):
    site.start(network("12"))
    members, watchers = ["coordinator", "agent-1"], ["operator", "monitor"]
    assert await site.deliveries([*members, *watchers], ["meet"]) == {
        (member, "meet", reader) for member in members for reader in members + watchers
    }


@pytest.mark.slow
async def test_a_link_that_the_acl_drops_fails_the_start_by_name(site, deployed):
    site.start(network("12", "23"))
    acl = deployed.folder / "broker/acl"
    acl.write_text(acl.read_text().replace("topic write h2sync/demo/sample/3\n", ""))
    await site.reload()
    site.agents()
    said = (await site.coordinator().ends(1)).stderr
    assert "the link check failed: agent 2 does not hear agent 3. Check the broker's ACL" in said


@pytest.mark.slow
async def test_deploying_again_and_a_reload_let_apply_through(site, deployed):
    site.start(network("12", "23", "34", duration="inf"))
    coordinator, agents = site.coordinator(), site.agents()
    await coordinator.says("starting")
    changed = network("13", "23", "35", duration="inf")
    deployed.write(changed)
    assert "remain for agent-1, agent-2, agent-3, agent-4" in deployed.printed
    await site.reload()

    # The links that the new scenario drops must carry this run until the switch.
    await site.goes_on()
    site.agents("5")
    await site.run("operator", "apply", deployed.file).ends()
    await agents[3].ends()
    leaver = site.client("agent-4")
    deployed.write(changed, "--prune")
    await site.reload()
    await site.goes_on()
    with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
        await leaver.__aenter__()
    assert not (deployed.folder / "members/agent-4").exists()

    async with site.remote("operator") as operator:
        await operator.disturb("5", [1, 0])
        assert (await operator.stop()).x.keys() == set("1235")
    await coordinator.ends()
    found = await site.deliveries(["agent-1", "agent-2", "agent-3"], ["sample/1"])
    assert found == {("agent-1", "sample/1", "agent-3")}
