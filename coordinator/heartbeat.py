"""The coordinator's phases, and the heartbeat (beacon) that announces them.

If two coordinators hear each other's beacons, one of them leaves.
"""

from typing import Literal

from h2sync.common.errors import RunError
from h2sync.wire.machine import Rivalry
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.running import HEARTBEAT, Beacon

from .channel import Channel
from .run_state import RunState

Phase = Literal["gathering", "adopting", "checking", "ready", "running", "done", "failed"]
Announced = Literal["gathering", "adopting", "ready", "running", "done", "failed"]
Event = Literal[
    "run found", "agents in", "run known", "run lost", "held", "start", "finished", "failure"
]

TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    # Agents that are in a run of our scenario outrank the disk, and the disk a new run.
    ("gathering", "run found"): "adopting",
    ("gathering", "agents in"): "checking",
    ("adopting", "run known"): "running",
    # The live run cannot be carried on. It gives way to the one on disk, or to a new one.
    ("adopting", "run lost"): "gathering",
    ("running", "run lost"): "gathering",
    ("checking", "held"): "ready",
    ("checking", "start"): "running",
    ("ready", "start"): "running",
    ("running", "finished"): "done",
    ("gathering", "failure"): "failed",
    ("adopting", "failure"): "failed",
    ("checking", "failure"): "failed",
    ("ready", "failure"): "failed",
    ("running", "failure"): "failed",
}

ENDED: frozenset[Phase] = frozenset({"done", "failed"})


def announced(phase: Phase) -> Announced:
    """The phase as beacons and `Progress` give it, to which the link check is still gathering."""
    return "gathering" if phase == "checking" else phase


class BeaconSender:
    """Every agent gets every beacon, so a large network has its `run.heartbeat` between them."""

    def __init__(self, run: Run, channel: Channel, now: float) -> None:
        self.due = self.sent_at = now
        self._run = run
        self._channel = channel
        self._rivalry = Rivalry(channel.instance, now)

    def at_once(self, now: float) -> None:
        """There is news for everyone."""
        self.due = now

    def soon(self) -> None:
        """Some agent has missed the news."""
        self.due = min(self.due, self.sent_at + self._run.pulse / 2)

    def greet(self, *, last: bool) -> None:
        """Some agent has yet to find us. Until it does, it sends a status every second.

        One beacon serves all that have come meanwhile, and after the `last` no more will come.
        """
        wait = HEARTBEAT / 2 if last else max(self._run.pulse / 5, HEARTBEAT / 2)
        self.due = min(self.due, self.sent_at + wait)

    def meet(self, other: Beacon, state: RunState | None, now: float, age: float) -> None:
        """Note another coordinator, and raise `RunError` if we are the one to leave.

        `age` is the monotonic time, by which one that has slept is still the older.
        """
        self.due = min(self.due, now + 0.05)
        if self._rivalry.meet(other.instance, other.rival, _rank(state), age):
            raise RunError(
                f"network {self._channel.topics.network!r} has a coordinator already: stop that "
                "one first, or choose another network with --network"
            )

    def send(
        self, phase: Phase, run_id: str | None, state: RunState | None, reason: str, now: float
    ) -> None:
        """Publish a beacon."""
        beacon = Beacon(
            self._channel.instance,
            announced(phase),
            run_id,
            state.start if state else None,
            state.saved_through if state else 0,
            reason[:4000],
            self._rivalry.claim(_rank(state)),
            heartbeat=self._run.heartbeat,
        )
        self._channel.send("coordinator", beacon)
        self.sent_at = now
        self.due = now + (self._run.pulse if phase in ENDED else self._run.heartbeat)


def _rank(state: RunState | None) -> int:
    """The coordinator that knows the newer revision must stay, or that revision would be lost."""
    return 1 + state.manifest.latest.revision.number if state else 0
