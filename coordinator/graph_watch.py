"""In real time: following the graph as agents and links drop out, and having its gains judged."""

from concurrent.futures import Future

from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Change

from .change_queue import ChangeQueue, Submit
from .drafts import Draft
from .requests import Request
from .review import Edge, review
from .run_state import RunState

# Both ends of a link report within a heartbeat of each other; one review should cover both.
_SETTLE = 0.5


class GraphWatch:
    """A review counts only if neither the graph nor the revision changed while it was made."""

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
                job = self._submit(lambda: review(manifest, agents, edges, judge=judge))
                self._review = manifest.latest, job

    def _other_controllers(self) -> bool:
        """Whether some agent runs a law on which the design can pass no verdict."""
        state = self._state
        names = state.manifest.latest.agents
        return any(state.roster[name].own_controller_in == state.run.id for name in names)
