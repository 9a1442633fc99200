"""Changing a running network: one request at a time, and all agents from the same step."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

from msgspec.structs import replace

from h2sync.common.errors import InputError, MessageError, SpecificationError
from h2sync.common.limits import LAST_STEP
from h2sync.common.wording import listing
from h2sync.scenario.vectors import signal_indices
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.running import Answer, Command

from .drafts import Draft, amend, draft_apply, running_plant
from .requests import Request, check_steered
from .roster import describe_shortfall, shortfall
from .run_state import DeadEndError, RunState
from .scheduling import schedule

Submit = Callable[[Callable[[], Any]], Future[Any]]
"""Runs slow work somewhere else."""

_LONGEST_QUEUE = 64
_REMEMBERED_ANSWERS = 256


class ChangeQueue:
    """Takes a request through its design, its link check and its commit.

    Lockstep agents stand still while a change is proposed, so the step that they report is one
    that none of them has passed. In real time the step lies a little ahead on the clock.
    Only the commit changes the manifest, so a request that is refused leaves no trace in the run.
    """

    def __init__(
        self,
        state: RunState,
        submit: Submit,
        reply: Callable[[Answer], None],
        answers: Iterable[Answer] = (),
    ) -> None:
        self._state = state
        self._submit = submit
        self._reply = reply
        self._queue: deque[Request] = deque()
        self._answers = {answer.id: answer for answer in answers}

    @property
    def busy(self) -> bool:
        """Whether a request is under way."""
        return bool(self._queue)

    def answers(self) -> list[Answer]:
        """The latest answers to requests that had an id."""
        return list(self._answers.values())

    def ask(self, request: Request) -> None:
        """Queue a request. One that repeats an id gets the same answer, and no second effect."""
        token = request.token
        if token is not None and token in self._answers:
            return self._reply(self._answers[token])
        if token is not None and any(waiting.token == token for waiting in self._queue):
            return None
        if request.action == "stop":
            while self._queue and self._queue[0].action != "stop":
                self._refuse("the run is stopping", "network")
        if len(self._queue) >= _LONGEST_QUEUE:
            raise MessageError("too many requests are waiting: try again")
        return self._queue.append(request)

    def survey(self, now: float) -> None:
        """Move the first request on."""
        if not self._queue:
            return
        request = self._queue[0]
        try:
            draft = request.draft = request.draft or self._draft(request)
            if draft is not None and self._prepared(request, draft, now):
                self._commit(request, draft, now)
        except (InputError, SpecificationError) as error:
            self._state.say("warning", f"{request.action} refused: {error}", now)
            kind = "specification" if isinstance(error, SpecificationError) else "input"
            self._refuse(str(error), "network" if isinstance(error, MessageError) else kind)

    def _draft(self, request: Request) -> Draft | None:
        manifest = self._state.manifest
        if request.action == "stop":
            return amend(manifest, "stopping", action="stop")
        if manifest.latest.revision.action == "stop":
            raise MessageError("the run is stopping")
        if request.target is not None:
            given, names = dict(enumerate(request.target)), signal_indices(running_plant(manifest))
            values = ((name, given.get(index)) for name, index in names.items())
            goal = listing([f"{name} = {value:g}" for name, value in values if value is not None])
            return amend(manifest, f"going to {goal}")
        if request.value is not None:
            whom = ""
            if request.agent is not None:
                check_steered(request.agent, manifest)
                whom = f" at agent {request.agent}"
            shown = request.value if len(request.value) <= 12 else f"{len(request.value)} inputs"
            return amend(manifest, f"steering {shown}{whom}")
        if request.job is None:
            command = request.command or Command("apply")
            request.job = self._submit(lambda: draft_apply(manifest, command))
        if not request.job.done():
            return None
        draft = request.job.result()
        # An id has one checkpoint, and its old membership may still need that.
        if leaving := [name for name in self._state.members() if name in draft.joining]:
            raise MessageError(f"{listing(leaving, 'agent')} must finish leaving first: try again")
        self._check_able(draft, draft.change.neighbours.keys() - draft.joining.keys())
        return draft

    def _check_able(self, draft: Draft, names: Iterable[str]) -> None:
        """Refuse what some agent could not follow. One that is offline may return as it was."""
        state, change, shortfalls = self._state, draft.change, {}
        old = state.manifest.latest.neighbours
        for name in sorted(names):
            if (status := state.roster[name].status) is None:
                continue
            member = draft.joining.get(name) or state.manifest.members[name]
            revisions = [change.revision_of(name)]
            shortfalls[name] = shortfall(name, status, state.run, member, revisions)
            if (
                not status.revisable
                and name in old
                and dict(old[name]) != dict(change.neighbours[name])
            ):
                shortfalls[name] = (
                    "would get other neighbours or weights, which needs a `revise` method in the "
                    "controller: add that, or start a new run"
                )
        if text := describe_shortfall(shortfalls):
            raise MessageError(f"nothing has changed, because {text}")

    def _prepared(self, request: Request, draft: Draft, now: float) -> bool:
        state = self._state
        if not state.run.lockstep and request.action != "apply":
            return True
        if request.deadline is None:
            request.deadline = now + state.link_check
            state.propose(draft.change, draft.joining)
        self._check_able(draft, [name for name in draft.joining if state.roster[name].live(now)])
        statuses = {name: state.current(name, now) for name in self._concerned(draft, now)}
        behind = [
            name
            for name, status in statuses.items()
            if not status or status.phase == "checking" or status.unheard
        ]
        own = [name for name, member in draft.joining.items() if member.own_plant]
        lacking = [name for name in own if not ((status := statuses.get(name)) and status.plant)]
        if lacking and (not behind or now >= request.deadline):
            raise MessageError(
                f"the scenario gives {listing(lacking, 'agent')} another plant, which cannot "
                "travel over the broker, so nothing has changed: first start "
                "`h2sync agent ID --plant SCENARIO`"
            )
        if not behind or now < request.deadline:
            return not behind
        silent = [name for name in behind if statuses[name] is None]
        deaf = state.roster.deaf_links(behind, now)
        cause = (
            f"{listing(deaf)}. Check the broker's ACL"
            if deaf and not silent
            else f"{listing(silent or behind, 'agent')} did not answer"
        )
        if any(draft.joining[name].own_controller for name in silent if name in draft.joining):
            cause += ". One with its own controller needs `h2sync agent ID --controller SCENARIO`"
        if request.action == "stop":
            self._reply(Answer(True, state.step(now), id=request.token, run=state.run.id))
            raise DeadEndError(f"it was stopped without a result, because {cause}")
        raise MessageError(f"the link check failed, so nothing has changed: {cause}")

    def _concerned(self, draft: Draft, now: float) -> list[str]:
        """The agents that must agree. In real time an offline one must only if it gains a link."""
        state = self._state
        names = [*state.members(), *draft.joining]
        if state.run.lockstep:
            return names
        old = {link[:2] for link in state.manifest.latest.links}
        linked = {end for link in draft.change.links if link[:2] not in old for end in link[:2]}
        linked |= draft.joining.keys()
        return [name for name in names if name in linked or state.roster[name].live(now)]

    def _commit(self, request: Request, draft: Draft, now: float) -> None:
        state, last = self._state, self._state.manifest.latest.revision
        run = state.run
        # Revisions never go back in time, or an agent's newest would not be the one in force.
        step = first = max(last.step, self._agreed_step(now))
        if request.action == "stop":
            step = first = last.step if last.action == "stop" else min(step, run.steps or step)
        elif request.at is not None and (first := to_steps(request.at, run.step)) < step:
            raise MessageError(
                f"at = {request.at:g} s is too early: give {step * run.step:g} s or later, "
                "or leave it out"
            )
        elif first >= (end := run.steps or LAST_STEP):
            raise MessageError(f"the run ends at {end * run.step:g} s, before this would start")
        if last.action != "stop":
            draft = schedule(state.manifest, request, draft, step, first)
            if request.action != "stop":
                self._check_able(draft, draft.change.agents)
            revision = replace(draft.change.revision, number=last.number + 1, step=step)
            change = replace(draft.change, revision=revision, reason=draft.change.reason[:4000])
            state.commit(change, draft.joining, draft.scenario)
            state.say("info", f"from step {first}: {change.reason}", now)
        notes = list(draft.notes)
        if request.agent in state.members() and not state.roster[request.agent].live(now):
            notes.append(f"agent {request.agent} is offline: it is steered only once it is back")
        note = "\n".join(notes)[:4000] or None
        self._close(Answer(True, first, id=request.token, run=run.id, note=note))

    def _agreed_step(self, now: float) -> int:
        state, run = self._state, self._state.run
        statuses = [status for name in state.members() if (status := state.roster[name].live(now))]
        if run.lockstep or state.start is None:
            return max((status.earliest for status in statuses), default=0)
        # Time for the plan to arrive, even if it has to be repeated.
        margin = 3 * run.pulse + 4 * max((each.round_trip for each in statuses), default=0)
        return max(0, math.ceil((state.network_time(now) + margin - state.start) / run.step))

    def _refuse(self, reason: str, kind: str) -> None:
        token = self._queue[0].token
        self._close(Answer(False, reason=reason, id=token, run=self._state.run.id, kind=kind))

    def _close(self, answer: Answer) -> None:
        if self._state.proposal is not None:
            self._state.propose(None, {})
        request = self._queue.popleft()
        if request.token is not None:
            recent = list(self._answers.items())[1 - _REMEMBERED_ANSWERS :]
            self._answers = dict(recent) | {request.token: answer}
        if request.action != "gains":
            self._reply(answer)
