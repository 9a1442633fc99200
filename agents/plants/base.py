"""The interfaces between an agent and its plant, and the nominal linear plant.

Users subclass `LocalPlant`, or `World` for the plants of all agents together. The control loop
calls a `PackedPlant`. A `Recipe` makes one kind of plant from its settings.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.wording import listing

from ..packing import product_with
from ..usercode.code import Code
from ..usercode.sharing import Parameters, generator

_log = logging.getLogger("h2sync.agent")


@dataclass(frozen=True)
class PlantSetup:
    """What a plant is told when a run begins. A user's class gets a copy of its own.

    Attributes
    ----------
    agent : str
        The agent's id.
    step : float
        The step h, in seconds.
    lockstep : bool
        False in real time. A simulation counts as lockstep.
    x0 : ndarray of shape (n,)
        The agent's initial state, in the nominal model's coordinates.
    A, B, C1 : ndarray
        The nominal model ẋ = A x + B u + E d and y = C1 x + D1 d, of shapes (n, n), (n, m) and
        (p, n).
    E, D1 : ndarray
        How the disturbance d enters it, of shapes (n, q) and (p, q).
    seed : int
        The run's, from which `rng` comes.
    discrete : bool
        Whether the model is x⁺ = x + h (A x + B u + E d) instead. It then leaves out any dead time.
    hidden : int
        Internal: the states of a dead time. A user's class gets a setup with none.

    Examples
    --------
    >>> import numpy as np
    >>> from h2sync.agents import PlantSetup
    >>> one = np.ones((1, 1))
    >>> setup = PlantSetup("1", 0.1, True, np.zeros(1), -one, one, one, E=one, D1=0 * one)
    >>> setup.step, setup.B.shape
    (0.1, (1, 1))
    """

    agent: str
    step: float
    lockstep: bool
    x0: Array
    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    seed: int = 0
    discrete: bool = False
    hidden: int = field(default=0, repr=False)

    @cached_property
    def rng(self) -> "np.random.Generator":
        """Random numbers of this plant's own. They depend on the run's seed and the id alone."""
        return generator(self.seed, "plant", self.agent)


class LocalPlant(ABC):
    """The thing that one agent controls. A subclass is made with ``Class(setup, **parameters)``.

    At every step the agent calls `measure` and then `advance`, with the same d. Signals are
    one-dimensional float arrays. A method that raises, blocks, or returns NaN or the wrong shape
    stops its agent with a `PlantError`.

    Examples
    --------
    >>> from h2sync.agents import LocalPlant
    >>> from h2sync.api import simulate
    >>> class Tank(LocalPlant):
    ...     def __init__(self, setup, area=1.0):
    ...         self.level, self.rate = setup.x0[0], setup.step / area
    ...
    ...     def measure(self, d):
    ...         return [self.level]
    ...
    ...     def advance(self, u, d):
    ...         self.level += self.rate * u[0]
    >>> result = simulate(
    ...     {
    ...         "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
    ...         "graph": {"family": "path", "size": 3},
    ...         "run": {"step": 0.1},
    ...         "agents": {"all": {"plant": {"use": Tank, "parameters": {"area": 0.8}}}},
    ...     }
    ... )
    >>> result.disagreement < 1e-3
    True
    """

    @abstractmethod
    def measure(self, d: Array) -> Array:
        """Return the output y now, of shape (p,), given d, of shape (q,)."""

    @abstractmethod
    def advance(self, u: Array, d: Array) -> None:
        """Apply u, of shape (m,), and d for one step. In real time the agent does the waiting."""

    def state(self) -> Array | None:
        """Return x in the nominal model's coordinates, of shape (n,), or None if it is hidden."""
        return None

    def save(self) -> bytes | None:
        """Return all that `restore` needs to go on from here, or None if the plant cannot."""
        return None

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned, perhaps on another machine."""
        raise NotImplementedError("a plant with save() needs restore() too")

    def close(self) -> None:  # noqa: B027
        """Release what the plant holds. The run is over for this agent."""


PlantFactory = Callable[[PlantSetup], LocalPlant]
"""Makes a plant for one run. Its `str` names the plant in messages."""


class StoppablePlant(LocalPlant):
    """A plant of ours that may stand for hardware. Closing it makes it safe too."""

    @abstractmethod
    def make_safe(self, *, halted: bool) -> None:
        """Apply `safe_u` now, as the last input. If there is none, a halt applies u = 0."""


def make_safe(plant: LocalPlant, *, halted: bool = False) -> None:
    """Give a plant its last input. The nominal model needs none."""
    if isinstance(plant, StoppablePlant):
        plant.make_safe(halted=halted)


@dataclass(frozen=True)
class WorldSetup:
    """What a world is told when a run begins. A user's class gets a copy of its own.

    Attributes
    ----------
    agents : tuple of str
        The ids, in the order of the rows of every signal.
    step : float
        The step h, in seconds.
    lockstep : bool
        False in real time. A simulation counts as lockstep.
    x0 : ndarray of shape (agents, n)
        The initial states, in the nominal model's coordinates.
    A, B, C1, E, D1 : ndarray
        The nominal model of one agent, as in `PlantSetup`.
    seed : int
        The run's, from which `rng` comes.
    discrete : bool
        Whether the model is x⁺ = x + h (A x + B u + E d) instead. It then leaves out any dead time.
    hidden : int
        Internal: the states of a dead time. A user's class gets a setup with none.

    Examples
    --------
    >>> import numpy as np
    >>> from h2sync.agents import WorldSetup
    >>> one = np.ones((1, 1))
    >>> setup = WorldSetup(("a", "b"), 0.1, True, np.zeros((2, 1)), -one, one, one, one, 0 * one)
    >>> setup.agents.index("b"), setup.x0.shape
    (1, (2, 1))
    """

    agents: tuple[str, ...]
    step: float
    lockstep: bool
    x0: Array
    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    seed: int = 0
    discrete: bool = False
    hidden: int = field(default=0, repr=False)

    @cached_property
    def rng(self) -> "np.random.Generator":
        """Random numbers of the world's own. They depend on the run's seed alone."""
        return generator(self.seed, "world", "")


def joined(setups: Sequence[PlantSetup]) -> WorldSetup:
    """The setup of a world that holds these plants of one run."""
    agents, x0 = tuple(each.agent for each in setups), np.array([each.x0 for each in setups])
    one = setups[0]
    matrices = one.A, one.B, one.C1, one.E, one.D1
    return WorldSetup(
        agents, one.step, one.lockstep, x0, *matrices, one.seed, one.discrete, one.hidden
    )


_Setup = TypeVar("_Setup", PlantSetup, WorldSetup)


def without_dead_time(setup: _Setup) -> _Setup:
    """The setup for a user's plant, which has its own dead time and none of the `hidden` states."""
    if not setup.hidden:
        return setup
    n, m = len(setup.A) - setup.hidden, setup.B.shape[1]
    x0, A, B, C1, E = (
        setup.x0[..., :n],
        setup.A[:n, :n],
        setup.A[:n, -m:],
        setup.C1[:, :n],
        setup.E[:n],
    )
    return replace(setup, x0=x0, A=A, B=B, C1=C1, E=E, hidden=0)


def with_hidden(x: Array, hidden: int) -> Array:
    """States of a user's plant, with zeros for the model's dead time."""
    return np.concatenate([x, np.zeros((*x.shape[:-1], hidden))], axis=-1) if hidden else x


def whose(setup: WorldSetup, row: int | None) -> str:
    """The agent of a row in words, or with None all of them."""
    return listing(list(setup.agents if row is None else setup.agents[row : row + 1]), "agent")


class World(ABC):
    """One simulator for all agents' plants. A subclass is made with ``Class(setup, **parameters)``.

    It has the methods of a `LocalPlant`, and its signals have a row for each agent, in the order
    of ``setup.agents``. It only senses and moves: the controllers stay in their agents.

    Examples
    --------
    Three tanks whose levels even out through pipes:

    >>> import h2sync
    >>> class Tanks(h2sync.World):
    ...     def __init__(self, setup, pipe=0.5):
    ...         self.levels, self.step, self.pipe = setup.x0, setup.step, pipe
    ...
    ...     def measure(self, d):
    ...         return self.levels
    ...
    ...     def advance(self, u, d):
    ...         flow = self.pipe * (self.levels.mean() - self.levels)
    ...         self.levels = self.levels + self.step * (u + flow)
    >>> result = h2sync.simulate(
    ...     {
    ...         "plant": {"A": [[0]], "B": [[1]], "C": [[1]]},
    ...         "graph": {"family": "path", "size": 3},
    ...         "run": {"step": 0.1},
    ...         "world": {"use": Tanks},
    ...     }
    ... )
    >>> result.disagreement < 1e-3
    True
    """

    @abstractmethod
    def measure(self, d: Array) -> Array:
        """Return the outputs y now, of shape (agents, p), given d, of shape (agents, q)."""

    @abstractmethod
    def advance(self, u: Array, d: Array) -> None:
        """Apply u, of shape (agents, m), and d for one step."""

    def state(self) -> Array | None:
        """Return x in the nominal model's coordinates, of shape (agents, n), or None if hidden."""
        return None

    def save(self) -> bytes | None:
        """Return all that `restore` needs to go on from here, or None if the world cannot."""
        return None

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned, perhaps on another machine."""
        raise NotImplementedError("a world with save() needs restore() too")

    def close(self) -> None:  # noqa: B027
        """Release what the world holds. The run is over."""


WorldFactory = Callable[[WorldSetup], World]
"""Makes a world for one run. Its `str` names the world in messages."""


class PackedPlant(ABC):
    """A plant as the control loop calls it, with packed vectors. Some built-in ones are that."""

    @abstractmethod
    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        """x, which is empty if it is hidden, and y."""

    @abstractmethod
    def move(self, u: bytes, d: bytes) -> None:
        """Apply u and d for one step."""


class UnpackingPlant(PackedPlant):
    """Serves any other plant through its public methods."""

    def __init__(self, plant: LocalPlant) -> None:
        self._plant = plant

    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        y, x = self._plant.measure(np.frombuffer(d)), self._plant.state()
        return b"" if x is None else x.tobytes(), y.tobytes()

    def move(self, u: bytes, d: bytes) -> None:
        self._plant.advance(np.frombuffer(u), np.frombuffer(d))


class LinearPlant(LocalPlant, PackedPlant):
    """x⁺ = Φ x + S (B u + E d) and y = C1 x + D1 d."""

    def __init__(self, setup: PlantSetup, Phi: Array, S: Array) -> None:
        self._x = setup.x0.tobytes()
        self._model = Phi, S, setup.B, setup.C1
        self.set_channels(setup.E, setup.D1)

    def set_channels(self, E: Array, D1: Array) -> None:
        """Change how d enters."""
        Phi, S, B, C1 = self._model
        self._output = product_with(np.hstack([C1, D1]))
        self._update = product_with(np.hstack([Phi, S @ B, S @ E]))

    def sense(self, d: bytes) -> tuple[bytes, bytes]:
        """x and y, as for any `PackedPlant`."""
        return self._x, self._output(self._x + d)

    def move(self, u: bytes, d: bytes) -> None:
        """Apply u and d for one step."""
        self._x = self._update(self._x + u + d)

    def measure(self, d: Array) -> Array:
        return np.frombuffer(self.sense(d.tobytes())[1])

    def advance(self, u: Array, d: Array) -> None:
        self.move(u.tobytes(), d.tobytes())

    def state(self) -> Array:
        return np.frombuffer(self._x)

    def save(self) -> bytes:
        return self._x

    def restore(self, saved: bytes) -> None:
        if len(saved) != len(self._x):
            raise ValueError(f"the plant's state has {len(self._x)} bytes, not {len(saved)}")
        self._x = saved


class Recipe(ABC):
    """How to make one kind of plant. It is checked, and can be sent to another process.

    Bad settings raise `SettingsError`, from the constructor or from `check`.
    """

    keys: ClassVar[tuple[str, ...]]
    codes: Sequence[Code] = ()
    """The user's classes and functions behind it."""
    parameters = Parameters({})

    @abstractmethod
    def check(self, setup: PlantSetup) -> None:
        """Refuse a run whose sizes or clock do not fit, without starting the plant."""

    @abstractmethod
    def open(self, setup: PlantSetup) -> LocalPlant:
        """Start the plant."""

    def fingerprint(self) -> str:
        """A digest of the user's code behind the plant, or "" if there is none."""
        return ""


class Advice:
    """One plant's warnings, and its guess at why a call does not return.

    `said` is shared by all plants of one table, so that a hundred agents warn once.
    """

    def __init__(self, agent: str = "", said: dict[str, str] | None = None) -> None:
        self._agent, self._said = agent, {} if said is None else said
        self._warnings: dict[str, str] = {}
        self.if_blocked: str | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings so far. They have been logged."""
        return list(self._warnings.values())

    def warn(self, kind: str, text: str) -> None:
        """Log `text`, unless this `kind` of thing has been said."""
        if kind not in self._warnings and self._said.setdefault(kind, self._agent) == self._agent:
            self._warnings[kind] = text
            _log.warning("%s", text)


def advice_of(plant: object) -> Advice:
    """The plant's advice, which is empty for the nominal model and for a user's class."""
    advice = getattr(plant, "__dict__", {}).get("advice")
    return advice if isinstance(advice, Advice) else Advice()
