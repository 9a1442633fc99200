"""MQTT 3.1.1 framing, for QoS 0 publications only."""

from collections.abc import Callable
from functools import lru_cache

LARGEST_FRAME = 32 << 20
OVERSIZED = b"\xc1" * 65_537
"""Stands in for a payload that was too large to keep. It is valid in no format."""

_LONGEST_TOPIC = 65_537


def publication(topic: str, payload: bytes, retain: bool) -> bytes:
    """The frame that publishes `payload` at QoS 0."""
    return _head(topic, len(payload), retain) + payload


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
            body, size, shift = start + 1, 0, 0
            while body < total and data[body] > 127 and shift < 21:
                size |= (data[body] & 127) << shift
                body, shift = body + 1, shift + 7
            if body >= total:
                return self._keep(data[start:], 0)
            size |= data[body] << shift
            body += 1
            end = body + size
            oversized = size > LARGEST_FRAME
            needed = body + _LONGEST_TOPIC if oversized else end
            if needed > total:
                return self._keep(data[start:], needed - start)
            publishes = data[start] & 0xF6 == 0x30 and size >= 2
            if publishes and (split := body + 2 + (data[body] << 8 | data[body + 1])) <= needed:
                topic = data[body + 2 : split].decode("utf-8", "replace")
                self.on_message(
                    topic, OVERSIZED if oversized else data[split:end], data[start] & 1 == 1
                )
            elif not oversized:
                self._on_other(data[start:end])
            start = end
        self._skip += start - total
        return None

    def _keep(self, data: bytes, wanted: int) -> None:
        self._partial += data
        self._wanted = wanted
