"""Acting on a live network through its broker."""

import asyncio
import contextlib
import json
import logging
import math
import secrets
import time
from collections.abc import Callable
from typing import Any, Self

from msgspec.structs import replace
from numpy.typing import ArrayLike

from h2sync.common.errors import MessageError, RunError, SpecificationError
from h2sync.common.wording import listing
from h2sync.monitor.view import View
from h2sync.scenario import load
from h2sync.wire import Broker, Disturbance, Result
from h2sync.wire.messages.disturbance import check_time, check_vector
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Answer, Beacon, Command
from h2sync.wire.messages.topics import ALL, Topics, check_name, chosen_network
from h2sync.wire.transport.connection import Connection

from .prepare import Source

_log = logging.getLogger("h2sync")
_REPEAT = 0.5


class Remote:
    """An operator's connection to a network, inside `async with`.

    `network` and `broker` default to H2SYNC_NETWORK and H2SYNC_BROKER. A request that is refused
    as wrong raises `MessageError`, and one that gets no answer raises `RunError`.
    """

    broker: Broker

    def __init__(self, network: str | None = None, broker: str | Broker | None = None) -> None:
        self.name = chosen_network(network)
        self._given_broker = broker
        self._topics = topics = Topics(self.name)
        self._view = View(topics)
        self._answers: dict[object, dict[str, Answer]] = {}
        self._result: Result | None = None
        self._failure: str | None = None
        self._news = asyncio.Event()
        self._stack = contextlib.AsyncExitStack()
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

    async def disturb(
        self,
        agent: str | int,
        value: ArrayLike | None = None,
        *,
        kind: str = "impulse",
        at: float | None = None,
        duration: float | None = None,
        frequency: float | None = None,
        timeout: float = 10.0,
    ) -> dict[str, int]:
        """Disturb an agent, or "all". Return the first step at each agent that it reached.

        `value` has one entry per column of E. Times are in seconds from the start of the run.
        """
        agent = ALL if agent == ALL else check_name(str(agent))
        table = {
            "kind": kind,
            "value": value,
            "at": at,
            "duration": duration,
            "frequency": frequency,
        }
        request = Disturbance.from_dict(table).to_dict() | {"id": secrets.token_hex(8)}
        expected = [agent]
        if agent == ALL:
            agents = (await self.status())["agents"]
            expected = [
                name
                for name in agents
                if agents[name]["online"] and agents[name]["phase"] != "idle"
            ]
            if not expected:
                raise RunError(f"no agent of network {self.name!r} is in a run")
        else:
            self._check_member(agent)
        topic, payload = self._topics.of("disturb", agent), json.dumps(request).encode()
        answers = await self._ask(topic, payload, request["id"], expected, timeout)
        if refused := {name: each.reason for name, each in answers.items() if not each.accepted}:
            taken = [name for name in answers if name not in refused]
            raise MessageError(
                f"{listing(list(refused), 'agent')} refused it: {next(iter(refused.values()))}"
                + (f". It does act at {listing(taken, 'agent')}" if taken else "")
            )
        return {name: answers[name].step or 0 for name in expected}

    async def steer(
        self, value: ArrayLike, *, at: float | None = None, timeout: float = 30.0
    ) -> int:
        """Set the input that all agents add to u. Return the step from which they do."""
        entries, token = check_vector(value, None, "input"), secrets.token_hex(8)
        request = {"value": entries, "at": check_time({"at": at}, "at", zero=True), "id": token}
        return await self._request("steer", json.dumps(request).encode(), token, timeout)

    async def apply(self, scenario: Source, *, timeout: float = 120.0) -> int:
        """Switch to another scenario's gains, graph and agents. Return the step of the switch."""
        loaded = load(scenario)
        own = [name for name, settings in loaded.agents.items() if settings.plant is not None]
        return await self._command(Command("apply", None, loaded.to_dict(), own), timeout)

    async def stop(self, *, timeout: float = 30.0) -> Result:
        """End the run at one agreed step, and return its result."""
        self._result = self._failure = None
        await self._command(Command("stop"), timeout)
        await self._wait(lambda: self._result is not None or self._failure is not None, timeout)
        if self._result is None:
            raise RunError(
                self._failure or f"the run is stopping, but gave no result in {timeout:g} s"
            )
        return self._result

    async def status(self) -> dict[str, Any]:
        """Each agent and each link, from their heartbeats. The first call takes a second or two."""
        if self._listening_since == math.inf:
            self._listening_since = time.monotonic()
            self._connection.subscribe({*self._subscriptions, *self._view.subscriptions})
        patience = self._listening_since + 2.2 * HEARTBEAT - time.monotonic()
        await self._wait(lambda: self._view.complete(time.monotonic()), patience)
        return self._view.snapshot(time.monotonic())

    async def _open(self) -> None:
        self.broker = Broker.from_url(self._given_broker)
        connection = Connection(
            self.broker, self._subscriptions, self._receive, on_drained=self._news.set
        )
        self._connection = await self._stack.enter_async_context(connection)
        await connection.ready()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._view.feed(topic, payload, retained, time.monotonic())
        kind, agent = self._topics.split(topic)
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

    def _check_member(self, agent: str) -> None:
        manifest = self._view.live_manifest(time.monotonic())
        if manifest is not None and agent not in manifest.latest.agents:
            known = listing(manifest.latest.agents, "agent")
            raise MessageError(f"network {self.name!r} has no agent {agent!r}, only {known}")

    async def _ask(
        self, topic: str, payload: bytes, token: object, expected: list[str], timeout: float
    ) -> dict[str, Answer]:
        """Repeat a request until each of `expected` has answered; "" is the coordinator."""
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
                absent = silent == [""] and now > began + SILENCE and not self._view.beacon(now)
                if absent or now > began + timeout:
                    who = "the coordinator" if silent == [""] else listing(silent, "agent")
                    raise RunError(
                        f"no answer from {who} of network {self.name!r} at {self.broker}: check "
                        "that it runs, and that this user may publish to " + topic
                    )
        finally:
            del self._answers[token]

    async def _command(self, command: Command, timeout: float) -> int:
        token = secrets.token_hex(8)
        payload = replace(command, id=token).encode()
        return await self._request("command", payload, token, timeout)

    async def _request(self, kind: str, payload: bytes, token: str, timeout: float) -> int:
        answer = (await self._ask(self._topics.of(kind), payload, token, [""], timeout))[""]
        if not answer.accepted:
            errors = {"specification": SpecificationError, "network": RunError}
            raise errors.get(answer.kind or "", MessageError)(answer.reason)
        if answer.note:
            _log.warning("%s", answer.note)
        return answer.step or 0
