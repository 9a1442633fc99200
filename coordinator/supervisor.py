"""Watching a running network for members and links that come and go."""

from concurrent.futures import Future

from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import HEARTBEAT, SILENCE

from .change_queue import ChangeQueue, Request, Submit
from .drafts import Draft, Edge, review
from .outcome import caveats, diverged, plants_left_out
from .run_state import RunState

# Both ends of a link report within a heartbeat of each other; one review should cover both.
_SETTLE = 0.5


class Supervisor:
    """In lockstep, ends a run that cannot go on. In real time, fits the gains to the graph."""

    def __init__(self, ledger: RunState, steward: ChangeQueue, submit: Submit, now: float) -> None:
        self._ledger = ledger
        self._steward = steward
        self._submit = submit
        self._absent: set[str] = set()
        # Reports on the links of these agents may be from before their return.
        self._returned: dict[str, float] = {}
        self._said: set[str] = set()
        self._moved = (-1, now)
        self._down: set[Edge] = set()
        self._changed_at: float | None = (
            None if ledger.manifest.latest.revision.number == 0 else now
        )
        self._review: tuple[Manifest, Future[tuple[list[str], Draft | None]]] | None = None
        self._trusted_from = now

    def reconnected(self, now: float) -> None:
        """We were cut off, so for a while silence says nothing about the agents."""
        self._trusted_from = now + SILENCE
        self._moved = (-1, now)

    def tick(self, now: float) -> None:
        """Look at the network, and raise `RunError` if the run cannot go on."""
        ledger = self._ledger
        members = ledger.members()
        self._check_failures(members, now)
        for text in (*caveats(ledger), *plants_left_out(ledger)):
            self._once(text, now)
        if now < self._trusted_from:
            return
        absent = set(
            ledger.roster.absent(
                members if ledger.run.lockstep else ledger.manifest.latest.agents, now
            )
        )
        if gone := [name for name in members if name in absent and name not in self._absent]:
            ledger.say("warning", f"offline: {listing(gone, 'agent')}", now)
        if back := [name for name in members if name in self._absent and name not in absent]:
            ledger.say("info", f"online again: {listing(back, 'agent')}", now)
        self._returned = {
            name: at for name, at in self._returned.items() if now < at + 2 * HEARTBEAT
        } | dict.fromkeys(back, now)
        if gone or back:
            self._changed_at = now
        self._absent = absent
        if ledger.run.lockstep:
            self._check_patience(members, now)
        else:
            self._check_links(now)
            self._check_gains(now)

    def _once(self, text: str, now: float) -> None:
        if text not in self._said and len(self._said) < 1000:
            self._said.add(text)
            self._ledger.say("warning", text, now)

    def _check_failures(self, members: list[str], now: float) -> None:
        ledger = self._ledger
        failures = {name: failure for name in members if (failure := ledger.roster[name].failure)}
        for name, failure in failures.items():
            text = f"agent {name} stopped: {failure.reason}"
            if failure.diverged:
                growth = ledger.manifest.latest.certificate.get("growth") or 0
                raise diverged(
                    name, failure.reason, growth, bool(caveats(ledger)) or failure.limited
                )
            if ledger.run.lockstep or len(failures) == len(members):
                raise RunError(text)
            self._once(text, now)

    def _check_patience(self, members: list[str], now: float) -> None:
        ledger, patience = self._ledger, self._ledger.run.patience
        if away := [
            name for name in sorted(self._absent) if now - ledger.roster[name].heard_at > patience
        ]:
            raise RunError(f"{listing(away, 'agent')} stayed away for more than {patience:g} s")
        statuses = {name: status for name in members if (status := ledger.roster[name].live(now))}
        total = sum(status.step for status in statuses.values())
        if total != self._moved[0] or self._absent or self._steward.busy:
            self._moved = total, now
        elif now - self._moved[1] > max(patience, 2 * SILENCE):
            name, slowest = min(
                statuses.items(), key=lambda item: (not item[1].awaited, item[1].step)
            )
            raise RunError(
                f"it has stood still for {now - self._moved[1]:.0f} s: agent {name} gets no sample "
                f"from {listing(slowest.awaited, 'agent') or 'its neighbours'}. "
                "Check the broker's ACL"
            )

    def _check_links(self, now: float) -> None:
        ledger = self._ledger

        def deaf(one: str, other: str) -> bool:
            status = ledger.roster[one].live(now)
            return status is not None and other in status.links and status.links[other].down

        unknown = self._absent | self._returned.keys()
        edges = [edge for edge in ledger.manifest.latest.edges if not unknown & set(edge[:2])]
        down = {edge for edge in edges if deaf(edge[0], edge[1]) or deaf(edge[1], edge[0])}
        if lost := sorted(down - self._down):
            ledger.say("warning", f"down: {listing([f'{a}–{b}' for a, b, _ in lost], 'link')}", now)
        if back := sorted((self._down - down) & set(edges)):
            ledger.say(
                "info", f"up again: {listing([f'{a}–{b}' for a, b, _ in back], 'link')}", now
            )
        if down != self._down:
            self._down, self._changed_at = down, now

    def _check_gains(self, now: float) -> None:
        ledger, manifest = self._ledger, self._ledger.manifest
        if self._steward.busy or manifest.latest.revision.action == "stop":
            self._changed_at = now if self._absent or self._down else self._changed_at
        elif self._review is not None:
            reviewed, job = self._review
            if not job.done():
                return
            self._review = None
            if reviewed is not manifest or self._changed_at is not None:
                self._changed_at = self._changed_at or now
                return
            warnings, draft = job.result()
            for text in warnings:
                ledger.say("warning", text, now)
            if draft is not None:
                self._steward.ask(Request("gains", draft=draft))
            elif not warnings:
                ledger.say("info", "the gains hold for the graph as it is now", now)
        elif self._changed_at is not None and now > self._changed_at + _SETTLE:
            self._changed_at = None
            agents = [name for name in manifest.latest.agents if name not in self._absent]
            edges = [
                edge
                for edge in manifest.latest.edges
                if edge not in self._down and not self._absent & set(edge[:2])
            ]
            if agents:
                self._review = manifest, self._submit(lambda: review(manifest, agents, edges))
