"""The table `[run]`: the clock, the step and the length of a run."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import DELAY

from ..checks import choice, for_json, number, seconds, table, whole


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
    min_distance : float, optional
        Agents that come closer than this get a warning. It needs `plant.positions`.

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
    min_distance: float | None = None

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
        if self.min_distance is not None:
            checked["min_distance"] = distance = number(self.min_distance, "run.min_distance")
            if not 0 < distance < math.inf:
                raise ScenarioError(f"run.min_distance is {distance:g}: give a distance above 0")
        for key, value in checked.items():
            object.__setattr__(self, key, value)


def build_run(section: object, dt: float | None) -> RunSettings:
    """The settings in a table. A discrete model's sample time `dt` is the default step."""
    run = section if isinstance(section, RunSettings) else changed_run(RunSettings(), section)
    return replace(run, step=dt) if run.step is None else run


def changed_run(run: RunSettings, changes: object) -> RunSettings:
    """`run` with the keys of the table `changes` replaced."""
    return replace(run, **table(changes, "run", [key.name for key in fields(run)]))


def run_table(run: RunSettings) -> dict[str, Any]:
    """The table that gives these settings."""
    entries = {key: value for key, value in asdict(run).items() if value is not None}
    return entries | {"duration": for_json(run.duration)}


def describe_run(run: RunSettings) -> str:
    """The settings in a line."""
    step = "chosen by the design" if run.step is None else f"{run.step:g} s"
    return f"{run.clock}, {run.duration:g} s; step {step}; delay {run.delay}; seed {run.seed}"
