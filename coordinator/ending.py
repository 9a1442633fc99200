"""Ending a run: deciding that it is over, making its result and caveats, and telling the agents."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from h2sync.agents.course import Course, reference_segments
from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.plan.causes import Circumstances
from h2sync.plan.compile import common_growth
from h2sync.plan.figures import GOAL_UNKNOWN, NetworkState, describe_departures, describe_shut
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint

from .goal import change_at, goal_error
from .roster import Roster
from .run_state import DeadEndError, RunState
from .snapshot import DiskCopy

_TOLERATED = 0.05
"""The share of samples that may be missed without a caveat."""


def departures(state: RunState, *, unforeseen: bool = False) -> list[str]:
    """Sentences on other plants, input limits and other controllers, in the run so far.

    `unforeseen` leaves out the plants and controllers that the scenario gives.
    """
    return describe_departures(*_departed(state, unforeseen=unforeseen))


def circumstances(state: RunState, limited: Sequence[str] = ()) -> Circumstances:
    """What the run has had so far. `limited` are further agents that have reached a limit."""
    run, latest = state.run, state.manifest.latest
    plants, known, controllers = _departed(state, unforeseen=False)
    growth = latest.certificate.get("growth") or 0
    return Circumstances(
        stable=(latest.certificate.get("actual") or {}).get("stable"),
        warnings=latest.certificate.get("warnings") or (),
        growth=common_growth(growth, latest.revision.course or run.course),
        limited=list(dict.fromkeys([*known, *limited])),
        plants=plants,
        controllers=controllers,
        laws=bool(latest.laws),
        outages=bool(run.links and run.links.outages),
        # An agent that diverges early has saved no count of its misses.
        missed=state.misses()[0] > 0 or bool(run.links and (run.links.loss or run.links.outages)),
        integral=run.integral,
    )


def _departed(state: RunState, *, unforeseen: bool) -> tuple[list[str], list[str], list[str]]:
    run, plants, limited, controllers = state.run.id, [], [], []
    for name, member in state.manifest.members.items():
        record = state.roster[name]
        if record.own_plant_in == run and not (unforeseen and member.own_plant):
            plants.append(name)
        if record.own_controller_in == run and not (unforeseen and member.own_controller):
            controllers.append(name)
        if (saved := record.saved(run)) and saved.limited:
            limited.append(name)
    if state.run.world and not (unforeseen or state.run.world.digest):
        plants = list(state.run.world.agents)
    return plants, limited, controllers


def plants_left_out(state: RunState) -> list[str]:
    """A sentence on the agents that lack the plant that the scenario gives them, if any do."""
    names = [
        name
        for name, member in state.manifest.members.items()
        if member.own_plant and (status := state.roster[name].status) and not status.plant
    ]
    text = (
        f"the nominal model runs at {listing(names, 'agent')}, in place of the scenario's own "
        "plant: an agent takes that only with --plant"
    )
    return [text] if names else []


def shut_links(state: RunState) -> set[str]:
    """The links that `max_difference` has shut so far.

    Checkpoints tell, since a link may be shut and open again between two heartbeats.
    """
    return {
        f"{sender} → {name}"
        for name in state.manifest.members
        if (saved := state.saved(name))
        for sender in saved.shut
    }


def _network_state(manifest: Manifest, saved: Mapping[str, Checkpoint]) -> NetworkState:
    """The agents at these checkpoints, and the reference at the latest of their steps."""
    run, step = manifest.run, max(each.at for each in saved.values())
    change, hidden = change_at(manifest, step), [math.nan] * len(run.A)
    course = reference_segments(run, change.revision) if run.course else None
    return NetworkState(
        C1=np.array(run.C1),
        x=np.array([hidden if each.x is None else each.x for each in saved.values()]),
        y=np.array([each.y for each in saved.values()]),
        offsets=np.array([e.offset or manifest.members[name].offset for name, e in saved.items()]),
        turns=[each.turns for each in saved.values() if each.turns is not None],
        reference=None if course is None else Course(run, course).at(step)[0],
        leader=next((row for row, name in enumerate(saved) if name == change.leader), None),
    ).without_dead_time(run.order)


def _caveats(state: RunState, finals: Mapping[str, Checkpoint], end: NetworkState) -> list[str]:
    """All caveats of a run that ends with these checkpoints."""
    steps = max(checkpoint.at for checkpoint in finals.values())
    absent = [name for name in state.manifest.latest.agents if name not in finals]
    return [
        *departures(state),
        *plants_left_out(state),
        *_many_missed(state, steps, absent),
        # Losing an agent disturbs the others.
        *([] if absent else _grew_apart(state, finals, end)),
    ]


def _many_missed(state: RunState, steps: int, absent: list[str]) -> list[str]:
    # What the link model discards is the experiment, and no fault.
    missed, discarded = state.misses()
    sendings = steps / (state.run.links.every if state.run.links else 1)
    share = (missed - discarded) / max(1, len(state.manifest.latest.links) * sendings)
    cause = "if they came late, raise run.delay or run.step"
    if absent:
        cause = f"they include those of {listing(absent, 'agent')}, which dropped out"
    text = (
        f"about {min(share, 1):.0%} of the samples were missed, and the certificate assumes that "
        f"none is: {cause}"
    )
    return [text] if share > _TOLERATED else []


def _grew_apart(state: RunState, finals: Mapping[str, Checkpoint], end: NetworkState) -> list[str]:
    manifest, run = state.manifest, state.run
    members = [manifest.members[name] for name in finals]
    # An agent that lists no features does not say whether it was disturbed.
    telling = all((status := state.roster[name].status) and status.features for name in finals)
    pushed = (
        any(member.disturbances for member in members)
        or any(each.disturbed for name in manifest.members if (each := state.saved(name)))
        or any(change.revision.own_steering for change in manifest.changes)
        or manifest.latest.revision.fingerprint != run.fingerprint
    )
    # A goal may well be met by agents that end far apart.
    if pushed or not telling or manifest.latest.goals:
        return []
    began = np.array([np.subtract(member.x0, member.offset) for member in members])
    first, last = end.progress(began, run.course[0].x if run.course else None)
    duration = max(each.at for each in finals.values()) * run.step
    slow = manifest.latest.certificate.get("time_constant")
    return circumstances(state).unsettled(first, last, duration, slow)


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
        manifest = self._state.manifest
        if manifest.latest.goals:
            if (error := goal_error(manifest, live)) is not None:
                self.disagreement = steps.pop(), error
            return
        network = _network_state(manifest, live)
        if not network.by_outputs or all(each.measured for each in live.values()):
            self.disagreement = steps.pop(), network.disagreement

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
        end = _network_state(state.manifest, finals)
        worlds = [each for name in state.manifest.hosts if (each := state.saved(name))]
        advice = (text for each in (*worlds, *finals.values()) for text in each.warnings)
        shut = describe_shut(shut_links(state))
        error = goal_error(state.manifest, finals)
        unknown = error is None and bool(state.manifest.latest.goals) and steps > 0
        return Result(
            run=state.run.id,
            has_goal=error is not None,
            steps=steps,
            x={name: each.x and each.x[: state.run.order] for name, each in finals.items()},
            w={name: checkpoint.w for name, checkpoint in finals.items()},
            y={name: checkpoint.y for name, checkpoint in finals.items()},
            disagreement=end.disagreement if error is None else error,
            missed=state.misses()[0],
            rounds_per_second=taken / max(elapsed, 1e-9),
            absent=absent,
            caveats=[*_caveats(state, finals, end), *[GOAL_UNKNOWN] * unknown],
            warnings=list(dict.fromkeys([*self._warnings, *state.warnings, *shut, *advice])),
            reference=None if end.reference is None else end.reference.tolist(),
            tracking_error=end.tracking_error,
            resumed_at=state.resumed_at,
            stopped=stopped,
            sent=state.sent(),
        )


class Shutdown:
    """Waits for the agents to hear that the run is over.

    A run that failed stays on the disk, unless going on from there would fail again.
    """

    def __init__(
        self, cause: RunError | None, roster: Roster, disk: DiskCopy | None, now: float
    ) -> None:
        self.staying: list[str] = []
        """The agents that were still in a run at the latest look."""
        self._roster = roster
        self._disk = disk
        self._began = now
        self._keep = cause is not None and not isinstance(cause, DeadEndError)
        self.error = None if cause is None else self._explained(str(cause))

    def is_over(self, announced_at: float, now: float) -> bool:
        """Whether a beacon has announced the end, and every agent has heard it or had its time."""
        closed = self._disk is None or self._disk.close(clear=not self._keep)
        self.staying = [name for name, each in self._roster.online(now).items() if each.run]
        overdue = now > self._began + self._roster.silence
        return announced_at >= self._began and ((closed and not self.staying) or overdue)

    def _explained(self, text: str) -> RunError:
        kept = self._disk.latest if self._disk and self._keep else None
        if kept is not None and not kept.is_blank:
            text += ". Its state is kept: start again to go on, or empty the folder to begin anew"
        return RunError(text if text.startswith("the run ") else f"the run failed: {text}")
