"""Samples on their way to and from the neighbours.

Each agent publishes on its own sample topic, and has an `Inbox` for each peer. In lockstep no
sample may be lost, so a sender keeps its own until all have saved past them, and a receiver that
lacks one calls for it.
"""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from math import hypot, inf

import msgspec

from h2sync.common.limits import SIGNAL
from h2sync.wire.messages.codec import DECODING_ERRORS, FORMAT_VERSION
from h2sync.wire.messages.plan import Plan, Revision, Run
from h2sync.wire.messages.running import Sample, SparseSample, hello
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.base import Outgoing

from .packing import UNPACK
from .sending import Unsent
from .stage import senders_of

_BATCH_BYTES = 65_536
_KEPT_BACK = Unsent()
_decode = msgspec.msgpack.Decoder(SparseSample).decode
_encode = msgspec.msgpack.Encoder().encode


@dataclass(frozen=True)
class Peers:
    """The `senders` that we hear, and the `callers` that hear us though we do not hear them.

    With `calling`, some sender does not hear us. Callers and calling matter in lockstep alone,
    where a receiver must be able to ask for a sample that was lost.
    """

    senders: tuple[str, ...] = ()
    callers: tuple[str, ...] = ()
    calling: bool = False

    @classmethod
    def of(cls, plan: Plan, revisions: Sequence[Revision]) -> "Peers":
        """Those of every revision that somebody may still be in, and of a proposed change."""
        sides: list[tuple[list[str], list[str]]] = []
        for revision in revisions:
            heard, listeners = senders_of(plan.run, revision), revision.listeners
            sides.append((heard, heard if listeners is None else [name for name, _ in listeners]))
        if plan.proposal is not None:
            heard, hearing = sides[-1] if sides else ([], [])
            added = plan.proposal if plan.proposed_listeners is None else plan.proposed_listeners
            sides.append(([*heard, *plan.proposal], [*hearing, *added]))
        senders: dict[str, None] = {}
        callers: dict[str, None] = {}
        calling = False
        for heard, hearing in sides:
            senders |= dict.fromkeys(heard)
            if plan.run.lockstep and heard is not hearing:
                two_way = set(heard) & set(hearing)
                callers |= dict.fromkeys(name for name in hearing if name not in two_way)
                calling = calling or any(name not in two_way for name in heard)
        return cls(tuple(senders), tuple(callers), calling)


class Timing:
    """Delays in seconds: the `mean` of the last whole period, and the `worst` of the last ten."""

    def __init__(self) -> None:
        self.mean: float | None = None
        self._total = 0.0
        self._count = 0
        self._worst = deque([0.0], maxlen=10)

    def add(self, seconds: float) -> None:
        """Note one delay."""
        self._total += seconds
        self._count += 1
        if seconds > self._worst[-1]:
            self._worst[-1] = seconds

    def close_period(self) -> None:
        """Begin a new period."""
        self.mean = self._total / self._count if self._count else None
        self._total, self._count = 0.0, 0
        self._worst.append(0.0)

    @property
    def worst(self) -> float | None:
        return max(self._worst) or None


class Inbox:
    """What has come from one agent: its samples or, if it is a caller, only its calls."""

    def __init__(self, exchange: "Exchange", *, has_samples: bool) -> None:
        self.exchange = exchange
        self.has_samples = has_samples
        self.heard = self._known = False
        self.samples: dict[int, bytes] = {}
        self.lacking: bytes | None = None
        """What a step without a message counts as: a miss, or a sample that was kept back."""
        self.latency = Timing()

    def is_newcomer(self) -> bool:
        """True once, after the agent has first been heard."""
        known, self._known = self._known, self.heard
        return self.heard and not known


class Exchange:
    """Keeps neighbours' samples until they are used, and ours until nobody can need them.

    A `route` takes the place of the sample topics: ours, and a sender's by its id.
    """

    def __init__(
        self,
        run: Run,
        agent: str,
        topics: Topics,
        outbox: list[Outgoing],
        route: tuple[str, Callable[[str], str]] | None = None,
    ) -> None:
        self.senders: dict[str, Inbox] = {}
        self.callers: dict[str, Inbox] = {}
        self.by_topic: dict[str, Inbox] = {}
        self.ignored = 0
        self.dropped = 0
        self.sent: list[bytes] = []
        self.sent_from = 0
        self._wanted_from: float = inf
        self._queued = 0
        self._calling = self._sparse = False
        self._sensed = run.sensed
        # In real time, a link with a delay of its own gives its samples that much longer to come.
        self._grace = 0 if run.lockstep or run.links is None else run.links.longest_delay
        self._id, self._window = run.id, run.window
        self._agent = agent
        self._topics = topics
        self._source: Callable[[str], str]
        self._topic, self._source = route or (
            topics.of("sample", agent),
            partial(topics.of, "sample"),
        )
        self._outbox = outbox
        self._default_bytes = 8 * sum(run.sizes[1:])

    def begin(self, wanted_from: int, sent_from: int, sent: list[bytes]) -> None:
        """Keep the neighbours' samples from this step on, and ours that a checkpoint held."""
        self._wanted_from, self.sent_from, self.sent = wanted_from, sent_from, sent

    def relink(self, peers: Peers) -> None:
        """Listen to exactly these agents, and drop samples whose step has passed."""
        self._calling = peers.calling
        self.senders = {
            name: self.senders.get(name) or Inbox(self, has_samples=True) for name in peers.senders
        }
        self.callers = {
            name: self.callers.get(name) or Inbox(self, has_samples=False) for name in peers.callers
        }
        self.by_topic = {self._source(name): inbox for name, inbox in self.senders.items()}
        self.by_topic |= {
            self._topics.of("call", name): each for name, each in self.callers.items()
        }
        oldest = self._wanted_from - self._grace
        for inbox in self.senders.values():
            inbox.samples = {k: each for k, each in inbox.samples.items() if k >= oldest}

    def unheard(self, names: Collection[str] | None = None) -> list[str]:
        """The senders and callers, or those among `names`, that have yet to say anything."""
        silent = (
            name
            for inboxes in (self.senders, self.callers)
            for name, inbox in inboxes.items()
            if not inbox.heard and (names is None or name in names)
        )
        return list(dict.fromkeys(silent))

    def receive(self, inbox: Inbox, payload: bytes) -> int | None:
        """Take a message from a peer's topic, and return the step of its first sample, if any."""
        try:
            message = _decode(payload)
        except DECODING_ERRORS:
            self.ignored += 1
            return None
        step, data = message.step, message.data
        # This is nearly every message, and the time that it takes sets the rate of a network.
        if (
            len(data) == (8 * message.size or self._default_bytes)
            and 0 <= step - self._wanted_from <= self._window
            and message.run == self._id
            and hypot(*UNPACK[len(data)](data)) < SIGNAL
            and inbox.has_samples
            and not (message.need or message.unsent or message.sparse)
        ):
            inbox.heard, inbox.samples[step], inbox.lacking = True, data, None
            return step
        return self._receive_other(inbox, message)

    def lacking(self, step: int, senders: Sequence[str]) -> int:
        """How many samples of `step` have yet to come."""
        inboxes, count = self.senders, 0
        for name in senders:
            if step not in inboxes[name].samples:
                count += 1
        return count

    def take(self, step: int, senders: Sequence[str]) -> list[bytes | None]:
        """The samples of `step`, with None for each that has not come."""
        self._wanted_from = step + 1
        inboxes, samples = self.senders, []
        for name in senders:
            inbox = inboxes[name]
            samples.append(inbox.samples.pop(step, inbox.lacking))
        return samples

    def overdue(self, sender: str, step: int) -> bytes | None:
        """A sample that had not come when its step was taken, if it has by now."""
        return self.senders[sender].samples.pop(step, None)

    def publish(self, step: int, frame: bytes, *, sparse: bool) -> None:
        """Send our frame of `step` in real time, unless it is kept back, and forget it.

        Listeners are told once that we have become `sparse`, and again with every sample.
        """
        news, self._sparse = sparse and not self._sparse, sparse
        if type(frame) is not Unsent or self._sensed:
            self._send(step, [frame])
        elif news:
            notice = SparseSample(FORMAT_VERSION, self._id, sparse=True)
            self._outbox.append((self._topic, _encode(notice), False))

    def unsent_steps(self) -> list[int]:
        """The steps in `sent` whose samples count as not sent."""
        return _unsent_steps(self.sent_from, self.sent)

    def keep(self, sample: bytes) -> None:
        """Take our next sample, to be sent by `flush` and again to whoever calls for it."""
        self.sent.append(sample)
        self._queued += 1

    def flush(self) -> None:
        """Send the samples kept since the last time, in as few messages as may be."""
        sample = self.sent[-1] if self.sent else None
        if self._queued == 1 and type(sample) is bytes:
            step, size = self.sent_from + len(self.sent) - 1, len(sample)
            entries = 0 if size == self._default_bytes else size // 8
            message = Sample(FORMAT_VERSION, self._id, step, sample, None, entries)
            self._outbox.append((self._topic, _encode(message), False))
            self._queued = 0
            return
        while self._queued:
            self._queued -= self._resend(self.sent_from + len(self.sent) - self._queued)

    def call(self, need: dict[str, int] | None = None) -> None:
        """Give a sign of life, and ask each sender in `need` for its samples from a step."""
        payload = hello(self._id, need)
        self._outbox.append((self._topic, payload, False))
        if self._calling:
            self._outbox.append((self._topics.of("call", self._agent), payload, False))

    def forget_before(self, step: int) -> None:
        """Drop our samples that no listener can need again."""
        count = min(step - self.sent_from, len(self.sent) - self._queued)
        if count > 0:
            del self.sent[:count]
            self.sent_from += count

    def _receive_other(self, inbox: Inbox, message: SparseSample) -> int | None:
        step, data, size = message.step, message.data, 8 * message.size or self._default_bytes
        if (
            message.run != self._id
            or len(data) % size
            or len(data) > max(size, _BATCH_BYTES)
            or not hypot(*UNPACK[len(data)](data)) < SIGNAL
        ):
            self.ignored += 1
            return None
        inbox.heard = True
        if message.need and self._agent in message.need:
            self._resend(message.need[self._agent])
        if message.sparse or data:
            inbox.lacking = _KEPT_BACK if message.sparse else None
        if not (data and inbox.has_samples):
            return None
        first, last = self._wanted_from - self._grace, self._wanted_from + self._window
        unsent = set(message.unsent)
        for each, start in enumerate(range(0, len(data), size), step):
            if each > last:
                self.dropped += 1
            elif each >= first:
                frame = data[start : start + size]
                inbox.samples[each] = Unsent(frame) if each in unsent else frame
        return step if step <= last else None

    def _resend(self, step: int) -> int:
        start = step - self.sent_from
        if not 0 <= start < len(self.sent):
            return 0
        size = len(self.sent[start])
        samples = self.sent[start : start + max(1, _BATCH_BYTES // size)]
        self._send(step, samples)
        return len(samples)

    def _send(self, step: int, frames: list[bytes]) -> None:
        data, size = b"".join(frames), len(frames[0])
        entries = 0 if size == self._default_bytes else size // 8
        fields = FORMAT_VERSION, self._id, step, data, None, entries
        unsent = tuple(_unsent_steps(step, frames))
        plain = not (unsent or self._sparse)
        message = Sample(*fields) if plain else SparseSample(*fields, unsent, self._sparse)
        self._outbox.append((self._topic, _encode(message), False))


def _unsent_steps(first: int, frames: list[bytes]) -> list[int]:
    return [step for step, frame in enumerate(frames, first) if type(frame) is Unsent]
