"""The keys that whichever h2sync is loaded prints, publishes and serves during one real run."""

import asyncio
import json
import math
import tempfile
from collections import defaultdict
from pathlib import Path

import aiohttp
import msgpack

from helpers.support import Command, eventually, listener, write

_IDS = {"1", "2", "3", "4"}
_KINDS = {bool: "boolean", int: "number", float: "number", str: "text", bytes: "binary"}
_KINDS |= {list: "list", dict: "table", type(None): None}


def carts(size, **run):
    """A realtime scenario that runs until it is stopped."""
    return {
        "name": "carts",
        "plant": {"A": [[0, 1], [0, -1]], "B": [[0], [1]], "C": [[1, 0]]},
        "graph": {"family": "path", "size": size},
        "run": {"clock": "realtime", "step": 0.1, "delay": 2, "duration": math.inf} | run,
    }


def convoy(size, **run):
    """The carts behind a reference, on one-way links that lose samples."""
    scenario = carts(size, **run)
    return scenario | {
        "name": "convoy",
        "plant": scenario["plant"] | {"states": ["position", "speed"]},
        "graph": scenario["graph"] | {"directed": True},
        "reference": {"pinned": ["1"]},
        "design": {"integral": True},
        "links": {"loss": 0.3, "missing": "predict", "max_difference": 100},
        "outages": [{"link": ["1", "2"], "at": 0.4, "duration": 0.4, "every": 2}],
    }


NETWORKS = {"carts": carts, "convoy": convoy}


def note(shape, value, path=""):
    """Add the path and the type of each key in `value` to `shape`. An agent's id becomes `*`."""
    shape[path] = shape.get(path) or _KINDS[type(value)]
    if isinstance(value, dict):
        for key, entry in value.items():
            note(shape, entry, f"{path}/{'*' if key in _IDS else key}")
    elif isinstance(value, list):
        for entry in value:
            if isinstance(entry, dict):
                note(shape, entry, f"{path}[]")


def broken_keys(released, present):
    """The topics, routes and keys that are gone, or hold another type. Null suits every type."""
    for source, shape in released.items():
        if source not in present:
            yield f"{source} is gone"
            continue
        for path, kind in shape.items():
            if path not in present[source]:
                yield f"{source}: {path} is gone"
            elif kind and present[source][path] not in (kind, None):
                yield f"{source}: {path} was {kind}, and is {present[source][path]}"


async def observe(network, broker, folder):
    """From each command, topic and route to the shape of its answers, for one of `NETWORKS`."""
    from h2sync.api import Dashboard, Network, load

    folder, shapes = Path(tempfile.mkdtemp(dir=folder)), defaultdict(dict)
    scenario = NETWORKS[network]
    led = "reference" in scenario(3)
    moved = {"agents": {"3": {"offset": [-1, 0]}}} if led else {}
    brief = scenario(2, clock="lockstep", delay=0, duration=1)
    write(folder / "live.json", load(scenario(3) | moved).to_dict())
    write(folder / "brief.json", brief)

    async def command(name, *arguments):
        variables = {"H2SYNC_BROKER": broker.url, "H2SYNC_NETWORK": network}
        process = Command([name, *arguments, "--json"], folder / name, env=variables)
        try:
            note(shapes[f"h2sync {name}"], await process.json())
        finally:
            process.kill()

    async with listener(broker.port, f"h2sync/{network}/#") as client:
        async with (
            Network(scenario(3), broker=broker.url, processes=1) as running,
            Dashboard(network, broker.url, port=0) as dashboard,
        ):
            await command("disturb", "2", "1", "0", "0", "--kind", "step")
            await command("steer", "0.1")
            if led:
                await command("steer", "0.1", "--agent", "2")
                await command("goto", "speed=1", "--within", "0.5")
            await command("apply", "live.json")
            await command("status")
            await _visit(dashboard.url, shapes, led)
            await command("stop")
            await running.result()
            await eventually(lambda: any(m.topic.value.endswith("/result") for m in client.heard))
        if led:
            # Only lockstep calls for samples. The second run also has an own controller.
            own = {"design": {}, "agents": {"2": {"controller": {"use": "static", "gain": 1}}}}
            write(folder / "own.json", brief | own)
            await command("run", "brief.json", "--processes", "1", "--state", "kept")
            await command("run", "own.json", "--processes", "1")
    for message in client.heard:
        if payload := message.payload:
            levels = ["*" if level in _IDS else level for level in message.topic.value.split("/")]
            form, read = ("JSON", json.loads) if payload[:1] == b"{" else ("msgpack", msgpack.loads)
            note(shapes[f"{'/'.join(levels)} as {form}"], read(payload))

    await command("design", "brief.json")
    await command("simulate", "brief.json", "--out", "brief.mcap")
    await command("replay", "brief.mcap")
    if led:
        await command("sweep", "brief.json", "--vary", "links.loss=0,0.1", "--processes", "1")
    else:
        await command("measure", "brief.json", "--processes", "1")
    return dict(shapes)


async def _visit(url, shapes, led):
    async with aiohttp.ClientSession(url, raise_for_status=True) as session:
        for route in ("/", "/static/dashboard.js", "/static/dashboard.css"):
            async with session.get(route) as response:
                shapes[f"GET {route} as {response.content_type}"] = {}
        async with session.ws_connect("/frames") as frames, asyncio.timeout(60):
            while not {"/scene", "/health", "/curves"} <= shapes["WebSocket /frames"].keys():
                await frames.send_json({"span": "whole", "entries": [0, 0, 0]})
                # What lies deeper is between the server and its own page.
                for key in await frames.receive_json():
                    shapes["WebSocket /frames"][f"/{key}"] = None
        requests = {"/disturb?agent=1": [1, 0, 0]}
        if led:
            requests["/goto"] = {"value": {"speed": 2}, "within": 1, "at": 1000}
        for route, body in requests.items():
            async with session.post(route, json=body) as response:
                answer = await response.json()
                assert answer["accepted"], answer
                note(shapes[f"POST {route.partition('?')[0]}"], answer)
