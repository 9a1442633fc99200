"""Deciding that a run is over, and making its result."""

import math
from collections.abc import Mapping

from h2sync.common.errors import RunError
from h2sync.plan.figures import by_outputs, describe_shut, disagreement, following
from h2sync.wire import Result
from h2sync.wire.messages.plan import Checkpoint

from .caveats import final_caveats, shut_links
from .run_state import RunState


class Completion:
    """Reads the end from the checkpoints, and raises `RunError` where it cannot be reached."""

    def __init__(self, state: RunState, warnings: list[str]) -> None:
        self.disagreement: tuple[int, float] | None = None
        """The latest step for which every live agent has a checkpoint, and the figure there."""
        self.unfinished: list[str] = []
        """The agents that had yet to finish at the latest look."""
        self._state = state
        self._warnings = warnings
        self._first_final = self._abandoned_since = math.inf
        self._first_final_time = 0.0

    def result(self, now: float) -> Result | None:
        """The result, once every agent has finished or, in real time, is gone."""
        state = self._state
        run, roster, latest = state.run, state.roster, state.manifest.latest
        saved = {name: each for name in latest.agents if (each := state.saved(name))}
        self._measure({name: each for name, each in saved.items() if roster[name].live(now)})
        finals = {name: checkpoint for name, checkpoint in saved.items() if checkpoint.final}
        if finals and (run.lockstep or self._first_final > now):
            self._first_final, self._first_final_time = now, state.network_time(now)
        self.unfinished = rest = [name for name in latest.agents if name not in finals]
        abandoned = not run.lockstep and roster.absent(rest, now) == rest
        self._abandoned_since = min(self._abandoned_since, now) if abandoned else math.inf
        if not rest or (abandoned and now > self._first_final + run.heartbeat):
            return self._make_result(finals, rest)
        if not finals and now > self._abandoned_since + roster.silence and state.start is not None:
            end = latest.revision.step if latest.revision.action == "stop" else run.steps
            elapsed = state.network_time(now) - state.start
            if end is not None and elapsed > end * run.step + roster.silence:
                raise RunError(
                    "no agent was online at its end. If they or the broker could not keep up, "
                    "raise run.step"
                )
        return None

    def _measure(self, live: Mapping[str, Checkpoint]) -> None:
        steps = {checkpoint.at for checkpoint in live.values()}
        if len(steps) != 1 or (self.disagreement and self.disagreement[0] in steps):
            return
        if not by_outputs(live) or all(each.measured for each in live.values()):
            self.disagreement = steps.pop(), disagreement(self._state.manifest, live)

    def _make_result(self, finals: Mapping[str, Checkpoint], absent: list[str]) -> Result:
        state, stopped = self._state, {}
        for name in absent:
            if failure := state.roster[name].failure:
                if not failure.wild:
                    raise RunError(f"agent {name} stopped: {failure.reason}")
                stopped[name] = failure.reason
        steps = max(checkpoint.at for checkpoint in finals.values())
        # In real time the start was moved back by the steps before a power cut.
        taken = steps - (state.resumed_at or 0) * state.run.lockstep
        elapsed = self._first_final_time - (state.start or 0)
        reference, tracking_error = following(state.manifest, finals, steps)
        advice = (text for each in finals.values() for text in each.warnings)
        shut = describe_shut(shut_links(state))
        return Result(
            run=state.run.id,
            steps=steps,
            x={name: checkpoint.x for name, checkpoint in finals.items()},
            w={name: checkpoint.w for name, checkpoint in finals.items()},
            y={name: checkpoint.y for name, checkpoint in finals.items()},
            disagreement=disagreement(state.manifest, finals),
            missed=state.misses()[0],
            rounds_per_second=taken / max(elapsed, 1e-9),
            absent=absent,
            caveats=final_caveats(state, finals, reference),
            warnings=list(dict.fromkeys([*self._warnings, *state.warnings, *shut, *advice])),
            reference=None if reference is None else reference.tolist(),
            tracking_error=tracking_error,
            resumed_at=state.resumed_at,
            stopped=stopped,
        )
