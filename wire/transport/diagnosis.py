"""Finding out by experiment why a broker drops us, since MQTT 3.1.1 gives no reason.

Each experiment has a connection of its own, and repeats what the dropped one did. The protocol
bears any message twice.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Sequence
from functools import partial

from h2sync.common.errors import BrokerError
from h2sync.wire.clock import monotonic

from . import causes
from .base import Handlers, Outgoing, Will, nothing
from .client import Client, in_packets
from .dialer import Dialer, new_identifier
from .framing import publication, publications

_MOST_TOPICS = 32


class RecentMessages:
    """Enough of what one connection sent to hold the message that ended it."""

    def __init__(self) -> None:
        self._by_topic: dict[str, Outgoing] = {}
        self._largest: Outgoing | None = None

    def note(self, messages: Iterable[Outgoing]) -> None:
        """Keep the largest message, and the latest on each of the first topics."""
        for message in messages:
            if message[0] in self._by_topic or len(self._by_topic) < _MOST_TOPICS:
                self._by_topic[message[0]] = message
            if self._largest is None or len(message[1]) >= len(self._largest[1]):
                self._largest = message

    def __iter__(self) -> Iterator[Outgoing]:
        return iter([self._largest, *self._by_topic.values()] if self._largest else [])


class Inquiry:
    """Each method gives a cause only where experiments have shown it, and else None."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer, self._broker = dialer, dialer.broker

    async def of_will(self, will: Will | None) -> str | None:
        """Why the broker turns a client with this will away, if it takes one without."""
        if will is None or not await self._is_fatal(partial(self._survives, will=will)):
            return None
        if await self._survives(will=(will[0], b"")):
            return causes.too_large(self._broker, "refuses", will[0], len(will[1]), "our last will")
        return causes.bad_topic(self._broker, "refuses a last will on", will[0])

    async def of_drops(
        self, will: Will | None, filters: Iterable[str], sent: Iterable[Outgoing]
    ) -> str | None:
        """Why the broker drops a client that does this."""
        if not await self._survives():
            return None
        if cause := await self.of_will(will):
            return cause
        if not await self._survives(filters=sorted(filters)):
            for name in sorted(filters):
                if await self._is_fatal(partial(self._survives, filters=[name])):
                    return causes.bad_topic(self._broker, "drops whoever reads", name)
            if await self._is_fatal(partial(self._survives, filters=sorted(filters))):
                return (
                    f"the broker at {self._broker} drops us as we subscribe, though it allows each "
                    f"topic alone: check {causes.quota(len(sorted(filters)))}"
                )
        for topic, payload, retain in sent:
            if not await self._is_fatal(partial(self._survives, [(topic, payload, retain)])):
                continue
            if retain and await self._survives([(topic, payload, False)]):
                return causes.no_retaining(self._broker, topic)
            if await self._survives([(topic, b"", False)]):
                return causes.too_large(
                    self._broker, "drops the connection at", topic, len(payload)
                )
            return causes.bad_topic(self._broker, "drops whoever writes to", topic)
        return None

    async def of_silence(self, topic: str, size: int) -> str | None:
        """Whether the broker discards payloads of this size, by sending some to ourselves."""
        user = self._broker.username or ""
        own = user if re.fullmatch(r"[\w-]+", user) else new_identifier()
        probe = "/".join([*topic.split("/")[:2], "probe", own])
        arrived: set[int] = set()
        handlers = Handlers(lambda _, payload, __: arrived.add(len(payload)))
        try:
            client = await self._dialer.dial(
                handlers, nothing, identifier=new_identifier(), paced=False
            )
        except OSError:
            return None
        try:
            await client.unless_lost(client.read_topics([probe]))
            # Messages on one topic keep their order, so the short one comes last or not at all.
            client.write(publication(probe, bytes(size), False) + publication(probe, b"?", False))
            for _ in range(3):
                await client.round_trip()
        except OSError:
            return None
        finally:
            client.leave()
        discarded = 1 in arrived and size not in arrived
        return causes.too_large(self._broker, "discards", topic, size) if discarded else None

    async def _is_fatal(self, trial: Callable[[], Awaitable[bool]]) -> bool:
        """It fails twice with a success of doing nothing between, so the broker is not just ill."""
        return not await trial() and await self._survives() and not await trial()

    async def _survives(
        self,
        messages: Sequence[Outgoing] = (),
        *,
        will: Will | None = None,
        filters: Sequence[str] = (),
    ) -> bool:
        client = None
        try:
            client = await self._dialer.dial(
                Handlers(), nothing, identifier=new_identifier(), will=will, paced=False
            )
            for packet in in_packets(filters):
                await client.unless_lost(client.read_topics(packet))
            if messages:
                client.write(publications(messages))
            await client.round_trip()
        except OSError:
            return False
        finally:
            if client is not None:
                client.leave()
        return True


_OVERDUE = 3.0
_BULKY = 1500
_AMQP = str.maketrans(".*", "/+")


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
        # RabbitMQ turns each . of a topic into / and each * into +, and we would not know it again.
        exact = [] if any("#" in name for name in filters) else filters
        self._renamed = {new: name for name in exact if (new := name.translate(_AMQP)) != name}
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
