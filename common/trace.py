"""A run's signals in memory, as users see them.

A `Result` carries a trace, so the public class stands here, below the messages. What depends on
the run's plans is worked out by its one subclass, `RunRecord` in `monitor`.
"""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import html, plotting
from .arrays import Array
from .wording import counted

if TYPE_CHECKING:
    import pandas

Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
SIGNALS = "xwuyd"
METRICS = ("peak_error", "settling_time", "effort", "closest", "sent")


@dataclass(frozen=True)
class EntryNames:
    """The names of the entries of x, u, y and d. They are x1, x2 and so on unless given."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    channels: tuple[str, ...]

    @property
    def named(self) -> bool:
        """Whether any names were given."""
        return any(map(self.given, "xuy"))

    def entries(self, signal: str) -> tuple[str, ...]:
        """The names of "x", "u", "y" or "d"."""
        return {"x": self.states, "u": self.inputs, "y": self.outputs, "d": self.channels}[signal]

    def given(self, signal: str) -> bool:
        """Whether the user has named that signal's entries. Those of d follow from the others."""
        if signal == "d":
            return self.named and self.channels[0] != "d1"
        return signal != "w" and self.entries(signal) != numbered(signal, len(self.entries(signal)))

    def columns(self, signal: str, width: int) -> tuple[str, ...]:
        """Headings for a table: x1, or x_speed. The prefix keeps them apart, and from formulas."""
        if not self.given(signal):
            return numbered(signal, width)
        return tuple(f"{signal}_{name}" for name in self.entries(signal))


def numbered(signal: str, count: int) -> tuple[str, ...]:
    """x1, x2 and so on."""
    return tuple(f"{signal}{entry + 1}" for entry in range(count))


@dataclass(frozen=True, eq=False, repr=False)
class Trace(ABC):
    """Every step of a run, as ``result.trace`` and ``recording.trace`` hold it.

    The signals are indexed by step, agent and entry. Row k is the start of step k, so the result's
    final state follows the last row. They are NaN where nothing was recorded.

    Attributes
    ----------
    agents : tuple of str
        The ids, in the order of the second index. The reference is not among them.
    step : ndarray of shape (steps,)
        The step of each row. `t` is its time.
    x, u, y, d : ndarray of shape (steps, agents, entries)
        States, inputs as the plants got them, outputs and disturbances. x and y include the
        formation's offset. x is NaN where a plant shows no state.
    w : ndarray of shape (steps, agents, entries)
        The controllers' states, filled up with NaN to the widest.

    Examples
    --------
    >>> import h2sync
    >>> trace = h2sync.simulate(h2sync.demo().with_run(duration=2), trace=True).trace
    >>> trace.agents, trace.x.shape, float(trace.t[100])
    (('1', '2', '3', '4', '5', '6'), (200, 6, 2), 1.0)
    """

    agents: tuple[str, ...]
    step: Integers
    x: Array
    w: Array
    u: Array
    y: Array
    d: Array

    @property
    @abstractmethod
    def t(self) -> Array:
        """Seconds from the start of the run, of shape (steps,)."""

    @property
    @abstractmethod
    def names(self) -> EntryNames:
        """What the entries are called, in `states`, `inputs`, `outputs` and `channels`."""

    @cached_property
    def recorded(self) -> Flags:
        """Whether there is data, by step and agent."""
        return ~np.isnan(self.y[:, :, 0])

    @property
    @abstractmethod
    def offset(self) -> Array:
        """Each agent's place in the formation, shaped like x."""

    @property
    @abstractmethod
    def reference(self) -> Array | None:
        """The reference's state, of shape (steps, n), or None if the run has none."""

    @property
    @abstractmethod
    def errors(self) -> Array:
        """x − offset less the leader's or the reference's, or else less the mean, shaped like x.

        Where a plant shows no state, or measures an angle, it is taken on y. With a goal it is
        the goal's error, by step, agent and entry, and NaN for an agent that hears nobody.
        """

    @property
    @abstractmethod
    def sending(self) -> Flags:
        """Whether a sample was sent, by step and agent."""

    @property
    @abstractmethod
    def links(self) -> dict[tuple[str, str], Flags]:
        """For each sender and receiver, whether their link was there, by step."""

    @abstractmethod
    def metrics(self, skip: float = 0.0) -> dict[str, float | None]:
        """The figures that a sweep can add as columns, for this run.

        Parameters
        ----------
        skip : float
            Leave out what came before this many seconds.

        Returns
        -------
        dict
            `peak_error` is the largest absolute entry of `errors`. `settling_time` is the time
            from which that stays under 5% of its peak, or None. `effort` is h Σ|u|² over steps
            and agents. `closest` is the least distance between two agents, or None without
            `plant.positions`. `sent` is the number of samples that agents sent.

        Raises
        ------
        RecordingError
            If `skip` leaves no step.

        Examples
        --------
        >>> import h2sync
        >>> found = h2sync.simulate(h2sync.demo(), trace=True).trace.metrics()
        >>> found["sent"], found["settling_time"] < 10
        (12000, True)
        """

    @abstractmethod
    def to_frame(self) -> "pandas.DataFrame":
        """The trace as a pandas table, with one row for each step and agent.

        Returns
        -------
        pandas.DataFrame
            Its columns are step, t, agent, and then the signals as `export` names them in CSV:
            x1 and so on, or x_speed where the entries have names.

        Raises
        ------
        RecordingError
            If pandas is not installed.
        """

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the trace and return the figure. The arguments are those of `h2sync.plot`."""
        return plotting.draw("run", self, out, **options)

    def __repr__(self) -> str:
        return f"Trace(agents={self.agents!r})"

    def _repr_html_(self) -> str:
        rows = [
            (name, " × ".join(f"{size:,}" for size in getattr(self, name).shape), entries)
            for name in SIGNALS
            for entries in ["" if name == "w" else ", ".join(self.names.entries(name))]
        ]
        span = f", from {self.t[0]:g} to {self.t[-1]:g} s" if len(self.t) else ""
        title = f"Trace of {counted(len(self.agents), 'agent')}{span}"
        return html.table(rows, title=title, header=("Signal", "Step × agent × entry", "Entries"))
