"""The dashboard's web server: frames for each page, and requests to the network.

No other module imports aiohttp.
"""

import asyncio
import contextlib
import importlib.util
import json
import math
import secrets
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from aiohttp import WSCloseCode, WSMsgType, web

from h2sync.common.errors import MessageError, SettingsError
from h2sync.common.wording import listing
from h2sync.wire import Disturbance
from h2sync.wire.messages.codec import DECODING_ERRORS, Number, decode_request
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Answer, Command
from h2sync.wire.transport.connection import Connection

from ..layout import layout
from ..names import Names
from ..timeline import pairs
from .access import AccessPolicy
from .series import Cursor, FrameRequest
from .state import NetworkState

_POLL_EVERY, _POLLS_PER_TRY = 0.02, 25
# The coordinator must hear from every agent before it answers.
_AGENT_TRIES, _COORDINATOR_TRIES = 6, 30
_MOST_PAGES = 32
_LARGEST_REQUEST = 65_536
_SHORTEST_FRAME = 0.05
_CLOSING_TIME = 0.5
_RETURNING = "h2sync_returning"
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class PageFeed:
    """One open page. Each frame holds only what has changed since its last."""

    def __init__(self, state: NetworkState) -> None:
        self.request = FrameRequest()
        self._state = state
        self._cursor = Cursor()
        self._manifest: Manifest | None = None
        self._health: object = None
        self._log: object = None

    def frame(self, now: float, *, connected: bool, last: bool = False) -> str:
        """The next frame as JSON, in which a missing value is null."""
        state = self._state
        health = state.health(now)
        frame = state.summary(now) | {"broker": connected, "last": last}
        if (manifest := state.manifest) is not None and state.curves is not None:
            if manifest is not self._manifest:
                self._manifest, self._health = manifest, None
                frame["scene"] = _scene(manifest)
            brief = manifest.run.lockstep and manifest.run.steps is not None
            span = frame["span"] = self.request.span or ("whole" if brief else "recent")
            # Once the run is over, the curves wait for no agent.
            until = math.inf if state.over else now
            frame["curves"] = state.curves.update(self._cursor, span, self.request, until)
        if health is not self._health:
            self._health = frame["health"] = health
        if (state.log, state.log.serial) != self._log:
            self._log, frame["log"] = (state.log, state.log.serial), state.log.lines()
        return msgspec.json.encode(frame).decode()


def _scene(manifest: Manifest) -> dict[str, Any]:
    run, latest = manifest.run, manifest.latest
    names, linked = Names.of(manifest), pairs(latest)
    nodes = [*latest.agents, *[REFERENCE] * bool(latest.pinned)]
    index = {name: number for number, name in enumerate(nodes)}
    places = layout(len(nodes), tuple((index[one], index[other]) for one, other in linked))
    # Whoever leads stands on the left.
    head = len(nodes) - 1 if latest.pinned else index.get(next(iter(latest.all_leaders), ""))
    if head is not None and places[head][0] > 0:
        places = [[-x, y] for x, y in places]
    directions = {(link.sender, link.receiver) for link in latest.links}
    # The channel that moves the state most gives the clearest first experiment.
    strength = np.abs(latest.revision.E).max(axis=0)
    return {
        "run": run.id,
        "clock": run.clock,
        "step": run.step,
        "delay": run.delay,
        "steps": run.steps,
        "names": {signal: names.entries(signal) for signal in "xuyd"},
        "offsets": bool(latest.moves) or any(any(m.offset) for m in manifest.members.values()),
        "members": list(manifest.members),
        "agents": latest.agents,
        "leader": latest.leader,
        "leaders": latest.all_leaders,
        "goal": bool(latest.goals),
        "switching": bool(run.links and (run.links.switches or run.links.range)),
        "reference": bool(latest.pinned),
        "edges": [(*pair, weight, pair[::-1] not in directions) for pair, weight in linked.items()],
        "places": places,
        "revision": latest.revision.number,
        "certificate": latest.certificate,
        "nudge": int(strength.argmax()),
    }


class _Target(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    value: dict[str, Number] | list[Number | None]
    within: Number | None = None
    at: Number | None = None


class Requests:
    """Checks each request, publishes it, and waits for its answer. Faults raise `MessageError`."""

    def __init__(self, state: NetworkState, connection: Connection) -> None:
        self._state = state
        self._connection = connection
        self._extra: set[str] = set()

    async def disturb(self, agent: str, body: bytes) -> Answer:
        """Send a disturbance to one agent."""
        state = self._state
        if state.curves is None or agent not in state.curves.timeline.latest.agents:
            raise MessageError(f"no agent {agent[:80]!r} is in a run")
        names = state.curves.timeline.names.channels
        disturbance = Disturbance.from_dict(decode_request(body))
        if disturbance.kind != "clear" and len(disturbance.value) != len(names):
            raise MessageError(
                f"value has {len(disturbance.value)} entries, but needs {len(names)}: "
                + ", ".join([*map(repr, names[:12]), *["…"] * (len(names) > 12)])
            )
        topic = state.topics.of("disturb", agent)
        return await self._ask("agent", topic, disturbance.to_dict(), _AGENT_TRIES)

    async def goto(self, body: bytes) -> Answer:
        """Send a target to the coordinator, which knows what the plant can reach."""
        state = self._state
        if state.curves is None:
            raise MessageError("no run has been heard of")
        try:
            target = msgspec.convert(decode_request(body), _Target)
        except msgspec.ValidationError as error:
            raise MessageError(f"a target has numbers for value and within: {error}") from None
        self._listen_to("reply")
        topic, table = state.topics.of("goto"), msgspec.to_builtins(target)
        return await self._ask("coordinator", topic, table, _COORDINATOR_TRIES)

    async def stop(self) -> Answer:
        """Ask the coordinator to end the run at one agreed step."""
        if self._state.curves is None:
            raise MessageError("no run has been heard of")
        self._listen_to("reply")
        topic, table = self._state.topics.of("command"), msgspec.to_builtins(Command("stop"))
        return await self._ask("coordinator", topic, table, _COORDINATOR_TRIES)

    async def halt(self) -> Answer:
        """Halt all agents, with or without a coordinator. The note names those that are silent."""
        state, topic = self._state, self._state.topics.of("halt")
        members = state.manifest.latest.agents if state.manifest and not state.over else []
        self._listen_to("halt")
        with state.confirming_halt() as heard:
            for poll in range(_AGENT_TRIES * _POLLS_PER_TRY):
                if poll % _POLLS_PER_TRY == 0:
                    self._connection.publish(topic, b"halt", retain=True)
                await asyncio.sleep(_POLL_EVERY)
                if heard.passed and not heard.lacking(members):
                    return Answer(True)
        report = heard.report(members)
        if not (heard.passed or report["confirmed"]):
            raise MessageError(
                f"the broker has not passed it on: check that it is up, and that the dashboard may "
                f"publish to {topic}. Stop the plants by other means"
            )
        lacking = report["unconfirmed"]
        note = f"{listing(lacking, 'agent')} did not confirm it, and may still be moving"
        return Answer(True, note=note if lacking else None)

    def _listen_to(self, kind: str) -> None:
        """Subscribe only when asked to act, so that an account that may not can still watch."""
        self._extra.add(self._state.topics.of(kind))
        self._connection.subscribe([*self._state.subscriptions, *self._extra])

    async def _ask(self, who: str, topic: str, table: dict[str, Any], tries: int) -> Answer:
        if self._state.over:
            raise MessageError("the run is over")
        token = secrets.token_hex(8)
        with self._state.expecting(token) as answers:
            # The id makes a repeat harmless, and either message may get lost.
            for _ in range(tries):
                self._connection.publish(topic, json.dumps(table | {"id": token}).encode())
                for _ in range(_POLLS_PER_TRY):
                    await asyncio.sleep(_POLL_EVERY)
                    if answers:
                        return answers[0]
        raise MessageError(
            f"no answer: check that the {who} runs, and that the dashboard may publish to {topic}"
        )


class Server:
    """Serves the page, its frames and its requests.

    A page gets one frame for each that it asks for, so nothing queues up behind a slow one.
    """

    def __init__(self, state: NetworkState, connection: Connection, access: AccessPolicy) -> None:
        self._state = state
        self._connection = connection
        self._access = access
        self._requests = Requests(state, connection)
        self._files = _read_files()
        self._pages: dict[web.WebSocketResponse, tuple[PageFeed, asyncio.Transport | None]] = {}

    @contextlib.asynccontextmanager
    async def serving(self, listener: socket.socket) -> AsyncIterator[None]:
        """Answer on `listener` inside the block, and then send each page its last frame."""
        app = web.Application(middlewares=[self._check], client_max_size=_LARGEST_REQUEST)
        app.add_routes(
            [
                web.get("/", self._file),
                web.get("/static/{name}", self._file, name="static"),
                web.get("/frames", self._frames),
                web.post("/disturb", self._disturb),
                web.post("/goto", self._goto),
                web.post("/stop", self._stop),
                web.post("/halt", self._halt),
            ]
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_CLOSING_TIME / 2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await asyncio.gather(*map(self._close_page, list(self._pages)))
            await runner.cleanup()

    @web.middleware
    async def _check(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if reason := self._access.foreign(request.headers):
            return web.Response(status=403, text=reason, headers=_HEADERS)
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        # Scripts and styles are the same in every installation, and tell nothing of the network.
        # So is the page, which a browser that has put the token away must be able to load again.
        reload = (request.method, request.path) == ("GET", "/") and _RETURNING in request.cookies
        public = reload or request.match_info.route.name == "static"
        if not public and not self._access.admits(request.query.get("token", bearer)):
            text = "This dashboard needs its token: open it as /?token=TOKEN."
            headers = _HEADERS | {"WWW-Authenticate": "Bearer"}
            return web.Response(status=401, text=text, headers=headers)
        return await handler(request)

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(
            body=self._files[name], content_type=kind, charset="utf-8", headers=_HEADERS
        )

    async def _frames(self, request: web.Request) -> web.StreamResponse:
        if len(self._pages) >= _MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{_MOST_PAGES} pages are open already.")
        page = web.WebSocketResponse(heartbeat=20, compress=False, max_msg_size=_LARGEST_REQUEST)
        await page.prepare(request)
        feed = PageFeed(self._state)
        self._pages[page] = feed, request.transport
        try:
            async for message in page:
                try:
                    data = message.data if message.type == WSMsgType.TEXT else ""
                    feed.request = msgspec.json.decode(data, type=FrameRequest)
                except DECODING_ERRORS:
                    await page.close(code=WSCloseCode.UNSUPPORTED_DATA)
                    break
                frame = feed.frame(time.monotonic(), connected=self._connection.online)
                await page.send_str(frame)
                await asyncio.sleep(_SHORTEST_FRAME)
        except ConnectionError:
            pass
        finally:
            del self._pages[page]
        return page

    async def _close_page(self, page: web.WebSocketResponse) -> None:
        if page not in self._pages:
            return
        feed, transport = self._pages[page]
        frame = feed.frame(time.monotonic(), connected=self._connection.online, last=True)
        try:
            async with asyncio.timeout(_CLOSING_TIME):
                await page.send_str(frame)
                await page.close(code=WSCloseCode.GOING_AWAY)
        except (TimeoutError, ConnectionError):
            if transport is not None:
                transport.abort()

    async def _disturb(self, request: web.Request) -> web.Response:
        agent = request.query.get("agent", "")
        return await _answered(self._requests.disturb(agent, await request.read()))

    async def _goto(self, request: web.Request) -> web.Response:
        return await _answered(self._requests.goto(await request.read()))

    async def _stop(self, request: web.Request) -> web.Response:
        return await _answered(self._requests.stop())

    async def _halt(self, request: web.Request) -> web.Response:
        return await _answered(self._requests.halt())


async def _answered(asking: Awaitable[Answer]) -> web.Response:
    try:
        answer = await asking
    except MessageError as error:
        answer = Answer(False, reason=str(error))
    return web.Response(body=answer.encode(), content_type="application/json", headers=_HEADERS)


def _read_files() -> dict[str, bytes]:
    # Importing uplot would load its own dependencies, and only its JavaScript is needed.
    package = importlib.util.find_spec("uplot")
    folder = Path(package.origin).with_name("static") if package and package.origin else None
    library = [folder / name for name in ("uPlot.iife.js", "uPlot.min.css") if folder]
    if not library or not all(path.is_file() for path in library):
        raise SettingsError("the dashboard's plotting library is missing: pip install uplot-python")
    paths = [*Path(__file__).with_name("static").iterdir(), *library]
    return {path.name: path.read_bytes() for path in paths if path.suffix in _TYPES}
