"""The lockstep clock: wait for every sample, and give the same numbers whatever happens."""

from h2sync.wire.messages.plan import Plan

from ..checkpoint import Saved
from ..equipment import Equipment
from ..exchange import Inbox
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
        self._call_at = 0.0
        self._patience = self.run.resend_after
        self._burst = _BURST if self._equipment == Equipment() else _BURST_WITH_USER_CODE
        # Our predecessor may have published this far, and those samples must not change.
        self._replay_until = self.loop.absorbed + self.run.window if plan.checkpoint else 0

    @property
    def earliest(self) -> int:
        return max(self.loop.acted, self._replay_until)

    def awaited(self) -> list[str]:
        loop, inboxes = self.loop, self._exchange.senders
        if not loop.must_absorb:
            return []
        senders = loop.pending[0][0].senders
        return [name for name in senders if loop.absorbed not in inboxes[name].samples]

    def on_sample(self, inbox: Inbox | None, step: int, now: float) -> bool:
        # No step can be due before every sender that lacked has sent something.
        self._lacking -= 1
        if self._lacking > 0 or self.start is None or self.done:
            return False
        loop, exchange, run = self.loop, self._exchange, self.run
        pending = loop.pending
        step = first = loop.acted
        try:
            while True:
                if len(pending) > (run.delay if step < loop.end else 0):
                    senders = pending[0][0].senders
                    if lacking := exchange.lacking(loop.absorbed, senders):
                        self._lacking = lacking
                        return False
                    self._reporter.absorb(exchange.take(loop.absorbed, senders))
                    if step >= loop.end:
                        continue
                if self._holding or self._acknowledged < self._barrier:
                    return False
                if step >= loop.end:
                    self._finish()
                    return True
                # Listeners keep a window of samples from their own step, which is not before
                # `saved_through`. So not even a leader can outrun them.
                if step >= self.saved_through + run.window:
                    return False
                if step - first >= self._burst:
                    return True
                exchange.keep(loop.act())
                step += 1
                if step % run.checkpoint_every == 0:
                    self._save()
        finally:
            # With a delay several steps are done at once, and they travel as one message.
            if step != first:
                exchange.flush()

    def _pace(self, now: float) -> None:
        self._lacking = 0
        more, run = self.on_sample(None, 0, now), self.run
        if self.loop.absorbed != self._seen:
            self._seen, self._patience = self.loop.absorbed, run.resend_after
            self._call_at = now + self._patience
        elif now >= self._call_at:
            if awaited := self.awaited():
                self._exchange.call(dict.fromkeys(awaited, self._seen))
                self._patience = min(1.5 * self._patience, max(run.heartbeat, run.resend_after))
            self._call_at = now + self._patience
        self.wake = now if more else min(self._call_at, now + run.report_after)
