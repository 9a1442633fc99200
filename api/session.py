"""An operator's connection: what it hears, and how it repeats a request until it is answered."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Collection
from typing import Self

from msgspec.structs import replace

from h2sync.common.errors import MessageError, RunError, SpecificationError
from h2sync.common.wording import listing
from h2sync.monitor.halting import Confirmations
from h2sync.monitor.names import Names
from h2sync.monitor.status import View
from h2sync.wire import Broker, Result
from h2sync.wire.messages.codec import LARGEST_REQUEST
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import SILENCE, Answer, Beacon, Command
from h2sync.wire.messages.topics import Topics, chosen_network
from h2sync.wire.transport.connection import Connection

_log = logging.getLogger("h2sync")
_REPEAT = 0.5


class Session:
    """The part of `Remote` that knows no particular request."""

    broker: Broker

    def __init__(self, network: str | None = None, broker: str | Broker | None = None) -> None:
        self.name = chosen_network(network)
        self.warnings: list[str] = []
        self._given_broker = broker
        self._topics = topics = Topics(self.name)
        self._view = View(topics)
        self._answers: dict[object, dict[str, Answer]] = {}
        self._confirmations: list[Confirmations] = []
        self._result: Result | None = None
        self._failure: str | None = None
        self._news = asyncio.Event()
        self._stack = contextlib.AsyncExitStack()
        self._opened: Connection | None = None
        self._listening_since = math.inf
        kinds = ("coordinator", "manifest", "reply", "result")
        self._subscriptions = [*map(topics.of, kinds), topics.of("event", "+")]

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            await self._stack.aclose()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._stack.aclose()

    @property
    def _connection(self) -> Connection:
        if self._opened is None:
            raise self._not_open()
        return self._opened

    @property
    def _live_manifest(self) -> Manifest | None:
        return self._view.live_manifest(time.monotonic())

    def _check_open(self) -> None:
        if self._opened is None:
            raise self._not_open()

    def _not_open(self) -> RunError:
        name = type(self).__name__
        return RunError(f"this {name} is not open yet: use it inside `async with {name}(…)`")

    def _note(self, *notes: str | None, logged: Collection[str] = ()) -> None:
        lines = (line for note in notes if note for line in note.splitlines())
        self.warnings = list(dict.fromkeys(lines))
        for line in self.warnings:
            if line not in logged:
                _log.warning("%s", line)

    async def _open(self) -> None:
        self.broker = Broker.from_url(self._given_broker)
        connection = Connection(
            self.broker, self._subscriptions, self._receive, on_drained=self._news.set
        )
        self._opened = await self._stack.enter_async_context(connection)
        await connection.ready()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._view.feed(topic, payload, retained, time.monotonic())
        kind, agent = self._topics.split(topic)
        for confirmations in () if retained else self._confirmations:
            confirmations.feed(kind, agent, payload)
        with contextlib.suppress(MessageError):
            if kind in ("event", "reply"):
                answer = Answer.decode(payload)
                if answer.id in self._answers:
                    self._answers[answer.id][agent] = answer
                elif kind == "event" and not retained:
                    self._overhear(agent, answer)
            elif kind == "result" and not retained:
                self._result = Result.decode(payload)
            elif kind == "coordinator" and (beacon := Beacon.decode(payload)).phase == "failed":
                self._failure = beacon.reason

    def _overhear(self, agent: str, answer: Answer) -> None:
        """An agent has answered somebody else's disturbance."""

    async def _wait(self, condition: Callable[[], bool], timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while not condition():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                await self._connection.unless_failed(
                    asyncio.wait_for(self._news.wait(), min(left, 0.1))
                )
        return True

    def _listen_to_agents(self, *more: str) -> None:
        """Statuses are many, so a session reads them only once it needs them."""
        self._listening_since = min(self._listening_since, time.monotonic())
        self._subscriptions = [*{*self._subscriptions, *self._view.subscriptions, *more}]
        self._connection.subscribe(self._subscriptions)

    def _check_member(self, agent: str) -> None:
        manifest = self._live_manifest
        if manifest is not None and agent not in manifest.latest.agents:
            known = listing(manifest.latest.agents, "agent")
            raise MessageError(f"network {self.name!r} has no agent {agent!r}, only {known}")

    async def _ask(
        self, topic: str, payload: bytes, token: object, expected: list[str], timeout: float
    ) -> dict[str, Answer]:
        """Repeat a request until each of `expected` has answered; "" is the coordinator."""
        if len(payload) > LARGEST_REQUEST and topic != self._topics.of("command"):
            raise MessageError(
                f"this request has {len(payload):,} bytes, and may have {LARGEST_REQUEST:,}: give "
                "fewer digits, or only the entries that are not zero, by name"
            )
        answers = self._answers[token] = {}
        began = time.monotonic()
        try:
            while True:
                self._connection.publish(topic, payload)
                if await self._wait(lambda: answers.keys() >= set(expected), _REPEAT):
                    return answers
                silent, now = [name for name in expected if name not in answers], time.monotonic()
                if silent != [""]:
                    self._check_member(silent[0])
                overdue = now > began + SILENCE * self._view.heartbeat
                # One that has only fallen silent may be held up, as in a cluster's election.
                absent = silent == [""] and overdue and self._view.last_beacon is None
                if absent or now > began + timeout:
                    who = "the coordinator" if silent == [""] else listing(silent, "agent")
                    raise RunError(
                        f"no answer from {who} of network {self.name!r} at {self.broker}: check "
                        "that it runs, and that this user may publish to " + topic
                    )
        finally:
            del self._answers[token]

    async def _command(self, command: Command, timeout: float) -> int:
        return await self._request(
            "command", lambda token: replace(command, id=token).encode(), timeout
        )

    async def _request(self, kind: str, encode: Callable[[str], bytes], timeout: float) -> int:
        token = secrets.token_hex(8)
        answer = (await self._ask(self._topics.of(kind), encode(token), token, [""], timeout))[""]
        if not answer.accepted:
            errors = {"specification": SpecificationError, "network": RunError}
            raise errors.get(answer.kind or "", MessageError)(answer.reason)
        self._note(answer.note)
        return answer.step or 0


def names_heard(session: Session) -> Names | None:
    """What the latest run that a session has heard of calls its entries."""
    manifest = session._view.manifest  # noqa: SLF001 (a method would be public)
    return None if manifest is None else Names.of(manifest)
