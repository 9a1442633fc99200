"""A run's signals in memory, step by step."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from h2sync.agents.disturbances import Schedule
from h2sync.common import html
from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError, ScenarioError
from h2sync.common.wording import counted
from h2sync.wire import Disturbance
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Run

from .names import Names
from .timeline import SIGNALS, Flags, Integers, Motion, Plans, signal_sizes
from .views import Turns, Views

if TYPE_CHECKING:
    import pandas

_ASSUMED_MEMORY = 8 << 30
# Drawing a trace, or making a table of it, takes a few copies.
_SHARE_OF_MEMORY = 0.25


@dataclass(frozen=True, eq=False)
class Trace:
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
    step: Integers = field(repr=False)
    x: Array = field(repr=False)
    w: Array = field(repr=False)
    u: Array = field(repr=False)
    y: Array = field(repr=False)
    d: Array = field(repr=False)
    _plans: Plans = field(repr=False)
    # The first step of each disturbance, and the step that ends it.
    _disturbed: tuple[tuple[int, int | None], ...] = field(repr=False)
    _turns: Turns = field(repr=False)

    @cached_property
    def t(self) -> Array:
        """Seconds from the start of the run, of shape (steps,)."""
        return self.step.astype(np.float64) * self._plans.run.step

    @property
    def names(self) -> Names:
        """What the entries are called, in `states`, `inputs`, `outputs` and `channels`."""
        return self._plans.names

    @cached_property
    def recorded(self) -> Flags:
        """Whether there is data, by step and agent."""
        return ~np.isnan(self.y[:, :, 0])

    @cached_property
    def offset(self) -> Array:
        """Each agent's place in the formation, shaped like x."""
        return Motion(self._plans).offsets(self._steps)

    @cached_property
    def reference(self) -> Array | None:
        """The reference's state, of shape (steps, n), or None if the run has none."""
        course = Motion(self._plans).reference(self._steps)
        return None if course is None else course[0]

    @cached_property
    def errors(self) -> Array:
        """x − offset less the leader's or the reference's, or else less the mean, shaped like x.

        Where a plant shows no state, or measures an angle, it is taken on y.
        """
        return self._views.errors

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
        try:
            import pandas
        except ImportError:
            raise RecordingError("to_frame() needs pandas: pip install pandas") from None
        rows, places = np.nonzero(self.recorded | self._member)
        table: dict[str, Any] = {"step": self.step[rows], "t": self.t[rows]}
        table["agent"] = np.array(self.agents, dtype=object)[places]
        for headings, values in self._columns() + self._planned_columns():
            table |= zip(headings, values[rows, places].T, strict=True)
        return pandas.DataFrame(table)

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the trace and return the figure. The arguments are those of `h2sync.plot`."""
        from .figures.plot import plot

        return plot(self, out, **options)

    def _repr_html_(self) -> str:
        rows = [
            (name, " × ".join(f"{size:,}" for size in getattr(self, name).shape), entries)
            for name in SIGNALS
            for entries in ["" if name == "w" else ", ".join(self.names.entries(name))]
        ]
        span = f", from {self.t[0]:g} to {self.t[-1]:g} s" if len(self.t) else ""
        title = f"Trace of {counted(len(self.agents), 'agent')}{span}"
        return html.table(rows, title=title, header=("Signal", "Step × agent × entry", "Entries"))

    def _columns(self) -> list[tuple[Sequence[str], Array]]:
        """For a table, the headings and the values of each signal."""
        signals = {name: getattr(self, name) for name in SIGNALS}
        return [(self.names.columns(name, each.shape[2]), each) for name, each in signals.items()]

    def _planned_columns(self) -> list[tuple[Sequence[str], Array]]:
        """The same of the reference and of offsets that move, which a table could not tell."""
        planned = {}
        if self.reference is not None:
            planned["reference"] = np.broadcast_to(self.reference[:, None], self.x.shape)
        if any(change.moves for change in self._plans.changes.values()):
            planned["offset"] = self.offset
        states = self.names.states
        return [([f"{key}_{name}" for name in states], each) for key, each in planned.items()]

    @property
    def _steps(self) -> range:
        first = int(self.step[0]) if len(self.step) else 0
        return range(first, first + len(self.step))

    @property
    def _views(self) -> Views:
        """Made anew each time, as it keeps several arrays of the size of x."""
        return Views(self._plans, self._steps, self.x, self.y, self._turns)

    @cached_property
    def _member(self) -> Flags:
        return self._plans.membership(self._steps)


class TraceBuilder:
    """Collects the steps of a run that is computed in this process."""

    def __init__(self, manifest: Manifest) -> None:
        run, sizes = manifest.run, signal_sizes(manifest)
        check_trace_fits(run.steps, len(manifest.members), (sizes[0], *sizes[2:]))
        self._manifest = manifest
        self._count = 0
        self._signals = {
            name: np.empty((run.steps or 0, len(manifest.members), 0 if name == "w" else size))
            for name, size in zip(SIGNALS, sizes, strict=True)
        }

    def add(self, signals: Mapping[str, NDArray[Any]]) -> None:
        """Take x, w, u, y and d by agent and entry, or a block by step, agent and entry."""
        count = len(signals["y"]) if signals["y"].ndim == 3 else 1
        rows, width = slice(self._count, self._count + count), signals["w"].shape[-1]
        if width > (w := self._signals["w"]).shape[2]:
            # A user's controller shows the size of its state only now.
            others = sum(each.shape[2] for each in self._signals.values()) - w.shape[2]
            _check_memory(*w.shape[:2], others + width)
            self._signals["w"] = np.full((*w.shape[:2], width), np.nan)
            self._signals["w"][:, :, : w.shape[2]] = w
        for name, kept in self._signals.items():
            kept[rows, :, : signals[name].shape[-1]] = signals[name]
        self._count += count

    def finish(self, turns: Turns = ()) -> Trace:
        """The trace of the steps so far. `turns` are those of the plants that measure angles."""
        manifest, run = self._manifest, self._manifest.run
        disturbed = set()
        for tables in {
            repr(m.disturbances): m.disturbances for m in manifest.members.values()
        }.values():
            schedule = scenario_schedule(run, "", tables, self._signals["d"].shape[2])
            disturbed |= {(e.first, e.end) for e in schedule.entries if e.kind != "clear"}
        x, w, u, y, d = (values[: self._count] for values in self._signals.values())
        agents, steps = tuple(manifest.members), np.arange(self._count)
        return Trace(agents, steps, x, w, u, y, d, Plans(manifest), tuple(disturbed), turns)


def scenario_schedule(
    run: Run, agent: str, tables: Sequence[Mapping[str, Any]], channels: int
) -> Schedule:
    """An agent's schedule with the disturbances that the scenario gives it."""
    schedule = Schedule(run, agent, channels)
    for each in map(Disturbance.from_dict, tables):
        schedule.add(each, to_steps(each.at or 0.0, run.step))
    return schedule


def check_trace_fits(steps: int | None, agents: int, sizes: Sequence[int]) -> None:
    """Refuse a trace that would not fit in memory. `sizes` are those of x, u, y and d."""
    if steps is None:
        raise ScenarioError(
            "run.duration is inf, so a trace would outgrow the memory: give a duration, or record "
            "to a file with out= in place of trace=True"
        )
    _check_memory(steps, agents, sizes[0] + sum(sizes))


def _check_memory(steps: int, agents: int, width: int) -> None:
    needed, room = 8 * steps * agents * width, _SHARE_OF_MEMORY * memory_size()
    if needed > room:
        raise ScenarioError(
            f"a trace of {counted(steps, 'step')} and {counted(agents, 'agent')} would take "
            f"{needed / 1e9:,.1f} GB, and may take {room / 1e9:,.1f} GB, a quarter of the memory: "
            f"shorten run.duration to {counted(int(steps * room / needed), 'step')}, or leave out "
            "trace=True and record to a file with out=, or keep what you need with on_step="
        )


def memory_size() -> int:
    """The bytes that this process may use: the machine's, or less in a container."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY)
