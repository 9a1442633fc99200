"""The keys that whichever h2sync is loaded prints, publishes and serves during one real run."""

import asyncio
import json
import math
import tempfile
from collections import defaultdict
from pathlib import Path

import aiohttp
import msgpack

from support import Command, eventually, listener, write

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


async def observe(broker, folder):
    """From each command, topic and route to the shape of its answers."""
    from h2sync.api import Dashboard, Network, load

    folder, shapes = Path(tempfile.mkdtemp(dir=folder)), defaultdict(dict)
    write(folder / "live.json", load(carts(3)).to_dict())
    write(folder / "brief.json", carts(2, clock="lockstep", delay=0, duration=1))

    async def command(name, *arguments):
        variables = {"H2SYNC_BROKER": broker.url, "H2SYNC_NETWORK": "carts"}
        process = Command([name, *arguments, "--json"], folder / name, env=variables)
        try:
            note(shapes[f"h2sync {name}"], await process.json())
        finally:
            process.kill()

    async with (
        listener(broker.port, "h2sync/carts/#") as client,
        Network(carts(3), broker=broker.url, processes=1) as network,
        Dashboard("carts", broker.url, port=0) as dashboard,
    ):
        await command("disturb", "2", "1", "0", "0", "--kind", "step")
        await command("steer", "0.1")
        await command("apply", "live.json")
        await command("status")
        await _visit(dashboard.url, shapes)
        await command("stop")
        await network.result()
        await eventually(lambda: any(m.topic.value.endswith("/result") for m in client.heard))
    for message in client.heard:
        if payload := message.payload:
            levels = ["*" if level in _IDS else level for level in message.topic.value.split("/")]
            form, read = ("JSON", json.loads) if payload[:1] == b"{" else ("msgpack", msgpack.loads)
            note(shapes[f"{'/'.join(levels)} as {form}"], read(payload))

    await command("design", "brief.json")
    await command("simulate", "brief.json", "--out", "brief.mcap")
    await command("replay", "brief.mcap")
    await command("measure", "brief.json", "--processes", "1")
    return dict(shapes)


async def _visit(url, shapes):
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
        async with session.post("/disturb?agent=1", json=[1, 0, 0]) as response:
            answer = await response.json()
            assert answer["accepted"], answer
            note(shapes["POST /disturb"], answer)
