"""Finding out by experiment why a broker drops us, since MQTT 3.1.1 gives no reason.

Each experiment has a connection of its own, and repeats what the dropped one did. The protocol
bears any message twice.
"""

import re
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial

from . import causes
from .base import Handlers, Outgoing, Will, nothing
from .dialer import Dialer, new_identifier
from .frames import publication, publications

_MOST_SUSPECTS = 32


class Suspects:
    """Enough of what one connection sent to hold the message that ended it."""

    def __init__(self) -> None:
        self._by_topic: dict[str, Outgoing] = {}
        self._largest: Outgoing | None = None

    def note(self, messages: Iterable[Outgoing]) -> None:
        """Keep the largest message, and the latest on each of the first topics."""
        for message in messages:
            if message[0] in self._by_topic or len(self._by_topic) < _MOST_SUSPECTS:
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
            if filters:
                await client.unless_lost(client.read_topics(list(filters)))
            if messages:
                client.write(publications(messages))
            await client.round_trip()
        except OSError:
            return False
        finally:
            if client is not None:
                client.leave()
        return True
