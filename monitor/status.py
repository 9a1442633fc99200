"""The state of a live network, as anyone who listens to its heartbeats can tell it."""

import math
from itertools import chain
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.running import HEARTBEAT, SILENCE, Beacon, Status
from h2sync.wire.messages.topics import Topics


class View:
    """Feed it the messages of `subscriptions`. It needs no coordinator, and publishes nothing."""

    def __init__(self, topics: Topics) -> None:
        self.manifest: Manifest | None = None
        self.ignored = 0
        self.subscriptions = [
            topics.of("coordinator"),
            topics.of("manifest"),
            topics.of("status", "+"),
        ]
        self._topics = topics
        self._beacon: tuple[Beacon, float] | None = None
        self._statuses: dict[str, tuple[Status, float]] = {}

    def feed(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take one message. Those of other topics are skipped, and malformed ones counted."""
        kind, agent = self._topics.split(topic)
        try:
            if kind == "manifest" and payload:
                self.manifest = Manifest.decode(payload)
            elif kind == "coordinator" and not retained:
                beacon, known = Beacon.decode(payload), self.beacon(now)
                if known is None or known.instance == beacon.instance:
                    self._beacon = beacon, now
            elif kind == "status" and not retained:
                status, last = Status.decode(payload), self.status(agent, now)
                room = agent in self._statuses or len(self._statuses) < AGENTS_ON_A_BROKER
                if room and (last is None or last.instance == status.instance):
                    self._statuses[agent] = status, now
        except MessageError:
            self.ignored += 1

    def beacon(self, now: float) -> Beacon | None:
        """The coordinator's latest heartbeat, if it is online."""
        recent = self._beacon is not None and now - self._beacon[1] <= self._silence
        return self.last_beacon if recent else None

    @property
    def last_beacon(self) -> Beacon | None:
        """The coordinator's latest heartbeat, however old, unless it has said that it is gone."""
        return self._beacon[0] if self._beacon and self._beacon[0].phase != "offline" else None

    def status(self, agent: str, now: float) -> Status | None:
        """An agent's latest heartbeat, if it is online."""
        status, heard_at = self._statuses.get(agent, (None, -math.inf))
        gone = status is None or status.phase in ("offline", "failed")
        return None if gone or now - heard_at > self._silence else status

    @property
    def heartbeat(self) -> float:
        """The seconds between heartbeats, which are more in a large network."""
        if (beacon := self.last_beacon) is not None:
            return beacon.heartbeat
        return self.manifest.run.heartbeat if self.manifest else HEARTBEAT

    @property
    def _silence(self) -> float:
        return SILENCE * self.heartbeat

    def halted(self, now: float) -> bool:
        """Whether an agent that is online is holding a halt."""
        held = (name for name, (status, _) in self._statuses.items() if status.halted)
        return any(self.status(name, now) for name in held)

    def knows(self, agent: str) -> bool:
        """Whether an agent has ever been heard."""
        return agent in self._statuses

    def live_manifest(self, now: float) -> Manifest | None:
        """The manifest, unless it is one that a dead run has left behind."""
        if (manifest := self.manifest) is None:
            return None
        statuses = (self.status(agent, now) for agent in self._statuses)
        speakers = chain[Beacon | Status | None]([self.beacon(now)], statuses)
        return manifest if any(each and each.run == manifest.run.id for each in speakers) else None

    def complete(self, now: float) -> bool:
        """Whether the coordinator and every agent of its run have been heard."""
        manifest = self.live_manifest(now)
        if manifest is None or self.beacon(now) is None:
            return False
        return all(self.status(agent, now) for agent in (*manifest.latest.agents, *manifest.hosts))

    def snapshot(self, now: float) -> dict[str, Any]:
        """What `h2sync status --json` prints."""
        manifest, beacon = self.live_manifest(now), self.beacon(now)
        run = manifest.run if manifest else None
        hosts = self.manifest.hosts if self.manifest else []
        heard = [name for name in self._statuses if self.status(name, now) and name not in hosts]
        names = dict.fromkeys([*(manifest.latest.agents if manifest else ()), *sorted(heard)])
        statuses = {name: self.status(name, now) for name in names}
        links = [
            {
                "from": sender,
                "to": name,
                "missed": link.missed,
                "discarded": link.discarded,
                "down": link.down,
                "shut": link.shut,
                "latency": link.latency,
                "worst_latency": link.worst,
                "delay_needed": _cover(link.worst, manifest, sender, name) if manifest else None,
            }
            for name, status in statuses.items()
            for sender, link in (status.links.items() if status else ())
        ]
        latest = manifest.latest if manifest else None
        needs = [link["delay_needed"] for link in links if isinstance(link["delay_needed"], int)]
        needed, most = max(needs, default=None), _max_delay(latest.certificate) if latest else None
        return {
            "network": self._topics.network,
            "coordinator": beacon.phase if beacon else "offline",
            "run": run and run.id,
            "clock": run and run.clock,
            "step": run and run.step,
            "delay": run and run.delay,
            "delay_needed": needed,
            "max_delay": most,
            "revision": manifest and manifest.latest.revision.number,
            "directed": latest and latest.directed,
            "leader": latest and latest.leader,
            "leaders": list(latest.all_leaders) if latest else [],
            "pinned": dict(latest.pinned) if latest else {},
            "unreached": _unreached(latest, statuses) if latest else [],
            "agents": {name: self._describe(name, status) for name, status in statuses.items()},
            "world": next((self._describe(name, self.status(name, now)) for name in hosts), None)
            if manifest
            else None,
            "links": links,
            "warnings": delay_warnings(needed, most),
        }

    def _describe(self, name: str, status: Status | None) -> dict[str, Any]:
        last = self._statuses[name][0] if name in self._statuses else None
        failed = last is not None and last.phase == "failed"
        return {
            "online": status is not None,
            "phase": status.phase if status else "failed" if failed else "offline",
            "halted": last is not None and last.halted and (failed or status is not None),
            "reason": last.reason if last and failed else None,
            **{
                key: getattr(status, key, None)
                for key in (
                    "step",
                    "ignored",
                    "dropped",
                    "limited",
                    "plant",
                    "controller",
                    "process",
                )
            },
            **{key: getattr(status, key, None) for key in ("lateness", "worst_lateness")},
            "awaited": sorted({*status.awaited, *status.unheard}) if status else [],
        }


def _unreached(change: Change, statuses: dict[str, Status | None]) -> list[str]:
    """The agents that are online, but that no sample of the leader or the reference reaches."""
    online = {name: status for name in change.agents if (status := statuses[name])}
    sources = change.all_leaders or [name for name, _ in change.pinned]
    front = [name for name in sources if name in online]
    reached = set(front)
    while front:
        for name, _ in change.listeners[sender := front.pop()]:
            link = online[name].links.get(sender) if name in online else None
            if name in online and name not in reached and not (link and link.down):
                reached.add(name)
                front.append(name)
    return [name for name in online if name not in reached] if sources else []


def _cover(latency: float | None, manifest: Manifest, sender: str, receiver: str) -> int | None:
    """The smallest delay with which a sample that takes `latency` on this link is in time."""
    if latency is None:
        return None
    run, law = manifest.run, manifest.latest.law(receiver)
    own = run.links.faults(sender, receiver).delay if run.links else 0
    spare = 0 if law is not None and law.same_step else 1
    return max(1 - spare, math.ceil(min(latency / run.step, 1e18)) - spare - own)


def delay_warnings(needed: int | None, most: int | None) -> list[str]:
    """A sentence if the delay that would cover the latency is more than the design bears."""
    if needed is None or most is None or needed <= most:
        return []
    return [
        f"delay = {needed} is unstable, since the design bears at most {most}: lower the gains or "
        "the latency, or keep a shorter delay and let late samples be missed"
    ]


def _max_delay(certificate: dict[str, Any]) -> int | None:
    """The largest stable delay of the H2 controller, if all agents run that and it has a limit."""
    found = None if certificate.get("uncovered") else certificate.get("max_delay")
    return found if isinstance(found, int) else None
