"""A run as a figure. This module loads no matplotlib, so that importing it costs nothing."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from h2sync.common.errors import RecordingError
from h2sync.common.trace import Trace
from h2sync.common.values import Checks
from h2sync.wire import Result

from ..files import FIGURES, PathLike, check_target
from ..recording.loader import load_recording
from ..recording.reader import RecordingFile
from ..recording.recording import Recording
from ..trace import RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VIEWS = ("states", "errors", "gaps", "plane", "inputs", "links")
_Run = PathLike | Recording | Result | Trace
_Entries = Sequence[int | str] | int | str | None


@overload
def plot(
    recording: _Run,
    out: PathLike | None = None,
    *,
    view: str | None = None,
    entries: _Entries = None,
    force: bool = False,
    ax: None = None,
    label: str | None = None,
) -> "Figure": ...


@overload
def plot(
    recording: _Run,
    *,
    view: str | None = None,
    entries: _Entries = None,
    ax: Any,
    label: str | None = None,
) -> Any: ...


def plot(
    recording: _Run,
    out: PathLike | None = None,
    *,
    view: str | None = None,
    entries: _Entries = None,
    force: bool = False,
    ax: Any = None,
    label: str | None = None,
) -> Any:
    """Draw a run in print quality. A notebook shows the figure inline.

    Parameters
    ----------
    recording : Result, Trace, Recording or path
        The run. A result needs its trace, which ``trace=True`` gives it.
    out : path, optional
        A file to save the figure to: .png, .svg or .pdf, or .gif to animate the plane.
    view : {"states", "errors", "gaps", "plane", "inputs", "links"}, optional
        "states" is x − offset, w and the disagreement, and is the default but for a .gif. "errors"
        is x − offset less the leader's or the reference's, or else less the mean. "gaps" is the
        difference along each link. "plane" is one state against another, and "inputs" is u.
        With a goal, "errors" is its error. "links" shows which links were there, the missed
        samples, and when agents sent.
    entries : list of str or int, optional
        The states to show, by name or by number from 1. By default the first four, the first for
        "gaps", and for "plane" the positions, or else the first two. Where a plant shows no
        state, they are outputs.
    force : bool
        Overwrite `out` if it exists.
    ax : matplotlib axes or list of them, optional
        Draw into these, one for each entry, in place of a new figure.
    label : str, optional
        Give the whole run one colour, and this name in the legend, to compare runs in one `ax`.

    Returns
    -------
    matplotlib.figure.Figure
        The new figure, or else `ax`.

    Raises
    ------
    RecordingError
        If the run has no trace, the file cannot be used, or the view or an entry is unknown.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=5), trace=True)
    >>> figure = h2sync.plot(result, "errors.png", view="errors")
    >>> len(figure.axes)
    2
    """
    _check_run(recording)
    if out in VIEWS:
        raise RecordingError(f'{out} is a view, and no file to save to: write view="{out}"')
    path = None if out is None else check_target(out, force, FIGURES)
    animated = path is not None and path.suffix.lower() == ".gif"
    view = ("plane" if animated else "states") if view is None else view
    Checks(RecordingError).choice(view, "view", VIEWS)
    if animated and view != "plane":
        raise RecordingError(f"only the plane can be animated: save {view} as .png, .svg or .pdf")
    if path is not None and ax is not None:
        raise RecordingError("out and ax do not go together: save your figure with its savefig")
    trace = _record_of(recording)
    if not trace.recorded.any():
        raise RecordingError("the recording holds no step, so there is nothing to plot")
    signals = trace.x, trace.w, trace.u, trace.y
    if max(np.fmax.reduce(np.abs(each), axis=None, initial=0) for each in signals) > 1e200:
        raise RecordingError("the recording holds numbers above 1e200, which no axis can show")
    if entries is not None:
        single = isinstance(entries, str) or not isinstance(entries, Iterable)
        entries = [entries] if single else list(entries)  # type: ignore[list-item, arg-type]
    from .drawing import draw_figure, draw_into

    name = None if label is None else str(label)
    if ax is None:
        return draw_figure(trace, view, entries, name, path)
    draw_into(trace, view, entries, name, ax)
    return ax


def _record_of(run: _Run) -> RunRecord:
    source = run.trace if isinstance(run, Result) else run
    assert source is not None
    trace = source if isinstance(source, Trace) else load_recording(source).trace
    assert isinstance(trace, RunRecord)
    return trace


def _check_run(given: object) -> None:
    kind = type(given).__name__
    if isinstance(given, Result) and given.trace is None:
        given.plot()  # It says how to get a trace.
    if isinstance(given, Result | Trace | Recording | RecordingFile | str | os.PathLike):
        return
    if kind in ("Design", "Sweep"):
        raise RecordingError(f"a {kind} draws itself: call its plot()")
    raise RecordingError(
        f"a {kind} is no run to plot: give the result of simulate or run with trace=True, or a "
        "recording. To compare runs, plot each into the same ax"
    )
