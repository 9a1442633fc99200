"""Samples on their way to and from the neighbours."""

import math
import struct
from collections.abc import Iterable, Sequence

import msgspec

from h2sync.common.limits import SIGNAL
from h2sync.wire.messages.codec import DECODING_ERRORS, FORMAT_VERSION
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.running import Sample, hello
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.connection import Outgoing

from .timing import Timing

_RESEND_BYTES = 65_536
_decode = msgspec.msgpack.Decoder(Sample).decode
_encode = msgspec.msgpack.Encoder().encode


class Link:
    """What has come from one neighbour."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.heard = False
        self.inbox: dict[int, bytes] = {}
        self.latency = Timing()


class Exchange:
    """Keeps neighbours' samples until they are used, and ours until nobody can need them."""

    def __init__(self, run: Run, agent: str, topics: Topics, outbox: list[Outgoing]) -> None:
        self.links: dict[str, Link] = {}
        self.by_topic: dict[str, Link] = {}
        self.ignored = 0
        self.dropped = 0
        self.wanted_from: float = math.inf
        self.sent: list[bytes] = []
        self.sent_from = 0
        self._run = run
        self._agent = agent
        self._topics = topics
        self._topic = topics.of("sample", agent)
        self._outbox = outbox
        self._keep = run.lockstep
        self._size = 8 * (len(run.C1) + len(run.B[0]))
        self._layout = struct.Struct(f"<{self._size // 8}d")

    def relink(self, neighbours: Iterable[str]) -> None:
        """Listen to exactly these agents, and drop samples whose step has passed."""
        self.links = {name: self.links.get(name) or Link(name) for name in neighbours}
        self.by_topic = {self._topics.of("sample", name): link for name, link in self.links.items()}
        for link in self.links.values():
            link.inbox = {k: sample for k, sample in link.inbox.items() if k >= self.wanted_from}

    def receive(self, link: Link, payload: bytes) -> int | None:
        """Take a message from a neighbour's topic, and return the step of its sample, if any."""
        try:
            message = _decode(payload)
        except DECODING_ERRORS:
            message = None
        if message is None or message.run != self._run.id:
            self.ignored += 1
            return None
        step, data = message.step, message.data
        if len(data) != self._size:
            return self._receive_other(link, message)
        if not math.hypot(*self._layout.unpack(data)) < SIGNAL:
            self.ignored += 1
            return None
        link.heard = True
        if step >= self.wanted_from:
            if step > self.wanted_from + self._run.window:
                self.dropped += 1
                return None
            link.inbox[step] = data
        return step

    def take(self, step: int, neighbours: Sequence[str]) -> list[bytes | None] | None:
        """The neighbours' samples of `step`. In lockstep it is all of them or None."""
        links = self.links
        if self._keep:
            for name in neighbours:
                if step not in links[name].inbox:
                    return None
        self.wanted_from = step + 1
        samples = []
        for name in neighbours:
            samples.append(links[name].inbox.pop(step, None))
        return samples

    def publish(self, step: int, sample: bytes) -> None:
        """Send our sample of `step`."""
        if self._keep:
            self.sent.append(sample)
        message = Sample(FORMAT_VERSION, self._run.id, step, sample)
        self._outbox.append((self._topic, _encode(message), False))

    def call(self, need: dict[str, int] | None = None) -> None:
        """Give a sign of life, and ask each neighbour in `need` for its samples from a step."""
        self._outbox.append((self._topic, hello(self._run.id, need), False))

    def forget_before(self, step: int) -> None:
        """Drop our samples that no neighbour can need again."""
        count = min(step - self.sent_from, len(self.sent))
        if count > 0:
            del self.sent[:count]
            self.sent_from += count

    def _receive_other(self, link: Link, message: Sample) -> int | None:
        data, size = message.data, self._size
        if (
            len(data) % size
            or len(data) > _RESEND_BYTES
            or not all(math.hypot(*row) < SIGNAL for row in self._layout.iter_unpack(data))
        ):
            self.ignored += 1
            return None
        link.heard = True
        if message.need and self._agent in message.need:
            self._resend(message.need[self._agent])
        for step, start in enumerate(range(0, len(data), size), message.step):
            if self.wanted_from <= step <= self.wanted_from + self._run.window:
                link.inbox[step] = data[start : start + size]
        return message.step if data else None

    def _resend(self, step: int) -> None:
        start = step - self.sent_from
        if 0 <= start < len(self.sent):
            data = b"".join(self.sent[start : start + max(1, _RESEND_BYTES // self._size)])
            message = Sample(FORMAT_VERSION, self._run.id, step, data)
            self._outbox.append((self._topic, _encode(message), False))
