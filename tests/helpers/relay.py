"""A TCP relay on loopback, which stands for a bad link or an odd broker."""

import asyncio
import contextlib

from helpers.support import free_port


class Relay:
    """Leads to `port`, inside `async with`.

    It passes `rate` bytes per second each way, and gives what comes back to `rewrite`. While it
    is `shut`, it closes each new connection.
    """

    def __init__(self, port, *, rate=None, rewrite=bytes):
        self._target, self._rate, self._rewrite = port, rate, rewrite
        self._tasks = set()
        self._server = None
        self.shut = False
        self.connections = 0
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *exception):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    cut, mend = __aexit__, __aenter__

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            if self.shut:
                return
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
            await asyncio.gather(
                self._carry(reader, far_writer, bytes),
                self._carry(far_reader, writer, self._rewrite),
            )

    async def _carry(self, reader, writer, rewrite):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(self._rate // 20 if self._rate else 1 << 16):
                writer.write(rewrite(data))
                await writer.drain()
                if self._rate:
                    await asyncio.sleep(len(data) / self._rate)
