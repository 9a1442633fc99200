"""Warnings about an FMU that runs without an error, but not as its user believes."""

import numpy as np

from h2sync.common.arrays import Array

from .advice import Advice
from .base import PlantSetup
from .fmu_ports import Signal

_START = "Name the variables that do set its initial state in `start`, or give start = []"


class FmuWatch:
    """Compares what one FMU does with what it was asked to do."""

    def __init__(
        self, name: str, setup: PlantSetup, d: Signal, start_time: float, advice: Advice
    ) -> None:
        self._name, self._setup, self._start_time, self._advice = name, setup, start_time, advice
        mapped = [bool(port) for port in d.ports for _ in range(port.size if port else 1)]
        mapped += [False] * (setup.E.shape[1] - len(d))
        self._unmapped = [i for i, found in enumerate(mapped) if not found and setup.E[:, i].any()]
        self._astray: tuple[float, float] | None = None

    def check_default_start(self, default: float) -> None:
        """`default` is the FMU's own start time, where the table gives none."""
        if default:
            self._advice.warn(
                "start time",
                f"{self._name} is meant to start at t = {default:g} s, but starts at 0: give its "
                f"plant start_time = {default:g}, or start_time = 0 to keep it so",
            )

    def check_state(self, x: Array) -> None:
        """x is the state after the initialisation."""
        x0 = self._setup.x0
        if not np.allclose(x, x0, rtol=1e-5, atol=1e-6 * np.abs(x0).max() + 1e-12):
            self._advice.warn(
                "start",
                f"{self._name} accepted the x0 of agent {self._setup.agent}, {_shown(x0)}, but "
                f"starts at x = {_shown(x)}. {_START}",
            )

    def check_output(self, y: Array, y0: Array | None) -> None:
        """For a hidden state, y must do. The margin allows for a sensor that is not linear."""
        expected = self._setup.C1 @ self._setup.x0
        margin = np.abs(expected).max() / 2
        readings = (y,) if y0 is None else (y, y - y0)
        if margin and all(np.abs(each - expected).max() > margin for each in readings):
            self._advice.warn(
                "start",
                f"{self._name} may ignore the x0 of agent {self._setup.agent}: it starts at "
                f"y = {_shown(y)}, but C1·x0 is {_shown(expected)}. {_START}",
            )

    def check_disturbance(self, d: Array) -> None:
        """d is about to act."""
        if lost := [index + 1 for index in self._unmapped if d[index]]:
            self._unmapped = []
            self._advice.warn(
                f"d at {self._setup.agent}",
                f"entry {lost[0]} of d does not act on agent {self._setup.agent}: name an input "
                f"of {self._name} for it in `d`",
            )

    def check_time(self, reached: float | None, steps: int) -> None:
        """`reached` is the time that the FMU reports after this many steps."""
        if reached is None:
            return
        h = self._setup.step
        due = self._start_time + steps * h
        if self._astray is None and abs(reached - due) > 1e-3 * h + 1e-9 * abs(due):
            self._astray = reached, due
        # Some FMUs never write their time. One that has is known to mean it.
        if self._astray is not None and reached not in (0, self._start_time):
            self._advice.warn(
                "time",
                f"{self._name} of agent {self._setup.agent} was at t = {self._astray[0]:.9g} s "
                f"after the step to {self._astray[1]:.9g} s, so its outputs are off in time: make "
                f"run.step, now {h:g} s, a multiple of the FMU's own fixed step",
            )


def _shown(vector: Array) -> str:
    return f"[{', '.join(f'{entry:.6g}' for entry in vector[:8])}{', …' * (len(vector) > 8)}]"
