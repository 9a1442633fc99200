"""How each agent and each link of a run is doing."""

import math
from collections.abc import Iterable
from typing import Any

from h2sync.wire.messages.manifest import Change
from h2sync.wire.messages.running import SILENCE

from ..plans import pairs
from ..view import View

_LOSSY_FOR = 3.0


class Health:
    """For one run, which was first heard of at `began_at`."""

    def __init__(self, view: View, began_at: float) -> None:
        self._view, self._began_at = view, began_at
        self._missed: dict[tuple[str, str], int] = {}
        self._missed_at: dict[frozenset[str], float] = {}

    def note_misses(self, agent: str, senders: Iterable[str], now: float) -> None:
        """Telemetry says that `agent` has just missed samples of these."""
        self._missed_at |= {frozenset((agent, sender)): now for sender in senders}

    def survey(self, latest: Change | None, now: float) -> dict[str, Any]:
        """The table for the page. Its links are in the order of `pairs`."""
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
        links = []
        for pair in pairs(latest) if latest else ():
            both = [ends[key] for key in (pair, pair[::-1]) if key in ends]
            lossy = now < self._missed_at.get(frozenset(pair), -math.inf) + _LOSSY_FOR
            down = not gone.isdisjoint(pair) or any(end["down"] or end["shut"] for end in both)
            links.append(
                {
                    "state": "down" if down else "lossy" if lossy else "up",
                    "missed": sum(self._missed.get(key, 0) for key in (pair, pair[::-1])),
                    "latency": max((end["latency"] or 0 for end in both), default=0) or None,
                }
            )
        return {
            "coordinator": snapshot["coordinator"],
            "agents": agents,
            "links": links,
            "missed": sum(self._missed.values()),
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
        return {"phase": agent["phase"], "notes": [*filter(None, notes)], "unreached": unreached}
