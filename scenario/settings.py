"""The settings of a run, of one agent, and of the group's steering."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from h2sync.common.arrays import Array
from h2sync.common.limits import DELAY
from h2sync.wire import Disturbance

from .values import choice, seconds, whole


@dataclass(frozen=True)
class RunSettings:
    """The table `[run]`. `delay` counts steps, and all times are in seconds.

    A `step` of None leaves the choice to the design. `patience` is how long a lockstep run waits
    for an absent member, and `link_timeout` how long a silent link is held over in real time.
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

    `x0` is the true initial state, `offset` included. `plant` describes the agent's own plant,
    and is checked by whoever builds that plant.
    """

    x0: Array
    offset: Array
    u_min: Array | None = None
    u_max: Array | None = None
    disturbances: tuple[Disturbance, ...] = ()
    plant: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Steering:
    """An input that all agents add to u, from `at` seconds until the next entry."""

    at: float
    value: tuple[float, ...]
