"""What the coordinator tells an agent, and the checkpoints that travel back."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

from msgspec import Meta
from msgspec.structs import replace

from .codec import Count, Matrix, Message, Number, Positive, Record, Token, Vector
from .disturbance import Disturbance
from .topics import check_name

Steps = Annotated[int, Meta(ge=1, le=2**62)]


class Run(Record, frozen=True):
    """What is the same for every agent from the first step to the last."""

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
    checkpoint_every: Steps
    window: Steps
    resend_after: Positive
    report_after: Positive
    A: Matrix
    B: Matrix
    C1: Matrix
    Phi: Matrix
    S: Matrix

    @property
    def lockstep(self) -> bool:
        """Whether agents wait for their samples."""
        return self.clock == "lockstep"

    @property
    def pulse(self) -> float:
        """Seconds between repeats of a message that is still waiting for its answer."""
        return min(1.0, 2 * self.resend_after)

    def is_same(self, other: "Run") -> bool:
        """Whether both are one run. A coordinator that adopts it may choose other intervals."""
        free = "limit", "checkpoint_every", "resend_after", "report_after"
        return replace(other, **{key: getattr(self, key) for key in free}) == self


class Member(Record, frozen=True):
    """What is one agent's own. A limit of None is no limit.

    `own_plant` says that the scenario means the agent to have one. The agent chooses all the same.
    """

    x0: Vector
    offset: Vector
    u_min: list[Number | None] | None
    u_max: list[Number | None] | None
    disturbances: list[dict[str, Any]]
    own_plant: bool = False


class Revision(Record, frozen=True):
    """What may change while running. It holds from `step` until the next revision."""

    number: Count
    step: Count
    action: Literal["run", "leave", "stop"]
    fingerprint: Token
    F: Matrix
    G: Matrix
    E: Matrix
    D1: Matrix
    steering: list[tuple[Count, Vector]]
    neighbours: list[tuple[Token, Positive]]


class Checkpoint(Message, frozen=True):
    """An agent's state after acting up to step `at`, having used all samples before `step`."""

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


class Plan(Message, frozen=True):
    """All that one agent needs. A plan holds numbers, never code or a path to code."""

    binary = True
    coordinator: Token
    serial: Count
    instance: Token
    run: Run
    member: Member
    revisions: list[Revision]
    proposal: list[Token] | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        check_shapes(self.run, [self.member], self.revisions)
        for name in self.proposal or ():
            check_name(name)


def check_shapes(run: Run, members: Collection[Member], revisions: list[Revision]) -> None:
    """Raise ValueError unless all matrices and vectors fit each other."""
    n, p, m = len(run.A), len(run.C1), len(run.B[0]) if run.B else 0
    expected: list[tuple[list[Any], int, int]] = [(run.B, n, m), (run.C1, p, n)]
    expected += [(square, n, n) for square in (run.A, run.Phi, run.S)]
    for member in members:
        expected += [([member.x0, member.offset], 2, n)]
        expected += [([each], 1, m) for each in (member.u_min, member.u_max) if each is not None]
    q = len(revisions[0].E[0]) if revisions and revisions[0].E else 0
    for revision in revisions:
        expected += [
            (revision.F, m, n),
            (revision.G, n, p),
            (revision.E, n, q),
            (revision.D1, p, q),
        ]
        expected += [([value], 1, m) for _, value in revision.steering]
        for name, _ in revision.neighbours:
            check_name(name)
    for matrix, rows, columns in expected:
        if not rows * columns or [len(row) for row in matrix] != [columns] * rows:
            raise ValueError(f"a matrix is not {rows}×{columns}")
    for member in members:
        for disturbance in member.disturbances:
            Disturbance.from_dict(disturbance, q or None)
