"""The lockstep clock: wait for every sample, and give the same numbers whatever happens."""

from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.world import WORLD

from ..checkpoint import Saved
from ..equipment import Equipment
from ..exchange import Inbox
from ..world_port import WorldPort
from .base import AgentRun

# An agent that waits for nobody, as a leader does, returns to its socket after this many steps.
# Users' code may be slow, and heartbeats must still go out.
_BURST = 128
_BURST_WITH_USER_CODE = 8


class LockstepRun(AgentRun):
    """Goes as fast as samples arrive.

    After a commit it stands still until the coordinator has that checkpoint. Otherwise it could
    publish samples that its successor, which knows nothing of the commit, would compute otherwise.
    """

    def _begin(self, plan: Plan, saved: Saved) -> None:
        self._seen = -1
        self._lacking = 0
        self._delay = self.run.delay
        self._free_until: float = 0
        """Only samples can hold up a step before this one. A plan or a commit takes that back."""
        self._call_at = 0.0
        self._patience = self.run.resend_after
        self._burst = _BURST if self._equipment == Equipment() else _BURST_WITH_USER_CODE
        # Our predecessor may have published this far, and those samples must not change.
        self._replay_until = self.loop.absorbed + self.run.window if plan.checkpoint else 0

    @property
    def earliest(self) -> int:
        return max(self._unasked, self._replay_until)

    def awaited(self) -> list[str]:
        loop, inboxes = self.loop, self._exchange.senders
        if not loop.must_absorb:
            return [WORLD] if self._port and self._port.awaits(loop.acted) else []
        senders = loop.pending[0].stage.senders
        return [name for name in senders if loop.absorbed not in inboxes[name].samples]

    def take_plan(self, plan: Plan) -> None:
        self._free_until = 0
        super().take_plan(plan)

    def on_sample(self, inbox: Inbox | None, step: int, now: float) -> bool:
        # No step can be due before every sender that lacked has sent something.
        self._lacking -= 1
        if self._lacking > 0 or self.start is None or self.done:
            return False
        loop, exchange = self.loop, self._exchange
        pending, burst, port = loop.pending, self._burst, self._port
        try:
            while True:
                # The world moves while we wait for our neighbours.
                if port is not None and loop.acted < self._free_until:
                    self._ask_world(port)
                if len(pending) > self._delay or (pending and loop.acted >= loop.end):
                    senders = pending[0].stage.senders
                    if lacking := exchange.lacking(loop.absorbed, senders):
                        self._lacking = lacking
                        return False
                    was_open = loop.open
                    self._reporter.absorb(exchange.take(loop.absorbed, senders))
                    if was_open:
                        self._save_if_due()
                if loop.acted >= self._free_until:
                    if pending and loop.acted >= loop.end:
                        continue
                    if not self._may_go_on():
                        return self.done
                if port is not None and not self._world_has_moved(port):
                    return False
                if not burst:
                    return True
                burst -= 1
                exchange.keep(loop.act())
                if not loop.acted % self.run.checkpoint_every:
                    self._save_if_due()
        finally:
            # With a delay several steps are done at once, and they travel as one message.
            if burst != self._burst:
                exchange.flush()

    def _may_go_on(self) -> bool:
        """Whether the next step may be taken. At the end of the run, this finishes it."""
        if self._holding or self._acknowledged < self._barrier:
            return False
        if self.loop.acted >= self.loop.end:
            if self._port is None or self._world_has_moved(self._port):
                self._finish()
            return False
        # Listeners keep a window of samples from their own step, which is not before
        # `saved_through`. So not even a leader can outrun them.
        self._free_until = min(self.loop.end, self.saved_through + self.run.window)
        return self.loop.acted < self._free_until

    def _world_has_moved(self, port: WorldPort) -> bool:
        self._ask_world(port)
        return port.fetch(self.loop.acted)

    def _commit(self) -> None:
        self._free_until = 0
        super()._commit()

    def _pace(self, now: float) -> None:
        self._lacking = 0
        more, run = self.on_sample(None, 0, now), self.run
        if self.loop.absorbed != self._seen:
            self._seen, self._patience = self.loop.absorbed, run.resend_after
            self._call_at = now + self._patience
        elif now >= self._call_at:
            if awaited := self.awaited():
                if self._port is None or self.loop.must_absorb:
                    self._exchange.call(dict.fromkeys(awaited, self._seen))
                else:
                    self._port.exchange.call({WORLD: self.loop.acted})
                self._patience = min(1.5 * self._patience, max(run.heartbeat, run.resend_after))
            self._call_at = now + self._patience
        self.wake = now if more else min(self._call_at, now + run.report_after)
