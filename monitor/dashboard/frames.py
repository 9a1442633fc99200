"""What a page asks for, and the frames that answer it."""

import math
from typing import Any

import msgspec
import numpy as np

from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.manifest import Manifest

from ..layout import layout
from ..names import Names
from ..plans import pairs
from .board import Board
from .curves import Cursor, Wish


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
            frame["curves"] = board.curves.update(self._cursor, span, self.wish, until)
        if health is not self._health:
            self._health = frame["health"] = health
        if (board.log, board.log.serial) != self._log:
            self._log, frame["log"] = (board.log, board.log.serial), board.log.lines()
        return msgspec.json.encode(frame).decode()


def _scene(manifest: Manifest) -> dict[str, Any]:
    run, latest = manifest.run, manifest.latest
    names, linked = Names.of(manifest), pairs(latest)
    nodes = [*latest.agents, *[REFERENCE] * bool(latest.pinned)]
    index = {name: number for number, name in enumerate(nodes)}
    places = layout(len(nodes), tuple((index[one], index[other]) for one, other in linked))
    # Whoever leads stands on the left.
    head = len(nodes) - 1 if latest.pinned else index.get(latest.leader or "")
    if head is not None and places[head][0] > 0:
        places = [[-x, y] for x, y in places]
    directions = {(link.sender, link.receiver) for link in latest.links}
    # The channel that moves the state most gives the clearest first experiment.
    strength = np.abs(latest.revision.E).max(axis=0)
    return {
        "run": run.id,
        "clock": run.clock,
        "step": run.step,
        "delay": run.delay,
        "steps": run.steps,
        "names": {signal: names.entries(signal) for signal in "xuyd"},
        "offsets": bool(latest.moves) or any(any(m.offset) for m in manifest.members.values()),
        "members": list(manifest.members),
        "agents": latest.agents,
        "leader": latest.leader,
        "reference": bool(latest.pinned),
        "edges": [(*pair, weight, pair[::-1] not in directions) for pair, weight in linked.items()],
        "places": places,
        "revision": latest.revision.number,
        "certificate": latest.certificate,
        "nudge": int(strength.argmax()),
    }
