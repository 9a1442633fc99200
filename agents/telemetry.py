"""Telemetry for monitors, in batches."""

from collections.abc import Sequence

from msgspec import UNSET

from h2sync.wire.messages.running import Telemetry
from h2sync.wire.transport.base import Outgoing

from .links import Overdue
from .loop import ControlLoop
from .sending import Unsent
from .stage import Stage


class Reporter:
    """Collects one row per step. Nothing here ever waits for a monitor.

    `controller` names the agent's own controller, if it has one.
    """

    def __init__(
        self,
        loop: ControlLoop,
        generation: int,
        controller: str | None,
        topic: str,
        outbox: list[Outgoing],
    ) -> None:
        self._loop = loop
        self._generation = generation
        self._controller = controller
        self._topic = topic
        self._outbox = outbox
        self._rows: list[bytes] = []
        self._sent: list[bytes] = []
        self._unsent: list[int] = []
        self._notes: dict[str, dict[str, list[int]]] = {}
        self._stage: Stage | None = None
        """That of the batch that is open."""
        self._width = 0

    def absorb(self, samples: Sequence[bytes | None], overdue: Overdue | None = None) -> None:
        """Have the loop complete its oldest step with these samples, and note that step."""
        loop = self._loop
        oldest = loop.pending[0]
        stage, x = oldest.stage, oldest.x
        if stage is not self._stage:
            self._open(stage, len(x))
        row, notes = loop.absorb(samples, overdue)
        if len(row) != self._width:
            # A user's plant or controller has begun to show its state.
            self.flush()
            self._stage, self._first, self._states = stage, loop.absorbed - 1, len(x) // 8
            self._width = len(row)
        self._rows.append(row)
        self._sent.append(oldest.sample)
        if type(oldest.frame) is Unsent:
            self._unsent.append(loop.absorbed - 1)
        for kind, name in notes:
            self._notes.setdefault(kind, {}).setdefault(name, []).append(loop.absorbed - 1)

    def flush(self) -> None:
        """Publish the rows so far."""
        stage, self._stage = self._stage, None
        if stage is None or not self._rows:
            return
        loop, end = self._loop, self._first + len(self._rows)
        (_, m, p), q = loop.run.sizes, len(loop.revisions[0].E[0])
        revision, notes = stage.revision, self._notes
        plain = not (self._controller or loop.run.integral or revision.moves or revision.law)
        message = Telemetry(
            run=loop.run.id,
            generation=self._generation,
            revision=stage.number,
            step=self._first,
            sizes=(self._states, len(self._rows[0]) // 8 - self._states - m - p - q, m, p, q),
            data=b"".join(self._rows),
            missed=notes.get("missed", {}),
            disturbances=loop.schedule.overlapping(self._first, end),
            sent=b"" if plain else b"".join(self._sent),
            rule=loop.run.missing,
            memory=self._memory,
            controller=self._controller,
            turns=None if loop.turns is None else loop.turns.tolist(),
            unsent=self._unsent or UNSET,
            absent=notes.get("absent", UNSET),
            quiet=notes.get("quiet", UNSET),
            unsensed=notes.get("unsensed", UNSET),
            same_step=bool(self._controller and loop.same_step) or UNSET,
        )
        self._outbox.append((self._topic, message.encode(), False))
        loop.schedule.forget_before(end)
        self._rows.clear()
        self._sent, self._unsent, self._notes = [], [], {}

    def _open(self, stage: Stage, state_bytes: int) -> None:
        self.flush()
        self._stage, self._first, self._states = stage, self._loop.absorbed, state_bytes // 8
        self._memory = self._loop.memory()
