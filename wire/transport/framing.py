"""MQTT 3.1.1 framing, for QoS 0 publications only."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache

from .base import Outgoing

LARGEST_FRAME = 32 << 20
OVERSIZED = b"\xc1" * 65_537
"""Stands in for a payload that was too large to keep. It is valid in no format."""

_LONGEST_TOPIC = 65_537
_short_head = struct.Struct(">BBH").unpack_from
"""The kind, the size and the topic's length, if the size fits in one byte."""


def publication(topic: str, payload: bytes, retain: bool) -> bytes:
    """The frame that publishes `payload` at QoS 0."""
    return _head(topic, len(payload), retain) + payload


def publications(messages: Iterable[Outgoing]) -> bytes:
    """The frames of several messages."""
    parts = []
    for topic, payload, retain in messages:
        parts.append(_head(topic, len(payload), retain) + payload)
    return b"".join(parts)


@lru_cache(maxsize=32_768)
def _head(topic: str, size: int, retain: bool) -> bytes:
    name = topic.encode()
    size += 2 + len(name)
    head = [0x30 | retain]
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    head += size, len(name) >> 8, len(name) & 255
    return bytes(head) + name


class Splitter:
    """Cuts a byte stream into publications and other frames, in bounded memory."""

    def __init__(
        self, on_message: Callable[[str, bytes, bool], None], on_other: Callable[[bytes], None]
    ) -> None:
        self.on_message = on_message
        self._on_other = on_other
        self._partial = bytearray()
        self._wanted = 0
        self._skip = 0

    def feed(self, data: bytes) -> None:
        """Take the next bytes, and report each frame that they complete."""
        if self._skip:
            data, self._skip = data[self._skip :], max(0, self._skip - len(data))
        if self._partial:
            self._partial += data
            if len(self._partial) < self._wanted:
                return
            data, self._partial = bytes(self._partial), bytearray()
        start, total = 0, len(data)
        while start < total:
            # Nearly every frame is a small publication that has come whole.
            if total - start > 4:
                kind, size, length = _short_head(data, start)
                if kind == 0x30 and length + 1 < size < 128 and (end := start + size + 2) <= total:
                    start += 4
                    topic = data[start : start + length].decode("utf-8", "replace")
                    self.on_message(topic, data[start + length : end], False)
                    start = end
                    continue
            start = self._take_frame(data, start)

    def _take_frame(self, data: bytes, start: int) -> int:
        """Deal with a frame of any kind, or with as much of it as has come, and return its end."""
        body, size, shift, total = start + 1, 0, 0, len(data)
        while body < total and data[body] > 127 and shift < 21:
            size |= (data[body] & 127) << shift
            body, shift = body + 1, shift + 7
        if body >= total:
            self._keep(data[start:], 0)
            return total
        size |= data[body] << shift
        body += 1
        end = body + size
        oversized = size > LARGEST_FRAME
        needed = body + _LONGEST_TOPIC if oversized else end
        if needed > total:
            self._keep(data[start:], needed - start)
            return total
        publishes = data[start] & 0xF6 == 0x30 and size >= 2
        if publishes and (split := body + 2 + (data[body] << 8 | data[body + 1])) <= needed:
            topic = data[body + 2 : split].decode("utf-8", "replace")
            payload = OVERSIZED if oversized else data[split:end]
            self.on_message(topic, payload, data[start] & 1 == 1)
        elif not oversized:
            self._on_other(data[start:end])
        self._skip = max(0, end - total)
        return end

    def _keep(self, data: bytes, wanted: int) -> None:
        self._partial += data
        self._wanted = wanted
