"""Changing a running network: one request at a time, and all agents from the same step."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from h2sync.common.errors import (
    DesignError,
    MessageError,
    RunError,
    ScenarioError,
    SpecificationError,
)
from h2sync.common.wording import listing
from h2sync.wire.messages.disturbance import check_keys, check_time, check_vector, to_steps
from h2sync.wire.messages.running import Answer, Command

from .drafts import Draft, amend, draft_apply
from .run_state import RunState

Submit = Callable[[Callable[[], Any]], Future[Any]]
"""Runs slow work somewhere else."""

_LONGEST_QUEUE = 64
_MOST_STEERING = 1024


@dataclass
class Request:
    """A change that was asked for. A "gains" request comes from the coordinator itself."""

    action: str
    token: str | int | None = None
    command: Command | None = None
    value: list[float] | None = None
    at: float | None = None
    draft: Draft | None = None
    job: Future[Draft] | None = None
    deadline: float | None = None


def read_steering(request: Any, token: str | int | None, inputs: int) -> Request:
    """The change that a message on `steer` asks for, or `MessageError`."""
    table = request if isinstance(request, dict) else {"value": request}
    check_keys(table, ("value", "at", "id", "v"))
    value = check_vector(table.get("value"), inputs, "input")
    return Request("steer", token, value=list(value), at=check_time(table, "at", zero=True))


class ChangeQueue:
    """Takes a request through its design, its link check and its commit.

    Lockstep agents stand still while a change is proposed, so the step that they report is one
    that none of them has passed. In real time the step lies a little ahead on the clock.
    """

    def __init__(self, ledger: RunState, submit: Submit, reply: Callable[[Answer], None]) -> None:
        self._ledger = ledger
        self._submit = submit
        self._reply = reply
        self._queue: deque[Request] = deque()
        self._answers: dict[str | int, Answer] = {}

    @property
    def busy(self) -> bool:
        """Whether a request is under way."""
        return bool(self._queue)

    def ask(self, request: Request) -> None:
        """Queue a request. One that repeats an id gets the same answer, and no second effect."""
        token = request.token
        if token is not None and token in self._answers:
            return self._reply(self._answers[token])
        if token is not None and any(waiting.token == token for waiting in self._queue):
            return None
        if request.action == "stop":
            while self._queue and self._queue[0].action != "stop":
                self._refuse("the run is stopping")
        if len(self._queue) >= _LONGEST_QUEUE:
            raise MessageError("too many requests are waiting: try again")
        return self._queue.append(request)

    def tick(self, now: float) -> None:
        """Move the first request on."""
        if not self._queue:
            return
        request = self._queue[0]
        try:
            draft = request.draft = request.draft or self._draft(request)
            if draft is not None and self._prepared(request, draft, now):
                self._commit(request, draft, now)
        except (ScenarioError, DesignError, SpecificationError, MessageError) as error:
            self._ledger.say("warning", f"{request.action} refused: {error}", now)
            kinds = {SpecificationError: "specification", MessageError: "network"}
            self._refuse(
                str(error), next((v for k, v in kinds.items() if isinstance(error, k)), "input")
            )

    def _draft(self, request: Request) -> Draft | None:
        manifest = self._ledger.manifest
        if request.action == "stop":
            return amend(manifest, "stopping", action="stop")
        if manifest.latest.revision.action == "stop":
            raise MessageError("the run is stopping")
        if request.action == "steer":
            return amend(manifest, f"steering {request.value}")
        if request.job is None:
            command = request.command or Command("apply")
            request.job = self._submit(lambda: draft_apply(manifest, command))
        if not request.job.done():
            return None
        draft = request.job.result()
        if leaving := [name for name in self._ledger.members() if name in draft.joining]:
            raise MessageError(f"{listing(leaving, 'agent')} must finish leaving first: try again")
        return draft

    def _prepared(self, request: Request, draft: Draft, now: float) -> bool:
        ledger = self._ledger
        if not ledger.run.lockstep and request.action != "apply":
            return True
        if request.deadline is None:
            request.deadline = now + ledger.link_check
            ledger.propose(draft.change, draft.joining)
        names = [*ledger.members(), *draft.joining]
        if not ledger.run.lockstep:
            old = {frozenset(edge[:2]) for edge in ledger.manifest.latest.edges}
            linked = {
                end
                for edge in draft.change.edges
                if frozenset(edge[:2]) not in old
                for end in edge[:2]
            }
            names = [name for name in names if name in linked or ledger.roster[name].live(now)]
        statuses = {name: ledger.current(name, now) for name in names}
        behind = [
            name
            for name, status in statuses.items()
            if not status or status.phase == "checking" or status.unheard
        ]
        own = [name for name, member in draft.joining.items() if member.own_plant]
        lacking = [name for name in own if not ((status := statuses[name]) and status.plant)]
        if lacking and (not behind or now >= request.deadline):
            raise MessageError(
                f"the scenario gives {listing(lacking, 'agent')} another plant, which cannot "
                "travel over the broker, so nothing has changed: first start "
                "`h2sync agent ID --plant SCENARIO`"
            )
        if not behind or now < request.deadline:
            return not behind
        silent = [name for name in behind if statuses[name] is None]
        deaf = ledger.roster.deaf_links(behind, now)
        cause = (
            f"{listing(deaf)}. Check the broker's ACL"
            if deaf and not silent
            else f"{listing(silent or behind, 'agent')} did not answer"
        )
        if request.action == "stop":
            self._reply(Answer(True, ledger.step(now), id=request.token, run=ledger.run.id))
            raise RunError(f"it was stopped without a result, because {cause}")
        raise MessageError(f"the link check failed, so nothing has changed: {cause}")

    def _commit(self, request: Request, draft: Draft, now: float) -> None:
        ledger, last = self._ledger, self._ledger.manifest.latest.revision
        run, revision = ledger.run, draft.change.revision
        step = first = max(last.step, self._agreed_step(now))
        if request.action == "stop":
            step = first = last.step if last.action == "stop" else min(step, run.steps or step)
        elif request.at is not None and (first := to_steps(request.at, run.step)) < step:
            raise MessageError(
                f"at = {request.at:g} s is too early: give {step * run.step:g} s or later, "
                "or leave it out"
            )
        elif run.steps is not None and first >= run.steps:
            raise MessageError(
                f"the run ends at {run.steps * run.step:g} s, before this would start"
            )
        if request.value is not None:
            entries = sorted(
                [*revision.steering, (first, request.value)], key=lambda entry: entry[0]
            )
            past = sum(at <= step for at, _ in entries)
            revision = replace(revision, steering=entries[max(0, past - 1) :])
            if len(revision.steering) > max(_MOST_STEERING, len(last.steering)):
                raise MessageError("too many steering inputs are scheduled already")
        if last.action != "stop":
            revision = replace(revision, number=last.number + 1, step=step)
            ledger.commit(replace(draft.change, revision=revision), draft.joining, draft.scenario)
            ledger.say("info", f"from step {first}: {draft.change.reason}", now)
        self._close(Answer(True, first, id=request.token, run=run.id, note=draft.note))

    def _agreed_step(self, now: float) -> int:
        ledger = self._ledger
        statuses = [
            status for name in ledger.members() if (status := ledger.roster[name].live(now))
        ]
        if ledger.run.lockstep or ledger.start is None:
            return max((status.earliest for status in statuses), default=0)
        # Time for the plan to arrive, even if it has to be repeated.
        margin = 3 * ledger.run.pulse + 4 * max((each.round_trip for each in statuses), default=0)
        return max(0, math.ceil((now + ledger.shift + margin - ledger.start) / ledger.run.step))

    def _refuse(self, reason: str, kind: str = "network") -> None:
        token = self._queue[0].token
        self._close(Answer(False, reason=reason, id=token, run=self._ledger.run.id, kind=kind))

    def _close(self, answer: Answer) -> None:
        if self._ledger.proposal is not None:
            self._ledger.propose(None, {})
        request = self._queue.popleft()
        if request.token is not None:
            self._answers = dict(list(self._answers.items())[-255:]) | {request.token: answer}
        if request.action != "gains":
            self._reply(answer)
