"""The dashboard's command and server, seen by a plain HTTP client."""

import asyncio
import contextlib
import math
import os
import re
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest

from h2sync.api import Dashboard, Network, simulate
from helpers.studies import cars
from helpers.support import H2SYNC, assert_same_states, eventually, listener, paper, write

TOKEN = "correct-horse"


@pytest.fixture
async def client():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
async def url(mosquitto):
    async with Dashboard("demo", mosquitto.url, port=0) as dashboard:
        yield dashboard.url


async def statuses(client, url, query="", **headers):
    """The answers to a request for the page, for its frames, for a disturbance and for a target."""
    async with client.get(url + query, headers=headers) as page:
        pass
    try:
        async with client.ws_connect(f"{url}frames{query}", headers=headers):
            frames = 200
    except aiohttp.WSServerHandshakeError as error:
        frames = error.status
    async with client.post(f"{url}disturb{query}", headers=headers) as disturb:
        pass
    async with client.post(f"{url}goto{query}", headers=headers) as goto:
        return {page.status, frames, disturb.status, goto.status}


async def address(command):
    await command.says("The dashboard is at ")
    return re.search(r"is at (http://127\.0\.0\.1:\d+/)(\S*)", command.stdout).groups()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"}, 403),
    ],
)
async def test_only_our_own_origin_and_host_names_are_served(client, url, headers, status):
    assert await statuses(client, url, **headers) == {status}


async def test_only_the_pages_own_files_are_served(client, url):
    async with client.get(f"{url}static/uPlot.iife.js") as reply:
        assert "uPlot" in await reply.text()
        assert "default-src 'self'" in reply.headers["Content-Security-Policy"]
    for name in "__init__.py", "..%2F_view.py":
        async with client.get(f"{url}static/{name}") as reply:
            assert reply.status == 404


async def test_off_loopback_a_token_is_made_up_and_needed(h2sync, mosquitto, client):
    command = h2sync("dashboard", "--broker", mosquitto.url, "--host", "0.0.0.0", "--port", 0)
    url, query = await address(command)
    assert await statuses(client, url) == {401}
    assert await statuses(client, url, "?token=é") == {401}
    assert await statuses(client, url, query) == {200}
    assert await statuses(client, url, query, Host="192.0.2.1:80") == {200}
    assert await statuses(client, url, query, Host="other.example") == {403}


async def test_an_allowed_host_is_served_and_needs_a_token(h2sync, mosquitto, client):
    options = "--broker", mosquitto.url, "--port", 0, "--allow-host", "Lab.example"
    url, query = await address(h2sync("dashboard", *options))
    proxied = {"Host": "lab.example", "Origin": "https://lab.example"}
    assert await statuses(client, url, query, **proxied) == {200}
    assert await statuses(client, url, **proxied) == {401}


@pytest.mark.parametrize("source", ["file", "environment"])
async def test_a_given_token_is_needed_and_not_printed(h2sync, mosquitto, client, tmp_path, source):
    (tmp_path / "token").write_text(TOKEN + "\n")
    options = ["--token-file", "token"] * (source == "file")
    env = {"H2SYNC_DASHBOARD_TOKEN": TOKEN if source == "environment" else "overridden"}
    command = h2sync("dashboard", "--broker", mosquitto.url, "--port", 0, *options, env=env)
    url, _ = await address(command)
    assert await statuses(client, url) == {401}
    assert await statuses(client, url, f"?token={TOKEN}") == {200}
    assert await statuses(client, url, Authorization=f"Bearer {TOKEN}") == {200}
    assert TOKEN not in command.stdout + command.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--token-file", "absent"], "cannot read the token file absent"),
        (["--token-file", "empty"], "at least 8 characters"),
        (["--allow-host", "http://lab/"], "is no host name"),
        (["--port", "TAKEN"], "choose another port"),
        (["--health-file", "absent/health"], "cannot write absent/health"),
    ],
)
async def test_bad_settings_get_a_clear_error(h2sync, mosquitto, tmp_path, options, message):
    (tmp_path / "empty").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = [taken.getsockname()[1] if word == "TAKEN" else word for word in options]
        command = h2sync("dashboard", "--broker", mosquitto.url, "--port", 0, *options)
        assert message in (await command.ends(2)).stderr


@pytest.mark.slow
async def test_it_waits_for_the_broker_and_ends_cleanly(h2sync, mosquitto, client, tmp_path):
    mosquitto.kill()
    health = tmp_path / "health"
    command = h2sync("dashboard", "--broker", mosquitto.url, "--port", 0, "--health-file", health)
    url, _ = await address(command)
    async with client.ws_connect(f"{url}frames") as frames:
        await frames.send_json({})
        assert (await frames.receive_json())["broker"] is False
        assert not health.exists()
        mosquitto.start()
        await eventually(health.exists)
        command.process.send_signal(signal.SIGTERM)
        await command.ends()
        assert (await frames.receive_json())["last"] is True


@pytest.mark.slow
async def test_a_page_that_stops_reading_holds_nothing_up(client):
    async with (
        Network(paper(duration=math.inf), processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
        client.ws_connect(f"{dashboard.url}frames") as frames,
    ):
        deaf = await client.ws_connect(f"{dashboard.url}frames")
        deaf._response.connection.transport.pause_reading()
        for turn in range(2000):
            await deaf.send_json({"span": "whole", "entries": [turn % 2, 0, 0]})

        async def step():
            await frames.send_json({})
            return (await frames.receive_json()).get("step", 0)

        async def far_on():
            return await step() > 5000

        await eventually(far_on)


async def test_a_malformed_request_ends_only_its_own_connection(client, url):
    for text in "nonsense", '{"entries": [-1, 0, 0]}':
        async with client.ws_connect(f"{url}frames") as frames:
            await frames.send_str(text)
            assert (await frames.receive()).data == aiohttp.WSCloseCode.UNSUPPORTED_DATA
    assert await statuses(client, url) == {200}


async def test_a_wrong_disturbance_never_reaches_the_broker(client, mosquitto, url):
    async def send(agent, body):
        async with client.post(f"{url}disturb", params={"agent": agent}, data=body) as reply:
            return await reply.json()

    async with (
        listener(mosquitto.port, "h2sync/demo/disturb/#") as ear,
        Network(paper(), broker=mosquitto.url, processes=1, hold=True),
    ):
        assert "no agent '#'" in (await send("#", "[1, 0]"))["reason"]
        assert "neither JSON" in (await send("1", "{"))["reason"]
        assert "needs 2" in (await send("1", "[1]"))["reason"]
        assert (await send("2", "[1, 0]"))["step"] == 0
        await eventually(lambda: ear.heard)
        assert {message.topic.value for message in ear.heard} == {"h2sync/demo/disturb/2"}


async def test_the_cookie_for_a_reload_opens_nothing_but_the_empty_page(client, mosquitto):
    async with Dashboard("demo", mosquitto.url, port=0, token=TOKEN) as dashboard:
        url, cookie = dashboard.url.partition("?")[0], {"Cookie": "h2sync_returning=1"}
        asked = ("GET", ""), ("HEAD", ""), ("GET", "frames"), ("POST", "disturb"), ("POST", "goto")
        replies = [await client.request(how, url + path, headers=cookie) for how, path in asked]
    assert [reply.status for reply in replies] == [200, 401, 401, 401, 401]


async def test_a_target_gets_the_coordinators_answer_and_errors_name_the_entries(client):
    scenario = cars(duration=1) | {"reference": {"pinned": ["1"]}}
    async with (
        Network(scenario, processes=1, hold=True) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):

        async def send(path, body):
            async with client.post(dashboard.url + path, json=body) as reply:
                return await reply.json()

        async def heard_of():
            return "no agent" not in (await send("disturb?agent=1", [1]))["reason"]

        await eventually(heard_of)
        assert "needs 3: 'process: speed'" in (await send("disturb?agent=1", [1]))["reason"]
        assert "numbers for value" in (await send("goto", {"value": {"speed": "a"}}))["reason"]
        assert "did you mean 'speed'" in (await send("goto", {"value": {"sped": 1}}))["reason"]
        assert (await send("goto", {"value": {"speed": 2}, "within": 0.5}))["accepted"]
        await network.start()
        assert (await network.result()).reference[1] == pytest.approx(2)


async def test_a_run_with_a_dashboard_ends_by_itself_with_the_same_numbers(h2sync, tmp_path):
    scenario = paper(duration=2)
    command = h2sync("run", write(tmp_path / "short.json", scenario), "--dashboard", "--json")
    assert_same_states(await command.json(), simulate(scenario))
    assert "warning" not in command.stderr


@pytest.mark.slow
async def test_at_a_terminal_a_finished_run_stays_on_show(client):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    os.set_blocking(ours, False)
    command = [*H2SYNC, "demo", "--duration", "1", "--dashboard-port", "0"]
    process = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs)
    output = bytearray()

    def invited():
        with contextlib.suppress(BlockingIOError):
            output.extend(os.read(ours, 65536))
        return re.search(rb"is at (\S+) until you press Ctrl-C", output)

    try:
        url = (await eventually(invited))[1].decode()
        assert b"After 100 steps" in output
        async with client.ws_connect(f"{url}frames") as frames:
            await frames.send_json({})
            frame = await frames.receive_json()
        assert frame["phase"] == "done"
        assert len(frame["curves"]["disagreement"]) == 100
        process.send_signal(signal.SIGINT)
        assert await asyncio.to_thread(process.wait, 60) == 0
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


def test_other_commands_do_not_load_the_web_server():
    code = "import sys, h2sync.api, h2sync.cli; print({'aiohttp', 'uplot'} & set(sys.modules))"
    found = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, check=True)
    assert found.stdout.strip() == b"set()"
