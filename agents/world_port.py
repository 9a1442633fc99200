"""An agent's end of a world: a plant that asks for each step, and waits for its outputs."""

import struct

import msgspec
import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.running import SILENCE
from h2sync.wire.messages.topics import Topics
from h2sync.wire.messages.world import WORLD
from h2sync.wire.transport.base import Outgoing

from .exchange import Exchange, Peers
from .plants.base import Advice, LocalPlant, PackedPlant, PlantSetup

_GOES_ON, _LAST = struct.pack("<d", 0), struct.pack("<d", 1)
_FROM = (WORLD,)


def is_often(count: int, steps: int) -> bool:
    """Whether so many late frames in so many steps deserve a warning."""
    return count >= max(10, 0.05 * steps)


class WorldPort(LocalPlant, PackedPlant):
    """The clock calls `ask` and then `fetch` before each step, so that `measure` never blocks.

    In real time it cannot be saved: an agent that restarts joins the world where that is by then.
    """

    def __init__(self, run: Run, agent: str, topics: Topics, outbox: list[Outgoing]) -> None:
        if run.world is None or agent not in run.world.agents:
            raise PlantError("the run's world has no plant for it")
        group, self._row = run.world.place(agent)
        route = topics.world_input(agent), lambda _: topics.world_output(group)
        self.exchange = Exchange(run, agent, topics, outbox, route)
        self.exchange.relink(Peers(_FROM))
        self.asked = 0
        """The first step that the world has not been asked for."""
        self.advice = Advice()
        self._run, self._agent, self._rows = run, agent, len(run.world.groups()[group])
        self._inbox = self.exchange.senders[WORLD]
        self._u = bytes(8 * run.sizes[1])
        self._kept: list[bytes] = []
        self._fetched, self._late = -1, 0
        self._x = self._y = b""
        self._output_bytes, self._state_bytes = 8 * run.sizes[2], 8 * run.sizes[0]

    def open(self, setup: PlantSetup) -> "WorldPort":
        """Serve as the agent's plant."""
        self._no_d = bytes(8 * setup.E.shape[1])
        return self

    def begin(self, step: int) -> None:
        """The agent's next step is this one."""
        self.asked = max(self.asked, step) if self._kept else step
        self.exchange.begin(step, self.asked - len(self._kept), self._kept)
        self._kept, self._fetched = [], step - 1

    def ask(self, d: bytes | None) -> None:
        """Send the last input, and the d of step `asked`. None asks for the last measurement."""
        frame = self._u + (self._no_d + _LAST if d is None else d + _GOES_ON)
        if self._run.lockstep:
            self.exchange.keep(frame)
            self.exchange.flush()
        else:
            self.exchange.publish(self.asked, frame, sparse=False)
        self.asked += 1

    def awaits(self, step: int) -> bool:
        """Whether the outputs of this step have been asked for, and have yet to come."""
        return self._fetched < step < self.asked and step not in self._inbox.samples

    def fetch(self, step: int) -> bool:
        """Take the outputs of this step, and return whether they are there."""
        if self._fetched < step and step in self._inbox.samples:
            self._read(step, self.exchange.take(step, _FROM)[0] or b"")
        return self._fetched == step

    def fetch_in_time(self, step: int, due: int) -> bool:
        """The same in real time, where older outputs stand in, or else the first that come."""
        if self.fetch(step):
            return True
        run, coming = self._run, self._inbox.samples
        if due - self._fetched > max(
            SILENCE / run.step, min(run.hold_steps, run.patience / run.step)
        ):
            raise PlantError(
                f"at step {step}, the world has sent nothing since step {self._fetched}"
            )
        if not self._y and (later := [each for each in coming if each > step]):
            self._read(self._fetched, coming[min(later)])
        elif not self._y:
            return False
        self.exchange.take(step, _FROM)
        self._late += 1
        if is_often(self._late, step):
            self.advice.warn(
                "late",
                f"the world's outputs often came too late for agent {self._agent}, which then "
                "acted on older ones: raise run.step",
            )
        return True

    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        """x and y as the clock has fetched them."""
        return self._x, self._y

    def move(self, u: bytes, d: bytes) -> None:
        """Keep u for the next `ask`."""
        self._u = u

    def measure(self, d: Array) -> Array:
        return np.frombuffer(self._y)

    def advance(self, u: Array, d: Array) -> None:
        self._u = u.tobytes()

    def state(self) -> Array | None:
        return np.frombuffer(self._x) if self._x else None

    def save(self) -> bytes | None:
        if not self._run.lockstep:
            return None
        return msgspec.msgpack.encode((self._u, self.asked, self.exchange.sent))

    def restore(self, saved: bytes) -> None:
        parts = msgspec.msgpack.decode(saved, type=tuple[bytes, int, list[bytes]])
        self._u, self.asked, self._kept = parts

    def _read(self, step: int, frame: bytes) -> None:
        outputs, (width, rest) = self._output_bytes, divmod(len(frame), self._rows)
        if rest or width - outputs not in (0, self._state_bytes):
            raise PlantError(f"at step {step}, the world's outputs do not fit the plant")
        start = width * self._row
        self._y, self._x = frame[start : start + outputs], frame[start + outputs : start + width]
        self._fetched = step
