"""The state of a live network, as anyone who listens to its heartbeats can tell it."""

import math
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.common.limits import AGENTS_ON_A_BROKER
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import SILENCE, Beacon, Status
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
        beacon, heard_at = self._beacon or (None, -math.inf)
        return (
            beacon if beacon and beacon.phase != "offline" and now - heard_at <= SILENCE else None
        )

    def status(self, agent: str, now: float) -> Status | None:
        """An agent's latest heartbeat, if it is online."""
        status, heard_at = self._statuses.get(agent, (None, -math.inf))
        gone = status is None or status.phase in ("offline", "failed") or now - heard_at > SILENCE
        return None if gone else status

    def knows(self, agent: str) -> bool:
        """Whether an agent has ever been heard."""
        return agent in self._statuses

    def live_manifest(self, now: float) -> Manifest | None:
        """The manifest, unless it is one that a dead run has left behind."""
        speakers = [self.beacon(now), *(self.status(agent, now) for agent in self._statuses)]
        runs = {speaker.run for speaker in speakers if speaker}
        return self.manifest if self.manifest and self.manifest.run.id in runs else None

    def complete(self, now: float) -> bool:
        """Whether the coordinator and every agent of its run have been heard."""
        manifest = self.live_manifest(now)
        if manifest is None or self.beacon(now) is None:
            return False
        return all(self.status(agent, now) for agent in manifest.latest.agents)

    def snapshot(self, now: float) -> dict[str, Any]:
        """What `h2sync status --json` prints."""
        manifest, beacon = self.live_manifest(now), self.beacon(now)
        run = manifest.run if manifest else None
        heard = [agent for agent in self._statuses if self.status(agent, now)]
        names = dict.fromkeys([*(manifest.latest.agents if manifest else ()), *sorted(heard)])
        statuses = {name: self.status(name, now) for name in names}
        links = [
            {
                "from": sender,
                "to": name,
                "missed": link.missed,
                "down": link.down,
                "latency": link.latency,
                "worst_latency": link.worst,
                "delay_needed": _cover(link.worst, run.step) if run else None,
            }
            for name, status in statuses.items()
            for sender, link in (status.links.items() if status else ())
        ]
        needs = [link["delay_needed"] for link in links if isinstance(link["delay_needed"], int)]
        return {
            "network": self._topics.network,
            "coordinator": beacon.phase if beacon else "offline",
            "run": run and run.id,
            "clock": run and run.clock,
            "step": run and run.step,
            "delay": run and run.delay,
            "delay_needed": max(needs, default=None),
            "revision": manifest and manifest.latest.revision.number,
            "agents": {name: self._describe(name, status) for name, status in statuses.items()},
            "links": links,
        }

    def _describe(self, name: str, status: Status | None) -> dict[str, Any]:
        last = self._statuses[name][0] if name in self._statuses else None
        failed = last is not None and last.phase == "failed"
        return {
            "online": status is not None,
            "phase": status.phase if status else "failed" if failed else "offline",
            "reason": last.reason if last and failed else None,
            **{
                key: getattr(status, key, None)
                for key in ("step", "ignored", "dropped", "limited", "plant", "process")
            },
            **{key: getattr(status, key, None) for key in ("lateness", "worst_lateness")},
            "awaited": sorted({*status.awaited, *status.unheard}) if status else [],
        }


def _cover(latency: float | None, step: float) -> int | None:
    """The smallest delay with which a sample that takes `latency` is in time."""
    return None if latency is None else max(0, math.ceil(min(latency / step, 1e18)) - 1)
