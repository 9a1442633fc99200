"""The dashboard's web server. No other module imports aiohttp."""

import asyncio
import contextlib
import importlib.util
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from h2sync.common.errors import MessageError, SettingsError
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.running import Answer
from h2sync.wire.transport.connection import Connection

from .board import Board
from .curves import Wish
from .frames import Viewer
from .guard import Guard
from .requests import Requests

_MOST_PAGES = 32
_LARGEST_REQUEST = 65_536
_SHORTEST_FRAME = 0.05
_GOODBYE = 0.5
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


class Server:
    """Serves the page, its frames and its requests.

    A page gets one frame for each that it asks for, so nothing queues up behind a slow one.
    """

    def __init__(self, board: Board, connection: Connection, guard: Guard) -> None:
        self._board = board
        self._connection = connection
        self._guard = guard
        self._requests = Requests(board, connection)
        self._files = _read_files()
        self._pages: dict[web.WebSocketResponse, tuple[Viewer, asyncio.Transport | None]] = {}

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
            ]
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_GOODBYE / 2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await asyncio.gather(*map(self._say_goodbye, list(self._pages)))
            await runner.cleanup()

    @web.middleware
    async def _check(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if reason := self._guard.foreign(request.headers):
            return web.Response(status=403, text=reason, headers=_HEADERS)
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        # Scripts and styles are the same in every installation, and tell nothing of the network.
        # So is the page, which a browser that has put the token away must be able to load again.
        reload = (request.method, request.path) == ("GET", "/") and _RETURNING in request.cookies
        public = reload or request.match_info.route.name == "static"
        if not public and not self._guard.admits(request.query.get("token", bearer)):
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
        viewer = Viewer(self._board)
        self._pages[page] = viewer, request.transport
        try:
            async for message in page:
                try:
                    data = message.data if message.type == WSMsgType.TEXT else ""
                    viewer.wish = msgspec.json.decode(data, type=Wish)
                except DECODING_ERRORS:
                    await page.close(code=WSCloseCode.UNSUPPORTED_DATA)
                    break
                frame = viewer.frame(time.monotonic(), connected=self._connection.online)
                await page.send_str(frame)
                await asyncio.sleep(_SHORTEST_FRAME)
        except ConnectionError:
            pass
        finally:
            del self._pages[page]
        return page

    async def _say_goodbye(self, page: web.WebSocketResponse) -> None:
        if page not in self._pages:
            return
        viewer, transport = self._pages[page]
        frame = viewer.frame(time.monotonic(), connected=self._connection.online, last=True)
        try:
            async with asyncio.timeout(_GOODBYE):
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
