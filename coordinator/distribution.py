"""Handing each agent its plan, and a restarted one its checkpoint."""

from collections import defaultdict, deque
from itertools import chain, zip_longest

from msgspec import UNSET

from h2sync.common.errors import RunError
from h2sync.plan import features
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.plan import Checkpoint, Member, Plan, Revision
from h2sync.wire.messages.running import Status
from h2sync.wire.messages.world import WORLD

from .channel import Channel
from .roster import AgentRecord, shortfall
from .run_state import DeadEndError, RunState

_MOST_UNANSWERED = 128
"""Plans on their way. Thousands at once would keep packed agents from their connections."""
# On a slow link, repeats of a large plan would queue up behind the first. In bytes and seconds:
_FREE, _SLOW_LINK, _LONGEST_WAIT = 10_000, 10_000, 30.0


class LostCheckpointError(RunError):
    """A lockstep agent has nothing to go on from."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"agent {name} has restarted, and every copy of its checkpoint is lost: the broker and "
            "the coordinator have both restarted since it was saved. With --state, a run outlives "
            "that"
        )


class PlanSender:
    """`survey` finds the agents that are behind, and `send` serves them as fast as they answer."""

    def __init__(self, state: RunState, channel: Channel, *, durable: bool) -> None:
        self._state = state
        self._channel = channel
        self._durable = durable
        self._expected: set[str] = set()
        self._owed: deque[str] = deque()
        self._unanswered: dict[str, tuple[str, int, float]] = {}
        self._served: dict[str, str] = {}
        self._unfit_since: dict[str, float] = {}
        self._restarted: dict[str, str] = {}

    def survey(self, now: float) -> None:
        """Look at every agent."""
        state = self._state
        self._expected = {*state.members(), *state.joining}
        by_process = defaultdict(list)
        for name in state.roster.records:
            if status := self._is_behind(name, now):
                by_process[status.process].append(name)
        # Processes take turns, so that all of them work on their plans at once.
        behind = [name for name in chain(*zip_longest(*by_process.values())) if name is not None]
        # Those that have waited keep their place, or agents that never answer would starve them.
        waiting = set(behind)
        self._owed = deque(dict.fromkeys([*(n for n in self._owed if n in waiting), *behind]))
        self._unfit_since = {n: at for n, at in self._unfit_since.items() if n in waiting}
        self.send(now)
        if len(self._restarted) > 8:
            state.say("info", f"{len(self._restarted):,} agents have restarted", now)
        else:
            for name, origin in self._restarted.items():
                state.say(
                    "info", f"{state.title(name)} has restarted, and goes on from {origin}", now
                )
        self._restarted = {}

    def send(self, now: float) -> None:
        """Send plans that are owed. One is repeated until the agent's status shows it."""
        state = self._state
        for name, (instance, serial, due) in list(self._unanswered.items()):
            status = self._is_behind(name, now)
            same = status is not None and (status.instance, state.serial) == (instance, serial)
            if not same or now >= due:
                del self._unanswered[name]
        while self._owed and len(self._unanswered) < _MOST_UNANSWERED:
            name = self._owed.popleft()
            status = None if name in self._unanswered else self._is_behind(name, now)
            if status and (plan := self._plan(state.roster[name], status, now)):
                size = self._channel.send("plan", plan, name)
                wait = max(state.run.pulse, min(_LONGEST_WAIT, (size - _FREE) / _SLOW_LINK))
                self._unanswered[name] = status.instance, state.serial, now + wait
                self._served[name] = status.instance

    def reconnected(self) -> None:
        """Whatever was on its way is lost."""
        self._unanswered = {}

    def _is_behind(self, name: str, now: float) -> Status | None:
        state = self._state
        status = state.roster[name].live(now)
        if status is None or status.coordinator != self._channel.instance:
            return None
        concerned = name in self._expected or status.run == state.run.id
        return status if concerned and status.plan != state.serial else None

    def _shows_part(self, status: Status) -> bool:
        return status.run == self._state.run.id and bool(status.fingerprints)

    def _may_be_leaving(self, name: str, status: Status) -> bool:
        """Whether only its checkpoint, which has yet to come, can tell that it is still needed.

        A plan without revisions would send it away, and its neighbours would wait for ever.
        """
        state = self._state
        listed = name in state.manifest.members or name in (*state.joining, *state.manifest.hosts)
        saved = state.saved(name)
        known = saved is not None and saved.revision.number >= status.revision
        return state.run.lockstep and self._shows_part(status) and not (listed or known)

    def _plan(self, record: AgentRecord, status: Status, now: float) -> Plan | None:
        state, name, manifest = self._state, record.name, self._state.manifest
        if self._may_be_leaving(name, status):
            return None
        revisions = [] if name in state.joining else manifest.revisions(name)
        if unlisted := name not in manifest.members and state.unlisted().get(name):
            revisions = [unlisted]
        takes_part = bool(revisions) or name in state.joining
        own = state.joining.get(name) or manifest.members.get(name)
        if own and takes_part and not self._is_fit(name, status, own, revisions, now):
            return None
        # An agent with no revision is only being told that it has no part.
        member = own or next(iter(manifest.members.values()))
        senders, listeners = self._proposed(name) if takes_part else (None, None)
        checkpoint, saved = None, state.saved(name)
        world = state.run.world if name in manifest.hosts else None
        # A process's first checkpoint may come before the status that shows its part.
        has_part = self._shows_part(status) or (saved and saved.instance == status.instance)
        if revisions and not has_part:
            if unlisted:
                raise RunError(
                    f"agent {name} has restarted before it could leave, and its settings were "
                    "lost with the broker and the coordinator"
                )
            checkpoint = self._checkpoint(record)
            from_disk = saved is not None and not saved.instance
            news = state.begun and not from_disk and self._served.get(name) != status.instance
            if checkpoint and news:
                origin = f"its checkpoint at step {checkpoint.at}"
                self._restarted[name] = origin if checkpoint.resumable else "a new plant"
        return Plan(
            coordinator=self._channel.instance,
            serial=state.serial,
            instance=status.instance,
            run=state.run,
            member=member,
            revisions=revisions,
            proposal=senders,
            checkpoint=checkpoint,
            needs=features.needs(name, state.run, own, revisions) if own and takes_part else [],
            proposed_listeners=listeners,
            durable=self._durable and world is None,
            x0=UNSET if world is None else [manifest.members[each].x0 for each in world.agents],
        )

    def _is_fit(
        self, name: str, status: Status, member: Member, revisions: list[Revision], now: float
    ) -> bool:
        """Whether the process can follow its plan. If not it gets none, and we await another."""
        state = self._state
        text = shortfall(name, status, state.run, member, revisions)
        # The change that would bring it in is refused, and the run goes on.
        if text is None or name in state.joining:
            return text is None
        text = f"agent {name} {text}"
        waited = now - self._unfit_since.setdefault(name, now)
        if state.start is None or (state.run.lockstep and waited > state.run.patience):
            raise RunError(text)
        state.say_once(text, now)
        return False

    def _proposed(self, name: str) -> tuple[list[str] | None, list[str] | None]:
        """The senders and the listeners that the proposed change adds for an agent."""
        old, new = self._state.manifest.latest, self._state.proposal
        if new is None:
            return None, None
        heard, hearing = dict(old.neighbours.get(name, ())), dict(old.listeners.get(name, ()))
        if new.pinned:
            heard[REFERENCE] = 0.0
        return (
            [other for other, _ in new.neighbours.get(name, ()) if other not in heard],
            [other for other, _ in new.listeners.get(name, ()) if other not in hearing],
        )

    def _checkpoint(self, record: AgentRecord) -> Checkpoint | None:
        """What an agent that has no state goes on from. None means from its first step."""
        state = self._state
        checkpoint = state.saved(record.name)
        if not state.begun and not (checkpoint and checkpoint.resumable):
            record.begin_afresh()
            return None
        if checkpoint is None and record.fresh:
            return None
        if record.name in state.manifest.hosts:
            _check_world(state, checkpoint)
        if not state.run.lockstep:
            # One that is not resumable makes the agent join at the present step.
            revision = state.manifest.latest.revision
            return checkpoint or Checkpoint(
                state.run.id, "", (1, 0), 0, 0, False, None, [], [], 0, revision
            )
        if checkpoint is None or not state.can_restart(record.name):
            raise LostCheckpointError(record.name)
        if not checkpoint.resumable:
            status = record.status
            what = "plant or its controller" if status and status.controller else "plant"
            raise DeadEndError(
                f"agent {record.name} has restarted, but its {what} cannot save its state, so a "
                "lockstep run cannot go on with the same numbers"
            )
        return checkpoint


def _check_world(state: RunState, checkpoint: Checkpoint | None) -> None:
    """Raise unless a world that has lost its state can go on from this checkpoint."""
    if checkpoint is None:
        raise LostCheckpointError(WORLD)
    if not checkpoint.resumable:
        raise DeadEndError(
            f"the world has restarted after step {state.reached()}, but has no save and restore, "
            "so the run cannot go on"
        )
    if checkpoint.instance and not state.run.lockstep:
        raise RunError(
            f"the world has restarted after step {state.reached()}, and in real time it cannot "
            "make up for the steps that it missed"
        )
