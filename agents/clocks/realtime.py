"""The realtime clock: step k happens at start + k·h, with whatever samples have come."""

import math

from h2sync.wire.messages.plan import Plan

from ..checkpoint import Saved
from ..exchange import Inbox
from .base import AgentRun

# A late agent returns to its socket this often, so that it finds the samples waiting there.
_BURST = 200


class RealtimeRun(AgentRun):
    """Follows the coordinator's clock, and goes on without the coordinator."""

    def _begin(self, plan: Plan, saved: Saved) -> None:
        self._live_from: int | None = None if plan.checkpoint else 0
        self._resumed = plan.checkpoint is None or saved.loop.position is not None

    @property
    def earliest(self) -> int:
        return max(self._unasked, self._live_from or 0)

    def on_sample(self, inbox: Inbox, step: int, now: float) -> bool:
        if self.start is not None and self._clock.known:
            inbox.latency.add(self._clock.network(now) - self.start - step * self.run.step)
        return False

    def _pace(self, now: float) -> None:
        if self.start is None or not self._clock.known:
            return
        loop, run, exchange = self.loop, self.run, self._exchange
        elapsed = self._clock.network(now) - self.start
        due = math.floor(elapsed / run.step + 1e-6)
        live_from = self._rejoin(due) if self._live_from is None else self._live_from
        for _ in range(_BURST):
            if self._port is not None:
                self._ask_world(self._port)
            absorbing = loop.must_absorb
            step = loop.absorbed if absorbing else loop.acted
            deadline = step + run.delay + (not loop.same_step) if absorbing else step
            if deadline > due:
                self.wake = self._clock.local(self.start + deadline * run.step)
                return
            if absorbing:
                self._absorb(live_from)
            elif self._port is not None and not self._port.fetch_in_time(step, due):
                self.wake = now + min(run.step / 2, run.pulse)
                return
            elif step >= loop.end:
                return self._finish()
            else:
                frame = loop.act()
                if step >= live_from:
                    self.lateness.add(elapsed - step * run.step)
                    exchange.publish(step, frame, sparse=loop.transmitter.sparse)
                else:
                    loop.withhold(frame)
                if loop.open:
                    self._absorb(live_from)
                if step >= live_from:
                    self._save_if_due()
        self.wake = now

    def _absorb(self, live_from: int) -> None:
        loop, exchange = self.loop, self._exchange
        if loop.absorbed >= live_from:
            frames = exchange.take(loop.absorbed, loop.pending[0].stage.senders)
            self._reporter.absorb(frames, exchange.overdue)
        else:
            loop.coast()

    def _rejoin(self, due: int) -> int:
        """After a restart the plant runs alone and unreported up to the present, or jumps there."""
        loop = self.loop
        self._live_from = live_from = max(due + 1, loop.acted)
        self._exchange.begin(live_from, live_from, [])
        if not self._resumed:
            loop.skip_to(int(min(live_from, loop.end)))
        if self._port is not None:
            self._port.begin(loop.acted)
        return live_from
