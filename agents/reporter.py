"""Telemetry for monitors, in batches."""

from collections.abc import Sequence

from h2sync.wire.messages.running import Telemetry
from h2sync.wire.transport.connection import Outgoing

from .loop import ControlLoop, Law


class Reporter:
    """Collects one row per step. Nothing here ever waits for a monitor."""

    def __init__(
        self, loop: ControlLoop, generation: int, topic: str, outbox: list[Outgoing]
    ) -> None:
        self._loop = loop
        self._generation = generation
        self._topic = topic
        self._outbox = outbox
        self._rows: list[bytes] = []
        self._missed: dict[str, list[int]] = {}
        self._law = loop.law
        self._first = 0

    def add(self, step: int, law: Law, row: bytes, samples: Sequence[bytes | None]) -> None:
        """Note a step that is complete, with the samples that it used."""
        if law is not self._law or not self._rows:
            self.flush()
            self._law, self._first = law, step
        self._rows.append(row)
        if None in samples:
            for name, sample in zip(law.neighbours, samples, strict=True):
                if sample is None:
                    self._missed.setdefault(name, []).append(step)
                    self._loop.missed[name] += 1

    def flush(self) -> None:
        """Publish the rows so far."""
        if not self._rows:
            return
        loop, end = self._loop, self._first + len(self._rows)
        n, m, p, q = len(loop.w), len(loop.run.B[0]), len(loop.y), len(loop.revisions[0].E[0])
        message = Telemetry(
            run=loop.run.id,
            generation=self._generation,
            revision=self._law.number,
            step=self._first,
            sizes=(len(self._rows[0]) // 8 - n - m - p - q, n, m, p, q),
            data=b"".join(self._rows),
            missed=self._missed,
            disturbances=loop.schedule.overlapping(self._first, end),
        )
        self._outbox.append((self._topic, message.encode(), False))
        loop.schedule.forget_before(end)
        self._rows, self._missed = [], {}
