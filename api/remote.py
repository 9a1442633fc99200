"""Acting on a live network through its broker."""

import asyncio
import contextlib
import json
import math
import secrets
import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from h2sync.common.errors import InputError, MessageError, RunError
from h2sync.common.wording import brief, listing, suggest
from h2sync.monitor.halting import Confirmations
from h2sync.monitor.names import Names
from h2sync.monitor.status import delay_warnings
from h2sync.scenario import Scenario, load
from h2sync.wire import Disturbance, Result
from h2sync.wire.messages.disturbance import check_time, check_vector
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import SILENCE, Command
from h2sync.wire.messages.topics import ALL, check_name

from .prepare import Source, design_quietly
from .session import Session

Values = ArrayLike | Mapping[str, float]


class Remote(Session):
    """An operator's connection to a network, inside `async with`.

    Times are in seconds from the start of the run, and each `timeout` is in seconds too. A request
    that is refused leaves the run as it was. One to a coordinator that is not there fails after
    three heartbeats, and one that has only fallen silent gets the whole `timeout`.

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

    async def halt(self, *, release: bool = False, timeout: float = 3.0) -> dict[str, Any]:
        """Have every agent give its plant `safe_u` at once, and end the run for good.

        It needs no coordinator. The broker retains it, so no agent moves until a release. This is
        no certified safety function: hardware needs a watchdog and a stop of its own.

        Parameters
        ----------
        release : bool
            Lift the halt instead, so that a new run can start.
        timeout : float
            How long to wait for the agents to confirm.

        Returns
        -------
        dict
            `halted`, and the ids of the agents that have `confirmed` it and that are `unconfirmed`.

        Raises
        ------
        RunError
            The broker does not pass it on.
        """
        topic, heard, view = self._topics.of("halt"), Confirmations(not release), self._view
        self._listen_to_agents(topic)
        began = time.monotonic()

        def members() -> list[str]:
            # The agents of a run that seems dead may only be cut off, and still be moving.
            return view.manifest.latest.agents if view.manifest and not release else []

        def settled() -> bool:
            all_known = members() or time.monotonic() > began + 1.2 * view.heartbeat
            return bool(heard.passed and all_known and not heard.lacking(members()))

        self._confirmations.append(heard)
        try:
            while True:
                self._connection.publish(topic, b"" if release else b"halt", retain=True)
                left = began + timeout - time.monotonic()
                if await self._wait(settled, min(left, 0.5)) or left <= 0.5:
                    break
        finally:
            self._confirmations.remove(heard)
        report = heard.report(members())
        if not heard.passed and (release or not report["confirmed"]):
            raise RunError(
                f"the broker at {self.broker} has not passed the {'release' if release else 'halt'}"
                f" on: use an account that may read and write {topic}, such as a deployment's "
                "operator. An older deployment needs `h2sync deploy` again"
            )
        self._note()
        return report

    async def status(self) -> dict[str, Any]:
        """What `h2sync status --json` prints. The first call waits for a heartbeat or two."""
        self._check_open()
        self._listen_to_agents()

        def settled() -> bool:
            now = time.monotonic()
            overdue = now > self._listening_since + 2.2 * self._view.heartbeat
            return overdue or self._view.complete(now)

        await self._wait(settled, math.inf)
        snapshot, manifest = self._view.snapshot(time.monotonic()), self._view.manifest
        needed = snapshot["delay_needed"]
        if manifest and needed and needed > manifest.run.delay and manifest.latest.laws:
            snapshot["max_delay"] = most = await asyncio.to_thread(_max_delay_of_laws, manifest)
            snapshot["warnings"] = delay_warnings(needed, most)
        return snapshot


def _max_delay_of_laws(manifest: Manifest) -> int | None:
    """A manifest's certificate leaves out this search, which would hold up the run's start."""
    if any(each.own_controller for each in manifest.members.values()):
        return None
    with contextlib.suppress(InputError):
        scenario = Scenario.from_dict(manifest.scenario)
        actual = design_quietly(scenario.with_run(step=manifest.run.step)).actual
        return None if actual is None else actual.max_delay
    return None


def _time(key: str, seconds: float | None, *, zero: bool = False) -> float | None:
    return check_time({key: seconds}, key, zero=zero)


def _json(request: dict[str, Any], token: str) -> bytes:
    return json.dumps(request | {"id": token}).encode()


def plain_value(value: Any, per: str, *, free: bool = False) -> Any:
    """The value as JSON carries it. The coordinator knows the names. `free` allows None."""

    def entry(number: Any) -> float | None:
        return None if free and number is None else check_vector(number, 1, per)[0]

    if isinstance(value, Mapping):
        return {str(name): entry(number) for name, number in value.items()}
    if free and isinstance(value, list | tuple) and any(each is None for each in value):
        return [entry(number) for number in value]
    return check_vector(value, None, per)


def disturbance_value(value: Any, manifest: Manifest | None) -> Any:
    """The value as a list, since agents know no names. Errors name the entries, if we know them."""
    if manifest is None or value is None:
        if isinstance(value, Mapping):
            raise MessageError(
                "only a run's coordinator can tell the names of a disturbance's entries, and none "
                "has: give one number per column of E"
            )
        return value
    names = Names.of(manifest).channels
    if isinstance(value, Mapping):
        entries = {_channel(name, names): number for name, number in value.items()}
        if len(entries) < len(value):
            raise MessageError("value names one entry twice")
        return [entries.get(name, 0.0) for name in names]
    shown = ", ".join(map(repr, names[:12])) + ", …" * (len(names) > 12)
    return check_vector(value, len(names), f"column of E ({shown})")


def _channel(given: object, names: tuple[str, ...]) -> str:
    """The entry with this name. Spaces do not count, nor "process:" where that is unambiguous."""
    if given in names:
        return str(given)
    word = str(given).replace(" ", "")
    found = [
        n for n in names if word in (each.replace(" ", "") for each in (n, n.partition(":")[2]))
    ]
    if len(found) != 1 or not word:
        hint = f"write {' or '.join(map(repr, found))}" if found else suggest(given, names)
        raise MessageError(f"a disturbance has no entry {brief(given)}: {hint}")
    return found[0]
