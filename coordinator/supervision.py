"""Watching a running network for members that come, go and fail.

In real time, the gains are also checked against the graph that is left, and replaced if need be.
"""

import math
from concurrent.futures import Future

from msgspec.structs import replace

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.design import Design, degraded_graph
from h2sync.plan.designing import design_scenario
from h2sync.plan.figures import describe_shut
from h2sync.scenario import Scenario
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.running import Status

from .changes import ChangeQueue, Submit
from .drafts import Draft, amend
from .ending import circumstances, departures, plants_left_out, shut_links
from .requests import Request
from .run_state import DeadEndError, RunState

Edge = tuple[str, str, float]
# Both ends of a link report within a heartbeat of each other; one review should cover both.
_SETTLE = 0.5
# Agents pass the limit within steps of each other, and the first to do so may report last.
_DIVERGENCE_WAIT = 0.3


def _review_graph(
    manifest: Manifest, agents: list[str], edges: list[Edge], *, judge: bool
) -> tuple[list[str], Draft | None]:
    """Warnings on the graph that is left and, with `judge`, new gains if it needs them."""
    scenario, run, latest = Scenario.from_dict(manifest.scenario), manifest.run, manifest.latest

    def with_gains(found: Design, reason: str, **marks: bool) -> Draft:
        draft = amend(manifest, reason, F=found.F.tolist(), G=found.G.tolist())
        certificate = found.to_dict(quick=True) | marks
        return Draft(replace(draft.change, certificate=certificate), draft.scenario)

    if (len(agents), len(edges)) == (len(latest.agents), len(latest.edges)):
        # Gains that were taken over without their certificate may be those of a smaller graph.
        if not (judge and latest.certificate.get("graph_left", not latest.certificate)):
            return [], None
        found = design_scenario(scenario, step=run.step)
        return [], with_gains(found, "the scenario's gains, as the graph is whole again")

    left = degraded_graph.review(
        scenario.plant,
        scenario.graph,
        scenario.design,
        latest.revision.F,
        latest.revision.G,
        agents=agents,
        links=[(j, i, abs(a)) for j, i, a in replace(latest, edges=edges).links],
        step=run.step,
        delay=run.delay,
        judge=judge,
    )
    if left.design is None:
        return left.warnings, None
    return left.warnings, with_gains(left.design, left.reason, graph_left=True)


class GraphWatch:
    """Follows which agents and links are up, and has the gains reviewed when that changes.

    A review counts only if neither the graph nor the revision changed while it was made.
    """

    def __init__(self, state: RunState, changes: ChangeQueue, submit: Submit, now: float) -> None:
        self._state = state
        self._changes = changes
        self._submit = submit
        self._absent: set[str] = set()
        # Reports on the links of these agents may be from before their return.
        self._returned: dict[str, float] = {}
        self._down: set[Edge] = set()
        # An adopted run may have gains for a graph that has since become whole.
        self._changed_at = None if state.manifest.latest.revision.number == 0 else now
        self._review: tuple[Change, Future[tuple[list[str], Draft | None]]] | None = None

    def survey(self, absent: set[str], back: list[str], now: float) -> None:
        """These agents are offline now, and these have just returned."""
        recent = now - 2 * self._state.run.heartbeat
        self._returned = {name: at for name, at in self._returned.items() if at > recent}
        self._returned |= dict.fromkeys(back, now)
        if absent != self._absent:
            self._absent, self._changed_at = absent, now
        self._check_links(now)
        self._check_gains(now)

    def _check_links(self, now: float) -> None:
        state, latest = self._state, self._state.manifest.latest

        def deaf(sender: str, receiver: str) -> bool:
            status = state.roster[receiver].live(now)
            return status is not None and sender in status.links and status.links[sender].down

        def named(edges: set[Edge]) -> str:
            mark = " → " if latest.directed else "–"
            return listing([f"{one}{mark}{other}" for one, other, _ in sorted(edges)], "link")

        unknown = self._absent | self._returned.keys()
        edges = {edge for edge in latest.edges if unknown.isdisjoint(edge[:2])}
        down = {
            (a, b, w) for a, b, w in edges if deaf(a, b) or (not latest.directed and deaf(b, a))
        }
        if lost := down - self._down:
            state.say("warning", f"down: {named(lost)}", now)
        if back := (self._down - down) & edges:
            state.say("info", f"up again: {named(back)}", now)
        if down != self._down:
            self._down, self._changed_at = down, now

    def _check_gains(self, now: float) -> None:
        state, manifest = self._state, self._state.manifest
        if self._changes.busy or manifest.latest.revision.action == "stop":
            self._changed_at = now if self._absent or self._down else self._changed_at
        elif self._review is not None:
            reviewed, job = self._review
            if not job.done():
                return
            self._review = None
            if reviewed is not manifest.latest or self._changed_at is not None:
                self._changed_at = self._changed_at or now
                return
            warnings, draft = job.result()
            for text in warnings:
                state.warn(text, now, again=True)
            if draft is not None:
                self._changes.ask(Request("gains", draft=draft))
            elif not warnings and not self._other_controllers():
                state.say("info", "the gains hold for the graph as it is now", now)
        elif (
            self._changed_at is not None and now > self._changed_at + _SETTLE * state.run.heartbeat
        ):
            self._changed_at = None
            agents = [name for name in manifest.latest.agents if name not in self._absent]
            edges = [
                edge
                for edge in manifest.latest.edges
                if edge not in self._down and self._absent.isdisjoint(edge[:2])
            ]
            judge = not self._other_controllers()
            if agents:
                job = self._submit(lambda: _review_graph(manifest, agents, edges, judge=judge))
                self._review = manifest.latest, job

    def _other_controllers(self) -> bool:
        """Whether the network is one on which a review of the H2 gains can pass no verdict."""
        state, latest = self._state, self._state.manifest.latest
        if latest.laws or latest.leaders or state.run.world:
            return True
        names = latest.agents
        return any(state.roster[name].own_controller_in == state.run.id for name in names)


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
        self._check_world(now)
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

    def _check_world(self, now: float) -> None:
        """A world that has gone is awaited only in lockstep, and only if it can go on."""
        state = self._state
        for name in state.roster.absent(state.manifest.hosts, now):
            saved, away = state.saved(name), now - state.roster[name].heard_at
            gone = f"the world has gone after step {state.reached()}"
            if saved is not None and saved.final:
                continue
            if not state.run.lockstep:
                raise RunError(f"{gone}, and a realtime run cannot go on without it")
            if away > state.run.patience:
                raise RunError(f"{gone}, and stayed away for more than {state.run.patience:g} s")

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
            if nobody_left or now >= self._diverged_at + _DIVERGENCE_WAIT:
                raise self._divergence(*min(grown.items(), key=lambda item: item[1].step))
            return
        self._diverged_at = math.inf
        for name, failure in failures.items():
            text = f"{state.title(name)} stopped: {failure.reason}"
            if not alone or name in state.manifest.hosts:
                raise RunError(text)
            state.say_once(text, now)

    def _divergence(self, name: str, failure: Status) -> RunError:
        found = circumstances(self._state, [name] * failure.limited)
        return DeadEndError(str(found.diverged(name, failure.reason)))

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
