"""Taking one agent through its recorded steps again, with the agents' own step code.

Each step starts from the recorded state and the neighbours' recorded samples. If every step of
every agent then gives the next recorded state, the whole run follows from its initial states. A
gap or a restart costs only the steps that it touches. Code that a recording names is never loaded.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from h2sync.agents.controllers.base import Controller
from h2sync.agents.controllers.h2 import H2Controller
from h2sync.agents.loop import ControlLoop
from h2sync.agents.plants.base import LocalPlant
from h2sync.common.arrays import Array
from h2sync.common.errors import RunError
from h2sync.common.trace import SIGNALS
from h2sync.wire.messages.codec import DECODING_ERRORS
from h2sync.wire.messages.links import LinkModel, MissingRule
from h2sync.wire.messages.plan import Revision

from .reader import RecordingFile
from .recording import Block


@dataclass(frozen=True)
class Difference:
    """The first place where a recording departs from its plans. `str` makes a sentence of it."""

    step: int
    agent: str
    text: str

    def __str__(self) -> str:
        return f"at step {self.step}, agent {self.agent}: {self.text}"


class BlockCheck:
    """One block's recorded signals and samples (`given`), beside what they should be (`found`).

    Both go by row, agent and entry. `found` is NaN until an `AgentReplay` has filled it in.
    """

    def __init__(self, block: Block) -> None:
        self.steps = block.trace.steps
        self.given = {name: getattr(block, name) for name in SIGNALS} | {"sample": block.sent}
        self.found = {name: np.full(values.shape, np.nan) for name, values in self.given.items()}
        self.usable: list[list[bool]] = (block.recorded & ~block.disputed).tolist()
        self.rules, self.reports = block.rules, block.reports
        self.missed: dict[tuple[int, str], set[str]] = defaultdict(set)
        for step, agent, neighbour in block.missed:
            self.missed[step, agent].add(neighbour)
        self.difference: Difference | None = None
        self._block = block
        self._places = block.file.timeline.places
        self._check_revisions()

    def labels(self, place: int) -> Iterator[tuple[int, int, bool]]:
        """By row, an agent's generation and revision, and whether its controller was its own."""
        tables = self._block.generation, self._block.revision, self._block.own_controller
        return zip(*(table[:, place].tolist() for table in tables), strict=True)

    def sample(self, row: int, agent: str) -> bytes | None:
        """What an agent sent, if that is on record in a form that the H2 controller takes."""
        place = self._places[agent]
        samples, known = self._samples
        return samples[row, place].tobytes() if known[row][place] else None

    @cached_property
    def _samples(self) -> tuple[Array, list[list[bool]]]:
        samples = _samples(self._block)
        return samples, (self.usable & ~np.isnan(samples[:, :, 0])).tolist()

    def disagree(self, step: int, agent: str, text: str) -> None:
        """Note a difference. The earliest is kept."""
        if self.difference is None or step < self.difference.step:
            self.difference = Difference(step, agent, text)

    def _check_revisions(self) -> None:
        """Note what no run can do, whatever its numbers: a wrong revision or a wrong rule."""
        block, timeline = self._block, self._block.file.timeline
        planned = np.zeros(len(self.steps), dtype=np.int64)
        for number, rows in timeline.revisions_in(self.steps):
            planned[rows] = number
        wrong = np.zeros(block.revision.shape, dtype=bool)
        for number in timeline.changes.keys() & np.unique(block.revision).tolist():
            foreign = [agent not in timeline.members[number] for agent in block.agents]
            astray = block.step < timeline.changes[number].revision.step
            astray |= timeline.run.lockstep & (planned != number)
            wrong |= (block.revision == number) & (astray[:, None] | foreign)
        faults = {"it uses a revision that is not planned for it at this step": wrong}
        if timeline.run.lockstep:
            faults["it did this step twice, with different numbers"] = block.disputed
        for text, flags in faults.items():
            for row, place in np.argwhere(flags)[:1].tolist():
                self.disagree(self.steps[row], block.agents[place], text)
        for (step, agent), (rule, _) in block.rules.items() if timeline.run.missing_named else ():
            if rule != timeline.run.missing and agent not in timeline.with_laws:
                self.disagree(
                    step, agent, f"it goes by the rule {rule}, not {timeline.run.missing}"
                )


def _samples(block: Block) -> Array:
    timeline = block.file.timeline
    _, m, p = timeline.run.sizes
    size = p + m * (1 + timeline.run.integral)
    samples = np.full((*block.recorded.shape, size), np.nan)
    if not timeline.run.integral:
        samples[:] = np.concatenate([block.y, block.u], axis=2)
        C1 = np.array(timeline.run.C1)
        for number in timeline.changes.keys() & np.unique(block.revision).tolist():
            for name, member in timeline.members[number].items():
                moves = name in timeline.changes[number].moves
                if moves or any(member.offset):
                    rows = block.revision[:, timeline.places[name]] == number
                    samples[rows, timeline.places[name], :p] -= (
                        np.nan if moves else C1 @ member.offset
                    )
    widths = (~np.isnan(block.sent)).sum(axis=2)
    samples[widths > 0] = np.nan
    if (fitting := widths == size).any():
        samples[fitting] = block.sent[fitting][:, :size]
    return samples


class _RecordedPlant(LocalPlant):
    """Stands in for a plant whose code the recording lacks."""

    y: Array

    def measure(self, d: Array) -> Array:
        return self.y

    def advance(self, u: Array, d: Array) -> None:
        """The next y comes from the record too."""


class _RecordedController(Controller):
    """Stands in for a controller likewise. Its plant gets the recorded u instead."""

    u: Array

    def act(self, y: Array) -> Array:
        return self.u

    def sample(self, y: Array, u: Array | None) -> Array:
        return y

    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        """Its next u comes from the record too."""


class AgentReplay:
    """One agent's replay, which goes on from each block of a recording to the next.

    After a gap or a restart it begins with a new control loop. `x` and `w` are what its last step
    has led to, or None where the record does not determine them.
    """

    def __init__(self, file: RecordingFile, agent: str) -> None:
        self.x: Array | None = None
        self.w: Array | None = None
        self.next_step = -1
        self.own_plant = agent in file.own_plants
        self._file, self._agent = file, agent
        self._timeline = timeline = file.timeline
        self._place = timeline.places[agent]
        self._plant = _RecordedPlant() if self.own_plant else None
        self._controller: _RecordedController | None = None
        self._rule: MissingRule = timeline.run.missing
        self._generation = self._number = -1
        self._recent: deque[tuple[int, Array]] = deque()

    def replay(self, check: BlockCheck) -> None:
        """Fill in what this agent's signals should be, and note what it cannot have done."""
        place, lockstep = self._place, self._timeline.run.lockstep
        self._given = {name: values[:, place].copy() for name, values in check.given.items()}
        self._found = {name: values[:, place] for name, values in check.found.items()}
        for row, (generation, number, own) in enumerate(check.labels(place)):
            step = check.steps[row]
            if self._agent not in self._timeline.members.get(number, ()):
                continue
            # A lockstep agent that restarts takes up the very state that it had.
            same = generation == self._generation or lockstep
            same = same and step == self.next_step and own == (self._controller is not None)
            if not same or number < self._number:
                self._begin(step, number, generation, own)
            elif number != self._number:
                self._number = number
                self._loop.revise([self._revision(step)])
                self._loop.forget_revisions_before(step)
            if generation != self._generation or not same or step in self._acting:
                self._follow(step, generation)
            try:
                self._step(check, row, step)
            except RunError:
                check.disagree(step, self._agent, "y or u comes out beyond the limit of any run")
                self.x = self.w = None
            else:
                self.next_step = step + 1

    def _begin(self, step: int, number: int, generation: int, own_controller: bool) -> None:
        run = self._timeline.run
        self._number, self._generation = number, -1
        self._controller = _RecordedController() if own_controller else None
        self._open(step)
        self._joined = self._timeline.joined_at(self._agent, number)
        first = step == self._joined and (generation == 1 or run.lockstep)
        controller = self._loop.controller
        self.x = self._loop.plant.state() if first and self._plant is None else None
        self.w = controller.state() if first else None
        self._fresh = controller.state()
        self._uncertain = set() if first else set(self._loop.stage.senders)
        self._streaks: dict[str, int] = {}
        if not run.lockstep:
            # A restarted realtime agent has acted on values of w that it never reported.
            self._recent.clear()

    def _open(self, step: int) -> None:
        run, plant, controller = self._timeline.run, self._plant, self._controller
        # The loop has no delay, since `_step` applies it. It is in lockstep, because a realtime
        # loop rejects outliers by its whole past. A link model lets it accept missing samples.
        links = run.links or (LinkModel() if self._file.has_misses else None)
        self._loop = ControlLoop(
            replace(run, delay=0, missing=self._rule, clock="lockstep", links=links, limit=1e300),
            self._agent,
            replace(self._timeline.members[self._number][self._agent], disturbances=[]),
            [self._revision(step)],
            None if plant is None else lambda setup: plant,
            None if controller is None else lambda setup: controller,
        )

    def _revision(self, step: int) -> Revision:
        """An agent in real time may switch late, and the record says when it did."""
        own = self._timeline.changes[self._number].revision_of(self._agent)
        return replace(own, step=step, action="run")

    def _follow(self, step: int, generation: int) -> None:
        """Take up the disturbances of that process, and which of its outputs are angles."""
        key = self._agent, generation
        self._generation, self._acting = generation, self._file.disturbances.get(key, {})
        self._loop.schedule.load(self._file.acting(*key, step), 0)
        turns = self._file.turns.get(key) if self._controller is None else None
        self._loop.turns = None if turns is None else np.array(turns)

    def _step(self, check: BlockCheck, row: int, step: int) -> None:
        given, found = self._given, self._found
        if self.x is not None:
            found["x"][row] = self.x
        if self.w is not None:
            found["w"][row, : len(self.w)] = self.w
        if self._controller is None and (noted := check.rules.get((step, self._agent))):
            self._recall(step, *noted)
        loop = self._loop
        if self._plant is None:
            loop.plant.restore(given["x"][row].tobytes())
        else:
            self._plant.y = given["y"][row]
        found["d"][row] = d = np.frombuffer(loop.schedule.at(step))
        if self._controller is None:
            self._step_h2(check, row, step)
        else:
            self._controller.u = u = given["u"][row]
            self._receive(check, row, step, loop.act())
            if self._plant is None:
                loop.plant.restore(given["x"][row].tobytes())
                loop.plant.advance(u, d)
                self.x = loop.plant.state()
        if self._plant is None:
            found["y"][row] = loop.y

    def _step_h2(self, check: BlockCheck, row: int, step: int) -> None:
        loop, found, (n, width, m, *_) = self._loop, self._found, self._timeline.sizes
        controller, w = loop.controller, self._given["w"][row, :width]
        assert isinstance(controller, H2Controller)
        acted_on = self._delayed(step, w, check.usable[row][self._place])
        if acted_on is not None and width > n:
            # The integrators are not delayed.
            acted_on = np.concatenate([acted_on[:-m], w[-m:]])
        controller.assume(w if acted_on is None else acted_on)
        own = loop.act()
        controller.assume(w)
        applied = loop.pending[0][3][: 8 * m]
        missed, unknown = self._receive(check, row, step, own)
        sure = self._is_determined(
            missed, unknown if acted_on is not None else {*loop.stage.senders}
        )
        self.x = self.w = None
        if acted_on is not None:
            found["u"][row] = np.frombuffer(applied)
            if len(own) <= found["sample"][row].nbytes:
                found["sample"][row, : len(own) // 8] = np.frombuffer(own)
            self.x = loop.plant.state() if self._plant is None else None
            self.w = controller.state() if sure else None

    def _delayed(self, step: int, w: Array, usable: bool) -> Array | None:
        """The w on which this step acts, if it is known."""
        recent, source = self._recent, step - self._timeline.run.delay
        if usable:
            recent.append((step, w))
        while recent and recent[0][0] < source:
            recent.popleft()
        if self._joined is not None and source < self._joined:
            return self._fresh
        return recent[0][1] if recent and recent[0][0] == source else None

    def _receive(
        self, check: BlockCheck, row: int, step: int, own: bytes
    ) -> tuple[set[str], set[str]]:
        """Give the loop its samples. Return who was missed, and whose sample is not on record."""
        run, senders = self._timeline.run, self._loop.stage.senders
        missed, unknown = check.missed.get((step, self._agent), set()), set()
        samples: list[bytes | None] = []
        for name in senders:
            sample = None if self._controller else check.sample(row, name)
            # In lockstep every sample comes, so the link model must discard just the missed ones.
            excused = not run.lockstep or (run.links and run.links.max_difference and not sample)
            if sample is None and name not in missed:
                unknown.add(name)
            samples.append(None if name in missed and excused else sample or own)
        dropped = [name for kind, name in self._loop.absorb(samples)[1] if kind == "missed"]
        if missed or dropped:
            for name in sorted(missed.symmetric_difference(dropped))[:1]:
                check.disagree(step, self._agent, _misjudged(name, name in senders, name in missed))
        return missed, unknown

    def _is_determined(self, missed: set[str], unknown: set[str]) -> bool:
        """Whether the record determines this step's w.

        It also notes the links on which the substitute for a missing sample is now unknown.
        """
        if not (missed or unknown or self._uncertain or self._streaks):
            return True
        self._streaks = {name: self._streaks.get(name, 0) + 1 for name in missed}
        run, rule = self._timeline.run, self._rule
        held = {name for name, streak in self._streaks.items() if streak <= run.hold_steps}
        needed = missed if rule == "predict" else held if rule == "hold" else set()
        sure = not unknown and not needed & self._uncertain
        self._uncertain = unknown | (
            self._uncertain if rule == "predict" else self._uncertain & held
        )
        return sure

    def _recall(self, step: int, rule: MissingRule, memory: bytes) -> None:
        """Adopt the agent's recorded rule, and its recorded memory of the uncertain links."""
        old = self._loop
        assert isinstance(old.controller, H2Controller)
        if rule != self._rule:
            self._rule = rule
            self._open(step)
            self._follow(step, self._generation)
            self._uncertain |= {*old.stage.senders} if rule == "predict" else set()
            self._remember(old.controller.memory())
        if memory and self._uncertain:
            self._uncertain = set() if self._remember(memory) else {*old.stage.senders}

    def _remember(self, memory: bytes) -> bool:
        loop, (_, m, p) = self._loop, self._timeline.run.sizes
        controller = loop.controller
        assert isinstance(controller, H2Controller)
        own = bytes(8 * (p + m * (1 + loop.run.integral)))
        try:
            # It comes from a file, so see first that a step can be made with it.
            for sample in (None, own):
                controller.recall(memory)
                heard = [sample] * len(loop.stage.setup.neighbours)
                controller.digest(loop.stage.setup, own, heard, lambda lag: None)
        except (*DECODING_ERRORS, IndexError):
            controller.recall(b"")
            return False
        controller.recall(memory)
        return True


def _misjudged(name: str, heard: bool, missed: bool) -> str:
    if not heard:
        return f"it missed a sample of {name[:64]!r}, whom it does not hear"
    if missed:
        return f"it missed a sample of {name!r} in lockstep, which no link model discards"
    return f"it used a sample of {name!r} that the link model discards"
