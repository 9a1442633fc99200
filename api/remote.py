"""Acting on a live network through its broker."""

import asyncio
import contextlib
import json
import logging
import math
import secrets
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

from msgspec.structs import replace
from numpy.typing import ArrayLike

from h2sync.common.errors import MessageError, RunError, SpecificationError
from h2sync.common.wording import listing
from h2sync.monitor.view import View
from h2sync.scenario import load
from h2sync.wire import Broker, Disturbance, Result
from h2sync.wire.messages.codec import LARGEST_REQUEST
from h2sync.wire.messages.disturbance import check_time
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import SILENCE, Answer, Beacon, Command
from h2sync.wire.messages.topics import ALL, Topics, check_name, chosen_network
from h2sync.wire.transport.connection import Connection

from .prepare import Source
from .request_values import disturbance_value, plain_value

_log = logging.getLogger("h2sync")
_REPEAT = 0.5

Values = ArrayLike | Mapping[str, float]


class Remote:
    """An operator's connection to a network, inside `async with`.

    Times are in seconds from the start of the run, and each `timeout` is in seconds too. A request
    that is refused leaves the run as it was.

    Parameters
    ----------
    network : str, optional
        By default H2SYNC_NETWORK, or else "demo".
    broker : str or Broker, optional
        By default H2SYNC_BROKER, or else the broker on this machine.

    Attributes
    ----------
    warnings : list of str
        Those about the latest request. They go to the logger too.

    Raises
    ------
    MessageError
        A request is refused as wrong.
    SpecificationError
        An applied scenario misses γ, or is not stable at the running step and delay.
    RunError
        The network cannot take a request now, or gives no answer.

    Examples
    --------
    >>> import asyncio, h2sync
    >>> async def main():
    ...     async with h2sync.Network(h2sync.demo(), processes=1, hold=True) as network:
    ...         async with h2sync.Remote("demo", network.broker) as remote:
    ...             return await remote.steer([0.5], at=3)
    >>> asyncio.run(main())
    300
    """

    broker: Broker

    def __init__(self, network: str | None = None, broker: str | Broker | None = None) -> None:
        self.name = chosen_network(network)
        self.warnings: list[str] = []
        self._given_broker = broker
        self._topics = topics = Topics(self.name)
        self._view = View(topics)
        self._answers: dict[object, dict[str, Answer]] = {}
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

    async def disturb(
        self,
        agent: str | int,
        value: Values | None = None,
        *,
        kind: str = "impulse",
        at: float | None = None,
        duration: float | None = None,
        frequency: float | None = None,
        timeout: float = 10.0,
    ) -> dict[str, int]:
        """Disturb an agent, or "all".

        Parameters
        ----------
        agent : str or int
            An id, or "all".
        value : array_like, shape (q,), or mapping
            One entry per column of E, or entries by name, as in ``{"process: speed": 1}``.
        kind : {"impulse", "step", "sine", "noise", "clear"}
        at, duration : float, optional
            By default it begins at once, and lasts.
        frequency : float, optional
            That of a sine, in hertz.
        timeout : float

        Returns
        -------
        dict of str to int
            The first step at each agent that it reached.
        """
        self._check_open()
        agent = ALL if agent == ALL else check_name(str(agent))
        if isinstance(value, Mapping):
            await self._wait(
                lambda: self._live_manifest is not None, SILENCE * self._view.heartbeat
            )
        table = {
            "kind": kind,
            "value": disturbance_value(value, self._live_manifest),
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
            await self._wait(lambda: self._live_manifest is not None, 1.2)
            # The agents know only how many entries there are, and not their names.
            disturbance_value(value, self._live_manifest)
            taken = [name for name in answers if name not in refused]
            raise MessageError(
                f"{listing(list(refused), 'agent')} refused it: {next(iter(refused.values()))}"
                + (f". It does act at {listing(taken, 'agent')}" if taken else "")
            )
        self._note(*(answer.note for answer in answers.values()))
        return {name: answers[name].step or 0 for name in expected}

    async def steer(
        self,
        value: Values,
        *,
        at: float | None = None,
        agent: str | int | None = None,
        timeout: float = 30.0,
    ) -> int:
        """Set the input that all agents add to u, or one agent's own on top of that.

        Parameters
        ----------
        value : array_like, shape (m,), or mapping
            One entry per input, or entries by name, with zero for the rest.
        at : float, optional
            By default at once.
        agent : str or int, optional
            An id, or "reference". By default all agents and the reference.
        timeout : float

        Returns
        -------
        int
            The step from which it holds.
        """
        request: dict[str, Any] = {
            "value": plain_value(value, "input"),
            "at": _time("at", at, zero=True),
        }
        request |= {} if agent is None else {"agent": str(agent)}
        return await self._request("steer", lambda token: _json(request, token), timeout)

    async def goto(
        self,
        value: Values,
        *,
        within: float | None = None,
        at: float | None = None,
        timeout: float = 30.0,
    ) -> int:
        """Move the reference, and with it the group, to a target, and keep it there.

        Parameters
        ----------
        value : mapping, or array_like of shape (n,)
            States by name, as in ``{"speed": 25}``. Those that are not named are free.
        within : float, optional
            How long the move takes. By default 5 s.
        at : float, optional
            When it begins. By default at once.
        timeout : float

        Returns
        -------
        int
            The step at which the move begins.
        """
        request = {
            "value": plain_value(value, "state", free=True),
            "within": _time("within", within),
            "at": _time("at", at, zero=True),
        }
        return await self._request("goto", lambda token: _json(request, token), timeout)

    async def apply(
        self, scenario: Source, *, within: float | None = None, timeout: float = 120.0
    ) -> int:
        """Switch to another scenario's gains, graph, agents and offsets.

        Parameters
        ----------
        scenario : path, mapping or Scenario
            As for `load`. The running `[run]` table stays in force.
        within : float, optional
            How long agents take to move to new offsets. By default 5 s.
        timeout : float

        Returns
        -------
        int
            The step of the switch.
        """
        loaded = load(scenario)
        command = Command(
            "apply",
            scenario=loaded.to_dict(),
            own_plants=[name for name, each in loaded.agents.items() if each.plant is not None],
            own_controllers=[n for n, each in loaded.agents.items() if each.controller is not None],
            within=_time("within", within),
        )
        step = await self._command(command, timeout)
        self._note(*self.warnings, *loaded.warnings, logged=self.warnings)
        return step

    async def stop(self, *, timeout: float = 30.0) -> Result:
        """End the run at one agreed step, and return its result within `timeout` seconds."""
        self._result = self._failure = None
        await self._command(Command("stop"), timeout)
        await self._wait(lambda: self._result is not None or self._failure is not None, timeout)
        if self._result is None:
            raise RunError(
                self._failure or f"the run is stopping, but gave no result in {timeout:g} s"
            )
        return self._result

    async def status(self) -> dict[str, Any]:
        """What `h2sync status --json` prints. The first call waits for a heartbeat or two."""
        self._check_open()
        if self._listening_since == math.inf:
            self._listening_since = time.monotonic()
            self._connection.subscribe({*self._subscriptions, *self._view.subscriptions})

        def settled() -> bool:
            now = time.monotonic()
            overdue = now > self._listening_since + 2.2 * self._view.heartbeat
            return overdue or self._view.complete(now)

        await self._wait(settled, math.inf)
        return self._view.snapshot(time.monotonic())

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
                unheard = now > began + SILENCE * self._view.heartbeat and not self._view.beacon(
                    now
                )
                absent = silent == [""] and unheard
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


def _time(key: str, seconds: float | None, *, zero: bool = False) -> float | None:
    return check_time({key: seconds}, key, zero=zero)


def _json(request: dict[str, Any], token: str) -> bytes:
    return json.dumps(request | {"id": token}).encode()
