"""An agent's side of the emergency stop: the latch, and a test that a halt would reach it."""

import logging

from h2sync.common.errors import MessageError
from h2sync.wire.messages.halt import RELEASE, HaltedRun
from h2sync.wire.messages.plan import Run
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing

_UNANSWERED = 3
_log = logging.getLogger("h2sync.agent")


class HaltLatch:
    """Is `on` from a halt until a release, whatever becomes of the broker in between.

    A broker drops what an account may not read, and tells nobody. So in real time the agent sends
    itself a probe below the halt's topic, which one line of the ACL covers too. `reachable` turns
    false once its statuses have come back several times without the probe.
    """

    def __init__(self, agent: str, topics: Topics, outbox: list[Outgoing]) -> None:
        self.on = False
        self.reachable = True
        self._agent, self._outbox = agent, outbox
        self._topic = topics.of("halt")
        self._probe_topic = topics.of("halt", f"check/{agent}")
        self._checkpoint_topic = topics.of("checkpoint", agent)
        self.topics = [self._topic]
        """Those to subscribe to now."""
        self._ended: HaltedRun | None = None
        self._probed: str | None = None
        self._unanswered = 0

    def receive(self, topic: str, payload: bytes) -> bool:
        """Take a message on one of `topics`, and return whether the latch has changed."""
        if topic == self._probe_topic:
            self.reachable, self.topics = True, [self._topic]
            return False
        was_on, self.on = self.on, bool(payload)
        if self.on and not was_on:
            _log.warning("agent %s is halted, and will not move: %s", self._agent, RELEASE)
        elif was_on and not self.on:
            _log.info("agent %s is released", self._agent)
        return self.on != was_on

    def admit(self, run: Run) -> None:
        """Raise `MessageError` unless the agent may take part in `run`."""
        if self.on or (self._ended is not None and self._ended.is_of(run.id)):
            raise MessageError("the run is halted")
        self._ended = None
        if not run.lockstep and self._probed != run.id:
            self._probed, self._unanswered = run.id, 0
            self.topics = [self._topic, self._probe_topic]

    def end(self, run: str) -> None:
        """The halt has ended this run, for good."""
        self._ended = HaltedRun(run)
        self.republish()

    def republish(self) -> None:
        """Tell a broker that may have lost everything which run was halted."""
        if self._ended is not None:
            self._outbox.append((self._checkpoint_topic, self._ended.encode(), True))

    def probe(self) -> None:
        """A status is about to leave. The probe goes ahead of it, so it comes back first."""
        if self._probe_topic in self.topics:
            self._outbox.append((self._probe_topic, b"?", False))

    def heard_itself(self) -> None:
        """One of the agent's own statuses has come back."""
        if self._probe_topic in self.topics:
            self._unanswered += 1
            if self._unanswered > _UNANSWERED:
                self.reachable, self.topics = False, [self._topic]
