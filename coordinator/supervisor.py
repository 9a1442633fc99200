"""Watching a running network for members that come, go and fail."""

import math

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.plan.compile import common_growth
from h2sync.plan.figures import DeadEndError, describe_shut, diverged
from h2sync.wire.messages.running import Status

from .caveats import departures, plants_left_out, shut_links
from .change_queue import ChangeQueue, Submit
from .graph_watch import GraphWatch
from .run_state import RunState

# Agents pass the limit within steps of each other, and the first to do so may report last.
_LAST_WORDS = 0.3


class Supervisor:
    """In lockstep, ends a run that cannot go on. In real time, has the gains fit the graph."""

    def __init__(self, state: RunState, changes: ChangeQueue, submit: Submit, now: float) -> None:
        self._state = state
        self._changes = changes
        self._graph = GraphWatch(state, changes, submit, now)
        self._shut: set[str] = set()
        self._absent: set[str] = set()
        self._moved = (-1, now)
        self._trusted_from = now
        self._diverged_at = math.inf
        self._departures: dict[str, tuple[str, float]] = {}

    def reconnected(self, now: float) -> None:
        """We were cut off, so for a while silence says nothing about the agents."""
        self._trusted_from = now + self._state.roster.silence
        self._moved = (-1, now)

    def survey(self, now: float) -> None:
        """Look at the network, and raise `RunError` if the run cannot go on."""
        state = self._state
        members, lockstep = state.members(), state.run.lockstep
        self._check_failures(members, now)
        self._tell_departures(now)
        if state.run.links and state.run.links.max_difference:
            self._tell_shut_links(now)
        if now < self._trusted_from or self._diverged_at <= now:
            return
        absent = set(
            state.roster.absent(members if lockstep else state.manifest.latest.agents, now)
        )
        if gone := [name for name in members if name in absent and name not in self._absent]:
            state.say("warning", f"offline: {listing(gone, 'agent')}", now)
            state.note_misses(gone)
        if back := [name for name in members if name in self._absent and name not in absent]:
            state.say("info", f"online again: {listing(back, 'agent')}", now)
        self._absent = absent
        if lockstep:
            self._check_patience(members, now)
        else:
            self._graph.survey(absent, back, now)

    def _tell_departures(self, now: float) -> None:
        """Say each kind when it first shows, and its growing list of agents only now and then."""
        state = self._state
        for text in (*departures(state, unforeseen=True), *plants_left_out(state)):
            kind = text.partition(" at agent")[0]
            said, at = self._departures.get(kind, ("", -math.inf))
            if text != said and now > at + 10 * state.run.heartbeat:
                self._departures[kind] = text, now
                state.say_once(text, now)

    def _tell_shut_links(self, now: float) -> None:
        state = self._state
        shut = shut_links(state)
        for text in describe_shut(shut - self._shut):
            state.say("warning", text, now)
        self._shut |= shut

    def _check_failures(self, members: list[str], now: float) -> None:
        state = self._state
        failures = {name: failure for name in members if (failure := state.roster[name].failure)}
        nobody_left = len(failures) == len(members)
        # In real time, one agent's wild signals stop that agent alone.
        alone = not state.run.lockstep and not nobody_left
        grown = {
            n: each for n, each in failures.items() if each.diverged and not (each.wild and alone)
        }
        if grown:
            self._diverged_at = min(self._diverged_at, now)
            if nobody_left or now >= self._diverged_at + _LAST_WORDS:
                raise self._divergence(*min(grown.items(), key=lambda item: item[1].step))
            return
        self._diverged_at = math.inf
        for name, failure in failures.items():
            text = f"agent {name} stopped: {failure.reason}"
            if not alone:
                raise RunError(text)
            state.say_once(text, now)

    def _divergence(self, name: str, failure: Status) -> RunError:
        state, latest = self._state, self._state.manifest.latest
        course = latest.revision.course or state.run.course
        growth = common_growth(latest.certificate.get("growth") or 0, course)
        departed = bool(departures(state)) or failure.limited
        return DeadEndError(str(diverged(name, failure.reason, growth, departed)))

    def _check_patience(self, members: list[str], now: float) -> None:
        roster, patience = self._state.roster, self._state.run.patience
        if away := [n for n in sorted(self._absent) if now - roster[n].heard_at > patience]:
            raise RunError(f"{listing(away, 'agent')} stayed away for more than {patience:g} s")
        statuses = {name: status for name in members if (status := roster[name].live(now))}
        total = sum(status.step for status in statuses.values())
        idle = any(status.phase == "idle" for status in statuses.values())
        if total != self._moved[0] or self._absent or self._changes.busy:
            self._moved = total, now
        # An agent that is refused its plan ends the run first, with the better reason.
        elif now - self._moved[1] > max(patience, 2 * roster.silence) + idle * roster.silence:
            name, slowest = min(
                statuses.items(), key=lambda item: (not item[1].awaited, item[1].step)
            )
            raise RunError(
                f"it has stood still for {now - self._moved[1]:.0f} s: agent {name} gets no sample "
                f"from {listing(slowest.awaited, 'agent') or 'its neighbours'}. "
                "Check the broker's ACL"
            )
