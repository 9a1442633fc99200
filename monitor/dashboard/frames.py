"""What a page asks for, and the frames that answer it."""

import math
from typing import Annotated, Any

import msgspec
import numpy as np

from h2sync.wire.messages.manifest import Manifest

from ..layout import layout
from .board import Board
from .curves import Cursor, Span

_Entry = Annotated[int, msgspec.Meta(ge=0)]


class Wish(msgspec.Struct, frozen=True):
    """A page's request for its next frame. Without `span`, the run's kind decides."""

    span: Span | None = None
    entries: tuple[_Entry, _Entry, _Entry] = (0, 0, 0)


class Viewer:
    """One open page. Each frame holds only what has changed since its last."""

    def __init__(self, board: Board) -> None:
        self.wish = Wish()
        self._board = board
        self._cursor = Cursor()
        self._manifest: Manifest | None = None
        self._health: object = None
        self._log: object = None

    def frame(self, now: float, *, connected: bool, last: bool = False) -> str:
        """The next frame as JSON, in which a missing value is null."""
        board = self._board
        health = board.health(now)
        frame = board.summary(now) | {"broker": connected, "last": last}
        if (manifest := board.manifest) is not None and board.curves is not None:
            if manifest is not self._manifest:
                self._manifest, self._health = manifest, None
                frame["scene"] = _scene(manifest)
            brief = manifest.run.lockstep and manifest.run.steps is not None
            span = frame["span"] = self.wish.span or ("whole" if brief else "recent")
            # Once the run is over, the curves wait for no agent.
            until = math.inf if board.over else now
            frame["curves"] = board.curves.update(self._cursor, span, self.wish.entries, until)
        if health is not self._health:
            self._health = frame["health"] = health
        if (board.log, board.log.serial) != self._log:
            self._log, frame["log"] = (board.log, board.log.serial), board.log.lines()
        return msgspec.json.encode(frame).decode()


def _scene(manifest: Manifest) -> dict[str, Any]:
    run, latest = manifest.run, manifest.latest
    index = {name: number for number, name in enumerate(latest.agents)}
    pairs = tuple((index[one], index[other]) for one, other, _ in latest.edges)
    # The channel that moves the state most gives the clearest first experiment.
    strength = np.abs(latest.revision.E).max(axis=0)
    return {
        "run": run.id,
        "clock": run.clock,
        "step": run.step,
        "delay": run.delay,
        "steps": run.steps,
        "sizes": {"x": len(run.A), "w": len(run.A), "u": len(run.B[0]), "y": len(run.C1)},
        "offsets": any(any(member.offset) for member in manifest.members.values()),
        "members": list(manifest.members),
        "agents": latest.agents,
        "edges": latest.edges,
        "places": layout(len(latest.agents), pairs),
        "revision": latest.revision.number,
        "certificate": latest.certificate,
        "nudge": [int(channel == strength.argmax()) for channel in range(len(strength))],
    }
