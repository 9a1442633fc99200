"""Replaying a run with laws or a model for each link, by the protocol's equations.

The agents' own step code keeps buffers for these that no recording holds. Here they are rebuilt
from the recorded rows, all agents step by step together. Each step starts from the recorded state.
What follows from something unrecorded is NaN, and so goes unchecked.
"""

from collections.abc import Container, Mapping
from functools import partial

import numpy as np

from h2sync.agents.disturbances import Schedule
from h2sync.agents.stage import Stage
from h2sync.common.arrays import Array
from h2sync.wire.messages.links import REFERENCE, LinkModel, MissingRule

from .agent_replay import BlockCheck
from .control_replay import H2Replay, LawReplay, Pairs
from .link_replay import LinkReplay, Sender, Verdict, as_heard
from .reader import RecordingFile
from .recording import LinkReport

_NOTHING_TO_REPORT = LinkReport()


def replay_together(agents: Mapping[str, "ProtocolReplay"], check: BlockCheck) -> None:
    """Fill in what the block's signals should be, and note what no agent can have done."""
    senders = {name: each.sender for name, each in agents.items()}
    labels = [list(check.labels(place)) for place in range(len(agents))]
    for row in range(len(check.steps)):
        taking_part = [
            each
            for each, own in zip(agents.values(), labels, strict=True)
            if each.send(check, row, *own[row])
        ]
        for each in taking_part:
            each.act(check, row, senders)


class ProtocolReplay:
    """One agent. `x` and `w` are what its last step has led to, or None where that is not known."""

    def __init__(self, file: RecordingFile, agent: str) -> None:
        self.x: Array | None = None
        self.w: Array | None = None
        self.next_step = -1
        self.own_plant = agent in file.own_plants
        self._file, self._agent, self._timeline = file, agent, file.timeline
        self._run, self._place = file.timeline.run, file.timeline.places[agent]
        self._model = self._run.links or LinkModel()
        self.sender = Sender(self._model)
        self._control: H2Replay | LawReplay | None = None
        self._generation = self._number = -1
        self._acting: Container[int] = ()

    def send(self, check: BlockCheck, row: int, generation: int, number: int, own: bool) -> bool:
        """The first part of a step, up to its sample. Returns whether the agent has that step."""
        step, place = check.steps[row], self._place
        if self._agent not in self._timeline.members.get(number, ()):
            return False
        self._report = check.reports.get((step, self._agent), _NOTHING_TO_REPORT)
        # A lockstep agent that restarts takes up the very state that it had.
        same = (generation == self._generation or self._run.lockstep) and number >= self._number
        same = same and step == self.next_step and own == (self._control is None)
        if not same:
            self._begin(step, number, generation, own)
        elif number != self._number:
            self._revise(step, number, fresh=True)
        if generation != self._generation or not same or step in self._acting:
            self._generation, key = generation, (self._agent, generation)
            self._acting = self._file.disturbances.get(key, {})
            self._schedule.load(self._file.acting(*key, step), 0)
            self._turns = np.array(self._file.turns[key]) if key in self._file.turns else None

        x, w, u, y, sample = (check.given[name][row, place] for name in (*"xwuy", "sample"))
        self._guidance = guidance = self._stage.guidance(step)
        self._seen = (
            x - self._stage.offset(step),
            y - _or_zero(guidance.shift),
            u - _or_zero(guidance.feedforward),
        )
        sample = sample[~np.isnan(sample)]
        if (control := self._control) is not None:
            if np.count_nonzero(~np.isnan(w)) != len(control.initial):
                check.disagree(step, self._agent, f"w does not have {len(control.initial)} entries")
                return False
            self._w = w[: len(control.initial)]
            if len(sample) != control.sample_size:
                sample = control.sample(self._w, *self._seen, None)
        elif not len(sample):
            sample = np.concatenate(self._seen[1:])
        if not check.usable[row][place]:
            sample = sample * np.nan
        fault = self.sender.take(step, sample, y, sent=not self._report.unsent, free=own)
        if fault is not None:
            check.disagree(step, self._agent, fault)
        return True

    def act(self, check: BlockCheck, row: int, senders: Mapping[str, Sender]) -> None:
        """The rest of the step, once all agents have sent."""
        step, control = check.steps[row], self._control
        given = {name: check.given[name][row, self._place] for name in "xu"}
        found = {name: values[row, self._place] for name, values in check.found.items()}
        found["d"][:] = d = np.frombuffer(self._schedule.at(step))
        if self.x is not None:
            found["x"][:] = self.x
        if not self.own_plant:
            found["y"][:] = self._output @ np.concatenate([given["x"], d])
            self.x = self._update @ np.concatenate([given["x"], given["u"], d])
        pairs = self._receive(check, step, senders)
        if control is not None:
            w, (_, y, u) = self._w, self._seen
            if self.w is not None:
                found["w"][: len(w)] = self.w
            wanted = control.command(step, w, y, pairs) + _or_zero(self._guidance.steering)
            wanted = wanted + _or_zero(self._guidance.feedforward)
            found["u"][:] = applied = np.minimum(np.maximum(wanted, self._least), self._most)
            sample = control.sample(w, *self._seen, wanted - applied)
            found["sample"][: len(sample)] = sample[: len(found["sample"])]
            self.w = control.advance(step, w, u, self.sender.history[step].raw, pairs)
        self.next_step = step + 1

    def _begin(self, step: int, number: int, generation: int, own_controller: bool) -> None:
        run, timeline = self._run, self._timeline
        member, law = (
            timeline.members[number][self._agent],
            timeline.changes[number].law(self._agent),
        )
        joined = timeline.joined_at(self._agent, number)
        fresh = step == joined and (generation == 1 or run.lockstep)
        if own_controller:
            self._control = None
        elif law is None:
            self._control = H2Replay(run, member.integrators, joined)
        else:
            self._control = LawReplay(run, law, joined)
        self.x = np.array(member.x0) if fresh and not self.own_plant else None
        self.w = self._control.initial if fresh and self._control is not None else None
        self._least, self._most = (
            np.array([far if limit is None else limit for limit in limits or [None]])
            for limits, far in ((member.u_min, -np.inf), (member.u_max, np.inf))
        )
        self._links: dict[str, tuple[LinkReplay, LinkReplay]] = {}
        self._schedule = Schedule(run, self._agent, timeline.sizes[4])
        self.sender.begin(fresh=fresh)
        self._revise(step, number, fresh=fresh)

    def _revise(self, step: int, number: int, *, fresh: bool) -> None:
        run, agent = self._run, self._agent
        revision = self._timeline.changes[number].revision_of(agent)
        self._number = number
        self._stage = stage = Stage(run, agent, self._timeline.members[number][agent], revision)
        setup = stage.setup
        self._output = np.hstack([setup.C1, revision.D1])
        self._update = np.hstack([setup.Phi, setup.S @ setup.B, setup.S @ np.array(revision.E)])
        if self._control is not None:
            self._control.revise(setup, revision.law, fresh=fresh)
        same_step = self._report.same_step if self._control is None else self._control.same_step
        self._links = {
            name: self._links.get(name)
            or (
                LinkReplay(run, self._model, (name, agent), step, fresh=fresh, same_step=same_step),
                LinkReplay(run, LinkModel(), (name, agent), step, fresh=fresh),
            )
            for name in stage.senders
        }

    def _receive(self, check: BlockCheck, step: int, senders: Mapping[str, Sender]) -> Pairs:
        """Check how the agent judged each link, and work out what the links added."""
        report, control, history = self._report, self._control, self.sender.history
        missed = check.missed.get((step, self._agent), set())
        for name in sorted({*missed, *report.absent}.difference(self._links))[:1]:
            text = f"it reports on a link from {name[:64]!r}, whom it does not hear"
            check.disagree(step, self._agent, text)
        rule: MissingRule = self._run.missing
        rule = check.rules.get((step, self._agent), (rule,))[0]
        pairs, raw = Pairs({}, {}), history[step].raw
        for name, (link, sensor) in self._links.items():
            verdict: Verdict = "missed" if name in missed else "heard"
            if name in report.absent or name in report.quiet:
                verdict = "absent" if name in report.absent else "quiet"
            then = step - link.delay
            ours, theirs = history.get(then), senders[name].history.get(then)
            own = as_heard(ours and ours.own, raw, None)
            heard = as_heard(theirs and theirs.own, own, self._turns)
            apart = None if control is None else own - heard
            if fault := link.check(then, verdict, ours, theirs, apart):
                check.disagree(step, self._agent, fault)
            if control is None:
                continue
            predict = None
            if isinstance(control, H2Replay) and rule == "predict" and verdict != "absent":
                predict = partial(control.predict, name, own, self._stage.shared_steering(then))
            sent = None if theirs is None else theirs.sent
            pairs.linked[name] = link.pair(
                then, verdict, own, heard, sent=sent, rule=rule, predict=predict
            )
            if self._run.sensed:
                now = senders[name].history.get(step)
                # With no link model, a sensor lacks just the samples that were missed.
                unsensed = missed if self._run.links is None else report.unsensed
                verdict = "missed" if name in unsensed else "heard"
                heard = as_heard(now and now.raw, raw, self._turns)
                pairs.sensed[name] = sensor.pair(step, verdict, raw, heard, sent=True, rule=rule)
        if self._stage.pinned and control is not None:
            x, y, u = self._stage.reference(step)
            shared = control.offer(x, y, u) if isinstance(control, LawReplay) else np.zeros(0)
            own = history[step].own
            heard = as_heard(np.concatenate([y, u, shared]), own, self._turns)
            pairs.linked[REFERENCE], pairs.sensed[REFERENCE] = np.array(
                [[own, heard], [raw, heard]]
            )
        return pairs


def _or_zero(vector: Array | None) -> Array | float:
    return 0.0 if vector is None else vector
