"""The result that ends a run."""

import os
from typing import Any, Self

import msgspec

from h2sync.common import html
from h2sync.common.errors import RecordingError
from h2sync.common.trace import Trace
from h2sync.common.wording import counted

from .codec import Count, Message, Number, Token, Vector


class Closest(msgspec.Struct, frozen=True):
    """The closest approach of a run: the `distance` between two `agents`, at the time `t`."""

    distance: float
    agents: list[str]
    t: float

    def __str__(self) -> str:
        pair = " and ".join(self.agents)
        return f"agents {pair} came within {self.distance:.3g} of each other at {self.t:.6g} s"


class Result(Message, frozen=True, dict=True):
    """How a run ended.

    Attributes
    ----------
    run : str
        The run's id.
    steps : int
        How many steps it had.
    x, w, y : dict of str to list of float
        Each agent's final state, controller state and output. x is None for a plant with no
        visible state.
    disagreement : float
        The largest distance of any entry of x − offset from the agents' mean. Where a state is not
        visible, it is taken on y. With a goal, it is the error's largest absolute entry in the
        last step taken.
    missed : int
        Samples that were late or lost, or that the scenario's link model discarded.
    rounds_per_second : float
        Steps of the whole network per second of wall time.
    absent : list of str
        Agents that a realtime run ended without.
    caveats : list of str
        Where the run departed from the model that the certificate covers.
    warnings : list of str
        What may be wrong with the input or the design.
    reference : list of float or None
        The reference's final state, if there is one.
    tracking_error : float or None
        The largest distance of any entry of y − C1·offset from the leader's or the reference's.
    run_cost : float or None
        h Σ a_ij |z_i − z_j|² over the steps and linked pairs of a simulation. It is None where a
        state is not visible. With a goal, it is h Σ |error|² over the steps and agents.
    resumed_at : int or None
        The step from which a run went on from its state on disk.
    stopped : dict of str to str
        The agents whose signals went wild, with the reason.
    sent : int or None
        How many samples the agents sent. It is None from a release that did not count them.
    closest : Closest or None
        With `plant.positions`, the `distance`, `agents` and `t` of the closest approach.
    has_goal : bool
        Whether `disagreement` is a goal's error.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo(), trace=True)
    >>> result.steps, result.disagreement < 1e-3, result.trace.x.shape
    (2000, True, (2000, 6, 2))
    """

    run: Token
    steps: Count
    x: dict[str, Vector | None]
    w: dict[str, Vector]
    y: dict[str, Vector]
    disagreement: Number
    missed: Count
    rounds_per_second: Number
    absent: list[str] = []
    caveats: list[str] = []
    warnings: list[str] = []
    reference: Vector | None = None
    tracking_error: Number | None = None
    run_cost: Number | None = None
    resumed_at: Count | None = None
    stopped: dict[str, str] = {}
    sent: Count | None = None
    closest: Closest | None = None
    has_goal: bool = False

    @property
    def trace(self) -> Trace | None:
        """Every step of the run, if it was made with ``trace=True``. No message carries it."""
        trace: Trace | None = vars(self).get("_trace")
        return trace

    def with_trace(self, trace: Trace | None) -> Self:
        """A copy of this result that holds `trace`."""
        result = msgspec.structs.replace(self)
        vars(result)["_trace"] = trace
        return result

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the trace and return the figure. The arguments are those of `h2sync.plot`."""
        if self.trace is None:
            raise RecordingError(
                "this result has no trace to plot: pass trace=True to simulate or run, or record "
                'the run with out="run.mcap" and plot that file'
            )
        return self.trace.plot(out, **options)

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        table: dict[str, Any] = msgspec.to_builtins(self)
        return table

    def _repr_html_(self) -> str:
        hidden = None in self.x.values()
        aim = "the goal" if self.has_goal else "the agents' mean"
        figures = [
            ("disagreement", self.disagreement, f"largest final distance from {aim}"),
            ("tracking_error", self.tracking_error, "largest in y, from the leader or reference"),
            ("run_cost", self.run_cost, "the cost that this run has incurred"),
            ("closest", self.closest and self.closest.distance, str(self.closest)),
            ("missed", self.missed, "samples that were late or lost"),
            ("sent", self.sent, "samples that the agents sent"),
            ("resumed_at", self.resumed_at, "the step from which the run went on from disk"),
        ]
        notes = [f"Agent {agent} stopped: {reason}" for agent, reason in self.stopped.items()]
        notes += [f"Absent at the end: {', '.join(self.absent)}"] * bool(self.absent)
        notes += [f"Warning: {text}" for text in self.warnings]
        notes += [f"Caveat: {text}" for text in self.caveats]
        title = f"Result of {counted(len(self.x), 'agent')} after {counted(self.steps, 'step')}"
        finals = [*(self.y if hidden else self.x).items()]
        finals += [("reference", self.reference)] if self.reference and not hidden else []
        names = self.trace.names.entries("y" if hidden else "x") if self.trace else ()
        if 0 < len(names) <= 8:
            last = html.table([(a, *(v or ())) for a, v in finals], header=("At the end", *names))
        else:
            last = html.table(finals, header=("At the end", "y" if hidden else "x"))
        known = [row for row in figures if row[1] is not None]
        return html.table(known, title=title, notes=notes) + last

    # msgspec copies and pickles the fields alone.
    def __copy__(self) -> Self:
        return self.with_trace(self.trace)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), msgspec.structs.asdict(self), self.trace)


def _restore(kind: type[Result], fields: dict[str, Any], trace: Trace | None) -> Result:
    return kind(**fields).with_trace(trace)
