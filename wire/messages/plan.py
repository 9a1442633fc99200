"""What the coordinator tells an agent, and the checkpoints that travel back."""

from collections.abc import Collection
from itertools import pairwise
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, UnsetType
from msgspec.structs import replace

from h2sync.common.laws import Law, check_law

from .codec import Count, Matrix, Message, Number, Positive, Record, Text, Token, Vector
from .disturbance import Disturbance
from .links import LinkModel, MissingRule
from .topics import check_name
from .world import WorldPlan

_Steps = Annotated[int, Meta(ge=1, le=2**62)]


class Segment(Record, frozen=True, omit_defaults=True):
    """A stretch of the nominal model's motion, from step `first` until the next segment's.

    With Γ = S B, j steps after `first`, and K = `end` − `first`:

        u = input + Γᵀ (Φᵀ)^(K−j−1) costate
        x = x + Σ_{i<j} Mⁱ drift + Σ_{i<j} Φ^(j−1−i) Γ (u(i) − input)

    `drift` is (Φ − I) x + Γ input, and exactly zero at rest. M is Φ, unless `M` is given: that is
    Φ without its growing modes, which would otherwise feed on rounding. A segment with no `costate`
    has no `end`, and its u is constant.
    """

    first: Count
    x: Vector
    input: Vector
    drift: Vector
    end: Count | None = None
    costate: Vector | None = None
    M: Matrix | None = None

    def __post_init__(self) -> None:
        if (self.costate is None) != (self.end is None) or (self.end or 2**63) <= self.first:
            raise ValueError(
                "a segment has a costate exactly if it has an end, which follows its start"
            )


class Target(Record, frozen=True):
    """The reference is to have these states at step `end`. An entry of None is free.

    `value` has an entry for each state, and if it names an output, one for each of those too.
    """

    first: Count
    end: Count
    value: list[Number | None]


class Run(Record, frozen=True, omit_defaults=True):
    """What is the same for every agent from the first step to the last.

    A run has a reference exactly if it has a `course`: the reference's segments as the scenario has
    them. Their u is then the steering that all agents share. Unless `missing_named`, an agent that
    knows only `hold` may keep that rule. `heartbeat` is the time between an agent's statuses.
    With `sensed`, some law takes that sum, so every step's sample travels whatever `links` says.
    A `discrete` model's A must not be exponentiated. Its last `hidden` states are the inputs that
    wait out a dead time, which users and their own plants do not see.
    """

    id: Token
    fingerprint: Token
    clock: Literal["lockstep", "realtime"]
    step: Annotated[float, Meta(ge=1e-15, le=1e15)]
    delay: Count
    steps: Count | None
    seed: Count
    patience: Positive
    hold_steps: Count
    limit: Positive
    checkpoint_every: _Steps
    window: _Steps
    resend_after: Positive
    report_after: Positive
    A: Matrix
    B: Matrix
    C1: Matrix
    Phi: Matrix
    S: Matrix
    integral: bool = False
    course: list[Segment] = []
    links: LinkModel | None = None
    missing: MissingRule = "hold"
    missing_named: bool = False
    heartbeat: Positive = 1.0
    sensed: bool = False
    discrete: bool = False
    hidden: Count = 0
    world: WorldPlan | None = None

    @property
    def lockstep(self) -> bool:
        """Whether agents wait for their samples."""
        return self.clock == "lockstep"

    @property
    def fixed_step(self) -> float | None:
        """The step if the model is discrete, with A = (Φ − I)/h and S = h·I. Else None."""
        return self.step if self.discrete else None

    @property
    def order(self) -> int:
        """The number of states that users see."""
        return len(self.A) - self.hidden

    @property
    def pulse(self) -> float:
        """Seconds between repeats of a message that is still waiting for its answer."""
        return min(self.heartbeat, 2 * self.resend_after)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The plant's numbers of states, inputs and outputs."""
        return len(self.A), len(self.B[0]) if self.B else 0, len(self.C1)

    def is_same(self, other: "Run") -> bool:
        """Whether both are one run. A coordinator that adopts it may choose other intervals."""
        free = "limit", "checkpoint_every", "resend_after", "report_after", "heartbeat", "missing"
        return replace(other, **{key: getattr(self, key) for key in free}) == self


class Member(Record, frozen=True):
    """What is one agent's own. A limit of None is no limit.

    `own_plant` says that the scenario means the agent to have one. The agent chooses all the same.
    `own_controller` says so of a controller. `integrators` is μ at the first step, zero if None.
    """

    x0: Vector
    offset: Vector
    u_min: list[Number | None] | None
    u_max: list[Number | None] | None
    disturbances: list[dict[str, Any]]
    own_plant: bool = False
    own_controller: bool = False
    integrators: Vector | None = None


class Revision(Record, frozen=True, omit_defaults=True):
    """What may change while running. It holds from `step` until the next revision.

    Some fields differ from agent to agent, and are empty in a manifest: `neighbours`, whom it
    hears; `listeners`, who hear it, with None for the same agents; and `moves`, the segments of
    what is added to its offset. Their u is added to its plant's input, and left out of its sample.
    So an offset o that a constant input holds is a segment at rest with that input, and one that
    moves freely is a segment with the drift (Φ − I) o.

    The agent runs its `law`, if it has one, and shows the law's states as w. Its sample on the wire
    is y, u and the shared states, with zeros for u if the law is `same_step`. A law's u there and
    on its right sides is the input as applied, less that of `moves`. An agent that hears nobody
    sends the law's `offered` in place of the shared states, if there is one. A pinned agent makes
    the reference's sample in that way. A later revision may change a law's matrices, but not its
    states or its timing. If the network `has_laws`, the built-in controllers ignore the entries of
    a neighbour's sample that go beyond their own. If it `has_goal`, an agent's final checkpoint has
    its `last` step.
    """

    number: Count
    step: Count
    action: Literal["run", "leave", "stop"]
    fingerprint: Token
    F: Matrix
    G: Matrix
    E: Matrix
    D1: Matrix
    steering: list[tuple[Count, Vector]]
    neighbours: list[tuple[Token, Number]]
    listeners: list[tuple[Token, Number]] | None = None
    moves: list[Segment] = []
    course: list[Segment] = []
    targets: list[Target] = []
    own_steering: dict[Token, list[tuple[Count, Vector]]] = {}
    settled: Count = 0
    law: Law | None = None
    has_laws: bool = False
    has_goal: bool = False

    @property
    def shared(self) -> "Revision":
        """The revision as a manifest has it, without what is one agent's own."""
        own: dict[str, Any] = {"neighbours": [], "listeners": None, "moves": [], "law": None}
        return replace(self, **own, has_laws=False, has_goal=False)


class LastStep(Record, frozen=True):
    """What a goal is made of, in the last step that an agent took.

    x and y are less the offset, y is less D1 d too, and u is less the input of the agent's moves.
    x is None where it is not visible.
    """

    x: Vector | None
    y: Vector
    u: Vector


class Checkpoint(Message, frozen=True):
    """An agent's state after acting up to step `at`, having used all samples before `step`.

    Of the `missed` samples, `discarded` are those that the run's link model took. `offset` is the
    agent's place at step `at`, if that has moved. `urgent` marks a state that holds something which
    no restart could work out again. `origin` is the member's offset before any move, `disturbed`
    says that a live disturbance was accepted, and `turns` is as in telemetry. `warnings` are the
    plant's, and `shut` has the senders whose link `max_difference` has shut at some step. `sent`
    counts the samples that the agent has sent, and is left out if that equals `at`.
    """

    binary = True
    run: Token
    instance: Token
    serial: tuple[Count, Count]
    step: Count
    at: Count
    final: bool
    x: Vector | None
    y: Vector
    w: Vector
    missed: Count
    revision: Revision
    limited: bool = False
    resumable: bool = False
    state: bytes = b""
    measured: bool = True
    discarded: Count = 0
    offset: Vector | None = None
    urgent: bool = False
    origin: Vector | None = None
    disturbed: bool = False
    turns: Vector | None = None
    warnings: list[Text] = []
    shut: list[Token] = []
    sent: Count | UnsetType = UNSET
    last: LastStep | UnsetType = UNSET


class Plan(Message, frozen=True):
    """All that one agent needs. A plan holds numbers, never code or a path to code.

    `proposal` and `proposed_listeners` are the agents that a coming change adds to those it hears,
    and to those that hear it, with None for the same. With `durable`, the coordinator keeps
    checkpoints on disk. Only a world's plan has `x0`, with a row for each of its agents.
    """

    binary = True
    coordinator: Token
    serial: Count
    instance: Token
    run: Run
    member: Member
    revisions: list[Revision]
    proposal: list[Token] | None = None
    checkpoint: Checkpoint | None = None
    needs: list[Token] = []
    proposed_listeners: list[Token] | None = None
    durable: bool = False
    x0: Matrix | UnsetType = UNSET

    def __post_init__(self) -> None:
        check_shapes(self.run, [self.member], self.revisions)
        agents = self.run.world.agents if self.run.world else []
        if self.x0 and [len(row) for row in self.x0] != [len(self.run.A)] * len(agents):
            raise ValueError("x0 has not one state for each agent of the world")
        for name in (*agents, *(self.proposal or ()), *(self.proposed_listeners or ())):
            check_name(name)


def check_shapes(run: Run, members: Collection[Member], revisions: list[Revision]) -> None:
    """Raise ValueError unless all matrices and vectors fit each other."""
    n, m, p = run.sizes
    states, inputs = (n + m, 2 * m) if run.integral else (n, m)
    expected: list[tuple[list[Any], int, int]] = [(run.B, n, m), (run.C1, p, n)]
    expected += [(square, n, n) for square in (run.A, run.Phi, run.S)]
    for member in members:
        expected += [([member.x0, member.offset], 2, n)]
        per_input = member.u_min, member.u_max, member.integrators
        expected += [([each], 1, m) for each in per_input if each is not None]
    expected += _segment_shapes(run.course, n, m)
    if run.links is not None and run.links.max_difference is not None:
        expected += [([run.links.max_difference], 1, p)]
    if run.links is not None and max(run.links.positions, default=0) >= p:
        raise ValueError("a position is no entry of y")
    q = len(revisions[0].E[0]) if revisions and revisions[0].E else 0
    for revision in revisions:
        expected += [
            (revision.F, inputs, states),
            (revision.G, states, p),
            (revision.E, n, q),
            (revision.D1, p, q),
        ]
        for steering in (revision.steering, *revision.own_steering.values()):
            expected += [([value], 1, m) for _, value in steering]
        expected += [
            *_segment_shapes(revision.course, n, m),
            *_segment_shapes(revision.moves, n, m),
        ]
        expected += [([e.value], 1, n + p * (len(e.value) > n)) for e in revision.targets]
        if revision.law is not None:
            check_law(revision.law, n, p, m)
        for name, _ in (*revision.neighbours, *(revision.listeners or ())):
            check_name(name)
    for matrix, rows, columns in expected:
        if not rows * columns or [len(row) for row in matrix] != [columns] * rows:
            raise ValueError(f"a matrix is not {rows}×{columns}")
    for member in members:
        for disturbance in member.disturbances:
            Disturbance.from_dict(disturbance, q or None)


def _segment_shapes(segments: list[Segment], n: int, m: int) -> list[tuple[list[Any], int, int]]:
    if any(one.first >= other.first for one, other in pairwise(segments)):
        raise ValueError("segments are out of order")
    if any(one.end is not None and one.end < other.first for one, other in pairwise(segments)):
        raise ValueError("a segment ends before the next begins")
    if segments and segments[-1].end is not None:
        raise ValueError("the last segment ends")
    shapes: list[tuple[list[Any], int, int]] = []
    for segment in segments:
        shapes += [
            ([segment.x, segment.drift, segment.costate or segment.x], 3, n),
            ([segment.input], 1, m),
        ]
        shapes += [] if segment.M is None else [(segment.M, n, n)]
    return shapes
