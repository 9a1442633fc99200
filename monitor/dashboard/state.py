"""All that the dashboard knows of a network. It has no sockets and no clock."""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.running import SILENCE, Answer, Notice, Scheduled, Telemetry
from h2sync.wire.messages.topics import Topics

from ..halting import Confirmations
from ..status import View
from ..timeline import pairs
from .series import Curves, batch_sending

_LOSSY_FOR = 3.0
_WORST_FIRST = ("down", "shut", "lossy", "up", "absent")
_LENGTH = 100
_NAMED = 3
_LONGEST_TEXT = 1000
_HEALTH_EVERY = 0.5
# No agent gets this many steps ahead of its own latest status.
_ABSURD_LEAP = 1_000_000


class Health:
    """The health of one run's agents and links. The run was first heard of at `began_at`."""

    def __init__(self, view: View, began_at: float) -> None:
        self._view, self._began_at = view, began_at
        self._missed: dict[tuple[str, str], int] = {}
        self._missed_at: dict[tuple[str, str], float] = {}
        self._absent: set[tuple[str, str]] = set()
        self._sending: dict[str, tuple[int, int]] = {}

    def note(self, agent: str, batch: Telemetry, senders: Iterable[str], now: float) -> None:
        """Take what an agent's telemetry says of its sending, and of its links from `senders`."""
        last, absent = batch.step + batch.count - 1, batch.absent or {}
        for sender in senders:
            if sender in batch.missed:
                self._missed_at[sender, agent] = now
            if last in absent.get(sender, ()):
                self._absent.add((sender, agent))
            else:
                self._absent.discard((sender, agent))
        steps, unsent = self._sending.get(agent, (0, 0))
        self._sending[agent] = steps + batch.count, unsent + int((~batch_sending(batch)).sum())

    def table(self, latest: Change | None, now: float) -> dict[str, Any]:
        """The table for the page. `links` are in the order of `pairs`, each for both ways."""
        snapshot = self._view.snapshot(now)
        unreached = set(snapshot["unreached"])
        agents = {
            name: self._agent(name, snapshot["agents"].get(name), name in unreached, now)
            for name in (latest.agents if latest else snapshot["agents"])
        }
        gone = {name for name in agents if agents[name]["phase"] in ("offline", "failed")}
        ends = {(link["from"], link["to"]): link for link in snapshot["links"]}
        # An agent's counts stand when it goes offline.
        self._missed |= {key: end["missed"] for key, end in ends.items()}
        directions = {
            link[:2]: self._direction(link[:2], ends.get(link[:2], {}), gone, now)
            for link in (latest.links if latest else ())
        }
        for (_, receiver), each in directions.items():
            agents[receiver]["missed"] += each["missed"]
        links = []
        for pair in pairs(latest) if latest else ():
            both = [directions[key] for key in (pair, pair[::-1]) if key in directions]
            states = [each["state"] for each in both] or ["up" if gone.isdisjoint(pair) else "down"]
            links.append(
                {
                    "state": min(states, key=_WORST_FIRST.index).replace("shut", "down"),
                    "missed": sum(each["missed"] for each in both),
                    "latency": max((each["latency"] or 0 for each in both), default=0) or None,
                }
            )
        return {
            "coordinator": snapshot["coordinator"],
            "agents": agents,
            "links": links,
            "directions": list(directions.values()),
            "missed": sum(self._missed.values()),
        }

    def _direction(
        self, link: tuple[str, str], end: dict[str, Any], gone: set[str], now: float
    ) -> dict[str, Any]:
        holds = {
            "down": end.get("down") or not gone.isdisjoint(link),
            "shut": end.get("shut"),
            "absent": link in self._absent,
            "lossy": now < self._missed_at.get(link, -math.inf) + _LOSSY_FOR,
        }
        return {
            "from": link[0],
            "to": link[1],
            "state": next((state for state in holds if holds[state]), "up"),
            "missed": self._missed.get(link, 0),
            "latency": end.get("latency"),
            "worst": end.get("worst_latency"),
        }

    def _agent(
        self, name: str, known: dict[str, Any] | None, unreached: bool, now: float
    ) -> dict[str, Any]:
        agent = known or {"phase": "offline"}
        # Heartbeats take a moment to come round, which is no sign of trouble.
        early = now < self._began_at + SILENCE * self._view.heartbeat
        if early and agent["phase"] == "offline" and not self._view.knows(name):
            agent = {"phase": "unknown"}
        unreached = unreached and not early and agent["phase"] == "running"
        notes = [agent.get(key) for key in ("reason", "plant", "controller")]
        notes += ["input limit reached"] * bool(agent.get("limited")) + ["cut off"] * unreached
        steps, unsent = self._sending.get(name, (0, 0))
        return {
            "phase": agent["phase"],
            "notes": [*filter(None, notes)],
            "unreached": unreached,
            "halted": bool(agent.get("halted")),
            "lateness": agent.get("lateness"),
            "sent": 1 - unsent / steps if steps else None,
            "missed": 0,
        }


@dataclass
class _Entry:
    level: str
    text: str
    time: float | None
    noted_at: float
    agents: dict[str, None] = field(default_factory=dict)


class Log:
    """The events on the page. What many agents report at once becomes one line.

    `serial` counts the changes.
    """

    def __init__(self) -> None:
        self.serial = 0
        self._entries: deque[_Entry] = deque(maxlen=_LENGTH)

    def add(
        self, level: str, text: str, time: float | None, now: float, agent: str | None = None
    ) -> None:
        """Note an event. `time` is in seconds of the run, where that is known."""
        self.serial += 1
        text = text[:_LONGEST_TEXT]
        entry = _Entry(level, text, time, now, {agent: None} if agent else {})
        if self._entries and _together(self._entries[-1], entry):
            self._entries[-1].agents |= entry.agents
        else:
            self._entries.append(entry)

    def lines(self) -> list[dict[str, Any]]:
        """The events, newest first."""
        return [
            {"level": entry.level, "time": entry.time, "text": _who(entry) + entry.text}
            for entry in reversed(self._entries)
        ]


def describe(disturbance: Scheduled, step: float, names: Sequence[str]) -> str:
    """A disturbance in a few words, by the `names` of its entries if there are any."""
    if disturbance.kind == "clear":
        return "disturbances cleared"
    text = f"{disturbance.kind} [{', '.join(f'{entry:g}' for entry in disturbance.value)}]"
    if len(names) == len(disturbance.value) and any(disturbance.value):
        entries = zip(names, disturbance.value, strict=True)
        acting = ", ".join(f"{value:g} on “{name}”" for name, value in entries if value)
        text = f"{disturbance.kind} of {acting}"
    if disturbance.frequency is not None:
        text += f" at {disturbance.frequency:g} Hz"
    if disturbance.kind != "impulse" and disturbance.end is not None:
        text += f" for {(disturbance.end - disturbance.first) * step:g} s"
    return text


def _together(earlier: _Entry, later: _Entry) -> bool:
    """Whether other agents say the same at the same moment."""
    others = bool(earlier.agents and later.agents and later.agents.keys() - earlier.agents)
    same = (earlier.level, earlier.text) == (later.level, later.text)
    apart = abs((later.time or 0) - (earlier.time or 0))
    return others and same and apart < 0.2 and later.noted_at < earlier.noted_at + 1


def _who(entry: _Entry) -> str:
    names = list(entry.agents)
    if len(names) > _NAMED:
        return f"{len(names):,} agents: "
    return f"agent{'s' * (len(names) > 1)} {', '.join(names)}: " if names else ""


class NetworkState:
    """Feed it the messages of `subscriptions`. It keeps a run on show until the next begins."""

    def __init__(self, topics: Topics) -> None:
        self.topics = topics
        self.manifest: Manifest | None = None
        self.curves: Curves | None = None
        self.log = Log()
        self._answers: dict[object, list[Answer]] = {}
        self._halts: list[Confirmations] = []
        self._view = View(topics)
        self._ending: tuple[str, str] | None = None
        self._result: Result | None = None
        self._health: dict[str, Any] = {}
        self._health_at = self._began_at = -math.inf
        self._monitor = Health(self._view, -math.inf)
        self._channels: tuple[str, ...] = ()
        self.subscriptions = [
            *self._view.subscriptions,
            *(topics.of(kind) for kind in ("log", "result")),
            *(topics.of(kind, "+") for kind in ("telemetry", "event")),
        ]

    @property
    def over(self) -> bool:
        """Whether the run on show has ended."""
        return self._ending is not None

    @contextlib.contextmanager
    def expecting(self, token: str) -> Iterator[list[Answer]]:
        """A list that gets the answer to the request with this id."""
        try:
            yield self._answers.setdefault(token, [])
        finally:
            del self._answers[token]

    @contextlib.contextmanager
    def confirming_halt(self) -> Iterator[Confirmations]:
        """Collects the agents' answers to a halt."""
        self._halts.append(heard := Confirmations(True))
        try:
            yield heard
        finally:
            self._halts.remove(heard)

    def feed(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take one message. A malformed one is skipped."""
        kind, agent = self.topics.split(topic)
        self._view.feed(topic, payload, retained, now)
        if retained:
            # It may be all that is left of a dead run. A manifest counts once its run is heard.
            return
        for heard in self._halts:
            heard.feed(kind, agent, payload)
        try:
            if kind == "telemetry":
                self._on_telemetry(agent, Telemetry.decode(payload), now)
            elif kind == "manifest" and payload:
                self._follow(self._view.manifest, now)
            elif kind == "coordinator":
                self._on_beacon(now)
            elif kind == "event":
                self._on_answer(agent, Answer.decode(payload), now)
            elif kind == "reply":
                self._deliver(Answer.decode(payload))
            elif kind == "log":
                notice = Notice.decode(payload)
                self.log.add(notice.level, notice.text, self._time(notice.run, notice.step), now)
            elif kind == "result":
                self._on_result(Result.decode(payload), now)
        except MessageError:
            self._view.ignored += 1

    def summary(self, now: float) -> dict[str, Any]:
        """The phase (waiting, starting, running, stale, done or failed), and the latest figures."""
        table: dict[str, Any] = {"network": self.topics.network, "phase": "waiting"}
        table["halted"] = self._view.halted(now)
        if self.manifest is None or self.curves is None:
            return table
        beacon, heard_at = self._view.beacon(now), self.curves.heard_at
        run, silence = self.manifest.run, now - (heard_at or self._began_at)
        table |= {"step": self.curves.frontier(now), "silence": silence}
        if self._ending is not None:
            table["phase"], table["reason"] = self._ending
        elif heard_at is None and beacon is not None and beacon.phase != "running":
            table["phase"] = "starting"
        else:
            patience = SILENCE * self._view.heartbeat + 2 * run.report_after
            late = silence > patience + (0 if run.lockstep else run.step)
            table["phase"] = "stale" if late else "running"
        if self._result is not None:
            table |= {"step": self._result.steps, "disagreement": self._result.disagreement}
            table["tracking_error"] = self._result.tracking_error
        return table

    def health(self, now: float) -> dict[str, Any]:
        """Each agent's and each link's health. It is the same object for as long as it holds."""
        if now >= self._health_at + _HEALTH_EVERY:
            if self._view.manifest is not self.manifest:
                self._follow(self._view.live_manifest(now), now)
            self._health_at = now
            if self._ending is None:
                self._health = self._health_table(now)
        return self._health

    def _health_table(self, now: float) -> dict[str, Any]:
        return self._monitor.table(self.manifest.latest if self.manifest else None, now)

    def _follow(self, manifest: Manifest | None, now: float) -> None:
        if manifest is None or manifest is self.manifest:
            return
        try:
            if self.curves and self.manifest and manifest.run.is_same(self.manifest.run):
                self.curves.revise(manifest)
            else:
                self.curves, self.log = Curves(manifest), Log()
                self._ending = self._result = None
                self._began_at, self._monitor = now, Health(self._view, now)
                names = self.curves.timeline.names
                self._channels = names.channels if names.given("d") else ()
        except ValueError:
            return
        self.manifest, self._health_at = manifest, -math.inf

    def _on_telemetry(self, agent: str, batch: Telemetry, now: float) -> None:
        if self._view.manifest is not None and batch.run == self._view.manifest.run.id:
            self._follow(self._view.manifest, now)
        if self.manifest is None or self.curves is None:
            return
        status = self._view.status(agent, now)
        if status and status.run == batch.run and batch.step > status.step + _ABSURD_LEAP:
            return
        fresh = max(batch.step, self.curves.reached(agent))
        if not self.curves.add(agent, batch, now):
            return
        heard = dict(self.manifest.latest.neighbours.get(agent, ()))
        self._monitor.note(agent, batch, heard, now)
        step = self.manifest.run.step
        for each in batch.disturbances:
            if fresh <= each.first < batch.step + batch.count:
                text = describe(each, step, self._channels)
                self.log.add("disturbance", text, each.first * step, now, agent)

    def _on_beacon(self, now: float) -> None:
        beacon, known = self._view.beacon(now), self._view.manifest
        if beacon is None or known is None or beacon.run != known.run.id:
            return
        self._follow(known, now)
        if beacon.phase in ("done", "failed"):
            self._end(beacon.phase, beacon.reason, now)

    def _deliver(self, answer: Answer) -> None:
        if self._answers.get(answer.id) == []:
            self._answers[answer.id].append(answer)

    def _on_answer(self, agent: str, answer: Answer, now: float) -> None:
        self._deliver(answer)
        if not answer.accepted:
            time = self._time(answer.run, self.curves.reached(agent) if self.curves else 0)
            self.log.add("warning", f"disturbance refused: {answer.reason}", time, now, agent)

    def _on_result(self, result: Result, now: float) -> None:
        if self.manifest is None or result.run != self.manifest.run.id or self._result:
            return
        self._result = result
        aim = "the goal" if result.has_goal else "their mean"
        text = (
            f"the run is over: after {result.steps:,} steps, {len(result.x):,} agents are within "
            f"{result.disagreement:.3g} of {aim}"
        )
        self.log.add("info", text, self._time(result.run, result.steps), now)
        self._end("done", "", now)

    def _end(self, phase: str, reason: str, now: float) -> None:
        """Freeze the health, because agents that leave a finished run are not in trouble."""
        if self._ending is not None:
            return
        self._ending, self._health = (phase, reason), self._health_table(now)
        if self._result is not None:
            self._health["missed"] = self._result.missed
            for name, agent in self._health["agents"].items():
                agent["phase"] = "done" if name in self._result.x else "offline"
                if reason := self._result.stopped.get(name, ""):
                    agent |= {"phase": "failed", "notes": [reason]}

    def _time(self, run: str | None, step: int) -> float | None:
        known = self.manifest
        return step * known.run.step if known and known.run.id == run else None
