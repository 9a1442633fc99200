"""The interface between an agent and its controller."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.laws import Law

from ..usercode.sharing import generator


@dataclass(frozen=True)
class ControllerSetup:
    """What a controller is told when a run begins, and again at each change.

    Attributes
    ----------
    agent : str
        The agent's id.
    step : float
        The step h, in seconds.
    delay : int
        The samples of step k arrive just before step k + 1 + `delay`.
    neighbours, listeners : dict of str to float
        The weights of the agents that this one hears, and of those that hear it.
    A, B, C1 : ndarray
        The nominal model, of shapes (n, n), (n, m) and (p, n).
    F, G : ndarray
        The design's gains, of shapes (m, n) and (n, p). With `integral` they are those of the
        larger plant. They are zero where no design was found and no agent needs one.
    Phi, S : ndarray of shape (n, n)
        The sampled model: x⁺ = Φ x + S B u.
    integral : bool
        Whether the H2 controller has integral action.
    missing : str
        The scenario's rule for a missing sample: "predict", "hold" or "zero".
    timeout_steps : int
        After this many missing samples in a row, a link counts as down.
    link_delays : dict of str to int
        The neighbours whose link has a delay of its own. Their samples are that many steps older
        than the `own` that they come with.
    seed : int
        The run's, from which `rng` comes.

    Examples
    --------
    >>> import h2sync
    >>> from h2sync.agents import Controller
    >>> class Idle(Controller):
    ...     def __init__(self, setup):
    ...         print(dict(setup.neighbours), dict(setup.listeners))
    ...
    ...     def act(self, y):
    ...         return [0.0]
    ...
    ...     def receive(self, own, heard):
    ...         pass
    >>> result = h2sync.simulate(
    ...     {
    ...         "plant": {"A": 0, "B": 1, "C": 1},
    ...         "graph": {"family": "star", "size": 3, "directed": True},
    ...         "agents": {"1": {"controller": Idle}},
    ...     }
    ... )
    {} {'2': 1.0, '3': 1.0}
    """

    agent: str
    step: float
    delay: int
    neighbours: Mapping[str, float]
    listeners: Mapping[str, float]
    A: Array
    B: Array
    C1: Array
    F: Array
    G: Array
    Phi: Array
    S: Array
    integral: bool = False
    missing: str = "hold"
    timeout_steps: int = 1
    seed: int = 0
    link_delays: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def rng(self) -> "np.random.Generator":
        """Random numbers of this controller's own. They depend on the seed and the id alone."""
        return generator(self.seed, "controller", self.agent)


class Controller(ABC):
    """One agent's control law. A subclass is made with ``Class(setup, **parameters)``.

    At each step the agent calls `receive` if samples are due, then `act` and `sample`. Signals
    are one-dimensional float arrays.

    Attributes
    ----------
    same_step : bool
        Set it to have feedback within the step. The order is then `sample`, `receive` and `act`,
        so step k acts on the samples of step k − delay, and `sample` gets None for u.

    Examples
    --------
    >>> import numpy as np
    >>> from h2sync.agents import Controller
    >>> class Consensus(Controller):
    ...     def __init__(self, setup, gain=1.0):
    ...         self.weights, self.gain, self.u = setup.neighbours, gain, np.zeros(1)
    ...
    ...     def act(self, y):
    ...         return self.u
    ...
    ...     def receive(self, own, heard):
    ...         there = {j: sample for j, sample in heard.items() if sample is not None}
    ...         pull = sum(self.weights[j] * (there[j][0] - own[0]) for j in there)
    ...         self.u = np.array([self.gain * pull])
    >>> from h2sync.api import simulate
    >>> result = simulate(
    ...     {
    ...         "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
    ...         "graph": {"family": "cycle", "size": 4},
    ...         "run": {"step": 0.1},
    ...         "agents": {"all": {"controller": Consensus}},
    ...     }
    ... )
    >>> result.disagreement < 1e-6
    True
    """

    same_step: bool = False

    @abstractmethod
    def act(self, y: Array) -> Array:
        """Return u, of shape (m,), given y − C1·offset. Steering and limits come after it."""

    def sample(self, y: Array, u: Array | None) -> Array | None:
        """Return the vector to publish, given the y of `act` and the u that was applied.

        By default that is y and u joined, which the H2 controller understands, or with
        `same_step` y alone. Its size must stay the same, and be that of the neighbours' samples.
        After the first step it may be None: nothing is sent then, and the last sample stands.
        """
        return y if u is None else np.concatenate([y, u])

    def offer(self, x: Array, y: Array, u: Array) -> Array:
        """Return the sample that is heard from the reference, given its state, output and input.

        By default that is y and u joined, or with `same_step` y alone. A class that has its own
        `sample` says here what the reference would send in that form.
        """
        return y if self.same_step else np.concatenate([y, u])

    @abstractmethod
    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        """Take our sample of step k and the neighbours' by id, which are None where missing.

        It comes just before `act` of step k + 1 + delay, or with `same_step` of step k + delay.
        The reference is heard under the id "reference", as `offer` gives it.
        """

    def state(self) -> Array | None:
        """Return the vector that results and recordings show as w, or None."""
        return None

    def save(self) -> bytes | None:
        """Return all that `restore` needs to go on from here, or None if it cannot."""
        return None

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned, perhaps on another machine."""
        raise NotImplementedError("a controller with save() needs restore() too")

    def revise(self, setup: ControllerSetup) -> None:  # noqa: B027
        """Take the new setup at the step of a change. Without it, neighbours cannot change.

        With a delay, `receive` still brings the old neighbours' samples for that many steps.
        """

    def close(self) -> None:  # noqa: B027
        """Release what the controller holds. The run is over for this agent."""


ControllerFactory = Callable[[ControllerSetup], Controller]
"""Makes a controller for one run. Its `str` names the controller in messages."""


ENDED = 2**62
"""The streak of a link that adds nothing, whatever the rule for missing samples."""


class Term(NamedTuple):
    """One link's part in a step, where that is more than a sample or a plain miss.

    `ours` is the sample to pair with, from `lag` steps before the others. Without `theirs`, the
    rule for missing samples fills in, as after `streak` misses in a row.
    """

    ours: bytes
    theirs: bytes | None
    streak: int = 0
    lag: int = 0


Heard = bytes | Term | None
"""What a link gives: a sample to pair with our own of the step, a `Term`, or None for a miss."""

Steering = Callable[[int], Array | None]
"""The input that all agents added, so many steps before the step whose samples are taken."""


class PackedController(ABC):
    """A controller as the control loop calls it: with packed vectors, and samples by position.

    Every kind of control law answers these questions. The built-in ones do so themselves, which
    spares them a dictionary of arrays at every step. A step is `respond`, `pack` and `applied`, and
    later `digest`. With `same_step` it is `pack`, `digest`, `respond` and `applied`.
    """

    revisable = True
    """Whether it can take other neighbours during a run."""
    begins_with_y = True
    """Whether `max_difference` and angles can be applied to its samples."""
    joins = False
    """Whether its sample is just y and u joined, and it needs neither `pack` nor `applied`."""
    same_step = False
    """Whether its sample leaves before u is known."""
    reads: int | None = None
    """The bytes that it needs of a neighbour's sample, if not as many as its own has."""
    offers = False
    """Whether its own sample is what `offered` gives, if it hears nobody."""

    @abstractmethod
    def respond(self, y: bytes) -> bytes:
        """The same as `act`."""

    @abstractmethod
    def pack(self, y: Array, u: Array | None, excess: Array | None) -> bytes | None:
        """The sample. `excess` is what the limits have cut off the input, if they have."""

    def applied(self, u: Array, awaits: bool) -> None:  # noqa: B027
        """Take the step's input. If it `awaits`, a `digest` comes before the next step."""

    @abstractmethod
    def digest(
        self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        """Take one step's samples, and return the packed state that is shown for that step.

        `setup` is that of the step, and the samples are in the order of its neighbours.
        """

    def sense(self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard]) -> None:  # noqa: B027
        """Take what a sensor has of the samples that `digest` gets next, if that may differ."""

    def as_measured(self, sample: bytes) -> None:  # noqa: B027
        """Take our sample for the next `digest` as it was, if what was sent may differ."""

    def offered(self, x: Array, y: Array, u: Array) -> bytes:
        """The sample of a reference with these signals."""
        return y.tobytes() + u.tobytes()

    def follow(self, law: Law | None) -> None:  # noqa: B027
        """Take the law of a new revision."""

    def assume(self, state: Array) -> None:  # noqa: B027
        """Go on from this `state()` alone, if it can."""

    def memory(self) -> bytes:
        """What telemetry keeps of its rule for missing samples."""
        return b""

    def was_away(self) -> None:  # noqa: B027
        """The last samples are too old to hold, since the agent has been away."""


class UnpackingController(PackedController):
    """Serves a user's class through its public methods."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        default = type(controller).sample is Controller.sample
        self.begins_with_y = getattr(controller, "default_form", default)
        self.same_step = controller.same_step
        self.joins = self.begins_with_y and not self.same_step
        revises = type(controller).revise is not Controller.revise
        self.revisable = getattr(controller, "revisable", revises)

    def respond(self, y: bytes) -> bytes:
        return self._controller.act(np.frombuffer(y)).tobytes()

    def pack(self, y: Array, u: Array | None, excess: Array | None) -> bytes | None:
        sample = self._controller.sample(y, u)
        return None if sample is None else sample.tobytes()

    def digest(
        self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        state = self._controller.state()
        before = b"" if state is None else state.tobytes()
        theirs = (each.theirs if isinstance(each, Term) else each for each in samples)
        vectors = (None if sample is None else np.frombuffer(sample) for sample in theirs)
        heard = dict(zip(setup.neighbours, vectors, strict=True))
        self._controller.receive(np.frombuffer(own), heard)
        return before

    def offered(self, x: Array, y: Array, u: Array) -> bytes:
        return self._controller.offer(x, y, u).tobytes()


class BuiltInController(Controller, PackedController):
    """One of our own, which needs no guard. Its public methods follow from the packed ones."""

    setup: ControllerSetup

    def act(self, y: Array) -> Array:
        return np.frombuffer(self.respond(y.tobytes()))

    def sample(self, y: Array, u: Array | None) -> Array | None:
        sample = self.pack(y, u, None)
        return None if sample is None else np.frombuffer(sample)

    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        vectors = (heard[name] for name in self.setup.neighbours)
        samples = [None if vector is None else vector.tobytes() for vector in vectors]
        self.digest(self.setup, own.tobytes(), samples, lambda lag: None)


def packed(controller: Controller) -> PackedController:
    """The controller as the control loop calls it."""
    if isinstance(controller, PackedController):
        return controller
    return UnpackingController(controller)
