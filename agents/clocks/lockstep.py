"""The lockstep clock: wait for every sample, and give the same numbers whatever happens."""

from collections import deque

from h2sync.wire.messages.plan import Plan
from h2sync.wire.messages.running import HEARTBEAT, Answer

from ..agent_run import AgentRun
from ..exchange import Link


class LockstepRun(AgentRun):
    """Goes as fast as samples arrive.

    Steps can be computed again from a checkpoint, but a live disturbance or a revision cannot.
    So after either, the agent stands still until the coordinator has its checkpoint.
    """

    def _begin(self, plan: Plan) -> None:
        self._barrier = (0, 0)
        self._answers: deque[Answer] = deque(maxlen=1024)
        self._seen = -1
        self._call_at = 0.0
        self._patience = self.run.resend_after
        # Our predecessor may have published this far, and those samples must not change.
        self._replay_until = self.loop.absorbed + self.run.window if plan.checkpoint else 0

    @property
    def earliest(self) -> int:
        return max(self.loop.acted, self._replay_until)

    def awaited(self) -> list[str]:
        loop, links = self.loop, self._exchange.links
        if not loop.must_absorb:
            return []
        neighbours = loop.pending[0][0].neighbours
        return [name for name in neighbours if loop.absorbed not in links[name].inbox]

    def saved(self, serial: tuple[int, int]) -> None:
        super().saved(serial)
        while self._answers and self._saved >= self._barrier:
            super()._answer(self._answers.popleft())

    def on_sample(self, link: Link, step: int, now: float) -> None:
        if self.start is None or self.done:
            return
        loop, exchange, run = self.loop, self._exchange, self.run
        pending = loop.pending
        while True:
            if len(pending) > (run.delay if loop.acted < loop.end else 0):
                step, law = loop.absorbed, pending[0][0]
                samples = exchange.take(step, law.neighbours)
                if samples is None:
                    return
                self._reporter.add(step, law, loop.absorb(samples), samples)
                continue
            step = loop.acted
            if self.holding or self._saved < self._barrier:
                return
            if step >= loop.end:
                return self._finish()
            if step >= self.stable + run.window:
                return
            exchange.publish(step, loop.act())
            if loop.acted % run.checkpoint_every == 0:
                self._save()

    def _pace(self, now: float) -> None:
        self.on_sample(_NOBODY, 0, now)
        if self.loop.absorbed != self._seen:
            self._seen, self._patience = self.loop.absorbed, self.run.resend_after
            self._call_at = now + self._patience
        elif now >= self._call_at:
            if awaited := self.awaited():
                self._exchange.call(dict.fromkeys(awaited, self._seen))
                self._patience = min(1.5 * self._patience, max(HEARTBEAT, self.run.resend_after))
            self._call_at = now + self._patience
        self.wake = min(self._call_at, now + self.run.report_after)

    def _answer(self, answer: Answer) -> None:
        if self._saved >= self._barrier:
            super()._answer(answer)
        else:
            self._answers.append(answer)

    def _commit(self) -> None:
        self._save()
        self._barrier = self._serial


_NOBODY = Link("")
