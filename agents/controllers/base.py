"""The interface between an agent and its controller."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from h2sync.common.arrays import Array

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

    @cached_property
    def rng(self) -> "np.random.Generator":
        """Random numbers of this controller's own. They depend on the seed and the id alone."""
        return generator(self.seed, "controller", self.agent)


class Controller(ABC):
    """One agent's control law. A subclass is made with ``Class(setup, **parameters)``.

    At each step the agent calls `receive` if samples are due, then `act` and `sample`. Signals
    are one-dimensional float arrays.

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

    @abstractmethod
    def act(self, y: Array) -> Array:
        """Return u, of shape (m,), given y − C1·offset. Steering and limits come after it."""

    def sample(self, y: Array, u: Array) -> Array:
        """Return the vector to publish, given the y of `act` and the u that was applied.

        By default that is y and u joined, which the H2 controller understands. Its size must
        stay the same, and be that of the neighbours' samples.
        """
        return np.concatenate([y, u])

    @abstractmethod
    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        """Take our sample of step k and the neighbours' by id, which are None where missing.

        It comes just before `act` of step k + 1 + delay. The reference is heard under the id
        "reference", always as y and u joined.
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


class PackedController(Protocol):
    """A controller as the control loop calls it: with packed vectors, and samples by position.

    The H2 controller is one itself, which spares it a dictionary of arrays at every step.
    """

    revisable: bool
    """Whether it can take other neighbours during a run."""

    begins_with_y: bool
    """Whether `max_difference` can be applied to its samples."""

    joins: bool
    """Whether its sample is just y and u joined, so that `pack` need not be called."""

    def respond(self, y: bytes) -> bytes:
        """The same as `act`."""

    def pack(self, y: Array, u: Array, excess: Array | None) -> bytes:
        """The sample. `excess` is what the limits have cut off the input, if they have."""

    def digest(
        self,
        setup: ControllerSetup,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        """Take one step's samples, and return the packed state from just before.

        `setup` and the shared `steering` are those of that step, and the samples are in the order
        of its neighbours.
        """


class UnpackingController:
    """Serves any other controller through its public methods."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        default = type(controller).sample is Controller.sample
        self.begins_with_y: bool = getattr(controller, "default_form", default)
        self.joins = self.begins_with_y
        revises = type(controller).revise is not Controller.revise
        self.revisable: bool = getattr(controller, "revisable", revises)

    def respond(self, y: bytes) -> bytes:
        return self._controller.act(np.frombuffer(y)).tobytes()

    def pack(self, y: Array, u: Array, excess: Array | None) -> bytes:
        return self._controller.sample(y, u).tobytes()

    def digest(
        self,
        setup: ControllerSetup,
        own: bytes,
        samples: Sequence[bytes | None],
        steering: Callable[[], Array | None],
    ) -> bytes:
        state = self._controller.state()
        before = b"" if state is None else state.tobytes()
        vectors = (None if sample is None else np.frombuffer(sample) for sample in samples)
        heard = dict(zip(setup.neighbours, vectors, strict=True))
        self._controller.receive(np.frombuffer(own), heard)
        return before
