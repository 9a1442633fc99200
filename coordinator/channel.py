"""Publishing the coordinator's messages."""

from dataclasses import dataclass

from h2sync.wire.messages.codec import Message
from h2sync.wire.messages.running import Answer
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing


@dataclass(frozen=True)
class Channel:
    """Puts messages into the `outbox`. `instance` is this coordinator process's random id."""

    topics: Topics
    instance: str
    outbox: list[Outgoing]

    def send(self, kind: str, message: Message, agent: str | None = None) -> int:
        """Publish a message on the topic of its kind, and return its size in bytes."""
        payload = message.encode()
        self.outbox.append((self.topics.of(kind, agent), payload, False))
        return len(payload)

    def reply(self, answer: Answer) -> None:
        """Answer an operator."""
        self.send("reply", answer)

    def retain(self, kind: str, message: Message | None) -> None:
        """Leave a message with the broker, or with None take it away."""
        self.outbox.append((self.topics.of(kind), message.encode() if message else b"", True))
