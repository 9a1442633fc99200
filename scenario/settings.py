"""The checked values of a scenario's tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from h2sync.common.arrays import Array
from h2sync.common.limits import DELAY
from h2sync.wire import Disturbance
from h2sync.wire.messages.links import MissingRule

from .checks import choice, seconds, whole


@dataclass(frozen=True)
class RunSettings:
    """The table `[run]`. `delay` counts steps, and all times are in seconds.

    Parameters
    ----------
    clock : {"lockstep", "realtime"}
        Whether agents wait for their samples, or keep to the wall clock.
    step : float, optional
        The step h. None leaves the choice to the design.
    delay : int
        Steps from an observer's state to the input made from it.
    duration : float
        The length of the run. It may be inf.
    seed : int
        Fixes noise, losses and random initial states.
    patience : float
        How long a lockstep run waits for an absent member.
    link_timeout : float
        How long a link may be silent before it counts as down.

    Raises
    ------
    ScenarioError
        A value is out of its range.

    Examples
    --------
    >>> from h2sync.scenario import RunSettings
    >>> RunSettings(step=0.01, delay=2.0).delay
    2
    """

    clock: str = "lockstep"
    step: float | None = None
    delay: int = 0
    duration: float = 20.0
    seed: int = 0
    patience: float = 30.0
    link_timeout: float = 1.0

    def __post_init__(self) -> None:
        checked = {
            "clock": choice(self.clock, "run.clock", ("lockstep", "realtime")),
            "step": None if self.step is None else seconds(self.step, "run.step"),
            "delay": whole(self.delay, "run.delay", 0, DELAY, " of steps"),
            "duration": seconds(self.duration, "run.duration", endless=True),
            "seed": whole(self.seed, "run.seed", 0, 2**63 - 1),
            "patience": seconds(self.patience, "run.patience"),
            "link_timeout": seconds(self.link_timeout, "run.link_timeout"),
        }
        for key, value in checked.items():
            object.__setattr__(self, key, value)


@dataclass(frozen=True, eq=False)
class AgentSettings:
    """One agent's table, with the defaults filled in and the disturbances that reach it.

    Attributes
    ----------
    x0 : ndarray of shape (n,)
        The true initial state, `offset` included.
    offset : ndarray of shape (n,)
        The agent's place in the formation at the start.
    u_min, u_max : ndarray of shape (m,), or None
        The input limits. Entries may be infinite.
    disturbances : tuple of Disturbance
        In the order of the file.
    plant, controller : mapping or None
        The tables of the agent's own plant and controller. Whoever builds them checks them.

    Examples
    --------
    >>> from h2sync.scenario import demo
    >>> demo().agents["1"].x0.tolist()
    [1.0, -2.0]
    """

    x0: Array
    offset: Array
    u_min: Array | None = None
    u_max: Array | None = None
    disturbances: tuple[Disturbance, ...] = ()
    plant: Mapping[str, Any] | None = None
    controller: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Steering:
    """An input that is added to u, until the next entry for the same agents.

    Attributes
    ----------
    at : float
        When it begins, in seconds.
    value : tuple of float
        One number per input.
    agent : str or None
        None for the steering that all share. One agent's, or the reference's, comes on top.

    Examples
    --------
    >>> from h2sync.scenario import demo, load
    >>> load(demo().to_dict() | {"steering": [{"at": 5, "value": {"u1": 2}}]}).steering
    (Steering(at=5.0, value=(2.0,), agent=None),)
    """

    at: float
    value: tuple[float, ...]
    agent: str | None = None


@dataclass(frozen=True, eq=False)
class Profile:
    """The rows that a reference passes through: at `times[i]`, its `states` have `values[i]`."""

    times: Array
    states: tuple[int, ...]
    values: Array


@dataclass(frozen=True, eq=False)
class ReferenceSettings:
    """The table `[reference]`. Who hears the reference is in the graph's `pinned`."""

    x0: Array
    profile: Profile | None = None


@dataclass(frozen=True)
class TargetSettings:
    """The states that the reference has `within` seconds after `at`. An entry of None is free."""

    at: float
    within: float
    value: tuple[float | None, ...]


@dataclass(frozen=True)
class FormationSettings:
    """The offsets that some agents have `within` seconds after `at`."""

    at: float
    within: float
    offsets: Mapping[str, tuple[float, ...]]


@dataclass(frozen=True)
class LinkSettings:
    """The table `[links]`. A `missing` of None leaves the rule to the design.

    `max_difference` has one entry per measured output, which may be infinite.
    """

    loss: float = 0.0
    burst: float | None = None
    missing: MissingRule | None = None
    max_difference: tuple[float, ...] | None = None


@dataclass(frozen=True)
class OutageSettings:
    """A time without samples between `agent` and `other`, or on all of `agent`'s links."""

    agent: str
    other: str | None
    at: float
    duration: float
    every: float | None = None
