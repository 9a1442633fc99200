"""Large messages on slow links, and brokers that discard or rename what we send in silence."""

import asyncio
from collections.abc import Callable, Collection

from h2sync.common.errors import BrokerError
from h2sync.wire.clock import monotonic

from . import causes
from .base import Outgoing
from .client import Client
from .dialer import Dialer
from .frames import publications
from .inquiry import Inquiry

_OVERDUE = 3.0
_BULKY = 1500


class DeliveryWatch:
    """Looks after all but the smallest messages of one connection.

    One that is larger than any known to have passed is in doubt if we read its topic and it does
    not come back, or if it has to be repeated for long. Only then is the broker put to the test.
    """

    def __init__(self, dialer: Dialer, client: Client, fail: Callable[[Exception], None]) -> None:
        self._dialer, self._client, self._fail = dialer, client, fail
        self._deliver = client.splitter.on_message
        self._filters: Collection[str] = ()
        self._renamed: dict[str, str] = {}
        self._awaited: Outgoing | None = None
        self._repeats: dict[str, tuple[int, float]] = {}
        self._under_way: dict[str, tuple[int, int]] = {}
        self._vital: Outgoing | None = None
        self._discards = False
        self._task: asyncio.Task[None] | None = None

    def expect(self, filters: Collection[str]) -> None:
        """Take the connection's topic filters."""
        self._filters = filters
        # RabbitMQ turns each dot of a topic into a slash, after which no wildcard matches it.
        dotted = [] if any("#" in name for name in filters) else [n for n in filters if "." in n]
        self._renamed = {name.replace(".", "/"): name for name in dotted}
        self._listen()

    def send(self, messages: list[Outgoing], data: bytes) -> None:
        """Write `data`, which frames `messages`, less the repeats of those still on their way."""
        client, vital = self._client, []
        if len(data) > self._dialer.proven:
            self._note(messages)
        if len(data) > _BULKY:
            vital = [each for each in messages if len(each[1]) > _BULKY and _is_vital(each[0])]
        # On a slow link, repeats would pile up faster than they leave, with all else behind them.
        if repeats := {id(each) for each in vital if self._is_under_way(each)}:
            data = publications(each for each in messages if id(each) not in repeats)
        if data:
            client.write(data)
        if fresh := [each for each in vital if id(each) not in repeats]:
            pong = client.ping()
            self._under_way |= {topic: (hash(payload), pong) for topic, payload, _ in fresh}

    def close(self) -> None:
        """Stop, since the connection has ended."""
        if self._task is not None:
            self._task.cancel()

    def _is_under_way(self, message: Outgoing) -> bool:
        digest, pong = self._under_way.get(message[0], (None, 0))
        return pong > self._client.pongs and digest == hash(message[1])

    def _note(self, messages: list[Outgoing]) -> None:
        for message in messages:
            topic, payload, _ = message
            if len(payload) <= self._dialer.proven:
                continue
            if topic in self._filters:
                if self._task is None:
                    self._awaited = message
                    self._listen()
                    self._task = asyncio.create_task(self._inquire(message, _OVERDUE))
            elif _is_vital(topic) and not self._is_under_way(message):
                self._vital = max(self._vital or message, message, key=lambda each: len(each[1]))
                if self._is_stuck(topic, payload) and self._task is None:
                    self._task = asyncio.create_task(self._inquire(message, 0))

    def _is_stuck(self, topic: str, payload: bytes) -> bool:
        digest, now = hash(payload), monotonic()
        last, since = self._repeats.get(topic, (None, now))
        self._repeats[topic] = digest, since if digest == last else now
        return self._discards or (digest == last and now - since > _OVERDUE)

    def _listen(self) -> None:
        """Stay out of the path of messages unless there is something to look for."""
        looking = self._awaited or self._renamed
        self._client.splitter.on_message = self._overhear if looking else self._deliver

    def _overhear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic in self._renamed:
            does = f"delivers as {topic} what is sent to"
            raise BrokerError(causes.bad_topic(self._dialer.broker, does, self._renamed[topic]))
        if self._awaited and self._task and len(payload) >= len(self._awaited[1]):
            self._dialer.proven = max(self._dialer.proven, len(payload))
            self._task.cancel()
            self._awaited = self._task = None
            self._listen()
        self._deliver(topic, payload, retained)

    async def _inquire(self, message: Outgoing, wait: float) -> None:
        await asyncio.sleep(wait)
        try:
            # On a slow link, this waits behind the message and its echo.
            await self._client.round_trip()
        except OSError:
            return
        cause = await self._test(message)
        if cause and message[2] and message[0] in self._filters:
            # That is the manifest, without which a run goes on, though nobody can watch it.
            self._dialer.warn_once(cause)
            self._discards = True
            cause = await self._test(self._vital) if self._vital else None
        self._awaited = self._task = self._vital = None
        self._listen()
        if cause:
            self._fail(BrokerError(cause))

    async def _test(self, message: Outgoing) -> str | None:
        dialer, size = self._dialer, len(message[1])
        async with dialer.inquiring:
            if size > dialer.proven and (why := await Inquiry(dialer).of_silence(message[0], size)):
                return why
            dialer.proven = max(dialer.proven, size)
        return None


def _is_vital(topic: str) -> bool:
    """Whether messages on `topic` are repeated until they have arrived."""
    return topic.split("/")[2:3] in (["plan"], ["checkpoint"], ["command"])
