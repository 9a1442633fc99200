"""The external device, played by a plain MQTT client."""

import asyncio
import json
import signal

import pytest

from h2sync.agents.plants import device
from helpers.support import ROOT, eventually, listener, write

TOPIC = "h2sync/demo/device/1"
SAFE = {"u": [-3], "d": [0, 0], "safe": True}


class Rig:
    """Agent 1 with a device that reports `payload`, beside a nominal agent at rest."""

    payload = "10"
    topic = f"{TOPIC}/y"
    on = True

    def __init__(self, client, h2sync, mosquitto, folder):
        self.client, self.folder = client, folder
        self.start = lambda *words: h2sync(*words, "--broker", mosquitto.url)

    def begin(self, *more, duration="inf"):
        scenario = {
            "plant": {"A": -1, "B": 1, "C": 1},
            "graph": {"family": "path", "size": 2},
            "run": {"clock": "realtime", "step": 0.05, "delay": 2, "duration": duration},
            "agents": {"all": {"x0": [0]}},
        }
        path = write(self.folder / "pair.json", scenario)
        options = ["-o", "safe_u=-3", "-o", "u0=5", "-o", "y0=10", "-o", "silence=2"]
        self.agent = self.start("agent", "1", "--plant", "device", *options, *more)
        self.start("agent", "2")
        self.coordinator = self.start("coordinator", path, "--json")

    @property
    def commands(self):
        return [json.loads(message.payload) for message in self.client.heard]

    async def gets(self, condition):
        await eventually(lambda: self.commands and condition(self.commands[-1]))

    async def measure(self):
        while self.on:
            if self.payload is not None:
                await self.client.publish(self.topic, self.payload)
            await asyncio.sleep(0.02)


@pytest.fixture
async def rig(h2sync, mosquitto, tmp_path):
    async with listener(mosquitto.port, f"{TOPIC}/u") as client:
        rig = Rig(client, h2sync, mosquitto, tmp_path)
        task = asyncio.create_task(rig.measure())
        yield rig
        # On Python 3.11, a publish that completes just then swallows a cancellation.
        rig.on = False
        await task


async def test_a_device_gets_u0_at_its_operating_point_and_the_safe_u_at_the_end(rig):
    rig.begin(duration=1)
    assert (await rig.coordinator.json())["y"]["1"] == [0]
    await rig.agent.ends(0)
    await rig.gets(lambda command: command["safe"])
    running = [command for command in rig.commands if not command["safe"]]
    assert running == [{"u": [5], "d": [0, 0], "safe": False}] * 20
    assert rig.commands[-1] == SAFE


@pytest.mark.slow
async def test_every_plain_json_form_is_a_measurement(rig):
    rig.begin()
    forms = ["{}", "[{}]", '{{"y": {}}}', '{{"y": [{}], "_msgid": "a1"}}']
    for index, form in enumerate(forms):
        # The controller pushes against the deviation from y0.
        sign = (-1) ** index
        rig.payload = form.format(10 + sign * 50.5)
        await rig.gets(
            lambda command, s=sign: not command["safe"] and s * (5 - command["u"][0]) > 1
        )
    assert rig.agent.process.poll() is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (None, f"nothing has arrived on {TOPIC}/y for 2 s"),
        ("[1, 2]", "gave y with shape (2,)"),
        ('{"y": NaN}', "neither JSON nor msgpack"),
    ],
)
async def test_u_goes_to_the_safe_value_when_measurements_stop_or_are_bad(payload, message, rig):
    rig.begin()
    await rig.gets(lambda command: not command["safe"])
    rig.payload = payload
    await rig.gets(lambda command: command == SAFE)
    said = (await rig.agent.ends(1)).stderr
    assert "at step" in said
    assert "the plant device of agent 1" in said
    assert message in said


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
async def test_u_goes_to_the_safe_value_when_the_agent_stops(number, rig):
    rig.begin()
    await rig.gets(lambda command: not command["safe"])
    rig.agent.process.send_signal(number)
    await rig.gets(lambda command: command == SAFE)


@pytest.mark.slow
async def test_the_broker_sends_the_safe_u_for_a_frozen_agent(rig):
    rig.begin()
    await rig.gets(lambda command: not command["safe"])
    rig.agent.process.send_signal(signal.SIGSTOP)
    try:
        await rig.gets(lambda command: command == SAFE)
    finally:
        rig.agent.process.send_signal(signal.SIGCONT)


def test_the_page_gives_the_brokers_wait_for_a_frozen_agent_and_asks_for_a_watchdog():
    page = " ".join((ROOT / "docs" / "plants.md").read_text(encoding="utf-8").split())
    assert f"keep-alive of {device._KEEPALIVE} s, so {1.5 * device._KEEPALIVE:g} s" in page
    assert "needs a watchdog of its own" in page


@pytest.mark.slow
async def test_the_run_waits_for_a_late_device_and_ignores_a_retained_y(rig):
    rig.payload = None
    await rig.client.publish(f"{TOPIC}/y", "99", retain=True, qos=1)
    rig.begin(duration=0.5)
    await rig.agent.says(f"agent 1 is waiting for its device on {TOPIC}/y")
    assert all(command["safe"] for command in rig.commands)
    rig.payload = "12"
    result = await rig.coordinator.json()
    assert (result["steps"], result["y"]["1"]) == (10, [2])


@pytest.mark.slow
async def test_a_bad_reading_now_and_then_is_only_missing(rig):
    rig.begin()
    await rig.gets(lambda command: not command["safe"])
    for payload in ("nan", "null", "unavailable", "3.4e38") * 5:
        await rig.client.publish(rig.topic, payload)
        await asyncio.sleep(0.01)
    await rig.agent.says("agent 1 takes a reading as missing: 'nan'")
    count = len(rig.commands)
    await eventually(lambda: len(rig.commands) > count + 10)
    assert {command["u"][0] for command in rig.commands if not command["safe"]} == {5}
    assert rig.agent.process.poll() is None


@pytest.mark.slow
async def test_a_device_keeps_the_topics_and_fields_of_its_firmware(rig, mosquitto):
    rig.topic, rig.payload = "tele/plug1/SENSOR", '{"ENERGY": {"Power": 10}}'
    keys = ["y_topic=tele/plug{agent}/SENSOR", "y_field=ENERGY.Power", "u_topic=cmnd/1", "u_field="]
    async with listener(mosquitto.port, "cmnd/1") as plug:
        rig.begin(*(word for key in keys for word in ("-o", key)), duration=0.5)
        assert (await rig.coordinator.json())["y"]["1"] == [0]
        await eventually(lambda: plug.heard[-1].payload == b"-3.0")
    assert [message.payload for message in plug.heard].count(b"5.0") == 10
    assert not rig.commands


async def test_two_agents_may_not_command_one_device(h2sync, mosquitto):
    options = ["--plant", "device", "-o", "safe_u=0", "-o", "u_topic=cmnd/plug"]
    command = await h2sync("agent", "1", "2", *options, "--broker", mosquitto.url).ends(2)
    assert "agents 1 and 2 both have the u_topic 'cmnd/plug'" in command.stderr
